"""The branching process of a few infected at the disease-free state.

    exp(p_S) = g(exp(p_S)),     R0 = the spectral radius of F V^-1

g is the generating function of one case's offspring, F makes new infections, and V is all else that
changes the infected (Diekmann, Heesterbeek and Metz, 1990).
"""

import numpy as np
import scipy
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._model.drive import Drive
from .equilibria import Averaged
from .orbits import close, log_multipliers, resting, uniform_mesh

_RARE = -60.0
"""The logarithm of an infected fraction that no other species notices."""
_MAGNUS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6


def per_capita_rates(
    field: Averaged, healthy: np.ndarray
) -> Float[np.ndarray, "reactions infected"]:
    """How often one infected of each class sets off each reaction that changes the infected."""
    k = field.system.infected
    slopes = field.rates(healthy[:, None])[1][:, :k, 0]
    return np.where(field.system.reduction.change[:, :k].any(axis=1, keepdims=True), slopes, 0.0)


def invasion_matrix(field: Averaged, healthy: np.ndarray) -> Float[np.ndarray, "infected infected"]:
    """The linearised growth of the infected."""
    return field.system.reduction.change[:, : field.system.infected].T @ per_capita_rates(
        field, healthy
    )


def extinction_momentum(field: Averaged, healthy: np.ndarray) -> Float[np.ndarray, " infected"]:
    """p_S: the logarithm of the chance that one infected's line dies out. It may be -inf.

    Newton's method from 0 rises to the least fixed point of the offspring generating
    function, so it cannot land on the trivial root at 1.
    """
    k = field.system.infected
    rates = np.clip(per_capita_rates(field, healthy), 0.0, 1e100)
    change = field.system.reduction.change[:, :k]
    reaction, parent = np.nonzero(rates)
    offspring = np.maximum(change[reaction] + np.eye(k, dtype=int)[parent], 0)
    chance = np.eye(k)[:, parent] * rates[reaction, parent] / rates.sum(axis=0)[parent]
    q = np.zeros(k)
    for _ in range(200):
        safe = np.maximum(q, 1e-100)
        terms = np.prod(safe**offspring, axis=1)
        slope = chance @ (terms[:, None] * offspring / safe)
        step = np.linalg.lstsq(np.eye(k) - slope, chance @ terms - q)[0]
        q = np.clip(q + step, 0.0, 1.0)
        if abs(step).max() < 1e-15:
            break
    with np.errstate(divide="ignore"):
        return np.log(np.where(q > 1e-30, q, 0.0))


def disease_free_orbit(field: Averaged, drive: Drive, healthy: np.ndarray) -> MeshTrajectory | None:
    """The periodic disease-free state, with the infected held vanishingly rare."""
    system, k = field.system, field.system.infected
    values, vectors = np.linalg.eig(invasion_matrix(field, healthy))
    mix = abs(vectors[:, np.argmax(np.real(values))])
    y = np.append(
        _RARE + np.log(np.where(mix > 1e-12 * mix.max(), mix / mix.max(), 1e-2)), healthy[k:]
    )
    speed = 4 * max(field.speed(healthy), abs(np.real(values).max())) + 1e-300
    trajectory = resting(
        system, drive, uniform_mesh(drive, 1.0 if drive.forced else 1 / speed, speed), y
    )
    return close(trajectory, held=k) if drive.forced else trajectory


def invasion_rate(orbit: MeshTrajectory) -> float:
    """The growth rate of a few infected on a disease-free orbit."""
    n, k = orbit.system.size, orbit.system.infected
    adjoint = np.moveaxis(orbit.flow.jacobian[n : n + k, n : n + k], -1, 0)
    forward = np.moveaxis(np.linalg.inv(adjoint).swapaxes(1, 2), 0, -1)
    return float(log_multipliers(forward)[0].real / orbit.drive.period)


def reproduction_number(field: Averaged, drive: Drive, healthy: np.ndarray | None) -> float:
    """The spectral radius of the next-generation operator; NaN if infinite or undefined.

    With seasons it is the R for which new infections at 1/R of their rate just sustain
    themselves (Bacaer and Guernaoui, 2006).
    """
    if healthy is None:
        return np.nan
    births, losses = _split(field.system, per_capita_rates(field, healthy))
    if not np.isfinite(abs(births).sum() + abs(losses).sum()) or abs(births).max() > 1e100:
        return np.nan
    spectrum = np.linalg.eigvals(losses)
    if np.real(spectrum).max() >= -1e-14 * abs(spectrum).max():
        return np.nan
    average = float(abs(np.linalg.eigvals(births @ np.linalg.inv(losses))).max())
    if not drive.forced:
        return average
    orbit = disease_free_orbit(field, drive, healthy)
    return np.nan if orbit is None else _periodic_number(orbit, average)


def _split(system: System, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The linearised growth that is due to new infections, and the rest."""
    change = system.reduction.change[:, : system.infected].astype(float)
    new = change.sum(axis=1, keepdims=True) > 0
    return (change * new).T @ rates, (change * ~new).T @ rates


def _periodic_number(orbit: MeshTrajectory, average: float) -> float:
    system = orbit.system
    wide = orbit.layout.segments.h > 0
    pieces = int(np.ceil(256 / wide.sum()))
    h = (orbit.layout.segments.h[wide] / pieces).repeat(pieces)
    start = orbit.t[0] + np.cumsum(h) - h
    t = (start + _MAGNUS[:, None] * h).ravel()
    x = system.to_x(orbit.sample(t / orbit.drive.period - orbit.mesh.start))
    x[: system.infected] = 0.0
    slopes = np.nan_to_num(system.probe.slopes(system.expand(x), t)[1])
    rates = np.moveaxis(slopes, -1, 0) @ system.reduction.embedding[:, : system.infected]
    shape = (2, len(h), system.infected, system.infected)
    births, losses = (part.reshape(shape) * h[:, None, None] for part in _split(system, rates))
    if not births.any():
        return 0.0

    def growth(log_number: float) -> float:
        a, b = births * np.exp(-log_number) + losses
        steps = scipy.linalg.expm((a + b) / 2 + np.sqrt(3) / 12 * (b @ a - a @ b))
        return log_multipliers(np.moveaxis(steps, 0, -1))[0].real

    centre = np.log(average) if average > 0 else 0.0
    for reach in (0.1, 0.5, 2.0, 5.0):
        if growth(centre - reach) > 0 > growth(centre + reach):
            root = scipy.optimize.brentq(growth, centre - reach, centre + reach, xtol=1e-12)
            return float(np.exp(root))  # pyright: ignore[reportArgumentType, reportCallIssue]
    return np.nan
