"""How long the infection lasts."""

import numpy as np
from matplotlib.axes import Axes

from .._finite.lifetime import Lifetime
from ._axes import BLUE, GREY, axes_or_new, finish, note, unit_of


def survival(lifetime: Lifetime, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The chance that a settled infection is still there, with a band of two errors."""
    ax, mean = axes_or_new(ax), lifetime.mean_time
    if not mean < 1e300:
        return note(ax, "The mean time is too long to draw.")
    t, spread = np.linspace(0, 4 * mean, 200), np.exp(2 * lifetime.error / mean)
    ax.plot(t, np.exp(-t / mean), color=BLUE, label=f"population of {lifetime.size:,}")
    low, high = np.exp(-t / mean * spread), np.exp(-t / mean / spread)
    ax.fill_between(t, low, high, color=BLUE, alpha=0.2, lw=0)
    ax.axvline(mean, color=GREY, ls="--", lw=1, label=f"mean time {mean:.4g}")
    ax.set(xlim=(0, t[-1]), ylim=(0, 1))
    return finish(ax, f"time ({unit_of(time_unit)})", "chance that the infection persists")
