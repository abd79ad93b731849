"""Batches of solves and of optimisations on an accelerator, beside the same machine's CPU.

    python benchmarks/gpu.py [--seconds 240]

Each device runs in a process of its own, for about `--seconds` at most, so the whole takes under
ten minutes. A batch that would not finish in that time is left out. The exit code is 1 if the
devices' values differ. Without an accelerator only the CPU is timed.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from timing import once, table

import jaxvax

SIZES = (1, 16, 256, 4096)
STEPS = 20
AGREEMENT = {"cold": 1e-8, "solves": 1e-8, "optimisations": 1e-6}
STUDY = Path(__file__).resolve().parents[1] / "examples" / "svir.toml"


def measure(seconds):
    """On JAX's default device: by task and size, the seconds and the actions."""
    end, model = time.perf_counter() + seconds, jaxvax.load(STUDY).model
    schedule = jaxvax.Schedule(1.2, pulses=[jaxvax.Pulse(0.0, 0.048)])
    guess = jaxvax.barrier(model, schedule)
    cold, path = once(lambda: jaxvax.barrier(model, schedule))
    start = jaxvax.descent(model, jaxvax.Budget(period=1.2, mean_rate=0.04, max_rate=0.3), cells=15)

    def solve(beta):
        return jaxvax.barrier(model.with_parameters(beta=beta), schedule, guess=guess).action

    def optimise(beta):
        run = start.with_parameters(beta=beta)
        return jax.lax.fori_loop(0, STEPS, lambda _, run: run.step(), run).action

    rows, last = {"cold 1": (cold, [float(path.action)])}, {}
    for size in SIZES:
        for name, function in (("solves", solve), ("optimisations", optimise)):
            compiling, each = last.get(name, (0.0, 0.0))
            if time.perf_counter() + compiling + each * size > end:
                continue
            beta, width = np.linspace(80.5, 84, size), 1 if jax.default_backend() == "cpu" else size
            compiling, batch = once(jaxvax.batch(function, width=width).lower(beta).compile)
            if size < SIZES[-1]:
                batch(beta).block_until_ready()
            taken, actions = once(lambda batch=batch, beta=beta: batch(beta))
            rows[f"{name} {size}"], last[name] = (
                (taken, actions.tolist()),
                (compiling, taken / size),
            )
            print(f"{name} {size}: {taken:.3g} s", file=sys.stderr)
    device = jax.devices()[0]
    return {"platform": device.platform, "kind": device.device_kind, "rows": rows}


def on(seconds, **environment):
    command = [sys.executable, __file__, "--child", "--seconds", str(seconds)]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=240, help="for each device")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(measure(options.seconds)))
    default = on(options.seconds)
    if default["platform"] == "cpu":
        print("There is no accelerator, so only the CPU was timed.\n")
        rows = ([name, f"{seconds:.3g} s"] for name, (seconds, _) in default["rows"].items())
        table(["batch", "CPU"], *rows)
        return not all(np.isfinite(actions).all() for _, actions in default["rows"].values())
    cpu, rows, agree = on(options.seconds, JAX_PLATFORMS="cpu")["rows"], [], True
    for name, (seconds, actions) in default["rows"].items():
        slower, expected = cpu.get(name, (np.nan, actions))
        difference = abs(np.divide(actions, expected) - 1).max()
        agree &= bool(difference < AGREEMENT[name.split()[0]])
        compared = [f"{slower:.3g} s", f"{slower / seconds:.3g}", f"{difference:.0e}"]
        rows.append([name, f"{seconds:.3g} s", *(compared if name in cpu else ["not run"] * 3)])
    table(["batch", default["kind"], "CPU", "CPU / it", "relative difference"], *rows)
    return not agree


if __name__ == "__main__":
    sys.exit(main())
