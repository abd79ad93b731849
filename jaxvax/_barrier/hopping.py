"""Basin hopping, from a forced path to lower ones that take an outbreak more or less.

A first path goes straight down in the first trough that it can. It is often far cheaper to survive
that trough, have a larger outbreak, and die out in the deeper trough after it. Without forcing
those are one path. With it each is a local minimum, and no delay leads from one to the other. So a
path is changed by whole periods and descends again, for as long as that gains (Wales and Doye,
1997).
"""

import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._dynamics.mesh import MeshTooLarge
from .candidate import MODERATE, Candidate, by_action, solve
from .descend import FAR
from .goals import Crossing, Goal
from .minimum import RIVAL, minimum
from .multipulse import last_outbreak, with_more_outbreaks, without_idle_outbreak
from .phases import alike, distinct, released
from .recurrence import Recurrence, find_recurrences, repeated
from .resting import rest_at
from .window import with_condition

_MOST_HOPS, _MOST_TIES, _MOST_RECURRENCES = 40, 3, 4
_MOST_CROSSINGS, _MOST_CUTS = 3, 3
_CLOSE, _RESTING = 0.15, 0.005
"""A recurrence's mismatch where Newton's method can add a turn, and where it can add several."""
_MOVES = ((0.25, (1.4, 1.0, 1.9)), (0.55, (1.1, 1.5)))
"""Times after the last outbreak, and how long a stretch to put in there, in epidemic cycles. These
and the single periods below gain most often in random models."""
_SINGLE_MOVES = ((0.55, -1), (-0.4, 1), (-0.4, -1))
_log = logging.getLogger(__name__)


def hopped(
    first: Candidate, goal: Goal, tolerance: float, saddles: Sequence[Crossing] = ()
) -> list[Candidate]:
    """The lowest path that hops lead to, and any that tie with it at the search's tolerance.

    They are `contested` if a hop gained, met a rival, or outgrew the largest mesh. A path that
    rests at one of the `saddles` ends the hops.
    """
    early, whole = _rivals(
        _minima(with_more_outbreaks(first, goal), first, goal), first, every=True
    )
    path = _resonant([each for each in early if _is_lower(each, first)] or [first], goal)
    if path is not first and first.action < path.action * (1 + RIVAL):
        # So small a gain says little about which of the two leads lower.
        rivals = _rivals(_hops(first, goal), path)[0]
        path = rivals[0] if rivals and _is_lower(rivals[0], path) else path
    others: list[Candidate] = []
    for _ in range(_MOST_HOPS):
        path = _with_turns(path, 4 * path.tolerance)
        if rest_at(path, saddles):
            return [path.replace(contested=True)]
        outbreaks = () if path is first else _minima(with_more_outbreaks(path, goal), path, goal)
        others, room = _rivals(itertools.chain(_hops(path, goal), outbreaks), path)
        whole &= room
        if not others or not _is_lower(others[0], path):
            break
        path = others[0]
    ties = [other for other in distinct(others + early) if not _is_lower(path, other)]
    ties = [other for other in ties if not alike(other, path)][:_MOST_TIES]
    lowest = [_with_turns(each, tolerance) for each in (path, *ties)]
    contested = bool(others or early) or lowest[0] is not first or not whole
    return [without_idle_outbreak(each, goal).replace(contested=contested) for each in lowest]


def ended_sooner(first: Candidate, goal: Goal, ceiling: float) -> list[Candidate]:
    """Other paths to a saddle, from windows that are cut short and grow again.

    A crossing can be paid for in one turn or over several, and a turn that is put in or left out
    does not lead from one to the other. These starts often do, so what they find is `contested`.
    """
    found, turn = [first], goal.length(1)
    for path in itertools.islice(found, _MOST_CROSSINGS):  # A new one is cut in its turn.
        run = path.trajectory
        half = np.interp(0.5, run.paid, run.layout.phase)
        for length in np.arange(run.length - turn, half, -turn)[-_MOST_CUTS:]:
            other = minimum(path.replace(trajectory=run.until(length)), goal, FAR, ceiling)
            _log.debug("cut to %g periods: %s", length, other and other.action / first.action)
            if other and other.action < ceiling and not any(_ties(other, each) for each in found):
                found.append(other)
    return [each.replace(contested=True) for each in found[1:]]


def _ties(one: Candidate, other: Candidate) -> bool:
    return abs(one.action / other.action - 1) < RIVAL


def _is_lower(one: Candidate, other: Candidate) -> bool:
    return one.action < other.action * (1 - 2 * other.tolerance)


