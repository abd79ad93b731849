"""Whether a formula repeats after a time T, decided from its tree.

No probe can tell, as a rate may change after any number of seasons. Each subtree is instead
shown to obey f(t + T) = sign f(t) + shift: `t` has the shift T, and a sine, a cosine or `mod`
removes a shift that is a whole number of its own periods.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._types import Scalar
from .expression import FUNCTIONS, Expression, Node, apply, is_sum

_ROUNDING = 1e-9


class _Law(NamedTuple):
    sign: int = 1
    """0 if no law is known."""
    shift: float = 0.0
    value: float | None = None
    """Of a constant."""
    start: float | None = None
    """The value at t = 0, of a straight line in t."""

    @property
    def repeats(self) -> bool:
        return self.sign == 1 and not self.shift


_PERIODIC, _UNKNOWN = _Law(), _Law(0)


def repeats_after(
    period: float, parameters: Mapping[str, Scalar], definition: Callable[[str], object] = {}.get
) -> Callable[[Expression], bool]:
    """A test of formulas. Other names, such as species and Python functions, count as periodic."""

    @functools.cache
    def named(name: str) -> _Law:
        if name == "t":
            return _Law(1, period, start=0.0)
        if name in parameters or name == "pi":
            return _constant(parameters.get(name, math.pi))
        formula = definition(name)
        return law(formula.tree) if isinstance(formula, Expression) else _PERIODIC

    def law(node: Node) -> _Law:
        kind, label, *children = node
        if not children:
            return _constant(label) if kind == "number" else named(label)
        parts = list(map(law, children))
        if kind == "call" and label not in FUNCTIONS:
            return _wrapped(parts[0], period)
        if all(part.value is not None for part in parts):
            return _constant(apply(kind, label, [np.float64(p.value) for p in parts], named, np))
        if kind == "chain":
            result, combine = parts[0], _add if is_sum(node) else _multiply
            for sign, part in zip(label, parts[1:], strict=True):
                result = combine(result, part, sign)
            return result
        found = _compare(label, parts) if kind == "compare" else _call(label or kind, parts)
        return found or (_PERIODIC if all(part.repeats for part in parts) else _UNKNOWN)

    return np.errstate(all="ignore")(lambda formula: law(formula.tree).repeats)


def _constant(value: Scalar) -> _Law:
    return _Law(value=float(value), start=float(value))


def _add(a: _Law, b: _Law, sign: str) -> _Law:
    b = _scaled(b, -1.0) if sign == "-" else b
    if 0 in (a.value, b.value):
        return b if a.value == 0 else a
    if a.sign != b.sign:
        return _UNKNOWN
    shift = 0.0 if math.isclose(a.shift, -b.shift, rel_tol=_ROUNDING) else a.shift + b.shift
    start = None if a.start is None or b.start is None else a.start + b.start
    return _Law(a.sign, shift, None if shift else start, start)


def _multiply(a: _Law, b: _Law, sign: str) -> _Law:
    if b.value is not None:
        return _scaled(a, b.value if sign == "*" else float(np.divide(1, b.value)))
    if a.value == 0 or (a.value is not None and sign == "*"):
        return _scaled(b, a.value)
    return _UNKNOWN if a.shift or b.shift else _Law(a.sign * b.sign)


def _scaled(a: _Law, factor: float) -> _Law:
    if not factor:
        return _constant(0)
    value, start = (None if x is None else x * factor for x in (a.value, a.start))
    return _Law(a.sign, a.shift and a.shift * factor, value, start)


def _wrapped(a: _Law, period: float) -> _Law:
    """The law of a function of `a` that has this period."""
    turns = float(np.divide(a.shift, period))
    is_whole = math.isfinite(turns) and abs(turns - round(turns)) <= _ROUNDING * abs(turns)
    return _PERIODIC if a.sign == 1 and is_whole else _UNKNOWN


def _compare(signs: tuple[str, ...], parts: list[_Law]) -> _Law | None:
    """A line in t that is past its threshold from the start, as in t >= 0, gives a constant."""
    gap = _add(parts[0], parts[1], "-")
    if len(parts) == 2 and gap.shift and gap.start is not None and gap.start * gap.shift >= 0:
        return _constant(apply("compare", signs, [np.float64(gap.shift), 0.0], str, np))
    return _PERIODIC if len(parts) == 2 and gap.repeats else None


def _call(name: str, parts: list[_Law]) -> _Law | None:
    first, last = parts[0], parts[-1]
    if name == "where":
        if first.value is not None:
            return parts[1] if first.value else last
        return last if last.value is not None and last == parts[1] else None
    if name == "mod" and first.shift and last.value:
        return _wrapped(first, last.value)
    if name in ("sin", "cos") and first.shift:
        whole, half = _wrapped(first, 2 * math.pi), _wrapped(first, math.pi)
        return whole if whole.repeats else _Law(-half.sign)
    if name == "power" and (last.value == 0 or first.value == 1):
        return _constant(1)
    if first.sign == -1 and name == "power" and last.value and last.value.is_integer():
        return first if last.value % 2 else _PERIODIC
    if first.sign == -1 and name in ("abs", "cos", "sin", "tanh"):
        return _PERIODIC if name in ("abs", "cos") else first
    return None
