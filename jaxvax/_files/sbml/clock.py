"""Time in a model that has no season: allowed only where a factor of zero cancels it."""

import enum
import functools
from collections.abc import Collection, Mapping

from ..._errors import InputError
from ..._model.expression import Node
from ..contents import Value
from .symbols import names_read, parse, reached


class _Kind(enum.IntEnum):
    ZERO = 0
    STEADY = 1
    TIMED = 2


def cancelling_zeros(formulas: Mapping[str, str], values: Mapping[str, Value]) -> list[str]:
    """Parameters that must stay 0 for the formulas, by label, not to change with time."""
    zeros = _zeros(formulas, values)
    if cause := changing(formulas, values):
        raise InputError(
            f"{cause}, but no `season` is given. If it is periodic, set `season` to its period. "
            "If not, add a [deadline], or fix the changing quantity under [parameters]"
        )
    for name in list(zeros):
        kind = _Classifier(values, set(zeros) - {name}).kind
        if all(kind(parse(text).tree) != _Kind.TIMED for text in formulas.values()):
            zeros.remove(name)
    return zeros


def changing(formulas: Mapping[str, str], values: Mapping[str, Value]) -> str | None:
    """Words for the first formula that changes with time, with the rules that make it do so."""
    kind = _Classifier(values, _zeros(formulas, values)).kind
    for label, text in formulas.items():
        if kind(parse(text).tree) == _Kind.TIMED:
            read = sorted(reached(names_read(text), values) & values.keys())
            causes = [
                repr(name)
                for name in read
                if "t" in names_read(values[name]) and kind(("name", name)) == _Kind.TIMED
            ]
            through = f", through {' and '.join(causes)}" if causes and causes != [label] else ""
            return f"{label} changes with time{through}"
    return None


def _zeros(formulas: Mapping[str, str], values: Mapping[str, Value]) -> list[str]:
    read = reached((name for text in formulas.values() for name in names_read(text)), values)
    return sorted(name for name in read if values.get(name) == 0)


class _Classifier:
    def __init__(self, values: Mapping[str, Value], zeros: Collection[str]) -> None:
        self._values, self._zeros = values, zeros
        self._named = functools.cache(self._of_name)

    def kind(self, node: Node) -> _Kind:
        form, label, *children = node
        if form == "number":
            return _Kind.STEADY if label else _Kind.ZERO
        if form == "name":
            return self._named(label)
        result, *others = map(self.kind, children)
        if form != "chain":
            return max(_Kind.STEADY, result, *others)
        for sign, other in zip(label, others, strict=True):
            if sign == "*" and _Kind.ZERO in (result, other):
                result = _Kind.ZERO
            elif sign != "/" or result != _Kind.ZERO:
                result = max(result, other)
        return result

    def _of_name(self, name: str) -> _Kind:
        value = self._values.get(name)
        if isinstance(value, str):
            return self.kind(parse(value).tree)
        return _Kind.TIMED if name == "t" else _Kind.ZERO if name in self._zeros else _Kind.STEADY
