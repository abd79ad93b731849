"""The optimisation problem as one pure function: from a point to its value and gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._batch import map_points
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array, Scalar, pytree, static
from .extend import Objective, Orbit
from .lagrangian import Figures, Multipliers
from .limits import Limits, curvature_term, smooth_peak
from .parametrisation import Parametrisation


class Measured(NamedTuple):
    """One scenario under one schedule."""

    value: Scalar
    """What is minimised, unless the user has an objective."""
    argument: Scalar
    """What such an objective is given."""
    action: Scalar
    error: Scalar
    code: Scalar
    orbit: Orbit
    stock: Scalar
    """The most doses per head in one period, weighted by cost."""
    doses: Scalar
    """The doses in all up to a deadline, likewise."""


class Aim(Protocol):
    """What is minimised: the action or the mean time, or -ln(chance) by a deadline.

    It is a pytree. Its `paths` are whatever one solve hands to the next. Their leading axis runs
    through the scenarios, once or several times.
    """

    def targets(self, models: Model, schedule: Schedule, numbers: Array, paths: Any) -> Any:
        """What the paths must be continued to."""
        ...

    def solve(self, paths: Any, targets: Any) -> Any:
        """The paths at their targets. Nothing is differentiated through this."""
        ...

    def probes(self, paths: Any) -> Any:
        """Zeros that are added to the doses, whose slopes give the switching function; or ()."""
        ...

    def measure(
        self, model: Model, schedule: Schedule, numbers: Array, paths: Any, probes: Any
    ) -> Measured:
        """One scenario's figures, as differentiable functions."""
        ...

    def mean(self, values: Float[Array, " scenarios"]) -> Scalar:
        """The value for all scenarios, where their mean counts."""
        ...

    def peak(self, values: Float[Array, " points"]) -> Scalar:
        """The greatest value at or between an orbit's points."""
        ...

    def ripple(self, orbit: Orbit) -> Float[Array, " points"] | None:
        """Values at those points with no mean over any stretch, if there are probes."""
        ...


@pytree
class ControlProblem:
    """An objective to minimise. The models have a leading scenario axis."""

    models: Model
    parametrisation: Parametrisation
    limits: Limits
    aim: Aim
    objective: Objective | None = static()
    worst_case: bool = static()
    quantile: float | None = static()
    eradicated: int = static()
    """The further scenarios, whose objective is 0."""
    priced: bool = static()
    """Whether anything needs a multiplier: a limit, a second budget or a worst case."""
    curved: bool = static()
    """Whether the slopes have a third row, for the curvature of a cost in u."""

    def combined(self, objectives: Float[Array, " scenarios"]) -> Scalar:
        """The scenarios' worst, quantile or mean."""
        if self.worst_case or len(objectives) + self.eradicated == 1:
            return objectives.max()
        padded = jnp.pad(objectives, (0, self.eradicated))
        if self.quantile is not None:
            return jnp.quantile(padded, self.quantile)
        return self.aim.mean(padded) if self.objective is None else padded.mean()


class Slopes(NamedTuple):
    """Derivatives of the value (row 0), the budget's excess (row 1) and any `curvature_term`."""

    numbers: Float[Array, "rows numbers"]
    direct: Float[Array, "rows numbers"]
    """The part that comes from users' functions reading the schedule itself."""
    doses: Any
    """In the aim's probes."""


class Point(NamedTuple):
    """The problem at one point."""

    x: Float[Array, " variables"]
    value: Scalar
    """The augmented Lagrangian, without the projected budget."""
    excess: Scalar
    """Over that budget."""
    objective: Scalar
    action: Scalar
    """Both over all scenarios."""
    gradients: Float[Array, "2 variables"]
    slopes: Slopes
    figures: Figures
    paths: Any

    @classmethod
    def blank(cls, problem: ControlProblem, multipliers: Multipliers, paths: Any) -> "Point":
        """x = 0, still to be evaluated. It is built in NumPy, so it compiles nothing."""
        origin, x = problem.parametrisation.origin, 0 * problem.parametrisation.lower
        once = Slopes(origin, origin, problem.aim.probes(paths))
        slopes = jax.tree.map(lambda a: np.zeros((2 + problem.curved, *a.shape)), once)
        each, limits = np.zeros(multipliers.weights.shape), np.zeros(multipliers.prices.shape)
        rates, zero = np.zeros((len(each), len(problem.models.controls))), np.zeros(())
        figures = Figures(
            each, each, each, each.astype(int), each, limits, limits, rates, rates, each
        )
        return cls(x, zero, zero, zero, zero, np.zeros((2, len(x))), slopes, figures, paths)

    @property
    def ok(self) -> Array:
        """Whether every scenario was solved."""
        finite = np.inf > abs(self.value + self.excess) + abs(self.gradients).sum()
        return finite & (self.figures.code == 0).all()


