"""`sweep`: a command at every point of a grid."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._errors import InputError, SolveError
from . import options as opt
from .solve import given
from .terminal import progress, warn

_Vary = Annotated[
    list[str],
    Option(
        "--vary",
        metavar="NAME=VALUES",
        help="A parameter or key, with START:STOP:COUNT[:log] or a,b,c. Repeat it for a grid.",
    ),
]
_Task = Annotated[
    str,
    Option("--task", metavar="COMMAND", help="The command to run at each point."),
]
_Output = Annotated[Path, Option("--output", "-o", metavar="FILE.nc", help="The NetCDF file.")]
_Workers = Annotated[int, Option("--workers", metavar="N", help="The number of local processes.")]
_Cells = Annotated[
    int | None,
    Option("--cells", metavar="N", help="Optimise in batches, on so many cells of constant rate."),
]
_Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]


def sweep(
    file: opt.StudyFile,
    vary: _Vary,
    output: _Output,
    task: _Task = "barrier",
    overrides: opt.Overrides = None,
    workers: _Workers = 1,
    scheduler: _Scheduler = None,
    seed: opt.Seed = 0,
    tolerance: opt.Tolerance = None,
    starts: opt.Starts = None,
    brief: opt.Brief = False,
    cells: _Cells = None,
    period: opt.Period = None,
    control: opt.Control = None,
    method: opt.Method = None,
    size: opt.Size = None,
    horizon: opt.Horizon = None,
    precision: opt.Precision = None,
    effort: opt.Effort = None,
    as_json: opt.Json = False,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Run a command over a grid of values. If it is stopped, the same command resumes.

    The options from --tolerance to --effort, but for --cells, are the task's own.
    """
    from .._results.netcdf import read_attrs
    from .._results.store import load_result
    from .._sweep.sweep import Sweep
    from .session import Session, write_all

    axes = _axes(vary, drawn=plot is not None)
    options = given(tolerance=tolerance, starts=starts, brief=brief or None, cells=cells)
    options |= given(period=period, control=control, method=method, size=size, horizon=horizon)
    options |= given(precision=precision, effort=effort)
    if task == "optimize":
        options.setdefault("method", "auto")
    options |= given(seed=seed if task in ("optimize", "lifetime", "probability") else None)
    session, counts = Session.open(file, overrides, as_json, no_cache, output, plot, task=task), []
    request = Sweep.of(session.study, axes, task, options)
    if scheduler is not None:
        # Dask logs a traceback for each lost connection, which the sweep explains itself.
        logging.disable(logging.ERROR)
    try:
        with progress("Sweeping") as update:

            def report(done: int, total: int) -> None:
                counts[1:] = [done]
                update(f"{done} of {total} points", done / total)

            contents = request.run(output, workers, scheduler, report)
    except KeyboardInterrupt:
        warn("The finished points are kept. Run the same command to resume.")
        raise
    figures = json.loads((contents.attrs if contents else read_attrs(output))["figures"])
    _check_some_solved(figures, output)
    figures |= {"resumed": counts[0] if counts else figures["points"], "path": str(output)}
    session.show(lambda: figures, lambda: _summary(task, figures))
    write_all({plot: lambda: session.picture("sweep", load_result(output).data)})


def _axes(texts: list[str], *, drawn: bool) -> dict[str, Any]:
    from .._sweep.grid import parse_axis

    axes = dict(map(parse_axis, texts))
    if len(axes) < len(texts):
        raise InputError("--vary: a name is given twice. List all its values in one --vary")
    if drawn and len(axes) > 2:
        raise InputError("--plot draws a sweep over one or two names. Leave it out")
    return axes


def _check_some_solved(figures: dict[str, Any], output: Path) -> None:
    if figures["failed"] == figures["points"]:
        first = figures["first_failure"]
        kind = InputError if first["status"] == "invalid" else SolveError
        raise kind(
            f"every point failed, and {output} has the causes. The first: {first['message']}"
        )


def _summary(task: str, figures: dict[str, Any]) -> str:
    from .._summary import summarise

    rows = {
        "points": figures["points"],
        "from an earlier run": figures["resumed"] or None,
        "failed": figures["failed"],
        "first cause": (figures["first_failure"] or {}).get("message"),
        "written to": figures["path"],
    }
    return summarise(f"Sweep of {task}", rows, figures["warnings"])
