"""A sweep as a curve or a map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._errors import InputError, suggest
from ._axes import BLUE, GREEN, LITERAL, RED, axes_or_new, finish, note, unit_of

_LABELS = {
    "action": "action s (per head)",
    "barrier": "barrier N s",
    "slope": "change in s per dose rate",
    "mean_time": "mean time to extinction ({unit})",
    "probability": "chance of extinction",
    "period": "period ({unit})",
    "horizon": "horizon ({unit})",
    "dose_rate": "dose rate (doses per head / {unit})",
    "mean_rate": "mean rate (1 / {unit})",
    "size": "population (individuals)",
}
_RIVALS = {"pulse_action": "best pulse", "constant_action": "constant rate"}


def sweep_map(data: Any, ax: Axes | None = None, *, figure: str | None = None) -> Axes:
    """One figure of a sweep: a curve over one name, or a map over two.

    Args:
        data: The `xarray.Dataset` of a sweep. Reduce further names first, with `data.sel`.
        ax: Where to draw.
        figure: The default is the task's own: `action`, `slope`, `probability` or `mean_time`.
    """
    data = data.squeeze() if max(data.sizes.values(), default=0) > 1 else data
    known = [name for name, column in data.data_vars.items() if column.dtype.kind == "f"]
    usual = [name for name in ("slope", "action", "probability", "mean_time") if name in known]
    figure = figure or max(usual, key=lambda n: bool(np.isfinite(data[n]).any()), default="action")
    if figure not in known:
        raise InputError(f"the sweep has no figure {figure!r}. {suggest(figure, known)}")
    dims = list(data[figure].dims)
    if len(dims) not in (1, 2):
        raise InputError(f"a picture shows one or two names, not {len(dims)}. Select with data.sel")
    ax, data = axes_or_new(ax), data.sortby(dims)
    if not np.isfinite(data[figure]).any():
        return note(ax, f"No point has a value of {figure}.")
    labels = [_label(name, data.attrs.get("time_unit", "time")) for name in (*dims, figure)]
    if len(dims) == 1:
        _curve(ax, data, figure, dims[0])
    else:
        _map(ax, data, figure, dims, labels[2])
    return finish(ax, *labels[:2])


def _curve(ax: Axes, data: Any, figure: str, dim: str) -> None:
    x, y = data[dim].values, data[figure].values
    rivals = [name for name in _RIVALS if figure == "action" and name in data]
    rivals = [name for name in rivals if np.isfinite(data[name]).any()]
    ax.plot(
        x, y, color=BLUE, marker="." if len(x) < 60 else "", label="optimum" if rivals else None
    )
    for name, style in zip(rivals, ("--", ":"), strict=False):
        ax.plot(x, data[name].values, style, color="black", lw=1, label=_RIVALS[name])
    ax.set(xscale=_scale(x), yscale="log" if _spans_decades(y) else "linear")
    if ax.get_yscale() == "linear":
        ax.update_datalim([(x[0], 0.0)])  # A cut axis would inflate a small effect.
        ax.autoscale_view()
    for mask, style in _special(data):
        where = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(x[mask], np.zeros(mask.sum()), **where, **style)


def _map(ax: Axes, data: Any, figure: str, dims: list[str], label: str) -> None:
    x, y = (data[dim].values for dim in dims)
    values = np.where(data["status"] == "eradicated", np.nan, data[figure]).T
    norm = LogNorm() if _spans_decades(values) else None
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax).set_label(label, **LITERAL)
    ax.set(xscale=_scale(x), yscale=_scale(y))
    for mask, style in _special(data):
        i, j = np.nonzero(mask)
        ax.plot(x[i], y[j], markersize=min(6, 150 / max(mask.shape)), **style)


def _special(data: Any) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The eradicated and the failed points, if there are any, and how to mark them."""
    kinds = [
        (data["status"].values == "eradicated", "o", GREEN, "eradicated"),
        (data["message"].values != "", "x", RED, "failed"),
    ]
    return [
        (mask, {"marker": marker, "color": colour, "label": label, "ls": ""})
        for mask, marker, colour, label in kinds
        if mask.any()
    ]


def _label(name: str, time_unit: str) -> str:
    return _LABELS.get(name.rpartition(".")[2], name).format(unit=unit_of(time_unit))


def _scale(axis: np.ndarray) -> str:
    geometric = len(axis) > 2 and axis[0] > 0 and np.ptp(np.diff(np.log(axis))) < 1e-9
    return "log" if geometric and axis[-1] >= 10 * axis[0] else "linear"


def _spans_decades(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() > 300 * known.min())


def _edges(axis: np.ndarray) -> np.ndarray:
    """The borders of the cells, halfway between the values on the axis's own scale."""
    is_log = _scale(axis) == "log"
    centres = np.log(axis) if is_log else axis
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if is_log else edges
