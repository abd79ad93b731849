"""The search for the least action among the paths that periodic rates leave.

Every solution is a true path, so its action is an upper bound and the least found is the best
estimate. Continuations that end at different phases find paths of different kinds. Delaying one
through a whole period finds its relatives, and hops find those with more or fewer outbreaks.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from .._bvp.trajectory import Trajectory
from .._dynamics.mesh import MeshTooLarge
from .._errors import SolveError
from .candidate import LOOSE, Candidate, Origin, solve
from .goals import Crossing, Goal
from .hopping import hopped
from .phases import fine_enough, melnikov_amplitude, phase_minima, released
from .minimise import first_path

_ENDS = 2
"""So many end phases, and one more for each period of the attractor, span its orbit."""
_OFFSET = 0.0613
"""Of the end phases from the deepest trough, in turns. It keeps them clear of events."""
_WEAK = 0.05
"""If the action varies by less than this share over the delays, other starts would add nothing."""
_FAINT = 0.01
"""Forcing that moves the infected, and the action, by less than this holds no further outbreak."""
_OSCILLATING, _SOFT = 2, 12
"""Qualities of the attractor. Past the first a path has several outbreaks, and past the second
their timing costs so little that they lock to the forcing in several ways."""
_LONG = 1500
"""A first path with more numbers than this takes seconds to find. One then serves the hops."""
_log = logging.getLogger(__name__)


def search(
    origin: Origin,
    goal: Goal,
    tolerance: float,
    saddles: Sequence[Crossing] = (),
    offset: float = _OFFSET,
) -> list[Candidate]:
    """Rough local minima of the action, least first.

    The path may come to rest at one of the `saddles`. `offset` turns the end phases.
    """
    found: list[Candidate] = []
    try:
        for paths in _stages(origin, goal, tolerance, saddles, offset):
            found = paths
    except MeshTooLarge:
        if not found:
            raise
        _log.debug("the search outgrew the largest mesh")
        found = [path.replace(contested=True) for path in found]
    if not found:
        raise SolveError(
            "the continuation from the attractor stalled before it reached the end of a path. The "
            "model may be sound: `lifetime` needs no path"
        )
    return sorted(found, key=_action)


def _stages(
    origin: Origin, goal: Goal, tolerance: float, saddles: Sequence[Crossing], offset: float
) -> Iterator[list[Candidate]]:
    """The paths in hand after each stage of the search."""
    orbit = origin.orbit
    if not orbit.drive.forced:
        yield list(filter(None, [first_path(origin, goal, 0.0, np.inf)]))
        return
    ends = _end_phases(orbit, offset) if goal.saddle is None else [0.0]
    found, spread = [], np.inf
    for number, end in enumerate(ends):
        # Each quarter of the ends spans the orbit. A soft path takes two, and failures take all.
        size, quarters = (
            max((p.trajectory.z.size for p in found), default=0),
            1 + (origin.quality > _SOFT),
        )
        if found and (4 * number >= quarters * len(ends) or size > _LONG * 4):
            break
        path = first_path(origin, goal, end, min(map(_action, found), default=np.inf))
        if path is not None and not found:
            yield [path]
            if (held := solve(path, LOOSE / 4)) and melnikov_amplitude(held) < 2 * _WEAK:
                found, spread = phase_minima(fine_enough(held, goal), goal)
                if found and spread < _WEAK:
                    break
        found, spread = [*found, *filter(None, [path])], np.inf
        if found:
            yield found
    if found and spread >= _WEAK and goal.saddle and (held := solve(min(found, key=_action), LOOSE / 4)):
        found = found + phase_minima(fine_enough(held, goal), goal)[0]
    yield found
    swing = np.ptp(orbit.z[: orbit.system.infected], axis=1).max()
    if (
        found
        and goal.saddle is None
        and origin.quality >= _OSCILLATING
        and max(spread, swing) >= _FAINT
    ):
        lowest = hopped(min(found, key=_action), goal, tolerance, saddles)
        contested = lowest[0].contested or orbit.length > 2 or bool(origin.other_periods)
        yield [path.replace(contested=contested) for path in lowest + found]


def _action(path: Candidate) -> float:
    return path.action


def _end_phases(orbit: Trajectory, offset: float) -> list[float]:
    """Phases spread over the attractor's period from its deepest trough, then those between."""
    trough = orbit.layout.phase[np.argmin(orbit.prevalence)]
    count = _ENDS + round(orbit.length)
    turns = np.add.outer([0, 0.5, 0.25, 0.75], np.arange(count)).ravel() / count + offset
    return ((trough + turns * orbit.length) % orbit.length).tolist()
