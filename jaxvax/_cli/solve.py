"""`barrier`, `response`, `lifetime` and `probability`: one computation each."""

from typing import Any

from . import options as opt
from .terminal import progress


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set. The library has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


def barrier(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    tolerance: opt.Tolerance = None,
    as_json: opt.Json = False,
    output: opt.Output = None,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Find the barrier to extinction, under the study's [schedule] if it has one."""
    with progress("Finding the path to extinction"):
        from .._tasks import run_barrier
        from .session import Session

        session = Session.open(file, overrides, as_json, no_cache, output, plot)
        session.announce_regime(session.study.schedule)
        path = run_barrier(session.study, **given(tolerance=tolerance))
    session.deliver("barrier", path)


def response(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    period: opt.Period = None,
    control: opt.Control = None,
    as_json: opt.Json = False,
    output: opt.Output = None,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Find what weak pulses do to the barrier, and the rhythm at which they resonate."""
    with progress("Finding the response"):
        from .._tasks import run_response
        from .session import Session

        session = Session.open(file, overrides, as_json, no_cache, output, plot)
        poisson = session.study.schedule and session.study.schedule.poisson
        control = control or (poisson and poisson.control)
        result = run_response(session.study, period, control=control)
        figures, text = result.to_dict(), repr(result)
        if poisson is not None:
            from .._response.noise import extinction_factor

            factor = extinction_factor(result, poisson)
            figures["extinction_factor"], text = factor.to_dict(), f"{text}\n{factor!r}"
    session.deliver("response", result, figures=figures, text=text)


def lifetime(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    method: opt.Method = None,
    size: opt.Size = None,
    horizon: opt.Horizon = None,
    precision: opt.Precision = None,
    effort: opt.Effort = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    output: opt.Output = None,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Find the mean time to extinction in a finite population, under the study's [schedule]."""
    options = given(method=method, size=size, horizon=horizon, precision=precision, effort=effort)
    with progress("Finding the mean time to extinction"):
        from .._tasks import run_lifetime
        from .session import Session

        session = Session.open(file, overrides, as_json, no_cache, output, plot, task="lifetime")
        result = run_lifetime(session.study, seed=seed, **options)
    session.deliver("lifetime", result)


def probability(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    method: opt.Method = None,
    precision: opt.Precision = None,
    effort: opt.Effort = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    output: opt.Output = None,
    plot: opt.Plot = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Find the chance of extinction by the study's [deadline], from its [initial] counts."""
    options = given(method=method, precision=precision, effort=effort)
    with progress("Finding the chance of extinction"):
        from .._tasks import run_probability
        from .session import Session

        session = Session.open(file, overrides, as_json, no_cache, output, plot, task="probability")
        result = run_probability(session.study, seed=seed, **options)
    session.deliver("probability", result)
