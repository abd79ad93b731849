"""Error, time and memory of `barrier` on models in many groups.

    python benchmarks/groups.py [--sis GROUPS ...] [--towns TOWNS ...]

SIS in groups is judged by the closed form of Clancy (2018). Each size runs in a process of its
own, without a compilation cache, and its time includes importing, building and compiling. It is
also given as a ratio to `python -c "import diffrax, optax"`.
"""

import argparse
import json
import pathlib
import sys
import tempfile

import numpy as np
from timing import process, table

import jaxvax


def sis_groups(count):
    """Closed groups whose sizes vary threefold and whose susceptibilities vary tenfold."""
    f, m = np.linspace(3, 1, count), np.geomspace(1, 10, count)
    f /= f.sum()
    m /= f @ m
    model = jaxvax.Model(
        ["S[g] -> I[g] ; R*m[g]*S[g]*total/N", "I[g] -> S[g] ; I[g]"],
        groups={"g": count},
        infected=["I[g]"],
        parameters={"N": 1e6, "R": 2, "f[g]": f, "m[g]": m},
        definitions={"total": "sum(I[g])"},
        initial={"S[g]": "0.9*f[g]*N", "I[g]": "0.1*f[g]*N"},
    )
    return model, f, m


def sir_towns(count):
    """Towns whose sizes vary threefold. A fifth of contacts are away, more in large, near towns."""
    size, place = np.linspace(3, 1, count), np.arange(count)
    pull = size / (1 + abs(place - place[:, None])) * (1 - np.eye(count))
    mixing = 0.8 * np.eye(count) + 0.2 * pull / pull.sum(axis=1, keepdims=True)
    return jaxvax.Model(
        [
            "-> S[town] ; mu*size[town]",
            "S[town] -> I[town] ; beta*S[town]*sum(mixing[town, j]*I[j]/size[j] for j in town)",
            "S[town] -> ; mu*S[town]",
            "I[town] -> ; (mu + gamma)*I[town]",
        ],
        groups={"town": count},
        infected=["I[town]"],
        parameters={
            **{"N": 1e6, "mu": 1, "gamma": 10, "beta": 30},
            **{"size[town]": 1e6 * size / size.sum(), "mixing[town, town]": mixing},
        },
    )


def solve(kind, count, file):
    path = jaxvax.barrier(sis_groups(count)[0] if kind == "sis" else sir_towns(count))
    pathlib.Path(file).write_text(json.dumps([float(path.action), float(path.error)]))


def measure(kind, count, unit):
    """The action, and the cells for its error estimate, time and memory."""
    with tempfile.TemporaryDirectory() as folder:
        file = pathlib.Path(folder, "result.json")
        command = sys.executable, __file__, "--solve", kind, str(count), str(file)
        seconds, memory = process(*command, JAX_ENABLE_COMPILATION_CACHE="false")
        action, error = json.loads(file.read_text())
    return action, [
        f"{error / action:.0e}",
        f"{seconds:.1f}",
        f"{seconds / unit:.1f}",
        f"{memory:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sis", type=int, nargs="*", default=[5, 50, 200])
    parser.add_argument("--towns", type=int, nargs="*", default=[2, 20, 50])
    parser.add_argument("--solve", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.solve:
        return solve(options.solve[0], int(options.solve[1]), options.solve[2])
    from families import groups_action  # Not in the timed processes.

    unit = min(process(sys.executable, "-c", "import diffrax, optax")[0] for _ in range(3))
    costs = ["estimated relative error", "seconds", "times the import", "peak MB"]
    rows, worst = [["SIS groups", "relative error", *costs]], 0.0
    for count in options.sis:
        action, cells = measure("sis", count, unit)
        error = abs(action / groups_action(2, *sis_groups(count)[1:]) - 1)
        rows.append([count, f"{error:.0e}", *cells])
        worst = max(worst, error)
    table(*rows)
    solved = ((count, *measure("towns", count, unit)) for count in options.towns)
    table(["SIR towns", "s", *costs], *([n, f"{s:.8g}", *cells] for n, s, cells in solved))
    return 0 if worst < 1e-6 else 1


if __name__ == "__main__":
    sys.exit(main())
