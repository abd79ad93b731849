"""The boundary value problem, as one residual F(z) on the nodes z[0] ... z[M].

    flow_k(z[k]) - z[k+1] + (0, stiffness_k (y[k+1] - anchor_k)) = 0     for each segment k
    boundary(z[0], z[M]) = 0

This is multiple shooting for x' = dH/dp, p' = -dH/dx, the WKB equations of the master equation.
The extinction path is their heteroclinic orbit, and attractors and saddles are their periodic
orbits at p = 0.

The term in `stiffness` is a weak spring. It makes the solution a minimum of the action plus a
squared distance from the anchor, and is 0 unless the action is flat to rounding in some direction.

A path can be shifted in time at no cost when the rates are constant, and at little cost when the
forcing is weak. A *phase condition* removes that freedom: one logarithm is held at one node, and
the equation for its momentum is dropped there. The momentum's jump is the condition's multiplier,
which is the slope of the action in the phase.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Segments
from .._dynamics.scheme import Flow
from .._types import Array, Scalar, namespace
from .boundary import Boundary

_LEAST_SPREAD = 1e-3
"""A species counts as moving by at least this share of its size, and as being at least this share
of the infected."""
_LEAST_SHARE = 1e-2
"""A momentum counts as carrying at least this share of the action."""
_LEAST_MOMENTUM = 1e-12


class Problem(NamedTuple):
    """All that F depends on."""

    system: System
    segments: Segments
    boundary: Boundary
    count: Scalar
    """The segments in use. The rest have no duration, and repeat the last node."""
    least_scale: Float[Array, " state"]
    """What changes are measured by where the trajectory itself hardly moves."""
    phase_node: Scalar = 0
    """Where the phase condition holds, or 0 for none."""
    phase_coordinate: Scalar = 0
    held: Scalar = 0
    """So many leading species, and their momenta, keep their values at every node."""
    stiffness: Float[Array, "kept segments"] | None = None
    mean_field: Scalar = False
    """Whether all momenta stay at 0. A deep trough would blow up their rounding errors."""
    short: int = 0
    """If `count` is traced, and either all the segments or at most this many."""


def residual(
    problem: Problem,
    z: Float[Array, "state nodes"],
    flow: Flow,
    anchor: Float[Array, "state nodes"],
) -> tuple[Float[Array, "state nodes"], Float[Array, "state state nodes"], Array]:
    """F, boundary conditions last; and its Jacobian in each row's own node and in the next."""
    xp, n, one = namespace(z), problem.system.size, np.eye(len(z))
    held = (np.arange(2 * n) % n < problem.held) | ((np.arange(2 * n) >= n) & problem.mean_field)
    dropped = held[:, None] | phase_row(problem, z.shape)
    first, last, value = problem.boundary
    ends = first @ z[:, 0] + last @ z[:, -1] - value
    defect, right = flow.end - z[:, 1:], xp.broadcast_to(-one[..., None], flow.jacobian.shape)
    if problem.stiffness is not None:
        stiffness = xp.concatenate([0 * problem.stiffness, problem.stiffness])
        defect += stiffness * (z - anchor)[np.arange(2 * n) % n, 1:]
        right = right + stiffness[:, None] * np.eye(2 * n, k=-n)[..., None]
    rows = (defect, ends), (flow.jacobian, last), (right, first)
    defect, left, right = (xp.concatenate([a, end[..., None]], axis=-1) for a, end in rows)
    kept = xp.where(held[:, None], one, np.arange(2 * n) == problem.phase_coordinate)
    return (
        xp.where(dropped, 0.0, defect),
        xp.where(dropped[:, None], 0.0, left),
        xp.where(dropped[:, None], kept[..., None], right),
    )


def phase_row(problem: Problem, shape: tuple[int, ...]) -> Array:
    """A mask over F: the equation that the phase condition replaces."""
    before = np.arange(shape[1]) == problem.phase_node - 1
    return before & (np.arange(shape[0]) == shape[0] // 2 + problem.phase_coordinate)[:, None]


def state_scale(system: System, z: Float[Array, "state nodes"]) -> Float[Array, " state"]:
    """The size of each component's excursion, by which steps and errors are measured."""
    xp, n, k = namespace(z), system.size, system.infected
    top, bottom = z.max(axis=1), z.min(axis=1)
    extent = xp.maximum(top, -bottom)
    size, momentum = xp.concatenate([xp.exp(top[:k]), extent[k:n]]), extent[n:]
    size = xp.maximum(size, _LEAST_SPREAD * size[:k].max())
    spread = xp.maximum((top - bottom)[k:n], _LEAST_SPREAD * size[k:])
    least = xp.minimum(_LEAST_SHARE * (momentum * size).max() / size, momentum.max())
    momentum = xp.maximum(xp.maximum(momentum, least), _LEAST_MOMENTUM)
    return xp.concatenate([xp.ones(k), spread, momentum])


def orbit_scale(system: System, z: Float[Array, "state nodes"]) -> Float[Array, " state"]:
    """`least_scale` for a periodic orbit: each species' size, and 1 for the momenta."""
    xp, n, k = namespace(z), system.size, system.infected
    size = abs(system.to_x(z[:n])).max(axis=1)
    return xp.concatenate([xp.ones(k), xp.maximum(size, 1e-6 * size.max())[k:], xp.ones(n)])
