"""Lengthening a path until the action after its window no longer counts.

That action is about |p| . x at the window's end. It is too small a share for a descent of the whole
path to see, so the last stretch descends alone, from a fixed state. There the infected fall
exponentially, and each extension is sized by the rate at which the last one gained.
"""

import numpy as np

from .._bvp.trajectory import SLIVER
from .candidate import COARSE, LOOSE, Candidate
from .descend import descend, minimise
from .goals import Goal
from .window import part_after, spliced, typical_step

_FALL = 8.0
"""How far the logarithm of the infected is asked to fall in one extension."""
_STRETCH = 10.0
"""The stretch that descends holds so many times the action after the window."""
_SPARE, _IDLE = 0.01, 0.2
"""A window is cut back to where it leaves the first share of what it may, if that saves the second
share of its length."""
_MOST_EXTENSIONS, _FEW_EVENTS = 40, 8


def with_tail(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    """The solution on a window that leaves less than `share` of the action after it."""
    if path.share_after < share:
        return path
    longer = lengthened(path, goal, share / 2)
    return longer and minimise(longer, LOOSE / 4)


def lengthened(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    """A guess at that solution, whose momenta jump a little where the new stretch begins."""
    rate = _final_rate(path)
    for _ in range(_MOST_EXTENSIONS):
        left, length = path.share_after, path.trajectory.length
        if left < share:
            return _trimmed(path, share)
        cut, extra = _cut(path), min(_FALL, np.log(left / share) + 1) / rate
        rest = descend(goal.extended(part_after(path, cut).replace(tolerance=COARSE), extra, left))
        if rest is None:
            return None
        path = spliced(path, cut, rest)
        gained = np.log(left / path.share_after) / (path.trajectory.length - length)
        rate = float(np.clip(gained, rate / 2, 4 * rate))
    return None


def _trimmed(path: Candidate, share: float) -> Candidate:
    """The path without a tail that runs far below `share` of the action, which no descent can see.

    One is left where a path waited for a cheap end, and falls early once that is dear enough.
    """
    run, k = path.trajectory, path.trajectory.system.infected
    left = -path.terminal.value[:k] @ np.exp(run.z[:k]) / path.action
    idle = (left < _SPARE * share) & (run.paid > 1 - share)
    end = run.layout.phase[idle].min(initial=np.inf)
    if path.terminal.extinct and end < (1 - _IDLE) * run.length:
        return path.replace(trajectory=run.until(end))
    return path


def _cut(path: Candidate) -> float:
    """The phase at which the last stretch begins: a plain node, if one is near."""
    run = path.trajectory
    unpaid = np.cumsum(abs(run.flow.action)[::-1])[::-1] / abs(path.action)
    plain = run.mesh.event[run.layout.order] == 0
    before = unpaid > min(_STRETCH * path.share_after, 0.5)
    phase, width = run.layout.phase[:-1], np.diff(run.layout.phase)
    cut = phase[plain & before].max(initial=0.0)
    # A schedule of many steps can leave a mesh with no nodes but its events.
    later = (phase + width / 2)[before & (phase > cut) & (width > SLIVER)]
    return float(later[-1] if len(later) > _FEW_EVENTS else cut)


def _final_rate(path: Candidate) -> float:
    """How fast the logarithms of the infected will move after the window's end."""
    run, origin, k = path.trajectory, path.origin, path.trajectory.system.infected
    step = typical_step(run, -1)
    rate = abs(run.sample(run.layout.clock[-1:] - step)[:k, 0] - run.z[:k, -1]).max() / step
    if run.drive.forced:
        # The season can halt the fall for a moment.
        before = run.sample(run.clock_at(np.array([max(run.length - 1, 0)])))
        rate = max(rate, (before[:k, 0] - run.z[:k, -1]).min())
    if origin.quality > 1:
        # The end's own momentum speeds the last fall, so an outbreak's pace is the better guide.
        swing = np.ptp(np.log(origin.orbit.prevalence)) / origin.orbit.length
        rate = min(rate, 8 * np.pi / origin.cycle + 4 * swing)
    return float(max(rate, origin.damping))
