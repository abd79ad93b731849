"""Changes to a candidate's mesh and window. Each returns a guess that is still to be solved."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._bvp.action import local_errors
from .._bvp.adapt import equidistributed, state_errors, subdivided
from .._bvp.trajectory import SLIVER, MeshTrajectory
from .._dynamics.mesh import check_size
from .candidate import ROUGH, Candidate, PhaseCondition

_TAIL_JACOBIAN = 1e-5, 2e-4
"""The range of the Jacobian's error in the tail, whose momenta are unstable forwards. Off the path
they blow up within a long segment."""
_TAIL_SHARE = 0.8
"""The tail begins at the phase condition, or where this share of the action is paid."""
_STATE_ERROR, _LARGEST_STATE_ERROR = 300.0, 1e-3
"""The action is stationary, so the state may err by this many tolerances, up to a bound."""
_MOST_SHARES = 400
"""The action's tolerance is shared among at most so many segments, since errors differ in sign."""
_NEW_ERROR = 1e-4
"""The local error that segments added to a window aim at."""
_MOST_GAINED = 10.0
"""One extension lowers the action before the window by at most e to this power."""
_EDGE = 1e-9
"""Phases that differ by less are one."""


def mesh_errors(path: Candidate, tolerance: float) -> Float[np.ndarray, " segments"]:
    """Each segment's error over its allowance, for an action good to `tolerance`."""
    run = path.trajectory
    # One step that blows up must not make every segment look too long.
    action = abs(path.action) if np.isfinite(path.action) else np.inf
    errors = local_errors(run.system, run.z, run.flow) / (action * tolerance)
    errors = np.nan_to_num(errors * min(run.size, _MOST_SHARES) / 2, nan=np.inf)
    tail = run.paid[1:] > _TAIL_SHARE
    if path.condition is not None:
        tail |= run.layout.phase[1:] > path.condition.phase
    errors += (
        tail
        * np.nan_to_num(run.flow.jacobian_error, nan=1e9, posinf=1e9)
        / np.clip(1e3 * tolerance, *_TAIL_JACOBIAN)
    )
    of_state = state_errors(run, min(_STATE_ERROR * tolerance, _LARGEST_STATE_ERROR))
    return np.maximum(errors, of_state / np.clip(tolerance / ROUGH, 1, 4))


def rebalanced(path: Candidate, tolerance: float) -> Candidate:
    """The mesh redrawn so that all segments have about their allowance."""
    run, keep = path.trajectory, () if path.condition is None else [path.condition.phase]
    return path.replace(
        trajectory=run.remeshed(*equidistributed(run, mesh_errors(path, tolerance), keep))
    )


def refined(path: Candidate, tolerance: float) -> Candidate:
    """The mesh with the segments that are over their allowance cut up, and the others kept."""
    run = path.trajectory
    pieces = np.ceil(np.clip(mesh_errors(path, tolerance), 1, 1e6) ** (1 / run.system.order))
    return path.replace(trajectory=subdivided(run, pieces.astype(int)))


def halved(path: Candidate) -> Candidate:
    """The mesh with every segment cut in two."""
    return path.replace(trajectory=subdivided(path.trajectory, 2))


def typical_step(run: MeshTrajectory, end: int) -> float:
    """A step in phase that would do for a search near the start (0) or the end (-1)."""
    width, phase = np.diff(run.layout.phase), run.layout.phase[1:]
    errors = np.maximum(
        state_errors(run, _NEW_ERROR), -end * run.flow.jacobian_error / _TAIL_JACOBIAN[1]
    )
    ideal = width * np.minimum(0.8 * np.clip(errors, 1e-30, 1e8) ** (-1 / run.system.order), 20)
    reach = float(run.drive.forced)
    near = phase <= reach if end == 0 else phase >= run.length - reach
    near[np.flatnonzero(width > SLIVER)[slice(4) if end == 0 else slice(-4, None)]] = True
    return float(ideal[near & (width > 0.05 * width[near].max())].min())


def with_start(path: Candidate, share: float, *, trim: bool = False) -> Candidate:
    """The window started where `share` of the action is left before it."""
    run, turn = path.trajectory, path.origin.orbit.length
    if path.share_before > share:
        lead = min(np.log(path.share_before / share) + 0.5, _MOST_GAINED) / (
            2 * path.origin.damping
        )
        return started_earlier(path, int(np.ceil(lead / turn)))
    spare = int(run.layout.phase[np.argmax(path.share_before + run.paid[1:] > share / 2)] / turn)
    return started_earlier(path, -spare) if trim and spare else path


def started_earlier(path: Candidate, turns: int) -> Candidate:
    """The window with `turns` more turns of the attractor at its start, or fewer if negative."""
    run, orbit = path.trajectory, path.origin.orbit
    lead, grid = turns * orbit.length, run.mesh.grid
    if run.drive.forced:
        # The orbit itself moves, so its errors count: new turns are as fine as the first.
        first = grid[grid < orbit.length - _EDGE]
        if np.interp(orbit.length, run.layout.phase, run.paid) > 0.5:
            first = orbit.mesh.grid  # The first turn's mesh is made for the way down.
        check_size(turns * len(first))
        added = np.add.outer(orbit.length * np.arange(turns), first).ravel()
    else:
        added = _steps(max(lead, 0), typical_step(run, 0))
    new = run.on(np.append(added, grid + lead), run.length + lead)
    clock = new.layout.clock - turns * orbit.layout.clock[-1]
    z = np.where(clock < -_EDGE, orbit.sample_cyclic(new.layout.clock), run.sample(clock))
    z[:, -1] = run.z[:, -1]
    return _moved(path, new.at(z), lead)


