"""A budget checked against a model, and restated in the terms that the search uses."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from .._attractors.states import checked_drive
from .._attractors.survey import Attractors, survey
from .._errors import InputError, located, suggest
from .._model.averaging import at_all_times
from .._model.budget import Budget
from .._model.checks import implied_caps
from .._model.drive import control_index, count_repeats, make_drive
from .._model.expression import Expression
from .._model.model import Model
from .._model.probe import Probe, sample_states
from .._model.reduction import Reduction, reduce_model
from .._model.schedule import Pulse, Schedule
from .._types import stacked
from .extend import Constraint, Family, Objective
from .limits import Average, Limits, UserFunction
from .problem import Aim, ControlProblem
from .profile import Admissible, Profile
from .reads import Reads, find_reads
from .shapes import Draft, Member, Shape

ROUND_KEYS = ("max_coverage", "round_cost", "min_interval")
_MOST_MULTIPLES = 16
_REMEDY = "Use budget.mean_rate, or say what a dose is with [controls.{}] doses = ..."
_TIME_RESOLUTION = 0.02
"""The share of a mean time that its prefactor may move with the mesh and the pin."""


@dataclasses.dataclass(frozen=True)
class Task:
    """Everything that defines one optimisation."""

    model: Model
    budget: Budget
    constraints: tuple[Constraint, ...] = ()
    objective: Objective | None = None
    family: Family | None = None
    has_deadline: ClassVar[bool] = False

    def __post_init__(self) -> None:
        model, budget = self.model, self.budget
        if not isinstance(model, Model) or not isinstance(budget, Budget):
            kinds = f"{type(model).__name__} and {type(budget).__name__}"
            raise InputError(f"expected a Model and a Budget; got {kinds}. A study needs [budget]")
        control_index(model, next(iter(model.controls), None))
        if self.family is not None:
            own = "max_rate", "blackout", "max_campaigns", "max_coverage", "min_interval"
            for name in (*own, "target_action", "target_probability"):
                if getattr(budget, name) not in (None, (), [], {}):
                    raise InputError(f"a family keeps its own form, so budget.{name} cannot apply")
        for name in ROUND_KEYS if not model._network.has_rounds.any() else ():
            if getattr(budget, name):
                raise InputError(
                    f"budget.{name} is for rounds, and no control has them. Say who is `eligible` "
                    f"under [controls.{model.controls[0]}]"
                )
        if len(set(self.names)) < len(self.names):
            raise InputError(f"limits and constraints need distinct names, not {self.names}")
        if not np.isfinite(self.bounds).all():
            raise InputError("a constraint's limit must be finite")
        self._check_horizon()

    def _check_horizon(self) -> None:
        """Refuse what does not suit the long run."""
        model, budget = self.model, self.budget
        if budget.doses is not None:
            raise InputError("budget.doses is for a [deadline]. A periodic budget has dose_rate")
        for name in ("round_cost", "min_interval", "target_probability"):
            if getattr(budget, name):
                raise InputError(f"budget.{name} needs a [deadline], up to which a period repeats")
        for scenario in self.scenarios:
            checked_drive(scenario, None)
        if self.counts_doses:
            check_countable(model)
            _check_doses(model)
        if not self.minimises_action and budget.target_action is not None:
            raise InputError("budget.target_action is for the action, not for another objective")
        shortest = self.brackets[0][0]
        for window in (w for windows in self.windows for w in windows if max(w) > shortest):
            raise InputError(f"budget.blackout {list(window)} runs past the period, {shortest:g}")

    @functools.cached_property
    def scenarios(self) -> tuple[Model, ...]:
        """The models that the schedule must serve, all of one structure."""
        if self.budget.robust is None:
            return (self.model,)
        models = self.budget.robust._models(self.model)
        if any(model.season != self.model.season for model in models):
            raise InputError("robust.parameters: the scenarios must share one season")
        return tuple(models)

    @property
    def counts_doses(self) -> bool:
        """Whether the budget bounds the doses."""
        budget = self.budget
        return any(a is not None for a in (budget.dose_rate, budget.max_stock, budget.doses))

    @property
    def has_budget(self) -> bool:
        """Whether the budget allows any control at all."""
        names = "dose_rate", "mean_rate", "max_stock", "doses", "max_campaigns"
        return all(getattr(self.budget, name) != 0 for name in names)

    @property
    def is_plain(self) -> bool:
        """Whether it is the action that is minimised, over schedules of any form."""
        return self.minimises_action and self.family is None

    @property
    def is_autonomous(self) -> bool:
        """Whether a schedule may be shifted in time and stretched: nothing fixes its period."""
        return self.model.season is None and not any(self.windows) and self.family is None

    @property
    def minimises_action(self) -> bool:
        """Whether the objective is the action itself."""
        return self.objective is None and self.budget.minimize == "action"

    @property
    def resolution(self) -> float:
        """The gap below which the objective's own formula cannot tell schedules apart."""
        by_time = self.budget.minimize == "mean_time" and self.objective is None
        return _TIME_RESOLUTION / float(self.model.parameters["N"]) if by_time else 0.0

    @property
    def quantile(self) -> float | None:
        """The quantile of the scenarios that counts, if one does."""
        robust = self.budget.robust
        return robust.quantile if robust is not None and robust.objective == "quantile" else None

    @property
    def empty(self) -> Draft:
        """No control at all."""
        return self.flat(*self.first_period, 0.0)

    @property
    def worst_case(self) -> bool:
        """Whether the worst scenario counts, and not the mean."""
        return self.budget.robust is not None and self.budget.robust.objective == "worst"

    def combined(self, values: Sequence[float] | np.ndarray) -> float:
        """One figure from those of the endemic scenarios. The others count as 0."""
        if self.worst_case:
            return float(max(values, default=0.0))
        if self.quantile is not None:
            padded = np.pad(np.array(values, float), (0, len(self.scenarios) - len(values)))
            return float(np.quantile(padded, self.quantile))
        return float(np.sum(values)) / len(self.scenarios)

    @functools.cached_property
    def groups(self) -> dict[str, tuple[tuple[str, ...], float]]:
        """By its name, each limit on prevalence: the species that it adds up, and its bound."""
        species, groups = self.model.species, {}
        for key, bound in peak_limits(self.budget).items():
            name = key.partition(".")[2]
            if name and name not in species:
                raise InputError(
                    f"budget.max_prevalence: no species {name!r}. {suggest(name, species)}"
                )
            groups[key] = (name,) if name else self.model.infected, bound
        return groups

    @functools.cached_property
    def functions(self) -> list[tuple[str, Average | UserFunction, float]]:
        """The budget's `limits` and the user's constraints, each with its name and its bound."""
        averages = [
            (limit["name"], Average(Expression.parse(limit["mean"])), limit["at_most"])
            for limit in self.budget.limits
        ]
        return [*averages, *((c.name, UserFunction(c.function), c.limit) for c in self.constraints)]

    @property
    def names(self) -> list[str]:
        """The names of the limits in `bounds`."""
        return [*self.groups, *(name for name, *_ in self.functions)]

    @property
    def bounds(self) -> np.ndarray:
        """The bounds on prevalence, then those of the `functions`."""
        return np.array([each[-1] for each in (*self.groups.values(), *self.functions)], float)

    @functools.cached_property
    def limits(self) -> Limits:
        """The limits for compiled code."""
        budget = self.budget
        amounts = (budget.dose_rate, budget.max_stock, budget.doses, budget.mean_rate)
        dose, stock, doses, mean = (
            np.float64(np.inf if a is None else max(a, 1e-100)) for a in amounts
        )
        return Limits(
            *(dose, stock, doses, mean, np.bool_(self._rate_by_doses(dose, stock, doses) < mean)),
            bounds=self.bounds,
            names=tuple(self.names),
            groups=tuple(species for species, _ in self.groups.values()),
            functions=tuple(function for _, function, _ in self.functions),
        )

    def _rate_by_doses(self, dose_rate: float, stock: float, doses: float) -> float:
        """Roughly, the mean u that the bounds on doses allow."""
        return min(dose_rate, stock / self.brackets[0][0]) / self._doses_per_unit.mean()

    def problem(
        self, shape: Shape, aim: Aim, models: Sequence[Model], *, probed: bool = False
    ) -> ControlProblem:
        """The compiled form, around a shape and for those scenarios that are not eradicated."""
        two_budgets = self.counts_doses and self.budget.mean_rate is not None
        worst_case = self.worst_case and len(models) > 1
        return ControlProblem(
            *(stacked(models), shape.parametrisation(), self.limits, aim, self.objective),
            worst_case=self.worst_case,
            quantile=self.quantile,
            eradicated=len(self.scenarios) - len(models),
            priced=bool(self.names or two_budgets or worst_case),
            curved=probed and bool(self.reads.rates),
        )

    @functools.cached_property
    def brackets(self) -> list[tuple[float, float]]:
        """The ranges of allowed periods, within each of which the budget is smooth."""
        period, season = self.budget.period, self.model.season
        if period is None and season is None:
            raise InputError("budget.period is missing. Give a period, or a range [low, high]")
        period = float(season) if period is None else period  # pyright: ignore[reportArgumentType]
        low, high = map(float, period if isinstance(period, tuple) else (period, period))
        if season is None:
            dose, stock = self.budget.dose_rate, self.budget.max_stock
            kink = stock / dose if dose and stock else low
            return [(low, kink), (kink, high)] if low < kink < high else [(low, high)]
        if low == high:
            with located("budget.period"):
                count_repeats(self.model, Schedule(low, pulses=[Pulse(0.0, 0.0)]))
            return [(low, high)]
        first, last = max(int(np.ceil(low / season - 1e-9)), 1), int(high / season + 1e-9)
        if not 0 <= last - first < _MOST_MULTIPLES:
            raise InputError(
                f"budget.period must span 1 to {_MOST_MULTIPLES} whole multiples of the season, "
                f"{float(season):g}"
            )
        return [(float(k * season), float(k * season)) for k in range(first, last + 1)]

    @functools.cached_property
    def windows(self) -> list[tuple[tuple[float, float], ...]]:
        """The blackouts of each control."""
        given = self._by_control("blackout", ())
        return [tuple((float(a), float(b)) for a, b in windows if a != b) for windows in given]

    @functools.cached_property
    def max_rates(self) -> np.ndarray:
        """The caps that the budget sets."""
        return np.array(self._by_control("max_rate", np.inf), float)

    @functools.cached_property
    def caps(self) -> np.ndarray:
        """Those caps and the ones that the model implies."""
        return np.min([self.max_rates, *map(implied_caps, self.scenarios)], axis=0)

    @functools.cached_property
    def max_coverages(self) -> np.ndarray:
        """The most of one round. It is 1 for a control that has none."""
        return np.where(self.model._network.has_rounds, self._by_control("max_coverage", 1.0), 1.0)

    @functools.cached_property
    def efficacies(self) -> np.ndarray:
        """By scenario and control."""
        return np.array([model._efficacies for model in self.scenarios])

    def _by_control(self, key: str, default: Any) -> list[Any]:
        value = getattr(self.budget, key)
        if not isinstance(value, Mapping):
            return [default if value is None else value] * len(self.model.controls)
        with located(f"budget.{key}"):
            given = {control_index(self.model, name): item for name, item in value.items()}
        return [given.get(index, default) for index in range(len(self.model.controls))]

    @functools.cached_property
    def reduction(self) -> Reduction:
        """The species that the solves keep: also those that a limit or the objective reads."""
        watched = {name for species, _ in self.groups.values() for name in species}
        return reduce_model(self.model, watched=frozenset(watched | self.reads.species))

    @functools.cached_property
    def reads(self) -> Reads:
        """The species, and the controls' rates, that a limit or the objective reads."""
        if not self.functions and self.objective is None:
            return Reads()
        functions = {name: function for name, function, _ in self.functions}
        found = find_reads(self.model, functions, self.objective, self._sample().parametrisation())
        for name in sorted(found.pulses & self._in_formulas) if self.family else ():
            raise InputError(
                f"budget.limits reads the rate {name}, which a pulse does not have. "
                "Give the family campaigns in place of its pulses"
            )
        return found

    def _sample(self) -> Shape:
        """Any shape of the form that users' functions will see."""
        if self.family:
            return Member.of(self.family, *self.first_period)
        return self._any_draft()

    def _any_draft(self) -> Draft:
        period, bracket = self.first_period
        unlimited = tuple(Admissible(name, np.inf, (), 1.0, np.inf) for name in self.model.controls)
        return Draft(period, [Profile.level(0.0, r, period) for r in unlimited], unlimited, bracket)

    @functools.cached_property
    def _in_formulas(self) -> set[str]:
        """The names that the budget's `limits` read."""
        averages = [each for _, each, _ in self.functions if isinstance(each, Average)]
        read = self.model._network.names_read
        return {name for average in averages for name in read(average.formula, "budget.limits")}

    @property
    def pulsed(self) -> np.ndarray:
        """Which controls may have pulses. A cap rules them out, as does a formula in the rate."""
        return np.isinf(self.caps) & ~np.isin(self.model.controls, list(self._in_formulas))

    @property
    def first_period(self) -> tuple[float, tuple[float, float]]:
        """The shortest allowed period, at which a stock goes furthest; and it alone as a range."""
        period = self.brackets[0][0]
        return period, (period, period)

    @functools.cached_property
    def _doses_per_unit(self) -> np.ndarray:
        """Roughly, the doses per unit time at u = 1."""
        if not self.counts_doses:
            return np.ones(len(self.model.controls))
        model = self.scenarios[0]
        attractors = survey(model, make_drive(model, None), thorough=False)
        system, orbit = attractors.field.system, attractors.attractor
        if orbit is None:
            return np.ones(len(self.model.controls))
        x = system.expand(system.to_x(orbit.z[: system.size]))
        doses = Probe.of(model).rates(x, orbit.t).doses.mean(axis=1)
        return np.maximum(doses, 1e-6 * doses.max() + 1e-300)

    def admissible_sets(self, period: float, *, capped: bool = True) -> tuple[Admissible, ...]:
        """What each control may do at a period. Unless `capped`, its rate may exceed its cap."""
        limits, costs = self.limits, np.array(self.model._costs)
        doses = limits.doses_allowed(period) / self._doses_per_unit
        rates = np.minimum(
            np.minimum(doses, limits.mean_rate) / costs, self.caps if capped else np.inf
        )
        with np.errstate(divide="ignore"):
            fullest = -np.log1p(-self.max_coverages * self.efficacies.min(axis=0))
        strongest = np.where(self.pulsed, fullest, 0.0)
        rows = zip(self.model.controls, self.caps, self.windows, rates, strongest, strict=True)
        return tuple(Admissible(*row) for row in rows)

    def flat(self, period: float, bracket: tuple[float, float], strength: float = 1.0) -> Draft:
        """A level rate wherever control is allowed, which spends about `strength` budgets."""
        admissible_sets = self.admissible_sets(period)
        profiles = [
            Profile.level(strength * r.rate / len(admissible_sets), r, period)
            for r in admissible_sets
        ]
        pulses = 2 if self.pulsed.any() else 0
        return Draft(period, (), admissible_sets, bracket, pulses=pulses).with_profiles(profiles)

    def surveys(self, schedule: Schedule | None, **options: Any) -> list[Attractors]:
        """What the mean field does in each scenario. The options are those of `survey`."""
        return [
            survey(model, make_drive(model, schedule), self.reduction, **options)
            for model in self.scenarios
        ]


def peak_limits(budget: Budget) -> dict[str, Any]:
    """A budget's bounds on prevalence, by the names that their prices have."""
    limit = budget.max_prevalence
    if isinstance(limit, Mapping):
        return {f"max_prevalence.{name}": bound for name, bound in limit.items()}
    return {} if limit is None else {"max_prevalence": limit}


def check_countable(model: Model) -> None:
    """Refuse a budget of doses where they cannot be counted."""
    for name in model._network.uncounted_controls:
        raise InputError(
            f"{name} acts on several reactions, so its doses are unclear. " + _REMEDY.format(name)
        )


def _check_doses(model: Model) -> None:
    """Refuse a periodic budget of doses that vanish with the infected."""
    healthy = np.where(model._network.is_infected[:, None], 0.0, sample_states(model))
    doses = Probe.of(model).rates(*at_all_times(model, healthy)).doses
    for index in np.flatnonzero(~np.nan_to_num(doses).any(axis=1)):
        name = model.controls[index]
        raise InputError(
            f"the doses of {name} vanish with the infected, so eradication would cost nothing "
            "and any budget of doses would do. " + _REMEDY.format(name)
        )
