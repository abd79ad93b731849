"""Index notation for towns, ages and other groups, written out as ordinary names and formulas.

    groups       town = ["north", "south"]
    reaction     S[town] -> I[town] ; S[town]*sum(mixing[town, j]*I[j] for j in town)
    written out  S_north -> I_north ; S_north*(mixing_north_north*I_north + mixing_north_south*...)

A group's name is an index over it, and `j in town` declares another.
"""

import functools
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from .._errors import InputError, located, suggest
from .._limits import MAX_ENTRIES
from .expression import NAME
from .groups import Groups, Labels, by_position

_Bound = Mapping[str, tuple[Labels, int]]
"""For each index, the labels that it runs over and its present position."""

_INDEXED = re.compile(rf"(?<![\w.])(\d*)({NAME})(?:\s*\[([^\[\]]*)\])?")
_INDEX = re.compile(rf"\s*(\w+)\s*(?:([+-]\s*\d{{1,6}})|\sin\s+({NAME}))?\s*")
_SUM = re.compile(r"(?<![\w.])sum\s*\(")
_FOR = re.compile(rf"\bfor\s+({NAME})\s+in\s+({NAME})\s*$")
_MAX_TERMS = 4 * MAX_ENTRIES
"""Of all the sums in one part of a model. Nested sums grow exponentially."""


class _PastTheEnd(InputError):
    """An index such as `age + 1` has left its group."""


