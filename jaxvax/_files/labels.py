"""The labels in files of values by group, matched with those of the study."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, suggest
from .._model.expression import NAME
from .._model.groups import Groups, Labels
from .._model.notation import Writer
from .cells import is_count

_DECIMAL = r"[0-9]+(\.[0-9]+)?([eE][+-][0-9]+)?"
_BELOW = re.compile(r"<|\u2264|\b(under|below|less)")
# Words that do not change what a label's first number means. R puts X before a number.
_RANGE_WORDS = re.compile(r"x|to|and|or|plus|over|old(er)?|above|inf|under|below|aged?|y(ea)?r?s?")


class Axis(NamedTuple):
    """An index of a key, with the group that it runs over."""

    name: str
    group: str
    labels: Labels


class Array(NamedTuple):
    """Numbers in their file's order, with the file's labels along each axis, if it has any."""

    axes: Sequence[Axis]
    names: Sequence[Sequence[str]]
    values: list[Any]


def axes_of(key: str, groups: Groups) -> list[Axis]:
    """The indices of a key such as `mixing[i in town, j in town]`."""
    declared = dict(re.findall(rf"({NAME})\s+in\s+({NAME})", key))
    axes = Writer(groups).axes(key)
    return [Axis(index, declared.get(index, index), labels) for index, labels in axes]


def in_order(array: Array, arrays: Iterable[Array], listed: Collection[str]) -> list[Any]:
    """Its values in the order of the study's labels.

    A group that is only numbered takes its meaning from all the study's `arrays`, which must
    agree. `listed` has the groups for which the study itself has a list of values.
    """
    pairs = [pair for other in arrays for pair in zip(other.axes, other.names, strict=True)]
    orders = []
    for axis, names in zip(array.axes, array.names, strict=True):
        others = [theirs for other, theirs in pairs if other.group == axis.group]
        orders.append(_order(names, axis, [*others, []] if axis.group in listed else others))
    return np.array(array.values)[np.ix_(*orders)].tolist()


def check_rows_follow(heads: Sequence[str], axis: Axis) -> None:
    """Refuse a square matrix whose rows, with no labels, could follow its header or the study."""
    if are_labels(heads, axis.labels) or not only_count(axis.labels):
        order = _order(heads, axis, [])
        if order != sorted(order):
            raise InputError("the columns are not in the group's order, so label the rows too")


def _order(names: Sequence[str], axis: Axis, others: list[Sequence[str]]) -> list[int]:
    """The position in the file of each label."""
    as_written = list(range(len(axis.labels)))
    if are_labels(names, axis.labels):
        return [*map([*map(_plain, names)].index, map(_plain, axis.labels))]
    if not names or only_count(names):
        return as_written
    limits, own = _lower_limits(names), _lower_limits(axis.labels)
    if only_count(axis.labels):
        for name in (name for name in names if _plain(name) in ("total", "sum")):
            raise InputError(f"{name!r} is no member of {axis.group}. Is one missing?")
        if not limits:
            _check_same_places(names, axis, others)
            return as_written
        _check_same_classes(names, axis, others)
        return sorted(as_written, key=limits.__getitem__)
    if limits and sorted(limits) == sorted(own):
        return [limits.index(limit) for limit in own]
    if are_ages(names) and (not own or is_count(own)):
        return as_written
    label = next((x for x in axis.labels if _plain(x) not in map(_plain, names)), None)
    if label is None or len(set(names)) < len(names):
        raise InputError(f"its labels ({_listed(names)}) must differ from each other")
    raise InputError(
        f"it has labels, but none is {label!r}. {suggest(label, names)} "
        f"Use the same labels as in groups.{axis.group}"
    )


def _check_same_classes(names: Sequence[str], axis: Axis, others: list[Sequence[str]]) -> None:
    ours = _lower_limits(names)
    for theirs in others:
        limits = [] if only_count(theirs) else _lower_limits(theirs)
        if not limits and ours != sorted(ours):
            raise InputError(
                f"its labels ({_listed(names)}) do not increase, and other values by {axis.group} "
                "lack them, so they may be in either order. Sort this file, or label those alike"
            )
        if 0 in ours and 0 in limits and sorted(ours) != sorted(limits):
            raise InputError(
                f"{axis.group} has the classes {_listed(names)} here and {_listed(theirs)} "
                "elsewhere. Give all its values for the same classes"
            )


def _check_same_places(names: Sequence[str], axis: Axis, others: list[Sequence[str]]) -> None:
    places = {_plain(name): place for place, name in enumerate(names)}
    if len(places) < len(names):  # They repeat, so they are notes.
        return
    for theirs in (theirs for theirs in others if len({*map(_plain, theirs)}) == len(theirs)):
        if any(places.get(_plain(name), place) != place for place, name in enumerate(theirs)):
            raise InputError(
                f"{axis.group} is labelled {_listed(names)} here and {_listed(theirs)} elsewhere, "
                "and a numbered group does not say which comes first. List the labels under "
                "[groups], or use one order throughout"
            )


def are_labels(names: Sequence[str], labels: Labels) -> bool:
    """Whether they are these labels in some order, whatever their case and punctuation."""
    plain = sorted(map(_plain, names))
    return plain == sorted(map(_plain, labels)) and len(set(plain)) == len(plain)


def only_count(names: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..., as pandas and R (V1, X1) number things."""
    return is_count([int(n) if re.fullmatch("[0-9]{1,9}", n) else -1 for n in _bare(names)])


def are_ages(names: Sequence[str]) -> bool:
    """Whether they are whole numbers that rise from 0, as the lower limits of age classes do."""
    ages = [int(name) for name in _bare(names) if re.fullmatch("[0-9]{1,3}", name)]
    return len(ages) == len(names) and ages[:1] == [0] and ages == sorted(set(ages))


def _bare(names: Sequence[str]) -> list[str]:
    bare = (name.lstrip("VX").removesuffix("+") for name in names)
    return [f"{float(n):g}" if re.fullmatch(_DECIMAL, n) else n for n in bare]


def _lower_limits(names: Sequence[str]) -> list[float]:
    """Where each class starts, for labels such as 0-4, [5,12) and 65+. Other labels give none."""
    limits, wordings = [], set()
    for name in map(str.casefold, names):
        number = re.search(f"(^-)?{_DECIMAL}", name)
        limits.append(0.0 if _BELOW.search(name) else float(number[0]) if number else math.nan)
        words = re.findall(r"[^\W\d_]+", name)
        wordings.add(frozenset(word for word in words if not _RANGE_WORDS.fullmatch(word)))
    # With different words, they may mix months and years.
    alike = len(wordings) == 1 and len(set(limits)) == len(limits)
    return limits if alike and all(map(math.isfinite, limits)) else []


def _plain(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label.casefold()).strip("_")


def _listed(names: Sequence[str]) -> str:
    return " ".join(map(repr, names[:6])) + " ..." * (len(names) > 6)
