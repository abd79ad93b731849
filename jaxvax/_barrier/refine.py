"""From a rough path to a stated tolerance, with an error that is measured and not assumed.

error = 2 (|s on the halved mesh - s| + |s on a longer window - s|) + what the phase holds back
"""

import logging
from typing import NamedTuple

import numpy as np

from .._bvp.adapt import MOST_MESHES, resolved
from .._dynamics.mesh import MeshTooLarge
from .._errors import SolveError
from .candidate import LOOSE, ROUGH, TIGHT, Candidate, solve
from .descend import minimise
from .goals import Goal
from .phases import distinct
from .tail import with_tail
from .valley import relaxed
from .window import halved, mesh_errors, rebalanced, refined, with_condition, with_start

_ROUNDING = 2e-12
"""The relative error that rounding leaves."""
_WORST_ERROR = 1e-4
"""A relative error above this, and above the tolerance, gives no number."""
_MOST_CHECKS, _MOST_RELAXATIONS = 4, 12
_REDRAWINGS = 2
_LONGER = 30
"""The check's window leaves out so many times less of the action."""
_log = logging.getLogger(__name__)


class Refined(NamedTuple):
    """A path on its final mesh, and the action corrected by the finer and longer solves."""

    path: Candidate
    action: float
    error: float


def refine(rough: list[Candidate], goal: Goal, tolerance: float) -> Refined:
    """The least of the rough paths, to a relative `tolerance` if rounding and room allow."""
    rivals = [
        path for path in rough if path.action < rough[0].action * (1 + 10 * rough[0].tolerance)
    ]
    best = None
    try:
        fits = filter(None, [fit(path, goal, tolerance) for path in distinct(rivals)])
        path, tighter = min(fits, key=lambda path: path.action, default=None), np.ones(2)
        for _ in range(_MOST_CHECKS):
            changes = path and _changes(path, goal)
            if path is None or changes is None:
                break
            error = float(2 * abs(changes).sum() + (path.share_held + _ROUNDING) * path.action)
            _log.debug("%d segments: s = %.10e +- %.1e", path.trajectory.size, path.action, error)
            if best is None or error < best.error:
                best = Refined(path, path.action + changes.sum(), error)
            if error <= (tolerance + 2 * path.held_back) * path.action:
                break
            tighter = np.where(abs(changes) > tolerance * path.action / 8, tighter / 20, tighter)
            path = fit(path, goal, tolerance * tighter[0], tolerance * tighter[1])
    except MeshTooLarge:
        if best is None and tolerance >= _WORST_ERROR:
            raise
        return best or refine(rough, goal, min(100 * tolerance, _WORST_ERROR))
    if best is None and tolerance < ROUGH:
        return refine(rough, goal, min(100 * tolerance, ROUGH))
    if best is None or not best.error < max(_WORST_ERROR, tolerance) * best.action:
        raise SolveError(
            "a rough path was found, but it did not converge as the mesh was refined. "
            "Use `lifetime`, which needs no path"
        )
    return best


def fit(path: Candidate, goal: Goal, tolerance: float, window: float = 0.0) -> Candidate | None:
    """The path on a mesh that meets `tolerance` by its own estimates, and on such a `window`."""
    window = window or tolerance
    before, slope = 0.1 * window ** (2 / 3), tolerance / 4

    def refitted(path: Candidate, attempt: int) -> Candidate | None:
        longer = with_tail(path, goal, window / 50)
        if longer is None:
            return None
        # On a long path some estimate misleads in every redrawing, and only cutting settles that.
        cutting = attempt >= _REDRAWINGS and path.share_held < tolerance
        guess = (refined if cutting else rebalanced)(longer, tolerance)
        if attempt == 0 or path.phase.gain > slope:
            guess = with_condition(guess)
        # The phase is held until the window starts early: a late start outweighs weak forcing.
        balanced = minimise(guess, LOOSE / 4)
        guess = balanced and with_start(balanced, before, trim=True)
        solved = guess and (solve(guess, TIGHT, phase_tolerance=slope) or minimise(guess, TIGHT))
        return relaxed(solved, slope) if solved and 0 < attempt <= _MOST_RELAXATIONS else solved

    def unless_fit(path: Candidate, attempt: int) -> Candidate | None:
        fits = mesh_errors(path, tolerance).max() < 3 and path.share_before < 1.5 * before
        free = path.share_held < tolerance or attempt > _MOST_RELAXATIONS
        done = attempt and fits and free and path.share_after < window / 20
        # The last mesh is taken as it is, since its error is measured anyway.
        return None if done or attempt == MOST_MESHES - 1 else path

    return resolved(path.replace(tolerance=min(path.tolerance, ROUGH)), refitted, unless_fit)


def _changes(path: Candidate, goal: Goal) -> np.ndarray | None:
    """How the action moves when every segment is halved, and when both ends are lengthened."""
    finer = solve(halved(path), TIGHT)
    earlier = solve(with_start(path, path.share_before / _LONGER), TIGHT)
    later = earlier and with_tail(earlier, goal, earlier.share_after / _LONGER)
    # Where the path lingers by a second saddle, its length there is too flat for a tight solve.
    later = later and (solve(later, TIGHT) or later)
    if finer is None or later is None:
        return None
    return np.array([finer.action, later.action]) - path.action
