"""Periodic orbits of the mean field, and their Floquet multipliers.

    x' = dH/dp at p = 0,     x(t + k T) = x(t)

An orbit is a solution of the same boundary value problem as a path, with periodic ends. A steady
state is an orbit of one short segment, so nothing downstream tells the two apart.
"""

import numpy as np
from jaxtyping import Complex, Float

from .._bvp.adapt import equidistributed, resolved, state_errors
from .._bvp.boundary import periodic
from .._bvp.newton import Settings
from .._bvp.problem import orbit_scale
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.integrate import integrate
from .._dynamics.mesh import Mesh, check_size, quiet_phase
from .._model.drive import Drive

ORBIT_TOLERANCE = 1e-10
"""Of the local errors. The doses and the path's start are not stationary in the orbit."""
_NEWTON = Settings(accuracy=1e-9, iterations=60, longest_step=1.0)
_VANISHED = -40.0
"""The logarithm of the infected on an orbit that is only the disease-free one."""
_HELD_JACOBIAN = 1e-8
"""The Jacobian's error on a disease-free orbit, where it is the growth of a few infected."""
_FOLLOWED = 1e-4
"""The local error of a stretch of the mean field that is only a guess."""


def uniform_mesh(drive: Drive, length: float, speed: float, least: int = 8) -> Mesh:
    """A mesh whose steps suit dynamics as fast as `speed`, with at `least` so many a period."""
    count = max(length * drive.period * speed / 2, least * length if drive.forced else 1)
    check_size(count)
    grid = np.linspace(0, length, int(np.ceil(count)), endpoint=False)
    return Mesh.build(drive, quiet_phase(drive), grid, length)


def resting(
    system: System, drive: Drive, mesh: Mesh, y: Float[np.ndarray, "kept ..."]
) -> MeshTrajectory:
    """A trajectory at p = 0 through the given positions, or at one position."""
    y = np.broadcast_to(y.reshape(len(y), -1), (len(y), len(mesh.offset) + 1))
    return MeshTrajectory(
        system, drive, mesh, mesh.lay(drive), np.concatenate([y, np.zeros_like(y)])
    )


def mean_field_from(y: Float[np.ndarray, " kept"], blank: MeshTrajectory) -> MeshTrajectory | None:
    """The mean field from `y` over a window, on a mesh where single steps can follow it."""

    def follow(blank: MeshTrajectory, _: int) -> MeshTrajectory | None:
        nodes = integrate(blank.system, blank.layout.segments, y[:, None])[..., 0].T
        return blank.at(np.vstack([nodes, 0 * nodes])) if np.isfinite(nodes).all() else None

    def remesh(run: MeshTrajectory, _: int) -> MeshTrajectory | None:
        errors = state_errors(run, _FOLLOWED)
        if errors.max() < 10:
            return None
        grid, splits = equidistributed(run, _not_coarser(run, errors))
        return run.on(grid, run.length, splits)

    return resolved(blank, follow, remesh)


def close(
    guess: MeshTrajectory, held: int = 0, *, rebalance: bool = False
) -> MeshTrajectory | None:
    """The periodic orbit near a guess, on a mesh that resolves it; or None.

    The first `held` species keep their values at every node. With `rebalance` the mesh is redrawn
    even if it would do, unless the solver is implicit: then it could only grow.
    """

    def remesh(orbit: MeshTrajectory, count: int) -> MeshTrajectory | None:
        errors = state_errors(orbit, ORBIT_TOLERANCE, held)
        if held:
            errors = np.maximum(errors, orbit.flow.jacobian_error / _HELD_JACOBIAN)
        errors = _not_coarser(orbit, errors)
        too_fine = (rebalance or errors.max() < 0.01) and not count
        if errors.max() <= 2 and not (too_fine and orbit.drive.forced and not implicit):
            return None
        better = orbit.remeshed(*equidistributed(orbit, errors))
        better.z[:held] = orbit.z[:held, :1]
        return better

    implicit = guess.system.is_implicit
    return resolved(guess, lambda each, _: close_roughly(each, held), remesh)


def close_roughly(guess: MeshTrajectory, held: int = 0) -> MeshTrajectory | None:
    """The periodic orbit near a guess, on the guess's own mesh."""
    system, n, k = guess.system, guess.system.size, guess.system.infected
    problem, scale = guess.problem(periodic(n)), orbit_scale(system, guess.z)
    problem = problem._replace(mean_field=True, least_scale=scale, held=held)
    # Even where the mesh is too coarse to trust, the solution shows where to refine it.
    solution = guess.newton(problem, _NEWTON)
    z = solution.unknowns.z
    if not (solution.step < 100 * _NEWTON.accuracy and (held or z[:k].max() > _VANISHED)):
        return None
    z[n:] = 0.0
    return guess.after(solution)


def _not_coarser(orbit: MeshTrajectory, errors: np.ndarray) -> np.ndarray:
    """At p = 0 an implicit step cannot tell if it resolves a disturbance, so none grows."""
    return np.maximum(errors, 0.4) if orbit.system.is_implicit else errors


def log_multipliers(blocks: Float[np.ndarray, "n n segments"]) -> Complex[np.ndarray, " n"]:
    """The complex logarithms of the eigenvalues of the blocks' product, largest first."""
    product, log_size = np.moveaxis(blocks, -1, 0), 0.0
    while len(product) > 1:
        pairs = len(product) // 2 * 2
        product = np.concatenate([product[1:pairs:2] @ product[:pairs:2], product[pairs:]])
        norms = abs(product).max(axis=(1, 2), keepdims=True)
        product, log_size = product / norms, log_size + np.log(norms).sum()
    values = np.linalg.eigvals(product[0]).astype(complex)
    logs = np.log(np.where(values == 0, 1e-300, values)) + log_size
    return logs[np.argsort(-logs.real)]


def growth_rate(orbit: MeshTrajectory) -> float:
    """The largest Floquet exponent, per unit time. It is negative on an attractor."""
    n = orbit.system.size
    largest = log_multipliers(orbit.flow.jacobian[:n, :n])[0].real
    return float(largest / (orbit.length * orbit.drive.period))
