"""The switching function, and the first-order gap that follows from it.

    benefit(t) = -ds/du(t) = sum over periods k of H1(x(t + k T), p(t + k T)) + the orbit's part

This is equation 15 of Khasin, Dykman and Meerson (2010), on the controlled path. By Pontryagin's
principle u is at its cap where benefit - price cost > 0, and is 0 where that is negative. The gap
is what the best schedule of the linearised problem would save (Frank and Wolfe, 1956). A cost that
is convex in u, such as the mean of u^2, keeps its curvature in that problem. Without it the gap of
a smooth optimum would fall only as the cells' width, while the loss falls as its square.
"""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.mesh import GAUSS_TO_POWERS, GAUSS_WEIGHTS
from .paths import starts_of
from .problem import Point
from .shapes import Draft

_BINS = 768
"""Even bins in a period. More are put near each edge and pulse, where the optimum is decided."""
_NEAR = np.array([0, -1e-3, -2e-4, -3e-5, 3e-5, 2e-4, 1e-3])
"""Their offsets, in periods."""


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The first-order conditions as curves over one period.

    At an optimum `gain` equals `level` where 0 < u < cap, is no higher where u = 0, and is
    no lower at the cap.

    Attributes:
        t: Increasing times.
        rate: u at those times, without its pulses, for each control.
        gain: The action saved per unit of budget spent at each time, net of the prices of
            any other limits. It is NaN where the control may not act.
        level: The budget's shadow price.
    """

    t: Float[np.ndarray, " times"]
    rate: Float[np.ndarray, "controls times"]
    gain: Float[np.ndarray, "controls times"]
    level: float


@dataclasses.dataclass(frozen=True)
class Switching:
    """Benefit and cost per unit of the integral of u, on bins that lie each within one cell."""

    t: Float[np.ndarray, " bins"]
    width: Float[np.ndarray, " bins"]
    rate: Float[np.ndarray, "controls bins"]
    capacity: Float[np.ndarray, "controls bins"]
    """The most that a bin may hold."""
    benefit: Float[np.ndarray, "controls bins"]
    cost: Float[np.ndarray, "controls bins"]
    """As a share of the budget."""
    curvature: Float[np.ndarray, "controls bins"]
    """How fast the benefit falls as the rate rises."""
    pulses: Float[np.ndarray, "3 pulses"]
    """The strength, benefit and cost of each pulse."""
    unspent: float
    """The share of the budget that is left."""

    @property
    def _budget(self) -> float:
        spent = (self.cost * self.rate * self.width).sum() + self.pulses[2] @ self.pulses[0]
        return spent + self.unspent

    @property
    def vertex(self) -> Float[np.ndarray, "controls bins"]:
        """The integral of u in each bin under the schedule that is best to first order."""
        benefit, cost, capacity = map(np.ravel, (self.benefit, self.cost, self.capacity))
        amounts = best_use(benefit, cost, capacity, self._budget)
        return amounts.reshape(self.rate.shape)

    @property
    def price(self) -> float:
        """What the last of the budget buys in the best schedule of the model; 0 if some is left."""
        return self._dual[0]

    @property
    def gap(self) -> float:
        """What that schedule gains. With no curvature it is the Frank-Wolfe gap."""
        return self._dual[1]

    @property
    def best_rate(self) -> Float[np.ndarray, "controls bins"]:
        """Its rate, where there is curvature."""
        return self.rate + self._dual[2][: self.rate.size].reshape(self.rate.shape) / self.width

    @functools.cached_property
    def _dual(self) -> tuple[float, float, np.ndarray]:
        """The price at which the bins' best changes spend the budget, their gain, and those."""
        mass = np.append(self.rate * self.width, self.pulses[0])
        benefit = np.append(self.benefit, self.pulses[1])
        cost = _positive(np.append(self.cost, self.pulses[2]))
        capacity = np.append(self.capacity, np.where(self.pulses[0] > 0, np.inf, 0.0))
        room = np.minimum(capacity, 2 * self._budget / cost) - mass
        second = np.append(self.curvature / self.width, 0 * self.pulses[0])

        def changes(price: float) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.clip((benefit - price * cost) / (second + 1e-300), -mass, room)

        low, price = 0.0, max((benefit / cost)[capacity > 0].max(initial=0.0), 0.0)
        if cost @ changes(0.0) <= self.unspent:
            price = 0.0
        while price - low > 1e-13 * price > 1e-200:
            middle = (low + price) / 2
            low, price = (middle, price) if cost @ changes(middle) > self.unspent else (low, middle)
        best = changes(price)
        gain = (benefit - price * cost - second * best / 2) @ best + price * self.unspent
        return float(price), max(float(gain), 0.0), best


