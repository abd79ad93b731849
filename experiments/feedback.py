"""Vaccination that watches the outbreak: a small network against the best fixed schedule.

The rate is u = cap * network(S, I), so the policy is part of the model, and its weights are
parameters. A policy could wait just beside the endemic state and seem to spend nothing. So its
doses are averaged over the Gaussian fluctuations of a population of this size, and simulation
then compares the mean times.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Run, panels
from jax.flatten_util import ravel_pytree
from models import SMALL_SVIR

import jaxvax

SIZE, CAP, DOSES, ROUND = 600, 0.6, 0.03, 40
MU, GAMMA, BETA = (float(SMALL_SVIR.parameters[name]) for name in ("mu", "gamma", "beta"))
ENDEMIC = np.array([(MU + GAMMA) / BETA, MU / (MU + GAMMA) - MU / BETA])
"""S and I with no vaccine, by which the network's inputs are scaled."""

_network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
_arrays, _rest = eqx.partition(_network, eqx.is_array)
FIRST, _unravel = ravel_pytree(_arrays)
NAMES = [f"w{index}" for index in range(len(FIRST))]


def policy(weights, x):
    """The vaccination rate at the fractions x = (S, I)."""
    return CAP * eqx.combine(_unravel(weights), _rest)(x / ENDEMIC - 1)


def vaccination(v):
    return policy(jnp.array([v[name] for name in NAMES]), jnp.array([v.S, v.I]) / v.N) * v.S


MODEL = jaxvax.Model(
    [
        *(r for r in SMALL_SVIR.reactions if "V" not in r.equation),
        jaxvax.Reaction("S ->", vaccination),
    ],
    infected="I",
    parameters={"N": SIZE, "mu": MU, "gamma": GAMMA, "beta": BETA} | dict.fromkeys(NAMES, 0.0),
)


def model_of(weights):
    return MODEL.with_parameters(dict(zip(NAMES, weights, strict=True)))


def doses(weights):
    """The mean dose rate in the linear noise approximation, by Gauss-Hermite quadrature."""

    def energy(x, p):
        return jaxvax.hamiltonian(model_of(weights), x, p)

    def drift(x):
        return jax.grad(energy, 1)(x, jnp.zeros(2))

    def newton(_, x):
        return x - jnp.linalg.solve(jax.jacfwd(drift)(x), drift(x))

    x = jax.lax.fori_loop(0, 8, newton, ENDEMIC)
    slope, noise = jax.jacfwd(drift)(x), jax.hessian(energy, 1)(x, jnp.zeros(2)) / SIZE
    lyapunov = jnp.kron(slope, np.eye(2)) + jnp.kron(np.eye(2), slope)
    spread = jnp.linalg.cholesky(jnp.linalg.solve(lyapunov, -noise.ravel()).reshape(2, 2))
    nodes, shares = np.polynomial.hermite_e.hermegauss(24)
    states = x + np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) @ spread.T
    given = jax.vmap(policy, (None, 0))(weights, states) * states[:, 0]
    return jnp.average(given, weights=np.outer(shares, shares).ravel())


def on_budget(weights):
    """The weights with the last bias moved so that the doses are those of the budget."""

    def newton(_, weights):
        excess, slope = jax.jvp(lambda w: jnp.log(doses(w) / DOSES), (weights,), (bias,))
        return weights - bias * jnp.clip(excess / slope, -1, 1)

    bias = jnp.zeros_like(weights).at[-1].set(1.0)
    return jax.lax.fori_loop(0, 6, newton, weights)


def train(rounds):
    """Adam on ln s along the budget. Each round starts from a new search, and so a new mesh."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, rounds * ROUND))

    @jax.jit
    def step(weights, state, guess):
        path = jaxvax.barrier(model_of(weights), guess=guess)
        slope = jax.grad(lambda w: jnp.log(jaxvax.barrier(model_of(w), guess=path).action))(weights)
        normal = jax.grad(doses)(weights)
        update, state = optimiser.update(slope - slope[-1] / normal[-1] * normal, state)
        return on_budget(weights + update), state, path

    weights = jax.jit(on_budget)(FIRST)
    state = optimiser.init(weights)
    for _ in range(rounds):
        guess = jaxvax.barrier(model_of(weights), tolerance=1e-9)
        for _ in range(ROUND):
            moved, after, guess = step(weights, state, guess)
            if not guess.status.ok:
                break
            weights, state = moved, after
    return weights


def compare(name, model, schedule=None):
    path = jaxvax.barrier(model, schedule)
    runs = jaxvax.lifetime(model, schedule, method="simulate", precision=0.03, effort=10)
    row = {"policy": name, "action": path.action, "error": path.error}
    return row | {"simulated_mean_time": runs.mean_time, "its_error": runs.error}


def main(run):
    weights, plain = (
        jnp.array(run.cached(train)(run.pick(6, 1))),
        SMALL_SVIR.with_parameters(N=SIZE),
    )
    budget = jaxvax.Budget(period=run.pick((0.5, 3.0), 1.2), dose_rate=DOSES, max_rate=CAP)
    best = jaxvax.optimize(plain, budget, starts=run.pick(3, 1), brief=True)
    run.save_table(
        [
            compare("no vaccine", plain),
            compare("constant rate", plain, jaxvax.Schedule(rate=DOSES / ENDEMIC[0])),
            compare("best periodic schedule", plain, best.schedule),
            compare("feedback", model_of(weights)),
        ]
    )
    path, (figure, axes) = jaxvax.barrier(model_of(weights)), panels()
    grid = np.stack(np.meshgrid(np.linspace(0.1, 0.5, 120), np.linspace(0, 0.2, 120)), -1)
    rates = jax.vmap(jax.vmap(lambda x: policy(weights, x)))(grid)
    image = axes.pcolormesh(grid[..., 0], grid[..., 1], rates, cmap="Blues", vmin=0, vmax=CAP)
    axes.plot(*path.x.T, color="#D55E00", label="path to extinction")
    axes.set(xlabel="S / N", ylabel="I / N", title="the trained policy")
    axes.legend()
    figure.colorbar(image, label="vaccination rate u")
    run.save_figure(figure)


if __name__ == "__main__":
    main(Run.from_command_line(__file__))
