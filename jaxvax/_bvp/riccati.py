"""The backward sweep of differential dynamic programming (Mayne, 1966).

The least action from a node to the end has the slope -(v + V dy). A segment's control is its last
momentum P, and about the present path

    dY = A dy + B dP + gap,     dp = E dP - C dy

The best control makes the momentum continuous at the next node. With the damping mu, which charges
mu times the action of the change itself, that is

    (1 + mu - V B) dP = v - P + V (A dy + gap),     or  dP = k + K dy

and one node earlier v = p + (1 + mu) E k and V = (1 + mu) E K - C. This needs the flow's Jacobian
alone. The matrix on the left has positive eigenvalues while the damped action is convex, and at
mu = 0 that is Jacobi's condition.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import cached_jit, on_cpu
from .._dynamics.rollout import run_length
from .._dynamics.scheme import Flow
from .._types import Array, Scalar


class Linearisation(NamedTuple):
    """The segments about the nodes and the last momenta P."""

    ahead: Float[Array, "segments kept columns"]
    """[B A gap]."""
    behind: Float[Array, "segments kept columns"]
    """[E -C p]."""
    momentum: Float[Array, "segments kept"]
    """P."""

    @classmethod
    def of(cls, z: Float[np.ndarray, "state nodes"], flow: Flow, last: np.ndarray) -> "Linearisation":
        """From the flow's Jacobian, which is in the first momenta."""
        n, blocks = len(z) // 2, np.moveaxis(flow.jacobian, -1, 0)
        missed = np.concatenate([z[:n, 1:], last.T]).T - flow.end.T
        back = np.linalg.inv(blocks[:, n:, n:])
        behind = np.concatenate([back, back @ np.dstack([-blocks[:, n:, :n], missed[:, n:]])], 2)
        ahead = blocks[:, :n, n:] @ behind
        ahead[..., n:] += np.dstack([blocks[:, :n, :n], -missed[:, :n]])
        behind[..., -1] += z[n:, :-1].T
        return cls(ahead, behind, last)


def sweep(
    segments: Linearisation, plane: Float[np.ndarray, "kept columns"], damping: float, logs: Array
) -> tuple[Float[np.ndarray, "segments kept columns"], np.ndarray] | None:
    """Each segment's [K k], and [V v] at the first node from that at the last; None if not convex."""
    count, length, parts = len(segments.ahead), run_length(len(plane)), []
    for at in reversed(range(0, count, length)):
        part = (np.take(a, np.arange(at, at + length), 0, mode="clip") for a in segments)
        with on_cpu():
            live = np.int64(min(count - at, length))
            convex, plane, controls = map(
                np.asarray, _sweep(Linearisation(*part), plane, np.float64(1 + damping), live, logs)
            )
        if not convex:
            return None
        parts.append(controls)
    return np.concatenate(parts[::-1])[:count], plane


@functools.partial(cached_jit, light=True)
def _sweep(
    segments: Linearisation, plane: Array, weight: Scalar, count: Scalar, logs: Array
) -> tuple[Scalar, Array, Array]:
    n = len(plane)

    def earlier(state: Any) -> Any:
        left, _, plane, controls = state
        ahead, behind, momentum = jax.tree.map(lambda a: a[left - 1], segments)
        jump = plane[:, n] - momentum
        rows = (plane[:, :n] + jnp.diag(logs * jnp.minimum(jump, 0.0))) @ ahead
        rows = rows * np.where(np.arange(2 * n + 1) < n, -1, 1) + weight * np.eye(n, 2 * n + 1)
        lu, pivots, _ = jax.lax.linalg.lu(rows + jump[:, None] * (np.arange(2 * n + 1) == 2 * n))
        control = jax.lax.linalg.triangular_solve(lu[:, :n], lu[:, n:], left_side=True)
        convex = (jnp.sign(jnp.diag(lu)) * jnp.where(pivots == np.arange(n), 1, -1)).prod() > 0
        plane = weight * behind[:, :n] @ control + behind[:, n:]
        return left - 1, convex, plane, controls.at[left - 1].set(jnp.c_[control, jump])

    start = count.astype(np.uint32), True, plane, jnp.zeros((len(segments.ahead), n, n + 2))
    return jax.lax.while_loop(lambda s: (s[0] > 0) & s[1], earlier, start)[1:]
