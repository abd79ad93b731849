"""Schedules of a few pulses and campaigns, as points in a box."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._control.extend import Family
from .._model.schedule import Campaign, Pulse, Schedule
from .._types import Array, Scalar, namespace

AT, STRENGTH, START, END, RATE = range(5)
"""The numbers of one slot, which holds a pulse and a campaign."""
_DATES, _AMOUNTS = [AT, START, END], [STRENGTH, RATE]
_MARGIN = 1e-4
"""Of the span: how far before a blackout or the deadline the last dose comes."""
_NEAR, _SLIGHT = 5e-3, 2e-3
"""Pulses this share of the span apart are one, and this share of a budget is no dose."""
_FITTED = 1e-7

Window = tuple[float, float]


class Room(NamedTuple):
    """What one control may do."""

    windows: list[Window]
    usual: float
    """The integral of u over the span that spends about one budget."""
    strongest: float
    """Of a pulse. It is 0 if the rate has a cap."""
    fastest: float
    """The greatest rate of a campaign."""


def open_windows(blackouts: Sequence[Window], span: float) -> list[Window]:
    """The parts of the span outside the blackouts, of which one that ends early wraps round."""
    barred = [w for a, b in blackouts for w in ([(a, b)] if a < b else [(a, span), (0.0, b)])]
    windows, start = [], 0.0
    for first, last in [*sorted(barred), (span, span)]:
        if (end := min(first, span) - _MARGIN * span) > start:
            windows.append((start, end))
        start = max(start, last)
    return windows


class SlotForm(eqx.Module):
    """Turns the numbers of slots into a schedule, also under a trace."""

    period: Scalar | None
    controls: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, numbers: Float[Array, "controls slots 5"]) -> Schedule:
        """Sorting the edges keeps one control's campaigns apart, and so within its cap."""
        pulses, campaigns, xp = [], [], namespace(numbers)
        for name, slots in zip(self.controls, numbers, strict=True):
            name = name if len(self.controls) > 1 else None
            edges = xp.sort(slots[:, START : END + 1].ravel()).reshape(-1, 2)
            pulses += [Pulse(slot[AT], slot[STRENGTH], name) for slot in slots]
            for (start, end), rate in zip(edges, slots[:, RATE], strict=True):
                campaigns.append(Campaign(start, end - start, rate, name))
        return Schedule(self.period, pulses=pulses, campaigns=campaigns)


class FamilyForm(eqx.Module):
    """The same for a user's family, whose `period` is the deadline if nothing repeats."""

    family: Family
    period: Scalar
    layout: Any
    """Values of the family's own structure."""

    def __call__(self, numbers: Float[Array, " numbers"]) -> Schedule:
        """The family's schedule."""
        return self.family.schedule(ravel_pytree(self.layout)[1](numbers), self.period)


