"""A CSV file of parameter values: a column for each parameter and a row for each sample."""

import re
from collections.abc import Collection

from .._errors import InputError, suggest
from .._limits import MAX_SAMPLES
from .cells import NUMBER, Row, check_marks, heading_name, read_rows

# What R, pandas, Stan and ArviZ add to the parameters.
_BOOKKEEPING = re.compile(r"|\.?(chain|draw|iteration|sample|index)|.*__|unnamed: \d+")


def read_samples(text: str, known: Collection[str]) -> list[dict[str, float]]:
    """The samples, each by the names of its parameters."""
    rows, delimiter = read_rows(text, MAX_SAMPLES)
    spellings: dict[str, list[str]] = {}
    for name in known:
        spellings.setdefault(name.casefold(), []).append(name)

    def parameter(cell: str) -> str | None:
        entry = re.sub(r"\s*[\[,]\s*", "_", cell).removesuffix("]")
        exact = [name for name in (entry, re.split(r"\s*[(\[]", cell)[0]) if name in known]
        alike = spellings.get(entry.casefold()) or spellings.get(heading_name(cell), [])
        return exact[0] if exact else alike[0] if len(alike) == 1 else None

    header, rows = _header_and_body(rows, [any(map(parameter, r.cells)) for r in rows[:100]])
    columns: dict[str, int] = {}
    for index, cell in enumerate(header.cells):
        name = parameter(cell)
        if name in columns:
            raise InputError(f"line {header.line}: two columns give {name}")
        if name is not None:
            columns[name] = index
        elif not _BOOKKEEPING.fullmatch(cell.casefold()) and any(
            NUMBER.fullmatch(row.cell(index)) for row in rows
        ):
            raise InputError(
                f"line {header.line}: unknown parameter {cell!r}. {suggest(cell, known)}"
            )
    if not columns:
        raise InputError(f"line {header.line}: no column is named after a parameter")
    check_marks(rows, columns.values(), delimiter)
    return [{name: row.number(index) for name, index in columns.items()} for row in rows]


def _header_and_body(rows: list[Row], names_a_parameter: list[bool]) -> tuple[Row, list[Row]]:
    """Whatever is above the header is a title."""
    headers = [i for i, names in enumerate(names_a_parameter) if names and not rows[i].has_number]
    numeric = [i for i, row in enumerate(rows) if row.has_number]
    at = headers[-1] if headers else min(numeric, default=0) - 1
    if at < 0 or at == len(rows) - 1:
        raise InputError("write a header that names the parameters, and a row for each sample")
    header, body = rows[at], rows[at + 1 :]
    for row in rows[:at]:
        if all(NUMBER.fullmatch(cell) for cell in row.cells if cell):
            raise InputError(f"line {row.line} has numbers above the header; give one table")
    if len(body) > MAX_SAMPLES:
        raise InputError(f"there may be {MAX_SAMPLES:,} samples, not {len(body):,}. Thin them")
    for row in body:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has "
                f"{len(header.cells)}. Name every column, and use a decimal point"
            )
    return header, body
