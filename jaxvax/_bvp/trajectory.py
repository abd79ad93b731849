"""A discrete trajectory: nodes on a mesh, with the flow between them."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_NODES, Layout, Mesh, check_size
from .._dynamics.scheme import Flow, advance, at_rest
from .._limits import MAX_JACOBIAN_ENTRIES, MAX_SEGMENTS
from .._model.drive import Drive
from .._types import Array, pytree
from .boundary import Boundary
from .newton import Settings, Solution, Unknowns, newton, unsolved
from .padding import padded_nodes
from .problem import Problem

SLIVER = 1e-11
"""A segment shorter than this many periods has no duration: it is a pulse, or between two events
at one time."""
_TIE = 1e-12
"""Readings of the clock that differ by less are one."""
_BLOWN_UP = 1.0
"""A step whose Jacobian has this relative error says nothing of the states within it."""
_TO_POWERS = np.linalg.inv(np.vander(2 * np.concatenate([[0], GAUSS_NODES, [1]]) - 1))


@pytree
class MeshTrajectory:
    """A path or an orbit, solved or guessed. Compiled code reads its fields, and NumPy the rest."""

    system: System
    drive: Drive
    mesh: Mesh
    layout: Layout
    z: Float[Array, "state nodes"]
    stages: Float[Array, "stages state segments"] | None = None
    """A guess at `Flow.stages`, if there is one."""

    @functools.cached_property
    def flow(self) -> Flow:
        """The flow from each node."""
        stages = at_rest(self.system, self.z).stages if self.stages is None else self.stages
        return advance(self.system, self.layout.segments, self.z, stages, self.size)

    def problem(self, boundary: Boundary) -> Problem:
        """The boundary value problem on this mesh."""
        return Problem(
            self.system, self.layout.segments, boundary, self.size, np.zeros(len(self.z))
        )

    @np.errstate(all="ignore")
    def newton(self, problem: Problem, settings: Settings) -> Solution:
        """Newton's method from these nodes, in NumPy."""
        guess = unsolved(problem, Unknowns(self.z, np.zeros(self.size)))
        return newton(problem, guess, settings, self.flow)

    def after(self, solution: Solution) -> "MeshTrajectory":
        """The trajectory where Newton's method left it."""
        (z, dilation), flow, *_ = solution
        if not dilation.any():
            return dataclasses.replace(self, z=z, stages=flow.stages)
        phase = np.append(0.0, np.cumsum(np.diff(self.layout.phase) * np.exp(dilation)))
        mesh = Mesh.build(self.drive, float(self.mesh.start), phase[:-1], phase[-1])
        return MeshTrajectory(
            self.system, self.drive, mesh, mesh.lay(self.drive), z, stages=flow.stages
        )

    @property
    def size(self) -> int:
        """The number of segments."""
        return self.mesh.offset.shape[-1]

    @property
    def length(self) -> float:
        """The window's length in common periods."""
        return float(self.mesh.length)

    @property
    def t(self) -> Float[np.ndarray, " nodes"]:
        """The time of each node."""
        return (self.mesh.start + self.layout.phase) * self.drive.period

    @property
    def prevalence(self) -> Float[np.ndarray, " nodes"]:
        """The infected of all classes at each node, as a share of N."""
        return np.exp(self.z[: self.system.infected]).sum(axis=0)

    @property
    def paid(self) -> Float[np.ndarray, " nodes"]:
        """The share of the window's action that lies before each node."""
        total = np.append(0.0, np.cumsum(self.flow.action))
        return total / total[-1]

    def at(self, z: Float[np.ndarray, "state nodes"]) -> "MeshTrajectory":
        """The same mesh with other nodes."""
        return dataclasses.replace(self, z=z, stages=None)

    def sample(self, clock: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "state *points"]:
        """The state at readings of the layout's clock, held constant past the ends."""
        nodes = self.layout.clock
        clock = np.clip(clock, 0, nodes[-1])
        k = np.minimum(np.searchsorted(nodes, clock + _TIE) - 1, len(nodes) - 2)
        tau = np.clip((clock - nodes[k]) / np.maximum(nodes[k + 1] - nodes[k], 1e-300), 0, 1)
        return np.polyval(np.take(self._powers, k, axis=-1), 2 * tau - 1)

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        chord = self.z[:, :-1] + GAUSS_NODES[:, None, None] * np.diff(self.z)
        inner = np.where(self.flow.jacobian_error < _BLOWN_UP, self.flow.inner, chord)
        values = np.concatenate([self.z[None, :, :-1], inner, self.z[None, :, 1:]])
        return np.tensordot(_TO_POWERS, values, axes=1)

    def sample_cyclic(
        self, clock: Float[np.ndarray, "*points"]
    ) -> Float[np.ndarray, "state *points"]:
        """The state of a closed orbit, at any reading of the clock."""
        return self.sample(np.mod(clock + 100 * _TIE, self.layout.clock[-1]) - 100 * _TIE)

    def clock_at(self, phase: Array) -> Array:
        """The clock at a phase since the start, before any pulse there. It repeats outside."""
        turns, rest = np.divmod(phase, self.length)
        k = np.maximum(np.searchsorted(self.layout.phase, rest - _TIE) - 1, 0)
        pulses = self.layout.clock - self.layout.phase
        return turns * self.layout.clock[-1] + rest + pulses[k]

    def on(
        self, grid: np.ndarray, length: float, splits: int = 0, shift: float = 0
    ) -> "MeshTrajectory":
        """The same equations on other plain nodes, from `shift` periods later, with z still 0."""
        start = (float(self.mesh.start) + shift) % 1 if shift else float(self.mesh.start)
        mesh = Mesh.build(self.drive, start, np.sort(grid), length, splits or self.mesh.splits)
        check_size(len(mesh.offset), min(MAX_SEGMENTS, MAX_JACOBIAN_ENTRIES // len(self.z) ** 2))
        z = np.zeros((len(self.z), len(mesh.offset) + 1))
        return MeshTrajectory(self.system, self.drive, mesh, mesh.lay(self.drive), z)

    def remeshed(self, grid: np.ndarray, splits: int = 0) -> "MeshTrajectory":
        """The same trajectory on other plain nodes."""
        new = self.on(grid, self.length, splits)
        return new.at(np.column_stack([self.sample(new.layout.clock[:-1]), self.z[:, -1]]))

    def until(self, length: float) -> "MeshTrajectory":
        """The part up to a phase."""
        part = self.on(self.mesh.grid[self.mesh.grid < length - 1e-9], length)
        return part.at(self.sample(part.layout.clock))

    def frozen(self, capacity: int = 0) -> "MeshTrajectory":
        """The trajectory with only the arrays that enter and leave `jit`, and with any padding."""
        if capacity <= self.size:
            return dataclasses.replace(self, drive=self.drive.stripped(), stages=None)
        mesh, z = self.mesh.padded(capacity), padded_nodes(self.z, capacity)
        return MeshTrajectory(self.system, self.drive.stripped(), mesh, mesh.lay(self.drive), z)
