"""Drafts of a few pulses and campaigns: where descents set out, and how a plan is tidied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._control.profile import SLIVER, SPACING, Admissible, Profile
from .._control.shapes import Draft
from .task import NEAR

_SLIGHT = 2e-3
"""This share of a budget is no dose."""
_BRISK = 4
"""With neither pulses nor a cap, a campaign runs at so many times the mean rate."""
_GOLDEN = 0.618
"""Its multiples spread evenly, however many there are."""


class Dose(NamedTuple):
    """A campaign, or with no length a pulse."""

    control: int
    start: float
    length: float
    size: float
    """The rate or the strength."""


def single(
    blank: Draft, date: float, controls: Sequence[int], most: float = np.inf, factor: float = 1.0
) -> Draft:
    """About `factor` budgets, as fast as they can be given from the first day from `date` on."""
    doses = []
    for control in controls:
        admissible = blank.admissible_sets[control]
        left = factor * admissible.rate * blank.period / len(controls)
        for start, end in admissible.open_windows(blank.period):
            if end <= date or not left > 0:
                continue
            start = max(start, date)
            if admissible.strongest:
                doses.append(Dose(control, start, 0.0, min(left, admissible.strongest)))
                break
            rate = admissible.cap if np.isfinite(admissible.cap) else _BRISK * admissible.rate
            length = min(left / rate, end - start)
            doses.append(Dose(control, start, length, rate))
            left = left - length * rate if length == end - start else 0.0
    return _drafted(blank, doses, most)


def even(blank: Draft, most: float = np.inf) -> Draft:
    """A level rate in every window."""
    doses = []
    for control, admissible in enumerate(blank.admissible_sets):
        windows = admissible.open_windows(blank.period)
        time = sum(end - start for start, end in windows) * len(blank.admissible_sets)
        for start, end in windows:
            rate = min(admissible.rate * blank.period / time, admissible.cap / 2)
            doses.append(Dose(control, start, end - start, rate))
    return _drafted(blank, doses, most)


def in_rounds(
    blank: Draft, first: float, last: float, more: int, most: float = np.inf, factor: float = 1.0
) -> Draft:
    """About `factor` budgets in evenly spaced rounds, between two shares of the open time.

    Each control has `more` rounds than its part of the budget pays for in full. Where they do not
    fit, they spread further. A control that has no rounds gives its part at the first date.
    """
    doses, count = [], len(blank.admissible_sets)
    for control, admissible in enumerate(blank.admissible_sets):
        if not admissible.rounds:
            doses += _doses(single(blank, first * blank.period, [control], 1, factor / count))
            continue
        rounds = max(min(int(admissible.rounds / count + 1e-6) + more, most // count), 1)
        dates = _spaced(admissible, blank.period, first, last, int(min(rounds, blank.pulses)))
        size = admissible.strongest * min(
            factor * admissible.rounds / count / max(len(dates), 1), 1
        )
        doses += [Dose(control, date, 0.0, size) for date in dates]
    return _drafted(blank, doses, min(most, len(doses)))


def _spaced(
    admissible: Admissible, period: float, first: float, last: float, count: int
) -> list[float]:
    """Dates outside the blackouts that keep the least interval. There may be room for fewer."""
    windows, gap = np.array(admissible.open_windows(period)), SPACING * admissible.interval
    if not len(windows):
        return []
    ends = np.cumsum(np.diff(windows)[:, 0])
    room = ends[-1] * (1 - 1e-9) - (0.0 if admissible.once else gap)
    width = min(max((last - first) * room, (count - 1) * gap), room)
    wanted = min(first * room, room - width) + np.linspace(0, width, count)
    wanted += (windows[:, 1] - ends)[np.searchsorted(ends, wanted, "right").clip(max=len(ends) - 1)]
    dates: list[float] = []
    for date in wanted:
        earliest = max(date, dates[-1] + gap * (1 - 1e-9) if dates else 0.0)
        dates += [float(max(earliest, start)) for start, end in windows if earliest < end][:1]
    return dates


def scattered(blank: Draft, rng: np.random.Generator, count: int, most: float) -> Draft:
    """So many doses of each control, of random sizes on random dates."""
    doses = []
    for control, admissible in enumerate(blank.admissible_sets):
        windows, taken = admissible.open_windows(blank.period), []
        for _ in range(count * bool(windows)):
            start, end = windows[rng.integers(len(windows))]
            date = rng.uniform(start, end)
            amount = admissible.rate * blank.period * rng.random() / count
            length = 0.0 if admissible.strongest else min(1.2 * amount / admissible.cap, end - date)
            if not any(a < date + length and date < b for a, b in taken):
                doses.append(
                    Dose(control, date, length, admissible.cap / 1.2 if length else amount)
                )
                taken.append((date, date + length))
    return _drafted(blank, [doses[i] for i in rng.permutation(len(doses))], most)


def first_doses(draft: Draft, most: float) -> Draft:
    """The earliest doses."""
    doses = sorted(_doses(draft), key=lambda dose: dose.start)
    return _drafted(draft, doses, min(most, len(doses)))


def shifted(draft: Draft, delay: float) -> Draft:
    """Every dose later by `delay`, as far as its window allows."""
    doses = _doses(draft)
    moved = [_within(draft, dose, dose.start + delay, dose.length) for dose in doses]
    return _drafted(draft, moved, len(moved)).scaled(1.0)


def tidied(draft: Draft) -> Draft:
    """With round dates, neighbouring pulses merged, and slight doses dropped."""
    doses: list[Dose] = []
    for dose in sorted(_doses(draft), key=lambda dose: (dose.control, dose.length > 0, dose.start)):
        last = doses[-1] if doses else dose._replace(control=-1)
        near = dose.start - last.start < NEAR * draft.period * (1 - 1e-9)
        if near and (last.control, last.length, dose.length) == (dose.control, 0, 0):
            dose = max(doses.pop(), dose, key=lambda d: d.size)._replace(size=last.size + dose.size)
        doses.append(dose)
    shares = [d.size * (d.length or 1.0) / draft.admissible_sets[d.control].rate for d in doses]
    decimals, kept = 4 - int(np.log10(draft.period) // 1), []
    for dose, share in zip(doses, shares, strict=True):
        start, end = (round(t, decimals) for t in (dose.start, dose.start + dose.length))
        if share > _SLIGHT * sum(shares):
            kept.append(_within(draft, dose, start, end - start or dose.length))
    return _drafted(draft, kept, len(kept)).scaled(1.0)


def _doses(draft: Draft) -> list[Dose]:
    doses = []
    for control, profile in enumerate(draft.tidied(merge_all=True).profiles):
        cells = zip(profile.edges, profile.widths(draft.period), profile.rates, strict=True)
        pulses = zip(profile.at, 0 * profile.at, profile.strengths, strict=True)
        doses += [Dose(control, *map(float, row)) for row in (*pulses, *cells) if row[2]]
    return doses


def _within(draft: Draft, dose: Dose, start: float, length: float) -> Dose:
    """The dose at another time, within the window that it is in."""
    windows = draft.admissible_sets[dose.control].open_windows(draft.period)
    first, last = next(
        w for w in windows if dose.start + dose.length / 2 <= w[1] + SLIVER * draft.period
    )
    length = min(length, last - first)
    return dose._replace(start=min(max(start, first), last - length), length=length)


def _drafted(blank: Draft, doses: list[Dose], most: float) -> Draft:
    """The first `most` doses. Where there is room, pulses of no strength wait on other dates."""
    doses = [dose for dose in doses if dose.size > 0]
    for share in (np.arange(blank.pulses) * _GOLDEN + 0.3) % 1:
        for control, admissible in enumerate(blank.admissible_sets):
            windows = admissible.open_windows(blank.period)
            count = sum(dose.control == control and not dose.length for dose in doses)
            if admissible.strongest and windows and count < blank.pulses:
                start, end = windows[int(share * len(windows))]
                doses.append(Dose(control, start + share * (end - start), 0.0, 0.0))
    profiles = []
    for control in range(len(blank.admissible_sets)):
        own = [dose for dose in doses[: int(min(most, len(doses)))] if dose.control == control]
        pulses = [(dose.start, dose.size) for dose in own if not dose.length]
        profiles.append(Profile.of(pulses, [dose[1:] for dose in own if dose.length], blank.period))
    return blank.with_profiles(profiles)
