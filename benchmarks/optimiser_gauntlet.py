"""`optimize` on seeded random models, budgets and constraints, with IPOPT and SciPy as judges.

    python benchmarks/optimiser_gauntlet.py [--seed 0] [--first 0] [--count 42]

A result is right if SciPy's mean field keeps every limit under its schedule, and its action is no
higher than IPOPT's on even cells. It may be lower, since its cells move, but not by much unless
IPOPT's schedule is another local optimum. The exit code is 1 if a result is wrong, or if under 98%
reach a gap of 1e-4.
"""

import argparse
import collections
import itertools
import sys
import time

import numpy as np
import scipy.integrate
import transcription

import jaxvax

CELLS, HIGHER, LOWER, BROKEN, GAP = 24, 1e-4, 0.05, 1e-5, 1e-4
COSTS = {
    "square": ("(u/usual)^2", lambda x, u, case: (u / case.rate) ** 2),
    "power": ("(u/usual)^power", lambda x, u, case: (u / case.rate) ** case.power),
    "exponential": ("exp(u/usual/2)", lambda x, u, case: np.e ** (u / case.rate / 2)),
    "moment": ("(I/level)^4", lambda x, u, case: (x[0] / case.path[0, 0]) ** 4),
}
"""Convex costs, whose mean is limited: as a study's formula, and for the judges."""

MODELS = {
    "SIS": ["S + I -> 2 I ; beta*S*I", "I -> S ; (gamma + u)*I"],
    "SIR": ["-> S ; 1", "S -> ; S", "S + I -> 2 I ; beta*S*I", "I -> ; gamma*I", "S -> ; u*S"],
    "SIRS": [
        "S + I -> 2 I ; beta*S*I",
        "I -> R ; gamma*I",
        "R -> S ; R",
        "S -> R ; u*S",
    ],
}


def reactions(name, beta, gamma):
    """The same models for the judges, on the species I and S."""
    return {
        "SIS": lambda x, u: [([1], beta * (1 - x[0]) * x[0]), ([-1], (gamma + u) * x[0])],
        "SIR": lambda x, u: [
            *(([0, 1], 1), ([0, -1], (1 + u) * x[1])),
            *(([1, -1], beta * x[0] * x[1]), ([-1, 0], gamma * x[0])),
        ],
        "SIRS": lambda x, u: [
            *(([0, 1], 1 - x[0] - x[1]), ([0, -1], u * x[1])),
            *(([1, -1], beta * x[0] * x[1]), ([-1, 0], gamma * x[0])),
        ],
    }[name]


def swing(schedule, orbit):
    infected = orbit.x["I"]
    return orbit.mean((infected / orbit.mean(infected) - 1) ** 2)


