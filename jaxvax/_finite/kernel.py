"""Exact simulation of many runs at once over one piece of the period.

This is Gillespie's direct method. Where rates vary it proposes events at a bound on the
rates, and keeps each with the ratio of the true rate to the bound (Lewis and Shedler's
thinning), so no rate is ever frozen.
"""

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt64

from .._compile import is_sequential
from .._model.intervals import Interval
from .._types import Array, Scalar
from .draws import GOLDEN, log, uniform
from .process import Kinetics

_CPU_WIDTH = 64
"""Runs that step together. More would wait longer for the slowest among them, and XLA would
hand their operations to a thread pool, which costs more than the operations do."""
_STEPS_PER_CHECK = 4
_BLOCK_STRIDE = np.uint64(2**44 * int(GOLDEN) % 2**64)
"""Each block has random numbers of its own, so a run's do not depend on how long others take."""

Mode = Literal["constant", "varying", "pulse"]


class Span(NamedTuple):
    """What to simulate. A pulse runs from 0 to 1 in pseudo-time, with the dose as `u`."""

    start: Scalar
    end: Scalar
    time: Scalar
    """Where rates that do not vary are read."""
    u: Float[Array, " controls"]
    inner: Interval
    smooth: Interval
    """The piece's times and the smooth part of its controls, over which rates are bounded."""
    margin: Scalar
    """A factor on those bounds."""
    max_steps: Scalar


class AfterSpan(NamedTuple):
    """The runs after a span."""

    counts: Float[Array, "kept runs"]
    backlog: Float[Array, " runs"]
    """How long queued pulses will still last."""
    t: Float[Array, " runs"]
    """The end of the span, or the time of extinction. NaN if a rate was not finite."""
    events: Float[Array, " runs"]
    """Reactions fired, or minus infinity if a rate was seen above its bound."""
    tally: Float[Array, "tallies runs"]
    """The time with no infected, the fade-outs, and the cases that could be reported. There are
    none if runs end at a fade-out and no case counts."""
    steps: Float[Array, " blocks"]


class _Run(NamedTuple):
    counts: tuple[Scalar, ...]
    t: Scalar
    pending: Scalar
    """The pseudo-time left in an instant Poisson pulse, or when the queue will be empty."""
    events: Scalar
    tally: tuple[Scalar, ...]


