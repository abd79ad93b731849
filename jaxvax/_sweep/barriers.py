"""Barriers over a region: one full search, and batches of warm solves that start from it.

A warm solve follows one attractor and one branch. It stands in for the full search only where
the rates are constant in time, its error meets the tolerance, and there is one attractor with
one exit both at the anchor and at the region's corners.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._attractors.states import checked_drive
from .._attractors.survey import survey
from .._barrier.api import as_path, eradicated
from .._barrier.chain import Chain
from .._barrier.cold import Routes, path_warnings, size_warnings, solve_cold
from .._barrier.exits import exits
from .._barrier.path import Path
from .._barrier.warm import warm_path
from .._barrier.warm_start import WarmStart
from .._compile import cached_jit, is_sequential
from .._errors import InputError, SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array, choose, stacked
from .grid import Place, Points, by_distance, corners, neighbours
from .job import Figures, Job, Records

_TOLERANCE = 1e-8
_HEADROOM = 4
"""An anchor is this much more accurate than asked, so that its mesh serves far from it."""

_Problem = tuple[Model, Schedule | None]


def solve_region(job: Job, points: Points, anchor: Place, width: int) -> Records:
    """The anchor's figures, then those of the points that can be reached, `width` at a time."""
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
        return [(anchor, _figures(model, eradicated(model, attractors), ()))]
    found = dataclasses.replace(found, tolerance=tolerance)
    path, warnings = as_path(model, found), tuple(path_warnings(model, found))
    records = [(anchor, _figures(model, path, warnings))]
    if not spreads or attractors.others or warnings or len(found.passages) > 1:
        return records
    problem_at = _problems(job, points, (model, study.schedule))
    reached = dict(_spread(problem_at, set(points) - {anchor}, anchor, found, width))
    records += [(place, reached[place]) for place in by_distance(reached, anchor)]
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
    problem_at: Callable[[Place], _Problem],
    untried: set[Place],
    anchor: Place,
    found: Routes,
    width: int,
) -> Iterator[tuple[Place, Figures]]:
    """Batches of warm solves to either side of the anchor, until the mesh gives out."""
    (passage,), tolerance = found.passages, found.tolerance
    # Padded to a power of two, most regions share one compilation.
    size = passage.refined.path.trajectory.size
    sizes, capacities = (size, 1), (2 ** (size - 1).bit_length(), 1)
    first = WarmStart.of(passage.refined.path, passage.goal, tolerance, sizes, capacities)

    def readable(places: Iterable[Place]) -> Iterator[tuple[Place, _Problem]]:
        for place in places:
            with contextlib.suppress(InputError):
                yield place, problem_at(place)

    above = sorted(place for place in untried if place > anchor)
    for side in map(readable, (above, sorted(untried.difference(above), reverse=True))):
        start, kept = first, True
        while kept and (some := list(itertools.islice(side, width))):
            start, rows = _follow(start, stacked([problem for _, problem in some], width))
            results = zip(some, map(_Numbers._make, np.asarray(rows).tolist()), strict=False)
            kept = [
                (place, _figures(model, numbers, ()))
                for (place, (model, _)), numbers in results
                if numbers.error <= tolerance * numbers.action
            ]
            yield from kept


class _Numbers(NamedTuple):
    """Without R0 and the mean counts, which would cost far more than a warm solve."""

    action: float
    error: float
    dose_rate: float
    mean_rate: float


@cached_jit
def _follow(start: WarmStart, problems: _Problem) -> tuple[WarmStart, Array]:
    """The last warm start that a batch reached, and its numbers. A failure's are NaN."""

    def solve(start: WarmStart, problem: _Problem) -> tuple[WarmStart, Array]:
        path = warm_path(*problem, (start,), Chain(((0, None),), ("",), ("",)))
        numbers = jnp.stack([getattr(path, name) for name in _Numbers._fields])
        return choose(path.status.ok, path._start, start), numbers

    if is_sequential():
        return jax.lax.scan(solve, start, problems)
    starts, numbers = jax.vmap(solve, (None, 0))(start, problems)
    return jax.tree.map(lambda a: a[-1], starts), numbers


def _is_alike(problem_at: Callable[[Place], _Problem], place: Place, found: Routes) -> bool:
    """Whether a full search there would also find a lone attractor, with this one exit."""
    try:
        model, schedule = problem_at(place)
        attractors = survey(model, checked_drive(model, schedule))
        lone = attractors.attractor is not None and not attractors.others
        with np.errstate(all="ignore"):
            return lone and tuple(way.name for way in exits(model, attractors)) == found.chain.ends
    except (InputError, SolveError):
        return False


def _figures(model: Model, source: Path | _Numbers, warnings: tuple[str, ...]) -> Figures:
    numbers = {name: float(getattr(source, name)) for name in _Numbers._fields}
    barrier = numbers["action"] * float(model.parameters["N"])
    return {
        "status": "converged" if barrier else "eradicated",
        **numbers,
        "barrier": barrier,
        "warnings": "\n".join([*warnings, *size_warnings(barrier)]),
    }
