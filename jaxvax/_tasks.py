"""The computations on a study, as a command or a sweep asks for them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from ._errors import InputError
from ._files.study import Study
from ._model.budget import Budget


def run_barrier(study: Study, **options: Any) -> Any:
    """The barrier under the study's schedule."""
    from ._barrier.api import barrier

    return barrier(study.model, study.schedule, **options)


def run_optimize(study: Study, **options: Any) -> Any:
    """The best schedule within the study's budget."""
    budget = budget_of(study)
    from ._optimize.optimize import optimize

    schedule = study.schedule
    if (
        study.deadline
        and schedule
        and not schedule.poisson
        and study.model._network.has_rounds.any()
    ):
        options.setdefault("guess", schedule)
    best = optimize(study.model, budget, deadline=study.deadline, **goal_of(study), **options)
    return dataclasses.replace(best, _clock=study._clock) if study.deadline else best


def run_response(study: Study, period: float | None = None, **options: Any) -> Any:
    """The response to weak doses. The period defaults to the budget's, then the schedule's."""
    from ._response.response import response

    stated = [section.period for section in (study.budget, study.schedule) if section]
    periods = [p for p in (period, *stated) if p is not None and not isinstance(p, tuple)]
    return response(study.model, float(periods[0]) if periods else None, **options)


def run_lifetime(study: Study, **options: Any) -> Any:
    """The mean time to extinction under the study's schedule."""
    from ._finite.lifetime import lifetime

    return lifetime(study.model, study.schedule, **options)


def run_probability(study: Study, **options: Any) -> Any:
    """The chance of extinction by the study's deadline, under its schedule."""
    deadline = deadline_of(study)
    from ._finite.probability import probability

    options |= {"deadline": deadline, "robust": study.robust, **goal_of(study)}
    return probability(study.model, study.schedule, **options)


def goal_of(study: Study) -> dict[str, Any]:
    """The arguments that say what counts as success at the study's deadline."""
    return {"goal": study.goal, "surveillance": study.surveillance}


def deadline_of(study: Study) -> float:
    """The study's deadline, which must exist."""
    if study.deadline is None:
        raise InputError(
            "deadline: `probability` needs a [deadline], such as at = 5.0. "
            "On the command line that is --set deadline.at=5"
        )
    return study.deadline


def takes_imports(task: str, study: Study) -> bool:
    """Whether a task allows an influx of infected."""
    dated = task == "optimize" and bool(study.deadline)
    return dated or task in ("check", "lifetime", "probability", "report")


def unused_scenarios(study: Study) -> list[str]:
    """A warning for figures that come from no optimum, if the study has scenarios."""
    return [
        "[robust] is not used: the figures are for the study's own [parameters]. "
        "Only `optimize` and `probability` read the scenarios. Try one with --set, or several "
        "with `sweep`."
    ] * bool(study.robust)


def unused_sections(task: str, study: Study) -> list[str]:
    """Warnings on the parts of a study that a reader would expect in a task's figures."""
    warnings = [] if task in ("check", "optimize", "probability") else unused_scenarios(study)
    schedule = study.schedule
    if study.deadline and task in ("barrier", "response"):
        warnings.append(
            "[deadline] is not used: the figures are for the long run, from the endemic state. "
            "`probability` gives the chance of extinction by the deadline."
        )
    if task == "response" and schedule and (schedule._varies or schedule._rates):
        warnings.append(
            "The pulses, campaigns and rate of [schedule] are not used: this is the response of "
            "the model with no vaccination. `barrier` gives the action under the schedule."
        )
    return warnings


def budget_of(study: Study) -> Budget:
    """The study's budget, which must exist."""
    if study.budget is None:
        raise InputError(
            "budget: `optimize` needs a [budget], such as period = 1.0 and dose_rate = 0.02"
        )
    return study.budget


class Computation(NamedTuple):
    """A computation, and what a sweep may ask of it."""

    run: Callable[..., Any]
    figure: str
    """The main figure of its result."""
    options: tuple[str, ...]
    variable: tuple[str, ...] = ()
    """The options that can be an axis."""


TASKS = {
    "barrier": Computation(run_barrier, "action", ("tolerance",)),
    "optimize": Computation(
        run_optimize, "action", ("seed", "starts", "brief", "method", "cells", "effort")
    ),
    "response": Computation(run_response, "slope", ("period", "control"), ("period",)),
    "lifetime": Computation(
        run_lifetime,
        "mean_time",
        ("method", "size", "horizon", "seed", "precision", "effort"),
        ("size", "horizon"),
    ),
    "probability": Computation(
        run_probability, "probability", ("method", "seed", "precision", "effort")
    ),
}
