"""Paths from known counts to extinction by a given time.

    x' = dH/dp,   p' = -dH/dx,   x(0) given,   exp(p) = 0 on the infected and p = 0 on the rest at T

The chance of no infected is the generating function at 0. This is the boundary value problem of an
extinction path with other ends, and the same engine solves it. A path is first drawn from the mean
field by lowering p(T), and then carried to other values of T.
"""

import contextlib
import dataclasses

import numpy as np
from jaxtyping import Float

from .._attractors.equilibria import Averaged
from .._attractors.orbits import mean_field_from, resting
from .._attractors.states import check_rates
from .._bvp.adapt import state_errors, subdivided
from .._bvp.boundary import Boundary, Terminal, heteroclinic
from .._bvp.continuation import Strides
from .._bvp.dispatch import Job
from .._bvp.newton import Settings
from .._bvp.problem import orbit_scale
from .._bvp.trajectory import Trajectory
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Mesh, MeshTooLarge, check_size
from .._dynamics.scheme import solver_for
from .._errors import SolveError
from .._model.averaging import short_rule
from .._model.drive import Drive
from .._model.model import Model
from .._model.reduction import Reduction
from .._types import Array, Scalar, namespace

DEPTH = 12.0
"""-p(T) on the infected, in place of infinity. The action is corrected to first order in exp(p)."""
NEWTON = Settings(accuracy=1e-5, iterations=20)
_EMPTY = 1e-6
"""The count that stands for an empty class of infected, which is held as a logarithm."""
_MARGIN = 1e-9
"""Of the deadline: how far inside a segment rates are read."""
_TOLERANCE = 1e-6
"""Of a segment's local error. The action's is far smaller."""
_GRADING = 1.6
"""The ratio of neighbouring segments near an end at which a logarithm is singular."""
_PLAIN_STEPS = 100
"""A model is stiff if its fastest rate is far more than this over the deadline."""
_MOST_MESHES, _MOST_PIECES = 12, 4


def start_of(system: System, model: Model) -> Float[Array, " kept"]:
    """y at t = 0. The model may be traced."""
    xp, k = namespace(model), system.infected
    x = xp.asarray(model._initial_state)[np.array(system.reduction.kept)]
    return xp.concatenate([xp.log(xp.maximum(x[:k], _EMPTY / model.parameters["N"])), x[k:]])


def system_of(template: System, model: Model, deadline: Scalar) -> System:
    """The equations of `template` with a model's numbers, which may be traced."""
    margin = _MARGIN * namespace(deadline).asarray(deadline, dtype=float)
    return dataclasses.replace(template.of_model(model), margin=margin)


def terminal(system: System, depth: float = DEPTH) -> Terminal:
    """p = -depth on the infected, and 0 on the rest."""
    return Terminal(-depth * (np.arange(system.size) < system.infected))


def ends(system: System, start: Float[Array, " kept"], depth: float = DEPTH) -> Boundary:
    """The boundary conditions. With no depth they give the mean field."""
    return heteroclinic(start, np.zeros((system.size,) * 2), terminal(system, depth))


