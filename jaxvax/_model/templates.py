"""The rates of a large model as a few vector operations.

Written out one by one, a hundred rates and their second derivatives take minutes to compile.
Large models repeat a few formulas over many groups, so formulas of one shape are evaluated
together, on arrays of their species, parameters and numbers. A long sum adds an axis, so the
force of infection in n groups is one operation on an n by n matrix.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._types import Array, Scalar
from .expression import Expression, Node, apply, is_sum
from .network import Network
from .reaction import Formula

_LONG_SUM = 8
MANY_REACTIONS = 24
"""Up to this, scalar operations compile about as fast, and XLA fuses them better."""


def alike(network: Network) -> list[list[int]]:
    """The reactions, in groups whose rates have one shape."""
    return _planner(network).reaction_groups


def grouped_rates(
    network: Network,
    x: Float[Array, " species"],
    t: Scalar,
    u: Array,
    theta: Array,
    size: Scalar | None = None,
) -> Float[Array, " reactions"]:
    """w(x, t, u), in the order of `alike`. With a `size`, `x` is whole counts in so many."""
    point = _Point(network, x, t, u, theta, size)
    return _planner(network).rates(point) / point.unit


def rate_vector(
    network: Network,
    x: Float[Array, " species"],
    t: Scalar,
    u: Array,
    theta: Array,
    size: Scalar | None = None,
) -> Float[Array, " reactions"]:
    """The same in the order of the reactions, in the form that suits the model's size."""
    if len(network.reactions) <= MANY_REACTIONS:
        return jnp.stack(network.rates(list(x), t, list(u), theta, size))
    order = np.argsort(np.concatenate(alike(network)))
    return grouped_rates(network, x, t, u, theta, size)[order]


class _Point:
    """The values at which a plan is evaluated."""

    def __init__(
        self, network: Network, x: Array, t: Scalar, u: Array, theta: Array, size: Scalar | None
    ) -> None:
        self.unit = theta[network.places["N"][1]] if network.in_counts else 1.0
        species = x * (self.unit if size is None else self.unit / size)
        self.vectors = {"species": species, "parameter": theta, "control": jnp.asarray(u)}
        self.value_of, self.lookup = network.scope(x, t, u, theta, size)
        self.once = functools.cache(lambda plan: plan(self))


_Plan = Callable[[_Point], Any]
"""Gives one number, or an array with an axis of full length or 1 for each axis of its trees."""


class _Planner:
    """Walks a network's trees once, so that each trace makes only the few array operations."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._definitions = functools.cache(self._plan_definitions)
        rates = [reaction.rate for reaction in network.reactions]
        self.reaction_groups, self.rates = self._vector(rates)

    def _vector(self, formulas: Sequence[Formula]) -> tuple[list[list[int]], _Plan]:
        """Groups of like formulas, and the plan of all their values, group after group."""
        trees = [self._network.tree(f) if isinstance(f, Expression) else None for f in formulas]
        groups = _grouped([tree and self._shape(tree) for tree in trees])

        def plan(group: list[int]) -> _Plan:
            if like := [tree for index in group if (tree := trees[index])]:
                return self._together(like, (len(like),))
            return lambda at: jnp.array([at.value_of(formulas[i]) for i in group], float)

        plans = [(plan(group), (len(group),)) for group in groups]
        return groups, lambda at: jnp.concatenate([jnp.broadcast_to(p(at), n) for p, n in plans])

    def _role(self, name: str) -> str:
        role = self._network.places.get(name, ("table",))[0]
        return name if role == "table" else role

    def _shape(self, node: Node) -> Any:
        """The tree with each leaf replaced by its role. A whole exponent must stay what it is."""
        kind, label, *children = node
        if kind == "name":
            return kind, self._role(label)
        if kind == "power" and children[1][0] == "number":
            return kind, self._shape(children[0]), children[1]
        return kind if kind == "number" else (kind, label, *map(self._shape, children))

    def _together(self, nodes: Sequence[Node], axes: tuple[int, ...]) -> _Plan:
        """The plan of trees of one shape, which fill an array with these axes."""
        kind, label, *children = nodes[0]
        if not children:
            labels = _squeezed(np.reshape([node[1] for node in nodes], axes))
            return (lambda _: labels[()]) if kind == "number" else self._names(labels)
        if is_sum(nodes[0]) and len(label) > _LONG_SUM:
            signs = np.array([1.0, *(1.0 if sign == "+" else -1.0 for sign in label)])
            sums = [
                (self._together([n[2 + i] for n in nodes for i in g], (*axes, len(g))), signs[g])
                for g in _grouped([self._shape(child) for child in children])
            ]
            return lambda at: sum((plan(at) * weights).sum(axis=-1) for plan, weights in sums)
        plans = [self._together(c, axes) for c in zip(*(n[2:] for n in nodes), strict=True)]
        return lambda at: apply(kind, label, [plan(at) for plan in plans], at.lookup, jnp)

    def _names(self, names: np.ndarray) -> _Plan:
        first, flat = names.item(0), names.ravel().tolist()
        role = self._role(first)
        if role == "definition":
            order, plan = self._definitions(tuple(dict.fromkeys(flat)))
            rows = np.reshape([order[name] for name in flat], names.shape)
            return lambda at: _select(at.once(plan), rows)
        if not names.ndim:
            return lambda at: np.float64(np.pi) if first == "pi" else at.lookup(first)
        rows = np.reshape([self._network.places[name][1] for name in flat], names.shape)
        if role == "parameter":
            return lambda at: at.vectors[role][rows]
        return lambda at: _select(at.vectors[role], rows)

    def _plan_definitions(self, names: tuple[str, ...]) -> tuple[dict[str, int], _Plan]:
        network = self._network
        groups, plan = self._vector([network.definitions[network.places[n][1]][1] for n in names])
        return {names[index]: row for row, index in enumerate(np.concatenate(groups))}, plan


_planner = functools.lru_cache(maxsize=16)(_Planner)


def _grouped(keys: Sequence[Any]) -> list[list[int]]:
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return list(groups.values())


def _squeezed(labels: np.ndarray) -> np.ndarray:
    """The array with length 1 along each axis that only repeats, or with no axes if all do."""
    for axis in range(labels.ndim):
        first = labels.take([0], axis)
        labels = first if (labels == first).all() else labels
    return labels.reshape(()) if labels.size == 1 else labels


def _select(vector: Array, rows: Int[np.ndarray, "*axes"]) -> Array:
    """`vector[rows]` as a slice or a product, since a gather would transpose to a slow scatter."""
    flat = rows.ravel()
    step = int(flat[1] - flat[0]) if len(flat) > 1 else 1
    if step > 0 and (np.diff(flat) == step).all():
        return jax.lax.slice(jnp.asarray(vector), (flat[0],), (flat[-1] + 1,), (step,)).reshape(
            rows.shape
        )
    return np.eye(len(vector))[rows] @ vector
