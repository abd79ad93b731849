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

from .._compile import Effort, cached_jit, on_cpu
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
    stiffness: Float[Array, "segments kept"]
    """Of a spring that holds each segment's end to its node, at a damping of 1."""

    @classmethod
    def of(
        cls,
        z: Float[np.ndarray, "state nodes"],
        flow: Flow,
        last: np.ndarray,
        stiffness: np.ndarray,
    ) -> "Linearisation":
        """From the flow's Jacobian, which is in the first momenta."""
        n, blocks = len(z) // 2, np.moveaxis(flow.jacobian, -1, 0)
        missed = np.concatenate([z[:n, 1:], last.T]).T - flow.end.T
        back = np.linalg.inv(blocks[:, n:, n:])
        behind = np.concatenate([back, back @ np.dstack([-blocks[:, n:, :n], missed[:, n:]])], 2)
        ahead = blocks[:, :n, n:] @ behind
        ahead[..., n:] += np.dstack([blocks[:, :n, :n], -missed[:, :n]])
        behind[..., -1] += z[n:, :-1].T
        return cls(ahead, behind, last, stiffness)


class Controls(NamedTuple):
    """The result of a sweep."""

    rule: Float[Array, "segments kept columns"]
    """[K k]."""
    jump: Float[Array, "segments kept"]
    """v - P."""
    plane: Float[Array, "kept columns"]
    """[V v] at the first node."""


def sweep(
    segments: Linearisation, plane: Float[np.ndarray, "kept columns"], damping: float, infected: int
) -> Controls | None:
    """From [V v] at the last node; None unless the damped action is convex."""
    (count, n), parts = segments.momentum.shape, []
    length, logs = run_length(n), np.arange(n) < infected
    for at in reversed(range(0, count, length)):
        part = (np.take(a, np.arange(at, at + length), 0, mode="clip") for a in segments)
        numbers = np.float64(1 + damping), np.uint32(min(count - at, length)), logs
        with on_cpu():
            convex, plane, rows = map(np.asarray, _sweep(Linearisation(*part), plane, *numbers))
        if not convex:
            return None
        parts.append(rows)
    rows = np.concatenate(parts[::-1])[:count]
    return Controls(rows[..., :-1], rows[..., -1], plane)


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _sweep(
    segments: Linearisation, plane: Array, weight: Scalar, count: Scalar, logs: Array
) -> tuple[Scalar, Array, Array]:
    n, column = len(plane), np.arange(2 * len(plane) + 1)

    def earlier(state: Any) -> Any:
        left, _, plane, done = state
        ahead, behind, momentum, stiffness = jax.tree.map(lambda a: a[left - 1], segments)
        jump = plane[:, n] - momentum
        # The infected are exp(y), so a fall gains less than a line promises. Without this term,
        # which vanishes with the jump, v would grow exponentially along a tail.
        convexity = jnp.where(logs & (jump < 0), jump**2 / (abs(jump) + abs(momentum)), 0.0)
        rows = (
            (plane[:, :n] - jnp.diag(convexity + (weight - 1) * stiffness))
            @ ahead
            * np.where(column < n, -1, 1)
        )
        rows += weight * np.eye(n, len(column)) + jump[:, None] * (column == 2 * n)
        lu, pivots, _ = jax.lax.linalg.lu(rows)
        rule = jax.lax.linalg.triangular_solve(lu[:, :n], lu[:, n:], left_side=True)
        convex = (jnp.sign(jnp.diag(lu)) * jnp.where(pivots == np.arange(n), 1, -1)).prod() > 0
        done = jax.lax.dynamic_update_index_in_dim(done, jnp.c_[rule, jump], left - 1, 0)
        return left - 1, convex, weight * behind[:, :n] @ rule + behind[:, n:], done

    start = count, True, plane, jnp.zeros((len(segments.ahead), n, n + 2))
    return jax.lax.while_loop(lambda state: (state[0] > 0) & state[1], earlier, start)[1:]
