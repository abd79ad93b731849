"""CSV files of values by group: a column, or a matrix such as that of contacts."""

import itertools
import math
import re
from collections.abc import Sequence

from .._errors import InputError, suggest
from .._limits import MAX_ENTRIES, MAX_SPECIES
from .cells import NUMBER, Row, check_marks, heading_name, read_rows
from .labels import Array, Axis, are_ages, are_labels, check_rows_follow, only_count

_SECOND = {"to", "destination", "contact", "contacted", "contactee", "col", "column", "j"}
"""Words in the heading of what is usually the second index of a matrix."""
_GROUP = {"age", "ages", "agegroup", "group", "band", "class", "category", "label"}


def read_array(text: str, axes: Sequence[Axis], column: str | None) -> Array:
    """The file's values and labels. A matrix has a row for each label of the first index."""
    if len(axes) not in (1, 2):
        raise InputError("a file holds a column for one index, or a matrix for two")
    size = math.prod(len(axis.labels) for axis in axes)
    rows, delimiter = read_rows(text, min(max(size, MAX_SPECIES), MAX_ENTRIES))
    count = sum(row.has_number for row in rows)
    if len(axes) == 1:
        if column is None and 0 < count < min(size, 3) and len(rows[-1].cells) >= size:
            return _one_row(rows, delimiter, axes[0])
        return _vector(rows, delimiter, axes[0], column)
    if column is not None:
        return _long_form(rows, delimiter, axes, column)
    try:
        return _matrix(rows, delimiter, axes)
    except InputError as error:
        if len(rows) <= len(axes[0].labels) + 1 or size == len(axes[0].labels):
            raise
        if len(rows) < size or len(rows[-1].cells) < 3:
            raise InputError(f"{error}. In long form, give all {size} pairs of labels") from None
    return _long_form(rows, delimiter, axes, None)


def _vector(rows: list[Row], delimiter: str, axis: Axis, column: str | None) -> Array:
    headings, body = _split(rows, len(axis.labels), 1)
    columns = _columns(body)
    headings = headings if len(headings) >= len(columns) else []
    if delimiter == "," and not headings and len(columns) > 1 and _all_numbers(body[0].cells):
        raise InputError(
            f"line {body[0].line}: {','.join(body[0].cells)[:40]} may have a decimal comma. "
            "Add a header that names every column"
        )
    numeric = [i for i, cells in enumerate(columns) if NUMBER.fullmatch(cells[0])]
    titled = [i for i in numeric if headings and _names_group(headings[i], axis)]
    if len(columns) > 1 and only_count(columns[0]):
        numeric = [i for i in numeric if i]
    value = _value_column(headings, [i for i in numeric if i not in titled] or numeric, column)
    others = {i: cells for i, cells in enumerate(columns) if i != value and all(cells)}
    # Row numbers, which R and pandas write with no heading, come last. So may a column of ranks.
    headed = [
        cells
        for i, cells in others.items()
        if (not headings or headings[i]) and (i == 0 or not only_count(axis.labels))
    ]
    candidates = [
        *(cells for cells in headed if are_labels(cells, axis.labels) and not only_count(cells)),
        *(cells for i, cells in others.items() if i in titled),
        *(cells for cells in others.values() if not _all_numbers(cells)),
        *(cells for cells in others.values() if are_labels(cells, axis.labels)),
        *(cells for cells in columns[:1] if value and only_count(sorted(cells, key=_by_size))),
    ]
    check_marks(body, [value], delimiter)
    return Array([axis], [next(iter(candidates), [])], [row.number(value) for row in body])


def _one_row(rows: list[Row], delimiter: str, axis: Axis) -> Array:
    matrix = _matrix(rows, delimiter, [Axis("", "", ("1",)), axis])
    return Array([axis], matrix.names[1:], matrix.values[0])


def _matrix(rows: list[Row], delimiter: str, axes: Sequence[Axis]) -> Array:
    down, across = (axis.labels for axis in axes)
    headings, body = _split(rows, len(down), len(across), across)
    first = len(body[0].cells) - len(across)
    for row in body:
        if first > 1 or len(row.cells) != first + len(across):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells. Give {len(across)} numbers in each "
                "row, with or without a label before them"
            )
    names = [row.cells[0] for row in body] if first and len(down) > 1 else []
    heads = headings[-len(across) :] if len(headings) >= len(across) else []
    if first and all(_all_numbers(row.cells) for row in body):
        corner = headings[0] if len(headings) > len(across) else ""
        headed = heads and (not corner or _names_group(corner, axes[0]) or {*names} == {*heads})
        if not headed and not _are_no_values(sorted(names, key=_by_size), down):
            raise InputError(f"the rows have {len(across) + 1} numbers, for {len(across)} labels")
    if not first and not heads and _may_be_header(body):
        raise InputError(
            f"line {body[0].line} may be a header, and then a row is missing. If it holds values, "
            "add a header"
        )
    if any(names) and not all(names):
        raise InputError(f"line {body[names.index('')].line} has no label, or a row is missing")
    names = names if any(names) else []
    if not names and axes[0].group == axes[1].group:
        check_rows_follow(heads, axes[1])
        names = heads
    columns = range(first, first + len(across))
    check_marks(body, columns, delimiter)
    return Array(axes, [names, heads], [[row.number(i) for i in columns] for row in body])


