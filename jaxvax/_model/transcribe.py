"""A Python function's arithmetic as an expression's tree, so that both are read in one way.

The function is traced once, on scalars. If it uses arrays, loops or any operation that expressions
lack, its tree is a single node of the kind `UNREAD`, of which nothing can be proved.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .._types import Array, is_traced
from .expression import Node, walk

UNREAD = "unread"
"""The kind of a node whose children are the names that it reads, and whose value is unknown."""

_ZERO, _ONE = ("number", 0.0), ("number", 1.0)
_TABLE = "table:"
"""Starts the name of the traced call that stands for a table."""
_MOST_NODES = 20_000
"""A value that is used twice appears twice in the tree, which can grow exponentially."""


def _chain(sign: str) -> Callable[..., Node]:
    return lambda a, b: ("chain", sign, a, b)


def _call(name: str) -> Callable[..., Node]:
    return lambda *arguments: ("call", name, *arguments)


def _compare(sign: str) -> Callable[..., Node]:
    return lambda a, b: ("compare", (sign,), a, b)


def _power(exponent: float) -> Callable[..., Node]:
    return lambda a: ("power", "", a, ("number", float(exponent)))


_add, _less, _exp = _chain("+"), _chain("-"), _call("exp")
_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_RULES: dict[str, Callable[..., Node]] = {
    **{name: _call(name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
    **{name: _compare(sign) for name, sign in _SIGNS.items()},
    **dict.fromkeys(("convert_element_type", "copy"), lambda a: a),
    "add": _add,
    "sub": _less,
    "mul": _chain("*"),
    "div": _chain("/"),
    "min": _call("min"),
    "max": _call("max"),
    "remainder": _call("mod"),
    "square": _power(2),
    "pow": lambda a, b: ("power", "", a, b),
    "neg": lambda a: _less(_ZERO, a),
    "expm1": lambda a: _less(_exp(a), _ONE),
    "log1p": lambda a: ("call", "log", _add(_ONE, a)),
    "logistic": lambda a: ("chain", "/", _ONE, _add(_ONE, _exp(_less(_ZERO, a)))),
    "floor": lambda a: _less(a, ("call", "mod", a, _ONE)),
    "sign": lambda a: _less(_compare(">")(a, _ZERO), _compare("<")(a, _ZERO)),
    "select_n": lambda test, otherwise, then: ("call", "where", test, then, otherwise),
}
_LOGIC: dict[str, Callable[..., Node]] = {
    "and": _chain("*"),
    "or": lambda a, b: _less(_add(a, b), ("chain", "*", a, b)),
    "not": lambda a: _less(_ONE, a),
}


class _Unreadable(Exception):
    """The function does something that an expression cannot."""


def transcribe(
    function: Callable[[Callable[[str], Any]], Any], names: Collection[str], tables: Collection[str]
) -> Node:
    """The tree of `function(lookup)`, which reads some `names`. Those in `tables` are called."""
    scalars = sorted(set(names) - set(tables))

    def traced(*values: Array) -> Array:
        def lookup(name: str) -> Any:
            def table(time: Array) -> Array:
                return time + 0.0

            table.__name__ = _TABLE + name
            return jax.jit(table) if name in tables else values[scalars.index(name)]

        return jnp.asarray(function(lookup), float)

    leaves = [("name", name) for name in scalars]
    try:
        tree = _tree_of(jax.make_jaxpr(traced)(*np.ones(len(scalars))), leaves)[0]
    except _Unreadable:
        return (UNREAD, "", *leaves)
    too_large = any(count > _MOST_NODES for count, _ in enumerate(walk(tree)))
    return (UNREAD, "", *leaves) if too_large else tree


def _tree_of(program: Any, inputs: list[Node]) -> list[Node]:
    """The trees of a closed jaxpr's outputs."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= dict(zip(jaxpr.constvars, map(_number, program.consts), strict=True))

    def read(atom: Any) -> Node:
        return _number(atom.val) if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for step in jaxpr.eqns:
        if any(variable.aval.shape for variable in step.outvars):
            raise _Unreadable
        known |= dict(zip(step.outvars, _results(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(step: Any, arguments: list[Node]) -> list[Node]:
    name, options = step.primitive.name, step.params
    kinds = [np.dtype(atom.aval.dtype).kind for atom in (*step.invars, *step.outvars)]
    if name == "jit" and options["name"].startswith(_TABLE):
        return [("call", options["name"].removeprefix(_TABLE), *arguments)]
    if name == "jit" and options["name"] == "remainder":
        return [_RULES["remainder"](*arguments)]
    if name in ("jit", "custom_jvp_call"):
        return _tree_of(options.get("jaxpr") or options["call_jaxpr"], arguments)
    if name == "integer_pow":
        return [_power(options["y"])(*arguments)]
    if name in _LOGIC and set(kinds) == {"b"}:
        return [_LOGIC[name](*arguments)]
    if name == "convert_element_type" and kinds[-1] == "b":
        return [_compare("!=")(*arguments, _ZERO)]
    truncates = kinds[-1] != "f" and (name == "div" or (name not in _SIGNS and "f" in kinds))
    if name not in _RULES or truncates or (name == "select_n" and kinds[0] != "b"):
        raise _Unreadable
    return [_RULES[name](*arguments)]


def _number(value: Any) -> Node:
    if is_traced(value) or np.ndim(value):
        raise _Unreadable
    return ("number", float(value))
