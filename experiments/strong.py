"""Does the pulse survive strong vaccination? The free-form optimum over strength and period.

Row k of `shortfall` in strong_certificates.npz is the certificate of row k of the table.
"""

import itertools

import numpy as np
from common import Run, panels
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from strong_points import PARTS, solve_column

BOTH = ("dose_rate", "mean_rate")


PERIODS = np.linspace(0.25, 1.8, 32).round(4).tolist()
STRENGTHS = (0.005 * 190 ** (np.arange(-6, 32) / 31)).round(4).tolist()
"""For SVIR, from 0.0018 to 0.95. The first 32 reach 0.34, and every period has those."""
FURTHER = {"dose_rate": {0.9: 1.0, 1.6: 0.5}, "mean_rate": {0.9: 1.0, 1.3: 0.45}}
"""Up to these periods SVIR goes on to these strengths. Past them bifurcations crowd together, and
one point can take many minutes."""
COARSE = [0.1, 0.3]
GRIDS = {
    "SVIR": (BOTH, PERIODS, STRENGTHS),
    "SIS, treatment": (["mean_rate"], [1.0, 4.0], [0.1, 0.6]),
    "SEIR": (BOTH, [0.7, 1.4], COARSE),
    "newborns": (["dose_rate"], [0.7, 1.2], COARSE),
    "waning vaccine": (BOTH, [0.7, 1.2], [0.1]),
    "seasonal SVIR": (BOTH, [1.0], [0.1]),
}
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


def draw(run, maps):
    figure, axes = panels(len(maps))
    images = [draw_map(a, *entry) for a, entry in zip(axes, maps, strict=True)]
    figure.colorbar(images[0], ax=figure.axes, label="(rival - optimum) / optimum", aspect=40)
    keys = [Line2D([], [], color=c, linestyle=style, label=text) for c, style, text in LINES]
    keys.append(Line2D([], [], color="k", marker="x", linestyle="", label="gap above tolerance"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    run.save_figure(figure)


def columns(grids):
    """The arguments of `solve_column`. Fresh starts check every fourth period at two strengths."""
    for name, (kinds, periods, strengths) in grids.items():
        for kind, (index, period) in itertools.product(kinds, enumerate(periods)):
            afresh = [s for s in strengths if s < 0.4][::-6][:2] if index % 4 == 3 else []
            tops = [top for longest, top in FURTHER[kind].items() if period <= longest]
            top = max(tops, default=0.35) if name == "SVIR" else 1.0
            yield name, kind, period, [s for s in strengths if s < top], afresh


def main(run):
    grids = run.pick(GRIDS, {"SIS, treatment": (["mean_rate"], [3.5, 4.0], [0.2, 0.4])})
    rows = []
    for column in columns(grids):
        rows += map(judged, solve_column(run.cached, *column))
        print(*column[:3], flush=True)
    certificates = [row.pop("certificate", None) or [np.nan] * PARTS for row in rows]
    run.save_table([{key: row[key] for key in row if key != "schedule"} for row in rows])
    np.savez_compressed(run.output / "strong_certificates.npz", shortfall=np.float16(certificates))

    first, (kinds, *_) = next(iter(grids.items()))

    def chosen(kind):
        return [row for row in rows if (row["model"], row["budget"]) == (first, kind)]

    maps = [(chosen(kind), "pulse_loss", f"best pulse, equal {kind}") for kind in kinds]
    draw(run, [*maps, (chosen("mean_rate"), "constant_loss", "constant rate, equal mean_rate")])


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
