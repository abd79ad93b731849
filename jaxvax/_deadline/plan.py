"""The result of `optimize` where a finite population, and not the action, judges the schedule."""

import dataclasses
import math
from typing import Any

from .._clock import NO_UNIT, Clock
from .._control.optimum import describe, listed, table_of
from .._finite.chance import Probability, show_chance
from .._model.schedule import Schedule
from .._status import Status
from .._summary import finite_or_none, show, show_time, summarise

_PRICE = ["target_probability", "least_budget", "shortfall", "budget_curve"]
_GOALS = {"fade_out": "gone by", "free": "no infected at", "silent": "silent up to"}
_RIVALS = {"unvaccinated": "no doses", "at_once": "all at once", "even": "spread evenly"}


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """The best schedule for a deadline, or for a population that is too small for the theory.

    With scenarios each figure is their worst, their mean or their quantile, and the spending is
    the highest. Figures come from fresh runs, which had no part in the choice.

    Attributes:
        status: `converged` if the gap meets the tolerance, or else `stalled` or `interrupted`.
        schedule: The best of the candidates.
        values: With a `Family`, its values, in the structure of its bounds.
        method: What ranked them: a method of `probability`.
        probability: With a deadline, the chance of extinction by then; otherwise None.
        log_probability: Its natural logarithm, which does not underflow.
        mean_time: Without a deadline, the mean time to extinction; otherwise None.
        error: The absolute error of `probability` or of `mean_time`.
        gap: For `asymptotic`, the share of -ln(chance) that an allowed change could gain to first
            order. For the other methods, the share by which another candidate could be better,
            at two errors. Both certify a local choice only.
        log_rivals: The same figure's logarithm if `"unvaccinated"`, with all doses `"at_once"` as
            early as allowed, and with an `"even"` spread. None if not allowed or not found.
        tied: The candidates that could not be told apart from `schedule`.
        doses: With a deadline, the doses in all on the mean field, weighted by cost.
        dose_rate: Doses per head and unit time, weighted by cost; None if uncountable.
        mean_rate: The time average of u, weighted by cost.
        by_control: Each control's own `dose_rate` and `mean_rate`, without its cost.
        scenarios: The figure in each scenario.
        chance: With a deadline, the `Probability` in the scenario where it is least.
        warnings: Sentences on what limits the result.
        target_probability: The budget's, or None. Only with it are there the next three.
        least_budget: The least that reaches it, in the terms of the budget's first amount among
            `doses`, `dose_rate`, `mean_rate` and `max_stock`; or None if the whole does not.
        shortfall: By how much the whole budget's chance falls short of it, or 0.
        budget_curve: The `key` of that amount, and lists of each `budget` that was tried, with its
            `probability` and `error`.
    """

    status: Status
    schedule: Schedule
    values: Any = None
    method: str
    probability: float | None = None
    log_probability: float | None = None
    mean_time: float | None = None
    error: float
    gap: float
    log_rivals: dict[str, float | None]
    tied: tuple[Schedule, ...]
    doses: float | None = None
    dose_rate: float | None
    mean_rate: float
    by_control: dict[str, dict[str, float | None]]
    scenarios: tuple[float, ...]
    chance: Probability | None = None
    warnings: tuple[str, ...]
    _constant: Schedule | None = None
    """With a deadline, the schedule of the even spread."""
    target_probability: float | None = None
    least_budget: float | None = None
    shortfall: float | None = None
    budget_curve: dict[str, Any] | None = None
    _clock: Clock = NO_UNIT

    @property
    def plan(self) -> Schedule:
        """The same as `schedule`, which is short already."""
        return self.schedule

    @property
    def unvaccinated_probability(self) -> float | None:
        """The chance of extinction by the deadline with no vaccine."""
        return None if self.chance is None else _exp(self.log_rivals["unvaccinated"])

    def to_dict(self) -> dict[str, Any]:
        """The figures and the schedules, as `jaxvax optimize --json` prints them."""
        left_out = ["log_rivals", "chance", "_constant", "_clock"]
        left_out += _PRICE * (self.target_probability is None)
        values = {k: v for k, v in vars(self).items() if k not in left_out}
        figure = "mean_time" if self.chance is None else "probability"
        for name, value in self.log_rivals.items():
            values |= {f"{name}_{figure}": _exp(value), f"{name}_log_{figure}": value}
        if self.chance is not None:
            values |= {key: self.chance.to_dict()[key] for key in ("deadline", "goal", "curve")}
        return values | {
            "status": self.status.name,
            "action": None,
            "log_mean_time": self.mean_time and math.log(self.mean_time),
            "gap": finite_or_none(self.gap),
            "schedule": table_of(self.schedule),
            "values": listed(self.values),
            "plan": self._dated(table_of(self.schedule)),
            "tied": list(map(table_of, self.tied)),
            "scenarios": list(self.scenarios),
            "warnings": list(self.warnings),
        }

    def _dated(self, table: dict[str, Any] | None) -> dict[str, Any] | None:
        for pulse in table["pulses"] if table and self._clock.start else ():
            pulse["date"] = self._clock.moment(pulse["at"])
        return table

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, clock: Clock = NO_UNIT) -> str:
        unit = "time units" if clock.unit == "time" else clock.unit

        def shown(log: float) -> str:
            if self.chance is None:
                return show_time(log, clock.unit)
            return f"{math.exp(log):.4g}" if math.exp(log) else f"10^{log / math.log(10):.6g}"

        lines = describe(self.schedule, clock).removeprefix("every 0:").strip()
        rows: dict[str, Any] = {f"schedule ({unit})": lines}
        if self.chance is None:
            rows["mean time"] = f"{shown(math.log(self.mean_time or 1))}  (error {self.error:.2g})"
        else:
            name = f"{_GOALS[self.chance.goal]} {clock.moment(float(self.chance.deadline))}"
            rows[name] = show_chance(self)
        rows |= {f"  {_RIVALS[k]}": shown(v) for k, v in self.log_rivals.items() if v is not None}
        spent = {"doses": self.doses, "dose_rate": self.dose_rate, "mean_rate": self.mean_rate}
        if self.budget_curve is not None and self.least_budget is not None:
            price = f"{self.budget_curve['key']} = {self.least_budget:.6g}"
            rows[f"least for {self.target_probability:g}"] = price
        rows |= {
            "scenarios": ", ".join(map(show, self.scenarios)) if self.scenarios[1:] else None,
            "spends": {name: amount for name, amount in spent.items() if amount is not None},
            "ranked by": self.method,
            "gap": f"{self.gap:.1e} (local)",
        }
        return summarise(f"Best schedule: {self.status}", rows, self.warnings)


def _exp(value: float | None) -> float | None:
    return None if value is None else math.exp(value)


def spending(model: Any, dose_rates: Any, mean_rates: Any) -> dict[str, Any]:
    """The fields of a `Plan` on what it spends, from each control's two rates."""
    by_control, uncounted = {}, model._network.uncounted_controls
    for name, doses, mean in zip(model.controls, dose_rates, mean_rates, strict=True):
        doses = None if name in uncounted and mean else float(doses)
        by_control[name] = {"dose_rate": doses, "mean_rate": float(mean)}
    countable = all(own["dose_rate"] is not None for own in by_control.values())
    return {
        "by_control": by_control,
        "dose_rate": float(dose_rates @ model._costs) if countable else None,
        "mean_rate": float(mean_rates @ model._costs),
    }


def tie_warning(tied: int) -> tuple[str, ...]:
    """A sentence on the candidates that are as good as the winner, if there are any."""
    others = "1 other schedule" if tied == 1 else f"{tied} other schedules"
    return (
        f"This schedule cannot be told apart from {others} within two errors, so choose among "
        "them on other grounds. The result of `optimize` lists them as `tied`.",
    ) * bool(tied)
