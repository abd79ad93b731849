"""The extinction rate from simulation, plain or with splitting."""

import math

import numpy as np

from .._errors import SolveError
from .ensemble import GROUPS, RUNS_PER_BIN, Ensemble
from .guide import choose_coordinate
from .pilot import MEMBERS, Scales, run_pilot, whole_periods
from .process import Process
from .simulator import Simulator
from .work import LEAST_RATE, Estimate, Work

PRECISION = {"simulate": 0.02, "rare": 0.05}
STEPS = 1e10
SETTLING = 6
"""Relaxation times that are left out at the start."""
WORST_ERROR = 0.3
_RUNS_BY_PRECISION = 2.5
"""A group has at least this many runs over the precision."""


def start_ensemble(process: Process, seed: int, effort: float) -> tuple[Ensemble, Scales]:
    """The pilot ensemble, with an allowance of work for all that follows."""
    failure = (
        f"the allowance of {STEPS * effort:.2g} simulation steps ran out before a population of "
        f"{process.size} had settled. Use a smaller size, or raise `effort`; `barrier` gives the "
        "exponent at any size"
    )
    work = Work(STEPS * effort, failure)
    return run_pilot(Simulator(process, np.random.default_rng(seed), work))


def settle(ensemble: Ensemble, scales: Scales, members: int, relaxations: float = SETTLING) -> None:
    """Enlarge the ensemble, and run it until it has forgotten how it began."""
    ensemble.resize(members)
    end = ensemble.time + relaxations * scales.relaxation
    ensemble.run_until(whole_periods(ensemble.simulator.process, end))


def solve_by_sampling(
    process: Process, method: str, precision: float | None, seed: int, effort: float
) -> Estimate:
    """The rate by `simulate` or `rare`. With `auto`, by the first if extinction is common."""
    ensemble, scales = start_ensemble(process, seed, effort)
    left = ensemble.simulator.work.left
    if method == "auto":
        # Splitting gains little unless extinction takes many relaxation times.
        method = "simulate" if scales.rate * scales.relaxation > 0.01 else "rare"
    precision = precision or PRECISION[method]
    affordable = left / (8 * SETTLING * GROUPS * scales.steps * scales.relaxation)
    if method == "simulate":
        # A group's bias falls as its runs grow, and more than that asks for would only cost time.
        # Many runs pay only where extinctions come faster than the ensemble settles.
        most = 128 if scales.rate * scales.relaxation < 0.3 else 512
        wanted = next((n for n in (32, 128) if n * precision >= _RUNS_BY_PRECISION), most)
        settle(ensemble, scales, next((n for n in (wanted, 32) if n <= affordable), MEMBERS))
    else:
        ensemble.coordinate, barrier = choose_coordinate(process, scales)
        bins = 64 if barrier is None else 2 ** math.ceil(math.log2(np.clip(0.7 * barrier, 16, 256)))
        while bins > 4 and bins * RUNS_PER_BIN > affordable:
            bins //= 4
        ensemble.longest = scales.relaxation / 2
        ensemble.stage = min(ensemble.stage, ensemble.longest / 8)
        # The far tail fills later than the bulk, by the time that the optimal path takes.
        settle(ensemble, scales, max(bins, 4) * RUNS_PER_BIN, SETTLING + math.log(process.size))
    return _measure(ensemble, scales, method, precision)


def _measure(ensemble: Ensemble, scales: Scales, method: str, precision: float) -> Estimate:
    """Lengthen the run until the error is small and the early part agrees with the late."""
    process, work = ensemble.simulator.process, ensemble.simulator.work
    start, spent, block = ensemble.time, work.spent, whole_periods(process, scales.relaxation / 2)
    if method == "simulate" and scales.rate * scales.relaxation < 0.01:
        block *= 8
    blocks: list[np.ndarray] = []
    first, wanted = 0, 8 if method == "simulate" else 32
    while True:
        spare = True
        while len(blocks) < wanted and spare:
            blocks.append(
                ensemble.run_until(whole_periods(process, start + block * (len(blocks) + 1)))
            )
            spare = work.left > 3 * (work.spent - spent) / len(blocks)
        rates = np.array(blocks[first:]) / block
        rate, error = jackknife(rates.mean(axis=0))
        exposure = len(rates) * block * len(ensemble.weights)
        if method == "simulate":
            # The groups' spread is itself noisy, and no error is below that of a Poisson count.
            error = max(error, math.sqrt(rate / exposure))
        drifting = _is_drifting(rates)
        if not spare or (error <= precision * rate and rate > 0 and not drifting):
            return _conclude(rate, error, drifting, method, precision, exposure)
        if drifting:
            first = (first + len(blocks)) // 2
        # Aiming past the target keeps the stopping rule from favouring small error bars.
        shortfall = 1.3 * (error / (precision * rate)) ** 2 if rate else math.inf
        wanted = math.ceil(len(blocks) * np.clip(shortfall, 1.5, 8))


def jackknife(values: np.ndarray) -> tuple[float, float]:
    """The estimate, which comes last, and its standard error from those that omit one group."""
    scale = abs(values).max() or 1.0
    return float(values[-1]), float(scale * np.std(values[:-1] / scale) * math.sqrt(GROUPS - 1))


def _is_drifting(rates: np.ndarray) -> bool:
    if len(rates) < 4:
        return False
    early = len(rates) // 3
    change, error = jackknife(rates[:early].mean(axis=0) - rates[early:].mean(axis=0))
    return abs(change) > 4 * error


def _conclude(
    rate: float, error: float, drifting: bool, method: str, precision: float, exposure: float
) -> Estimate:
    if rate < LEAST_RATE or error > WORST_ERROR * rate or drifting:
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
            f"The allowance of work ran out at an error of {error / rate:.1%}, short of "
            f"{precision:.1%}. Raise `effort` for more.",
        )
    return Estimate(rate, error / rate, method, warnings)
