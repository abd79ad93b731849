"""The mean field up to a deadline, and the infected as a branching process along it.

    x' = sum over reactions r of r w_r(x, t, u),                   x(0) given
    -q_k' = sum over r of a_rk (m_r Q_rk - q_k),                   q(T) = 0
    ln(chance) = sum over k of (today's count of k) ln q_k(0) + integral of b_r (m_r Q_r - 1) dt

q_k is the chance that the line of one infected of class k has ended by T (Kendall, 1948), and a_rk
is that individual's part of the rate of r. Q_rk is the product of q over the infected that r leaves
in its place, and m_r the chance that r is not reported. b_r is the rate of imports. For a silence,
q(T) = 1. The chance leaves out how the infected and the rest disturb each other. It covers every
trough at once and is smooth in the schedule, so it also proposes schedules.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.model import Model
from .._model.templates import rate_vector
from .._types import Array, Scalar

STAGES = np.array([1e-7, 0.5, 1 - 1e-7])
"""Where a step reads the rates. Its ends may be jumps."""
SIMPSON = np.array([1, 4, 1]) / 6
_SOME = 1e-14
_RARE = 1e-20
"""Below this share of infected, their rates per head no longer change."""
_BOUNDLESS = 1e100
"""Growth with no bound is stopped here, where it has long ceased to matter."""


class Strides(NamedTuple):
    """Fixed steps through time. A pulse is some steps of no length."""

    t: Float[Array, "steps 3"]
    h: Float[Array, " steps"]
    dose: Float[Array, "steps 3 controls"]
    """h u at each stage, or a part of a pulse."""
    pulse: Float[Array, "steps controls"]
    """A pulse's whole strength, at its first step."""
    in_pulse: Array
    reporting: Array
    """Whether a report counts against the goal."""


class Lines(NamedTuple):
    """The backward equations' unknowns, for several deadlines at once."""

    q: Float[Array, "infected columns"]
    imported: Float[Array, " columns"]
    """The imports' term in ln(chance)."""

    def log_chance(self, model: Model, start: Float[Array, " species"]) -> Float[Array, " columns"]:
        """From a state, in fractions of N."""
        logs = start[np.flatnonzero(model._network.is_infected)] @ jnp.log(
            jnp.clip(self.q, 1e-150, 1)
        )
        return model.parameters["N"] * (logs + self.imported)


def events(model: Model, x: Array, t: Scalar, h: Scalar, dose: Array) -> Float[Array, " reactions"]:
    """Per head of N, in a step at these rates."""

    def rates(u: Array) -> Array:
        return rate_vector(model._network, x, t, u, model._theta)

    base, gain = jax.jvp(rates, (0 * dose,), (dose,))
    return h * base + gain


