"""A schedule as the rows of a timetable."""

import csv
import io
from typing import NamedTuple

from .._files.study import Study
from .._model.drive import with_amounts
from .._model.model import Model
from .._model.schedule import Schedule
from .._text import spreadsheet_text


class Entry(NamedTuple):
    """One thing to do once or in each period. A pulse has no rate, and a formula no strength."""

    control: str
    kind: str
    start: float | None
    length: float | None
    rate: float | str | None
    strength: float | None
    """The integral of u over the entry."""
    coverage: float | None = None


def timetable(schedule: Schedule, model: Model) -> list[Entry]:
    """The parts of a schedule that give any doses: standing rates first, then by time."""
    table, default = with_amounts(model, schedule).to_dict(), next(iter(model.controls), "")
    period, rates = table.get("period"), table.get("rate", {})
    entries = []
    for control, rate in (rates if isinstance(rates, dict) else {default: rates}).items():
        strength = rate * period if period and not isinstance(rate, str) else None
        entries += [Entry(control, "standing rate", None, None, rate, strength)] if rate else []
    for kind in ("pulse", "campaign"):
        for part in table[f"{kind}s"]:
            start, length = part.get("at", part.get("start")), part.get("length", 0.0)
            start = start % period if period else start
            strength = part["strength"] if kind == "pulse" else part["rate"] * length
            entry = Entry(
                part.get("control", default), kind, start, length, part.get("rate"), strength
            )
            entries += [entry._replace(coverage=part.get("coverage"))] if strength else []
    return sorted(entries, key=lambda entry: -1.0 if entry.start is None else entry.start)


def plan_csv(schedule: Schedule, study: Study) -> bytes:
    """The timetable for a spreadsheet. The byte order mark tells Excel that it is UTF-8."""
    text, period = io.StringIO(), schedule.to_dict().get("period")
    writer = csv.writer(text)
    writer.writerow([*Entry._fields[:-1], "period", "time_unit", "study", "coverage", "date"])
    for entry in timetable(schedule, study.model):
        date = None if entry.start is None else study._clock.date_of(entry.start)
        cells = [*entry[:-1], period, study.time_unit, study.title, entry.coverage, date]
        writer.writerow([spreadsheet_text(c) if isinstance(c, str) else c for c in cells])
    return text.getvalue().encode("utf-8-sig")
