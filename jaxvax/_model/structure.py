"""What the rates' trees say, whatever the numbers: where they switch, and how time enters."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Scalar
from .expression import FUNCTIONS, Node, factors, is_sum, walk
from .intervals import ZERO, Box, Interval
from .network import Network
from .transcribe import UNREAD

_ZERO, _ONE = ("number", 0.0), ("number", 1.0)
_STATE = frozenset({"species", "control", UNREAD})


class Switch(NamedTuple):
    """A formula changes its form where `gap` passes a level."""

    place: str
    """The first reaction that has it."""
    gap: Node
    levels: str
    """`mod` for the whole numbers, a table's name for its knots, and otherwise empty for 0."""
    jumps: bool
    """Whether the value may jump there. Otherwise only its slope does."""
    roles: frozenset[str]
    """Those of the names that `gap` reads."""

    @property
    def in_time(self) -> bool:
        """Whether it happens at times that the parameters fix."""
        return "t" in self.roles and not self.roles & _STATE

    def level_below(self, gap: Array, box: Box) -> Array:
        """The greatest level that is not above `gap`, or minus infinity."""
        if not self.levels:
            return box.xp.where(gap >= 0, 0.0, -np.inf)
        if self.levels == "mod":
            return box.xp.floor(gap)
        table, season = box.table(self.levels)
        turns, knots = 0.0, box.xp.array([-np.inf, *table.knots])
        if season is not None:
            turns = season * box.xp.floor(gap / season)
            knots = box.xp.array([max(table.knots, default=-np.inf) - season, *table.knots])
        return turns + knots[box.xp.searchsorted(knots[1:], gap - turns, side="right")]

    def is_open(self, box: Box) -> Array:
        """Whether it may happen within a box."""
        gap = box.bounds(self.gap)
        with np.errstate(all="ignore"):
            return ~((gap.width == 0) | (self.level_below(gap.high, box) < gap.low))


