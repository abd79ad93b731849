"""Numbers, shares and times as a planner would write them."""

import dataclasses
import datetime
import math

from .._clock import YEAR, Clock
from ..plot._axes import unit_of

NEVER = math.log(1e12)
"""The logarithm of a time for which no model holds, whether it is in days or in years."""
ENDLESS = 60
"""No prefactor brings a wait of e to this power within any lifetime."""
_MONTHS = "January February March April May June July August September October November December"


def count(value: float) -> str:
    """Three digits of a number of cases or doses."""
    rounded = float(f"{value:.3g}")
    for size, word in ((1e9, " billion"), (1e6, " million")):
        if rounded >= size:
            return f"{rounded / size:,g}{word}"
    return f"{rounded:,g}"


def percent(share: float) -> str:
    """A share with two or three digits, and never as 100% unless it is."""
    return "over 99.9%" if 0.9995 <= share < 1 else f"{100 * share:.{3 if share >= 0.1 else 2}g}%"


@dataclasses.dataclass(frozen=True)
class Units:
    """The study's unit of time. One that the calendar has is converted where that reads better."""

    label: str
    start: datetime.date | None = None

    @property
    def _one(self) -> str:
        return "unit of time" if self.label == "time" else unit_of(self.label).removesuffix("s")

    @property
    def _several(self) -> str:
        if self.label == "time":
            return "units of time"
        return f"{self._one}s" if len(self._one) > 2 and self.year else unit_of(self.label)

    @property
    def year(self) -> float | None:
        """The length of a year in this unit, if it is known."""
        days = Clock(self.label).days
        return days and YEAR / days

    @property
    def per(self) -> str:
        """The words after a rate, once it is multiplied by `scale`."""
        return "a year" if self.year else f"per {self._one}"

    @property
    def scale(self) -> float:
        """The time that `per` stands for."""
        return self.year or 1.0

    def span(self, length: float) -> str:
        """A length of time."""
        if self.year == 1 and length < 0.999:
            return Units("days").span(YEAR * length)
        number = f"{length:.3g}" if length < 100 else f"{length:,.0f}"
        return f"{number} {self._one if number == '1' else self._several}"

    def every(self, period: float) -> str:
        """How often something is repeated."""
        return f"every {self.span(period).removeprefix('1 ')}"

    def date(self, time: float, origin: str) -> str:
        """A time after an origin, such as "the start of each year"."""
        return f"at {origin}" if time < 1e-9 else f"{self.span(time)} after {origin}"

    def day(self, time: float) -> str | None:
        """The date of a time, if t = 0 has one."""
        date = Clock(self.label, self.start).date_of(time)
        return date and f"{date.day} {_MONTHS.split()[date.month - 1]} {date.year}"

    def by(self, deadline: float, word: str = "by") -> str:
        """A deadline, after `word` if it is a date."""
        if day := self.day(deadline):
            return f"{word} {day}"
        return f"{'within' if word == 'by' else 'after'} {self.span(deadline)}"

    def wait(self, log_time: float) -> str:
        """A mean time to two digits, from its natural logarithm."""
        if log_time > NEVER:
            return "never, in practice"
        return f"{count(float(f'{math.exp(log_time):.2g}'))} {self._several}"
