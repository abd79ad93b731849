"""Gaussian fluctuations about a path: its amplitude, and whether it is a minimum.

    E[exp(p . X)] = A exp(N Lambda),     A = |det P|^(-1/2) exp(-integral of tr H_xp / 2)

(Y, P) solves the variational equation from P = 1 and Y = the covariance at the start. It is carried
as C = Y P^-1, which obeys a Riccati equation and cannot overflow. The path is a local minimum of
the action if Y is never singular on it: that is Jacobi's condition, and a singular Y is a conjugate
point (Gelfand and Fomin, Calculus of Variations). These functions serve NumPy and JAX.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dgesv  # pyright: ignore[reportAttributeAccessIssue]

from .._types import Array, Scalar, namespace, scan
from .variational import Variation


class Fluctuations(NamedTuple):
    """The plane dy = C dp along a path."""

    planes: Float[Array, "nodes kept kept"]
    momenta: Float[Array, "segments kept kept"]
    """The map from dp at each segment's start to dp at its end."""
    log_amplitude: Scalar
    """ln A."""
    sign: Scalar
    """Of det P at the end."""


def fluctuations(variation: Variation, plane: Float[Array, "kept kept"]) -> Fluctuations:
    """Carry the plane from the first node to the last."""
    xp, n = namespace(variation, plane), len(plane)
    # NumPy's own wrapper takes five times as long as LAPACK does on a small matrix.
    solve = (lambda a, b: dgesv(a, b)[2]) if xp is np else xp.linalg.solve

    def step(plane: Array, inputs: tuple[Array]) -> tuple[Array, tuple[Array, Array]]:
        frame = inputs[0][:, :n] @ plane + inputs[0][:, n:]
        after = solve(frame[n:].T, frame[:n].T).T
        return after, (after, frame[n:])

    planes, momenta = scan(step, plane, (variation.blocks,))[1]
    signs, logs = xp.linalg.slogdet(momenta)
    log_amplitude = (variation.log_volume - logs).sum() / 2
    return Fluctuations(xp.concatenate([plane[None], planes]), momenta, log_amplitude, signs.prod())


def response(
    variation: Variation,
    found: Fluctuations,
    kicks: Float[Array, "segments kept"],
    end: Float[Array, "kept kept"],
) -> Float[Array, "nodes state"]:
    """dz, where `kicks` are added to dp at the segments' ends.

    Along the way dy = C dp + c. At the last node dp = `end` @ c.
    """
    xp, n = namespace(variation, found, kicks), len(end)

    blocks, planes, back = variation.blocks, found.planes[1:], xp.linalg.inv(found.momenta)

    def step(value: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
        after = inputs[0] @ value - inputs[1]
        return after, (after,)

    def times(matrices: Array, vectors: Array) -> Array:
        return (matrices @ vectors[..., None])[..., 0]

    ahead = blocks[:, :n, :n] - planes @ blocks[:, n:, :n]
    last, (c,) = scan(step, np.zeros(n), (ahead, times(planes, kicks)))
    c = xp.concatenate([np.zeros((1, n)), c])
    pushes = times(blocks[:, n:, :n], c[:-1]) + kicks
    (dp,) = scan(step, end @ last, (back, times(back, pushes)), reverse=True)[1]
    dp = xp.concatenate([dp, (end @ last)[None]])
    return xp.concatenate([times(found.planes, dp) + c, dp], axis=1)


def conjugate_points(
    variation: Variation, found: Fluctuations, present: np.ndarray | bool = True
) -> np.ndarray:
    """For each segment, how many eigenvalues of Y change their sign, among the `present` species.

    Several can do so at once, as in equal patches, so the sign of det Y is not enough. If a segment
    maps (dy, dp) to A dy + B dp, they are the negative eigenvalues of C^-1 + (A^-1 B)^-1.
    """
    n = found.planes.shape[1]
    rows = np.flatnonzero(np.ones(n, bool) & present)
    noise = np.linalg.solve(variation.blocks[:, :n, :n], variation.blocks[:, :n, n:])
    noise, planes = (a[:, rows][..., rows] for a in (noise, found.planes[:-1]))

    def negatives(matrices: np.ndarray, share: float) -> np.ndarray:
        values = np.linalg.eigvals(matrices).real
        return (values < -share * abs(values).max(axis=1, keepdims=True)).sum(axis=1)

    # A^-1 B turns negative only through infinity, so its small eigenvalues are rounding.
    counts = negatives(planes, 1e-12) + negatives(noise, 0.5) - negatives(planes + noise, 1e-12)
    return np.maximum(counts, 0)
