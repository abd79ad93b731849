"""The values of formulas that do not change, for the parts of a model that must be numbers."""

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from ..._errors import InputError
from ..._model.expression import Node, evaluate
from ..contents import Value
from .symbols import names_read, parse, reached, readers, text_of


class Constants:
    """Evaluates formulas in parameters.

    Attributes:
        changing: The names that follow the state or the time.
        fixed: The parameters whose values went into the model's structure. They must stop being
            parameters, or a later change to them would not take effect.
    """

    def __init__(
        self, values: Mapping[str, Value], changing: Iterable[str], faults: Mapping[str, str]
    ) -> None:
        self._values, self._faults = values, faults
        self._named = functools.cache(self._of_name)
        self.changing = readers(changing, values)
        self.fixed: dict[str, float] = {}

    def is_constant(self, value: Value | Node) -> bool:
        """Whether a formula reads nothing that changes."""
        return not names_read(_text(value)) & self.changing

    def value(self, value: Value | Node) -> float:
        """The value of a constant formula."""
        return float(evaluate(parse(_text(value)).tree, self._named, np, {}))

    def fix(self, value: Value | Node) -> float:
        """The same, for a value that will no longer follow its parameters."""
        if not isinstance(value, str | tuple):
            return value
        names = reached(names_read(_text(value)), self._values)
        if "N" in names:
            raise InputError("it reads the population scale N, which may be changed. Give a number")
        self.fixed |= {name: self.value(name) for name in names}
        return self.value(value)

    def nudged(self) -> "Constants":
        """With each number a little changed, so that what still holds is no coincidence."""
        rng = np.random.default_rng(0)
        values = {
            name: value if isinstance(value, str) else (value or 1e-3) * rng.uniform(0.99, 1)
            for name, value in sorted(self._values.items())
        }
        return Constants(values, self.changing, self._faults)

    def _of_name(self, name: str) -> np.float64:
        if name not in self._values:
            raise InputError(self._faults.get(name, f"{name!r} has no value"))
        value = self._values[name]
        number = self.value(value) if isinstance(value, str) else value
        if not math.isfinite(number):
            raise InputError(f"{name!r} is {number}; it must be finite")
        return np.float64(number)


def _text(value: Value | Node) -> Value:
    return text_of(value) if isinstance(value, tuple) else value
