"""Vaccination schedules: pulses, campaigns, steps and smooth rates, which add."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arguments import as_numbers, typed
from .._errors import InputError, suggest
from .._limits import MAX_EVENTS
from .._types import Array, Scalar, is_traced, namespace
from .expression import Expression
from .model import Model

EVERYONE = 20.0
"""The strength of a round that leaves nobody out: it misses two in a billion."""


def _require(value: Array, name: str, *, least: float = -np.inf, strict: bool = False) -> None:
    """Refuse a concrete value that is out of range. A traced one shows in the status."""
    if is_traced(value):
        return
    if not np.isfinite(value).all():
        raise InputError(f"{name} must be finite, not {value}")
    if np.any(value <= least if strict else value < least):
        raise InputError(f"{name} must be {'positive' if strict else '0 or more'}, not {value}")


class Formulated(eqx.Module):
    """A smooth rate written in `t` and the model's parameters, or an amount written in those."""

    expression: Expression = eqx.field(static=True)


def _as_amount(value: Any) -> Any:
    if value is None or isinstance(value, Formulated):
        return value
    return Formulated(Expression.parse(value)) if isinstance(value, str) else as_numbers(value)


class Pulse(eqx.Module):
    """An instantaneous dose, once in each period, or only once in a schedule with no period.

    Args:
        at: Its time in the period.
        strength: The integral of u over the pulse. At rate u*S it reaches the fraction
            1 - exp(-strength) of S. It may be an expression in the model's parameters.
        control: Which control, if the model has several.
        coverage: In place of the strength, the share of the eligible that a round reaches. The
            strength is then -ln(1 - efficacy*coverage). It too may be an expression.
    """

    at: Scalar = eqx.field(converter=as_numbers)
    strength: Scalar | str | None = eqx.field(default=None, converter=_as_amount)
    control: str | None = eqx.field(default=None, static=True)
    coverage: Scalar | str | None = eqx.field(default=None, converter=_as_amount)

    def __check_init__(self) -> None:
        _require(self.at, "a pulse's time")
        if self.strength is None and self.coverage is None:
            raise InputError("a pulse needs a strength or a coverage")
        for name, value in (("strength", self.strength), ("coverage", self.coverage)):
            if value is not None and not isinstance(value, Formulated):
                _check_amount(name, value)

    def _strength(self, model: Model, control: int) -> Scalar:
        """As a number."""
        strength, coverage = (_evaluated(self, name, model) for name in ("strength", "coverage"))
        if coverage is None:
            return strength
        efficacy = model._efficacies[control]
        xp = namespace(coverage, efficacy)
        implied = -xp.log(xp.maximum(1 - efficacy * coverage, np.exp(-EVERYONE)))
        if strength is None:
            return implied
        reached = -xp.expm1(-strength) / efficacy
        if not is_traced(reached, coverage) and abs(reached - coverage) > 1e-3:
            raise InputError(
                f"a pulse has the coverage {coverage:.4g} and the strength {strength:.4g}, which "
                f"means a coverage of {reached:.4g}. Give one of the two"
            )
        return strength


def _check_amount(name: str, value: Array) -> None:
    _require(value, f"a pulse's {name}", least=0)
    if name == "coverage" and not is_traced(value) and np.any(value > 1):
        raise InputError(
            f"a pulse's coverage is a share from 0 to 1, not {value}. For 80%, write 0.8"
        )


def _evaluated(pulse: Pulse, name: str, model: Model) -> Scalar | None:
    value = getattr(pulse, name)
    if isinstance(value, Formulated):
        parameters = model.parameters
        for unknown in sorted(value.expression.names - set(parameters)):
            raise InputError(
                f"a pulse's {name}: {unknown!r} is not a parameter. {suggest(unknown, parameters)}"
            )
        value = value.expression.evaluate(parameters.__getitem__, namespace(parameters))
        _check_amount(name, value)
    return value


