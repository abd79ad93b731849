"""The stable orbits that a forced mean field is entrained to: cycles of its stroboscopic map."""

import numpy as np

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.integrate import SEEDS, integrate
from .._errors import SolveError
from .._limits import MAX_CYCLES
from .._model.drive import Drive
from .equilibria import Averaged
from .orbits import close, growth_rate, mean_field_from, resting, uniform_mesh

GONE = -30.0
"""The logarithm of a fraction of infected that counts as none."""
_FAST = 1e-3
"""Forcing with a period of so few radians leaves only the attractors of the averaged model."""
_MOST_TURNS = 4096
_FEWEST_TURNS, _ENOUGH_TURNS, _RELAXATIONS = 40, 200, 12
"""Once an attractor is known, the other seeds get so many relaxation times, within these turns."""
_DISTURBANCES = ((0.3, 1), (1e-2, 1), (2, 1), (1e-3, 0.95), (0.1, 0.85), (1e-5, 1), (1, 0.7))
"""Factors on the infected and on the rest. Cycles of longer period have deeper troughs."""
_SAME, _CAPTURED, _RECURRENT, _DRAWN = 1e-4, 0.05, 0.1, 0.5
"""Distances in the stroboscopic map: between two solves of one orbit; from an orbit that has caught
a seed; after a cycle that is worth closing; and from the orbit that then results."""


class Entrainment:
    """Follows several seeds through many periods, and closes the orbits that they approach."""

    def __init__(
        self,
        field: Averaged,
        drive: Drive,
        invades: bool,
        states: list[np.ndarray],
        seeds: np.ndarray,
    ) -> None:
        self.system, self.drive, self.invades = field.system, drive, invades
        self.centre = states[0] if states else seeds[:, min(6, seeds.shape[1] - 1)]
        spectrum = field.spectrum(self.centre)
        self.speed = field.speed(self.centre)
        self.relaxation = 1 / max(abs(np.real(spectrum)).min() * drive.period, 1e-3)
        self.is_averaged = abs(spectrum).max() * drive.period < _FAST
        self.extra = [*states[1:], *([] if invades else seeds.T[:4])]
        self.found: list[MeshTrajectory] = []

    def run(
        self, start: np.ndarray | None, thorough: bool
    ) -> tuple[list[MeshTrajectory], int | None, bool]:
        """The attractors, shortest period first; which `start` leads to; and whether it fades."""
        y = self._seeds(start)
        self._close(self.system.to_y(self.centre), 1)
        if self.found and (not thorough or (self.is_averaged and not self.extra)):
            return self.found, None, False
        grid = np.arange(16) / 16 if self.drive.is_smooth else np.zeros(1)
        template = resting(self.system, self.drive, uniform_mesh(self.drive, 1.0, 0.0), y[:, 0])
        segments = template.on(grid, 1.0).layout.segments
        fate: dict[int, MeshTrajectory | None] = {}
        turns, total, k = 2 * MAX_CYCLES + 8, 0, self.system.infected
        while total < _MOST_TURNS and len(fate) < SEEDS:
            waiting = [seed for seed in range(SEEDS) if seed not in fate]
            strobe = integrate(self.system, segments, y[:, waiting], turns)[:: len(segments.h)]
            if not np.isfinite(strobe).all():
                break
            y[:, waiting], total = strobe[-1], total + turns
            for seed, history in zip(waiting, np.moveaxis(strobe, -1, 0), strict=True):
                if not self.invades and history[-1, :k].max() < GONE:
                    fate[seed] = None
                elif orbit := self._identify(history):
                    fate[seed] = orbit
            patience = np.clip(_RELAXATIONS * self.relaxation, _FEWEST_TURNS, _ENOUGH_TURNS)
            if self.found and total >= patience and (start is None or 0 in fate):
                break
            turns = total
        self._check_outcome(fate, y, start)
        self.found.sort(key=lambda o: (o.length, -o.prevalence.mean()))
        reached = [i for i, orbit in enumerate(self.found) if orbit is fate.get(0)]
        if start is None:
            return self.found, None, False
        return self.found, reached[0] if reached else None, not reached

    def _seeds(self, start: np.ndarray | None) -> np.ndarray:
        k = self.system.infected
        states = [self.centre if start is None else np.maximum(start, 1e-9 * start[:k].max())]
        states += self.extra
        for infected, rest in _DISTURBANCES:
            states.append(self.centre * np.where(np.arange(len(self.centre)) < k, infected, rest))
        return self.system.to_y(np.column_stack(states[:SEEDS]))

    def _distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        scale = 0.1 * np.maximum(self.centre, 1e-3 * self.centre.max())
        scale[: self.system.infected] = 1.0
        return abs((a - b) / scale).max(axis=-1)

    def _identify(self, history: np.ndarray) -> MeshTrajectory | None:
        """The attractor that a run of once-a-period states has come close to."""
        known = self._known(history[-1], _CAPTURED)
        if known is not None:
            return known
        for cycles in range(1, MAX_CYCLES + 1):
            recent = history[-2 * cycles - 1 :]
            if self._distance(recent[cycles:], recent[:-cycles]).max() < _RECURRENT:
                orbit = self._close(history[-1], cycles)
                if orbit is not None and self._known(history[-1], _DRAWN) is orbit:
                    return orbit
        return None

    def _known(self, y: np.ndarray, radius: float) -> MeshTrajectory | None:
        for orbit in self.found:
            if self._distance(self._strobe(orbit), y).min() < radius:
                return orbit
        return None

    def _strobe(self, orbit: MeshTrajectory) -> np.ndarray:
        return orbit.sample(orbit.clock_at(np.arange(round(orbit.length))))[: self.system.size].T

    def _close(self, y: np.ndarray, cycles: int) -> MeshTrajectory | None:
        mesh = uniform_mesh(self.drive, cycles, self.speed)
        trajectory = mean_field_from(y, resting(self.system, self.drive, mesh, y))
        orbit = None if trajectory is None else close(trajectory)
        if orbit is None or not growth_rate(orbit) < -1e-9 * self.speed:
            return None
        strobe = self._strobe(orbit)
        known = self._known(strobe[0], _SAME)
        if known is not None:
            return known
        for shorter in range(1, cycles):
            if self._distance(strobe[shorter], strobe[0]) < 1e-6:
                return self._close(strobe[0], shorter)
        self.found.append(orbit)
        return orbit

    def _check_outcome(
        self, fate: dict[int, MeshTrajectory | None], y: np.ndarray, start: np.ndarray | None
    ) -> None:
        k = self.system.infected
        fading = y[:k].max(axis=0) < np.log(self.centre[:k].max()) - 4
        ended = np.array([seed in fate for seed in range(SEEDS)]) | (fading & (not self.invades))
        if (start is None or ended[0]) if self.found else ended.all():
            return
        origin = "from [initial] " if self.found else ""
        raise SolveError(
            f"{origin}the mean field settles on no orbit of up to {MAX_CYCLES} periods: it is "
            "chaotic or quasi-periodic, or cycles more slowly, so there is no endemic state to "
            "measure a barrier from. Weaken the forcing, choose other [initial] counts, or use "
            "`lifetime`, which needs no attractor",
            "no_periodic_attractor",
        )
