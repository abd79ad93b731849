"""A budget checked against a model with a deadline, and the room that it leaves each control."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._control.profile import Admissible, Profile
from .._control.shapes import CELLS, Draft
from .._control.task import Task, check_countable
from .._errors import InputError
from .._finite.process import process_until
from .._model.goal import Criterion, Surveillance
from .._model.model import Model
from .._model.probe import Probe, sample_times
from .._types import Array, Scalar

MAX_SCENARIOS, MOST_ROUNDS = 256, 64
NEAR = 5e-3
"""Pulses this share of the period apart are one, and so rounds are no nearer."""
SATURATED = 12.0
"""A pulse that would leave exp(-this) of those it acts on can gain no more by growing."""
_PERIODS_IN_RANGE = 4
_MARGIN = 1e-4
"""Of the span: how far before a blackout or the deadline the last dose comes."""
_BESIDE_PULSES, _WITHOUT_PULSES = 4, 32
"""With no cap, a campaign may still not give a whole budget in under 1/this of the span."""
_CERTAIN = 2e-6
"""A smaller gain in ln(chance) is none."""
_FASTEST = 1000.0
"""The greatest rate of a campaign, times the span, in units of the rate that it acts on."""


@dataclasses.dataclass(frozen=True)
class DeadlineTask(Task):
    """Everything that defines one optimisation with a deadline."""

    deadline: float = math.nan
    goal: str = "fade_out"
    surveillance: Surveillance | None = None
    least_pulses: int = 0
    """A draft has room for so many, so that several budgets can share one compiled program."""
    has_deadline = True

    def _check_horizon(self) -> None:
        budget = self.budget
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
            process_until(scenario, None, self.deadline, criterion=self.criterion)
        if budget.round_cost and budget.doses is None:
            raise InputError("budget.round_cost is counted in budget.doses, which is not given")
        if budget.target_probability and self.objective is not None:
            raise InputError("budget.target_probability is for the chance, not for an objective")
        if self.counts_doses:
            check_countable(self.model)

    @functools.cached_property
    def criterion(self) -> Criterion:
        """What counts as success."""
        return Criterion.of(self.model, self.deadline, self.goal, self.surveillance)

    @property
    def resolution(self) -> float:
        return _CERTAIN * (self.objective is None)

    @property
    def is_autonomous(self) -> bool:
        return False

    @property
    def first_period(self) -> tuple[float, tuple[float, float]]:
        if self.budget.period is None:
            return self.deadline, (self.deadline, self.deadline)
        return super().first_period

    @functools.cached_property
    def paces(self) -> "Paces":
        """At today's counts."""
        model = self.scenarios[0]
        return Paces(model, np.asarray(model._initial_state), self.deadline)

    @functools.cached_property
    def blanks(self) -> list[Draft]:
        """An empty draft for each period, or one for a schedule that happens once."""
        return list(map(self.blank, periods_of(self) if self.budget.period else [self.deadline]))

    def blank(self, span: float, *, fixed: bool = False) -> Draft:
        """An empty draft on one period, or on the time to the deadline.

        On `fixed` cells there are no pulses, and no dose can move past the end.
        """
        limits, sets, ending = self.limits, [], [] if fixed else [(span, span)]
        doses = self._doses_within(span, limits.dose_rate, limits.stock, limits.doses)
        for c, (name, cost) in enumerate(zip(self.model.controls, self.model._costs, strict=True)):
            by_doses, by_mean = doses / cost / self.paces.doses[c], limits.mean_rate * span / cost
            pace, pulsed = max(self.paces.controlled[c], 1e-100), self.pulsed[c] and not fixed
            strongest = min(50 * by_doses, 1.01 * by_mean, SATURATED / pace)
            sharpest = _BESIDE_PULSES if pulsed else _WITHOUT_PULSES
            cap = self.caps[c] if np.isfinite(self.caps[c]) else sharpest * strongest / span
            usual, windows = (
                min(by_doses, by_mean, SATURATED / 4 / pace),
                _barred([*self.windows[c], *ending], span),
            )
            cap = min(cap, _FASTEST / pace / span) * self.has_budget
            sets.append(
                Admissible(
                    name, cap, windows, usual / span, strongest * (pulsed and self.has_budget)
                )
            )
            if pulsed and self.has_budget and self.model._network.has_rounds[c]:
                sets[-1] = self._in_rounds(sets[-1], c, span, by_doses, by_mean)
        once, cells = self.budget.period is None, CELLS
        while cells < 2 * max(len(admissible.windows) for admissible in sets) + 8:
            cells *= 2
        # Later rounds may find fewer who are eligible, and so cost less. Each count compiles anew.
        wanted = max(math.ceil(1.25 * admissible.rounds) + 1 for admissible in sets)
        most = self.budget.max_campaigns
        wanted = wanted if most is None else min(wanted, most) if wanted > 1 else min(most, 24)
        count = max(4 if once else 2, min(wanted, MOST_ROUNDS), self.least_pulses)
        if any(admissible.rounds for admissible in sets):
            count = next(size for size in (4, 12, 32, MOST_ROUNDS) if size >= count)
        count *= any(admissible.strongest for admissible in sets)
        profiles = [Profile.of([], [], span)] * len(sets)
        return Draft(
            span, profiles, tuple(sets), (span, span), "pieces", cells, count, True, not once
        )

    def _in_rounds(
        self, plain: Admissible, control: int, span: float, by_doses: float, by_mean: float
    ) -> Admissible:
        """A control as rounds alone. The budgets allow those whole strengths at a steady rate."""
        efficacy, budget = self.efficacies[:, control].max(), self.budget
        coverage = min(self.max_coverages[control], -math.expm1(-SATURATED) / efficacy)
        share = coverage * self.efficacies[0, control] / by_doses
        share += budget.round_cost * self.deadline / span / (budget.doses or math.inf)
        rounds = min(1 / max(share, -math.log1p(-efficacy * coverage) / by_mean), MOST_ROUNDS)
        return plain._replace(
            rate=rounds * coverage / span,
            strongest=coverage,
            rounds=rounds,
            interval=max(budget.min_interval or 0.0, NEAR * span),
            once=budget.period is None,
        )

    def _doses_within(self, span: float, dose_rate: float, stock: float, doses: float) -> float:
        """The doses per head that the budget allows in so long a time."""
        size = float(self.model.parameters["N"])
        return min(doses / size * span / self.deadline, dose_rate * span, stock)

    def _rate_by_doses(self, dose_rate: float, stock: float, doses: float) -> float:
        span = self.first_period[0]
        return self._doses_within(span, dose_rate, stock, doses) / span / self.paces.doses.mean()

    def _any_draft(self) -> Draft:
        return dataclasses.replace(
            super()._any_draft(), dated=True, repeats=bool(self.budget.period)
        )