class Campaign(eqx.Module):
    """A constant rate for part of each period. It may wrap round the period's end.

    Args:
        start: When it begins.
        length: How long it lasts, at most one period.
        rate: The value of u while it lasts.
        control: Which control, if the model has several.
    """

    start: Scalar = eqx.field(converter=as_numbers)
    length: Scalar = eqx.field(converter=as_numbers)
    rate: Scalar = eqx.field(converter=as_numbers)
    control: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        _require(self.start, "a campaign's start")
        _require(self.length, "a campaign's length", least=0)
        _require(self.rate, "a campaign's rate", least=0)


class Steps(eqx.Module):
    """A piecewise constant rate that covers the period: many campaigns as one array.

    Args:
        rates: The value of u on each cell.
        edges: The increasing times at which the cells start; the last cell runs to the
            first edge of the next period. The default is equal cells from 0. In a schedule
            that happens once they are needed, and the last rate is 0, which ends the steps.
        control: Which control, if the model has several.
    """

    rates: Float[Array, " cells"]
    edges: Float[Array, " cells"] | None
    control: str | None = eqx.field(static=True)

    @typed
    def __init__(self, rates: Any, edges: Any = None, control: str | None = None) -> None:
        self.rates, self.control = as_numbers(rates), control
        self.edges = None if edges is None else as_numbers(edges)
        if self.rates.ndim != 1 or not len(self.rates):
            raise InputError("steps need a vector of rates")
        _require(self.rates, "the rates of steps", least=0)
        if self.edges is not None:
            if self.edges.shape != self.rates.shape:
                raise InputError("steps need one edge for each rate")
            gaps = namespace(self.edges).diff(self.edges)
            _require(gaps, "the gaps between the edges of steps", least=0)

    def _starts(self, period: Scalar) -> Float[Array, " cells"]:
        count = len(self.rates)
        return period * np.arange(count) / count if self.edges is None else self.edges

    def _as_campaigns(self, period: float | None) -> list[Campaign]:
        """Each run of equal, nonzero steps."""
        period = period or 2 * float(self._starts(1.0)[-1]) + 1
        edges = np.asarray(self._starts(period))
        wide = np.diff(edges, append=edges[0] + period) > 0
        rates = np.asarray(self.rates)[wide]
        first = np.flatnonzero(rates != np.roll(rates, 1)) if np.ptp(rates) else np.array([0])
        starts = edges[wide][first]
        lengths = np.minimum(np.diff(starts, append=starts[0] + period), period)
        runs = zip(starts % period, lengths, rates[first], strict=True)
        return [Campaign(start, length, rate, self.control) for start, length, rate in runs if rate]


class Poisson(eqx.Module):
    """Pulses at random times (Dykman, Schwartz and Landsman, 2008), for `lifetime`.

    On a control that lowers a rate, a pulse is a campaign at the control's cap, of length
    strength/cap, and overlapping ones queue.

    Args:
        frequency: The mean number of pulses per unit time.
        strength: The integral of u over each.
        control: Which control, if the model has several.
    """

    frequency: Scalar = eqx.field(converter=as_numbers)
    strength: Scalar = eqx.field(converter=as_numbers)
    control: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        _require(self.frequency, "the frequency of Poisson pulses", least=0)
        _require(self.strength, "the strength of Poisson pulses", least=0)


Rate = Scalar | str | Callable[[Scalar], Scalar]


