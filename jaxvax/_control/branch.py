"""The paths that a search follows, kept on meshes that suit them as the schedule changes."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._barrier.candidate import Candidate
from .._barrier.cold import Found, find_routes
from .._barrier.goals import Crossing, Goal
from .._barrier.network import Network
from .._barrier.phases import phase_minima
from .._barrier.refine import fit
from .._barrier.transfer import transfer
from .._barrier.warm_start import WarmStart, round_size
from .._bvp.boundary import Terminal
from .._bvp.trajectory import Trajectory
from .._dynamics.scheme import IMPLICIT
from .._errors import SolveError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .task import Task

_GROWTH, _LARGE = 6, 4000
"""A descent is given up when its mesh passes both this factor and this many segments."""
_UNLIKE = (
    "the scenarios die out in different ways (by a saddle in some, or with other species absent), "
    "so they cannot be solved as one batch. Narrow the range of scenarios"
)


class Step(NamedTuple):
    """One path of a route."""

    path: Trajectory
    orbit: Trajectory
    terminal: Terminal
    goal: Goal


class Branch(NamedTuple):
    """One endemic scenario's least route: its steps, and the ways back that count."""

    model: Model
    steps: tuple[Step, ...]
    network: Network

    @classmethod
    def of(cls, model: Model, found: Found) -> "Branch":
        """The route that a full search found."""
        length = [target for _, target in found.network.edges].index(None) + 1
        chosen = [i for i, weight in enumerate(found.weights) if weight or i < length]
        pairs = ((found.passages[i].refined.path, found.passages[i].goal) for i in chosen)
        steps = (Step(p.trajectory, p.origin.orbit, p.terminal, goal) for p, goal in pairs)
        edges = found.network.only(chosen).edges
        # Without its names, the route compiles once for all schedules.
        return cls(
            model,
            tuple(steps),
            Network(edges, ("",) * len(edges), ("",) * len(found.network.places)),
        )

    @property
    def path(self) -> Trajectory:
        """The first step's path."""
        return self.steps[0].path

    @property
    def action(self) -> float:
        """The action, roughly."""
        return float(self.network.action([step.path.flow.action.sum() for step in self.steps]))

    def moved_to(self, starts: tuple[WarmStart, ...]) -> "Branch":
        """The route where a compiled solve left it."""
        steps = (
            Step(
                new.path, new.orbit, new.terminal, Crossing(new.saddle) if new.saddle else old.goal
            )
            for old, new in zip(self.steps, starts, strict=True)
        )
        return self._replace(steps=tuple(steps))


def search_branches(task: Task, schedule: Schedule | None) -> list[Branch]:
    """The least route of each scenario that stays endemic, roughly."""
    pairs = zip(task.scenarios, task.surveys(schedule), strict=True)
    return [Branch.of(m, find_routes(m, each, 1e-5)) for m, each in pairs if each.attractor]


def freeze(
    branches: list[Branch],
    schedule: Schedule,
    sizes: set[tuple[int, int]],
    accuracy: float,
    *,
    recheck: bool,
) -> tuple[WarmStart, ...] | None:
    """For each step, the scenarios' paths under a schedule as one batch; None if one is lost.

    With `recheck` each path is delayed through a period, and the lowest phase is taken. `sizes`
    are those compiled already, and gains any new one.
    """
    if len({branch.network for branch in branches}) > 1:
        raise SolveError(_UNLIKE)
    drives, starts = [make_drive(branch.model, schedule) for branch in branches], []
    for steps in zip(*(branch.steps for branch in branches), strict=True):
        starts.append(_frozen(steps, drives, sizes, accuracy, recheck))
        if starts[-1] is None:
            return None
    return tuple(starts)


def _frozen(
    steps: Sequence[Step],
    drives: list[Drive],
    sizes: set[tuple[int, int]],
    accuracy: float,
    recheck: bool,
) -> WarmStart | None:
    # One batch has one solver, and a mesh that suits an explicit one suits the implicit one too.
    stiff = any(step.path.system.is_implicit for step in steps)
    solver = IMPLICIT if stiff else steps[0].path.system.solver
    with np.errstate(all="ignore"):
        pairs = zip(steps, drives, strict=True)
        solved = [_refitted(step, drive, solver, accuracy, recheck) for step, drive in pairs]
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
        raise SolveError(_UNLIKE)
    return stacked(starts)


def stacked(trees: list[Any]) -> Any:
    """Pytrees of one structure as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _refitted(
    step: Step, drive: Drive, solver: Any, accuracy: float, recheck: bool
) -> tuple[Candidate, Goal] | None:
    system = dataclasses.replace(step.path.system, solver=solver)
    carried = transfer(*step, system, drive)
    if carried is None:
        return None
    path, goal = carried
    if recheck:
        lower = [p for p in phase_minima(path, goal)[0] if p.action < path.action * (1 - 3e-5)]
        path = min(lower, key=lambda p: p.action, default=path)
    fitted = fit(path, goal, accuracy)
    return fitted and (fitted, goal)
