"""Runs carried across pieces, pulses and periods."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._errors import InputError, SolveError
from .._types import Array
from .kernel import AfterSpan, Mode, Span, run_span
from .pieces import Piece
from .process import Process
from .work import Work

_CALL = 50_000
_PER_RUN = 30
"""The overheads of one call, in steps of one run."""
_MAX_SAFETY = 100


class Runs(NamedTuple):
    """The states of many runs at one time."""

    counts: Float[np.ndarray, "kept runs"]
    backlog: Float[np.ndarray, " runs"]
    """How long queued pulses will still last."""
    ended: Float[np.ndarray, " runs"]
    """The time of extinction, or infinity."""

    @classmethod
    def copies(cls, counts: Float[np.ndarray, " kept"], number: int) -> "Runs":
        """Runs that all start from one state."""
        return cls(np.tile(counts[:, None], number), np.zeros(number), np.full(number, np.inf))

    def take(self, index: np.ndarray) -> "Runs":
        """Some of the runs, perhaps more than once."""
        return Runs(*(np.take(part, index, axis=-1) for part in self))


class Simulator:
    """Exact simulation of one process, within an allowance of steps."""

    def __init__(self, process: Process, rng: np.random.Generator, work: Work) -> None:
        self.process, self.rng, self.work = process, rng, work
        self.events = 0
        """Reactions fired so far."""
        self.tally: Array = 0.0
        """The sum of every `AfterSpan.tally`."""
        self._ends = np.array([piece.end for piece in process.pieces])
        self._safety = 1 + 1e-9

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
        number = len(runs.ended)
        time, u = (piece.inner.low, piece.dose) if mode == "pulse" else (piece.middle, piece.u)
        while True:
            max_steps = self.work.left / number + 1
            span = Span(start, end, time, u, piece.inner, piece.smooth, self._safety, max_steps)
            span = jax.tree.map(lambda value: np.asarray(value, float), span)
            after = run_span(
                self.process.kinetics, runs.counts, runs.backlog, np.asarray(seed), span, mode
            )
            after = AfterSpan(*map(np.asarray, after))
            cut_short = after.steps.max() >= max_steps
            self.work.spend(
                math.inf if cut_short else number * (after.steps.mean() + _PER_RUN) + _CALL
            )
            if np.isnan(after.t).any():
                raise InputError(
                    "a rate is not finite at a state that the population reached. "
                    "Guard it against 0/0, as with max(S + I, 1)"
                )
            events = after.events.sum()
            if events >= 0:
                self.events += int(events)
                self.tally = self.tally + after.tally if len(after.tally) else 0.0
                return after
            self._safety, seed = 2 * self._safety, self.rng.integers(2**64, dtype=np.uint64)
            if self._safety > _MAX_SAFETY:
                raise SolveError(
                    f"no bound was found on the rates from t = {piece.start:g} to {piece.end:g}, "
                    "so they cannot be simulated exactly. Declare `breaks` there, or use 'master'"
                )

    def _record(self, runs: Runs, after: AfterSpan, when: float | np.ndarray) -> Runs:
        gone = after.counts[: self.process.infected].sum(axis=0) <= 0
        return Runs(
            after.counts, after.backlog, np.where(gone, np.minimum(runs.ended, when), np.inf)
        )
