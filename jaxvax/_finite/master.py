"""The extinction rate from the master equation, on a truncation that it grows and checks."""

import math
from collections.abc import Iterator

import numpy as np

from .._errors import InputError, SolveError
from .._model.intervals import Interval
from .._model.liveness import state_switches
from .._model.structure import structure_of
from .lattice import Lattice
from .process import Process
from .start import is_irreversible
from .sweeps import Application, constant_sweeps, period_sweeps, poisson_sweeps, queue_sweeps
from .work import ASKED, LEAST_RATE, Estimate, Work

MAX_STATES = (1_000_000, 1_000_000, 150_000, 40_000)
"""For one, two, three and more species. Sparse factors fill in faster with each."""
_MAX_QUEUE, _MOST_WHOLE = 512, 5000
_AUTO_STATES = 0.25
"""The share of those that `auto` may use."""


def solve_master(
    process: Process, precision: float, effort: float, work: Work | None = None
) -> Estimate:
    """The rate, once the leak through the truncation is a negligible part of it.

    Args:
        process: The process.
        precision: The relative error to reach.
        effort: A multiple of the usual allowance of work.
        work: An allowance in place of that.
    """
    lattice, limit, work = first_lattice(process, effort, work)
    if is_irreversible(process.kinetics.reduction):
        lattice = _whole(lattice, min(_MOST_WHOLE, limit))
    q = np.full((len(lattice), 8) if process.kinetics.arrivals == "queued" else len(lattice), 1.0)
    smooth = any(piece.varies for piece in process.pieces)
    steps, coarse, target = 1, math.inf, precision / 3
    while True:
        sweep, unsettled = _settle(_sweeps(lattice, q / q.sum(), work, steps), target)
        q, allowed = sweep.q, target * max(sweep.dying, LEAST_RATE) / 2
        if sweep.leaking.sum() > allowed:
            lattice = widen(lattice, sweep.leaking, allowed, limit, work)
            q = np.concatenate([q, np.zeros((len(lattice) - len(q), *q.shape[1:]))])
        elif sweep.overflow > allowed:
            q = _deepen(q)
        elif sweep.dying < LEAST_RATE:
            raise SolveError(
                "the mean time is beyond 1e280, or the infected can never all be gone. "
                "Use `barrier` for its exponent, or a smaller size"
            )
        elif smooth and abs(coarse / sweep.dying - 1) > 4 * target:
            steps, coarse = 2 * steps, sweep.dying
        else:
            # Halving the step divides its error by 16, and by no less than 5 if a rate has a kink.
            stepping = abs(coarse / sweep.dying - 1) / 4 if smooth else 0.0
            leak = (sweep.leaking.sum() + sweep.overflow) / sweep.dying
            error = float(leak + unsettled + stepping)
            free = () if lattice.absorbing else (sweep.free, sweep.free * error)
            return Estimate(float(sweep.dying), error, "master", (), *free)


def first_lattice(process: Process, effort: float, work: Work | None) -> tuple[Lattice, int, Work]:
    """The states round the start, the most that there may be, and the allowance of work."""
    limit = MAX_STATES[min(len(process.start), len(MAX_STATES)) - 1]
    limit = limit if work is None else int(_AUTO_STATES * limit)
    _check_reach(process, limit)
    lattice = Lattice(process, process.start[None].astype(np.int64))
    if work is not None and process.period is not None:
        first = process.pieces[0]
        jumps = lattice.rates(first.middle, first.u).sum() * process.period
        work.afford(jumps * _least_states(process) * (len(process.kinetics.moving) + 4))
    failure = (
        "the master equation did not finish within its allowance of work. "
        f"Use {_instead(process)}, or raise `effort`"
    )
    return _grown(lattice, np.ones(1, bool), limit), limit, work or Work(ASKED * effort, failure)


def _least_states(process: Process) -> float:
    """Each species spreads at least as a Poisson count does, and the infected must reach 0."""
    extent = 8 * np.sqrt(process.start) + 1
    extent[: process.infected] += process.start[: process.infected]
    return math.exp(min(np.log(extent).sum(), 700)) / len(extent)


def _check_reach(process: Process, limit: int) -> None:
    """Refuse at once what is sure to be refused later."""
    if process.kinetics.arrivals == "queued" and (process.period is not None or process.imports):
        raise InputError(
            "the master equation does not take queued Poisson pulses together with seasons, "
            f"a periodic schedule, imports or a deadline. Use {_instead(process)}"
        )
    _check_switching_times(process)
    if _least_states(process) > limit:
        raise _too_large(process, limit)


