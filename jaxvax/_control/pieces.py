"""From any draft to a short list of pulses and campaigns."""

from typing import NamedTuple

import numpy as np

from .profile import Admissible, Profile
from .shapes import CELLS, Draft
from .switching import Switching

_INSTANT = 2e-3
"""A campaign shorter than this share of the period becomes a pulse, where pulses are allowed."""


class _Piece(NamedTuple):
    start: float
    end: float
    mass: float
    """The integral of u."""
    centre: float
    variance: float
    pulsed: float
    """The part of the mass that came from pulses."""

    def joined(self, later: "_Piece") -> "_Piece":
        mass = self.mass + later.mass
        centre = (self.mass * self.centre + later.mass * later.centre) / mass
        spread = sum(p.mass * (p.variance + (p.centre - centre) ** 2) for p in (self, later))
        return _Piece(
            self.start, later.end, mass, centre, spread / mass, self.pulsed + later.pulsed
        )


def shortened(draft: Draft, count: int) -> Draft:
    """At most `count` pieces, by joining the nearest and dropping the slightest."""
    draft, period = draft.tidied(merge_all=True), draft.period
    lists = [_pieces(profile, period) for profile in draft.profiles]
    while sum(map(len, lists)) > count:
        losses = []
        for c, (pieces, admissible) in enumerate(zip(lists, draft.admissible_sets, strict=True)):
            for i, a in enumerate(pieces):
                losses.append((a.mass / admissible.rate, c, i, 1))
                for b in pieces[i + 1 : i + 2]:
                    if (
                        admissible.clearance(np.array([a.centre]), period)[1, 0]
                        >= b.centre - a.centre
                    ):
                        apart = 2 * np.pi * (b.centre - a.centre) / period
                        loss = a.mass * b.mass / (a.mass + b.mass) * apart**2 / 2
                        losses.append((loss / admissible.rate, c, i, 2))
        _, c, i, taken = min(losses)
        lists[c][i : i + taken] = [lists[c][i].joined(lists[c][i + 1])] if taken == 2 else []
    pairs = zip(lists, draft.admissible_sets, strict=True)
    return draft.with_profiles(
        (_profile(p, admissible, period) for p, admissible in pairs), kind="pieces", cells=CELLS
    )


def sharpened(draft: Draft, switching: Switching) -> Draft:
    """The schedule that the gain asks for: all of the budget at the cap, or in a pulse."""
    profiles = []
    for admissible, masses in zip(draft.admissible_sets, switching.vertex, strict=True):
        pieces: list[_Piece] = []
        for k in np.flatnonzero(masses):
            t, half = switching.t[k], switching.width[k] / 2
            piece = _Piece(t - half, t + half, masses[k], t, 0.0, masses[k])
            touches = pieces and piece.start - pieces[-1].end < 1e-7 * draft.period
            pieces.append(pieces.pop().joined(piece)._replace(variance=0.0) if touches else piece)
        profiles.append(_profile(pieces, admissible, draft.period))
    return draft.with_profiles(profiles).tidied()


def _pieces(profile: Profile, period: float) -> list[_Piece]:
    """Disjoint pieces in time order, from the end of the quietest stretch."""
    profile = profile.cut(profile.at, period)
    widths = profile.widths(period)
    quietest = np.lexsort((-widths, profile.rates))[0]
    origin = (
        profile.edges[quietest]
        + (0.5 if profile.rates[quietest] == 0 else -1e-9) * widths[quietest]
    )
    starts, times = ((t - origin) % period + origin for t in (profile.edges, profile.at))
    pieces = [
        _Piece(start, start + width, rate * width, start + width / 2, width**2 / 12, 0.0)
        for start, width, rate in zip(starts, widths, profile.rates, strict=True)
        if rate
    ]
    pieces += [_Piece(t, t, a, t, 0.0, a) for t, a in zip(times, profile.strengths, strict=True)]
    return sorted(pieces, key=lambda piece: piece.centre)


def _profile(pieces: list[_Piece], admissible: Admissible, period: float) -> Profile:
    """Each piece as the pulse or the campaign with its mass, centre and variance."""
    pulses, campaigns = [], []
    for piece in pieces:
        width = max(np.sqrt(12 * piece.variance), piece.mass / admissible.cap)
        width = min(width, piece.end - piece.start)
        width = width if width or admissible.strongest else piece.end - piece.start
        if admissible.strongest and (width < _INSTANT * period or piece.pulsed > 0.6 * piece.mass):
            pulses.append((piece.centre % period, piece.mass))
        else:
            start = min(max(piece.centre - width / 2, piece.start), piece.end - width)
            campaigns.append((start, width, min(piece.mass / width, admissible.cap)))
    return Profile.of(pulses, campaigns, period)


def rounded(draft: Draft, digits: int, *, down: bool) -> Draft:
    """Times to so many digits of the period, and sizes to so many of their own."""
    period = draft.period
    decimals = digits - 1 - int(np.floor(np.log10(period)))
    period = float(np.clip(round(period, decimals), *draft.bracket))
    profiles = []
    for profile, admissible in zip(
        draft.tidied(merge_all=True).profiles, draft.admissible_sets, strict=True
    ):
        edges, at = (np.round(t, decimals) for t in (profile.edges, profile.at))
        masses = profile.rates * profile.widths(draft.period)
        widths = np.maximum(np.diff(edges, append=edges[0] + period), 1e-300)
        rates = np.minimum(_to_digits(masses / widths, digits, down), admissible.cap)
        profiles.append(Profile(edges, rates, at, _to_digits(profile.strengths, digits, down)))
    return draft.with_profiles(profiles, period=period)


def _to_digits(values: np.ndarray, digits: int, down: bool) -> np.ndarray:
    exponents = digits - 1 - np.floor(np.log10(np.where(values > 0, values, 1.0))).astype(int)
    pairs = zip(np.floor(values * 10.0**exponents + 0.5 * (not down)), exponents, strict=True)
    return np.array([float(f"{whole:.0f}e{-exponent}") for whole, exponent in pairs])
