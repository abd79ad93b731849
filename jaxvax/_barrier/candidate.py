"""A path's boundary value problem with its solution, or a guess at it; and how it is solved."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._attractors.equilibria import slow_speed
from .._attractors.orbits import growth_rate
from .._bvp.action import action_before, share_after, total_action
from .._bvp.adapt import state_errors
from .._bvp.boundary import Boundary, Terminal, heteroclinic, unstable_subspace
from .._bvp.fluctuations import Fluctuations, fluctuations
from .._bvp.newton import Phase, Settings, Solution
from .._bvp.problem import state_scale
from .._bvp.trajectory import MeshTrajectory
from .._bvp.variational import variation_of
from .prefactor import Held

COARSE, ROUGH = 3e-4, 1e-5
"""Relative accuracies of the action: enough to tell branches apart, and for a path in hand."""
LOOSE, MODERATE, TIGHT = 0.04, 3e-3, 3e-6
"""Sizes of Newton's last step. The method squares the error, and the action's stationarity squares
it again: after a loose step the action is good to about 1e-6."""
_DEEP = 4.0
"""The range of ln(infected) on an orbit with deep troughs."""
_SPURIOUS = 0.1
"""Steps with such local errors have solutions of their own, which mean nothing."""


class PhaseCondition(NamedTuple):
    """A plain node, by its phase, and the logarithm that is held there."""

    phase: float
    coordinate: int


@dataclasses.dataclass(frozen=True)
class Origin:
    """The attractor that paths leave, or the mean field from known counts."""

    orbit: MeshTrajectory
    plane: Float[np.ndarray, "kept kept"]
    """Its unstable subspace at a window's start."""
    damping: float
    """The slowest decay of a disturbance, per common period."""
    variance: Float[np.ndarray, " kept"]
    """The variance of each y on it, times N."""
    other_periods: tuple[int, ...] = ()
    """Those of the attractors that coexist with it, in common periods."""

    @classmethod
    def of(cls, orbit: MeshTrajectory, others: Sequence[MeshTrajectory] = ()) -> "Origin":
        """The origin on an attracting orbit."""
        damping = -growth_rate(orbit) * float(orbit.drive.period)
        periods = tuple(round(other.length) for other in others)
        plane = unstable_subspace(orbit.flow.jacobian)[0]
        variance = np.diag(plane) / orbit.system.stretch(orbit.z[:, 0])
        return cls(orbit, plane, damping, np.where(variance > 0, variance, np.inf), periods)

    @classmethod
    def known(cls, mean: MeshTrajectory, damping: float) -> "Origin":
        """The origin at the first node of a trajectory, which does not fluctuate."""
        n = mean.system.size
        return cls(mean, np.zeros((n, n)), damping, np.zeros(n))

    @property
    def y(self) -> Float[np.ndarray, " kept"]:
        """The state at a window's start."""
        return self.orbit.z[: len(self.plane), 0]

    @functools.cached_property
    def _exponents(self) -> Complex[np.ndarray, "segments kept"]:
        """The rates at which disturbances change on each segment of the orbit."""
        n, h = self.orbit.system.size, self.orbit.layout.segments.h
        blocks, wide = np.moveaxis(self.orbit.flow.jacobian[:n, :n], -1, 0), h > 1e-3 * h.max()
        return np.log(np.linalg.eigvals(blocks[wide]) + 1e-30j) / h[wide, None]

    @functools.cached_property
    def _slowest(self) -> Complex[np.ndarray, " segments"]:
        index = abs(np.real(self._exponents)).argmin(axis=1)
        return self._exponents[np.arange(len(index)), index]

    @property
    def speed(self) -> float:
        """The fastest rate that a mesh must follow."""
        if self.orbit.system.is_implicit:
            return slow_speed(self._slowest)
        return float(abs(self._exponents).max())

    @functools.cached_property
    def quality(self) -> float:
        """The radians that the slowest disturbance oscillates through in a damping time."""
        frequency = np.median(abs(np.imag(self._slowest)))
        return float(frequency * self.orbit.drive.period / self.damping)

    @property
    def cycle(self) -> float:
        """The time between outbreaks in common periods, if `quality` is not 0."""
        linear = 2 * np.pi / (self.quality * self.damping)
        # In a deep trough nothing oscillates. Such an orbit has its own outbreak in every turn.
        deep = np.ptp(np.log(self.orbit.prevalence)) > _DEEP
        return min(linear, self.orbit.length) if deep else linear


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A boundary value problem with its solution, or with a guess at it."""

    trajectory: MeshTrajectory
    origin: Origin
    terminal: Terminal
    condition: PhaseCondition | None = None
    phase: Phase = Phase(0.0, 0.0)  # noqa: RUF009
    tolerance: float = ROUGH
    """The relative accuracy of the action that a search keeps its mesh and window at."""
    reparametrise: bool = False
    """Whether Newton's steps may move the nodes in time."""
    stiffness: float = 0.0
    """Of a regularisation that stays on, to hold a direction in which the action is flat."""
    held_back: float = 0.0
    """The share of the action that taking that regularisation off could still save."""
    contested: bool = False
    """Whether the search may have missed a lower path."""

    def replace(self, **changes: Any) -> "Candidate":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def action(self) -> float:
        """The action."""
        path = self.trajectory
        return float(total_action(path.system, path.z, path.flow, self.origin.y, self.terminal))

    @property
    def share_before(self) -> float:
        """The share of the action that lies before the window."""
        path = self.trajectory
        return abs(action_before(path.system, path.z[:, 0], self.origin.y) / self.action)

    @property
    def share_after(self) -> float:
        """The share of the action that may lie after it."""
        path = self.trajectory
        return float(share_after(path.system, path.z, self.terminal, self.action))

    @property
    def share_held(self) -> float:
        """The share that the phase condition and the regularisation may hold back."""
        return float(self.phase.gain) + self.held_back

    @property
    def phase_item(self) -> int:
        """The phase condition's place among the mesh's items."""
        assert self.condition is not None
        return int(np.argmin(abs(self.trajectory.mesh.grid - self.condition.phase)))

    @property
    def phase_node(self) -> int:
        """Its place in time order."""
        return int(np.argmax(self.trajectory.layout.order == self.phase_item))

    @property
    def phase_rate(self) -> float:
        """How far the held logarithm moves when the path is delayed by one common period."""
        assert self.condition is not None
        path, around = self.trajectory, self.phase_node + np.array([-1, 1])
        change = np.ptp(path.z[self.condition.coordinate, around])
        return float(change / np.ptp(path.layout.clock[around]) + 1e-300)

    @functools.cached_property
    def held(self) -> Held:
        """The path as its fluctuations are measured."""
        path, to_saddle = self.trajectory, not self.terminal.extinct
        place = (self.phase_node, self.condition.coordinate) if self.condition else (0, 0)
        return Held(path.system, path.z, variation_of(path), *place, self.action, to_saddle)

    @functools.cached_property
    def fluctuations(self) -> Fluctuations:
        """The Gaussian fluctuations about it, with any phase held."""
        return fluctuations(self.held.weighted, self.origin.plane)

    @property
    def boundary(self) -> Boundary:
        """The conditions at both ends."""
        return heteroclinic(self.origin.y, self.origin.plane, self.terminal)

    def newton(self, settings: Settings, stiffness: float = 0.0) -> Solution:
        """Newton's method from these nodes, regularised towards them with a `stiffness`."""
        path, n = self.trajectory, self.trajectory.system.size
        problem = path.problem(self.boundary)
        if stiffness := max(stiffness, self.stiffness) * self.origin.damping:
            scale = state_scale(path.system, path.z)
            springs = np.outer(scale[n:] / scale[:n], stiffness * np.diff(path.layout.phase))
            problem = problem._replace(stiffness=springs)
        if self.condition is not None:
            coordinate = self.condition.coordinate
            problem = problem._replace(phase_node=self.phase_node, phase_coordinate=coordinate)
            # The action repeats with the forcing, so a move must be a small part of a period.
            settings = settings._replace(phase_step=np.clip(self.phase_rate / 6, 1e-3, 0.4))
        if not path.drive.forced:
            settings = settings._replace(phase_tolerance=np.inf)
        return path.newton(problem, settings._replace(reparametrise=self.reparametrise))

    def after(self, solution: Solution) -> "Candidate":
        """The path where Newton's method left it."""
        path, condition = self.trajectory.after(solution), self.condition
        return self.replace(
            trajectory=path,
            condition=condition and condition._replace(phase=path.layout.phase[self.phase_node]),
            phase=solution.phase if path.drive.forced else Phase(0.0, 0.0),
        )


def by_action(path: Candidate) -> float:
    """The key that paths are sorted by."""
    return path.action


def solve(
    guess: Candidate, accuracy: float, stiffness: float = 0.0, **settings: Any
) -> Candidate | None:
    """The solution near a guess and regularised towards it, or None. `settings` are Newton's."""
    solution = guess.newton(Settings(accuracy, **settings), stiffness)
    if not solution.converged:
        return None
    path = guess.after(solution)
    return path if _is_genuine(path) else None


def _is_genuine(path: Candidate) -> bool:
    """Whether a solution of the discrete equations stands for a path."""
    return state_errors(path.trajectory, _SPURIOUS / 100).max() < 100 and 0 < path.action < np.inf
