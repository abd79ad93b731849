"""From one start to a local optimum, in rounds.

Within a round everything has a fixed shape and only the compiled step runs. Between rounds
the host measures the gap and refines the cells. A subclass says what is minimised.
"""

import abc
import functools
import logging
from collections.abc import Sequence
from typing import Any

from .._errors import SolveError
from .branch import Branch
from .cells import redrawn_cells, refined_cells
from .journal import Journal
from .lagrangian import Multipliers
from .problem import ControlProblem
from .round import Outcome, Round
from .shapes import Draft, Shape
from .step import Stepper, first_state, step
from .task import Task

_ROUNDS = 30
_RECHECK = 4
"""Every so many rounds the path is delayed through a period, in case another phase is lower."""
_INEXACT = 0.01
"""A round stops at this share of the last one's gap, since new cells will move its optimum."""
_COARSE = 0.6
"""The share of the tolerance that the cells of a smooth optimum may lose."""
_log = logging.getLogger(__name__)


class Run(abc.ABC):
    """One descent."""

    def __init__(self, task: Task, journal: Journal, stage: str, shape: Shape) -> None:
        self.task, self.journal, self.stage = task, journal, stage
        self.shape = journal.resumed(stage, shape)
        self.branches: Sequence[Branch] = ()
        self.best: Outcome | None = None
        self.round: Round | None = None
        self.last_multipliers: Multipliers | None = None
        journal.runs.append(self)

    @abc.abstractmethod
    def pose(self, recheck: bool) -> tuple[ControlProblem, Any] | None:
        """The problem around the present shape, and its first paths; None if that ends the run."""

    def solve(self, problem: ControlProblem, paths: Any, targets: Any) -> Any:
        """The paths at a trial point."""
        return problem.aim.solve(paths, targets)

    def multipliers(self, count: int) -> Multipliers:
        """The last round's, if it had as many scenarios."""
        last = self.last_multipliers
        if last is not None and len(last.weights) == count:
            return last
        return Multipliers.first(count, len(self.task.bounds))

    def escapes(self, current: Round, outcome: Outcome) -> bool:
        """Whether the run could leap to a better place, after its steps were blocked."""
        return False

    def descend(self, *, coarse: bool = False) -> Outcome:
        """Run until the gap is small, or until rounds stop helping.

        A `coarse` run also ends where it would take the many cells of a smooth optimum.
        """
        history: list[Outcome] = []
        watch = functools.partial(self.journal.record, self.stage)
        for number in range(_ROUNDS):
            current = self.open(recheck=number % _RECHECK == _RECHECK - 1)
            if current is None:
                break
            allowed = current.allowed(self.journal.tolerance)
            last = min([current.unit, *(o.gap * abs(o.score) for o in history[-1:])])
            current.settle(max(0.3 * allowed, _INEXACT * last), watch)
            outcome, allowed = self.measure(), current.allowed(self.journal.tolerance)
            history.append(outcome)
            figures = outcome.score, outcome.gap, outcome.excess
            _log.debug("%s, round %d: %.10g, gap %.1e, excess %.1e", self.stage, number, *figures)
            if outcome.gap * abs(outcome.score) <= allowed and outcome.excess <= 0:
                break
            if coarse and outcome.is_smooth and outcome.excess <= 0 and not outcome.blocked:
                break
            if outcome.blocked and self.escapes(current, outcome):
                continue
            if _is_stuck(history, bool(current.state.multipliers.is_stiff(current.unit))):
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
        self.last_multipliers = outcome.multipliers
        if self.best is None or outcome.beats(self.best, -1e-7 - self._noise(outcome)):
            self.best = outcome
        return outcome

    def _noise(self, outcome: Outcome) -> float:
        """The share by which two rounds may differ in their objective for one schedule."""
        return self.task.resolution / (abs(outcome.score) + 1e-300)

    def open(self, *, recheck: bool = False) -> Round | None:
        """Parametrise the shape and evaluate it; None if that ends the run."""
        posed = self.pose(recheck)
        if posed is None:
            return None
        problem, paths = posed
        stepper, solve = (
            Stepper(problem, self.journal.optimizer),
            functools.partial(self.solve, problem),
        )
        multipliers = self.multipliers(len(self.task.scenarios) - problem.eradicated)
        state = step(stepper, first_state(stepper, multipliers, paths), solve)
        if state.failures:
            return None
        self.round = Round(self.task, self.shape, self.branches, stepper, state, solve)
        return self.round

    def _refine_cells(self, price: float, history: list[Outcome], allowed: float) -> None:
        draft, now = self.shape, history[-1]
        if not isinstance(draft, Draft) or draft.kind == "constant":
            return
        if draft.kind == "pieces" or now.switching is None:
            self.shape = draft.tidied()
        elif now.is_smooth:
            self.shape = finer_cells(draft, now, allowed)
        else:
            crowded = len(history) > 2 and now.gap > 0.4 * history[-2].gap
            crowded &= now.excess < 1e-4 and not now.blocked
            self.shape = refined_cells(draft, now.switching, price, allowed / 5, crowded)


def finer_cells(draft: Draft, outcome: Outcome, allowed: float) -> Draft:
    """A smooth outcome's draft on the cells that a gap of `allowed` needs."""
    assert outcome.switching is not None
    return redrawn_cells(draft, outcome.switching, _COARSE * allowed)


def _is_stuck(history: list[Outcome], stiff: bool) -> bool:
    """Whether the last rounds have brought neither the gap nor a broken limit down."""
    if len(history) < 4:
        return False
    then, now = history[-4], history[-1]
    if now.excess > 0:
        hemmed = stiff or all(each.blocked for each in history[-3:])
        return hemmed and now.excess > 0.9 * history[-3].excess
    descending = then.score - now.score > 0.05 * now.gap * abs(now.score)
    return not descending and min(o.gap for o in history[-3:]) > 0.8 * then.gap
