"""The mean field x' = dH/dp at p = 0 as an initial value problem, by Diffrax's adaptive steps."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import Effort, cached_jit
from .._types import Array
from .hamiltonian import System
from .mesh import Segments
from .scheme import IMPLICIT, term_on

SEEDS = 8
"""How many states are carried at once."""
_BLOCK = 1024
"""The most segments in one compiled call."""
_TOLERANCE = 1e-6
"""Enough to tell which attractor a state leads to."""
_MOST_STEPS = 20_000
_HUGE = 1e30


def integrate(
    system: System, segments: Segments, y: Float[np.ndarray, "kept seeds"], turns: int = 1
) -> Float[np.ndarray, "nodes kept seeds"]:
    """The states through `turns` repeats of the segments; all NaN if a step failed."""
    seeds, count = y.shape[1], turns * len(segments.h)
    states = [y[None, :, np.arange(SEEDS) % seeds]]
    for first in range(0, count, _BLOCK):
        block = Segments(
            *(np.take(a, first + np.arange(_BLOCK), -1, mode="wrap") for a in segments)
        )
        live = min(count - first, _BLOCK)
        states.append(
            jax.device_get(_integrate(system, block, states[-1][-1], np.int64(live)))[:live]
        )
        if not np.isfinite(states[-1]).all():
            return np.full((count + 1, len(y), seeds), np.nan)
    return np.concatenate(states)[..., :seeds]


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _integrate(system: System, segments: Segments, y: Array, count: Array) -> Array:
    def bounded(*point: Array) -> Array:
        # A trial step that overflows would leave NaN in the step-size controller for good.
        return jnp.clip(jnp.nan_to_num(system.mean_field(*point), nan=_HUGE), -_HUGE, _HUGE)

    def cross(y: Array, segment: Segments) -> Array:
        unit = jnp.where(np.arange(len(y)) < system.infected, 1.0, abs(y) + _TOLERANCE)
        none = jnp.zeros(0)
        solution = diffrax.diffeqsolve(
            term_on(system, lambda state, *at: (bounded(state[0], *at), none, none), segment),
            IMPLICIT if system.is_implicit else diffrax.Tsit5(scan_kind="lax"),
            0.0,
            1.0,
            1.0,
            (y, none, none),
            stepsize_controller=diffrax.PIDController(
                rtol=0.0, atol=_TOLERANCE, norm=lambda error: jnp.linalg.norm(error[0] / unit)
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        arrived = solution.result == diffrax.RESULTS.successful
        return jnp.where(arrived, solution.ys[0][0], jnp.nan)  # pyright: ignore[reportOptionalSubscript]

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < count) & jnp.isfinite(state[1]).all()

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, y, states = state
        y = jax.vmap(cross, (1, None), 1)(y, jax.tree.map(lambda a: a[..., index], segments))
        return index + 1, y, states.at[index].set(y)

    return jax.lax.while_loop(going, advance, (0, y, jnp.full((_BLOCK, *y.shape), jnp.nan)))[2]
