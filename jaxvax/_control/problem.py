"""The optimisation problem as one pure function: from a point to its value and gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from .._barrier.chain import Chain
from .._barrier.correct import WORST_ERROR, Corrected
from .._barrier.delays import Delays, Pinned
from .._barrier.follow import Followed, dose_rates
from .._barrier.mean_time import Rate, log_mean_time, warm_pinned
from .._barrier.warm import after, follow_schedule
from .._barrier.warm_start import WarmStart
from .._batch import map_points
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_NODES, GAUSS_WEIGHTS, Segments
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array, Scalar, pytree, static
from .extend import Objective, Orbit
from .parametrisation import Parametrisation

_SHARPNESS = 1000.0
"""Of the smooth maximum of prevalence, per its limit. The orbit's mesh resolves no more."""

Starts = tuple[WarmStart, ...]
"""For each step of a route, a batch: each scenario's least path, and then any pinned paths."""


@pytree
class Limits:
    """The bounds that need a solve to check. An absent one is infinite."""

    dose_rate: Scalar
    stock: Scalar
    mean_rate: Scalar
    doses_first: Scalar
    """Whether the projection keeps the doses. The other budget is then a constraint."""
    bounds: Float[Array, " further"]
    """Of each group's prevalence, then of each user's function."""
    groups: tuple[tuple[str, ...], ...] = static()
    functions: tuple[Callable[[Schedule, Orbit], Scalar], ...] = static()

    def doses_allowed(self, period: float) -> float:
        """The dose rate that both bounds on doses leave."""
        return float(min(self.dose_rate, self.stock / period))

    def spent(self, doses: Scalar, mean: Scalar, period: Scalar) -> tuple[Scalar, Scalar]:
        """The shares of the projected budget and of the other one."""
        doses = doses * jnp.maximum(1 / self.dose_rate, period / self.stock)
        mean = mean / self.mean_rate
        return jnp.where(self.doses_first, doses, mean), jnp.where(self.doses_first, mean, doses)


class Multipliers(NamedTuple):
    """The state of the augmented Lagrangian. Row 0 of the constraints is the other budget."""

    prices: Float[Array, "scenarios constraints"]
    margins: Float[Array, "scenarios constraints"]
    """Added to each constraint: what smoothing hides, and a little for safety."""
    penalty: Scalar
    weights: Float[Array, " scenarios"]
    stiffness: Scalar
    """How fast the weights move to the worst scenario. It is 0 for the mean."""
    reserve: Scalar
    """The share of the projected budget that is left unspent."""


@pytree
class Problem:
    """An objective to minimise. The models and their warm starts have a leading scenario axis."""

    models: Model
    parametrisation: Parametrisation
    limits: Limits
    multipliers: Multipliers
    objective: Objective | None = static()
    chain: Chain = static()
    """The steps of the route, of which each has a warm start."""
    by_mean_time: bool = static()
    """Whether ln(mean time) / N takes the place of the action."""
    quantile: tuple[float, int] | None = static()
    """The quantile of the scenarios to minimise, and how many of them are eradicated."""


class Slopes(NamedTuple):
    """Derivatives of the value (row 0) and of the budget's excess (row 1)."""

    numbers: Float[Array, "2 numbers"]
    direct: Float[Array, "2 numbers"]
    """The part that comes from users' functions reading the schedule itself."""
    doses: tuple[tuple[Float[Array, "2 scenarios gauss controls segments"], ...], ...]
    """For each step, in the doses along its path and along its attractor."""


class Figures(NamedTuple):
    """What each scenario gives."""

    objective: Scalar
    action: Scalar
    error: Scalar
    code: Scalar
    spent: Scalar
    constraints: Float[Array, " constraints"]
    """Relative excesses, without margins."""
    starts: Starts
    weight: Scalar
    """In the value."""


