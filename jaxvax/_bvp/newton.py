"""Newton's method on F(z) = 0, in NumPy or under a trace.

    F'(z) dz = -F(z),     z <- z + dz / max(1, |dz| / longest_step)

With periodic rates the phase is an unknown too. A second solve with the same matrix gives the
change of z per unit of the held logarithm, and so the slope and the curvature of the action in it.
The logarithm then moves downhill until the slope vanishes, which ends at a minimum over the phase
and never at a maximum.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Segments
from .._dynamics.scheme import Flow, advance, at_rest
from .._types import Array, Scalar, namespace, while_loop
from .banded import solve_banded
from .linear import solve_cyclic
from .problem import Problem, phase_row, residual, state_scale
from .reparametrise import dilation_for, end_velocity

_DIVERGED, _GROWTH = 1e3, 3.0
"""A step this long ends the iteration, and so does one that is over 1 and has grown so much."""
_ROUNDING, _ROUNDING_FACTOR = 3e-4, 100.0
"""Where the action is nearly flat, rounding keeps the steps from shrinking. They are accepted
below this size, and below this multiple of the accuracy."""
_TAIL_WEIGHT = 0.05
"""What a change of a logarithm counts for in the tail, where the equations are linear in it."""
_MOST_MOVES, _ITERATIONS_PER_MOVE, _MOVE_DECAY = 14, 3, 0.88
"""Of the phase. Moves grow shorter, so that they cannot jump to and fro across a minimum."""
_CREST = 1e3
"""A curvature below minus this multiple of the phase's tolerance marks a maximum."""
_LEAST_SHIFTED = 3e-3
"""A shorter step is linear anyway, and leaves the nodes' times alone."""
_TRUSTED = 1e-5
"""A weak curvature is lost in the Jacobian's error until steps are smaller, or this small."""


class Settings(NamedTuple):
    """How far to iterate. They are data, so no choice compiles anew."""

    accuracy: Scalar
    """Stop after a scaled step this small."""
    iterations: Scalar = 12
    """The most iterations, not counting those that move the phase."""
    longest_step: Scalar = 1.5
    phase_tolerance: Scalar = np.inf
    """Move the phase until the action's relative slope is below this."""
    phase_step: Scalar = 0.4
    """The longest move of the held logarithm."""
    reparametrise: bool = False
    """Whether steps may move the nodes in time, which needs constant rates and no trace."""


class Phase(NamedTuple):
    """The first two derivatives of the action in the held logarithm, over the action."""

    slope: Scalar
    curvature: Scalar

    @property
    def gain(self) -> Scalar:
        """The share of the action that freeing the phase could still save."""
        bound = namespace(self).maximum(self.curvature, abs(self.slope) / 3 + 1e-300)
        return self.slope**2 / bound


class Unknowns(NamedTuple):
    """What Newton's method changes."""

    z: Float[Array, "state nodes"]
    dilation: Float[Array, " segments"]
    """The logarithm of each segment's duration over the one that it was given."""


class Solution(NamedTuple):
    """Where the iteration ended."""

    unknowns: Unknowns
    flow: Flow
    """That before the last step."""
    phase: Phase
    step: Scalar
    """The scaled size of the last step."""
    iterations: Scalar
    converged: Scalar


class _Loop(NamedTuple):
    solution: Solution
    anchor: Float[Array, "state nodes"]
    moves: Scalar
    diverged: Scalar


def unsolved(problem: Problem, unknowns: Unknowns) -> Solution:
    """A guess, in the form of a solution."""
    zero, flow = np.float64(0), at_rest(problem.system, unknowns.z)
    return Solution(unknowns, flow, Phase(zero, zero), zero + np.inf, np.int64(0), np.False_)


def newton(
    problem: Problem, guess: Solution, settings: Settings, known: Flow | None = None
) -> Solution:
    """The solution near a guess, whose own flow may be `known` outside a trace."""

    def going(loop: _Loop) -> Scalar:
        allowed = settings.iterations + _ITERATIONS_PER_MOVE * loop.moves
        return ~(loop.solution.converged | loop.diverged) & (loop.solution.iterations < allowed)

    def iterate(loop: _Loop) -> _Loop:
        (z, dilation), flow, *_ = loop.solution
        now = problem._replace(segments=_dilated(problem.segments, dilation))
        if known is None or loop.solution.iterations:
            flow = advance(now.system, now.segments, z, flow.stages, now.count, now.short)
        return _stepped(now, settings, loop, flow)

    start = unsolved(problem, guess.unknowns)._replace(flow=known or guess.flow)
    loop = _Loop(start, guess.unknowns.z, start.iterations, start.converged)
    return while_loop(going, iterate, loop).solution


