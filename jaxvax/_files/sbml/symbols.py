"""Questions about the names in formulas, and their replacement."""

import functools
import re
from collections.abc import Iterable, Mapping

from ..._model.expression import NAME, Expression, Node, is_sum
from ..._model.names import closure
from ..contents import Value

# Neither the exponent of a number nor a function that is being called.
_SYMBOL = re.compile(rf"(?<![\w.]){NAME}(?![\w(])")

parse = functools.lru_cache(maxsize=16384)(Expression.parse)


def names_read(value: Value) -> frozenset[str]:
    """The names in a formula."""
    return parse(value).names if isinstance(value, str) else frozenset()


def substitute(text: str, texts: Mapping[str, str]) -> str:
    """The text with some names replaced."""
    return _SYMBOL.sub(lambda match: texts.get(match[0], match[0]), text) if texts else text


def substitute_all(values: Mapping[str, Value], texts: Mapping[str, str]) -> dict[str, Value]:
    """`substitute` in each value that is a formula."""
    return {k: substitute(v, texts) if isinstance(v, str) else v for k, v in values.items()}


def reached(roots: Iterable[str], values: Mapping[str, Value]) -> set[str]:
    """The roots, the names that their formulas read, and so on."""
    return closure(roots, {name: names_read(value) for name, value in values.items()})


def readers(roots: Iterable[str], values: Mapping[str, Value]) -> set[str]:
    """The roots, the names whose formulas read them, and so on."""
    read_by: dict[str, list[str]] = {}
    for name, value in values.items():
        for other in names_read(value):
            read_by.setdefault(other, []).append(name)
    return closure(roots, read_by)


@functools.lru_cache(maxsize=16384)
def text_of(node: Node) -> str:
    """A tree as a formula."""
    kind, label, *children = node
    if not children:
        return label if kind == "name" else repr(label).removesuffix(".0")
    if kind == "call":
        return f"{label}({', '.join(map(text_of, children))})"
    texts = [text_of(c) if _binding(c) > _binding(node) else f"({text_of(c)})" for c in children]
    if is_sum(node) and label[0] == "-" and children[0] == ("number", 0.0):
        label, texts = label[1:], [f"-{texts[1]}", *texts[2:]]
    gap = " " * (_binding(node) < 2)
    pairs = zip("^" if kind == "power" else label, texts[1:], strict=True)
    return texts[0] + "".join(f"{gap}{sign}{gap}{text}" for sign, text in pairs)


def _binding(node: Node) -> int:
    return 1 if is_sum(node) else {"compare": 0, "chain": 2, "power": 3}.get(node[0], 4)
