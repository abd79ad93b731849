"""How much of a schedule it takes to leave no endemic state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._attractors.survey import Averaged, averaged, is_invaded, survey, with_solver
from .._attractors.threshold import disease_free_orbit
from .._errors import SolveError
from .._model.checks import implied_caps
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.reduction import reduce_model
from .._model.schedule import Schedule
from .choices import scaled
from .course import round_the_orbit

_STRONGEST = 10.0
"""A pulse or a campaign of this strength reaches all but 0.005% of its class."""
_WIDEST = 1e4
"""The largest multiple of a schedule that is tried, and the inverse of the smallest."""
_MARGIN = 1.02
"""How far past the threshold of invasion an endemic state is looked for."""


class Eradication(NamedTuple):
    """The least multiple of a schedule that eradicates, and what it takes once the disease is gone.

    `doses` has those of each control per unit time. The two rates are as a budget counts them.
    """

    schedule: Schedule
    doses: np.ndarray
    dose_rate: float
    mean_rate: float


def least_multiple(model: Model, schedule: Schedule, solver: Any = None) -> Eradication | None:
    """The threshold along multiples of a schedule, or None if none is within their range."""

    def healthy(factor: float) -> tuple[Averaged, Drive, np.ndarray | None]:
        drive = make_drive(model, scaled(schedule, factor))
        field, initial = averaged(model, drive, reduce_model(model, drive.mean() > 0))
        state = field.disease_free(initial)
        return with_solver(field, drive, state, solver), drive, state

    def endemic(factor: float) -> bool:
        drive = make_drive(model, scaled(schedule, factor))
        return survey(model, drive, solver=solver).attractor is not None

    most = _largest_factor(model, schedule)
    with np.errstate(all="ignore"):
        factor = _threshold(lambda k: is_invaded(*healthy(k)), min(1.0, most), most, 1e-5)
        # With a backward bifurcation the disease outlasts the threshold of invasion.
        start = min(_MARGIN * factor, most) if factor else min(1.0, most)
        if endemic(start):
            factor = _threshold(endemic, start, most, 1e-2) if factor != math.inf else factor
        if not 0 < factor < math.inf:
            return None
        field, drive, state = healthy(factor)
        orbit = None if state is None else disease_free_orbit(field, drive, state)
    if orbit is None:
        raise SolveError("without the disease the population does not settle")
    turn, costs = round_the_orbit(model, drive, orbit, free=True), np.array(model._costs)
    doses = turn.doses / turn.span
    dose_rate = float(costs @ doses / model.parameters["N"])
    return Eradication(scaled(schedule, factor), doses, dose_rate, float(costs @ drive.mean()))


def _largest_factor(model: Model, schedule: Schedule) -> float:
    drive = make_drive(model, schedule)
    t = np.append(np.linspace(0, drive.period, 257), drive.event_times() + 1e-9 * drive.period)
    with np.errstate(divide="ignore"):
        capped = (implied_caps(model) / drive.rate_at(t).max(axis=1)).min() * (1 - 1e-9)
    strength = drive.mean().max() * drive.cycle if schedule._varies else 0.0
    with np.errstate(divide="ignore"):
        fullest = (-np.log1p(-model._efficacies) / drive.pulse_dose.max(axis=0, initial=0.0)).min()
    return float(min(_WIDEST, capped, fullest, _STRONGEST / strength if strength else math.inf))


def _threshold(lasts: Callable[[float], bool], start: float, most: float, accuracy: float) -> float:
    """The factor at which `lasts` turns false; infinite if it never does, and 0 if it always is."""
    low = high = start
    while lasts(high):
        if high >= most:
            return math.inf
        low, high = high, min(2 * high, most)
    if low == high:
        while not lasts(low := low / 2):
            if (high := low) < 1 / _WIDEST:
                return 0.0
    while high > low * (1 + accuracy):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if lasts(middle) else (low, middle)
    return high
