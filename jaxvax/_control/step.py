"""The optimiser's step: a pure function of fixed shape around an Optax optimiser.

Optax is given the projected gradient, which vanishes exactly at constrained optima, so any
optimiser has the right fixed points. Its update is projected in turn. A trial that fails to
solve, or to descend, is shortened.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._barrier.correct import Corrected, Target
from .._compile import Effort, cached_jit
from .._errors import InputError
from .._types import Array, Scalar, choose, pytree, static
from .parametrisation import Parametrisation
from .paths import correct_all, targets_at
from .problem import Figures, Point, Problem, Slopes, Starts, doses_along, evaluate
from .projection import Vector, project

_PROBE = 0.05
"""The length of the gradient step whose projection is the projected gradient."""
_NOISE = 3e-12
"""The relative rounding of the objective, which a step may lose without being refused."""
_ARMIJO = 1e-4
"""The share of the expected decrease that a step must achieve."""
_SHRINKAGE, _GROWTH = 0.3, 3.0
"""Of the step's length, after a trial that could not be solved and after a good one."""
_SPENDING = 10.0
"""Moves of over the inverse of this length spend all that is left of the budget."""
_MISLED = 0.003
"""At this length the optimiser's direction gives way to the projected gradient."""


def quasi_newton(memory: int = 24) -> optax.GradientTransformation:
    """The default: L-BFGS, restarted with a longer stride where the action is concave.

    It often is, since a least action over phases is a minimum of smooth functions.
    """
    lbfgs = optax.scale_by_lbfgs(memory)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        gradient = updates
        moved, turned = params - state.params, gradient - state.updates
        stride, size = jnp.linalg.norm(moved), jnp.linalg.norm(gradient) + 1e-300
        concave = (moved @ turned <= 1e-9 * stride * jnp.linalg.norm(turned)) & (stride > 0)
        state = state._replace(updates=jnp.where(stride > 0, state.updates, gradient))
        direction, state = lbfgs.update(
            gradient, choose(concave, lbfgs.init(params), state), params
        )
        direction = choose(concave, gradient * jnp.maximum(3 * stride / size, 1.0), direction)
        return -direction / jnp.maximum(2 * abs(direction).max(), 1.0), state

    return optax.GradientTransformation(lbfgs.init, update)


def check_optimizer(optimizer: optax.GradientTransformation | None, *, values: bool = True) -> None:
    """Refuse one that needs more than the gradient and, with `values`, the objective."""
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be Optax's, such as optax.adam(0.05), not {optimizer!r}")
    rule, x = optax.with_extra_args_support(optimizer), np.ones(2)

    def first_update(x: Vector) -> Any:
        return rule.update(x, rule.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)

    try:
        jax.eval_shape(first_update, x) if values else rule.update(x, rule.init(x), x)
    except (TypeError, ValueError, AttributeError) as error:
        given = "`value`, `grad` and `value_fn`" if values else "with a deadline, nothing else"
        raise InputError(
            f"this optimizer needs more than it is given: one array, its gradient, and {given}. "
            f"Use another, such as optax.adam(0.05). Its update raised: {error}"
        ) from None


class State(NamedTuple):
    """The best point so far, and the next move."""

    point: Point
    memory: Any
    """Optax's state."""
    direction: Vector
    probe: Vector
    """The projected gradient's step. The variables that it takes to a bound follow it alone."""
    length: Scalar
    """The share of `direction` to try. At 0 the point is only evaluated anew."""
    price: Scalar
    """The projected budget's multiplier."""
    unit: Scalar
    """The size of the first gradient, by which Optax's input is divided."""
    residual: Scalar
    """A bound on what any move of up to 1 in each variable could gain, to first order."""
    failures: Scalar
    lost: Vector
    """The last trial that could not be solved."""

    def with_starts(self, starts: Starts) -> "State":
        """The state whose next step evaluates the same point from other warm starts."""
        point = self.point._replace(figures=self.point.figures._replace(starts=starts))
        zeros = jax.tree.map(jnp.zeros_like, (self.length, self.failures))
        return self._replace(point=point, length=zeros[0], failures=zeros[1])


@pytree
class Stepper:
    """A problem with its optimiser."""

    problem: Problem
    optimizer: optax.GradientTransformation | None = static()

    @property
    def rule(self) -> optax.GradientTransformationExtraArgs:
        """The optimiser, accepting the arguments that line searches want."""
        return optax.with_extra_args_support(self.optimizer or quasi_newton())


def first_state(stepper: Stepper, starts: Starts) -> State:
    """The state whose step evaluates x = 0. It is built in NumPy, so it compiles nothing."""
    parametrisation, scenarios = (
        stepper.problem.parametrisation,
        len(stepper.problem.multipliers.weights),
    )
    x, zero, zeros = 0 * parametrisation.lower, np.zeros(()), np.zeros(scenarios)
    once = Slopes(parametrisation.origin, parametrisation.origin, doses_along(starts))
    slopes = jax.tree.map(lambda a: np.zeros((2, *a.shape)), once)
    constraints = np.zeros_like(stepper.problem.multipliers.prices)
    figures = Figures(
        zeros,
        starts[0].action[:scenarios],
        zeros,
        zeros.astype(np.int32),
        zeros,
        constraints,
        starts,
        zeros,
    )
    point = Point(x, zero, zero, np.zeros((2, len(x))), slopes, figures)
    # The keys of Optax's noisy optimisers have no NumPy form.
    memory = jax.tree.map(lambda a: a if _is_key(a) else np.asarray(a), stepper.rule.init(x))
    return State(point, memory, x, x, zero, zero, zero, zero + np.inf, np.zeros((), int), x)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def step(stepper: Stepper, state: State, steps: int = 0) -> State:
    """Try the next point, and keep it or shorten the move. So many `steps` went before.

    The solver is outside both compiled parts, so a short descent can use the search's program.
    """
    trial, targets = _propose(stepper.problem, state._replace(memory=None))
    return _decide(stepper, state, trial, correct_all(state.point.figures.starts, targets, steps))


