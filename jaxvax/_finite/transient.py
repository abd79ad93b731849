"""The chance of extinction by a deadline from the master equation.

    dq/dt = generator(t) q,     q(0) = the initial counts,     chance = the flux into extinction

The lattice grows wherever probability leaks out of it. Whatever has leaked might have died out, so
the leak bounds the truncation's error. For a silence, each report takes its probability away.
"""

import math

import numpy as np
from jaxtyping import Float

from .._errors import SolveError
from .evolve import Vector, evolve, stages_of
from .master import first_lattice, widen
from .pieces import Piece, cut_at
from .process import Process
from .work import LEAST_RATE, Chance, Work

_FIRST_GUESS = 1e-3
"""The chance for which the first pass limits its leak. A smaller one takes a second pass."""
_MOST_JUMPS = 4000
"""A piece is crossed in parts in which the fastest state jumps at most so often."""
_SETTLED = 1e-11
"""Once such a part changes the surviving distribution by less, the rest is a plain decay."""


def chance_by_master(
    process: Process,
    times: Float[np.ndarray, " times"],
    precision: float,
    effort: float,
    work: Work | None = None,
) -> Chance:
    """The chance by each time, to a relative `precision` in the last.

    With an allowance of `work` it is refused at once if the initial rates show that it cannot fit.
    """
    march = _March(process, effort, work)
    smooth = any(piece.varies for piece in process.pieces)
    guess, steps, coarse = _FIRST_GUESS, 1, math.inf
    while True:
        (free, silent), leaked = march.run(times, precision * guess / 2, steps)
        curve = silent if process.criterion.goal == "silent" else free
        chance = curve[-1]
        # Halving the step divides its error by 16, and by no less than 5 if a rate has a kink.
        stepping = abs(coarse - chance) / 4 if smooth else 0.0
        if leaked > precision * chance / 2:
            if guess < LEAST_RATE:
                raise SolveError("the chance is below 1e-280. Use the method 'asymptotic'")
            guess = min(chance, guess) / 2 if chance else guess**2
        elif stepping > precision * chance / 2:
            steps, coarse = 2 * steps, chance
        else:
            found = Chance(np.minimum(curve, 1.0), leaked + stepping + 1e-10 * chance, "master")
            if process.criterion.goal != "silent":
                return found
            gone = np.minimum(free / np.maximum(silent, 1e-300), 1.0)
            return found._replace(gone=gone, gone_error=found.error / max(chance, 1e-300))


class _March:
    """Passes from t = 0 to the deadline, on a lattice that each leaves to the next."""

    def __init__(self, process: Process, effort: float, work: Work | None) -> None:
        self.process = process
        self.lattice, self.limit, self.work = first_lattice(process, effort, work)

    def run(self, times: np.ndarray, allowed: float, steps: int) -> tuple[np.ndarray, float]:
        """By each time, the chance of no infected and no report, and of no report; and the leak.

        The leak stays below `allowed`.
        """
        pieces = list(cut_at(self.process.pieces, times))
        q, died, leaked, rows = np.ones(1), 0.0, 0.0, [(0.0, 1.0)]
        for piece in pieces:
            q, losses = self._cross(q, piece, allowed / len(pieces), steps)
            died, leaked = died + losses[0] * self.lattice.absorbing, leaked + losses[1]
            rows.append((died + q @ np.resize(self.lattice.free, len(q)), died + q.sum()))
        ends = [0.0, *(piece.end for piece in pieces)]
        return np.array([np.interp(times, ends, row) for row in np.transpose(rows)]), float(leaked)

    def _cross(self, q: Vector, piece: Piece, allowed: float, steps: int) -> tuple[Vector, Vector]:
        """The distribution after a piece, and what died and leaked on the way."""
        length, losses = piece.end - piece.start, np.zeros(2)
        fastest = self.lattice.rates(piece.middle, piece.u).sum(axis=0).max()
        count = max(math.ceil(length * fastest / _MOST_JUMPS), 1)
        decays = self.lattice.absorbing and not piece.varies and not self.process.kinetics.cases
        for part in range(count):
            if q.sum() < LEAST_RATE:
                break
            start, before = piece.start + length * part / count, q
            within = piece.part(start, start + length / count)
            q, lost = self._attempt(q, within, allowed / count, steps)
            losses += lost
            if part and decays and _has_settled(before, q):
                decay = np.log1p(lost.sum() / q.sum()) * (count - part - 1)
                losses += lost / max(lost.sum(), 1e-300) * q.sum() * -np.expm1(-decay)
                return q * np.exp(-decay), losses
        return q, losses

    def _attempt(
        self, q: Vector, piece: Piece, allowed: float, steps: int
    ) -> tuple[Vector, Vector]:
        """Cross a piece, and again on a wider lattice while it leaks too much."""
        while True:
            end, died, leaked = np.pad(q, (0, len(self.lattice) - len(q))), 0.0, np.zeros(1)
            for generator, length, _, pulse in stages_of(self.lattice, [piece], steps):
                frequency = float(self.process.kinetics.frequency)
                flow = evolve(generator, end, length, self.work, pulse=pulse, frequency=frequency)
                end, died, leaked = flow.end, died + flow.died, leaked + flow.leaked
            if leaked.sum() <= allowed:
                return end, np.array([died, leaked.sum()])
            self.lattice = widen(self.lattice, leaked, allowed, self.limit, self.work)


def _has_settled(before: Vector, after: Vector) -> bool:
    if len(before) < len(after) or not after.sum() > LEAST_RATE:
        return False
    return np.allclose(before / before.sum(), after / after.sum(), rtol=_SETTLED, atol=1e-300)
