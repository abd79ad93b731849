"""The critical community size: where the mean time to extinction reaches a horizon."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._errors import SolveError
from .process import MAX_SIZE, Process
from .work import Estimate

_MAX_TRIALS = 60
_GUIDED_TRIALS = 4
"""So many steps take their slope from the guess."""


class Critical(NamedTuple):
    """A size and its standard error, or None if no population lasts that long."""

    size: int | None
    error: float | None = None


class NearbySize(NamedTuple):
    """A size near the critical one, and the slope of ln(mean time) there."""

    size: int
    slope: float


class _Trial(NamedTuple):
    size: int
    excess: float
    """ln(mean time / horizon)."""
    error: float


def find_critical_size(
    process: Process,
    horizon: float,
    solve: Callable[[Process], Estimate],
    known: Estimate | None,
    guess: NearbySize | None,
) -> Critical:
    """The least size whose mean time is `horizon` or more, taking that time to grow with size.

    Args:
        process: The process, at the size from which to search.
        horizon: The time to reach.
        solve: Gives the rate at one size.
        known: What `solve` gives for `process`, if that is at hand.
        guess: A better place from which to search, if there is one.
    """

    def attempt(size: int, estimate: Estimate | None = None) -> _Trial:
        estimate = estimate or solve(process.at(size))
        return _Trial(size, estimate.log_time - math.log(horizon), estimate.relative_error)

    trials = [attempt(process.size, known) if guess is None else attempt(guess.size)]
    for _ in range(_MAX_TRIALS):
        below = max((t for t in trials if t.excess < 0), default=None)
        above = min((t for t in trials if t.excess >= 0), default=None)
        if below and above:
            root, error = _interpolate(below, above, trials)
            if above.size - below.size <= 1:
                return Critical(above.size, error)
            if abs(trials[-1].excess) < 2 * trials[-1].error:
                return Critical(math.ceil(root), error)
            # Halving after three trials on one side stops the secant from creeping.
            stuck = len({t.excess < 0 for t in trials[-3:]}) == 1
            size = round((below.size + above.size) / 2 if stuck else root)
            size = min(max(size, below.size + 1), above.size - 1)
        elif guess and len(trials) <= _GUIDED_TRIALS:
            last = trials[-1]
            root = min(max(last.size - last.excess / guess.slope, last.size / 2), 2 * last.size)
            if abs(last.excess) < 2 * last.error:
                return Critical(math.ceil(root), last.error / guess.slope)
            size = math.ceil(root) if below else max(int(root), 1)
        elif above:
            if above.size == 1:
                return Critical(1, 0.0)
            size = max(1, int(above.size / min(max(above.excess, 2), 8)))
        elif not process.endemic and _has_levelled(trials):
            return Critical(None)
        else:
            size = _extrapolate(trials)
        trials.append(attempt(size))
    raise SolveError("the search for the critical size did not settle. Ask for more `precision`")


def _interpolate(below: _Trial, above: _Trial, trials: list[_Trial]) -> tuple[float, float]:
    """Where the line through the bracket crosses the horizon, and the error of that size."""
    root = below.size + (above.size - below.size) * below.excess / (below.excess - above.excess)
    nearest = min(below, above, key=lambda t: abs(t.excess))
    # The slope comes from a trial that is far enough away for noise not to matter.
    clear = [t for t in trials if abs(t.excess - nearest.excess) > 5 * (t.error + nearest.error)]
    far = min(clear or [above if nearest is below else below], key=lambda t: abs(t.size - root))
    return root, nearest.error * abs((far.size - nearest.size) / (far.excess - nearest.excess))


def _extrapolate(trials: list[_Trial]) -> int:
    """A larger size, a little past where the last two trials point."""
    last = trials[-1]
    if last.size >= MAX_SIZE:
        raise SolveError(f"no size up to {MAX_SIZE:.0e} lasts that long. Lower the horizon")
    size = 2.0 * last.size
    if len(trials) > 1 and trials[-2].size != last.size:
        slope = (last.excess - trials[-2].excess) / (last.size - trials[-2].size)
        size = last.size - 1.1 * last.excess / slope if slope > 0 else math.inf
    return min(math.ceil(min(max(size, 1.1 * last.size), 3 * last.size)), MAX_SIZE)


def _has_levelled(trials: list[_Trial]) -> bool:
    """Whether the time, which has a limit without an endemic state, will stay short."""
    if len(trials) < 3:
        return False
    gain = trials[-1].excess - trials[-2].excess + trials[-1].error + trials[-2].error
    return trials[-1].size >= 100 and 10 * gain < -trials[-1].excess
