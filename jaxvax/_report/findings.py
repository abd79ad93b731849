"""The computations behind a report."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._attractors.orbits import growth_rate
from .._barrier.api import barrier
from .._barrier.path import Path
from .._errors import InputError, SolveError
from .._files.study import Study
from .._finite.chance import as_result
from .._finite.chance_methods import ChanceMethods
from .._finite.lifetime import Lifetime, lifetime
from .._finite.probability import probability
from .._finite.process import make_process, process_until
from .._finite.start import has_imports
from .._model.drive import make_drive, with_amounts
from .._model.goal import Criterion
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.window import drive_until
from .._results.plan import timetable
from .._summary import finite_or_none
from .._tasks import goal_of, run_optimize, unused_scenarios
from .choices import (
    CONSTANT,
    GIVEN,
    MATCHED,
    NOTHING,
    OPTIMUM,
    PLAN,
    Choice,
    constant_like,
    earlier,
    settled,
)
from .course import follow, state_at_zero
from .elasticities import Change, chance_changes, elasticities
from .eradication import Eradication, least_multiple
from .units import ENDLESS, Units
from .words import Words

_T = TypeVar("_T")
_SAME = 1e-3
"""A plan whose barrier is within this share of the optimum's needs no row of its own."""
_RIVAL_EFFORT, _SAME_DOSES = 0.4, 0.02
"""The effort for a chance that is only compared, and a share of the doses that is no difference."""
_STAND_IN_EFFORT = 0.03
"""Of the master equation's allowance: seconds, for a mean time that the formula does not give."""


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that a page says.

    Attributes:
        study: The study, without a deadline that it gives no counts for.
        model: Its model, in the hardest scenario if it has several.
        optimum: The `Optimum` within its budget, or with a deadline the `Plan`, or None.
        choices: The schedules that are compared, by label.
        label: That of the choice that the page is about.
        plan: What to do: that choice, or the optimum in round numbers.
        warnings: What limits these findings.
        shift: How much earlier the optimum is shown, where its timing is arbitrary.
        eradication: What eradicates, by the label of the choice whose multiple it is.
        elasticities: Of the barrier under the page's choice.
        changes: Of the chance under that choice, with each parameter.
    """

    study: Study
    model: Model
    optimum: Any
    choices: dict[str, Choice]
    label: str
    plan: Choice
    warnings: tuple[str, ...]
    shift: float = 0.0
    eradication: dict[str, Eradication | None] = dataclasses.field(default_factory=dict)
    elasticities: dict[str, float] = dataclasses.field(default_factory=dict)
    changes: Sequence[Change] = ()

    @functools.cached_property
    def words(self) -> Words:
        """The study's own."""
        return Words(self.study)

    @property
    def units(self) -> Units:
        """The study's unit of time and its calendar."""
        return Units(self.study.time_unit, self.study.start)

    @property
    def chosen(self) -> Choice:
        """The choice that the page is about."""
        return self.choices[self.label]

    @property
    def has_even_rounds(self) -> bool:
        """Whether evenly spaced rounds stand in for the constant rate."""
        constant = self.choices.get(CONSTANT)
        return bool(constant and constant.schedule and constant.schedule.pulses)

    def heading(self, label: str) -> str:
        """What the page calls a choice."""
        even = label == CONSTANT and self.has_even_rounds
        return "Evenly spaced rounds" if even else self.words.choice(label)

    @property
    def has_imports(self) -> bool:
        """Whether infection comes from outside, so that a fade-out does not last."""
        return has_imports(self.model)

    @property
    def scenarios(self) -> str | None:
        """A sentence on what the figures stand for, if the optimum is robust."""
        robust = self.optimum and self.study.budget and self.study.budget.robust
        if not robust:
            return None
        shown = "the study's own values" if self.study.deadline else "the hardest of them"
        return (
            f"The schedule was chosen for the {robust.objective} outcome over "
            f"{len(robust.parameters)} scenarios. The figures on this page are for {shown}."
        )

    def to_dict(self) -> dict[str, Any]:
        """The main figures, for JSON."""
        chosen = self.chosen
        result = chosen.chance or chosen.path or chosen.lifetime
        assert result is not None
        if self.study.deadline:
            figure = {"probability": float(chosen.chance.probability)}
            figure |= {k: v for k in ("samples", "silence") if (v := getattr(chosen.chance, k))}
        else:
            action = chosen.path and float((self.optimum or chosen.path).action)
            figure = {"action": action, "log_mean_time": finite_or_none(chosen.log_time)}
        eradicating = {
            label: found and {k: finite_or_none(getattr(found, k)) for k in found._fields[2:]}
            for label, found in self.eradication.items()
        }
        return {
            "status": result.status.name,
            **figure,
            "eradicating_budget": {
                "constant" if label == CONSTANT else "schedule": rates
                for label, rates in eradicating.items()
            },
            "elasticities": self.elasticities,
            "warnings": list(self.warnings),
        }


