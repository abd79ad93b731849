"""Simulation that is exact where counts are small, and leaps where they are large.

A reaction that changes a small count fires one event at a time, when the integral of its rate
reaches an exponential variate. The others fire in Poisson numbers (Cao, Gillespie and Petzold,
2005), by the two stages of Anderson and Mattingly (2011), whose bias is of second order in h:

    X* = X + sum over r of r Poisson(W_r(X, t) h/2)
    X' = X* + sum over r of r Poisson((2 W_r(X*, t + h/2) - W_r(X, t)) h/2)

A leap renews at most a share of each large count, so its length does not depend on N. Each run
keeps its own clock, and passes through the stretches of the schedule at its own pace.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Float32, UInt64

from .._batch import map_points
from .._types import Array, Scalar
from .draws import GOLDEN, poisson, short_uniforms
from .process import Kinetics

_SMALL = 3.2
"""A count is small if a leap would renew fewer individuals than this."""
_DRIFT = 4.0
"""A count's net change in a leap is this many times less than what it may gain or lose."""


class Stretch(NamedTuple):
    """A time in which rates are smooth; or a pulse, of length 1 in pseudo-time."""

    date: Scalar
    """When it begins."""
    length: Scalar
    flowing: Scalar
    """1, or 0 in a pulse, where the clock stands still and only the controls act."""
    first: Scalar
    last: Scalar
    """The times at which rates are read."""
    longest: Scalar
    """The step over which the rates may change wholly."""
    u: Float[Array, " controls"]


class Block(NamedTuple):
    """Runs of one process that step together."""

    kinetics: Kinetics
    stretches: Float[Array, "stretches fields"]
    """Rows of `Stretch`, of which the first `count` are crossed."""
    count: Scalar
    counts: Float[Array, "kept runs"]
    seed: UInt64[Array, ""]
    leap: Scalar
    """The share of a count that one leap may renew."""
    max_steps: Scalar


class AfterBlock(NamedTuple):
    """The runs of a block at its end."""

    counts: Float[Array, "kept runs"]
    date: Float[Array, " runs"]
    """Of its last step. NaN if a rate was not finite."""
    tally: Float[Array, "3 runs"]
    """The time with no infected, the fade-outs, and the cases that could be reported."""
    steps: Scalar


class _Runs(NamedTuple):
    x: Float[Array, "species runs"]
    stretch: Array
    clock: Float[Array, " runs"]
    """The time since the stretch began."""
    hazard: Float[Array, " runs"]
    """What the single events' rates must still add up to before one fires."""
    date: Float[Array, " runs"]
    tally: Float[Array, "3 runs"]


@eqx.filter_jit
def run_blocks(blocks: Block) -> AfterBlock:
    """Blocks along a leading axis: in turn on a CPU, and elsewhere all at once."""
    arrays, rest = eqx.partition(blocks, eqx.is_array)
    return map_points(lambda block: _run(eqx.combine(block, rest)), arrays)


def _run(block: Block) -> AfterBlock:
    kinetics, width = block.kinetics, block.counts.shape[1]

    def shares(number: Scalar) -> Array:
        return short_uniforms(block.seed + number * GOLDEN, (2, len(kinetics.moving), width))

    def unfinished(state: tuple[_Runs, Array, Scalar]) -> Scalar:
        return _is_running(block, state[0]).any() & (state[2] <= block.max_steps)

    def step(state: tuple[_Runs, Array, Scalar]) -> tuple[_Runs, Array, Scalar]:
        # Drawn a step ahead, or XLA would draw them anew for each of their uses.
        return _step(block, *state[:2]), shares(state[2] + 1), state[2] + 1

    x = jnp.round(kinetics.totals[:, None] + kinetics.reduction.embedding @ block.counts)
    zero, first = jnp.zeros(width), np.uint64(0)
    hazard = -jnp.log(short_uniforms(block.seed - GOLDEN, (width,))).astype(float)
    runs = _Runs(x, zero.astype(jnp.int32), zero, hazard, zero, jnp.zeros((3, width)))
    runs, _, steps = jax.lax.while_loop(unfinished, step, (runs, shares(first), first))
    return AfterBlock(runs.x[np.array(kinetics.reduction.kept)], runs.date, runs.tally, steps)


def _is_infected(kinetics: Kinetics, x: Array) -> Array:
    return kinetics.reduction.network.is_infected.astype(float) @ x > 0


