"""What a schedule spends, which limits it keeps and what it promises, with their derivatives."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._control.extend import Orbit
from .._errors import InputError, SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array, Scalar
from .branching import Resolution, Run, run_until
from .limits import DeadlineTask, over_scenarios
from .slots import Point

MAX_STEPS = 2**16
PENALTY = 20.0
"""The augmented Lagrangian's, on limits that are scaled to 1."""
_STABLE, _ACCURATE = 2.5, 1.25
"""Of a run's stiffness."""


class Chances(NamedTuple):
    """ln(chance) in each scenario from a better source, and its slopes in a point's numbers."""

    values: Float[Array, " scenarios"]
    slopes: Float[Array, "scenarios *numbers"]


class Measures(NamedTuple):
    """The figures of one point."""

    value: Scalar
    """To be made least: ln(-ln chance), or the user's objective."""
    log_chance: Scalar
    spent: Scalar
    """The share of the budget, in the scenario and under the bound where that is greatest."""
    excess: Float[Array, " limits"]
    """By how much each further limit is passed, as a share of it."""
    dose_rate: Float[Array, " controls"]
    mean_rate: Float[Array, " controls"]
    stiffness: Scalar
    merit: Scalar = 0.0
    """`value` with the penalties of the further limits."""
    slopes: Any = None
    """Of `merit` and of `spent`."""

    @property
    def is_sound(self) -> bool:
        """Whether the steps resolved this schedule."""
        return bool(np.isfinite([self.merit, self.spent]).all() and self.stiffness < _STABLE)


class _Terms(eqx.Module):
    """A task, as compiled code sees it."""

    scenarios: Model
    deadline: Scalar
    allowed: Float[Array, " 4"]
    """Doses in all, the dose rate, doses per head in a period, and the mean rate."""
    bounds: Float[Array, " limits"]
    unit: Scalar
    """Of the objective."""
    form: "_Form" = eqx.field(static=True)
    resolution: Resolution = eqx.field(static=True)


class _Form(NamedTuple):
    groups: tuple[tuple[str, ...], ...]
    functions: tuple[Any, ...]
    objective: Any
    worst_case: bool
    quantile: float | None


@dataclasses.dataclass(frozen=True)
class Meter:
    """Measures points for one task, with one compiled program."""

    task: DeadlineTask
    terms: _Terms

    @classmethod
    def of(cls, task: DeadlineTask, resolution: Resolution, point: Point) -> "Meter":
        """With steps that are short enough for `point`, from those of `resolution` on."""
        budget, models = task.budget, task.scenarios
        allowed = budget.doses, budget.dose_rate, budget.max_stock, budget.mean_rate
        groups = tuple(species for species, _ in task.groups.values())
        functions = tuple(constraint.function for constraint in task.constraints)
        terms = _Terms(
            jax.tree.map(lambda *leaves: np.stack(leaves), *models),
            np.asarray(task.deadline),
            np.array([np.inf if a is None else max(float(a), 1e-100) for a in allowed]),
            task.bounds,
            np.ones(()),
            _Form(groups, functions, task.objective, task.worst_case, task.quantile),
            resolution,
        )
        while terms.resolution.steps <= MAX_STEPS:
            found = cls(task, terms)(point)
            if found.is_sound and found.stiffness < _ACCURATE:
                unit = 1.0 if task.objective is None else abs(found.value) or 1.0
                return cls(task, dataclasses.replace(terms, unit=np.asarray(unit)))
            factor = 2 if found.stiffness < _STABLE else 4
            finer = terms.resolution._replace(steps=factor * terms.resolution.steps)
            terms = dataclasses.replace(terms, resolution=finer)
        raise SolveError(
            f"the mean field could not be followed to the deadline in {MAX_STEPS:,} steps: it "
            "leaves all bounds, or its fastest rate is too fast for so long a time. Merge a very "
            "short stage with its neighbour, or compare schedules of your own with `probability`"
        )

    def __call__(
        self, point: Point, chances: Chances | None = None, multipliers: np.ndarray | None = None
    ) -> Measures:
        """The figures, with the branching process's chance unless `chances` are given."""
        count = len(self.task.scenarios)
        blank = Chances(np.full(count, np.nan), np.zeros((count, *point.numbers.shape)))
        multipliers = np.zeros(len(self.terms.bounds)) if multipliers is None else multipliers
        found = _measure(self.terms, point.form, point.numbers, chances or blank, multipliers)
        return jax.device_get(found)

    def spending(self, point: Point) -> float:
        """The share of the budget that a point spends."""
        found = self(point)
        return float(found.spent) if found.is_sound else math.inf


