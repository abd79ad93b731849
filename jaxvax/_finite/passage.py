"""The chance of extinction by a deadline from simulation, plain or with splitting."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from .._errors import SolveError
from .._model.probe import Probe
from .ensemble import GROUPS, Coordinate, Ensemble
from .guide import gaussian_cost
from .pilot import Scales, linearise, relaxation_time
from .process import Process
from .sampling import STEPS, WORST_ERROR, jackknife
from .simulator import Runs, Simulator
from .work import Chance, Work

BATCH = 128 * GROUPS
"""Runs at a time, for both kinds of simulation, so that they share one compiled program."""
_LARGE = 0.1
"""Above this chance, `precision` is a share of this and not of the chance."""
_COMMON = 20
"""With fewer extinctions in the first batch, splitting is quicker."""
_GATHERINGS = 8
"""How often the runs that are still going are moved together, so that none waits for the dead."""
_EFFECTIVE, _MOST_STAGES = 0.7, 64
"""A stage should leave this share of the runs effective, with so many at most between two times."""
_PAST_TARGET = 1.15
"""Aiming past the target keeps the stopping rule from favouring small error bars."""

_Curves = Float[np.ndarray, "times estimates"]
"""The chance with each group left out in turn, and last with all of them."""


def start_simulator(process: Process, seed: int | list[int], effort: float) -> Simulator:
    """A simulator with an allowance of work for a chance."""
    failure = (
        f"the allowance of {STEPS * effort:.2g} simulation steps ran out before the deadline. "
        "Use the method 'asymptotic', or raise `effort`"
    )
    return Simulator(process, np.random.default_rng(seed), Work(STEPS * effort, failure))


def batch_steps(process: Process) -> float:
    """About how many steps a batch takes, were the initial rates to last."""
    rates = Probe.of(process.model).rates(process.typical[:, None], 0.0, process.mean_control)
    per_head = np.nansum(abs(rates.given[process.kinetics.moving]))
    return float(BATCH * process.size * per_head * (process.period or 0.0))


def allowed_error(chance: float, precision: float) -> float:
    """The absolute error that a `precision` asks for."""
    return precision * min(chance, _LARGE)


def extinction_times(
    simulator: Simulator, count: int = BATCH, *, gather: bool = True
) -> Float[np.ndarray, " runs"]:
    """Of one batch, with infinity for the runs that outlast the deadline.

    Unless `gather`, each run keeps its place, and so its random numbers.
    """
    runs = Runs.copies(simulator.process.start, count)
    edges = np.linspace(0, simulator.process.period or 0.0, 1 + (_GATHERINGS if gather else 1))
    for start, end in itertools.pairwise(edges):
        runs = runs.take(np.argsort(runs.ended, kind="stable"))
        runs = simulator.advance(runs, start, end)
    return runs.ended


def chance_by_counting(
    simulator: Simulator, times: Float[np.ndarray, " times"], precision: float
) -> Chance | None:
    """The share of runs that die out; or None, if that is so small that splitting is quicker."""
    gone, count, work = np.zeros(len(times)), 0, simulator.work
    while True:
        spent = work.spent
        # A pulse at one of the times counts after it, as it does in the master equation.
        gone, count = (
            gone + np.searchsorted(np.sort(extinction_times(simulator)), times),
            count + BATCH,
        )
        if gone[-1] < _COMMON:
            return None
        chance = gone[-1] / count
        error = math.sqrt(chance * (count + 1 - gone[-1])) / count
        if error <= allowed_error(chance, precision) or work.left < 2 * (work.spent - spent):
            return _conclude(gone / count, error, precision)


def chance_by_splitting(
    simulator: Simulator,
    times: Float[np.ndarray, " times"],
    precision: float,
    guide: Coordinate | None,
) -> Chance:
    """The weight that dies out among runs that split on their way, repeated until it is known.

    The `guide` is a guess at ln(chance) from a state, and affects only the variance. Without one
    the runs are spread over bins, as in the method `rare` of `lifetime`.
    """
    curves, work = [], simulator.work
    while True:
        spent = work.spent
        curves.append(
            _binned(simulator, times) if guide is None else _guided(simulator, times, guide)
        )
        curve = np.mean(curves, axis=0)
        chance, error = jackknife(curve[-1])
        # One batch alone can miss the few heavy runs that would show its error.
        known = len(curves) > 1 and 0 < error <= allowed_error(chance, precision) / _PAST_TARGET
        if known or work.left < 2 * (work.spent - spent) or (len(curves) > 3 and not chance):
            return _conclude(curve[:, -1], error, precision)


def _guided(simulator: Simulator, times: np.ndarray, guide: Coordinate) -> _Curves:
    """Each group's runs are drawn afresh in proportion to their weight times exp(guide).

    That is the interacting particle system of Del Moral and Garnier (2005), which has no bias.
    """
    runs, logs = Runs.copies(simulator.process.start, BATCH), np.zeros(BATCH)
    died, now, stage = np.zeros((len(times), GROUPS)), 0.0, times[1] / 8
    for index, time in enumerate(times[1:], 1):
        while now < time:
            until = now + (time - now) / math.ceil((time - now) / stage)
            until = time if until > time - 1e-6 * stage else until
            runs = simulator.advance(runs, now, until)
            gone = np.isfinite(runs.ended)
            died[index] += (np.exp(logs) * gone).reshape(GROUPS, -1).mean(axis=1)
            promise = guide(runs.counts, until)
            parents, level, effective = _drawn(
                np.where(gone, -np.inf, logs + promise), simulator.rng
            )
            runs, logs = runs.take(parents), level - promise[parents]
            stage = (until - now) * (1.3 if effective > _EFFECTIVE else 0.7)
            now, stage = until, max(stage, times[1] / _MOST_STAGES)
    died = np.cumsum(died, axis=0)
    total = died.sum(axis=1, keepdims=True)
    return np.hstack([(total - died) / (GROUPS - 1), total / GROUPS])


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
        scales = Scales(reach, jacobian, noise, some.mean(axis=1), turnover, 0.0)
        ensemble.coordinate = gaussian_cost(process, scales)
        decays.append(ensemble.run_until(time))
    return -np.expm1(-np.cumsum(decays, axis=0))


def _conclude(curve: np.ndarray, error: float, precision: float) -> Chance:
    chance = float(curve[-1])
    if not 0 < error <= WORST_ERROR * chance:
        raise SolveError(
            f"{'too few runs' if chance else 'no run'} died out by the deadline, even with "
            "splitting. Use the method 'asymptotic' or 'master', or raise `effort`"
        )
    warnings = ()
    if error > allowed_error(chance, precision):
        warnings = (
            f"The allowance of work ran out at an error of {error:.2g}. Raise `effort` for more.",
        )
    return Chance(curve, error, "simulate", warnings)
