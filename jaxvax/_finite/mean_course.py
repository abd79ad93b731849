"""A process's mean field and its branching process, on steps that fit its schedule and rates."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile import Effort, cached_jit
from .._model.model import Model
from .._types import Array, Scalar, pytree, static
from .branching import STAGES, Lines, Strides, doses_given, events, lines_ended, mean_field
from .pieces import cut_at
from .process import Process
from .work import Work

_STEP = 8e3
"""The work of a step, besides its arithmetic."""


class Forward(NamedTuple):
    """The mean field, by step."""

    states: Float[Array, "steps 3 species"]
    doses: Float[Array, "steps controls"]
    events: Float[Array, " steps"]
    stiffness: Float[Array, " steps"]
    """The most events of one individual."""


class Backward(NamedTuple):
    """The branching process along a mean field."""

    logs: Float[np.ndarray, " columns"]
    """ln(chance), with the goal's at the deadline last."""
    q: Float[np.ndarray, "steps infected"]


@dataclasses.dataclass(frozen=True)
class MeanCourse:
    """A process's mean field up to its deadline, on steps that resolve it."""

    process: Process
    times: Float[np.ndarray, " times"]
    paces: tuple[float, float]
    """The steps in unit time, and in a pulse of unit strength."""
    work: Work

    @classmethod
    def of(cls, process: Process, times: np.ndarray, work: Work) -> "MeanCourse":
        """With steps in which an individual has about one event at most."""
        course = cls(process, times, (64 / times[-1], 2.0), work)
        while True:
            stiffness, in_pulse = course.run.stiffness, course.strides.in_pulse
            # Past the first step that is far too long, the figures mean nothing.
            known = np.cumsum(np.append(False, ~(stiffness[:-1] <= 2))) == 0
            stiffness = np.where(known, np.nan_to_num(stiffness, nan=4.0, posinf=4.0), 0.0)
            worst = [stiffness[part].max(initial=0.0) for part in (~in_pulse, in_pulse)]
            if max(worst) <= 1:
                return course
            factors = [1.0 if each <= 1 else min(1.5 * each, 64.0) for each in worst]
            course = course.refined(*factors)

    def refined(self, flows: float, pulses: float) -> "MeanCourse":
        """With so many times the steps."""
        return dataclasses.replace(self, paces=(flows * self.paces[0], pulses * self.paces[1]))

    @functools.cached_property
    def strides(self) -> Strides:
        """The steps. They end at each of the `times`."""
        pieces, smooth = list(cut_at(self.process.pieces, self.times)), self.process.kinetics.smooth
        counts = [math.ceil((piece.end - piece.start) * self.paces[0] - 1e-9) for piece in pieces]
        self.work.afford(sum(counts) * self._step_work)
        parts = []
        for piece, count in zip(pieces, counts, strict=True):
            reporting = piece.middle > self.process.criterion.since
            if kicks := math.ceil(piece.dose.max(initial=0.0) * self.paces[1]):
                self.work.afford(kicks * self._step_work)
                t, first = np.full((kicks, 3), piece.inner.low), np.eye(kicks, 1) * piece.dose
                dose = np.tile(piece.dose / kicks, (kicks, 3, 1))
                parts.append((t, 0.0, dose, first, True, reporting))
            count = max(count, 1)
            h = (piece.end - piece.start) / count
            t = piece.start + h * (np.arange(count)[:, None] + STAGES)
            u = piece.u + (np.moveaxis(smooth.smooth_at(t), 0, -1) if smooth else 0 * t[..., None])
            parts.append((t, h, h * u, 0 * u[:, 0], False, reporting))
        parts = [[a if np.ndim(a) else np.full(len(row[0]), a) for a in row] for row in parts]
        return Strides(*map(np.concatenate, zip(*parts, strict=True)))

    @functools.cached_property
    def run(self) -> Forward:
        """The mean field itself."""
        return self.forward(self.process.typical)

    @property
    def events(self) -> float:
        """Those of one run."""
        return float(self.process.size * self.run.events.sum())

    @property
    def doses(self) -> float:
        """In all, weighted by cost."""
        costs = np.array(self.process.model._costs)
        return float(self.process.model.parameters["N"] * self.run.doses.sum(axis=0) @ costs)

    @property
    def billing_warnings(self) -> tuple[str, ...]:
        """On a pulse that is billed more doses than there are people."""
        model, strides, size = self.process.model, self.strides, self.process.size
        firsts = np.flatnonzero(strides.pulse.any(axis=1))
        if not len(firsts):
            return ()
        bills = size * np.add.reduceat(self.run.doses * strides.in_pulse[:, None], firsts)
        people = size * np.maximum(self.run.states[firsts, 0].sum(axis=1), 1.0)
        for pulse, control in np.argwhere(bills > 1.001 * people[:, None])[:1]:
            name = model.controls[control]
            return (
                f"A pulse of {name} is billed {bills[pulse, control]:,.0f} doses, among "
                f"{people[pulse]:,.0f} people: `doses` is a rate, so a strong pulse counts the "
                "same people again and again. For rounds of one dose each, give `eligible` in "
                "place of `doses`.",
            )
        return ()

    def forward(
        self, x: np.ndarray, tilts: np.ndarray | None = None, extra: float = 0.0
    ) -> Forward:
        """A mean field from the state `x`. The other arguments are those of `mean_field`."""
        model, parts, count = self.process.model, [], len(self.strides.h)
        tilts = np.ones((count, len(model.reactions))) if tilts is None else tilts
        for strides, some in self._parts(tilts):
            x, part = _forward(model, x, strides, some, np.float64(extra))
            parts.append(part)
        return Forward(*(np.concatenate(a)[:count] for a in zip(*parts, strict=True)))

    def backward(self, run: Forward) -> Backward:
        """The chance by each time along a mean field. For a silence there are two columns each."""
        process, strides, criterion = self.process, self.strides, self.process.criterion
        model, kinds = process.model, 1 + (criterion.goal == "silent")
        ends = np.tile(self.times, kinds)
        # A pulse at one of the times counts after it, as it does in the master equation.
        active = 1.0 * (strides.t[:, 1, None] < ends * (1 - 1e-14))
        q = np.repeat(np.arange(kinds, dtype=float), len(self.times))
        lines, rows = Lines(np.tile(q, (len(model.infected), 1)), 0 * q), []
        unreported = criterion.unreported(range(len(model.reactions)))
        # The lines are those of whole individuals, as in the other methods.
        start = (
            process.fractions(process.start[:, None])[:, 0] * process.size / model.parameters["N"]
        )
        settings = _Settings(start, unreported, process.imports)
        for some, states, moves in reversed(list(self._parts(run.states, active))):
            lines, logs, q = _backward(model, settings, states, some, lines, moves)
            rows.insert(0, q)
        return Backward(np.asarray(logs), np.concatenate(rows)[: len(active)])  # pyright: ignore[reportPossiblyUnboundVariable]

    def _parts(self, *arrays: np.ndarray) -> Iterator[tuple[Array, ...]]:
        """The strides and other arrays by step, in parts of one length. Idle steps end the last."""
        count, length = len(self.strides.h), 256 if self._step_work < 5 * _STEP else 32
        self.work.spend((count + length) * self._step_work)
        for first in range(0, count, length):
            steps = np.arange(first, first + length)
            strides, *rest = jax.tree.map(
                lambda a, steps=steps: np.take(a, steps, 0, mode="clip"), (self.strides, *arrays)
            )
            real = steps < count
            yield strides._replace(h=strides.h * real, dose=(strides.dose.T * real).T), *rest

    @property
    def _step_work(self) -> float:
        model = self.process.model
        return _STEP + len(model.reactions) * (
            300 + len(model.infected) * (len(self.times) + 20) / 4
        )


