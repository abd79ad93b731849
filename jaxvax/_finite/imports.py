"""With imported cases: the share of time with no infected and the fade-outs, by simulation."""

import copy

import numpy as np

from .._errors import SolveError
from .ensemble import GROUPS
from .pilot import MEMBERS, run_pilot, whole_periods
from .sampling import SETTLING, WORST_ERROR
from .simulator import Simulator
from .work import Estimate

_RUNS = GROUPS * MEMBERS
_GROWTH = 1.5
"""Each stretch makes the runs this much longer."""


def simulate_fade_outs(first: Simulator, precision: float) -> Estimate:
    """Time averages over independent runs, which go on until both are known to `precision`."""
    (pilot, scales), process, work = run_pilot(first), first.process, first.work
    simulator, runs = copy.copy(first), pilot.runs
    simulator.process = process.unending()
    times, tallies = [pilot.time], [np.zeros((2, _RUNS))]
    while True:
        spent, length = work.spent, max(_GROWTH * (times[-1] - times[0]), scales.relaxation)
        times.append(whole_periods(process, times[0] + length))
        runs = simulator.advance(runs, times[-2], times[-1])
        tallies.append(simulator.tally)
        kept = len(times) - 3  # A little under half of each run is left out.
        if kept < 1:
            continue
        rates = (tallies[-1] - tallies[kept]) / (times[-1] - times[kept])
        (free, fades), errors = rates.mean(axis=1), rates.std(axis=1, ddof=1) / _RUNS**0.5
        # The runs all begin infected. They forget that at the pace of a two-state chain.
        memory = max(scales.relaxation, free * (1 - free) / fades if fades else np.inf)
        settled = times[kept] >= SETTLING * memory
        worst = max(errors / [free, fades]) if free and fades else np.inf
        if (settled and worst <= precision) or work.left < 2 * _GROWTH * (work.spent - spent):
            break
    if not settled or worst > WORST_ERROR:
        raise SolveError(
            "too few fade-outs and returns were seen within the allowance of work. "
            "Use the method 'master', a smaller size, or raise `effort`"
        )
    short = f"The allowance of work ran out at an error of {worst:.1%}. Raise `effort` for more."
    warnings = (short,) * bool(worst > precision)
    return Estimate(
        float(fades), float(errors[1] / fades), "simulate", warnings, float(free), float(errors[0])
    )
