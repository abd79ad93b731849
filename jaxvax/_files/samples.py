"""A CSV file of parameter values: a column for each parameter and a row for each sample."""

from .._errors import InputError, suggest
from .._limits import MAX_SAMPLES
from .tables import _COMMENT, _check_marks, _find_delimiter, _number, _split


def read_samples(text: str, known: tuple[str, ...]) -> list[dict[str, float]]:
    """The samples, each by the names of its parameters."""
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    delimiter = _find_delimiter(lines)
    rows = _split(lines, delimiter)
    first = next((i for i, row in enumerate(rows) if row.has_number), 0)
    if not first:
        raise InputError("write a header that names the parameters, and a row for each sample")
    names, rows = rows[first - 1].cells, rows[first:]
    if len(rows) > MAX_SAMPLES:
        raise InputError(f"there may be {MAX_SAMPLES:,} samples, not {len(rows):,}. Thin them")
    for name in names:
        if name not in known:
            raise InputError(f"unknown parameter {name!r}. {suggest(name, known)}")
    _check_marks(rows, list(range(len(names))), delimiter)
    return [{name: _number(row, i) for i, name in enumerate(names)} for row in rows]
