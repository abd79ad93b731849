"""What a schedule spends and which limits it breaks, measured without the optimiser's solves."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._attractors.states import dose_rates, free_orbit
from .._attractors.survey import Attractors
from .._bvp.padding import padded_segments
from .._bvp.trajectory import MeshTrajectory
from .._compile import Effort, cached_jit
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Segments
from .._errors import SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array, Scalar
from .lagrangian import RESERVE
from .limits import Average, Limits
from .parametrisation import Builder
from .paths import make_orbit
from .shapes import Draft, Shape
from .task import Task

_Result = TypeVar("_Result")
_LEAST_CAPACITY = 256
"""Orbits are padded to this many segments, or a multiple of 4 of it, so that little is compiled."""


class Audit(NamedTuple):
    """The worst scenario's figures."""

    share: float
    """Of the budget that is nearest to being spent."""
    doses: np.ndarray
    """Per head and unit time, by control."""
    excesses: np.ndarray
    """Over the task's `bounds`, relative to them."""
    endemic: list[bool]

    @property
    def holds(self) -> bool:
        """Whether every limit holds."""
        return self.share <= 1 + 1e-9 and bool((self.excesses <= 1e-9).all())

    @property
    def spends_all(self) -> bool:
        """Whether the budget is spent, to a thousandth."""
        return self.share >= 0.999

    @property
    def eradicates(self) -> bool:
        """Whether no scenario is left endemic."""
        return not any(self.endemic)


def audit(
    task: Task, shape: Shape, surveys: list[Attractors] | None = None, *, endemic_only: bool = False
) -> Audit:
    """Measure a shape on its endemic orbits, or on the disease-free ones that replace them."""
    surveys = surveys or task.surveys(shape.schedule())
    costs, limits, rows = np.array(task.model._costs), task.limits, []
    for model, attractors in zip(task.scenarios, surveys, strict=True):
        if endemic_only and attractors.attractor is None:
            continue
        orbit = attractors.attractor or free_orbit(attractors)
        if orbit is None:
            raise SolveError("the population settles neither with nor without the disease")
        doses = dose_rates(orbit)
        share = np.nan_to_num(costs @ doses) / limits.doses_allowed(shape.period)
        share = max(share, costs @ attractors.drive.mean() / limits.mean_rate)
        values = [peak(orbit, species) for species in limits.groups]
        values += _own(task, model, shape, orbit)
        rows.append((share, doses, (np.array(values) - limits.bounds) / limits.scales))
    share, doses, _ = max(rows, key=lambda row: row[0])
    endemic = [attractors.attractor is not None for attractors in surveys]
    return Audit(float(share), doses, np.max([row[2] for row in rows], axis=0), endemic)


def _own(task: Task, model: Model, shape: Shape, orbit: MeshTrajectory) -> list[float]:
    """The limits' functions. A user's see only the form that they were written for."""
    limits, capacity = task.limits, _LEAST_CAPACITY
    averages = all(isinstance(function, Average) for function in limits.functions)
    if not limits.functions or not (averages or isinstance(shape, Draft) == (task.family is None)):
        return [np.inf] * len(limits.functions)
    while capacity < orbit.size:
        capacity *= 4
    segments = padded_segments(orbit.layout.segments, capacity)
    inner = np.take(orbit.flow.inner[:, : orbit.system.size], range(capacity), -1, mode="clip")
    around = shape.parametrisation()
    shown = None if averages else (around.builder, around.origin)
    return np.asarray(_values(limits, model, shown, orbit.system, segments, inner)).tolist()


@functools.partial(cached_jit, effort=Effort.LEAST)
def _values(
    limits: Limits,
    model: Model,
    shown: tuple[Builder, Array] | None,
    system: System,
    segments: Segments,
    inner: Array,
) -> list[Scalar]:
    orbit = make_orbit(system, segments, inner)
    schedule = shown[0].schedule(shown[1]) if shown else Schedule()
    return [function(model, schedule, orbit) for function in limits.functions]