class Schedule(eqx.Module):
    """A control u(t) >= 0: the sum of its parts. Every number in it may be traced.

    Args:
        period: The time after which it repeats. A constant rate needs none. With seasons,
            the period and the season must fit a short common period. Without a period the
            schedule happens once, from t = 0, which needs a deadline.
        pulses: `Pulse`s.
        campaigns: `Campaign`s.
        rate: A number, an expression in `t` and the model's parameters, or a smooth
            JAX-traceable function of `t`. With several controls, a mapping from their names.
        steps: A `Steps`, or several.
        poisson: A `Poisson` train, which only `lifetime` accepts.

    Example:
        schedule = jaxvax.Schedule(period=4.0, pulses=[jaxvax.Pulse(at=1.0, strength=0.5)])
    """

    period: Scalar | None
    pulses: tuple[Pulse, ...]
    campaigns: tuple[Campaign, ...]
    rate: Any
    steps: tuple[Steps, ...]
    poisson: Poisson | None

    @typed
    def __init__(
        self,
        period: Scalar | None = None,
        *,
        pulses: Sequence[Pulse] = (),
        campaigns: Sequence[Campaign] = (),
        rate: Rate | Mapping[str, Rate] | None = None,
        steps: Steps | Sequence[Steps] = (),
        poisson: Poisson | None = None,
    ) -> None:
        self.period = None if period is None else as_numbers(period)
        self.pulses, self.campaigns = tuple(pulses), tuple(campaigns)
        self.steps, self.poisson = (steps,) if isinstance(steps, Steps) else tuple(steps), poisson
        by_name = isinstance(rate, Mapping)
        self.rate = {k: _as_rate(v) for k, v in rate.items()} if by_name else _as_rate(rate)
        events = len(self.pulses) + 2 * len(self.campaigns) + sum(len(s.rates) for s in self.steps)
        if events > MAX_EVENTS:
            raise InputError(f"a period may have {MAX_EVENTS} pulses and edges, not {events}")
        if self.period is None:
            for part in self.steps:
                if part.edges is None or (not is_traced(part) and part.rates[-1]):
                    raise InputError("steps that happen once need edges, and a last rate of 0")
            return
        _require(self.period, "the period", least=0, strict=True)
        spans = [campaign.length for campaign in self.campaigns]
        spans += [s.edges[-1] - s.edges[0] for s in self.steps if s.edges is not None]
        if not is_traced(spans, self.period) and max(spans, default=0) > self.period * (1 + 1e-12):
            raise InputError(f"a length of {max(spans)} exceeds the period, {self.period}")

    @property
    def _rates(self) -> dict[str | None, Any]:
        """The `rate` by control name, with None for an unnamed one."""
        rates: dict[Any, Any] = self.rate if isinstance(self.rate, dict) else {None: self.rate}
        return {name: rate for name, rate in rates.items() if rate is not None}

    @property
    def _varies(self) -> bool:
        smooth = any(varies(rate) for rate in self._rates.values())
        return bool(smooth or self.pulses or self.campaigns or self.steps)

    def to_dict(self) -> dict[str, Any]:
        """The schedule in the form of a study's `[schedule]`, with steps as campaigns.

        Raises:
            InputError: If it holds a Python function.
        """
        table: dict[str, Any] = {} if self.period is None else {"period": float(self.period)}
        table["pulses"] = [_fields(pulse) for pulse in self.pulses]
        runs = [run for steps in self.steps for run in steps._as_campaigns(table.get("period"))]
        table["campaigns"] = [_fields(campaign) for campaign in (*self.campaigns, *runs)]
        rates = {name: _rate_text(rate) for name, rate in self._rates.items()}
        if rates:
            table["rate"] = rates.get(None, rates)
        if self.poisson is not None:
            table["poisson"] = _fields(self.poisson)
        return table


def varies(rate: Any) -> bool:
    """Whether a schedule's `rate` changes with time."""
    return "t" in rate.expression.names if isinstance(rate, Formulated) else callable(rate)


def _as_rate(rate: Any) -> Any:
    if rate is None or isinstance(rate, Formulated) or callable(rate):
        return rate
    if isinstance(rate, str):
        return Formulated(Expression.parse(rate))
    _require(as_numbers(rate), "the rate", least=0)
    return as_numbers(rate)


def _rate_text(rate: Any) -> float | str:
    if callable(rate):
        raise InputError("a Python function cannot be written to a file; use an expression")
    return rate.expression.text if isinstance(rate, Formulated) else float(rate)


def _fields(part: Pulse | Campaign | Poisson) -> dict[str, Any]:
    given = {k: v for k, v in vars(part).items() if k != "control" and v is not None}
    numbers = {name: _rate_text(value) for name, value in given.items()}
    return numbers | ({} if part.control is None else {"control": part.control})
