"""Which species and rates the limits and the objective read, found by calling them once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._model.model import Model
from .extend import Objective, Orbit
from .limits import Average, UserFunction
from .parametrisation import Parametrisation


class Reads(NamedTuple):
    """Names of species and of controls."""

    species: frozenset[str] = frozenset()
    rates: frozenset[str] = frozenset()
    pulses: frozenset[str] = frozenset()
    """The controls that have any in the schedule that the functions saw."""


class _Watched(dict[str, Any]):
    """A mapping that notes which entries are read."""

    def __init__(self) -> None:
        super().__init__()
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def values(self) -> Any:
        self.read.update(self)
        return super().values()

    def items(self) -> Any:
        self.read.update(self)
        return super().items()


def find_reads(
    model: Model,
    functions: Mapping[str, Average | UserFunction],
    objective: Objective | None,
    around: Parametrisation,
) -> Reads:
    """Trace each function on a schedule of the form that it will see, and check its result."""
    species, rates, pulses = _Watched(), _Watched(), set()

    def call(points: Any, numbers: Any) -> None:
        species.update(dict.fromkeys(model.species, points))
        rates.update(dict.fromkeys(model.controls, points))
        means, schedule = dict.fromkeys(model.controls, points[0]), around.builder.schedule(numbers)
        orbit = Orbit(points, points, species, rates, means, means)
        results = {name: function(model, schedule, orbit) for name, function in functions.items()}
        results["the objective"] = objective and objective(points[0], schedule, orbit)
        for name, result in results.items():
            if np.shape(result) != ():
                raise InputError(f"{name} must return one number, not shape {np.shape(result)}")
        pulses.update(pulse.control or model.controls[0] for pulse in schedule.pulses)

    jax.eval_shape(call, np.ones(8), around.origin)
    return Reads(frozenset(species.read), frozenset(rates.read), frozenset(pulses))
