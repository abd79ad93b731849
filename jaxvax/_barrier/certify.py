"""Jacobi's test of a path, and the way down from one that fails it.

Newton's method finds stationary paths, and a symmetric guess stays symmetric. The number of
directions in which the action falls is the number of conjugate points, plus those in which moving
the end lowers it (Morse's index theorem). The change that makes a conjugate point leads to a lower
path.
"""

import logging

import numpy as np
from jaxtyping import Float

from .._bvp.fluctuations import conjugate_points
from .._bvp.newton import step_size
from .candidate import LOOSE, Candidate
from .descend import minimise
from .goals import Goal
from .minimum import minimum
from .refine import fit
from .valley import held

_PUSHES = (0.3, -0.3, 1.0, -1.0)
"""The scaled sizes of the changes that descents start from."""
_ROUNDING = 1e-9
_log = logging.getLogger(__name__)


def morse_index(path: Candidate) -> int:
    """In how many independent directions the action falls, with any phase held."""
    return int(_counts(path).sum())


def lower_path(path: Candidate, goal: Goal, tolerance: float) -> Candidate | None:
    """A lower path near one whose index is not 0, if a descent finds any."""
    run, change = path.trajectory, _downhill(path)
    change /= (
        step_size(run.system, run.z, 1e-6 * change / abs(change).max()) * 1e6 * abs(change).max()
    )
    guesses = [path.replace(trajectory=run.at(run.z + size * change)) for size in _PUSHES]

    def below(guess: Candidate) -> Candidate | None:
        if not path.stiffness:
            return minimum(guess, goal)
        # Along a flat valley there is less to gain than a descent can see.
        floor = minimise(held(guess), LOOSE / 4)
        return floor and fit(floor, goal, tolerance)

    for lower in map(below, guesses):
        _log.debug("along the null vector: %s", lower and lower.action / path.action)
        if lower and lower.action < path.action * (1 - 1e-7):
            return lower
    return None


def _counts(path: Candidate) -> np.ndarray:
    """The conjugate points in each segment, and then the falling directions at the end."""
    along, found = path.held, path.fluctuations
    x = along.system.to_x(along.z)
    # An empty class does not fluctuate, and its variance is only rounding.
    present = abs(x).max(axis=1) > 1e-14 * x.max()
    present[: along.system.infected] = True
    ends = np.linalg.eigvals(found.planes[-1][np.ix_(present, present)]).real
    falling = (ends < -_ROUNDING * np.median(abs(ends))).sum()
    # At a saddle the end may not move across the boundary of the basin.
    falling -= along.to_saddle and along.end_variance(found) < 0
    return np.append(conjugate_points(along.weighted, found, present), max(falling, 0))


def _downhill(path: Candidate) -> Float[np.ndarray, "state nodes"]:
    """The solution of the variational equation that vanishes at the first conjugate point."""
    found = path.fluctuations
    node, change = int(np.argmax(_counts(path) > 0)), np.zeros_like(path.trajectory.z)
    # Just before a conjugate point C has a negative eigenvalue that is about to vanish.
    values, vectors = np.linalg.eig(found.planes[node])
    values, vectors = np.real(values), np.real(vectors)
    dp = vectors[:, np.argmax(np.where(values < 0, values, -np.inf))]
    for k in range(node, -1, -1):
        change[:, k] = np.append(found.planes[k] @ dp, dp)
        dp = np.linalg.solve(found.momenta[k - 1], dp)
    return change
