"""Coordinates on schedules: what the optimiser moves, and how far it may in one round."""

import math
from typing import Any, Protocol

import equinox as eqx
from jaxtyping import Float

from .._model.schedule import Pulse, Schedule, Steps
from .._types import Array, on_host, pytree, static


class Builder(Protocol):
    """A pytree that makes a schedule from a vector whose first entry is the period."""

    def schedule(self, numbers: Float[Array, " numbers"]) -> Schedule: ...


@pytree
class Cells:
    """The free form: for each control, cells' edges and rates, then pulses' times and sizes."""

    controls: tuple[str, ...] = static()
    cells: int = static()
    pulses: int = static()

    def split(self, numbers: Array) -> list[tuple[Array, Array, Array, Array]]:
        """By control: edges, rates, times and strengths."""
        k, p = self.cells, self.pulses
        rows = numbers[1:].reshape(len(self.controls), -1)
        return [(r[:k], r[k : 2 * k], r[2 * k : 2 * k + p], r[2 * k + p :]) for r in rows]

    def schedule(self, numbers: Array) -> Schedule:
        steps, pulses = [], []
        for name, (edges, rates, at, size) in zip(self.controls, self.split(numbers), strict=True):
            steps.append(Steps(rates, edges, name))
            pulses += [Pulse(at[i], size[i], name) for i in range(self.pulses)]
        return Schedule(numbers[0], pulses=pulses, steps=steps)


@pytree
class Custom:
    """A user's `Family`, split into its arrays and the rest."""

    arrays: Any
    rest: Any = static()
    layout: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def schedule(self, numbers: Array) -> Schedule:
        leaves, first = [], 1
        for shape in self.shapes:
            size = math.prod(shape)
            leaves.append(numbers[first : first + size].reshape(shape))
            first += size
        family = eqx.combine(self.arrays, self.rest)
        return family.schedule(self.layout.unflatten(leaves), numbers[0])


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
