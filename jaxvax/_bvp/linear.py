"""The cyclic block-bidiagonal systems of multiple shooting.

    L[k] v[k] + R[k] v[k+1] = b[k]   for k = 0 ... M,   with v[M+1] = v[0]

Row k is stored as [L R b], and the last row holds the boundary conditions. Multiplying the blocks
together would overflow, so nodes are eliminated by orthogonal transformations (Wright, 1992). A CPU
eliminates them in turn. An accelerator eliminates every second node at once (cyclic reduction),
which takes a number of steps logarithmic in M.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import is_sequential
from .._types import Array, Scalar, namespace


def solve_cyclic(
    rows: Float[Array, "nodes d entries"], count: Scalar
) -> Float[Array, "nodes d columns"]:
    """The solution v. The rows from `count` up to the last must say v[k+1] = v[k]."""
    rows = rows / abs(rows[..., : 2 * rows.shape[1]]).max(axis=2, keepdims=True)
    if is_sequential():
        return _in_turn(rows[:-1], rows[-1], count)
    return _by_halves(rows[:-1], rows[-1])


def solve_differentiably(
    left: Float[Array, "nodes d d"], right: Float[Array, "nodes d d"], b: Float[Array, "nodes d"]
) -> Float[Array, "nodes d"]:
    """The same, in a form that JAX can transpose and differentiate."""

    def product(v: Array) -> Array:
        return (left * v[:, None] + right * jnp.roll(v, -1, axis=0)[:, None]).sum(axis=2)

    def solve(left: Array, right: Array, b: Array) -> Array:
        return solve_cyclic(jnp.concatenate([left, right, b[..., None]], axis=2), len(b) - 1)[
            ..., 0
        ]

    def transposed(_: Any, b: Array) -> Array:
        # Column k + 1 meets rows k and k + 1, so the transposed system has the same form.
        ahead = jnp.roll(left, -1, axis=0)
        return solve(right.swapaxes(1, 2), ahead.swapaxes(1, 2), jnp.roll(b, -1, axis=0))

    return jax.lax.custom_linear_solve(product, b, lambda _, b: solve(left, right, b), transposed)


def inverses(matrices: Float[Array, "segments d d"]) -> Float[Array, "segments d d"]:
    """The inverse of each. It serves NumPy and JAX.

    A CPU takes them in turn. A large batch would wait for its parts in XLA's thread pool, and a few
    such batches at once leave no thread to do them.
    """
    xp = namespace(matrices)
    in_turn = xp is jnp and is_sequential()
    return jax.lax.map(jnp.linalg.inv, matrices) if in_turn else xp.linalg.inv(matrices)


def _eliminate(a: Array, b: Array) -> tuple[Array, Array]:
    """From two adjacent rows: one for the node that they share, and one without it."""
    d = a.shape[-2]
    zero = jnp.zeros_like(a[..., :d])
    upper = jnp.concatenate([a[..., d : 2 * d], a[..., :d], zero, a[..., 2 * d :]], axis=-1)
    lower = jnp.concatenate([b[..., :d], zero, b[..., d:]], axis=-1)
    r = jnp.linalg.qr(jnp.concatenate([upper, lower], axis=-2), mode="r")
    return r[..., :d, :], r[..., d:, d:]


def _recover(row: Array, before: Array, after: Array) -> Array:
    """An eliminated node, from its row and the two nodes that were left."""
    d, known = row.shape[-2], jnp.concatenate([before, after], axis=-2)
    rest = row[..., 3 * d :] - (row[..., d : 3 * d, None] * known[..., None, :, :]).sum(axis=-2)
    return jax.scipy.linalg.solve_triangular(row[..., :d], rest)


def _ends(row: Array, boundary: Array) -> Float[Array, "2 d columns"]:
    """The first node and the last, once a single row links them."""
    d = len(row)
    swapped = boundary[:, np.r_[d : 2 * d, :d, 2 * d : row.shape[1]]]
    r = jnp.linalg.qr(jnp.concatenate([row, swapped]), mode="r")
    return jax.scipy.linalg.solve_triangular(r[:, : 2 * d], r[:, 2 * d :]).reshape(2, d, -1)


def _in_turn(rows: Array, boundary: Array, count: Scalar) -> Array:
    size, d, width = rows.shape

    def forwards(k: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shared, rest = _eliminate(state[1], rows[k])
        return state[0].at[k].set(shared), rest

    def backwards(i: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
        node = _recover(stored[count - i], first, state[1])
        return state[0].at[count - i].set(node), node

    stored, row = jax.lax.fori_loop(1, count, forwards, (jnp.zeros((size, d, d + width)), rows[0]))
    first, last = _ends(row, boundary)
    nodes = jnp.broadcast_to(last, (size + 1, *last.shape)).at[0].set(first)
    return jax.lax.fori_loop(1, count, backwards, (nodes, last))[0]


def _by_halves(rows: Array, boundary: Array) -> Array:
    pairs = len(rows) // 2
    if not pairs:
        return _ends(rows[0], boundary)
    shared, rest = _eliminate(rows[: 2 * pairs : 2], rows[1 : 2 * pairs : 2])
    outer = _by_halves(jnp.concatenate([rest, rows[2 * pairs :]]), boundary)
    woven = jnp.stack(
        [outer[:pairs], _recover(shared, outer[:pairs], outer[1 : pairs + 1])], axis=1
    )
    return jnp.concatenate([woven.reshape(2 * pairs, *outer.shape[1:]), outer[pairs:]])
