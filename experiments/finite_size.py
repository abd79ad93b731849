"""Is the schedule of least action also the one of least mean time, in a finite population?

At each size the least mean time is sought, and compared with that of the least action, a pulse and
a constant rate on the same budget. Where the population is small enough, the master equation
checks all four.
"""

import functools

import numpy as np
from common import Run, column, panels
from models import SMALL_SVIR, SVIR, TREATED_SIS
from strong_points import outline, spending

import jaxvax
from jaxvax import Budget, Pulse, Schedule

# Title: model, period, budget, amount, sizes, and the largest size for the master equation.
CASES = {
    "SVIR, doses": (SVIR, 1.2, "dose_rate", 0.036, (1e5, 3e5, 1e6, 1e7), 0),
    "SVIR, mean rate": (SVIR, 0.7, "mean_rate", 0.3, (2e5, 6e5, 2e6, 2e7), 0),
    "treated SIS, mean rate": (TREATED_SIS, 4.0, "mean_rate", 0.4, (200, 400, 1000, 4000), 4000),
    "small SVIR, mean rate": (SMALL_SVIR, 1.0, "mean_rate", 0.8, (1000, 3000, 30_000), 1000),
    "small SVIR, period 0.5": (SMALL_SVIR, 0.5, "mean_rate", 1.2, (1000, 3000, 30_000), 1000),
}
KINDS = ("least time", "least action", "pulse", "constant")


@functools.cache
def rivals(case):
    """The optimum of least action, and the pulse and the constant rate on its budget."""
    model, period, kind, amount, *_ = CASES[case]
    shapes = (
        lambda rate: Schedule(period, pulses=[Pulse(0.0, rate * period)]),
        lambda rate: Schedule(rate=rate),
    )
    best = jaxvax.optimize(model, Budget(period=period, **{kind: amount}), starts=1, brief=True)
    return best, *(spending(model, kind, amount, shape) for shape in shapes)


def compare(case, size):
    """For each kind of schedule, a row with ln(mean time) by formula and by master equation."""
    model, period, kind, amount, _, largest = CASES[case]
    model, (by_action, *simple) = model.with_parameters(N=size), rivals(case)
    budget = Budget(period=period, minimize="mean_time", **{kind: amount})
    by_time = jaxvax.optimize(model, budget, starts=1, guess=by_action.schedule, brief=True)
    rows = []
    for name, schedule in zip(KINDS, (by_time.schedule, by_action.schedule, *simple), strict=True):
        path = jaxvax.barrier(model, schedule)
        row = {"case": case, "size": size, "kind": name, "barrier": path.barrier}
        row |= {"log_mean_time": path.log_mean_time, "error": path.mean_time_error}
        row |= {"master": None, "master_error": None}
        if size <= largest:
            exact = jaxvax.lifetime(model, schedule, method="master", precision=1e-3, effort=10)
            row["master"], row["master_error"] = (
                np.log(exact.mean_time),
                exact.error / exact.mean_time,
            )
        rows.append(row | {"width": outline(schedule)[0] if schedule.period else 0.9})
    rows[0] |= {"status": by_time.status.name, "gap": by_time.gap}
    return rows


def draw(axes, case, rows):
    times, errors, exact, barriers, sizes = (
        column(rows, key).reshape(-1, len(KINDS)).T
        for key in ("log_mean_time", "error", "master", "barrier", "size")
    )
    axes.fill_between(sizes[0], -errors[1], errors[1], color="0.9", label="error of the formula")
    for index in (0, 2, 3):
        (line,) = axes.plot(sizes[0], times[index] - times[1], label=KINDS[index])
        axes.plot(sizes[0], barriers[index] - barriers[1], ":", color=line.get_color())
        axes.plot(sizes[0], exact[index] - exact[1], "o", color=line.get_color())
    axes.plot([], [], "k:", label="N s alone")
    axes.plot([], [], "ko", label="master equation")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set(xscale="log", xlabel="N", ylabel="ln(mean time / that of least action)", title=case)
    axes.set_xticks(sizes[0], [f"{size:,.0f}" for size in sizes[0]])
    axes.minorticks_off()


def main(run):
    cases = {case: sizes for case, (*_, sizes, _) in CASES.items()}
    cases, table = run.pick(cases, {"treated SIS, mean rate": (200,)}), []
    figure, grid = panels(2, 3)
    for (case, sizes), axes in zip(cases.items(), grid.flat, strict=False):
        table += (rows := [row for size in sizes for row in run.cached(compare)(case, size)])
        draw(axes, case, rows)
    grid[-1, -1].axis("off")
    grid[-1, -1].legend(*grid[0, 0].get_legend_handles_labels(), loc="center")
    run.save_figure(figure)
    run.save_table(table)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
