"""What counts as success at a deadline, and which cases are reported."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._arguments import typed
from .._errors import InputError, located, suggest
from .model import Model
from .notation import Writer
from .reaction import Reaction

GOALS = ("fade_out", "free", "silent")


@typed
@dataclasses.dataclass(frozen=True)
class Surveillance:
    """How cases come to be known.

    Args:
        cases: The reactions that can be reported, without their rates: `["S + I -> 2 I"]`.
        reported: The chance that one of those events is reported.
        silent_for: For the goal `"silent"`, the time before the deadline with no report.

    Example:
        watch = jaxvax.Surveillance(["S + I -> 2 I"], reported=0.1)
    """

    cases: Sequence[str]
    reported: float
    silent_for: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cases", tuple(self.cases))
        if not self.cases:
            raise InputError("surveillance.cases: name a reaction, such as 'S + I -> 2 I'")
        if not 0 < self.reported <= 1:
            raise InputError(
                f"surveillance.reported is a chance above 0 and at most 1, not {self.reported:g}"
            )
        if self.silent_for is not None and not 0 < self.silent_for < math.inf:
            raise InputError(f"surveillance.silent_for must be positive, not {self.silent_for:g}")


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A goal, with the reactions whose reports count against it from the time `since`."""

    goal: str = "fade_out"
    cases: tuple[int, ...] = ()
    reported: float = 0.0
    since: float = math.inf

    @classmethod
    def of(
        cls, model: Model, deadline: float, goal: str, surveillance: Surveillance | None
    ) -> "Criterion":
        """The checked criterion of a goal."""
        if goal not in GOALS:
            raise InputError(f"unknown goal {goal!r}. {suggest(str(goal), GOALS)}")
        if surveillance is None or (goal == "silent" and surveillance.silent_for is None):
            if goal == "silent":
                raise InputError(
                    'the goal "silent" needs [surveillance], with `cases`, `reported` and '
                    "`silent_for`"
                )
            return cls(goal)
        since = deadline - (surveillance.silent_for or 0.0) if goal == "silent" else math.inf
        if since < -1e-9 * deadline:
            raise InputError(
                f"surveillance.silent_for, {surveillance.silent_for:g}, is longer than the time to "
                f"the deadline, {deadline:g}. Shorten it, or move the deadline"
            )
        cases = _reactions(model, surveillance.cases)
        return cls(goal, cases, float(surveillance.reported), max(since, 0.0))

    def unreported(self, reactions: Sequence[int]) -> Float[np.ndarray, " reactions"]:
        """The chance that an event of each of some reactions is not reported."""
        return 1 - self.reported * np.isin(reactions, self.cases)

    def silent_from_the_start(self) -> "Criterion":
        """No report from t = 0 on."""
        return dataclasses.replace(self, goal="silent", since=0.0)


def _reactions(model: Model, equations: Sequence[str]) -> tuple[int, ...]:
    """Every reaction that makes the change of one of the equations."""
    changes, found = list(map(_change, model.reactions)), set()
    for equation in equations:
        with located(f"surveillance.cases ({equation[:60]})"):
            for line in Writer(model._groups).reactions(f"{equation.partition(';')[0]} ; 1"):
                wanted = Reaction.parse(line)
                if _change(wanted) not in changes:
                    known = list(dict.fromkeys(reaction.equation for reaction in model.reactions))
                    raise InputError(f"no reaction is like this. {suggest(wanted.equation, known)}")
                alike = [i for i, change in enumerate(changes) if change == _change(wanted)]
                # S + I -> 2 I and the import S -> I make one change, and only one may be meant.
                sides = _sides(wanted)
                found.update([i for i in alike if _sides(model.reactions[i]) == sides] or alike)
    return tuple(sorted(found))


def _change(reaction: Reaction) -> dict[str, int]:
    return {name: step for name, step in reaction.change if step}


def _sides(reaction: Reaction) -> list[list[str]]:
    return [sorted("".join(side.split()).split("+")) for side in reaction.equation.split("->")]