def _positive(cost: np.ndarray) -> np.ndarray:
    return np.maximum(cost, 1e-9 * abs(cost).max() + 1e-300)


def best_use(
    benefit: np.ndarray, cost: np.ndarray, capacity: np.ndarray, budget: float
) -> np.ndarray:
    """The amounts that buy the most benefit with a budget: the fractional knapsack."""
    cost = _positive(cost)
    order = np.argsort(-benefit / cost)
    wanted = np.where(benefit > 0, np.minimum(capacity * cost, budget), 0.0)
    bought = np.diff(np.minimum(np.cumsum(wanted[order]), budget), prepend=0.0)
    return bought[np.argsort(order)] / cost


def switching_function(draft: Draft, start: Draft, point: Point) -> Switching:
    """The switching function of a draft, which is `point` in the parametrisation of `start`."""
    period, slopes, starts = draft.period, point.slopes, starts_of(point.paths)
    near = _NEAR * period
    marks = [np.linspace(0, period, _BINS, endpoint=False)]
    for profile, admissible in zip(draft.profiles, draft.admissible_sets, strict=True):
        inside = profile.edges + profile.widths(period) * np.arange(8)[:, None] / 8
        marks += [
            inside.ravel(),
            (np.append(profile.at, profile.edges) + near[:, None]).ravel(),
            admissible.walls,
        ]
    edges = np.unique(np.concatenate(marks) % period)
    width = np.diff(edges, append=period)
    t, width = (edges + width / 2)[width > 1e-9 * period], width[width > 1e-9 * period]
    runs = [run for each in starts for run in (each.path, each.orbit)]
    pairs = zip(runs, itertools.chain(*slopes.doses), strict=True)
    density = np.sum(
        [_folded(*pair, t / period, runs[0].drive.repeats[0]) for pair in pairs], axis=0
    )
    direct, value, excess = map(start.gathered, (slopes.direct[0], *slopes.numbers[:2]))
    rate, capacity, pulses = [], [], []
    for c, (profile, admissible) in enumerate(
        zip(draft.profiles, draft.admissible_sets, strict=True)
    ):
        cell = profile.cell_at(t, period)
        density[0, c] += (direct[c].rates / np.maximum(profile.widths(period), 1e-300))[cell]
        rate.append(profile.rates[cell])
        capacity.append(np.where(admissible.closed(t, period), 0.0, admissible.cap * width))
        pulses.append([profile.strengths, -value[c].strengths, excess[c].strengths])
    # A pulse has no rate, so it escapes any cost of that.
    bound = np.array([not admissible.strongest for admissible in draft.admissible_sets])
    curvature = np.maximum(density[2:].sum(axis=0), 0.0) * bound[:, None]
    arrays = np.array(rate), np.array(capacity), -density[0], density[1], curvature
    return Switching(t, width, *arrays, np.concatenate(pulses, axis=1), -float(point.excess))


def _folded(
    runs: MeshTrajectory, slopes: np.ndarray, phase: np.ndarray, cycles: int
) -> Float[np.ndarray, "rows controls bins"]:
    """The effect of control at a phase of the schedule, summed over periods and scenarios."""
    total = np.zeros((len(slopes), slopes.shape[3], len(phase)))
    for s, nodes in enumerate(runs.layout.phase):
        first = (phase / cycles - runs.mesh.start[s]) % (1 / cycles)
        times = first + np.arange(np.ceil(nodes[-1] * cycles))[:, None] / cycles
        k = np.minimum(np.searchsorted(nodes, times, "right") - 1, len(nodes) - 2)
        tau = np.minimum((times - nodes[k]) / np.maximum(nodes[k + 1] - nodes[k], 1e-300), 1.0)
        powers = np.einsum("pq,rqcm->prcm", GAUSS_TO_POWERS / GAUSS_WEIGHTS, slopes[:, s])
        total += (np.polyval(powers[..., k], 2 * tau - 1) * (times < nodes[-1])).sum(axis=2)
    return total
