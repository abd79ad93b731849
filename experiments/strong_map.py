"""A map over period and strength: its table, its certificates and its picture."""

import itertools

import numpy as np
from common import panels
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from strong_points import PARTS, solve_column

BOTH = ("dose_rate", "mean_rate")
PRACTICAL = 1e-4
LINES = (
    ("black", "solid", "the pulse loses 1e-4"),
    ("#009E73", "dashed", "the period doubles"),
    ("#0072B2", "dotted", "linear response is off by 10%"),
)


def judged(row):
    """The row with the pulse's and the constant rate's losses, and a verdict on the pulse."""
    if not row.get("action"):
        return row | {"verdict": row["status"]}
    action = row["action"]
    row = row | {f"{k}_loss": row[k] and row[k] / action - 1 for k in ("pulse", "constant")}
    row["linear_off"] = (row["unvaccinated"] - row["linear"]) / (row["unvaccinated"] - action) - 1
    if row["pulse_loss"] is None:
        return row | {"verdict": "no pulse"}
    return row | {"verdict": "beaten" if row["pulse_loss"] >= PRACTICAL else "practically optimal"}


def field(rows, key):
    """The periods, the strengths, and a column on their grid."""
    periods, strengths = (sorted({row[k] for row in rows}) for k in ("period", "strength"))
    values = np.full((len(strengths), len(periods)), np.nan)
    for row in rows:
        if row.get(key) is not None:
            values[strengths.index(row["strength"]), periods.index(row["period"])] = row[key]
    return np.array(periods), np.array(strengths), values


def draw_map(axes, rows, key, title):
    periods, strengths, losses = field(rows, key)
    losses = np.maximum(losses, 1e-5)
    image = axes.pcolormesh(periods, strengths, losses, cmap="YlOrRd", norm=LogNorm(1e-5, 10))
    lines = (
        (np.log(losses / PRACTICAL) if key == "pulse_loss" else 0 * losses - 1),
        field(rows, "cycles")[2] - 1.5,
        abs(field(rows, "linear_off")[2]) - 0.1,
    )
    for values, (colour, style, _) in zip(lines, LINES, strict=True):
        if min(values.shape) > 1 and np.nanmin(values) < 0 < np.nanmax(values):
            axes.contour(periods, strengths, values, [0], colors=colour, linestyles=style)
    for row in rows:
        if row["status"] != "converged":
            axes.plot(row["period"], row["strength"], "kx", markersize=3)
    axes.set(xlabel="period", ylabel="budget / eradicating budget", yscale="log", title=title)
    axes.set_facecolor("0.85")
    return image


def draw(run, maps, abreast):
    """Save a figure with a panel for each (rows, column, title)."""
    figure, grid = panels(abreast, len(maps) // abreast, squeeze=False)
    images = [draw_map(axes, *entry) for axes, entry in zip(grid.flat, maps, strict=True)]
    figure.colorbar(images[0], ax=figure.axes, label="(rival - optimum) / optimum", aspect=40)
    keys = [Line2D([], [], color=c, linestyle=style, label=text) for c, style, text in LINES]
    keys.append(Line2D([], [], color="k", marker="x", linestyle="", label="gap above tolerance"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    run.save_figure(figure)


def solve_map(run, name, kind, periods, strengths, top):
    """The rows of one map, below the strength `top(kind, period)`.

    Every fourth period is also solved afresh at two strengths.
    """
    rows = []
    for index, period in enumerate(periods):
        afresh = [s for s in strengths if s < 0.4][::-6][:2] if index % 4 == 3 else []
        below = [s for s in strengths if s < top(kind, period)]
        rows += map(judged, solve_column(run.cached, name, kind, period, below, afresh))
        print(name, kind, period, flush=True)
    return rows


def save(run, maps):
    """Write the rows of some maps. Row k of the array `shortfall` is the certificate of row k."""
    rows = list(itertools.chain(*maps))
    bulky = ("schedule", "certificate")
    run.save_table([{key: row[key] for key in row if key not in bulky} for row in rows])
    shortfall = np.float16([row.get("certificate") or [np.nan] * PARTS for row in rows])
    np.savez_compressed(run.output / f"{run.name}_certificates.npz", shortfall=shortfall)
