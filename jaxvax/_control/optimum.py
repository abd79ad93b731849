"""The result of `optimize`."""

import dataclasses
from typing import Any

import jax

from .._barrier.path import Path
from .._clock import NO_UNIT, Clock
from .._model.drive import with_amounts
from .._model.schedule import Pulse, Schedule, _rate_text, varies
from .._status import Status
from .._summary import finite_or_none, show, show_mean_time, summarise
from .switching import Certificate

_MOST_LINES = 8


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Optimum:
    """The best schedule that was found, and what it gains.

    With scenarios each action is their worst or their mean, and the spending is the highest.

    Attributes:
        status: `converged` if the gap meets the tolerance, and otherwise `stalled` or
            `interrupted`; or `eradicated` if the schedule leaves no endemic attractor.
        action: s under `schedule`, from a full search with no guess.
        error: An estimate of the absolute error of `action`.
        gap: The most that an allowed change could gain to first order, over the objective.
            It is a local certificate, and infinite (null in JSON) if it could not be measured.
        schedule: The optimum.
        values: With a `Family`, its values at the optimum, in the structure of its bounds.
        plan: A short version of it in round numbers, or None if none was asked for.
        plan_action: s under exactly that plan.
        unvaccinated: s with no schedule.
        pulse_action: s under the best single pulse; None if it is not allowed or not solved.
        constant_action: s under the constant rate, likewise.
        dose_rate: Doses per head and unit time, weighted by cost; None if uncountable.
        mean_rate: The time average of u, weighted by cost.
        by_control: Each control's own `dose_rate` and `mean_rate`, without its cost.
        shadow_prices: By limit, the fall in the objective per unit by which it is eased.
        starts: By start, the action that it led to.
        scenarios: The action in each scenario.
        path: The extinction path under `schedule`, in the scenario of highest action.
        certificate: The gain as a curve; None if eradicated, and for a user's family.
        warnings: Sentences on what limits the result.
    """

    status: Status
    action: float
    error: float
    gap: float
    schedule: Schedule
    values: Any = None
    plan: Schedule | None = None
    plan_action: float | None = None
    unvaccinated: float | None = None
    pulse_action: float | None = None
    constant_action: float | None = None
    dose_rate: float | None
    mean_rate: float
    by_control: dict[str, dict[str, float | None]]
    shadow_prices: dict[str, float]
    starts: dict[str, float]
    scenarios: tuple[float, ...]
    path: Path
    certificate: Certificate | None
    warnings: tuple[str, ...]
    _constant: Schedule | None = None
    """The schedule of `constant_action`."""
    _checks: Any = None
    """The full searches with `schedule` and with none, for an optimisation that starts here."""

    def to_dict(self) -> dict[str, Any]:
        """The figures and the schedules, as `jaxvax optimize --json` prints them."""
        hidden = "path", "certificate", "_constant", "_checks"
        values = {k: v for k, v in vars(self).items() if k not in hidden}
        return values | {
            "status": self.status.name,
            "barrier": self._barrier(self.action),
            "gap": finite_or_none(self.gap),
            **self.path._time_figures(),
            "schedule": table_of(self.schedule),
            "values": listed(self.values),
            "plan": self.plan and table_of(with_amounts(self.path._model, self.plan)),
            "scenarios": list(self.scenarios),
            "warnings": list(self.warnings),
        }

    @property
    def log_mean_time(self) -> float | None:
        """The natural logarithm of `mean_time`."""
        return self.path._time_figures()["log_mean_time"]

    @property
    def mean_time(self) -> float | None:
        """The mean time to extinction under `schedule`, as `path` has it."""
        return self.path.mean_time

    def _barrier(self, action: float) -> float:
        return action * float(self.path._model.parameters["N"])

    def _show(self, action: float | None, *, compared: bool = True) -> str | None:
        if action is None:
            return None
        text = f"{action:.7e}  N s = {self._barrier(action):.4g}" if action else "0"
        if not (compared and self.action):
            return text
        # A difference past the seventh digit may be the budget's rounding, or the solver's error.
        change = action / self.action - 1
        return f"{text}  ({100 * change:+.3g}%)" if abs(change) > 1e-7 else f"{text}  (the same)"

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, clock: Clock = NO_UNIT) -> str:
        several = len(self.by_control) > 1
        rows = {
            "schedule": describe(self.schedule),
            "action s": f"{self._show(self.action, compared=False)}  (error {self.error:.0e})",
            "mean time": show_mean_time(self.path._time_figures(), clock.unit)
            if self.action
            else None,
            "no vaccine": self._show(self.unvaccinated),
            "constant rate": self._show(self.constant_action),
            "best single pulse": self._show(self.pulse_action),
            "plan": self.plan and describe(self.plan),
            "its action": self._show(self.plan_action),
            "scenarios": ", ".join(map(show, self.scenarios)) if self.scenarios[1:] else None,
            "spends in all" if several else "spends": _spending(
                {"dose_rate": self.dose_rate, "mean_rate": self.mean_rate}
            ),
            **{f"  on {c}": _spending(spent) for c, spent in self.by_control.items() if several},
            "shadow prices": self.shadow_prices or None,
            "optimality gap": f"{self.gap:.1e} (first order, local)" if self.action else None,
        }
        return summarise(f"Optimal schedule: {self.status}", rows, self.warnings)


