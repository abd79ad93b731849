"""Phase continuation: delaying a path against the forcing, to find where its action is least.

With weak forcing the action is s0 plus the Melnikov function of the delay, which has the forcing's
period (equation 15 of Khasin, Dykman and Meerson, 2010). Its minima are the paths that count.
"""

import logging

import numpy as np

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.mesh import GAUSS_NODES, GAUSS_WEIGHTS
from .candidate import LOOSE, MODERATE, Candidate, by_action, solve
from .goals import Goal
from .minimum import mended, minimum
from .window import delayed, started_earlier, with_condition

_FINEST = 1e-7
"""The least tolerance of a search."""
_DELAYS, _MOST_DELAYS = 8, 200
"""In one period, and in one turn of the attractor."""
_CLIMB, _NEAR_CLIMB = 1.15, 4.0
"""The way round is left where the action has grown by this factor, since other starts lie beyond.
The second holds within ten strides of its end."""
_MOST_MINIMA = 4
SLACK = 10.0
"""A delayed path keeps its mesh and window until they are so far off its tolerance."""
_ALIKE = 0.04
"""Paths whose times of payment differ by less than this many periods are one."""
_log = logging.getLogger(__name__)


def melnikov_amplitude(path: Candidate) -> float:
    """The action's relative amplitude over the delays, were it a single harmonic."""
    radian = path.phase_rate / (2 * np.pi)
    return float(np.hypot(path.phase.slope * radian, path.phase.curvature * radian**2))


def _fine_enough(path: Candidate, goal: Goal) -> Candidate:
    """The path at a tolerance that resolves how its action varies with the phase."""
    for _ in range(3):
        tolerance = max(melnikov_amplitude(path) / 100, _FINEST)
        if tolerance > path.tolerance / 3:
            break
        path = mended(path.replace(tolerance=tolerance), goal)
    return path


def phase_minima(path: Candidate, goal: Goal) -> tuple[list[Candidate], float]:
    """The minima met in one turn of delays, and the action's relative spread over the turn."""
    path, turn = _fine_enough(path, goal), path.origin.orbit.length
    later, covered = _delays(path, goal, turn)
    earlier, rest = (
        _delays(started_earlier(path, 1), goal, covered - turn) if covered < turn else ([], 0)
    )
    visited, whole = [*reversed(earlier), path, *later], covered + rest >= turn
    actions = np.array([p.action for p in visited])
    _log.debug("%d delays over %.2f periods: %s", len(visited), covered + rest, actions)
    around = np.pad(actions, 1, "wrap") if whole else np.pad(actions, 1, constant_values=np.inf)
    dips = (actions <= around[:-2]) & (actions <= around[2:])
    dips &= actions <= actions.min() + np.ptp(actions) / 2
    lowest = sorted(np.flatnonzero(dips), key=actions.__getitem__)[:_MOST_MINIMA]
    minima = [p for i in lowest if (p := released(visited[i], goal))]
    return minima, float(np.ptp(actions) / actions.min()) if whole else np.inf


def longest_delay(path: Candidate) -> float:
    """The longest stride in the delay that Newton's method can take, in periods."""
    shortest = path.origin.orbit.length / _MOST_DELAYS
    return float(np.clip(0.9 / path.phase_rate, shortest, 1 / _DELAYS))


def solved_later(path: Candidate, goal: Goal, delay: float) -> Candidate | None:
    """The path pinned so many periods later, with a mesh and a window that suit it."""
    length = path.trajectory.length + goal.length(delay)
    moved = solve(delayed(path, delay, length), LOOSE, iterations=7)
    return moved and mended(moved, goal, SLACK)


def _delays(path: Candidate, goal: Goal, distance: float) -> tuple[list[Candidate], float]:
    """Paths at growing delays, and how far they got. A whole `distance` is reported so."""
    sign, distance, least = np.sign(distance), abs(distance), path.action
    longest = longest_delay(path)
    visited, covered, stride = [], 0.0, longest
    while covered + 1.4 * stride < distance:
        moved = solved_later(path, goal, sign * stride)
        if moved is None and stride > longest / 5:
            stride /= 2
            continue
        climb = _NEAR_CLIMB if distance - covered < 10 * stride else _CLIMB
        if moved is None or moved.action > climb * least:
            return visited, covered
        visited.append(path := moved)
        covered, stride, least = (
            covered + stride,
            min(1.5 * stride, longest),
            min(least, path.action),
        )
    return visited, distance


def released(path: Candidate, goal: Goal) -> Candidate | None:
    """The local minimum over the phase that a path runs down to."""
    free = solve(with_condition(path), MODERATE, phase_tolerance=path.tolerance / 3)
    if free is None or free.action > path.action * (1 + 10 * path.tolerance):
        return minimum(path, goal)
    return mended(free, goal)


def distinct(paths: list[Candidate]) -> list[Candidate]:
    """The paths by rising action, without those that are `alike` a lower one."""
    kept: list[Candidate] = []
    for path in sorted(paths, key=by_action):
        if not any(alike(path, other) for other in kept):
            kept.append(path)
    return kept


def alike(one: Candidate, other: Candidate) -> bool:
    """Whether two paths pay at the same times, but for whole turns of the attractor."""
    middle, late = _stages(one.trajectory) - _stages(other.trajectory)
    turn = one.origin.orbit.length
    return abs((late + turn / 2) % turn - turn / 2) + abs(late - middle) < _ALIKE


def _stages(path: MeshTrajectory) -> np.ndarray:
    """The phases at which the middle and a late part of the action are paid."""
    # One segment of a rough mesh can hold half of the action. It is shared among the Gauss nodes
    # as x p^2 of the infected is, so that two meshes give one answer.
    n, k, inner, phase = path.system.size, path.system.infected, path.flow.inner, path.layout.phase
    density = (np.exp(inner[:, :k]) * inner[:, n : n + k] ** 2).sum(axis=1).T + 1e-300
    parts = density * GAUSS_WEIGHTS * (np.diff(path.paid) / (density @ GAUSS_WEIGHTS))[:, None]
    phases = phase[:-1, None] + np.diff(phase)[:, None] * GAUSS_NODES
    # Powers of the share paid weigh the two stages, and not the window's start.
    share = np.maximum(np.append(0.0, np.cumsum(parts)) - 0.01, 0.0) / 0.99
    return np.diff(share ** np.array([[1], [10]])) @ phases.ravel()
