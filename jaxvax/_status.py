"""The outcome of a solve, as an array that survives jit and vmap."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ._types import Array, is_traced

_MESSAGES = {
    "converged": "the extinction path was found",
    "eradicated": "no endemic attractor exists, so the action is 0",
    "not_converged": (
        "Newton's method did not reach a path from this guess. Call barrier without guess=, "
        "or pass a guess from nearer parameters"
    ),
    "unstable": (
        "the endemic orbit that continues the guess's is unstable, so its barrier means nothing. "
        "Call barrier without guess= to find the attractor that took its place"
    ),
    "inaccurate": (
        "the guess's mesh or window cannot resolve this path. Call barrier without guess= "
        "to choose new ones"
    ),
    "invalid": (
        "a rate is negative or switches here, or the schedule or the conserved totals no longer "
        "fit the guess. Call barrier without guess= for the exact cause"
    ),
    "no_periodic_attractor": (
        "the mean field settles on neither a steady state nor an orbit locked to the forcing"
    ),
    "stalled": "the optimiser stopped before its gap met the tolerance. The schedule is its best",
    "interrupted": "the optimiser was interrupted. The schedule is the best so far",
}
NAMES = tuple(_MESSAGES)


class Status(eqx.Module):
    """What became of a solve. Compare it with a member or with a member's name.

    `Status.converged` and `Status.eradicated` carry a number. `not_converged`, `unstable`,
    `inaccurate`, `invalid` and `no_periodic_attractor` do not. An optimum can also be `stalled` or
    `interrupted`: its action is right for its schedule, which may not be the best. Under `vmap` a
    comparison gives one boolean for each point.

    Attributes:
        code: The position of the name in the order above.
    """

    code: Int[Array, "*batch"]

    converged: ClassVar["Status"]
    eradicated: ClassVar["Status"]
    not_converged: ClassVar["Status"]
    unstable: ClassVar["Status"]
    inaccurate: ClassVar["Status"]
    invalid: ClassVar["Status"]
    no_periodic_attractor: ClassVar["Status"]
    stalled: ClassVar["Status"]
    interrupted: ClassVar["Status"]

    @property
    def ok(self) -> Array:
        """Whether the result holds a number."""
        return (self.code <= Status.eradicated.code) | (self.code >= Status.stalled.code)

    @property
    def name(self) -> Any:
        """The name, or nested lists of names for a batch."""
        return np.array(NAMES)[np.asarray(self.code)].tolist()

    @property
    def message(self) -> str:
        """The cause and the next step."""
        return _MESSAGES[self.name]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str) and other in NAMES:
            return self.code == NAMES.index(other)
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return int(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __str__(self) -> str:
        return "traced" if is_traced(self.code) else str(self.name)

    def __repr__(self) -> str:
        return f"Status({self})"


for _code, _name in enumerate(NAMES):
    setattr(Status, _name, Status(np.asarray(_code, dtype=np.int32)))
