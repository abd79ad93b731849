"""The rows of Stan's CSV files that are no draws, which its comments mark."""

import collections
import re

from .._errors import InputError
from .cells import COMMENT, Row

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_ADAPTED = "Adaptation terminated"


def draws_only(rows: list[Row], text: str) -> list[Row]:
    """The rows without each chain's warm-up. `text` has their file, with its comments."""
    by_line = {row.line: row for row in rows}
    settings: dict[str, str] = {}
    kept: list[Row] = []
    run: list[Row] = []  # The rows of numbers since the last header or comment of Stan's.
    adapted = False
    for number, line in enumerate([*text.split("\n"), "# Elapsed Time"], 1):
        row, comment = by_line.get(number), line if COMMENT.match(line) else ""
        setting, ends_warm_up = _SETTING.search(comment), _ADAPTED in comment
        if row is not None and row.has_number:
            run.append(row)
        elif row is not None or setting or ends_warm_up or "Elapsed Time" in comment:
            if run:
                kept += _draws(run, settings, adapted, ends_warm_up)
            adapted = ends_warm_up or (adapted and not run)
            kept += [] if row is None else [row]
            settings |= {setting[1]: setting[2].casefold()} if setting else {}
            run = []
    return kept


def check_adapted(header: Row, draws: list[Row]) -> None:
    """Refuse warm-up rows that have lost their comments. A chain's draws share one step size."""
    if "stepsize__" in header.cells and draws:
        sizes = [row.cell(header.cells.index("stepsize__")) for row in draws]
        counts = collections.Counter(sizes)
        lone = [row.line for row, size in zip(draws, sizes, strict=True) if counts[size] == 1]
        if len(lone) > 2 and sizes[-1] == sizes[-2]:
            raise InputError(
                f"stepsize__ still changes in lines {lone[0]} to {lone[-1]}, so they look like "
                "warm-up. Remove the warm-up rows; or, if there are none, that column"
            )


def _draws(
    run: list[Row], settings: dict[str, str], adapted: bool, ends_warm_up: bool
) -> list[Row]:
    """The draws in a run of rows, by whether the mark of adaptation is above or below it."""
    saved, place = settings.get("save_warmup"), f"lines {run[0].line} to {run[-1].line}"
    if settings.get("method") == "optimize" and len(run) > 1:
        raise InputError(f"{place} are an optimiser's steps, not samples. Give draws")
    if settings.get("method") == "variational":
        return run[1:]  # The first row is the mean.
    if saved in ("0", "false") or (adapted and not ends_warm_up):
        return run
    if ends_warm_up and not adapted:
        return []
    no_warm_up = "0" in (settings.get("num_warmup"), settings.get("warmup"))
    if ends_warm_up or (saved and not no_warm_up and settings.get("algorithm") != "fixed_param"):
        raise InputError(
            f"{place} may hold both warm-up and draws, and no comment parts them. "
            "Remove the warm-up rows and the comments"
        )
    return run
