"""The parameter that a column of samples gives, as samplers head their columns."""

import collections
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .._errors import InputError
from .._model.groups import Labels
from .cells import heading_name


class Heading(NamedTuple):
    """A name with any indices, as in `C[1,2]`. CmdStan writes that with dots, as `C.1.2`."""

    name: str
    indices: tuple[str, ...] = ()
    dotted: bool = False

    @classmethod
    def of(cls, cell: str) -> "Heading":
        """Take a heading apart."""
        if cell.startswith("('"):
            # ArviZ joins a group, a name and its labels: ('posterior', 'size[0]', 'north').
            found = re.findall(r"'([^']*)'|(?<!\w)(\d+)", cell)
            parts = [text or number for text, number in found] or [cell]
            name, *labels = parts[1:] if parts[0] == "posterior" and parts[1:] else parts
            return cls(name.partition("[")[0], tuple(labels)) if labels else cls.of(name.strip("("))
        if match := re.fullmatch(r"(\w+)\s*\[(.*)\]", cell):
            return cls(match[1], tuple(index.strip(" '\"") for index in match[2].split(",")))
        if match := re.fullmatch(r"(\w+)((?:\.\w+)+)\.?", cell):
            return cls(match[1], tuple(match[2][1:].split(".")), dotted=True)
        return cls(cell)


class Headings:
    """Finds the model's parameters in a header. `arrays` has the labels of those by group."""

    def __init__(self, known: Collection[str], arrays: Mapping[str, Sequence[Labels]]) -> None:
        self._known, self._arrays = known, arrays
        self._spellings = collections.defaultdict(list)
        for name in {*known, *arrays}:
            self._spellings[name.casefold()].append(name)

    def may_name(self, cell: str) -> bool:
        """Whether a cell looks like the heading of a parameter."""
        return bool(self._plain(cell) or self._axes(Heading.of(cell)))

    def mean_the_same(self, cell: str, name: str) -> bool:
        """Whether a heading spells this parameter in another way, as `Beta (1/day)` does."""
        return self._plain(cell) == name

    def parameters(self, cells: Sequence[str], wanted: Collection[int]) -> dict[int, str]:
        """The parameter of each wanted column that has one."""
        headings = list(map(Heading.of, cells))
        seen = collections.defaultdict(set)
        for heading in headings:
            for axis, index in enumerate(heading.indices):
                seen[heading.name, axis].add(index)
        base = self._base(headings)
        found = {}
        for column in wanted:
            heading = headings[column]
            if axes := self._axes(heading):
                labels = [
                    _label(heading, axis, labels, seen[heading.name, axis], base)
                    for axis, labels in enumerate(axes)
                ]
                name = self._name("_".join([heading.name, *labels]), self._known)
            else:
                name = self._plain(cells[column])
                if name and "0" in seen[heading.name, 0] and not self._plain(f"{heading.name}_0"):
                    name = name if len(seen[heading.name, 0]) == 1 else None
            if name is not None:
                found[column] = name
        return found

    def _base(self, headings: list[Heading]) -> int | None:
        """The number of the first entry, if anything in the header shows it."""
        for heading in headings:
            axes = self._axes(heading) or [()] * len(heading.indices)
            if any(i == "0" and i not in a for i, a in zip(heading.indices, axes, strict=True)):
                return 0
        return 1 if Heading("lp__") in headings else None

    def _axes(self, heading: Heading) -> Sequence[Labels]:
        axes = self._arrays.get(self._name(heading.name, self._arrays) or "", ())
        return axes if len(axes) == len(heading.indices) else ()

    def _plain(self, cell: str) -> str | None:
        """The parameter that a cell spells, perhaps with a unit in brackets."""
        heading = Heading.of(cell)
        names = ["_".join([heading.name, *heading.indices])]
        if heading.indices in (("0",), ("1",)):  # A vector with one entry.
            names.append(heading.name)
        elif not any(map(str.isdigit, heading.indices)):
            names += [re.split(r"\s*[(\[]", cell)[0], heading_name(cell)]
        return next(filter(None, (self._name(name, self._known) for name in names)), None)

    def _name(self, text: str, among: Collection[str]) -> str | None:
        alike = [name for name in self._spellings.get(text.casefold(), ()) if name in among]
        return text if text in alike else alike[0] if len(alike) == 1 else None


def _label(heading: Heading, axis: int, labels: Labels, seen: set[str], base: int | None) -> str:
    """The label that an index means, given all the indices `seen` in its place."""
    index = heading.indices[axis]
    counted = {
        start: {str(start + place): label for place, label in enumerate(labels)} for start in (0, 1)
    }
    possible = [start for start in (0, 1) if seen <= counted[start].keys()]
    if heading.dotted and 1 in possible:
        return counted[1][index]
    if seen == set(labels) or not possible:
        return index
    if base in possible and (base == 1 or not heading.dotted):
        return counted[base][index]
    if seen <= set(labels):
        return index
    if len(possible) > 1:
        raise InputError(
            f"in {heading.name}[{','.join(heading.indices)}], {index} is either "
            f"{counted[1][index]!r}, as Stan and R count, or {counted[0][index]!r}, as ArviZ does. "
            "Head the column with the label"
        )
    return counted[possible[0]][index]
