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
        if admissible.strongest:
            profile = _with_pulses(profile, period, switching.t, row, draft.pulses)
        profiles.append(profile)
    return draft.with_profiles(profiles, cells=cells)


def redrawn_cells(draft: Draft, switching: Switching, allowed: float) -> Draft:
    """The same schedule on the cells that a smooth optimum needs to lose only `allowed`.

    A cell loses the variance of the best rate over it, times half the curvature and its width. That
    goes as the cube of the width, so the cube roots of the losses are shared out evenly.
    """
    period, plans = draft.period, []
    for profile, admissible, best, curvature in zip(
        draft.tidied().profiles,
        draft.admissible_sets,
        switching.best_rate,
        switching.curvature,
        strict=True,
    ):
        # The best rate is 0, between its bounds, or at the cap. Each change of that gets an edge.
        place = (best > 1e-9 * admissible.rate).astype(int) + (best > admissible.cap * (1 - 1e-9))
        turns = (switching.t - switching.width / 2)[place != np.roll(place, 1)]
        kept = np.unique([*turns, *admissible.walls % period]) if len(turns) else profile.edges[:1]
        finer = profile.cut(kept, period)
        cell, size = finer.cell_at(switching.t, period), len(finer.edges)
        weight = switching.width * curvature / 2
        mean = np.bincount(cell, weight * best, size) / (np.bincount(cell, weight, size) + 1e-300)
        roots = np.cbrt(np.bincount(cell, weight * (best - mean[cell]) ** 2, size))
        plans.append((finer, kept, np.append(0.0, np.cumsum(roots + 1e-6 * roots.max() + 1e-100))))
    whole = sum(marks[-1] for *_, marks in plans)
    needed = max(marks[-1] * np.sqrt(whole / allowed) + len(kept) for _, kept, marks in plans)
    cells = draft.cells
    while cells < min(needed, MOST_CELLS) or cells < 2 * max(len(kept) for _, kept, _ in plans):
        cells *= 2
    profiles = (_evenly_cut(cut, kept, marks, cells, period) for cut, kept, marks in plans)
    return draft.with_profiles(profiles, cells=cells).scaled(1.0)


def _evenly_cut(
    profile: Profile, kept: np.ndarray, marks: np.ndarray, cells: int, period: float
) -> Profile:
    """The profile's means on cells with about equal steps of `marks`, which are at its edges."""
    edges = np.append(profile.edges, profile.edges[0] + period)
    edges = np.append(edges[:-1], edges + period)
    marks = np.append(marks[:-1], marks + marks[-1])
    kept = np.sort((kept - edges[0]) % period) + edges[0]
    ends = np.interp(np.append(kept, kept[0] + period), edges, marks)
    pieces = 1 + np.floor(np.diff(ends) / np.ptp(ends) * (cells - len(kept))).astype(int)
    inner = [
        np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(ends, ends[1:], pieces, strict=False)
    ]
    new = dataclasses.replace(profile, edges=kept[:1], rates=np.zeros(1))
    new = new.cut(np.append(kept, np.interp(np.concatenate(inner), marks, edges)), period)
    smooth = dataclasses.replace(profile, strengths=0 * profile.strengths)
    masses = np.diff(smooth.integral(np.append(new.edges, new.edges[0] + period), period))
    rates = masses / new.widths(period)
    return dataclasses.replace(new, rates=np.where(rates > 1e-9 * rates.max(), rates, 0.0))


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
