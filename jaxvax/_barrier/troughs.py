"""The asymptotic chance of extinction by a deadline, over the troughs in which it can happen.

    chance = 1 - product over paths j of (1 - A_j exp(-N s_j))

Each path is a local minimum of the action, and A is its Gaussian amplitude from a start that has no
variance. The formula is exact for a branching process, so it holds for large chances too.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._bvp.action import local_errors
from .._dynamics.hamiltonian import System
from .._errors import SolveError
from .._types import Array, Scalar, namespace
from .candidate import Candidate
from .certify import morse_index
from .horizon import DEPTH, Horizon

_MOST_TROUGHS = 64
_PROMINENCE = 0.02
"""A minimum of ln(infected) that is shallower than this is no trough."""
_SHIFTS = (0.0, -0.25, 0.25, 0.5, -0.5)
"""Where to draw a path, from a trough and in units of the time since the one before."""
_SPENT = 1e-5
"""A path is not lengthened once it leaves so few infected, as its chance then grows no more."""
_UNSEEN = 1e-4
"""A path is not shortened once its chance is this share of the whole."""
_SAFETY, _LEAST_TERM = 1.2, 0.03
"""Of the error estimate, from a comparison with the master equation on SIS and SIR models."""
_LEAST_STEP = 1e-3
"""Of the time of the fastest rate: a path that takes no longer step has come to a fold."""


class LogChance(NamedTuple):
    """What one path gives."""

    log_chance: Scalar
    error: Scalar
    """Relative."""


@dataclasses.dataclass(frozen=True)
class Trough:
    """A path, with its figures."""

    path: Candidate
    figures: LogChance
    date: float
    """When the action is paid on average, in units of the fastest time scale."""
    spent: bool
    """Whether a later end would add nothing to its chance."""

    @classmethod
    def of(cls, horizon: Horizon, path: Candidate | None) -> "Trough | None":
        """None unless there is a path, and it is a minimum."""
        if path is None or not np.isfinite(path.fluctuations.log_amplitude) or morse_index(path):
            return None
        run, amplitude = path.trajectory, path.fluctuations.log_amplitude
        system, z, phase = run.system, run.z, run.layout.phase
        error, cost = local_errors(system, z, run.flow).sum(), abs(run.flow.action) + 1e-300
        return cls(
            path,
            figures_of(system, z, horizon.size, path.action, error, amplitude),
            date=float(horizon.pace * cost @ (phase[1:] + phase[:-1]) / 2 / cost.sum()),
            spent=bool(left_over(system, z, horizon.size) < _SPENT),
        )

    @property
    def end(self) -> float:
        """When the path ends, as a share of the deadline."""
        return self.path.trajectory.length

    def is_same(self, other: "Trough") -> bool:
        """Whether the two are one path."""
        near = abs(self.figures.log_chance - other.figures.log_chance)
        return near < 1e-3 + 1e-6 * abs(self.figures.log_chance) and abs(self.date - other.date) < 1


def left_over(system: System, z: Float[Array, "state nodes"], size: Scalar) -> Scalar:
    """The chance that just one infected is left at a path's end, over that of none."""
    return size * namespace(z).exp(z[: system.infected, -1] + DEPTH).sum()


def figures_of(
    system: System, z: Array, size: Scalar, action: Scalar, error: Scalar, log_amplitude: Scalar
) -> LogChance:
    """A exp(-N s), and its error from that of s and from the series.

    ln(chance) is a series in 1/N that begins -N s + ln A. Its next term is estimated from these
    two. It grows with A, which is large where the time of extinction is barely fixed.
    """
    xp = namespace(z, size, action, log_amplitude)
    barrier = size * (action + xp.exp(z[: system.infected, -1]).sum())
    second, first = xp.minimum(abs(log_amplitude), 300.0), abs(barrier) + 1e-6
    third = _SAFETY * second * xp.expm1(second) / first + _LEAST_TERM * xp.minimum(first, 1 / first)
    return LogChance(log_amplitude - barrier, third + size * error)


def combined(figures: LogChance) -> LogChance:
    """The figures of extinction by any of the paths along the first axis."""
    xp, (logs, errors) = namespace(figures), figures
    logs = xp.where(logs < -1e-14, logs, -1e-14)
    # Each path adds its chance times that of surviving the ones before it.
    survival = xp.log(-xp.expm1(logs))
    terms, top = logs + xp.cumsum(survival) - survival, logs.max()
    total = top + xp.log(xp.exp(terms - top).sum())
    return LogChance(total, xp.exp(logs + survival.sum() - survival - total) @ errors)


def sum_over(troughs: Sequence[Trough]) -> LogChance:
    """The figures of extinction in any of the troughs."""
    return combined(LogChance(*np.array([trough.figures for trough in troughs]).T))


class Troughs(NamedTuple):
    """The paths to a deadline."""

    troughs: list[Trough]
    seeds: list[Trough]
    """The paths as they were first drawn."""
    figures: LogChance


