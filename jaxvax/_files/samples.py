"""A CSV file of parameter values: a column for each parameter and a row for each sample."""

import collections
import itertools
import re
from collections.abc import Collection, Mapping, Sequence

from .._errors import InputError, located, suggest
from .._limits import MAX_SAMPLES
from .._model.groups import Labels
from .cells import NUMBER, Row, check_marks, read_rows
from .headings import Heading, Headings
from .stan import check_adapted, draws_only

_WARM_UP = re.compile(r"(is.)?(warm.?up|burn.?in|tune|tuning|adapt(ation)?)_*")
_COUNTER = re.compile(r"|\.?(draw|iter|iteration|sample|index)|unnamed: \d+")
# What R, pandas, Stan and ArviZ add to the parameters.
_BOOKKEEPING = re.compile(
    rf"{_COUNTER.pattern}|\.?chain|.*__"
    r"|sample_stats|log_likelihood|log_prior|posterior_predictive|predictions"
    rf"|(warmup|unconstrained)_(posterior|sample_stats|log_likelihood)\w*|{_WARM_UP.pattern}"
)
_STATISTIC = re.compile(
    r"(post(erior)?[\W_]*)?(mean|average|avg|sd|s\.d|std\W*(dev|err)?\w*|se|s\.e|mad|var|variance"
    r"|standard (deviation|error)|count|total|sum|r_?hat|(mcse|ess)(_\w+)?|n_eff)\W*"
)
# A note may be one of these by chance, as in a column of regions. A summary has each of them once.
_QUANTILE = re.compile(
    r"(median|mode|min|minimum|max|maximum|lower|upper|q[\d.]*[.5]\d*)\W*"
    r"|((lower|upper|hdi|hpd|eti|cr?i|[\d.,]{1,6} ?%)[ _()-]{0,2}){1,4}"
)
_SCENARIO = re.compile(r"(scenario|case)s?")
_PICK = "To leave it out, list the columns to use under [robust], as `columns`"


def read_samples(
    text: str,
    known: Collection[str],
    arrays: Mapping[str, Sequence[Labels]] | None = None,
    chosen: Sequence[str] | None = None,
) -> list[dict[str, float]]:
    """The samples, each by the names of its parameters. `chosen` names the columns to use."""
    rows, delimiter = read_rows(text, MAX_SAMPLES)
    headings, samples = Headings(known, arrays or {}), []
    for header, body in _chains(draws_only(rows, text), headings):
        with located(f"line {header.line}"):
            columns = _columns(header, body, headings, known, chosen)
            if samples and samples[0].keys() != columns.keys():
                raise InputError("this header has other parameters than the first; give one table")
        body = _draws(header, body, columns.values())
        check_marks(body, columns.values(), delimiter)
        samples += [{name: row.number(index) for name, index in columns.items()} for row in body]
    if not samples:
        raise InputError("all its rows are warm-up. Give the draws that follow them")
    if len(samples) > MAX_SAMPLES:
        raise InputError(f"there may be {MAX_SAMPLES:,} samples, not {len(samples):,}. Thin them")
    return samples


def _chains(rows: list[Row], headings: Headings) -> list[tuple[Row, list[Row]]]:
    """Each header with its rows, as files may be joined end to end. Above the first is a title."""
    numeric = [row.has_number for row in rows]
    above = [i for i in range(len(rows) - 1) if numeric[i + 1] and not numeric[i]]
    starts = [i for i in above if any(map(headings.may_name, rows[i].cells))] or above[:1]
    if not starts:
        raise InputError("write a header that names the parameters, and a row for each sample")
    for row in rows[: starts[0]]:
        if all(NUMBER.fullmatch(cell) for cell in row.cells if cell):
            raise InputError(f"line {row.line} has numbers above the header; give one table")
    chains = [(rows[a], rows[a + 1 : b]) for a, b in itertools.pairwise([*starts, len(rows)])]
    for header, body in chains:
        for row in body:
            if len(row.cells) > len(header.cells):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells, but the header has "
                    f"{len(header.cells)}. Name every column, and use a decimal point"
                )
    return chains


