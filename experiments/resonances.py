"""Do the resonances move or fade with strength? One pulse of each period, at equal mean rate."""

import numpy as np
from common import Run, column, panels
from models import SVIR

import jaxvax
from jaxvax import Pulse, Schedule

# A constant rate of beta/(mu + gamma) - 1 eradicates.
ERADICATING = 80 / 51 - 1


def solve(strength, period):
    mean = strength * ERADICATING
    schedule = (
        Schedule(period, pulses=[Pulse(0.0, mean * period)]) if period else Schedule(rate=mean)
    )
    try:
        path = jaxvax.barrier(SVIR, schedule, tolerance=1e-6)
    except jaxvax.SolveError as error:
        return {"status": error.status, "action": None, "error": None, "cycles": None}
    cycles = round(jaxvax.states(SVIR, schedule).period / period) if period else 1
    return {
        "status": path.status.name,
        "action": path.action,
        "error": path.error,
        "cycles": cycles,
    }


def main(run):
    point = run.cached(solve)
    periods = run.pick(np.arange(0.9, 2.81, 0.1).round(2).tolist(), [1.2])
    figure, axes = panels()
    rows = []
    for strength in run.pick([0.005, 0.1, 0.3], [0.1]):
        constant = point(strength, 0)["action"]
        curve = [{"strength": strength, "period": t, **point(strength, t)} for t in periods]
        gain = np.log(constant / column(curve, "action")) / strength
        (line,) = axes.plot(periods, gain, ".-", label=f"strength {strength:g}")
        doubled = column(curve, "cycles") > 1
        axes.plot(
            np.array(periods)[doubled], gain[doubled], "o", color=line.get_color(), mfc="none"
        )
        # The natural frequency of the endemic focus under the constant rate.
        damping = 80 / 51
        natural = np.sqrt(51 * (ERADICATING * (1 - strength)) - damping**2 / 4)
        axes.axvline(2 * np.pi / natural, color=line.get_color(), linestyle=":", linewidth=1)
        rows += [
            row | {"constant": constant, "natural_period": 2 * np.pi / natural} for row in curve
        ]
    axes.set(
        xlabel="period (dotted: natural period; rings: period doubled)",
        ylabel="ln(s constant / s pulse) / strength",
    )
    axes.legend()
    run.save_figure(figure)
    run.save_table(rows)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
