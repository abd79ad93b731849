"""One control's part of a free-form schedule, and where that control may act."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.schedule import Campaign, Pulse

SLIVER = 1e-10
"""A share of the period that counts as no time at all."""
SPACING = 1.025
"""Rounds are kept this many of their least intervals apart, so that their dates can be rounded."""


class Admissible(NamedTuple):
    """The admissible set of one control: when it may act, and how strongly."""

    name: str
    cap: float
    windows: tuple[tuple[float, float], ...]
    """The blackouts. One whose end is before its start wraps round."""
    rate: float
    """The constant rate at which it alone would spend the budget, or the cap if that is less."""
    strongest: float
    """The most for one pulse: 0 where pulses are ruled out."""
    rounds: float = 0.0
    """If it acts only in rounds, how many of the strongest the budget pays for. The strength of
    each of its pulses then stands for the coverage."""
    interval: float = 0.0
    """The least time between two of them."""
    once: bool = False
    """Whether the last of them has no successor in a next period."""

    @property
    def size(self) -> str:
        """The argument of `Pulse` that a pulse's strength is."""
        return "coverage" if self.rounds else "strength"

    @property
    def walls(self) -> Float[np.ndarray, " walls"]:
        """The ends of the blackouts."""
        return np.ravel(self.windows)

    def open_windows(self, period: float) -> list[tuple[float, float]]:
        """The stretches between 0 and the period's end that no blackout touches."""
        edges = np.unique([0.0, period, *self.walls])
        usable = ~self.closed((edges[:-1] + edges[1:]) / 2, period)
        return list(zip(edges[:-1][usable], edges[1:][usable], strict=True))

    def closed(self, t: np.ndarray, period: float) -> np.ndarray:
        """Whether each time is barred."""
        start, end = np.reshape(self.windows, (-1, 2)).T
        length = np.where(end < start, end + period - start, end - start)
        return np.asarray(((t[:, None] - start) % period < length).any(axis=1) | (self.cap == 0))

    def clearance(self, t: np.ndarray, period: float) -> Float[np.ndarray, "2 times"]:
        """How far each time is after the last blackout, and before the next."""
        start, end = np.reshape(self.windows, (-1, 2)).T
        gaps = np.array([t[:, None] - end, start - t[:, None]]) + SLIVER * period
        return np.maximum((gaps % period).min(axis=2, initial=np.inf) - SLIVER * period, 0.0)


