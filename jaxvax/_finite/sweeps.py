"""Maps whose fixed point is the quasi-stationary distribution on a lattice.

Every operation adds positive numbers, so the least probabilities keep their digits and
the extinction rate can be read as a flux. An eigenvalue below 1e-12 would be rounding noise.
On a lattice that keeps the states with no infected, the fixed point is the stationary
distribution, and the same flux is the rate of fade-outs.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from jaxtyping import Float

from .._errors import SolveError
from .evolve import CALL, Vector, evolve, poisson_weight, stages_of
from .lattice import Generator, Lattice
from .work import LEAST_RATE, Work

_CACHED_ENTRIES = 30_000_000
_SWEEPS_PER_SHIFT = 25


class Application(NamedTuple):
    """One application of a map. The rates are per unit time and surviving probability."""

    q: Vector
    dying: float
    leaking: Float[np.ndarray, " states"]
    overflow: float = 0.0
    """The rate at which the queue of pulses outgrows its columns."""
    free: float = 0.0
    """The share of the time with no infected."""


def constant_sweeps(lattice: Lattice, q: Vector, work: Work) -> Iterator[Application]:
    """Inverse iteration, shifted by a lower bound on the decay rate (Noda's iteration)."""
    generator, floor = _resting(lattice), 0.0
    while True:
        # The small extra shift keeps the pivots positive when the decay rate is tiny.
        shift = 1e-10 * generator.fastest + 1e-300 - floor
        solve, before = _resolvent(generator, shift, work), q
        for _ in range(_SWEEPS_PER_SHIFT):
            before = q
            q = solve(before)
            growth, q = q.sum(), q / q.sum()
            yield Application(
                q, float(generator.dying @ q), generator.leaking * q, free=float(lattice.free @ q)
            )
            seen = before > 1e-250
            floor = max(0.0, 0.9999 * ((before[seen] / q[seen]).min() / growth - shift))


def poisson_sweeps(lattice: Lattice, q: Vector, work: Work) -> Iterator[Application]:
    """From one instant Poisson pulse to the next, at constant rates."""
    frequency, rest = float(lattice.process.kinetics.frequency), _resting(lattice)
    pulse = lattice.generator(lattice.rates(0.0, lattice.process.kinetics.boost, pulse=True))
    solve = _resolvent(rest, frequency, work)
    while True:
        hit = evolve(pulse, q, 1.0, work)
        dying = float(rest.dying @ q + frequency * hit.died)
        leaking = rest.leaking * q + frequency * hit.leaked
        yield Application(q, dying, leaking, free=float(lattice.free @ q))
        q = solve(frequency * hit.end + (lattice.absorbing * dying + leaking.sum()) * q)
        q = q / q.sum()


def queue_sweeps(lattice: Lattice, q: Vector, work: Work) -> Iterator[Application]:
    """From one queued pulse to the next, at constant rates: an M/D/1 queue.

    Column 0 of `q` is the probability of each state with no pulse running. Column n is the
    rate at which pulses begin with n in the queue, times their length.
    """
    kinetics, rest = lattice.process.kinetics, _resting(lattice)
    frequency, length = float(kinetics.frequency), float(kinetics.service)
    u = kinetics.while_serving(lattice.process.pieces[0].u)
    serving = lattice.generator(lattice.rates(0.0, u))
    solve, decay, depth = _resolvent(rest, frequency, work), 0.0, q.shape[1]
    arrived = np.arange(depth) - np.arange(depth - 1)[:, None]
    chances = np.where(
        arrived >= 0, poisson_weight(np.maximum(arrived, 0), frequency * length), 0.0
    )
    too_many = scipy.special.pdtrc(arrived[:, -1], frequency * length)
    while True:
        idle = q[:, 0]
        busy = evolve(serving, q[:, 1:] / length, length, work, growth=decay)
        mass = idle.sum() + busy.stay.sum()
        dying = (rest.dying @ idle + busy.died) / mass
        leaking = (rest.leaking * idle + busy.leaked) / mass
        overflow = busy.end.sum(axis=0) @ too_many / mass
        yield Application(q, dying, leaking, overflow)
        decay, ended = dying + leaking.sum() + overflow, busy.end @ chances
        q = ended * length
        q[:, 0] = solve(ended[:, 0] + decay * idle)
        q[:, 1] += frequency * length * q[:, 0]
        q /= q.sum()


def period_sweeps(lattice: Lattice, q: Vector, work: Work, steps: int) -> Iterator[Application]:
    """Power iteration on the map over one period, with `steps` steps in each smooth piece."""
    process = lattice.process
    period, frequency = process.period or 1.0, float(process.kinetics.frequency)
    count = sum(2 * steps if piece.varies else 1 for piece in process.pieces)
    stages = functools.partial(stages_of, lattice, process.pieces, steps)
    if count * len(lattice) * (len(process.kinetics.moving) + 3) <= _CACHED_ENTRIES:
        stages = functools.partial(iter, list(stages()))
    for sweep in range(2**62):
        before, dying, leaking, free = q, 0.0, np.zeros(len(q)), 0.0
        for generator, length, instant, pulse in stages():
            flow = evolve(generator, q, length, work, pulse=pulse, frequency=frequency)
            left, lost = flow.end.sum(), lattice.absorbing * flow.died + flow.leaked.sum()
            if not left > LEAST_RATE:
                if flow.leaked.sum() > flow.died:
                    # A strong pulse has carried everything off the lattice, which must grow first.
                    leaking = leaking + flow.leaked / period
                    continue
                raise SolveError("no infection survives one period, so there is no long-run rate")
            # The decay, -ln(left), is shared between its two causes.
            share = np.log1p(lost / left) / lost / period if lost else 1 / period
            free += 0.0 if instant else share * float(lattice.free @ flow.stay)
            q, dying, leaking = (
                flow.end / left,
                dying + share * flow.died,
                leaking + share * flow.leaked,
            )
        yield Application(q, dying, leaking, free=free)
        # A biennial attractor has a multiplier near -1, which averaging removes.
        q = (q + before) / 2 if sweep % 8 == 7 else q


def _resting(lattice: Lattice) -> Generator:
    return lattice.generator(lattice.rates(0.0, lattice.process.pieces[0].u))


def _resolvent(generator: Generator, shift: float, work: Work) -> Callable[[Vector], Vector]:
    """Solves (shift - generator) y = x. It is an M-matrix, so diagonal pivots keep signs."""
    matrix = shift * scipy.sparse.eye_array(len(generator.dying)) - generator.matrix
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    work.spend(100 * factors.nnz)

    def solve(x: Vector) -> Vector:
        work.spend(2 * factors.nnz + 10 * CALL)
        return factors.solve(x)

    return solve
