"""The chance of extinction on the way to a deadline."""

import numpy as np
from matplotlib.axes import Axes

from .._deadline.plan import Plan
from .._finite.chance import Probability
from ._axes import BLUE, GREEN, GREY, axes_or_new, finish, unit_of


def chance_curve(chance: Probability, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The chance that the disease is gone by each time, with two errors at the deadline."""
    ax, t = axes_or_new(ax), np.asarray(chance.t)
    ax.plot(t, chance.curve, color=BLUE, label=f"by the method {chance.method}")
    ax.errorbar(t[-1], float(chance.probability), 2 * float(chance.error), color=BLUE, marker="o")
    ax.axvline(t[-1], color=GREY, ls="--", lw=1, label="deadline")
    ax.set(xlim=(0, 1.03 * t[-1]), ylim=(0, None))
    return finish(ax, f"time ({unit_of(time_unit)})", "chance that the disease is gone")


def plan_timeline(plan: Plan, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """A `Plan`'s doses, under its chance of extinction if it has a deadline."""
    ax, table = axes_or_new(ax), plan.schedule.to_dict()
    end = table.get("period", 1.0) if plan.chance is None else float(plan.chance.deadline)
    labels = {"pulse": "pulse", "campaign": "campaign"}
    for origin in np.arange(0, end, table.get("period", end)):
        for pulse in table["pulses"]:
            ax.axvline(origin + pulse["at"], color=GREEN, lw=3, label=labels.pop("pulse", None))
        for campaign in table["campaigns"]:
            start, label = origin + campaign["start"], labels.pop("campaign", None)
            ax.axvspan(start, start + campaign["length"], color=GREEN, alpha=0.25, label=label)
    if plan.chance is None:
        ax.set(xlim=(0, end), yticks=[])
        return finish(ax, f"time in the period ({unit_of(time_unit)})", "")
    if plan.unvaccinated_probability is not None and len(plan.scenarios) == 1:
        ax.plot(end, plan.unvaccinated_probability, "s", color=GREY, label="no vaccine")
    return chance_curve(plan.chance, ax, time_unit=time_unit)
