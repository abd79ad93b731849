"""A small first ensemble that measures the time scales of a process."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.probe import Probe
from .ensemble import GROUPS, Ensemble
from .process import Process
from .simulator import Simulator

MEMBERS = 8
_LOOKS = 16


class Scales(NamedTuple):
    """What the pilot saw."""

    relaxation: float
    """The time in which the slowest fluctuation falls by a factor e."""
    jacobian: Float[np.ndarray, "kept kept"]
    """Of the mean field, averaged over the runs and the period."""
    noise: Float[np.ndarray, "kept kept"]
    """The covariance that the counts gain in unit time."""
    mean: Float[np.ndarray, " kept"]
    work: float = 0.0
    """Of one run in unit time."""
    rate: float = 0.0
    """A rough extinction rate, 0 if none was seen."""
    rate_error: float = math.inf
    """Relative: from the count of extinctions, and the change since the time before."""


def run_pilot(simulator: Simulator) -> tuple[Ensemble, Scales]:
    """Run for doubling times until that covers a few relaxation times."""
    process = simulator.process
    *_, turnover = linearise(process, process.start[:, None], np.zeros(1))
    ensemble = Ensemble(simulator, MEMBERS, 0.1 / turnover)
    length, before = max(process.period or 0, 2 / turnover), 0.0
    while True:
        start, spent, decay, states = ensemble.time, simulator.work.spent, 0.0, []
        # Irregular looks, so that they do not all fall at one phase of the period.
        times = start + length * np.append((np.arange(_LOOKS - 1) + 0.618) / (_LOOKS - 0.764), 1)
        for time in times:
            decay += ensemble.run_until(time)[-1]
            states.append(
                ensemble.runs.counts[
                    :, simulator.rng.choice(GROUPS * MEMBERS, 16, p=ensemble.weights)
                ]
            )
        states = np.concatenate(states, axis=1)
        jacobian, noise, turnover = linearise(process, states, np.repeat(times, 16))
        relaxation = relaxation_time(jacobian, turnover)
        rate, exposure = decay / length, GROUPS * MEMBERS * length
        if length >= 1.5 * relaxation:
            error = math.hypot((rate * exposure) ** -0.5, before / rate - 1) if rate else math.inf
            figures = states.mean(axis=1), (simulator.work.spent - spent) / exposure, rate, error
            return ensemble, Scales(relaxation, jacobian, noise, *figures)
        length, before = 2 * length, rate


def whole_periods(process: Process, time: float) -> float:
    """The first end of a period at or after `time`."""
    period = process.period
    return time if period is None else math.ceil(time / period - 1e-9) * period


def linearise(
    process: Process, counts: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean Jacobian and noise, and the rate at which something happens to one infected."""
    reduction = process.kinetics.reduction
    x = process.fractions(counts)
    rates, slopes = Probe.of(process.model).slopes(x, times, process.mean_control)
    rates, slopes = (np.where(np.isfinite(a), a, 0.0).mean(axis=-1) for a in (rates, slopes))
    jacobian = reduction.change.T @ slopes @ reduction.embedding
    involved = reduction.change[:, : process.infected].any(axis=1)
    turnover = abs(rates[involved]).sum() * process.size / counts[: process.infected].sum(0).mean()
    noise = process.size * (reduction.change.T * abs(rates)) @ reduction.change
    return jacobian, noise, float(turnover or abs(jacobian).max() or 1 / (process.period or 1))


def relaxation_time(jacobian: np.ndarray, turnover: float) -> float:
    """The time in which the slowest mode that is not neutral changes by a factor e."""
    damping = abs(np.linalg.eigvals(jacobian).real)
    return float(1 / damping[damping > 1e-9 * turnover].min(initial=turnover))