@dataclasses.dataclass(frozen=True)
class Point:
    """A schedule's numbers, with their bounds and the change in each that counts as large."""

    form: SlotForm | FamilyForm
    span: float
    numbers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    @classmethod
    def of_family(cls, family: Family, span: float, share: Callable[[int], Any]) -> "Point":
        """The member that lies at some `share` of the way from each lower bound to the upper."""
        bounds = jax.tree.map(lambda a: jnp.asarray(a, float), family.bounds(span))
        lower, upper = (np.asarray(ravel_pytree(bound)[0]) for bound in bounds)
        form, width = FamilyForm(family, np.asarray(span), bounds[0]), upper - lower
        return cls(form, span, lower + share(len(lower)) * width, lower, upper, width + 1e-300)

    @property
    def has_slots(self) -> bool:
        """Whether the numbers are dates and amounts, and not a family's."""
        return isinstance(self.form, SlotForm)

    @property
    def reach(self) -> np.ndarray:
        """How far each number may move in measuring a gap: amounts freely, and the rest locally."""
        return self.scale * ([0.05, np.inf, 0.05, 0.05, np.inf] if self.has_slots else 0.05)

    def at(self, numbers: np.ndarray) -> "Point":
        """Other numbers, brought within the bounds."""
        numbers = np.clip(numbers, self.lower, self.upper)
        if self.has_slots:
            edges = numbers[..., START : END + 1]
            edges[...] = np.sort(edges.reshape(len(edges), -1)).reshape(edges.shape)
        return dataclasses.replace(self, numbers=numbers)

    def schedule(self) -> Schedule:
        """The schedule, without empty slots. A campaign that never pauses is a constant rate."""
        full = jax.device_get(self.form(self.numbers))
        if not self.has_slots:
            return full
        pulses = sorted((p for p in full.pulses if p.strength > 0), key=lambda p: p.at)
        campaigns = [c for c in full.campaigns if c.rate * c.length > 0]
        whole = (1 - 1.5 * _MARGIN) * self.span if full.period else np.inf
        rates: Any = {
            c.control: c.rate * c.length / self.span for c in campaigns if c.length > whole
        }
        campaigns = [c for c in campaigns if c.length <= whole]
        period = full.period if pulses or campaigns else None
        return Schedule(
            period, pulses=pulses, campaigns=campaigns, rate=rates.get(None, rates or None)
        )

    def shifted(self, delay: float) -> "Point":
        """Every dose later by `delay`, as far as its window allows."""
        numbers = self.numbers.copy()
        early, late = self.lower - numbers, self.upper - numbers
        numbers[..., AT] += delay
        numbers[..., START : END + 1] += np.clip(delay, early[..., START], late[..., END])[
            ..., None
        ]
        return self.at(numbers)

    def times(self, factor: float) -> "Point":
        """Every amount times `factor`. A campaign at its greatest rate changes its length."""
        numbers, upper = self.numbers.copy(), self.upper
        full = (numbers[..., RATE] >= upper[..., RATE]) & (upper[..., RATE] > 0)
        numbers[..., STRENGTH] *= factor
        numbers[..., RATE] *= np.where(full, 1.0, factor)
        start, end = numbers[..., START], numbers[..., END]
        following = np.append(start[:, 1:], np.full((len(start), 1), np.inf), axis=1)
        end += np.where(full, (factor - 1) * (end - start), 0.0)
        np.minimum(end, following, out=end)
        return self.at(numbers)

    def fitted(self, spending: Callable[["Point"], float], *, fill: bool = True) -> "Point":
        """Scaled to spend the whole budget, or all that it can; or unless `fill`, at most that.

        `spending` gives the share of the budget that a point spends.
        """
        spent = spending(self)
        if not self.has_slots or not 0 < spent < np.inf or (spent <= 1 and not fill):
            return self
        best, trials, aim = self.times(0.0), [(0.0, 0.0), (1.0, spent)], 1 - _FITTED
        for _ in range(16):
            (before, was), (factor, spent) = trials[-2:]
            if spent <= 1:
                best = self.times(factor)
                if spent > aim - _FITTED or abs(spent - was) < 1e-9:
                    break
            secant = factor + (aim - spent) * (factor - before) / (spent - was or np.inf)
            factor = min(secant, 8 * factor) if 0 < secant != factor else factor / 2
            trials.append((factor, spending(self.times(factor))))
        return best

    def tidied(self) -> "Point":
        """With round dates, neighbouring pulses merged, and slight doses dropped."""
        if not self.has_slots:
            return self
        numbers = self.numbers.copy()
        for slots, upper in zip(numbers, self.upper, strict=True):
            order = [i for i in np.argsort(slots[:, AT]) if slots[i, STRENGTH] > 0]
            for early, late in zip(order, order[1:], strict=False):  # noqa: RUF007
                near = slots[late, AT] - slots[early, AT] < _NEAR * self.span
                if near and upper[early, AT] == upper[late, AT]:
                    dates, strengths = slots[[early, late], AT], slots[[early, late], STRENGTH]
                    slots[late, :2] = dates[strengths.argmax()], strengths.sum()
                    slots[early, STRENGTH] = 0.0
        lengths = numbers[..., END] - numbers[..., START]
        amounts = np.stack([numbers[..., STRENGTH], numbers[..., RATE] * lengths], axis=-1)
        amounts /= self.scale[..., STRENGTH, None]
        numbers[..., _AMOUNTS] *= amounts > _SLIGHT * amounts.sum()
        numbers[..., _DATES] = numbers[..., _DATES].round(4 - int(np.log10(self.span) // 1))
        return self.at(numbers)


@dataclasses.dataclass(frozen=True)
class Slots:
    """Makes points for one span: the time up to the deadline, or one period."""

    form: SlotForm
    span: float
    rooms: tuple[Room, ...]
    count: int
    """Slots for each control."""
    most: float
    """Pulses and campaigns in all."""

    def single(self, date: float, controls: Sequence[int]) -> Point:
        """Each control's doses as fast as they can be given, from the first day from `date` on."""
        parts = []
        for control in controls:
            room = self.rooms[control]
            later = [(max(a, date), b) for a, b in room.windows if b > date]
            left = room.usual / len(controls)
            for start, end in later:
                if room.strongest:
                    parts.append((control, start, None, left))
                    break
                length = min(left / room.fastest, end - start)
                parts.append((control, start, start + length, room.fastest))
                if (left := left - length * room.fastest) <= 1e-9 * room.usual:
                    break
        return self._point(parts)

    def even(self) -> Point:
        """A level rate in every window."""
        parts = []
        for control, room in enumerate(self.rooms):
            time = sum(b - a for a, b in room.windows) * len(self.rooms)
            parts += [(control, *w, min(room.usual / time, room.fastest / 2)) for w in room.windows]
        return self._point(parts)

    def random(self, rng: np.random.Generator) -> Point:
        """Doses of random sizes on random dates."""
        parts = []
        for control, room in enumerate(self.rooms):
            for _ in range(self.count * bool(room.windows)):
                start, end = room.windows[rng.integers(len(room.windows))]
                date, amount = rng.uniform(start, end), room.usual * rng.random() / self.count
                if room.strongest:
                    parts.append((control, date, None, amount))
                else:
                    length = min(1.2 * amount / room.fastest, end - date)
                    parts.append((control, date, date + length, room.fastest / 1.2))
        return self._point([parts[i] for i in rng.permutation(len(parts))])

    def _point(self, parts: list[tuple[int, float, float | None, float]]) -> Point:
        """From each dose's control, start, end (None for a pulse) and strength or rate.

        Further slots hold pulses of no strength, where the limits allow them. The others are shut.
        """
        parts = [part for part in parts if part[3] > 0]
        for share in (np.arange(self.count) * 0.618 + 0.3) % 1:
            for control, room in enumerate(self.rooms):
                if room.strongest and room.windows:
                    start, end = room.windows[int(share * len(room.windows))]
                    parts.append((control, start + share * (end - start), None, 0.0))
        parts = parts[: int(min(self.most, len(parts)))]
        shape, last = (len(self.rooms), self.count, 5), (1 - _MARGIN) * self.span
        numbers, lower, upper = (np.full(shape, [last, 0.0, last, last, 0.0]) for _ in range(3))
        for control, room in enumerate(self.rooms):
            own = [part[1:] for part in parts if part[0] == control]
            pulses = [part for part in own if part[1] is None][: self.count]
            campaigns = sorted([part for part in own if part[1] is not None][: self.count])
            for slot, (start, end, amount) in [*enumerate(pulses), *enumerate(campaigns)]:
                first, final = next(w for w in room.windows if start <= w[1])
                dates, size = ([AT], STRENGTH) if end is None else ([START, END], RATE)
                numbers[control, slot, dates] = [start, end][: len(dates)]
                lower[control, slot, dates], upper[control, slot, dates] = first, final
                numbers[control, slot, size] = amount
                upper[control, slot, size] = room.strongest if end is None else room.fastest
        usual = np.array([[room.usual + 1e-300] for room in self.rooms])
        scale = np.full(shape, self.span / 2)
        scale[..., STRENGTH] = usual
        scale[..., RATE] = np.maximum(numbers[..., RATE], usual / self.span)
        return Point(self.form, self.span, numbers, lower, upper, scale).at(numbers)
