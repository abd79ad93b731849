"""Runs carried across pieces, pulses and periods."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._errors import InputError, SolveError
from .._model.probe import Probe
from .._types import Array
from .kernel import AfterSpan, Mode, Span, run_span
from .pieces import Piece
from .process import Process
from .work import Work

BATCH = 4096
"""Runs at a time, for counting and for splitting, so that they share one compiled program."""
_BATCH_WORK = 2e9
"""A batch that would take more work is made smaller."""
_CALL = 7e5
"""The work of one call."""
_PER_RUN = 30
"""The overhead of a run in one call, in steps."""
_MAX_SAFETY = 100
NOT_FINITE = (
    "a rate is not finite at a state that the population reached. "
    "Guard it against 0/0, as with max(S + I, 1)"
)


class Runs(NamedTuple):
    """The states of many runs at one time."""

    counts: Float[np.ndarray, "kept runs"]
    backlog: Float[np.ndarray, " runs"]
    """How long queued pulses will still last."""
    ended: Float[np.ndarray, " runs"]
    """The time of extinction, or infinity."""
    cases: Float[np.ndarray, " runs"]
    """The events so far that could be reported."""

    @classmethod
    def copies(cls, counts: Float[np.ndarray, " kept"], number: int) -> "Runs":
        """Runs that all start from one state."""
        zeros = np.zeros(number)
        return cls(np.tile(counts[:, None], number), zeros, np.full(number, np.inf), zeros)

    def take(self, index: np.ndarray) -> "Runs":
        """Some of the runs, perhaps more than once."""
        return Runs(*(np.take(part, index, axis=-1) for part in self))


class Simulator:
    """Exact simulation of one process, within an allowance of work."""

    method = "simulate"

    def __init__(self, process: Process, rng: np.random.Generator, work: Work) -> None:
        self.process, self.rng, self.work = process, rng, work
        self.events = 0
        """Reactions fired so far."""
        self.tally: Array = 0.0
        """Where runs outlive a fade-out: each one's time with no infected, and its fade-outs."""
        self._ends = np.array([piece.end for piece in process.pieces])
        self._safety = 1 + 1e-9

    @functools.cached_property
    def batch(self) -> int:
        """Runs at a time, up to a deadline."""
        work = first_events(self.process) * event_work(self.process)
        return BATCH if BATCH * work < _BATCH_WORK else BATCH // 16

    @functools.cached_property
    def bias_share(self) -> float:
        """The bias, over the change from steps of twice the length. Exact runs have none."""
        return 0.0

    def scaled(self, factor: float) -> "Simulator":
        """The same with longer or shorter steps, if it has any, and the same allowance."""
        return self

    def advance(self, runs: Runs, start: float, end: float) -> Runs:
        """The runs at `end`, before any pulse at that time."""
        for piece, origin, first, last, pulsed in self._spans(start, end):
            # A pulse draws its seed even if it is absent, to keep two schedules' numbers common.
            seeds = self.rng.integers(2**64, size=2, dtype=np.uint64)
            if pulsed:
                after = self._run(runs, piece, 0.0, 1.0, "pulse", seeds[0])
                runs = self._record(runs, after, origin + piece.start)
            if last > first:
                mode = "varying" if piece.varies else "constant"
                after = self._run(runs, piece, first, last, mode, seeds[1])
                runs = self._record(runs, after, origin + after.t)
        return runs

    @classmethod
    def together(
        cls, simulators: Sequence["Simulator"], runs: Sequence[Runs], start: float, end: float
    ) -> list[Runs]:
        """`advance` for several simulators of this kind."""
        return [each.advance(own, start, end) for each, own in zip(simulators, runs, strict=True)]

    def _spans(self, start: float, end: float) -> Iterator[tuple[Piece, float, float, float, bool]]:
        """Each piece met, its period's origin, the part covered, and whether its pulse is."""
        pieces, period = self.process.pieces, self.process.period
        if period is None:
            yield pieces[0], start, 0.0, end - start, False
            return
        for cycle in range(math.floor(start / period) - 1, math.floor(end / period) + 2):
            origin = cycle * period
            low, high = np.searchsorted(self._ends, [start - origin, end - origin])
            for piece in pieces[low : high + 2]:
                pulsed = start <= origin + piece.start < end and piece.dose.any()
                first, last = max(piece.start, start - origin), min(piece.end, end - origin)
                last = last if last - first > 1e-13 * end else first
                yield piece, origin, first, last, bool(pulsed)

    def _run(
        self, runs: Runs, piece: Piece, start: float, end: float, mode: Mode, seed: Array
    ) -> AfterSpan:
        number, unit = len(runs.ended), event_work(self.process)
        time, u = (piece.inner.low, piece.dose) if mode == "pulse" else (piece.middle, piece.u)
        while True:
            max_steps = self.work.left / (number * unit) + 1
            span = Span(start, end, time, u, piece.inner, piece.smooth, self._safety, max_steps)
            span = jax.tree.map(lambda value: np.asarray(value, float), span)
            after = run_span(
                self.process.kinetics, runs.counts, runs.backlog, np.asarray(seed), span, mode
            )
            after = AfterSpan(*map(np.asarray, after))
            cut_short = after.steps.max() >= max_steps
            self.work.spend(
                math.inf if cut_short else number * unit * (after.steps.mean() + _PER_RUN) + _CALL
            )
            if np.isnan(after.t).any():
                raise InputError(NOT_FINITE)
            events = after.events.sum()
            if events >= 0:
                self.events += int(events)
                self.tally = (
                    0.0 if self.process.kinetics.absorbing else self.tally + after.tally[:2]
                )
                return after
            self._safety, seed = 2 * self._safety, self.rng.integers(2**64, dtype=np.uint64)
            if self._safety > _MAX_SAFETY:
                raise SolveError(
                    f"no bound was found on the rates from t = {piece.start:g} to {piece.end:g}, "
                    "so they cannot be simulated exactly. Declare `breaks` there, or use 'master'"
                )

    def _record(self, runs: Runs, after: AfterSpan, when: float | np.ndarray) -> Runs:
        gone = after.counts[: self.process.infected].sum(axis=0) <= 0
        ended = np.where(gone, np.minimum(runs.ended, when), np.inf)
        return Runs(after.counts, after.backlog, ended, runs.cases + after.tally[2:].sum(axis=0))


def first_events(process: Process) -> float:
    """Those of one run up to its deadline, were the initial rates to last."""
    rates = Probe.of(process.model).rates(process.typical[:, None], 0.0, process.mean_control)
    per_head = np.nansum(abs(rates.given[process.kinetics.moving]))
    return float(process.size * per_head * (process.period or 0.0))


def event_work(process: Process) -> float:
    """Of one step of one run. Rates that vary are read twice."""
    varying = any(piece.varies for piece in process.pieces)
    return (3 + 2 * len(process.kinetics.moving)) * (1.5 if varying else 1.0)
