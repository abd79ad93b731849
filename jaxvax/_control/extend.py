"""What a user subclasses or passes to `optimize` to pose a problem of their own."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from .._arguments import typed
from .._model.schedule import Schedule
from .._types import Array, Scalar, pytree


@pytree
class Orbit:
    """The endemic orbit under a schedule, at quadrature points. All of it is differentiable.

    Attributes:
        t: The time of each point within the period.
        weights: Each point's share of the orbit's duration. Points within a pulse have none.
        x: By species, the fractions of N.
        u: By control, the rate. It is 0 within a pulse.
        dose_rate: By control, doses per head and unit time, pulses included.
        mean_rate: By control, the time average of u, pulses included.
    """

    t: Float[Array, " points"]
    weights: Float[Array, " points"]
    x: Mapping[str, Float[Array, " points"]]
    u: Mapping[str, Float[Array, " points"]]
    dose_rate: Mapping[str, Scalar]
    mean_rate: Mapping[str, Scalar]

    def mean(self, values: Float[Array, " points"]) -> Scalar:
        """The time average of values at the points."""
        return self.weights @ values


Objective = Callable[[Scalar, Schedule, Orbit], Scalar]
"""`objective(action, schedule, orbit)`: the number to minimise."""


@typed
@dataclasses.dataclass(frozen=True)
class Constraint:
    """`function(schedule, orbit) <= limit`, kept by an augmented Lagrangian.

    Args:
        name: Its key in `shadow_prices`, and its name in messages.
        function: A differentiable JAX function that returns one number.
        limit: The bound. A change of it alone compiles nothing anew.
    """

    name: str
    function: Callable[[Schedule, Orbit], Scalar]
    limit: float


class Family(eqx.Module):
    """Schedules with a few numbers to tune, to search in place of the free form."""

    @abc.abstractmethod
    def bounds(self, period: float) -> tuple[Any, Any]:
        """The least and the greatest values, as two pytrees of finite numbers or arrays."""

    @abc.abstractmethod
    def schedule(self, values: Any, period: Scalar) -> Schedule:
        """The schedule for values within the bounds. It is traced, and differentiated."""
