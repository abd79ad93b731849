"""The optimiser as a pure function of fixed shape, to be batched or differentiated."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._compile import cached_jit
from .._errors import InputError, suggest
from .._model.budget import Budget
from .._model.drive import control_index
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array, Scalar, choose
from .anchors import Anchor, allowed
from .basis import SPAN
from .envelope import Givens, optimal_value, underived
from .parametrisation import Cells, Parametrisation
from .paths import LongRun, restarted
from .problem import ControlProblem, mapped
from .shapes import OFF_CENTRE
from .solve import Attempt, solve_and_check
from .step import State, Stepper, step
from .task import peak_limits

_PERIOD_WEIGHT = 4.0
"""In the distance to an anchor, the ratio of periods counts as this power of that of amounts."""
_NO_DERIVATIVE = (
    "only an optimum's objective has a derivative, and not its {}. Return the Descent itself from "
    "the function that is differentiated, or read this from jax.lax.stop_gradient(run)"
)


class Descent(eqx.Module):
    """An optimisation of rates on fixed cells, or of a family, whose methods are pure.

    It follows one route on one mesh, adds no pulses and redraws no cells. To certify or to
    finish a result, pass its schedule to `optimize` as `guess`.
    """

    _stepper: Stepper
    _state: State
    _period: Scalar
    _caps: Float[Array, " numbers"]
    """For each number of the schedule, its cap if it is a rate, and otherwise NaN."""
    _ceilings: Float[Array, " numbers"]
    """The caps that no budget can raise."""
    _keeps_period: bool = eqx.field(static=True)
    _anchors: Anchor | None = None
    _stalled: Scalar = np.False_

    def step(self) -> "Descent":
        """One solve and one update. A trial that fails or does not descend is shortened."""
        state = step(*jax.lax.stop_gradient((self._stepper, self._state)))
        return dataclasses.replace(self, _state=state, _stalled=np.False_)

    def solve(self, tolerance: float = 1e-6, steps: int = 500) -> "Descent":
        """Step until `gap` is below `tolerance` and every limit holds, and check the result.

        The check delays the path through a turn of the attractor. If that meets a lower path, the
        descent goes on from there. One that fails or stalls sets out again from further anchors.
        """
        settings = jnp.asarray(tolerance, float), jnp.asarray(steps, int)
        around, state, stalled = _solve(jax.lax.stop_gradient(self), *settings)
        return dataclasses.replace(
            self._with(parametrisation=around), _state=state, _stalled=stalled
        )

    def with_parameters(
        self, values: Mapping[str, Any] | None = None, /, **named: Any
    ) -> "Descent":
        """The same schedule with nearby parameters, in every scenario. The next step solves it."""
        models = mapped(lambda model: model.with_parameters(values, **named), self._problem.models)
        return self._with(models=models)

    def with_budget(self, budget: Budget) -> "Descent":
        """The schedule scaled to another budget of the same kind, whose numbers may be traced.

        A period, `max_rate`, `max_prevalence` or `limits` that it leaves out stay as they were, as
        blackouts and scenarios always do. If there are anchors, the schedule is the nearest one's.
        """
        limits, old = self._problem.limits, self._period
        period = old if budget.period is None else budget.period
        if isinstance(period, tuple) or (self._keeps_period and budget.period is not None):
            raise InputError(
                "a descent takes one period, and with seasons, blackouts, a family or a deadline "
                "only the one that it has. Leave the period out"
            )
        given = budget.dose_rate, budget.max_stock, budget.doses, budget.mean_rate
        dose, stock, doses, mean = (jnp.asarray(np.inf if a is None else a, float) for a in given)
        new = dataclasses.replace(limits, dose_rate=dose, stock=stock, doses=doses, mean_rate=mean)
        bounds = peak_limits(budget) | {each["name"]: each["at_most"] for each in budget.limits}
        changes = {"_period": jnp.asarray(period, float), "_caps": self._caps_of(budget.max_rate)}
        run = dataclasses.replace(self._with(limits=new).with_limits(bounds), **changes)
        # A budget of the other kind gives no finite factor, and so a failed status.
        factors = self._factors(period / old, allowed(new, period) / allowed(limits, old))
        run = run._restarted(self._numbers * factors, factors)
        return run if self._anchors is None else run._from_anchor(0)

    def with_limits(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Descent":
        """Other bounds, which may be traced, for constraints and limits by their names."""
        limits = self._problem.limits
        bounds = jnp.asarray(limits.bounds)
        for name, bound in {**(values or {}), **named}.items():
            if name not in limits.names:
                hint = suggest(name, limits.names)
                raise InputError(f"this descent was set up with no limit {name!r}. {hint}")
            bounds = bounds.at[limits.names.index(name)].set(bound)
        return self._with(limits=dataclasses.replace(limits, bounds=bounds))

    def with_values(self, values: Any) -> "Descent":
        """A fresh start from a guess at `values`, which is brought within its bounds."""
        flat, numbers = self._problem.parametrisation.builder.flattened(values), self._numbers
        if not self._has_cells:
            return self._restarted(jnp.append(numbers[0], flat))
        is_rate = ~jnp.isnan(self._caps)
        rates = jnp.maximum(jnp.asarray(flat)[jnp.cumsum(is_rate) - 1], 0.0)
        return self._restarted(jnp.where(is_rate, rates, numbers))

    def with_random_start(self, key: PRNGKeyArray) -> "Descent":
        """The rates multiplied by random factors whose mean is 1.

        A family's values move by up to a tenth of their ranges, which a warm solve can follow.
        """
        if not self._has_cells:
            x = self._state.point.x
            x = x + jax.random.uniform(key, x.shape, float, -OFF_CENTRE, OFF_CENTRE)
            return self._restarted(self._problem.parametrisation.numbers(x))
        is_rate = ~jnp.isnan(self._caps)
        drawn = jax.random.exponential(key, self._caps.shape)
        factors = jnp.where(is_rate, drawn / drawn.mean(where=is_rate), 1.0)
        return self._restarted(self._numbers * factors)

    @property
    def status(self) -> Status:
        """`converged` if the schedule's path is solved, or `stalled` if `solve` then left a gap."""
        solved = jnp.where(self._stalled, Status.stalled.code, Status.converged.code)
        return Status(jnp.where(self._state.solved, solved, Status.not_converged.code))

    @property
    def objective(self) -> Scalar:
        """What is minimised, or NaN if the schedule is not solved.

        At an optimum it has first derivatives in the parameters, the budget and the limits. They
        are NaN where `gap` is above 1e-3.
        """
        value = optimal_value(self._givens, jax.lax.stop_gradient(self._problem), self._state)
        return value * self._if_solved(1.0)

    @property
    def action(self) -> Scalar:
        """s, or with a deadline -ln(chance)/N. It has derivatives if it is what is minimised."""
        problem, aim = self._problem, self._problem.aim
        if problem.objective is not None or (isinstance(aim, LongRun) and aim.by_mean_time):
            return self._if_solved(self._underived("action", self._state.point.action))
        return self.objective if isinstance(aim, LongRun) else self.objective / self._size

    @property
    def probability(self) -> Scalar:
        """The branching process's chance of extinction by the deadline."""
        if isinstance(self._problem.aim, LongRun):
            raise InputError("a probability needs a descent with a deadline")
        return jnp.exp(-self._size * self.action)

    @property
    def error(self) -> Scalar:
        """An estimate of the absolute error of `action`. With a deadline it is unknown, so inf."""
        return self._if_solved(self._state.point.figures.error.max(axis=-1))

    @property
    def spent(self) -> Scalar:
        """The share of the budget that is spent. It tends to at most 1 as the steps shrink."""
        return self._if_solved(self._state.point.figures.spent.max(axis=-1))

    @property
    def gap(self) -> Scalar:
        """A bound on the first-order gap over these cells, relative to `objective`."""
        return self._if_solved(self._state.gap / abs(self._state.point.objective))

    @property
    def values(self) -> Any:
        """The family's values, or else the rates by control and cell."""
        return self._problem.parametrisation.builder.values(self._shown("values"))

    @property
    def schedule(self) -> Schedule:
        """The present schedule. For a batch, read it inside `vmap`."""
        return self._problem.parametrisation.builder.schedule(self._shown("schedule"))

    @property
    def _problem(self) -> ControlProblem:
        return self._stepper.problem

    @property
    def _givens(self) -> Givens:
        return Givens(self._problem.models, self._problem.limits, self._period, self._caps)

    @property
    def _has_cells(self) -> bool:
        return isinstance(self._problem.parametrisation.builder, Cells)

    @property
    def _size(self) -> Scalar:
        return self._problem.models.parameters["N"][..., 0]

    @property
    def _numbers(self) -> Float[Array, "*batch numbers"]:
        around = self._problem.parametrisation
        return around.origin + (around.basis @ self._state.point.x[..., None])[..., 0]

    def _shown(self, name: str) -> Float[Array, "*batch numbers"]:
        numbers = self._numbers
        return self._underived(name, jnp.where(jnp.isnan(self._caps), numbers, numbers.clip(0)))

    def _underived(self, name: str, value: Array) -> Array:
        return underived(_NO_DERIVATIVE.format(name), (value, self._givens))[0]

    def _if_solved(self, value: Scalar) -> Scalar:
        return jnp.where(self._state.solved, value, jnp.nan)

    def _with(self, **changes: Any) -> "Descent":
        """The same point in a changed problem, which the next step evaluates."""
        stepper = dataclasses.replace(
            self._stepper, problem=dataclasses.replace(self._problem, **changes)
        )
        return dataclasses.replace(self, _stepper=stepper, _state=self._state.anew())

    def _caps_of(self, max_rate: Any) -> Float[Array, " numbers"]:
        if max_rate is None:
            return self._caps
        if not self._has_cells:
            raise InputError("a family keeps its own form, so budget.max_rate cannot apply")
        model = self._problem.models
        named = (
            max_rate if isinstance(max_rate, Mapping) else dict.fromkeys(model.controls, max_rate)
        )
        caps = jnp.full(len(model.controls), np.inf)
        for name, cap in named.items():
            caps = caps.at[control_index(model, name)].set(cap)
        caps = jnp.append(np.inf, caps.repeat((len(self._caps) - 1) // len(caps)))
        return jnp.where(caps <= self._ceilings, caps, self._ceilings)

    def _factors(self, on_times: Scalar, on_rates: Scalar) -> Float[Array, " numbers"]:
        return jnp.where(jnp.isnan(self._caps), on_times, on_rates)

    def _from_anchor(self, rank: Scalar) -> "Descent":
        """A fresh start from the nearest anchor, or from the next nearest, and so on."""
        assert self._anchors is not None
        limits, period = jax.lax.stop_gradient((self._problem.limits, self._period))
        anchors = jax.tree.map(jnp.asarray, self._anchors)
        stretch, strength = period / anchors.numbers[:, 0], allowed(limits, period) / anchors.amount
        order = jnp.argsort(jnp.hypot(_PERIOD_WEIGHT * jnp.log(stretch), jnp.log(strength)))
        anchor, *ratios = jax.tree.map(lambda a: a[order[rank]], (anchors, stretch, strength))
        run = self._restarted(anchor.numbers * self._factors(*ratios))
        paths = restarted(run._state.point.paths, anchor.starts)
        return dataclasses.replace(run, _state=run._state.anew(paths))

    def _restarted(self, numbers: Array, units: Array = 1.0) -> "Descent":
        """A fresh start from other numbers, in which the variables have new `units`."""
        numbers, units, caps = jax.lax.stop_gradient((numbers, jnp.asarray(units), self._caps))
        box, x = self._problem.parametrisation, self._state.point.x
        if self._has_cells:
            box, x = _around(box, x, jnp.fmin(numbers, caps), caps, units), 0 * x
        else:
            x = jnp.clip((numbers - box.origin) / jnp.diag(box.basis), box.lower, box.upper)
        run = self._with(parametrisation=box)
        state = run._state._replace(
            point=run._state.point._replace(x=x),
            memory=self._stepper.rule.init(x),
            unit=jnp.zeros_like(run._state.unit),
        )
        return dataclasses.replace(run, _state=state)


def _around(
    old: Parametrisation, x: Array, origin: Array, caps: Array, units: Array
) -> Parametrisation:
    """The same directions from a new origin, with the room that its rates leave."""
    basis = old.basis * units[..., None]
    of_rates = jnp.where(jnp.isnan(caps)[:, None], 0.0, basis)
    row, scale = of_rates.argmax(axis=0), of_rates.max(axis=0)
    moves, scale = (scale > 0) & (old.upper > old.lower), jnp.where(scale > 0, scale, 1.0)
    barred = (of_rates > 0) @ ~moves
    lower = jnp.where(moves, -origin[row] / scale, old.lower - x)
    room = jnp.minimum((caps - origin)[row] / scale, SPAN)
    origin = jnp.where(barred, 0.0, origin)
    return Parametrisation(old.builder, origin, basis, lower, jnp.where(moves, room, old.upper - x))


@cached_jit
def _solve(run: Descent, tolerance: Scalar, steps: Scalar) -> tuple[Parametrisation, State, Scalar]:
    count = 1 if run._anchors is None else len(run._anchors.amount)

    def start(rank: Scalar) -> Attempt:
        runs = run._from_anchor(rank) if count > 1 else run, run
        return choose(rank > 0, *(Attempt(each._stepper, each._state) for each in runs))

    (stepper, state), stalled = solve_and_check(start, count, tolerance, steps)
    return stepper.problem.parametrisation, state, stalled
