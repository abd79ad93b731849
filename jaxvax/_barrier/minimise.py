"""A local minimum of the action, on a mesh and a window that follow it as it moves."""

import itertools
import logging
from collections.abc import Iterator

import numpy as np

from .._attractors.orbits import uniform_mesh
from .._bvp.descent import Descent, Ends
from .candidate import LOOSE, Candidate, Origin, solve
from .goals import Goal
from .window import (
    mesh_errors,
    part_after,
    rebalanced,
    refined,
    spliced,
    typical_step,
    with_condition,
    with_start,
)

_COARSE = 3e-4
"""The tolerance of a first path: enough to tell strongly forced branches apart."""
_FIRST_WINDOW = 2.5
"""In damping times."""
_MOST_SWEEPS, _MOST_WINDOWS = 300, 40
_OUTGROWN = 10.0
_FALL = 8.0
"""How far the logarithm of the infected is asked to fall in one extension."""
_log = logging.getLogger(__name__)
COUNT = [0, 0]


def descend(guess: Candidate, damping: float = 0.03, rough: float = 0.0, rival=np.inf) -> Candidate | None:
    """The local minimum that a guess runs down to, on the guess's window."""
    return next(_descents(guess, damping, rough, rival), None)


def _descents(guess: Candidate, damping: float = 0.03, rough: float = 0.0, rival=np.inf) -> Iterator[Candidate]:
    origin, path, tolerance = guess.origin, guess, guess.tolerance
    ends = Ends(origin.y, origin.plane, guess.terminal, origin.spread, origin.damping)
    descent = Descent.of(guess.trajectory, ends, damping)
    idle, redrawn = 0, -9
    for count in range(_MOST_SWEEPS):
        if lower := descent.stepped(tolerance / 10):
            descent, path = lower, path.replace(trajectory=lower.path)
        COUNT[0] += 1; COUNT[1] += path.trajectory.size
        errors = mesh_errors(path, tolerance)
        _log.log(5, "%d M=%d J=%.7e gain %.1e mu %.1e change %.1e err %.1e", count, path.trajectory.size, descent.cost, descent.gain / descent.cost, descent.damping, descent.change, errors.max())
        if count > 40 and 2 * rival < descent.cost < np.inf:
            return
        if not lower and errors.max() < 1:
            _log.debug("stuck")
            return
        wasteful = len(errors) > 64 and (errors ** (1 / path.trajectory.system.order)).mean() < 0.35 and count > redrawn + 2 and descent.damping < 1
        if not lower or errors.max() > _OUTGROWN or wasteful:
            path, redrawn = (rebalanced(path, tolerance), count) if wasteful else (refined(path, tolerance), redrawn)
            descent = Descent.of(path.trajectory, ends, descent.damping)
            continue
        aim = max(tolerance / 3, rough * (path.share_before**1.5 + path.share_after), 0.03 * (descent.cost / rival - 1))
        idle = (idle + 1) * (descent.gain < min(aim, 3e-3) * descent.cost and descent.damping < 0.03)
        if idle > 3 or (idle and (descent.change < 0.2 or descent.cost > rival * (1 + 3 * tolerance))):
            _log.debug("%d sweeps M=%d L=%.1f s=%.7e before %.1e after %.1e q %.2g", count + 1, path.trajectory.size, path.trajectory.length, descent.cost, path.share_before, path.share_after, path.terminal.value.min())
            yield path
    _log.debug("out of sweeps")


def settled(guess: Candidate, accuracy: float) -> Candidate | None:
    """The solution by Newton's method, after a descent if the guess is too far for it."""
    if solved := solve(guess, accuracy):
        return solved
    _log.debug("Newton failed")
    for lower in itertools.islice(_descents(guess), 0, 40, 8):
        if solved := solve(with_condition(lower), accuracy):
            return solved
        _log.debug("Newton failed")
    return None


def first_path(origin: Origin, goal: Goal, end: float, ceiling: float) -> Candidate | None:
    """A path that is all but over by the phase `end` of the attractor's orbit."""
    path = minimum(at_rest(origin, goal, end), goal, 1.0, 1.3 * ceiling)
    _log.debug("ending at phase %.3f: %s", end, path and f"s = {path.action:.6e}")
    return path


