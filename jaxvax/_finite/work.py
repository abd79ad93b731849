"""The allowance that bounds every run, and what a method hands back."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import SolveError

LEAST_RATE = 1e-280


class Estimate(NamedTuple):
    """A long-run extinction rate."""

    rate: float
    relative_error: float
    method: str
    warnings: tuple[str, ...] = ()
    free_share: float | None = None
    """With imports, the share of the time with no infected. `rate` is then that of fade-outs."""
    free_share_error: float | None = None
    exact_log_time: float | None = None
    """Where the rate may underflow."""

    @property
    def log_time(self) -> float:
        """The natural logarithm of the mean time."""
        return -math.log(self.rate) if self.exact_log_time is None else self.exact_log_time


class Chance(NamedTuple):
    """The chance of extinction by each of some times, the last of which is the deadline."""

    curve: Float[np.ndarray, " times"]
    error: float
    """Of the last, and absolute."""
    method: str
    warnings: tuple[str, ...] = ()


@dataclasses.dataclass
class Work:
    """Counts operations rather than seconds, so that a result never depends on the machine."""

    limit: float
    failure: str
    """The message for when it runs out."""
    spent: float = 0.0

    @property
    def left(self) -> float:
        """What remains."""
        return self.limit - self.spent

    def spend(self, amount: float) -> None:
        """Record some work, or raise a `SolveError` if it is more than remains."""
        self.spent += amount
        if self.spent > self.limit:
            raise SolveError(self.failure)
