"""Tabulated values, used in rates as `name(t)`."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._arguments import typed
from .._errors import InputError
from .._limits import MAX_EVENTS
from .._types import Array, Scalar, namespace

_SHORT = 64
"""A table up to this long is searched at once, which is faster than a bisection's loop."""


@typed
@dataclasses.dataclass(frozen=True)
class Table:
    """A function of time, given by its values over one season.

    In a model with no season it does not repeat: it holds its first value before its first time,
    and its last value after its last. The mesh lands on every row, so a table needs no `breaks`.

    Args:
        times: Increasing times within any season, in the model's unit of time.
        values: The value at each time.
        interpolation: `"step"` holds each value until the next time and `"linear"` joins
            them. Both wrap round the end of a season.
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

    def __call__(self, t: Array, season: Scalar | None = None) -> Array:
        """The value at `t`, for a season of the given length or for none."""
        row, since = self._locate(t, season)
        value = namespace(row).asarray(self.values)[row]
        return value if self.interpolation == "step" else value + self._slope(row, season) * since

    def _locate(self, t: Array, season: Scalar | None) -> tuple[Array, Array]:
        """The row that holds `t`, and the time since that row's."""
        xp = namespace(t, season)
        times = xp.asarray(self.times)
        t = xp.maximum(t, times[0]) if season is None else times[0] + xp.mod(t - times[0], season)
        method = {} if xp is np else {"method": "compare_all" if len(times) <= _SHORT else "scan"}
        row = xp.searchsorted(times, t, side="right", **method) - 1
        return row, t - times[row]

    def _slope(self, row: Array, season: Scalar | None) -> Array:
        """Of the line from a row to the next."""
        xp, times, values = namespace(row), np.array(self.times), np.array(self.values)
        # The last width is 0 if that row closes the season.
        widths = xp.diff(times, append=np.inf if season is None else times[0] + season)
        return (np.diff(values, append=values[0]) / xp.where(widths > 0, widths, 1.0))[row]
