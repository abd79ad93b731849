"""Projected descent with an Optax optimiser, from one schedule to a better one.

The budget is kept by projecting each step on its tangent plane within the box, and further limits
by an augmented Lagrangian. A step that does not lower the Lagrangian is taken back and halved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from .._control.projection import project
from .measure import PENALTY, Measures
from .slots import Point

DEFAULT = optax.adam(0.08, b1=0.5, b2=0.9)
FEASIBLE = 1e-3
"""The share by which a further limit may be passed on the way. A descent aims this far inside."""
_ROUNDS, _LEAST_PACE = 8, 1e-3

Measure = Callable[[Point, np.ndarray], Measures | None]
"""The figures at a point, given the multipliers; or None if there are none."""

_project = jax.jit(project)


class Reached(NamedTuple):
    """The end of a descent."""

    point: Point
    gap: float
    """The most that the objective could still fall, to first order."""


def descend(
    point: Point,
    measure: Measure,
    limits: int,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float,
) -> Reached:
    """Up to `steps` steps for each value of the multipliers of so many further `limits`."""
    multipliers, gap = np.zeros(limits), np.inf
    for _ in range(_ROUNDS if limits else 1):
        # Adding to the multipliers is the same as drawing the limits in.
        shifted = multipliers + PENALTY * FEASIBLE
        point, found, gap = _round(
            point, lambda p, m=shifted: measure(p, m), optimizer, steps, tolerance
        )
        if found is None:
            break
        after = np.maximum(multipliers + PENALTY * (found.excess + FEASIBLE), 0)
        if (abs(after - multipliers) < PENALTY * FEASIBLE).all():
            break
        multipliers = after
    return Reached(point, gap)


def _round(
    point: Point,
    measure: Callable[[Point], Measures | None],
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float,
) -> tuple[Point, Measures | None, float]:
    if not _is_usable(found := measure(point)):
        return point, None, np.inf
    state, pace, scale = None, 1.0, point.scale
    for _ in range(steps):
        assert found is not None
        gap, gradient = _gap(point, found), found.slopes[0] * scale
        if (gap <= tolerance and found.spent <= 1 + 1e-7) or pace < _LEAST_PACE:
            return point, found, gap
        # The optimiser sees only the part of the gradient along which the point is free to move.
        probe = 1e-3 / (abs(gradient).max() + 1e-300)
        free, price = _step(point, found, -probe * gradient, restore=False)
        x = point.numbers / scale
        state = optimizer.init(x) if state is None else state
        update, after = optimizer.update(-free / probe, state, x)
        step, _ = _step(point, found, pace * np.asarray(update))
        trial = point.at(point.numbers + step * scale)
        tried = measure(trial)
        if tried is not None and _is_usable(tried) and _is_better(tried, found, price / probe):
            point, found, state, pace = trial, tried, after, min(1.25 * pace, 1.0)
        else:
            state, pace = None, pace / 2
    assert found is not None
    return point, found, _gap(point, found)


def _is_usable(found: Measures | None) -> bool:
    return found is not None and found.is_sound and bool(np.isfinite(found.slopes).all())


def _is_better(tried: Measures, found: Measures, price: float) -> bool:
    """Spending more than the budget is charged at its price, and cutting that excess is enough."""
    before, after = (max(each.spent - 1, 0.0) for each in (found, tried))
    lower = tried.merit + 1.2 * price * after < found.merit + 1.2 * price * before
    return bool(lower or (before > 1e-7 and after < before / 10 and tried.spent > 1 - before))


def _step(
    point: Point, found: Measures, wish: np.ndarray, *, restore: bool = True, local: bool = False
) -> tuple[np.ndarray, float]:
    """The nearest scaled step that keeps the bounds and the budget, and the budget's multiplier.

    Unless it must `restore` the budget, it only may not add to an excess.
    """
    reach = point.reach if local else np.inf
    low = np.maximum(point.lower - point.numbers, -reach) / point.scale
    high = np.minimum(point.upper - point.numbers, reach) / point.scale
    normal, left = found.slopes[1] * point.scale, 1 - found.spent
    left = left - 1e-8 if restore else max(left, 0.0) * (local or left > 1e-2)
    flat = (np.ravel(a) for a in (wish, low, high, normal))
    step, multiplier = _project(*flat, np.float64(left), on_plane=np.False_)
    return np.asarray(step).reshape(wish.shape), float(multiplier)


def _gap(point: Point, found: Measures) -> float:
    """The Frank-Wolfe gap: a very long step, once projected, is the best corner."""
    gradient = found.slopes[0] * point.scale
    wish = -1e6 * gradient / (abs(gradient).max() + 1e-300)
    return max(
        float(-(gradient * _step(point, found, wish, restore=False, local=True)[0]).sum()), 0
    )