@functools.partial(cached_jit, effort=Effort.LEAST)
def _propose(problem: Problem, state: State) -> tuple[Vector, tuple[Target, ...]]:
    trial = jnp.where(state.length == 0, state.point.x, _trial(problem.parametrisation, state))
    return trial, targets_at(problem, trial, state.point.figures.starts)


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _decide(stepper: Stepper, state: State, trial: Vector, paths: tuple[Corrected, ...]) -> State:
    old, fresh = state.point, state.length == 0
    new = evaluate(stepper.problem, trial, paths)
    expected = _lagrangian_gradient(state) @ (trial - old.x)
    change = new.value - old.value + state.price * (new.excess - old.excess)
    # The return to the budget is shortened less than the move, so it may cost a little.
    restored = 0.1 * state.price * jnp.maximum(abs(old.excess) - abs(new.excess), 0.0)
    descends = change <= _ARMIJO * jnp.minimum(expected, 0.0) + restored + _NOISE * abs(old.value)
    # The minimum of the parabola through the two values and the slope.
    shorter = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - change))), 0.1, 0.5)
    length = state.length * jnp.where(new.ok, shorter, _SHRINKAGE)
    rejected = state._replace(
        direction=jnp.where(new.ok & (length < _MISLED), _steepest(state), state.direction),
        length=length,
        failures=state.failures + ~new.ok,
        lost=jnp.where(new.ok, state.lost, trial),
    )
    return jax.lax.cond(
        new.ok & (descends | fresh), lambda: _accepted(stepper, state, new), lambda: rejected
    )


def _accepted(stepper: Stepper, state: State, point: Point) -> State:
    problem, x = stepper.problem, point.x
    (gradient, normal), lower, upper = (
        point.gradients,
        problem.parametrisation.lower,
        problem.parametrisation.upper,
    )
    largest = jnp.where(upper > lower, abs(gradient), 0.0).max()
    unit = jnp.where(state.unit > 0, state.unit, largest + 1e-300)
    probe, shift = project(
        -_PROBE * gradient / unit, lower - x, upper - x, normal, -point.excess, on_plane=False
    )
    state = state._replace(point=point, probe=probe, price=shift * unit / _PROBE, unit=unit)
    slope, projected = _lagrangian_gradient(state), -probe / _PROBE
    slack = jnp.minimum(jnp.where(slope > 0, x - lower, upper - x), 1.0)

    def lagrangian(y: Vector) -> Scalar:
        """For optimisers with a line search, which differentiate it."""
        fixed = jax.lax.stop_gradient(y)
        allowed, starts = jnp.clip(fixed, lower, upper), point.figures.starts
        other = evaluate(
            problem, allowed, correct_all(starts, targets_at(problem, allowed, starts))
        )
        weights, inside = jnp.array([1.0, state.price]) / unit, (fixed >= lower) & (fixed <= upper)
        change = jnp.nan_to_num(weights @ other.gradients) * inside @ (y - fixed)
        return (
            jnp.where(other.ok, weights @ jnp.array([other.value, other.excess]), jnp.inf) + change
        )

    value = (point.value + state.price * point.excess) / unit
    update, memory = stepper.rule.update(
        projected, state.memory, x, value=value, grad=projected, value_fn=lagrangian
    )
    update = jnp.nan_to_num(jnp.asarray(update))
    direction = jnp.where(_held(problem.parametrisation, state), probe, update)
    state = state._replace(
        memory=memory,
        direction=direction * (update != 0).any(),
        length=jnp.where(state.length == 0, 1.0, jnp.minimum(_GROWTH * state.length, 1.0)),
        residual=abs(slope) @ slack + state.price * abs(point.excess),
    )
    uphill = projected @ state.direction >= 0
    return state._replace(direction=jnp.where(uphill, _steepest(state), state.direction))


def _held(parametrisation: Parametrisation, state: State) -> Array:
    x = state.point.x
    return (state.probe <= parametrisation.lower - x) | (state.probe >= parametrisation.upper - x)


def _steepest(state: State) -> Vector:
    """The projected gradient's direction, with the length of the optimiser's."""
    return state.probe * jnp.linalg.norm(state.direction) / (jnp.linalg.norm(state.probe) + 1e-300)


def _trial(parametrisation: Parametrisation, state: State) -> Vector:
    """Where the move lands. A budget that has a price is spent in full, to first order."""
    point, held = state.point, _held(parametrisation, state)
    move, box = (
        state.length * state.direction,
        (parametrisation.lower - point.x, parametrisation.upper - point.x),
    )
    # Spare budget must not be spread over the variables that are best left at their bounds.
    box = [jnp.where(held, jnp.clip(move, *box), end) for end in box]
    # Spending it may run into another limit, so a short move spends only a part.
    room = -point.excess * jnp.where(point.excess < 0, jnp.minimum(_SPENDING * state.length, 1), 1)
    free, _ = project(move, *box, point.gradients[1], room, on_plane=state.price > 0)
    overspent = point.gradients[1] @ free + point.excess > 1e-12
    return jnp.clip(
        point.x + jnp.where(overspent, state.probe, free),
        parametrisation.lower,
        parametrisation.upper,
    )


def _lagrangian_gradient(state: State) -> Vector:
    return state.point.gradients[0] + state.price * state.point.gradients[1]