def evaluate(
    problem: ControlProblem, multipliers: Multipliers, x: Float[Array, " variables"], paths: Any
) -> Point:
    """The paths that are solved at x give the value and every derivative."""

    def rows(numbers: Array, direct: Array, probes: Any) -> tuple[Array, Figures]:
        return totals(problem, multipliers, paths, numbers, numbers + direct, probes)

    numbers, probes = problem.parametrisation.numbers(x), problem.aim.probes(paths)
    values, pull_back, figures = jax.vjp(rows, numbers, 0 * numbers, probes, has_aux=True)
    slopes = Slopes(*jax.vmap(pull_back)(jnp.eye(len(values))))
    gradients = slopes.numbers[:2] @ problem.parametrisation.basis
    objective, action = map(problem.combined, (figures.objective, figures.action))
    return Point(x, values[0], values[1], objective, action, gradients, slopes, figures, paths)


def totals(
    problem: ControlProblem,
    multipliers: Multipliers,
    paths: Any,
    numbers: Array,
    shown: Array,
    probes: Any,
) -> tuple[Float[Array, " rows"], Figures]:
    """The rows of `Slopes` themselves. Users' functions see the schedule of `shown`."""
    count = len(multipliers.weights)

    def scenario(model: Model, own: Any, paths: Any, probes: Any) -> tuple[Figures, Array]:
        schedule = problem.parametrisation.builder.schedule
        measured = problem.aim.measure(model, schedule(numbers), numbers, paths, probes)
        figures = _figures(problem, model, schedule(shown), measured)
        if not problem.curved:
            return figures, jnp.zeros(2)
        prices = multipliers._replace(**own).prices_at(figures.constraints)
        return figures, _curvatures(problem, model, schedule(shown), measured, prices)

    grouped = jax.tree.map(
        lambda a: a.reshape(len(a) // count, count, *a.shape[1:]).swapaxes(0, 1), (paths, probes)
    )
    own = {"prices": multipliers.prices, "margins": multipliers.margins}
    figures, curvatures = mapped(scenario, problem.models, own, *grouped)
    fixed = jax.lax.stop_gradient(figures.objective)
    if problem.worst_case:
        value, weights = multipliers.worst_case(fixed)
        value += weights @ figures.objective
    else:
        value, weights = problem.combined(figures.objective), jax.grad(problem.combined)(fixed)
    if problem.priced:
        value += multipliers.penalties(figures.constraints)
    rows = [value, figures.spent.max() - 1 + multipliers.reserve]
    rows += [curvatures[:, 0].sum() + weights @ curvatures[:, 1]] * problem.curved
    return jnp.stack(rows), figures._replace(weight=weights)


def mapped(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` over the leading axis, with no loop if that has one entry."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        single = function(*jax.tree.map(lambda a: a[0], arguments))
        return jax.tree.map(lambda a: jnp.asarray(a)[None], single)
    return map_points(lambda each: function(*each), arguments)


def _figures(
    problem: ControlProblem, model: Model, schedule: Schedule, measured: Measured
) -> Figures:
    limits, orbit, costs = problem.limits, measured.orbit, np.array(model._costs)
    doses, means = (
        jnp.array([rates[name] for name in model.controls])
        for rates in (orbit.dose_rate, orbit.mean_rate)
    )
    counted = costs @ doses, measured.stock, measured.doses
    counted = (0.0, 0.0, 0.0) if model._network.uncounted_controls else counted
    spent, other = limits.spent(*counted, costs @ means)
    sums = [sum(orbit.x[name] for name in group) for group in limits.groups]
    smoothed = [smooth_peak(x, orbit.weights, b) for x, b in zip(sums, limits.bounds, strict=False)]
    values = [function(model, schedule, orbit) for function in limits.functions]
    constraints, excesses = (
        jnp.append(other - 1, (jnp.array([*peaks, *values], float) - limits.bounds) / limits.scales)
        for peaks in (smoothed, map(problem.aim.peak, sums))
    )
    objective = measured.value
    if problem.objective is not None:
        objective = jnp.asarray(problem.objective(measured.argument, schedule, orbit), float)
    figures = measured.action, measured.error, jnp.asarray(measured.code, int), spent
    return Figures(objective, *figures, constraints, excesses, doses, means, 0.0)


def _curvatures(
    problem: ControlProblem, model: Model, schedule: Schedule, measured: Measured, prices: Array
) -> Float[Array, " 2"]:
    """The `curvature_term` of the priced limits, and that of the objective."""
    limits, orbit, first = problem.limits, measured.orbit, len(problem.limits.groups)
    factors = jax.lax.stop_gradient(prices[1 + first :] / limits.scales[first:])

    def priced(orbit: Orbit) -> Scalar:
        return factors @ jnp.array([f(model, schedule, orbit) for f in limits.functions], float)

    def own(orbit: Orbit) -> Scalar:
        return problem.objective(measured.argument, schedule, orbit) if problem.objective else 0.0

    ripple = problem.aim.ripple(orbit)
    return jnp.stack([curvature_term(cost, orbit, ripple) for cost in (priced, own)])
