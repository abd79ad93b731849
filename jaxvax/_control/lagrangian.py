"""The method of multipliers, for the limits c <= 0 that have no projection.

    L = objective + sum of (max(0, price + penalty c)^2 - price^2) / (2 penalty)
    price <- max(0, price + penalty c)     at each minimum of L

(Nocedal and Wright, Numerical Optimization, chapter 17.)
"""

import numpy as np

from .audit import RESERVE
from .problem import Figures, Multipliers

SAFETY = 3e-7
"""The relative margin by which a priced limit is aimed under."""
_FIRST_PENALTY, _LAST_PENALTY = 0.2, 2e5
"""In units of the objective's gradient. A stiff start makes a curved limit a valley too narrow to
follow, and past the last, rounding hides the objective."""
_FIRST_STIFFNESS = 20.0
"""Of the scenarios' weights, in the inverse of that unit."""


def first_multipliers(scenarios: int, constraints: int, share: float) -> Multipliers:
    """No prices yet. Each scenario has the weight `share`."""
    prices, zero = np.zeros((scenarios, 1 + constraints)), np.zeros(())
    return Multipliers(
        prices, prices + SAFETY, zero + 1e-300, np.full(scenarios, share), zero, zero + RESERVE
    )


def scaled_to(multipliers: Multipliers, unit: float, worst_case: bool) -> Multipliers:
    """The first penalties, once the size `unit` of the objective's gradient is known."""
    stiffness = _FIRST_STIFFNESS / unit if worst_case else 0.0
    return multipliers._replace(
        penalty=np.asarray(_FIRST_PENALTY * unit), stiffness=np.asarray(stiffness)
    )


def effective(multipliers: Multipliers, figures: Figures) -> Multipliers:
    """The prices and weights with which the gradient at a point was in fact formed."""
    excesses = figures.constraints + multipliers.margins
    prices = np.maximum(multipliers.prices + multipliers.penalty * excesses, 0.0)
    return multipliers._replace(prices=prices, weights=figures.weight)


def updated(
    multipliers: Multipliers, figures: Figures, excesses: np.ndarray, *, stiffer: bool
) -> Multipliers:
    """The next round of multipliers. `excesses` are the true ones, which set the margins."""
    growth = 4.0 if stiffer else 1.0
    return effective(multipliers, figures)._replace(
        margins=excesses - figures.constraints + SAFETY,
        penalty=np.asarray(growth * multipliers.penalty),
        stiffness=np.asarray(growth * multipliers.stiffness),
    )


def is_stiff(multipliers: Multipliers, unit: float) -> bool:
    """Whether the penalty is as large as is of any use."""
    return bool(multipliers.penalty > _LAST_PENALTY * unit)


def slack(multipliers: Multipliers, figures: Figures, excesses: np.ndarray) -> float:
    """The duality gap: what priced limits leave unused, and weight on any but the worst case."""
    unused = (multipliers.prices * abs(excesses + SAFETY)).sum()
    behind = multipliers.weights @ (figures.objective.max() - figures.objective)
    return float(unused + (behind if multipliers.stiffness else 0.0))
