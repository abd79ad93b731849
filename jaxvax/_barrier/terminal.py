"""A path from no guess, by continuation in the terminal condition.

    ln(weights . x(end)) = its value on the attractor - depth

At depth 0 the attractor itself is the solution. The depth grows until the rest of the way to
extinction costs little. This needs no parameter that brings the model to its threshold.
"""

import itertools
import logging
from collections.abc import Iterator

import numpy as np

from .._attractors.orbits import uniform_mesh
from .._bvp.adapt import equidistributed, state_errors
from .._bvp.continuation import Strides
from .._bvp.newton import Settings
from .._bvp.trajectory import Trajectory
from .candidate import LOOSE, Candidate, Origin, is_genuine, solve
from .goals import Crossing, Extinction, Goal
from .proximal import descend, held_if_flat, settled
from .tail import with_tail
from .window import (
    halved,
    mesh_errors,
    rebalanced,
    started_earlier,
    typical_step,
    with_condition,
    with_start,
)

_COARSE = 3e-4
"""The tolerance of a first path: enough to tell strongly forced branches apart."""
_FIRST_WINDOW = 2.5
"""In damping times."""
_FIRST_STRIDE, _LEAST_STRIDE, _LONGEST_LEG = 0.25, 0.1, 3.0
"""In depth. Below the least stride Newton's method has met a fold, and a descent takes over. After
each leg of a few strides the mesh and the window are fitted anew."""
_OUTGROWN = 8e-3
"""A local error that ends a leg early."""
_MOST_LEGS, _MOST_TAILS = 100, 3
_MOST_DESCENTS = 12, 3
"""For a model's first path, and for a further one."""
_OSCILLATING = 15
"""Past this quality of the attractor, steps reparametrise time."""
_CRAMPED, _MOST_DOUBLINGS = 0.1, 5
"""A leg that leaves this share of the action before the window is redone on one twice as long."""
_NEAR, _DRIFTING = 0.9, 0.01
"""An approach to a saddle ends at this share of its depth, or of the largest momentum."""
_FEW_SEGMENTS = 32
"""So few cost no less than twice as many, and shorter segments widen Newton's basin."""
_log = logging.getLogger(__name__)


def first_path(origin: Origin, goal: Goal, end: float, ceiling: float) -> Candidate | None:
    """A path that is all but over by the phase `end` of the attractor's orbit.

    It is None if none was found with an action below `ceiling`.
    """
    rest = _at_rest(origin, goal, end)
    path = lowered(rest, goal, ceiling)
    if path is None and isinstance(goal, Crossing) and (near := _approach(rest, goal, ceiling)):
        path = _drifted(near, goal) or lowered(near, goal, ceiling)
    _log.debug("ending at phase %.3f: %s", end, path and f"s = {path.action:.6e}")
    return path


def lowered(path: Candidate, goal: Goal, ceiling: float) -> Candidate | None:
    """The path with its end drawn down until it is all but over, and then with its tail."""
    committed = (p for p, depth in _lowerings(path, goal, ceiling) if goal.committed(p, depth))
    for low in itertools.islice(committed, _MOST_TAILS):
        held = fitted(held_if_flat(low))
        if whole := with_tail(with_condition(held), goal, low.tolerance / 10):
            return whole
    return None


def _approach(path: Candidate, goal: Crossing, ceiling: float) -> Candidate | None:
    """The path down to near the saddle's level, with its end otherwise free.

    The straight line to a saddle can lie far from any likely path, as when one species is fast.
    """
    weights, k = goal.normal, len(goal.normal)
    high, low = (weights @ np.exp(z[:k, 0]) for z in (path.origin.orbit.z, goal.orbit.z))
    deepest = _NEAR * np.log(high / low)
    for near, depth in _lowerings(path, Extinction(weights, bounded=True), ceiling, deepest):
        momenta = abs(near.trajectory.z[near.trajectory.system.size :])
        if depth >= deepest - _LEAST_STRIDE or momenta[:, -1].max() < _DRIFTING * momenta.max():
            return near
    return None


def _drifted(path: Candidate, goal: Crossing) -> Candidate | None:
    """A path that has reached the basin's boundary, with time to drift along it to the saddle."""
    path, step = with_condition(path), typical_step(path.trajectory, -1)
    longer = settled(goal.extended(path, _FIRST_WINDOW * 2 / path.origin.damping, step), LOOSE)
    return longer and with_tail(longer, goal, path.tolerance / 10)


