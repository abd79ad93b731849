"""Measles with imports, beside the fade-outs seen in England and Wales from 1944 to 1965.

The observed figure is the share of weeks with no reported case, for towns grouped by size
(`measles/data/fadeouts_954.csv` in kingaa/sbied). The model's is the share of time with no
infected. Nothing is fitted. Its assumptions are R0 = 17, 8 days latent and 5 days infectious, a
lifetime of 50 years, a contact rate that swings by a tenth over the year, and 0.02 sqrt(N) imported
cases a year, or five times as many. A town can have infected and report none, so the model's share
should be the lower.
"""

import numpy as np
from common import Run, column, panels

import jaxvax

OBSERVED = {
    2_628: 0.886,
    12_080: 0.646,
    39_382: 0.504,
    89_669: 0.327,
    162_607: 0.207,
    268_953: 0.088,
    434_368: 0.073,
    1_092_905: 0.003,
}
IMPORTS = {0.02: list(OBSERVED), 0.1: list(OBSERVED)[:3]}
"""The sizes for each factor of sqrt(N)."""
MEASLES = jaxvax.Model(
    [
        "-> S ; N/50",
        "S -> ; S/50",
        "S + I -> E + I ; 17*73*(1 + 0.1*cos(2*pi*t))*S*I/N",
        "E -> I ; 365/8*E",
        "I -> ; 73*I",
        "-> I ; imports*sqrt(N)",
    ],
    infected=["E", "I"],
    parameters={"N": 1e5, "imports": 0.02},
    season=1,
)


def free_share(size, imports):
    """The share and its standard error, or None where fade-outs are too rare to simulate."""
    model = MEASLES.with_parameters(N=size, imports=imports)
    try:
        found = jaxvax.lifetime(model, method="simulate", precision=0.3, effort=0.3)
    except jaxvax.SolveError:
        return None, None
    return found.free_share, found.free_share_error


def main(run):
    figure, axes = panels()
    solve, table = run.cached(free_share), []
    axes.plot(list(OBSERVED), list(OBSERVED.values()), "ko", label="weeks with no reported case")
    for imports, sizes in run.pick(IMPORTS, {0.1: [2_628]}).items():
        rows = [
            {"size": size, "imports": imports, "observed": OBSERVED[size]}
            | dict(zip(("free_share", "error"), solve(size, imports), strict=True))
            for size in sizes
        ]
        label = f"time with no infected, {imports:g} sqrt(N) imports a year"
        axes.errorbar(
            np.array(sizes), column(rows, "free_share"), column(rows, "error"), label=label
        )
        table += rows
    axes.set(xscale="log", xlabel="population", ylabel="share", ylim=(0, 1.25))
    axes.legend()
    run.save_figure(figure)
    run.save_table(table)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
