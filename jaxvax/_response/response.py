"""`response`: what weak periodic vaccination does to the barrier."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from .._arguments import check_positive, check_whole, typed
from .._attractors.states import checked_drive
from .._barrier.cold import size_warnings
from .._errors import InputError
from .._model.checks import implied_caps
from .._model.drive import count_repeats
from .._model.model import Model
from .._model.schedule import Campaign, Pulse, Schedule
from .._status import Status
from .._summary import finite_or_none, summarise
from .._types import Array, is_traced
from .curve import least
from .schedules import action_change, best_campaign
from .solve import Susceptibilities, solve_susceptibility

_MAX_FOLDS = 200_000
_MAX_HARMONICS = 10_000
_VISIBLE = 1e-3
_ROUNDING = 1e-10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Response:
    """The action's response to weak vaccination, per dose and head.

    Numbers in brackets are equations of Khasin, Dykman and Meerson (2010). Without seasons
    the susceptibility is deepest at t = 0. With them, time is on the season's clock.

    Attributes:
        period: The period that `slope`, `phase` and `folded` are for.
        slope: ds/d(dose_rate) at zero dose for the best pulse in each period (17).
        error: An estimate of the absolute error of `slope`.
        phase: The best time for that pulse. None without seasons, where any time will do.
        action: The unvaccinated s.
        status: `converged`, or `eradicated` if there is no barrier, and so no response.
        warnings: Sentences on what limits the result.
    """

    period: float
    slope: float
    error: float
    phase: float | None
    action: float
    status: Status
    warnings: tuple[str, ...]
    _model: Model
    _solved: Susceptibilities

    @functools.cached_property
    def resonance(self) -> float | None:
        """The angular frequency of the spectrum's highest peak away from 0, if it has one."""
        return self._solved.fine.resonance()

    @property
    def constant_slope(self) -> float:
        """ds/d(dose_rate) for a constant rate. Without seasons, short periods tend to it (22)."""
        found = self._solved.fine
        return found.effort.total * found.doses.span / found.doses.total

    @property
    def deepest(self) -> float:
        """The least susceptibility. For long periods the slope is the period times this (21)."""
        chi = self._solved.fine.chi
        return least(chi, chi.grid())[1]

    @property
    def monotonic(self) -> bool:
        """Whether the susceptibility has one dip, so that a full stock is best spent soon (23)."""
        return self._solved.fine.has_one_dip()

    @property
    def t(self) -> Float[np.ndarray, " points"]:
        """Even times that resolve the susceptibility wherever it exceeds 1e-3 of its size."""
        chi = self._solved.fine.chi
        times = chi.grid()
        seen = times[abs(chi(times)) >= _VISIBLE * abs(chi.values).max()]
        return np.linspace(seen[0], seen[-1], max(2 * int(np.ptp(seen) / chi.step), 1000) + 1)

    def susceptibility(self, t: Array) -> Float[np.ndarray, "..."]:
        """chi(t): the change in s per dose and head that is given at time t of the path (14)."""
        return self._solved.fine.chi(_finite_array("t", t))[()]

    def folded(self, t: Array) -> Float[np.ndarray, "..."]:
        """chi_T(t): the same for a dose at time t of every period (15)."""
        return self._solved.fine.folded(_finite_array("t", t), self.period)[()]

    def spectrum(self, omega: Array) -> Complex[np.ndarray, "..."]:
        """The integral of chi(t) exp(i omega t) dt, at angular frequencies `omega` (18)."""
        return self._solved.fine.chi.transform(_finite_array("omega", omega))[()]

    def slope_at(self, period: Array, *, harmonics: int | None = None) -> Float[np.ndarray, "..."]:
        """`slope` for other periods.

        Args:
            period: A period, or an array of them. With seasons each must fit the season.
            harmonics: Sum this many harmonics of the spectrum (18) instead of folding.
        """
        periods, found = _finite_array("period", period), self._solved.fine
        if harmonics is not None:
            check_whole("harmonics", harmonics, 0, _MAX_HARMONICS)

        def slope(period: float) -> float:
            _check_period(self._model, self._solved, period)
            if harmonics is None:
                return found.best_pulse(period)[1]
            return found.fourier_slope(period, int(harmonics))

        return np.reshape([slope(p) for p in periods.ravel().tolist()], periods.shape)[()]

    def change(self, schedule: Schedule) -> float:
        """The first-order change in s under any periodic schedule, of any of the controls (15).

        The path takes the timing that suits it best, among those that the seasons leave.
        """
        if isinstance(schedule, Schedule) and schedule.poisson is not None:
            raise InputError("Poisson pulses are not periodic. Use `extinction_factor` for them")
        drive = checked_drive(self._model, schedule)
        if drive.repeats[0]:
            _check_period(self._model, self._solved, float(drive.period))
        return action_change(self._solved.fine, drive, self._model.controls)

    def schedule(
        self,
        dose_rate: float,
        *,
        period: float | None = None,
        max_rate: float | None = None,
        max_stock: float | None = None,
    ) -> Schedule:
        """The best weak schedule: a pulse (16), or under a cap a campaign at the cap (20).

        Doses are counted on the unvaccinated orbit. The schedule is empty if a dose does
        harm at every phase.

        Args:
            dose_rate: The most doses per head and unit time.
            period: The default is `period`.
            max_rate: The largest u. A control that lowers a rate has a cap of its own too.
            max_stock: The most doses per head in one period.
        """
        check_positive(dose_rate=dose_rate, period=period, max_rate=max_rate, max_stock=max_stock)
        period, found = float(period or self.period), self._solved.fine
        _check_period(self._model, self._solved, period)
        doses, name = min(dose_rate * period, max_stock or np.inf), self._control
        cap = min(max_rate or np.inf, implied_caps(self._model)[found.control])
        at, slope = found.best_pulse(period)
        if slope >= 0 or not cap:
            return Schedule(period)
        if np.isinf(cap):
            strength = doses / found.doses_at(np.asarray(at), period)
            return Schedule(period, pulses=[Pulse(at, strength, name)])
        start, length = best_campaign(found, period, doses, cap)
        return Schedule(period, campaigns=[Campaign(start, length, cap, name)])

    @property
    def _control(self) -> str | None:
        controls = self._model.controls
        return controls[self._solved.fine.control] if len(controls) > 1 else None

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `jaxvax response --json` prints them."""
        names = "period slope error phase resonance constant_slope deepest action"
        return {
            "status": self.status.name,
            "control": self._model.controls[self._solved.fine.control],
            **{name: finite_or_none(getattr(self, name)) for name in names.split()},
            "monotonic": self.monotonic,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        omega = self.resonance
        rows = {
            "control": self._control,
            "period": self.period,
            "best pulse": f"ds/d(dose rate) = {self.slope:.7g} +- {self.error:.1e}",
            "its time": self.phase,
            "constant rate": f"ds/d(dose rate) = {self.constant_slope:.7g}",
            "resonance": f"{omega:.6g}, a period of {2 * np.pi / omega:.6g}" if omega else "none",
            "unvaccinated s": self.action,
        }
        return summarise(f"Linear response: {self.status}", rows, self.warnings)


@typed
def response(model: Model, period: float | None = None, *, control: str | None = None) -> Response:
    """The first-order effect of vaccination on the action, from one unvaccinated path.

    Doses at the rate xi(t) per head change s by the integral of chi(t) xi(t) dt, where the
    logarithmic susceptibility chi is -H1 on the path, over the doses per unit of u on the
    endemic orbit (Khasin, Dykman and Meerson, 2010). It holds while that change is a small
    part of s.

    Args:
        model: The model. Its parameters may not be traced.
        period: The period of vaccination. The default is the season; without one, the
            resonant period; and without that, the width of the susceptibility.
        control: Which control, if the model has several. Its doses are not weighted by cost.

    Raises:
        InputError: If the model or the period is at fault.
        SolveError: If no path was found.

    Example:
        assert jaxvax.response(model, period=4.0).slope < 0
    """
    if is_traced(model, period):
        raise InputError("response cannot be traced; differentiate `barrier` with guess= instead")
    check_positive(period=period)
    if period is not None and isinstance(model, Model):
        _check_fits_season(model, period)
    solved = solve_susceptibility(model, control)
    fine, period = solved.fine, float(period or model.season or _natural_period(solved))
    _check_period(model, solved, period)
    at, slope = fine.best_pulse(period)
    # Compared on the whole period, since the error at one point can pass through zero.
    times = fine.chi.grid(period)[:-1] + 1e-6 * period
    drift = abs(fine.folded(times, period) - solved.coarse.folded(times, period)).max()
    error = float(period * drift + _ROUNDING * abs(slope))
    return Response(
        period=period,
        slope=slope,
        error=error,
        phase=None if fine.lock is None else at,
        action=float(solved.action),
        status=Status.converged if solved.action else Status.eradicated,
        warnings=(*solved.warnings, *_warnings(model, solved, period, slope, error)),
        _model=model,
        _solved=solved,
    )


def _natural_period(solved: Susceptibilities) -> float:
    chi, omega = solved.fine.chi, solved.fine.resonance()
    if omega is not None:
        return 2 * np.pi / omega
    height = abs(chi.values).max()
    return float(abs(chi(chi.grid())).sum() * chi.step / height) if height else 1.0


def _warnings(
    model: Model, solved: Susceptibilities, period: float, slope: float, error: float
) -> list[str]:
    found, warnings = solved.fine, size_warnings(solved.action * float(model.parameters["N"]))
    if solved.action and slope >= 0:
        warnings.append("At this period no weak dose lowers the barrier, whatever its phase.")
    if error > 1e-5 * abs(slope) > 0:
        warnings.append(f"The slope's relative error is as much as {error / abs(slope):.1e}.")
    if found.lock is not None and min(found.doses.span, period) > found.lock * (1 + 1e-9):
        warnings.append(
            "The endemic orbit outlasts the season, and can start in any of them. The phase is "
            "on the orbit's own clock, so time the pulse by the epidemics that are observed."
        )
    return warnings


def _check_fits_season(model: Model, period: float) -> None:
    count_repeats(model, Schedule(period, pulses=[Pulse(0.0, 0.0)]))


def _check_period(model: Model, solved: Susceptibilities, period: float) -> None:
    _check_fits_season(model, period)
    shortest = solved.fine.chi.span / _MAX_FOLDS
    if period < shortest:
        raise InputError(
            f"the period, {period:g}, is below this model's limit of {shortest:.2g}. "
            "So fast a schedule acts as its mean: use `constant_slope`"
        )


def _finite_array(name: str, value: Array) -> np.ndarray:
    array = np.asarray(value, dtype=float)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return array
