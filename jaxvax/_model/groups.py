"""Named groups, such as towns or ages, and values that are given by group."""

import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from .._errors import InputError, located, suggest
from .._limits import MAX_ENTRIES, MAX_SPECIES
from .expression import NAME

Labels = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Groups:
    """Named sets of labels."""

    sets: tuple[tuple[str, Labels], ...] = ()

    @classmethod
    def of(cls, groups: Mapping[str, int | Sequence[str | int]]) -> "Groups":
        """From lists of labels. A count n stands for the labels 1 to n."""
        return cls(tuple((name, _labels(name, groups[name])) for name in sorted(groups)))

    def labels(self, group: str) -> Labels:
        """The labels of a group, in order."""
        sets = dict(self.sets)
        if group not in sets:
            hint = suggest(group, sets) if sets else "Declare it under [groups]."
            raise InputError(f"unknown group {group!r}. {hint}")
        return sets[group]


def _labels(name: str, given: Any) -> Labels:
    with located(f"groups.{name}"):
        if isinstance(given, int) and not isinstance(given, bool):
            given = range(1, min(given, MAX_SPECIES + 1) + 1)
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"give a list of labels, or their number, not {given!r}")
        labels = tuple(map(str, given))
        if not 0 < len(labels) <= MAX_SPECIES:
            raise InputError(f"a group has 1 to {MAX_SPECIES} labels")
        if not re.fullmatch(NAME, name):
            raise InputError("name it with letters, digits and _")
        for label in labels:
            if not re.fullmatch(r"\w+", label) or labels.count(label) > 1 or label == name:
                raise InputError(
                    f"{label!r} is no label: use letters, digits and _, each name once"
                )
    return labels


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def by_position(value: Any, axes: list[Labels]) -> Iterator[tuple[tuple[int, ...], Any]]:
    """The entries of nested lists, arrays or tables by label. One value serves all alike."""
    if math.prod(map(len, axes)) > MAX_ENTRIES:
        raise InputError(f"written out, there may be at most {MAX_ENTRIES:,} names")
    if not axes:
        yield (), value
        return
    labels = axes[0]
    if isinstance(value, Mapping):
        value = {str(label): row for label, row in value.items()}
        for label in sorted(value.keys() - set(labels)):
            raise InputError(f"unknown label {label!r}. {suggest(label, labels)}")
        rows = {labels.index(label): row for label, row in value.items()}
        rows = dict(sorted(rows.items()))
    elif _is_row(value):
        if len(value) != len(labels):
            raise InputError(f"give {len(labels)} entries, one for each label, not {len(value)}")
        if len(axes) > 1 and not all(_is_row(r) or isinstance(r, Mapping) for r in value):
            raise InputError("give a row of entries for each label of the first index")
        rows = dict(enumerate(value))
    else:
        rows = dict.fromkeys(range(len(labels)), value)
    for position, row in rows.items():
        for rest, entry in by_position(row, axes[1:]):
            yield (position, *rest), entry