def find_troughs(horizon: Horizon) -> Troughs:
    """Draw a path at each trough of the mean field, and at both ends; and lengthen each."""
    troughs, seeds, folded, unsolved = [], [], [], 0.0
    for tries in _lengths(horizon):
        seed = None
        for seed in filter(None, (Trough.of(horizon, horizon.drawn(length)) for length in tries)):
            last = carried(horizon, seed, 1.0)
            if not (last.spent or last.end == 1):
                folded.append(last.figures.log_chance)
            elif not any(last.is_same(known) for known in troughs):
                troughs.append(last)
                seeds.append(seed)
                break
            elif tries[0] == 1:
                break
        if seed is None:
            prevalence = horizon.mean.prevalence + 1e-300
            unsolved += prevalence.min() / np.interp(
                tries[0], horizon.mean.layout.phase, prevalence
            )
    if not troughs:
        raise SolveError(
            "no path to extinction by the deadline was found. Use the method 'simulate' or 'master'"
        )
    total, error = sum_over(troughs)
    # A path that ended at a fold had a chance that can only have grown since. A trough with no
    # path may matter as much as any other, if it is as deep.
    missed = np.exp(np.minimum(np.array(folded) - total, 300.0)).max(initial=0.0)
    return Troughs(troughs, seeds, LogChance(total, error + missed + unsolved))


def carried(horizon: Horizon, trough: Trough, length: float) -> Trough:
    """The path continued until it ends at `length`, or is spent, or comes to a fold."""
    step = 1 / horizon.pace
    while (now := trough.end) != length and not (trough.spent and length > now):
        step = min(step, now / 2)
        aim = length if abs(length - now) < 1.3 * step else now + math.copysign(step, length - now)
        after = Trough.of(horizon, horizon.resized(trough.path, aim))
        if after is not None and _continues(trough, after):
            trough, step = after, 1.5 * abs(aim - now)
        elif (step := abs(aim - now) / 3) < _LEAST_STEP / horizon.pace:
            break
    return trough


def _continues(before: Trough, after: Trough) -> bool:
    """Whether a step may have stayed on its branch, along which a later end never costs more."""
    early, late = sorted((before, after), key=lambda trough: trough.end)
    return late.path.action <= early.path.action * (1 + 1e-4) + 1e-14


def curve_of(horizon: Horizon, found: Troughs, phases: Float[np.ndarray, " times"]) -> np.ndarray:
    """The chance by each phase, of which the last is 1."""
    by_phase: dict[float, list[Trough]] = {phase: [] for phase in phases[1:-1]}
    for seed in found.seeds:
        for phase, trough in _history(horizon, seed, phases[1:-1], found.figures.log_chance):
            if not any(trough.is_same(known) for known in by_phase[phase]):
                by_phase[phase].append(trough)
    logs = [sum_over(troughs).log_chance if troughs else -np.inf for troughs in by_phase.values()]
    curve = np.exp([-np.inf, *logs, found.figures.log_chance])
    # Near a fold an amplitude is too large, and past one a path is missing.
    ceiling = np.minimum.accumulate(np.where(curve > 0, curve, 1.0)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(curve, ceiling))


def _history(
    horizon: Horizon, seed: Trough, phases: np.ndarray, total: float
) -> Iterator[tuple[float, Trough]]:
    for some in (phases[phases >= seed.end], phases[phases < seed.end][::-1]):
        trough = seed
        for phase in some:
            trough = carried(horizon, trough, phase)
            if trough.end > phase:
                break
            yield phase, trough
            if phase < seed.end and trough.figures.log_chance < total + np.log(_UNSEEN):
                break


def _lengths(horizon: Horizon) -> list[list[float]]:
    """Where to draw paths: at once, in each trough of the mean field, and at the deadline.

    A path drawn in one trough can slide into another, so each has several places to try.
    """
    level, phase = np.log(horizon.mean.prevalence + 1e-300), horizon.mean.layout.phase
    lengths, falling, extreme = [], False, 0
    for node, value in enumerate(level):
        beyond = (level[extreme] - value) * (1 if falling else -1)
        if beyond > 0:
            extreme = node
        elif beyond < -_PROMINENCE:
            lengths += [float(phase[extreme])] * falling
            falling, extreme = not falling, node
    if len(lengths) > _MOST_TROUGHS:
        raise SolveError(
            f"the infected pass through {len(lengths)} troughs before the deadline, and the "
            f"asymptotic method follows at most {_MOST_TROUGHS}. Use the method 'simulate'; or "
            "`lifetime`, since the chance is then near 1 - exp(-deadline/mean time)"
        )
    lengths = [length for length in lengths if 0 < length < 1]
    tries = [
        [length + shift * gap for shift in _SHIFTS if length + shift * gap < 1]
        for length, gap in zip(lengths, np.diff(lengths, prepend=0.0), strict=True)
    ]
    groups = [[1 / horizon.pace], *tries, [1.0, 0.97, 0.9]]
    return [[_past_any_pulse(horizon, length) for length in group] for group in groups]


def _past_any_pulse(horizon: Horizon, length: float) -> float:
    """A trough often lies at a pulse, and no mesh resolves a path that ends within one."""
    drive = horizon.mean.drive
    at_pulse = (abs(drive.pulse_at / drive.period - length) < 1e-9).any()
    return min(length + 0.1 / horizon.pace, 1.0) if at_pulse else length
