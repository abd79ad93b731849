"""The optimiser's step: a pure function of fixed shape around an Optax optimiser.

Optax is given the projected gradient, which vanishes exactly at constrained optima, so any
optimiser has the right fixed points. Its update is projected in turn. A trial that fails to
solve, or to descend, is shortened. The other limits have prices, which the step updates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._compile import Effort, cached_jit
from .._errors import InputError
from .._types import Array, Scalar, choose, namespace, pytree, static
from .lagrangian import Multipliers
from .parametrisation import Parametrisation
from .problem import ControlProblem, Point, evaluate
from .projection import Vector, project

_PROBE = 0.05
"""The length of the gradient step whose projection is the projected gradient."""
_NOISE = 3e-12
"""The relative rounding of the objective, which a step may lose without being refused."""
_FINE = 1e-9
"""A smaller relative change of the objective is judged by the gradients at its two ends."""
_INNER, _OLDEST = 0.2, 120
"""Prices are updated when the residual is this share of their own error, or after so many steps."""
STALLED = 1e-7
"""A move this short leads nowhere at the present prices. A stiff penalty can need one of 1e-6."""
_ARMIJO = 1e-4
"""The share of the expected decrease that a step must achieve."""
_SHRINKAGE, _GROWTH = 0.3, 3.0
"""Of the step's length, after a trial that could not be solved and after a good one."""
_SPENDING = 10.0
"""Moves of over the inverse of this length spend all that is left of the budget."""
_MISLED = 0.003
"""At this length the optimiser's direction gives way to the projected gradient."""


def quasi_newton(least: float, memory: int = 24) -> optax.GradientTransformation:
    """The default: L-BFGS, restarted with a longer stride where the action is concave.

    It often is, since a least action over phases is a minimum of smooth functions. Such a
    stride is at `least` this multiple of the gradient, which a stiff penalty could not take.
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
        direction = choose(concave, gradient * jnp.maximum(3 * stride / size, least), direction)
        return -direction / jnp.maximum(2 * abs(direction).max(), 1.0), state

    return optax.GradientTransformation(lbfgs.init, update)


def check_optimizer(optimizer: optax.GradientTransformation | None) -> None:
    """Refuse one that needs more than the objective and its gradient."""
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be Optax's, such as optax.adam(0.05), not {optimizer!r}")
    rule = optax.with_extra_args_support(optimizer)

    def first_update(x: Vector) -> Any:
        return rule.update(x, rule.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)

    try:
        jax.eval_shape(first_update, np.ones(2))
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            "this optimizer needs more than it is given: one array, its gradient, and `value`, "
            f"`grad` and `value_fn`. Use another, such as optax.adam(0.05). "
            f"Its update raised: {error}"
        ) from None


class State(NamedTuple):
    """The best point so far, and the next move."""

    point: Point
    solved: Scalar
    """Whether the point has been evaluated for the present problem."""
    multipliers: Multipliers
    tolerance: Scalar
    """The share of the objective that the multipliers may leave in error."""
    updates: Scalar
    age: Scalar
    """The multipliers' updates, and the steps since the last."""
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
    gap: Scalar
    """The same with the slack of the priced limits, and a charge for a broken one."""
    failures: Scalar
    lost: Vector
    """The last trial that could not be solved."""

    def anew(self, paths: Any = None) -> "State":
        """The state whose next step evaluates the same point, from other `paths` if given."""
        xp, names = namespace(self), ("solved", "length", "failures", "updates", "age")
        zeros = {name: xp.zeros_like(getattr(self, name)) for name in names}
        multipliers = self.multipliers._replace(error=self.multipliers.error + np.inf)
        point = self.point._replace(paths=self.point.paths if paths is None else paths)
        return self._replace(point=point, multipliers=multipliers, **zeros)

    @property
    def violation(self) -> Scalar:
        """The largest relative excess over a priced limit, or 0."""
        return self.point.figures.excesses.max(initial=0.0)


@pytree
class Stepper:
    """A problem with its optimiser."""

    problem: ControlProblem
    optimizer: optax.GradientTransformation | None = static()

    @property
    def rule(self) -> optax.GradientTransformationExtraArgs:
        """The optimiser, accepting the arguments that line searches want."""
        default = quasi_newton(0.0 if self.problem and self.problem.priced else 1.0)
        return optax.with_extra_args_support(self.optimizer or default)


def first_state(stepper: Stepper, multipliers: Multipliers, paths: Any) -> State:
    """The state whose step evaluates x = 0."""
    point, zero, none = Point.blank(stepper.problem, multipliers, paths), np.zeros(()), np.int64(0)
    memory = _first_memory(Stepper(None, stepper.optimizer), point.x)  # pyright: ignore[reportArgumentType]
    # The keys of Optax's noisy optimisers have no NumPy form.
    memory = jax.tree.map(lambda a: a if _is_key(a) else np.asarray(a), memory)
    moves = point.x, point.x, zero, zero, zero, zero + np.inf, zero + np.inf, none, point.x
    return State(point, zero > 0, multipliers, zero + 3e-7, none, none, memory, *moves)


