"""The computations behind a report."""

import dataclasses
from typing import Any

from .._attractors.states import States, states
from .._barrier.api import barrier
from .._barrier.path import Path
from .._control.optimum import Optimum
from .._errors import InputError, SolveError
from .._files.study import Study
from .._model.drive import make_drive
from .._model.schedule import Schedule
from .._tasks import run_optimize
from .elasticities import elasticities

NOTHING, CONSTANT = "No vaccination", "A constant rate"


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that a page says.

    Attributes:
        study: The study.
        states: The unvaccinated states of the path's scenario, if they could be found.
        optimum: The `Optimum` within its budget, or None if it has no budget.
        schedule: The optimal schedule, or else the study's own, or None.
        path: The path under that schedule.
        actions: The action of each choice, by a label.
        elasticities: Of the barrier under that schedule.
        warnings: What limits these findings.
    """

    study: Study
    states: States | None
    optimum: Optimum | None
    schedule: Schedule | None
    path: Path
    actions: dict[str, float]
    elasticities: dict[str, float]
    warnings: tuple[str, ...]

    @property
    def action(self) -> float:
        """The action under the schedule."""
        return float((self.optimum or self.path).action)

    @property
    def scenarios(self) -> str | None:
        """A sentence on what the barriers stand for, if the study is robust."""
        robust = self.study.budget and self.study.budget.robust
        if not robust:
            return None
        return f"Each barrier is the {robust.objective} over {len(robust.parameters)} scenarios."

    def to_dict(self) -> dict[str, Any]:
        """The main figures, for JSON."""
        return {
            "status": self.path.status.name,
            "action": self.action,
            "elasticities": self.elasticities,
            "warnings": list(self.warnings),
        }


def investigate(study: Study, **options: Any) -> Findings:
    """Optimise if the study has a budget, and otherwise assess its schedule."""
    model, schedule, optimum, notes = study.model, study.schedule, None, []

    def attempt(what: str, function: Any, *args: Any) -> Any:
        """The main result is worth a page even if a comparison fails."""
        try:
            return function(*args)
        except (InputError, SolveError) as error:
            return notes.append(f"{what} is left out: {error}.")

    if study.budget is not None:
        optimum = run_optimize(study, **options)
        schedule, path, actions = optimum.schedule, optimum.path, _rivals(optimum)
    else:
        if schedule is not None and schedule.poisson is not None:
            schedule = None
            notes.append("The study's schedule is random, and is left out. `lifetime` assesses it.")
        path = barrier(model, schedule)
        rivals = _alternatives(study, schedule).items()
        paths = {k: attempt(f"“{k}”", barrier, model, rival) for k, rival in rivals}
        paths["The given schedule" if schedule else NOTHING] = path
        actions = {label: float(found.action) for label, found in paths.items() if found}
    solved = path.status == "converged"
    slopes = attempt("Sensitivity", elasticities, path, schedule) if solved else None
    unvaccinated = attempt("The unvaccinated state", states, path._model)
    warnings = (*(optimum or path).warnings, *notes)
    return Findings(study, unvaccinated, optimum, schedule, path, actions, slopes or {}, warnings)


def _rivals(optimum: Optimum) -> dict[str, float]:
    actions = {
        NOTHING: optimum.unvaccinated,
        CONSTANT: optimum.constant_action,
        "The best single pulse": optimum.pulse_action,
        "The plan": optimum.plan_action,
        "The exact optimum": optimum.action,
    }
    return {label: float(action) for label, action in actions.items() if action is not None}


def _alternatives(study: Study, schedule: Schedule | None) -> dict[str, Schedule | None]:
    """No schedule, and the constant one with the same mean rate of each control."""
    if schedule is None or not schedule._varies:
        return {NOTHING: None} if schedule else {}
    means = make_drive(study.model, schedule).mean()
    return {
        NOTHING: None,
        CONSTANT: Schedule(rate=dict(zip(study.model.controls, means, strict=True))),
    }
