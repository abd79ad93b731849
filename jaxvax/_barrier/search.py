"""The search for the least action among the local minima that periodic rates leave.

Every minimum is a true path, so its action is an upper bound and the least found is the best
estimate. Descents whose windows end at different phases find paths of different kinds. Under weak
forcing they differ only by a delay, and hops find those with more or fewer outbreaks.
"""

import logging
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.mesh import MeshTooLarge
from .._errors import SolveError
from .candidate import LOOSE, Candidate, Origin, by_action, solve
from .descend import AT_REST
from .goals import Crossing, Goal
from .hopping import ended_sooner, hopped
from .minimum import at_rest, minimum
from .phases import melnikov_amplitude, phase_minima

_ENDS = 2
"""So many end phases, and one more for each period of the attractor, span its orbit."""
_OFFSET = 0.0613
"""Of the end phases from the deepest trough, in turns. It keeps them clear of events."""
_DEARER = 1.3
"""A path that is so many times dearer than the least adds nothing to the rate of extinction."""
_WEAK = 0.05
"""If the action varies by less than this share over the delays, other starts would add nothing."""
_FAINT = 0.01
"""Forcing that moves the infected, and the action, by less than this holds no further outbreak."""
_OSCILLATING, _BARELY_DAMPED = 2, 12
"""Qualities of the attractor. Past the first a path has several outbreaks, and past the second
their timing costs so little that they lock to the forcing in several ways."""
_LONG = 6000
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
            "the descent from the attractor stalled before it reached a minimum of the action. The "
            "model may be sound: `lifetime` needs no path"
        )
    return sorted(found, key=by_action)


def _stages(
    origin: Origin, goal: Goal, tolerance: float, saddles: Sequence[Crossing], offset: float
) -> Iterator[list[Candidate]]:
    """The paths in hand after each stage of the search."""
    orbit, found, spread = origin.orbit, [], np.inf
    ends = _end_phases(orbit, goal, offset)
    for number, end in enumerate(ends):
        # The first quarter of the ends spans the orbit, and a barely damped disease gets the second
        # too. The others are tried only while no path has been found. A saddle gets all of its own.
        spanned = 4 * number >= (1 + (origin.quality > _BARELY_DAMPED)) * len(ends)
        enough = found and (spanned or spread < _WEAK or found[0].trajectory.z.size > _LONG)
        if enough and goal.saddle is None:
            break
        ceiling = _DEARER * min(map(by_action, found), default=np.inf)
        path = minimum(at_rest(origin, goal, end), goal, AT_REST, ceiling)
        _log.debug("ending at phase %.3f: %s", end, path and f"s = {path.action:.6e}")
        if path is None:
            continue
        yield (found := [*found, path])
        if len(found) == 1 and orbit.drive.forced:
            found, spread = _delayed(path, goal)
            yield found
    swing = np.ptp(orbit.z[: orbit.system.infected], axis=1).max()
    oscillates = origin.quality >= _OSCILLATING and max(spread, swing) >= _FAINT
    if not (found and orbit.drive.forced and oscillates):
        return
    first = min(found, key=by_action)
    if goal.saddle is None:
        lowest = hopped(first, goal, tolerance, saddles)
    else:
        lowest = ended_sooner(first, goal, _DEARER * first.action)
    rivals = any(path.contested for path in lowest[:1])
    contested = rivals or orbit.length > 2 or bool(origin.other_periods)
    yield [path.replace(contested=contested) for path in lowest + found]


def _delayed(path: Candidate, goal: Goal) -> tuple[list[Candidate], float]:
    """The minima over a path's delay, unless other starts will find them, and their spread."""
    held = solve(path, LOOSE / 4)
    if held is None or (melnikov_amplitude(held) > 2 * _WEAK and goal.saddle is None):
        return [path], np.inf
    minima, spread = phase_minima(held, goal)
    # Under weak forcing the descent ends anywhere on the way down to a minimum.
    return (minima, spread) if minima and spread < _WEAK else ([*minima, path], np.inf)


def _end_phases(orbit: MeshTrajectory, goal: Goal, offset: float) -> list[float]:
    """Phases spread over the attractor's period from its deepest trough, then those between.

    Cycles of m and n periods have gcd(m, n) shifts against each other, each with its own crossing.
    """
    if not orbit.drive.forced:
        return [0.0]
    if goal.saddle is not None:
        return list(range(math.gcd(round(orbit.length), round(goal.saddle.length))))
    trough = orbit.layout.phase[np.argmin(orbit.prevalence)]
    count = _ENDS + round(orbit.length)
    turns = np.add.outer([0, 0.5, 0.25, 0.75], np.arange(count)).ravel() / count + offset
    return ((trough + turns * orbit.length) % orbit.length).tolist()
