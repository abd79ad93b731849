"""A function over many inputs, as one compiled program on all local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from ._arguments import typed
from ._compile import default_device, is_sequential
from ._errors import InputError

_WIDTH = 256
"""So many solves at once keep an accelerator busy."""


def batch_width() -> int:
    """How many points to hand over in one call. A CPU only needs enough to hide the call's cost."""
    return 16 if is_sequential() else _WIDTH


def map_points(function: Callable[[Any], Any], points: Any, width: int | None = None) -> Any:
    """`function` over the leading axis: in turn on a CPU, and elsewhere `width` at once."""
    width = width or (1 if is_sequential() else _WIDTH)
    size = None if width == 1 else min(width, len(jax.tree.leaves(points)[0]))
    return jax.lax.map(function, points, batch_size=size)


@typed
def batch(function: Callable[..., Any], *, width: int | None = None) -> Callable[..., Any]:
    """`function` mapped over the leading axis of its arguments, compiled and sharded.

    Each local device of the default device's kind takes an equal share, and works through it
    `width` points at a time.

    Args:
        function: A traceable function, such as one that calls `barrier` with a guess.
        width: How many points a device solves at once. Solves that run together all wait
            for the slowest, so the default is 1 on a CPU, and 256 elsewhere.

    Example:
        def action(R):
            return jaxvax.barrier(model.with_parameters(R=R), guess=path).action


        actions = jaxvax.batch(action)(jax.numpy.linspace(1.9, 2.1, 8))
    """

    def share(arguments: tuple[Any, ...]) -> Any:
        return map_points(lambda point: function(*point), arguments, width)

    @jax.jit
    def mapped(*arguments: Any) -> Any:
        counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(arguments)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise InputError("a batch needs arrays that share a leading axis, which is not empty")
        ((count,),) = counts
        devices = default_device().client.local_devices()
        if len(devices) == 1:
            return share(arguments)
        mesh = jax.make_mesh((len(devices),), ("points",), (AxisType.Auto,), devices=devices)
        padded = jnp.minimum(jnp.arange(count + -count % len(devices)), count - 1)
        spec = PartitionSpec("points")
        sharded = jax.shard_map(share, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        results = sharded(jax.tree.map(lambda leaf: leaf[padded], arguments))
        return jax.tree.map(lambda leaf: leaf[:count], results)

    return mapped
