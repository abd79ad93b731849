"""A solved path frozen into arrays of fixed shape: what a warm solve starts from."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from .._bvp.adapt import with_size
from .._bvp.boundary import Terminal, heteroclinic
from .._bvp.problem import Problem
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Layout
from .._model.drive import Drive
from .._types import Array, Scalar, pytree, static
from .candidate import Candidate
from .goals import Goal


@pytree
class WarmStart:
    """The path, the orbits that it connects, and its conditions."""

    path: MeshTrajectory
    orbits: tuple[MeshTrajectory, ...]
    """The attractor, and any saddle. A path from known counts has none."""
    plane: Any
    terminal: Terminal
    condition: Int[Array, "*batch 2"]
    """The phase condition's mesh item and coordinate."""
    action: Scalar
    tolerance: Scalar
    """For the action's slope in the phase. If it is infinite, the phase is held."""
    period: Scalar
    """The shift that the path stands for, in common periods."""
    correction: Scalar = np.float64(0.0)
    """What a longer window and the other phases add to the logarithm of its rate."""
    doubt: Scalar = np.float64(0.0)
    """How uncertain that logarithm is at any size."""
    amplitude: Scalar = np.float64(0.0)
    """The Melnikov amplitude at which the correction was found."""
    padded: bool = static(default=False)
    """Whether the meshes end in padding, which a solve is to skip."""

    @classmethod
    def of(
        cls,
        path: Candidate,
        goal: Goal,
        tolerance: float,
        sizes: tuple[int, int] | None = None,
        capacities: tuple[int, int] = (0, 0),
    ) -> "WarmStart":
        """Freeze a path, on `sizes` (path, orbit) segments or else on round numbers of them.

        Its meshes are then padded to the `capacities`.
        """
        assert path.condition is not None
        run, orbit = path.trajectory, path.origin.orbit
        orbits = (orbit, goal.saddle) if goal.saddle else (orbit,)
        count, turn = sizes or round_sizes(path, goal)
        finer = path.replace(trajectory=with_size(run, count))
        return cls(
            path=finer.trajectory.frozen(capacities[0]),
            orbits=tuple(with_size(each, turn).frozen(capacities[1]) for each in orbits),
            plane=path.origin.plane,
            terminal=Terminal(*map(np.asarray, path.terminal)),
            condition=np.array([finer.phase_item, path.condition.coordinate]),
            action=np.float64(path.action),
            tolerance=np.float64(tolerance),
            period=np.float64(goal.repeat(orbit)),
            padded=any(capacities),
        )

    @classmethod
    def from_counts(cls, path: Candidate, capacity: int) -> "WarmStart":
        """Freeze a path from known counts, which needs no phase condition."""
        terminal, zero = Terminal(*map(np.asarray, path.terminal)), np.float64(0)
        run, action = path.trajectory.frozen(capacity), np.float64(path.action)
        unheld = np.zeros(2, int)
        return cls(run, (), path.origin.plane, terminal, unheld, action, zero, zero, padded=True)

    @property
    def orbit(self) -> MeshTrajectory:
        """The attractor."""
        return self.orbits[0]

    @property
    def saddle(self) -> MeshTrajectory | None:
        """Where the path ends, unless the infected die out."""
        return self.orbits[1] if self.orbits[1:] else None

    @property
    def origin(self) -> Array:
        """y where the path leaves the attractor, or the known counts."""
        return self.trajectories[0].z[: self.system.size, 0]

    @property
    def system(self) -> System:
        """The equations that it solves."""
        return self.path.system

    @property
    def phase_node(self) -> Scalar:
        """The place of the phase condition, in time order."""
        return self._phase_node_in(self.path.layout)

    def _phase_node_in(self, layout: Layout) -> Scalar:
        return (layout.order == self.condition[0]).argmax()

    @property
    def trajectories(self) -> list[MeshTrajectory]:
        """The attractor, any saddle, and the path: the order in which they are solved."""
        return [*self.orbits, self.path]

    def problem(self, layout: Layout) -> Problem:
        """The path's problem, with the phase condition where a layout of its mesh puts it."""
        problem = self.path.problem(heteroclinic(self.origin, self.plane, self.terminal))
        node = self._phase_node_in(layout)
        return problem._replace(phase_node=node, phase_coordinate=self.condition[1])

    def padded_to(self, path: int, orbit: int) -> "WarmStart":
        """The same start on padded meshes. Its drive must have no smooth part."""
        orbits = tuple(each.frozen(orbit) for each in self.orbits)
        return dataclasses.replace(self, path=self.path.frozen(path), orbits=orbits, padded=True)

    def advanced(self, turns: Scalar) -> "WarmStart":
        """The same nodes, against forcing that is further on by so many turns of the attractor."""

        def moved(run: MeshTrajectory) -> MeshTrajectory:
            start = run.mesh.start + turns * self.orbit.mesh.length
            return dataclasses.replace(run, mesh=dataclasses.replace(run.mesh, start=start % 1))

        orbits = tuple(map(moved, self.orbits))
        return dataclasses.replace(self, path=moved(self.path), orbits=orbits)

    def solved_by(self, solver: Any) -> "WarmStart":
        """The same nodes, for another solver."""
        path = dataclasses.replace(
            self.path, system=dataclasses.replace(self.system, solver=solver)
        )
        return dataclasses.replace(self, path=path)

    def fits(self, drive: Drive) -> bool:
        """Whether a drive has the breaks, edges and pulses that the meshes expect."""
        old = self.path.drive
        pairs = (
            (old.breaks, drive.breaks),
            (old.edge_base, drive.edge_base),
            (old.pulse_at, drive.pulse_at),
        )
        return all(len(a) == len(b) for a, b in pairs)


def round_sizes(path: Candidate, goal: Goal) -> tuple[int, int]:
    """Round numbers of segments that hold a path, and its orbits."""
    longest = max(orbit.size for orbit in (path.origin.orbit, goal.saddle) if orbit)
    return round_size(path.trajectory.size, 4), round_size(longest, 1)


def round_size(count: float, per_octave: int) -> int:
    """The next of a few sizes in each octave, since each size compiles anew."""
    unit = max(2 ** int(np.log2(count)) // per_octave, 1)
    return int(np.ceil(count / unit)) * unit