def _lowerings(
    path: Candidate, goal: Goal, ceiling: float, deepest: float = np.inf
) -> Iterator[tuple[Candidate, float]]:
    """The path and its depth after each leg, for as long as it can be drawn down."""
    rest, depth, stride, descents = path.trajectory.z[:, -1], 0.0, _FIRST_STRIDE, 0
    path, doublings = path.replace(terminal=goal.target(rest, 0.0)), 0
    for _ in range(_MOST_LEGS * (deepest > 0)):
        leg = min(3 * stride, _LONGEST_LEG, deepest - depth)
        deeper, gone, stride = _leg(path, goal, rest, depth, leg, stride)
        if deeper is None and path.trajectory.size < _FEW_SEGMENTS:
            path, stride = solve(halved(path), LOOSE) or halved(path), _FIRST_STRIDE
            continue
        if deeper is None and depth:
            gone = stride = _FIRST_STRIDE
            deeper = descend(path.replace(terminal=goal.target(rest, depth + gone)))
            descents += 1
        spent = descents > _MOST_DESCENTS[int(ceiling < np.inf)]
        if deeper is None or deeper.action > ceiling or spent:
            return
        deeper = fitted(deeper, slack=8)
        if deeper.share_before > _CRAMPED and doublings < _MOST_DOUBLINGS:
            turns = round(path.trajectory.length / path.origin.orbit.length)
            longer, doublings = started_earlier(path, turns), doublings + 1
            path, stride = solve(longer, LOOSE) or longer, _FIRST_STRIDE
            continue
        path, depth = deeper, depth + gone
        yield path, depth


def _leg(
    path: Candidate, goal: Goal, rest: np.ndarray, depth: float, leg: float, stride: float
) -> tuple[Candidate | None, float, float]:
    """The path up to `leg` deeper, how much deeper it is, and the stride to go on with."""
    target = path.replace(terminal=goal.target(rest, depth + leg))
    # From rest nothing else can take over, and the first stride may have to be tiny.
    least = min(_LEAST_STRIDE, stride) if depth else _LEAST_STRIDE**5
    job = target.job(Settings(LOOSE, iterations=7))
    strides = Strides(stride / leg, least / leg, local_error=_OUTGROWN)
    progress = job._replace(strides=strides, start=path.boundary).run()
    if not progress.reached:
        return None, 0.0, stride
    gone = goal.blended(leg, float(progress.reached))
    deeper = target.after(progress).replace(terminal=goal.target(rest, depth + gone))
    return deeper if is_genuine(deeper) else None, gone, float(progress.stride) * leg


def _at_rest(origin: Origin, goal: Goal, end: float) -> Candidate:
    """The attractor as a path, on a mesh that resolves it."""
    orbit, quality = origin.orbit, origin.quality
    # The more cycles an oscillation takes to grow, the less the action says about their times.
    tolerance = _COARSE * min(max(150 / (quality**2 + 1), 0.03), goal.fineness)
    length = goal.length(
        end + orbit.length * np.ceil(_FIRST_WINDOW / origin.damping / orbit.length)
    )

    def orbit_on(grid: np.ndarray, splits: int = 0) -> Trajectory:
        run = orbit.on(grid, length, splits)
        return run.at(orbit.sample_cyclic(run.layout.clock))

    run = orbit_on(uniform_mesh(orbit.drive, length, origin.speed, least=2).grid)
    for _ in range(3 if orbit.drive.forced else 0):
        errors = state_errors(run, 1e-3)
        if errors.max() < 3:
            break
        run = orbit_on(*equidistributed(run, np.maximum(errors, 0.4)))
    oscillating = quality > _OSCILLATING and not orbit.drive.forced and goal.saddle is None
    terminal = goal.target(run.z[:, -1], 0.0)
    return Candidate(run, origin, terminal, tolerance=tolerance, reparametrise=oscillating)


def fitted(path: Candidate, slack: float = 3) -> Candidate:
    """The path with a mesh and a start that are within `slack` of its tolerance."""
    # The error of the action before the window is its share to the power 3/2.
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
