"""Derivatives of a solved problem in its parameters and its schedule, to any order.

The action is stationary in the path, so by the envelope theorem

    ds = -(integral of dH dt along the fixed path) - p(start) . dx_A

and a gradient costs no further solve. The path itself moves, by the implicit function theorem, as
the solution of the variational equation

    dz' = (df/dz) dz + df,     with the linearised boundary conditions.

That gives the derivatives of the endemic orbit and, put into the first formula, the second
derivatives of the action. Nothing is differentiated through Newton's method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._dynamics.mesh import COLLOCATION, GAUSS_NODES, GAUSS_WEIGHTS, Segments
from .._dynamics.scheme import time_at
from .._types import Array, Scalar
from .linear import inverses, solve_differentiably


class Points(NamedTuple):
    """A trajectory's nodes, and its states at the Gauss nodes."""

    nodes: Float[Array, "d nodes"]
    inner: Float[Array, "gauss d segments"]

    @property
    def start(self) -> Float[Array, " d"]:
        """The first node."""
        return self.nodes[:, 0]


class Solved(NamedTuple):
    """A solution, with its linearised boundary conditions and its phase condition."""

    points: Points
    first: Float[Array, "d d"]
    last: Float[Array, "d d"]
    scale: Float[Array, " d"]
    phase_row: Array
    """The transpose of `problem.phase_row`."""
    phase_coordinate: Scalar


def at_gauss_nodes(
    function: Callable[..., Any], system: System, segments: Segments, inner: Array
) -> Array:
    """`function(z, t, h, dose)` as (gauss, ..., segments)."""
    t = jax.vmap(lambda tau: time_at(system, segments, tau))(GAUSS_NODES)
    over_segments = jax.vmap(function, in_axes=-1, out_axes=-1)
    return jax.vmap(over_segments, in_axes=(0, 0, None, 0))(inner, t, segments.h, segments.dose)


def orbit_points(system: System, segments: Segments, orbit: Points, scale: Array) -> Points:
    """A periodic orbit of the mean field, as a differentiable function of what it solves."""
    one, free = jnp.eye(system.size), jnp.zeros((len(segments.h) + 1, system.size), bool)
    solved = Solved(orbit, -one, one, scale, free, 0)
    return _implicit(_mean_field, system, segments, jnp.zeros(system.size), solved)


def mean_field_points(
    system: System, segments: Segments, start: Float[Array, " kept"], run: Points, scale: Array
) -> Points:
    """The mean field from `start`, as a differentiable function of what it solves."""
    one, free = jnp.eye(system.size), jnp.zeros((len(segments.h) + 1, system.size), bool)
    return _implicit(
        _mean_field, system, segments, start, Solved(run, one, 0 * one, scale, free, 0)
    )


def path_points(system: System, segments: Segments, ends: Array, path: Solved) -> Points:
    """A path, as a differentiable function. `ends` is the `value` of its boundary."""
    return _implicit(_hamilton, system, segments, ends, path)


@jax.custom_jvp
def path_action(
    system: System, segments: Segments, ends: Float[Array, " state"], path: Solved, action: Scalar
) -> Scalar:
    """`action`, as a differentiable function. `ends` is the `value` of the path's boundary."""
    return action


@path_action.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    system, segments, ends, path, _ = primals
    n, points = system.size, path_points(system, segments, ends, path)

    def integral(system: System, segments: Segments, ends: Array) -> Scalar:
        energy = at_gauss_nodes(system.hamiltonian, system, segments, points.inner)
        return GAUSS_WEIGHTS @ energy.sum(axis=1) + points.start[n:] @ system.to_x(ends)

    return path_action(*primals), -jax.jvp(integral, primals[:3], tangents[:3])[1]


def _mean_field(system: System, *point: Array) -> Array:
    return system.mean_field(*point)


def _hamilton(system: System, *point: Array) -> Array:
    return system.field(*point)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(
    field: Any, system: System, segments: Segments, ends: Array, solved: Solved
) -> Points:
    return solved.points


@_implicit.defjvp
def _variation(field: Any, primals: Any, tangents: Any) -> tuple[Points, Points]:
    """The variational equation by Gauss collocation, which transposes far more cheaply than a step.

    The unknown velocities K at a segment's Gauss nodes obey K = slopes (dz + COLLOCATION K) + push.
    """
    system, segments, _, solved = primals
    points, scale = _implicit(field, *primals), solved.scale

    def velocity(system: System, segments: Segments) -> Array:
        return at_gauss_nodes(functools.partial(field, system), system, segments, points.inner)

    slopes = at_gauss_nodes(
        jax.jacfwd(functools.partial(field, system)), system, segments, points.inner
    )
    slopes = jnp.moveaxis(slopes, -1, 0) * (scale / scale[:, None])
    push = jnp.moveaxis(jax.jvp(velocity, primals[:2], tangents[:2])[1], -1, 0) / scale
    count, stages, d = push.shape
    coupling = (slopes[:, :, :, None] * COLLOCATION[:, None, :, None]).reshape(
        count, stages * d, -1
    )
    inverse = inverses(np.eye(stages * d) - coupling)
    free = (inverse @ slopes.reshape(count, -1, d)).reshape(slopes.shape)
    forced = (inverse * push.reshape(count, 1, -1)).sum(axis=2).reshape(push.shape)

    blocks = np.eye(d) + jnp.einsum("q,mqij->mij", GAUSS_WEIGHTS, free)
    left = jnp.append(blocks, (solved.last * scale)[None], axis=0)
    right = jnp.append(
        jnp.broadcast_to(-np.eye(d), blocks.shape), (solved.first * scale)[None], axis=0
    )
    b = jnp.concatenate([-jnp.einsum("q,mqi->mi", GAUSS_WEIGHTS, forced), tangents[2][None]])
    dropped = solved.phase_row
    nodes = solve_differentiably(
        jnp.where(dropped[..., None], 0.0, left),
        jnp.where(dropped[..., None], np.arange(d) == solved.phase_coordinate, right),
        b * ~dropped,
    )
    velocities = (free * nodes[:-1, None, None]).sum(axis=3) + forced
    inner = nodes[:-1].T + jnp.einsum("qr,mri->qim", COLLOCATION, velocities)
    return points, Points(nodes.T * scale[:, None], inner * scale[:, None])
