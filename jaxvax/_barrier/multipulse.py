"""Multi-pulse guesses: a path that survives its last trough, and dies out after one more outbreak.

That outbreak is large, and forcing can make the trough after it deeper still. Such a path repeats
no earlier stretch, so no recurrence leads to it. The mean field draws its first guess.
"""

import numpy as np

from .._attractors.orbits import mean_field_from, uniform_mesh
from .._bvp.trajectory import Trajectory
from .._dynamics.integrate import integrate
from .candidate import Candidate, PhaseCondition
from .goals import Goal
from .phases import released
from .minimise import minimum
from .window import spliced

_UNPAID = np.geomspace(0.2, 3e-4, 9)
"""The shares of the action that are still to pay where the mean field takes over."""
_TRIES = 3
_CYCLES = 5
"""For how many epidemic cycles the mean field is followed."""
_DEARER = 0.15
"""The share by which a guess may cost more than the path, since it is yet to be relaxed."""


def last_outbreak(path: Candidate) -> float:
    """The phase at which the infected leave their usual level for good."""
    level, usual = path.trajectory.prevalence, path.origin.orbit.prevalence.mean()
    return float(path.trajectory.layout.phase[np.flatnonzero(level >= min(usual, level.max()))[-1]])


def with_another_outbreak(path: Candidate, goal: Goal) -> Candidate | None:
    """A local minimum with one more outbreak, if the mean field leads near one."""
    run, guesses = path.trajectory, []
    grid, phase, paid = run.mesh.grid, run.layout.phase, np.maximum.accumulate(run.paid)
    seams = np.unique(grid[abs(grid - np.interp(1 - _UNPAID, paid, phase)[:, None]).argmin(axis=1)])
    for seam in seams[seams > last_outbreak(path)]:
        cut = path.replace(condition=PhaseCondition(float(seam), 0))
        length, ratio = _next_trough(cut)
        # To die out in a trough costs about in proportion to the infected that it holds.
        if length and (1 - np.interp(seam, phase, paid)) * (ratio - 1) < _DEARER:
            guesses.append((ratio, cut, length))
    for _, cut, length in sorted(guesses, key=lambda guess: guess[0])[:_TRIES]:
        if (rest := mean_field_from(*_left_alone(cut, length))) is None:
            continue
        guess = spliced(cut, cut.condition.phase, cut.replace(trajectory=rest))
        if lower := minimum(guess.replace(condition=None, terminal=goal.terminal(path.origin)), goal, 1.0, path.action):
            return lower
    return None


def _left_alone(path: Candidate, length: float) -> tuple[np.ndarray, Trajectory]:
    """The state at the phase condition, and a mesh of this length from there."""
    assert path.condition is not None
    run = path.trajectory
    grid = uniform_mesh(run.drive, length, path.origin.speed).grid
    return run.z[: run.system.size, path.phase_node], run.on(grid, length, 0, path.condition.phase)


def _next_trough(path: Candidate) -> tuple[float, float]:
    """The time to the mean field's deepest later trough, or 0; and its depth over the first's."""
    y, blank = _left_alone(path, _CYCLES * path.origin.cycle)
    nodes = integrate(blank.system, blank.layout.segments, y[:, None])
    level = np.exp(nodes[:, : blank.system.infected, 0]).sum(axis=1)
    later = np.maximum.accumulate(level > max(path.origin.orbit.prevalence.mean(), level[0]))
    if not later.any():
        return 0.0, np.inf
    end = blank.layout.phase[np.argmin(np.where(later, level, np.inf))]
    return float(end), float(level[later].min() / level[~later].min())
