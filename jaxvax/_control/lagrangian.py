"""The method of multipliers, for the limits c <= 0 that have no projection.

    L = objective + sum of (max(0, price + penalty c)^2 - price^2) / (2 penalty)
    price <- max(0, price + penalty c)     near each minimum of L

(Nocedal and Wright, Numerical Optimization, chapter 17.) The worst of several scenarios is treated
alike, with their weights as the prices. These functions serve NumPy and JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from .._types import Array, Scalar, namespace

RESERVE = 1e-9
"""The share of a budget that is left unspent, so that rounding never overspends it."""
_MARGINS, _GIVEN_UP = (3e-7, 1e-3), 0.3
"""A priced limit is aimed under by a share in this range, which costs so much of the tolerance."""
_FIRST_PENALTY, _LAST_PENALTY = 0.2, 2e5
"""In units of the objective's gradient. A stiff start makes a curved limit a valley too narrow to
follow, and past the last, rounding hides the objective."""
_FIRST_STIFFNESS = 20.0
"""Of the scenarios' weights, in the inverse of that unit."""
_UNSCALED = 1e-300


class Figures(NamedTuple):
    """What each scenario gives. The first of the constraints is the other budget."""

    objective: Scalar
    action: Scalar
    error: Scalar
    code: Scalar
    spent: Scalar
    """The share of the projected budget."""
    constraints: Float[Array, " constraints"]
    """The relative excesses that are differentiated, in which peaks are smoothed."""
    excesses: Float[Array, " constraints"]
    """The same with true peaks."""
    dose_rates: Float[Array, " controls"]
    mean_rates: Float[Array, " controls"]
    weight: Scalar
    """In the objective."""


class Multipliers(NamedTuple):
    """The state of the augmented Lagrangian."""

    prices: Float[Array, "scenarios constraints"]
    margins: Float[Array, "scenarios constraints"]
    """Added to each constraint: what smoothing hides, and a little for safety."""
    penalty: Scalar
    weights: Float[Array, " scenarios"]
    stiffness: Scalar
    """How fast the weights move to the worst scenario. It is 0 for the mean."""
    reserve: Scalar
    """The share of the projected budget that is left unspent."""
    error: Scalar
    """At the last update."""

    @classmethod
    def first(cls, scenarios: int, constraints: int) -> "Multipliers":
        """No prices yet, and no penalty until the size of the objective's gradient is known."""
        prices, zero = np.zeros((scenarios, 1 + constraints)), np.zeros(())
        weights = np.full(scenarios, 1 / scenarios)
        return cls(prices, prices, zero + _UNSCALED, weights, zero, zero + RESERVE, zero + np.inf)

    @property
    def is_scaled(self) -> Scalar:
        """Whether they have had their first update."""
        return self.penalty > _UNSCALED

    def is_stiff(self, unit: Scalar) -> Scalar:
        """Whether the penalty is as large as is of any use."""
        return self.penalty > _LAST_PENALTY * unit

    def worst_case(self, objectives: Array) -> tuple[Scalar, Float[Array, " scenarios"]]:
        """The term that smooths the greatest objective, and the weights that go with it."""
        tilted = self.weights + self.stiffness * (objectives - objectives.max())
        weights = optax.projections.projection_simplex(tilted)
        stiffness = jnp.where(self.stiffness > 0, self.stiffness, jnp.inf)
        return -((weights - self.weights) ** 2).sum() / stiffness / 2, weights

    def penalties(self, constraints: Array) -> Scalar:
        """The sum in L."""
        excess = jnp.maximum(constraints + self.margins, -self.prices / self.penalty)
        return (excess * (self.prices + self.penalty / 2 * excess)).sum()

    def prices_at(self, constraints: Array) -> Float[Array, "*scenarios constraints"]:
        """The prices with which the gradient at a point is in fact formed."""
        pushed = self.prices + self.penalty * (constraints + self.margins)
        return namespace(pushed).maximum(pushed, 0.0)

    def slack(self, figures: Figures, margin: Scalar = 0.0) -> Scalar:
        """The duality gap: what priced limits leave unused, and weight on any but the worst."""
        unused = (self.prices_at(figures.constraints) * abs(figures.excesses + margin)).sum()
        behind = figures.weight @ (figures.objective.max() - figures.objective)
        return unused + behind * (self.stiffness > 0)

    def margin(self, figures: Figures, tolerance: Scalar) -> Scalar:
        """The share by which to aim under the limits, for an absolute `tolerance`."""
        price = self.prices_at(figures.constraints).sum() + 1e-300
        return namespace(price, tolerance).clip(_GIVEN_UP * tolerance / price, *_MARGINS)

    def updated(
        self,
        figures: Figures,
        error: Scalar,
        residual: Scalar,
        tolerance: Scalar,
        unit: Scalar,
        worst_case: bool,
    ) -> "Multipliers":
        """The next ones. The penalty grows unless the `error` has fallen fourfold.

        It also stays while the steps have left a larger `residual`, since it would slow them more.
        """
        slow = (error > self.error / 4) & (error > residual)
        growth = jnp.where(slow & ~self.is_stiff(unit), 4.0, 1.0)
        stiffness = jnp.where(self.is_scaled, growth * self.stiffness, _FIRST_STIFFNESS / unit)
        return self._replace(
            prices=self.prices_at(figures.constraints) * self.is_scaled,
            margins=figures.excesses - figures.constraints + self.margin(figures, tolerance),
            penalty=jnp.where(self.is_scaled, growth * self.penalty, _FIRST_PENALTY * unit),
            weights=figures.weight,
            stiffness=stiffness * worst_case,
            error=jnp.where(self.is_scaled, error, np.inf),
        )
