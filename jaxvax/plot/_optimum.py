"""An optimal schedule, with the evidence that it is optimal."""

import numpy as np
from matplotlib.axes import Axes

from .._control.optimum import Optimum
from .._model.drive import Drive, make_drive
from ._axes import COLOURS, GREEN, GREY, LITERAL, RED, axes_or_new, finish, unit_of

_MOST_LABELS = 6


def certificate(optimum: Optimum, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """An `Optimum`'s schedule over one period, and on a second axis its marginal gain.

    At an optimum the gain touches the dashed shadow price wherever doses are given, lies below
    it where none are, and rises above it only where the rate is at its cap.
    """
    ax, model, unit = axes_or_new(ax), optimum.path._model, unit_of(time_unit)
    drive, names = make_drive(model, optimum.schedule), model.controls
    period = float(optimum.schedule.period or drive.period)
    colours = [(GREEN, *COLOURS)[i % (len(COLOURS) + 1)] for i in range(len(names))]
    has_rate = _draw_schedule(ax, drive, period, names, colours)
    finish(ax, f"time in the period ({unit})", f"rate (1 / {unit})" if has_rate else "")
    found = optimum.certificate
    if found is None:
        return ax
    twin, order = ax.twinx(), np.argsort(found.t, kind="stable")
    for name, colour, gain in zip(names, colours, found.gain, strict=True):
        colour, label = (RED, "marginal gain") if len(names) == 1 else (colour, f"gain of {name}")
        twin.plot(found.t[order], gain[order], color=colour, lw=1.5, label=label)
    twin.axhline(found.level, color=GREY, ls="--", lw=1, label="shadow price")
    # The axis keeps its zero, so that a gain which hardly varies looks flat.
    twin.set_ylim(min(1.1 * twin.dataLim.y0, 0), max(1.05 * twin.dataLim.y1, 0) or None)
    twin.set_ylabel("action saved per unit of budget", **LITERAL)
    twin.spines[["top", "left"]].set_visible(False)
    twin.ticklabel_format(axis="y", style="plain", useOffset=False)
    return finish(ax, ax.get_xlabel(), ax.get_ylabel(), twin.get_legend_handles_labels()[0])


def _draw_schedule(
    ax: Axes, drive: Drive, period: float, names: tuple[str, ...], colours: list[str]
) -> bool:
    """Rates as areas, and pulses as stems as tall as they are strong. Whether there is a rate."""
    edges = np.unique([*np.linspace(0, period, 200), *(drive.event_times() % period)])
    edges = edges[np.diff(edges, prepend=-period) > 1e-10 * period]
    rates = drive.rate_at((edges[1:] + edges[:-1]) / 2)
    has_rate = bool(rates.max() > 0)
    top = rates.max() if has_rate else 1.0
    count = len(drive.pulse_at) // max(drive.repeats[0], 1)
    times, strengths = drive.pulse_at[:count] % period, drive.pulse_dose[:count].T
    for name, colour, rate, strength in zip(names, colours, rates, strengths, strict=True):
        if rate.max() > 1e-12 * top:
            ax.stairs(rate, edges, fill=True, color=colour, alpha=0.35, lw=0, label=f"rate {name}")
        at, strength = times[strength > 0], strength[strength > 0]
        if not len(at):
            continue
        height = top * strength / strengths.max()
        ax.vlines(at, 0, height, color=colour, lw=2.5, label=f"pulse of {name}, with its strength")
        ax.plot(at, height, "^", color=colour, clip_on=False)
        for x, y, value in zip(at, height, strength, strict=True) if count <= _MOST_LABELS else ():
            side = "left" if x < 0.1 * period else "right" if x > 0.9 * period else "center"
            ax.annotate(f"{value:.3g}", (x, y), (0, 6), textcoords="offset points", ha=side)
    ax.set(xlim=(-0.01 * period, 1.01 * period), ylim=(0, 1.25 * top))
    if not has_rate:
        ax.set_yticks([])
    return has_rate
