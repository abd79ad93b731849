"""The ways to a mean time, and the choice among them."""

import contextlib
import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import scipy.optimize

from .._errors import InputError, SolveError
from .critical import Critical, NearbySize, find_critical_size
from .imports import simulate_fade_outs
from .master import solve_master
from .process import MAX_SIZE, Process
from .regime import COMMON, Regime, estimate_regime
from .sampling import PRECISION, STEPS, solve_by_sampling
from .work import Estimate

if TYPE_CHECKING:
    from .._barrier.path import Path

METHODS = ("auto", "master", "simulate", "rare", "asymptotic")
MASTER_PRECISION = 1e-5
_MASTER_SHARE = 0.25
"""Of its limits, which is what the master equation may use unless it was asked for."""
_LEAST_RUNS = 30_000
"""Splitting takes at least so many runs of one relaxation time each."""


@dataclasses.dataclass(frozen=True)
class LifetimeMethods:
    """One process and one request, at any size. All sizes share one path."""

    process: Process
    method: str
    precision: float | None
    seed: int
    effort: float

    def solve(self, process: Process, *, for_size: bool = False) -> Estimate:
        """The rate at the size of `process`. With `for_size` it only serves to find a size."""
        if self.method == "auto":
            return self._auto(process, for_size)
        if self.method == "master":
            return self._master(process)
        if self.method == "asymptotic":
            return self._asymptotic(process.size)
        return solve_by_sampling(process, self.method, self.precision, self.seed, self.effort)

    def fade_outs(self, used: str) -> Estimate:
        """The time averages with imports, by the method that was `used` for the mean time."""
        if used == "master":
            with contextlib.suppress(*(InputError, SolveError) * (self.method == "auto")):
                return self._master(self.process.unending())
        precision = self.precision or PRECISION["simulate"]
        return simulate_fade_outs(self.process, precision, self.seed, self.effort)

    def critical_size(self, horizon: float, known: Estimate | None) -> Critical:
        """The least size that lasts for `horizon`. `known` is the rate at the process's size."""
        # With one species the whole search by the master equation costs less than a path.
        plain = len(self.process.start) == 1 and (known is None or known.method == "master")
        guess = None if plain and self.method in METHODS[:2] else self._size_guess(horizon)
        solve = functools.partial(self.solve, for_size=True)
        return find_critical_size(self.process, horizon, solve, known, guess)

    def _auto(self, process: Process, for_size: bool) -> Estimate:
        """The formula if it meets a precision that was asked for, and otherwise the most exact."""
        wanted = self.precision or PRECISION["rare"]
        if self.precision and (estimate := self._formula_within(process, wanted, for_size)):
            return estimate
        with contextlib.suppress(InputError, SolveError):
            return self._master(process, _MASTER_SHARE)
        if estimate := self._formula_within(process, wanted, for_size):
            return estimate
        regime = self._regime_at(process)
        too_large = regime is not None and _LEAST_RUNS * regime.events > STEPS * self.effort
        if too_large and (estimate := self._last_resort(process)):
            return estimate
        try:
            return solve_by_sampling(process, "auto", self.precision, self.seed, self.effort)
        except SolveError:
            if estimate := self._last_resort(process):
                return estimate
            raise

    def _master(self, process: Process, share: float = 1.0) -> Estimate:
        return solve_master(process, self.precision or MASTER_PRECISION, self.effort, share)

    def _asymptotic(self, size: float) -> Estimate:
        if isinstance(path := self._path, Exception):
            raise path
        figures = path._time_figures(size)
        log_time, note = figures["log_mean_time"], figures["mean_time_note"]
        if log_time is None:
            raise SolveError(_without_advice(note), "inaccurate")
        warnings = (*path.warnings, *([_without_advice(note)] if note else []))
        warnings = tuple(text for text in warnings if not text.startswith("N s is only"))
        rate, error = math.exp(-log_time), figures["mean_time_error"]
        return Estimate(rate, error, "asymptotic", warnings, exact_log_time=log_time)

    def _formula_within(self, process: Process, wanted: float, for_size: bool) -> Estimate | None:
        """The asymptotic rate, if it is so precise. No path is sought where it cannot be."""
        regime = self._regime_at(process)
        # The time grows as exp(N s), so the size is N s times as precise as the time.
        if regime is None or COMMON * regime.barrier ** (1 + for_size) * wanted < 1:
            return None
        with contextlib.suppress(InputError, SolveError):
            estimate = self._asymptotic(process.size)
            slack = process.size * float(self._path.action) if for_size else 1.0  # pyright: ignore[reportAttributeAccessIssue]
            return estimate if estimate.relative_error <= wanted * max(slack, 1.0) else None

    def _last_resort(self, process: Process) -> Estimate | None:
        with contextlib.suppress(InputError, SolveError):
            estimate = self._asymptotic(process.size)
            warning = (
                "No other method can finish at this size, so this is the asymptotic formula, "
                f"with an error of about {estimate.relative_error:.1%}."
            )
            return estimate._replace(warnings=(*estimate.warnings, warning))

    def _size_guess(self, horizon: float) -> NearbySize | None:
        """Where the formula's mean time reaches the horizon."""
        regime = self._regime_at(self.process)
        if self.method != "asymptotic" and (regime is None or not self.process.endemic):
            return None

        def excess(log_size: float) -> float:
            with contextlib.suppress(InputError, SolveError):
                return self._asymptotic(math.exp(log_size)).log_time - math.log(horizon)
            return -1.0  # The formula fails only for small populations, or else for all.

        if not excess(0.0) < 0 < excess(math.log(MAX_SIZE)):
            return None
        root = float(scipy.optimize.brentq(excess, 0.0, math.log(MAX_SIZE), xtol=1e-9))  # pyright: ignore[reportArgumentType]
        size, rise = math.exp(root), excess(root + 2e-3) - excess(root + 1e-3)
        return NearbySize(math.ceil(size), rise / (1e-3 * size)) if rise > 0 else None

    def _regime_at(self, process: Process) -> Regime | None:
        return self._regime and self._regime.scaled(process.size / process.model.parameters["N"])

    @functools.cached_property
    def _regime(self) -> Regime | None:
        with contextlib.suppress(InputError):
            self.process.check_asymptotic()
            return estimate_regime(self.process.model, self.process.schedule)

    @functools.cached_property
    def _path(self) -> "Path | InputError | SolveError":
        """The path, or why there is none."""
        from .._barrier.api import cold_path  # Slow to import; small populations do without it.

        try:
            self.process.check_asymptotic()
            return cold_path(self.process.model, self.process.schedule, least_size=1.0)
        except (InputError, SolveError) as error:
            return error


def _without_advice(note: str) -> str:
    """A path's note on its mean time, which points to `lifetime`, for a user who is there."""
    sentences = [part.rstrip(".") for part in note.split(". ") if "`lifetime`" not in part]
    return ". ".join(
        [*sentences, "The methods 'master', 'simulate' and 'rare' have no such limit."]
    )
