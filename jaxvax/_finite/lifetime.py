"""Mean times to extinction in a population of a given size."""

import dataclasses
import math
from typing import Any

from .._arguments import check_positive, check_whole, typed
from .._clock import NO_UNIT, Clock
from .._errors import InputError, suggest
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._summary import finite_or_none, show_time, summarise
from .methods import METHODS, LifetimeMethods
from .pilot import run_pilot
from .process import make_process
from .sampling import exact_simulator, settle
from .stretches import Stretches, collect_stretches

_INITIAL_IGNORED = (
    "This is the long-run mean time, for which [initial] only fixes conserved totals and the "
    "attractor. `probability` gives the chance of extinction from those counts."
)
_MAX_POINTS = 2000
_MAX_STRETCHES = 10_000


@dataclasses.dataclass(frozen=True, repr=False)
class Lifetime:
    """How long an infection lasts.

    Attributes:
        mean_time: The inverse of the long-run extinction rate, in the model's unit of time.
        error: Of `mean_time`: one standard error; for `master` the estimated effect of the
            truncation, the iteration and the time step; for `asymptotic` the next term in 1/N.
        method: `"master"`, `"simulate"`, `"leap"`, `"rare"` or `"asymptotic"`.
        size: The population scale.
        warnings: What a reader of the numbers should know.
        horizon: As given, or None.
        critical_size: The least size whose mean time reaches `horizon`. None without a
            horizon, or if no population lasts that long.
        critical_size_error: Its standard error.
        unvaccinated_critical_size: The same size without the schedule, if there is one.
        free_share: With imports, the share of the time with no infected; otherwise None.
            `mean_time` is then that to a first fade-out.
        free_share_error: Its error, of the same kind as `error`.
        fade_outs: With imports, how often the last infected goes, per unit time.
        fade_outs_error: Its error.
        log_mean_time: The natural logarithm of `mean_time`, which does not overflow.
    """

    mean_time: float
    error: float
    method: str
    size: int
    warnings: tuple[str, ...] = ()
    horizon: float | None = None
    critical_size: int | None = None
    critical_size_error: float | None = None
    unvaccinated_critical_size: int | None = None
    free_share: float | None = None
    free_share_error: float | None = None
    fade_outs: float | None = None
    fade_outs_error: float | None = None
    log_mean_time: float | None = None

    @property
    def status(self) -> Status:
        """Always `converged`, since `lifetime` raises where it has no number."""
        return Status.converged

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values."""
        values = {
            k: finite_or_none(v) if isinstance(v, float) else v for k, v in vars(self).items()
        }
        return {"status": self.status.name, **values, "warnings": list(self.warnings)}

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, clock: Clock = NO_UNIT) -> str:
        unit = "time units" if clock.unit == "time" else clock.unit
        time = show_time(self.log_mean_time or math.log(self.mean_time), clock.unit)
        rows = {
            "mean time": _with_error(self.mean_time, self.error, f" {unit}")
            if time[0].isdigit()
            else time,
            "free of disease": _with_error(self.free_share, self.free_share_error, " of the time"),
            "fade-outs": _with_error(self.fade_outs, self.fade_outs_error, f" / {unit}"),
            "method": self.method,
            "size": self.size,
            "to persist for": self.horizon and f"{self.horizon:g} {unit}",
            "critical size": _with_error(self.critical_size, self.critical_size_error),
            "  with no vaccine": self.unvaccinated_critical_size,
        }
        end = "extinction" if self.free_share is None else "a fade-out"
        return summarise(f"Mean time to {end}", rows, self.warnings)


def _with_error(value: float | None, error: float | None, unit: str = "") -> str | None:
    if value is None:
        return None
    return f"{value if isinstance(value, int) else format(value, '.6g')}{unit}  (error {error:.2g})"


@typed
def lifetime(
    model: Model,
    schedule: Schedule | None = None,
    *,
    method: str = "auto",
    size: float | None = None,
    horizon: float | None = None,
    seed: int = 0,
    precision: float | None = None,
    effort: float = 1.0,
) -> Lifetime:
    """The mean time to extinction: 1/r, where the chance of survival decays as exp(-r t).

    Args:
        model: The model. Its parameters may not be traced.
        schedule: The vaccination, which may include Poisson pulses.
        method: `"master"` solves the master equation, `"simulate"` counts extinctions in
            exact simulations, and `"rare"` splits those simulations on their way to
            extinction. `"leap"` does either, with leaps where counts are large. `"asymptotic"` is
            the formula of `barrier`, at any size. `"auto"` starts with the cheapest, and gives the
            best answer that it finds within its allowance.
        size: The population scale, with w(x) and the initial fractions kept as they are.
            The default is the model's N. It is rounded to a whole number.
        horizon: Also find the critical community size, whose mean time is this long.
        seed: For simulation. The same seed gives the same result.
        precision: The relative error to aim for. The defaults are 1e-5 for `master`, 0.02 for
            `simulate` and 0.05 for `rare` and `asymptotic`.
        effort: A multiple of the allowance of work for each size: about ten seconds for `auto`,
            and a few minutes for a method that is named.

    Raises:
        InputError: If the input is at fault, or the state space is too large for `master`.
        SolveError: If the allowance of work ends without a trustworthy number.

    Example:
        time = jaxvax.lifetime(model, size=30, method="master").mean_time
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(str(method), METHODS)}")
    check_positive(size=size, horizon=horizon, precision=precision, effort=effort)
    check_whole("seed", seed, 0)
    if precision is not None and not 1e-10 <= precision <= 0.3:
        raise InputError(f"precision is a relative error from 1e-10 to 0.3, not {precision:g}")
    process = make_process(model, schedule, size)
    if process.imports and method not in METHODS[:4]:
        raise InputError(f"the method {method!r} takes no imports. Use 'master' or 'simulate'")
    methods = LifetimeMethods(process, method, precision, seed, effort)
    estimate = methods.solve(process)
    mean_time, warnings = 1 / estimate.rate if estimate.rate else math.inf, [*estimate.warnings]
    warnings += [warning for warning in process.warnings if warning not in warnings]
    if model._initial_state is not None:
        warnings.append(_INITIAL_IGNORED)
    if not process.endemic:
        warnings.append(
            "The infection is not endemic, so the mean time describes its last few cases. "
            "An outbreak with many cases lasts several times as long."
        )
    error, log_time = mean_time * estimate.relative_error, estimate.log_time
    result = Lifetime(mean_time, error, estimate.method, process.size, log_mean_time=log_time)
    if process.imports:
        fades = methods.fade_outs(estimate.method)
        warnings += fades.warnings
        result = dataclasses.replace(
            result,
            free_share=fades.free_share,
            free_share_error=fades.free_share_error,
            fade_outs=fades.rate,
            fade_outs_error=fades.rate * fades.relative_error,
        )
    if horizon is None:
        return dataclasses.replace(result, warnings=tuple(warnings))
    critical, unvaccinated = methods.critical_size(horizon, estimate), None
    if critical.size is None:
        warnings.append("No population keeps the infection as long as the horizon.")
    if schedule is not None:
        untreated = make_process(model, None, min(process.size, critical.size or 100))
        unvaccinated = (
            dataclasses.replace(methods, process=untreated).critical_size(horizon, None).size
        )
    return dataclasses.replace(
        result,
        warnings=tuple(warnings),
        horizon=float(horizon),
        critical_size=critical.size,
        critical_size_error=critical.error,
        unvaccinated_critical_size=unvaccinated,
    )