def ended_later(
    path: Candidate, extra: float, fill: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Candidate:
    """The window longer by `extra`, with `fill(phase past the old end, clock)` as new nodes."""
    run = path.trajectory
    new = run.on(
        np.append(run.mesh.grid, run.length + _steps(extra, typical_step(run, -1))),
        run.length + extra,
    )
    past, clock = new.layout.phase - run.length, new.layout.clock
    z = np.where(past > SLIVER / 10, fill(np.maximum(past, 0), clock), run.sample(clock))
    return path.replace(trajectory=new.at(z))


def part_after(path: Candidate, cut: float) -> Candidate:
    """The part from the plain node at the phase `cut`, as a path from that fixed state."""
    run, grid = path.trajectory, path.trajectory.mesh.grid
    rest = run.on(grid[grid > cut + _EDGE] - cut, run.length - cut, shift=cut)
    rest = rest.at(run.sample(rest.layout.clock + run.clock_at(cut)))
    origin = dataclasses.replace(path.origin, orbit=rest, plane=0 * path.origin.plane)
    return Candidate(rest, origin, path.terminal, tolerance=path.tolerance)


def spliced(path: Candidate, cut: float, rest: Candidate) -> Candidate:
    """The path with another part after the phase `cut`."""
    run, grid, part = path.trajectory, path.trajectory.mesh.grid, rest.trajectory
    grid = np.append(grid[grid < cut - _EDGE], part.mesh.grid + cut)
    new = run.on(grid, cut + part.length, max(run.mesh.splits, part.mesh.splits))
    clock, seam = new.layout.clock, run.clock_at(cut)
    z = np.where(clock < seam - _EDGE, run.sample(clock), part.sample(clock - seam))
    return path.replace(trajectory=new.at(z), terminal=rest.terminal)


def delayed(path: Candidate, delay: float, length: float) -> Candidate:
    """The path's departure from the attractor, later by `delay` against the forcing."""
    run, orbit = path.trajectory, path.origin.orbit
    before = np.arange(0, delay, typical_step(run, 0))
    after = np.arange(run.length + delay, length, typical_step(run, -1))
    new = run.on(np.concatenate([before, run.mesh.grid + delay, after]), length)
    then = orbit.clock_at(np.clip(new.layout.phase - delay, 0, run.length))
    z = run.sample(then) - orbit.sample_cyclic(then) + orbit.sample_cyclic(new.layout.clock)
    return _moved(path, new.at(z), delay)


def with_condition(path: Candidate) -> Candidate:
    """A phase condition where a logarithm moves fastest towards its end, as the path pays most."""
    run = path.trajectory
    n, k, h, paid = run.system.size, run.system.infected, run.layout.segments.h, run.paid[1:]
    duration = np.where(h > _EDGE * h.max(), h, np.inf)
    fall, cost = (run.z[:k, :-1] - run.flow.end[:k]) / duration, abs(run.flow.action) / duration
    if not path.terminal.extinct:
        fall = fall * np.sign(run.z[:k, :1] - run.z[:k, -1:])  # The way to a saddle may lead up.
    # A class that feeds nothing back has no momentum, and holding it would not move the path.
    felt = abs(run.z[n : n + k] * np.exp(run.z[:k])).max(axis=1, keepdims=True)
    # Slivers are passed over. Beside a slow tail's segments, all that pay would look like slivers.
    wide = h > min(0.02 * h.max(), 0.3 * np.average(h, weights=cost * h + 1e-300))
    score = np.nan_to_num(fall * np.sqrt(cost) * felt * wide)
    coordinate, segment = np.unravel_index(np.argmax(score), score.shape)
    if not (score.max() > 0 and 0.02 < paid[segment] < 0.9999):
        # The infected fall at pulses alone. Any node where the path is under way holds it.
        coordinate, segment = np.argmax(felt), np.argmin(np.where(wide, abs(paid - 0.6), np.inf))
    # Just after a pulse the path is at its fastest, and a pin there keeps pace with its delay.
    share = 0.1 if segment and h[segment - 1] == 0 else 0.5
    phase = float(run.layout.phase[segment : segment + 2] @ [1 - share, share])
    run = run.remeshed(np.append(run.mesh.grid, phase))
    return path.replace(trajectory=run, condition=PhaseCondition(phase, int(coordinate)))


def _steps(length: float, step: float) -> np.ndarray:
    check_size(length / step)
    return np.linspace(0, length, int(np.ceil(length / step)), endpoint=False)


def _moved(path: Candidate, run: MeshTrajectory, shift: float) -> Candidate:
    condition = path.condition and path.condition._replace(phase=path.condition.phase + shift)
    return path.replace(trajectory=run, condition=condition)
