"""Basin hopping, from a forced path to lower ones that take an outbreak more or less.

A first path goes straight down in the first trough that it can. It is often far cheaper to survive
that trough, have a larger outbreak, and die out in the deeper trough after it. Without forcing
those are one path. With it each is a local minimum, and no delay leads from one to the other. So a
path is changed by whole periods and relaxed, for as long as that gains (Wales and Doye, 1997).
"""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._bvp.descent import KNOB
from .._dynamics.mesh import MeshTooLarge
from .candidate import MODERATE, Candidate, solve
from .goals import Crossing, Goal
from .multipulse import last_outbreak, with_another_outbreak
from .phases import alike, distinct, released
from .minimise import minimum
from .recurrence import Recurrence, find_recurrences, repeated
from .resting import rest_at
from .window import with_condition

_MOST_HOPS, _MOST_TIES, _MOST_RECURRENCES = 40, 3, 4
_NEAR = 0.01
"""A minimum within this share of the least is a rival, and a sign that there may be more."""
_LADDER = 0.05
_CLOSE, _RESTING = 0.15, 0.005
"""A recurrence's mismatch where Newton's method can add a turn, and where it can add several."""
_MOVES = ((0.25, (1.4, 1.0, 1.9)), (0.55, (1.1, 1.5)))
"""Times after the last outbreak, and how long a stretch to put in there, in epidemic cycles. These
and the single periods below gain most often in random models."""
_SINGLE_MOVES = ((0.55, -1), (-0.4, 1), (-0.4, -1))
_log = logging.getLogger(__name__)


def hopped(
    path: Candidate, goal: Goal, tolerance: float, saddles: Sequence[Crossing] = ()
) -> list[Candidate]:
    """The lowest path that hops lead to, and any that tie with it at the search's tolerance.

    They are `contested` if a hop gained, met a rival, or outgrew the largest mesh. A path that
    rests at one of the `saddles` ends the hops.
    """
    first, others, whole = path, [], True
    for _ in range(_MOST_HOPS):
        path = _with_turns(path, 4 * path.tolerance)
        if rest_at(path, saddles):
            return [path.replace(contested=True)]
        others, whole = _neighbours(path, goal)
        if not others or not _is_lower(others[0], path):
            break
        path = others[0]
    ties = [other for other in others if not _is_lower(path, other)][:_MOST_TIES]
    lowest = [_with_turns(each, tolerance) for each in (path, *ties)]
    contested = bool(others) or lowest[0] is not first or not whole
    return [each.replace(contested=contested) for each in lowest]


def _is_lower(one: Candidate, other: Candidate) -> bool:
    return one.action < other.action * (1 - 2 * other.tolerance)


def _neighbours(path: Candidate, goal: Goal) -> tuple[list[Candidate], bool]:
    """The rivals, least first, up to one that is lower; and whether every hop had room."""
    found, whole = [], True
    try:
        for other in _hops(path, goal):
            found += [other] * (other.action < path.action * (1 + _NEAR))
            if _is_lower(other, path):
                _log.debug("hopped to s = %.6e", other.action)
                break
    except MeshTooLarge:
        whole = False
    return distinct(found), whole


def _hops(path: Candidate, goal: Goal) -> Iterator[Candidate]:
    """The other minima that hops lead to."""
    recurrences, seen = find_recurrences(path), [path]
    resting = [each.lag for each in recurrences if each.mismatch < _RESTING]
    for offset, lag in _moves(path, recurrences):
        other = path
        # A hop that loses a little may be the first turn of a resonance, whose next turns gain.
        for _ in range(2 if lag > 1 else 1):
            phase = last_outbreak(other) + offset
            if not abs(lag) < phase < other.trajectory.length:
                break
            other = minimum(repeated(other, phase, lag), goal, KNOB[1], path.action)
            _log.debug("%+d periods at %.2f: %s", lag, phase, other and other.action / path.action)
            if other is None or any(alike(other, each) for each in seen):
                break
            seen.append(other)
            # A turn more or less where the path already rests is nothing new.
            if all(lag % turn for turn in resting) or _is_lower(other, path):
                yield other
            if other.action > path.action * (1 + _LADDER):
                break
    if (other := with_another_outbreak(path, goal)) and not alike(other, path):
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
        gains = (
            other and other.action < path.action * (1 - tolerance / 4) and not alike(other, path)
        )
        return other if gains else None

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
    # A turn by another attractor is a resonance that the mean field itself keeps up.
    lags += [(_MOVES[0][0], lag) for lag in path.origin.other_periods]
    moves = [(at * cycle, lag) for at, lag in dict.fromkeys([*lags, *_SINGLE_MOVES])]
    if near := next((each for each in recurrences if each.mismatch > _RESTING), None):
        moves += [(near.phase - outbreak, sign * near.lag) for sign in (1, -1)]
    return moves
