"""SVIR under the strongest vaccination at long periods, where the orbit's period doubles.

Each point sets out from the pulse that spends its budget, so its optimum is the nearest local one.
"""

import itertools

import numpy as np
import scipy.optimize
from common import Run, panels
from matplotlib.colors import LogNorm
from models import SVIR
from strong import STRENGTHS
from strong_map import BOTH, field
from strong_points import DOUBLED_TOLERANCE, constant_action, eradicating, outline

import jaxvax
from jaxvax import Budget, Pulse, Schedule, SolveError
from jaxvax._attractors.states import dose_rates, free_orbit
from jaxvax._attractors.survey import survey
from jaxvax._model.drive import make_drive

PERIODS = np.linspace(1.1, 1.8, 8).round(4).tolist()
MOST_STEPS = 60
"""A descent that takes more is cut short, and its best schedule is checked like any other."""


def pulse_on_budget(kind, period, amount):
    """The single pulse that spends the amount."""

    def pulse(rate):
        return Schedule(period, pulses=[Pulse(0.0, float(rate) * period)])

    def excess(rate):
        found = survey(SVIR, make_drive(SVIR, pulse(rate)), thorough=False)
        return dose_rates(found.attractor or free_orbit(found))[0] / amount - 1

    if kind == "mean_rate":
        return pulse(amount)
    first = amount / 0.55
    return pulse(scipy.optimize.newton(excess, first, x1=1.1 * first, tol=1e-8 * amount))


def optimum(budget, pulse):
    steps = itertools.count()

    def count(_):
        if next(steps) == MOST_STEPS:
            raise KeyboardInterrupt

    options = {"starts": 0, "brief": True, "tolerance": DOUBLED_TOLERANCE, "callback": count}
    try:
        return jaxvax.optimize(SVIR, budget, guess=pulse, **options)
    except jaxvax.Interrupted as interrupt:
        if next(steps) <= MOST_STEPS:
            raise
        return interrupt.result


def is_one_pulse(schedule):
    return len(schedule.pulses) == 1 and not schedule.campaigns and schedule.rate is None


def point(kind, period, strength):
    amount = strength * eradicating("SVIR", kind)
    row = {"budget": kind, "period": period, "strength": strength, "amount": amount}
    try:
        pulse = pulse_on_budget(kind, period, amount)
        row["pulse_cycles"] = round((jaxvax.states(SVIR, pulse).period or period) / period)
        best = optimum(Budget(period=period, **{kind: amount}), pulse)
        if best is None:
            return row | {"status": "not_converged"}
        unmoved = is_one_pulse(best.schedule) and best.status != "interrupted"
        rival = best if unmoved else jaxvax.barrier(SVIR, pulse)
    except SolveError as error:
        return row | {"status": error.status}
    except RuntimeError:
        # The doses jump over the amount where the attractor changes.
        return row | {"status": "no_pulse"}
    return row | {
        "status": best.status.name,
        "action": best.action,
        "error": best.error,
        "gap": best.gap,
        "upper_bound": any("upper bound" in w for w in (*best.warnings, *rival.warnings)),
        "pulse": float(rival.action),
        "pulse_loss": float(rival.action) / best.action - 1 if best.action else None,
        "constant": constant_action("SVIR", kind, amount),
        "width": outline(best.schedule)[0],
        "campaigns": outline(best.schedule)[1],
    }


def draw(axes, rows, kind):
    periods, strengths, losses = field(rows, "pulse_loss")
    losses, norm = np.maximum(losses, 1e-5), LogNorm(1e-5, 10)
    image = axes.pcolormesh(periods, strengths, losses, cmap="YlOrRd", norm=norm)
    for row in rows:
        marks = {"converged": "", "no_periodic_attractor": "chaos", "eradicated": "gone"}
        cycles = row.get("pulse_cycles", 1)
        text = f"{cycles} " * (cycles > 1) + marks.get(row["status"], "x")
        axes.text(row["period"], row["strength"], text, ha="center", va="center", size="x-small")
    axes.set(xlabel="period", ylabel="budget / eradicating budget", facecolor="0.85")
    axes.set_title(f"pulse, equal {kind}")
    return image


def main(run):
    periods, strengths = run.pick((PERIODS, STRENGTHS[-6:]), (PERIODS[2:4], STRENGTHS[-8:-6]))
    solve, rows = run.cached(point), []
    for arguments in itertools.product(BOTH, periods, strengths):
        rows.append(solve(*arguments))
        print(*arguments, rows[-1]["status"], flush=True)
    run.save_table(rows)
    figure, both = panels(2)
    for axes, kind in zip(both, BOTH, strict=True):
        image = draw(axes, [row for row in rows if row["budget"] == kind], kind)
    figure.colorbar(image, ax=figure.axes, label="(pulse - optimum) / optimum")
    run.save_figure(figure)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
