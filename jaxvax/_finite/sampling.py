"""The extinction rate from simulation, plain or with splitting."""

import contextlib
import math

import numpy as np

from .._errors import SolveError
from .ensemble import GROUPS, RUNS_PER_BIN, Ensemble, deviation
from .guide import FindPath, choose_coordinate
from .pilot import MEMBERS, Scales, run_pilot, whole_periods
from .process import Process
from .simulator import Simulator
from .work import ASKED, LEAST_RATE, Estimate, Work

PRECISION = {"simulate": 0.02, "rare": 0.05}
SETTLING = 6
"""Relaxation times that are left out at the start."""
WORST_ERROR = 0.3
_RUNS_BY_PRECISION = 2.5
"""A group has at least this many runs over the precision."""
_MOST_MEMBERS = 512
_SHORT_MEMORY = 2.0
"""Up to this many times a Poisson variance, the weights of the groups remove their bias."""


def asked_work(process: Process, effort: float) -> Work:
    """The allowance of a simulation that is asked for by name."""
    failure = (
        f"the allowance of work ran out before a population of {process.size} had settled. Use "
        "the method 'leap' or a smaller size, or raise `effort`; `barrier` gives the exponent at "
        "any size"
    )
    return Work(ASKED * effort, failure)


def exact_simulator(process: Process, seed: int, effort: float) -> Simulator:
    """A simulator with that allowance."""
    return Simulator(process, np.random.default_rng(seed), asked_work(process, effort))


def settle(ensemble: Ensemble, scales: Scales, members: int, relaxations: float = SETTLING) -> None:
    """Enlarge the ensemble, and run it until it has forgotten how it began."""
    ensemble.resize(members)
    end = ensemble.time + relaxations * scales.relaxation
    ensemble.run_until(whole_periods(ensemble.simulator.process, end))


def solve_by_sampling(
    process: Process, method: str, precision: float | None, seed: int, effort: float
) -> Estimate:
    """The rate by `simulate` or `rare`."""
    return rate_by_sampling(exact_simulator(process, seed, effort), method, precision)


def rate_by_sampling(
    simulator: Simulator,
    method: str,
    precision: float | None,
    *,
    rough: bool = False,
    find_path: FindPath | None = None,
) -> Estimate:
    """With the method `auto`, runs are counted if extinction is common, and otherwise split.

    A `rough` rate is taken if the allowance gives no better, be it only the pilot's.
    """
    ensemble, scales = run_pilot(simulator)
    try:
        return _settled_rate(ensemble, scales, method, precision, rough, find_path)
    except SolveError:
        if not (rough and scales.rate_error < 1):
            raise
    warning = "The allowance of work ended before the runs had settled. Raise `effort` for more."
    return Estimate(scales.rate, max(scales.rate_error, WORST_ERROR), "simulate", (warning,))


def _settled_rate(
    ensemble: Ensemble,
    scales: Scales,
    method: str,
    precision: float | None,
    rough: bool,
    find_path: FindPath | None,
) -> Estimate:
    process, left = ensemble.simulator.process, ensemble.simulator.work.left
    if method == "auto":
        # Splitting gains little unless extinction takes many relaxation times.
        method = "simulate" if scales.rate * scales.relaxation > 0.01 else "rare"
    precision = precision or PRECISION[method]
    affordable = left / (8 * SETTLING * GROUPS * scales.work * scales.relaxation)
    if method == "simulate":
        # A group's bias falls as its runs grow, and more than that asks for would only cost time.
        # Many runs pay only where extinctions come faster than the ensemble settles.
        brisk = scales.rate * scales.relaxation >= 0.3
        least = _RUNS_BY_PRECISION * (4 if brisk else 1) / precision
        wanted = next((n for n in (32, 128) if n >= least), _MOST_MEMBERS if brisk else 128)
        settle(
            ensemble,
            scales,
            next((n for n in (wanted, 128, 32) if n <= min(wanted, affordable)), MEMBERS),
        )
    else:
        ensemble.coordinate, barrier = choose_coordinate(process, scales, find_path)
        bins = 64 if barrier is None else 2 ** math.ceil(math.log2(np.clip(0.7 * barrier, 16, 256)))
        while bins > 4 and bins * RUNS_PER_BIN > affordable:
            bins //= 4
        ensemble.longest = scales.relaxation / 2
        ensemble.stage = min(ensemble.stage, ensemble.longest / 8)
        # The far tail fills later than the bulk, by the time that the optimal path takes.
        settle(ensemble, scales, max(bins, 4) * RUNS_PER_BIN, SETTLING + math.log(process.size))
    return _measure(ensemble, scales, method, precision, 1.0 if rough else WORST_ERROR)