@eqx.filter_jit
def run_span(
    kinetics: Kinetics,
    counts: Float[Array, "kept runs"],
    backlog: Float[Array, " runs"],
    seed: UInt64[Array, ""],
    span: Span,
    mode: Mode,
) -> AfterSpan:
    """Advance every run to the end of the span, or to its extinction."""
    width = math.gcd(_CPU_WIDTH, len(backlog)) if is_sequential() else len(backlog)
    queued = kinetics.arrivals == "queued" and mode != "pulse"
    lanes = jnp.arange(width, dtype=jnp.uint64) * np.uint64(2) * GOLDEN
    stride = np.uint64(2 * width * int(GOLDEN) % 2**64)

    def step(_: int, state: tuple[_Run, Scalar]) -> tuple[_Run, Scalar]:
        run, counter = state
        one = jax.vmap(lambda run, key: _step(kinetics, span, mode, run, key))
        return one(run, lanes + counter), counter + stride

    def unfinished(state: tuple[_Run, Scalar, Scalar]) -> Scalar:
        return _is_running(kinetics, span, state[0]).any() & (state[2] < span.max_steps)

    def steps(state: tuple[_Run, Scalar, Scalar]) -> tuple[_Run, Scalar, Scalar]:
        return *jax.lax.fori_loop(0, _STEPS_PER_CHECK, step, state[:2]), state[2] + _STEPS_PER_CHECK

    def block(runs: tuple[Array, Array, Scalar]) -> tuple[Array, ...]:
        counts, backlog, counter = runs
        zero = jnp.zeros(width)
        pending = backlog + span.start if queued else zero
        tally = (zero,) * 3 if kinetics.cases or not kinetics.absorbing else ()
        run = _Run(tuple(counts), zero + span.start, pending, zero, tally)
        run, _, taken = jax.lax.while_loop(unfinished, steps, (run, counter, 0.0))
        backlog = jnp.maximum(run.pending - span.end, 0) if queued else backlog
        tally = jnp.array(run.tally, float).reshape(-1, width)
        return jnp.stack(run.counts), tally, backlog, run.t, run.events, taken

    blocks = counts.reshape(len(counts), -1, width).swapaxes(0, 1), backlog.reshape(-1, width)
    seeds = seed + jnp.arange(len(backlog) // width, dtype=jnp.uint64) * _BLOCK_STRIDE
    after, tally, *rest, taken = jax.lax.map(block, (*blocks, seeds))
    after, tally = (a.swapaxes(0, 1).reshape(-1, len(backlog)) for a in (after, tally))
    return AfterSpan._make([after, *(a.ravel() for a in rest), tally, taken])


def _is_running(kinetics: Kinetics, span: Span, run: _Run) -> Array:
    return (_is_infected(kinetics, run.counts) | (not kinetics.absorbing)) & (run.t < span.end)


def _is_infected(kinetics: Kinetics, counts: tuple[Scalar, ...]) -> Array:
    return sum(counts[: kinetics.reduction.infected]) > 0


def _step(kinetics: Kinetics, span: Span, mode: Mode, run: _Run, key: Scalar) -> _Run:
    """One proposed event of one run."""
    arrivals = "none" if mode == "pulse" else kinetics.arrivals
    running, u, stop = _is_running(kinetics, span, run), span.u, span.end
    if arrivals == "queued":
        busy = run.pending > run.t
        u = jnp.where(busy, kinetics.while_serving(u), u)
        stop = jnp.where(busy, jnp.minimum(run.pending, stop), stop)
    # During an instant Poisson pulse the clock stands still, and pseudo-time runs down.
    pulsing = arrivals == "instant" and run.pending > 0

    def bound(reaction: int) -> Scalar:
        controls = Interval(u + span.smooth.low, u + span.smooth.high)
        return span.margin * kinetics.bound(reaction, run.counts, span.inner, controls)

    def rate_at(t: Scalar) -> Callable[[int], Scalar]:
        rate = kinetics.pulse_rate if mode == "pulse" else kinetics.rate
        return lambda reaction: rate(reaction, run.counts, t, u)

    def cumulative_rates(rate: Callable[[int], Scalar]) -> list[Scalar]:
        rates = []
        for reaction in kinetics.moving:
            rates.append(rate(reaction))
            if arrivals == "instant":
                now = run.t if mode == "varying" else span.time
                boosted = kinetics.pulse_rate(reaction, run.counts, now, kinetics.boost)
                rates[-1] = jnp.where(pulsing, boosted, rates[-1])
        if arrivals != "none":
            rates.append(jnp.where(pulsing, 0.0, kinetics.frequency))
        return list(itertools.accumulate(rates))

    count, events = len(kinetics.moving), run.events
    sums = cumulative_rates(bound if mode == "varying" else rate_at(span.time))
    total = sums[-1]
    wait = -log(uniform(key)) / jnp.abs(total) + 0 * total
    room = jnp.where(pulsing, run.pending, stop - run.t)
    fires = running & (wait < room)
    t = jnp.where(
        running & jnp.logical_not(pulsing), jnp.where(wait >= room, stop, run.t + wait), run.t
    )
    if mode == "varying":
        sums = cumulative_rates(rate_at(t))
        events = jnp.where(fires & ~((sums[-1] <= total) & (total < jnp.inf)), -jnp.inf, events)
        t = jnp.where(events < 0, span.end, t)  # The span will be run again, on a higher bound.
    mark = uniform(key + GOLDEN) * total
    # Without an event this is infinite or NaN. XLA repeats cheap work inside every output
    # that uses it, but never a division, so the choice is made once and not for each species.
    which = sum(jnp.where(mark >= edge, 1.0, 0.0) for edge in sums) / jnp.where(fires, 1.0, 0.0)

    pending = run.pending
    if arrivals == "queued":
        pending = jnp.where(which == count, jnp.maximum(pending, t) + kinetics.service, pending)
    elif arrivals == "instant":
        pending = jnp.where(which == count, 1.0, jnp.where(pulsing & fires, pending - wait, 0.0))
    jumps = [_select(which, column) for column in kinetics.change.T]
    counts = tuple(n + jump for n, jump in zip(run.counts, jumps, strict=True))
    tally = run.tally
    if tally:
        was, now = _is_infected(kinetics, run.counts), _is_infected(kinetics, counts)
        free = 0.0 if mode == "pulse" else jnp.where(was, 0.0, t - run.t)
        tally = (
            tally[0] + free,
            tally[1] + (was & ~now),
            tally[2] + _select(which, kinetics.is_case),
        )
    return _Run(counts, t, pending, events + (which < count), tally)


def _select(which: Scalar, column: np.ndarray) -> Scalar:
    """column[which], or 0 past its end. Comparisons vectorise, and a gather does not."""
    return sum(
        jnp.where(which == row, float(column[row]), 0.0) for row in np.flatnonzero(column).tolist()
    )
