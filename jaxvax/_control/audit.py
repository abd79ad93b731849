"""What a schedule spends and which limits it breaks, measured without the optimiser's solves."""

from typing import NamedTuple

import jax
import numpy as np

from .._attractors.states import dose_rates, free_orbit
from .._attractors.survey import Attractors
from .._bvp.trajectory import MeshTrajectory
from .._errors import SolveError
from .problem import make_orbit, scale_of
from .shapes import Draft, Shape
from .task import Task

RESERVE = 1e-9
"""The share of a budget that is left unspent, so that rounding never overspends it."""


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


def audit(task: Task, shape: Shape, surveys: list[Attractors] | None = None) -> Audit:
    """Measure a shape on its endemic orbits, or on the disease-free ones that replace them."""
    surveys = surveys or task.surveys(shape.schedule())
    costs, limits, rows = np.array(task.model._costs), task.limits, []
    for attractors in surveys:
        orbit = attractors.attractor or free_orbit(attractors)
        if orbit is None:
            raise SolveError("the population settles neither with nor without the disease")
        doses = dose_rates(orbit)
        share = np.nan_to_num(costs @ doses) / limits.doses_allowed(shape.period)
        share = max(share, costs @ attractors.drive.mean() / limits.mean_rate)
        values = [peak(orbit, species) for species in limits.groups] + _own(task, shape, orbit)
        rows.append((share, doses, (np.array(values) - limits.bounds) / scale_of(limits.bounds)))
    share, doses, _ = max(rows, key=lambda row: row[0])
    endemic = [attractors.attractor is not None for attractors in surveys]
    return Audit(float(share), doses, np.max([row[2] for row in rows], axis=0), endemic)


def _own(task: Task, shape: Shape, orbit: MeshTrajectory) -> list[float]:
    """The user's constraints. They see only the form that they were written for."""
    functions = task.limits.functions
    if not functions or isinstance(shape, Draft) != (task.family is None):
        return [np.inf] * len(functions)
    inner = orbit.flow.inner[:, : orbit.system.size]
    view = jax.jit(make_orbit)(orbit.system, orbit.layout.segments, inner)
    return [float(function(shape.parametrisation().centre(), view)) for function in functions]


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
    factor, tried, best = min(1.0, most), [], None
    for _ in range(24):
        scaled = draft.scaled(factor)
        try:
            found = audit(task, scaled, task.surveys(scaled.schedule(), thorough=False))
        except SolveError:
            if best is not None:
                return best
            most = factor = factor / 2
            if factor < 0.1:
                raise
            continue
        if found.share <= 1 - RESERVE / 2 and (best is None or found.share >= best[1].share):
            saturated = best is not None and found.share <= best[1].share * (1 + 1e-12)
            best = scaled, found
            if saturated or factor >= most or not 0 < found.share < 1 - RESERVE - accuracy:
                return best
        tried.append((np.log(factor), np.log(found.share / (1 - RESERVE - accuracy / 2))))
        factor = min(float(np.exp(_next_guess(tried))), most)
    if best is None:
        raise SolveError("no multiple of a starting schedule could be fitted to the budget")
    return best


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
