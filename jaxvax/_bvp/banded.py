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
    left: Float[np.ndarray, "nodes d d"],
    right: Float[np.ndarray, "nodes d d"],
    b: Float[np.ndarray, "nodes d columns"],
) -> Float[np.ndarray, "nodes d columns"]:
    """The solution v, or NaN if the matrix is singular."""
    at_start, (nodes, d, _) = right[-1].any(axis=1), left.shape
    if (at_start & left[-1].any(axis=1)).any():
        return solve_banded(*_separated(left, right, b))[:, :d]
    rows = np.concatenate([left, right], axis=2)
    size = abs(rows).max(axis=2, keepdims=True)
    rows, b, first = rows / size, b / size, at_start.sum()
    below, above = first + d - 1, 2 * d - 1 - first
    # LAPACK keeps entry (i, j) at [below + above + i - j, j], and spare rows for its pivoting.
    band = np.zeros((nodes * d, 2 * below + above + 1))
    across, entries = band.shape[1] - 1, band.ravel()[below + above :]

    def blocks(row: int, column: int, *shape: int) -> np.ndarray:
        """A view of some blocks along the diagonal, from one at this place."""
        strides = band.itemsize * np.array([d * (across + 1), 1, across])
        return np.lib.stride_tricks.as_strided(entries[row + column * across :], shape, strides)

    last = (nodes - 1) * d
    blocks(0, 0, 1, first, d)[:] = rows[-1, at_start, d:]
    blocks(first, 0, nodes - 1, d, 2 * d)[:] = rows[:-1]
    blocks(first + last, last, 1, d - first, d)[:] = rows[-1, ~at_start, :d]
    ordered = np.concatenate([b[-1, at_start], b[:-1].reshape(last, -1), b[-1, ~at_start]])
    *_, v, singular = dgbsv(below, above, band.T, ordered, overwrite_ab=True)
    return v.reshape(b.shape) * (np.nan if singular else 1.0)


def _separated(left: np.ndarray, right: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """The system in (v, c), with c[k] = c[k+1], c[0] = v[0], and c in the last condition."""
    d, one = left.shape[1], np.eye(left.shape[1])
    wide_left, wide_right = (np.pad(a, ((0, 0), (0, d), (0, d))) for a in (left, right))
    wide_left[:-1, d:, d:], wide_right[:, d:, d:] = one, -one
    wide_left[-1, :d, d:], wide_right[-1, :d, :d], wide_right[-1, d:, :d] = right[-1], 0.0, one
    return [wide_left, wide_right, np.pad(b, ((0, 0), (0, d), (0, 0)))]
