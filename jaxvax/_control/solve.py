"""A whole descent on fixed cells with its final check, as one loop on the device.

A descent follows one minimum of the action over the path's phase, and another may have become
lower on the way. So the path is then delayed through a turn of the attractor, with its phase held.
Each delayed path bounds the action from above. A lower one is released, and the descent goes on.
The loop has a single call of the step, which is slow to compile.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Scalar, choose
from .step import State, Stepper, step

_STALLED, _MOST_FAILURES = 1e-8, 8
"""A move that has been shortened this far leads nowhere, and nor do so many unsolved trials."""
_DELAYS = 3
"""In each direction. With the path itself they span the turn evenly."""
_MOST_STARTS, _MOST_RELEASES = 3, 2


class _Run(NamedTuple):
    stepper: Stepper
    state: State

    @property
    def action(self) -> Scalar:
        """Infinite if the path is not solved."""
        return jnp.where(self.state.length > 0, self.state.point.figures.action[0], np.inf)

    def is_optimal(self, tolerance: float) -> Scalar:
        near = (self.state.length > 0) & (self.state.residual <= tolerance * self.action)
        return near & (self.state.point.figures.spent[0] <= 1 + tolerance)

    def is_below(self, other: "_Run") -> Scalar:
        """Whether its action is lower by more than both errors."""
        errors = sum(run.state.point.figures.error[0] for run in (self, other))
        return self.action + errors < other.action

    def delayed(self, turns: Scalar, tolerances: list[Scalar]) -> "_Run":
        """The run that evaluates its path with a delay, and with these tolerances on the phase."""
        pairs = zip(self.state.point.figures.starts, tolerances, strict=True)
        starts = tuple(dataclasses.replace(s.advanced(turns), tolerance=t) for s, t in pairs)
        return self._replace(state=self.state.with_starts(starts))


class _Loop(NamedTuple):
    best: _Run
    upcoming: _Run
    delay: Scalar
    """Which delay is upcoming, counted from 1; or 0 if a descent is."""
    starts: Scalar
    releases: Scalar
    beaten: Scalar
    """Whether a delayed path is lower than `best`."""
    done: Scalar


def solve_and_check(
    start: Callable[[Scalar], tuple[Stepper, State]], starts: int, tolerance: float, steps: int
) -> tuple[Stepper, State, Scalar]:
    """The first of the descents from `start(0)`, `start(1)`, ... to reach an optimum, checked.

    The last result says that none did, or that a lower path is known.
    """

    def after_descent(loop: _Loop, ended: _Run) -> _Loop:
        optimal, was_optimal = ended.is_optimal(tolerance), loop.best.is_optimal(tolerance)
        lower = ended.action < loop.best.action
        better = jnp.where(loop.beaten, lower, optimal | lower & ~was_optimal)
        best = choose(better, ended, loop.best)
        again = ~best.is_optimal(tolerance) & (loop.starts < min(starts, _MOST_STARTS))
        again &= loop.releases == 0
        upcoming = choose(again, _Run(*start(loop.starts)), delayed(best, 1))
        beaten = loop.beaten & ~better
        done = ~again & (beaten | (best.action == np.inf))
        return _Loop(best, upcoming, 1 - again, loop.starts + again, loop.releases, beaten, done)

    def after_delay(loop: _Loop, ended: _Run) -> _Loop:
        # After a delay that could not be solved, the next sets out from the last that was.
        delay = loop.delay + 1
        source = choose(delay == _DELAYS + 1, loop.best, ended)
        tolerances = [each.tolerance for each in loop.best.state.point.figures.starts]
        lower = ended.is_below(loop.best)
        return loop._replace(
            upcoming=choose(lower, ended.delayed(0.0, tolerances), delayed(source, delay)),
            delay=delay * ~lower,
            releases=loop.releases + lower,
            beaten=lower,
            done=jnp.where(lower, loop.releases == _MOST_RELEASES, delay > 2 * _DELAYS),
        )

    def delayed(run: _Run, delay: Scalar) -> _Run:
        held = [each.tolerance + np.inf for each in run.state.point.figures.starts]
        return run.delayed(jnp.where(delay > _DELAYS, -1, 1) / (2 * _DELAYS + 1), held)

    def advance(loop: _Loop) -> _Loop:
        ended = _descend(loop.upcoming, tolerance, jnp.where(loop.delay > 0, 1, steps))
        return jax.lax.cond(loop.delay > 0, after_delay, after_descent, loop, ended)

    first, zero = _Run(*start(0)), jnp.zeros((), int)
    unsolved = first._replace(state=first.state.with_starts(first.state.point.figures.starts))
    loop = _Loop(unsolved, first, zero, zero + 1, zero, zero > 0, zero > 0)
    loop = jax.lax.while_loop(lambda loop: ~loop.done, advance, loop)
    return loop.best.stepper, loop.best.state, loop.beaten | ~loop.best.is_optimal(tolerance)


def _descend(run: _Run, tolerance: float, steps: Scalar) -> _Run:
    def goes_on(carry: tuple[State, Scalar]) -> Scalar:
        state, count = carry
        moving = (state.length > _STALLED) & (state.failures < _MOST_FAILURES) & (count < steps)
        return (count == 0) | moving & ~run._replace(state=state).is_optimal(tolerance)

    def stepped(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        return step(run.stepper, carry[0]), carry[1] + 1

    return run._replace(state=jax.lax.while_loop(goes_on, stepped, (run.state, 0))[0])
