"""One period, cut where anything jumps and wherever the rates have changed enough."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.breaks import Bounds, bounds_in_time, inside, resolve
from .._model.checks import unread_in_time
from .._model.drive import Drive
from .._model.intervals import Interval
from .._model.model import Model
from .._model.probe import Probe, sample_states
from .._model.structure import structure_of
from .._model.transcribe import UNREAD

_GRID, _LEAST_GRID = 2048, 64
"""Where an unread function is sampled: so many times in the period, and in each season or cycle."""
_SLIVER = 1e-11


class Piece(NamedTuple):
    """A stretch of the period with smooth rates, and the pulse that comes before it."""

    start: float
    end: float
    u: Float[np.ndarray, " controls"]
    """The stepwise part of the controls."""
    dose: Float[np.ndarray, " controls"]
    inner: Interval
    """Its times, clear of the jumps at its ends. A pulse meets the rates at the first."""
    varies: bool
    smooth: Interval
    """Bounds on the smooth part of each control."""

    @property
    def middle(self) -> float:
        """A time that stands for the whole of a piece that does not vary."""
        return (self.start + self.end) / 2

    def part(self, start: float, end: float) -> "Piece":
        """A part of it. Only the first has the pulse."""
        return self._replace(start=start, end=end, dose=self.dose * (start == self.start))


def cut_at(pieces: tuple[Piece, ...], times: np.ndarray) -> Iterator[Piece]:
    """The pieces, cut at more times."""
    for piece in pieces:
        margin = 1e-9 * times[-1]
        within = times[(times > piece.start + margin) & (times < piece.end - margin)]
        for start, end in itertools.pairwise([piece.start, *within, piece.end]):
            yield piece.part(start, end)


def cut_period(
    model: Model, drive: Drive, typical: Float[np.ndarray, " species"]
) -> tuple[Piece, ...]:
    """The pieces of one period, in order. With constant rates there is one."""
    period, cycle = float(drive.period), float(drive.cycle)
    restarts = np.arange(0, period, cycle) if drive.is_smooth else []
    edges = np.unique(np.concatenate([drive.event_times(), restarts, [0.0, period]]))
    edges = np.append(edges[:-1][np.diff(edges) > _SLIVER * period], period)
    grid = np.linspace(0, period, max(_GRID, _LEAST_GRID * max(drive.repeats)))
    grid = np.sort(np.concatenate([grid[1:-1], *inside(edges)]))
    controls = _control_bounds(model, drive, grid)
    courses = [*controls.values(), *_rate_bounds(model, drive, typical, grid)]
    for bounds in courses:
        edges = resolve(bounds, edges)
    inner, count = inside(edges), len(edges) - 1
    varies, smooth = np.zeros(count, bool), np.zeros((2, len(model.controls), count))
    with np.errstate(all="ignore"):
        for value, _ in (bounds(inner) for bounds in courses):
            varies |= ~(value.width <= 1e-15 * abs(np.nan_to_num(value.low)).max())
        for control, bounds in controls.items():
            smooth[0, control], smooth[1, control] = bounds(inner)[0]
    doses, middles = np.zeros((count, len(model.controls))), (edges[1:] + edges[:-1]) / 2
    owner = np.searchsorted(edges, np.mod(drive.pulse_at + _SLIVER * period, period), "right") - 1
    np.add.at(doses, owner, drive.pulse_dose)
    levels = np.maximum(drive.rate_at(middles) - drive.smooth_at(middles), 0).T
    return tuple(
        Piece(
            start=float(edges[k]),
            end=float(edges[k + 1]),
            u=levels[k],
            dose=doses[k],
            inner=Interval(inner.low[k], inner.high[k]),
            varies=bool(varies[k]),
            smooth=Interval(*smooth[..., k]),
        )
        for k in range(count)
    )


def _control_bounds(model: Model, drive: Drive, grid: np.ndarray) -> dict[int, Bounds]:
    """Of the smooth part of each control that has one."""
    structure, theta = structure_of(model._network), np.asarray(model._theta)
    return {
        control: _sampled(grid, drive.smooth_at(grid)[control])
        if tree[0] == UNREAD
        else bounds_in_time(structure, theta, tree, float(drive.cycle))
        for control, tree in enumerate(drive.smooth_trees)
        if tree
    }


def _rate_bounds(model: Model, drive: Drive, typical: np.ndarray, grid: np.ndarray) -> list[Bounds]:
    """Of the time courses in the rates, and of unread rates at a few states."""
    structure, probe, unread = structure_of(model._network), Probe.of(model), unread_in_time(model)
    found = [bounds_in_time(structure, probe.theta, tree) for tree in structure.time_courses]
    for x in [typical, *sample_states(model, 7).T] if unread else ():
        rates = probe.rates(x[:, None], grid, drive.rate_at(grid)).given[unread]
        found += [_sampled(grid, np.where(np.isfinite(row), row, 0.0)) for row in rates]
    return found


def _sampled(grid: np.ndarray, values: np.ndarray) -> Bounds:
    """Of the broken line through some samples, widened by what it may cut off a peak."""
    slopes = np.diff(values) / np.maximum(np.diff(grid), 1e-300)

    def hull(samples: np.ndarray, first: np.ndarray, last: np.ndarray) -> Interval:
        ranges, padded = np.stack([first, last + 1], axis=1).ravel(), np.append(samples, 0.0)
        return Interval(*(f.reduceat(padded, ranges)[::2] for f in (np.minimum, np.maximum)))

    def bounds(t: Interval) -> tuple[Interval, Interval]:
        first = np.clip(np.searchsorted(grid, t.low, "right") - 1, 0, len(slopes) - 1)
        last = np.clip(np.searchsorted(grid, t.high) - 1, first, len(slopes) - 1)
        ends, within = np.interp(t, grid, values), hull(values, np.minimum(first + 1, last), last)
        ends = np.concatenate([ends, np.where(last > first, within, ends)])
        low, high = ends.min(axis=0), ends.max(axis=0)
        room = (high - low) / 10
        return Interval(low - room, high + room), hull(slopes, first, last)

    return bounds
