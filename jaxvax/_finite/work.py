"""The allowance that bounds every run, and what a method hands back."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import SolveError

LEAST_RATE = 1e-280
ASKED = 1.5e11
"""The allowance of a method that is asked for by name: a few minutes."""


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
    """The chance of success by each of some times, the last of which is the deadline."""

    curve: Float[np.ndarray, " times"]
    error: float
    """Of the last, and absolute."""
    method: str
    warnings: tuple[str, ...] = ()
    gone: Float[np.ndarray, " times"] | None = None
    """Where success is a silence: the chance of no infected, given that."""
    gone_error: float = 0.0
    logs: tuple[float, float] | None = None
    """The logarithms of the last chance and of its error, where those may underflow."""
    guess: Any = None
    """The paths, if they gave it."""

    @property
    def log_figures(self) -> tuple[float, float]:
        """Those logarithms, for any chance."""
        chance, error = (math.log(x) if x else -math.inf for x in (self.curve[-1], self.error))
        return self.logs or (chance, error)


@dataclasses.dataclass
class Work:
    """Counts operations rather than seconds, so that a result never depends on the machine.

    One takes about a nanosecond on one core.
    """

    limit: float
    failure: str
    """The message for when it runs out."""
    spent: float = 0.0
    whole: "Work | None" = None
    """The allowance that this is a part of."""

    @property
    def left(self) -> float:
        """What remains."""
        return self.limit - self.spent

    def part(self, most: float) -> "Work":
        """An allowance of at `most` so much of what remains."""
        return Work(min(most, self.left), self.failure, whole=self)

    def spend(self, amount: float) -> None:
        """Record some work, or raise a `SolveError` if it is more than remains."""
        if self.whole is not None:
            self.whole.spent += min(amount, max(self.left, 0.0))
        self.spent += amount
        self.afford(0.0)

    def afford(self, amount: float) -> None:
        """Raise a `SolveError` if so much does not remain."""
        if amount > self.left:
            raise SolveError(self.failure)
