"""A whole descent with its final check, as one loop on the device.

A descent follows one minimum of the action over the path's phase, and another may have become
lower on the way. So the path is then delayed through a turn of the attractor, with its phase held.
Each delayed path bounds the action from above. A lower one is released, and the descent goes on.
The loop has a single call of the solver, which is slow to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._status import Status
from .._types import Array, Scalar, choose
from .paths import FINE, ROUGH, LongRun, Paths, delayed, restarted, starts_of
from .step import State, Stepper, decide, propose, step

_STALLED, _MOST_FAILURES, _MOST_UPDATES = 1e-8, 8, 60
"""A move that has been shortened this far leads nowhere, and nor do so many unsolved trials, or so
many updates of the prices."""
_DELAYS = 3
"""In each direction. With the path itself they span the turn evenly."""
_MOST_STARTS, _MOST_RELEASES = 3, 2


class Attempt(NamedTuple):
    """A descent from one start."""

    stepper: Stepper
    state: State

    @property
    def objective(self) -> Scalar:
        """Infinite if the point is not solved."""
        return jnp.where(self.state.solved, self.state.point.objective, np.inf)

    def is_optimal(self, tolerance: Scalar) -> Scalar:
        """Whether the gap is small, and every limit holds."""
        state = self.state
        near = state.solved & (state.length > 0) & (state.gap <= tolerance * abs(self.objective))
        return near & (state.point.excess <= tolerance) & (state.violation <= 0)

    def goes_on(self, tolerance: Scalar) -> Scalar:
        """Whether a further step may help."""
        state = self.state
        moving = state.solved & ((state.length > _STALLED) | (state.length == 0))
        moving &= (state.failures < _MOST_FAILURES) & (state.updates < _MOST_UPDATES)
        return moving & ~self.is_optimal(tolerance)

    def from_paths(self, paths: Paths) -> "Attempt":
        """The attempt that evaluates its point anew from these."""
        return self._replace(state=self.state.anew(paths))


class _Progress(NamedTuple):
    best: Attempt
    upcoming: Attempt
    delay: Scalar
    """Which delay is upcoming, counted from 1; or 0 if a descent is."""
    starts: Scalar
    releases: Scalar
    beaten: Scalar
    """Whether a delayed path is lower than that of `best`."""
    done: Scalar


def solve_and_check(
    start: Callable[[Scalar], Attempt], starts: int, tolerance: Scalar, steps: Scalar
) -> tuple[Attempt, Scalar]:
    """The first of the descents from `start(0)`, `start(1)`, ... to reach an optimum, checked.

    The second result says that none did, or that a lower path is known.
    """

    def after_descent(loop: _Progress, ended: Attempt) -> _Progress:
        optimal, was_optimal = ended.is_optimal(tolerance), loop.best.is_optimal(tolerance)
        better = optimal | (ended.objective < loop.best.objective) & (loop.beaten | ~was_optimal)
        best = choose(better, ended, loop.best)
        again = ~best.is_optimal(tolerance) & (loop.starts < min(starts, _MOST_STARTS))
        again &= loop.releases == 0
        upcoming = _pinned(best, 1)
        upcoming = choose(again, start(loop.starts), upcoming) if starts > 1 else upcoming
        beaten = loop.beaten & ~better
        done = ~again & (beaten | ~best.state.solved)
        return _Progress(
            best, upcoming, 1 - again, loop.starts + again, loop.releases, beaten, done
        )

    def after_delay(loop: _Progress, ended: Attempt) -> _Progress:
        delay, (lower, released) = loop.delay + 1, _released(ended, loop.best)
        source = choose(delay == _DELAYS + 1, loop.best, ended)
        return loop._replace(
            upcoming=choose(lower, released, _pinned(source, delay)),
            delay=delay * ~lower,
            releases=loop.releases + lower,
            beaten=lower,
            done=jnp.where(lower, loop.releases == _MOST_RELEASES, delay > 2 * _DELAYS),
        )

    def advance(loop: _Progress) -> _Progress:
        ended = _descend(loop.upcoming, tolerance, steps, loop.delay > 0)
        return jax.lax.cond(loop.delay > 0, after_delay, after_descent, loop, ended)

    first, zero = start(0), jnp.zeros((), int)
    if not isinstance(first.stepper.problem.aim, LongRun):
        ended = _descend(first, tolerance, steps, None)
        return ended, ~ended.is_optimal(tolerance)
    unsolved = first.from_paths(first.state.point.paths)
    loop = _Progress(unsolved, first, zero, zero + 1, zero, zero > 0, zero > 0)
    loop = jax.lax.while_loop(lambda loop: ~loop.done, advance, loop)
    return loop.best, loop.beaten | ~loop.best.is_optimal(tolerance)


def _descend(run: Attempt, tolerance: Scalar, steps: Scalar, checking: Scalar | None) -> Attempt:
    """The end of a descent. One that is only `checking` a delay solves once, with no gradient."""
    stepper = run.stepper

    def goes_on(carry: tuple[State, Scalar]) -> Scalar:
        state, count = carry
        return (count == 0) | (count < steps) & run._replace(state=state).goes_on(tolerance)

    def stepped(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        state, count = carry
        if checking is None:
            return step(stepper, state), count + 1
        trial, targets = propose(stepper.problem, state)
        aim = stepper.problem.aim
        assert isinstance(aim, LongRun)
        paths = aim.solve(state.point.paths, targets, finer=jnp.where(checking, ROUGH, FINE))
        after = jax.lax.cond(
            checking,
            lambda: _with_solved(state, paths),
            lambda: decide(stepper, state, trial, paths),
        )
        return after, count + 1

    state = run.state._replace(tolerance=tolerance / 3)
    return run._replace(state=jax.lax.while_loop(goes_on, stepped, (state, 0))[0])


def _with_solved(state: State, paths: Paths) -> State:
    """The state with the paths that were solved. The next delay sets out from the last of those."""

    def kept(new: Array, old: Array) -> Array:
        return _by_row(new.code == Status.converged.code, new, old)._replace(code=new.code)

    paths = jax.tree.map(lambda a, b: a.astype(b.dtype), paths, state.point.paths)
    return state._replace(
        point=state.point._replace(paths=tuple(map(kept, paths, state.point.paths)))
    )


def _pinned(run: Attempt, delay: Scalar) -> Attempt:
    """The run whose paths are held at the next of their delays."""
    paths, turns = run.state.point.paths, jnp.where(delay > _DELAYS, -1, 1) / (2 * _DELAYS + 1)
    held = [start.tolerance + np.inf for start in starts_of(paths)]
    return run.from_paths(restarted(paths, delayed(starts_of(paths), turns, held)))


def _released(ended: Attempt, best: Attempt) -> tuple[Scalar, Attempt]:
    """Whether any delayed path is lower by more than both errors, and `best` with those freed."""
    paths, count, any_lower = [], len(best.state.multipliers.weights), False
    for new, old in zip(ended.state.point.paths, best.state.point.paths, strict=True):
        lower = new.start.action + new.error + old.error < old.start.action
        lower &= (new.code == Status.converged.code) & (np.arange(len(lower)) < count)
        (start,) = delayed((new.start,), 0.0, [old.start.tolerance])
        paths.append(_by_row(lower, new._replace(start=start), old))
        any_lower |= lower.any()
    return any_lower, best.from_paths(tuple(paths))


def _by_row(mask: Array, chosen: Array, other: Array) -> Array:
    """`jnp.where` along the leading axis of two pytrees."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other
    )
