"""The asymptotic mean time against the master equation, on families kept for this check alone.

    python benchmarks/mean_times.py [--seed 0] [--members 6]

Neither the formula nor its stated error was developed on these families. Each model is compared at
the sizes where N s is 5, 10, 20 and 40, as far as its lattice fits. Constant rates are judged by
master.py, and periodic ones by the master equation of `lifetime`.
"""

import argparse
import sys

import judges
import master
import numpy as np
from families import SEASON, Case, Dice, Family

import jaxvax

BARRIERS = (5, 10, 20, 40)
MOST_STATES = 80_000


def _forced(d):
    period = d.log(0.5, 12)
    return {"R": d.even(1.8, 5), "T": period, "dose": d.log(0.01, 0.3) * period}


FAMILIES = (
    Family(
        "superspreading",
        "I",
        """-> I ; R*(1 - k)*I*(1 - I)
        -> 4 I ; R*k/4*I*(1 - I)
        I -> ; I""",
        lambda d: {"R": d.r0(1.1, 8), "k": d.even(0.1, 0.9)},
        box=lambda **_: {"I": 1.1},
    ),
    Family(
        "scarce treatment",
        "I",
        """-> I ; R*I*(1 - I)
        I -> ; I + c*I/(1 + a*I)""",
        lambda d: {"R": d.even(2.5, 5), "c": d.log(0.5, 5), "a": d.log(8, 40)},
        box=lambda **_: {"I": 1},
    ),
    Family(
        "caution",
        "I",
        """-> I ; R*I*(1 - I)/(1 + (a*I)^2)
        I -> ; I""",
        lambda d: {"R": d.r0(1.05, 15), "a": d.log(1, 30)},
        box=lambda **_: {"I": 1},
    ),
    Family(
        "SEIS",
        "E I",
        """-> E ; R*I*(1 - E - I)
        E -> I ; sigma*E
        I -> ; I""",
        lambda d: {"R": d.r0(1.3, 8), "sigma": d.log(0.2, 5)},
        box=lambda **_: {"E": 1, "I": 1},
    ),
    Family(
        "closed SIRS",
        "I",
        """S + I -> 2 I ; R*S*I
        I -> ; I
        -> S ; w*(1 - S - I)""",
        lambda d: {"R": d.r0(1.5, 10), "w": d.log(0.1, 2)},
        box=lambda w, **_: {"S": 1, "I": min(4 * w, 1)},
    ),
    Family(
        "infected births",
        "I",
        """-> S ; mu
        S -> ; mu*S
        S + I -> 2 I ; R*S*I
        -> I ; v*I
        I -> ; I""",
        lambda d: {"R": d.r0(1.3, 8), "mu": d.log(0.1, 0.6), "v": d.even(0.05, 0.5)},
        box=lambda mu, v, **_: {"S": 1.2, "I": 3 * mu / (1 - v)},
    ),
    Family(
        "carriers",
        "I C",
        """-> I ; R*(I + k*C)*(1 - I - C)
        I -> ; I
        I -> C ; f*I
        C -> ; g*C""",
        lambda d: (
            {"R": d.even(1.8, 5), "k": d.log(0.05, 0.5), "f": d.log(0.02, 0.3)}
            | {"g": d.log(0.05, 0.5)}
        ),
        box=lambda **_: {"I": 1, "C": 1},
    ),
    Family(
        "seasonal recovery",
        "I",
        f"""-> I ; R*I
        I -> ; ({SEASON} + (R - 1)*I^2)*I""",
        lambda d: _forced(d) | {"e": d.log(0.02, 0.9)},
        master_size=400,
    ),
    Family(
        "culled with pairs",
        "I",
        """-> 2 I ; R/2*I
        I -> ; (1 + u + (R - 1)*I)*I""",
        _forced,
        scheduled=1,
        master_size=400,
    ),
    Family(
        "vaccinated SIRS",
        "I",
        """S + I -> 2 I ; R*S*I
        I -> Z ; I
        Z -> S ; w*Z
        S -> Z ; u*S""",
        lambda d: _forced(d) | {"R": d.even(3, 8), "w": d.log(0.5, 2)},
        scheduled=1,
        master_size=150,
    ),
)


def exact(case, size, path):
    """ln(mean time), or None if the master equation is too large."""
    if not case.forced:
        fits = master.lattice(case, size).prod() < MOST_STATES
        return master.log_mean_time(case, size, judges.fractions(path)) if fits else None
    if size > case.family.master_size:
        return None
    options = {"method": "master", "precision": 1e-3}
    return np.log(jaxvax.lifetime(*case.build(), size=size, **options).mean_time)


def compare(case):
    """Rows of N s, the error of the formula (NaN if it gives no time) and the stated error."""
    model, schedule = case.build()
    first = jaxvax.barrier(model, schedule)
    for barrier in BARRIERS if first.action else ():
        size = int(np.ceil(barrier / first.action))
        if (truth := exact(case, size, first)) is not None:
            own = jaxvax.barrier(model.with_parameters(N=size), schedule).to_dict()
            error = np.expm1(np.float64(own["log_mean_time"]) - truth)
            stated = np.float64(own["mean_time_error"])
            if abs(error) > stated:
                print(case.family.name, case.values, size, error, stated, file=sys.stderr)
            yield barrier, error, stated


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=6, help="of each family")
    options, rows = parser.parse_args(), []
    for index, family in enumerate(FAMILIES):
        for member in range(options.members):
            kind = ("pulse", "campaign", "smooth")[member % 3] if family.scheduled else None
            case = Case(family, family.draw(Dice(options.seed, index, member)), kind)
            try:
                rows += compare(case)
            except jaxvax.SolveError as error:
                print(family.name, case.values, error, file=sys.stderr)
    barrier, error, stated = np.array(rows).T
    print("| N s | comparisons | no time given | median error | median stated | within it |")
    print(f"{'| --- ' * 6}|")
    for own in BARRIERS:
        chosen = barrier == own
        given = chosen & np.isfinite(error)
        medians = f"{np.median(abs(error[given])):.1%} | {np.median(stated[given]):.1%}"
        covered = f"{(abs(error) <= stated)[given].sum()} of {given.sum()}"
        print(f"| {own} | {chosen.sum()} | {(chosen & ~given).sum()} | {medians} | {covered} |")


if __name__ == "__main__":
    main()
