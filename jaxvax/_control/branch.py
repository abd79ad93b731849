"""The paths that a search follows, kept on meshes that suit them as the schedule changes."""

import dataclasses
import logging
from typing import Any, NamedTuple

import jax
import numpy as np

from .._barrier.candidate import Candidate
from .._barrier.cold import Found, find_path
from .._barrier.goals import Crossing, Goal
from .._barrier.phases import phase_minima
from .._barrier.refine import fit
from .._barrier.transfer import transfer
from .._barrier.warm_start import WarmStart, round_size
from .._bvp.boundary import Terminal
from .._bvp.trajectory import Trajectory
from .._dynamics.scheme import IMPLICIT
from .._errors import SolveError
from .._model.drive import make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .task import Task

_GROWTH, _LARGE = 6, 4000
"""A descent is given up when its mesh passes both this factor and this many segments."""


class Branch(NamedTuple):
    """One endemic scenario's path."""

    model: Model
    path: Trajectory
    orbit: Trajectory
    terminal: Terminal
    goal: Goal

    @classmethod
    def of(cls, model: Model, found: Found) -> "Branch":
        """The branch that a full search found."""
        path = found.refined.path
        return cls(model, path.trajectory, path.origin.orbit, path.terminal, found.goal)

    def moved_to(self, start: WarmStart) -> "Branch":
        """The branch where a compiled solve left it."""
        goal = Crossing(start.saddle) if start.saddle else self.goal
        return Branch(self.model, start.path, start.orbit, start.terminal, goal)


def search_branches(task: Task, schedule: Schedule | None) -> list[Branch]:
    """The least branch of each scenario that stays endemic, roughly."""
    pairs = zip(task.scenarios, task.surveys(schedule), strict=True)
    return [
        Branch.of(m, find_path(attractors, 1e-5))
        for m, attractors in pairs
        if attractors.attractor is not None
    ]


def freeze(
    branches: list[Branch],
    schedule: Schedule,
    sizes: set[tuple[int, int]],
    accuracy: float,
    *,
    recheck: bool,
) -> WarmStart | None:
    """The branches under a schedule, stacked on meshes of one size; or None if one is lost.

    With `recheck` each path is delayed through a period, and the lowest phase is taken. `sizes`
    are those compiled already, and gains any new one.
    """
    # One batch has one solver, and a mesh that suits an explicit one suits the implicit one too.
    stiff = any(branch.path.system.is_implicit for branch in branches)
    solver = IMPLICIT if stiff else branches[0].path.system.solver
    with np.errstate(all="ignore"):
        solved = [_refitted(branch, schedule, solver, accuracy, recheck) for branch in branches]
    fitted = [pair for pair in solved if pair is not None]
    if len(fitted) < len(solved):
        return None
    orbits = [o for path, goal in fitted for o in (path.origin.orbit, goal.saddle) if o is not None]
    needed = (
        max(path.trajectory.size for path, _ in fitted),
        max(orbit.size for orbit in orbits),
    )
    if sizes and needed[0] > max(_GROWTH * min(sizes)[0], _LARGE):
        raise SolveError("the path's window grows without bound as the orbit loses stability")
    roomy = [s for s in sizes if needed[0] <= s[0] <= 5 * needed[0] and needed[1] <= s[1]]
    # Compiling takes as long as a thousand short steps, so a new size leaves room to grow.
    padded = (
        round_size(1.5 * needed[0], 2) if needed[0] < _LARGE else round_size(1.1 * needed[0], 8)
    )
    size = min(roomy, default=(padded, round_size(2.4 * needed[1], 1)))
    logging.getLogger(__name__).debug("%s segments, padded to %s", needed, size)
    sizes.add(size)
    starts = [WarmStart.of(path, goal, accuracy / 10, size) for path, goal in fitted]
    if len({jax.tree.structure(start) for start in starts}) > 1:
        raise SolveError(
            "the scenarios die out in different ways (by a saddle in some, or with other species "
            "absent), so they cannot be solved as one batch. Narrow the range of scenarios"
        )
    return stacked(starts)


def stacked(trees: list[Any]) -> Any:
    """Pytrees of one structure as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _refitted(
    branch: Branch, schedule: Schedule, solver: Any, accuracy: float, recheck: bool
) -> tuple[Candidate, Goal] | None:
    system = dataclasses.replace(branch.path.system, solver=solver)
    carried = transfer(*branch[1:], system, make_drive(branch.model, schedule))
    if carried is None:
        return None
    path, goal = carried
    if recheck:
        lower = [p for p in phase_minima(path, goal)[0] if p.action < path.action * (1 - 3e-5)]
        path = min(lower, key=lambda p: p.action, default=path)
    fitted = fit(path, goal, accuracy)
    return fitted and (fitted, goal)