def _is_running(block: Block, runs: _Runs) -> Array:
    going = (runs.stretch < block.count) & ~jnp.isnan(runs.date)
    return going & _is_infected(block.kinetics, runs.x) if block.kinetics.absorbing else going


def _step(block: Block, runs: _Runs, shares: Float32[Array, "2 moving runs"]) -> _Runs:
    """One leap, which ends early at a single event or at the end of the stretch."""
    kinetics, x, running = block.kinetics, runs.x, _is_running(block, runs)
    row = block.stretches.at[runs.stretch].get(mode="clip").T
    now, change = Stretch._make([*row[:6], row[6:]]), kinetics.full_change.T.astype(float)
    single, barred = _kinds(change, x, _SMALL / block.leap)

    def rates_at(x: Array, clock: Array) -> Array:
        t = jnp.minimum(now.first + now.flowing * clock, now.last)
        rates = jax.vmap(kinetics.rates, in_axes=-1, out_axes=-1)(x, t, now.u, now.flowing)
        return jnp.where(barred | (rates < 0), 0.0, rates)

    def leaped(rates: Array, shares: Array) -> Array:
        return poisson(jnp.where(single, 0.0, rates * (h / 2)).astype(jnp.float32), shares)

    first = rates_at(x, runs.clock)
    pace = _pace(change, jnp.where(single, 0.0, first), x)
    room = now.length - runs.clock
    longest = jnp.minimum(block.leap * jnp.minimum(1 / pace, now.longest), room)
    wait = jnp.maximum(runs.hazard, 1e-300) / jnp.where(single, first, 0.0).sum(axis=0)
    h = jnp.minimum(wait, longest)
    early = leaped(first, shares[0])
    halfway = x + change @ early
    middle = rates_at(halfway, runs.clock + h / 2)
    last = jnp.maximum(2 * middle - first, 0.0)

    # The single reactions race. The winner's time is an exponential variate for the next event.
    times = jnp.where(single, -jnp.log1p(-shares[0]) / last, jnp.inf)
    least = times.min(axis=0)
    fires = (wait < longest) & (least < jnp.inf)
    late = jnp.where(fires & (times == least), 1.0, leaped(last, shares[1]))
    variate = jnp.where(fires, least * jnp.where(single, last, 0.0).sum(axis=0), 0.0)
    # The wait came from the first rates, and what that missed is carried to the next event.
    hazard = runs.hazard - h * jnp.where(single, middle, 0.0).sum(axis=0) + variate

    after = halfway + change @ late
    tally = runs.tally
    if not kinetics.absorbing or kinetics.cases:
        was, still = _is_infected(kinetics, x), _is_infected(kinetics, after)
        cases = kinetics.is_case.astype(float) @ (early + late)
        tally += jnp.stack([jnp.where(was, 0.0, h * now.flowing), was & ~still, cases])
    ends, date = h >= room, now.date + now.flowing * (runs.clock + h)
    moved = _Runs(
        after, runs.stretch + ends, jnp.where(ends, 0.0, runs.clock + h), hazard, date, tally
    )
    # A leap that overdraws a count is drawn again. That is rare, as the count is not small.
    sound = jnp.minimum(halfway, after).min(axis=0) >= 0
    moved = jax.tree.map(lambda new, old: jnp.where(running & sound, new, old), moved, runs)
    finite = (first + jnp.where(sound, middle, 0.0)).sum(axis=0) < jnp.inf
    return moved._replace(date=jnp.where(running & ~finite, jnp.nan, moved.date))


def _kinds(change: np.ndarray, x: Array, small: Scalar) -> tuple[Array, Array]:
    """The reactions that change a small count, and those that would make one negative."""
    single = barred = False
    for species in np.argsort(change == 0, axis=0)[: np.count_nonzero(change, axis=0).max()]:
        step = change[species, np.arange(len(species))][:, None]
        single |= (x[species] < small * abs(step)) & (step != 0)
        barred |= x[species] < -step
    return single | ~change.T.any(axis=1, keepdims=True), barred


def _pace(change: np.ndarray, rates: Array, x: Array) -> Array:
    """The fastest rate per head at which leaps renew or move a count."""
    gain, loss = jnp.split(np.vstack([change.clip(min=0), -change.clip(max=0)]) @ rates, 2)
    flux = jnp.maximum(jnp.maximum(gain, loss), _DRIFT * abs(gain - loss))
    return (flux / jnp.maximum(x, 1.0)).max(axis=0)