@pytree
class _Settings:
    start: Float[Array, " species"]
    unreported: Float[Array, " reactions"]
    imports: bool = static()


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _forward(
    model: Model, x: Array, strides: Strides, tilts: Array, extra: Scalar
) -> tuple[Array, Forward]:
    end, states = mean_field(model, x, strides, tilts, extra)
    network, first = model._network, states[:, 0]
    change, infected = network.stoichiometry, network.is_infected
    # An empty class is given a trace, so that its rates per head show.
    total = (abs(first) @ infected)[:, None] + 1e-100
    some = jnp.maximum(first, 1e-9 * jnp.where(infected, total, 1.0))
    at = jax.vmap(functools.partial(events, model))
    fired, imports = (
        abs(at(y, strides.t[:, 1], strides.h, strides.dose[:, 1])) for y in (some, some * ~infected)
    )
    births = (fired - jnp.nan_to_num(imports)) @ change[:, infected].sum(axis=1).clip(min=0)
    losses = (fired @ -change.clip(max=0)) / some
    stiffness = losses.max(axis=1) + births / total[:, 0]
    counted = doses_given(model, states, strides) if model.controls else jnp.zeros((len(first), 0))
    return end, Forward(states, counted, fired.sum(axis=1), stiffness)


@functools.partial(cached_jit, effort=Effort.LIGHT)
def _backward(
    model: Model, settings: _Settings, states: Array, strides: Strides, last: Lines, active: Array
) -> tuple[Lines, Array, Array]:
    lines, q, _ = lines_ended(
        model, states, strides, last, settings.unreported, settings.imports, active
    )
    return lines, lines.log_chance(model, settings.start), q
