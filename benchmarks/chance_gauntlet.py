"""`probability` on seeded random epidemics, with a Gillespie loop in C as the judge.

    python benchmarks/chance_gauntlet.py [--seed 0] [--first 0] [--count 50]

N runs from 10 to 1e8, in up to 50 groups, with pulses, imports and thresholds. Each study is one
command with nothing cached. It is right if two of its errors meet two of the judge's own.
The stricter test, in which the two errors add in squares, is counted too: an exact answer passes it
95.4% of the time. In a population over 1e5 the judge takes the rate equations while more than 2,000
are infected. The exit code is 1 unless 98% take at most 10 imports, and 95% are right.
"""

import argparse
import ctypes
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import once

HORIZON, JUDGE_STEPS, MOST_RUNS = 80.0, 4e8, 100_000


@functools.cache
def library():
    """The loops of gillespie.c, compiled."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("gillespie.c"), f"{folder}/gillespie.so"
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", built, "-lm"], check=True)
        loops = ctypes.CDLL(built)
    real, address = ctypes.c_double, ctypes.c_void_p
    loops.town.argtypes = ctypes.c_int, real, real
    loops.epidemic.argtypes, loops.epidemic.restype = (address, real, ctypes.c_int, address), real
    return loops


class Case:
    """A random epidemic, for the judge and as a study."""

    def __init__(self, seed, number):
        rng = np.random.default_rng([seed, number])
        size = 10 ** rng.uniform(1, 8)
        self.groups = int(min(rng.choice([1, 1, 1, 2, 3, 5, 10, 20, 50]), max(size // 20, 1)))
        self.sizes = np.ceil(size * rng.dirichlet(np.full(self.groups, 8.0)))
        self.latent, self.immune, self.treats = rng.random(3) < 0.5
        widespread = rng.random() < 0.4
        self.beta = rng.uniform(0.5, 1.1 if widespread and not self.immune else 2.5)
        self.mixing, self.sigma = 10 ** rng.uniform(-1.5, 0), 10 ** rng.uniform(-0.3, 0.5)
        self.mu = 10 ** rng.uniform(-2, -1) * (self.immune and size < 3e4 and rng.random() < 0.6)
        self.imports = 10 ** rng.uniform(-1.5, 0) * (rng.random() < 0.25)
        self.free = bool(self.imports and rng.random() < 0.5)
        self.beds = int(rng.integers(3, 60)) + 0.5 if rng.random() < 0.25 else np.inf
        self.overflow = rng.uniform(0.6, 1.5)
        self.ill = np.zeros(self.groups)
        self.ill[0] = min(rng.integers(1, 6), self.sizes[0] - 1)
        if widespread:
            self.ill = np.ceil(self.sizes * 10 ** rng.uniform(-3, -1))
        self.pulses = np.sort(rng.uniform(0, 8, rng.integers(0, 4))).round(3)
        self.strengths = rng.uniform(0.3, 2, len(self.pulses)).round(3)
        # A deadline among the times of extinction makes the chance worth asking for.
        times = np.array([self.run(HORIZON, free=False)[0] for _ in range(20)])
        times, self.deadline = times[times < np.inf], rng.uniform(5, 30)
        if len(times) and not self.free:
            self.deadline = float(np.quantile(times, rng.uniform(0.1, 1)) * rng.uniform(0.9, 1.3))

    @functools.cached_property
    def packed(self):
        """The judge's `Epidemic`."""
        large = 2000 if self.sizes.sum() > 1e5 else np.inf
        head = [self.groups, self.latent, self.immune, self.beta, self.mixing, self.sigma, self.mu]
        head += [self.imports, self.beds, self.overflow, self.treats, large]
        start = np.column_stack([self.sizes - self.ill, 0 * self.ill, self.ill]).ravel()
        parts = (self.sizes, 50), (start, 150), ([len(self.pulses)], 1)
        parts += (self.pulses, 4), (self.strengths, 4)
        return np.concatenate([head, *(np.pad(a, (0, n - len(a))) for a, n in parts)]).astype(float)

    def run(self, end, *, free):
        steps = np.zeros(1)
        return library().epidemic(self.packed.ctypes.data, end, free, steps.ctypes.data), steps[0]

    def judged(self):
        """The chance, and its standard error."""
        gone = runs = steps = 0
        while runs < MOST_RUNS and steps * (self.groups + 3) < JUDGE_STEPS:
            time, more = self.run(self.deadline, free=self.free)
            gone, runs, steps = gone + (time < np.inf), runs + 1, steps + more
        return gone / runs, np.sqrt((gone + 1) * (runs - gone + 1) / runs**3)

    def study(self):
        first, back = "E[g]" if self.latent else "I[g]", "" if self.immune else "S[g]"
        force = f"{self.beta}*({self.mixing}*ill/N + {1 - self.mixing}*I[g]/size[g])"
        force += f" + {self.imports}/N" * bool(self.imports)
        recovery = f"where(ill > {self.beds}, {self.overflow}, 1)" if self.beds < np.inf else "1"
        reactions = [f"S[g] -> {first} ; ({force})*S[g]", f"I[g] -> {back} ; {recovery}*I[g]"]
        reactions += [f"E[g] -> I[g] ; {self.sigma}*E[g]"] * bool(self.latent)
        reactions += [f"-> S[g] ; {self.mu}*size[g]", f"S[g] -> ; {self.mu}*S[g]"] * bool(self.mu)
        reactions += [f"I[g] -> {back} ; u*I[g]" if self.treats else "S[g] -> ; u*S[g]"]
        pairs = zip(self.pulses, self.strengths, strict=True)
        pulses = [f"{{at = {t}, strength = {a}}}" for t, a in pairs if t < self.deadline]
        return f"""
            groups.g = {self.groups}
            model.infected = {json.dumps(list({first: 0, "I[g]": 0}))}
            model.controls = ["u"]
            model.reactions = {json.dumps(reactions)}
            definitions.ill = "sum(I[j] for j in g)"
            parameters = {{N = {self.sizes.sum()}, "size[g]" = {self.sizes.tolist()}}}
            initial = {{"S[g]" = {(self.sizes - self.ill).tolist()}, "I[g]" = {self.ill.tolist()}}}
            deadline = {{at = {self.deadline}, goal = "{"free" if self.free else "fade_out"}"}}
            schedule.pulses = [{", ".join(pulses)}]
        """

    def __str__(self):
        kinds = {"pulses": len(self.pulses), "imports": self.imports, "free": self.free}
        kinds |= {"threshold": self.beds < np.inf, "births": self.mu}
        name = f"S{'E' * bool(self.latent)}I{'R' if self.immune else 'S'}"
        return ", ".join(
            [f"{name} in {self.groups}, N = {self.sizes.sum():.0e}", *filter(kinds.get, kinds)]
        )