def investigate(study: Study, stage: Callable[[str], None], **options: Any) -> Findings:
    """Optimise if the study has a budget, and compare. `stage` is told what is being worked on."""
    notes = []
    if study.deadline:
        try:
            process_until(study.model, study.schedule, study.deadline)
        except InputError as error:
            # The commands for the long run need no counts to start from.
            try:
                make_process(study.model, study.schedule, None)
            except InputError:
                raise error from None
            study = dataclasses.replace(study, deadline=None, budget=None, goal="fade_out")
            notes = [f"The [deadline] and any [budget] are left out: {error}."]
    inquiry = _Inquiry(study, stage, notes, options)
    return inquiry.by_deadline() if study.deadline else inquiry.in_the_long_run()


def timing_is_free(study: Study) -> bool:
    """Whether a schedule does as well when it is moved in time as a whole."""
    blackout = study.budget and study.budget.blackout
    return study.model.season is None and not study.deadline and not blackout


class _Inquiry:
    def __init__(
        self, study: Study, stage: Callable[[str], None], notes: list[str], options: dict[str, Any]
    ) -> None:
        self._study, self._stage, self._notes = study, stage, notes
        self._seed, self._optimum = options.get("seed", 0), None
        if study.budget is not None and options.keys() & {"starts", "checkpoint"}:
            # These ask for the search itself, and may be what is at fault.
            self._optimum = run_optimize(study, **options)
        elif study.budget is not None:
            self._optimum = self._attempt("The optimum", run_optimize, study, **options)
        optimum = self._optimum
        unused = [] if study.deadline else unused_scenarios(study)
        self._notes += optimum.warnings if optimum else unused
        self._given, self._words = study.schedule, Words(study)
        if self._given is not None and self._given.poisson is not None:
            self._given = None
            taker = "probability" if study.deadline else "lifetime"
            self._notes += [f"The study's schedule is random, and is left out. `{taker}` takes it."]
        if self._given is not None and not study.deadline:
            self._given = with_amounts(study.model, self._given)
        self._label = OPTIMUM if optimum else NOTHING if self._given is None else GIVEN

    def by_deadline(self) -> Findings:
        model, end, optimum = self._study.model, float(self._study.deadline or 0), self._optimum
        schedules = self._schedules(model, self._given and drive_until(model, self._given, end))
        choices = {label: self._dated(label, schedule) for label, schedule in schedules.items()}
        matched = optimum and GIVEN in choices and self._attempt(MATCHED, self._matched, choices)
        choices |= {MATCHED: self._dated(MATCHED, matched.schedule)} if matched else {}
        plan = choices[self._label]
        methods, figures = (
            self._methods(plan.schedule),
            (plan.chance.method, float(plan.chance.probability)),
        )
        changes = self._attempt("Sensitivity", chance_changes, methods, *figures)
        warnings = tuple(dict.fromkeys([*self._notes, *plan.chance.warnings]))
        found = Findings(self._study, model, optimum, choices, self._label, plan, warnings)
        return dataclasses.replace(found, changes=changes or ())

    def _dated(self, label: str, schedule: Schedule | None) -> Choice:
        """A schedule with its chance and course. The page's own has its samples and silence."""
        study, model, end = self._study, self._study.model, float(self._study.deadline or 0)

        def chance() -> Any:
            if label != self._label:
                methods = dataclasses.replace(
                    self._methods(schedule), effort=_RIVAL_EFFORT, rough=True
                )
                return as_result(methods.process, methods.auto())
            if label == OPTIMUM and not (study.robust or study.surveillance):
                return self._optimum and self._optimum.chance
            options = {"seed": self._seed, "robust": study.robust, **goal_of(study)}
            return probability(model, schedule, deadline=end, **options)

        drive, start = drive_until(model, schedule, end), np.asarray(model._initial_state)
        what = f"The count of cases under “{self._words.choice(label)}”"
        course = self._attempt(what, follow, model, drive, start, 0, end)
        return Choice(schedule, chance=self._solve(label, chance), tally=course, course=course)

    def _methods(self, schedule: Schedule | None) -> ChanceMethods:
        study, end = self._study, float(self._study.deadline or 0)
        criterion = Criterion.of(study.model, end, study.goal, study.surveillance)
        process = process_until(study.model, schedule, end, criterion=criterion)
        return ChanceMethods(process, seed=self._seed)

    def _matched(self, choices: dict[str, Choice]) -> Any:
        """The optimum on the doses of the study's own schedule, if the page's takes other doses."""
        study, budget, (own, best) = (
            self._study,
            self._study.budget,
            (choices[k].tally for k in (GIVEN, OPTIMUM)),
        )
        if budget is None or budget.doses is None or own is None or best is None:
            return None
        doses, spent = (float(tally.doses @ study.model._costs) for tally in (own, best))
        if not doses > 0 or math.isclose(doses, spent, rel_tol=_SAME_DOSES):
            return None
        given = drive_until(study.model, self._given, study.deadline).pulse_dose > 0
        rounds = int((given & study.model._network.has_rounds).sum())
        # It gets the same doses, and no more rounds to pay for.
        changes = {"doses": doses * (1 + 1e-6), "round_cost": 0.0, "target_probability": None}
        if budget.round_cost and rounds:
            changes["max_campaigns"] = min(rounds, budget.max_campaigns or rounds)
        other = dataclasses.replace(study, budget=dataclasses.replace(budget, **changes))
        return run_optimize(other, seed=self._seed, starts=1, brief=True, effort=_RIVAL_EFFORT)

    def in_the_long_run(self) -> Findings:
        optimum = self._optimum
        model = self._study.model if optimum is None else optimum.path._model
        schedules = self._schedules(model, self._given and make_drive(model, self._given))
        practical = optimum and (optimum.plan or optimum.schedule)
        if optimum and not math.isclose(
            optimum.plan_action or optimum.action, optimum.action, rel_tol=_SAME
        ):
            schedules[PLAN] = practical
        self._stage(self._label)
        try:
            own = optimum.path if optimum else barrier(model, schedules[self._label])
        except (InputError, SolveError) as error:
            return self._without_barrier(schedules, error)
        choices = {}
        for label, schedule in schedules.items():
            path = own if label == self._label else self._solve(label, barrier, model, schedule)
            tally = self._attempt(
                f"The count of cases under “{self._words.choice(label)}”",
                settled,
                model,
                schedule,
                path,
            )
            time = path and self._stand_in(model, schedule, path)
            choices[label] = Choice(schedule, path, lifetime=time, tally=tally)
        main, shift = choices[self._label], self._shift(optimum and optimum.schedule)
        assert main.path is not None
        plan = main
        if practical is not None:
            practical = earlier(practical, self._shift(practical))
            plan = Choice(
                practical, tally=self._attempt("The plan's doses", settled, model, practical)
            )
        untreated, solved = choices[NOTHING].path, main.path.status == "converged"
        endemic = untreated if untreated is not None and untreated.status == "converged" else None
        shown = {PLAN: practical, OPTIMUM: optimum and earlier(optimum.schedule, shift)}
        courses = endemic and self._attempt(
            "The first years", _with_courses, choices, endemic, shown
        )
        slopes = solved and self._attempt("Sensitivity", elasticities, main.path, main.schedule)
        eradication = self._eradication(model, choices, plan, endemic) if endemic else {}
        return Findings(
            study=self._study,
            model=model,
            optimum=optimum,
            choices=courses or choices,
            label=self._label,
            plan=plan,
            warnings=tuple(dict.fromkeys([*self._notes, *main.path.warnings])),
            shift=shift,
            eradication=eradication,
            elasticities=slopes or {},
        )

    def _without_barrier(self, schedules: dict[str, Schedule | None], cause: Exception) -> Findings:
        """The mean times alone, by the methods that need no attractor."""
        model, choices = self._study.model, {}
        self._notes.append(f"There is no barrier, so the times are from `lifetime`: {cause}.")
        for label in sorted(schedules, key=lambda label: label != self._label):
            try:
                time = self._solve(label, lifetime, model, schedules[label], seed=self._seed)
            except (InputError, SolveError) as error:
                if str(error) != str(cause):
                    error.args = (f"{error}. Nor is there a barrier: {cause}",)
                raise
            choices[label] = Choice(schedules[label], lifetime=time)
        plan, choices = choices[self._label], {label: choices[label] for label in schedules}
        warnings = tuple(dict.fromkeys([*self._notes, *plan.lifetime.warnings]))
        return Findings(self._study, model, None, choices, self._label, plan, warnings)

    def _stand_in(self, model: Model, schedule: Schedule | None, path: Path) -> Lifetime | None:
        """The master equation's time, if the formula gives none and the states are few."""
        has_time = Choice(schedule, path).log_time is not None
        if has_time or path.status != "converged" or path.barrier > ENDLESS:
            return None
        with contextlib.suppress(InputError, SolveError):
            return lifetime(model, schedule, method="master", effort=_STAND_IN_EFFORT)

    def _schedules(self, model: Model, given: Any) -> dict[str, Schedule | None]:
        """The choices. Without a budget, the constant rate has the mean of the `given` drive."""
        optimum, schedules = self._optimum, {GIVEN: self._given}
        if optimum is not None:
            schedules |= {CONSTANT: optimum._constant, OPTIMUM: optimum.schedule}
        elif self._given is not None and self._given._varies:
            schedules[CONSTANT] = constant_like(model, given.mean())
        return {NOTHING: None} | {k: v for k, v in schedules.items() if v is not None}

    def _shift(self, schedule: Schedule | None) -> float:
        """When an optimised schedule resumes after its longest pause, if its timing is free."""
        if schedule is None or schedule.period is None or not timing_is_free(self._study):
            return 0.0
        entries = timetable(schedule, self._study.model)
        spans = np.array([(e.start, e.length) for e in entries if e.start is not None])
        if not len(spans):
            return 0.0
        starts, lengths = spans.T
        pauses = np.diff(starts, prepend=starts[-1] - schedule.period) - np.roll(lengths, 1)
        return float(starts[np.argmax(pauses)])

    def _eradication(
        self, model: Model, choices: dict[str, Choice], plan: Choice, endemic: Path
    ) -> dict[str, Eradication | None]:
        if not model.controls:
            return {}
        means = make_drive(model, choices.get(CONSTANT, plan).schedule).mean()
        means = means if means.any() else means + 1 / _settling_time(endemic)
        shapes = {CONSTANT: constant_like(model, means)}
        if (
            plan.schedule is not None
            and plan.schedule._varies
            and make_drive(model, plan.schedule).mean().any()
        ):
            shapes[self._label] = plan.schedule
        solver, found = endemic._trajectories()[1].system.solver, {}
        for label, shape in shapes.items():
            # A failure gives None, and a search that finds no threshold gives [None].
            what = f"The eradicating budget for “{self._words.choice(label)}”"
            result = self._attempt(what, lambda s: [least_multiple(model, s, solver)], shape)
            found |= {label: result[0]} if result else {}
        return found

    def _solve(
        self, label: str, function: Callable[..., _T], *args: Any, **named: Any
    ) -> _T | None:
        if label != self._label:
            return self._attempt(
                f"Extinction under “{self._words.choice(label)}”", function, *args, **named
            )
        self._stage(label)
        return function(*args, **named)

    def _attempt(
        self, what: str, function: Callable[..., _T], *args: Any, **named: Any
    ) -> _T | None:
        """The main result is worth a page even if a comparison fails."""
        self._stage(what)
        try:
            return function(*args, **named)
        except (InputError, SolveError) as error:
            return self._notes.append(f"{what} is left out: {error}.")


def _settling_time(path: Path) -> float:
    """The time in which a disturbance of the endemic state falls to 2%."""
    return 4 / -growth_rate(path._trajectories()[1])


def _with_courses(
    choices: dict[str, Choice], untreated: Path, shown: dict[str, Schedule | None]
) -> dict[str, Choice]:
    """Each choice with its course from the unvaccinated endemic state, until it has settled.

    `shown` has the schedules that the page moves in time.
    """
    model = untreated._model
    start = state_at_zero(model, make_drive(model, None), untreated._trajectories()[1])
    drives = {k: make_drive(model, shown.get(k, choice.schedule)) for k, choice in choices.items()}
    period = max((float(d.period) for d in drives.values() if d.forced), default=0.0)
    span = _settling_time(untreated)
    span = float(np.clip(np.ceil(span / period), 5, 30)) * period if period else span
    return {
        label: dataclasses.replace(choices[label], course=follow(model, drive, start, 0.0, span))
        for label, drive in drives.items()
    }
