"""Dates in a study and its tables, and the times that they stand for."""

import contextlib
import copy
import datetime
import re
from collections.abc import Iterator, Sequence
from typing import Any

from .._clock import Clock
from .._errors import InputError, located

_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, None)
}
_PARTS = re.compile(r"[a-z]+|\d+")
_DATE = re.compile(r"(\d+(st|nd|rd|th)?|[a-z]+)([ ,./-]+(\d+(st|nd|rd|th)?|[a-z]+)){1,2}")
_MIDNIGHT = re.compile(r"[t ]00:00(:00)?$")
_BREAKS = "model.breaks.*"
_TIMES = (
    "deadline.at",
    "schedule.pulses.*.at",
    "schedule.pulses.*.date",
    "schedule.campaigns.*.start",
    "budget.blackout.*.*",
    "budget.blackout.*.*.*",
    _BREAKS,
)


def dates_as_text(table: dict[str, Any]) -> dict[str, Any]:
    """A study's table, changed so that JSON can hold it. A date in any other place is refused."""
    for pattern in (*_TIMES, "deadline.start"):
        for holder, key, _ in _places(table, pattern.split(".")):
            if isinstance(holder[key], datetime.date):
                holder[key] = holder[key].isoformat()
    return table


def is_date(text: str) -> bool:
    """Whether a text has the form of a date with its year."""
    with contextlib.suppress(InputError):
        return _readings(text) is not None
    return False


def read_dates(texts: Sequence[str]) -> tuple[datetime.date, ...]:
    """The dates of a column, which share one order of day and month. Numbers give none.

    Raises:
        InputError: If they can be read in two ways, or only some are dates.
    """
    readings = [_readings(text) for text in texts]
    if not any(each is not None for each in readings):
        return ()
    for text, each in zip(texts, readings, strict=True):
        if not each or not any(each):
            raise InputError(f"{text[:40]!r} is not a date. Write year-month-day, as in 2027-03-01")
    whole = [column for column in zip(*filter(None, readings), strict=True) if all(column)]
    if not whole:
        raise InputError("some dates have the day first, and some the month. Write year-month-day")
    for text, one, other in zip(texts, whole[0], whole[-1], strict=True):
        if one != other:
            raise InputError(f"{text!r} is either {one} or {other}. Write it as one of these")
    return whole[0]


def _readings(text: str) -> tuple[datetime.date | None, datetime.date | None] | None:
    """With the day before the month, and after it; or None if the text is nothing like a date."""
    text = _MIDNIGHT.sub("", text.strip().casefold())
    parts = [part for part in _PARTS.findall(text) if part not in ("st", "nd", "rd", "th")]
    words = [part for part in parts if part.isalpha()]
    is_sum = len(parts) == 2 and not words and not re.fullmatch(r"\d{4}[-/]\d\d", text)
    if not _DATE.fullmatch(text) or is_sum or not MONTHS.keys() >= set(words):
        return None
    years = [part for part in parts if part.isdigit() and len(part) == 4]
    if len(years) != 1 or parts[1:-1] == years:
        raise InputError(f"{text[:40]!r} has no clear year. Write year-month-day, as in 2027-03-01")
    rest = [part for part in parts if part is not years[0]]
    first, second = [*(MONTHS.get(part) or int(part) for part in rest), 1][:2]
    month_first = rest[0].isalpha() or len(rest) == 1 or (parts[0] == years[0] and not words)
    orders = [(second, first), (first, second)]
    orders = [orders[month_first]] * 2 if words or month_first else orders
    one, other = (_date(int(years[0]), *order) for order in orders)
    return one, other


def _date(year: int, month: int, day: int) -> datetime.date | None:
    with contextlib.suppress(ValueError, OverflowError):
        return datetime.date(year, month, day)
    return None


def with_times(table: dict[str, Any]) -> dict[str, Any]:
    """A copy of a study's table, with each date as a time. A fault of another kind is left in."""
    table, clock = copy.deepcopy(table), Clock()
    for holder, key, place in _places(table, ["deadline", "start"]):
        with located(place):
            dates = read_dates([str(holder[key])])
            if not dates:
                raise InputError(f"expected a date, such as 2027-01-01, not {holder[key]!r}")
            model, holder[key] = table.get("model"), dates[0]
            unit = model.get("time_unit") if isinstance(model, dict) else None
            clock = Clock(str(unit or "time"), dates[0])
            clock.time_of(dates[0])
    for pattern in _TIMES:
        for holder, key, place in _places(table, pattern.split(".")):
            # A break may be a formula, such as 1/2/3.
            if isinstance(text := holder[key], str) and (is_date(text) or pattern != _BREAKS):
                with located(place):
                    holder[key] = _time(text, clock, closes="blackout" in place and key == 1)
    for holder, key, place in _places(table, ["budget", "blackout"]):
        with located(place):
            holder[key] = _from_today(holder[key]) if clock.start else holder[key]
    for holder, _, place in _places(table, ["schedule", "pulses", "*", "date"]):
        at, date = holder.setdefault("at", holder["date"]), holder["date"]
        numbers = all(isinstance(each, int | float) for each in (at, date))
        if numbers and abs(at - date) * (clock.days or 1.0) > 1:
            raise InputError(f"{place}: this is not the date of t = {at:g}. Give one of the two")
    return table


def _time(text: str, clock: Clock, *, closes: bool) -> float | str:
    """A day that `closes` a window is part of it, and so is all of a month."""
    for date in read_dates([text]):
        if closes:
            whole_month = len(_PARTS.findall(text.casefold())) == 2
            after = date + datetime.timedelta(31 if whole_month else 1)
            date = after.replace(day=1) if whole_month else after
        return clock.time_of(date)
    return text


def _from_today(windows: Any) -> Any:
    """Blackouts without what is in the past."""
    if isinstance(windows, dict):
        return {name: _from_today(own) for name, own in windows.items()}
    with contextlib.suppress(TypeError):
        return [[max(time, 0.0) for time in window] for window in windows]
    return windows


def _places(holder: Any, path: Sequence[str], place: str = "") -> Iterator[tuple[Any, Any, str]]:
    """Each holder and key at a path, in which * stands for every entry; and the path as text."""
    keys = list(holder) if isinstance(holder, dict) else []
    keys = range(len(holder)) if isinstance(holder, list) else keys
    for key in (key for key in keys if path[0] in ("*", key)):
        if len(path) == 1:
            yield holder, key, f"{place}{key}"
        else:
            yield from _places(holder[key], path[1:], f"{place}{key}.")