@dataclasses.dataclass(frozen=True)
class Course:
    """The mean field from today's counts to the deadline, from which paths are drawn.

    Lengths and phases are shares of the deadline.
    """

    mean: Trajectory
    start: Float[np.ndarray, " kept"]
    size: float
    pace: float
    """The fastest rate at the start, times the deadline."""

    @classmethod
    def of(cls, model: Model, drive: Drive, reduction: Reduction) -> "Course":
        """Follow the mean field of a checked model."""
        system = System.of(model, reduction)
        start, deadline = start_of(system, model), float(drive.period)
        field = Averaged(system, np.zeros(len(model.controls)), short_rule(model, deadline))
        slopes = field.drift(system.to_x(start)[:, None])[1][0]
        infected = system.to_x(start)[: system.infected].sum()
        moves = reduction.change[:, : system.infected].any(axis=1)
        turnover = np.nansum(abs(field.rates(system.to_x(start)[:, None])[0][moves])) / infected
        pace = max(abs(np.linalg.eigvals(np.nan_to_num(slopes))).max(), turnover / 2) * deadline
        system = dataclasses.replace(system, solver=solver_for(pace / _PLAIN_STEPS, system.size))
        count = max(_PLAIN_STEPS if system.is_implicit else pace / 2, 8 * max(drive.repeats), 16)
        check_size(count)
        grid = np.linspace(0, 1, int(count), endpoint=False)
        if start[: system.infected].min() < np.log(infected) - 3:
            grid = np.append(
                grid, _graded(grid[1], np.log(infected) - start[: system.infected].min() + 3)
            )
        mesh = Mesh.build(drive, 0.0, np.sort(grid), 1.0, splits=2)
        blank = resting(system_of(system, model, deadline), drive, mesh, start)
        guess = mean_field_from(start, blank)
        mean = guess and solved(guess, start, 0.0)
        if mean is None:
            raise SolveError(
                "the mean field could not be followed to the deadline: it may leave all bounds. "
                "Use the method 'simulate'"
            )
        check_rates(mean, "on the way to the deadline")
        return cls(mean, start, float(model.parameters["N"]), max(pace, 1.0))

    def drawn(self, length: float) -> Trajectory | None:
        """The path to extinction by `length` that grows out of the mean field."""
        first = min(1 / self.pace, length) / 2
        grid = np.append(self.mean.mesh.grid, length - _graded(first, DEPTH + 2))
        path, system = self.mean.on(grid, length), self.mean.system
        path, depth, stride = path.at(self.mean.sample(path.layout.clock)), 0.0, 1e-2
        for _ in range(_MOST_MESHES):
            strides = Strides(first=stride, least=1e-8, local_error=1e-3)
            problem, reached = (
                path.problem(ends(system, self.start)),
                ends(system, self.start, depth),
            )
            progress = Job(problem, path.z, NEWTON, strides, reached).run()
            path, stride = path.after(progress), max(float(progress.stride), 1e-4)
            if progress.reached == 1:
                return solved(path, self.start)
            if not progress.reached:
                return None
            depth += float(progress.reached) * (DEPTH - depth)
            path = _refined(path, state_errors(path, _TOLERANCE))
        return None

    def resized(self, path: Trajectory, length: float) -> Trajectory | None:
        """The path that ends at another time, in one step. Its last stretch moves with its end."""
        old, grid = path.length, path.mesh.grid
        shorter = min(old, length)
        tail = min(abs(length - old), shorter / 4, 2 / self.pace)
        kept = max(shorter - tail - 2 * abs(length - old), 0.0)
        gap = self.mean.mesh.grid
        nodes = [
            grid[grid < shorter - tail],
            np.append(gap[(gap > old - tail) & (gap < length - tail)], length - tail),
            np.linspace(shorter - tail, length - tail, 4),
            grid[grid > old - tail] + length - old,
        ]
        new = path.on(np.unique(np.concatenate(nodes)), length)
        phase = np.interp(
            new.layout.phase, [0, kept, length - tail, length], [0, kept, old - tail, old]
        )
        clock = np.where(new.layout.phase <= kept, new.layout.clock, path.clock_at(phase))
        clock[new.layout.phase >= length] = path.layout.clock[-1]
        # No mesh resolves a path that ends within a pulse.
        with contextlib.suppress(MeshTooLarge):
            return solved(new.at(path.sample(clock)), self.start)


def solved(guess: Trajectory, start: np.ndarray, depth: float = DEPTH) -> Trajectory | None:
    """The path near a guess, or with no depth the mean field, on a mesh that resolves it."""
    system = guess.system
    for _ in range(_MOST_MESHES):
        problem = guess.problem(ends(system, start, depth))
        if not depth:
            problem = problem._replace(least_scale=orbit_scale(system, guess.z))
        progress = Job(problem, guess.z, NEWTON).run()
        if not progress.solution.converged:
            return None
        path = guess.after(progress)
        if not depth:
            for array in (path.z, path.flow.end_error):
                array[system.size :] = 0.0
        errors = state_errors(path, _TOLERANCE)
        if errors.max() < 10:
            return path
        guess = _refined(path, errors)
    return None


def moved(path: Trajectory, drive: Drive) -> Trajectory:
    """A guess for another drive with as many events: each item of the mesh keeps its state."""
    layout = path.mesh.lay(drive)
    nodes = np.append(np.argsort(path.layout.order)[layout.order], path.size)
    nodes[layout.phase >= path.length] = path.size
    return Trajectory(path.system, drive, path.mesh, layout, path.z[:, nodes])


def _refined(path: Trajectory, errors: np.ndarray) -> Trajectory:
    """Cut the segments that need it. Redrawing the mesh would lose the tiny ones at its ends."""
    pieces = np.clip(np.ceil((errors / 2) ** (1 / path.system.order)), 1, _MOST_PIECES)
    return subdivided(path, pieces.astype(int))


def _graded(first: float, depth: float) -> np.ndarray:
    """Distances from an end, which fall from `first` by a factor exp(depth)."""
    return first * _GRADING ** -np.arange(depth / np.log(_GRADING))
