"""A descent on the action or the mean time, which keeps its paths between rounds.

Before each round their meshes are fitted to the schedule, and now and then their phases re-checked.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import SolveError
from .audit import audit, eradicates, filled
from .branch import Branch, carried_branches, freeze, search_branches
from .journal import Journal
from .lagrangian import RESERVE, Multipliers
from .paths import LongRun, Starts, starts_of, unsolved
from .pieces import sharpened
from .problem import ControlProblem
from .round import Outcome, Round
from .run import Run
from .shapes import Draft, Shape
from .task import Task

_BEYOND = 8
"""A leap past a bifurcation goes so many times as far as the last trial that failed."""
_UNLOCKED, _LOCKED = 1.0, 10.0
"""The N a at which a descent takes up the integral over the delay, and at which it drops it."""


class PathRun(Run):
    """`near` are branches of a schedule close to the shape, if any are known."""

    def __init__(
        self, task: Task, journal: Journal, stage: str, shape: Shape, near: Sequence[Branch] = ()
    ) -> None:
        super().__init__(task, journal, stage, shape)
        self.branches = list((self.shape is shape and near) or journal.known_branches)

    def pose(self, recheck: bool) -> tuple[ControlProblem, Any] | None:
        starts = self._warm_starts(recheck)
        if starts is None:
            return None
        probed = self.journal.meshes.padded and isinstance(self.shape, Draft)
        return problem_of(self.task, self.shape, self.branches, probed=probed), unsolved(starts)

    def solve(self, problem: ControlProblem, paths: Any, targets: Any) -> Any:
        assert isinstance(problem.aim, LongRun)
        return problem.aim.solve(paths, targets, next(self.journal.steps))

    def _warm_starts(self, recheck: bool) -> Starts | None:
        task, meshes = self.task, self.journal.meshes
        schedule = self.shape.parametrisation().centre()
        below = self._pinned_below()
        try:
            if len(self.branches) == len(task.scenarios):
                starts = freeze(
                    self.branches, schedule, meshes, recheck=recheck, pinned_below=below
                )
                if starts is not None:
                    return starts
            self.branches = search_branches(task, self.shape.schedule())
            if self.branches:
                return freeze(self.branches, schedule, meshes, recheck=False, pinned_below=below)
        except SolveError:
            if self.best is None:
                raise
            return None
        if eradicates(task, self.shape):
            self.best = Outcome(self.shape)
        return None

    def _pinned_below(self) -> float:
        """The N a below which a mean time is integrated over the delay.

        The least path's own formula is much cheaper, but has a kink at a constant rate. That kink
        lets the first round leave a flat start, where the true gradient is level.
        """
        if self.round is None or self.task.budget.minimize != "mean_time":
            return 0.0
        pinned = len(starts_of(self.round.state.point.paths)[0].action) > len(self.round.origins)
        return _LOCKED if pinned else _UNLOCKED

    def multipliers(self, count: int) -> Multipliers:
        """With a reserve for what scenarios spend once they are eradicated."""
        multipliers, task, shape = super().multipliers(count), self.task, self.shape
        if count == len(task.scenarios):
            return multipliers
        surveys = task.surveys(shape.schedule())
        some = any(attractors.attractor for attractors in surveys)
        endemic = audit(task, shape, surveys, endemic_only=some)
        hidden = audit(task, shape, surveys).share - endemic.share
        return multipliers._replace(reserve=np.asarray(RESERVE + hidden * (1 + 1e-5)))

    def escapes(self, current: Round, outcome: Outcome) -> bool:
        """Leap to a better place, where small steps cannot go: past a bifurcation."""
        parametrisation, here = (
            current.stepper.problem.parametrisation,
            np.asarray(current.state.point.x),
        )
        beyond = np.clip(
            here + _BEYOND * (current.state.lost - here),
            parametrisation.lower,
            parametrisation.upper,
        )
        trials = [current.shape_at(beyond)]
        free = isinstance(self.shape, Draft) and self.shape.kind == "free"
        if free and outcome.switching and not outcome.switching.curvature.any():
            assert isinstance(self.shape, Draft)
            trials.insert(0, sharpened(self.shape, outcome.switching))
        for trial in trials if self.task.minimises_action else ():
            with contextlib.suppress(SolveError):
                if isinstance(trial, Draft):
                    trial = filled(self.task, trial, 1e-6)[0]
                costly = self.journal.costly and len(self.branches) == len(self.task.scenarios)
                branches = costly and carried_branches(
                    self.branches, trial.parametrisation().centre()
                )
                branches = branches or search_branches(self.task, trial.schedule())
                action = self.task.combined([branch.action for branch in branches])
                if action < outcome.action * (1 - 1e-4):
                    self.shape, self.branches = trial, branches
                    return True
        return False


def problem_of(
    task: Task, shape: Shape, branches: Sequence[Branch], *, probed: bool = False
) -> ControlProblem:
    """The compiled form of a task, around a shape and on these routes."""
    aim = LongRun(branches[0].chain, task.budget.minimize == "mean_time", probed)
    return task.problem(shape, aim, [branch.model for branch in branches], probed=probed)
