"""The dates and named months in a study, and the times that they stand for."""

import copy
import datetime
import math
from collections.abc import Iterator
from typing import Any

from .._clock import NEARLY, YEAR, Clock
from .._errors import InputError, located
from .dates import MONTHS, is_date, is_whole_month, read_dates

_WINDOWS = "budget.blackout", "budget.blackout.*"
_BREAKS = "model.breaks.*"
_TIMES = (
    "deadline.at",
    "schedule.pulses.*.at",
    "schedule.pulses.*.date",
    "schedule.campaigns.*.start",
    _BREAKS,
)


def dates_as_text(table: dict[str, Any]) -> dict[str, Any]:
    """A study's table, changed so that JSON can hold it. A date in any other place is refused."""
    for pattern in (*_TIMES, *(f"{each}.*.*" for each in _WINDOWS), "deadline.start"):
        for holder, key, _ in _places(table, pattern):
            if isinstance(holder[key], datetime.date):
                holder[key] = holder[key].isoformat()
    return table


def with_times(table: dict[str, Any]) -> dict[str, Any]:
    """A copy of a study's table, with each date as a time. A fault of another kind is left in."""
    table = copy.deepcopy(table)
    clock = Clock(str(_entry(table, "model.time_unit") or "time"))
    for holder, key, place in _places(table, "deadline.start"):
        with located(place):
            dates = read_dates([str(holder[key])])
            if not dates:
                raise InputError(f"expected a date, such as 2027-01-01, not {holder[key]!r}")
            holder[key], clock = dates[0], clock._replace(start=dates[0])
            clock.time_of(dates[0])
    for pattern in _TIMES:
        period = _period(table, pattern.partition(".")[0])
        for holder, key, place in _places(table, pattern):
            # A break may be a formula, such as 1/2/3.
            if pattern != _BREAKS or is_date(str(holder[key])):
                with located(place):
                    holder[key] = _time(holder[key], clock, period)
    period, deadline = _period(table, "budget"), _entry(table, "deadline.at")
    for pattern in _WINDOWS:
        for holder, key, place in _places(table, pattern):
            if isinstance(holder[key], list) and all(map(_is_pair, holder[key])):
                with located(place):
                    holder[key] = _windows(holder[key], clock, period, deadline)
    for holder, _, place in _places(table, "schedule.pulses.*.date"):
        at, date = holder.setdefault("at", holder["date"]), holder["date"]
        if _is_number(at) and _is_number(date) and abs(at - date) * (clock.days or 1.0) > 1:
            raise InputError(f"{place}: this is not the date of t = {at:g}. Give one of the two")
    return table


def _period(table: dict[str, Any], section: str) -> Any:
    """That with which a section's times repeat, or None. For a range it is the shortest."""
    period = _entry(table, f"{section}.period")
    if period is None and section == "budget" and "deadline" not in table:
        return _entry(table, "model.season")
    return period[0] if isinstance(period, list) and period else period


def _time(value: Any, clock: Clock, period: Any, *, closes: bool = False) -> Any:
    """A day that `closes` a window is part of it, and so is all of a month."""
    this_year = clock.start.year if clock.start and (clock.days or 0) > 28 else math.inf
    if _is_number(value) and this_year - 1 <= value < this_year + 100:
        raise InputError(
            f"{value:g} looks like a year, but a number counts {clock.unit} from {clock.start}. "
            f"Write a date, such as {int(value)}-12-31"
        )
    if not isinstance(value, str):
        return value
    if month := _month(value):
        return _time_of_year(month, clock, period, closes=closes)
    for date in read_dates([value]):
        if closes and date.year < datetime.MAXYEAR:
            after = date + datetime.timedelta(31 if is_whole_month(value) else 1)
            date = after.replace(day=1) if is_whole_month(value) else after
        time = clock.time_of(date)
        if _is_number(period) and (time - period) * (clock.days or 1.0) > 1:
            raise InputError(
                f"{value} is past the first period, and what has a period repeats from "
                f"{clock.start} on. Give a date in the first period, or remove `period`"
            )
        return time
    return value


def _time_of_year(month: int, clock: Clock, period: Any, *, closes: bool) -> float:
    """When a month begins or ends, in a period of one year. With no calendar, January is first."""
    if not _is_number(period) or abs(period * (clock.days or 0) / YEAR - 1) > NEARLY:
        raise InputError(
            "a month needs its year, as in 'March 2027'; or else a `period` of one year, with "
            'time_unit set to "days", "weeks", "months" or "years"'
        )
    share = (month - 1 + closes) / 12
    if clock.start:
        first = datetime.date(clock.start.year, (month - 1 + closes) % 12 + 1, 1)
        first = first if first >= clock.start else first.replace(year=first.year + 1)
        share = (first - clock.start).days / YEAR or float(closes)
    return share * period


def _windows(given: list[list[Any]], clock: Clock, period: Any, deadline: Any) -> list[list[Any]]:
    """Blackouts as times, without what is in the past."""
    windows = []
    for window in given:
        for start, end in _each_year(window, clock, deadline) if period is None else [window]:
            times = [_time(start, clock, period), _time(end, clock, period, closes=True)]
            if clock.start and all(map(_is_number, times)):
                if period is None and isinstance(end, str) and times[1] <= times[0]:
                    raise InputError(f"the window from {start} to {end} ends before it begins")
                times = [max(time, 0.0) for time in times]
            windows.append(times)
    return windows


def _each_year(window: list[Any], clock: Clock, deadline: Any) -> list[list[Any]]:
    """A window between two named months comes back every year until the deadline."""
    (first, last), end = map(_month, window), _is_number(deadline) and clock.date_of(deadline)
    if not (first and last and end and clock.start):
        return [window]
    years = range(clock.start.year - (last < first), end.year + 1)
    return [[f"{year}-{first:02}", f"{year + (last < first)}-{last:02}"] for year in years]


def _month(value: Any) -> int | None:
    return MONTHS.get(str(value).strip().casefold())


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _entry(table: dict[str, Any], path: str) -> Any:
    return next((holder[key] for holder, key, _ in _places(table, path)), None)


def _places(holder: Any, path: str, place: str = "") -> Iterator[tuple[Any, Any, str]]:
    """Each holder and key at a path, in which * stands for every entry; and the path as text."""
    step, _, rest = path.partition(".")
    keys = list(holder) if isinstance(holder, dict) else []
    keys = range(len(holder)) if isinstance(holder, list) else keys
    for key in (key for key in keys if step in ("*", key)):
        if rest:
            yield from _places(holder[key], rest, f"{place}{key}.")
        else:
            yield holder, key, f"{place}{key}"