@functools.partial(cached_jit, effort=Effort.LEAST)
def _first_memory(stepper: Stepper, x: Vector) -> Any:
    return stepper.rule.init(x)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def step(stepper: Stepper, state: State, solve: Callable[[Any, Any], Any] | None = None) -> State:
    """Try the next point, and keep it or shorten the move. `solve` stands in for the aim's.

    The solver is outside both compiled parts, so a short descent can use the search's program.
    """
    trial, targets = propose(stepper.problem, state._replace(memory=None))
    paths = (solve or stepper.problem.aim.solve)(state.point.paths, targets)
    return decide(stepper, state, trial, paths)


@functools.partial(cached_jit, effort=Effort.LEAST)
def propose(problem: ControlProblem, state: State) -> tuple[Vector, Any]:
    """The next trial, and what its paths must be continued to."""
    trial = jnp.where(state.length == 0, state.point.x, _trial(problem.parametrisation, state))
    return trial, _targets(problem, trial, state.point.paths)


def _targets(problem: ControlProblem, x: Vector, paths: Any) -> Any:
    numbers = problem.parametrisation.numbers(x)
    schedule = problem.parametrisation.builder.schedule(numbers)
    return problem.aim.targets(problem.models, schedule, numbers, paths)


@functools.partial(cached_jit, effort=Effort.LEAST)
def decide(stepper: Stepper, state: State, trial: Vector, paths: Any) -> State:
    """The state after a trial whose paths are solved."""
    old, fresh = state.point, state.length == 0
    new = evaluate(stepper.problem, state.multipliers, trial, paths)
    new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
    expected = _lagrangian_gradient(state) @ (trial - old.x)
    change = new.value - old.value + state.price * (new.excess - old.excess)
    # The return to the budget is shortened less than the move, so it may cost a little.
    restored = 0.1 * state.price * jnp.maximum(abs(old.excess) - abs(new.excess), 0.0)
    descends = change <= _ARMIJO * jnp.minimum(expected, 0.0) + restored + _NOISE * abs(old.value)
    onward = (new.gradients[0] + state.price * new.gradients[1]) @ (trial - old.x)
    descends |= (abs(change) < _FINE * abs(old.value)) & (expected + onward < 0)
    # The minimum of the parabola through the two values and the slope.
    shorter = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - change))), 0.1, 0.5)
    length = state.length * jnp.where(new.ok, shorter, _SHRINKAGE)
    rejected = state._replace(
        direction=jnp.where(new.ok & (length < _MISLED), _steepest(state), state.direction),
        length=length,
        failures=state.failures + ~new.ok,
        lost=jnp.where(new.ok, state.lost, trial),
    )
    state = jax.lax.cond(
        new.ok & (descends | fresh), lambda: _accepted(stepper, state, new), lambda: rejected
    )
    return _repriced(stepper.problem, state, fresh) if stepper.problem.priced else state


def _repriced(problem: ControlProblem, state: State, fresh: Scalar) -> State:
    """The state with new multipliers if they are due, in which case it is evaluated anew."""
    old, figures = state.multipliers, state.point.figures
    allowed = state.tolerance * abs(state.point.objective)
    error = old.slack(figures, old.margin(figures, allowed)) + state.unit * state.violation
    settled = state.residual < _INNER * jnp.maximum(error, allowed)
    settled |= (state.length < STALLED) | (state.age >= _OLDEST)
    due = ((error > allowed) | (state.violation > 0)) & settled & ~fresh
    due = state.solved & (due | ~old.is_scaled)
    new = old.updated(figures, error, state.residual, allowed, state.unit, problem.worst_case)
    return state._replace(
        multipliers=choose(due, new, old),
        length=state.length * ~due,
        updates=state.updates + due,
        age=(state.age + 1) * ~due,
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
    state = state._replace(solved=jnp.asarray(True))
    slope, projected = _lagrangian_gradient(state), -probe / _PROBE
    slack = jnp.minimum(jnp.where(slope > 0, x - lower, upper - x), 1.0)

    def lagrangian(y: Vector) -> Scalar:
        """For optimisers with a line search, which differentiate it."""
        fixed = jax.lax.stop_gradient(y)
        allowed = jnp.clip(fixed, lower, upper)
        paths = problem.aim.solve(point.paths, _targets(problem, allowed, point.paths))
        other = evaluate(problem, state.multipliers, allowed, paths)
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
    direction = jnp.where(projected @ state.direction >= 0, _steepest(state), state.direction)
    slack = state.multipliers.slack(point.figures) + unit * state.violation if problem.priced else 0
    return state._replace(direction=direction, gap=state.residual + slack)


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
