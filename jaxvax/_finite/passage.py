"""The chance of success by a deadline from simulation, plain or with splitting."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
from jaxtyping import Float

from .._errors import SolveError
from .ensemble import GROUPS, Coordinate, Ensemble, deviation
from .guide import gaussian_cost
from .pilot import Scales, linearise, relaxation_time
from .simulator import BATCH, Runs, Simulator
from .work import Chance

LARGE = 0.1
"""Above this chance, `precision` is a share of this and not of the chance."""
_COMMON = 20 / BATCH
"""For a smaller chance, splitting is quicker than counting."""
_GATHERINGS = 8
"""How often the runs that are still going are moved together, so that none waits for the dead."""
_EFFECTIVE, _MOST_STAGES = 0.7, 64
"""A stage should leave this share of the runs effective, with so many at most between two times."""
_PAST_TARGET = 1.15
"""Aiming past the target keeps the stopping rule from favouring small error bars."""

_Curves = Float[np.ndarray, "2 times groups"]
"""By independent groups of runs: the chance of no report and no infected, and of no report."""


def allowed_error(chance: float, precision: float) -> float:
    """The absolute error that a `precision` asks for."""
    return precision * min(chance, LARGE)


def outcomes(simulators: Sequence[Simulator], count: int) -> Float[np.ndarray, "processes runs"]:
    """Each run's chance of success, given its events. The processes share a deadline and a goal.

    A run keeps its place, and so under exact simulation its random numbers.
    """
    first = simulators[0]
    criterion, deadline = first.process.criterion, first.process.period or 0.0
    runs = [Runs.copies(each.process.start, count) for each in simulators]
    edges = np.unique([*np.linspace(0, deadline, 3), min(criterion.since, deadline)])
    for start, end in itertools.pairwise(edges):
        runs = first.together(simulators, runs, start, end)
        if end <= criterion.since:
            runs = [each._replace(cases=0 * each.cases) for each in runs]
    if criterion.goal == "silent":
        return np.array([(1 - criterion.reported) ** each.cases for each in runs])
    return np.array([1.0 * np.isfinite(each.ended) for each in runs])


def chance_by_counting(
    simulator: Simulator, times: Float[np.ndarray, " times"], precision: float
) -> Chance:
    """The share of runs that succeed. It ends early if that is so small that splitting is quicker.

    For a silence each run has a weight, and runs are drawn afresh as their weights spread.
    """
    weighted = simulator.process.criterion.goal == "silent"
    sample = functools.partial(_weighted, guide=None) if weighted else _counted
    return _repeated(simulator, sample, times, precision, counted=not weighted)


def chance_by_splitting(
    simulator: Simulator,
    times: Float[np.ndarray, " times"],
    precision: float,
    guide: Coordinate | None,
) -> Chance:
    """The weight that succeeds among runs that split on their way.

    The `guide` is a guess at ln(chance) from a state, and affects only the variance. Without one
    the runs are spread over bins, as in the method `rare` of `lifetime`.
    """
    sample = _binned if guide is None else functools.partial(_weighted, guide=guide)
    return _repeated(simulator, sample, times, precision, counted=False)


def is_rare(chance: Chance) -> bool:
    """Whether counting is a slow way to it."""
    return chance.curve[-1] < _COMMON


def _repeated(
    simulator: Simulator,
    sample: Callable[[Simulator, np.ndarray], _Curves],
    times: np.ndarray,
    precision: float,
    *,
    counted: bool,
) -> Chance:
    """Batches of runs, until the chance is known or the allowance ends.

    Leaps are checked by half as many batches with leaps of twice the length, and are halved if
    the two differ by much.
    """
    work, share, fine, coarse, chance = simulator.work, simulator.bias_share, [], [], None
    while True:
        spent = work.spent
        try:
            if share and 2 * len(coarse) <= len(fine):
                coarse.append(sample(simulator.scaled(2), times))
            fine.append(sample(simulator, times))
        except SolveError:
            if chance is None:
                raise
            return chance
        chance, too_long = _pooled(simulator, fine, counted), False
        allowed = allowed_error(chance.curve[-1], precision) / (1.0 if counted else _PAST_TARGET)
        if share:
            rough = _pooled(simulator, coarse, counted)
            change = abs(rough.curve[-1] - chance.curve[-1])
            too_long = change > max(3 * math.hypot(chance.error, rough.error), allowed / share)
            chance = _with_bias(chance, rough, share)
        # One batch with weights can miss the few heavy runs that would show its error.
        tried = len(fine) * simulator.batch >= BATCH / 2 if counted else len(fine) > 1
        known = 0 < chance.error <= allowed and chance.gone_error <= precision * LARGE
        hopeless = is_rare(chance) if counted else len(fine) > 3 and not chance.error
        if (tried and (known or hopeless)) or work.left < work.spent - spent:
            return chance
        if too_long and work.left > 2 * work.spent:
            simulator, fine, coarse = simulator.scaled(0.5), [], fine


def _pooled(simulator: Simulator, batches: list[_Curves], counted: bool) -> Chance:
    """The mean of some batches, with its standard error."""
    free, silent = groups = np.concatenate(batches, axis=-1)
    curves, root = groups.mean(axis=-1), math.sqrt(max(groups.shape[-1] - 1, 1))
    if simulator.process.criterion.goal != "silent":
        runs, value = len(batches) * simulator.batch, curves[0, -1]
        binomial = math.sqrt(max(value * runs, 1) * (runs + 1 - value * runs) / runs**3)
        error = binomial if counted else deviation(free[-1]) / root
        return Chance(curves[0], error, simulator.method)
    gone, error = curves[0] / np.maximum(curves[1], 1e-300), deviation(silent[-1]) / root
    doubt = deviation(free[-1] - gone[-1] * silent[-1]) / root / max(curves[1, -1], 1e-300)
    least = 1 / (len(batches) * simulator.batch)
    error = max(error, least * curves[1, -1])
    return Chance(curves[1], error, simulator.method, (), gone, max(doubt, least))


def _with_bias(fine: Chance, coarse: Chance, share: float) -> Chance:
    """With a `share` of the change from leaps of twice the length in its errors."""
    error = math.hypot(fine.error, share * (fine.curve[-1] - coarse.curve[-1]))
    change = 0.0 if fine.gone is None or coarse.gone is None else fine.gone[-1] - coarse.gone[-1]
    return fine._replace(error=error, gone_error=math.hypot(fine.gone_error, share * change))


def _counted(simulator: Simulator, times: np.ndarray) -> _Curves:
    """The share of one batch with no infected. A pulse at one of the times counts after it."""
    runs, free = Runs.copies(simulator.process.start, simulator.batch), [np.zeros(simulator.batch)]
    absorbing = simulator.process.kinetics.absorbing
    edges = np.linspace(0, times[-1], 1 + _GATHERINGS) if absorbing else times
    for start, end in itertools.pairwise(edges):
        runs = simulator.advance(runs.take(np.argsort(runs.ended, kind="stable")), start, end)
        free.append(np.isfinite(runs.ended))
    shares = (runs.ended < times[:, None] if absorbing else np.array(free)).mean(axis=1)
    return np.stack([shares, np.ones(len(times))])[..., None]


def _weighted(simulator: Simulator, times: np.ndarray, guide: Coordinate | None) -> _Curves:
    """Each group's runs are drawn afresh in proportion to their weight times exp(guide).

    That is the interacting particle system of Del Moral and Garnier (2005), which has no bias.
    Each case that could be reported multiplies a run's weight by the chance that it is not.
    """
    process, criterion = simulator.process, simulator.process.criterion
    runs = Runs.copies(process.start, max(simulator.batch, BATCH // 4))
    curves, logs = np.zeros((2, len(times), GROUPS)), np.zeros(len(runs.ended))
    curves[1, 0], done, now, stage = 1.0, 0.0, 0.0, times[1] / 8
    for index, time in enumerate(times[1:], 1):
        while now < time:
            stop = criterion.since if now < criterion.since < time * (1 - 1e-9) else time
            until = now + (stop - now) / math.ceil((stop - now) / stage)
            until = stop if until > stop - 1e-6 * stage else until
            runs = simulator.advance(runs._replace(cases=0 * runs.cases), now, until)
            if (now + until) / 2 > criterion.since:
                logs = logs + scipy.special.xlogy(runs.cases, 1 - criterion.reported)
            gone = np.isfinite(runs.ended)
            sums = (np.exp(logs) * [gone, np.ones(len(gone))]).reshape(2, GROUPS, -1).mean(axis=2)
            curves[:, index] = done + sums
            if process.kinetics.absorbing:
                done, logs = done + sums[0], np.where(gone, -np.inf, logs)
            promise = np.zeros(len(logs)) if guide is None else guide(runs.counts, until)
            parents, level, effective = _drawn(logs + promise, simulator.rng)
            runs, logs = runs.take(parents), level - promise[parents]
            stage = stage * 1.3 if effective > _EFFECTIVE else (until - now) * 0.7
            now, stage = until, np.clip(stage, times[1] / _MOST_STAGES, times[1] * 1.01)
    return curves


def _drawn(logs: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """Systematic resampling in each group: parents, ln(mean weight), and the effective share."""
    logs = logs.reshape(GROUPS, -1)
    members, top = logs.shape[1], logs.max(axis=1, keepdims=True)
    # A group with no survivor keeps its runs, at no weight.
    weights = np.exp(np.where(np.isinf(top), 0.0, logs - np.nan_to_num(top)))
    mean = weights.mean(axis=1, keepdims=True)
    reached = np.floor(np.cumsum(weights, axis=1) / mean + rng.random((GROUPS, 1)))
    reached[:, -1] = members
    copies = np.diff(np.minimum(reached, members), axis=1, prepend=0).astype(int)
    effective = float((mean[:, 0] ** 2 / (weights**2).mean(axis=1)).mean())
    return (
        np.arange(logs.size).repeat(copies.ravel()),
        (top + np.log(mean)).repeat(members),
        effective,
    )


def _binned(simulator: Simulator, times: np.ndarray) -> _Curves:
    """A weighted ensemble, along a coordinate from the flow round its present runs."""
    process, ensemble = simulator.process, Ensemble(simulator, BATCH // GROUPS, times[1] / 4)
    decays = [np.zeros(GROUPS + 1)]
    for time in times[1:]:
        some = ensemble.runs.counts[:, simulator.rng.choice(BATCH, 48, p=ensemble.weights)]
        jacobian, noise, turnover = linearise(process, some, np.full(48, ensemble.time))
        reach = min(relaxation_time(jacobian, turnover), times[-1])
        scales = Scales(reach, jacobian, noise, some.mean(axis=1))
        ensemble.coordinate = gaussian_cost(process, scales)
        decays.append(ensemble.run_until(time))
    partial = -np.expm1(-np.cumsum(decays, axis=0))
    # Each group's part in the whole is the jackknife's pseudo-value.
    whole, omitted = partial[:, -1:], partial[:, :-1]
    groups = whole + (GROUPS - 1) * (omitted.mean(axis=1, keepdims=True) - omitted)
    return np.stack([groups, np.ones(groups.shape)])
