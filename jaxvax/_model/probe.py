"""A model's rates and their slopes at many states, for NumPy code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import columnwise
from .._types import Array, Scalar, pytree, static
from .model import Model
from .network import Network
from .templates import rate_vector


class Rates(NamedTuple):
    """Per head of N: w = base + u . gain."""

    base: Float[np.ndarray, "reactions states"]
    gain: Float[np.ndarray, "controls reactions states"]
    doses: Float[np.ndarray, "controls states"]
    """Doses per unit time at u = 1."""
    given: Float[np.ndarray, "reactions states"]
    """The rates as written, at the u that was asked for."""


@pytree
class Probe:
    """Evaluates a model at concrete states: columns of `x`, in fractions of N."""

    theta: Float[Array, " parameters"]
    network: Network = static()

    @classmethod
    def of(cls, model: Model) -> "Probe":
        """The probe of a model whose parameters are not traced."""
        return cls(np.asarray(model._theta), model._network)

    def rates(self, x: Float[np.ndarray, "species states"], t: Array, u: Array = 0.0) -> Rates:
        """The rates. `t` and `u` broadcast against the states."""
        return Rates(*_rates(self, *self._columns(x, t, u)))

    def slopes(
        self, x: Float[np.ndarray, "species states"], t: Array, u: Array = 0.0
    ) -> tuple[
        Float[np.ndarray, "reactions states"], Float[np.ndarray, "reactions species states"]
    ]:
        """w(x, t, u) and dw/dx."""
        return _slopes(self, *self._columns(x, t, u))

    def _columns(self, x: np.ndarray, t: Array, u: Array) -> tuple[np.ndarray, ...]:
        count = max(x.shape[1], np.size(t))
        u = np.asarray(u, float)
        u = np.broadcast_to(u[:, None] if u.ndim == 1 else u, (len(self.network.controls), count))
        x = np.broadcast_to(x, (len(x), count))
        return x, np.broadcast_to(np.asarray(t, float), count), u


def sample_states(model: Model, count: int = 24) -> Float[np.ndarray, "species count"]:
    """Positive states of many sizes, the same on every call, whose totals are below N."""
    rng, species = np.random.default_rng(0), len(model.species)
    size = 10 ** np.linspace(0, -10, count) / species
    return rng.uniform(0.2, 0.9, (species, count)) * size


def sample_times(model: Model, count: int) -> Float[np.ndarray, " count"]:
    """Times spread over a season, or evenly among all breaks and past them, at no round share."""
    shares = (np.arange(count) * 0.6180339887 + 0.1372) % 1
    if model.season is not None or not model._network.timed:
        return shares * float(model.season or 1.0)
    edges = np.unique(np.maximum([0.0, *model._breaks], 0.0))
    edges = np.append(edges, 2 * edges[-1] + 1)
    return np.interp(shares, np.linspace(0, 1, len(edges)), edges)


def _width(most: int, entries: int) -> int:
    """As many columns as suit a small model, but a few megabytes' worth for a large one."""
    return int(np.clip(2**18 // entries, 1, most))


@columnwise(lambda p: _width(256, len(p.network.reactions) * (len(p.network.controls) + 3)))
def _rates(probe: Probe, x: Array, t: Array, u: Array) -> tuple[Array, ...]:
    network, theta = probe.network, probe.theta

    def at(x: Array, t: Scalar, u: Array) -> tuple[Array, ...]:
        def rates(u: Array) -> Array:
            return rate_vector(network, x, t, u, theta)

        zero = jnp.zeros_like(u)
        gain = jax.jacfwd(rates)(zero).T if len(u) else jnp.zeros((0, len(network.reactions)))
        acted_on = [network.reactions_with(control) for control in network.controls]
        if any(network.doses) or any(len(reactions) > 1 for reactions in acted_on):
            doses = jnp.array(network.dose_rates(x, t, theta), float)
        else:
            doses = abs(gain[np.arange(len(u)), np.array(acted_on, int).ravel()])
        return rates(zero), gain, doses, rates(u)

    return jax.vmap(at, in_axes=-1, out_axes=-1)(x, t, u)


@columnwise(lambda p: _width(48, len(p.network.reactions) * len(p.network.species)))
def _slopes(probe: Probe, x: Array, t: Array, u: Array) -> tuple[Array, Array]:
    def at(x: Array, t: Scalar, u: Array) -> tuple[Array, Array]:
        def rates(x: Array) -> tuple[Array, Array]:
            w = rate_vector(probe.network, x, t, u, probe.theta)
            return w, w

        slopes, w = jax.jacfwd(rates, has_aux=True)(x)
        return w, slopes

    return jax.vmap(at, in_axes=-1, out_axes=-1)(x, t, u)
