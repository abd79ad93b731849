"""Natural-parameter continuation from a solved problem to another, as a warm solve takes it.

    F(z; (1 - a) start + a target) = 0,     a from 0 to 1

The blend covers the parameters, the schedule and the boundary conditions. The first stage tries the
whole way. Each later one is predicted along the secant through the last two solutions, and
corrected by Newton's method (Allgower and Georg, Introduction to Numerical Continuation Methods).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._types import Array, Scalar, choose, namespace, while_loop
from .newton import Settings, Solution, Unknowns, newton, unsolved
from .problem import Problem, state_scale

_MOST_STAGES = 60
_STAGE_ACCURACY = 0.04
"""A stage on the way needs only to start the next one."""
_GROWTH = np.array([2.0, 2.0, 2.0, 2.0, 1.3, 0.8])
"""The factor on the stride, by the iterations that the last stage took."""
_SHRINKAGE, _LEAST_STRIDE = 3.0, 1e-3
_SPURIOUS = 0.1
"""Steps with such local errors have solutions of their own, which mean nothing."""


class Reach(NamedTuple):
    """How far a continuation got."""

    solution: Solution
    """The last attempt, whether or not it converged."""
    safe: Unknowns
    """The last solution."""
    reached: Scalar
    """Its value of a."""
    stride: Scalar
    """The stride to go on with."""


class _Loop(NamedTuple):
    reach: Reach
    secant: Unknowns
    stages: Scalar
    stumbled: Scalar
    done: Scalar


def continuation(
    start: Problem,
    target: Problem,
    z: Float[Array, "state nodes"],
    settings: Settings,
    shift: Float[Array, "state nodes"],
) -> Reach:
    """Carry the nodes `z` of `start` towards `target`, which has the same mesh and options.

    `shift` is a guess at how far they move.
    """
    xp = namespace(z)

    def attempt(loop: _Loop) -> _Loop:
        last, safe, reached, stride = loop.reach
        aim = xp.where(reached + 1.3 * stride > 1, 1.0, reached + stride)
        final, stride = aim == 1, aim - reached
        problem = _blend(start, target, aim)
        guess = jax.tree.map(lambda a, slope: a + stride * slope, safe, loop.secant)
        loose = settings._replace(accuracy=_STAGE_ACCURACY, phase_tolerance=np.inf)
        flow = last.flow._replace(stages=choose(last.converged, last.flow.stages, stages))
        solution = newton(
            problem, last._replace(unknowns=guess, flow=flow), choose(final, settings, loose)
        )
        error = _local_error(problem, solution)
        solved = solution.converged & (error < _SPURIOUS)
        growth = xp.asarray(_GROWTH)[xp.minimum(solution.iterations, len(_GROWTH) - 1)]
        growth = xp.where(loop.stumbled, 1.0, growth)
        secant = jax.tree.map(lambda a, b: (a - b) / stride, solution.unknowns, safe)
        safe, reached, stride, secant = choose(
            solved,
            (solution.unknowns, aim, growth * stride, secant),
            (safe, reached, stride / _SHRINKAGE, loop.secant),
        )
        done = xp.where(solved, final, stride < _LEAST_STRIDE)
        reach = Reach(solution._replace(converged=solved), safe, reached, stride)
        return _Loop(reach, secant, loop.stages + 1, ~solved, done)

    unknowns, zero = Unknowns(z, np.zeros(z.shape[1] - 1)), np.float64(0)
    reach = Reach(unsolved(target, unknowns), unknowns, zero, zero + 1)
    stages = reach.solution.flow.stages
    loop = _Loop(reach, unknowns._replace(z=shift), 0, zero > 0, zero > 0)
    return while_loop(lambda loop: ~loop.done & (loop.stages < _MOST_STAGES), attempt, loop).reach


def _blend(start: Problem, target: Problem, aim: Scalar) -> Problem:
    def between(a: Array, b: Array) -> Array:
        return b if a is b else b + (1 - aim) * (a - b)

    system, segments, boundary = jax.tree.map(between, start[:3], target[:3])
    return target._replace(system=system, segments=segments, boundary=boundary)


def _local_error(problem: Problem, solution: Solution) -> Scalar:
    xp = namespace(solution.unknowns)
    scale = xp.maximum(state_scale(problem.system, solution.unknowns.z), problem.least_scale)
    free = np.arange(len(scale)) % problem.system.size >= problem.held
    errors = xp.where(free[:, None], abs(solution.flow.end_error) / scale[:, None], 0.0)
    errors = xp.append(errors, solution.flow.jacobian_error[None] / 5, axis=0)
    return xp.where(xp.isnan(errors), xp.inf, errors).max()
