"""From a guess to the local minimum below it, on a mesh that follows the path as it moves.

The descent's gradient holds only to the solver's own error, so the mesh is refined wherever the
path outgrows it. Its last digits come slowly, and are left to Newton's method.
"""

import itertools
import logging
from collections.abc import Iterator

import numpy as np

from .._bvp.descent import Ends, Iterate
from .candidate import Candidate, solve
from .valley import along_valley, held
from .window import halved, mesh_errors, rebalanced, refined, with_condition

AT_REST, FAR, NEAR = 1.0, 0.3, 0.01
"""The first damping: from p = 0, from a path that was cut or spliced, and from near a minimum."""
_MOST_SWEEPS, _MOST_HALVINGS = 300, 2
_UNDAMPED, _STEADY, _MOST_IDLE = 0.03, 0.2, 4
"""A small gain marks a minimum at a damping below the first. A tail holds too little action to show
in it, so the momenta must also change by less than the second share, or the gain stay small for so
many sweeps."""
_OUTGROWN, _AMPLE, _FEW = 10.0, 0.35, 64
"""A mesh is refined where errors are so far over their allowance. It is redrawn if that share of
its segments would do, unless they are so few."""
_LAYERED = 0.1
"""A jump of the momenta starts a thin layer in any fast species. It counts as a local error, which
no finer mesh lessens. So a stiff path keeps its mesh while its momenta change by more than this."""
_LARGEST_GAIN = 3e-3
"""No sweep that gains more is the last."""
_HOPELESS = 1e3, 1.5, 2.0
"""A descent is given up while it is so many times above a rival, a factor that falls by the second
number in each sweep, down to the third."""
_RETRY, _MOST_RETRIES = 8, 4
"""Newton's method is tried again after so many more sweeps, and so many times."""
_log = logging.getLogger(__name__)


def descend(
    guess: Candidate, damping: float = NEAR, *, window: float = 0.0, rival: float = np.inf
) -> Candidate | None:
    """The local minimum that a guess runs down to, on the guess's window.

    It is found to the guess's tolerance; or else only to the share `window` of the window's error,
    or until it is clearly above the action of a `rival`.
    """
    return next(_near_minimum(guess, damping, window, rival), None)


def minimise(guess: Candidate, accuracy: float) -> Candidate | None:
    """The solution by Newton's method, after a descent if the guess is too far for it."""
    if solved := solve(guess, accuracy):
        return solved
    if guess.stiffness and (solved := along_valley(guess, accuracy)):
        return solved
    _log.debug("Newton's method needs a descent first")
    lower = _near_minimum(guess, NEAR, 0.0, np.inf)
    for attempt, path in enumerate(itertools.islice(lower, 0, None, _RETRY)):
        path = path if path.condition is None else with_condition(path)
        # Where the action is flat, as along a rest at a saddle, only a spring holds the path.
        if solved := solve(path, accuracy) or (attempt and solve(held(path), accuracy)):
            return solved
        if attempt == _MOST_RETRIES:
            break
    return None


def _near_minimum(
    guess: Candidate, damping: float, window: float, rival: float
) -> Iterator[Candidate]:
    """The path after each sweep that finds little left to gain."""
    idle, tolerance = 0, guess.tolerance
    for count, (path, descent) in enumerate(_sweeps(guess, damping)):
        excess = descent.cost / rival - 1
        if count > 5 and damping < AT_REST and excess + 1 > _hopeless(count):
            return
        lacking = path.share_before**1.5 + path.share_after
        aim = min(max(tolerance / 3, window * lacking, 0.03 * excess), _LARGEST_GAIN)
        # A symmetric path can be stationary and no minimum. It stays damped, and gains nothing.
        small = descent.gain < (aim if descent.damping < _UNDAMPED else 1e-6 * aim)
        idle = idle + 1 if small else 0
        if idle >= _MOST_IDLE or (idle and (descent.change < _STEADY or excess > 3 * tolerance)):
            _log.debug("%d sweeps on %d segments: %.7e", count + 1, len(descent.last), descent.cost)
            yield path


def _hopeless(count: int) -> float:
    first, fall, last = _HOPELESS
    return max(first / fall**count, last)


def _sweeps(path: Candidate, damping: float) -> Iterator[tuple[Candidate, Iterate]]:
    """The path after each sweep on a mesh that resolves it, for as long as it can be lowered."""
    origin, tolerance, redrawn, halvings = path.origin, path.tolerance, -np.inf, 0
    ends = Ends(origin.y, origin.plane, origin.damping, path.terminal, origin.variance)
    descent = Iterate.of(path.trajectory, ends, damping)
    for count in range(_MOST_SWEEPS):
        lower = descent.stepped(slack=tolerance / 10)
        if lower is not None:
            descent, path = lower, path.replace(trajectory=lower.path)
            stiff = path.trajectory.system.is_implicit
            if stiff and descent.change > _LAYERED and descent.gain > tolerance / 3:
                continue
        errors = mesh_errors(path, tolerance)
        needed = (errors ** (1 / path.trajectory.system.order)).mean()
        if lower is None and errors.max() < 1:
            # A segment can be accurate, and too long for its last momentum to fix its end.
            if halvings == _MOST_HALVINGS:
                return
            path, halvings, redrawn = halved(path), halvings + 1, np.inf
        elif lower is None or errors.max() > _OUTGROWN:
            path = refined(path, tolerance)
        elif needed < _AMPLE and len(errors) > _FEW and count > redrawn + 2 and descent.damping < 1:
            path, redrawn = rebalanced(path, tolerance), count
        else:
            yield path, descent
            continue
        descent = Iterate.of(path.trajectory, ends, min(descent.damping, AT_REST))