def mean_field(
    model: Model, x: Array, strides: Strides, tilts: Array | None = None, extra: Scalar = 0.0
) -> tuple[Float[Array, " species"], Float[Array, "steps 3 species"]]:
    """The last state and those at each stage, by the classical Runge-Kutta method.

    To try how much the mean field matters, each step's rates can be multiplied by `tilts`, and
    `extra` infected per head of N, who never recover, can add to the new infections.
    """
    network = model._network
    change, infected = network.stoichiometry.astype(float), network.is_infected
    infects = change[:, infected].sum(axis=1) > 0

    def advance(x: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        t, h, dose, tilt = step

        def slope(x: Array, stage: int) -> Array:
            fired = events(model, x, t[stage], h, dose[stage])
            if tilt is not None:
                more = jnp.minimum(extra / (abs(x) @ infected + 1e-300), _BOUNDLESS)
                imports = events(model, x * ~infected, t[stage], h, dose[stage])
                fired = tilt * fired + jnp.where(infects & (more > 0), more * (fired - imports), 0)
            return fired @ change

        end, states = _runge_kutta(slope, x)
        return jnp.minimum(end, _BOUNDLESS), states

    return jax.lax.scan(advance, x, (*strides[:3], tilts))


def doses_given(model: Model, states: Array, strides: Strides) -> Float[Array, "steps controls"]:
    """Per head of N. They are 0 for a control whose doses cannot be counted."""
    network = model._network

    def per_unit(x: Array, t: Scalar) -> Array:
        rates = network.dose_rates(list(x), t, model._theta)
        pairs = zip(model.controls, rates, strict=True)
        return jnp.array([0.0 if c in network.uncounted_controls else r for c, r in pairs])

    rates = jax.vmap(jax.vmap(per_unit))(states, strides.t)
    doses = SIMPSON @ (rates * strides.dose)
    # A round of strength a reaches (1 - exp(-a))/efficacy of the eligible, each of them once.
    by_round = strides.in_pulse[:, None] & network.has_rounds
    return jnp.where(by_round, -jnp.expm1(-strides.pulse) * rates[:, 0], doses)


def lines_ended(
    model: Model,
    states: Array,
    strides: Strides,
    last: Lines,
    unreported: Float[Array, " reactions"],
    imports: bool,
    active: Float[Array, "steps columns"] | None = None,
) -> tuple[Lines, Float[Array, "steps infected"], Float[Array, " steps"]]:
    """The lines at the first step from those after the `last`, and the last column's q throughout.

    A column moves only in the steps in which it is `active`. The third result is the most events
    of one infected in each step, which must be about 1 at most.
    """
    change = model._network.stoichiometry[:, model._network.is_infected]
    moving = np.flatnonzero(change.any(axis=1))
    gained, removes = change[moving].clip(min=0), (change[moving] < 0).any(axis=1, keepdims=True)
    shares = jax.vmap(lambda *step: _per_head(model, moving, imports, *step))
    rates, influx = shares(states[:, 1], strides.t[:, 1], strides.h, strides.dose[:, 1])

    def retreat(lines: Lines, step: tuple[Array, ...]) -> tuple[Lines, Array]:
        rates, influx, reporting, active = step
        missed = jnp.where(reporting, unreported[moving], 1.0)[:, None]
        removing, adding = rates * removes, rates * ~removes

        def slope(y: Array, _: int) -> Array:
            q = y[:-1]
            left = missed * jnp.exp(gained @ jnp.log(jnp.maximum(q, 1e-100)))
            own = removing.T @ left + q * (adding.T @ left - rates.sum(axis=0)[:, None])
            return jnp.vstack([own, influx @ (left - 1)]) * (1.0 if active is None else active)

        y = _runge_kutta(slope, jnp.vstack(lines))[0]
        return Lines(y[:-1], y[-1]), y[:-1, -1]

    steps = rates, influx, strides.reporting, active
    return *jax.lax.scan(retreat, last, steps, reverse=True), rates.sum(axis=1).max(axis=1)


def _per_head(
    model: Model, moving: np.ndarray, imports: bool, x: Array, t: Scalar, h: Scalar, dose: Array
) -> tuple[Float[Array, "moving infected"], Float[Array, " moving"]]:
    """Each infected's part of a step's events, and the imports, if they count.

    An event that removes an infected is that one's own. Any other is shared by its rate's slopes.
    """
    infected = np.flatnonzero(model._network.is_infected)
    lost = -model._network.stoichiometry[np.ix_(moving, infected)].clip(max=0)
    few = jnp.maximum(x[infected], 0) + 1e-100
    few *= jnp.maximum(1, _RARE / few.sum())

    def at(y: Array, some: float = 0.0) -> Array:
        return events(model, x.at[infected].set(y), t, h + some, dose + some)[moving]

    # A step of no length has no events to share among the classes, and yet has a slope.
    slopes = abs(jax.jacfwd(at)(few, _SOME))
    influx = jnp.nan_to_num(at(0 * few)) if imports else jnp.zeros(len(moving))
    total = at(few) - influx
    shares = jnp.where(
        lost.any(axis=1, keepdims=True), lost / few, slopes / (slopes @ few + 1e-130)[:, None]
    )
    return jnp.where(total < 0, 0.0, total)[:, None] * shares, influx


def _runge_kutta(slope: Array, y: Array) -> tuple[Array, Array]:
    """The state after a step of unit length, and the states at its start, middle and end."""
    k1 = slope(y, 0)
    k2 = slope(y + k1 / 2, 1)
    k3 = slope(y + k2 / 2, 1)
    k4 = slope(y + k3, 2)
    end = y + (k1 + 2 * k2 + 2 * k3 + k4) / 6
    return end, jnp.stack([y, y + (5 * k1 + 4 * k2 + 4 * k3 - k4) / 24, end])
