"""Shadow prices: the action saved per unit by which a limit is eased."""

from collections.abc import Mapping

import numpy as np

from .profile import Profile
from .shapes import Draft, Shape
from .step import State
from .switching import Certificate, Switching
from .task import Task


def shadow_prices(task: Task, shape: Shape, start: Shape, state: State) -> dict[str, float]:
    """A price for every limit that the budget sets and that has a derivative."""
    budget, limits, period = task.budget, task.limits, shape.period
    priced = state.multipliers.prices_at(state.point.figures.constraints).sum(axis=0)
    of_doses, of_mean = (state.price, priced[0])[:: 1 if limits.doses_first else -1]
    allowed = limits.doses_allowed(period) * (1 + 1e-9)
    prices = {
        "dose_rate": of_doses / limits.dose_rate * (limits.dose_rate <= allowed),
        "max_stock": of_doses / limits.stock * (limits.stock / period <= allowed),
        "mean_rate": of_mean / limits.mean_rate,
    }
    prices = {name: price for name, price in prices.items() if getattr(budget, name) is not None}
    prices |= dict(zip(task.names, priced[1:] / limits.scales, strict=True))
    slopes = state.point.slopes.numbers[0] + state.price * state.point.slopes.numbers[1]
    if isinstance(shape, Draft) and isinstance(start, Draft):
        prices |= _of_form(task, shape, start.gathered(slopes))
    low, high = task.brackets[0][0], task.brackets[-1][1]
    if low < high and task.model.season is None:
        slope = slopes @ start.parametrisation().basis[:, 0] / (0.1 * start.period)
        at_end = np.isclose(period, [low, high], rtol=1e-9, atol=0)
        prices["period"] = max(slope * at_end[0], -slope * at_end[1], 0.0)
    return {name: float(price) + 0.0 for name, price in prices.items()}


def _of_form(task: Task, draft: Draft, slopes: list[Profile]) -> dict[str, float]:
    """The prices of caps and blackouts, from the Lagrangian's slopes in the draft's numbers."""
    period, prices = draft.period, {}
    for profile, admissible, slope, cap in zip(
        draft.profiles, draft.admissible_sets, slopes, task.max_rates, strict=True
    ):
        times, pull = np.append(profile.edges, profile.at), np.append(slope.edges, slope.at)
        after, before = admissible.clearance(times, period) < 1e-6 * period
        found = {
            "max_rate": max(-slope.rates @ (profile.rates >= cap * (1 - 1e-4)), 0.0),
            "blackout": np.maximum(pull, 0.0) @ after + np.maximum(-pull, 0.0) @ before,
        }
        for key, price in found.items():
            given = getattr(task.budget, key)
            if isinstance(given, Mapping) and admissible.name in given:
                prices[f"{key}.{admissible.name}"] = price
            elif not isinstance(given, Mapping) and given not in (None, (), []):
                prices[key] = prices.get(key, 0.0) + price
    return prices


def certificate(task: Task, switching: Switching, price: float, period: float) -> Certificate:
    """The gain per unit of the budget that the projection keeps."""
    limits = task.limits
    budget = limits.doses_allowed(period) if limits.doses_first else limits.mean_rate
    usable = (switching.capacity > 0) & (switching.cost > 0)
    gain = np.where(usable, switching.benefit / np.where(usable, switching.cost, 1.0), np.nan)
    return Certificate(switching.t, switching.rate, gain / budget, float(price / budget))
