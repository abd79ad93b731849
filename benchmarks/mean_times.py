"""The asymptotic mean time against the master equation, on the gauntlet's small models.

    python benchmarks/mean_times.py [--seed 0] [--members 20]

Each model of one or two species is compared at the sizes where N s is 5, 10, 20 and 40, as far as
its lattice fits. Constant rates are judged by master.py, and periodic ones by `lifetime`.
"""

import argparse
import sys

import families
import judges
import master
import numpy as np

import jaxvax

BARRIERS = (5, 10, 20, 40)
MOST_STATES = 80_000


def exact(case, size, path):
    """ln(mean time), or None if the master equation is too large."""
    if not case.forced:
        fits = case.family.box and master.lattice(case, size).prod() < MOST_STATES
        return master.log_mean_time(case, size, judges.fractions(path)) if fits else None
    if size > case.family.master_size:
        return None
    options = {"method": "master", "precision": 1e-3}
    return np.log(jaxvax.lifetime(*case.build(), size=size, **options).mean_time)


def compare(case):
    """Rows of N s, the infected, the error of the formula (NaN if not given) and the stated one."""
    path = jaxvax.barrier(*case.build())
    infected = sum(path.endemic[name] for name in case.family.infected.split()) / families.SIZE
    for barrier in BARRIERS if path.action else ():
        size = int(np.ceil(barrier / path.action))
        if (truth := exact(case, size, path)) is not None:
            own = path._time_figures(size)
            error = np.expm1(np.float64(own["log_mean_time"]) - truth)
            yield barrier, infected * size, error, np.float64(own["mean_time_error"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=families.MEMBERS, help="of each family")
    options, rows = parser.parse_args(), []
    cases = [
        families.make_case(number, options.seed)
        for number in range(families.MEMBERS * len(families.FAMILIES))
    ]
    for family in families.FAMILIES:
        own = [case for case in cases if case.family is family][: options.members]
        for case in own if family.box or family.master_size else ():
            try:
                rows += compare(case)
            except jaxvax.SolveError as error:
                print(family.name, error, file=sys.stderr)
    barrier, infected, error, stated = np.array(rows).T
    print(f"| N s | comparisons | no time given | median error | covered |\n{'| --- ' * 5}|")
    for name, chosen in [*((b, barrier == b) for b in BARRIERS), ("10 or more", barrier >= 10)]:
        chosen = chosen & (infected >= 30)
        given = chosen & np.isfinite(error)
        median, covered = np.median(abs(error[given])), (abs(error) <= stated)[given].mean()
        counts = f"{chosen.sum()} | {(chosen & ~given).sum()}"
        print(f"| {name} | {counts} | {median:.1%} | {covered:.1%} |")


if __name__ == "__main__":
    main()
