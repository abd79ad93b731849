"""The search over starts and periods, and the check of its best result by a full solve."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._attractors.survey import Attractors
from .._barrier.api import as_path, eradicated
from .._barrier.cold import Routes, find_routes
from .._barrier.known import Known
from .._barrier.path import Path
from .._bvp.precompile import precompile
from .._errors import InputError, SolveError
from .._model.model import Model
from .audit import Audit, audit, eradicates, filled, least_eradicating
from .branch import Branch
from .journal import Journal
from .lagrangian import Multipliers
from .path_run import PathRun
from .pieces import sharpened, shortened
from .round import Outcome
from .run import finer_cells
from .shapes import Draft, Member, Shape
from .starts import Period, at_random, on_a_grid, promising_periods, within_budget
from .task import Task

_COSTLY, _VERY_COSTLY = 5000, 30_000
"""Sizes of a forced path, in numbers, at which a full search takes seconds, and then a step."""
_MANY = 8
"""So many scenarios take as long to search as one long path."""
_SCOUTS, _ALIKE = 3, 1e-4
"""The starts are then tried on so many. Of their optima, those this near in value count once."""
_MESH_NOISE = 3e-9
"""Actions that differ by a smaller share may be one schedule's, on two meshes."""
_ONE_OPTIMUM = 1e-7
"""Starts whose actions differ by a smaller share have reached one optimum."""


@dataclasses.dataclass(frozen=True)
class Checked:
    """A schedule with its least paths, refined and with their errors."""

    models: Sequence[Model]
    found: list[Routes | Attractors]
    """For each scenario its routes, or else what shows that it is eradicated."""
    audit: Audit
    action: float
    branches: list[Branch]

    @property
    def actions(self) -> list[float]:
        """In each scenario."""
        return [each.action if isinstance(each, Routes) else 0.0 for each in self.found]

    @property
    def error(self) -> float:
        """The largest of theirs."""
        return max(each.error if isinstance(each, Routes) else 0.0 for each in self.found)

    @functools.cached_property
    def path(self) -> Path:
        """That of the highest action. Its mean time costs half as much as the search."""
        index = int(np.argmax(self.actions))
        model, found = self.models[index], self.found[index]
        return as_path(model, found) if isinstance(found, Routes) else eradicated(model, found)


class Guess(NamedTuple):
    """A schedule to start from, and any routes that are known near it."""

    shape: Shape
    near: Sequence[Branch] = ()
    most: float = np.inf
    """The largest factor by which it may be scaled to spend the budget."""


def check(
    task: Task,
    shape: Shape,
    near: Sequence[Branch] = (),
    tolerance: float = 1e-8,
    *,
    full_search: bool = True,
) -> Checked:
    """The least action and the spending of a schedule, in every scenario.

    The paths of the branches that are `near` it compete with those of the search.
    """
    surveys, found, branches = task.surveys(shape.schedule(), prepare=precompile), [], []
    for model, attractors in zip(task.scenarios, surveys, strict=True):
        if attractors.attractor is None:
            found.append(attractors)
            continue
        own = [branch for branch in near if branch.model is model]
        carried = [path for branch in own for path in branch.carried_to(attractors.drive)]
        known = Known(carried, suffice=not full_search)
        found.append(find_routes(model, attractors, tolerance, known=known))
        branches.append(Branch.of(model, found[-1]))
    action = task.combined([each.action for each in found if isinstance(each, Routes)])
    return Checked(task.scenarios, found, audit(task, shape, surveys), action, branches)


