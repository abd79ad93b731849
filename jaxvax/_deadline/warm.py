"""The asymptotic chance as a pure function of the model, the schedule and the deadline.

The action's derivatives come from the envelope theorem, and the amplitude's from the variational
equation, so nothing is differentiated through Newton's method.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._bvp.action import total_action
from .._bvp.continuation import Strides, continuation
from .._bvp.derivatives import Points, Solved, path_action, path_points
from .._bvp.fluctuations import fluctuations
from .._bvp.padding import padded_nodes, padded_segments
from .._bvp.problem import Problem, state_scale
from .._bvp.trajectory import Trajectory
from .._bvp.variational import Variation, variation
from .._compile import is_sequential
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Mesh, Segments
from .._model.drive import Drive
from .._types import Array, Scalar, pytree, stacked, static
from .paths import NEWTON, ends, terminal
from .troughs import Figures, combined, figures_of, left_over

_STRIDES = Strides(first=1.0, least=1e-3)
_ROUND = 64
"""Meshes are padded to a power of two, and to at least this."""


class Padded(NamedTuple):
    """A solved trajectory, with segments of no duration after its end."""

    mesh: Mesh
    segments: Segments
    points: Points
    count: Scalar

    @classmethod
    def of(cls, path: Trajectory, capacity: int) -> "Padded":
        """The path in arrays for so many segments."""
        mesh, extra = path.mesh, (0, capacity - path.size)
        offset = np.pad(mesh.offset, extra, constant_values=mesh.length)
        mesh = Mesh(
            mesh.start, mesh.length, offset, np.pad(mesh.event, extra), np.pad(mesh.share, extra)
        )
        rest = np.broadcast_to(path.z[:, -1:], (*path.flow.inner.shape[:2], extra[1]))
        points = Points(padded_nodes(path.z, capacity), np.append(path.flow.inner, rest, axis=2))
        return cls(
            mesh, padded_segments(path.layout.segments, capacity), points, np.int64(path.size)
        )


def capacity_for(size: int, least: int = _ROUND) -> int:
    """A number of segments that few meshes share, so that little is compiled."""
    return max(least, 2 ** int(np.ceil(np.log2(size))))


@pytree
class Guess:
    """The paths of an earlier result, along the first axis of `paths`."""

    system: System
    start: Float[Array, " kept"]
    paths: Padded
    drive: Drive
    missed: Scalar
    """The part of the relative error that is not these paths' own."""
    periodic: bool = static()

    @classmethod
    def of(cls, paths: Sequence[Trajectory], missed: float, periodic: bool) -> "Guess":
        """From solved paths."""
        first, capacity = paths[0], capacity_for(max(path.size for path in paths))
        padded = stacked([Padded.of(path, capacity) for path in paths])
        start, drive = first.z[: first.system.size, 0], first.drive.stripped()
        return cls(first.system, start, padded, drive, np.asarray(missed), periodic)


def terms(
    system: System, segments: Segments, start: Array, points: Points, action: Scalar
) -> tuple[Scalar, Points, Scalar, Scalar]:
    """A solved path's action, its points and ln A, as differentiable functions; and A's sign."""
    boundary, z = ends(system, start), points.nodes
    fixed = jax.lax.stop_gradient((boundary.first, boundary.last, state_scale(system, z)))
    solved = Solved(points, *fixed, np.zeros(z.shape[::-1], bool), 0)
    points = path_points(system, segments, boundary.value, solved)
    found = fluctuations(_variation(system, segments, points.inner), jnp.zeros((system.size,) * 2))
    action = path_action(system, segments, boundary.value, solved, action)
    return action, points, found.log_amplitude, found.sign


def _variation(system: System, segments: Segments, inner: Array) -> Variation:
    """On a CPU, one segment at a time.

    A gradient also inverts a batch of matrices, and XLA runs the two at once. Each batch waits for
    the thread pool from within it, so with two cores they deadlock.
    """
    if not is_sequential():
        return variation(system, segments, inner)
    each = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], (segments, inner))
    return jax.tree.map(lambda a: a[:, 0], jax.lax.map(lambda one: variation(system, *one), each))


def follow(
    guess: Guess, system: System, drive: Drive, start: Array, size: Scalar
) -> tuple[Figures, Scalar, Scalar, Guess]:
    """The figures on the guess's paths; whether they were solved, and valid; and the new guess."""
    guess = jax.lax.stop_gradient(guess)

    def one(old: Padded) -> tuple[Figures, Scalar, Scalar, Padded]:
        segments, z = old.mesh.lay(drive).segments, old.points.nodes
        source = Problem(
            guess.system, old.segments, ends(system, guess.start), old.count, jnp.zeros(len(z))
        )
        target = source._replace(system=system, segments=segments, boundary=ends(system, start))
        target = jax.lax.stop_gradient(target)
        progress = continuation(source, target, z, NEWTON, _STRIDES)
        z, flow = progress.solution.unknowns.z, progress.solution.flow
        origin, points = target.boundary.value[: system.size], Points(z, flow.inner)
        action = total_action(target.system, z, flow, origin, terminal(system))
        action, moving, log_amplitude, sign = terms(system, segments, start, points, action)
        log_chance, error = figures_of(system, moving.nodes, flow, size, action, log_amplitude)
        # A path that was left short of the deadline must still have nothing to gain from going on.
        error += jnp.where(old.mesh.length < 1, left_over(system, z, size), 0.0)
        solved = (progress.reached == 1) & (sign > 0) & jnp.isfinite(log_chance)
        new = old._replace(segments=target.segments, points=points)
        return Figures(log_chance, error), solved, _is_valid(target, flow.inner), new

    figures, solved, valid, paths = jax.lax.map(one, guess.paths)
    total, error = combined(figures)
    new = dataclasses.replace(
        guess, system=system, start=start, paths=paths, drive=drive.stripped()
    )
    error = jax.lax.stop_gradient(error) + guess.missed
    return Figures(total, error), solved.all(), valid.all(), jax.lax.stop_gradient(new)


def _is_valid(problem: Problem, inner: Array) -> Scalar:
    """Whether no rate is negative at a segment's middle."""
    system, (t, h, dose), middle = problem.system, problem.segments, len(inner) // 2
    rates, size = jax.vmap(system.rates, -1, -1)(inner[middle], t + h / 2, h, dose[middle])
    return ~(rates < -1e-9 * (size + abs(rates).max(axis=1, keepdims=True))).any()
