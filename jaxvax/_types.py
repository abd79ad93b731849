"""Array aliases, and the choice between NumPy and JAX for code that serves both."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
"""A NumPy or JAX array, traced or not. Shapes are given with jaxtyping."""

Scalar = Any
"""A number or an array of shape ()."""


_Class = TypeVar("_Class", bound=type)
_PLAIN = {np.ndarray, np.float64, np.int64, np.bool_, float, int, bool}
_Tracer = jax.core.Tracer  # pyright: ignore[reportAttributeAccessIssue]


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `pytree` that is part of its structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: _Class) -> _Class:
    """A frozen dataclass that is a pytree, for the solver's inner objects.

    An Equinox module wraps each method call in a new module, which would take a third of a
    search's time.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) not in _PLAIN and isinstance(leaf, _Tracer):
            return True
    return False


def namespace(*trees: Any) -> Any:
    """`jax.numpy` under a trace and NumPy otherwise.

    Outside a trace every new shape would make JAX compile each operation anew,
    and the mesh search tries hundreds of shapes.
    """
    return jnp if is_traced(*trees) else np


def as_float(value: Any) -> Array:
    """A float64 array that stays on the host unless it is traced."""
    return namespace(value).asarray(value, dtype=float)


def on_host(tree: Any) -> Any:
    """A pytree with NumPy's arrays in place of JAX's, and its other leaves untouched."""
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)


def stacked(trees: Sequence[Any], length: int = 0) -> Any:
    """Pytrees of one structure as one, with a leading axis. The last is repeated up to `length`."""
    return jax.tree.map(lambda *a: np.stack(a), *trees, *[trees[-1]] * (length - len(trees)))


def scan(step: Callable[..., Any], carry: Any, inputs: tuple[Array, ...], **options: Any) -> Any:
    """`jax.lax.scan` over a tuple of arrays under a trace, and a Python loop in NumPy."""
    if is_traced(carry, inputs):
        return jax.lax.scan(step, carry, inputs, **options)
    order, outputs = slice(None, None, -1 if options.get("reverse") else 1), []
    for item in zip(*(a[order] for a in inputs), strict=True):
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, tuple(map(np.array, zip(*outputs[order], strict=True)))


def while_loop(going: Callable[[Any], Scalar], step: Callable[[Any], Any], state: Any) -> Any:
    """`jax.lax.while_loop` on a traced state, and a Python loop on any other."""
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def cond(condition: Scalar, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`jax.lax.cond` on a traced condition, and Python's `if` on any other."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def constant(tree: Any) -> Any:
    """A pytree with no derivative: all of it traced if any of it is, and otherwise in NumPy."""
    if is_traced(tree):
        return jax.lax.stop_gradient(jax.tree.map(jnp.asarray, tree))
    return on_host(tree)


def choose(condition: Scalar, a: Any, b: Any) -> Any:
    """`jnp.where` on two pytrees of one structure."""
    if isinstance(condition, np.bool_):
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