class Writer:
    """Writes out the parts of one model. `indices` collects the names that serve as indices."""

    def __init__(self, groups: Groups) -> None:
        self._groups, self._terms = groups, 0
        self._known = {label for _, labels in groups.sets for label in labels}
        self.indices = set(dict(groups.sets))

    def reactions(self, line: str) -> Iterator[str]:
        """One line for each group. Those that leave the groups or change nothing are left out."""
        equation, mark, rate = line.partition(";")
        axes = dict(self._free(line))
        for bound in self._each(list(axes.items())):
            try:
                written = self._fill(equation, bound)
            except _PastTheEnd:
                continue
            before, _, after = "".join(written.split()).partition("->")
            if not axes or before != after:
                yield f"{written}{mark}{self.formula(rate, bound)}"

    def entries(self, table: Mapping[str, Any], place: str = "") -> dict[str, Any]:
        """A table with a plain key for each entry. Keys with fewer indices override the others."""
        found: dict[str, tuple[int, str, Any]] = {}
        for key, value in table.items():
            with located(f"{place}{key}"):
                rank = len(self.axes(key))
                for name, entry in self._spread(key, value):
                    if name in found and found[name][0] == rank:
                        raise InputError(f"{name} is also given by {found[name][1]}")
                    if name not in found or rank < found[name][0]:
                        found[name] = rank, key, entry
                if len(found) > MAX_ENTRIES:
                    raise InputError(f"written out, there may be at most {MAX_ENTRIES:,} names")
        return {name: entry for name, (_, _, entry) in found.items()}

    def formula(self, text: Any, bound: _Bound | None = None) -> Any:
        """A formula with its sums and indices written out. Anything but text passes."""
        if not isinstance(text, str) or not (self._groups.sets or "[" in text):
            return text
        bound, parts = bound or {}, []
        for outside, body, axes in self._pieces(text):
            parts.append(self._fill(outside, bound))
            if axes:
                terms = (self.formula(body, {**bound, **inner}) for inner in self._each(axes))
                parts.append(f"({' + '.join(map(_as_term, terms))})")
        return "".join(parts)

    def axes(self, text: str) -> list[tuple[str, Labels]]:
        """The indices in the brackets of a key, repeats included, each with its labels."""
        brackets = (match[3] for match in _INDEXED.finditer(text) if match[3] is not None)
        indices = [_parse_index(index) for inside in brackets for index in inside.split(",")]
        named = (
            (name, group or name)
            for name, _, group in indices
            if group or name in dict(self._groups.sets)
        )
        return [(name, self._groups.labels(group)) for name, group in named]

    def arrays(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """The bare name of each key that runs over all its indices, with that key."""
        whole = (key for key in sorted(keys) if len(self.axes(key)) == key.count(",") + 1)
        return tuple((key.partition("[")[0].strip(), key) for key in whole)

    def members(self, name: str, known: Collection[str] = ()) -> list[str]:
        """The names that `I[town]` stands for. A bare `I` that is not known means every `I_...`."""
        if "[" in name:
            return list(self.entries({name: None}))
        label = "|".join(self._known)
        found = [k for k in known if label and re.fullmatch(f"{re.escape(name)}(_({label}))+", k)]
        return [name] if name in known or not found else found

    def _spread(self, key: str, value: Any) -> Iterator[tuple[str, Any]]:
        if "[" not in key:
            yield key, self.formula(value)
            return
        if not (match := _INDEXED.fullmatch(key.strip())) or match[3] is None:
            raise InputError("write a name and its indices, as in mixing[town, town]")
        axes, indices = self.axes(key), match[3].split(",")
        names = [name for name, _ in axes]
        self.indices.update(names)
        fixed = [None if self.axes(f"_[{i}]") else self._label(i, {}) for i in indices]
        for positions, entry in by_position(value, [labels for _, labels in axes]):
            places = [(labels, i) for (_, labels), i in zip(axes, positions, strict=True)]
            bound = {
                n: place for n, place in zip(names, places, strict=True) if names.count(n) == 1
            }
            own = (labels[i] for labels, i in places)
            name = "_".join([match[2], *(label or next(own) for label in fixed)])
            yield name, self.formula(entry, bound)

    def _each(self, axes: list[tuple[str, Labels]]) -> Iterator[_Bound]:
        self.indices.update(name for name, _ in axes)
        self._terms += math.prod(len(labels) for _, labels in axes)
        if self._terms > _MAX_TERMS:
            raise InputError(f"written out, a model may have {_MAX_TERMS:,} terms in its sums")
        for positions in itertools.product(*(range(len(labels)) for _, labels in axes)):
            yield {name: (labels, i) for (name, labels), i in zip(axes, positions, strict=True)}

    def _pieces(self, text: str) -> Iterator[tuple[str, str, list[tuple[str, Labels]]]]:
        """The text before each sum, its term and its indices; and last the text after all."""
        while match := _SUM.search(text):
            end = _closing(text, match.end())
            body, axes = text[match.end() : end], []
            while clause := _FOR.search(body):
                axes.insert(0, (clause[1], self._groups.labels(clause[2])))
                body = body[: clause.start()]
            axes = axes or list(dict(self._free(body)).items())
            if not axes:
                raise InputError("a sum needs an index, as in sum(I[j] for j in town)")
            yield text[: match.start()], body.strip(), axes
            text = text[end + 1 :]
        yield text, "", []

    def _free(self, text: str) -> Iterator[tuple[str, Labels]]:
        """The indices that no sum in the text binds."""
        for outside, body, axes in self._pieces(text):
            yield from self.axes(outside)
            if axes:
                yield from (axis for axis in self._free(body) if axis[0] not in dict(axes))

    def _fill(self, text: str, bound: _Bound) -> str:
        def write(match: re.Match[str]) -> str:
            count, name, inside = match.groups()
            if inside is not None:
                return "_".join([count + name, *(self._label(i, bound) for i in inside.split(","))])
            return str(bound[name][1] + 1) if name in bound and not count else match[0]

        return _INDEXED.sub(write, text)

    def _label(self, index: str, bound: _Bound) -> str:
        name, shift, _ = _parse_index(index)
        if name in bound:
            labels, position = bound[name]
            if not 0 <= position + shift < len(labels):
                raise _PastTheEnd(f"[{index.strip()}] leaves its group at {labels[position]}")
            return labels[position + shift]
        if name in self._known and not shift:
            return name
        if name in dict(self._groups.sets):
            raise InputError(
                f"it is not clear which {name} is meant. Sum over it, or name each index in the "
                f"key, as in mixing[i in {name}, j in {name}]"
            )
        if not self._groups.sets:
            raise InputError(f"[{index.strip()}] is an index, but there are no [groups]")
        hint = suggest(name, [*bound, *dict(self._groups.sets), *sorted(self._known)])
        raise InputError(f"{name!r} is not a group, an index or a label. {hint}")


@functools.lru_cache(maxsize=1024)
def _parse_index(text: str) -> tuple[str, int, str | None]:
    """The name, the shift in `age + 1`, and the group in `j in town`."""
    if not (match := _INDEX.fullmatch(text)):
        raise InputError(
            f"[{text[:40]}] is no index. Write [town], [north], [age + 1] or [j in town]"
        )
    return match[1], int("".join((match[2] or "0").split())), match[3]


def _closing(text: str, start: int) -> int:
    depth = 1
    for position in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[position], 0)
        if not depth:
            return position
    raise InputError("the bracket of a sum is not closed")


def _as_term(text: str) -> str:
    return f"({text})" if re.search("[-+<>=]", text) else text
