"""A local minimum of the action, on a window that is long enough at both ends.

On a short window the Gaussian start, or a cheap end, undercuts the true action. So the window grows
with the descent, until each end holds a small share.
"""

import numpy as np

from .._attractors.orbits import uniform_mesh
from .._bvp.adapt import resolved
from .candidate import COARSE, LOOSE, Candidate, Origin, solve
from .descend import NEAR, descend
from .goals import Goal
from .tail import lengthened, with_tail
from .valley import held_if_flat
from .window import mesh_errors, rebalanced, with_condition, with_start

RIVAL = 0.01
"""A minimum within this share of the least is a rival, and a sign that there may be more."""
_FIRST_WINDOW = 2.5
"""In damping times."""
_OSCILLATING = 15
"""Past this quality of the attractor, Newton's steps reparametrise time."""
_MOST_WINDOWS, _MOST_FITS = 40, 3


def at_rest(origin: Origin, goal: Goal, end: float) -> Candidate:
    """The attractor as a start, on a window that ends at the phase `end` of its orbit."""
    orbit, quality = origin.orbit, origin.quality
    turns = np.ceil(_FIRST_WINDOW / origin.damping / orbit.length)
    length = end + goal.length(orbit.length * turns)
    run = orbit.on(uniform_mesh(orbit.drive, length, origin.speed, least=2).grid, length)
    return Candidate(
        run.at(orbit.sample_cyclic(run.layout.clock)),
        origin,
        goal.terminal(origin),
        # The more cycles an oscillation takes to grow, the less the action says about their times.
        tolerance=COARSE * np.clip(150 / (quality**2 + 1), 0.03, 1.0),
        reparametrise=quality > _OSCILLATING and not orbit.drive.forced and goal.saddle is None,
    )


def minimum(
    guess: Candidate, goal: Goal, damping: float = NEAR, rival: float = np.inf
) -> Candidate | None:
    """The minimum below a guess. It is not completed if it is clearly above a `rival` action."""
    tolerance = guess.tolerance
    for _ in range(_MOST_WINDOWS):
        path = descend(guess, damping, window=0.01, rival=rival)
        if path is None:
            return None
        before, after = path.share_before, path.share_after
        if before < 3 * _share_before(tolerance) and after < tolerance:
            return held_if_flat(with_condition(path))
        if path.action * (1 - 10 * (before**1.5 + after)) > (1 + RIVAL) * rival:
            return None
        # While the end holds much, the rest of the path is still to move.
        aim = min(max(tolerance / 10, after**2 / 30), after / 2, 0.03)
        longer = path if after < tolerance else lengthened(path, goal, aim)
        if longer is None:
            return None
        early = before < 3 * _share_before(tolerance)
        guess, damping = longer if early else with_start(longer, _share_before(tolerance)), NEAR
    return None


def mended(path: Candidate, goal: Goal, slack: float = 3) -> Candidate:
    """A solution whose mesh and window are redone if they are `slack` times off its tolerance."""
    share = _share_before(path.tolerance)

    def remesh(path: Candidate, count: int) -> Candidate | None:
        if count == _MOST_FITS:
            return None
        if path.share_before > slack * share:
            return with_start(path, share)
        coarse = mesh_errors(path, path.tolerance).max() > slack
        return rebalanced(path, path.tolerance) if coarse else None

    def solved(guess: Candidate, count: int) -> Candidate | None:
        return solve(guess, 0.75 * LOOSE, iterations=6) if count else guess

    path = resolved(path, solved, remesh) or path
    short = path.share_after > slack * path.tolerance / 3
    return (short and with_tail(path, goal, path.tolerance / 10)) or path


def _share_before(tolerance: float) -> float:
    """The action before the window errs by its share to the power 3/2."""
    return 0.65 * tolerance ** (2 / 3)
