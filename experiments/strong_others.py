"""Does the pulse survive strong vaccination in other models? Maps of 12 periods by 12 strengths."""

import functools

import numpy as np
from common import Run
from strong_map import BOTH, draw, save, solve_map
from strong_points import WITHOUT_PULSES


def twelve(space, first, last):
    return space(first, last, 12).round(4).tolist()


SEASONS = [1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 1.0, 5 / 4, 4 / 3, 3 / 2, 2.0]
AROUND_RESONANCE, TO_A_THIRD = twelve(np.linspace, 0.3, 1.4), twelve(np.geomspace, 0.01, 0.33)
GRIDS = {
    "newborns": (["dose_rate"], AROUND_RESONANCE, TO_A_THIRD),
    "SIS, treatment": (["mean_rate"], twelve(np.linspace, 0.5, 6), twelve(np.geomspace, 0.01, 0.9)),
    "SEIR": (BOTH, AROUND_RESONANCE, TO_A_THIRD),
    "waning vaccine": (BOTH, AROUND_RESONANCE, TO_A_THIRD),
    "seasonal SVIR": (BOTH, SEASONS, TO_A_THIRD),
    "measles": (BOTH, twelve(np.linspace, 0.5, 3.25), twelve(np.geomspace, 0.004, 0.15)),
}


def top(name, kind, period):
    """The strength at which a map ends. In one corner a point takes over ten minutes."""
    return 0.14 if (name, kind) == ("measles", "mean_rate") and period > 2.5 else 1.0


def main(run):
    grids = run.pick(GRIDS, {"SIS, treatment": (["mean_rate"], [3.5, 4.0], [0.2, 0.4])})
    maps = []
    for name, (kinds, *grid) in grids.items():
        rival = "constant" if name in WITHOUT_PULSES else "pulse"
        for kind in kinds:
            title = f"{name}: {rival}, equal {kind}"
            rows = solve_map(run, name, kind, *grid, functools.partial(top, name))
            maps.append((rows, f"{rival}_loss", title))
    save(run, [rows for rows, *_ in maps])
    draw(run, maps, abreast=run.pick(2, 1))


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
