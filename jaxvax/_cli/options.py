"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study, a TOML file.")]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Override a parameter (beta=90) or any key (budget.period=2). KEY= removes one.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE.nc", help="Store the result as NetCDF.")
]
Plot = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Draw the result: .png, .svg or .pdf.")
]
NoCache = Annotated[
    bool, Option("--no-cache", help="Neither read nor keep compiled programs (JAXVAX_NO_CACHE=1).")
]
Seed = Annotated[
    int, Option("--seed", min=0, max=2**32 - 1, metavar="N", help="The seed of anything random.")
]
Starts = Annotated[
    int | None,
    Option("--starts", min=1, metavar="N", help="How many schedules to start from. Default: 3."),
]
Brief = Annotated[bool, Option("--brief", help="Skip the comparisons and the plan.")]
Tolerance = Annotated[
    float | None,
    Option("--tolerance", metavar="X", help="The action's relative error. Default: 1e-8."),
]
Period = Annotated[
    float | None,
    Option("--period", metavar="T", help="The period of the pulses. Default: the study's."),
]
Control = Annotated[
    str | None, Option("--control", metavar="NAME", help="Which control, if there are several.")
]
Method = Annotated[
    str | None,
    Option(
        "--method",
        metavar="NAME",
        help="auto (the default), master, simulate, leap or asymptotic; "
        "for probability also branching, and for lifetime rare.",
    ),
]
Size = Annotated[float | None, Option("--size", metavar="N", help="The population, in place of N.")]
Horizon = Annotated[
    float | None,
    Option(
        "--persist-for",
        "--horizon",
        metavar="T",
        help="Also find the least population that keeps the disease this long.",
    ),
]
Precision = Annotated[
    float | None, Option("--precision", metavar="X", help="The relative error to aim for.")
]
Effort = Annotated[
    float | None, Option("--effort", metavar="X", help="A multiple of the allowance of work.")
]
