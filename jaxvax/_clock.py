"""A study's unit of time, and the date of t = 0 if it has one."""

import datetime
import math
import re
from typing import NamedTuple

from ._errors import InputError

YEAR = 365.25
NEARLY = 0.015
"""A span within this share of a year, so of 360 to 370 days, still has twelve months."""
_ROUNDING = 1e-4
"""In days. A time so little before midnight stands for midnight."""
UNITS = {
    "hours": (1 / 24, r"hour|\b(h|hrs?)\b"),
    "days": (1.0, r"day|daily|\b(d|doy)\b"),
    "fortnights": (14.0, r"fortnight|bi ?week"),
    "weeks": (7.0, r"week|\b(w|wks?)\b"),
    "months": (YEAR / 12, r"month|\b(mon?|mths?)\b"),
    "quarters": (YEAR / 4, r"quarter|\bqtr\b"),
    "years": (YEAR, r"year|\b(y|yrs?)\b"),
}
"""In days, with their spellings. The shortest comes first, as "day of year" counts days."""


class Clock(NamedTuple):
    """Turns times into dates and words, and dates into times."""

    unit: str = "time"
    start: datetime.date | None = None

    @property
    def days(self) -> float | None:
        """The length of the unit, if the calendar has it."""
        name = " ".join(re.findall(r"[^\W_]+", self.unit.casefold()))
        known = (days for days, spelling in UNITS.values() if re.fullmatch(f"({spelling})s?", name))
        return next(known, None)

    def time_of(self, date: datetime.date) -> float:
        """The time at which a day begins."""
        if self.start is None:
            raise InputError(
                f"{date} is a date, and the date of t = 0 is not given. Add it under [deadline], "
                "as in start = 2027-01-01"
            )
        if self.days is None:
            raise InputError(
                'dates need a unit of time. Under [model], set time_unit to "days", "weeks", '
                '"months" or "years"'
            )
        return (date - self.start).days / self.days

    def date_of(self, time: float) -> datetime.date | None:
        """The day in which a time falls, if there is a calendar that reaches so far.

        The nearest day would put a round that comes just before a blackout inside it.
        """
        if self.start is None or self.days is None:
            return None
        day = self.start.toordinal() + math.floor(time * self.days + _ROUNDING)
        return datetime.date.fromordinal(day) if 0 < day <= datetime.date.max.toordinal() else None

    def length(self, time: float) -> str:
        """A length of time, with its unit."""
        return f"{time:.4g} {'time units' if self.unit == 'time' else self.unit}"

    def moment(self, time: float) -> str:
        """A date, or else a time with its unit."""
        return str(self.date_of(time) or f"t = {self.length(time)}")


NO_UNIT = Clock()
