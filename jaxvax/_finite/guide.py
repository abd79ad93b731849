"""Coordinates of progress towards extinction. They affect the variance of `rare`, not its mean."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.integrate
import scipy.linalg
from jaxtyping import Float

from .._errors import InputError, SolveError
from .ensemble import Coordinate
from .pilot import Scales
from .process import Process

if TYPE_CHECKING:
    from .._barrier.path import Path

_NODES = 48

FindPath = Callable[[], "Path | None"]


def choose_coordinate(
    process: Process, scales: Scales, find_path: FindPath | None = None
) -> tuple[Coordinate, float | None]:
    """The coordinate along the optimal path with its N s, or else one from the linearised flow."""
    path = find_path() if find_path else _optimal_path(process)
    if path is None or not path.action > 0:
        return gaussian_cost(process, scales), None
    t, x, p = (np.asarray(part) for part in (path.t, path.x, path.p))
    return along_path(process, t, x, p), process.size * float(path.action)


def _optimal_path(process: Process) -> "Path | None":
    from .._barrier.api import barrier  # Slow to import, and only `rare` needs it.

    try:
        return barrier(process.model, process.schedule) if process.endemic else None
    except (InputError, SolveError):
        return None


def along_path(
    process: Process,
    t: Float[np.ndarray, " nodes"],
    x: Float[np.ndarray, "nodes species"],
    p: Float[np.ndarray, "nodes species"],
) -> Coordinate:
    """The action to reach a state, to first order about the nearest point of the path.

    With periodic rates, only the points at the present phase of the period count.
    """
    reduction, period = process.kinetics.reduction, process.period
    x, p = process.size * np.maximum(x[:, list(reduction.kept)], 0), p @ reduction.embedding
    p = np.clip(p, -30, 30)

    def planes(x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, ...]:
        action = np.append(0, np.cumsum(((p[1:] + p[:-1]) / 2 * np.diff(x, axis=0)).sum(axis=1)))
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(np.sqrt(x), axis=0), axis=1)))
        some = np.unique(np.searchsorted(arc, arc[-1] * np.arange(_NODES + 1) / (_NODES + 1e-3)))
        return np.sqrt(x[some]), p[some], (action - (p * x).sum(axis=1))[some]

    steady = planes(x, p)

    def at_phase(time: float) -> tuple[np.ndarray, ...]:
        if period is None:
            return steady
        # Just before `time`, as the runs have not yet met a pulse at that instant.
        first = t[0] + (time - 1e-9 * period - t[0]) % period
        times = np.arange(first - period, t[-1] + period, period)
        return planes(*(np.array([np.interp(times, t, row) for row in a.T]).T for a in (x, p)))

    def coordinate(counts: np.ndarray, time: float) -> np.ndarray:
        roots, slopes, levels = at_phase(time)
        # Square roots make a unit of distance the same number of Poisson deviations everywhere.
        nearest = (np.sqrt(counts.T) @ roots.T - (roots**2).sum(axis=1) / 2).argmax(axis=1)
        return levels[nearest] + np.einsum("rk,kr->r", slopes[nearest], counts)

    return coordinate


def gaussian_cost(process: Process, scales: Scales) -> Coordinate:
    """Minus the least action to extinction, were the roots of the counts a Gaussian process."""
    root = np.sqrt(np.maximum(scales.mean, 0.1))
    flow, noise = scales.jacobian * root / root[:, None], scales.noise / np.outer(root, root) / 4
    eigenvalues = np.linalg.eigvals(flow)
    flow = flow - max(eigenvalues.real.max(), 0) * np.eye(len(root))
    reach = min(3 * scales.relaxation, 6 * np.pi / max(abs(eigenvalues.imag).max(), 1e-300))
    lags = reach * np.linspace(0, 1, _NODES + 1) ** 2
    infected = root * (np.arange(len(root)) < process.infected)
    echoes = np.array([infected @ scipy.linalg.expm(flow * lag) for lag in lags])
    variance = scipy.integrate.cumulative_trapezoid(((echoes @ noise) * echoes).sum(axis=1), lags)
    deviation = np.sqrt(variance + 1e-12)
    slopes, levels = echoes[1:] / deviation[:, None], (infected - echoes[1:]) @ root / deviation

    def coordinate(counts: np.ndarray, _: float) -> np.ndarray:
        distance = (slopes @ np.sqrt(counts) + levels[:, None]).min(axis=0)
        return -distance

    return coordinate
