"""Refinement of the control mesh, where the switching function shows something left to gain."""

import dataclasses

import numpy as np

from .profile import Admissible, Profile
from .shapes import Draft
from .switching import Switching

MOST_CELLS = 128
_MINOR = 0.03
"""A cut that offers less than this share of the best one waits for a later round."""
_PEAK = 0.3
"""A new cell spans a peak of the switching function down to this share of its height."""
_APART = 0.03
"""The least distance of a new pulse from the others, in periods."""


def refined_cells(
    draft: Draft, switching: Switching, price: float, negligible: float, crowded: bool
) -> Draft:
    """The same schedule with more freedom. If `crowded`, the number of cells may double."""
    draft, period = draft.tidied(), draft.period
    net = np.where(switching.capacity > 0, switching.benefit - price * switching.cost, np.nan)
    rows = list(zip(draft.profiles, draft.admissible_sets, net, strict=True))
    offers = [
        _offers(profile, admissible, period, switching, row) for profile, admissible, row in rows
    ]
    least = max(negligible, _MINOR * max((o[0][0] for o in offers if o), default=0.0))
    offers = [[cuts for value, cuts in control if value > least] for control in offers]
    spare = [draft.cells - len(profile.edges) for profile in draft.profiles]
    starved = any(
        2 * free < len(cuts) + bool(cuts) * 2 for free, cuts in zip(spare, offers, strict=True)
    )
    cells = min(2 * draft.cells, MOST_CELLS) if crowded and starved else draft.cells
    profiles = []
    for (profile, admissible, row), cuts in zip(rows, offers, strict=True):
        for times in cuts:
            finer = profile.cut(times, period)
            profile = finer if len(finer.edges) <= cells else profile
        if np.isinf(admissible.cap):
            profile = _with_pulses(profile, period, switching.t, row, draft.pulses)
        profiles.append(profile)
    return draft.with_profiles(profiles, cells=cells)


def _offers(
    profile: Profile, admissible: Admissible, period: float, switching: Switching, net: np.ndarray
) -> list[tuple[float, np.ndarray]]:
    """For each cell, what cutting it could gain and where to cut; the best first."""
    cell, widths, offers = profile.cell_at(switching.t, period), profile.widths(period), []
    since = (switching.t - profile.edges[cell]) % period
    for k, rate in enumerate(profile.rates):
        bins = np.flatnonzero(cell == k)
        bins = bins[np.argsort(since[bins])]
        here, width = np.nan_to_num(net[bins]), switching.width[bins]
        more = np.maximum(here, 0.0)
        value = np.maximum(-here, 0.0) @ width * rate
        value += min(
            admissible.rate * period * more.max(initial=0.0),
            more @ width * min(admissible.cap - rate, 1e300),
        )
        if not value > 0:
            continue
        cuts = widths[k] * np.array([0.5])
        if rate in (0.0, admissible.cap):
            wrong = here if rate == 0 else -here
            peak = np.argmax(wrong)
            calm = np.flatnonzero(np.r_[True, wrong < _PEAK * wrong[peak], True]) - 1
            first, last = calm[calm < peak].max() + 1, calm[calm > peak].min() - 1
            cuts = since[bins][[first, last]] + width[[first, last]] * [-0.5, 0.5]
        offers.append((value, profile.edges[k] + cuts))
    return sorted(offers, key=lambda offer: -offer[0])


def _with_pulses(
    profile: Profile, period: float, t: np.ndarray, net: np.ndarray, slots: int
) -> Profile:
    """Empty pulses at the highest peaks of the gain. They grow only if that pays."""
    net = np.nan_to_num(net, nan=-np.inf)
    peaks = np.flatnonzero((net > 0) & (net >= np.roll(net, 1)) & (net > np.roll(net, -1)))
    at = profile.at
    for time in t[peaks[np.argsort(-net[peaks])]]:
        distance = abs((at - time + period / 2) % period - period / 2)
        if len(at) < slots and distance.min(initial=np.inf) > _APART * period:
            at = np.append(at, time)
    strengths = np.pad(profile.strengths, (0, len(at) - len(profile.at)))
    return dataclasses.replace(profile, at=at, strengths=strengths)
