"""Interval arithmetic on a formula's tree: bounds that hold at every point of a box.

(Moore, Interval Analysis, 1966.) The bounds may be too wide, and are never too narrow but for
rounding. As in the rates themselves, 0 times anything is 0, and so is 0/0 in an empty group. The
ends of an interval are arrays, so one pass serves many boxes, in NumPy or in JAX.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Scalar
from .expression import FUNCTIONS, Node, apply, is_sum
from .table import Table
from .transcribe import UNREAD


class Interval(NamedTuple):
    """All numbers from `low` to `high`."""

    low: Array
    high: Array

    @classmethod
    def of(cls, value: Any) -> "Interval":
        """An interval as it is, or the one that holds a single number."""
        return value if isinstance(value, Interval) else cls(value, value)

    @property
    def is_zero(self) -> Array:
        """Whether it holds 0 and nothing else."""
        return (self.low == 0) & (self.high == 0)

    @property
    def width(self) -> Array:
        """high - low."""
        return self.high - self.low

    @property
    def negated(self) -> "Interval":
        """The interval of -x."""
        return Interval(-self.high, -self.low)


ANYTHING = Interval(np.float64(-np.inf), np.float64(np.inf))
ZERO = Interval.of(np.float64(0))
"""The interval that holds only 0. Passing this very object spares the arithmetic."""
_ONE = Interval.of(np.float64(1))
_NOTHING = Interval(ANYTHING.high, ANYTHING.low)


class Box:
    """Bounds on formulas, where each name is a number or an `Interval`.

    `lookup` gives that for a name, a tree for a definition, and a table with its season for a
    table. A formula that reads no interval gives a plain number.
    """

    def __init__(self, lookup: Callable[[str], Any], xp: Any = np) -> None:
        self._lookup, self.xp = functools.cache(lookup), xp
        # By identity, since a tuple's hash walks the whole tree. Each entry keeps its node alive.
        self._values: dict[int, tuple[Node, Any]] = {}

    def bounds(self, node: Node) -> Interval:
        """The least and the greatest value of a tree."""
        with np.errstate(all="ignore"):
            return Interval.of(self._value(node))

    def slope(self, node: Node) -> Interval:
        """Bounds on the derivative in `t`, between any jumps."""
        with np.errstate(all="ignore"):
            return self._slope(node)

    def table(self, name: str) -> tuple[Table, Scalar | None]:
        """A table, and the season after which it repeats."""
        call = self._lookup(name)
        return call.func, call.keywords["season"]

    def _value(self, node: Node) -> Any:
        if node[0] == "number":
            return np.float64(node[1])
        if node[0] == "name":
            found = np.float64(np.pi) if node[1] == "pi" else self._lookup(node[1])
            return self._value(found) if type(found) is tuple else found
        if id(node) not in self._values:
            self._values[id(node)] = node, self._combined(node)
        return self._values[id(node)][1]

    def _combined(self, node: Node) -> Any:
        kind, label, *children = node
        if kind == UNREAD:
            return ANYTHING
        xp, values = self.xp, [self._value(child) for child in children]
        if not any(isinstance(value, Interval) for value in values):
            return apply(kind, label, values, self._lookup, xp)
        first, *rest = parts = [Interval.of(value) for value in values]
        if kind == "chain":
            for sign, part in zip(label, rest, strict=True):
                first = self._arithmetic(first, sign, part)
            return first
        if kind == "compare":
            tests = map(self._compared, label, parts, rest)
            return functools.reduce(self._times, tests)
        if kind == "power":
            return self._power(first, values[1])
        if label in ("min", "max"):
            return Interval(
                *(apply(kind, label, list(e), str, xp) for e in zip(*parts, strict=True))
            )
        if label == "where":
            return self._chosen(*parts)
        if label == "mod":
            return self._remainder(*parts)
        return self._function(label, first) if label in FUNCTIONS else self._tabled(label, first)[0]

    def _arithmetic(self, a: Interval, sign: str, b: Interval) -> Interval:
        if a is ZERO and (b is ZERO or sign in "*/"):
            return ZERO
        if sign in "*/":
            return self._times(a, b if sign == "*" else self._reciprocal(b))
        b = b if sign == "+" else b.negated
        return Interval(a.low + b.low, a.high + b.high)

    def _times(self, a: Interval, b: Interval) -> Interval:
        if a is ZERO or b is ZERO:
            return ZERO
        ends = (each[:1] if each.low is each.high else each for each in (a, b))
        pairs = itertools.product(*ends)
        return self._hull(*(self.xp.where((x == 0) | (y == 0), 0.0, x * y) for x, y in pairs))

    def _reciprocal(self, a: Interval) -> Interval:
        xp = self.xp
        return Interval(
            xp.where((a.low < 0) & (a.high >= 0) | a.is_zero, -np.inf, xp.divide(1, a.high)),
            xp.where((a.low <= 0) & (a.high > 0) | a.is_zero, np.inf, xp.divide(1, a.low)),
        )

    def _hull(self, *values: Array) -> Interval:
        xp = self.xp
        return Interval(*(functools.reduce(pick, values) for pick in (xp.minimum, xp.maximum)))

    def _where(self, condition: Array, a: Interval, b: Interval) -> Interval:
        return Interval(*(self.xp.where(condition, *ends) for ends in zip(a, b, strict=True)))

    def _compared(self, sign: str, a: Interval, b: Interval) -> Interval:
        def holds(sign: str, x: Array, y: Array) -> Array:
            return apply("compare", (sign,), [x, y], str, self.xp)

        if sign in (">", ">="):
            return self._compared(sign.replace(">", "<"), b, a)
        if sign == "==":
            return self._times(self._compared("<=", a, b), self._compared("<=", b, a))
        if sign == "!=":
            return self._arithmetic(_ONE, "-", self._compared("==", a, b))
        # Written so that a bound that is NaN leaves both outcomes possible.
        opposite = ">=" if sign == "<" else ">"
        return Interval(holds(sign, a.high, b.low), 1 - holds(opposite, a.low, b.high))

    def _chosen(self, test: Interval, then: Interval, otherwise: Interval) -> Interval:
        either = self._where((test.low > 0) | (test.high < 0), then, self._hull(*then, *otherwise))
        return self._where(test.is_zero, otherwise, either)

    def _power(self, base: Interval, exponent: Any) -> Interval:
        xp = self.xp
        if isinstance(exponent, Interval):
            return self._function("exp", self._times(exponent, self._function("log", base)))
        # A negative base has only whole powers.
        low = xp.where(exponent == xp.round(exponent), base.low, xp.maximum(base.low, 0.0))
        nearest = xp.clip(0.0, low, base.high)
        rising = self._hull(*(x ** abs(exponent) for x in (low, nearest, base.high)))
        return self._where(exponent < 0, self._reciprocal(rising), rising)

    def _remainder(self, a: Interval, b: Interval) -> Interval:
        xp, turns = self.xp, self._arithmetic(a, "/", b)
        whole = xp.floor(turns.low)
        within = self._arithmetic(a, "-", self._times(Interval.of(whole), b))
        return self._where(whole == xp.floor(turns.high), within, self._hull(0.0, *b))

    def _function(self, name: str, a: Interval) -> Interval:
        xp, function = self.xp, getattr(self.xp, name)
        if name == "abs":
            return self._hull(*map(abs, (*a, xp.clip(0.0, *a))))
        if name not in ("sin", "cos"):
            least = 0.0 if name in ("log", "sqrt") else -np.inf
            return Interval(*(function(xp.maximum(end, least)) for end in a))

        def misses(angle: float) -> Array:
            first, last = (xp.floor((end - angle) / (2 * np.pi)) for end in a)
            return (first == last) & xp.isfinite(a.width)

        top, ends = np.pi / 2 if name == "sin" else 0.0, self._hull(*map(function, a))
        return Interval(
            xp.where(misses(top + np.pi), ends.low, -1.0), xp.where(misses(top), ends.high, 1.0)
        )

    def _tabled(self, name: str, a: Interval) -> tuple[Interval, Interval]:
        """A table's values, and its slopes in its argument."""
        call, (table, season) = self._lookup(name), self.table(name)
        (first, early), (last, late) = (table._locate(end, season) for end in a)
        in_one_row = (first == last) & (late >= early)
        in_one_row &= (late - early >= a.width / 2) | (season is None)
        ends = self._hull(*map(call, a))
        values = self._where(in_one_row, ends, Interval(min(table.values), max(table.values)))
        slope = self.xp.where(a.width > 0, (call(a.high) - call(a.low)) / a.width, 0.0)
        return values, self._where(in_one_row, Interval.of(slope), ANYTHING)

    def _slope(self, node: Node) -> Interval:
        kind, label, *children = node
        if kind == "compare" or not isinstance(self._value(node), Interval):
            return ZERO
        if kind == "name":
            found = self._lookup(label)
            return self._slope(found) if type(found) is tuple else _ONE if label == "t" else ZERO
        if kind == UNREAD:
            return ANYTHING
        values, slopes = list(map(self.bounds, children)), list(map(self._slope, children))
        (a, *_), (da, *_), combine = values, slopes, self._arithmetic
        if kind == "chain":
            for sign, b, db in zip(label, values[1:], slopes[1:], strict=True):
                before, a = a, combine(a, sign, b)
                if is_sum(node):
                    da = combine(da, sign, db)
                elif sign == "*":
                    da = combine(self._times(da, b), "+", self._times(before, db))
                else:
                    da = combine(combine(da, "-", self._times(a, db)), "/", b)
            return da
        if label == "where":
            return self._chosen(a, *slopes[1:])
        if label in ("min", "max"):
            whole = self.bounds(node)
            loses = [(v.low > whole.high) | (v.high < whole.low) for v in values]
            ends = [self._where(out, _NOTHING, d) for out, d in zip(loses, slopes, strict=True)]
            lows, highs = zip(*ends, strict=True)
            return Interval(self._hull(*lows).low, self._hull(*highs).high)
        partials = self._partials(node, values)
        terms = map(self._times, partials, slopes)
        return functools.reduce(lambda a, b: combine(a, "+", b), terms)

    def _partials(self, node: Node, values: list[Interval]) -> list[Interval]:
        """The derivatives of a call or a power in each of its arguments."""
        (kind, label, *children), (a, *_), whole = node, values, self.bounds(node)
        xp, combine = self.xp, self._arithmetic
        if kind == "power":
            exponent = self._value(children[1])
            lower = combine(exponent, "-", _ONE) if isinstance(exponent, Interval) else exponent - 1
            in_base = self._times(values[1], self._power(a, lower))
            return [in_base, self._times(whole, self._function("log", a))]
        if label == "mod":
            return [_ONE, Interval(*map(xp.floor, combine(a, "/", values[1]))).negated]
        rules = {
            "exp": lambda: whole,
            "log": lambda: self._reciprocal(a),
            "sqrt": lambda: self._reciprocal(combine(whole, "+", whole)),
            "sin": lambda: self._function("cos", a),
            "cos": lambda: self._function("sin", a).negated,
            "tanh": lambda: combine(_ONE, "-", self._power(whole, 2.0)),
            "abs": lambda: Interval(*map(xp.sign, a)),
        }
        return [rules[label]() if label in rules else self._tabled(label, a)[1]]
