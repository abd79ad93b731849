"""What an optimisation may spend, and the limits that it must keep."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from .._arguments import check_type, typed
from .._errors import InputError, located
from .._limits import MAX_SAMPLES
from .._types import is_traced
from .expression import Expression, walk
from .model import Model

Windows = Sequence[Sequence[float]]


@typed
@dataclasses.dataclass(frozen=True)
class Robust:
    """Parameter values that one schedule must serve.

    Args:
        parameters: One mapping of changed parameters for each scenario.
        objective: Minimise the `"worst"`, the `"mean"` or a `"quantile"` of the action over
            the scenarios. Every limit holds in every scenario.
        quantile: For that objective, the share of the scenarios that do at least as well.
    """

    parameters: Sequence[Mapping[str, Any]]
    objective: Literal["worst", "mean", "quantile"] = "worst"
    quantile: float | None = None

    def __post_init__(self) -> None:
        if not 0 < len(self.parameters) <= MAX_SAMPLES:
            raise InputError(f"robust.parameters must list 1 to {MAX_SAMPLES:,} scenarios")
        if self.objective not in ("worst", "mean", "quantile"):
            raise InputError(
                f"robust.objective is 'worst', 'mean' or 'quantile', not {self.objective!r}"
            )
        if (self.objective == "quantile") != (self.quantile is not None):
            raise InputError(
                'robust: objective = "quantile" and a value such as quantile = 0.9 go together'
            )
        if self.quantile is not None and not 0 < self.quantile <= 1:
            raise InputError(f"robust.quantile is above 0 and at most 1, not {self.quantile}")

    def _models(self, model: Model) -> list[Model]:
        """The model in each scenario, all of one structure."""
        with located("robust.parameters"):
            models = [model.with_parameters(changes) for changes in self.parameters]
        return [each.with_parameters(each.parameters) for each in models]


@typed
@dataclasses.dataclass(frozen=True, kw_only=True)
class Budget:
    """Upper bounds on a schedule. With several controls, the sums are weighted by cost.

    Its numbers may be traced, and their ranges are then not checked.

    Args:
        period: The schedule's period, or a range `(low, high)` to choose it from. With
            seasons it defaults to the season.
        dose_rate: Doses per head of N and unit time, on the vaccinated endemic orbit.
        mean_rate: The time average of u.
        doses: With a deadline, the expected number of doses in all.
        max_rate: The largest u at any time, which rules out pulses; or a mapping by control.
        max_stock: Doses per head in one period.
        blackout: `(start, end)` windows of the period in which u = 0; or a mapping by
            control. A window with `end < start` wraps round.
        max_campaigns: The most pulses and campaigns in one period.
        max_prevalence: The peak of all infected over N on the endemic orbit; or a mapping
            by species.
        target_action: Find the least budget, up to the one given, that reaches this action.
        minimize: The `"action"`, or the `"mean_time"` to extinction at this N.
        robust: A `Robust` set of scenarios.
        limits: Bounds on time averages, as `{"name": "effort", "mean": "u^2", "at_most": 0.2}`.
            The formula may read controls, species, parameters, definitions and `t`, as a rate does.
        max_coverage: For controls with `eligible`, the most of one round; or a mapping by control.
        round_cost: With a deadline, what each of their rounds costs besides, in doses.
        min_interval: With a deadline, the least time between two rounds of one control. It is
            never under 1/200 of the time to the deadline, or of the period.
        target_probability: With a deadline, find the least budget, up to the one given, that
            reaches this chance.

    Example:
        budget = jaxvax.Budget(period=4.0, mean_rate=0.3, max_rate=2.0)
    """

    period: float | tuple[float, float] | None = None
    dose_rate: float | None = None
    mean_rate: float | None = None
    doses: float | None = None
    max_rate: float | Mapping[str, float] | None = None
    max_stock: float | None = None
    blackout: Windows | Mapping[str, Windows] = ()
    max_campaigns: int | None = None
    max_prevalence: float | Mapping[str, float] | None = None
    target_action: float | None = None
    minimize: Literal["action", "mean_time"] = "action"
    robust: Robust | None = None
    limits: Sequence[Mapping[str, Any]] = ()
    max_coverage: float | Mapping[str, float] | None = None
    round_cost: float = 0.0
    min_interval: float | None = None
    target_probability: float | None = None

    def __post_init__(self) -> None:
        for name in _BOUNDS:
            for value in _entries(getattr(self, name)):
                if not is_traced(value) and not 0 <= value < math.inf:
                    raise InputError(f"budget.{name} must be finite and 0 or more, not {value}")
        if all(v is None for v in (self.dose_rate, self.mean_rate, self.max_stock, self.doses)):
            raise InputError(
                "budget: give dose_rate, mean_rate or max_stock to bound the vaccine, "
                "or doses with a deadline"
            )
        for value in _entries(self.max_coverage):
            if not is_traced(value) and not 0 < value <= 1:
                raise InputError(
                    f"budget.max_coverage is a share above 0 and at most 1, not {value}"
                )
        if (target := self.target_probability) is not None and not 0 < target < 1:
            raise InputError(f"budget.target_probability lies between 0 and 1, not {target}")
        if self.minimize not in ("action", "mean_time"):
            raise InputError(f"budget.minimize is 'action' or 'mean_time', not {self.minimize!r}")
        if is_traced(self.max_campaigns):
            raise InputError("budget.max_campaigns is a count, so it cannot be traced")
        if self.max_campaigns is not None and self.max_campaigns != int(self.max_campaigns):
            raise InputError(f"budget.max_campaigns must be whole, not {self.max_campaigns}")
        if np.iterable(self.period):
            object.__setattr__(self, "period", tuple(self.period))
        ends = self.period if isinstance(self.period, tuple) else (self.period, self.period)
        low, high = ends if len(ends) == 2 else (0, 0)
        if (
            low is not None
            and high is not None
            and not is_traced(low, high)
            and not 0 < low <= high < math.inf
        ):
            raise InputError(
                f"budget.period is a positive number or a range [low, high], not {self.period}"
            )
        object.__setattr__(self, "limits", tuple(map(_checked_limit, self.limits)))
        for windows in _entries(self.blackout):
            for window in windows:
                if len(window) != 2 or not all(is_traced(t) or 0 <= t < math.inf for t in window):
                    raise InputError(f"budget.blackout has windows [start, end], not {window}")


_BOUNDS = (
    "dose_rate",
    "mean_rate",
    "doses",
    "max_rate",
    "max_stock",
    "max_campaigns",
    "max_prevalence",
    "target_action",
    "round_cost",
    "min_interval",
)


def _checked_limit(limit: Mapping[str, Any]) -> dict[str, Any]:
    if set(limit) != {"name", "mean", "at_most"}:
        raise InputError(f"budget.limits: each has a name, a mean and at_most, not {sorted(limit)}")
    with located(f"budget.limits.{limit['name']}"):
        for key, kind in (("name", str), ("mean", str), ("at_most", float)):
            check_type(key, limit[key], kind)
        if not is_traced(limit["at_most"]) and not math.isfinite(limit["at_most"]):
            raise InputError(f"at_most must be finite, not {limit['at_most']}")
        for kind, label, *_ in walk(Expression.parse(limit["mean"]).tree):
            if kind == "compare" or (kind, label) in (("call", "mod"), ("call", "where")):
                raise InputError(
                    "the mean must be of a formula with no jump, since it is differentiated. "
                    "Use tanh for a threshold, or a blackout for a time"
                )
    return dict(limit)


def _entries(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value.values()) if isinstance(value, Mapping) else [value]
