"""The cells of a CSV file, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._errors import InputError

NUMBER = re.compile(r"[+-]?[.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments.
COMMENT = re.compile(r'[\s\ufeff]*"?(sep=|#(?!N/A|[A-Z/0]+[!?]))')
# A bracket of numbers, such as the ages [0,5), is no unit. Nor is ArviZ's ('posterior', 'beta').
_UNIT = re.compile(r"([(\[](?!'|([\d.,;\s+eE-]*\d[\s,;+]*(Inf|inf)?)[)\]]).*[)\]])?")


class Row(NamedTuple):
    """The cells of one line, up to the last that is not blank."""

    line: int
    cells: list[str]
    units: tuple[str, ...] = ()
    """The next line's cells, if it holds only units in brackets."""

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def has_number(self) -> bool:
        return any(map(NUMBER.fullmatch, self.cells))

    def number(self, index: int) -> float:
        """The finite number in a cell, with either decimal mark."""
        cell = self.cell(index)
        try:
            value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            shown = repr(cell[:40]) if cell else "an empty cell"
            raise InputError(
                f"line {self.line}, column {index + 1}: {shown} is not a finite number"
            )
        return value


def read_rows(text: str, most: int) -> tuple[list[Row], str]:
    """The rows and their delimiter. Far more lines than the `most` rows are refused unread."""
    # Files that were joined end to end keep their byte-order marks.
    lines = text.replace("\ufeff", "").rstrip("\n\t ,;").split("\n")
    if len(lines) > 8 * most + 100:
        raise InputError(f"a table may have {most} rows, and this has {len(lines)} lines")
    lines = ["" if COMMENT.match(line) else line for line in lines]
    delimiter = _find_delimiter(lines)
    return _split(lines, delimiter), delimiter


def _find_delimiter(lines: list[str]) -> str:
    """The mark on most lines of numbers. A comma may be a decimal mark, so it comes late."""
    data = [line.strip(" \t") for line in lines if re.search("[0-9]", line)]
    for delimiter in ";\t|, ":
        if 2 * sum(delimiter in line for line in data) > len(data):
            return delimiter
    return ","


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows, without those that are blank or hold only units in brackets."""
    text = "\n".join(line.strip(" ") for line in lines).replace("\u2212", "-")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            under_header = bool(rows) and not rows[-1].has_number
            if not all(_UNIT.fullmatch(cell) or (cell == "-" and under_header) for cell in cells):
                rows.append(Row(reader.line_num, cells))
            elif cells and rows:
                rows[-1] = rows[-1]._replace(units=tuple(cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return rows


def heading_name(cell: str) -> str:
    """A heading without its letter case or a unit in brackets."""
    return re.split(r"[(\[]", cell)[0].strip().casefold()


def is_count(numbers: Sequence[float]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(list(numbers) == list(range(start, start + len(numbers))) for start in (0, 1))


def check_marks(rows: list[Row], columns: Iterable[int], delimiter: str) -> None:
    """Refuse numbers in which a comma or a point may separate thousands."""
    cells = sorted((row.line, row.cell(i)) for i in columns for row in rows)
    numbers = [(line, cell) for line, cell in cells if NUMBER.fullmatch(cell)]
    commas, points = ([(line, cell) for line, cell in numbers if mark in cell] for mark in ",.")
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        raise InputError(
            f"line {line}, {cell}: the numbers have both commas and points. "
            "Use one decimal mark, and no separator for thousands"
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise InputError(
            f"line {line}: {cell} is either {cell[:-4]}{cell[-3:]} or {cell[:-4]}.{cell[-3:]}0. "
            "Write it in one of those ways"
        )