def _columns(
    header: Row,
    body: list[Row],
    headings: Headings,
    known: Collection[str],
    chosen: Sequence[str] | None,
) -> dict[str, int]:
    """The column of each parameter."""
    cells = header.cells
    wanted = range(len(cells)) if chosen is None else _chosen(cells, headings, chosen)
    names, columns = headings.parameters(cells, wanted), {}
    for index in wanted:
        cell, name, values = cells[index], names.get(index), [row.cell(index) for row in body]
        if name is None:
            notes = not any(map(NUMBER.fullmatch, values))
            if chosen is None and (
                notes or _BOOKKEEPING.fullmatch(Heading.of(cell).name.casefold())
            ):
                continue
            if _STATISTIC.fullmatch(cell.casefold()):
                raise InputError(f"the column {cell!r} is a summary. Give a row for each sample")
            advice = _PICK if chosen is None else "Head the column with a parameter's name"
            raise InputError(f"unknown parameter {cell!r}. {suggest(cell, known)} {advice}")
        if chosen is None and _is_counter(cell, name, values):
            continue
        if name in columns:
            raise InputError(f"two columns give {name}: {cells[columns[name]]!r} and {cell!r}")
        columns[name] = index
    if not columns:
        raise InputError("no column is named after a parameter")
    return columns


def _chosen(cells: list[str], headings: Headings, chosen: Sequence[str]) -> list[int]:
    """The columns that the study lists, by heading. A bare name takes all its entries."""
    found: set[int] = set()
    for name in chosen:
        own = Heading.of(name)
        same = [i for i, cell in enumerate(cells) if Heading.of(cell)[:2] == own[:2]]
        same = same or [i for i, cell in enumerate(cells) if Heading.of(cell).name == name]
        same = same or [i for i, cell in enumerate(cells) if headings.mean_the_same(cell, name)]
        if not same:
            raise InputError(f"robust.columns: no column is {name!r}. {suggest(name, cells)}")
        found.update(same)
    return sorted(found)


def _is_counter(cell: str, name: str, values: list[str]) -> bool:
    """Whether a column only numbers the rows, though its heading is like a parameter's name."""
    if not all(re.fullmatch(r"[0-9]{1,15}(\.0*)?", value) for value in values):
        return False
    numbers = list(map(float, values))
    counts = all(b in (a + 1, numbers[0]) for a, b in itertools.pairwise(numbers))
    counts = counts and numbers[0] in (0, 1) and (len(set(numbers)) > 1 or name == "N")
    if cell == "n" and name == "N" and counts:
        return True
    usual = cell in ("n", "N", "i") or _BOOKKEEPING.fullmatch(cell)
    if (cell, name) == ("n", "N") or (counts and (usual or (len(cell) == 1 and cell != name))):
        raise InputError(
            f"the column {cell!r} either numbers the rows or gives {name}. "
            "List the columns to use under [robust], as `columns`"
        )
    return False


def _draws(header: Row, body: list[Row], used: Collection[int]) -> list[Row]:
    """The rows that no other column marks as warm-up. One that marks a summary is refused."""
    warm_up = set()
    for index in (index for index in range(len(header.cells)) if index not in used):
        notes = [row.cell(index).casefold() for row in body]
        flags = _WARM_UP.fullmatch(header.cells[index].casefold())
        for row, note in zip(body, notes, strict=True):
            if _WARM_UP.fullmatch(note) or (flags and note in ("1", "1.0", "true", "t", "yes")):
                warm_up.add(row.line)
    draws = [row for row in body if row.line not in warm_up]
    for index, heading in enumerate(map(str.casefold, header.cells)):
        if index not in used and not _SCENARIO.fullmatch(heading):
            _check_no_summary(draws, index, counter=bool(_COUNTER.fullmatch(heading)))
    check_adapted(header, draws)
    return draws


def _check_no_summary(rows: list[Row], index: int, *, counter: bool) -> None:
    """Refuse a row that this column marks as a statistic. Among row numbers, any word does."""
    counts = collections.Counter(row.cell(index).casefold() for row in rows)
    numbered = counter and bool(rows) and rows[0].cell(index).isdigit()
    for row in rows:
        note = row.cell(index).casefold()
        odd = _QUANTILE.fullmatch(note) or (numbered and note[:1].isalpha())
        if _STATISTIC.fullmatch(note) or (odd and counts[note] == 1):
            raise InputError(
                f"line {row.line} is marked {row.cell(index)!r}, so it is a summary and no sample. "
                "Remove such rows; or, if the rows are scenarios, head this column 'scenario'"
            )
