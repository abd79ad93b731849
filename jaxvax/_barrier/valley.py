"""The last digits of a barely damped path, whose action has a long, flat and curved valley.

    path[i+1] = argmin of s(path) + stiffness/2 |path - path[i]|^2

Such a disease builds up its oscillations over many cycles, and it costs almost nothing to do so a
little sooner. A descent only creeps along that valley, and Newton's method runs away. So a weak
spring holds the path (Rockafellar, 1976), and long steps that may climb its walls let it down.
"""

from collections.abc import Iterator

import numpy as np

from .._bvp.newton import Settings, Unknowns
from .candidate import Candidate, solve
from .window import mesh_errors, refined

_FIRST, _WEAKEST = 1e-3, 3e-6
"""The stiffness that a way down the valley starts with, and the one that stays on."""
_FLAT = 40
"""Past this quality of the attractor, the action is flat to rounding in the times of the early
outbreaks."""
_OUTGROWN = 15.0
"""Local errors so far over their allowance outweigh the slope of a flat direction."""
_STEP, _LONG_STEP, _CORRECTIONS = 0.4, 1.2, (1e-2, 1e-4)
"""A step along the valley, one that is reparametrised, and the accuracies of the return to its
floor."""
_MOST_RELEASES, _MOST_SPRINGS = 25, 80


def held(path: Candidate) -> Candidate:
    """The path with a spring that stays on, and an action for `relaxed` to confirm."""
    return path.replace(stiffness=_WEAKEST, held_back=1.0)


def held_if_flat(path: Candidate) -> Candidate:
    """The path, regularised if its attractor is so little damped that it needs to be."""
    return held(path) if path.origin.quality > _FLAT else path


def along_valley(path: Candidate, accuracy: float) -> Candidate | None:
    """The solution for a held path that is still far up the valley, by ever weaker springs."""
    stiffness, failed = _FIRST, False
    for _ in range(_MOST_SPRINGS):
        lower = solve(path, _CORRECTIONS[0], stiffness, iterations=6)
        if lower is None:
            stiffness, failed = 3 * stiffness, True
            if stiffness > 1:
                break
            continue
        if stiffness < _WEAKEST and (solved := solve(lower, accuracy)):
            return solved
        outgrown = mesh_errors(lower, path.tolerance).max() > 4
        path = refined(lower, path.tolerance) if outgrown else lower
        # In a curved valley the stiffness must fall slowly, or every other step is lost.
        stiffness /= 1.4 if failed else 3
    return None


def relaxed(path: Candidate, share: float) -> Candidate:
    """A regularised path, let down its flat direction until under `share` is left to save.

    The slope there is swamped by any other defect, so each long step starts from a solved path.
    The mesh or the window can bar the way, so the new `held_back` is what this run saved: only a
    run that finds nothing on a fresh mesh shows that nothing is left.
    """
    if path.held_back <= share:
        return path
    first = path.action
    radius = full = _LONG_STEP if path.reparametrise else _STEP
    for _ in range(_MOST_RELEASES):
        lower, gain = None, -np.inf
        for lower in _stepped(path, radius, share / 10):
            gain = 1 - lower.action / path.action if lower else -np.inf
            if not lower or gain > -share / 4:
                break
        if lower and abs(gain) < share / 4 and radius > full / 4:
            return lower.replace(held_back=abs(first / lower.action - 1))
        path, radius = (
            (lower, min(1.5 * radius, full)) if lower and gain > 0 else (path, radius / 3)
        )
        if lower and radius < full / 20:
            # Even a short step climbs, and by so much is the floor of the valley uncertain.
            return path.replace(held_back=first / path.action - 1 - gain)
        if radius < full / 20 or mesh_errors(path, 4 * share).max() > _OUTGROWN:
            break
    return path.replace(held_back=max(first / path.action - 1, min(path.held_back, 1e-5)))


def _stepped(path: Candidate, radius: float, stiffness: float) -> Iterator[Candidate | None]:
    """The valley's floor after one step of Newton's method, and then after the opposite step.

    Where the action is concave along the valley, it is the second that leads down.
    """
    settings = Settings(0.0, iterations=1, longest_step=radius)
    solution = path.replace(stiffness=0.0).newton(settings, stiffness)
    z, dilation = ahead = solution.unknowns
    for unknowns in (ahead, Unknowns(2 * path.trajectory.z - z, -dilation)):
        moved = path.after(solution._replace(unknowns=unknowns)) if np.isfinite(z).all() else None
        for accuracy in _CORRECTIONS:
            moved = moved and solve(moved, accuracy, 30 * _WEAKEST)
        yield moved
