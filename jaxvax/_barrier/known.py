"""Paths that are in hand before a search, such as those that the optimiser followed.

Every solution is a true path, so a known one counts whether or not the search finds it again.
"""

import dataclasses
from collections.abc import Sequence

from .._attractors.saddles import same_orbit
from .._errors import SolveError
from .candidate import ROUGH, Candidate
from .exits import Exit
from .goals import Goal
from .passage import Passage, passage_from
from .phases import distinct, phase_minima

_SAME = 1e-3
"""Orbits that are this near, on two meshes, are one."""


@dataclasses.dataclass(frozen=True)
class Known:
    """Rough paths under the drive that is to be searched, each with its goal."""

    paths: Sequence[tuple[Candidate, Goal]] = ()
    suffice: bool = False
    """Whether an exit that has one is spared the search from nothing."""

    def passage(
        self, way: Exit, tolerance: float, whole: float, found: Passage | None = None
    ) -> Passage | None:
        """The known path by this exit at its best phase, unless a search `found` one as low."""
        path, goal = next((pair for pair in self.paths if _takes(*pair, way)), (None, None))
        if path is None or goal is None:
            return None
        if found is not None and path.action > found.refined.action * (1 - 10 * ROUGH):
            return None
        goal = goal if goal.saddle else way.goal
        try:
            rough = distinct([path, *phase_minima(path, goal)[0]])
            if found is not None:  # A search that missed this path may have missed others.
                rough = [each.replace(contested=True) for each in rough]
            own = passage_from(rough, way.attractors, goal, tolerance, whole)
        except SolveError:
            return None
        return own if found is None or own.refined.action < found.refined.action else None


def _takes(path: Candidate, goal: Goal, way: Exit) -> bool:
    """Whether a path leaves the exit's attractor, for the exit's goal."""
    orbit, saddle = way.attractors.attractor, way.goal.saddle
    if orbit is None or path.trajectory.system.reduction != orbit.system.reduction:
        return False
    if saddle is None or goal.saddle is None:
        return saddle is goal.saddle and same_orbit(path.origin.orbit, orbit, _SAME)
    return same_orbit(goal.saddle, saddle, _SAME) and same_orbit(path.origin.orbit, orbit, _SAME)
