"""Every scenario's paths, solved at a point of the optimiser."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._barrier.correct import Corrected, Target, correct
from .._barrier.warm import after, target_of
from .._barrier.warm_start import WarmStart
from .._compile import cached_jit, is_tracing
from .._types import Array, on_host, stacked
from .problem import Problem, Starts, mapped

_FEW_PATHS, _FEW_SOLVES = 4, 500
"""More paths, or more solves, repay compiling the whole solver. It is then five times as fast."""
_correct = functools.partial(correct, finer=10.0)
"""A step is judged by changes in the twelfth digit, so its solves go further than a barrier's."""


def targets_at(
    problem: Problem, x: Float[Array, " variables"], starts: Starts
) -> tuple[Target, ...]:
    """For each step of the route, the equations that its batch of paths must solve at x."""
    schedule = problem.parametrisation.builder.schedule(problem.parametrisation.numbers(x))

    def targets(batch: WarmStart) -> Target:
        rounds = len(batch.action) // len(problem.multipliers.weights)
        models = jax.tree.map(lambda a: jnp.concatenate([a] * rounds), problem.models)
        return mapped(lambda model, start: target_of(model, schedule, start), models, batch)

    return tuple(map(targets, starts))


def correct_all(
    starts: Starts, targets: tuple[Target, ...], steps: int = 0
) -> tuple[Corrected, ...]:
    """Each warm start, continued to its target. The search has taken so many `steps` before."""
    paths = max(len(batch.action) for batch in starts)
    if is_tracing(starts, targets) or paths > _FEW_PATHS or steps * paths > _FEW_SOLVES:
        return _correct_compiled(starts, targets)
    return tuple(_correct_in_turn(*pair) for pair in zip(*on_host((starts, targets)), strict=True))


def _correct_in_turn(batch: WarmStart, targets: Target) -> Corrected:
    rows = range(len(batch.action))
    return stacked([_correct(*jax.tree.map(lambda a, i=i: a[i], (batch, targets))) for i in rows])


@cached_jit
def _correct_compiled(starts: Starts, targets: tuple[Target, ...]) -> tuple[Corrected, ...]:
    paths: list[Corrected] = []
    for batch, target in zip(starts, targets, strict=True):
        paths.append(mapped(_correct, after([each.error for each in paths], batch), target))
    return tuple(paths)