def _rivals(
    minima: Iterator[Candidate], path: Candidate, *, every: bool = False
) -> tuple[list[Candidate], bool]:
    """The path's rivals, least first, up to one that is lower; and whether all had room."""
    found = []
    try:
        for other in minima:
            if other.action < path.action * (1 + RIVAL):
                found.append(other)
            if _is_lower(other, path) and not every:
                break
    except MeshTooLarge:
        return distinct(found), False
    return distinct(found), True


def _minima(starts: Iterable[Candidate], path: Candidate, goal: Goal) -> Iterator[Candidate]:
    """The minima below some starts, unless they are the path itself or far above it."""
    for start in starts:
        other = minimum(start, goal, FAR, path.action)
        added = start.trajectory.length - path.trajectory.length
        _log.debug("%+.1f periods: %s", added, other and other.action / path.action)
        if other and not alike(other, path) and abs(other.action / path.action - 1) < RIVAL:
            # Under weak forcing a descent stops short of the best phase, which may be the path's.
            other = released(other, goal)
        if other and not alike(other, path):
            yield other


def _resonant(paths: list[Candidate], goal: Goal) -> Candidate:
    """The least of some paths, with as many turns by the other attractors as gain.

    The mean field keeps up such a resonance by itself, so the order of the paths can change with
    their first turn.
    """

    def turned(path: Candidate, lag: int) -> Candidate:
        start = repeated(path, last_outbreak(path) + _MOVES[0][0] * path.origin.cycle, lag)
        others = _rivals(_minima([start], path, goal), path)[0]
        return others[0] if others and _is_lower(others[0], path) else path

    least = paths[0]
    for lag in least.origin.other_periods:
        path = min((turned(each, lag) for each in paths), key=by_action)
        while _is_lower(path, least):
            least, path = path, turned(path, lag)
    return least


def _hops(path: Candidate, goal: Goal) -> Iterator[Candidate]:
    """The minima that whole periods more or less lead to."""
    recurrences = find_recurrences(path)
    resting = [each.lag for each in recurrences if each.mismatch < _RESTING]
    for phase, lag in _moves(path, recurrences):
        for other in _minima([repeated(path, phase, lag)], path, goal):
            # A turn more or less where the path already rests is nothing new.
            if all(lag % turn for turn in resting) or _is_lower(other, path):
                yield other


def _with_turns(path: Candidate, tolerance: float) -> Candidate:
    """The path with as many turns near another periodic orbit as gain anything.

    By another attractor each turn gains less than the last, without end. The rest of the mesh
    stays as it is, so even a rough one shows gains as small as the tolerance.
    """

    def longer(path: Candidate, near: Recurrence) -> Candidate | None:
        guess = path
        for _ in range(3 if near.mismatch < _RESTING else 1):
            guess = repeated(guess, near.phase, near.lag)
        other = solve(with_condition(guess), MODERATE / 10, phase_tolerance=tolerance, iterations=7)
        if other is None:
            return None
        # A turn that comes before most of the action leaves the paths alike, so it must gain more.
        least = max(tolerance, path.tolerance) / 2 if alike(other, path) else tolerance / 4
        return other if other.action < path.action * (1 - least) else None

    for _ in range(_MOST_HOPS):
        close = [r for r in find_recurrences(path)[:_MOST_RECURRENCES] if r.mismatch < _CLOSE]
        other = next(filter(None, map(partial(longer, path), close)), None)
        if other is None:
            break
        path = other
    return path


def _moves(path: Candidate, recurrences: list[Recurrence]) -> list[tuple[float, int]]:
    """Phases, and the periods to put in there."""
    outbreak, cycle = last_outbreak(path), path.origin.cycle
    lags = [(at, max(round(length * cycle), 1)) for at, lengths in _MOVES for length in lengths]
    moves = [(outbreak + at * cycle, lag) for at, lag in dict.fromkeys([*lags, *_SINGLE_MOVES])]
    moving = [each for each in recurrences if each.mismatch > _RESTING]
    moves += [(near.phase, sign * near.lag) for near in moving[:1] for sign in (1, -1)]
    # The last repeat of two cycles may be a detour, after which the path is back where it was.
    detours = [(each.phase, -each.lag) for each in moving if abs(each.lag / cycle - 2) < 0.3]
    moves += sorted(detours)[-1:]
    return [(phase, lag) for phase, lag in moves if abs(lag) < phase < path.trajectory.length]
