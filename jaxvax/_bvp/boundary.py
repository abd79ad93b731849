"""Boundary conditions: all that tells a path from a periodic orbit.

    first z[0] + last z[M] = value

That is 2n equations on z = (y, p) at the window's two ends. Every kind of end is a choice of these
arrays, so one solver serves them all, and continuation can blend any two. The functions serve NumPy
and JAX alike.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._types import Array, Scalar, namespace, while_loop

_DOUBLINGS, _FORGOTTEN = 48, 1e-12
"""An orbit counts as stable if a disturbance dies away within 2 to the first power of its turns.
The second is what may be left of it."""


class Boundary(NamedTuple):
    """The arrays of the equation above."""

    first: Float[Array, "state state"]
    last: Float[Array, "state state"]
    value: Float[Array, " state"]


class Terminal(NamedTuple):
    """Where a path ends: at given momenta, or at given positions.

    Backwards in time p is drawn to the logarithm of the true chance of extinction from any
    negative value. So once the infected are few, the end value need not follow the parameters.
    """

    value: Float[Array, " kept"]
    extinct: Scalar = np.True_
    """Whether the infected die out after the window, and `value` is p. Otherwise the path rests at
    a saddle, and it is y."""


def heteroclinic(
    y: Float[Array, " kept"], plane: Float[Array, "kept kept"], end: Terminal
) -> Boundary:
    """Start in the attractor's unstable subspace, y[0] - y = plane p[0], and finish at `end`."""
    xp, n = namespace(y, plane, end), len(y)
    zero, one = np.zeros((n, 2 * n)), np.eye(2 * n)
    return Boundary(
        first=xp.concatenate([xp.concatenate([np.eye(n), -plane], axis=1), zero]),
        last=xp.concatenate([zero, xp.where(end.extinct, one[n:], one[:n])]),
        value=xp.concatenate([y, end.value]),
    )


def periodic(size: int) -> Boundary:
    """z[M] = z[0]."""
    one = np.eye(2 * size)
    return Boundary(-one, one, np.zeros(2 * size))


def unstable_subspace(
    jacobian: Float[Array, "state state segments"], *, differentiable: bool = False
) -> tuple[Float[Array, "kept kept"], Scalar]:
    """G, such that paths leave an orbit's first node along dy = G p; and whether it attracts.

    At p = 0 a segment has the Jacobian [[A, B], [0, D]], and maps G to (A G + B) / D. G is the
    periodic solution of that Lyapunov equation: the covariance of the attractor's fluctuations.
    The map of a turn is squared until it forgets its start. Reverse mode cannot stop early.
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
    turn = maps[:, 0]

    def remains(state: tuple[Array, Scalar]) -> Scalar:
        return (abs(state[0][0]).sum() > _FORGOTTEN) & (state[1] < _DOUBLINGS)

    def double(state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        return compose(state[0], state[0]), state[1] + 1

    if differentiable:
        turns = jax.lax.fori_loop(0, _DOUBLINGS, lambda _, state: double(state), (turn, 0))[0]
    else:
        turns = while_loop(remains, double, (turn, 0))[0]
    attracts = abs(turns[0]).sum() < 1
    return xp.where(attracts, turns[1], turn[1]), attracts
