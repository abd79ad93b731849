"""One period, cut where anything jumps and wherever the rates have changed enough."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.checks import sample_states
from .._model.drive import Drive
from .._model.model import Model
from .._model.probe import Probe

_GRID, _LEAST_GRID = 2048, 64
"""Where rates are sampled: so many times in the period, and in each season or cycle of it."""
_VARIATION = 0.3
"""How far a rate may move within a piece, over its greatest value."""
_SLIVER = 1e-11


class Piece(NamedTuple):
    """A stretch of the period with smooth rates, and the pulse that comes before it."""

    start: float
    end: float
    u: Float[np.ndarray, " controls"]
    """The stepwise part of the controls."""
    dose: Float[np.ndarray, " controls"]
    pulse_time: float
    """Just past `start`, so that a pulse at a break meets the rates that follow it."""
    varies: bool
    peaks: Float[np.ndarray, " moving"]
    """When each reaction is fastest."""
    margin: float
    """A factor by which no sampled rate exceeds its value at the peak."""

    @property
    def middle(self) -> float:
        """A time that stands for the whole of a piece that does not vary."""
        return (self.start + self.end) / 2


def cut_period(
    model: Model, drive: Drive, typical: Float[np.ndarray, " species"], moving: list[int]
) -> tuple[Piece, ...]:
    """The pieces of one period, in order. With constant rates there is one."""
    period = float(drive.period)
    cuts = np.unique(np.append(drive.event_times(), [0.0, period]))
    cuts = np.append(cuts[:-1][np.diff(cuts) > _SLIVER * period], period)
    doses = np.zeros((len(cuts) - 1, len(model.controls)))
    owner = np.searchsorted(cuts, np.mod(drive.pulse_at + _SLIVER * period, period), "right") - 1
    np.add.at(doses, owner, drive.pulse_dose)
    middles = (cuts[1:] + cuts[:-1]) / 2
    levels = np.maximum(drive.rate_at(middles) - drive.smooth_at(middles), 0).T
    timed = drive.is_smooth or model._network.timed
    points = max(_GRID, _LEAST_GRID * max(drive.repeats))
    grids = [
        np.linspace(a, b, 8 + int(points * (b - a) / period) if timed else 2)
        for a, b in itertools.pairwise(cuts)
    ]
    nudge = _SLIVER * period / 4
    inner = [np.clip(grid, grid[0] + nudge, grid[-1] - nudge) for grid in grids]
    rates = _sample_rates(model, drive, typical, np.concatenate(inner))[:, moving]
    rates = np.split(rates, np.cumsum([len(grid) for grid in grids])[:-1], axis=2)
    pieces = []
    for grid, times, w, u, dose in zip(grids, inner, rates, levels, doses, strict=True):
        for first, last in _split_by_variation(w):
            span = slice(first, last + 1)
            start, end, before = float(grid[first]), float(grid[last]), dose * (first == 0)
            envelope = _envelope(times[span], w[..., span])
            pieces.append(Piece(start, end, u, before, start + nudge, *envelope))
    return tuple(pieces)


def _sample_rates(
    model: Model, drive: Drive, typical: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "states reactions times"]:
    """The rates at a few states, each over its greatest value in the period."""
    probe, u = Probe.of(model), drive.rate_at(times)
    states = [typical, *sample_states(model, 7).T]
    rates = np.array([probe.rates(x[:, None], times, u).given for x in states])
    rates = np.where(np.isfinite(rates) & (rates > 0), rates, 0.0)
    return rates / np.maximum(rates.max(axis=2, keepdims=True), 1e-300)


def _split_by_variation(rates: np.ndarray) -> list[tuple[int, int]]:
    """Runs of the grid that share the total variation equally, so a spike gets its own."""
    steps = abs(np.diff(rates, axis=2)).max(axis=(0, 1))
    moved = np.append(0, np.cumsum(steps))
    count = int(np.clip(np.ceil(moved[-1] / _VARIATION), 1, max(256, len(steps) // 8)))
    inside = np.searchsorted(moved, moved[-1] * np.arange(1, count) / count)
    return list(itertools.pairwise(np.unique([0, *inside, len(steps)]).tolist()))


def _envelope(times: np.ndarray, rates: np.ndarray) -> tuple[bool, np.ndarray, float]:
    """Whether the rates vary, when each peaks, and the margin that covers every sample."""
    best = rates.sum(axis=0).argmax(axis=1)
    at_peak = np.take_along_axis(rates, best[None, :, None], axis=2)[..., 0]
    excess = rates.max(axis=2) / np.maximum(at_peak, 1e-300)
    return (
        bool(np.ptp(rates, axis=2).max() > 1e-13),
        times[best],
        1.01 * float(np.clip(excess.max(), 1, 4)),
    )
