"""The derivative of an optimum's value, by the envelope theorem.

    d(least objective) = dL,     L = objective + price . excess, at the optimal schedule and prices

The schedule's own move changes L only at second order. So the derivative costs about one step, and
nothing is differentiated through the descent.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._model.model import Model
from .._types import Array, Scalar
from .limits import Limits
from .problem import ControlProblem, totals
from .step import State

_NEAR = 1e-3
"""With a larger relative gap the schedule is no optimum, and the derivative is NaN."""


class Givens(NamedTuple):
    """What an optimum is a function of."""

    models: Model
    limits: Limits
    period: Scalar
    caps: Float[Array, " numbers"]
    """For each number of the schedule, its cap if it is a rate, and otherwise NaN."""


@jax.custom_jvp
def optimal_value(givens: Givens, problem: ControlProblem, state: State) -> Scalar:
    """The state's objective, as a function of the `givens` that it was optimised for."""
    return state.point.objective


@optimal_value.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    givens, problem, state = underived(
        "an optimum has first derivatives only. Take differences of those for the second", primals
    )
    fixed, is_rate = problem.parametrisation.numbers(state.point.x), ~jnp.isnan(givens.caps)
    at_cap = is_rate & (fixed >= givens.caps * (1 - 1e-9))

    def lagrangian(moved: Givens) -> Scalar:
        numbers = jnp.where(at_cap, moved.caps, fixed)
        numbers = jnp.where(is_rate, numbers, fixed * (moved.period / givens.period))
        posed = dataclasses.replace(problem, models=moved.models, limits=moved.limits)
        rows, _ = totals(posed, state.multipliers, state.point.paths, numbers, numbers, ())
        return rows[0] + state.price * rows[1]

    value = state.point.objective
    is_optimum = state.solved & (state.gap <= _NEAR * abs(value))
    change = jax.jvp(lagrangian, (givens,), (tangents[0],))[1]
    return value, change * jnp.where(is_optimum, 1.0, np.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def underived(message: str, tree: Any) -> Any:
    """The same arrays, whose differentiation raises an `InputError` with the message."""
    return tree


@underived.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise InputError(message)