@dataclasses.dataclass
class Search:
    """The descents of one task."""

    task: Task
    journal: Journal
    reached: dict[str, Outcome] = dataclasses.field(default_factory=dict)
    """By stage."""
    failure: SolveError | None = None
    _checks: list[tuple[Shape, Checked]] = dataclasses.field(default_factory=list, init=False)

    def check(self, shape: Shape, near: Sequence[Branch], *, followed: bool = False) -> Checked:
        """The check of a shape, which is made only once.

        If `followed`, the paths that are `near` it spare it a full search.
        """
        known = next((checked for other, checked in self._checks if other is shape), None)
        if known is None:
            full = self.journal.full_search
            tolerance = 1e-8 if full and not (followed and self.journal.costly) else 1e-6
            known = check(self.task, shape, near, tolerance, full_search=full and not followed)
            self._checks += [] if followed else [(shape, known)]
        return known

    def economise(self, untreated: Checked) -> None:
        """Set out from the untreated paths. Long ones get coarser meshes, and fewer searches."""
        size = max((b.path.z.size for b in untreated.branches if b.path.drive.forced), default=0)
        self.journal.known_branches = untreated.branches
        self.journal.costly = size > _COSTLY or len(untreated.branches) > _MANY
        if size > _VERY_COSTLY:
            self.journal.meshes.accuracy = 1e-5

    def descend(
        self,
        stage: str,
        shape: Shape,
        near: Sequence[Branch] = (),
        *,
        most: float | None = None,
        coarse: bool = False,
        multipliers: Multipliers | None = None,
    ) -> Outcome | None:
        """Descend from a shape; None if it cannot be solved.

        It is first scaled to the budget, by at `most` so much. With branches that are `near` it,
        that happens only if `most` is given.
        """
        accuracy = 2e-3 if self.task.counts_doses else 1e-9
        for strength in (1.0, 0.5, 0.2):
            try:
                if isinstance(shape, Draft) and (most or not near):
                    shape, found = filled(self.task, shape, accuracy, most=most or np.inf)
                    if found.eradicates and eradicates(self.task, shape):
                        return Outcome(shape)
                    shape = shape.scaled(strength)
                run = PathRun(self.task, self.journal, stage, shape, near)
                run.last_multipliers = multipliers
                return run.descend(coarse=coarse)
            except SolveError as error:
                self.failure, near = error, ()
                if not isinstance(shape, Draft):
                    break
        return None

    def start(
        self, stage: str, shape: Shape, near: Sequence[Branch] = (), *, most: float | None = None
    ) -> None:
        """Descend from a shape, as a contender for the optimum."""
        if any(not outcome.branches for outcome in self.reached.values()):
            return
        # A budget's formulas are mostly convex, so their starts share one optimum to refine.
        coarse = not self.task.constraints and self.task.objective is None
        outcome = self.descend(stage, shape, near, most=most, coarse=coarse)
        count = self.task.budget.max_campaigns
        if outcome is not None and count is not None and isinstance(outcome.shape, Draft):
            self.journal.unlimited = min(self.journal.unlimited, outcome.action)
            if outcome.branches or not _is_short_enough(self.task, outcome.shape):
                outcome = self.descend(f"{stage}, as {count}", shortened(outcome.shape, count))
        if outcome is not None and not outcome.branches and isinstance(outcome.shape, Draft):
            outcome = Outcome(least_eradicating(self.task, outcome.shape))
        if outcome is not None:
            self.reached[stage] = outcome
            if self.journal.known_branches:
                self.journal.known_branches = self.best().branches
        else:
            self.journal.unsolved.append(stage)

    def explore(self, starts: int, seed: int, guess: Guess | None, label: str = "") -> None:
        """A flat start at each promising period, then random ones at the best of them."""
        if starts and len(self.task.scenarios) > _MANY and self._scout(starts, seed, label):
            starts = 0
        task, rng = self.task, np.random.default_rng(seed)
        periods = promising_periods(task) if starts else []
        self.journal.expected += len(periods) + max(starts - 1, 0) + (guess is not None)
        for period in periods:
            where = f" at period {period[0]:.4g}" if len(periods) > 1 else ""
            self.start(f"flat start{where}{label}", self.first(period, None))
        if self.reached:
            best = self.best().shape.period
            periods = [(best, next(ends for ends in task.brackets if best <= ends[1]))]
        if guess is not None:
            self.start(f"guess{label}", guess.shape, guess.near, most=guess.most)
        for number in range(1, starts):
            self.start(f"random start {number}{label}", self.first(periods[0], rng))

    def _scout(self, starts: int, seed: int, label: str) -> bool:
        """Try the starts on a few of many scenarios, and go on from each optimum with all of them.

        The few span the range of the untreated actions. False if that leads nowhere.
        """
        task, known, robust = self.task, self.journal.known_branches, self.task.budget.robust
        if len(known) < len(task.scenarios) or robust is None or task.budget.max_campaigns:
            return False
        chosen, nearest = _spanning([branch.action for branch in known], _SCOUTS)
        robust = dataclasses.replace(robust, parameters=[robust.parameters[i] for i in chosen])
        few = dataclasses.replace(task, budget=dataclasses.replace(task.budget, robust=robust))
        scouts, suffix = Search(few, self.journal), f", on {_SCOUTS} scenarios"
        self.journal.known_branches = _handed_to(few.scenarios, known, chosen)
        scouts.explore(starts, seed, None, label + suffix)
        self.journal.known_branches, scores = known, []
        for stage, outcome in scouts.reached.items():
            if any(abs(outcome.score - score) <= _ALIKE * abs(score) for score in scores):
                continue
            scores.append(outcome.score)
            all_endemic = len(outcome.branches) == _SCOUTS
            near = _handed_to(task.scenarios, outcome.branches, nearest) if all_endemic else []
            self.start(stage.removesuffix(suffix), outcome.shape, near)
        return bool(self.reached)

    def sharpen(self) -> None:
        """Give a smooth optimum its cells. Otherwise try the best contender's first-order vertex.

        Near a flat peak no gap would ask for that.
        """
        best = self.best()
        draft = best.shape
        if best.is_smooth and best.gap > self.journal.tolerance:
            assert isinstance(draft, Draft)
            finer = finer_cells(draft, best, self.journal.tolerance * abs(best.score))
            outcome = self.descend("finer", finer, best.branches, multipliers=best.multipliers)
            if outcome is not None and outcome.beats(best, 0.0):
                self.reached[self._stage_of(best)] = outcome
            return
        if not isinstance(draft, Draft) or draft.kind != "free" or best.switching is None:
            return
        # The vertex knows nothing of the other limits, or of a cost's curvature.
        if best.switching.curvature.any() or any(best.prices[name] for name in self.task.names):
            return
        pairs = zip(draft.profiles, draft.admissible_sets, strict=True)
        if not any(
            ((p.rates > 0) & (p.rates < admissible.cap * (1 - 1e-6))).any()
            for p, admissible in pairs
        ):
            return
        vertex = dataclasses.replace(sharpened(draft, best.switching), kind="pieces")
        if vertex.pieces > draft.pieces:
            return
        outcome = self.descend("sharpened", vertex, best.branches, most=np.inf)
        if outcome is not None and outcome.beats(best, -_MESH_NOISE):
            assert isinstance(outcome.shape, Draft)
            stage, free = self._stage_of(best), dataclasses.replace(outcome.shape, kind="free")
            certified = self.descend("sharpened, freed", free, outcome.branches)
            if certified is not None and certified.beats(best, -_MESH_NOISE):
                self.reached[stage] = certified

    def _stage_of(self, outcome: Outcome) -> str:
        return next(stage for stage, other in self.reached.items() if other is outcome)

    def first(self, period: Period, rng: np.random.Generator | None) -> Shape:
        """The flat start, or a random one."""
        task = self.task
        if task.family is not None:
            return within_budget(task, Member.of(task.family, *period), rng)
        flat = task.flat(*period)
        return on_a_grid(flat) if rng is None else at_random(flat, rng)

    def best(self) -> Outcome:
        """The best contender. Of those that tie, the earliest."""
        if not self.reached:
            cause = self.failure or "no start could be solved"
            raise SolveError(
                f"no schedule on this budget could be solved: {cause}",
                getattr(cause, "status", "not_converged"),
            )
        best, *others = self.reached.values()
        for outcome in others:
            best = outcome if outcome.beats(best, _MESH_NOISE) else best
        return best

    def agree(self, outcome: Outcome, checked: Checked) -> bool:
        """Whether two actions can be one branch's, on two meshes."""
        allowed = 30 * self.journal.meshes.accuracy * outcome.action
        return abs(checked.action - outcome.action) <= allowed

    def confirmed(self) -> tuple[Outcome, Checked]:
        """The best contender that a full solve agrees with. Any other is carried on from there."""
        for attempt in range(6):
            best = self.best()
            require_feasible(self.task, best)
            stage = self._stage_of(best)
            del self.reached[stage]
            with contextlib.suppress(SolveError):
                checked = self.check(best.shape, best.branches)
                agrees = self.agree(best, checked)
                if checked.audit.holds and (agrees or attempt >= 3):
                    self.reached[stage] = best
                    return best, checked
                again = self.descend(
                    f"{stage}, checked {attempt + 1}", best.shape, checked.branches
                )
                # Starts that met at this schedule would each fail the same check.
                twins = [s for s, o in self.reached.items() if not best.beats(o, _ONE_OPTIMUM)]
                for twin in twins if again is not None else ():
                    del self.reached[twin]
                if again is not None and (attempt < 2 or not self.reached):
                    self.reached |= dict.fromkeys([stage, *twins], again)
        raise SolveError(
            "the optimiser's paths and a full search disagree: attractors or branches compete "
            "here. Lower the budget, or choose an attractor with [initial]"
        )