def rough_rate(process: Process, block: float, seed: int) -> Estimate:
    """The rate from a short run of small groups, whose bias is the same for similar processes.

    It lasts whole multiples of `block`. It serves to compare, and its error leaves the bias out.
    """
    ensemble, scales = run_pilot(exact_simulator(process, seed, 1.0))
    ensemble.resize(32)
    start = whole_periods(process, max(ensemble.time, block))
    end = whole_periods(process, start + max(2 * block, 4 * scales.relaxation))
    ensemble.run_until(start)
    rate, error = jackknife(ensemble.run_until(end) / (end - start))
    return _conclude(
        rate, error, False, "simulate", WORST_ERROR, (end - start) * 32 * GROUPS, WORST_ERROR
    )


def _measure(
    ensemble: Ensemble, scales: Scales, method: str, precision: float, worst: float
) -> Estimate:
    """Lengthen the run until the error is small and the early part agrees with the late."""
    process, work = ensemble.simulator.process, ensemble.simulator.work
    start, spent, block = ensemble.time, work.spent, whole_periods(process, scales.relaxation / 2)
    if method == "simulate" and scales.rate * scales.relaxation < 0.01:
        block *= 8
    blocks: list[np.ndarray] = []
    first, wanted = 0, 32 if method == "rare" else 4 if block > scales.relaxation else 8
    while True:
        spare = True
        while len(blocks) < wanted and spare:
            blocks.append(
                ensemble.run_until(whole_periods(process, start + block * (len(blocks) + 1)))
            )
            spare = work.left > 3 * (work.spent - spent) / len(blocks)
        rates = np.array(blocks[first:]) / block
        (rate, error), bias = jackknife(rates.mean(axis=0)), 0.0
        exposure = len(rates) * block * len(ensemble.weights)
        if method == "simulate":
            # The groups' spread is itself noisy, and no error is below that of a Poisson count.
            poisson = rate / exposure
            error = max(error, math.sqrt(poisson))
            # Where survival selects over a long time, a group of finite size selects too little.
            # The rate is then too high by half the variance that its log-weight gains in unit time.
            bias = max(error**2 - _SHORT_MEMORY * poisson, 0) * GROUPS * len(rates) * block / 2
        drifting = _is_drifting(rates)
        if (
            bias > precision * rate
            and ensemble.members < _MOST_MEMBERS
            and work.left > 4 * work.spent
        ):
            # If the larger groups do not finish, the estimate in hand stands.
            with contextlib.suppress(SolveError):
                settle(ensemble, scales, 4 * ensemble.members, SETTLING / 2)
                return _measure(ensemble, scales, method, precision, worst)
            spare = False
        enough = error <= math.sqrt(max((precision * rate) ** 2 - bias**2, (bias / 3) ** 2))
        if not spare or (enough and rate > 0 and not drifting):
            error = math.hypot(error, bias)
            return _conclude(rate, error, drifting, method, precision, exposure, worst)
        if drifting:
            first = (first + len(blocks)) // 2
        # Aiming past the target keeps the stopping rule from favouring small error bars.
        shortfall = 1.3 * (error / (precision * rate)) ** 2 if rate else math.inf
        wanted = math.ceil(len(blocks) * np.clip(shortfall, 1.5, 8))


def jackknife(values: np.ndarray) -> tuple[float, float]:
    """The estimate, which comes last, and its standard error from those that omit one group."""
    return float(values[-1]), deviation(values[:-1]) * math.sqrt(GROUPS - 1)


def _is_drifting(rates: np.ndarray) -> bool:
    if len(rates) < 4:
        return False
    early = len(rates) // 3
    change, error = jackknife(rates[:early].mean(axis=0) - rates[early:].mean(axis=0))
    return abs(change) > 4 * error


def _conclude(
    rate: float,
    error: float,
    drifting: bool,
    method: str,
    precision: float,
    exposure: float,
    worst: float,
) -> Estimate:
    if rate < LEAST_RATE or error > worst * rate or drifting:
        if rate < LEAST_RATE:
            cause = f"no extinction was seen in a total time of {exposure:.3g}"
        elif drifting:
            cause = "the extinction rate was still drifting"
        else:
            cause = "too few independent extinctions were seen"
        other = "the method 'rare'" if method == "simulate" else "a smaller size"
        raise SolveError(
            f"{cause} when the allowance of work ran out. Use {other}, or raise `effort`"
        )
    warnings = ()
    if error > precision * rate:
        warnings = (
            f"The simulation ended at an error of {error / rate:.1%}, short of {precision:.1%}. "
            "More `effort` may lower it.",
        )
    return Estimate(rate, error / rate, method, warnings)
