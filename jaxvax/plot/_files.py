"""The natural picture of each result, as the bytes of a file. No window is opened."""

import functools
import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._clock import Clock
from .._deadline.plan import Plan
from .._errors import InputError
from ._lifetime import survival
from ._optimum import certificate
from ._path import phase_plane, timeline
from ._probability import budget_curve, chance_curve, plan_timeline
from ._response import period_scan, spectrum, susceptibility
from ._sweep import sweep_map

FORMATS = ("png", "svg", "pdf")
_PANEL_INCHES = (5.2, 3.9)

Panel = Callable[[Axes], Any]


def format_of(path: Path) -> str:
    """The kind of picture that a file's name asks for."""
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"--plot {path}: end the name in .{', .'.join(FORMATS)}")
    return suffix


def panels(kind: str, result: Any, clock: Clock) -> list[Panel]:
    """What to draw for the result of a command."""

    def timed(draw: Callable[..., Axes], subject: Any = result, **options: Any) -> Panel:
        return functools.partial(draw, subject, time_unit=clock.unit, **options)

    if kind == "sweep":
        return [functools.partial(sweep_map, result)]
    if kind == "lifetime":
        return [timed(survival)]
    if kind == "probability":
        return [timed(chance_curve, start=clock.start)]
    if isinstance(result, Plan):
        return [
            timed(plan_timeline, start=clock.start),
            *[functools.partial(budget_curve, result)] * bool(result.budget_curve),
        ]
    if kind == "barrier":
        drawn = [functools.partial(phase_plane, result), timed(timeline)]
    elif kind == "optimize":
        drawn = [timed(certificate), timed(timeline, result.path)]
    else:
        drawn = [timed(susceptibility), timed(spectrum), timed(period_scan)]
    return drawn[:1] if result.status == "eradicated" else drawn


def render(drawn: Sequence[Panel], file_format: str) -> bytes:
    """Panels side by side, in Matplotlib's default style whatever the user's own."""
    (width, height), buffer = _PANEL_INCHES, io.BytesIO()
    settings = {"svg.hashsalt": "jaxvax", "axes.formatter.limits": (-3, 6)}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width * len(drawn), height), layout="constrained")
        for draw, ax in zip(drawn, figure.subplots(1, len(drawn), squeeze=False)[0], strict=True):
            draw(ax)
        figure.savefig(buffer, format=file_format, dpi=150)
    return buffer.getvalue()
