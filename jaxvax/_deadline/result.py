"""The result of `probability`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._status import Status
from .._summary import finite_or_none, summarise
from .._types import Array, Scalar, is_traced

_QUARTERS = (0.25, 0.5, 0.75)

METHODS = ("auto", "asymptotic", "master", "simulate")


class Probability(eqx.Module):
    """The chance that no infected are left by a deadline. With imports, that of a first fade-out.

    Attributes:
        probability: The chance. With `guess=` it is differentiable.
        log_probability: Its natural logarithm, which does not underflow.
        error: Of `probability`, and absolute: one standard error for `simulate`, a bound on the
            truncation for `master`, and an estimate of the next term in 1/N for `asymptotic`.
        deadline: As given.
        status: `converged`, unless a traced call failed.
        t: Times from 0 to the deadline. With `guess=` there are only those two.
        curve: The chance by each of them.
        method: `"master"`, `"simulate"` or `"asymptotic"`.
        warnings: What a reader of the numbers should know.
    """

    probability: Scalar
    log_probability: Scalar
    error: Scalar
    deadline: Scalar
    status: Status
    t: Float[Array, "*batch times"]
    curve: Float[Array, "*batch times"]
    method: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    _guess: Any = None

    def to_dict(self) -> dict[str, Any]:
        """The result as `jaxvax probability --json` prints it."""
        numbers = ("probability", "log_probability", "error", "deadline")
        return {
            "status": self.status.name,
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            "method": self.method,
            "curve": {"t": self.t.tolist(), "probability": self.curve.tolist()},
            "warnings": list(self.warnings),
        }

    def _summary(self, time_unit: str = "time") -> str:
        if is_traced(self) or np.ndim(self.probability):
            return f"Probability({self.probability})"
        unit = " time units" if time_unit == "time" else f" {time_unit}"
        earlier = float(self.deadline) * np.array(_QUARTERS if len(self.t) > 2 else ())
        rows = {
            "deadline": f"t = {float(self.deadline):g}{unit}",
            "probability": show_chance(self),
            **{f"  by t = {t:g}{unit}": f"{np.interp(t, self.t, self.curve):.3g}" for t in earlier},
            "method": self.method,
        }
        return summarise("Chance of extinction by the deadline", rows, self.warnings)

    def __repr__(self) -> str:
        return self._summary()


def show_chance(chance: Any) -> str:
    """A chance with its error, or as a power of ten if it underflows."""
    if chance.probability > 0:
        return f"{float(chance.probability):.6g}  (error {float(chance.error):.2g})"
    return f"10^{float(chance.log_probability) / np.log(10):.6g}"
