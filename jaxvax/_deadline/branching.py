"""The mean field up to a deadline, and the infected as a branching process along it.

    x' = sum over reactions r of r w_r(x, t, u),                   x(0) given
    -q_k' = sum over r of a_rk q_k (product over j of q_j^r_j - 1),    q(T) = 0
    chance = product over k of q_k(0)^(today's count of k)

q_k is the chance that the line of one infected of class k has ended by T (Kendall, 1948), and a_rk
is that individual's part of the rate of r. The chance leaves out how the infected and the rest
disturb each other. It covers every trough at once and is smooth in the schedule, so it proposes
schedules. A `Plan` reports only its doses, since a budget is defined on the mean field.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.drive import Drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.templates import rate_vector
from .._model.window import drive_until
from .._types import Array, Scalar

_STAGES = np.array([1e-7, 0.5, 1 - 1e-7])
"""Where a step reads the rates. Its ends may be jumps."""
_SOME = 1e-14
_RARE = 1e-20
"""Below this share of infected, their rates per head no longer change."""


class Resolution(NamedTuple):
    """The fixed shapes of a run."""

    steps: int
    pulse_steps: int
    turns: tuple[int, int]
    breaks: tuple[float, ...]
    """Those that were found from the rates of any scenario."""


class MeanField(NamedTuple):
    """The mean field at the middle of each step, and what follows from it."""

    t: Float[Array, " steps"]
    h: Float[Array, " steps"]
    x: Float[Array, "steps species"]
    u: Float[Array, "steps controls"]
    integral: Float[Array, "steps controls"]
    """Of u, pulses included."""
    doses: Float[Array, "steps controls"]
    """Per head of N. They are 0 for a control whose doses cannot be counted."""
    log_chance: Scalar
    stiffness: Scalar
    """The most events of one infected in one step, which must be about 1 at most."""


def run_until(
    model: Model, schedule: Schedule, deadline: Scalar, resolution: Resolution
) -> MeanField:
    """Both equations by the classical Runge-Kutta method, on steps that move with the schedule."""
    drive = drive_until(model, schedule, jnp.asarray(deadline), resolution.turns)
    network, theta = model._network, model._theta
    t, h, u, dose = _steps(drive, resolution)
    change = network.stoichiometry.astype(float)

    def events(x: Array, t: Scalar, h: Scalar, dose: Array) -> Array:
        base, gain = jax.jvp(lambda u: rate_vector(network, x, t, u, theta), (0 * dose,), (dose,))
        return h * base + gain

    def advance(x: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        t, h, dose = step
        return _runge_kutta(lambda x, i: events(x, t[i], h, dose[i]) @ change, x)

    def per_unit(x: Array, t: Scalar) -> Array:
        rates = network.dose_rates(list(x), t, theta)
        pairs = zip(model.controls, rates, strict=True)
        return jnp.array([0.0 if c in network.uncounted_controls else r for c, r in pairs])

    start = jnp.asarray(model._initial_state)
    states = jax.lax.scan(advance, start, (t, h, dose))[1]
    simpson = np.array([1, 4, 1]) / 6
    doses = simpson @ (jax.vmap(jax.vmap(per_unit))(states, t) * dose)
    infected = np.flatnonzero(network.is_infected)
    moving = np.flatnonzero(change[:, infected].any(axis=1))

    def per_head(x: Array, t: Scalar, h: Scalar, dose: Array) -> Array:
        few = jnp.maximum(x[infected], 0) + 1e-100
        few *= jnp.maximum(1, _RARE / few.sum())
        # A step of no length has no events to share among the classes, and yet has a slope.
        slopes = jax.jacfwd(lambda y: events(x.at[infected].set(y), t, h + _SOME, dose + _SOME))
        weights, total = (
            abs(slopes(few))[moving],
            events(x.at[infected].set(few), t, h, dose)[moving],
        )
        return (jnp.where(total < 0, 0.0, total) / (weights @ few + 1e-130))[:, None] * weights

    rates = jax.vmap(per_head)(states[:, 1], t[:, 1], h, dose[:, 1])
    ended = _lines_ended(rates, change[np.ix_(moving, infected)])
    log_chance = model.parameters["N"] * start[infected] @ jnp.log(jnp.clip(ended, 1e-150, 1))
    stiffness = rates.sum(axis=1).max()
    return MeanField(t[:, 1], h, states[:, 1], u, simpson @ dose, doses, log_chance, stiffness)


def _steps(drive: Drive, resolution: Resolution) -> tuple[Array, ...]:
    """Each step's three times, its length, its u, and its dose at those times."""
    steps, parts, _, found = resolution
    fixed = jnp.append(
        drive.period * np.arange(steps) / steps, jnp.append(drive.breaks, np.array(found))
    )
    # A pulse is some steps of no length, and then the step that leads on from it.
    share = np.tile(np.append(np.full(parts, 1 / parts), 0.0), len(drive.pulse_at))
    kicks = jnp.repeat(drive.pulse_dose, parts + 1, axis=0) * share[:, None]
    times = [fixed, drive.edge_base + drive.edge_lag, jnp.repeat(drive.pulse_at, parts + 1)]
    times = jnp.concatenate(times)
    order = jnp.argsort(times, stable=True)
    jumps = jnp.pad(drive.edge_jump, ((len(fixed), len(kicks)), (0, 0)))[order]
    kicks, times = jnp.pad(kicks, ((len(times) - len(kicks), 0), (0, 0)))[order], times[order]
    h = jnp.diff(times, append=drive.period)
    t = times[:, None] + h[:, None] * _STAGES + 1e-12 * drive.period * (h[:, None] == 0)
    u = (drive.constant + jnp.cumsum(jumps, axis=0))[:, None]
    u = u + jnp.moveaxis(drive.smooth_at(t), 0, -1)
    return t, h, u[:, 1], h[:, None, None] * u + kicks[:, None]


def _lines_ended(rates: Float[Array, "steps moving infected"], change: np.ndarray) -> Array:
    """q at t = 0."""

    def retreat(q: Array, rates: Array) -> tuple[Array, None]:
        def slope(q: Array, _: int) -> Array:
            logs = jnp.log(jnp.maximum(q, 1e-100))
            after = (change @ logs)[:, None] + logs
            return (rates * (jnp.exp(jnp.where(after > 0, 0.0, after)) - q)).sum(axis=0)

        return _runge_kutta(slope, q)[0], None

    return jax.lax.scan(retreat, jnp.zeros(change.shape[1]), rates, reverse=True)[0]


def _runge_kutta(slope: Array, y: Array) -> tuple[Array, Array]:
    """The state after a step of unit length, and the states at its start, middle and end."""
    k1 = slope(y, 0)
    k2 = slope(y + k1 / 2, 1)
    k3 = slope(y + k2 / 2, 1)
    k4 = slope(y + k3, 2)
    end = y + (k1 + 2 * k2 + 2 * k3 + k4) / 6
    return end, jnp.stack([y, y + (5 * k1 + 4 * k2 + 4 * k3 - k4) / 24, end])