def _check_switching_times(process: Process) -> None:
    """Refuse a rate that jumps at a time that depends on the counts, where no step can end."""
    model = process.model
    switches = [s for s in state_switches(model, at_zero=True, jumps=True) if "t" in s.roles]
    if not switches:
        return
    x = [Interval(np.float64(0), np.float64(np.inf))] * len(model.species)
    t = Interval(*np.transpose([piece.inner for piece in process.pieces]))
    box = structure_of(model._network).box(process.kinetics.theta, x=x, t=t, u=x)
    for switch in switches:
        if not np.all(box.slope(switch.gap).is_zero):
            raise InputError(
                f"{switch.place} compares a count with something that drifts in time, which the "
                "master equation cannot follow. Use the method 'simulate'"
            )


def _too_large(process: Process, limit: int) -> InputError:
    return InputError(
        f"the master equation needs more than its limit of {limit:,} states for this model. "
        f"Use {_instead(process)}, or a smaller size"
    )


def _instead(process: Process) -> str:
    if process.imports:
        return "the method 'simulate'"
    return (
        "the method "
        + ("'simulate'" if process.once else "'simulate', 'rare'")
        + " or 'asymptotic'"
    )


def _grown(lattice: Lattice, leaky: np.ndarray, limit: int) -> Lattice:
    wider = lattice.grown(leaky, _layers(lattice.process, lattice), limit)
    if len(wider) > limit:
        raise _too_large(lattice.process, limit)
    return wider


def _whole(lattice: Lattice, limit: int) -> Lattice:
    """Every state that can be reached, if they are few; and otherwise the lattice as it is.

    No leak shows that a truncation has cut short some states to which there is no way back.
    """
    whole, before = lattice, 0
    while before < len(whole) <= limit:
        layers, before = _layers(lattice.process, whole), len(whole)
        whole = whole.grown(np.ones(before, bool), layers, limit)
    return whole if len(whole) <= limit else lattice


def _layers(process: Process, lattice: Lattice) -> int:
    """How many jumps deep to grow: enough for few rounds, too few to overshoot far."""
    species = len(process.start)
    width = max(len(lattice) ** (1 / species), 4 * process.start.max() ** 0.5 * (len(lattice) == 1))
    return max(2, int(width / species**2) + 16 // species**2)


def widen(lattice: Lattice, leaking: np.ndarray, allowed: float, limit: int, work: Work) -> Lattice:
    """The lattice, grown wherever a state leaks more than its part of what is `allowed`."""
    work.spend(1e6 * _layers(lattice.process, lattice) + 2000 * len(lattice))
    wider = _grown(lattice, leaking > allowed / np.count_nonzero(leaking) / 10, limit)
    if len(wider) == len(lattice):
        raise SolveError("the truncation could not be widened. Use the method 'simulate'")
    return wider


def _deepen(q: np.ndarray) -> np.ndarray:
    if q.shape[1] >= _MAX_QUEUE or q.size > 20 * MAX_STATES[0]:
        raise InputError(
            "the queue of Poisson pulses is too long for the master equation. "
            "Use the method 'simulate' or 'rare'"
        )
    return np.pad(q, ((0, 0), (0, q.shape[1] // 2)))


def _sweeps(lattice: Lattice, q: np.ndarray, work: Work, steps: int) -> Iterator[Application]:
    if lattice.process.period is not None:
        return period_sweeps(lattice, q, work, steps)
    by_kind = {"none": constant_sweeps, "instant": poisson_sweeps, "queued": queue_sweeps}
    return by_kind[lattice.process.kinetics.arrivals](lattice, q, work)


def _settle(sweeps: Iterator[Application], target: float) -> tuple[Application, float]:
    """Iterate until the changes still to come, summed as a geometric series, are small."""
    last, changes = next(sweeps), []
    while True:
        sweep = next(sweeps)
        leak = sweep.leaking.sum() + sweep.overflow
        scale = max(sweep.dying, leak, LEAST_RATE)
        changes.append(max(abs(sweep.dying - last.dying) / scale, abs(sweep.q - last.q).sum()))
        last, span = sweep, max(1, len(changes) // 4)
        if len(changes) < 3:
            continue
        recent, earlier = max(changes[-span:]), max(changes[-2 * span : -span])
        if recent < 1e-12:
            return sweep, 1e-12
        ratio = (recent / max(earlier, recent)) ** (1 / span)
        # A truncation that leaks will be widened, so a rough answer is enough.
        if recent < (1 - ratio) * max(
            target, min(0.2, 30 * leak / scale) * (leak > target * scale)
        ):
            return sweep, recent / (1 - ratio)
