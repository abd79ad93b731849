"""Where a forced path nearly repeats itself, and guesses that take such a stretch once more.

There the path is passing a resonance, or another periodic orbit, and a further turn costs
little. It may also gain, since the mean field does some of the work.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .._limits import MAX_CYCLES
from .candidate import Candidate
from .window import started_earlier

_UNLIKE = 0.35
"""The mismatch, over the oscillations' own size, past which a stretch does not repeat."""
_SAMPLES = 16
"""In a period, or in an epidemic cycle if that is shorter."""
_LAGS = 0.7, 3.5
"""The range of lags, in epidemic cycles."""
_UNDER_WAY = 0.02, 0.999
"""The shares of the action paid, between which a path has left the attractor and is not over."""


class Recurrence(NamedTuple):
    """Around `phase` the path is much as it was `lag` periods earlier."""

    mismatch: float
    phase: float
    lag: int


def find_recurrences(path: Candidate) -> list[Recurrence]:
    """The near-recurrences, closest first."""
    run, cycle, n = path.trajectory, path.origin.cycle, path.trajectory.system.size
    rate = int(np.ceil(_SAMPLES / cycle))
    phase = np.arange(int(run.length * rate)) / rate
    clock, paid = run.clock_at(phase), np.interp(phase, run.layout.phase, run.paid)
    y = run.sample(clock)[:n]
    away = y - path.origin.orbit.sample_cyclic(clock)[:n]
    scale = abs(away[:, paid < 0.9]).max(axis=1, keepdims=True) + 1e-300
    y, size = y / scale, ((away / scale) ** 2).sum(axis=0)
    lags = np.arange(1, max(int(_LAGS[1] * cycle), MAX_CYCLES) + 1)
    lags = lags[(lags > _LAGS[0] * cycle) & (2 * lags < run.length)]
    mismatch = np.full((len(lags), len(phase)), np.inf)
    for row, shift in zip(mismatch, lags * rate, strict=True):
        apart = ((y[:, shift:] - y[:, :-shift]) ** 2).sum(axis=0)
        apart, both = scipy.ndimage.gaussian_filter1d(
            [apart, size[shift:] + size[:-shift]], shift / 5
        )
        row[shift:] = apart / both
    mismatch[:, (paid < _UNDER_WAY[0]) | (paid > _UNDER_WAY[1])] = np.inf
    found: list[Recurrence] = []
    while mismatch.size and mismatch.min() < _UNLIKE:
        row, column = np.unravel_index(np.argmin(mismatch), mismatch.shape)
        lag = int(lags[row])
        found.append(Recurrence(mismatch[row, column], phase[column], lag))
        mismatch[np.ix_(abs(lags - lag) <= lag / 4, abs(phase - phase[column]) < 1.5 * lag)] = (
            np.inf
        )
    return found


def repeated(path: Candidate, phase: float, lag: int) -> Candidate:
    """The path with all that follows `phase` later by `lag` periods, or earlier if negative."""
    orbit = path.origin.orbit
    turns = int(np.ceil(max(-lag, 0) / orbit.length))
    # What is left out may be made up from the start, which must stay as long as it was.
    run = (started_earlier(path, turns) if turns else path).trajectory
    seam, grid = phase + turns * orbit.length + min(lag, 0), run.mesh.grid
    new = run.on(np.append(grid[grid < seam], grid[grid + lag > seam] + lag), run.length + lag)
    later = run.sample(new.layout.clock - lag * orbit.layout.clock[-1] / orbit.length)
    fade = (1 + np.tanh(5 * (new.layout.phase - seam) / abs(lag))) / 2
    z = (1 - fade) * run.sample(new.layout.clock) + fade * later
    z[:, -1] = run.z[:, -1]
    return path.replace(trajectory=new.at(z), condition=None)
