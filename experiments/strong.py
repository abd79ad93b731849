"""Does the pulse survive strong vaccination? SVIR's free-form optimum over strength and period."""

import numpy as np
from common import Run
from strong_map import BOTH, draw, save, solve_map

PERIODS = np.linspace(0.25, 1.8, 32).round(4).tolist()
STRENGTHS = (0.005 * 190 ** (np.arange(-6, 32) / 31)).round(4).tolist()
"""For SVIR, from 0.0018 to 0.95. The first 32 reach 0.34, and every period has those."""
FURTHER = {"dose_rate": {0.9: 1.0, 1.6: 0.5}, "mean_rate": {0.9: 1.0, 1.3: 0.45}}
"""Up to these periods SVIR goes on to these strengths. Past them bifurcations crowd together, and
one point can take many minutes."""


def top(kind, period):
    return max((top for last, top in FURTHER[kind].items() if period <= last), default=0.35)


def main(run):
    grid = run.pick((PERIODS, STRENGTHS), ([0.5, 0.55], [0.05, 0.1]))
    maps = {kind: solve_map(run, "SVIR", kind, *grid, top) for kind in BOTH}
    save(run, maps.values())
    pulses = [(rows, "pulse_loss", f"best pulse, equal {kind}") for kind, rows in maps.items()]
    constant = (maps["mean_rate"], "constant_loss", "constant rate, equal mean_rate")
    draw(run, [*pulses, constant], abreast=3)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
