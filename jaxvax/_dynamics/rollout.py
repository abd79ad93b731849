"""A path from a rule for its momenta: one Diffrax step after another.

    momentum[k] = nominal[k] + gain[k] (y[k] - reference[k]),     y[k+1] = flow_k(y[k], momentum[k])

Whatever the momenta are, Hamilton's flow joins the nodes, so the result is a path that the
population can take, and its action is an upper bound. An explicit step takes a segment's first
momentum. `Radau` carries p backwards, so it takes the last.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import Effort, as_one_kernel, cached_jit, on_cpu
from .._types import Array, Scalar, on_host
from .hamiltonian import WIDE, System
from .mesh import Segments
from .radau import Radau
from .scheme import single_step, term_on

_ENTRIES, _LONGEST = 2**17, 256
"""One call takes as many segments as keep its Jacobians within the first, up to the second."""


class Feedback(NamedTuple):
    """The arrays of the equation above."""

    nominal: Float[Array, "segments kept"]
    gain: Float[Array, "segments kept kept"]
    reference: Float[Array, "segments kept"]
    stages: Float[Array, "segments stages state"]
    """A guess at `Radau`'s stages, less the segment's first position and last momentum."""


class Rollout(NamedTuple):
    """Each segment of the path."""

    end: Float[Array, "segments kept"]
    first: Float[Array, "segments kept"]
    """The momentum at its start."""
    last: Float[Array, "segments kept"]
    action: Float[Array, " segments"]
    stages: Float[Array, "segments stages state"]


def run_length(size: int) -> int:
    """How many segments one call of a sequential program takes, for so many species."""
    return int(np.clip(_ENTRIES // (2 * size) ** 2, 2, _LONGEST))


def rollout(
    system: System,
    segments: Segments,
    y: Float[np.ndarray, " kept"],
    rule: Feedback,
    ceiling: float,
    largest_error: Float[np.ndarray, " kept"],
) -> Rollout | None:
    """The path from y; None if its action passes `ceiling`, or a step errs by more than allowed."""
    count, length, parts = len(segments.h), run_length(system.size), []
    rows = Segments(*(np.moveaxis(a, -1, 0) for a in segments)), rule
    for at in range(0, count, length):
        index, live = np.arange(at, at + length), min(count - at, length)
        part = (type(row)(*(np.take(a, index, 0, mode="clip") for a in row)) for row in rows)
        with on_cpu():
            limits = np.int64(live), np.float64(ceiling), largest_error
            ceiling, steps = on_host(_rollout(system, y, *part, *limits))
        if not ceiling >= 0:
            return None
        y = steps.end[live - 1]
        parts.append(steps)
    return Rollout(*(np.concatenate(a)[:count] for a in zip(*parts, strict=True)))


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _rollout(system: System, *arguments: Any) -> tuple[Scalar, Rollout]:
    return (as_one_kernel(_run) if system.size <= WIDE else _run)(system, *arguments)


def _run(
    system: System,
    y: Array,
    segments: Segments,
    rule: Feedback,
    count: Scalar,
    ceiling: Scalar,
    largest_error: Array,
) -> tuple[Scalar, Rollout]:
    """What is left of the ceiling, which is negative on failure; and the first `count` segments."""

    put = jax.lax.dynamic_update_index_in_dim

    def cross(state: Any) -> Any:
        index, y, left, steps = state
        segment, (nominal, gain, reference, stages) = jax.tree.map(
            lambda a: a[index], (segments, rule)
        )
        away = y - reference
        away = jnp.where((np.arange(len(y)) < system.infected) & (away < 0), jnp.expm1(away), away)
        momentum = nominal + (gain * away).sum(axis=1)
        step, error = _cross(system, segment, y, momentum, stages)
        left = jnp.where((abs(error) <= largest_error).all(), left - abs(step.action), -1.0)
        return (
            index + 1,
            step.end,
            left,
            jax.tree.map(lambda a, b: put(a, b, index, 0), steps, step),
        )

    zeros = 0 * rule.nominal
    blank = Rollout(zeros, zeros, zeros, 0 * segments.h, rule.stages)
    start = jnp.zeros((), np.uint32), y, ceiling, blank
    return jax.lax.while_loop(lambda s: (s[0] < count) & (s[2] >= 0), cross, start)[2:]


def _cross(
    system: System, segment: Segments, y: Array, momentum: Array, stages: Array
) -> tuple[Rollout, Array]:
    """One segment, and the error of its end."""
    term, start = term_on(system, system.field_in_thirds, segment), (y, momentum, jnp.zeros(1))
    if system.is_implicit:
        end, error, _, stages = single_step(Radau(from_last=True), term, start, stages)
        return Rollout(end[0], 2 * momentum - end[1], momentum, end[2][0], stages), error[0]
    end, error, *_ = single_step(system.solver, term, start)
    return Rollout(end[0], momentum, end[1], end[2][0], stages), error[0]
