"""Starts for a path that survives its last trough, and dies out after a further outbreak.

That outbreak is large, and forcing can make the trough after it deeper still. Such a path repeats
no earlier stretch, so no recurrence leads to it. The mean field draws its first guess.
"""

from collections.abc import Iterator

import numpy as np

from .._attractors.orbits import mean_field_from, uniform_mesh
from .._bvp.trajectory import MeshTrajectory
from .candidate import Candidate
from .goals import Goal
from .minimum import minimum
from .window import spliced

_UNPAID = np.geomspace(0.25, 3e-4, 9)
"""The shares of the action that are still to pay where the mean field takes over."""
_CYCLES = 4
"""For how many epidemic cycles the mean field is followed."""
_MOST_STARTS, _DEARER = 4, 2.0
"""The share by which a start may cost more than the path, since it is yet to descend."""
_RISE = 100.0
"""From a trough, the factor on the infected that makes an outbreak."""


def last_outbreak(path: Candidate) -> float:
    """The phase at which the infected leave their usual level for good."""
    level, usual = path.trajectory.prevalence, path.origin.orbit.prevalence.mean()
    return float(path.trajectory.layout.phase[np.flatnonzero(level >= min(usual, level.max()))[-1]])


def with_more_outbreaks(path: Candidate, goal: Goal) -> Iterator[Candidate]:
    """For each later trough that the mean field can lead the path to, the cheapest start."""
    run, starts = path.trajectory, {}
    grid, phase, paid = run.mesh.grid, run.layout.phase, np.maximum.accumulate(run.paid)
    cuts = grid[abs(grid - np.interp(1 - _UNPAID, paid, phase)[:, None]).argmin(axis=1)]
    for cut in np.unique(cuts):
        rest, ratio = _to_next_trough(path, cut)
        # To die out in a trough costs about in proportion to the infected that it holds.
        excess = (1 - np.interp(cut, phase, paid)) * (ratio - 1)
        if rest is not None and excess < _DEARER:
            starts.setdefault(round(cut + rest.length), []).append((excess, cut, rest))
    for _, cut, rest in sorted(map(min, starts.values()))[:_MOST_STARTS]:
        ended = path.replace(trajectory=rest, terminal=goal.terminal(path.origin))
        yield spliced(path, cut, ended)


def without_idle_outbreak(path: Candidate, goal: Goal) -> Candidate:
    """The path without a last outbreak that gains nothing.

    A start can bring one after all but the tolerance is paid, where no descent can see it.
    """
    run, level = path.trajectory, path.trajectory.prevalence
    late = np.where(run.paid > 1 - path.tolerance, level, np.inf)
    risen = np.isfinite(late) & (level > _RISE * np.minimum.accumulate(late))
    if not risen.any():
        return path
    trough = run.layout.phase[np.argmin(late[: np.argmax(risen)])]
    shorter = minimum(path.replace(trajectory=run.until(trough)), goal)
    return shorter if shorter and shorter.action < path.action * (1 + path.tolerance) else path


def _to_next_trough(path: Candidate, cut: float) -> tuple[MeshTrajectory | None, float]:
    """The mean field from a phase to its deepest later trough, whose depth over the first's."""
    run, origin = path.trajectory, path.origin
    length = _CYCLES * origin.cycle
    blank = run.on(uniform_mesh(run.drive, length, origin.speed).grid, length, shift=cut)
    free = mean_field_from(run.sample(np.asarray(run.clock_at(cut)))[: run.system.size], blank)
    if free is None:
        return None, np.inf
    level = free.prevalence
    risen = level > np.maximum(origin.orbit.prevalence.mean(), 2 * np.minimum.accumulate(level))
    later = np.maximum.accumulate(risen)
    if not later.any():
        return None, np.inf
    end = np.argmin(np.where(later, level, np.inf))
    return free.until(free.layout.phase[end]), level[end] / level[~later].min()
