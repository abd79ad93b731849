"""Colours and labels that all the pictures share."""

import datetime
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from .._clock import Clock
from .._text import printable

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#8a8a8a"
COLOURS = (BLUE, "#e69f00", "#cc79a7", "#56b4e9", "#000000")

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text from a study is never read as mathtext or TeX."""


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def finish(ax: Axes, x: str, y: str, handles: Sequence[Any] = ()) -> Axes:
    """Label the axes, and put the legend above them, where it hides nothing."""
    ax.set_xlabel(printable(x), **LITERAL)
    ax.set_ylabel(printable(y), **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):
        # A common factor would be written where the legend is.
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    handles = [*ax.get_legend_handles_labels()[0], *handles]
    if handles:
        columns = 4 if max(len(handle.get_label()) for handle in handles) < 10 else 2
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
        legend = ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", **place)
        for text in legend.get_texts():
            text.set(**LITERAL)
    return ax


def time_axis(ax: Axes, time_unit: str, start: datetime.date | None, name: str = "time") -> str:
    """The label of the x axis, which shows dates if t = 0 has one. Set its limits first."""
    clock, limits = Clock(time_unit, start), ax.get_xlim()
    first, last = map(clock.date_of, limits)
    if first is None or last is None:
        return f"{name} ({unit_of(time_unit)})"
    ends: Any = (datetime.datetime.combine(day, datetime.time()) for day in (first, last))
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6)
    days = [each.date() for each in matplotlib.dates.num2date(locator.tick_values(*ends))]
    yearly = all((day.month, day.day) == (1, 1) for day in days)
    ax.set_xticks(list(map(clock.time_of, days)), [str(d.year if yearly else d) for d in days])
    ax.set_xlim(limits)
    return "date"


def note(ax: Axes, text: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set_axis_off()
    return ax


def unit_of(time_unit: str) -> str:
    """The name of the unit of time, for a label."""
    return "model time units" if time_unit == "time" else " ".join(time_unit.split())[:30]