def minimum(guess: Candidate, goal: Goal, damping: float = 0.03, rival=np.inf) -> Candidate | None:
    # The error of the action before the window is its share to the power 3/2.
    share = 0.65 * guess.tolerance ** (2 / 3)
    for _ in range(_MOST_WINDOWS):
        path = descend(guess, damping, 0.01, rival)
        if path is None:
            return None
        early, late = path.share_before < 3 * share, path.share_after < path.tolerance
        doubt = 10 * (path.share_before**1.5 + path.share_after)
        if early and late:
            return held_if_flat(with_condition(path))
        if path.action * (1 - doubt) > 1.01 * rival:
            return None
        guess, damping = path if late else _lengthened(path, goal, max(path.tolerance / 10, path.share_after**2 / 30)), 0.01
        if guess is None:
            return None
        if not early:
            guess = with_start(guess, share)
    return None


def held_if_flat(path):
    return path.replace(stiffness=3e-6, held_back=1.0) if path.origin.quality > 40 else path


def with_tail(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    """The path on a window that leaves less than `share` of the action after it."""
    if path.share_after < share:
        return path
    longer = _lengthened(path, goal, share / 2)
    return longer and settled(longer, LOOSE / 4)


def _lengthened(path: Candidate, goal: Goal, share: float) -> Candidate | None:
    origin = path.origin
    rate = max(_final_rate(path), origin.damping)
    rate = min(rate, 4 * origin.quality * origin.damping) if origin.quality > 1 else rate
    share = min(share, path.share_after / 2, 0.03)
    for _ in range(_MOST_WINDOWS):
        left, run = path.share_after, path.trajectory
        if left < share:
            return path
        extra = min(_FALL, np.log(left / share) + 1) / rate
        cut = _cut(path)
        rest = descend(goal.extended(part_after(path, cut).replace(tolerance=_COARSE), extra, left), 0.01)
        if rest is None:
            return None
        path = spliced(path, cut, rest)
        gained = np.log(left / path.share_after) / (path.trajectory.length - run.length)
        rate = float(np.clip(gained, rate / 2, 4 * rate))
    return None


def _cut(path: Candidate) -> float:
    """The last plain node after which ten times as much is paid as after the window."""
    run = path.trajectory
    unpaid = np.cumsum(abs(run.flow.action)[::-1])[::-1] / abs(path.action)
    plain = run.mesh.event[run.layout.order] == 0
    phases = run.layout.phase[:-1][plain & (unpaid > min(10 * path.share_after, 0.5))]
    return float(phases.max(initial=0.0))


def _final_rate(path: Candidate) -> float:
    """How fast the logarithms of the infected move at the window's end."""
    run, k = path.trajectory, path.trajectory.system.infected
    step = typical_step(run, -1)
    return float(abs(run.sample(run.layout.clock[-1:] - step)[:k, 0] - run.z[:k, -1]).max() / step)


def at_rest(origin: Origin, goal: Goal, end: float) -> Candidate:
    """The attractor as a path."""
    orbit, quality = origin.orbit, origin.quality
    # The more cycles an oscillation takes to grow, the less the action says about their times.
    tolerance = _COARSE * np.clip(150 / (quality**2 + 1), 0.03, 1.0)
    turns = np.ceil(_FIRST_WINDOW / origin.damping / orbit.length)
    length = goal.length(end + orbit.length * turns)
    run = orbit.on(uniform_mesh(orbit.drive, length, origin.speed, least=2).grid, length)
    run = run.at(orbit.sample_cyclic(run.layout.clock))
    oscillating = quality > 15 and not orbit.drive.forced and goal.saddle is None
    return Candidate(run, origin, goal.terminal(origin), tolerance=tolerance, reparametrise=oscillating)


def fitted(path: Candidate, slack: float = 3) -> Candidate:
    """The path with a mesh and a start that are within `slack` of its tolerance."""
    share = 0.65 * path.tolerance ** (2 / 3)
    for _ in range(3):
        if path.share_before > slack * share:
            guess = with_start(path, share)
        elif mesh_errors(path, path.tolerance).max() > slack:
            guess = rebalanced(path, path.tolerance)
        else:
            break
        solved = solve(guess, 0.75 * LOOSE, iterations=6)
        if solved is None:
            break
        path = solved
    return path
