"""The ways to a mean time, and the order in which `auto` tries them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.optimize

from .._errors import InputError, SolveError
from .._model.templates import MANY_REACTIONS
from .choice import ALLOWANCE, Answer, Attempt, best_answer
from .critical import Critical, NearbySize, find_critical_size
from .imports import simulate_fade_outs
from .leaper import Leaper
from .master import solve_master
from .pilot import linearise
from .process import MAX_SIZE, Process
from .regime import COMMON, Regime, estimate_regime
from .sampling import PRECISION, asked_work, rate_by_sampling, solve_by_sampling
from .simulator import Simulator
from .work import Estimate, Work

if TYPE_CHECKING:
    from .._barrier.path import Path

METHODS = ("auto", "master", "simulate", "leap", "rare", "asymptotic")
MASTER_PRECISION = 1e-5
_MASTER_SHARE = 0.5
_LEAPING_PAYS = 200
"""From so many events in the time that one infected has one."""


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
            return self._best(self._attempts(process, for_size))
        if self.method == "master":
            return self._master(process)
        if self.method == "asymptotic":
            return self._asymptotic(process.size)
        if self.method == "leap":
            return self._rate(Leaper, process, asked_work(process, self.effort))
        return solve_by_sampling(process, self.method, self.precision, self.seed, self.effort)

    def fade_outs(self, used: str) -> Estimate:
        """The time averages with imports, by the method that was `used` for the mean time."""
        process, precision = self.process, self.precision or PRECISION["simulate"]
        kind = Leaper if used == "leap" else Simulator

        def by_runs(work: Work) -> Estimate:
            solve = functools.partial(simulate_fade_outs, precision=precision)
            return self._sampled(kind, process, work, solve)

        if self.method == "master":
            return self._master(process.unending())
        if self.method != "auto":
            return by_runs(asked_work(process, self.effort))
        exact = functools.partial(self._master, process.unending())
        first = [_attempt(exact, math.inf, _MASTER_SHARE)] * (used == "master")
        return self._best(iter([*first, _attempt(by_runs, math.inf)]))

    def critical_size(self, horizon: float, known: Estimate | None) -> Critical:
        """The least size that lasts for `horizon`. `known` is the rate at the process's size."""
        # With one species the whole search by the master equation costs less than a path.
        plain = len(self.process.start) == 1 and (known is None or known.method == "master")
        guess = None if plain and self.method in METHODS[:2] else self._size_guess(horizon)
        solve = functools.partial(self.solve, for_size=True)
        return find_critical_size(self.process, horizon, solve, known, guess)

    def _best(self, attempts: Iterator[Attempt[Estimate]]) -> Estimate:
        failure = (
            "no method gave a mean time within the allowance of work. Raise `effort`, or name the "
            "method 'leap' or 'rare', which may then take some minutes"
        )
        answer = best_answer(attempts, Work(ALLOWANCE * self.effort, failure))
        estimate = answer.result
        if answer.enough or estimate.method != "asymptotic":
            return estimate
        warning = (
            "No other method did better within the allowance of work, so this is the asymptotic "
            f"formula, with an error of about {estimate.relative_error:.1%}."
        )
        return estimate._replace(warnings=(*estimate.warnings, warning))

    def _attempts(self, process: Process, for_size: bool) -> Iterator[Attempt[Estimate]]:
        """The formula comes first if a precision is asked for that it may meet."""
        wanted, regime = self.precision or PRECISION["rare"], self._regime_at(process)
        barrier = regime.barrier if regime else 0.0
        # The time grows as exp(N s), so the size is N s times as precise as the time.
        may_suffice = COMMON * barrier ** (1 + for_size) * wanted >= 1

        def formula() -> Attempt[Estimate]:
            slack = process.size * float(getattr(self._path, "action", 0)) if for_size else 1.0
            attempt = _attempt(lambda _: self._asymptotic(process.size), wanted * max(slack, 1.0))
            return attempt._replace(approximate=True)

        if may_suffice and self.precision:
            yield formula()
        yield _attempt(functools.partial(self._master, process), math.inf, _MASTER_SHARE)
        if may_suffice and not self.precision:
            yield formula()
        # A rough rate from runs needs no path, unless extinction is rare.
        rate = functools.partial(self._rate, _cheaper_kind(process), process)
        yield _attempt(rate, math.inf if barrier < COMMON else 2 * wanted)
        if not may_suffice:
            yield formula()

    def _master(self, process: Process, work: Work | None = None) -> Estimate:
        return solve_master(process, self.precision or MASTER_PRECISION, self.effort, work)

    def _rate(self, kind: type[Simulator], process: Process, work: Work) -> Estimate:
        rough = self.method == "auto"

        def find_path() -> "Path | None":
            # The search for a forced path can take far longer than the allowance of `auto`.
            if rough and process.period is not None and "_path" not in vars(self):
                return None
            return None if isinstance(self._path, Exception) else self._path

        options = {"method": "auto", "precision": self.precision, "find_path": find_path}
        solve = functools.partial(rate_by_sampling, rough=rough, **options)
        return self._sampled(kind, process, work, solve)

    def _sampled(
        self,
        kind: type[Simulator],
        process: Process,
        work: Work,
        solve: Callable[[Simulator], Estimate],
    ) -> Estimate:
        """What `solve` gives. Leaps are checked by leaps of twice the length."""
        rng = np.random.default_rng(self.seed)
        simulator = kind(process, rng, work)
        if not (share := simulator.bias_share):
            return solve(simulator)
        coarse = solve(kind(process, rng, work.part(0.3 * work.left)).scaled(2))
        fine = solve(simulator)
        error = math.hypot(fine.relative_error, share * math.log(coarse.rate / fine.rate))
        fine = fine._replace(relative_error=error, method=kind.method)
        if fine.free_share is None or coarse.free_share is None:
            return fine
        bias = share * (coarse.free_share - fine.free_share)
        return fine._replace(free_share_error=math.hypot(fine.free_share_error or 0.0, bias))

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


def _attempt(
    solve: Callable[[Work], Estimate], wanted: float, share: float = 1.0
) -> Attempt[Estimate]:
    """A method whose answer is enough if its relative error is at most what is `wanted`."""

    def run(work: Work) -> Answer[Estimate]:
        found = solve(work)
        error = found.relative_error
        return Answer(found, found.log_time, error, error, error <= wanted)

    return Attempt(run, share)


def _cheaper_kind(process: Process) -> type[Simulator]:
    if process.kinetics.arrivals != "none":
        return Simulator
    _, noise, turnover = linearise(process, process.start[:, None], np.zeros(1))
    many = len(process.kinetics.moving) > MANY_REACTIONS
    return Leaper if many or np.trace(noise) > _LEAPING_PAYS * turnover else Simulator


def _without_advice(note: str) -> str:
    """A path's note on its mean time, which points to `lifetime`, for a user who is there."""
    sentences = [part.rstrip(".") for part in note.split(". ") if "`lifetime`" not in part]
    return ". ".join(
        [*sentences, "The methods 'master', 'simulate' and 'rare' have no such limit."]
    )