@typed
def last_stretches(
    model: Model,
    schedule: Schedule | None = None,
    *,
    duration: float | None = None,
    count: int = 100,
    points: int = 101,
    size: float | None = None,
    seed: int = 0,
    effort: float = 1.0,
) -> Stretches:
    """Simulate from the quasi-stationary state, and keep the approach to each extinction.

    Args:
        model: The model.
        schedule: The vaccination.
        duration: How far back each stretch goes. The default is six relaxation times.
        count: How many extinctions to collect, up to 10,000.
        points: How many times to record in each, up to 2,000.
        size: As for `lifetime`. Extinction must be common enough to simulate.
        seed: As for `lifetime`.
        effort: As for `lifetime`.

    Raises:
        InputError: If the input is at fault.
        SolveError: If too few extinctions are seen within the allowance of work.

    Example:
        stretches = jaxvax.last_stretches(model, size=20, count=10)
    """
    check_positive(size=size, duration=duration, effort=effort)
    check_whole("seed", seed, 0)
    check_whole("count", count, 1, _MAX_STRETCHES)
    check_whole("points", points, 2, _MAX_POINTS)
    ensemble, scales = run_pilot(exact_simulator(make_process(model, schedule, size), seed, effort))
    settle(ensemble, scales, ensemble.members)
    return collect_stretches(ensemble, count, duration or 6 * scales.relaxation, points)
