"""The variational equation along a trajectory, as one linear map for each segment.

    dz' = (df/dz) dz,     dz = (dy, dp)

It is solved by collocation: Gauss's, or for a stiff system the tableaux of `Radau`. These functions
serve NumPy and JAX, and can be differentiated in the trajectory.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._batch import map_points
from .._compile import Columnwise, Effort
from .._dynamics import radau
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import COLLOCATION, GAUSS_NODES, GAUSS_TO_POWERS, GAUSS_WEIGHTS, Segments
from .._dynamics.scheme import time_at
from .._types import Array, Scalar, is_traced, namespace
from .linear import inverses
from .problem import state_scale
from .trajectory import MeshTrajectory

MOST_COLLOCATED = 16
"""Collocation costs the cube of five times the state. With more species the solver's maps serve."""
_TO_RADAU = np.vander(2 * radau.NODES - 1) @ GAUSS_TO_POWERS
_PADE = [
    [sign**j * math.comb(m, j) / math.perm(2 * radau.STAGES - 1, j) for j in range(m, -1, -1)]
    for sign, m in ((-1, radau.STAGES - 1), (1, radau.STAGES))
]
"""The polynomials whose ratio a Radau step takes for exp(-a)."""
_SLOW = 0.4321
"""A step gets an exponent below this right to 1e-12. No model is likely to have just this one."""
_MOST_ITERATIONS = 60


class Variation(NamedTuple):
    """What becomes of a change in each segment's first node."""

    blocks: Float[Array, "segments state state"]
    """The change in its last node."""
    log_volume: Float[Array, " segments"]
    """The integral of -tr H_xp, with the scheme's own error in det dp, so that the two cancel."""
    advance: Float[Array, "segments state"]
    """The integral of p . dx over the segment's time."""


def variation(
    system: System, segments: Segments, inner: Float[Array, "gauss state segments"]
) -> Variation:
    """The maps along a trajectory that is given at the Gauss nodes."""
    xp, n, stiff = namespace(system, segments, inner), system.size, system.is_implicit
    nodes, weights = (radau.NODES, radau.WEIGHTS) if stiff else (GAUSS_NODES, GAUSS_WEIGHTS)
    tableau = radau.tableaux(n, 2 * n) if stiff else COLLOCATION[:, None].repeat(2 * n, 1)
    # Pivoting needs entries of one size.
    scale = state_scale(system, xp.concatenate(list(inner), axis=1))
    scale = jax.lax.stop_gradient(scale) if is_traced(scale) else scale
    z, dose = (xp.tensordot(_TO_RADAU, a, 1) if stiff else a for a in (inner, segments.dose))
    slopes = _at_nodes(_slopes, system, segments._replace(dose=dose), z, nodes)
    slopes = slopes * (scale / scale[:, None])
    stages, blocks = _collocate(slopes, tableau, weights)
    log_volume = xp.trace(slopes[..., n:, n:], axis1=2, axis2=3) @ weights
    if stiff:
        # A step far longer than a rate gets that mode's growth wrong, with and without H_xx.
        alone = _collocate(slopes[..., n:, n:], tableau[:, n:], weights)[1]
        missed = _missed_growth(slopes) - _missed_growth(slopes[..., n:, n:])
        log_volume = xp.linalg.slogdet(alone)[1] - missed @ weights
    force = xp.stack([point[n:] * system.stretch(point) for point in z]) * scale[:n, None]
    advance = xp.einsum("q,qim,mqij->mj", weights, force * segments.h, stages[:, :, :n])
    return Variation(blocks * (scale[:, None] / scale), log_volume, advance / scale)


def variation_of(path: MeshTrajectory) -> Variation:
    """The maps along a solved path, in NumPy."""
    system, segments, n = path.system, path.layout.segments, path.system.size
    if n <= MOST_COLLOCATED or system.is_implicit:
        return variation(system, segments, path.flow.inner)
    blocks, force = np.moveaxis(path.flow.jacobian, -1, 0), path.z[n:] * system.stretch(path.z)
    ends = np.pad(force.T[:-1], ((0, 0), (0, n))) + (force.T[1:, None] @ blocks[:, :n])[:, 0]
    trace = _at_nodes(_trace, system, segments, path.flow.inner, GAUSS_NODES) @ GAUSS_WEIGHTS
    return Variation(blocks, trace, ends * segments.h[:, None] / 2)


def lagrangian(system: System, segments: Segments, inner: Array) -> Float[Array, "segments gauss"]:
    """p . dx - H dt per unit of pseudo-time, at the Gauss nodes of a trajectory."""
    return _at_nodes(_cost, system, segments, inner, GAUSS_NODES)


