"""A budget checked against a model with a deadline, and the room that it leaves each control."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from .._control.task import Task
from .._errors import InputError
from .._finite.process import process_until
from .._model.drive import control_index
from .._model.model import Model
from .._model.probe import Probe, sample_times
from .._types import Array, Scalar, namespace
from .slots import Room, SlotForm, Slots, open_windows

MAX_SCENARIOS = 256
SATURATED = 12.0
"""A pulse that would leave exp(-this) of those it acts on can gain no more by growing."""
_MOST_SLOTS, _PERIODS_IN_RANGE = 16, 4
_FASTEST = 1000.0
"""The greatest rate of a campaign, times the span, in units of the rate that it acts on."""


@dataclasses.dataclass(frozen=True)
class DeadlineTask(Task):
    """Everything that defines one optimisation with a deadline."""

    deadline: float = math.nan

    def __post_init__(self) -> None:
        model, budget = self.model, self.budget
        control_index(model, next(iter(model.controls), None))
        if budget.target_action is not None or budget.minimize != "action":
            key = "minimize" if budget.target_action is None else "target_action"
            raise InputError(
                f"budget.{key} is for the long run. With a deadline, the chance of extinction by "
                "then is made greatest: remove one of the two"
            )
        if len(self.scenarios) > MAX_SCENARIOS:
            raise InputError(
                f"robust: with a deadline there may be {MAX_SCENARIOS} scenarios, not "
                f"{len(self.scenarios)}. Take a random sample of them"
            )
        for scenario in self.scenarios:
            process_until(scenario, None, self.deadline)
        if self.counts_doses:
            for name in model._network.uncounted_controls:
                raise InputError(
                    f"{name} acts on several reactions, so its doses are unclear. Use "
                    f"budget.mean_rate, or say what a dose is with [controls.{name}] doses = ..."
                )
        for name in ("max_rate", "blackout", "max_campaigns") if self.family else ():
            if getattr(budget, name) not in (None, (), [], {}):
                raise InputError(f"a family keeps its own form, so budget.{name} cannot apply")
        if len(set(self.names)) < len(self.names) or not np.isfinite(self.bounds).all():
            raise InputError(f"constraints need distinct names and finite limits: {self.names}")

    @property
    def counts_doses(self) -> bool:
        """Whether the budget bounds the doses."""
        return super().counts_doses or self.budget.doses is not None


def periods_of(task: Task) -> list[float]:
    """The periods to try: each that the seasons allow, or a few from each range."""
    ranges = (np.geomspace(*ends, _PERIODS_IN_RANGE) for ends in task.brackets)
    return sorted({float(f"{period:.12g}") for periods in ranges for period in periods})


def over_scenarios(task: Task, log_values: Array) -> Scalar:
    """The logarithm of the least, the mean or the quantile of values that should be large."""
    xp = namespace(log_values)
    if task.worst_case:
        return log_values.min(axis=0)
    if task.quantile is not None:
        return xp.sort(log_values, axis=0)[int((1 - task.quantile) * (len(log_values) - 1) + 1e-9)]
    top = log_values.max(axis=0)
    return top + xp.log(xp.exp(log_values - top).mean(axis=0))


@dataclasses.dataclass(frozen=True)
class Paces:
    """How fast things happen near one state, over some time."""

    model: Model
    state: np.ndarray
    duration: float

    @functools.cached_property
    def free(self) -> float:
        """The fastest rate without control."""
        return self._fastest(self._slopes(0.0))

    @functools.cached_property
    def controlled(self) -> np.ndarray:
        """The same that each control adds, per unit of it."""
        units = np.eye(len(self.model.controls))
        return np.array([self._fastest(self._slopes(unit) - self._slopes(0.0)) for unit in units])

    @functools.cached_property
    def doses(self) -> np.ndarray:
        """Each control's doses per head and unit time, per unit of it."""
        return np.nan_to_num(Probe.of(self.model).rates(*self._points).doses.mean(axis=1)) + 1e-300

    @property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        times = np.append(sample_times(self.model, 12), np.linspace(0, self.duration, 12))
        return np.maximum(self.state, 1e-6 * self.state.max())[:, None], times

    def _slopes(self, u: Any) -> np.ndarray:
        return np.moveaxis(np.nan_to_num(Probe.of(self.model).slopes(*self._points, u)[1]), -1, 0)

    def _fastest(self, slopes: np.ndarray) -> float:
        change, infected = self.model._network.stoichiometry, self.model._network.is_infected
        per_infected = abs(slopes[:, change[:, infected].any(axis=1)][..., infected]).sum(axis=1)
        return float(max(abs(np.linalg.eigvals(change.T @ slopes)).max(), per_infected.max()))


def slots_for(task: Task, paces: Paces, period: float | None, count: int) -> Slots:
    """The slots for one period, or with None for the whole of `paces.duration`."""
    budget, span, size = task.budget, period or paces.duration, float(task.model.parameters["N"])
    doses, dose_rate, stock, mean_rate = (
        math.inf if limit is None else float(limit)
        for limit in (budget.doses, budget.dose_rate, budget.max_stock, budget.mean_rate)
    )
    doses = min(doses / size * span / paces.duration, dose_rate * span, stock)
    rooms, costs = [], task.model._costs
    for control, (cap, cost) in enumerate(zip(task.caps, costs, strict=True)):
        by_doses, by_mean = doses / cost / float(paces.doses[control]), mean_rate * span / cost
        pace = max(float(paces.controlled[control]), 1e-100)
        strongest = min(50 * by_doses, 1.01 * by_mean, SATURATED / pace)
        fastest = min(cap if np.isfinite(cap) else 4 * strongest / span, _FASTEST / pace / span)
        windows = open_windows(task.windows[control], span) if fastest > 0 else []
        usual = min(by_doses, by_mean, SATURATED / 4 / pace)
        rooms.append(Room(windows, usual, strongest * bool(np.isinf(cap)), float(fastest)))
    count = min(max(count, *(len(room.windows) for room in rooms)), _MOST_SLOTS)
    form = SlotForm(period and np.asarray(period), task.model.controls)
    most = math.inf if budget.max_campaigns is None else budget.max_campaigns
    return Slots(form, span, tuple(rooms), count, most)
