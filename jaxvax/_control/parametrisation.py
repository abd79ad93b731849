"""Coordinates on schedules: what the optimiser moves, and how far it may in one round."""

import math
from typing import Any, Protocol

import equinox as eqx
import jax
from jaxtyping import Float

from .._arguments import as_numbers
from .._errors import InputError
from .._model.schedule import Campaign, Pulse, Schedule, Steps
from .._types import Array, namespace, on_host, pytree, static


class Builder(Protocol):
    """A pytree that makes a schedule from a vector whose first entry is the period."""

    def schedule(self, numbers: Float[Array, " numbers"]) -> Schedule: ...

    def values(self, numbers: Float[Array, "*batch numbers"]) -> Any: ...

    def flattened(self, values: Any) -> Float[Array, " values"]: ...


@pytree
class Cells:
    """The free form: for each control, cells' edges and rates, then pulses' times and sizes."""

    controls: tuple[str, ...] = static()
    sizes: tuple[str, ...] = static()
    """For each control, whether its pulses have a "strength" or a "coverage"."""
    cells: int = static()
    pulses: int = static()
    dated: bool = static(default=False)
    """Whether it is for a deadline, where each cell is a campaign and none wraps round."""
    repeats: bool = static(default=True)

    def split(self, numbers: Array) -> list[tuple[Array, Array, Array, Array]]:
        """By control: edges, rates, times and strengths."""
        k, p = self.cells, self.pulses
        rows = numbers[1:].reshape(len(self.controls), -1)
        return [(r[:k], r[k : 2 * k], r[2 * k : 2 * k + p], r[2 * k + p :]) for r in rows]

    def values(self, numbers: Array) -> Float[Array, "*batch controls cells"]:
        """The rates."""
        rows = numbers[..., 1:].reshape(*numbers.shape[:-1], len(self.controls), -1)
        return rows[..., self.cells : 2 * self.cells]

    def flattened(self, values: Any) -> Float[Array, " values"]:
        """The rates in one row."""
        return _flattened(values, len(self.controls) * self.cells)

    def schedule(self, numbers: Array) -> Schedule:
        xp, period, steps, campaigns, pulses = namespace(numbers), numbers[0], [], [], []
        rows = zip(self.controls, self.sizes, self.split(numbers), strict=True)
        for name, kind, (edges, rates, at, size) in rows:
            if self.dated:
                # Only empty cells and pulses lie past the end.
                edges, at = (xp.where(t < period, t, period * (1 - 1e-9)) for t in (edges, at))
                edges = xp.where(edges < 0, 0.0, edges)
                lengths = abs(xp.diff(edges, append=period))
                campaigns += [
                    Campaign(*cell, name) for cell in zip(edges, lengths, rates, strict=True)
                ]
            else:
                steps.append(Steps(rates, edges, name))
            pulses += [Pulse(at[i], control=name, **{kind: size[i]}) for i in range(self.pulses)]
        parts: dict[str, Any] = {"pulses": pulses, "campaigns": campaigns, "steps": steps}
        return Schedule(period if self.repeats else None, **parts)


@pytree
class Custom:
    """A user's `Family`, split into its arrays and the rest."""

    arrays: Any
    rest: Any = static()
    layout: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def values(self, numbers: Array) -> Any:
        """In the structure of the family's bounds."""
        leaves, first = [], 1
        for shape in self.shapes:
            size = math.prod(shape)
            leaves.append(
                numbers[..., first : first + size].reshape(*numbers.shape[:-1], *shape)
                if shape
                else numbers[..., first]
            )
            first += size
        return self.layout.unflatten(leaves)

    def flattened(self, values: Any) -> Float[Array, " values"]:
        """The inverse of `values`, without the period. Nested lists will do."""
        return _flattened(values, sum(map(math.prod, self.shapes)))

    def schedule(self, numbers: Array) -> Schedule:
        return eqx.combine(self.arrays, self.rest).schedule(self.values(numbers), numbers[0])


def _flattened(values: Any, size: int) -> Float[Array, " values"]:
    leaves = [as_numbers(leaf).ravel() for leaf in jax.tree.leaves(values)]
    if sum(map(len, leaves)) != size:
        raise InputError(f"expected values with {size} numbers in all, not {sum(map(len, leaves))}")
    return namespace(leaves).concatenate(leaves)


@pytree
class Parametrisation:
    """numbers = origin + basis @ x, for x in a box around 0.

    The basis scales every variable so that a change of 1 is large: the whole budget, or a
    good part of the period. That is what lets one learning rate suit every model.
    """

    builder: Builder
    origin: Float[Array, " numbers"]
    basis: Float[Array, "numbers variables"]
    lower: Float[Array, " variables"]
    upper: Float[Array, " variables"]

    def numbers(self, x: Float[Array, " variables"]) -> Float[Array, " numbers"]:
        """The schedule's numbers at a point."""
        return self.origin + self.basis @ x

    def centre(self) -> Schedule:
        """The schedule at the origin, in the form that compiled code builds."""
        return on_host(self.builder.schedule(self.origin))