def timed(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return once(lambda: [subprocess.run(command, capture_output=True, text=True, check=False)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    options, quick, right, strict, imports = parser.parse_args(), 0, 0, 0, []
    for number in range(options.first, options.first + options.count):
        case = Case(options.seed, number)
        if len(imports) < 3 or number % 3 == 0:
            imports.append(timed("-c", "import diffrax, optax")[0])
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "study.toml").write_text(case.study())
            seconds, (done,) = timed("-m", "jaxvax", "probability", file, "--json", "--no-cache")
        if done.returncode:
            print(f"{number} {case}: refused, {done.stderr.strip()[-300:]}", flush=True)
            continue
        found, (truth, noise) = json.loads(done.stdout), case.judged()
        ratio, chance, error = (
            seconds / np.median(imports[-3:]),
            found["probability"],
            found["error"],
        )
        off = (chance - truth) / np.hypot(error, noise)
        quick, strict = quick + (ratio <= 10), strict + (abs(off) <= 2)
        right += abs(chance - truth) <= 2 * (error + noise)
        print(
            f"{number} {case}: {found['method']} {chance:.4g} +- {error:.1g}, judge {truth:.4g} "
            f"+- {noise:.1g}, off by {off:+.1f}; {ratio:.1f} imports",
            flush=True,
        )
    print(f"Of {options.count}, {quick} took at most 10 imports, and {right} were right.")
    print(f"With the errors added in squares, {strict} were.")
    return bool(quick < 0.98 * options.count or right < 0.95 * options.count)


if __name__ == "__main__":
    sys.exit(main())
