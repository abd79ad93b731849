"""The cyclic block-bidiagonal systems of multiple shooting.

    L[k] v[k] + R[k] v[k+1] = b[k]   for k = 0 ... M,   with v[M+1] = v[0]

Row k is stored as [L R b], and the last row holds the boundary conditions. Multiplying the blocks
together would overflow, so nodes are eliminated by orthogonal transformations (Wright, 1992). Each
pass eliminates every second node (cyclic reduction), a block of them at a time. So one small kernel
is compiled, and its work follows the number of segments in use.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._compile import as_one_kernel, is_sequential
from .._types import Array, Scalar, namespace

_BLOCK = 16
"""A CPU eliminates so many nodes at a time."""
_SMALL = 12
"""Up to this size, reflections as vector operations over a block beat LAPACK's of each matrix."""


class _Reduction(NamedTuple):
    """Cyclic reduction under way. Each pass writes its rows over the first half of the last's."""

    rows: Float[Array, "rows d entries"]
    count: Scalar
    """The rows of this pass."""
    block: Scalar
    step: Scalar
    eliminated: Float[Array, "steps d entries width"]
    """For each step, its nodes in terms of their two neighbours."""
    blocks: Int[Array, " steps"]


def solve_cyclic(
    rows: Float[Array, "nodes d entries"], count: Scalar
) -> Float[Array, "nodes d columns"]:
    """The solution v. The rows from `count` up to the last must say v[k+1] = v[k]."""
    d = rows.shape[1]
    if d > _SMALL:
        return _solve_scaled(rows / abs(rows[..., : 2 * d]).max(axis=2, keepdims=True), count)
    largest = functools.reduce(jnp.maximum, jnp.split(abs(rows[..., : 2 * d]), 2 * d, axis=2))
    return as_one_kernel(_solve_scaled)(rows / largest, count)


def _solve_scaled(rows: Array, count: Scalar) -> Array:
    size, d = len(rows) - 1, rows.shape[1]
    width = (_BLOCK if d <= _SMALL else 1) if is_sequential() else max(size // 8, _BLOCK)
    width = min(width, (size + 1) // 2)
    most = size // width + size.bit_length() + 1
    padded = jnp.pad(rows[:-1], ((0, -size % (2 * width)), (0, 0), (0, 0)))
    blank, zero = jnp.zeros((most, *rows.shape[1:], width)), jnp.zeros((), int)
    start = _Reduction(padded, zero + count, zero, zero, blank, jnp.zeros(most, int))
    reduced = jax.lax.while_loop(lambda now: now.count > 1, _reduce, start)
    first, last = _ends(reduced.rows[0], rows[-1])
    nodes = jnp.concatenate([first[None], jnp.broadcast_to(last, (len(padded), *last.shape))])

    def recover(done: Scalar, nodes: Array) -> Array:
        step = reduced.step - 1 - done
        return _interleave(nodes, reduced.eliminated[step], reduced.blocks[step])

    return jax.lax.fori_loop(0, reduced.step, recover, nodes)[: size + 1]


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


def _reduce(now: _Reduction) -> _Reduction:
    """After one block of pairs of rows has lost the nodes that they share."""
    _, d, entries, width = now.eliminated.shape
    at = 2 * width * now.block
    rows = jnp.moveaxis(jax.lax.dynamic_slice_in_dim(now.rows, at, 2 * width), 0, -1)
    repeat = np.eye(d, entries) - np.eye(d, entries, d)
    rows = jnp.where(at + np.arange(2 * width) < now.count, rows, repeat[..., None])
    a, b = rows[..., ::2], rows[..., 1::2]
    zero = jnp.zeros_like(a[:, :d])
    upper = jnp.concatenate([a[:, d : 2 * d], a[:, :d], zero, a[:, 2 * d :]], axis=1)
    lower = jnp.concatenate([b[:, :d], zero, b[:, d:]], axis=1)
    pairs = _eliminate(jnp.concatenate([upper, lower]), d)[:, d:]
    ended = at + 2 * width >= now.count
    return _Reduction(
        jax.lax.dynamic_update_slice_in_dim(now.rows, jnp.moveaxis(pairs[d:], -1, 0), at // 2, 0),
        jnp.where(ended, (now.count + 1) // 2, now.count),
        jnp.where(ended, 0, now.block + 1),
        now.step + 1,
        jax.lax.dynamic_update_index_in_dim(now.eliminated, pairs[:d], now.step, 0),
        jax.lax.dynamic_update_index_in_dim(now.blocks, now.block, now.step, 0),
    )


def _eliminate(
    pairs: Float[Array, "rows columns width"], d: int
) -> Float[Array, "rows columns width"]:
    """The same equations, with the identity above zeros in the first d columns."""
    index = np.arange(len(pairs))[:, None]
    if len(pairs) > 2 * _SMALL:
        r = jnp.linalg.qr(jnp.moveaxis(pairs, -1, 0), mode="r")
        solved = jax.scipy.linalg.solve_triangular(r[:, :d, :d], r[:, :d])
        return jnp.moveaxis(jnp.concatenate([solved, r[:, d:]], axis=1), 0, -1)

    def reflect(k: Scalar, a: Array) -> Array:
        """Householder's reflection clears column k below row k, and that row clears it above."""
        column = a[:, k]
        products = (jnp.where(index >= k, column, 0.0)[:, None] * a).sum(axis=0)
        pivot, norm = products / products[k], jnp.sqrt(products[k])
        norm = jnp.where(column[k] < 0, norm, -norm)
        below = (norm * pivot - a[k]) / (column[k] - norm)
        cleared = a + column[:, None] * jnp.where((index > k)[..., None], below, -pivot)
        return jnp.where((index == k)[..., None], pivot, cleared)

    return jax.lax.fori_loop(0, d, reflect, pairs)


def _interleave(nodes: Array, eliminated: Float[Array, "d entries width"], block: Scalar) -> Array:
    """The nodes, with a block's eliminated ones back between their neighbours."""
    d, _, width = eliminated.shape
    outer = jnp.moveaxis(jax.lax.dynamic_slice_in_dim(nodes, width * block, width + 1), 0, -1)
    known = jnp.concatenate([outer[..., :-1], outer[..., 1:]])
    middle = eliminated[:, 2 * d :] - (eliminated[:, : 2 * d, None] * known).sum(axis=1)
    woven = jnp.stack([outer[..., :-1], middle], axis=-1).reshape(d, -1, 2 * width)
    return jax.lax.dynamic_update_slice_in_dim(
        nodes, jnp.moveaxis(woven, -1, 0), 2 * width * block, 0
    )


def _ends(row: Array, boundary: Array) -> Float[Array, "2 d columns"]:
    """The first node and the last, once a single row links them."""
    d = len(row)
    swapped = jnp.hstack([boundary[:, d : 2 * d], boundary[:, :d], boundary[:, 2 * d :]])
    solved = _eliminate(jnp.concatenate([row, swapped])[..., None], 2 * d)
    return solved[:, 2 * d :].reshape(2, d, -1)
