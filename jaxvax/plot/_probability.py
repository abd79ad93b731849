"""The chance of extinction on the way to a deadline."""

import numpy as np
from matplotlib.axes import Axes

from .._deadline.result import Probability
from ._axes import BLUE, GREY, axes_or_new, finish, unit_of


def chance_curve(chance: Probability, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The chance that the disease is gone by each time, with two errors at the deadline."""
    ax, t = axes_or_new(ax), np.asarray(chance.t)
    ax.plot(t, chance.curve, color=BLUE, label=f"by the method {chance.method}")
    ax.errorbar(t[-1], float(chance.probability), 2 * float(chance.error), color=BLUE, marker="o")
    ax.axvline(t[-1], color=GREY, ls="--", lw=1, label="deadline")
    ax.set(xlim=(0, 1.03 * t[-1]), ylim=(0, None))
    return finish(ax, f"time ({unit_of(time_unit)})", "chance that the disease is gone")
