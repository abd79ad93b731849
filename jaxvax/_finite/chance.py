"""The result of `probability`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._clock import NO_UNIT, Clock
from .._status import Status
from .._summary import finite_or_none, summarise
from .._types import Array, Scalar, is_traced
from .process import Process
from .work import Chance

_QUARTERS = (0.25, 0.5, 0.75)

METHODS = ("auto", "asymptotic", "master", "simulate", "leap", "branching")
_EVENTS = {"fade_out": "extinction by", "free": "no infected at", "silent": "a silence up to"}


class Probability(eqx.Module):
    """The chance of a goal at a deadline: by default, that the infected have reached zero by then.

    Attributes:
        probability: The chance. With `guess=` it is differentiable.
        log_probability: Its natural logarithm, which does not underflow.
        error: Of `probability`, and absolute: one standard error for `simulate`, with the leaps'
            bias for `leap`; a bound on the truncation for `master`; and an estimate of what is
            left out for `branching` and `asymptotic`.
        deadline: As given.
        status: `converged`, unless a traced call failed.
        t: Times from 0 to the deadline. With `guess=` there are only those two.
        curve: The chance by each of them. For a silence, that it has lasted until then.
        method: `"master"`, `"branching"`, `"simulate"`, `"leap"` or `"asymptotic"`.
        warnings: What a reader of the numbers should know.
        goal: As given.
        doses: What the schedule takes on the mean field, weighted by cost; None if not known.
        samples: With `robust=`, the `count`, `mean`, `quantiles`, `least` and `greatest` of the
            chances under the samples, and the largest `error` of one.
        silence: With `surveillance=`, the `probability` of no report from t = 0 to the deadline;
            that of no infected then, given that (`gone`); their errors; and the silence that is
            `needed` for `gone` to reach 0.95, or None.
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
    goal: str = eqx.field(default="fade_out", static=True)
    doses: float | None = None
    samples: dict[str, Any] | None = None
    silence: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The result as `jaxvax probability --json` prints it."""
        numbers = ("probability", "log_probability", "error", "deadline")
        return {
            "status": self.status.name,
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            "method": self.method,
            "goal": self.goal,
            "doses": self.doses,
            **{name: part for name in ("samples", "silence") if (part := getattr(self, name))},
            "curve": {"t": self.t.tolist(), "probability": self.curve.tolist()},
            "warnings": list(self.warnings),
        }

    def _summary(self, clock: Clock = NO_UNIT) -> str:
        if is_traced(self) or np.ndim(self.probability):
            return f"Probability({self.probability})"
        plain = len(self.t) > 2 and self.goal != "silent"
        earlier, word = float(self.deadline) * np.array(_QUARTERS * plain), _EVENTS[self.goal][-2:]
        rows = {
            "deadline": clock.moment(float(self.deadline)),
            "probability": show_chance(self),
            **{
                f"  {word} {clock.moment(t)}": f"{np.interp(t, self.t, self.curve):.3g}"
                for t in earlier
            },
            "doses": f"{self.doses:,.0f}" if self.doses else None,
        }
        if (samples := self.samples) is not None:
            low, _, high = samples["quantiles"].values()
            rows[f"over {samples['count']} samples"] = (
                f"mean {samples['mean']:.3g}; nine in ten from {low:.3g} to {high:.3g}"
            )
        if (silence := self.silence) is not None:
            rows |= {
                "no report until then": f"{silence['probability']:.3g}",
                "  gone, given that": f"{silence['gone']:.3g}  (error {silence['gone_error']:.1g})",
                "  95% sure after": silence["needed"] and clock.length(silence["needed"]),
            }
        title = f"Chance of {_EVENTS[self.goal]} the deadline"
        return summarise(title, rows | {"method": self.method}, self.warnings)

    def __repr__(self) -> str:
        return self._summary()


def as_result(process: Process, chance: Chance, **figures: Any) -> Probability:
    """The public form of a chance."""
    warnings, goal = chance.warnings + process.warnings, process.criterion.goal
    if process.imports and goal == "fade_out":
        warnings += (
            "With imports this is the chance of a first fade-out. The disease can return: the "
            'goal "free" asks for no infected at the deadline.',
        )
    return Probability(
        probability=np.asarray(chance.curve[-1]),
        log_probability=np.asarray(chance.log_figures[0]),
        error=np.asarray(chance.error),
        deadline=np.asarray(process.period),
        status=Status.converged,
        t=np.linspace(0, process.period or 0.0, len(chance.curve)),
        curve=chance.curve,
        method=chance.method,
        warnings=warnings,
        _guess=chance.guess,
        goal=goal,
        **figures,
    )


def show_chance(chance: Any) -> str:
    """A chance with its error, or as a power of ten if it underflows."""
    if chance.probability > 0:
        return f"{float(chance.probability):.6g}  (error {float(chance.error):.2g})"
    return f"10^{float(chance.log_probability) / np.log(10):.6g}"
