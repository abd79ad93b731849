"""From one start to a local optimum, in rounds.

Within a round everything has a fixed shape and only the compiled step runs. Between rounds
the host measures the gap, refines the cells, refits the mesh and re-checks the path's phase.
"""

import contextlib
import functools
import logging
from collections.abc import Sequence

import numpy as np

from .._errors import SolveError
from .._types import stacked
from . import lagrangian
from .audit import RESERVE, audit, eradicates, filled
from .branch import Branch, freeze, search_branches
from .cells import refined_cells
from .journal import Journal
from .pieces import sharpened
from .problem import Multipliers, Problem, Starts
from .round import Outcome, Round
from .shapes import Draft, Shape
from .step import Stepper, first_state, step
from .task import Task

_ROUNDS = 30
_RECHECK = 4
"""Every so many rounds the path is delayed through a period, in case another phase is lower."""
_INEXACT = 0.01
"""A round stops at this share of the last one's gap, since new cells will move its optimum."""
_BEYOND = 8
"""A leap past a bifurcation goes so many times as far as the last trial that failed."""
_UNLOCKED, _LOCKED = 1.0, 10.0
"""The N a at which a descent takes up the integral over the delay, and at which it drops it."""
_log = logging.getLogger(__name__)


class Run:
    """One descent. `near` are branches of a schedule close to the shape, if any are known."""

    def __init__(
        self, task: Task, journal: Journal, stage: str, shape: Shape, near: Sequence[Branch] = ()
    ) -> None:
        self.task, self.journal, self.stage = task, journal, stage
        self.shape = journal.resumed(stage, shape)
        self.branches = list((self.shape is shape and near) or journal.known_branches)
        self.best: Outcome | None = None
        self.round: Round | None = None
        journal.runs.append(self)

    def descend(self) -> Outcome:
        """Run until the gap is small, or until rounds stop helping."""
        history: list[Outcome] = []
        watch = functools.partial(self.journal.record, self.stage)
        for number in range(_ROUNDS):
            current = self.open(recheck=number % _RECHECK == _RECHECK - 1)
            if current is None:
                break
            allowed = current.allowed(self.journal.tolerance)
            last = min([current.unit, *(o.gap * abs(o.score) for o in history[-1:])])
            current.settle(max(0.3 * allowed, _INEXACT * last), _INEXACT * last < allowed, watch)
            outcome, allowed = self.measure(), current.allowed(self.journal.tolerance)
            history.append(outcome)
            figures = outcome.score, outcome.gap, outcome.excess
            _log.debug("%s, round %d: %.10g, gap %.1e, excess %.1e", self.stage, number, *figures)
            if outcome.gap * abs(outcome.score) <= allowed and outcome.excess <= 0:
                break
            if outcome.blocked and self._escapes(current, outcome):
                continue
            if _is_stuck(history, lagrangian.is_stiff(current.multipliers, current.unit)):
                break
            self._refine_cells(float(current.state.price), history, allowed)
        if self.best is None:
            raise SolveError("the path of a starting schedule could not be followed")
        return self.kept()

    def kept(self) -> Outcome:
        """The best outcome, which goes to the checkpoint."""
        best = self.best
        assert best is not None
        self.journal.record(self.stage, best.action, lambda: best.shape, now=True)
        return best

    def measure(self) -> Outcome:
        """The round's outcome. It becomes the run's shape, and its best unless clearly worse."""
        assert self.round is not None
        outcome = self.round.measure()
        self.shape, self.branches = outcome.shape, list(outcome.branches)
        if self.best is None or outcome.beats(self.best, -1e-7 - self._noise(outcome)):
            self.best = outcome
        return outcome

    def _noise(self, outcome: Outcome) -> float:
        """The share by which two rounds may differ in their objective for one schedule."""
        return self.task.resolution / (abs(outcome.score) + 1e-300)

    def open(self, *, recheck: bool = False) -> Round | None:
        """Parametrise the shape, fit meshes to it and evaluate it; None if that ends the run."""
        starts, previous = self._warm_starts(recheck), self.round
        if starts is None:
            return None
        multipliers = self._multipliers(previous)
        problem = problem_of(self.task, self.shape, self.branches, multipliers)
        stepper = Stepper(problem, self.journal.optimizer)
        state = step(stepper, first_state(stepper, starts), next(self.journal.steps))
        opened = Round(self.task, self.shape, self.branches, stepper, state, self.journal.steps)
        if opened.state.failures:
            return None
        if multipliers.penalty <= 1e-300:
            opened.reprice(lagrangian.scaled_to(multipliers, opened.unit, self.task.worst_case))
        self.round = opened
        return opened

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
        pinned = len(self.round.state.point.figures.starts[0].action) > len(self.round.origins)
        return _LOCKED if pinned else _UNLOCKED

    def _multipliers(self, previous: Round | None) -> Multipliers:
        """The last round's, with a reserve for what scenarios spend once they are eradicated."""
        task, count = self.task, len(self.branches)
        share = 1 / (count if task.worst_case else len(task.scenarios))
        multipliers = lagrangian.first_multipliers(count, len(task.bounds), share)
        if previous is not None and len(previous.origins) == count:
            multipliers = previous.multipliers
        if count == len(task.scenarios):
            return multipliers
        shape = self.shape
        surveys = task.surveys(shape.schedule())
        endemic = [
            attractors for attractors in surveys if attractors.attractor is not None
        ] or surveys
        hidden = audit(task, shape, surveys).share - audit(task, shape, endemic).share
        return multipliers._replace(reserve=np.asarray(RESERVE + hidden * (1 + 1e-5)))

    def _refine_cells(self, price: float, history: list[Outcome], allowed: float) -> None:
        draft, now = self.shape, history[-1]
        if not isinstance(draft, Draft) or now.switching is None:
            return
        if draft.kind == "free":
            crowded = len(history) > 2 and now.gap > 0.4 * history[-2].gap
            crowded &= now.excess < 1e-4 and not now.blocked
            self.shape = refined_cells(draft, now.switching, price, allowed / 5, crowded)
        elif draft.kind == "pieces":
            self.shape = draft.tidied()

    def _escapes(self, current: Round, outcome: Outcome) -> bool:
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
        if isinstance(self.shape, Draft) and self.shape.kind == "free" and outcome.switching:
            trials.insert(0, sharpened(self.shape, outcome.switching))
        for trial in trials if self.task.minimises_action else ():
            with contextlib.suppress(SolveError):
                if isinstance(trial, Draft):
                    trial = filled(self.task, trial, 1e-6)[0]
                branches = search_branches(self.task, trial.schedule())
                action = self.task.combined([branch.action for branch in branches])
                if action < outcome.action * (1 - 1e-4):
                    self.shape, self.branches = trial, branches
                    return True
        return False


def problem_of(
    task: Task, shape: Shape, branches: Sequence[Branch], multipliers: Multipliers
) -> Problem:
    """The compiled form of a task, around a shape and on these routes."""
    models, eradicated = stacked([b.model for b in branches]), len(task.scenarios) - len(branches)
    return Problem(
        *(models, shape.parametrisation(), task.limits, multipliers, task.objective),
        chain=branches[0].chain,
        by_mean_time=task.budget.minimize == "mean_time",
        quantile=None if task.quantile is None else (task.quantile, eradicated),
    )


def _is_stuck(history: list[Outcome], stiff: bool) -> bool:
    """Whether the last rounds have brought neither the gap nor a broken limit down."""
    if len(history) < 4:
        return False
    then, now = history[-4], history[-1]
    if now.excess > 0:
        return stiff and now.excess > 0.9 * history[-3].excess
    descending = then.score - now.score > 0.05 * now.gap * abs(now.score)
    return not descending and min(o.gap for o in history[-3:]) > 0.8 * then.gap