def _barred(
    blackouts: Sequence[tuple[float, float]], span: float
) -> tuple[tuple[float, float], ...]:
    """The blackouts within the span, merged. Each begins a little early."""
    parts = [w for a, b in blackouts for w in ([(a, b)] if a <= b else [(a, span), (0.0, b)])]
    merged: list[tuple[float, float]] = []
    for start, end in sorted(parts):
        start, end = max(min(start, span) - _MARGIN * span, 0.0), min(end, span)
        if merged and start <= merged[-1][1]:
            first, last = merged.pop()
            start, end = first, max(end, last)
        merged.append((start, end))
    return tuple((start, end) for start, end in merged if end > start)


def periods_of(task: Task) -> list[float]:
    """The periods to try: each that the seasons allow, or a few from each range."""
    ranges = (np.geomspace(*ends, _PERIODS_IN_RANGE) for ends in task.brackets)
    return sorted({float(f"{period:.12g}") for periods in ranges for period in periods})


def over_scenarios(task: Task, log_values: Array) -> Scalar:
    """The logarithm of the least, the mean or the quantile of values that should be large."""
    if task.worst_case or task.quantile is not None:
        return np.quantile(log_values, 1 - (task.quantile or 1.0), axis=0)
    top = log_values.max(axis=0)
    return top + np.log(np.exp(log_values - top).mean(axis=0))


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
