"""An optimal schedule by direct transcription under IPOPT, which shares no code with jaxvax.

    minimise   the integral of p . x' - H, plus what lies after the window
    over       the rates u in even cells, the path (y, p) and the periodic orbit
    such that  x' = dH/dp on the path, the same at p = 0 on the orbit, and the limits

The action is a minimum over paths, so the momenta are further controls. Each cell is an interval of
Gauss collocation. The first species is the infected one, and y holds its logarithm.
"""

import dataclasses
from collections.abc import Callable

import casadi as ca
import numpy as np

DEGREE = 4
_NODES = ca.collocation_points(DEGREE, "legendre")
_SLOPES, _ENDS, _WEIGHTS = ca.collocation_coeff(_NODES)
_OPTIONS = {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "tol": 1e-9, "max_iter": 400}
_OPTIONS["bound_relax_factor"] = 0.0  # A rate under 0 has no fractional power.


@dataclasses.dataclass(frozen=True)
class Control:
    """A problem. Its functions take the species as a list."""

    reactions: Callable
    """From (x, u) to pairs of a change and its rate."""
    limits: Callable
    """From `mean(f)`, the average of f(x, u) on the orbit, and `points`, the orbit's states, to
    ratios that must stay under 1."""
    period: float
    cap: float
    cells: int


def _cell(problem, scale, split):
    """One interval's collocation equations, its action, and its states at the Gauss nodes."""
    n, h = len(scale) // 2, problem.period / problem.cells / split
    y, p, u = ca.SX.sym("y", n, DEGREE + 2), ca.SX.sym("p", n, DEGREE), ca.SX.sym("u")
    velocities, costs, states = [], [], []
    for q in range(DEGREE):
        state, momentum = y[:, q + 1] * scale[:n], p[:, q] * scale[n:]
        x, flow, cost = [ca.exp(state[0]), *ca.vertsplit(state)[1:]], 0, 0
        for change, rate in problem.reactions(x, u):
            tilt = ca.dot(momentum, ca.DM(change))
            flow += rate * ca.exp(tilt) * ca.DM(change)
            cost += rate * ((tilt - 1) * ca.exp(tilt) + 1)
        velocities.append(h * flow / ca.vertcat(x[0], *[1] * (n - 1)) / scale[:n])
        costs.append(h * cost)
        states.append(ca.vertcat(*x))
    defects = y[:, :-1] @ _SLOPES - ca.horzcat(*velocities)
    equations = ca.vertcat(ca.vec(defects), y[:, :-1] @ _ENDS - y[:, -1])
    outputs = [equations, ca.horzcat(*costs) @ _WEIGHTS, ca.horzcat(*states)]
    return ca.Function("cell", [y, p, u], outputs)


def solve(problem, t, z, rate, action, split=1):
    """IPOPT's action, or None. It starts from a constant `rate`, its path z(t) and its `action`."""
    n, per_period = len(z) // 2, problem.cells * split
    scale = np.append(1.0, np.maximum(np.ptp(z[1:], axis=1), 1e-6))
    cell, h = _cell(problem, scale, split), problem.period / per_period
    end = t[np.flatnonzero(z[0] > np.log(action) - 14)[-1]]
    count = per_period * int(np.ceil((end - t[0]) / problem.period))
    times = end + h * ((np.arange(count + 1)[:, None] + [0, *_NODES]).ravel()[:-DEGREE] - count)
    guess = np.array([np.interp(times, t, row) for row in z]) / scale[:, None]

    u, y = ca.MX.sym("u", problem.cells), ca.MX.sym("y", n, len(times))
    p, orbit = ca.MX.sym("p", n, count * DEGREE), ca.MX.sym("o", n, per_period * (DEGREE + 1) + 1)

    def along(nodes, momenta, count):
        columns = (np.arange(count)[:, None] * (DEGREE + 1) + np.arange(DEGREE + 2)).ravel()
        rates = u[(np.arange(count) // split % problem.cells).tolist()].T
        return *cell.map(count)(nodes[:, columns.tolist()], momenta, rates), rates

    on_path, paid, _, _ = along(y, p, count)
    on_orbit, _, states, rates = along(orbit, np.zeros((n, per_period * DEGREE)), per_period)
    x, weights = ca.vertsplit(states), np.tile(_WEIGHTS.full().ravel(), per_period) / per_period
    at_nodes = ca.vec(ca.repmat(rates, DEGREE, 1)).T
    limits = ca.vertcat(*map(ca.vec, problem.limits(lambda f: f(x, at_nodes) @ weights, x)))
    joins = orbit[:, 0] - orbit[:, -1], y[:, 0] - orbit[:, 0]
    equations = ca.vertcat(ca.vec(on_path), ca.vec(on_orbit), *joins)
    # The last few infected die out with the branching process's chance.
    total = ca.sum2(paid) - z[n, -1] * ca.exp(y[0, -1])
    nlp = {"x": ca.veccat(u, y, p, orbit), "f": total / action, "g": ca.vertcat(equations, limits)}
    solver = ca.nlpsol("ipopt", "ipopt", nlp, {"ipopt": _OPTIONS, "print_time": False})

    # A slight wave breaks the symmetry of the constant rate, which is stationary.
    wave = rate * (1 + 0.2 * np.cos(2 * np.pi * np.arange(problem.cells) / problem.cells))
    momenta = guess[n:, np.arange(len(times)) % (DEGREE + 1) > 0]
    parts = wave, guess[:n].T.ravel(), momenta.T.ravel(), np.tile(guess[:n, 0], orbit.shape[1])
    start = np.concatenate(parts)
    lower, upper = np.full((2, len(start)), np.inf) * [[-1], [1]]
    lower[: problem.cells], upper[: problem.cells] = 0.0, problem.cap
    sizes = equations.shape[0], limits.shape[0]
    bounds = {"lbg": np.repeat([0, -np.inf], sizes), "ubg": np.repeat([0, 1], sizes)}
    result = solver(x0=start, lbx=lower, ubx=upper, **bounds)
    return float(result["f"]) * action if solver.stats()["success"] else None
