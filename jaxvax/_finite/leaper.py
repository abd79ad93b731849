"""Leaping runs carried across pieces, pulses and periods, for one process or for many at once."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np

from .._compile import in_threads, is_sequential
from .._errors import InputError
from .._model.liveness import state_switches
from .._types import stacked
from .ensemble import GROUPS
from .leaps import AfterBlock, Block, Stretch, run_blocks
from .process import Process
from .simulator import NOT_FINITE, Runs, Simulator
from .work import Work

LEAP = 0.3
"""The share of a count that one leap may renew, unless its bias calls for less."""
_STRETCHES = 32
"""In one call."""
_ACCELERATOR_BLOCKS = 64
_CALL = 1e6
"""The work of one call."""


class Leaper(Simulator):
    """Simulation by leaps, within an allowance of work."""

    method = "leap"

    def __init__(
        self, process: Process, rng: np.random.Generator, work: Work, leap: float = LEAP
    ) -> None:
        if process.kinetics.arrivals != "none":
            raise InputError("the method 'leap' takes no Poisson pulses. Use 'simulate'")
        super().__init__(process, rng, work)
        self.leap = leap

    @functools.cached_property
    def batch(self) -> int:
        """As many runs as take a fraction of a second."""
        return int(np.clip(2 ** round(math.log2(2e5 / step_work(self.process))), GROUPS, 1024))

    @functools.cached_property
    def bias_share(self) -> float:
        """The bias is of second order in the leap, unless leaps can pass a switch in a rate."""
        return 1.0 if state_switches(self.process.model, jumps=True) else 1 / 3

    def scaled(self, factor: float) -> "Leaper":
        return Leaper(self.process, self.rng, self.work, factor * self.leap)

    def advance(self, runs: Runs, start: float, end: float) -> Runs:
        return self.together([self], [runs], start, end)[0]

    @classmethod
    def together(
        cls, simulators: Sequence["Simulator"], runs: Sequence[Runs], start: float, end: float
    ) -> list[Runs]:
        """Their blocks go to the device in one batch."""
        leapers, runs = [each for each in simulators if isinstance(each, Leaper)], list(runs)
        tables = [list(leaper._stretches(start, end)) for leaper in leapers]
        for first in range(0, max(map(len, tables)), _STRETCHES):
            rows = zip(leapers, runs, tables, strict=True)
            blocks = [each._blocks(own, table[first:][:_STRETCHES]) for each, own, table in rows]
            results = iter(_results([block for own in blocks for block in own]))
            for index, (leaper, own) in enumerate(zip(leapers, blocks, strict=True)):
                if own:
                    runs[index] = leaper._after(runs[index], [next(results) for _ in own])
        return runs

    def _stretches(self, start: float, end: float) -> Iterator[Stretch]:
        for piece, origin, first, last, pulsed in self._spans(start, end):
            low, high = piece.inner
            if pulsed:
                yield Stretch(origin + piece.start, 1.0, 0.0, low, low, np.inf, piece.dose)
            if last > first:
                longest = 2 * (piece.end - piece.start) if piece.varies else np.inf
                times = (max(first, low), high) if piece.varies else (piece.middle, piece.middle)
                yield Stretch(origin + first, last - first, 1.0, *times, longest, piece.u)

    def _going(self, runs: Runs) -> np.ndarray:
        return np.flatnonzero(np.isinf(runs.ended) | (not self.process.kinetics.absorbing))

    def _blocks(self, runs: Runs, stretches: list[Stretch]) -> list[Block]:
        """Of the runs that are still going, so that none waits for the dead."""
        going, width = self._going(runs), block_width(self.process)
        if not stretches or not len(going):
            return []
        count = math.ceil(len(going) / width)
        table = np.array([np.hstack(stretch) for stretch in stretches])
        shared = self.process.kinetics, np.resize(table, (_STRETCHES, table.shape[1])), len(table)
        counts = np.split(runs.counts[:, np.resize(going, count * width)], count, axis=1)
        seeds = self.rng.integers(2**64, size=count, dtype=np.uint64)
        most = self.work.left / (count * width * step_work(self.process))
        return [Block(*shared, *own, self.leap, most) for own in zip(counts, seeds, strict=True)]

    def _after(self, runs: Runs, blocks: list[AfterBlock]) -> Runs:
        going, unit = self._going(runs), block_width(self.process) * step_work(self.process)
        steps = np.array([block.steps for block in blocks], float)
        cut_short = steps.max() > self.work.left / (len(blocks) * unit)
        self.work.spend(math.inf if cut_short else (steps * unit + _CALL).sum())
        parts = zip(*(block[:3] for block in blocks), strict=True)
        counts, dates, tally = (np.concatenate(part, axis=-1)[..., : len(going)] for part in parts)
        if np.isnan(dates).any():
            raise InputError(NOT_FINITE)
        after = Runs(*map(np.copy, runs))
        after.counts[:, going], after.cases[going] = counts, runs.cases[going] + tally[2]
        gone = ~counts[: self.process.infected].any(axis=0)
        after.ended[going] = np.where(gone, np.minimum(runs.ended[going], dates), np.inf)
        self.tally = self.tally + tally[:2] if not self.process.kinetics.absorbing else 0.0
        return after


def block_width(process: Process) -> int:
    """Runs that step together. Their arrays should stay in a CPU's cache."""
    return int(np.clip(2 ** round(math.log2(2048 / len(process.kinetics.moving))), 32, 256))


def step_work(process: Process) -> float:
    """Of one step of one run."""
    moving, species = process.kinetics.full_change.shape
    return 40 + moving * (20 + species / 3)


def _results(blocks: list[Block]) -> list[AfterBlock]:
    """Neighbours of one structure share a call, as far as the device gains from that."""
    size, calls = 1 if is_sequential() else _ACCELERATOR_BLOCKS, []
    parts = [eqx.partition(block, eqx.is_array_like) for block in blocks]

    def structure(part: tuple[Block, Block]) -> object:
        leaves, layout = jax.tree.flatten(part[0])
        return layout, list(map(np.shape, leaves)), jax.tree.leaves(part[1])

    for _, group in itertools.groupby(parts, structure):
        alike = list(group)
        calls += [alike[at : at + size] for at in range(0, len(alike), size)]

    def call(some: list[tuple[Block, Block]]) -> list[AfterBlock]:
        batch = eqx.combine(stacked([arrays for arrays, _ in some], size), some[0][1])
        after = jax.device_get(run_blocks(batch))
        return [AfterBlock(*(part[row] for part in after)) for row in range(len(some))]

    return [block for some in in_threads(call, calls) for block in some] if calls else []
