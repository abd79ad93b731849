"""Optimisations on fixed cells over a region: one full search, and batches that start from it."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._batch import map_points
from .._compile import cached_jit
from .._control.descent import Descent
from .._control.task import Task
from .._errors import InputError, SolveError
from .._files.study import Study
from .._model.budget import Budget
from .._model.model import Model
from .._optimize.descent import descent, is_alike
from .._results.netcdf import flatten
from .._status import Status
from .._tasks import budget_of
from .._types import stacked
from .grid import Place, Points, by_distance
from .job import Figures, Job, Records

_TOLERANCE = 1e-5
_AMOUNTS = ("period", "dose_rate", "mean_rate", "max_stock")
_FOLLOWED = (
    "This follows one route, and compares only its phases: the action is an upper bound. "
    "`optimize` with this schedule as its guess checks it."
)

_Point = tuple[Model, dict[str, Any]]


def solve_region(job: Job, points: Points, anchor: Place, width: int) -> Records:
    """The anchor's figures, then those of the points that converge from it, `width` at a time."""
    study, options = job.at(points[anchor])
    task, records = Task(study.model, budget_of(study)), []
    try:
        start = descent(task.model, task.budget, cells=options["cells"], anchors=[task.budget])
    except SolveError as error:
        if error.status != "eradicated":
            raise
        return [(anchor, {"status": "eradicated", "action": 0.0, "barrier": 0.0})]
    alike = _alike(job, points, anchor, task)
    while some := list(itertools.islice(alike, width)):
        places, inputs = zip(*some, strict=True)
        results, before = jax.device_get(_optimise(start, stacked(inputs, width))), len(records)
        for row, (place, (model, _)) in enumerate(zip(places, inputs, strict=True)):
            result = jax.tree.map(lambda a, row=row: a[row], results)
            status = result["status"]
            if place == anchor and not status.ok:
                raise SolveError("the path could not be followed on these cells. Leave out `cells`")
            if place == anchor or status == Status.converged:
                records.append((place, _figures(model, result)))
        if 2 * (len(records) - before) < len(places):
            break
    return records


def _alike(job: Job, points: Points, anchor: Place, task: Task) -> Iterator[tuple[Place, _Point]]:
    """The points that the anchor's compiled program serves, nearest first."""
    for place in by_distance(points, anchor):
        with contextlib.suppress(InputError):
            study = job.at(points[place])[0]
            budget = budget_of(study)
            other = Task(study.model, budget)
            same = jax.tree.structure(other.model) == jax.tree.structure(task.model)
            same &= (
                np.array_equal(other.caps, task.caps) and other.model.season == task.model.season
            )
            if same and is_alike(task, budget) and 0 not in _amounts(study, task).values():
                yield place, (study.model, jax.tree.map(np.float64, _amounts(study, task)))


def _amounts(study: Study, task: Task) -> dict[str, Any]:
    amounts = {name: getattr(study.budget, name) for name in _AMOUNTS[not task.is_autonomous :]}
    return {name: value for name, value in amounts.items() if value is not None}


def _optimised(start: Descent, point: _Point) -> dict[str, Any]:
    run = (
        start._with(models=jax.tree.map(lambda a: a[None], point[0]))
        .with_budget(Budget(**point[1]))
        .solve(_TOLERANCE)
    )
    names = "status", "action", "error", "gap", "spent", "schedule"
    return {name: getattr(run, name) for name in names}


@cached_jit
def _optimise(start: Descent, points: _Point) -> dict[str, Any]:
    return map_points(functools.partial(_optimised, start), points)


def _figures(model: Model, result: dict[str, Any]) -> Figures:
    numbers = {name: float(result[name]) for name in ("action", "error", "gap", "spent")}
    return numbers | {
        "status": result["status"].name,
        "barrier": numbers["action"] * float(model.parameters["N"]),
        "warnings": _FOLLOWED,
        **flatten({"schedule": result["schedule"].to_dict()}),
    }