def table_of(schedule: Schedule) -> dict[str, Any] | None:
    """A schedule for a file, or None for a family's Python function, which its values stand for."""
    return None if any(map(callable, schedule._rates.values())) else schedule.to_dict()


def listed(values: Any) -> list[Any] | None:
    """A family's values for a file: their leaves, as numbers and nested lists."""
    return None if values is None else [leaf.tolist() for leaf in jax.tree.leaves(values)]


def _spending(amounts: dict[str, float | None]) -> dict[str, float]:
    return {name: amount for name, amount in amounts.items() if amount is not None}


def describe(schedule: Schedule, clock: Clock = NO_UNIT) -> str:
    """A schedule as a few lines, in time order."""

    def of(control: str | None) -> str:
        return "" if control is None else f" of {control}"

    def when(time: float, word: str) -> str:
        date = None if schedule.period else clock.date_of(float(time))
        return f"{word} t = {time:g}" if date is None else f"{word.replace('at', 'on')} {date}"

    def pulse(p: Pulse) -> str:
        if p.coverage is None:
            return f"pulse{of(p.control)} {when(p.at, 'at')}, strength {p.strength:g}"
        return f"round{of(p.control)} {when(p.at, 'at')}, coverage {p.coverage:.4g}"

    period, pulses = float(schedule.period or 0.0), schedule.pulses
    runs = [run for steps in schedule.steps for run in steps._as_campaigns(period)]
    timed = [(p.at, pulse(p)) for p in pulses]
    timed += [
        (
            c.start,
            f"campaign{of(c.control)} {when(c.start, 'from')} for {c.length:g}, rate {c.rate:g}",
        )
        for c in (*schedule.campaigns, *runs)
    ]
    lines = [line for _, line in sorted(timed, key=lambda entry: entry[0])]
    if len(lines) - len(pulses) > _MOST_LINES:
        lines = [
            f"a rate that varies in {len(lines) - len(pulses)} steps, and {len(pulses)} pulse(s)"
        ]
    for control, rate in schedule._rates.items():
        level = "" if varies(rate) else f" {show(_rate_text(rate))}"
        lines.append(f"{'constant' if level else 'varying'} rate{of(control)}{level}")
    if not lines:
        return "no vaccination"
    heading = [f"every {period:g}:"] * schedule._varies
    return (" " if len(lines) == 1 else "\n").join(heading + lines)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `optimize`.

    Attributes:
        result: The best `Optimum` or `Plan` so far, checked like any other; or None.
    """

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result
