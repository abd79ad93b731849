"""The optimiser's step by itself, for experiments that batch or scan it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray

from .._arguments import check_whole, typed
from .._errors import InputError, SolveError
from .._model.budget import Budget
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array, Scalar
from .audit import filled
from .basis import SPAN
from .branch import Meshes
from .journal import Journal
from .parametrisation import Parametrisation
from .problem import Problem
from .run import Run
from .starts import on_a_grid
from .step import State, Stepper, step
from .task import Task

_STALLED = 1e-8
"""A move that has been shortened this far leads nowhere."""


class Descent(eqx.Module):
    """An optimisation of rates on fixed cells, whose methods are pure and of fixed shape.

    It follows one branch on one mesh, adds no pulses and redraws no cells. To certify or to
    finish a result, pass its schedule to `optimize` as `guess`.
    """

    _stepper: Stepper
    _state: State
    _caps: Float[Array, " numbers"]
    """For each number of the schedule, its cap if it is a rate, and NaN if it is a time."""
    _keeps_period: bool = eqx.field(static=True)

    def step(self) -> "Descent":
        """One solve and one update. A trial that fails or does not descend is shortened."""
        return dataclasses.replace(self, _state=step(self._stepper, self._state))

    def solve(self, tolerance: float = 1e-6, steps: int = 500) -> "Descent":
        """Step until `gap` is below `tolerance`, or until nothing helps. Check `gap` afterwards."""

        def goes_on(carry: tuple[Descent, Scalar]) -> Scalar:
            run, count = carry
            done = (run.gap <= tolerance) & (run.spent <= 1 + tolerance)
            return (count == 0) | ((count < steps) & (run._state.length > _STALLED) & ~done)

        return jax.lax.while_loop(goes_on, lambda c: (c[0].step(), c[1] + 1), (self, 0))[0]

    def with_budget(self, budget: Budget) -> "Descent":
        """The schedule scaled to another amount and period, which may be traced.

        The budget must be of the same kind. Its other limits are not read: the first ones stay.
        """
        problem, limits = self._stepper.problem, self._stepper.problem.limits
        old = problem.parametrisation.origin[0]
        period = old if budget.period is None else budget.period
        if isinstance(period, tuple) or (self._keeps_period and budget.period is not None):
            raise InputError(
                "a descent takes one period, and with seasons or blackouts only the one that it "
                "has. Leave the period out"
            )
        amounts = (budget.dose_rate, budget.max_stock, budget.mean_rate)
        dose, stock, mean = (jnp.asarray(jnp.inf if a is None else a, float) for a in amounts)
        new = dataclasses.replace(limits, dose_rate=dose, stock=stock, mean_rate=mean)
        # A budget of the other kind gives no finite factor, and so a failed status.
        factor = limits.spent(1.0, 1.0, old)[0] / new.spent(1.0, 1.0, period)[0]
        factors = jnp.where(jnp.isnan(self._caps), period / old, factor)
        return self._rescaled(dataclasses.replace(problem, limits=new), factors, factors)

    def with_random_start(self, key: PRNGKeyArray) -> "Descent":
        """The rates multiplied by random factors whose mean is 1."""
        is_rate = ~jnp.isnan(self._caps)
        drawn = jax.random.exponential(key, self._caps.shape)
        factors = jnp.where(is_rate, drawn / drawn.mean(where=is_rate), 1.0)
        return self._rescaled(self._stepper.problem, factors, jnp.ones_like(factors))

    def _rescaled(self, problem: Problem, factors: Array, units: Array) -> "Descent":
        """A fresh start from the schedule's numbers times `factors`, in new `units`."""
        old, x = problem.parametrisation, self._state.point.x
        origin = jnp.fmin(old.numbers(x) * factors, self._caps)
        basis = old.basis * units[:, None]
        of_rates = jnp.where(jnp.isnan(self._caps)[:, None], 0.0, basis)
        row, scale = of_rates.argmax(axis=0), of_rates.max(axis=0)
        moves, scale = (scale > 0) & (old.upper > old.lower), jnp.where(scale > 0, scale, 1.0)
        lower = jnp.where(moves, -origin[row] / scale, old.lower - x)
        room = jnp.minimum((self._caps - origin)[row] / scale, SPAN)
        new = Parametrisation(
            old.builder, origin, basis, lower, jnp.where(moves, room, old.upper - x)
        )
        stepper = dataclasses.replace(
            self._stepper, problem=dataclasses.replace(problem, parametrisation=new)
        )
        state, zero = self._state, jnp.zeros_like(self._state.length)
        state = state._replace(
            point=state.point._replace(x=0 * x),
            memory=stepper.rule.init(0 * x),
            length=zero,
            unit=zero,
        )
        return dataclasses.replace(self, _stepper=stepper, _state=state)

    def with_parameters(
        self, values: Mapping[str, Any] | None = None, /, **named: Any
    ) -> "Descent":
        """The same schedule on a model with nearby parameters. The next step solves it."""
        problem, state = self._stepper.problem, self._state
        model = jax.tree.map(lambda leaf: leaf[0], problem.models).with_parameters(values, **named)
        problem = dataclasses.replace(
            problem, models=jax.tree.map(lambda a: jnp.asarray(a)[None], model)
        )
        state = state._replace(length=jnp.zeros_like(state.length))
        stepper = dataclasses.replace(self._stepper, problem=problem)
        return dataclasses.replace(self, _stepper=stepper, _state=state)

    @property
    def status(self) -> Status:
        """`converged` once the present schedule's path is solved; it says nothing of optimality."""
        solved = self._state.length > 0
        return Status(jnp.where(solved, Status.converged.code, Status.not_converged.code))

    @property
    def action(self) -> Scalar:
        """s under the present schedule, or NaN if that is not solved."""
        return jnp.where(self.status.ok, self._state.point.figures.action[..., 0], jnp.nan)

    @property
    def error(self) -> Scalar:
        """An estimate of the absolute error of `action`."""
        return jnp.where(self.status.ok, self._state.point.figures.error[..., 0], jnp.nan)

    @property
    def spent(self) -> Scalar:
        """The share of the budget that is spent. It tends to at most 1 as the steps shrink."""
        return jnp.where(self.status.ok, self._state.point.figures.spent[..., 0], jnp.nan)

    @property
    def gap(self) -> Scalar:
        """A bound on the first-order gap over these cells, relative to `action`."""
        return self._state.residual / self.action

    @property
    def schedule(self) -> Schedule:
        """The present schedule, as `Steps`. For a batch, read it inside `vmap`."""
        parametrisation = self._stepper.problem.parametrisation
        numbers = parametrisation.numbers(self._state.point.x)
        return parametrisation.builder.schedule(
            jnp.where(parametrisation.origin >= 0, jnp.maximum(numbers, 0), numbers)
        )


