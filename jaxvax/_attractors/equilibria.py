"""Steady states of the mean field, with seasons and schedule averaged out.

    0 = sum over reactions r of r <w_r(x, t, u)>

They are the answer for an unforced model, and the first guess for a forced one.
"""

import dataclasses

import jax
import numpy as np
import scipy
from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._model.averaging import Rule
from .relaxation import CEILING, FIRST_STEP, FLOOR, SEEDS, relax

_NEGLIGIBLE = 1e-14
"""A share of infected that counts as none."""
_ABSENT = FLOOR + 18
"""A species that ends this near the floor, perhaps fed by one on it, is absent."""
_PREVALENCES = np.array([1e3, 30, 3, 0.9, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
"""Of the starting states. Those above 1 serve models whose N is not the population."""
_RESOLVED = 1.3
"""An implicit solver's first steps are 2 / this radians of the slowest mode."""


@dataclasses.dataclass(frozen=True)
class Averaged:
    """The mean field of the kept species, at the mean control and over a season."""

    system: System
    u: Float[np.ndarray, " controls"]
    rule: Rule
    _spectra: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict)
    """Those that were asked for, since each costs a call of the device."""

    def rates(self, x: Float[np.ndarray, "kept states"]) -> tuple[np.ndarray, np.ndarray]:
        """w as (reactions, states) and dw/dx as (reactions, kept, states)."""
        times, weights = self.rule
        count, t = len(times), np.tile(times, x.shape[1])
        w, slopes = self.system.probe.slopes(self.system.expand(x).repeat(count, 1), t, self.u)
        embedding = self.system.reduction.embedding
        # Slopes along a species that a rate does not read can be 0 * inf.
        slopes = np.einsum("rsb,sk->rkb", np.nan_to_num(slopes), embedding, optimize=len(x) > 8)
        w, slopes = (a.reshape(*a.shape[:-1], -1, count) @ weights for a in (w, slopes))
        return w, slopes

    def drift(self, x: Float[np.ndarray, "kept states"]) -> tuple[np.ndarray, np.ndarray]:
        """dx/dt as (kept, states) and its Jacobian as (states, kept, kept)."""
        w, slopes = self.rates(x)
        change = self.system.reduction.change.T.astype(float)
        return change @ w, change @ np.moveaxis(slopes, -1, 0)

    def spectrum(self, x: Float[np.ndarray, " kept"]) -> np.ndarray:
        """The eigenvalues of the Jacobian."""
        if x.tobytes() not in self._spectra:
            self._spectra[x.tobytes()] = np.linalg.eigvals(
                np.nan_to_num(self.drift(x[:, None])[1][0])
            )
        return self._spectra[x.tobytes()]

    def speed(self, x: Float[np.ndarray, " kept"]) -> float:
        """The fastest rate that a mesh must follow near a state."""
        spectrum = self.spectrum(x)
        return slow_speed(spectrum) if self.system.is_implicit else float(abs(spectrum).max())

    def is_stable(self, x: Float[np.ndarray, " kept"]) -> bool:
        """Whether every small disturbance dies away."""
        spectrum = self.spectrum(x)
        return bool(np.real(spectrum).max() < -1e-12 * abs(spectrum).max())

    def is_physical(self, x: Float[np.ndarray, " kept"]) -> bool:
        """Whether no count is negative."""
        full = self.system.expand(x[:, None])
        return bool((full >= -1e-9 * abs(full).max()).all())

    def relax(
        self,
        seeds: Float[np.ndarray, "kept seeds"],
        frozen: np.ndarray | bool = False,
        *,
        newton: bool = False,
    ) -> tuple[Float[np.ndarray, "kept seeds"], np.ndarray]:
        """Steady states, and which were reached. `newton` reaches unstable ones as readily.

        The species of the mask `frozen` stay at 0.
        """
        count, system = seeds.shape[1], dataclasses.replace(self.system, solver=None)
        logs = np.log(np.maximum(seeds, np.exp(FLOOR)))
        options = np.zeros(len(seeds), bool) | frozen, np.float64(np.inf if newton else FIRST_STEP)
        blocks = [
            np.take(logs, first + np.arange(SEEDS), 1, mode="clip")
            for first in range(0, count, SEEDS)
        ]
        # Calls that overlap on a CPU can deadlock in the thread pool of LAPACK's batches.
        ends = [
            jax.block_until_ready(relax(system, *self.rule, self.u, b, *options)) for b in blocks
        ]
        y, done = (
            np.concatenate(parts, axis=-1) for parts in zip(*jax.device_get(ends), strict=True)
        )
        return np.where(y < _ABSENT, 0.0, np.exp(y))[:, :count], done[:count]

    def disease_free(
        self, initial: Float[np.ndarray, " kept"] | None
    ) -> Float[np.ndarray, " kept"] | None:
        """The steady state without infected, or None if the population has none."""
        k, seed = self.system.infected, self._healthy_seed(initial)
        if k == len(seed):
            return np.zeros(k)
        x, done = self.relax(np.maximum(seed, 1e-9 * seed.max())[:, None], np.arange(len(seed)) < k)
        return x[:, 0] if done[0] else None

    def _healthy_seed(self, initial: np.ndarray | None) -> np.ndarray:
        """The given uninfected counts, or N shared among the species that infection consumes."""
        k, change = self.system.infected, self.system.reduction.change
        if initial is not None and initial[k:].any():
            return np.append(np.zeros(k), initial[k:])
        consumed = (change[change[:, :k].sum(axis=1) > 0, k:] < 0).any(axis=0)
        seed = np.append(np.zeros(k), np.where(consumed, 1.0, 1e-3))
        return seed / max(seed.sum(), 1.0)

    def seeds(
        self, healthy: np.ndarray | None, initial: np.ndarray | None
    ) -> Float[np.ndarray, "kept seeds"]:
        """Starting states from high prevalence to low."""
        k = self.system.infected
        base = self._healthy_seed(initial) if healthy is None or not healthy.any() else healthy
        total = base.sum() if k < len(base) and not self.system.reduction.tied else 1.0
        seeds = np.maximum(base, 1e-3 * base.max())[:, None] * np.maximum(1 - _PREVALENCES, 0.3)
        seeds[:k] = _PREVALENCES * total / k
        if initial is not None and initial[:k].any():
            seeds = np.column_stack([np.maximum(initial, 1e-6 * initial[:k].max()), seeds])
        usable = np.array([self.is_physical(x) for x in seeds.T])
        return seeds[:, usable] if usable.any() else seeds

    def endemic(self, seeds: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """The distinct endemic steady states, most infected first; and if all seeds settled."""
        k = self.system.infected
        states, done = self.relax(seeds)
        alive = states[:k].sum(axis=0) > _NEGLIGIBLE * np.maximum(states.sum(axis=0), 1.0)
        found: list[np.ndarray] = []
        for x in states.T[done & alive]:
            new = not any(np.allclose(x, other, rtol=1e-5, atol=1e-30) for other in found)
            if new and self.is_physical(x):
                found.append(x)
        return sorted(found, key=lambda x: -x[:k].sum()), bool((done | ~alive).all())

    def follow(self, x: Float[np.ndarray, " kept"], duration: float) -> np.ndarray:
        """Where the mean field is after `duration`. Unlike `relax`, it keeps to its basin."""

        def velocity(_: float, y: np.ndarray) -> np.ndarray:
            y = np.clip(y, 4 * FLOOR, CEILING)
            return self.drift(np.exp(y)[:, None])[0][:, 0] / np.exp(y)

        y = np.log(np.maximum(x, 1e-9 * x.max()))
        solver = scipy.integrate.LSODA(velocity, 0.0, y, duration, rtol=1e-7, atol=1e-7)
        for _ in range(20_000):
            if solver.status != "running" or solver.y[: self.system.infected].max() < 3 * FLOOR:
                break
            solver.step()
        return np.exp(np.clip(solver.y, 4 * FLOOR, CEILING))


def slow_speed(spectrum: np.ndarray) -> float:
    """The rate of the slowest mode, or of the fastest oscillation. The other modes only decay."""
    spectrum = spectrum[abs(spectrum) >= _NEGLIGIBLE * abs(spectrum).max()]  # At a threshold.
    slowest = spectrum[np.argmin(abs(np.real(spectrum)))]
    return float(_RESOLVED * max(abs(slowest), abs(np.imag(spectrum)).max()))
