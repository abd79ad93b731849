"""The computations behind a report."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._attractors.orbits import growth_rate
from .._barrier.api import barrier
from .._barrier.path import Path
from .._deadline.probability import probability
from .._errors import InputError, SolveError
from .._files.study import Study
from .._model.drive import make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.window import drive_until
from .._results.plan import timetable
from .._summary import finite_or_none
from .._tasks import run_optimize
from .choices import (
    CONSTANT,
    GIVEN,
    NOTHING,
    OPTIMUM,
    PLAN,
    Choice,
    constant_like,
    earlier,
    settled,
)
from .course import follow, state_at_zero
from .elasticities import elasticities
from .eradication import Eradication, least_multiple

_T = TypeVar("_T")
_SAME = 1e-3
"""A plan whose barrier is within this share of the optimum's needs no row of its own."""


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that a page says.

    Attributes:
        study: The study.
        model: Its model, in the hardest scenario if it has several.
        optimum: The `Optimum` within its budget, or with a deadline the `Plan`, or None.
        choices: The schedules that are compared, by label.
        label: That of the choice that the page is about.
        plan: What to do: that choice, or the optimum in round numbers.
        warnings: What limits these findings.
        shift: How much earlier the optimum is shown, where its timing is arbitrary.
        eradication: What eradicates, by the label of the choice whose multiple it is.
        elasticities: Of the barrier under the page's choice.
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

    @property
    def chosen(self) -> Choice:
        """The choice that the page is about."""
        return self.choices[self.label]

    @property
    def scenarios(self) -> str | None:
        """A sentence on what the figures stand for, if the study is robust."""
        robust = self.study.budget and self.study.budget.robust
        if not robust:
            return None
        shown = "the study's own values" if self.study.deadline else "the hardest of them"
        return (
            f"The schedule was chosen for the {robust.objective} outcome over "
            f"{len(robust.parameters)} scenarios. The figures on this page are for {shown}."
        )

    def to_dict(self) -> dict[str, Any]:
        """The main figures, for JSON."""
        result = self.chosen.chance if self.study.deadline else self.chosen.path
        assert result is not None
        figure = (
            {"probability": float(result.probability)}  # pyright: ignore[reportAttributeAccessIssue]
            if self.study.deadline
            else {"action": float((self.optimum or result).action)}
        )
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
    optimum = None if study.budget is None else run_optimize(study, **options)
    inquiry = _Inquiry(study, optimum, stage)
    return (
        inquiry.by_deadline(options.get("seed", 0)) if study.deadline else inquiry.in_the_long_run()
    )


def timing_is_free(study: Study) -> bool:
    """Whether a schedule does as well when it is moved in time as a whole."""
    blackout = study.budget and study.budget.blackout
    return study.model.season is None and not study.deadline and not blackout


class _Inquiry:
    def __init__(self, study: Study, optimum: Any, stage: Callable[[str], None]) -> None:
        self._study, self._optimum, self._stage = study, optimum, stage
        self._notes: list[str] = list(optimum.warnings if optimum else ())
        self._given = study.schedule
        if self._given is not None and self._given.poisson is not None:
            self._given = None
            self._notes += ["The study's schedule is random, and is left out. `lifetime` takes it."]
        self._label = OPTIMUM if optimum else NOTHING if self._given is None else GIVEN

    def by_deadline(self, seed: int) -> Findings:
        model, end, optimum = self._study.model, float(self._study.deadline or 0), self._optimum
        schedules = self._schedules(model, self._given and drive_until(model, self._given, end))
        # The search has the optimum's chance already, unless that is for another scenario.
        robust = self._study.budget and self._study.budget.robust
        known = {OPTIMUM: optimum.chance} if optimum and not robust else {}
        choices = {}
        for label, schedule in schedules.items():
            chance = known.get(label) or self._solve(
                label, probability, model, schedule, deadline=end, seed=seed
            )
            drive, start = drive_until(model, schedule, end), np.asarray(model._initial_state)
            course = self._attempt(
                f"The course under “{label}”", follow, model, drive, start, 0, end
            )
            choices[label] = Choice(schedule, chance=chance, tally=course, course=course)
        plan = choices[self._label]
        warnings = tuple(dict.fromkeys([*self._notes, *plan.chance.warnings]))
        return Findings(self._study, model, optimum, choices, self._label, plan, warnings)

    def in_the_long_run(self) -> Findings:
        optimum = self._optimum
        model = self._study.model if optimum is None else optimum.path._model
        schedules = self._schedules(model, self._given and make_drive(model, self._given))
        practical = optimum and (optimum.plan or optimum.schedule)
        if optimum and not math.isclose(
            optimum.plan_action or optimum.action, optimum.action, rel_tol=_SAME
        ):
            schedules[PLAN] = practical
        choices = {}
        for label, schedule in schedules.items():
            known = optimum.path if optimum and label == OPTIMUM else None
            path = known or self._solve(label, barrier, model, schedule)
            tally = self._attempt(
                f"The count of cases under “{label}”", settled, model, schedule, path
            )
            choices[label] = Choice(schedule, path, tally=tally)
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
        entries = timetable(schedule, self._study.model.controls)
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
            what = f"The eradicating budget for “{label}”"
            result = self._attempt(what, lambda s: [least_multiple(model, s, solver)], shape)
            found |= {label: result[0]} if result else {}
        return found

    def _solve(
        self, label: str, function: Callable[..., _T], *args: Any, **named: Any
    ) -> _T | None:
        if label != self._label:
            return self._attempt(f"Extinction under “{label}”", function, *args, **named)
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
