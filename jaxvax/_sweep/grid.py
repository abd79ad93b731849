"""The points of a sweep, and how they are grouped into tiles of neighbours."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._errors import InputError

MAX_POINTS = 1_000_000
MAX_AXES = 8

Place = tuple[int, ...]
"""The rank of a point's value on each axis."""

Points = dict[Place, tuple[float, ...]]
"""The values at some places."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """Named axes. Work goes by the ranks of their values, so their order changes nothing."""

    axes: dict[str, np.ndarray]

    @classmethod
    def of(cls, vary: Mapping[str, Any]) -> "Grid":
        """The checked grid of a user's axes."""
        if not isinstance(vary, Mapping) or not 0 < len(vary) <= MAX_AXES:
            raise InputError(f"vary 1 to {MAX_AXES} names, each with its values")
        grid = cls({name: _checked_axis(name, values) for name, values in vary.items()})
        _check_count(grid.size)
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values on each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def tiles(self, size: int) -> Iterator[Points]:
        """Boxes of at most `size` points that cover the grid."""
        ordered = [np.sort(values) for values in self.axes.values()]
        for box in _halved([range(count) for count in self.shape], size):
            yield {
                place: tuple(float(axis[i]) for axis, i in zip(ordered, place, strict=True))
                for place in itertools.product(*box)
            }

    def in_given_order(self, by_rank: np.ndarray) -> np.ndarray:
        """An array over places, rearranged to match `axes`."""
        return by_rank[np.ix_(*(values.argsort().argsort() for values in self.axes.values()))]


def parse_axis(text: str) -> tuple[str, np.ndarray]:
    """Read `NAME=START:STOP:COUNT[:log]` or `NAME=a,b,c`."""
    name, _, values = (part.strip() for part in text.partition("="))
    try:
        if ":" not in values:
            return name, np.array([float(value) for value in values.split(",")])
        start, stop, count, *scale = values.split(":")
        ends, count = np.array([float(start), float(stop)]), int(count)
        if scale not in ([], ["log"]) or count < 1 or not np.isfinite(ends).all():
            raise ValueError
    except ValueError:
        raise InputError(
            f"--vary {text[:60]}: write NAME=START:STOP:COUNT, NAME=START:STOP:COUNT:log or "
            "NAME=a,b,c, with numbers and a whole COUNT of 1 or more"
        ) from None
    _check_count(count)
    if scale and not (ends > 0).all():
        raise InputError(f"--vary {text[:60]}: the ends of a log range must be positive")
    # Rounding turns 0.30000000000000004 into 0.3, by which a user will select it.
    spaced = (np.geomspace if scale else np.linspace)(ends[0], ends[1], count)
    return name, np.array([float(f"{value:.15g}") for value in spaced])


def neighbours(place: Place) -> Iterator[Place]:
    """The places one step away along each axis, whether or not the grid has them."""
    for axis, step in itertools.product(range(len(place)), (-1, 1)):
        yield (*place[:axis], place[axis] + step, *place[axis + 1 :])


def by_distance(places: Iterable[Place], anchor: Place) -> list[Place]:
    """The places, nearest to the anchor first."""
    return sorted(places, key=lambda place: (math.dist(place, anchor), place))


def corners(places: list[Place]) -> set[Place]:
    """The places that lie farthest along each diagonal."""
    diagonals = np.array(list(itertools.product((-1, 1), repeat=len(places[0]))))
    return {places[i] for i in (diagonals @ np.array(places).T).argmax(axis=1)}


def _halved(box: list[range], size: int) -> Iterator[list[range]]:
    if math.prod(map(len, box)) <= size:
        yield box
        return
    axis = max(range(len(box)), key=lambda i: len(box[i]))
    middle = len(box[axis]) // 2
    for half in (box[axis][:middle], box[axis][middle:]):
        yield from _halved([*box[:axis], half, *box[axis + 1 :]], size)


def _checked_axis(name: str, values: Any) -> np.ndarray:
    if not isinstance(name, str) or not all(p.isalnum() for p in name.replace("_", "0").split(".")):
        raise InputError(f"vary: {name!r} is neither a parameter nor a key like budget.period")
    try:
        _check_count(len(values))
        axis = np.array(values, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        axis = np.zeros(0)
    if axis.ndim != 1 or not len(axis) or not np.isfinite(axis).all():
        raise InputError(f"vary {name}: expected a list of one or more finite numbers")
    if len(np.unique(axis)) < len(axis):
        raise InputError(f"vary {name}: a value is repeated, and each must label one point")
    return axis


def _check_count(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(f"a sweep may have {MAX_POINTS:,} points, not {points:,}. Split it")
