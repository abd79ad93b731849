"""Arithmetic from text, parsed against an allow-list and never executed."""

import ast
import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, suggest
from .._limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>{NAME})")
_TYPESET = str.maketrans({"\u2212": "-", "\u00d7": "*", "\u00b7": "*", "^": "**"})
_CHAINS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ROUNDING = 1e-14
"""Numbers that differ by this share compare as equal, so that 7 >= 0.07*100 holds."""
# The least and the most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 1000)),
    "mod": (2, 2),
    "where": (3, 3),
}

Node = tuple[Any, ...]
"""(kind, label, *children), where kind is number, name, call, chain, compare or power.

A chain is a sum or a product, and its label has the sign before each child but the first.
"""


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed formula. Two are equal when their texts are, so they share compiled code."""

    text: str
    tree: Node = dataclasses.field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str | float) -> "Expression":
        """Parse a formula, or raise an `InputError` that says what is wrong with it."""
        text = " ".join(text.split()) if isinstance(text, str) else repr(float(text))
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise InputError(f"an expression may have at most {MAX_EXPRESSION_LENGTH} characters")
        try:
            return cls(text, _Parser(text).tree)
        except InputError as error:
            shown = text if len(text) <= 80 else text[:77] + "..."
            raise InputError(f"in {shown!r}: {error}") from None

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The variables that it reads, and the tables that it calls."""
        found = {node[1] for node in walk(self.tree) if node[0] == "name"}
        return frozenset(found - {"pi"}) | self.tables

    @functools.cached_property
    def tables(self) -> frozenset[str]:
        """The names that it calls and that are not built-in functions."""
        return frozenset(n[1] for n in walk(self.tree) if n[0] == "call") - set(FUNCTIONS)

    def evaluate(
        self, lookup: Callable[[str], Any], xp: Any, memo: dict[Node, Any] | None = None
    ) -> Any:
        """The value in NumPy or `jax.numpy`. A shared `memo` shares subexpressions."""
        return evaluate(self.tree, lookup, xp, {} if memo is None else memo)


