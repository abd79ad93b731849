"""The optimiser's step by itself, for experiments that batch or scan it."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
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
from .._types import Array, Scalar, choose
from .anchors import Anchor, allowed, find_anchors, flat_cells
from .basis import SPAN
from .branch import Meshes
from .journal import Journal
from .lagrangian import first_multipliers
from .parametrisation import Parametrisation
from .problem import Problem
from .run import Run, problem_of
from .solve import solve_and_check
from .step import State, Stepper, check_optimizer, first_state, step
from .task import Task

_PERIOD_WEIGHT = 4.0
"""In the distance to an anchor, the ratio of periods counts as this power of that of amounts."""


class Descent(eqx.Module):
    """An optimisation of rates on fixed cells, whose methods are pure and of fixed shape.

    It follows one route on one mesh, adds no pulses and redraws no cells. To certify or to
    finish a result, pass its schedule to `optimize` as `guess`.
    """

    _stepper: Stepper
    _state: State
    _caps: Float[Array, " numbers"]
    """For each number of the schedule, its cap if it is a rate, and NaN if it is a time."""
    _keeps_period: bool = eqx.field(static=True)
    _anchors: Anchor | None = None
    _stalled: Scalar = np.False_

    def step(self) -> "Descent":
        """One solve and one update. A trial that fails or does not descend is shortened."""
        return dataclasses.replace(
            self, _state=step(self._stepper, self._state), _stalled=np.False_
        )

    def solve(self, tolerance: float = 1e-6, steps: int = 500) -> "Descent":
        """Step until `gap` is below `tolerance`, and check the result.

        The check delays the path through a turn of the attractor. If that meets a lower path, the
        descent goes on from there. One that fails or stalls sets out again from further anchors.
        """
        count = 1 if self._anchors is None else len(self._anchors.amount)

        def start(rank: Scalar) -> tuple[Stepper, State]:
            further = self._from_anchor(rank) if count > 1 else self
            return choose(rank > 0, *((run._stepper, run._state) for run in (further, self)))

        stepper, state, stalled = solve_and_check(start, count, tolerance, steps)
        return dataclasses.replace(self, _stepper=stepper, _state=state, _stalled=stalled)

    def with_budget(self, budget: Budget) -> "Descent":
        """The schedule scaled to another amount and period, which may be traced.

        The budget must be of the same kind. Its other limits are not read: the first ones stay.
        If there are anchors, the schedule is the nearest one's.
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
        factors = self._factors(period / old, allowed(new, period) / allowed(limits, old))
        run = self._restarted(
            dataclasses.replace(problem, limits=new), self._numbers * factors, factors
        )
        return run if self._anchors is None else run._from_anchor(0)

    def _from_anchor(self, rank: Scalar) -> "Descent":
        """A fresh start from the nearest anchor, or from the next nearest, and so on."""
        assert self._anchors is not None
        problem, period = self._stepper.problem, self._numbers[0]
        stretch = period / self._anchors.numbers[:, 0]
        strength = allowed(problem.limits, period) / self._anchors.amount
        order = jnp.argsort(jnp.hypot(_PERIOD_WEIGHT * jnp.log(stretch), jnp.log(strength)))
        anchor, *ratios = jax.tree.map(
            lambda a: jnp.asarray(a)[order[rank]], (self._anchors, stretch, strength)
        )
        run = self._restarted(problem, anchor.numbers * self._factors(*ratios))
        return dataclasses.replace(run, _state=run._state.with_starts(anchor.starts))

    @property
    def _numbers(self) -> Float[Array, " numbers"]:
        return self._stepper.problem.parametrisation.numbers(self._state.point.x)

    def _factors(self, on_times: Scalar, on_rates: Scalar) -> Float[Array, " numbers"]:
        return jnp.where(jnp.isnan(self._caps), on_times, on_rates)

    def with_random_start(self, key: PRNGKeyArray) -> "Descent":
        """The rates multiplied by random factors whose mean is 1."""
        is_rate = ~jnp.isnan(self._caps)
        drawn = jax.random.exponential(key, self._caps.shape)
        factors = jnp.where(is_rate, drawn / drawn.mean(where=is_rate), 1.0)
        return self._restarted(self._stepper.problem, self._numbers * factors)

    def _restarted(self, problem: Problem, numbers: Array, units: Array = 1.0) -> "Descent":
        """A fresh start from other numbers, in which the variables have new `units`."""
        old, x = problem.parametrisation, self._state.point.x
        origin, basis = jnp.fmin(numbers, self._caps), old.basis * jnp.asarray(units)[..., None]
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
            failures=jnp.zeros_like(state.failures),
        )
        return dataclasses.replace(self, _stepper=stepper, _state=state)

    def with_parameters(
        self, values: Mapping[str, Any] | None = None, /, **named: Any
    ) -> "Descent":
        """The same schedule on a model with nearby parameters. The next step solves it."""
        model = jax.tree.map(lambda leaf: leaf[0], self._stepper.problem.models)
        return self._with_model(model.with_parameters(values, **named))

    def _with_model(self, model: Model) -> "Descent":
        problem, state = self._stepper.problem, self._state
        problem = dataclasses.replace(
            problem, models=jax.tree.map(lambda a: jnp.asarray(a)[None], model)
        )
        state = state._replace(length=jnp.zeros_like(state.length))
        stepper = dataclasses.replace(self._stepper, problem=problem)
        return dataclasses.replace(self, _stepper=stepper, _state=state)

    @property
    def status(self) -> Status:
        """`converged` if the schedule's path is solved, or `stalled` if `solve` then left a gap."""
        solved = jnp.where(self._stalled, Status.stalled.code, Status.converged.code)
        return Status(jnp.where(self._state.length > 0, solved, Status.not_converged.code))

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
        parametrisation, numbers = self._stepper.problem.parametrisation, self._numbers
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
    anchors: Sequence[Budget] = (),
) -> Descent:
    """A `Descent` that stands at the flat schedule.

    Args:
        model: A model with at least one control.
        budget: One period, with `mean_rate` or with a budget of doses. `max_rate` and
            `blackout` may be set; the other limits need `optimize`.
        optimizer: As for `optimize`.
        cells: The number of cells for each control.
        anchors: Budgets that span those of a batch, and differ from `budget` in amount and period
            alone. Each of them and `budget` is optimised now, with a full search. The descent then
            sets out from the nearest of these optima, which carries a batch past a period
            doubling. Its figures are NaN until its first step.

    Example:
        run = jaxvax.descent(model, budget, cells=16).solve()
        assert run.gap < 1e-6
    """
    task = checked_task(model, budget, cells)
    check_optimizer(optimizer)
    for anchor in anchors:
        if not is_alike(task, anchor):
            raise InputError(
                "an anchor may differ from the budget only in its amount and, with no season or "
                f"blackout, in its one period. This one does not fit: {anchor}"
            )
    caps = np.append(np.nan, np.column_stack([np.nan * task.caps, task.caps]).repeat(cells))
    flat, keeps_period = flat_cells(task, cells), not task.is_autonomous
    if anchors:
        others = [Task(model, anchor) for anchor in anchors if anchor != budget]
        found, branches = find_anchors([task, *others], cells)
        stepper = Stepper(problem_of(task, flat, branches, first_multipliers(1, 0, 1.0)), optimizer)
        state = first_state(stepper, jax.tree.map(lambda a: a[0], found.starts))
        return Descent(stepper, state, caps, keeps_period, found)._from_anchor(0)
    opened = Run(task, Journal(optimizer, meshes=Meshes(padded=False)), "descent", flat).open()
    if opened is None:
        raise SolveError(
            "the flat schedule leaves no path to follow; it may eradicate. Use optimize"
        )
    return Descent(opened.stepper, opened.state, caps, keeps_period)


def checked_task(model: Model, budget: Budget, cells: int) -> Task:
    """The task, if a descent can keep its limits."""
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
    return task


def is_alike(task: Task, budget: Budget) -> bool:
    """Whether a descent on this task can take the budget."""
    first, names = task.budget, ("dose_rate", "mean_rate", "max_stock")
    if any((getattr(first, name) is None) != (getattr(budget, name) is None) for name in names):
        return False
    changes = {name: getattr(first, name) for name in names}
    if task.is_autonomous and isinstance(budget.period, Real):
        changes["period"] = first.period
    return dataclasses.replace(budget, **changes) == first
