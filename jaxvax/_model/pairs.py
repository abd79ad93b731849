"""Rates that count pairs or triples of individuals, such as X*(X - 1).

With X = N x, the falling factorial X (X - 1) ... (X - k + 1) is (N x)^k to leading order, and
only that order enters the Hamiltonian. The chain at a given size needs the rate as it is
written. So each "- 1" is marked as one individual, who counts for nothing in the limit.
"""

from collections.abc import Callable

from .expression import Node, factors, is_sum, terms

INDIVIDUAL = "<individual>"
"""A name that no model can have, whose value is 1 in the chain at N and 0 in the limit."""

Counted = Callable[[str], frozenset[str]]
"""The species whose total a name stands for; none if it is something else."""

_ZERO = ("number", 0.0)


def mark_individuals(node: Node, counted: Counted, in_counts: bool) -> Node:
    """The tree with `INDIVIDUAL` as a factor of each number that stands for individuals.

    That is the k of a factor (C - k), where C is a count and k other factors count some of C:
    the product then picks distinct individuals. The threshold in X*(X - 20) is left alone.
    """

    def mark(node: Node, picked: tuple[frozenset[str], ...] = ()) -> Node:
        kind, label, *children = node
        if not children:
            return node
        if is_sum(node):
            return ("chain", label, *mark_terms(node, picked))
        if kind == "chain":
            picked = picked or tuple(count(f) for sign, f in factors(node) if sign > 0)
            return (kind, label, *(mark(child, picked) for child in children))
        picked = picked if label == "max" else ()
        return (kind, label, *(mark(child, picked if is_sum(child) else ()) for child in children))

    def mark_terms(node: Node, picked: tuple[frozenset[str], ...]) -> list[Node]:
        _, label, *children = node
        first, last = children[0], children[-1]
        if in_counts and label == "-" and species_in(last, counted) and _is_square(first, last):
            return [first, _as_individuals(last)]
        whole = count(node)
        others = sum(bool(part) and part <= whole for part in picked) - (whole in picked)
        if label[-1] == "-" and 0 < _whole_number(last, in_counts) <= others:
            return [*children[:-1], _as_individuals(last)]
        return [mark(child) for child in children]

    def count(node: Node) -> frozenset[str]:
        """The species in C, C - k or max(C - k, 0)."""
        if node[:2] == ("call", "max") and len(node) == 4 and _ZERO in node[2:]:
            *_, first, second = node
            return count(first if second == _ZERO else second)
        if is_sum(node) and node[1][-1] == "-" and _whole_number(node[-1], in_counts):
            _, signs, *kept = node[:-1]
            node = ("chain", signs[:-1], *kept) if len(kept) > 1 else kept[0]
        return species_in(node, counted)

    return mark(node)


def species_in(node: Node, counted: Counted) -> frozenset[str]:
    """The species that a tree adds up; none if it is anything but such a sum."""
    parts = [
        counted(term[1]) if sign > 0 and term[0] == "name" else None for sign, term in terms(node)
    ]
    return frozenset().union(*filter(None, parts)) if all(parts) else frozenset()


def _whole_number(node: Node, in_counts: bool) -> float:
    """k, if the tree is k individuals: k in counts, or k/N in fractions. Otherwise 0."""
    if not in_counts:
        node = node[2] if node[:2] == ("chain", "/") and node[3] == ("name", "N") else _ZERO
    return node[1] if node[0] == "number" and node[1].is_integer() else 0.0


def _is_square(node: Node, of: Node) -> bool:
    return node in (("power", "", of, ("number", 2.0)), ("chain", "*", of, of))


def _as_individuals(node: Node) -> Node:
    return ("chain", "*", node, ("name", INDIVIDUAL))
