"""A reaction: what it changes and how often it happens."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from .._arguments import typed
from .._errors import InputError
from .._limits import MAX_STOICHIOMETRY
from .expression import NAME, Expression

Formula = Expression | Callable[[Any], Any]
"""Text that was parsed, or a Python function of the model's named values."""

FormulaLike = Formula | str | float

_TERM = re.compile(rf"(\d{{1,9}})?\s*\*?\s*({NAME})")
_ARROW = re.compile("-+>|=>|\u2192")


def as_formula(value: FormulaLike) -> Formula:
    """Parse text or a number, and let a function pass."""
    if isinstance(value, Expression) or callable(value):
        return value
    return Expression.parse(value)


@dataclasses.dataclass(frozen=True, init=False)
class Reaction:
    """One kind of event.

    Args:
        equation: `"S + I -> 2 I"`. Either side may be empty.
        rate: Events per unit time, as an expression or as a JAX-traceable function of one
            argument that holds every species, parameter and control, and `t`, by name:
            `lambda v: v.beta * v.S * v.I / v.N`. `v["lambda"]` works too.
    """

    equation: str
    rate: Formula
    change: tuple[tuple[str, int], ...] = dataclasses.field(repr=False)

    @typed
    def __init__(self, equation: str, rate: FormulaLike) -> None:
        if "<" in equation:
            raise InputError("write a reversible reaction as two, each with its own rate")
        sides = _ARROW.split(equation)
        if len(sides) != 2:
            raise InputError("a reaction needs one arrow, as in 'S + I -> 2 I ; beta*S*I/N'")
        before, after = map(_count_species, sides)
        change = tuple((name, after[name] - before[name]) for name in {**before, **after})
        if not any(step for _, step in change):
            raise InputError("this reaction changes nothing; correct it or remove it")
        object.__setattr__(self, "equation", " ".join(equation.split()))
        object.__setattr__(self, "rate", as_formula(rate))
        object.__setattr__(self, "change", change)

    @classmethod
    @typed
    def parse(cls, line: str) -> "Reaction":
        """Read `"reactants -> products ; rate"`."""
        equation, _, rate = line.partition(";")
        if not rate.strip():
            raise InputError("the rate is missing: write 'reactants -> products ; rate'")
        return cls(equation, rate.strip().removesuffix(";"))

    def __str__(self) -> str:
        rate = self.rate.text if isinstance(self.rate, Expression) else "<function>"
        return f"{self.equation} ; {rate}"


def _count_species(side: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    if side.strip() in ("", "0", "\u2205"):
        return counts
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match:
            raise InputError(f"{term.strip()!r} is not a species with a whole number before it")
        counts[match[2]] += int(match[1] or 1)
    if max(counts.values()) > MAX_STOICHIOMETRY:
        raise InputError(f"a reaction may move at most {MAX_STOICHIOMETRY} of one species")
    return counts
