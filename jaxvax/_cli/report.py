"""`report`: one page for a colleague who will not run code."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .._errors import import_extra
from . import options as opt
from .optimize import Checkpoint, reporter
from .solve import given
from .terminal import progress

_Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE.html", help="The page. Default: the study's name."),
]


def report(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    seed: opt.Seed = 0,
    starts: opt.Starts = None,
    checkpoint: Checkpoint = None,
    as_json: opt.Json = False,
    output: _Output = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Write one self-contained page: what to do and when, what it gains, and how sure that is."""
    import_extra("matplotlib", "plot")
    output = output or Path(f"{file.stem}.html")
    with progress("Preparing the report") as update:
        from .._report.findings import investigate
        from .._report.page import page
        from .._summary import warning_lines
        from .session import Session, write_all

        outputs = output, None, checkpoint
        session = Session.open(file, overrides, as_json, no_cache, *outputs, task="report")
        callback = reporter(update, session.study)
        options = given(seed=seed, starts=starts, checkpoint=checkpoint, callback=callback)
        findings = investigate(session.study, lambda stage: update(stage, None), **options)
        update("Drawing", None)
        write_all({output: lambda: page(findings).encode()})
    text = "\n".join([f"Wrote {output}", *warning_lines(findings.warnings)])
    session.show(lambda: {"path": str(output), **findings.to_dict()}, lambda: text)