@typed
def descent(
    model: Model,
    budget: Budget,
    *,
    optimizer: optax.GradientTransformation | None = None,
    cells: int = 32,
) -> Descent:
    """A `Descent` that stands at the flat schedule.

    Args:
        model: A model with at least one control.
        budget: One period, with `mean_rate` or with a budget of doses. `max_rate` and
            `blackout` may be set; the other limits need `optimize`.
        optimizer: As for `optimize`.
        cells: The number of cells for each control.

    Example:
        run = jaxvax.descent(model, budget, cells=16).solve()
        assert run.gap < 1e-6
    """
    task = Task(model, budget)
    further = ("max_campaigns", "max_prevalence", "target_action", "robust")
    both = budget.mean_rate is not None and task.counts_doses
    one_period = task.brackets[0][0] == task.brackets[-1][1]
    if both or not one_period or any(getattr(budget, name) is not None for name in further):
        raise InputError(
            "a descent keeps one budget at one period, with max_rate and blackout. "
            "Use optimize for any other limit"
        )
    check_whole("cells", cells, 2, 1024)
    flat = filled(task, task.flat(*task.first_period), 1e-8)[0]
    flat = dataclasses.replace(flat, pulses=0).with_profiles(flat.profiles, cells=cells)
    opened = Run(
        task, Journal(optimizer, meshes=Meshes(padded=False)), "descent", on_a_grid(flat)
    ).open()
    if opened is None:
        raise SolveError(
            "the flat schedule leaves no path to follow; it may eradicate. Use optimize"
        )
    caps = np.column_stack([np.nan * task.caps, task.caps]).repeat(cells)
    keeps_period = model.season is not None or any(task.windows)
    return Descent(opened.stepper, opened.state, np.append(np.nan, caps), keeps_period)
