"""Meshes that suit a trajectory: local errors, and their equidistribution.

A step of length h has a local error of about C h^q, where q is the solver's order. So a segment
whose error is e times its allowance needs e^(1/q) segments in its place (de Boor, 1973).
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._dynamics.mesh import GAUSS_NODES, GAUSS_WEIGHTS, check_size
from .._types import Array
from .problem import state_scale
from .trajectory import SLIVER, MeshTrajectory

_Path = TypeVar("_Path")
MOST_MESHES = 16
_JACOBIAN_ERROR = 5e-3
"""Near a steady state the error vanishes even where a step is unstable, and this bound does not."""
_SAFETY, _MOST_PIECES = 1.12, 6.0
"""An estimate far above its allowance says little, so one pass cuts a segment only so finely."""
_GRADING, _MOST_GROWTH = 1.5, 3.0
"""An estimate can pass through zero. So no step may outgrow by more than this what its neighbours
ask for, or what they have."""
_NARROW = 1e-4
"""A segment this much shorter than most lies between two events. Its estimate is only rounding."""
_LAST_LEGENDRE = np.polynomial.legendre.legval(2 * GAUSS_NODES - 1, [0, 0, 0, 0, 9]) * GAUSS_WEIGHTS


def resolved(
    guess: _Path,
    solve: Callable[[_Path, int], _Path | None],
    remesh: Callable[[_Path, int], _Path | None],
) -> _Path | None:
    """A solution on a mesh that resolves it, or None. `remesh` gives a new guess until it does.

    Both functions are also told how many meshes went before.
    """
    for count in range(MOST_MESHES):
        solution = solve(guess, count)
        better = solution and remesh(solution, count)
        if better is None:
            return solution
        guess = better
    return None


def state_errors(
    path: MeshTrajectory, tolerance: float, held: int = 0
) -> Float[np.ndarray, " segments"]:
    """Each segment's local error over its allowance. The first `held` species do not count."""
    free = np.arange(len(path.z)) % path.system.size >= held
    scaled = abs(path.flow.end_error) / state_scale(path.system, path.z)[:, None]
    error = scaled[free].max(axis=0, initial=0.0) / tolerance
    error = np.maximum(error, path.flow.jacobian_error / _JACOBIAN_ERROR)
    if path.drive.is_smooth:
        dose = path.layout.segments.dose
        unresolved = abs(np.tensordot(_LAST_LEGENDRE, dose, axes=1)).max(axis=0)
        error = np.maximum(error, (unresolved / (abs(dose).max() + 1e-300)) ** 2 / tolerance)
    return np.nan_to_num(error, nan=np.inf)


def equidistributed(
    path: MeshTrajectory, errors: Float[np.ndarray, " segments"], keep: Array = ()
) -> tuple[Float[np.ndarray, " plain"], int]:
    """Plain nodes, `keep` among them, and pulse splits that bring `errors` a little under 1."""
    mesh, phase, order = path.mesh, path.layout.phase, path.layout.order
    wanted = np.minimum(_SAFETY * errors ** (1 / path.system.order), _MOST_PIECES)
    splits = np.ceil(mesh.splits * max(wanted[mesh.share[order] > 0].max(initial=0.0), 0.5))
    width = np.diff(phase)
    wide = (width > SLIVER) & ((width > _NARROW * np.quantile(width, 0.75)) | (errors > 1))
    width = width[wide]
    step = width / np.maximum(wanted[wide], 1e-3)
    asked, had = np.pad(step, 1, mode="edge"), np.pad(width, 1)
    step = np.minimum(step, _GRADING * np.minimum(asked[:-2], asked[2:]))
    step = np.minimum(step, _MOST_GROWTH * np.maximum(width, np.maximum(had[:-2], had[2:])))
    nodes, count = np.append(phase[:-1][wide], path.length), np.append(0.0, np.cumsum(width / step))
    check_size(count[-1])
    fixed = np.concatenate([[0.0, path.length], phase[:-1][mesh.event[order] > 0], np.ravel(keep)])
    marks = np.interp(np.unique(fixed), nodes, count)
    levels = _cuts(marks, np.maximum(np.ceil(np.diff(marks) - 1e-6), 1))
    return np.append(np.interp(levels, count, nodes), keep), int(splits)


def subdivided(path: MeshTrajectory, pieces: Array) -> MeshTrajectory:
    """The same trajectory with each segment cut into so many equal pieces."""
    pieces, wide = pieces + np.zeros(path.size, int), np.diff(path.layout.phase) > SLIVER
    grid = np.append(path.mesh.grid, _cuts(path.layout.phase, np.where(wide, pieces, 1)))
    return path.remeshed(grid, path.mesh.splits * int(pieces[~wide].max(initial=1)))


def with_size(path: MeshTrajectory, size: int) -> MeshTrajectory:
    """The trajectory with its widest segments cut until there are `size`, if there were fewer."""
    missing, width = size - path.size, np.diff(path.layout.phase)
    if missing <= 0:
        return path
    most = 4 * (missing // (width > SLIVER).sum()) + 5
    widest = np.argsort(-(width[:, None] / np.arange(1, most + 1)).ravel())[:missing]
    return subdivided(path, 1 + np.bincount(widest // most, minlength=path.size))


def _cuts(edges: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The points that cut each interval between `edges` into so many equal pieces."""
    added = pieces.astype(int) - 1
    interval = np.arange(len(added)).repeat(added)
    rank = 1 + np.arange(len(interval)) - (np.cumsum(added) - added)[interval]
    return edges[interval] + np.diff(edges)[interval] * rank / pieces[interval]
