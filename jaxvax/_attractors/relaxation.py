"""Steady states from afar, by pseudo-transient continuation (Kelley and Keyes, 1998).

    (1 / dt - v'(y)) dy = v(y),     y = ln x,     v = x' / x

These are implicit Euler steps of growing length, which end as Newton's method. In logarithms an
invading species grows linearly, and no step can carry it to the root at 0.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._compile import Effort, cached_jit
from .._dynamics.hamiltonian import System
from .._types import Array, Scalar

SEEDS = 13
"""How many starting states are relaxed at once."""
FLOOR, CEILING = -60.0, 40.0
"""Logarithms stop here."""
_MOST_STEPS, _MOST_NEWTON_STEPS = 600, 50
FIRST_STEP, _NEWTON_STEP, _LONGEST_STEP = 0.3, 1e9, 1e14
"""In units of the fastest time scale."""
_AIM, _REFUSED = 0.8, 2.0
"""The change of a logarithm that a step aims at, and the one at which it is taken back."""
_MINOR = 12.0
"""A species this far below the largest logarithm may fall four times as fast."""


@functools.partial(cached_jit, effort=Effort.LEAST)
def relax(
    system: System,
    times: Float[Array, " times"],
    weights: Float[Array, " times"],
    u: Float[Array, " controls"],
    seeds: Float[Array, "kept seeds"],
    frozen: Bool[Array, " kept"],
    first_step: Scalar,
) -> tuple[Float[Array, "kept seeds"], Bool[Array, " seeds"]]:
    """Where each seed's logarithms end under the rates' mean over `times`, and if at rest.

    The `frozen` species stay at 0. With an infinite `first_step` this is Newton's method, damped.
    """
    logged, free, newton = np.arange(system.size) < system.infected, ~frozen, jnp.isinf(first_step)

    def velocity(y: Array) -> tuple[Array, Array]:
        x = jnp.where(logged, 1.0, jnp.exp(y))
        state = jnp.where(logged, jnp.where(free, y, 3 * FLOOR), x)
        v = weights @ jax.vmap(lambda t: system.mean_field(state, t, 1.0, u))(times) / x
        return v, v

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, step, _, count = state
        jacobian, v = jax.jacfwd(velocity, has_aux=True)(y)
        moving = free & ((y > FLOOR) | (v > 0))
        # What the trace that is left of a frozen species drives is no motion.
        v = jnp.where(moving & ~(abs(v) < np.exp(2 * FLOOR)), v, 0.0)
        jacobian = jnp.where(moving[:, None] & moving, jnp.nan_to_num(jacobian), 0.0)
        speed = abs(jacobian).max() + abs(v).max() + 1e-300
        step = jnp.minimum(step, jnp.where(count == 0, first_step, _LONGEST_STEP) / speed)
        step = jnp.where(newton, _LONGEST_STEP / speed, step)
        move = jnp.linalg.solve(np.eye(len(y)) / step - jacobian, v)
        move = jnp.nan_to_num(move, nan=4 * _REFUSED + 1)
        move /= jnp.where(newton, jnp.maximum(abs(move).max() / _AIM, 1.0), 1.0)
        size = jnp.where((move < 0) & (y < y.max() - _MINOR), abs(move) / 4, abs(move)).max()
        done = (size < 1 / _NEWTON_STEP) & (step * speed > _NEWTON_STEP)
        done |= (abs(v) <= 1e-15 * speed).all()
        y = jnp.where(size < _REFUSED, jnp.clip(y + move, jnp.minimum(y, FLOOR), CEILING), y)
        return y, step * jnp.clip(_AIM / (size + 1e-300), 0.2, 4.0), done, count + 1

    def settle(y: Array) -> tuple[Array, Array]:
        start = jnp.where(free, y, FLOOR - 1), jnp.array(jnp.inf), jnp.array(False), jnp.array(0)
        most = jnp.where(newton, _MOST_NEWTON_STEPS, _MOST_STEPS)
        y, _, done, _ = jax.lax.while_loop(
            lambda s: ~s[2] & (s[0] < CEILING).all() & (s[3] < most), advance, start
        )
        return y, done

    return jax.vmap(settle, 1, (1, 0))(seeds)
