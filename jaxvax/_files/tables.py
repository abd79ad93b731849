"""CSV tables of values over time, as people and spreadsheets save them."""

import datetime
import functools
import itertools
import re
from typing import NamedTuple

from .._errors import InputError, located, suggest
from .._limits import MAX_EVENTS
from .cells import NUMBER, Row, check_marks, heading_name, read_rows
from .dates import MONTHS, is_date, read_dates

_DAMAGED = re.compile(r"\W*(na|n/a|nan|inf|infinity|null|none|)|#.*|.*\b\d.*", re.IGNORECASE)
_TIME = ("time", "t")
_CALENDAR = re.compile(r"(date|day|week|month|quarter|year|time)s?([ _].*)?|start")
_VALUE = ("value", "values")


class Columns(NamedTuple):
    """A table's numbers. Without times, the values are at equal steps over the season."""

    times: tuple[float, ...] | None
    values: tuple[float, ...]
    heading: str = ""
    """What stands above the times, which may name their unit."""
    dates: tuple[datetime.date, ...] = ()
    """In place of times."""
    by_month: bool = False
    """Whether the rows are months of the calendar, whose times count from January."""


@functools.lru_cache(maxsize=32)
def read_columns(text: str, column: str | None = None) -> Columns:
    """The time column, if there is one, and the value column of this name."""
    rows, delimiter = read_rows(text, MAX_EVENTS)
    header = _find_header(rows, column)
    heading, rows = (
        ([], rows) if header is None else (rows[header : header + 1], rows[header + 1 :])
    )
    names = heading[0].cells if heading else []
    if len(rows) > MAX_EVENTS:
        raise InputError(f"a table may have {MAX_EVENTS} rows, not {len(rows)}")
    if delimiter == "," and len(names) < 2:
        rows = _join_decimal_commas(rows, names, column)
    for row in rows:
        if names and len(row.cells) > len(names):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has {len(names)}. "
                "Name every column; with decimal commas, separate the columns with ;"
            )
    time, value = _choose_columns(names, rows, column)
    with located("the times"):
        dates = () if time is None else read_dates([row.cell(time) for row in rows])
    check_marks(rows, [value] if dates or time is None else [time, value], delimiter)
    values = tuple(row.number(value) for row in rows)
    if time is None:
        _check_no_gaps([*heading, *rows])
        return Columns(None, values)
    named = all(row.cell(time).casefold() in MONTHS for row in rows)
    if dates:
        times, title = tuple(float(date.toordinal()) for date in dates), ""
    elif named:
        months = [MONTHS[row.cell(time).casefold()] - 1.0 for row in rows]
        # A year may be listed from any month on.
        first = months.index(min(months))
        rows, values = rows[first:] + rows[:first], values[first:] + values[:first]
        times, title = tuple(months[first:] + months[:first]), "time (months)"
    else:
        times = tuple(row.number(time) for row in rows)
        title = " ".join([names[time], *heading[0].units[time : time + 1]]) if names else ""
    for (row, after), before, now in zip(itertools.pairwise(rows), times, times[1:], strict=False):
        if now <= before:
            raise InputError(
                f"line {after.line}: times must increase, but {after.cell(time)} follows "
                f"{row.cell(time)}"
            )
    return Columns(times, values, title, dates, named)


def _has_known_heading(row: Row, column: str | None) -> bool:
    names = set(map(heading_name, row.cells))
    dated = len(names) > 1 and any(map(_CALENDAR.fullmatch, names))
    return not row.has_number and (
        dated or bool(names & {*_TIME, *_VALUE, heading_name(column or "t")})
    )


def _find_header(rows: list[Row], column: str | None) -> int | None:
    """The position of the header, if there is one. Whatever is above it is a title."""
    numeric = [i for i, row in enumerate(rows) if row.has_number]
    if not numeric:
        raise InputError("there are no rows of numbers. Write time,value on each line")
    headers = [i for i, row in enumerate(rows[: numeric[-1]]) if _has_known_heading(row, column)]
    if headers:
        for row in rows[: headers[-1]]:
            if sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells) >= min(2, len(row.cells)):
                raise InputError(f"line {row.line} has numbers above the header; give one table")
        return headers[-1]
    first = numeric[0]
    if first == 0:
        return None
    above = rows[first - 1]
    if len(above.cells) == len(rows[first].cells) == 1 and (
        first > 1 or _DAMAGED.fullmatch(above.cells[0])
    ):
        raise InputError(
            f"line {above.line}: {above.cells[0][:40]!r} is either the header or a damaged "
            "number. Head the column 'value'"
        )
    return first - 1


def _join_decimal_commas(rows: list[Row], names: list[str], column: str | None) -> list[Row]:
    """Settle whether `1,5` is one value or two, where no header of two names does."""
    joined = [Row(row.line, [",".join(row.cells)]) for row in rows]
    split = [row for row in rows if len(row.cells) > 1]
    if not split or not all(re.fullmatch(r"[+-]?\d+(,\d+)?", row.cells[0]) for row in joined):
        return rows
    if names and heading_name(names[0]) in (*_VALUE, heading_name(column or "value")):
        return joined
    raise InputError(
        f"line {split[0].line}: {','.join(split[0].cells)} is either a time and a value, or one "
        "value with a decimal comma. Start the table with the header 'time,value' or 'value'"
    )


def _choose_columns(
    headings: list[str], rows: list[Row], column: str | None
) -> tuple[int | None, int]:
    """The positions of the times and of the values."""
    cells = [(i, cell) for row in rows for i, cell in enumerate(row.cells)]
    used = sorted({i for i, cell in cells if NUMBER.fullmatch(cell) or is_date(cell)})
    if not headings:
        if column is not None or len(used) > 2:
            raise InputError("the table needs a header that names its columns, as in time,value")
        return (used[0] if len(used) == 2 else None), used[-1]
    names = [heading_name(heading) for heading in headings]
    time = _time_column(names, used, column)
    others = [i for i in range(len(names)) if i != time and names[i]]
    if column is not None:
        found = [i for i in others if column.casefold() in (names[i], headings[i].casefold())]
        if not found:
            hint = suggest(column, [headings[i] for i in others])
            raise InputError(f"there is no column of values named {column!r}. {hint}")
    else:
        found = [i for i in others if names[i] in _VALUE] or [i for i in others if i in used]
    if not found:
        raise InputError("there is no column of values. Write time,value on each line")
    if len(found) > 1:
        listed = ", ".join(headings[i] for i in found[:20])
        raise InputError(f'several columns hold values ({listed}); pick one with column = "name"')
    return time, found[0]


def _time_column(names: list[str], used: list[int], column: str | None) -> int | None:
    found = [i for i, name in enumerate(names) if name in _TIME]
    found = found or [i for i, name in enumerate(names) if _CALENDAR.fullmatch(name)]
    if len(found) == 1:
        return found[0]
    if not found and len(list(filter(None, names))) == len(used) == 1:
        return None
    first = names[used[0]]
    if not found and len(used) == 2 and first not in ("", *_VALUE, heading_name(column or "")):
        return used[0]
    raise InputError("it is not clear which column holds the times; name exactly one 'time'")


def _check_no_gaps(rows: list[Row]) -> None:
    for before, row in itertools.pairwise(rows):
        if row.line > before.line + 1:
            raise InputError(
                f"line {before.line + 1} has no value, and without times it may be a missing "
                "step. Remove the line, or add a time column"
            )