class _Parser:
    """Text to `Node`. Python's parser sees placeholders, so `lambda` is an ordinary name."""

    def __init__(self, text: str) -> None:
        self._tokens: list[Node] = []
        source = _TOKEN.sub(self._hold, text.translate(_TYPESET)).strip()
        stray = re.search(r"[^\w\s+\-*/(),<>=!]", source)
        if stray:
            raise InputError(f"{stray.group()!r} is not allowed in an expression")
        try:
            self.tree = self._convert(ast.parse(source, mode="eval").body, 0)
        except SyntaxError:
            raise InputError(
                "this is not a complete expression. Check the brackets, and write * for products"
            ) from None
        except (RecursionError, MemoryError):
            raise InputError("the expression is too long to parse; split it up") from None

    def _hold(self, match: re.Match[str]) -> str:
        number = match.group("number")
        self._tokens.append(("number", float(number)) if number else ("name", match.group()))
        return f" _{len(self._tokens) - 1} "

    def _convert(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_EXPRESSION_DEPTH:
            raise InputError(f"expressions may nest at most {MAX_EXPRESSION_DEPTH} deep")
        convert = functools.partial(self._convert, depth=depth + 1)
        match node:
            case ast.Name(id=placeholder):
                return self._tokens[int(placeholder[1:])]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return convert(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return ("chain", "-", ("number", 0.0), convert(operand))
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return ("power", "", convert(base), convert(exponent))
            case ast.BinOp(op=op) if type(op) in _CHAINS:
                # A long sum is a flat chain, so that its length does not count as depth.
                signs, rest = "", []
                same = ast.Add | ast.Sub if _CHAINS[type(op)] in "+-" else ast.Mult | ast.Div
                while isinstance(node, ast.BinOp) and isinstance(node.op, same):
                    signs += _CHAINS[type(node.op)]
                    rest.append(convert(node.right))
                    node = node.left
                goes_on = isinstance(node, ast.BinOp) and type(node.op) in _CHAINS
                first = self._convert(node, depth) if goes_on else convert(node)
                return ("chain", signs[::-1], first, *reversed(rest))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                signs = tuple(_COMPARISONS[type(op)] for op in ops)
                return ("compare", signs, *map(convert, [left, *rest]))
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                return _call(convert(function), [convert(a) for a in arguments])
        raise InputError(
            "only numbers, names, + - * / ^, comparisons and function calls are allowed "
            "(a decimal mark is a point, not a comma)"
        )


def _call(function: Node, arguments: list[Node]) -> Node:
    kind, name = function
    if kind != "name":
        raise InputError(f"write * between {name:g} and the bracket")
    least, most = FUNCTIONS.get(name, (1, 1))
    if least <= len(arguments) <= most:
        return ("call", name, *arguments)
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {name!r}. {suggest(name, FUNCTIONS)}")
    wanted = f"{least} or more" if most > least else str(least)
    raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}")


def is_sum(node: Node) -> bool:
    """Whether a tree adds or subtracts at its root."""
    return node[0] == "chain" and node[1][0] in "+-"


def terms(node: Node) -> list[tuple[int, Node]]:
    """The terms of a tree, through any brackets, each with its sign."""
    return _flattened(node, "+-")


def factors(node: Node) -> list[tuple[int, Node]]:
    """The factors of a tree, through any brackets, each with the exponent 1 or -1."""
    return _flattened(node, "*/")


def _flattened(node: Node, signs: str) -> list[tuple[int, Node]]:
    if node[0] != "chain" or node[1][0] not in signs:
        return [(1, node)]
    return [
        (inner if sign == signs[0] else -inner, part)
        for sign, child in zip(signs[0] + node[1], node[2:], strict=True)
        for inner, part in _flattened(child, signs)
    ]


def walk(node: Node) -> Iterator[Node]:
    """A tree and all its subtrees."""
    yield node
    for child in node[2:]:
        yield from walk(child)


@np.errstate(all="ignore")
def evaluate(node: Node, lookup: Callable[[str], Any], xp: Any, memo: dict[Node, Any]) -> Any:
    """The value of a tree, as in `Expression.evaluate`."""
    kind, label, *children = node
    if kind == "number":
        return np.float64(label)
    if kind == "name":
        return np.float64(np.pi) if label == "pi" else lookup(label)
    if node not in memo:
        values = [evaluate(child, lookup, xp, memo) for child in children]
        if kind == "compare":
            # A difference such as I/N - 0.3 has the rounding error of its terms.
            parts = (term for child in children for _, term in terms(child))
            size = sum(abs(evaluate(part, lookup, xp, memo)) for part in parts)
            memo[node] = _compare(label, values, size, xp)
        else:
            memo[node] = apply(kind, label, values, lookup, xp)
    return memo[node]


def apply(kind: str, label: Any, values: list[Any], lookup: Callable[[str], Any], xp: Any) -> Any:
    """One node of a tree, from the values of its children."""
    if kind == "chain":
        result = values[0]
        for sign, value in zip(label, values[1:], strict=True):
            result = _OPERATORS[sign](result, value)
        return result
    if kind == "compare":
        return _compare(label, values, sum(map(abs, values)), xp)
    if kind == "power":
        base, exponent = values
        # An integer power has finite derivatives at zero, which a real one lacks.
        whole = isinstance(exponent, np.float64) and exponent.is_integer() and abs(exponent) < 64
        return base ** (int(exponent) if whole else exponent)
    if label in ("min", "max"):
        return functools.reduce(getattr(xp, label + "imum"), values)
    if label == "where":
        return xp.where(values[0] != 0, *values[1:])
    if label in ("sin", "cos") and xp is jnp:
        # XLA takes these for cheap, and would call them again for every entry of a Jacobian.
        # A quotient it computes once.
        return getattr(xp, label)(*values) / jax.lax.stop_gradient(0 * values[0] + 1)
    return getattr(xp, label)(*values) if label in FUNCTIONS else lookup(label)(*values)


def _compare(signs: tuple[str, ...], values: list[Any], size: Any, xp: Any) -> Any:
    """1 where a chain of comparisons holds, and 0 elsewhere."""
    slack, holds = xp.where(size < np.inf, _ROUNDING * size, 0.0), True
    for sign, a, b in zip(signs, values, values[1:], strict=False):
        at_least, at_most = a >= b - slack, a <= b + slack
        tests = {"<": a < b - slack, ">": a > b + slack, "<=": at_most, ">=": at_least}
        holds = holds & (tests | {"==": at_least & at_most, "!=": ~(at_least & at_most)})[sign]
    return xp.where(holds, 1.0, 0.0)