@eqx.filter_jit
def _measure(
    terms: _Terms, form: Any, numbers: Array, chances: Chances, multipliers: Array
) -> Measures:
    def merits(moved: Array) -> tuple[Array, Measures]:
        change = (chances.slopes * (moved - numbers)).reshape(len(chances.values), -1).sum(axis=1)
        found = _figures(terms, form(moved), chances.values, change)
        pushed = jnp.maximum(multipliers + PENALTY * found.excess, 0)
        merit = found.value + (pushed**2 - multipliers**2).sum() / (2 * PENALTY)
        return jnp.stack([merit, found.spent]), found._replace(merit=merit)

    slopes, found = jax.jacrev(merits, has_aux=True)(numbers)
    return found._replace(slopes=slopes)


def _figures(terms: _Terms, schedule: Schedule, known: Array, change: Array) -> Measures:
    form, deadline = terms.form, terms.deadline
    if terms.resolution.turns[0] > 1 and schedule.period is None:
        raise InputError("budget.period is given, so the family's schedule must have that period")

    def one(model: Model, known: Scalar, change: Scalar) -> Measures:
        run, costs = run_until(model, schedule, deadline, terms.resolution), np.array(model._costs)
        log_chance = jnp.where(jnp.isnan(known), run.log_chance, jnp.nan_to_num(known) + change)
        orbit, size = _orbit(model, run, deadline), model.parameters["N"]
        turn = (run.t // (deadline if schedule.period is None else schedule.period)).astype(int)
        turns = terms.resolution.turns[0]
        stock = jax.ops.segment_sum(run.doses @ costs, jnp.minimum(turn, turns - 1), turns)
        dose_rate, mean_rate = run.doses.sum(axis=0) / deadline, run.integral.sum(axis=0) / deadline
        used = [size * stock.sum(), dose_rate @ costs, stock.max(), mean_rate @ costs]
        limits = [sum(orbit.x[name] for name in group).max() for group in form.groups]  # pyright: ignore[reportAttributeAccessIssue]
        limits += [function(schedule, orbit) for function in form.functions]
        value = form.objective(-log_chance / size, schedule, orbit) if form.objective else 0.0
        if any(np.shape(number) for number in (*limits, value)):
            raise InputError("a constraint or an objective must return one number")
        excess = (jnp.array(limits) - terms.bounds) / jnp.where(terms.bounds, abs(terms.bounds), 1)
        spent = (jnp.array(used) / terms.allowed).max()
        return Measures(value, log_chance, spent, excess, dose_rate, mean_rate, run.stiffness)

    each = jax.vmap(one)(terms.scenarios, known, change)
    log_chance = over_scenarios(form, each.log_chance)  # pyright: ignore[reportArgumentType]
    if form.objective is None:
        value = jnp.log(1e-13 - jnp.minimum(log_chance, 0.0))
    elif form.worst_case or form.quantile:
        value = jnp.quantile(each.value, form.quantile or 1.0) / terms.unit
    else:
        value = each.value.mean() / terms.unit
    return Measures(value, log_chance, *(part.max(axis=0) for part in each[2:7]))


def _orbit(model: Model, run: Run, deadline: Scalar) -> Orbit:
    """The mean field up to the deadline, as a user's constraint or objective reads it."""
    means = (part.sum(axis=0) / deadline for part in (run.doses, run.integral))
    by_control = (dict(zip(model.controls, part, strict=True)) for part in (run.u.T, *means))
    x = dict(zip(model.species, run.x.T, strict=True))
    return Orbit(run.t, run.h / deadline, x, *by_control)
