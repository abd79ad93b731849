"""The chance of extinction on the way to a deadline."""

import datetime

import numpy as np
from matplotlib.axes import Axes

from .._deadline.plan import Plan
from .._finite.chance import Probability
from ._axes import BLUE, GREEN, GREY, axes_or_new, finish, note, time_axis, unit_of

CHANCE_OF = {
    "fade_out": "chance that the disease is gone",
    "free": "chance that no one is infected",
    "silent": "chance that the silence has held",
}


def chance_curve(
    chance: Probability,
    ax: Axes | None = None,
    *,
    time_unit: str = "time",
    start: datetime.date | None = None,
) -> Axes:
    """The chance that the disease is gone by each time, with two errors at the deadline."""
    ax, t = axes_or_new(ax), np.asarray(chance.t)
    ax.plot(t, chance.curve, color=BLUE, label=f"by the method {chance.method}")
    ax.errorbar(t[-1], float(chance.probability), 2 * float(chance.error), color=BLUE, marker="o")
    ax.axvline(t[-1], color=GREY, ls="--", lw=1, label="deadline")
    ax.set(xlim=(0, 1.03 * t[-1]), ylim=(0, None))
    return finish(ax, time_axis(ax, time_unit, start), CHANCE_OF[chance.goal])


def plan_timeline(
    plan: Plan,
    ax: Axes | None = None,
    *,
    time_unit: str = "time",
    start: datetime.date | None = None,
) -> Axes:
    """A `Plan`'s doses, under its chance of extinction if it has a deadline."""
    ax, table = axes_or_new(ax), plan.schedule.to_dict()
    end = table.get("period", 1.0) if plan.chance is None else float(plan.chance.deadline)
    kind = "round" if any("coverage" in pulse for pulse in table["pulses"]) else "pulse"
    labels = {"pulse": kind, "campaign": "campaign"}
    for origin in np.arange(0, end, table.get("period", end)):
        for pulse in table["pulses"]:
            ax.axvline(origin + pulse["at"], color=GREEN, lw=3, label=labels.pop("pulse", None))
        for campaign in table["campaigns"]:
            first, label = origin + campaign["start"], labels.pop("campaign", None)
            ax.axvspan(first, first + campaign["length"], color=GREEN, alpha=0.25, label=label)
    if plan.chance is None:
        ax.set(xlim=(0, end), yticks=[])
        return finish(ax, f"time in the period ({unit_of(time_unit)})", "")
    if plan.unvaccinated_probability is not None and len(plan.scenarios) == 1:
        ax.plot(end, plan.unvaccinated_probability, "s", color=GREY, label="no doses")
    return chance_curve(plan.chance, ax, time_unit=time_unit, start=start)


def budget_curve(plan: Plan, ax: Axes | None = None) -> Axes:
    """The chance against the budget, of a `Plan` for a `target_probability`."""
    ax, curve = axes_or_new(ax), plan.budget_curve
    if curve is None or plan.target_probability is None:
        return note(ax, "The budget has no target_probability.")
    errors = 2 * np.array(curve["error"])
    ax.errorbar(curve["budget"], curve["probability"], errors, color=BLUE, marker="o", ms=4)
    ax.axhline(plan.target_probability, color=GREY, ls="--", lw=1, label="target")
    if plan.least_budget is not None:
        ax.axvline(plan.least_budget, color=GREEN, lw=1.5, label="least budget")
    ax.set(xlim=(0, None), ylim=(-0.01, 1.01))
    return finish(ax, f"budget ({curve['key']})", "chance at the deadline")
