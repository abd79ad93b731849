"""A whole optimisation of the capped SVIR case, beside a direct transcription under IPOPT.

The action is a minimum over paths, so the peer minimises over the path and the schedule at
once, with the momenta as further controls and exact Hessians. Its 15 cells are chosen so that
the optimal campaign covers exactly two. It and `descent` both start from the flat schedule's
solved path. `optimize` starts from nothing, finds the edges, and certifies and re-checks.
"""

import functools

import casadi as ca
import jax
import numpy as np
from peer_casadi import gauss
from problems import CAPPED
from timing import fastest, once, table

import jaxvax

PERIOD, MEAN, CAP, CELLS = 1.2, 0.04, 0.3, 15
TARGET, EXACT = 1.378553e-4, 1.3785526653e-4
BUDGET = jaxvax.Budget(period=PERIOD, mean_rate=MEAN, max_rate=CAP)
SCALE = np.array([1.0, 0.05, 0.1, 0.01])


def interval(degree):
    """The collocation equations and the action of one cell."""
    _, _, field, cost = CAPPED.equations
    _, slopes, ends, weights = gauss(degree)
    y, p, u = ca.SX.sym("y", 2, degree + 2), ca.SX.sym("p", 2, degree), ca.SX.sym("u")
    evaluate, h = CAPPED.function([*field[:2], cost], [{"exp": ca.exp}]), PERIOD / CELLS
    states = [ca.vertsplit(ca.vertcat(y[:, q + 1], p[:, q]) * SCALE) for q in range(degree)]
    values = ca.horzcat(*(ca.vertcat(*evaluate(z, CAPPED.beta, h, h * u, 0)) for z in states))
    defects = y[:, :-1] @ slopes - ca.diag(1 / SCALE[:2]) @ values[:2, :]
    residual = ca.vertcat(ca.vec(defects), y[:, :-1] @ ends - y[:, -1])
    return ca.Function("cell", [y, p, u], [residual, values[2, :] @ weights])


def transcribed(degree, periods, depth, barrier_parameter):
    """A function that runs IPOPT and returns its action and rates."""
    track = jaxvax.barrier(CAPPED.model, jaxvax.Schedule(rate=MEAN))._trajectories()[0]
    count, cell, nodes = periods * CELLS, interval(degree), np.append(0.0, gauss(degree)[0])
    end = track.t[np.flatnonzero(track.z[0] > depth)[-1]]
    t = end + ((np.arange(count + 1)[:, None] + nodes).ravel()[:-degree] - count) * PERIOD / CELLS
    guess = track.sample(t - track.t[0]) / SCALE[:, None]
    u, y, p = ca.SX.sym("u", CELLS), ca.SX.sym("y", 2, len(t)), ca.SX.sym("p", 2, count * degree)
    orbit, equations, action = ca.SX.sym("orbit", 2, CELLS * (degree + 1) + 1), [], 0
    for k in range(count):
        columns = slice(k * (degree + 1), (k + 1) * (degree + 1) + 1)
        residual, paid = cell(y[:, columns], p[:, k * degree : (k + 1) * degree], u[k % CELLS])
        equations, action = [*equations, residual], action + paid
        if k < CELLS:
            equations.append(cell(orbit[:, columns], 0 * p[:, :degree], u[k])[0])
    equations += [orbit[:, 0] - orbit[:, -1], y[:, 0] - orbit[:, 0], ca.sum1(u) / CELLS - MEAN]
    # The last few infected die out with the branching process's chance.
    action += np.log(CAPPED.beta / 51 / (1 + MEAN)) * ca.exp(y[0, -1])
    problem = {"x": ca.veccat(u, y, p, orbit), "f": action / EXACT, "g": ca.vertcat(*equations)}
    options = {
        "print_level": 0,
        "sb": "yes",
        "mu_init": barrier_parameter,
        "tol": 1e-8,
        "max_iter": 300,
    }
    solver = ca.nlpsol("ipopt", "ipopt", problem, {"ipopt": options, "print_time": False})
    momenta = guess[2:, np.arange(len(t)) % (degree + 1) > 0]
    start = np.concatenate(
        [
            np.full(CELLS, MEAN),
            guess[:2].T.ravel(),
            momenta.T.ravel(),
            np.tile(guess[:2, 0], orbit.shape[1]),
        ]
    )
    lower, upper = np.full((2, len(start)), np.inf) * [[-1], [1]]
    lower[:CELLS], upper[:CELLS] = 0.0, CAP

    def solve():
        result = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
        return float(result["f"]) * EXACT, result["x"].full()[:CELLS, 0]

    return solve


def tuned_peer():
    """The set-up time and the solver of the fastest transcription that is accurate enough."""
    found = []
    for settings in [(d, n, -24.0, mu) for d in (3, 4, 5) for n in (9, 11) for mu in (1e-2, 1e-4)]:
        setup, solve = once(functools.partial(transcribed, *settings))
        seconds, (action, _) = once(solve)
        print(
            f"IPOPT {settings}: {seconds:.2f} s, relative error {action / EXACT - 1:.0e}",
            flush=True,
        )
        if abs(action / EXACT - 1) < TARGET / EXACT - 1:
            found.append((seconds, setup, solve))
    return min(found, key=lambda entry: entry[0])[1:]


@jax.jit
def descend(run):
    return jax.lax.while_loop(lambda run: run.gap > 1e-7, lambda run: run.step(), run).action


def batched(start, count=256):
    """The seconds for each of a batch of checked descents, at contact rates within 2%."""

    def optimised(beta):
        run = start.with_parameters(beta=beta).solve()
        return run.status.code

    beta = CAPPED.beta * np.linspace(0.98, 1.02, count)
    compiling, batch = once(jaxvax.batch(optimised).lower(beta).compile)
    seconds, codes = once(lambda: batch(beta))
    assert (codes == jaxvax.Status.converged.code).all()
    return seconds / count, compiling


def main():
    peer_setup, peer = tuned_peer()
    opening, start = once(lambda: jaxvax.descent(CAPPED.model, BUDGET, cells=CELLS))
    solvers = {
        "IPOPT": lambda: peer()[0],
        "`descent`, same start and cells": lambda: descend(start),
        "`optimize`, one start, `brief`": lambda: (
            jaxvax.optimize(CAPPED.model, BUDGET, starts=1, brief=True).action
        ),
    }
    firsts = [once(solver) for solver in solvers.values()]
    times = np.array(fastest(*solvers.values()))
    assert all(action <= TARGET for _, action in firsts[1:])
    setups = np.array([first for first, _ in firsts]) - times + [peer_setup, opening, 0]
    rows = zip(solvers, times, setups, firsts, strict=True)
    table(
        ["solver", "time", "IPOPT / it", "relative error", "set-up and compiling"],
        *(
            [name, f"{t:.3f} s", f"{times[0] / t:.2f}", f"{abs(a / EXACT - 1):.0e}", f"{s:.1f} s"]
            for name, t, s, (_, a) in rows
        ),
    )
    anchored = jaxvax.descent(CAPPED.model, BUDGET, cells=CELLS, anchors=[BUDGET])
    batches = {"from the same start": batched(start), "from an anchor": batched(anchored)}
    table(
        ["each of 256, with its check", "time", "IPOPT / it", "compiling"],
        *([k, f"{t:.3f} s", f"{times[0] / t:.2f}", f"{s:.1f} s"] for k, (t, s) in batches.items()),
    )


if __name__ == "__main__":
    main()