def _long_form(rows: list[Row], delimiter: str, axes: Sequence[Axis], column: str | None) -> Array:
    """A matrix with a row for each pair of labels."""
    shape = [len(axis.labels) for axis in axes]
    headings, body = _split(rows, math.prod(shape), 1)
    columns = _columns(body)
    headings = headings if len(headings) >= len(columns) else []
    # Row numbers and columns with one entry throughout, such as a country, are neither.
    used = [i for i, cells in enumerate(columns) if not only_count(cells)]
    pairs = [
        pair
        for pair in itertools.combinations(used, 2)
        if sorted(len(set(columns[i])) for i in pair) == sorted(shape)
        and len(set(zip(*(columns[i] for i in pair), strict=True))) == len(body)
    ]
    if not pairs:
        raise InputError("in long form, two columns of labels must give every pair of them once")
    pair = _by_index(pairs[0], columns, headings, axes)
    numeric = [i for i, cells in enumerate(columns) if i not in pair and NUMBER.fullmatch(cells[0])]
    value = _value_column(headings, [i for i in numeric if i in used] or numeric, column)
    check_marks(body, [value], delimiter)
    cells = {(row.cell(pair[0]), row.cell(pair[1])): row.number(value) for row in body}
    down, across = (list(dict.fromkeys(columns[i])) for i in pair)
    return Array(axes, [down, across], [[cells[a, b] for b in across] for a in down])


def _by_index(
    pair: tuple[int, ...], columns: list[list[str]], headings: list[str], axes: Sequence[Axis]
) -> tuple[int, ...]:
    """Two columns of labels in the order of the key's indices, which is theirs if nothing tells."""

    def evidence(order: tuple[int, ...]) -> tuple[int, int, int]:
        found = [(i, list(set(columns[i])), axis) for i, axis in zip(order, axes, strict=True)]
        return (
            sum(len(names) == len(axis.labels) for _, names, axis in found),
            sum(are_labels(names, axis.labels) for _, names, axis in found),
            sum(bool(headings) and _is_headed(headings[i], axis, axes) for i, _, axis in found),
        )

    if evidence(pair) != evidence(pair[::-1]):
        return max(pair, pair[::-1], key=evidence)
    if headings and _words(headings[pair[0]]) & _SECOND and not _words(headings[pair[1]]) & _SECOND:
        first, second = (repr(headings[i]) for i in pair)
        raise InputError(
            f"it is not clear whether {first} or {second} is the first index. Head the two columns "
            f"with the names of the indices, as i and j for [i in {axes[0].group}, "
            f"j in {axes[1].group}]"
        )
    return pair


def _is_headed(heading: str, axis: Axis, axes: Sequence[Axis]) -> bool:
    different = axes[0].group != axes[1].group
    return heading == axis.name or (different and axis.group.casefold() in _words(heading))


def _split(
    rows: list[Row], height: int, width: int, labels: tuple[str, ...] = ()
) -> tuple[list[str], list[Row]]:
    """The headings and the last `height` rows, if all that is higher up is a title."""

    def is_data(row: Row) -> bool:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells) >= width

    above, body = rows[:-height], rows[-height:]
    extra = [row for row in above if is_data(row) and len(row.cells) >= len(body[0].cells) - 1]
    if width > 1 and extra == above[-1:] != []:
        heads = extra[0].cells[-width:]
        repeated = sorted(heads) == sorted(row.cell(0) for row in body)
        if repeated or _are_no_values(heads, labels) or _are_limits(heads, body):
            extra = []
    if extra or len(body) < height or not is_data(body[0]):
        short = [f". Line {r.line} has {' '.join(r.cells)[:60]!r}" for r in body if not is_data(r)]
        raise InputError(
            f"give {height} rows of {width} number(s), one row for each label; "
            f"there are {sum(map(is_data, rows))}{''.join(short[-1:])}"
        )
    return (above[-1].cells if above else []), body


def _value_column(headings: list[str], numeric: list[int], column: str | None) -> int:
    if column is not None:
        spellings = [(name.casefold(), heading_name(name)) for name in headings]
        numeric = [i for i, names in enumerate(spellings) if column.casefold() in names]
        if not numeric:
            raise InputError(f"there is no column named {column!r}. {suggest(column, headings)}")
    if len(numeric) != 1:
        raise InputError(
            'it is not clear which column holds the values; pick one with column = "name"'
        )
    return numeric[0]


def _columns(rows: list[Row]) -> list[list[str]]:
    return [[row.cell(i) for row in rows] for i in range(max(len(row.cells) for row in rows))]


def _are_no_values(numbers: Sequence[str], labels: tuple[str, ...]) -> bool:
    """Whether these numbers stand above or beside a matrix as its labels."""
    return bool(numbers) and (
        only_count(numbers) or are_ages(numbers) or are_labels(numbers, labels)
    )


def _are_limits(cells: Sequence[str], below: list[Row]) -> bool:
    """Whether they are rising whole numbers above rows with fractions, as limits of classes are."""
    limits = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,3}", cell)]
    fractions = all(re.search("[.,][0-9]*[1-9]", " ".join(row.cells)) for row in below)
    return fractions and len(limits) == len(cells) and limits == sorted(set(limits))


def _may_be_header(rows: list[Row]) -> bool:
    """Whether the first row looks like ages. Its 0 may instead begin a diagonal of zeros."""
    first, *below = rows
    ages = len(below) > 1 and are_ages(first.cells) and _are_limits(first.cells, below)
    return ages and not only_count(first.cells) and below[0].number(1) != 0


def _all_numbers(cells: Sequence[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells))


def _by_size(cell: str) -> tuple[int, str]:
    return len(cell), cell


def _names_group(heading: str, axis: Axis) -> bool:
    """Whether a heading is that of labels, such as `age` or `lower.age.limit`."""
    words = _words(heading) - {"lower", "limit", "min", "id", "from", "start", "years"}
    return bool(words) and words <= {axis.group.casefold(), *_GROUP}


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", heading.casefold()))
