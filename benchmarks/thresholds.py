"""Seeded small models with thresholds, switches, large jumps and dated events, judged by chain.py.

    python benchmarks/thresholds.py [--first 0] [--count 200] [--seed 0]

Each model is an SIS epidemic with one to three random features. A third of them have their rates
as Python functions. `probability` is judged by its master equation and by simulation, and
`lifetime` where rates are constant. The exit code is 1 if an answer is wrong.
"""

import argparse
import collections
import sys
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from chain import Chain

import jaxvax

SIZES = (10, 17, 20, 25, 30, 40, 49, 50)
LONGEST, MOST_DENSE = 1e8, 900
"""The judge's eigenvalue is lost in rounding past this time, and is slow past so many states."""


class Case(NamedTuple):
    reactions: list[tuple[str, str, str]]
    """The equation, the rate in the counts, and its factor in time."""
    initial: dict[str, int]
    size: int
    deadline: float
    marks: list[float]
    """The times of its events, which only the judge is told."""
    in_python: bool

    def build(self):
        lines = [(equation, f"({rate})*({factor})") for equation, rate, factor in self.reactions]
        made = [
            jaxvax.Reaction(e, _function(r)) if self.in_python else f"{e} ; {r}" for e, r in lines
        ]
        return jaxvax.Model(made, infected="I", parameters={"N": self.size}, initial=self.initial)


def _function(text):
    functions = {"min": jnp.minimum, "max": jnp.maximum, "abs": jnp.abs}
    functions |= {name: getattr(jnp, name) for name in ("where", "mod", "exp")}
    code = compile(text.replace("^", "**"), "", "eval")
    read = [name for name in code.co_names if name not in functions]
    return lambda values: eval(code, functions | {name: getattr(values, name) for name in read})


def _threshold(rng, size):
    count = rng.integers(1, size)
    sign = rng.choice([">=", ">", "<=", "<", "==", "!="])
    shares = [f"I/N {sign} {count}/{size}", f"I {sign} {count}/{size}*N"]
    tests = [f"I {sign} {count}", f"N - S {sign} {count}", f"S {sign} {count}", "I > 0", *shares]
    kinks = [f"max(I - {count}, 0)", f"min(I, {count})", f"abs(I - {count})*I/N"]
    kind, scale = rng.integers(4), rng.uniform(0.1, 1.5)
    if kind == 0:
        return [(rng.choice(["I -> S", "I -> X"]), f"{scale:.2f}*{rng.choice(kinks)}", "1")]
    gated = [("S -> X", "S"), ("I -> S", "3*(I >= 1)"), ("S + I -> 2 I", "S*I/N")]
    equation, base = gated[kind - 1]
    return [(equation, f"{scale:.2f}*{base}*({rng.choice(tests)})", "1")]


def _switch(rng, size):
    low, high = np.sort(rng.choice(np.arange(1, size), 2, replace=False))
    return [
        ("Open -> Shut", f"{rng.uniform(1, 10):.1f}*Open*(I >= {high})", "1"),
        ("Shut -> Open", f"{rng.uniform(1, 10):.1f}*Shut*where(I <= {low}, 1, 0)", "1"),
        ("I -> S", f"{rng.uniform(0.3, 2):.2f}*Shut*I", "1"),
    ]


def _large_jump(rng, size):
    count, scale = rng.integers(2, min(size // 2, 9)), rng.uniform(0.02, 0.3)
    equation, rate = [
        (f"{count} I -> {count} S", "I"),
        (f"{count} I -> {count} X", "I*(I - 1)/N"),
        (f"{count} S + I -> {count + 1} I", "S*I/N"),
        (f"{count} S -> {count} X", "I"),
    ][rng.integers(4)]
    return [(equation, f"{scale:.3f}*{rate}", "1")]


def _dated(rng, deadline):
    """A factor in t whose integral is about 1, and the times that mark it."""
    at = round(rng.uniform(0.05, 0.95) * deadline, 3)
    width = float(f"{deadline * 10 ** rng.uniform(-5, -1):.2g}")
    period = round(rng.uniform(0.2, 0.6) * deadline, 2)
    return [
        (f"where(abs(t - {at}) < {width}, {0.5 / width:.3g}, 0)", [at - width, at + width]),
        (f"(t > {at})*(t <= {at} + {width})/{width}", [at, at + width]),
        (f"exp(-((t - {at})/{width})^2)/{2 * width}", at + width * np.linspace(-7, 7, 15)),
        (
            f"(mod(t, {period}) < {width})/{3 * width}",
            np.add.outer(period * np.arange(6), [0, width]),
        ),
        (f"(t^2 >= {at}^2)/{deadline}", [at]),
    ][rng.integers(5)]


def make_case(number, seed=0):
    rng = np.random.default_rng([seed, number])
    size, deadline = int(rng.choice(SIZES)), round(float(10 ** rng.uniform(0.3, 1.4)), 1)
    infected = int(rng.integers(1, size // 2))
    reactions = [("S + I -> 2 I", f"{rng.uniform(1, 2.5):.2f}*S*I/N", "1"), ("I -> S", "I", "1")]
    initial, marks = {"S": size - infected, "I": infected}, []
    for kind in rng.choice(5, rng.integers(1, 4), replace=False):
        if kind < 3:
            reactions += (_threshold, _switch, _large_jump)[kind](rng, size)
            initial |= {"Open": 1} if kind == 1 else {}
            continue
        plain = [("I -> S", "I"), ("S -> X", "S"), ("S -> I", "S/5"), ("I -> X", "I")][
            rng.integers(4)
        ]
        equation, rate, *_ = plain if kind == 3 else _threshold(rng, size)[0]
        factor, times = _dated(rng, deadline)
        reactions.append((str(equation), rate, factor))
        marks += np.ravel(times).tolist()
    return Case(reactions, initial, size, deadline, marks, in_python=number % 3 == 2)


def judge(case, methods=("master", "simulate", "lifetime")):
    """For each method that applies, its error over the allowance, or why it refused."""
    model = case.build()
    chain = Chain(case.reactions, case.initial, case.size, float if case.in_python else Fraction)
    chance, verdicts = chain.chance(case.deadline, case.marks), {}
    constant = not case.marks and len(chain.extinct) < MOST_DENSE
    for method in methods:
        try:
            if method != "lifetime":
                found = jaxvax.probability(model, deadline=case.deadline, method=method)
                allowed = 4 * found.error + 1e-7 * chance + 1e-12
                verdicts[method] = float(abs(found.probability - chance) / allowed)
            elif constant and 0 < (time := chain.lifetime()) < LONGEST:
                found = jaxvax.lifetime(model, method="master")
                verdicts[method] = abs(found.mean_time - time) / (4 * found.error + 1e-5 * time)
        except (jaxvax.InputError, jaxvax.SolveError) as error:
            verdicts[method] = str(error)
    return verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    for number in range(options.first, options.first + options.count):
        case = make_case(number, options.seed)
        for method, verdict in judge(case).items():
            outcome = (
                "refused" if isinstance(verdict, str) else "right" if verdict <= 1 else "wrong"
            )
            counts[method][outcome] += 1
            if outcome != "right":
                print(number, method, outcome, verdict, case, file=sys.stderr, flush=True)
    print(f"| method | right | refused | wrong |\n{'| --- ' * 4}|")
    for method, own in counts.items():
        print(f"| {method} | {own['right']} | {own['refused']} | {own['wrong']} |")
    return int(any(own["wrong"] for own in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
