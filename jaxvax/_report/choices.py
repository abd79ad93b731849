"""The schedules that a report sets side by side, and what each one leads to."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._attractors.states import free_orbit
from .._attractors.survey import survey
from .._barrier.path import Path
from .._errors import SolveError
from .._files.study import schedule_from_table
from .._model.drive import make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .course import Course, round_the_orbit

NOTHING, GIVEN, CONSTANT = "No vaccination", "The study's schedule", "A constant rate"
PLAN, OPTIMUM = "The plan", "The optimum"


@dataclasses.dataclass(frozen=True)
class Choice:
    """A schedule and its outcome. A part that could not be computed is None.

    Attributes:
        schedule: The schedule, or None for no vaccination.
        path: Its path to extinction. There is none if the study has a deadline.
        chance: Its `Probability` of extinction by the deadline, if the study has one.
        tally: The course whose infections and doses count: one turn of the orbit on which the
            population settles, or all the time up to the deadline.
        course: The first years, from the day that the schedule starts.
    """

    schedule: Schedule | None
    path: Path | None = None
    chance: Any = None
    tally: Course | None = None
    course: Course | None = None

    @property
    def eradicates(self) -> bool:
        """Whether it leaves no endemic state."""
        return self.path is not None and self.path.status == "eradicated"

    @property
    def log_time(self) -> float | None:
        """The natural logarithm of the mean time to extinction, if the formula gives one."""
        return self.path and self.path._time_figures()["log_mean_time"]


def settled(model: Model, schedule: Schedule | None, path: Path | None = None) -> Course:
    """One turn of the endemic orbit, or of the disease-free one if there is none."""
    drive = make_drive(model, schedule)
    if path is not None and path.status == "converged":
        return round_the_orbit(model, drive, path._trajectories()[1])
    found = survey(model, drive)
    orbit = found.attractor or free_orbit(found)
    if orbit is None:
        raise SolveError("without the disease the population does not settle")
    return round_the_orbit(model, drive, orbit, free=found.attractor is None)


def constant_like(model: Model, means: np.ndarray) -> Schedule:
    """The schedule that holds each control at a rate."""
    return Schedule(rate=dict(zip(model.controls, map(float, means), strict=True)))


def scaled(schedule: Schedule, factor: float) -> Schedule:
    """The schedule with every rate and strength multiplied."""

    def times(rate: Any) -> Any:
        if isinstance(rate, dict):
            return {control: times(value) for control, value in rate.items()}
        return f"{factor!r}*({rate})" if isinstance(rate, str) else factor * rate

    return _edited(schedule, ("rate", "strength"), times)


def earlier(schedule: Schedule, shift: float) -> Schedule:
    """A periodic schedule with its pulses and campaigns moved back by `shift`."""
    period = float(schedule.period or math.inf)
    return _edited(schedule, ("at", "start"), lambda time: (time - shift) % period)


def _edited(schedule: Schedule, keys: tuple[str, ...], edit: Callable[[Any], Any]) -> Schedule:
    table = schedule.to_dict()
    for part in (table, *table["pulses"], *table["campaigns"]):
        part |= {key: edit(part[key]) for key in keys if key in part}
    return schedule_from_table(table)
