"""The chance from the branching process, with an error from what that process leaves out.

It takes the rates per infected from the mean field, whatever the infected really do. So the chance
is found again along other mean fields, and the changes in its logarithm add up to the error:

- that of the runs which succeed, in which each rate is multiplied by m Q/q;
- that with one more infected, who never recovers, which is what an infected sees of the others in
  its own line (the size-biased process);
- those that start with a standard deviation more and fewer of the uninfected, at second order;
- that on steps of twice the length.
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError, SolveError
from .._model.liveness import state_switches
from .ensemble import Coordinate
from .mean_course import Backward, MeanCourse
from .process import Process
from .work import Chance

_STRONGEST_TILT = 2.0
"""The steps would not be stable under more."""
_STEPPING, _MOST_HALVINGS = 1e-5, 3
"""Steps are halved until their share of the error is small, or this small in itself."""
_ROUGH = 0.1
"""A warning comes with a larger relative error."""


class Branching(NamedTuple):
    """The chance, and what it can lend to a simulation."""

    chance: Chance
    guide: Coordinate
    """ln(chance) from any counts at any time."""


def chance_by_branching(course: MeanCourse) -> Branching:
    """The chance along a mean field, and its error."""
    process, base = course.process, course.backward(course.run)
    with np.errstate(all="ignore"):
        shifts = [
            _figures(process, other) - _figures(process, base) for other in _others(course, base)
        ]
        tilted, crowded, more, fewer = shifts
        spread = abs(tilted) + abs(crowded) + abs(more + fewer) / 2
        for _ in range(_MOST_HALVINGS):
            coarse, course = base, course.refined(2, 2)
            base = course.backward(course.run)
            stepping = abs(_figures(process, base) - _figures(process, coarse)) / 3
            affordable = course.work.left > course.work.spent
            if not affordable or (stepping <= np.maximum(spread / 5, _STEPPING)).all():
                break
        doubt, gone_error = np.nan_to_num(spread + stepping, nan=np.inf) + 1e-9  # pyright: ignore[reportPossiblyUnboundVariable]
        logs = np.minimum(base.logs, 0.0).reshape(-1, len(course.times))
    if not np.isfinite(logs[:, -1]).all():
        raise SolveError(
            "the mean field could not be followed to the deadline. Use the method 'leap'"
        )
    log_chance, curve = float(logs[-1, -1]), np.exp(logs[-1])
    log_error = log_chance + doubt + math.log(-math.expm1(-doubt))
    log_error = min(log_error, math.log(max(curve[-1], 1 - curve[-1])))
    warnings = ()
    if doubt > _ROUGH:
        warnings = (
            "The infected change their own rates of spread here, which the branching process "
            "leaves out, so this chance is rough. The methods 'leap' and 'simulate' include that.",
        )
    gone = np.exp(np.minimum(logs[0] - logs[1], 0.0)) if len(logs) > 1 else None
    figures = math.exp(log_error), "branching", warnings, gone, min(float(gone_error), 1.0)
    return Branching(Chance(curve, *figures, (log_chance, log_error)), _guide(course, base.q))


def _figures(process: Process, found: Backward) -> np.ndarray:
    """ln(chance), and for a silence the chance that no infected are left after it."""
    silent = process.criterion.goal == "silent"
    gone = np.exp(found.logs[len(found.logs) // 2 - 1] - found.logs[-1]) if silent else 0.0
    return np.array([found.logs[-1], gone])


def _others(course: MeanCourse, base: Backward) -> list[Backward]:
    """The chances along the tilted and the size-biased mean fields, and two shifted ones."""
    process, network = course.process, course.process.model._network
    x, unreported = process.typical, process.criterion.unreported(range(len(network.reactions)))
    logs = np.log(base.q.clip(1e-100, 1)) @ network.stoichiometry[:, network.is_infected].T
    tilts = np.minimum(np.exp(logs), _STRONGEST_TILT)
    tilts *= np.where(course.strides.reporting[:, None], unreported, 1.0)
    deviation = np.sqrt(x / process.size) * ~network.is_infected
    runs = [course.forward(x, tilts), course.forward(x, None, 1 / process.size)]
    runs += [course.forward(np.maximum(x + sign * deviation, 0)) for sign in (1, -1)]
    return list(map(course.backward, runs))


def _guide(course: MeanCourse, q: np.ndarray) -> Coordinate:
    process, starts = course.process, course.strides.t[:, 0]
    infected = np.flatnonzero(process.model._network.is_infected).tolist()
    kept = [infected.index(each) for each in process.kinetics.reduction.kept[: process.infected]]
    logs = np.log(q[:, kept].clip(1e-3, 1))

    def coordinate(counts: np.ndarray, time: float) -> np.ndarray:
        return logs[min(np.searchsorted(starts, time), len(logs) - 1)] @ counts[: len(kept)]

    return coordinate


def check_branching(process: Process) -> None:
    """Refuse what the branching process cannot stand for, and its error would not show."""
    reduction, criterion = process.kinetics.reduction, process.criterion
    jumps = state_switches(process.model, at_zero=True, jumps=True)
    cases = reduction.change[list(criterion.cases), : process.infected]
    causes = {
        "first fade-out under imports": process.imports and criterion.goal == "fade_out",
        "Poisson pulses": process.kinetics.arrivals != "none",
        "rates that count pairs, such as X*(X - 1)": process.model._network.counts_pairs,
        "rate that jumps as the species change": bool(jumps),
        "reports of events that change no infected class": not cases.any(axis=1).all(),
    }
    for cause in filter(causes.get, causes):
        raise InputError(f"the method 'branching' takes no {cause}. Use 'master' or 'simulate'")
