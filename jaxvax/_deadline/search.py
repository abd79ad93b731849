"""The schedule with the greatest chance of extinction by a deadline.

The branching process proposes: Optax descends on its chance from several starts. The master
equation or simulation then ranks the candidates. Where the population is too large for both, Optax
goes on with the asymptotic chance, which ranks them.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

from .._control.journal import Progress
from .._errors import InputError, SolveError
from .._finite.process import process_until
from .._model.model import Model
from .._model.schedule import Pulse, Schedule
from .._model.window import count_turns, drive_until
from .._status import Status
from .._types import Array, Scalar
from .asymptotic import Asymptotic, warm_probability
from .branching import Resolution
from .descent import descend
from .judges import Contender, Judge, Scores, verdict
from .limits import SATURATED, DeadlineTask, Paces, over_scenarios, periods_of, slots_for
from .measure import Chances, Measures, Meter
from .plan import Plan, spending, tie_warning
from .probability import PRECISION, QUICK, probability
from .result import Probability
from .slots import Point, Slots
from .warm import WarmPaths

TOLERANCE = 1e-3
_DATES, _SPREAD = 24, 4
"""Single doses are tried on so many dates, of which every so manieth is a candidate."""
_STEPS, _ASYMPTOTIC_STEPS = 120, 120
_PULSE_STEP = 0.4
"""The most that one step of a pulse may act, in units of the rate that it acts on."""
_SHORTLIST = 4
"""How many candidates are ranked where each takes long."""
_ROUGH = {"master": 1e-4, "simulate": 0.1, "asymptotic": None}
"""The precision of the chances that are only for comparison."""
_HALVINGS, _LEVEL = 5, 0.02
"""Dates are moved until both neighbours' chances are within this share of the winner's."""


@dataclasses.dataclass
class Search:
    """One call's settings, and the candidates so far."""

    task: DeadlineTask
    optimizer: optax.GradientTransformation
    starts: int
    seed: int
    tolerance: float | None
    callback: Callable[[Progress], Any] | None
    candidates: list[Contender] = dataclasses.field(default_factory=list)
    nearest: Measures | None = None
    """The figures of the point that came nearest to keeping the limits."""

    def run(self, method: str, *, brief: bool) -> Plan:
        """Propose, rank, and measure the winner afresh."""
        rivals, spread = self._propose()
        if not self.candidates:
            raise self._infeasible()
        ranked = sorted(self.candidates, key=lambda candidate: candidate.promise)
        report = functools.partial(self._report, "ranking", ranked[0].point, 0.5, 0.9)
        judge = Judge(self.meter, self.seed, report)
        method, counted = judge.choose(method, ranked[0])
        best = [*ranked[:_SHORTLIST], *filter(None, rivals.values())]
        if method == "asymptotic":
            scores = self._by_paths(judge, list(dict.fromkeys(best)))
        elif method == "master":
            scores = self._by_master(judge, list(dict.fromkeys(best + spread)))
        elif counted:
            spread = spread if judge.steps(ranked[0]) * len(self.task.scenarios) < QUICK / 5 else []
            scores = judge.by_racing(list(dict.fromkeys(best + spread)))
        else:
            scores = judge.separately(ranked[:_SHORTLIST], method)
        return self._conclude(method, scores, {} if brief else rivals)

    @functools.cached_property
    def paces(self) -> Paces:
        """At today's counts."""
        model = self.task.scenarios[0]
        return Paces(model, np.asarray(model._initial_state), self.task.deadline)

    @functools.cached_property
    def layouts(self) -> list[Slots]:
        """The slots for each period, or for a schedule that happens once."""
        if self.task.budget.period is None:
            return [slots_for(self.task, self.paces, None, 4)]
        return [slots_for(self.task, self.paces, period, 2) for period in periods_of(self.task)]

    @functools.cached_property
    def meter(self) -> Meter:
        """One program for every candidate."""
        task, paces, slots = self.task, self.paces, self.layouts[0]
        acts = np.array([(r.strongest, r.fastest) for r in slots.rooms]) * paces.controlled[:, None]
        pace = 1.2 * paces.free + acts[:, 1].sum() / 2
        period = slots.form.period
        point = slots.even() if task.family is None else self._member(slots, lambda _: 0.5)
        shown = point.schedule() if task.family else Schedule(period, pulses=[Pulse(0.0, 0.0)])
        turns = count_turns(task.model, shown, task.deadline)
        steps = max(pace * task.deadline, 16 * max(turns), 64)
        strongest = SATURATED if task.family else acts[:, 0].max()
        parts = max(math.ceil(strongest / _PULSE_STEP), 1)
        drives = [drive_until(model, None, task.deadline) for model in task.scenarios]
        found = tuple(sorted({float(t) for drive in drives if drive.found for t in drive.breaks}))
        steps = 2 ** math.ceil(math.log2(steps))
        return Meter.of(task, Resolution(steps, parts, turns, found), point)

    def _propose(self) -> tuple[dict[str, Contender | None], list[Contender]]:
        """Fill `candidates`. Returns the rivals, and single doses spread over the dates."""
        rng, starts, spread = np.random.default_rng(self.seed), [], []
        rivals: dict[str, Contender | None] = {"at_once": None, "even": None}
        for slots in self.layouts:
            if self.task.family is not None:
                starts += [self._member(slots, lambda _: 0.5)]
                starts += [self._member(slots, rng.random) for _ in range(self.starts)]
                continue
            everyone = range(len(slots.rooms))
            plain = {"at_once": slots.single(0.0, everyone), "even": slots.even()}
            for name, point in plain.items():
                candidate = self._admit(point, fill=True)
                rivals[name] = rivals[name] or candidate
            dates = slots.span * np.append(np.arange(_DATES) / _DATES, 0.9998)
            for control in everyone:
                points = [self._filled(slots.single(date, [control])) for date in dates]
                values = np.nan_to_num([self.meter(p).merit for p in points], nan=np.inf)
                padded = np.pad(values, 1, constant_values=np.inf)
                troughs = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
                starts += [points[i] for i in troughs[np.argsort(values[troughs])][:2]]
                if len(self.layouts) == 1:
                    spread += filter(None, map(self._admit, points[::_SPREAD]))
            if len(self.layouts) == 1:
                starts.append(self._filled(plain["even"]))
                starts += [self._filled(slots.random(rng)) for _ in range(self.starts - 1)]
        for index, point in enumerate(starts):
            self._report("proposing", point, 0.0, 0.5, index / len(starts))
            self._admit(point)
            self._admit(self._descend(point, lambda p, m: self.meter(p, None, m), _STEPS)[0])
        if self.task.family is None:
            self._admit(self.layouts[0].even().times(0.0))
        return rivals, spread

    def _member(self, slots: Slots, share: Callable[[int], Any]) -> Point:
        assert self.task.family is not None
        return Point.of_family(self.task.family, slots.span, share)

    def _filled(self, point: Point) -> Point:
        return point.fitted(self.meter.spending)

    def _descend(self, point: Point, measure: Any, steps: int) -> tuple[Point, float]:
        limits, tolerance = len(self.task.names), self.tolerance or TOLERANCE
        return descend(point, measure, limits, self.optimizer, steps, tolerance)

    def _admit(self, point: Point, *, fill: bool = False) -> Contender | None:
        """The candidate for a point, made tidy, if it keeps the limits. Equal ones are one."""
        fill = fill or self.meter.spending(point) > 0.99
        for version in (point.tidied().fitted(self.meter.spending, fill=fill), point):
            found = self.meter(version)
            if not found.is_sound:
                continue
            if self.nearest is None or _fault(found) < _fault(self.nearest):
                self.nearest = found
            if _fault(found) <= 1e-6:
                new = Contender(version, float(found.value))
                for known in self.candidates:
                    if _is_same(known.schedule, new.schedule, point.span):
                        return known
                self.candidates.append(new)
                return new

    def _infeasible(self) -> Exception:
        if self.nearest is None:
            return SolveError("the mean field could not be followed under any schedule")
        excess = [self.nearest.spent - 1, *self.nearest.excess]
        name = ["the budget", *self.task.names][int(np.argmax(excess))]
        return InputError(
            f"no schedule was found that keeps {name} up to the deadline: the nearest passes it "
            f"by {max(excess):.2%}. Ease that limit, or raise the budget"
        )

    def _by_master(self, judge: Judge, candidates: list[Contender]) -> Scores:
        """Rank, and then move the winner's dates by ever shorter steps."""
        scores = judge.separately(candidates, "master")
        for halving in range(_HALVINGS * (self.task.family is None)):
            winner = verdict(scores)[0]
            point = winner.point
            step = point.span * _SPREAD / _DATES / 2 ** (1 + halving)
            near = dict.fromkeys(self._admit(point.shifted(sign * step)) for sign in (-1, 1))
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
        guesses: list[WarmPaths | None] = [None] * len(self.task.scenarios)

        def measure(point: Point, multipliers: np.ndarray) -> Measures | None:
            self._report("improving", point, 0.9, 0.9, 0.0)
            found = list(self._follow(point, guesses))
            if len(found) < len(guesses):
                return None
            return self.meter(point, Chances(*map(np.array, zip(*found, strict=True))), multipliers)

        point, gap = self._descend(start.point, measure, _ASYMPTOTIC_STEPS)
        self.candidates = []  # A small move must count as a new candidate.
        if better := self._admit(point):
            better.gap = gap
            with contextlib.suppress(SolveError):
                (score,) = judge.separately([better], "asymptotic").values()
                if score.value <= scores[start].value + 1e-4 * abs(score.value):
                    return {better: score}
        return {start: scores[start]}

    def _follow(self, point: Point, guesses: list[WarmPaths | None]) -> Iterator[tuple[Any, Any]]:
        """Each scenario's ln(chance) and slopes, from its last paths or else from a new search."""
        deadline = self.task.deadline
        for index, model in enumerate(self.task.scenarios):
            for guess in (guesses[index], None) if guesses[index] else (None,):
                if guess is None:
                    schedule = jax.device_get(point.form(point.numbers))
                    try:
                        process = process_until(model, schedule, deadline)
                        guess = Asymptotic.of(process, schedule).guess()
                    except SolveError:
                        return
                arguments = model, point.form, point.numbers, np.asarray(deadline), guess
                (value, after), slopes = _log_chance(*arguments)
                if np.isfinite(value) and np.isfinite(slopes).all():
                    guesses[index] = after
                    yield np.asarray(value), np.asarray(slopes)
                    break
            else:
                return

    def _conclude(self, method: str, scores: Scores, rivals: dict[str, Any]) -> Plan:
        task = self.task
        winner, tied, gap = verdict(scores)
        self._report("checking", winner.point, 0.9, 1.0, 0.5)
        chances = self._afresh(winner.schedule, method)
        logs = np.array([chance.log_probability for chance in chances])
        errors = np.array([chance.error for chance in chances])
        log_chance = float(over_scenarios(task, logs))
        if task.worst_case or task.quantile is not None:
            error = errors[np.argmin(abs(logs - log_chance))]
        else:
            error = np.linalg.norm(errors) / len(errors) if method == "simulate" else errors.mean()
        compared = {"unvaccinated": Schedule(), **{k: c and c.schedule for k, c in rivals.items()}}
        figures: dict[Any, float | None] = dict.fromkeys(("unvaccinated", "at_once", "even"))
        warnings = []
        for name, schedule in compared.items():
            if schedule is not None and schedule.to_dict() == winner.schedule.to_dict():
                figures[name] = log_chance
            elif schedule is not None:
                try:
                    others = [
                        chance.log_probability
                        for chance in self._afresh(schedule, method, _ROUGH[method])
                    ]
                    figures[name] = float(over_scenarios(task, np.array(others)))
                except SolveError as failure:
                    warnings.append(f"There is no {name}_probability: {failure}.")
        gap = winner.gap if method == "asymptotic" else gap
        tolerance = self.tolerance or (2 * PRECISION if method == "simulate" else TOLERANCE)
        if gap > tolerance:
            warnings.append(
                f"The gap is above the tolerance of {tolerance:g}, so a better schedule may exist. "
                "The chance is right for this one."
            )
        found, least = self.meter(winner.point), chances[int(np.argmin(logs))]
        spent = spending(task.model, found.dose_rate, found.mean_rate)
        per_head = spent["dose_rate"] and spent["dose_rate"] * task.deadline
        return Plan(
            status=Status.converged if gap <= tolerance else Status.stalled,
            schedule=winner.schedule,
            method=method,
            probability=math.exp(log_chance),
            log_probability=log_chance,
            error=float(error),
            gap=gap,
            log_rivals=figures,
            tied=tuple(candidate.schedule for candidate in tied),
            doses=per_head and per_head * float(task.model.parameters["N"]),
            scenarios=tuple(np.exp(logs).tolist()),
            chance=least,
            _constant=compared.get("even"),
            warnings=(*tie_warning(len(tied)), *least.warnings, *warnings),
            **spent,
        )

    def _afresh(
        self, schedule: Schedule, method: str, precision: float | None = None
    ) -> list[Probability]:
        """The chance in each scenario, from random numbers that no ranking has used."""

        def one(index: int, model: Model) -> Probability:
            options = {
                "deadline": self.task.deadline,
                "seed": self.seed + index,
                "precision": precision,
            }
            with contextlib.suppress(InputError, SolveError):
                return probability(model, schedule, method=method, **options)
            return probability(model, schedule, **options)

        return [one(index, model) for index, model in enumerate(self.task.scenarios)]

    def _report(self, stage: str, point: Point, first: float, last: float, done: float) -> None:
        if self.callback is not None:
            self.callback(Progress(stage, first + done * (last - first), math.nan, lambda: point))  # pyright: ignore[reportArgumentType]


@eqx.filter_jit
def _log_chance(model: Model, form: Any, numbers: Array, deadline: Scalar, guess: WarmPaths) -> Any:
    def log_chance(numbers: Array) -> tuple[Scalar, WarmPaths]:
        chance = warm_probability(model, form(numbers), deadline, guess)
        return chance.log_probability, chance._guess

    return jax.value_and_grad(log_chance, has_aux=True)(numbers)


def _fault(found: Measures) -> float:
    return float(np.max(found.excess, initial=found.spent - 1))


def _is_same(one: Schedule, other: Schedule, span: float) -> bool:
    """Whether two schedules differ by less than a planner could."""

    def parts(schedule: Schedule) -> Sequence[Any]:
        return jax.tree.flatten(
            (schedule.period, schedule.pulses, schedule.campaigns, schedule.rate, schedule.steps)
        )

    (first, layout), (second, other_layout) = parts(one), parts(other)
    pairs = zip(first, second, strict=False)
    return layout == other_layout and all(
        a is b if callable(a) else np.allclose(a, b, rtol=2e-3, atol=1e-6 * span) for a, b in pairs
    )
