"""Optimisations on fixed cells over a region: one full search, and batches that start from it."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._barrier.api import barrier
from .._barrier.cold import is_upper_bound
from .._batch import map_points
from .._compile import cached_jit
from .._control.descent import Descent
from .._control.task import Task
from .._errors import InputError, SolveError
from .._model.budget import Budget
from .._model.checks import implied_caps
from .._model.model import Model
from .._optimize.descent import AMOUNTS, descent
from .._results.netcdf import flatten
from .._status import Status
from .._tasks import budget_of
from .._types import pytree, stacked, static
from .grid import Place, Points, by_distance
from .job import Figures, Job, Records

_TOLERANCE = 1e-5
_MESH_NOISE = 3e-6
"""Actions that differ by a smaller share, beyond their errors, may be one path's."""
_FOLLOWED = (
    "This follows one route, and compares only its phases: take the action as an upper bound. "
    "`optimize` with this schedule as its guess checks it."
)

_Point = tuple[Model, dict[str, Any]]
"""The scenarios, and the budget's numbers."""


def solve_region(job: Job, points: Points, anchor: Place, width: int) -> Records:
    """The anchor's figures, then those of the points that converge from it, `width` at a time.

    Each time their number has doubled, and at the end, a full search checks the farthest. If it
    finds a lower path, the points since the last check are left for a nearer anchor.
    """
    study, options = job.at(points[anchor])
    task, records, pending = Task(study.model, budget_of(study)), [], []
    if not task.has_budget:
        raise SolveError("an empty budget leaves nothing to put on cells. `barrier` has its action")
    try:
        start = descent(task.model, task.budget, cells=options["cells"], anchors=[task.budget])
    except SolveError as error:
        if error.status != "eradicated":
            raise
        return [
            (anchor, {"status": "eradicated", "action": 0.0, "barrier": 0.0, "upper_bound": 0.0})
        ]
    if start._problem.eradicated:
        raise SolveError("the budget eradicates some scenarios but not all. Leave out `cells`")
    alike, formulas = _alike(job, points, anchor, task), _Formulas(_formulas(task.budget))
    some = list(itertools.islice(alike, width))
    while some:
        places, tasks, inputs = zip(*some, strict=True)
        results, before = (
            jax.device_get(_optimise(start, formulas, stacked(inputs, width))),
            len(pending),
        )
        for row, (place, each) in enumerate(zip(places, tasks, strict=True)):
            result = jax.tree.map(lambda a, row=row: a[row], results)
            if place == anchor and not result["status"].ok:
                raise SolveError("the path could not be followed on these cells. Leave out `cells`")
            if place == anchor:
                records.append((place, _figures(each, result, _searched(each, result))))
            elif result["status"] == Status.converged:
                pending.append((place, each, result))
        fruitful = 2 * (len(pending) - before + (anchor in places)) >= len(places)
        some = list(itertools.islice(alike, width)) if fruitful else []
        if pending and (len(pending) >= len(records) or not some):
            *others, (place, each, result) = pending
            if (warnings := _searched(each, result)) is None:
                break
            records += [(other, _figures(*rest, None)) for other, *rest in others]
            records, pending = [*records, (place, _figures(each, result, warnings))], []
    return records


def _searched(task: Task, result: dict[str, Any]) -> list[str] | None:
    """The warnings of a full search under a result's schedule; None unless it has that action."""
    try:
        paths = [barrier(model, result["schedule"], tolerance=1e-6) for model in task.scenarios]
    except SolveError:
        return None
    action, errors = task.combined([path.action for path in paths]), [path.error for path in paths]
    if abs(action - result["action"]) > result["error"] + max(errors) + _MESH_NOISE * action:
        return None
    return list(dict.fromkeys(warning for path in paths for warning in path.warnings))


def _alike(
    job: Job, points: Points, anchor: Place, task: Task
) -> Iterator[tuple[Place, Task, _Point]]:
    """The points that the anchor's compiled program serves, nearest first."""
    for place in by_distance(points, anchor):
        with contextlib.suppress(InputError):
            study = job.at(points[place])[0]
            other = Task(study.model, budget_of(study))
            if other.has_budget and _form(other) == _form(task):
                yield place, other, (stacked(other.scenarios), _numbers(other))


def _numbers(task: Task) -> dict[str, Any]:
    """Those of a budget that a descent can take traced."""
    names = (*AMOUNTS, "max_rate", "max_prevalence", *["period"] * task.is_autonomous)
    numbers = {name: getattr(task.budget, name) for name in names}
    return jax.tree.map(
        np.float64, numbers | {"limits": [each["at_most"] for each in task.budget.limits]}
    )


def _formulas(budget: Budget) -> tuple[tuple[str, str], ...]:
    return tuple((each["name"], each["mean"]) for each in budget.limits)


def _form(task: Task) -> tuple[Any, ...]:
    """All else that defines a task."""
    budget, ceilings = task.budget, [implied_caps(model).tolist() for model in task.scenarios]
    fixed = task.windows, budget.minimize, task.worst_case, task.quantile, _formulas(budget)
    period = None if task.is_autonomous else (budget.period, task.model.season)
    return jax.tree.structure((task.scenarios, _numbers(task))), ceilings, period, *fixed


@pytree
class _Formulas:
    """The name and the formula of each of a budget's `limits`."""

    pairs: tuple[tuple[str, str], ...] = static()


@cached_jit
def _optimise(start: Descent, formulas: _Formulas, points: _Point) -> dict[str, Any]:
    def optimised(point: _Point) -> dict[str, Any]:
        models, numbers = point
        rows = zip(formulas.pairs, numbers["limits"], strict=True)
        limits = [{"name": name, "mean": mean, "at_most": most} for (name, mean), most in rows]
        fields: dict[str, Any] = numbers | {"limits": limits}
        run = start._with(models=models).with_budget(Budget(**fields))
        run, names = (
            run.solve(_TOLERANCE),
            ("status", "action", "error", "gap", "spent", "schedule"),
        )
        return {name: getattr(run, name) for name in names}

    return map_points(optimised, points)


def _figures(task: Task, result: dict[str, Any], searched: list[str] | None) -> Figures:
    numbers = {name: float(result[name]) for name in ("action", "error", "gap", "spent")}
    warnings = [_FOLLOWED] if searched is None else searched
    return numbers | {
        "status": result["status"].name,
        "barrier": numbers["action"] * float(task.model.parameters["N"]),
        "upper_bound": float(is_upper_bound(warnings)),
        **flatten({"warnings": warnings, "schedule": result["schedule"].to_dict()}),
    }
