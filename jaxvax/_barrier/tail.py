"""Lengthening a path until the action after its window no longer counts.

That action is about |p| . x at the window's end. In the tail the infected fall exponentially, so
each extension is sized by the rate at which the last one gained.
"""

import numpy as np

from .candidate import LOOSE, Candidate, solve
from .goals import Goal
from .proximal import settled
from .window import after_condition, mesh_errors, refined, spliced, typical_step

_LONG = 250
"""With more segments than this before the phase condition, it pays to work on the rest alone."""
_FIRST_FALL, _LONGEST_FALL = 4.0, 10.0
"""How far the logarithm of the infected is asked to fall in one extension."""
_MOST_EXTENSIONS, _MOST_FAILURES, _MOST_STALLS = 80, 5, 2
_LARGE_MOMENTUM = 0.7
"""In a season when the disease cannot spread, a final momentum above this makes a thin layer."""


def with_tail(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    """The path on a window that leaves less than `share` of the action after it."""
    if path.share_after < share:
        return path
    if goal.saddle is None and path.condition is not None and path.phase_node > _LONG:
        rest = after_condition(path)
        if rest := _lengthened(rest, goal, share * path.action / abs(rest.action) / 2):
            whole = spliced(path, rest.trajectory).replace(terminal=rest.terminal)
            path = solve(whole, LOOSE / 4) or path
    return _lengthened(path, goal, share)


def _lengthened(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    rate, tolerance = max(_final_rate(path), path.origin.damping), path.tolerance
    fall, failures, stalls = _FIRST_FALL, 0, 0.0
    for _ in range(_MOST_EXTENSIONS):
        left = path.share_after
        if left < share:
            return path
        extra = min(fall, np.log(max(left / share, 1.0)) + 1) / rate
        step = typical_step(path.trajectory, -1) / 1.5**failures
        longer = (settled if failures % 2 else solve)(goal.extended(path, extra, step), LOOSE / 4)
        if longer is None:
            if failures == _MOST_FAILURES:
                return None
            path, fall, failures = _softened(path), fall / 2, failures + 1
            continue
        # A phase condition that does not hold the path lets it move along with the window's end.
        idle = extra > max(3.0, 2 / path.origin.damping) and longer.share_after > 0.9 * left
        # Near a threshold the tail gains as little, but only because it falls slowly.
        stalls += idle and extra * _final_rate(longer) > 0.2
        # So does a tail that has climbed back to the attractor, and stays by it.
        stalls += (failures > 0 and longer.share_after > max(left, 1.0)) / 2
        if stalls > _MOST_STALLS:
            return None
        gained = np.log(left / longer.share_after) / (
            longer.trajectory.length - path.trajectory.length
        )
        rate = float(np.clip(gained, rate / 2, 4 * rate))
        too_coarse = mesh_errors(longer, tolerance).max() > 3
        path = (too_coarse and solve(refined(longer, tolerance), 0.75 * LOOSE)) or longer
        fall, failures = min(2 * fall, _LONGEST_FALL), 0
    return None


def _final_rate(path: Candidate) -> float:
    """How fast the logarithms of the infected move at the window's end."""
    run, k = path.trajectory, path.trajectory.system.infected
    step = typical_step(run, -1)
    return float(abs(run.sample(run.layout.clock[-1:] - step)[:k, 0] - run.z[:k, -1]).max() / step)


def _softened(path: Candidate) -> Candidate:
    """The path with a smaller final momentum, which any negative value serves as well."""
    end = path.terminal
    if not end.extinct or end.total.any() or abs(end.value).max() < _LARGE_MOMENTUM:
        return path
    return solve(path.replace(terminal=end._replace(value=0.6 * end.value)), LOOSE / 4) or path