class Case:
    """A random problem. Its further limit lies between the constant rate's and the optimum's."""

    def __init__(self, seed, number):
        rng = np.random.default_rng([seed, number])
        kinds = list(itertools.product((*COSTS, None, "swing", "peak"), MODELS))
        self.limit, self.name = kinds[number % len(kinds)]
        r0, gamma = rng.uniform(1.4, 3.5), 1.0 if self.name == "SIS" else rng.uniform(4, 30)
        values = {"N": 1e5, "beta": r0 * gamma, "gamma": gamma, "usual": 1, "power": 1, "level": 1}
        self.model = jaxvax.Model(
            MODELS[self.name], infected="I", controls="u", units="fractions", parameters=values
        )
        self.reactions = reactions(self.name, r0 * gamma, gamma)
        cycle = 2 * np.pi / np.sqrt(gamma * (r0 - 1))
        self.period, self.rate = cycle * rng.uniform(0.3, 1.3), (r0 - 1) * rng.uniform(0.02, 0.25)
        self.cap, self.tightness = self.rate * rng.uniform(2, 8), rng.uniform(0.3, 0.8)
        self.doses = self.name != "SIS" and rng.uniform() < 0.5
        self.flat = jaxvax.barrier(self.model, jaxvax.Schedule(rate=self.rate))
        self.amount, self.bound = float(self.flat.dose_rate) if self.doses else self.rate, None
        self.power = rng.uniform(1.3, 4)
        self.model = self.model.with_parameters(
            usual=self.rate, power=self.power, level=self.path[0, 0]
        )

    def optimize(self):
        amount = {"dose_rate" if self.doses else "mean_rate": self.amount}
        budget = {"period": self.period, "max_rate": self.cap, **amount}
        best = jaxvax.optimize(self.model, jaxvax.Budget(**budget), starts=1, brief=True)
        if self.limit is None:
            return best
        self.bound = 1.0
        free = np.max(self.limits(*self.replay(best.schedule))[1])
        level = self.path[:, 0]
        least = self.limits(lambda f: f(level, self.rate), level)[1]
        self.bound = least + self.tightness * (free - least)
        if self.limit in COSTS:
            limits = [{"name": "cost", "mean": COSTS[self.limit][0], "at_most": self.bound}]
            return jaxvax.optimize(self.model, jaxvax.Budget(**budget, limits=limits), brief=True)
        if self.limit == "peak":
            limited = jaxvax.Budget(**budget, max_prevalence=self.bound)
            return jaxvax.optimize(self.model, limited, brief=True)
        own = [jaxvax.Constraint("swing", swing, limit=self.bound)]
        return jaxvax.optimize(self.model, jaxvax.Budget(**budget), constraints=own, brief=True)

    @property
    def path(self):
        """The constant rate's path, as x and p of the judges' species."""
        names = ["I"] if self.name == "SIS" else ["I", "S"]
        order, p = [self.flat.species.index(name) for name in names], self.flat.p
        # A conserved total leaves one species out, whose momentum is the others' zero.
        gone = {"SIS": "S", "SIRS": "R"}.get(self.name)
        p = p - p[:, [self.flat.species.index(gone)]] if gone else p
        return np.vstack([self.flat.x[:, order].T, p[:, order].T])

    def limits(self, mean, x):
        """What the limits bound, over their bounds."""
        ratios = [mean(lambda x, u: u * x[1] if self.doses else u) / self.amount]
        if self.limit in COSTS:
            ratios.append(mean(lambda x, u: COSTS[self.limit][1](x, u, self)) / self.bound)
        if self.limit == "swing":
            level = mean(lambda x, u: x[0])
            ratios.append(mean(lambda x, u: (x[0] / level - 1) ** 2) / self.bound)
        if self.limit == "peak":
            ratios.append(x[0] / self.bound)
        return ratios

    def replay(self, schedule):
        """The orbit under a schedule of campaigns, by SciPy, in the form that `limits` takes."""
        table, (nodes, weights) = schedule.to_dict(), np.polynomial.legendre.leggauss(60)
        runs, state = table["campaigns"], np.split(self.path[:, 0], 2)[0]
        edges = [run["start"] + k * run["length"] for run in runs for k in (0, 1)]
        edges = np.append(np.unique(np.mod([0.0, *edges], self.period)), self.period)

        def drift(_, x, u):
            return sum(np.multiply(change, rate) for change, rate in self.reactions(x, u))

        for _ in range(400):
            first, rows = state, []
            for a, b in itertools.pairwise(edges):
                on = [r for r in runs if ((a + b) / 2 - r["start"]) % self.period < r["length"]]
                u = table.get("rate", 0.0) + sum(run["rate"] for run in on)
                options = {"args": (u,), "dense_output": True, "rtol": 1e-11, "atol": 1e-14}
                run = scipy.integrate.solve_ivp(drift, (a, b), state, "DOP853", **options)
                inside, state = run.sol(a + (b - a) * (nodes + 1) / 2), run.y[:, -1]
                rows.append([*inside, u + 0 * nodes, weights * (b - a) / 2 / self.period])
            if abs(state / first - 1).max() < 1e-10:
                break
        *x, u, shares = np.concatenate(rows, axis=1)
        return lambda f: f(x, u) @ shares, x

    def peer(self):
        z = self.path
        z[0] = np.log(z[0])
        problem = transcription.Control(self.reactions, self.limits, self.period, self.cap, CELLS)
        return transcription.solve(problem, self.flat.t, z, self.rate, float(self.flat.action))


def judge(case):
    """A verdict, and the figures behind it."""
    try:
        best = case.optimize()
    except (jaxvax.SolveError, jaxvax.InputError) as error:
        return "refused", str(error)
    excess = max(np.max(ratio) for ratio in case.limits(*case.replay(best.schedule))) - 1
    peer = case.peer()
    above = peer and best.action / peer - 1
    figures = f"gap {best.gap:.0e}, excess {excess:.0e}, over IPOPT {above and f'{above:.1e}'}"
    if excess > BROKEN or (peer and above > HIGHER):
        return "wrong", figures
    if not best.gap <= GAP:
        return "stalled", figures
    return "right" if peer and above > -LOWER else "limits kept, not judged by IPOPT", figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=42)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    options, verdicts = parser.parse_args(), collections.Counter()
    for number in range(options.first, options.first + options.count):
        start, case = time.perf_counter(), Case(options.seed, number)
        verdict, figures = judge(case)
        verdicts[verdict] += 1
        seconds = time.perf_counter() - start
        print(
            f"{number} {case.name}, {case.limit}: {verdict}; {figures}; {seconds:.0f} s", flush=True
        )
    print(dict(verdicts))
    return (
        bool(verdicts["wrong"]) or verdicts["stalled"] + verdicts["refused"] > 0.02 * options.count
    )


if __name__ == "__main__":
    sys.exit(main())
