"""Barriers over a region: one full search, and warm solves spreading out from it.

A warm solve follows one attractor and one branch. It stands in for the full search only where
the rates are constant in time, its error meets the tolerance, and the attractor is the only one
both at the anchor and at the region's corners.
"""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._attractors.states import checked_drive
from .._attractors.survey import survey
from .._barrier.api import as_path, eradicated
from .._barrier.cold import Found, path_warnings, size_warnings, solve_cold
from .._barrier.goals import choose_goal
from .._barrier.path import Path
from .._barrier.warm import warm_path
from .._barrier.warm_start import WarmStart
from .._compile import cached_jit
from .._errors import InputError, SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array
from .grid import Place, Points, corners, neighbours
from .job import Figures, Job, Records

_TOLERANCE = 1e-8
_HEADROOM = 10
"""An anchor is this much more accurate than asked, so that its mesh serves far from it."""

_Problem = tuple[Model, Schedule | None]


def solve_region(job: Job, points: Points, anchor: Place) -> Records:
    """The anchor's figures, then those of the points that can be reached from it."""
    study, options = job.at(points[anchor])
    model, tolerance = study.model, options.get("tolerance", _TOLERANCE)
    drive, found = checked_drive(model, study.schedule), None
    spreads = not drive.forced and any(place in points for place in neighbours(anchor))
    attractors = None
    if spreads and 1e-12 <= tolerance <= 1e-3:
        with contextlib.suppress(SolveError):
            attractors, found = solve_cold(model, drive, max(tolerance / _HEADROOM, 1e-12))
    if attractors is None:
        attractors, found = solve_cold(model, drive, tolerance)
    if found is None:
        return [(anchor, _figures(model, None, *_numbers(eradicated(model, attractors))))]
    found = dataclasses.replace(found, tolerance=tolerance)
    records = [(anchor, _figures(model, found, *_numbers(as_path(model, found))))]
    if not spreads or attractors.others:
        return records
    problem_at = _problems(job, points, (model, study.schedule))
    records += _spread(problem_at, set(points) - {anchor}, anchor, found)
    is_alike = functools.cache(lambda place: place == anchor or _is_alike(problem_at, place, found))
    while not all(map(is_alike, corners([place for place, _ in records]))):
        records = records[: len(records) // 2]
    return records


def _problems(job: Job, points: Points, known: _Problem) -> Callable[[Place], _Problem]:
    """The model and schedule at a place, without reading the study again where that is safe."""
    table, (model, schedule) = job.document["study"], known
    names = [name.removeprefix("parameters.") for name in job.names]
    layout, order = jax.tree.structure(model), sorted(model._values)

    def refilled(place: Place) -> _Problem:
        values = model._values | dict(zip(names, map(np.asarray, points[place]), strict=True))
        return layout.unflatten([values[name] for name in order]), schedule

    def rebuilt(place: Place) -> _Problem:
        study = job.at(points[place])[0]
        if jax.tree.structure((study.model, study.schedule)) != jax.tree.structure(known):
            raise InputError("a warm solve would have to be compiled for this point alone")
        return study.model, study.schedule

    # Tables and SBML may turn parameters into fixed numbers as they are read.
    plain = not job.document["files"] and set(names) <= set(table.get("parameters", ()))
    return refilled if plain else rebuilt


def _spread(
    problem_at: Callable[[Place], _Problem], untried: set[Place], anchor: Place, found: Found
) -> Iterator[tuple[Place, Figures]]:
    """Warm solves outwards from the anchor, each from a neighbour, until the mesh gives out."""
    front = collections.deque([(anchor, _warm_start(found))])
    layout = jax.tree.structure(front[0][1])
    while front:
        parent, start = front.popleft()
        for place in filter(untried.__contains__, neighbours(parent)):
            untried.remove(place)
            try:
                model, schedule = problem_at(place)
                numbers, solved = _follow(model, schedule, start)
            except InputError:
                continue
            action, error, *rates = np.asarray(numbers).tolist()
            if error <= found.tolerance * action:
                front.append((place, layout.unflatten(solved)))
                yield place, _figures(model, found, action, error, *rates)


@cached_jit
def _follow(model: Model, schedule: Schedule | None, start: WarmStart) -> tuple[Array, list[Array]]:
    """The numbers of a warm solve, which are NaN if it fails, and its warm start's leaves."""
    path = warm_path(model, schedule, start)
    return jnp.stack(_numbers(path)), jax.tree.leaves(path._start)


def _warm_start(found: Found) -> WarmStart:
    """A warm start whose size is a power of two, so that most regions share one compilation."""
    segments = found.refined.path.trajectory.size
    return found.warm_start((2 ** (segments - 1).bit_length(), 1))


def _is_alike(problem_at: Callable[[Place], _Problem], place: Place, found: Found) -> bool:
    """Whether a full search there would also go from a lone attractor to such a goal."""
    try:
        model, schedule = problem_at(place)
        attractors = survey(model, checked_drive(model, schedule))
        lone = attractors.attractor is not None and not attractors.others
        return lone and type(choose_goal(attractors)) is type(found.goal)
    except (InputError, SolveError):
        return False


def _numbers(path: Path) -> list[Array]:
    """Without R0 and the mean counts, which would cost far more than a warm solve."""
    return [path.action, path.error, path.dose_rate, path.mean_rate]


def _figures(model: Model, found: Found | None, *numbers: Array) -> Figures:
    action, error, dose_rate, mean_rate = map(float, numbers)
    barrier, warnings = action * float(model.parameters["N"]), []
    if found is not None:
        refined = found.refined._replace(action=action, error=error)
        warnings = path_warnings(model, dataclasses.replace(found, refined=refined))
    return {
        "status": "eradicated" if found is None else "converged",
        "action": action,
        "error": error,
        "barrier": barrier,
        "dose_rate": dose_rate,
        "mean_rate": mean_rate,
        "warnings": "\n".join(warnings + size_warnings(barrier)),
    }
