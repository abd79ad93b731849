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
from .._finite.lifetime import Lifetime
from .._model.drive import make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .course import Course, round_the_orbit

NOTHING, GIVEN, CONSTANT = "No vaccination", "The study's schedule", "A constant rate"
PLAN, OPTIMUM = "The plan", "The optimum"
MATCHED = "The optimum on the study's doses"


@dataclasses.dataclass(frozen=True)
class Choice:
    """A schedule and its outcome. A part that could not be computed is None.

    Attributes:
        schedule: The schedule, or None for no vaccination.
        path: Its path to extinction. There is none with a deadline, or without a barrier.
        chance: Its `Probability` of extinction by the deadline, if the study has one.
        lifetime: Its mean time in the finite population, where no path gives one.
        tally: The course whose infections and doses count: one turn of the orbit on which the
            population settles, or all the time up to the deadline.
        course: The first years, from the day that the schedule starts.
    """

    schedule: Schedule | None
    path: Path | None = None
    chance: Any = None
    lifetime: Lifetime | None = None
    tally: Course | None = None
    course: Course | None = None

    @property
    def eradicates(self) -> bool:
        """Whether it leaves no endemic state."""
        return self.path is not None and self.path.status == "eradicated"

    @property
    def log_time(self) -> float | None:
        """The natural logarithm of the mean time to extinction, if there is one."""
        if self.lifetime is not None:
            return self.lifetime.log_mean_time
        return self.path and self.path._time_figures()["log_mean_time"]

    @property
    def time_error(self) -> float:
        """The relative error of that time."""
        if self.lifetime is not None:
            return np.nan_to_num(self.lifetime.error / self.lifetime.mean_time)
        return (self.path and self.path.mean_time_error) or 0.0

    @property
    def is_rough(self) -> bool:
        """Whether the time is from the formula, with a note that it is doubtful."""
        return self.lifetime is None and bool(self.path and self.path.mean_time_note)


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
        if "strength" in keys:
            part.pop("coverage", None)
    return schedule_from_table(table)
