"""The costs of a gradient and a mean time, and how a warm solve grows with segments and knots."""

import dataclasses

import jax
import numpy as np
from problems import CAPPED, PROBLEMS
from timing import fastest, table

import jaxvax
from jaxvax._bvp.adapt import with_size


def with_knots(count):
    """A warm solve in the rates of so many steps, and its value with its gradient."""
    rates = 0.04 * (1 + np.cos(2 * np.pi * np.arange(count) / count))

    def schedule(rates):
        return jaxvax.Schedule(1.2, steps=jaxvax.Steps(rates))

    guess = jaxvax.barrier(CAPPED.model, schedule(rates))

    def action(rates):
        return jaxvax.barrier(CAPPED.model, schedule(rates), guess=guess).action

    solve, both = jax.jit(action), jax.jit(jax.value_and_grad(action))
    return (lambda: solve(1.02 * rates)), (lambda: both(1.02 * rates))


def with_segments(factor):
    """The paper's SIR on a mesh with so many times its segments."""
    problem = PROBLEMS["SIR"]
    start = problem.guess._start
    path, (item, coordinate) = with_size(start.path, factor * start.path.size), start.condition
    condition = np.array(
        [np.argmin(abs(path.mesh.grid - start.path.mesh.offset[item])), coordinate]
    )
    start = dataclasses.replace(start, path=path, condition=condition)
    guess = dataclasses.replace(problem.guess, _starts=(start,))
    solve = jax.jit(
        lambda beta: jaxvax.barrier(problem.model.with_parameters(beta=beta), guess=guess).action
    )
    return lambda: solve(81.6)


def with_mean_time(problem):
    """A warm solve, and the same with its mean time."""
    guess, beta = problem.guess, 1.02 * problem.beta

    def path(beta):
        model = problem.model.with_parameters(beta=beta)
        return jaxvax.barrier(model, problem.schedule, guess=guess)

    action, time = jax.jit(lambda b: path(b).action), jax.jit(lambda b: path(b).log_mean_time)
    return (lambda: action(beta)), (lambda: time(beta))


def main():
    pairs = {
        "gradient in 256 rates, on top of a warm solve": with_knots(256),
        "ten times the knots (32 to 320)": (with_knots(32)[0], with_knots(320)[0]),
        "ten times the segments": (with_segments(1), with_segments(10)),
        **{f"the mean time of {name}": with_mean_time(each) for name, each in PROBLEMS.items()},
    }
    rows = []
    for name, pair in pairs.items():
        assert all(np.isfinite(jax.tree.leaves(solve())[0]) for solve in pair)
        before, after = fastest(*pair, seconds=2)
        rows.append(
            [name, f"{1e3 * before:.2f} ms", f"{1e3 * after:.2f} ms", f"{after / before:.2f}"]
        )
    table(["change", "before", "after", "ratio"], *rows)


if __name__ == "__main__":
    main()
