"""Leaps against a plain Gillespie loop in C, and against the size of the population.

Run it on one core of a quiet machine: `taskset -c 0 python benchmarks/leaps.py`. The study is the
measles town. jaxvax's time includes its check of the bias, and leaves compiling out. The loop's
time is that of the runs which give the same standard error as jaxvax's whole error.
"""

import functools
from pathlib import Path

from chance_gauntlet import library
from timing import once, table

import jaxvax

TOWN = Path(__file__).resolve().parents[1] / "examples" / "measles_deadline.toml"
RUNS = 3000


def by_leaps(study):
    """The mean time of three seeds, their mean variance, and their mean chance."""

    def solve(**options):
        return jaxvax.probability(study.model, deadline=study.deadline, method="leap", **options)

    solve(precision=0.3)
    runs = [once(lambda seed=seed: solve(seed=seed)) for seed in range(3)]
    rows = [(seconds, float(found.error) ** 2, float(found.probability)) for seconds, found in runs]
    return [sum(column) / 3 for column in zip(*rows, strict=True)]


def main():
    rows = []
    for size in (5e5, 5e7):
        study = jaxvax.load(TOWN, {"N": size, "initial.S": 0.084 * size})
        seconds, variance, chance = by_leaps(study)
        runs = int(RUNS * 5e5 / size)
        peer, gone = once(functools.partial(library().town, runs, size, study.deadline))
        peer *= chance * (1 - chance) / variance / runs
        figures = f"{chance:.3f} ± {variance**0.5:.3f}", f"{gone / runs:.2f} of {runs}"
        rows.append([f"{size:,.0f}", *figures, f"{seconds:.2f} s", f"{peer / seconds:.1f}"])
    table(["N", "chance", "by the loop", "time", "the loop's time over that"], *rows)


if __name__ == "__main__":
    library()
    main()