def peak(orbit: MeshTrajectory, species: tuple[str, ...]) -> float:
    """The largest sum of some species on an orbit."""
    system, nodes = orbit.system, orbit.layout.clock
    rows = [system.reduction.network.species.index(name) for name in species]

    def total(clock: np.ndarray) -> np.ndarray:
        return system.expand(system.to_x(orbit.sample(clock.ravel())))[rows].sum(axis=0)

    coarse = nodes[:-1] + np.diff(nodes) * np.linspace(0, 1, 33)[:, None]
    best = coarse[total(coarse).reshape(coarse.shape).argmax(axis=0), np.arange(len(nodes) - 1)]
    return float(total(best + np.diff(nodes) / 32 * np.linspace(-1, 1, 129)[:, None]).max())


def filled(
    task: Task, draft: Draft, accuracy: float, *, most: float = np.inf
) -> tuple[Draft, Audit]:
    """The draft scaled, by at `most` so much, to spend the budget but for `accuracy`."""

    def scaled(factor: float) -> tuple[tuple[Draft, Audit], float]:
        scaled = draft.scaled(factor)
        found = audit(task, scaled, task.surveys(scaled.schedule(), thorough=False))
        return (scaled, found), found.share

    return on_budget(scaled, accuracy, most)


def on_budget(
    scaled: Callable[[float], tuple[_Result, float]], accuracy: float, most: float = np.inf
) -> _Result:
    """The result of the factor, up to `most`, that spends the budget or as much of it as it can.

    `scaled(factor)` gives a result and its share of the budget, or raises `SolveError`.
    """
    factor, tried, best = min(1.0, most), [], None
    for _ in range(24):
        try:
            result, share = scaled(factor)
        except SolveError:
            if best is not None:
                break
            most = factor = factor / 2
            if factor < 0.1:
                raise
            continue
        if share <= 1 - RESERVE / 2 and (best is None or share >= best[1]):
            saturated, best = best is not None and share <= best[1] * (1 + 1e-12), (result, share)
            if saturated or factor >= most or not 0 < share < 1 - RESERVE - accuracy:
                break
        tried.append((np.log(factor), np.log(share / (1 - RESERVE - accuracy / 2))))
        factor = min(float(np.exp(_next_guess(tried))), most)
    if best is None:
        raise SolveError("no multiple of a starting schedule could be fitted to the budget")
    return best[0]


def _next_guess(tried: list[tuple[float, float]]) -> float:
    """The secant's root, kept within what is known of the true one."""
    (x0, y0), (x1, y1) = tried[-2:] if len(tried) > 1 else [np.subtract(tried[0], 1.0), tried[0]]
    guess = x1 - np.clip(y1 / max((y1 - y0) / (x1 - x0 or 1.0), 0.05), -2.0, 2.0)
    low = max((x for x, y in tried if y < 0), default=-np.inf)
    high = min((x for x, y in tried if y > 0), default=np.inf)
    return guess if low < guess < high or np.isinf(high - low) else (low + high) / 2


def eradicates(task: Task, shape: Shape) -> bool:
    """Whether a shape settles the task: it leaves nothing endemic, and keeps every limit."""
    if task.objective is not None:
        return False
    try:
        found = audit(task, shape)
    except SolveError:
        return False
    return found.eradicates and found.holds


def least_eradicating(task: Task, draft: Draft) -> Draft:
    """An eradicating draft, weakened until it has little to spare."""
    # Near the threshold a periodic mean field takes very long to show its fate.
    low, high, accuracy = 0.0, 1.0, 0.02 if draft.schedule()._varies or task.model.season else 1e-3
    while high - low > accuracy * high and high > 1e-9:
        middle = (low + high) / 2 if low else high / 4
        low, high = (low, middle) if eradicates(task, draft.scaled(middle)) else (middle, high)
    return draft.scaled(high)