@dataclasses.dataclass(frozen=True)
class Profile:
    """Cells of constant rate that tile the period, and pulses."""

    edges: Float[np.ndarray, " cells"]
    rates: Float[np.ndarray, " cells"]
    at: Float[np.ndarray, " pulses"]
    strengths: Float[np.ndarray, " pulses"]

    @classmethod
    def level(cls, rate: float, admissible: Admissible, period: float) -> "Profile":
        """One rate wherever the control may act."""
        edges = np.unique(admissible.walls % period) if admissible.windows else np.zeros(1)
        middles = edges + np.diff(edges, append=edges[0] + period) / 2
        rates = np.where(admissible.closed(middles, period), 0.0, min(rate, admissible.cap))
        return cls(edges, rates, np.zeros(0), np.zeros(0))

    @classmethod
    def of(cls, pulses: Any, campaigns: Any, period: float) -> "Profile":
        """From rows of (time, strength) and of (start, length, rate)."""
        start, width, rate = np.reshape(campaigns, (-1, 3)).T
        first = start[:1] % period if len(start) else np.zeros(1)
        cells = cls(first, np.zeros(1), *np.reshape(pulses, (-1, 2)).T)
        cells = cells.cut(np.append(start, start + width), period)
        middles = cells.edges + cells.widths(period) / 2
        rates = ((middles[:, None] - start) % period < width) @ rate
        return dataclasses.replace(cells, rates=rates)

    def integral(self, t: Any, period: float) -> np.ndarray:
        """Of u from 0 to any times."""
        turns, t = np.divmod(np.asarray(t, float), period)
        widths, begins, t = self.widths(period), self.edges % period, t[..., None]
        covered = np.clip(t - begins, 0, widths) + np.clip(begins + widths - period, 0, t)
        within = covered @ self.rates + (self.at % period < t) @ self.strengths
        return turns * (widths @ self.rates + self.strengths.sum()) + within

    def widths(self, period: float) -> Float[np.ndarray, " cells"]:
        """The length of each cell."""
        return np.diff(self.edges, append=self.edges[0] + period)

    def cell_at(self, t: np.ndarray, period: float) -> np.ndarray:
        """The cell that holds each time."""
        return (
            np.searchsorted(self.edges - self.edges[0], (t - self.edges[0]) % period, "right") - 1
        )

    def barred(self, admissible: Admissible, period: float) -> np.ndarray:
        """Which cells touch the inside of a blackout."""
        inside = self.edges + 3 * SLIVER * period
        short = admissible.clearance(inside, period)[1] < self.widths(period) - 6 * SLIVER * period
        return admissible.closed(inside, period) | short

    def cut(self, times: np.ndarray, period: float) -> "Profile":
        """The same rate, with further edges."""
        edges = np.append(self.edges, times) % period
        edges = np.sort(np.where(edges > period * (1 - SLIVER), 0.0, edges))
        edges = edges[np.diff(edges, append=edges[0] + period) > 10 * SLIVER * period]
        rates = self.rates[self.cell_at(edges + 5 * SLIVER * period, period)]
        return dataclasses.replace(self, edges=edges, rates=rates)

    def scaled(self, factor: float, admissible: Admissible) -> "Profile":
        """The same shape, stronger or weaker."""
        rates = np.minimum(factor * self.rates, admissible.cap)
        strengths = np.minimum(factor * self.strengths, admissible.strongest)
        return dataclasses.replace(self, rates=rates, strengths=strengths)

    def tidied(
        self, admissible: Admissible, period: float, *, merge_all: bool = False
    ) -> "Profile":
        """The same rate on fewer cells: neighbours at a bound merge, and empty pulses go."""
        profile, least = self.cut(np.zeros(0), period), 1e-11 * admissible.rate * period
        widths = profile.widths(period)
        rates = np.where(profile.rates * widths > least, profile.rates, 0.0)
        rates = np.where(rates < admissible.cap * (1 - 1e-11), rates, admissible.cap)
        bound = (rates == 0) | (rates > admissible.cap * (1 - 1e-6))
        same = (abs(rates - np.roll(rates, 1)) <= 1e-6 * rates) & (bound | merge_all)
        keep = ~same if not same.all() else np.arange(len(rates)) == 0
        run = (np.cumsum(keep) - 1) % keep.sum()
        # The mean of each run, written so that equal rates stay exactly what they were.
        change = np.bincount(run, (rates - rates[keep][run]) * widths) / np.bincount(run, widths)
        at, strengths = _merged(self.at % period, self.strengths, 1e-5 * period)
        used = strengths > least
        return Profile(profile.edges[keep], rates[keep] + change, at[used], strengths[used])

    def parts(
        self, name: str | None, period: float, size: str
    ) -> tuple[list[Pulse], list[Campaign]]:
        """A tidy profile's pulses and campaigns. `size` names what the pulses' strengths are."""
        widths = np.minimum(self.widths(period), period)
        # The difference of two round times should be a round length.
        widths = np.where(abs(widths.round(9) - widths) < 1e-15 * period, widths.round(9), widths)
        cells = zip(self.edges, widths, self.rates, strict=True)
        pulses = [
            Pulse(at, control=name, **{size: a})
            for at, a in zip(self.at, self.strengths, strict=True)
        ]
        return pulses, [Campaign(start, width, rate, name) for start, width, rate in cells if rate]


def _merged(at: np.ndarray, strengths: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Pulses in time order, with those that coincide as one."""
    if not len(at):
        return at, strengths
    order = np.argsort(at)
    first = np.flatnonzero(np.diff(at[order], prepend=-np.inf) > reach)
    return at[order][first], np.add.reduceat(strengths[order], first)
