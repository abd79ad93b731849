"""`optimize`: the best schedule within a budget."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from .._errors import InputError, suggest
from . import options as opt
from .solve import given
from .terminal import Update, progress, warn

if TYPE_CHECKING:
    from .._files.study import Study
    from .session import Session

_OPTIMIZERS = ("adam", "adabelief", "rmsprop", "sgd")
_LEARNING_RATE = 0.05

_Plan = Annotated[
    Path | None, Option("--plan", metavar="FILE.csv", help="Write the plan as a timetable.")
]
Checkpoint = Annotated[
    Path | None,
    Option("--checkpoint", metavar="FILE", help="Keep progress in this file, and resume from it."),
]
_Method = Annotated[
    str,
    Option("--method", metavar="NAME", help="What judges: auto, or a method of `probability`."),
]
_Optimizer = Annotated[
    str | None,
    Option("--optimizer", metavar="NAME", help=f"An Optax optimiser: {', '.join(_OPTIMIZERS)}."),
]
_LearningRate = Annotated[
    float | None,
    Option("--learning-rate", metavar="X", help=f"For --optimizer. Default: {_LEARNING_RATE}."),
]


def optimize(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    method: _Method = "auto",
    seed: opt.Seed = 0,
    starts: opt.Starts = None,
    brief: opt.Brief = False,
    optimizer: _Optimizer = None,
    learning_rate: _LearningRate = None,
    effort: opt.Effort = None,
    checkpoint: Checkpoint = None,
    plan: _Plan = None,
    as_json: opt.Json = False,
    output: opt.Output = None,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Find the best schedule within the study's [budget]: periodic, or for its [deadline]."""
    if brief and plan is not None:
        raise InputError("--brief skips the plan that --plan asks for. Leave one of them out")
    chosen = _optimizer(optimizer, learning_rate)
    options = given(
        method=method,
        seed=seed,
        starts=starts,
        optimizer=chosen,
        checkpoint=checkpoint,
        effort=effort,
    )
    from .._tasks import run_optimize
    from .session import Session

    session = Session.open(
        file, overrides, as_json, no_cache, output, plot, plan, checkpoint, task="optimize"
    )
    if session.study.deadline is None and session.study.budget is not None:
        session.announce_regime(None)
    try:
        with progress("Optimising") as update:
            report = reporter(update, session.study)
            best = run_optimize(session.study, brief=brief, callback=report, **options)
    except KeyboardInterrupt as interrupt:
        if (best := getattr(interrupt, "result", None)) is not None:
            warn("This is the best schedule so far, and not an optimum.")
            _deliver(session, best, plan)
        raise
    _deliver(session, best, plan)


def reporter(update: Update, study: "Study") -> Any:
    """A callback for `optimize` that moves a progress bar."""
    from .._control.optimum import describe

    def report(state: Any) -> None:
        known = not study.deadline and state.action is not None and math.isfinite(state.action)
        text = f"{state.stage}, s = {state.action:.7g}" if known else state.stage
        if state.stage == "ranking":
            lines = describe(state.schedule, study._clock).splitlines()
            lines = [line for line in lines if line[-1] != ":"]
            more = f", and {len(lines) - 1} more" * (len(lines) > 1)
            text += f"; best so far: {lines[0].removeprefix('every 0:').strip()}{more}"
        update(text, state.done)

    return report


def _deliver(session: "Session", best: Any, plan: Path | None) -> None:
    from .._results.plan import plan_csv

    files = {plan: lambda: plan_csv(best.plan or best.schedule, session.study)}
    session.deliver("optimize", best, files=files)


def _optimizer(name: str | None, learning_rate: float | None) -> Any:
    if name is None:
        if learning_rate is not None:
            raise InputError("--learning-rate needs --optimizer, as the default one has none")
        return None
    if name not in _OPTIMIZERS:
        raise InputError(f"--optimizer: unknown optimiser {name!r}. {suggest(name, _OPTIMIZERS)}")
    if learning_rate is not None and not 0 < learning_rate < math.inf:
        raise InputError(f"--learning-rate must be a positive number, not {learning_rate}")
    import optax

    return getattr(optax, name)(learning_rate or _LEARNING_RATE)
