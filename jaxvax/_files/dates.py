"""Dates as people write them."""

import contextlib
import datetime
import re
from collections.abc import Sequence

from .._errors import InputError

_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, 4, None)
}
_PARTS = re.compile(r"[a-z]+|\d+")
_DATE = re.compile(r"(\d+(st|nd|rd|th)?|[a-z]+)([ ,./-]+(\d+(st|nd|rd|th)?|[a-z]+)){1,2}")
_MIDNIGHT = re.compile(r"[t ]00:00(:00)?$")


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


def is_whole_month(date: str) -> bool:
    """Whether the text of a date has no day."""
    return len(_PARTS.findall(date.casefold())) == 2


def _date(year: int, month: int, day: int) -> datetime.date | None:
    with contextlib.suppress(ValueError, OverflowError):
        return datetime.date(year, month, day)
    return None
