"""The linear systems of multiple shooting in NumPy, by LAPACK's banded elimination.

    L[k] v[k] + R[k] v[k+1] = b[k]   for k = 0 ... M,   with v[M+1] = v[0]

If no boundary condition reads both ends, those at the start go first and the matrix is banded.
Otherwise a copy of v[0] is carried along, which separates them (Ascher, Mattheij and Russell,
Numerical Solution of Boundary Value Problems, chapter 1).
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dgbsv  # pyright: ignore[reportAttributeAccessIssue]


def solve_banded(
    rows: Float[np.ndarray, "d entries nodes"], count: int | None = None
) -> Float[np.ndarray, "columns d nodes"]:
    """The solution v for the rows [L R b], or NaN if the matrix is singular.

    The rows from `count` up to the last are taken to say v[k+1] = v[k].
    """
    d, _, nodes = rows.shape
    if count is not None and count < nodes - 1:
        return solve_banded(rows[..., np.r_[:count, -1]])[..., np.minimum(np.arange(nodes), count)]
    at_start = rows[:, d : 2 * d, -1].any(axis=1)
    if (at_start & rows[:, :d, -1].any(axis=1)).any():
        return solve_banded(_separated(rows))[:, :d]
    rows = (rows / abs(rows[:, : 2 * d]).max(axis=1, keepdims=True)).transpose(2, 0, 1)
    start, end, last = rows[-1, at_start], rows[-1, ~at_start], (nodes - 1) * d
    below, above = len(start) + d - 1, 2 * d - 1 - len(start)
    # LAPACK keeps entry (i, j) at [below + above + i - j, j], and spare rows for its pivoting.
    band = np.zeros((nodes * d, 2 * below + above + 1))
    across = band.shape[1] - 1
    strides = band.itemsize * np.array([d * (across + 1), 1, across])
    for row, column, blocks in (
        (0, 0, start[None, :, d : 2 * d]),
        (len(start), 0, rows[:-1, :, : 2 * d]),
        (len(start) + last, last, end[None, :, :d]),
    ):
        offset = band.itemsize * (below + above + row + column * across)
        np.ndarray(blocks.shape, float, band, offset, strides)[:] = blocks
    b = np.concatenate(
        [start[:, 2 * d :], rows[:-1, :, 2 * d :].reshape(last, -1), end[:, 2 * d :]]
    )
    *_, v, singular = dgbsv(below, above, band.T, b, overwrite_ab=True)
    return np.multiply(v.reshape(nodes, d, -1).T, np.nan if singular else 1.0, order="C")


def _separated(rows: np.ndarray) -> np.ndarray:
    """The rows for (v, c), with c[k] = c[k+1], c[0] = v[0], and c in the last condition."""
    d, one = len(rows), np.eye(len(rows))[..., None]
    wide = np.zeros((2 * d, rows.shape[1] + 2 * d, rows.shape[2]))
    left, right, b = np.split(wide, [2 * d, 4 * d], axis=1)
    left[:d, :d], right[:d, :d], b[:d] = np.split(rows, [d, 2 * d], axis=1)
    left[d:, d:, :-1], right[d:, d:] = one, -one
    left[:d, d:, -1] = right[:d, :d, -1]
    right[:d, :d, -1:], right[d:, :d, -1:] = 0.0, one
    return wide