class Point(NamedTuple):
    """The problem at one point."""

    x: Float[Array, " variables"]
    value: Scalar
    excess: Scalar
    gradients: Float[Array, "2 variables"]
    slopes: Slopes
    figures: Figures

    @property
    def ok(self) -> Array:
        """Whether every scenario was solved."""
        finite = jnp.isfinite(self.value + self.excess) & jnp.isfinite(self.gradients).all()
        return finite & (self.figures.code == 0).all()


def evaluate(
    problem: Problem, x: Float[Array, " variables"], paths: tuple[Corrected, ...]
) -> Point:
    """The paths that are solved at x give the value and every derivative."""
    parametrisation, multipliers = problem.parametrisation, problem.multipliers
    starts = tuple(batch.start for batch in paths)

    def totals(numbers: Array, direct: Array, probes: Any) -> tuple[Array, Figures]:
        def scenario(model: Model, paths: Any, probes: Any) -> Figures:
            return _figures(problem, model, paths, numbers, numbers + direct, probes)

        count = len(multipliers.weights)
        grouped = jax.tree.map(
            lambda a: a.reshape(len(a) // count, count, *a.shape[1:]).swapaxes(0, 1),
            (paths, probes),
        )
        figures = mapped(scenario, problem.models, *grouped)
        weights = _weights(problem, jax.lax.stop_gradient(figures.objective))
        figures = figures._replace(weight=weights)
        excess = figures.spent.max() - 1 + multipliers.reserve
        return jnp.stack([_augmented(multipliers, figures), excess]), figures

    numbers = parametrisation.numbers(x)
    probes = jax.tree.map(jnp.zeros_like, doses_along(starts))
    values, pull_back, figures = jax.vjp(totals, numbers, 0 * numbers, probes, has_aux=True)
    slopes = Slopes(*jax.vmap(pull_back)(jnp.eye(2)))
    gradients, figures = slopes.numbers @ parametrisation.basis, figures._replace(starts=starts)
    return Point(x, values[0], values[1], gradients, slopes, figures)


def doses_along(starts: Starts) -> tuple[tuple[Array, Array], ...]:
    """For each step, the doses on its path's mesh and on its attractor's."""
    return tuple((s.path.layout.segments.dose, s.orbit.layout.segments.dose) for s in starts)


def _weights(problem: Problem, objectives: Array) -> Float[Array, " scenarios"]:
    """A quantile's weights, or those at which the worst case's augmented Lagrangian is greatest."""
    multipliers = problem.multipliers
    if problem.quantile is not None:
        level, zeros = problem.quantile
        return jax.grad(lambda values: jnp.quantile(jnp.pad(values, (0, zeros)), level))(objectives)
    if len(objectives) == 1:
        return multipliers.weights
    tilted = multipliers.weights + multipliers.stiffness * (objectives - objectives.max())
    worst = optax.projections.projection_simplex(tilted)
    return jnp.where(multipliers.stiffness > 0, worst, multipliers.weights)


def _augmented(multipliers: Multipliers, figures: Figures) -> Scalar:
    weights = figures.weight
    stiffness = jnp.where(multipliers.stiffness > 0, multipliers.stiffness, jnp.inf)
    moved = ((weights - multipliers.weights) ** 2).sum() / stiffness
    prices, penalty = multipliers.prices, multipliers.penalty
    excess = jnp.maximum(figures.constraints + multipliers.margins, -prices / penalty)
    return (
        weights @ figures.objective - moved / 2 + (excess * (prices + penalty / 2 * excess)).sum()
    )


def mapped(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` over the leading axis, with no loop if that has one entry."""
    if len(jax.tree.leaves(arguments)[0]) == 1:
        single = function(*jax.tree.map(lambda a: a[0], arguments))
        return jax.tree.map(lambda a: jnp.asarray(a)[None], single)
    return map_points(lambda each: function(*each), arguments)


def _figures(
    problem: Problem, model: Model, paths: Any, numbers: Array, shown: Array, probes: Any
) -> Figures:
    builder, limits = problem.parametrisation.builder, problem.limits
    given = builder.schedule(numbers)

    def follow(path: Corrected, probe: Any) -> tuple[Followed, Pinned | None]:
        step = follow_schedule(model, given, path, probe)
        return step, warm_pinned(step.start, step.linearised) if problem.by_mean_time else None

    batches, steps, rates = [], [], []
    for path, probe in zip(paths, probes, strict=True):
        earlier = [rate.log_at(1.0) for rate in rates if rate]
        batch, figures = mapped(follow, after(earlier, path), probe)
        batches.append(batch)
        steps.append(jax.tree.map(lambda a: a[0], batch))
        rates.append(figures and _rate(figures))
    orbit, schedule = make_orbit(*steps[0].orbit), builder.schedule(shown)
    doses, mean = (
        sum(cost * amounts[name] for name, cost in zip(model.controls, model._costs, strict=True))
        for amounts in (orbit.dose_rate, orbit.mean_rate)
    )
    spent, other = limits.spent(
        0.0 if model._network.uncounted_controls else doses, mean, numbers[0]
    )
    values = [
        _smooth_peak(sum(orbit.x[name] for name in group), orbit.weights, limit)
        for group, limit in zip(limits.groups, limits.bounds, strict=False)
    ]
    values += [function(schedule, orbit) for function in limits.functions]
    excesses = (jnp.array(values, float) - limits.bounds) / scale_of(limits.bounds)
    actions, size = [step.action for step in steps], model.parameters["N"]
    action = objective = problem.chain.action(actions)
    if problem.by_mean_time:
        objective = log_mean_time(problem.chain, rates, size) / size
    if problem.objective is not None:
        objective = problem.objective(objective, schedule, orbit)
    error, codes = sum(s.error for s in steps), jnp.array([b.status.code for b in batches])
    # A small step of a route needs fewer digits than the whole.
    enough = (codes == Status.inaccurate.code) & (error < WORST_ERROR * action)
    code = jnp.where(enough, Status.converged.code, codes).max()
    return Figures(objective, action, error, code, spent, jnp.append(other - 1, excesses), (), 0.0)


def _rate(paths: Pinned) -> Rate:
    """The rate from a least path and the pinned ones that follow it."""
    least, others = (jax.tree.map(lambda a, at=at: a[at], paths) for at in (0, slice(1, None)))
    return Rate(
        least.action, least.prefactor, Delays.at(least, others) if len(others.pin) else None
    )


def scale_of(bounds: Array) -> Array:
    """What a constraint's excess is measured by: its bound, unless that is 0."""
    return abs(bounds) + (bounds == 0)


def _smooth_peak(values: Array, weights: Array, limit: Scalar) -> Scalar:
    top = jax.lax.stop_gradient(values.max())
    return (
        top + jnp.log(weights @ jnp.exp(_SHARPNESS / limit * (values - top))) * limit / _SHARPNESS
    )


def make_orbit(system: System, segments: Segments, inner: Array) -> Orbit:
    """A closed orbit, given at the Gauss nodes of its segments, as users see it."""
    network, (start, h, dose) = system.reduction.network, segments
    x = system.expand(system.to_x(inner.swapaxes(0, 1).reshape(inner.shape[1], -1)))
    known = set(range(len(x))) - set(system.reduction.passive)
    u = jnp.where(h > 0, dose / jnp.where(h > 0, h, 1.0), 0.0)
    doses = dose_rates(system, segments, inner)
    mean = GAUSS_WEIGHTS @ dose.sum(axis=2) / h.sum()
    return Orbit(
        t=(start + np.asarray(GAUSS_NODES)[:, None] * h).ravel(),
        weights=(GAUSS_WEIGHTS[:, None] * h / h.sum()).ravel(),
        x={name: x[i] for i, name in enumerate(network.species) if i in known},
        u={name: u[:, i].ravel() for i, name in enumerate(network.controls)},
        dose_rate=dict(zip(network.controls, doses, strict=True)),
        mean_rate=dict(zip(network.controls, mean, strict=True)),
    )
