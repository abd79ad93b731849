"""Results as short aligned text, for a terminal or a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_WIDTH = 96
_FOREVER = 1e12
"""No model holds for so many units of its time, be they days or years."""


def summarise(title: str, rows: Mapping[str, Any], warnings: Sequence[str] = ()) -> str:
    """A title, one aligned line for each row that is not None, and the warnings."""
    shown = {name: show(value) for name, value in rows.items() if value is not None}
    width = max(map(len, shown), default=0)
    lines = [title]
    for name, text in shown.items():
        lines += [f"  {name:<{width}}  " + text.replace("\n", "\n" + " " * (width + 4))]
    return "\n".join([*lines, *warning_lines(warnings)])


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """Each warning as wrapped text."""
    return [textwrap.fill(f"Warning: {w}", _WIDTH, subsequent_indent="  ") for w in warnings]


def show(value: Any) -> str:
    """One value as text, with six digits of a number."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {show(item)}" for name, item in value.items())
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return str(value)
    return f"{float(array):.6g}" if array.ndim == 0 else np.array2string(array, threshold=8)


def finite_or_none(value: Any) -> float | None:
    """A number for JSON, which has neither NaN nor infinity."""
    return float(value) if value is not None and np.isfinite(value) else None


def show_time(log_time: float, unit: str = "time") -> str:
    """A time from its natural logarithm, with its unit. One that means nothing is said in words."""
    unit = "time units" if unit == "time" else unit
    if log_time > np.log(_FOREVER):
        return f"never, in practice (about 10^{log_time / np.log(10):.0f} {unit})"
    return f"{np.exp(log_time):.4g} {unit}"


def show_mean_time(figures: Mapping[str, Any], unit: str) -> str:
    """A mean time with its error, and the note on it."""
    log_time, note = figures["log_mean_time"], figures["mean_time_note"]
    text = "not given" if log_time is None else show_time(log_time, unit)
    if log_time is not None and log_time <= np.log(_FOREVER):
        text += f", to about {max(figures['mean_time_error'], 0.01):.0%}"
    return textwrap.fill(f"{text}. {note}", _WIDTH - 20) if note else text
