"""Meshes padded to a few sizes, for solves under a trace. Each size compiles anew."""

import numpy as np
from jaxtyping import Float

from .._dynamics.mesh import Segments
from .._types import Array

_LEAST_CAPACITY, _WIDE_CAPACITY = 512, 64
_LARGE = 2**21
"""Capacities grow fourfold while the Jacobians have fewer entries than this, and then twofold."""


def capacity_for(count: float, state: int) -> int:
    """The least of the sizes that are compiled which holds so many segments."""
    capacity = _LEAST_CAPACITY if _LEAST_CAPACITY * state**2 < _LARGE / 8 else _WIDE_CAPACITY
    while capacity < count:
        capacity *= 4 if capacity * state**2 < _LARGE else 2
    return capacity


def padded_segments(segments: Segments, capacity: int, xp: Array = np) -> Segments:
    """The segments, and after them others of no duration."""
    return Segments(*(_lengthened(a, capacity, xp) for a in segments))


def padded_nodes(z: Float[Array, "state nodes"], capacity: int, xp: Array = np) -> Array:
    """The nodes, with the last one repeated."""
    return xp.concatenate([z, z[:, -1:] + xp.zeros(capacity + 1 - z.shape[1])], axis=1)


def _lengthened(a: Array, capacity: int, xp: Array = np) -> Array:
    return xp.concatenate([a, xp.zeros((*a.shape[:-1], capacity - a.shape[-1]))], axis=-1)
