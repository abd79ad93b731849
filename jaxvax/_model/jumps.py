"""Where a function of one variable jumps, found from its values.

This is for Python functions that have no tree to read, and it can miss a short event.
"""

from collections.abc import Callable

import numpy as np

from .breaks import SLIVER

_TIMES = 2048

Values = Callable[[np.ndarray], np.ndarray]
"""Gives a row for each function and a column for each point."""


def undeclared_jump(
    values: Values, length: float, breaks: np.ndarray, *, wraps: bool
) -> tuple[int, float] | None:
    """A row that jumps in [0, length] away from the breaks, and when. A period `wraps` round."""
    cuts = np.mod(breaks, length) if wraps else breaks[(breaks > 0) & (breaks < length)]
    grid = (np.arange(_TIMES + 1) + 0.1591) / _TIMES
    grid = grid if wraps else np.concatenate([[SLIVER], grid[:-1], [1 - SLIVER]])
    grid = np.sort(np.concatenate([grid * length, *(cuts + s * SLIVER * length for s in (-1, 1))]))
    skip = np.diff(grid) < 3 * SLIVER * length
    jump = find_jump(values, grid, skip=skip, known=cuts, wrap=length)
    return jump and (jump[0], round(jump[1] / length, 12) % 1 * length)


def find_jump(
    values: Values,
    grid: np.ndarray,
    *,
    skip: np.ndarray | None = None,
    known: np.ndarray | None = None,
    wrap: float = np.inf,
) -> tuple[int, float] | None:
    """A row of `values` that is discontinuous on the grid, and where; or None.

    The roughest cells are narrowed to rounding error. A smooth rise vanishes on the way.
    """
    sampled = np.nan_to_num(values(grid))
    size = abs(sampled).max(axis=1, keepdims=True) + 1e-300
    slope = np.diff(sampled, axis=1) / np.maximum(np.diff(grid), 1e-300)
    slope = slope if skip is None else np.where(skip, 0.0, slope)
    rough = (abs(2 * slope - np.roll(slope, 1, 1) - np.roll(slope, -1, 1)) / size).max(axis=0)
    cells = np.argsort(-rough if skip is None else np.where(skip, np.inf, -rough))[:28]
    low, high, column = grid[cells], grid[cells + 1], np.arange(len(cells))
    steps = np.zeros((len(sampled), len(cells), 8))
    for _ in range(15):
        points = np.linspace(low, high, 9, axis=1)
        steps = np.diff(np.nan_to_num(values(points.ravel())).reshape(-1, *points.shape), axis=2)
        steps = abs(steps - np.median(steps, axis=2, keepdims=True)) / size[..., None]
        if steps.max(initial=0.0) <= 1e-7:
            return None
        worst = steps.max(axis=0).argmax(axis=1)
        low, high = points[column, worst], points[column, worst + 1]
    for row, cell in zip(*np.nonzero(steps.max(axis=2) > 1e-7), strict=True):
        distance = (
            np.inf if known is None else abs((known - low[cell] + wrap / 2) % wrap - wrap / 2)
        )
        if not np.any(distance < 4 * SLIVER * wrap):
            return int(row), float(low[cell])
    return None
