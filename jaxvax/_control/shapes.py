"""The schedules that a search holds: a free-form draft, or a point of a user's family."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._model.schedule import Schedule
from .._types import on_host
from .basis import Basis, control_basis
from .extend import Family
from .parametrisation import Cells, Custom, Parametrisation
from .profile import Admissible, Profile

CELLS = 16
"""So many cells for each control do for most schedules."""
OFF_CENTRE = 0.1
"""A family's first member lies up to this share of each range from the middle."""


@dataclasses.dataclass(frozen=True)
class Draft:
    """A profile for each control, on a fixed number of cells and pulses."""

    period: float
    profiles: Sequence[Profile]
    admissible_sets: tuple[Admissible, ...]
    bracket: tuple[float, float]
    """The range that the period may move in."""
    kind: Literal["free", "pieces", "constant"] = "free"
    """With `pieces`, the campaigns and pulses may move and grow but none is added."""
    cells: int = CELLS
    pulses: int = 2
    dated: bool = False
    """Whether it is for a deadline. A blackout then ends the period, so nothing wraps round."""
    repeats: bool = True
    """Otherwise the period is the time to a deadline, and the schedule happens once."""

    def with_profiles(self, profiles: Iterable[Profile], **changes: Any) -> "Draft":
        """A copy with other profiles, and with cells and pulses enough for them."""
        profiles, cells = tuple(profiles), changes.pop("cells", self.cells)
        while cells < max(len(profile.edges) for profile in profiles):
            cells *= 2
        pulses = max(self.pulses, *(len(profile.at) for profile in profiles))
        return dataclasses.replace(self, profiles=profiles, cells=cells, pulses=pulses, **changes)

    def tidied(self, *, merge_all: bool = False) -> "Draft":
        """The same schedule on as few cells as `Profile.tidied` leaves."""
        pairs = zip(self.profiles, self.admissible_sets, strict=True)
        return self.with_profiles(p.tidied(r, self.period, merge_all=merge_all) for p, r in pairs)

    def scaled(self, factor: float) -> "Draft":
        """The same shape, stronger or weaker, within the caps."""
        pairs = zip(self.profiles, self.admissible_sets, strict=True)
        return self.with_profiles(
            profile.scaled(factor, admissible) for profile, admissible in pairs
        )

    def schedule(self) -> Schedule:
        """The schedule in its plainest form."""
        pulses, campaigns, rates = [], [], {}
        for profile, admissible in zip(
            self.tidied(merge_all=True).profiles, self.admissible_sets, strict=True
        ):
            new_pulses, new_campaigns = profile.parts(
                admissible.name if len(self.admissible_sets) > 1 else None,
                self.period,
                admissible.size,
            )
            pulses += new_pulses
            if len(profile.rates) > 1:
                campaigns += new_campaigns
            elif profile.rates[0]:
                rates[admissible.name] = profile.rates[0]
        rate = rates if len(self.admissible_sets) > 1 else next(iter(rates.values()), None)
        period = self.period if self.repeats else None
        return Schedule(period, pulses=pulses, campaigns=campaigns, rate=rate or None)

    @property
    def values(self) -> None:
        """Only a family has any."""

    @property
    def pieces(self) -> int:
        """The number of pulses and campaigns."""
        profiles = self.tidied(merge_all=True).profiles
        return sum(int(np.count_nonzero(p.rates)) + len(p.at) for p in profiles)

    @property
    def is_spaced(self) -> bool:
        """Whether all rounds keep their least interval."""
        for profile, admissible in zip(self.profiles, self.admissible_sets, strict=True):
            at = np.sort(profile.at[profile.strengths > 0])
            gaps = np.diff(at, append=at[:1] + (self.period if self.repeats else np.inf))
            if (gaps < admissible.interval * (1 - 1e-9)).any():
                return False
        return True

    def parametrisation(self) -> Parametrisation:
        """Coordinates around the draft. The first variable is the period."""
        bases = self._bases
        rows, columns = bases[0].basis.shape
        basis = np.zeros((1 + len(bases) * rows, 1 + len(bases) * columns))
        basis[:, 0] = 0.1 * self.period * np.concatenate([[1.0], *(m.stretch for m in bases)])
        for i, block in enumerate(bases):
            basis[1 + i * rows :, 1 + i * columns :][:rows, :columns] = block.basis
        free = self.period - max(
            admissible.walls.max(initial=0.0) for admissible in self.admissible_sets
        )
        reach = (np.array(self.bracket) - self.period) / (0.1 * self.period)
        reach = np.clip(reach, [-free / self.period, 0.0], [0.0, 1.0])
        return Parametrisation(
            self._builder,
            np.concatenate([[self.period], *(m.origin for m in bases)]),
            basis,
            np.concatenate([reach[:1], *(m.lower for m in bases)]),
            np.concatenate([reach[1:], *(m.upper for m in bases)]),
        )

    @functools.cached_property
    def _bases(self) -> list[Basis]:
        pairs = zip(self.profiles, self.admissible_sets, strict=True)
        stretching = self.bracket[0] < self.bracket[1]
        hinge = (
            max(admissible.walls.max(initial=0.0) for admissible in self.admissible_sets)
            if stretching
            else None
        )
        sizes = (self.cells, self.pulses)
        return [
            control_basis(p, r, self.period, sizes, self.kind == "pieces", hinge) for p, r in pairs
        ]

    def at(self, numbers: Float[np.ndarray, " numbers"]) -> "Draft":
        """The draft that a point of its parametrisation stands for."""
        profiles = []
        for block, old, admissible, (edges, rates, at, size) in zip(
            self._bases,
            self.profiles,
            self.admissible_sets,
            self._builder.split(numbers),
            strict=True,
        ):
            real, count = block.first, len(old.at)
            rates, size = np.clip(rates[real], 0.0, admissible.cap), np.maximum(size[:count], 0.0)
            profiles.append(Profile(edges[real], rates, at[:count], size))
        return self.with_profiles(profiles, period=float(np.clip(numbers[0], *self.bracket)))

    def gathered(self, slopes: Float[np.ndarray, " numbers"]) -> list[Profile]:
        """Derivatives in a parametrisation's numbers, as derivatives in those of each profile."""
        rows = zip(self._bases, self.profiles, self._builder.split(slopes), strict=True)
        return [
            Profile(e[m.first], np.add.reduceat(r, m.first), t[: len(p.at)], s[: len(p.at)])
            for m, p, (e, r, t, s) in rows
        ]

    @property
    def _builder(self) -> Cells:
        names = tuple(admissible.name for admissible in self.admissible_sets)
        sizes = tuple(admissible.size for admissible in self.admissible_sets)
        return Cells(names, sizes, self.cells, self.pulses, self.dated, self.repeats)

    def state(self) -> dict[str, Any]:
        """What a checkpoint stores."""
        profiles = [[part.tolist() for part in vars(p).values()] for p in self.profiles]
        return {"period": self.period, "cells": self.cells, "profiles": profiles}

    def restored(self, state: dict[str, Any]) -> "Draft":
        """The inverse of `state`."""
        profiles = (Profile(*(np.array(part, float) for part in p)) for p in state["profiles"])
        return self.with_profiles(profiles, period=state["period"], cells=state["cells"])


