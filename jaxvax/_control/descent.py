"""The optimiser's step by itself, for experiments that batch or scan it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from .._arguments import check_whole, typed
from .._errors import InputError, SolveError
from .._model.budget import Budget
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Scalar
from .audit import filled
from .journal import Journal
from .run import Run
from .starts import on_a_grid
from .step import State, Stepper, step
from .task import Task


class Descent(eqx.Module):
    """An optimisation of rates on fixed cells, whose methods are pure and of fixed shape.

    It follows one branch on one mesh, adds no pulses and redraws no cells. To certify or to
    finish a result, pass its schedule to `optimize` as `guess`.
    """

    _stepper: Stepper
    _state: State

    def step(self) -> "Descent":
        """One solve and one update. A trial that fails or does not descend is shortened."""
        return Descent(self._stepper, step(self._stepper, self._state))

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
        return Descent(dataclasses.replace(self._stepper, problem=problem), state)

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
    opened = Run(task, Journal(optimizer), "descent", on_a_grid(flat)).open()
    if opened is None:
        raise SolveError(
            "the flat schedule leaves no path to follow; it may eradicate. Use optimize"
        )
    return Descent(opened.stepper, opened.state)