class Structure:
    """The trees of one network's rates and doses, read through their definitions."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.rates = [network.tree(reaction.rate) for reaction in network.reactions]
        self._places = {network.label(index): tree for index, tree in enumerate(self.rates)}
        for control, doses in zip(network.controls, network.doses, strict=True):
            if doses is not None:
                self._places[f"doses of {control}"] = network.tree(doses)
        self._roles_of_name = functools.cache(self._find_roles)
        self._degree_of_name = functools.cache(self._find_degree)

    def box(
        self,
        theta: Array,
        *,
        x: Sequence[Any] = (),
        t: Any = None,
        u: Sequence[Any] = (),
        size: Scalar | None = None,
        xp: Any = np,
    ) -> Box:
        """Bounds on formulas. The arguments are those of `Network.evaluate`, or intervals."""
        network = self.network
        plain = network.scope(x, t, u, theta, size)[1]

        def lookup(name: str) -> Any:
            role, index = network.places.get(name, ("", 0))
            if role == "species" and isinstance(x[index], Interval):
                unit = plain("N") if network.in_counts else 1.0
                return x[index] if x[index] is ZERO else Interval(*(unit * e for e in x[index]))
            return self._defined(name) or plain(name)

        return Box(lookup, xp)

    def roles(self, tree: Node) -> frozenset[str]:
        """The roles of the names that a tree reads, with `t` and `UNREAD` as roles of their own."""
        names = {node[1] for node in walk(tree) if node[0] == "name"}
        own = frozenset([UNREAD] if tree[0] == UNREAD else [])
        return own.union(*map(self._roles_of_name, names))

    @functools.cached_property
    def unread(self) -> dict[int, frozenset[str]]:
        """The reactions with a Python function that could not be read, each with its roles."""
        formulas = [*self.rates, *(self.network.tree(f) for _, f in self.network.definitions)]
        if not any(tree[0] == UNREAD for tree in formulas):
            return {}
        roles = enumerate(map(self.roles, self.rates))
        return {reaction: own for reaction, own in roles if UNREAD in own}

    @functools.cached_property
    def switches(self) -> list[Switch]:
        """Every comparison, `mod`, table, `abs`, `min` and `max` that is not a constant."""
        return self.switches_in(self._places)

    def switches_in(self, places: dict[str, Node]) -> list[Switch]:
        """The same for other trees, by the name of their place."""
        found: dict[tuple[Node, str, bool], Switch] = {}
        for place, node in self.subtrees(places):
            for gap, levels, jumps in _switches_at(node):
                if levels in dict(self.network.tables):
                    table = dict(self.network.tables)[levels]
                    jumps = table.interpolation == "step" or "species" not in self.roles(gap)
                if (gap, levels, jumps) not in found:
                    found[gap, levels, jumps] = Switch(place, gap, levels, jumps, self.roles(gap))
        return [switch for switch in found.values() if switch.roles & {"t", *_STATE}]

    def subtrees(self, places: dict[str, Node]) -> Iterator[tuple[str, Node]]:
        """Every node of some trees and of the definitions that they read, each with its place."""
        seen = set()
        for place, tree in places.items():
            waiting = [tree]
            while waiting:
                for node in walk(waiting.pop()):
                    yield place, node
                    if node[0] == "name" and node[1] not in seen:
                        seen.add(node[1])
                        waiting += filter(None, [self._defined(node[1])])

    @functools.cached_property
    def time_courses(self) -> list[Node]:
        """The largest parts of the rates that depend on time and on no species or control."""
        timed = (self.rates[index] for index in self.network.reactions_with("t"))
        return list(dict.fromkeys(self._time_courses(timed, set())))

    def is_affine(self, reaction: int) -> bool:
        """Whether a rate is proved to be a + b . u. A factor max(a + b . u, 0) counts as such.

        The schedule is kept within the cap at which that factor reaches 0.
        """
        parts = [
            (sign, _without_floor(factor) if sign > 0 else factor)
            for sign, factor in factors(self.rates[reaction])
        ]
        return self._degree(_joined(parts, "*/", _ONE)) <= 1

    def _time_courses(self, trees: Iterable[Node], seen: set[str]) -> Iterator[Node]:
        for tree in trees:
            kind, label, *children = tree
            roles = self.roles(tree)
            if "t" not in roles or kind == UNREAD:
                continue
            if not roles & _STATE:
                yield tree
            elif kind == "name" and label not in seen:
                seen.add(label)
                yield from self._time_courses(filter(None, [self._defined(label)]), seen)
            elif kind == "chain":
                signs, unit = ("+-", _ZERO) if is_sum(tree) else ("*/", _ONE)
                parts = zip(
                    [1, *(1 if s == signs[0] else -1 for s in label)], children, strict=True
                )
                parts = [(sign, part, bool(self.roles(part) & _STATE)) for sign, part in parts]
                free = _joined([(s, part) for s, part, mixed in parts if not mixed], signs, unit)
                yield from self._time_courses([free, *(p for _, p, mixed in parts if mixed)], seen)
            else:
                yield from self._time_courses(children, seen)

    def _defined(self, name: str) -> Node | None:
        formula = self.network.definition(name)
        return None if formula is None else self.network.tree(formula)

    def _find_roles(self, name: str) -> frozenset[str]:
        if tree := self._defined(name):
            return self.roles(tree)
        return frozenset(self.network.places.get(name, (name,))[:1])

    def _find_degree(self, name: str) -> int:
        tree = self._defined(name)
        return self._degree(tree) if tree else int(name in self.network.controls)

    def _degree(self, node: Node) -> int:
        """In the controls. 2 stands for anything that is not affine."""
        kind, label, *children = node
        if kind == "name":
            return self._degree_of_name(label)
        degrees = list(map(self._degree, children))
        if not any(degrees):
            return 0
        if is_sum(node) or (label == "where" and not degrees[0]):
            return max(degrees)
        if kind == "chain":
            return degrees[0] + sum(
                degree * (1 if sign == "*" else 2)
                for sign, degree in zip(label, degrees[1:], strict=True)
            )
        return degrees[0] if kind == "power" and children[1] == _ONE else 2


structure_of = functools.lru_cache(maxsize=16)(Structure)


def _switches_at(node: Node) -> Iterator[tuple[Node, str, bool]]:
    """The gap, the levels and whether it jumps, for each switch at a tree's root."""
    if node[0] not in ("compare", "call"):
        return
    kind, label, *children = node
    if kind == "compare":
        yield from ((("chain", "-", *pair), "", True) for pair in itertools.pairwise(children))
    elif label in ("min", "max"):
        pairs = itertools.combinations(children, 2)
        yield from ((("chain", "-", *pair), "", False) for pair in pairs)
    elif label == "mod":
        yield ("chain", "/", *children), label, True
    elif label == "abs":
        yield children[0], "", False
    elif label == "where":
        if children[0][0] != "compare":
            yield children[0], "", True
    elif label not in FUNCTIONS:
        yield children[0], label, True


def _without_floor(node: Node) -> Node:
    if node[:2] == ("call", "max") and len(node) == 4 and _ZERO in node[2:]:
        return node[2] if node[3] == _ZERO else node[3]
    return node


def _joined(parts: list[tuple[int, Node]], signs: str, unit: Node) -> Node:
    """The sum or the product of some trees, each with its sign or its exponent."""
    label = "".join(signs[0] if sign > 0 else signs[1] for sign, _ in parts)
    return ("chain", label, unit, *(part for _, part in parts)) if parts else unit
