"""Boundary conditions: all that tells a path from a periodic orbit.

    first z[0] + last z[M] + total ln(weights . x[M]) = value

That is 2n equations on z = (y, p) at the window's two ends. Every kind of end is a choice of these
arrays, so one compiled solver serves them all, and continuation can blend any two. The functions
serve NumPy and JAX alike.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._types import Array, Scalar, namespace

_DOUBLINGS = 48
"""An orbit counts as stable if a disturbance dies away within 2 to this power of its turns."""


class Boundary(NamedTuple):
    """The arrays of the equation above."""

    first: Float[Array, "state state"]
    last: Float[Array, "state state"]
    total: Float[Array, " state"]
    weights: Float[Array, " infected"]
    value: Float[Array, " state"]

    def linearised(
        self, start: Float[Array, " state"], end: Float[Array, " state"]
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
        """The residuals, and their Jacobian in the last node. That in the first is `first`."""
        xp, k = namespace(self, end), len(self.weights)
        top = end[:k].max()
        terms = self.weights * xp.exp(end[:k] - top)
        linear = self.first @ start + self.last @ end - self.value
        slopes = self.total[:, None] * (terms / terms.sum() @ np.eye(k, len(end)))
        return linear + self.total * (xp.log(terms.sum()) + top), self.last + slopes


class Terminal(NamedTuple):
    """The n rows of a `Boundary` that end a path."""

    last: Float[Array, "kept state"]
    total: Float[Array, " kept"]
    weights: Float[Array, " infected"]
    value: Float[Array, " kept"]
    extinct: Scalar = np.True_
    """Whether the infected die out after the window. Otherwise the path rests at a saddle."""


def at_momentum(p: Float[Array, " kept"], infected: int) -> Terminal:
    """p = a multiple of p_S, with the infected already too few to matter.

    Backwards in time p is drawn to the logarithm of the true chance of extinction from any
    negative value, so the end value need not follow the parameters.
    """
    n = len(p)
    return Terminal(np.eye(2 * n)[n:], np.zeros(n), np.ones(infected), p)


def at_level(weights: Float[np.ndarray, " infected"], level: Scalar, size: int) -> Terminal:
    """ln(weights . x) = level, with p normal to that surface. It allows an infinite p_S."""
    largest = np.eye(size)[np.argmax(weights)]
    normal = np.pad(weights / weights.max(), (0, size - len(weights)))
    across = np.eye(size) - np.outer(normal, largest)
    return Terminal(np.pad(across, ((0, 0), (size, 0))), largest, weights, largest * level)


def at_position(y: Float[Array, " kept"], infected: int) -> Terminal:
    """y = a given state: the saddle, for a path that ends there with p = 0."""
    n = len(y)
    return Terminal(np.eye(2 * n)[:n], np.zeros(n), np.ones(infected), y, np.False_)


def heteroclinic(
    y: Float[Array, " kept"], plane: Float[Array, "kept kept"], end: Terminal
) -> Boundary:
    """Start in the attractor's unstable subspace, y[0] - y = plane p[0], and finish at `end`."""
    xp, n = namespace(y, plane, end), len(y)
    return Boundary(
        first=xp.pad(xp.concatenate([np.eye(n), -plane], axis=1), ((0, n), (0, 0))),
        last=xp.pad(end.last, ((n, 0), (0, 0))),
        total=xp.pad(end.total, (n, 0)),
        weights=end.weights,
        value=xp.concatenate([y, end.value]),
    )


def periodic(size: int, infected: int) -> Boundary:
    """z[M] = z[0]."""
    one, zero = np.eye(2 * size), np.zeros(2 * size)
    return Boundary(-one, one, zero, np.ones(infected), zero)


def unstable_subspace(
    jacobian: Float[Array, "state state segments"],
) -> tuple[Float[Array, "kept kept"], Scalar]:
    """G, such that paths leave an orbit's first node along dy = G p; and whether it attracts.

    At p = 0 a segment has the Jacobian [[A, B], [0, D]], and maps G to (A G + B) / D. G is the
    periodic solution of that Lyapunov equation: the covariance of the attractor's fluctuations.
    """
    xp, n = namespace(jacobian), len(jacobian) // 2
    blocks = xp.moveaxis(jacobian, -1, 0)
    back = xp.linalg.inv(blocks[:, n:, n:])
    maps = xp.stack([blocks[:, :n, :n], blocks[:, :n, n:] @ back, back])

    def compose(first: Any, second: Any) -> Any:
        (a1, q1, e1), (a2, q2, e2) = first, second
        return xp.stack([a2 @ a1, a2 @ q1 @ e2 + q2, e1 @ e2])

    while maps.shape[1] > 1:
        even = maps.shape[1] // 2 * 2
        maps = xp.concatenate(
            [compose(maps[:, :even:2], maps[:, 1:even:2]), maps[:, even:]], axis=1
        )
    turn = turns = maps[:, 0]
    if xp is np:
        for _ in range(_DOUBLINGS):
            turns = compose(turns, turns)
    else:
        turns = jax.lax.fori_loop(0, _DOUBLINGS, lambda _, maps: compose(maps, maps), turn)
    attracts = abs(turns[0]).sum() < 1
    return xp.where(attracts, turns[1], turn[1]), attracts
