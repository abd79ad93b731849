"""The master equation dq/dt = generator q over a stretch of time, by uniformisation (Jensen, 1953).

Every operation adds positive numbers, so the least probabilities keep their digits.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Float

from .lattice import Generator, Lattice
from .pieces import Piece
from .work import Work

CALL = 8000
"""The cost of one call into SciPy, in matrix entries."""

Vector = Float[np.ndarray, "states *columns"]


class Stage(NamedTuple):
    """A constant generator, and how long it acts."""

    generator: Generator
    length: float
    instant: bool = False
    """Whether it is a pulse, whose length is pseudo-time."""
    poisson: Generator | None = None
    """That of a Poisson pulse which may fall within the stage."""


class Evolved(NamedTuple):
    """A vector at the end of a stretch, its integral over the stretch, and its losses."""

    end: Vector
    stay: Float[np.ndarray, " states"]
    died: float
    leaked: Float[np.ndarray, " states"]


def stages_of(lattice: Lattice, pieces: Sequence[Piece], steps: int) -> Iterator[Stage]:
    """The stages that make up some pieces, with `steps` steps in each whose rates vary."""
    random = lattice.process.kinetics.arrivals == "instant"
    for piece in pieces:
        reporting = piece.middle > lattice.process.criterion.since
        generator = functools.partial(lattice.generator, reporting=reporting)
        if piece.dose.any():
            rates = lattice.rates(piece.inner.low, piece.dose, pulse=True)
            yield Stage(generator(rates), 1.0, instant=True)
        flows = _frozen(piece, steps, functools.partial(lattice.rates, u=piece.u))
        boost = lattice.process.kinetics.boost
        pulses = _frozen(piece, steps, functools.partial(lattice.rates, u=boost, pulse=True))
        for rates, length in flows:
            pulse = generator(next(pulses)[0]) if random else None
            yield Stage(generator(rates), length, poisson=pulse)


def _frozen(
    piece: Piece, steps: int, rates: Callable[[float], np.ndarray]
) -> Iterator[tuple[np.ndarray, float]]:
    """Rates and durations of the fourth-order commutator-free Magnus method."""
    if not piece.varies:
        yield rates(piece.middle), piece.end - piece.start
        return
    step = (piece.end - piece.start) / steps
    for middle in piece.start + step * (np.arange(steps) + 0.5):
        early, late = rates(middle - step / 12**0.5), rates(middle + step / 12**0.5)
        mean = (early + late) / 2
        tilt = np.clip((late - early) / 3**0.5, -mean, mean)
        yield mean - tilt, step / 2
        yield mean + tilt, step / 2


def poisson_weight(k: np.ndarray, mean: float) -> np.ndarray:
    return np.exp(scipy.special.xlogy(k, mean) - mean - scipy.special.gammaln(k + 1))


def evolve(
    generator: Generator,
    q: Vector,
    length: float,
    work: Work,
    *,
    growth: float = 0.0,
    pulse: Generator | None = None,
    frequency: float = 0.0,
) -> Evolved:
    """exp(length (generator + growth)) q by uniformisation, with any Poisson pulses."""
    frequency = 0.0 if pulse is None else frequency
    speed = generator.fastest + frequency + 1e-3 / length
    mean = speed * length
    terms = int(mean + 8 * mean**0.5 + 10)
    work.spend(terms * ((generator.matrix.nnz + 4 * len(q)) * (q.size // len(q)) + CALL))
    weights = poisson_weight(np.arange(terms), mean)
    weights /= weights.sum()
    later = np.append(np.cumsum(weights[:0:-1])[::-1], 0.0) / speed
    jump = generator.matrix / speed
    jump = jump + scipy.sparse.eye_array(len(q)) * (1 + (growth - frequency) / speed)
    end, stay = np.zeros_like(q), np.zeros_like(q)
    for weight, wait in zip(weights.tolist(), later.tolist(), strict=True):
        if weight:
            end += weight * q
        stay += wait * q
        q = (
            jump @ q
            if pulse is None
            else jump @ q + frequency / speed * evolve(pulse, q, 1.0, work).end
        )
    stay = stay.reshape(len(q), -1).sum(axis=1)
    died, leaked = generator.dying @ stay, generator.leaking * stay
    if pulse is not None:
        hit = evolve(pulse, frequency * stay, 1.0, work)
        died, leaked = died + hit.died, leaked + hit.leaked
    return Evolved(end, stay, died, leaked)