def require_feasible(task: Task, outcome: Outcome) -> None:
    """Refuse a limit that even the best outcome breaks."""
    if outcome.excess <= 0:
        return
    if outcome.broken not in task.names or (outcome.branches and outcome.excess < 1e-4):
        raise SolveError(
            f"the search came within {outcome.excess:.0e} of {outcome.broken}, and no nearer. "
            "Use the default optimiser, or more starts"
        )
    bound = task.bounds[task.names.index(outcome.broken)]
    name = f"budget.{outcome.broken}" if outcome.broken in task.groups else outcome.broken
    least = bound + outcome.excess * (abs(bound) or 1.0)
    raise InputError(
        f"{name} = {bound:g} cannot be met: the nearest that the other limits allow was found to "
        f"be {least:.6g}. Raise it, or raise the budget"
    )


def _spanning(values: Sequence[float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of `count` values at even ranks, and for each value the nearest of those."""
    order = np.argsort(values)
    ranks = np.linspace(0, len(order) - 1, count).round().astype(int)
    return order[ranks], abs(np.argsort(order)[:, None] - ranks).argmin(axis=1)


def _handed_to(
    models: Sequence[Model], branches: Sequence[Branch], places: np.ndarray
) -> list[Branch]:
    """For each model the branch at its place, as a guess."""
    return [branches[i]._replace(model=m) for i, m in zip(places, models, strict=True)]


def _is_short_enough(task: Task, shape: Shape) -> bool:
    most = task.budget.max_campaigns
    return most is None or not isinstance(shape, Draft) or shape.pieces <= most
