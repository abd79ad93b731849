"""jaxvax's guess, laid out on meshes of any fineness for the peers."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """Intervals of unit pseudo-time. A pulse is an interval with no duration."""

    h: np.ndarray
    dose: np.ndarray
    clock: np.ndarray
    track: object

    def at(self, fractions):
        """The guess at these fractions of every interval, as (state, intervals, fractions)."""
        clock = self.clock[:-1, None] + np.diff(self.clock)[:, None] * fractions
        return self.track.sample(clock.ravel()).reshape(-1, *clock.shape)


def grid_of(track, fineness):
    """`fineness` intervals for each of the track's segments, landing on every pulse."""
    nodes = np.flatnonzero(np.diff(track.layout.clock, prepend=-1) > 1e-10)
    clock, phase = track.layout.clock[nodes], track.layout.phase[nodes]
    pulse = np.diff(clock - phase) > 1e-9
    marks = np.flatnonzero(np.r_[True, pulse[1:] != pulse[:-1], True])
    counts = np.maximum(np.round(np.diff(marks) * fineness), 1).astype(int)
    pieces = (
        np.linspace(a, b, n + 1)[1:] for a, b, n in zip(marks, marks[1:], counts, strict=False)
    )
    index = np.concatenate([[0], *pieces])
    dose = np.append(0.0, np.cumsum(track.layout.segments.dose.mean(axis=0).sum(axis=0)))
    t, dose, clock = (
        np.interp(index, np.arange(len(clock)), a) for a in (track.t[nodes], dose[nodes], clock)
    )
    return Grid(np.diff(t), np.diff(dose), clock, track)


def grids(problem, fineness):
    """The path's grid and, with pulses, the endemic orbit's."""
    path, orbit = problem.guess._trajectories()
    return grid_of(path, fineness), grid_of(orbit, fineness / 2) if problem.period else None


def forced_plane(problem):
    """The guess's own plane of departure from a periodic orbit."""
    from jaxvax._bvp.boundary import unstable_subspace

    return unstable_subspace(problem.guess._trajectories()[1].flow.jacobian)[0]


def pin_of(grid):
    """The node at which the first logarithm has fallen by 2 on the way out."""
    logs = grid.at(np.zeros(1))[0, :, 0]
    return int(np.flatnonzero(logs > logs[0] - 2)[-1])
