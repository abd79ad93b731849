"""A formula multiplied out into terms, each of one sign."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from ..._errors import InputError
from ..._limits import MAX_REACTIONS
from ..._model.expression import Node, factors, is_sum, terms
from .constants import Constants
from .symbols import names_read, parse, text_of

_ONE: Node = ("number", 1.0)


class Term(NamedTuple):
    """A signed product. Equal products compare equal, whatever the order of their factors."""

    sign: int
    above: tuple[Node, ...] = ()
    below: tuple[Node, ...] = ()

    def times(self, other: "Term") -> "Term":
        """The product, without the factors that cancel."""
        above, below = Counter(self.above + other.above), Counter(self.below + other.below)
        parts = (sorted(p.elements(), key=text_of) for p in (above - below, below - above))
        return Term(self.sign * other.sign, *map(tuple, parts))

    def over(self, other: "Term") -> "Term":
        """The quotient."""
        return self.times(Term(other.sign, other.below, other.above))

    def only(self, keeps: Callable[[Node], bool]) -> "Term":
        """The product of some of its factors."""
        return Term(1).times(Term(1, *(tuple(filter(keeps, p)) for p in (self.above, self.below))))

    @property
    def text(self) -> str:
        """The formula of its size."""
        signs = "*" * len(self.above[1:]) + "/" * len(self.below)
        parts = (*(self.above or [_ONE]), *self.below)
        return text_of(("chain", signs, *parts) if signs else parts[0])

    def reads(self, names: Collection[str]) -> bool:
        """Whether one of these names is in its numerator."""
        return any(name in names for part in self.above for name in names_read(text_of(part)))


def total(parts: Iterable[Term]) -> str:
    """The formula of the sum of the terms' sizes."""
    return " + ".join(term.text for term in parts)


class Expander:
    """Multiplies out formulas, with the rules that read the state written in.

    Two kinds of sum stay whole: a share such as 1 - p, and one that follows the time alone, such
    as 1 + a*cos(t). Their parts are no events.
    """

    def __init__(
        self, rules: Mapping[str, str], state: Collection[str], constants: Constants
    ) -> None:
        self._rules, self._state, self._constants = rules, state, constants
        self._expand = functools.cache(self._of_node)

    def terms(self, formula: str) -> list[Term]:
        """The terms of a formula, by the signs that its constants have now."""
        return [self._by_value(term) for term in self._expand(parse(formula).tree)]

    def _of_node(self, node: Node) -> list[Term]:
        kind, label, *children = node
        if kind == "number" and label in (0, 1):
            return [Term(1)] if label else []
        if kind == "name" and label in self._rules and label in self._state:
            return self._expand(parse(self._rules[label]).tree)
        if is_sum(node) and not self._stays_whole(node):
            return [
                t._replace(sign=s * t.sign) for s, part in terms(node) for t in self._expand(part)
            ]
        if kind == "power" and children[1] == ("number", 2.0) and children[0][0] == "name":
            return self._expand(("chain", "*", children[0], children[0]))
        if kind != "chain" or is_sum(node):
            return [Term(1, (node,))]
        product = [Term(1)]
        for exponent, part in factors(node):
            parts = self._expand(part) if exponent > 0 else [Term(1, (), (part,))]
            if len(product) * len(parts) > MAX_REACTIONS:
                raise InputError(f"multiplied out, it has over {MAX_REACTIONS} terms")
            product = [a.times(b) for a in product for b in parts]
        return product

    def _stays_whole(self, node: Node) -> bool:
        parts = [(sign, part) for sign, part in terms(node) if part != ("number", 0.0)]
        if len(parts) < 2 or any(name in self._state for name in names_read(text_of(node))):
            return False
        is_share = [part for sign, part in parts if sign > 0] == [_ONE]
        return is_share or not self._constants.is_constant(node)

    def _by_value(self, term: Term) -> Term:
        def turned(parts: tuple[Node, ...]) -> list[bool]:
            known = self._constants
            return [known.is_constant(part) and known.value(part) < 0 for part in parts]

        def positive(parts: tuple[Node, ...]) -> tuple[Node, ...]:
            pairs = zip(parts, turned(parts), strict=True)
            return tuple(("chain", "-", ("number", 0.0), p) if turn else p for p, turn in pairs)

        sign = math.prod(-1 for turn in turned(term.above + term.below) if turn)
        return Term(sign * term.sign, positive(term.above), positive(term.below))
