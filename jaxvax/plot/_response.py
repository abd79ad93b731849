"""The linear response: when a dose helps, and at which rhythm."""

import numpy as np
from matplotlib.axes import Axes

from .._response.response import Response
from ._axes import BLUE, GREY, RED, axes_or_new, finish, note, unit_of

_NO_RESPONSE = "The disease dies out by itself:\nthere is no barrier to lower."


def susceptibility(response: Response, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The change in s for a dose at each time of the path. Below zero it helps."""
    ax = axes_or_new(ax)
    if response.status == "eradicated":
        return note(ax, _NO_RESPONSE)
    t = response.t
    chi = response.susceptibility(t)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.plot(t, chi, color=BLUE)
    for sign, colour, label in ((-1, BLUE, "a dose helps"), (1, RED, "a dose harms")):
        if (sign * chi).max() > 1e-3 * abs(chi).max():
            shade = {"color": colour, "alpha": 0.2, "lw": 0, "label": label}
            ax.fill_between(t, sign * np.maximum(sign * chi, 0), **shade)
    x = f"time along the path ({unit_of(time_unit)})"
    return finish(ax, x, "susceptibility (s per dose and head)")


def spectrum(response: Response, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The size of the susceptibility's Fourier transform, with its resonance."""
    ax = axes_or_new(ax)
    if response.status == "eradicated":
        return note(ax, _NO_RESPONSE)
    peak, unit = response.resonance, unit_of(time_unit)
    omega = np.linspace(0, 4 * (peak or 2 * np.pi / _width(response) / 2), 500)
    ax.plot(omega, abs(response.spectrum(omega)), color=BLUE)
    if peak:
        ax.axvline(peak, color=RED, ls="--", lw=1, label=f"resonance at {peak:.4g}")
    ax.set(xlim=(0, omega[-1]), ylim=(0, None))
    return finish(ax, f"angular frequency (radians / {unit})", "|spectrum| (s per dose rate)")


def period_scan(response: Response, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The action's slope against the period of weak pulses, beside that of a constant rate.

    With seasons only the periods that fit them are shown. For doses of any size, draw a sweep
    of `budget.period` with `sweep_map`.
    """
    ax = axes_or_new(ax)
    if response.status == "eradicated":
        return note(ax, _NO_RESPONSE)
    season, peak = response._model.season, response.resonance
    if season is None:
        reach = max(3 * (2 * np.pi / peak if peak else _width(response)), 1.2 * response.period)
        periods, style = np.linspace(0, reach, 161)[1:], "-"
    else:
        periods, style = float(season) * np.array([1 / 4, 1 / 3, 1 / 2, 1, 2, 3, 4]), "o"
    ax.plot(periods, response.slope_at(periods), style, color=BLUE, label="one pulse a period")
    ax.axhline(response.constant_slope, color=GREY, ls="--", lw=1, label="constant rate")
    ax.plot(response.period, response.slope, "o", color=RED, label=f"period {response.period:.4g}")
    ax.axhline(0, color=GREY, lw=0.6)
    ax.set_xlim(left=0)
    return finish(ax, f"period ({unit_of(time_unit)})", "change in s per dose rate")


def _width(response: Response) -> float:
    """The susceptibility's area over its height."""
    t = response.t
    size = abs(response.susceptibility(t))
    return float(np.trapezoid(size, t) / size.max()) if size.any() else response.period