def _stepped(problem: Problem, settings: Settings, loop: _Loop, flow: Flow) -> _Loop:
    """After one step of Newton's method."""
    last, z = loop.solution, loop.solution.unknowns.z
    xp = namespace(z)
    scale = xp.maximum(state_scale(problem.system, z), problem.least_scale)
    held, shift, dilation = _directions(problem, settings, z, flow, loop.anchor, scale)
    phase = _phase(problem, z, flow, held, shift)
    move, wanted = _move(phase, step_size(problem.system, z, held, scale), loop.moves, settings)
    step = held + move * shift
    size, count = (
        xp.maximum(step_size(problem.system, z, step, scale), abs(dilation).max()),
        last.iterations + 1,
    )
    moves = loop.moves + (abs(move) > settings.phase_step / 20)

    noise = xp.minimum(_ROUNDING_FACTOR * settings.accuracy, _ROUNDING)
    stalled = (count > 4 + _ITERATIONS_PER_MOVE * moves) & (last.step / 2 < size) & (size < noise)
    converged = (size < settings.accuracy) & ~(wanted & (move == 0)) | stalled
    growing = (size > xp.maximum(_GROWTH * last.step, 1.0)) & (count > 2) & (moves == 0)

    damping = 1 / xp.maximum(size / settings.longest_step, 1.0)
    change = Unknowns(damping * step, xp.log1p(damping * dilation))
    phase = phase._replace(slope=phase.slope + move * phase.curvature)
    unknowns = jax.tree.map(xp.add, last.unknowns, change)
    solution = Solution(unknowns, flow, phase, size, count, converged)
    diverged = ~(size < _DIVERGED) | growing
    return _Loop(solution, loop.anchor + move * shift, moves, diverged)


def _directions(
    problem: Problem, settings: Settings, z: Array, flow: Flow, anchor: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """The step with the phase held, that per unit move of it, and the durations' change."""
    xp, (values, left, right) = namespace(z), residual(problem, z, flow, anchor)
    replaced, dilation = phase_row(problem, z.shape), np.zeros(z.shape[1] - 1)

    def solve(values: Array) -> Array:
        rows = [left * scale[:, None], right * scale[:, None], -values[:, None], replaced[:, None]]
        rows = xp.concatenate(rows, axis=1)
        if xp is np:
            return solve_banded(rows, problem.count) * scale[:, None]
        return solve_cyclic(xp.moveaxis(rows, -1, 0), problem.count).T * scale[:, None]

    steps = solve(values)
    # At rest the velocity is only rounding, and has no direction to move along.
    moving = xp is np and settings.reparametrise and z[len(z) // 2 :].any()
    if moving and (abs(steps[0]) > _LEAST_SHIFTED * scale[:, None]).any():
        velocity = end_velocity(z, flow)
        dilation = dilation_for(problem, velocity, steps[0])
        steps = solve(values + np.pad(velocity * dilation, ((0, 0), (0, 1))) * ~replaced)
    return *steps, dilation


def step_size(system: System, z: Array, step: Array, scale: Array | None = None) -> Scalar:
    """The largest scaled change of the nodes. It serves NumPy and JAX."""
    xp, k = namespace(z, step), system.infected
    before = state_scale(system, z) if scale is None else scale
    larger = xp.maximum(before, state_scale(system, z + xp.clip(step, -1, 1)) / 2)
    logs = xp.maximum(z[:k], z[:k] + step[:k])
    weight = xp.maximum(xp.exp((logs - logs.max(axis=1, keepdims=True)) / 2), _TAIL_WEIGHT)
    scaled = abs(xp.concatenate([step[:k] * weight, step[k:] / larger[k:, None]]))
    # A compiled `max` can drop a NaN.
    return xp.where(xp.isnan(scaled), np.inf, scaled).max()


def _phase(problem: Problem, z: Array, flow: Flow, held: Array, shift: Array) -> Phase:
    """The multiplier of the phase condition after the step `held`, and its rate along `shift`."""
    xp, node, j = namespace(z), problem.phase_node, problem.phase_coordinate
    row = problem.system.size + j
    slopes = flow.jacobian[row, :, node - 1]
    jump = flow.end[row, node - 1] - z[row, node] + slopes @ held[:, node - 1] - held[row, node]
    rate = slopes @ shift[:, node - 1] - shift[row, node]
    weight = xp.exp(z[j, node]) / flow.action.sum()
    return Phase(*(xp.where(node > 0, weight * each, 0.0)[()] for each in (jump, rate + jump)))


def _move(phase: Phase, size: Scalar, moves: Scalar, settings: Settings) -> tuple[Scalar, Scalar]:
    """How far to move the held logarithm now, and whether it is still to be moved."""
    xp, (slope, curvature) = namespace(phase), phase
    reach = settings.phase_step * _MOVE_DECAY**moves
    on_a_crest = curvature < -_CREST * settings.phase_tolerance
    downhill = -slope / xp.maximum(curvature, abs(slope) / reach + 1e-300)
    move = xp.where(on_a_crest, xp.where(slope > 0, -reach, reach), downhill)
    wanted = (on_a_crest | (abs(slope) > settings.phase_tolerance)) & (moves < _MOST_MOVES)
    return xp.where(wanted & (size < xp.maximum(abs(curvature), _TRUSTED)), move, 0.0), wanted


def _dilated(segments: Segments, dilation: Array) -> Segments:
    factor = namespace(dilation).exp(dilation)
    return segments._replace(h=segments.h * factor, dose=segments.dose * factor)
