"""The times of a table, from the unit that its heading names to that of the model."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from .._clock import NEARLY, UNITS, YEAR, Clock
from .._errors import InputError
from .cells import heading_name, is_count
from .tables import Columns

_ELAPSED = re.compile(r"time|since|elapsed|\bt\b")
_SERIAL = 10_000
"""A spreadsheet counts days from 1900, so its dates are larger than this."""


def model_times(
    columns: Columns, time_unit: str, season: float | None, deadline: float | None
) -> Sequence[float]:
    """The time at which each row starts, in the model's unit."""
    if columns.times is None:
        if season is None:
            raise InputError(
                "a single column divides the season into equal steps, but there is no `season`. "
                "Add a column of times, or set the season"
            )
        return [season * step / len(columns.values) for step in range(len(columns.values))]
    times, unit = columns.times, _unit_in(columns.heading)
    if "date" in _words(columns.heading).split() and times[0] > _SERIAL:
        raise InputError(
            f"under {columns.heading!r}, {times[0]:.0f} looks like a spreadsheet's number for a "
            "date. Save the dates as year-month-day, as in 2027-03-01"
        )
    if unit is None:
        _check_no_calendar(times, columns.heading, season, deadline)
    else:
        length = _length(unit, times, time_unit, season)
        first = _first_number(times, columns.heading, converted=length != 1)
        filled = len(times) * length / season if season and is_count(times) else 1
        if length != 1 and len(times) > 3 and filled < 0.9:
            raise InputError(
                f"its {len(times)} {unit} fill only {filled:.0%} of the season of {season:g}. Give "
                "the whole season; or, if the last value holds, repeat it in a row near the end"
            )
        times = [(time - first) * length for time in times]
    if season is None and deadline is not None and 0 < deadline <= times[0]:
        raise InputError(
            f"it starts at t = {times[0]:g}, when the deadline of {deadline:g} has passed. "
            "Count its times from t = 0"
        )
    return times


def calendar_rows(
    columns: Columns, clock: Clock, season: float | None, deadline: float | None, interpolation: str
) -> tuple[Sequence[float], Sequence[float]]:
    """The times and values of a table by date, or by named month where t = 0 has a date.

    Dates do not repeat, and months do so each year.
    """
    values = np.array(columns.values)
    if columns.dates:
        times = np.array([clock.time_of(date) for date in columns.dates])
    else:
        assert clock.start is not None and columns.times is not None
        year = clock.start.year
        span = clock.date_of(2 * (season or deadline or 0.0)) or clock.start
        years = range(year - 1, span.year + 2)
        days = [datetime.date(y, int(month) + 1, 1) for y in years for month in columns.times]
        times, values = np.array(list(map(clock.time_of, days))), np.tile(values, len(years))
    if season is not None:
        if columns.dates and times[-1] - times[0] > season:
            raise InputError(
                f"its dates span more than the season of {season:g}, in which every rate repeats. "
                "Remove `season`: up to a deadline, rates need not repeat"
            )
        within = (
            (times >= 0) & (times < season * (1 - 1e-3)) if columns.by_month else times < np.inf
        )
        times, first = np.unique(times[within] % season, return_index=True)
        return times.tolist(), values[within][first].tolist()
    if deadline is not None and times[0] >= deadline:
        raise InputError(f"it starts on {columns.dates[0]}, when the deadline has passed")
    if times[0] < 0:
        now = np.interp(0, times, values) if interpolation == "linear" else values[times <= 0][-1]
        times, values = np.append(0.0, times[times > 0]), np.append(now, values[times > 0])
    return times.tolist(), values.tolist()


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _unit_in(heading: str) -> str | None:
    """The unit that a heading names. Its own name comes before what it has in brackets."""
    for text in (heading_name(heading), heading):
        words = re.sub(r"time of (the )?\w+", "", _words(text))
        for unit, (_, spelling) in UNITS.items():
            if re.search(rf"\d ?({spelling})", words):
                raise InputError(f"the times are headed {heading!r}. Give them in single {unit}")
            if re.search(spelling, words):
                return unit
    return None


def _length(unit: str, times: Sequence[float], time_unit: str, season: float | None) -> float:
    """The length of the table's unit in the model's."""
    days = UNITS[unit][0]
    if own_days := Clock(time_unit).days:
        length = days / own_days
        if season is None or length == 1 or unit not in ("months", "quarters", "years"):
            return length
        # These have no fixed length, so a whole number of them fills the season.
        steps = max(1, round(season / length))
        return season / steps if abs(season / steps / length - 1) < NEARLY else length
    if season is None or _may_be_another_unit(days, times[-1], season):
        raise InputError(
            f"its times are in {unit}, and the model's unit of time is not known. Under [model], "
            'set time_unit to "days", "weeks", "months" or "years". If the times are in the '
            "model's own unit, head them 'time'"
        )
    return 1.0


def _may_be_another_unit(days: float, last: float, season: float) -> bool:
    """Whether a table in units of so many days need not share its unit with the season."""
    if last > season * (1 + NEARLY):
        return True
    if any(abs(season * days / (years * YEAR) - 1) < NEARLY for years in (1, 2)):
        return False
    shorter = [other for other in (1, 7, YEAR / 12) if other < days]
    return any(last * days / other <= season * (1 + NEARLY) for other in shorter)


def _first_number(times: Sequence[float], heading: str, *, converted: bool) -> int:
    """The number that t = 0 has. Month 1 is the first month, but the time 1 is its end."""
    if _ELAPSED.search(_words(heading)) or not all(time.is_integer() for time in times):
        return 0
    if not converted:
        return int(times[0] == 1 and is_count(times))
    if times[0] > 1:
        raise InputError(
            f"under {heading!r}, it is not clear whether t = 0 is numbered 0 or 1. "
            "Add a row for that time, with its number"
        )
    return int(times[0] == 1)


def _check_no_calendar(
    times: Sequence[float], heading: str, season: float | None, deadline: float | None
) -> None:
    """Refuse rows that are numbered like months or weeks, and so end long before the season."""
    span, numbered = season or deadline, len(times) >= 4
    if _ELAPSED.search(_words(heading)):
        numbered = len(times) in (12, 24, 26, 52, 53) and (season is not None or times[0] == 1)
    if numbered and is_count(times) and span is not None and span > 2 * len(times):
        raise InputError(
            f"its times count from {times[0]:g} to {times[-1]:g}, and the model runs to {span:g}, "
            "so they may be months or weeks. Name their unit, as in the heading 'month', and set "
            f"time_unit. If they are in the model's unit, add a row for t = {span:g}"
        )
