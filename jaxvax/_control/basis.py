"""The basis in which one round changes a profile: each direction, with its scale and its reach.

The reaches are chosen so that no combination of moves lets an edge pass its neighbour or
enter a blackout. That leaves the optimiser a plain box.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .profile import SLIVER, SPACING, Admissible, Profile

SPAN = 2.0
"""The most that a variable may grow in a round."""
_TIME = 0.15
"""The share of the period that counts as a large move."""


class Basis(NamedTuple):
    """One control's block. Its numbers are edges, rates, times and strengths."""

    origin: Float[np.ndarray, " numbers"]
    basis: Float[np.ndarray, "numbers variables"]
    stretch: Float[np.ndarray, " numbers"]
    """The derivative in the period."""
    lower: Float[np.ndarray, " variables"]
    upper: Float[np.ndarray, " variables"]
    first: Int[np.ndarray, " cells"]
    """Where each of the profile's cells starts among the parametrisation's."""


class _Directions(NamedTuple):
    """Columns of a basis, with how far each may go down and up in natural units."""

    columns: Float[np.ndarray, "numbers moves"]
    scale: Float[np.ndarray, " moves"]
    reach: Float[np.ndarray, "2 moves"]


def control_basis(
    profile: Profile,
    admissible: Admissible,
    period: float,
    sizes: tuple[int, int],
    fixed_pieces: bool,
    hinge: float | None,
) -> Basis:
    """The basis of a profile that is spread over `sizes` = (cells, pulses).

    If the period may change, the times after `hinge` stretch with it.
    """
    cells, pulses = sizes
    widths, count = profile.widths(period), len(profile.edges)
    parent, share = _subdivide(widths, cells)
    own = np.eye(count)[parent]
    between = own * (1 - share[:, None]) + np.roll(own, 1, axis=1) * share[:, None]
    slots = np.eye(pulses, len(profile.at))
    # Spare pulses wait with no strength at a time that is allowed.
    spare = profile.edges[0] + widths[0] * np.linspace(0.3, 0.6, pulses)
    at = np.where(slots.any(axis=1), slots @ profile.at, spare)
    margin = 1.0 if hinge is None else 0.85
    blocks = [
        (
            between,
            _edge_moves(profile, admissible, period, fixed_pieces, margin),
            cells + cells // 2,
        ),
        (own, _rate_moves(profile, admissible, period, fixed_pieces), cells),
        (slots, _time_moves(profile, admissible, period, margin), pulses),
        (slots, _strength_moves(profile, admissible, period), pulses),
    ]
    basis, reach = np.zeros((2 * cells + 2 * pulses, sum(b[2] for b in blocks))), []
    row = column = 0
    for spread, moves, width in blocks:
        used = len(moves.scale)
        basis[row : row + len(spread), column : column + used] = (
            spread @ moves.columns * moves.scale
        )
        reach.append(np.pad(moves.reach / moves.scale, ((0, 0), (0, width - used))))
        row, column = row + len(spread), column + width
    lower, upper = np.concatenate(reach, axis=1)

    def stretch(t: np.ndarray) -> np.ndarray:
        turns, rest = np.divmod(t, period)
        return turns + np.maximum(rest - (hinge or 0), 0) / max(period - (hinge or 0), 1e-300)

    moved = between @ stretch(profile.edges) + share * (parent == count - 1)
    edges = profile.edges[parent] + share * widths[parent]
    return Basis(
        np.concatenate([edges, profile.rates[parent], at, slots @ profile.strengths]),
        basis,
        np.concatenate([moved, np.zeros(cells), stretch(at), np.zeros(pulses)]),
        -lower,
        np.minimum(upper, SPAN),
        np.flatnonzero(share == 0),
    )


def _subdivide(widths: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The spare cells, shared out by width: each one's parent, and where in it it starts."""
    offers = (widths[:, None] / np.arange(1, cells + 1)).ravel()
    extra = np.argsort(-offers, kind="stable")[: cells - len(widths)] // cells
    pieces = 1 + np.bincount(extra, minlength=len(widths))
    parent = np.arange(len(widths)).repeat(pieces)
    return parent, (np.arange(cells) - (np.cumsum(pieces) - pieces)[parent]) / pieces[parent]


def _rate_moves(
    profile: Profile, admissible: Admissible, period: float, fixed_pieces: bool
) -> _Directions:
    rates, widths = profile.rates, profile.widths(period)
    held = profile.barred(admissible, period) | (fixed_pieces & (rates == 0))
    reach = np.where(held, 0.0, [rates, admissible.cap - rates])
    return _Directions(np.eye(len(rates)), (admissible.rate or 1.0) * period / widths, reach)


def _edge_moves(
    profile: Profile, admissible: Admissible, period: float, fixed_pieces: bool, margin: float
) -> _Directions:
    """Each jump by itself, and each lump of campaigns as a whole."""
    rates, widths = profile.rates, profile.widths(period)
    before, count = np.roll(rates, 1), len(rates)
    at_bound = (rates == 0) | (rates == admissible.cap)
    free = (rates != before) & (at_bound | np.roll(at_bound, 1) | fixed_pieces)
    sides = np.array([np.roll(widths, 1), widths])
    empty = np.array([before == 0, rates == 0])
    # An empty cell is shared by two edges and two lumps.
    reach = np.minimum(0.4 * sides, margin * admissible.clearance(profile.edges, period))
    reach = np.where(empty, reach / 2, 0.4 * sides) * free
    mass = (admissible.rate or 1.0) * period
    scale = np.minimum(mass / np.maximum(abs(rates - before), 1e-300), _TIME * period)
    columns, reaches = [np.eye(count)], [np.minimum(reach, SPAN * scale)]
    for first in np.flatnonzero(empty[0] & ~empty[1]):
        length = np.argmax(np.roll(empty[1], -first))
        members = (np.arange(count) - first) % count <= length
        columns.append(members[:, None].astype(float))
        reaches.append(reach[[0, 1], [first, (first + length) % count]][:, None])
    scale = np.append(scale, np.full(len(columns) - 1, _TIME * period))
    return _Directions(np.concatenate(columns, axis=1), scale, np.concatenate(reaches, axis=1))


def _time_moves(
    profile: Profile, admissible: Admissible, period: float, margin: float
) -> _Directions:
    count = len(profile.at)
    clear = margin * np.maximum(
        admissible.clearance(profile.at, period) - 10 * SLIVER * period, 0.0
    )
    if admissible.interval and count > 1:
        # Two neighbours share the room between them.
        order, room = np.argsort(profile.at), np.zeros((2, count))
        gaps = np.diff(profile.at[order], append=profile.at.min() + period)
        spare = np.maximum(gaps - SPACING * admissible.interval, 0.0) / 2
        spare[-1] = np.inf if admissible.once else spare[-1]
        room[:, order] = np.roll(spare, 1), spare
        clear = np.minimum(clear, room)
    return _Directions(
        np.eye(count), np.full(count, _TIME * period), np.minimum(clear, _TIME * period)
    )


def _strength_moves(profile: Profile, admissible: Admissible, period: float) -> _Directions:
    count = len(profile.at)
    reach = np.array([profile.strengths, admissible.strongest - profile.strengths])
    return _Directions(np.eye(count), np.full(count, (admissible.rate or 1.0) * period), reach)
