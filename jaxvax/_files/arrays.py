"""CSV files of values by group: a column, or a matrix such as that of contacts."""

import re
from collections.abc import Sequence
from typing import Any

from .._errors import InputError, suggest
from .._limits import MAX_SPECIES
from .._model.groups import Labels
from .cells import NUMBER, Row, check_marks, heading_name, read_rows


def read_array(text: str, axes: Sequence[Labels], column: str | None) -> list[Any]:
    """The values in the order of the labels. A matrix has a row for each of the first index."""
    rows, delimiter = read_rows(text, MAX_SPECIES)
    if len(axes) == 1:
        return _vector(rows, delimiter, axes[0], column)
    if len(axes) != 2 or column is not None:
        raise InputError("a file holds a column for one index, or a matrix for two")
    return _matrix(rows, delimiter, *axes)


def _vector(rows: list[Row], delimiter: str, labels: Labels, column: str | None) -> list[float]:
    if column is None and sum(row.has_number for row in rows) == 1 < len(labels):
        return _matrix(rows, delimiter, ("1",), labels)[0]
    header, body = _split(rows, len(labels), 1)
    width = max(len(row.cells) for row in body)
    names = header.cells if header and len(header.cells) >= width else []
    numeric = [i for i in range(width) if NUMBER.fullmatch(body[0].cell(i))]
    if delimiter == "," and not names and len(numeric) == width > 1:
        raise InputError(
            f"line {body[0].line}: {','.join(body[0].cells)[:40]} may have a decimal comma. "
            "Add a header that names every column"
        )
    found = [i for i in numeric if i or width == 1 or not _is_count([r.cell(0) for r in body])]
    if column is not None:
        found = [
            i for i, n in enumerate(names) if column.casefold() in (n.casefold(), heading_name(n))
        ]
        if not found:
            raise InputError(f"there is no column named {column!r}. {suggest(column, names)}")
    if len(found) != 1:
        raise InputError(
            'it is not clear which column holds the values; pick one with column = "name"'
        )
    others = [[row.cell(i) for row in body] for i in range(width) if i != found[0]]
    matching = [
        cells for cells in others if sorted(map(_plain, cells)) == sorted(map(_plain, labels))
    ]
    worded = [cells for cells in others if all(cells) and not all(map(NUMBER.fullmatch, cells))]
    check_marks(body, found, delimiter)
    order = _order([*matching, *worded, []][0], labels, "rows")
    return [body[i].number(found[0]) for i in order]


def _matrix(rows: list[Row], delimiter: str, down: Labels, across: Labels) -> list[list[float]]:
    header, body = _split(rows, len(down), len(across))
    first = len(body[0].cells) - len(across)
    for row in body:
        if first > 1 or len(row.cells) != first + len(across):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells. Give {len(across)} numbers in each "
                "row, with or without a label before them"
            )
    names = [row.cells[0] for row in body] if first else []
    heads = header.cells[-len(across) :] if header and len(header.cells) >= len(across) else []
    if first and not heads and all(map(NUMBER.fullmatch, names)) and not _is_count(names):
        raise InputError(f"the rows have {len(across) + 1} numbers, for {len(across)} labels")
    columns = [first + i for i in _order(heads, across, "columns")]
    check_marks(body, columns, delimiter)
    order = _order(names, down, "rows") if len(down) > 1 else [0]
    # Rows with no labels of their own could follow the header or the study.
    if not names and down == across and columns != sorted(columns):
        raise InputError("the columns are not in the group's order, so label the rows too")
    return [[body[i].number(j) for j in columns] for i in order]


def _split(rows: list[Row], height: int, width: int) -> tuple[Row | None, list[Row]]:
    """The last `height` rows and the one above them, if all that is higher up is a title."""

    def is_data(row: Row) -> bool:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells) >= width

    above, body = rows[:-height], rows[-height:]
    extra = [row for row in above if is_data(row) and len(row.cells) >= len(body[0].cells) - 1]
    if width > 1 and extra == above[-1:] != [] and _is_count(extra[0].cells[-width:]):
        extra = []
    if extra or len(body) < height or not is_data(body[0]):
        raise InputError(
            f"give {height} rows of {width} number(s), one row for each label; "
            f"there are {sum(map(is_data, rows))}"
        )
    return (above[-1] if above else None), body


def _order(names: list[str], labels: Labels, what: str) -> list[int]:
    """Where each label is. Names that only count, or a group that does, leave the order as is."""
    plain, wanted = list(map(_plain, names)), list(map(_plain, labels))
    if sorted(plain) == sorted(wanted) and len(set(plain)) == len(plain):
        return [plain.index(label) for label in wanted]
    if not names or _is_count(names) or _is_count(labels):
        return list(range(len(labels)))
    label = next((x for x in labels if _plain(x) not in plain), labels[0])
    raise InputError(f"the {what} are labelled, but none is {label!r}. {suggest(label, names)}")


def _plain(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label.casefold()).strip("_")


def _is_count(cells: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..., as pandas and R (V1, X1) number things."""
    bare = [cell.lstrip("VX") for cell in cells]
    return any(bare == [str(start + i) for i in range(len(cells))] for start in (0, 1))
