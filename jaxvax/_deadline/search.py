"""The schedule with the greatest chance of extinction by a deadline.

The branching process proposes: the optimiser descends on its chance from several starts. The
cheapest method that suits then ranks the candidates. Where that is the asymptotic chance, the
optimiser goes on with it.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._control.audit import on_budget
from .._control.journal import Journal, Progress
from .._control.optimum import Interrupted, table_of
from .._control.pieces import shortened
from .._control.problem import Point
from .._control.profile import Profile
from .._control.round import Outcome
from .._control.run import Run
from .._control.shapes import Draft, Member, Shape
from .._control.starts import from_guess, from_schedule, guessed, on_a_grid
from .._control.target import scaled_amounts
from .._errors import InputError, SolveError
from .._finite.chance_methods import PRECISION, SAMPLED
from .._model.drive import with_amounts
from .._model.schedule import Schedule
from .._status import Status
from .aim import Meter
from .judges import Contender, Judge, Score, Scores, verdict
from .plan import Plan, spending, tie_warning
from .run import AsymptoticRun, BranchingRun
from .starts import even, first_doses, in_rounds, scattered, shifted, single, tidied
from .target import least_share, priced
from .task import DeadlineTask, over_scenarios

TOLERANCE = 1e-3
_DATES, _SPREAD = 24, 4
"""Single doses are tried on so many dates, of which every so manieth is a candidate."""
_FITTED = 1e-7
"""A candidate spends all of the budget but this share."""
_SHORTLIST = 4
"""How many candidates are ranked where each takes long."""
_SPANS = [(first / 4, last / 4) for first in range(5) for last in range(first, 5)]
_SPANS += [(0.0, 0.06), (0.0, 0.125), (0.875, 1.0)]
"""Rounds are tried between these shares of the time."""
_FEW_SPANS = [(0.0, 0.0), (0.0, 0.5), (0.0, 1.0), (0.5, 1.0), (1.0, 1.0)]
"""The same, where a nearby budget has lent its plan."""
_ON_THE_WAY = 0.2
"""The share of the effort for each budget that is tried on the way to a target."""
_HALVINGS, _LEVEL = 5, 0.02
"""Dates are moved until both neighbours' chances are within this share of the winner's."""


@dataclasses.dataclass
class PlanSearch:
    """One call's settings, and the candidates so far."""

    task: DeadlineTask
    journal: Journal
    starts: int
    seed: int
    tolerance: float | None
    guess: Any = None
    effort: float = 1.0
    candidates: list[Contender] = dataclasses.field(default_factory=list)
    nearest: Point | None = None
    """The figures of the shape that came nearest to keeping the limits."""
    label: str = ""
    """Tells its stages from those of a search on another budget."""
    leader: Contender | None = None
    """Of the ranking so far."""

    def run(self, method: str, checkpoint: Any, *, brief: bool) -> Plan:
        """Propose, rank, and measure the winner afresh."""
        if checkpoint is not None:
            settings = (
                self.task.deadline,
                self.task.criterion,
                self.starts,
                self.seed,
                self._guessed and self._guessed.state(),
            )
            self.journal.open(checkpoint, self.task, settings)
        try:
            if self.task.budget.target_probability is not None:
                return self._to_target(method, brief)
            return self._run(method, brief)
        except KeyboardInterrupt:
            raise Interrupted(self._salvage()) from None

    def _to_target(self, method: str, brief: bool) -> Plan:
        """The plan on the least budget that reaches the target, or else on all of it."""
        budget, whole = self.task.budget, self._run(method, brief)
        assert self.leader is not None and budget.target_probability is not None
        spent = min(self.meter.share(self.leader.shape) * (1 + 2 * _FITTED), 1.0)
        plans = {spent: whole}

        def plan_on(share: float, effort: float = _ON_THE_WAY) -> Plan:
            smaller = dataclasses.replace(budget, **scaled_amounts(budget, share))
            task = dataclasses.replace(
                self.task, budget=smaller, least_pulses=self.task.blanks[0].pulses
            )
            # A larger budget's plan has any round that this one may still need.
            guess = plans[min(other for other in plans if other >= share)]
            search = PlanSearch(task, self.journal, 1, self.seed, self.tolerance, guess)
            search.effort, search.label = effort * self.effort, f" on {share:.4%} of the budget"
            search.meter = dataclasses.replace(self.meter, task=task)
            final = effort == 1
            plans[share] = search._run(whole.method, brief or not final, compared=final)
            return plans[share]

        share, trials = least_share(whole, spent, budget.target_probability, plan_on)
        return priced(
            whole if share in (None, spent) else plan_on(share, 1.0), budget, share, trials
        )

    def _run(self, method: str, brief: bool, *, compared: bool = True) -> Plan:
        rivals, spread = self._propose()
        if not self.candidates:
            raise self._infeasible()
        ranked = sorted(self.candidates, key=lambda candidate: candidate.promise)
        judge = Judge(self.meter, self.seed, self.effort, self._lead)
        self._lead(ranked[0], 0.0)
        method, counted = judge.choose(method, ranked[0])
        others = filter(None, [self._admit(self._guessed), *rivals.values()])
        best = list(dict.fromkeys([*ranked[:_SHORTLIST], *others]))
        if method == "asymptotic":
            scores = self._by_paths(judge, best)
        elif method == "master":
            scores = self._by_master(judge, list(dict.fromkeys(best + spread)))
        elif counted:
            scores = judge.by_racing(best, [c for c in spread if c not in best], method)
        else:
            scores = judge.separately(ranked[:_SHORTLIST], method)
        others = {"unvaccinated": Schedule(), **({} if brief else rivals)}
        return self._conclude(judge, method, scores, others if compared else {})

    def _lead(self, leader: Contender, done: float) -> None:
        """Note the best candidate so far, and the share of the ranking that is done."""
        self.leader = leader
        self._report("ranking", leader.shape, 0.5 + 0.4 * done)

    def _salvage(self) -> Plan | None:
        """The most promising candidate of an interrupted search, with its chance."""
        for run in self.journal.runs[-1:]:
            if run.round is not None:
                run.measure()
                self._admit(run.kept().shape)
        if not self.candidates:
            return None
        best = self.leader or min(self.candidates, key=lambda candidate: candidate.promise)
        self.journal.callback = None
        judge = Judge(self.meter, self.seed, self.effort / 2, self._lead)
        plan = self._conclude(
            judge, "auto", {best: Score(best.promise, 0.0)}, {"unvaccinated": Schedule()}
        )
        assert plan.chance is not None
        warnings = ("Interrupted: this is the most promising schedule so far.", *plan.warnings)
        changes = {"method": plan.chance.method, "gap": math.inf, "warnings": warnings}
        return dataclasses.replace(plan, status=Status.interrupted, **changes)

    @functools.cached_property
    def meter(self) -> Meter:
        """One program for every candidate."""
        task = self.task
        first = Member.of(task.family, *task.first_period) if task.family else even(task.blanks[0])
        return Meter.of(task, first, self.journal.optimizer)

    @functools.cached_property
    def _guessed(self) -> Shape | None:
        task = self.task
        if self.guess is None or task.family is not None:
            return None if self.guess is None else from_guess(task, guessed(self.guess, task))
        schedule = guessed(self.guess, task)
        wanted = float(schedule.period or task.deadline) if task.budget.period else task.deadline
        blank = min(task.blanks, key=lambda blank: abs(blank.period - wanted))
        walled = [Profile.level(0.0, each, blank.period) for each in blank.admissible_sets]
        draft = from_schedule(task.model, schedule, blank.with_profiles(walled), wanted)
        most = task.budget.max_campaigns
        if any(admissible.rounds for admissible in draft.admissible_sets):
            # Rounds cannot be merged, so the last of too many are dropped.
            return self._filled(first_doses(draft, math.inf if most is None else most).scaled, 1.0)
        return draft if most is None or draft.pieces <= most else shortened(draft, most)

    def _propose(self) -> tuple[dict[str, Contender | None], list[Contender]]:
        """Fill `candidates`. Returns the rivals, and single doses spread over the dates."""
        task, rng, starts, spread = self.task, np.random.default_rng(self.seed), [], []
        rivals: dict[str, Contender | None] = {"at_once": None, "even": None}
        most = math.inf if task.budget.max_campaigns is None else task.budget.max_campaigns
        for blank in task.blanks:
            if task.family is not None:
                first = Member.of(task.family, blank.period, blank.bracket)
                starts += [first] * bool(self.starts)
                starts += [first.at_random(rng) for _ in range(self.starts)]
                continue
            if any(admissible.rounds for admissible in blank.admissible_sets):
                drafts = self._rounds(blank, most)
                for name, span in (("at_once", (0.0, 0.0)), ("even", (0.0, 1.0))):
                    rivals[name] = rivals[name] or self._admit(drafts.get(span))
                starts += list(drafts.values())[: self.starts + (self.starts > 1)]
                spread += filter(None, map(self._admit, list(drafts.values())[: _DATES // _SPREAD]))
                continue
            everyone, level = range(len(blank.admissible_sets)), even(blank, most)
            plain = {
                "at_once": functools.partial(single, blank, 0.0, everyone, most),
                "even": level.scaled,
            }
            for name, scaled in plain.items():
                candidate = self._admit(self._filled(scaled))
                rivals[name] = rivals[name] or candidate
            for control in everyone if self.starts else ():
                troughs, dated = self._single_doses(blank, control, most)
                starts += troughs
                spread += filter(None, map(self._admit, dated)) if len(task.blanks) == 1 else ()
            if len(task.blanks) == 1 and self.starts:
                # A cost of the rate makes the best one smooth, which takes many campaigns.
                level = on_a_grid(level) if task.reads.rates and most == math.inf else level
                others = [
                    scattered(blank, rng, blank.pulses or 4, most) for _ in range(1, self.starts)
                ]
                starts += [self._filled(draft.scaled) for draft in (level, *others)]
        starts = list(filter(None, [self._guessed, *starts]))
        self.journal.expected = 2 * len(starts)
        for number, shape in enumerate(starts):
            self._admit(shape)
            outcome = _descended(
                BranchingRun(self.meter, self.journal, f"start {number + 1}{self.label}", shape)
            )
            self._admit(outcome and outcome.shape)
        if task.family is None:
            self._admit(task.blanks[0])
        return rivals, spread

    def _rounds(self, blank: Draft, most: float) -> dict[tuple[float, float], Draft]:
        """For each span of time, the most promising number of even rounds in it; best first."""
        found = {}
        for span, more in itertools.product(_FEW_SPANS if self.label else _SPANS, (0, 1)):
            draft = self._filled(functools.partial(in_rounds, blank, *span, more, most))
            if draft is not None and (point := self.meter(draft)) is not None:
                found[span] = min(found.get(span, (np.inf,)), (float(point.objective), more, draft))
        return {span: found[span][2] for span in sorted(found, key=lambda span: found[span][0])}

    def _single_doses(self, blank: Draft, control: int, most: float) -> tuple[list[Any], list[Any]]:
        """The whole budget at once: on the two best dates, and on a few evenly spread ones."""
        dates = blank.period * np.append(np.arange(_DATES) / _DATES, 0.9998)
        drafts = [self._filled(functools.partial(single, blank, t, [control], most)) for t in dates]
        points = [draft and self.meter(draft) for draft in drafts]
        values = np.array([np.inf if point is None else point.objective for point in points])
        padded = np.pad(values, 1, constant_values=np.inf)
        troughs = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
        return [drafts[i] for i in troughs[np.argsort(values[troughs])][:2]], drafts[::_SPREAD]

    def _filled(self, scaled: Callable[[float], Draft], most: float = np.inf) -> Draft | None:
        """The one of a series of drafts that spends the budget, or as much of it as it can."""
        with contextlib.suppress(SolveError):
            return on_budget(lambda f: (draft := scaled(f), self.meter.share(draft)), _FITTED, most)
        return None

    def _admit(self, shape: Shape | None) -> Contender | None:
        """The candidate for a shape, made tidy, if it keeps the limits. Equal ones are one."""
        versions: list[Shape | None] = [shape]
        if isinstance(shape, Draft):
            found = self.meter(shape)
            spends_all = found is not None and _faults(found)[:2].max() > -0.01
            versions.insert(0, self._filled(tidied(shape).scaled, np.inf if spends_all else 1.0))
        for version in filter(None, versions):
            crowded = isinstance(version, Draft) and not version.is_spaced
            if crowded or (found := self.meter(version)) is None:
                continue
            if self.nearest is None or _faults(found).max() < _faults(self.nearest).max():
                self.nearest = found
            if _faults(found).max() <= 1e-9:
                new = Contender(version, float(found.objective))
                for known in self.candidates:
                    if _is_same(known, new):
                        return known
                self.candidates.append(new)
                return new
        return None

    def _infeasible(self) -> Exception:
        if self.nearest is None:
            return SolveError("the mean field could not be followed under any schedule")
        excess = _faults(self.nearest)
        name = ["the budget", "the budget", *self.task.names][int(np.argmax(excess))]
        return InputError(
            f"no schedule was found that keeps {name} up to the deadline: the nearest passes it "
            f"by {max(excess):.2%}. Ease that limit, or raise the budget"
        )

    def _by_master(self, judge: Judge, candidates: list[Contender]) -> Scores:
        """Rank, and then move the winner's dates by ever shorter steps."""
        scores = judge.separately(candidates, "master")
        for halving in range(_HALVINGS * (self.task.family is None)):
            winner = verdict(scores)[0]
            draft = winner.shape
            assert isinstance(draft, Draft)
            step = draft.period * _SPREAD / _DATES / 2 ** (1 + halving)
            near = dict.fromkeys(self._admit(shifted(draft, sign * step)) for sign in (-1, 1))
            with contextlib.suppress(SolveError):
                scores |= judge.separately([c for c in near if c and c not in scores], "master")
            values = [scores[c].value for c in (winner, *near) if c in scores]
            if np.ptp(values) < _LEVEL:
                break
        return scores

    def _by_paths(self, judge: Judge, candidates: list[Contender]) -> Scores:
        """Rank, and then descend from the winner on the asymptotic chance."""
        scores = judge.separately(candidates, "asymptotic")
        start = verdict(scores)[0]
        outcome = _descended(
            AsymptoticRun(self.meter, self.journal, f"improving{self.label}", start.shape)
        )
        known, self.candidates = self.candidates, []  # A small move must count as a new candidate.
        better = outcome and self._admit(outcome.shape)
        self.candidates += known
        if outcome and better:
            better.gap = outcome.gap
            with contextlib.suppress(SolveError):
                (score,) = judge.separately([better], "asymptotic").values()
                if score.value <= scores[start].value + 1e-4 * abs(score.value):
                    return {better: score}
        return {start: scores[start]}

    def _conclude(self, judge: Judge, method: str, scores: Scores, rivals: dict[str, Any]) -> Plan:
        task = self.task
        winner, tied, gap = verdict(scores)
        self.leader = winner
        self._report("checking", winner.shape, 0.95)
        chances = judge.afresh(winner.schedule, method)
        logs = np.array([chance.log_probability for chance in chances])
        errors = np.array([chance.error for chance in chances])
        log_chance = float(over_scenarios(task, logs))
        if task.worst_case or task.quantile is not None:
            error = errors[np.argmin(abs(logs - log_chance))]
        else:
            error = np.linalg.norm(errors) / len(errors) if method in SAMPLED else errors.mean()
        compared = {name: getattr(rival, "schedule", rival) for name, rival in rivals.items()}
        figures: dict[Any, float | None] = dict.fromkeys(("unvaccinated", "at_once", "even"))
        warnings = []
        for name, schedule in compared.items():
            if schedule is not None and table_of(schedule) == table_of(winner.schedule):
                figures[name] = log_chance
            elif schedule is not None:
                try:
                    others = [c.log_probability for c in judge.afresh(schedule, method, rough=True)]
                    figures[name] = float(over_scenarios(task, np.array(others)))
                except SolveError as failure:
                    warnings.append(f"There is no {name}_probability: {failure}.")
        gap = winner.gap if method == "asymptotic" else gap
        tolerance = self.tolerance or (
            TOLERANCE if method in ("master", "asymptotic") else 2 * PRECISION
        )
        if gap > tolerance:
            warnings.append(
                f"The gap is above the tolerance of {tolerance:g}, so a better schedule may exist. "
                "The chance is right for this one."
            )
        found, least = self.meter(winner.shape), chances[int(np.argmin(logs))]
        assert found is not None
        rates = found.figures.dose_rates, found.figures.mean_rates
        spent = spending(task.model, *(each.max(axis=0) for each in rates))
        per_head = spent["dose_rate"] and spent["dose_rate"] * task.deadline
        return Plan(
            status=Status.converged if gap <= tolerance else Status.stalled,
            schedule=self._stated(winner.schedule),
            values=winner.shape.values,
            method=method,
            probability=math.exp(log_chance),
            log_probability=log_chance,
            error=float(error),
            gap=gap,
            log_rivals=figures,
            tied=tuple(self._stated(candidate.schedule) for candidate in tied),
            doses=per_head and per_head * float(task.model.parameters["N"]),
            scenarios=tuple(np.exp(logs).tolist()),
            chance=least,
            _constant=compared.get("even"),
            warnings=(*tie_warning(len(tied)), *least.warnings, *warnings),
            **spent,
        )

    def _stated(self, schedule: Schedule) -> Schedule:
        """With the strength of each round beside its coverage, if all scenarios agree on it."""
        agreed = not np.ptp(self.task.efficacies, axis=0).any()
        return with_amounts(self.task.scenarios[0], schedule) if agreed else schedule

    def _report(self, stage: str, shape: Shape, done: float) -> None:
        if (callback := self.journal.callback) is not None:
            callback(Progress(stage, done, math.nan, lambda: shape))


def _descended(run: Run) -> Outcome | None:
    with contextlib.suppress(SolveError):
        return run.descend()
    return None


def _faults(found: Point) -> np.ndarray:
    """The relative excesses over the two budgets and the further limits, at their worst."""
    return np.append(found.figures.spent.max() - 1, found.figures.excesses.max(axis=0))


def _is_same(one: Contender, other: Contender) -> bool:
    """Whether two candidates differ by less than a planner could."""

    def parts(candidate: Contender) -> Sequence[Any]:
        if isinstance(candidate.shape, Member):
            return jax.tree.flatten(candidate.shape.numbers)
        return jax.tree.flatten(candidate.schedule)

    (first, layout), (second, other_layout) = parts(one), parts(other)
    pairs, near = zip(first, second, strict=False), 1e-6 * one.shape.period
    return layout == other_layout and all(np.allclose(a, b, rtol=2e-3, atol=near) for a, b in pairs)
