"""The limits that need the mean field to check: the budgets, peaks, and time averages."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._model.expression import Expression
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Array, Scalar, pytree, static
from .extend import Orbit

_SHARPNESS = 1000.0
"""Of the smooth maximum of prevalence, per its limit. The orbit's mesh resolves no more."""
_OFF_ZERO = 0.05
"""A curvature is read this share of the mean rate above u, since that of u^1.5 is infinite at 0."""


@dataclasses.dataclass(frozen=True)
class Average:
    """The time average of a formula in the model's names."""

    formula: Expression

    def __call__(self, model: Model, schedule: Schedule, orbit: Orbit) -> Scalar:
        network = model._network
        names = network.names_read(self.formula, "budget.limits")
        x = {i: orbit.x[name] for i, name in enumerate(network.species) if name in names}
        u = {i: orbit.u[name] for i, name in enumerate(network.controls) if name in names}

        def at(x: Array, t: Scalar, u: Array) -> Scalar:
            return jnp.asarray(network.scope(x, t, u, model._theta)[0](self.formula), float)

        return orbit.mean(jax.vmap(at)(x, orbit.t, u))


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """That of a `Constraint`."""

    function: Callable[[Schedule, Orbit], Scalar]

    def __call__(self, model: Model, schedule: Schedule, orbit: Orbit) -> Scalar:
        return self.function(schedule, orbit)


@pytree
class Limits:
    """The bounds. An absent one is infinite."""

    dose_rate: Scalar
    stock: Scalar
    doses: Scalar
    mean_rate: Scalar
    doses_first: Scalar
    """Whether the projection keeps the doses. The other budget is then a constraint."""
    bounds: Float[Array, " further"]
    """Of each group's peak, then of each function."""
    names: tuple[str, ...] = static()
    groups: tuple[tuple[str, ...], ...] = static()
    functions: tuple[Average | UserFunction, ...] = static()

    def doses_allowed(self, period: float) -> float:
        """The dose rate that the bounds on it and on the stock leave."""
        return float(min(self.dose_rate, self.stock / period))

    def spent(
        self, dose_rate: Scalar, stock: Scalar, doses: Scalar, mean_rate: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The shares of the projected budget and of the other one."""
        share = jnp.array([dose_rate / self.dose_rate, stock / self.stock, doses / self.doses])
        share, mean = share.max(), mean_rate / self.mean_rate
        return jnp.where(self.doses_first, share, mean), jnp.where(self.doses_first, mean, share)

    @property
    def scales(self) -> Float[Array, " further"]:
        """What each excess is measured by: its bound, unless that is 0."""
        return abs(self.bounds) + (self.bounds == 0)


def smooth_peak(values: Array, weights: Array, limit: Scalar) -> Scalar:
    """A soft maximum over the points that have a weight."""
    values = jnp.where(weights > 0, values, 0.0)
    top, sharpness = jax.lax.stop_gradient(values.max()), _SHARPNESS / limit
    return top + jnp.log(weights @ jnp.exp(sharpness * (values - top))) / sharpness


def curvature_term(cost: Callable[[Orbit], Scalar], orbit: Orbit, ripple: Array) -> Scalar:
    """A linear function of u, whose slope at each point is the second derivative of `cost` there.

    That is the diagonal of the Hessian. Its product with a `ripple` of zero mean shows it alone,
    since the terms that join distant times cancel.
    """

    def slopes(u: dict[str, Array]) -> dict[str, Array]:
        return jax.grad(lambda u: jnp.asarray(cost(dataclasses.replace(orbit, u=u)), float))(u)

    total, rates = 0.0, {c: u + _OFF_ZERO * orbit.mean_rate[c] for c, u in orbit.u.items()}
    for name, u in orbit.u.items():
        change = {c: ripple * (c == name) for c in rates}
        second = jax.jvp(slopes, (rates,), (change,))[1][name] / ripple
        total += jax.lax.stop_gradient(jnp.nan_to_num(second, posinf=0.0, neginf=0.0)) @ u
    return total
