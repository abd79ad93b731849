"""Independent groups of weighted runs that follow the distribution given survival.

After each short stage the weight of the extinct runs is tallied, and each group is drawn
afresh from its survivors without changing any expected weight. With one bin that is plain
simulation. With bins along a coordinate it is the weighted ensemble of Huber and Kim (1996),
which keeps runs in the bins that are seldom reached.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from .._errors import SolveError
from .simulator import Runs, Simulator

GROUPS = 32
RUNS_PER_BIN = 8
_STRIDE = 0.6
"""How much one stage should change a typical run's log-probability."""

Coordinate = Callable[[Float[np.ndarray, "kept runs"], float], Float[np.ndarray, " runs"]]
"""Progress towards extinction, from counts and the time."""


class Ensemble:
    """`GROUPS` groups of equally many runs, whose weights add to 1.

    Attributes:
        stage: The time between draws, which adapts up to `longest`.
    """

    def __init__(self, simulator: Simulator, members: int, stage: float) -> None:
        self.simulator, self.time = simulator, 0.0
        self.runs = Runs.copies(simulator.process.start, GROUPS * members)
        self.weights = np.full(GROUPS * members, 1 / (GROUPS * members))
        self.stage, self.longest = stage, math.inf
        self.coordinate: Coordinate | None = None

    @property
    def members(self) -> int:
        """Runs in each group."""
        return len(self.weights) // GROUPS

    def resize(self, members: int) -> None:
        """Copy each run within its group, and give all groups the same weight."""
        self._level(math.inf)
        copies = members // self.members
        index = np.repeat(np.arange(len(self.weights)), copies)
        self.runs, self.weights = self.runs.take(index), self.weights[index] / copies

    def run_until(self, end: float) -> Float[np.ndarray, " groups"]:
        """Advance, and return -ln of the surviving weight with each group left out in turn.

        A last entry has it for all groups together.
        """
        decay = np.zeros(GROUPS + 1)
        while self.time < end:
            stages = math.ceil((end - self.time) / self.stage)
            until = end if stages == 1 else self.time + (end - self.time) / stages
            decay += self.accept(self.simulator.advance(self.runs, self.time, until), until)[0]
        return decay

    def accept(self, after: Runs, until: float) -> tuple[np.ndarray, Int[np.ndarray, " runs"]]:
        """Tally a stage and draw afresh. Returns its decay and each new run's parent."""
        alive = np.isinf(after.ended)
        kept = self.weights * alive
        lost, left = _by_group(self.weights * ~alive), _by_group(kept)
        if np.count_nonzero(left) < 2:
            raise SolveError(
                f"nearly every run died out at once, near t = {until:.4g}, which leaves too few "
                "to follow. The infection does not last; use the method 'master' for its rate"
            )
        others = np.vstack([1 - np.eye(GROUPS), np.ones(GROUPS)])
        decay = np.log1p((others @ lost) / (others @ left))
        bins, order, pace = self._bins(after, until, kept)
        parents, weights = _draw(bins, order, kept, self.simulator.rng)
        pace = min(pace, 0.15 / max(decay[-1], 1e-9))
        wanted = (until - self.time) * pace
        self.stage = min(float(np.clip(wanted, 0.7 * self.stage, 1.3 * self.stage)), self.longest)
        self.runs, self.weights, self.time = after.take(parents), weights / weights.sum(), until
        return decay, parents[self._level(0.8)]

    def _level(self, least: float) -> Int[np.ndarray, " runs"]:
        """Give the groups equal weight again if their effective share is below `least`.

        Until then their weights remove the bias that a group's finite size would cause.
        Returns each run's parent, which is another run only in a group that had died out.
        """
        totals = _by_group(self.weights)
        if 1 / (totals @ totals) > least * GROUPS:
            return np.arange(len(self.weights))
        source, dead = np.arange(GROUPS), totals == 0
        source[dead] = self.simulator.rng.choice(np.flatnonzero(~dead), dead.sum())
        index = (source[:, None] * self.members + np.arange(self.members)).ravel()
        self.runs = self.runs.take(index)
        self.weights = self.weights[index] / np.repeat(totals[source], self.members) / GROUPS
        return index

    def _bins(
        self, after: Runs, until: float, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Each run's bin, an order by group and bin, and a factor for the length of a stage."""
        if self.coordinate is None:
            return np.zeros(len(kept), int), np.arange(len(kept)), math.inf
        count, live = self.members // RUNS_PER_BIN, kept > 0
        progress = self.coordinate(after.counts, until)
        low = progress @ kept / kept.sum()
        width = max(progress[live].max() - low, 1e-12) / (count - 1)
        bins = np.clip(np.ceil((progress - low) / width), 0, count - 1).astype(int)
        order = np.argsort(progress.reshape(GROUPS, -1), axis=1)
        order = (order + self.members * np.arange(GROUPS)[:, None]).ravel()
        # The variance that a stage adds grows as the exponential of this change squared.
        mass = np.bincount(bins, kept)
        slope = max(-np.log(max(mass[bins[live]].min(), 1e-300)), 3.0) / (count * width)
        moved = progress[::8] - self.coordinate(self.runs.counts[:, ::8], self.time)
        moved = slope * abs(moved - np.median(moved)).mean()
        return bins, order, (_STRIDE / max(moved, 1e-3)) ** 2


def deviation(values: Float[np.ndarray, " groups"]) -> float:
    """The standard deviation, also of values whose squares would underflow."""
    scale = abs(values).max() or 1.0
    return float(scale * np.std(values / scale))


def _by_group(weights: np.ndarray) -> Float[np.ndarray, " groups"]:
    return weights.reshape(GROUPS, -1).sum(axis=1)


def _draw(
    bins: np.ndarray, order: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " runs"], Float[np.ndarray, " runs"]]:
    """Parents and weights by systematic resampling within each occupied bin of each group.

    A group's runs are shared equally among its bins, and each bin keeps its weight exactly.
    A group with no survivor keeps its runs, at no weight.
    """
    members = len(weights) // GROUPS
    order = order[weights[order] > 0]
    group = order // members
    is_first = np.diff(group * members + bins[order], prepend=-1) > 0
    first, cell = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    last = np.append(first[1:], len(order)) - 1
    mass, group = np.bincount(cell, weights[order]), group[first]
    occupied = np.bincount(group)[group]
    rank = np.arange(len(first)) - np.searchsorted(group, group)
    slots = members // occupied + (rank < members % occupied)
    # Shares are taken within each bin before summing, as weights span hundreds of decades.
    share = np.cumsum(weights[order] / mass[cell])
    share -= np.append(0, share[last[:-1]])[cell]
    reached = np.minimum(np.floor(share * slots[cell] + rng.random(len(first))[cell]), slots[cell])
    reached[last] = slots
    copies = np.diff(reached + (np.cumsum(slots) - slots)[cell], prepend=0).astype(int)
    parents, drawn = np.arange(len(weights)), np.zeros(len(weights))
    living = np.repeat(np.bincount(group, minlength=GROUPS) > 0, members)
    parents[living], drawn[living] = np.repeat(order, copies), np.repeat(mass / slots, slots)
    return parents, drawn
