"""A path that comes to rest at a saddle, and its part up to there.

From the saddle the mean field leads on at no cost. So such a path is no route of its own: it is a
crossing, joined to one of the ways on from the other side. Its first part is often a lower crossing
than a search for one finds, since it has been through the hops.
"""

from collections.abc import Sequence

import numpy as np

from .._bvp.problem import state_scale
from .candidate import Candidate
from .goals import Crossing
from .minimum import minimum

_NEAR, _AT_REST = 0.1, 0.1
"""The scaled distance from the saddle, and the share of the largest momentum until then."""


def rest_at(path: Candidate, saddles: Sequence[Crossing]) -> tuple[Crossing, int] | None:
    """The first of the saddles that a forced path rests at, and the period when it is nearest."""
    run, n = path.trajectory, path.trajectory.system.size
    periods = np.arange(1, int(run.length))
    z, largest = run.sample(run.clock_at(periods)), abs(run.z[n:]).max(axis=0)
    before = np.interp(periods, run.layout.phase, np.maximum.accumulate(largest))
    resting = abs(z[n:]).max(axis=0) < _AT_REST * before
    for goal in saddles if resting.any() else ():
        scale = state_scale(run.system, goal.orbit.z)[:n, None]
        distance = np.where(
            resting, abs((z[:n] - goal.orbit.z[:n, :1]) / scale).max(axis=0), np.inf
        )
        if distance.min() < _NEAR:
            return goal, int(periods[distance.argmin()])
    return None


def up_to(path: Candidate, goal: Crossing, period: int) -> Candidate | None:
    """The path ended at the saddle that it rests at in that period."""
    part = path.trajectory.until(period)
    return minimum(path.replace(trajectory=part, terminal=goal.terminal(path.origin)), goal)