def _collocate(slopes: Array, tableau: np.ndarray, weights: np.ndarray) -> tuple[Array, Array]:
    """The maps from each segment's start to its stages, and to its end."""
    xp, (count, stages, d, _) = namespace(slopes), slopes.shape
    coupling = (tableau[..., None] * slopes.swapaxes(1, 2)[:, None]).reshape(count, stages * d, -1)
    matrices, start = np.eye(stages * d) - coupling, np.tile(np.eye(d), (stages, 1))
    maps = np.linalg.solve(matrices, start) if xp is np else inverses(matrices) @ start
    maps = maps.reshape(count, stages, d, d)
    return maps, np.eye(d) + xp.einsum("q,mqij->mij", weights, slopes @ maps)


def _missed_growth(slopes: Array) -> Array:
    """The sum over growing modes of their exponent less that of a Radau step."""
    if is_traced(slopes):
        each = map_points(_missed_in_one, slopes.reshape(-1, *slopes.shape[2:]))
        return each.reshape(slopes.shape[:2])
    rates = np.linalg.eigvals(slopes)
    rates = np.where(np.real(rates) > _SLOW, rates, 0.0)
    top, bottom = (np.polyval(coefficients, rates) for coefficients in _PADE)
    return (np.real(rates) + np.log(abs(top / bottom))).sum(axis=-1)


@jax.custom_jvp
def _missed_in_one(slopes: Float[Array, "state state"]) -> Scalar:
    """The same without eigenvalues, whose routine `jax.export` refuses for a GPU."""
    return _missed_in_all_modes(_onto_growing(slopes) @ slopes)


@_missed_in_one.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    # A change of the projector moves no eigenvalue, to first order.
    projector = _onto_growing(*primals)
    return jax.jvp(lambda slopes: _missed_in_all_modes(projector @ slopes), primals, tangents)


def _missed_in_all_modes(slopes: Float[Array, "state state"]) -> Scalar:
    """A polynomial's product over the eigenvalues is that of a determinant for each root."""
    top, bottom = (
        jnp.linalg.slogdet(np.eye(len(slopes)) - slopes / roots[:, None, None])[1].sum()
        for roots in map(np.roots, _PADE)
    )
    return jnp.trace(slopes) + top - bottom


def _onto_growing(slopes: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """The projector onto the modes whose exponent is above `_SLOW`, or NaN if it is not found.

    It is (1 + sign)/2, by Newton's iteration for a matrix's sign with determinantal scaling
    (Higham, Functions of Matrices, chapter 5).
    """
    one = np.eye(len(slopes))

    def iterate(now: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        sign, _, count = now
        scaled = sign * jnp.exp(-jnp.linalg.slogdet(sign)[1] / len(sign))
        after = (scaled + jnp.linalg.inv(scaled)) / 2
        # This sums the squared changes of the eigenvalues, whatever the scale of the entries.
        return after, abs(jnp.trace((after - sign) @ (after - sign))) > 1e-14, count + 1

    sign, moving, _ = jax.lax.while_loop(
        lambda now: now[1] & (now[2] < _MOST_ITERATIONS), iterate, (slopes - _SLOW * one, True, 0)
    )
    return jnp.where(moving, np.nan, (one + sign) / 2)


def _slopes(system: System, *columns: Array) -> Array:
    return jax.vmap(jax.jacfwd(lambda *point: system.field(*point)[0]), -1, -1)(*columns)


def _trace(system: System, *columns: Array) -> Array:
    return _slopes(system, *columns)[system.size :, system.size :].trace()


def _cost(system: System, *columns: Array) -> Array:
    return jax.vmap(system.field, -1, -1)(*columns)[1]


_KERNELS = {
    _slopes: Columnwise(_slopes, 512),
    _trace: Columnwise(_trace, 16, Effort.LIGHT),
    _cost: Columnwise(_cost, 512),
}


def _at_nodes(
    function: Array, system: System, segments: Segments, z: Array, nodes: np.ndarray
) -> Array:
    """`function` at each segment's stages, as (segments, stages, ...)."""
    xp = namespace(system, segments, z)
    t = xp.concatenate([time_at(system, segments, tau) for tau in nodes])
    z, dose = (xp.concatenate(list(a), axis=1) for a in (z, segments.dose))
    values = (_KERNELS[function] if xp is np else function)(
        system, z, t, xp.tile(segments.h, len(nodes)), dose
    )
    return xp.moveaxis(values.reshape(*values.shape[:-1], len(nodes), -1), (-1, -2), (0, 1))
