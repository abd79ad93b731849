"""Random numbers from a counter, in operations that vectorise on any device.

On a CPU, JAX's own generator costs several times as much as the rest of a simulation's step, and
its Poisson sampler loops.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float32, UInt64

from .._types import Array, Scalar

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""Counters advance by multiples of this."""
_SUMMED, _TERMS = 5.0, 19
"""Up to this mean a Poisson distribution is summed, in so many terms. The rest is below 1e-6."""


def _mixed(counter: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (counter ^ (counter >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def uniform(counter: Scalar) -> Scalar:
    """A number strictly between 0 and 1."""
    bits = (_mixed(counter) >> 12) | np.uint64(0x3FF0000000000000)
    return jax.lax.bitcast_convert_type(bits, jnp.float64) - (1 - 2.0**-53)


def short_uniforms(counter: Scalar, shape: tuple[int, ...]) -> Float32[Array, "*shape"]:
    """Many from one counter, in single precision and with steps of 2^-31 near 0.

    Each place is hashed twice, with a half of the counter's bits each time. The hash is Wellons's
    "lowbias32".
    """
    key, z = _mixed(counter), np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    for half in (key, key >> 32):
        z = z + half.astype(jnp.uint32)
        z = (z ^ (z >> 16)) * np.uint32(0x7FEB352D)
        z = (z ^ (z >> 15)) * np.uint32(0x846CA68B)
        z ^= z >> 16
    whole = (z >> 1).astype(jnp.int32).astype(jnp.float32)
    return jnp.minimum((whole + 0.5) * 2.0**-31, 1 - 2.0**-24)


def log(x: Scalar) -> Scalar:
    """ln x to rounding error for a normal x > 0. XLA's float64 logarithm does not vectorise."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    z, series = (mantissa - 1) / (mantissa + 1), 0.0
    for power in range(19, 0, -2):
        series = series * z * z + 2 / power
    return exponent * np.log(2) + z * series


def poisson(mean: Float32[Array, "*shape"], share: Float32[Array, "*shape"]) -> Array:
    """The quantile of a Poisson distribution at a `share`.

    Past a small mean it is the expansion about the normal quantile (Giles, 2016), whose
    distribution function is within 3e-4 of the true one.
    """
    term = jnp.exp(-mean)
    rest, count = share - term, 0.0
    for k in range(1, _TERMS + 1):
        count += jnp.where(rest > 0, np.float32(1), np.float32(0))
        term *= mean * (1 / k)
        rest -= term
    z = 2**0.5 * jax.lax.erf_inv(jnp.maximum(2 * share - 1, 2.0**-23 - 1))
    z2, inverse = z * z, jax.lax.rsqrt(mean)
    higher = z * (-1 / 36 - z2 / 72) + inverse * (-8 / 405 + z2 * (7 / 810 + z2 / 270))
    excess = z * mean * inverse + 1 / 3 + z2 / 6 + inverse * higher
    return jnp.where(mean > _SUMMED, jnp.maximum(jnp.floor(mean + excess), 0.0), count)
