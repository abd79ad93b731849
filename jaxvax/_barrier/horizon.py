"""Paths from known counts to extinction by a given time.

    x' = dH/dp,   p' = -dH/dx,   x(0) given,   exp(p) = 0 on the infected and p = 0 on the rest at T

The chance of no infected is the generating function at 0. This is the boundary value problem of an
extinction path with other ends, and the same engine solves it. A path descends from the mean field,
and is then carried to other values of T.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._attractors.equilibria import Averaged
from .._attractors.orbits import mean_field_from, resting
from .._attractors.states import check_rates
from .._bvp.adapt import resolved, state_errors, subdivided
from .._bvp.boundary import Terminal, heteroclinic
from .._bvp.newton import Settings
from .._bvp.problem import orbit_scale
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Mesh, MeshTooLarge, check_size
from .._dynamics.scheme import solver_for
from .._errors import SolveError
from .._model.averaging import short_rule
from .._model.drive import Drive
from .._model.model import Model
from .._model.reduction import Reduction
from .._types import Array, Scalar, namespace
from .candidate import Candidate, Origin, solve
from .descend import AT_REST, descend

DEPTH = 12.0
"""-p(T) on the infected, in place of infinity. The action is corrected to first order in exp(p)."""
_NEWTON = Settings(accuracy=1e-5, iterations=20)
_RELAXATIONS = 3.0
"""A descent is damped as if the deadline were so many damping times away."""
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
_MOST_PIECES = 4
_DESCENT = 8
"""A descent takes as long as so many solves."""


def start_of(system: System, model: Model) -> Float[Array, " kept"]:
    """y at t = 0. The model may be traced."""
    xp, k = namespace(model), system.infected
    x = xp.asarray(model._initial_state)[np.array(system.reduction.kept)]
    return xp.concatenate([xp.log(xp.maximum(x[:k], _EMPTY / model.parameters["N"])), x[k:]])


def system_of(template: System, model: Model, deadline: Scalar) -> System:
    """The equations of `template` with a model's numbers, which may be traced."""
    margin = _MARGIN * namespace(deadline).asarray(deadline, dtype=float)
    return dataclasses.replace(template.of_model(model), margin=margin)


@dataclasses.dataclass(frozen=True)
class Horizon:
    """The mean field from today's counts to the deadline, from which paths are drawn.

    Lengths and phases are shares of the deadline.
    """

    mean: MeshTrajectory
    size: float
    pace: float
    """The fastest rate at the start, times the deadline."""
    spend: Callable[[float], None]
    """Is told the work of each solve, and may end the search."""

    @classmethod
    def of(
        cls, model: Model, drive: Drive, reduction: Reduction, spend: Callable[[float], None]
    ) -> "Horizon":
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
        spend(_DESCENT * _solve_work(system, count))
        grid = np.linspace(0, 1, int(count), endpoint=False)
        if start[: system.infected].min() < np.log(infected) - 3:
            grid = np.append(
                grid, _graded(grid[1], np.log(infected) - start[: system.infected].min() + 3)
            )
        mesh = Mesh.build(drive, 0.0, np.sort(grid), 1.0, splits=2)
        blank = resting(system_of(system, model, deadline), drive, mesh, start)
        guess = mean_field_from(start, blank)
        mean = guess and resolved(guess, lambda g, _: _mean_field(g), lambda s, _: _refined(s))
        if mean is None:
            raise SolveError(
                "the mean field could not be followed to the deadline: it may leave all bounds. "
                "Use the method 'simulate'"
            )
        check_rates(mean, "on the way to the deadline")
        return cls(mean, float(model.parameters["N"]), max(pace, 1.0), spend)

    def drawn(self, length: float) -> Candidate | None:
        """The least path to extinction by `length` that the mean field descends to."""
        first, system = min(1 / self.pace, length) / 2, self.mean.system
        run = self.mean.on(
            np.append(self.mean.mesh.grid, length - _graded(first, DEPTH + 2)), length
        )
        self.spend(_DESCENT * _solve_work(system, run.size))
        terminal = Terminal(-DEPTH * (np.arange(system.size) < system.infected))
        guess = run.at(self.mean.sample(run.layout.clock))
        path = descend(Candidate(guess, Origin.known(self.mean, _RELAXATIONS), terminal), AT_REST)
        return path and _solved(path)

    def resized(self, known: Candidate, length: float) -> Candidate | None:
        """The path that ends at another time, in one step. Its last stretch moves with its end."""
        path = known.trajectory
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
        self.spend(_solve_work(new.system, new.size))
        phase = np.interp(
            new.layout.phase, [0, kept, length - tail, length], [0, kept, old - tail, old]
        )
        clock = np.where(new.layout.phase <= kept, new.layout.clock, path.clock_at(phase))
        clock[new.layout.phase >= length] = path.layout.clock[-1]
        # No mesh resolves a path that ends within a pulse.
        with contextlib.suppress(MeshTooLarge):
            return _solved(known.replace(trajectory=new.at(path.sample(clock))))


def _solve_work(system: System, segments: float) -> float:
    """In operations of about a nanosecond."""
    return 2e7 + 1e4 * segments * system.size**2 * (4 if system.is_implicit else 1)


def _solved(guess: Candidate) -> Candidate | None:
    """The path near a guess, on a mesh that resolves it."""

    def remesh(path: Candidate, _: int) -> Candidate | None:
        run = _refined(path.trajectory)
        return run and path.replace(trajectory=run)

    return resolved(guess, lambda path, _: solve(path, _NEWTON.accuracy, iterations=20), remesh)


def _mean_field(guess: MeshTrajectory) -> MeshTrajectory | None:
    """The mean field from the guess's first node, as the steps on its mesh have it."""
    system, n = guess.system, guess.system.size
    ends = heteroclinic(guess.z[:n, 0], np.zeros((n, n)), Terminal(np.zeros(n)))
    problem = guess.problem(ends)._replace(least_scale=orbit_scale(system, guess.z))
    solution = guess.newton(problem._replace(mean_field=True), _NEWTON)
    return guess.after(solution) if solution.converged else None


def _refined(path: MeshTrajectory) -> MeshTrajectory | None:
    """Cut the segments that need it, if any do. Redrawing would lose the tiny ones at the ends."""
    errors = state_errors(path, _TOLERANCE)
    pieces = np.clip(np.ceil((errors / 2) ** (1 / path.system.order)), 1, _MOST_PIECES)
    return subdivided(path, pieces.astype(int)) if errors.max() > 10 else None


def _graded(first: float, depth: float) -> np.ndarray:
    """Distances from an end, which fall from `first` by a factor exp(depth)."""
    return first * _GRADING ** -np.arange(depth / np.log(_GRADING))