@dataclasses.dataclass(frozen=True)
class Member:
    """A schedule of a user's family."""

    builder: Custom
    lowest: Float[np.ndarray, " numbers"]
    highest: Float[np.ndarray, " numbers"]
    numbers: Float[np.ndarray, " numbers"]

    @classmethod
    def of(cls, family: Family, period: float, bracket: tuple[float, float]) -> "Member":
        """A member near the middle of the family's bounds.

        The middle itself is often stationary, as a network with no weights is.
        """
        (lows, layout), (highs, other) = map(jax.tree.flatten, family.bounds(period))
        shapes = tuple(map(np.shape, lows))
        if layout != other or shapes != tuple(map(np.shape, highs)):
            raise InputError("a family's two bounds must have the same structure and shapes")
        low, high = (np.concatenate([np.ravel(a) for a in leaves]) for leaves in (lows, highs))
        if not (np.isfinite(low + high) & (low <= high)).all():
            raise InputError("a family's bounds must be finite, with the least values first")
        builder = Custom(*eqx.partition(family, eqx.is_array), layout, shapes)
        ends = np.append(bracket[0], low), np.append(bracket[1], high)
        shares = 0.5 + OFF_CENTRE * np.random.default_rng(0).uniform(-1, 1, len(low))
        return cls(builder, *ends, np.append(period, low + shares * (high - low)))

    def at_random(self, rng: np.random.Generator) -> "Member":
        """Any member of the same period."""
        return self.at(np.append(self.period, rng.uniform(self.lowest, self.highest)[1:]))

    def with_values(self, values: Any) -> "Member":
        """The member with these values, or the nearest within the bounds."""
        return self.at(np.append(self.period, self.builder.flattened(values)))

    @property
    def values(self) -> Any:
        """In the structure of the family's bounds."""
        return self.builder.values(self.numbers)

    @property
    def period(self) -> float:
        """The period."""
        return float(self.numbers[0])

    def schedule(self) -> Schedule:
        """The schedule, with NumPy's arrays."""
        return on_host(self.builder.schedule(self.numbers))

    def parametrisation(self) -> Parametrisation:
        """Coordinates around the member, in which each range is 1 wide."""
        scale = np.where(self.highest > self.lowest, self.highest - self.lowest, 1.0)
        scale[0] = 0.1 * self.period
        lower, upper = ((end - self.numbers) / scale for end in (self.lowest, self.highest))
        return Parametrisation(
            self.builder, self.numbers, np.diag(scale), lower.clip(-1, 0), upper.clip(0, 1)
        )

    def at(self, numbers: Float[np.ndarray, " numbers"]) -> "Member":
        """The member that a point of its parametrisation stands for."""
        return dataclasses.replace(self, numbers=np.clip(numbers, self.lowest, self.highest))

    def state(self) -> dict[str, Any]:
        """What a checkpoint stores."""
        return {"numbers": self.numbers.tolist()}

    def restored(self, state: dict[str, Any]) -> "Member":
        """The inverse of `state`."""
        return self.at(np.array(state["numbers"]))


Shape = Draft | Member
