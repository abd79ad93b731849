"""Mesh transfer: a solved path, moved to another drive that differs little from its own."""

import math

import numpy as np

from .._attractors.orbits import close, growth_rate
from .._bvp.boundary import Terminal
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Mesh, quiet_phase
from .._model.drive import Drive
from .candidate import LOOSE, Candidate, Origin
from .descend import minimise
from .goals import Crossing, Goal
from .valley import held_if_flat
from .window import with_condition


def transfer(
    path: MeshTrajectory,
    orbit: MeshTrajectory,
    terminal: Terminal,
    goal: Goal,
    system: System,
    drive: Drive,
) -> tuple[Candidate, Goal] | None:
    """The path's branch under a forced drive, solved roughly; or None if it is lost."""
    start = quiet_phase(drive)
    origin = path.t[0] + ((start - path.t[0] / drive.period + 0.5) % 1 - 0.5) * drive.period

    def moved(old: MeshTrajectory, length: float, cyclic: bool) -> MeshTrajectory:
        lead = (old.t[0] - origin) / drive.period
        # Nodes at events count too. If those events have gone, they would leave gaps.
        grid = np.unique(old.layout.phase)[:-1] * old.drive.period / drive.period
        if cyclic:
            grid = _repeated(grid, old.length * old.drive.period / drive.period, lead, length)
        else:
            step, grid = np.diff(grid).mean() / 2, grid + lead
            ends = np.arange(0, grid[0], step), np.arange(grid[-1], length - step / 2, step)
            grid = np.concatenate([grid, *ends])
        mesh = Mesh.build(
            drive, start, _clear_of_events(grid, drive, start), length, old.mesh.splits
        )
        layout = mesh.lay(drive)
        # The node after a pulse is read just after the pulse's time.
        after = 1e-9 * (np.diff(layout.clock - layout.phase, prepend=0.0) > 1e-6)
        phase = (layout.phase - lead + after) * drive.period / old.drive.period
        source = old if cyclic else orbit
        z = source.sample_cyclic(source.clock_at(phase))
        if not cyclic:
            inside = old.sample(old.clock_at(np.clip(phase, 0, old.length * (1 - 1e-12))))
            z = np.where(phase < 0, z, inside)
            if end := goal.saddle:
                z = np.where(
                    phase > old.length, end.sample_cyclic(end.clock_at(phase - old.length)), z
                )
        return MeshTrajectory(system, drive, mesh, layout, z)

    def closed(old: MeshTrajectory) -> MeshTrajectory | None:
        return close(moved(old, _turns(old, drive), cyclic=True), rebalance=True)

    attractor = closed(orbit)
    if attractor is None or not growth_rate(attractor) < 0:
        return None
    length, reached = (path.t[-1] - origin) / drive.period, goal
    if goal.saddle is not None:
        saddle = closed(goal.saddle)
        if saddle is None:
            return None
        reached, terminal = Crossing(saddle), terminal._replace(value=saddle.z[: system.size, 0])
        alike = path.drive.forced and np.isclose(drive.period, path.drive.period)
        # The window must end at the same one of the saddle's periods as before.
        length = round(length) if alike else reached.length(length)
    guess = Candidate(moved(path, length, cyclic=False), Origin.of(attractor), terminal)
    solved = minimise(with_condition(held_if_flat(guess)), LOOSE / 4)
    return solved and (solved, reached)


def _clear_of_events(grid: np.ndarray, drive: Drive, start: float) -> np.ndarray:
    """The plain nodes, without those that would leave a sliver beside an event."""
    grid, events = np.unique(grid), np.sort((drive.event_times() / drive.period - start) % 1)
    events = np.concatenate([[-np.inf], events, [np.inf]])
    after = np.searchsorted(events, grid % 1)
    distance = np.minimum(grid % 1 - events[after - 1], events[after] - grid % 1)
    return grid[distance > 0.05 * np.minimum(np.diff(grid, prepend=-1.0), 0.1)]


def _turns(orbit: MeshTrajectory, drive: Drive) -> int:
    """How many of the new periods an orbit takes to close."""
    if not orbit.drive.forced:
        return 1
    periods = round(orbit.length * orbit.drive.period / (drive.period / max(drive.repeats[1], 1)))
    return max(periods, 1) // math.gcd(max(periods, 1), max(drive.repeats[1], 1))


def _repeated(grid: np.ndarray, turn: float, lead: float, length: float) -> np.ndarray:
    """An orbit's nodes, repeated to cover a window. A steady state's are thinned out."""
    if len(grid) == 1:
        turn *= 2
    turns = np.arange(np.floor(-lead / turn) - 1, (length - lead) / turn + 1)
    return (grid + lead + turn * turns[:, None]).ravel()
