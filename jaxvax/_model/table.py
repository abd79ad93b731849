"""One season of tabulated values, used in rates as `name(t)`."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np

from .._arguments import typed
from .._errors import InputError
from .._limits import MAX_EVENTS
from .._types import Array, Scalar

_SHORT = 64
"""A table up to this long is searched at once, which is faster than a bisection's loop."""


@typed
@dataclasses.dataclass(frozen=True)
class Table:
    """A periodic function of time, given by its values over one season.

    The mesh lands on every row, so a table needs no `breaks`.

    Args:
        times: Increasing times within the season, in the model's unit of time.
        values: The value at each time.
        interpolation: `"step"` holds each value until the next time and `"linear"` joins
            them. Both wrap round the end of the season.
    """

    times: Sequence[float]
    values: Sequence[float]
    interpolation: Literal["step", "linear"] = "step"

    def __post_init__(self) -> None:
        times, values = np.asarray(self.times, float), np.asarray(self.values, float)
        if times.ndim != 1 or times.shape != values.shape or not 0 < times.size <= MAX_EVENTS:
            raise InputError(f"a table needs 1 to {MAX_EVENTS} times, and one value for each")
        if not (np.isfinite(times).all() and np.isfinite(values).all()):
            raise InputError("a table's times and values must be finite")
        if times[0] < 0 or (np.diff(times) <= 0).any():
            raise InputError("a table's times must start at 0 or later, and increase")
        if self.interpolation not in ("step", "linear"):
            raise InputError(f"interpolation is 'step' or 'linear', not {self.interpolation!r}")
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "values", tuple(values.tolist()))

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which the function is not smooth."""
        if self.interpolation == "linear":
            return tuple(self.times)
        changes = np.asarray(self.values) != np.roll(self.values, 1)
        return tuple(np.asarray(self.times)[changes].tolist())

    def __call__(self, t: Array, season: Scalar) -> Array:
        """The value at `t`, for a season of the given length."""
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        t = times[0] + jnp.mod(t - times[0], season)
        method = "compare_all" if len(times) <= _SHORT else "scan"
        k = jnp.searchsorted(times, t, side="right", method=method) - 1
        if self.interpolation == "step":
            return values[k]
        widths = jnp.diff(times, append=times[0] + season)  # The last is 0 if it closes the season.
        slopes = jnp.diff(values, append=values[0]) / jnp.where(widths > 0, widths, 1.0)
        return values[k] + slopes[k] * (t - times[k])
