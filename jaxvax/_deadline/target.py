"""The price of a goal: the least budget that reaches a chance, and the chance on other budgets."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from .._control.target import scaled_amounts, secant_step
from .._model.budget import Budget
from .plan import Plan

_SHOWN = (0.5, 0.25, 0.75)
"""Shares of the budget that are tried whatever the target, for the curve."""
_MOST_TRIALS, _MOST_NOISY = 20, 12
_EXACT, _NOISY = 1e-5, 0.005
"""The budget is found to these shares of itself, by the master equation and by any other method."""


class _Trial(NamedTuple):
    share: float
    chance: float
    error: float


def least_share(
    whole: Plan, spent: float, target: float, plan_on: Callable[[float], Plan]
) -> tuple[float | None, list[_Trial]]:
    """The least share of the budget that reaches the target, or None; and all that were tried.

    The plan on the `whole` budget has `spent` that share of it. The steps are those of the
    secant method in the logit of the chance, kept between the nearest shares on either side.
    """
    trials = [_Trial(float(spent), whole.probability or 0.0, whole.error)]

    def tried(share: float) -> None:
        plan = plan_on(share)
        trials.append(_Trial(float(share), plan.probability or 0.0, plan.error))

    for share in (0.0, *_SHOWN) if spent else ():
        tried(share * spent)
    if trials[0].chance < target:
        return None, sorted(trials)
    noisy, bracket = whole.method != "master", []
    while True:
        high = min(trial for trial in trials if trial.chance >= target)
        low = max((trial for trial in trials if trial.share < high.share), default=high)
        near = high.chance - target <= 2 * high.error + (0.0 if noisy else _EXACT * target / 10)
        narrow = high.share - low.share <= (_NOISY if noisy else _EXACT) * high.share
        if near or narrow or len(trials) >= (_MOST_NOISY if noisy else _MOST_TRIALS):
            return high.share, sorted(trials)
        bracket.append(high.share - low.share)
        aim = target + high.error
        pair = sorted(trials, key=lambda trial: abs(trial.chance - aim))[:2]
        points = [(trial.share, _logit(trial.chance) - _logit(aim)) for trial in pair]
        stuck = len(bracket) > 3 and bracket[-1] > bracket[-4] / 2
        tried((low.share + high.share) / 2 if stuck else secant_step(points, low.share, high.share))


def _logit(chance: float) -> float:
    return scipy.special.logit(np.clip(chance, 1e-9, 1 - 1e-9))


def priced(plan: Plan, budget: Budget, share: float | None, trials: list[_Trial]) -> Plan:
    """The plan with the figures of the search for its budget."""
    (name, amount), *_ = scaled_amounts(budget, 1.0).items()
    target, warnings = budget.target_probability or 0.0, plan.warnings
    curve = {
        "key": name,
        "budget": [amount * trial.share for trial in trials],
        "probability": [trial.chance for trial in trials],
        "error": [trial.error for trial in trials],
    }
    shortfall = 0.0 if share is not None else max(target - (plan.probability or 0.0), 0.0)
    if share is None:
        held = trials[-1].share < 0.99
        warnings = (
            f"The target of {target:g} is out of reach: the whole budget gives a chance of "
            f"{plan.probability:.3g}, which is {shortfall:.2g} short. "
            + (
                f"The other limits let only {trials[-1].share:.0%} of it be spent, so ease those."
                if held
                else "Raise the budget, or move the deadline."
            ),
            *warnings,
        )
    least = None if share is None else share * amount
    figures = {"target_probability": target, "least_budget": least, "shortfall": shortfall}
    return dataclasses.replace(plan, **figures, budget_curve=curve, warnings=warnings)
