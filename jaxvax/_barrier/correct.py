"""A warm start continued to other parameters and another schedule, in NumPy or under a trace.

The attractor, any saddle and the path go in turn through one continuation, on the warm start's
meshes. The orbits come first, since they give the path its boundary conditions. A path to a
deadline has no orbit, and starts at known counts. NumPy calls the flow that the search compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._attractors.smoothness import switches_met
from .._bvp.action import action_before, local_errors, share_after, total_action
from .._bvp.boundary import heteroclinic, periodic, unstable_subspace
from .._bvp.continuation import continuation
from .._bvp.newton import Settings, Solution
from .._bvp.padding import padded_nodes, padded_segments
from .._bvp.problem import orbit_scale
from .._compile import is_sequential
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Layout, Segments
from .._dynamics.scheme import Flow, advance_states
from .._model.drive import Drive
from .._status import Status
from .._types import Array, Scalar, choose, cond, constant, namespace
from .warm_start import WarmStart

_PATH = Settings(accuracy=1.5e-3, iterations=9)
"""After such a step a gradient is good to about 3e-6, and the action to 1e-11."""
_EXACT = Settings(accuracy=1e-4, iterations=12)
"""The doses are not stationary in an orbit, nor a chance in its path, so those must be nearer."""
WORST_ERROR = 1e-4
"""A solve whose estimated relative error is above this reports no number."""
_ROUNDING = 1e-12
_FREE_PHASE = 1e-7
"""With a relative curvature below this the forcing does not fix the phase, which stays held."""


class Target(NamedTuple):
    """What a warm start is continued to."""

    system: System
    drive: Drive
    layouts: list[Layout]
    """The warm start's meshes, at the times of this drive's events."""
    origin: Float[Array, " kept"]

    @classmethod
    def of(
        cls, start: WarmStart, system: System, drive: Drive, counts: Array | None = None
    ) -> "Target":
        """`counts` is y at the start, if there is no orbit."""
        layouts = [each.mesh.lay(drive) for each in start.trajectories]
        return cls(system, drive.stripped(), layouts, start.origin if counts is None else counts)


class Corrected(NamedTuple):
    """A warm start that solves its target. Nothing in it has a derivative."""

    start: WarmStart
    inner: list[Float[Array, "gauss state segments"]]
    """Each trajectory's states at the Gauss nodes."""
    middles: list[Float[Array, "state segments"]]
    """Those at the segments' middles before Newton's last step, which may have diverged."""
    held: Scalar
    """Whether the phase is held."""
    error: Scalar
    code: Scalar


class _Ends(NamedTuple):
    """What the orbits tell the path."""

    origin: Float[Array, " kept"]
    plane: Float[Array, "kept kept"]
    stable: Scalar
    moved: Float[Array, " kept"]
    """The attractor's mean displacement."""
    end: Float[Array, " kept"]


class _Blend(NamedTuple):
    """One trajectory's continuation."""

    before: Segments
    after: Segments
    z: Float[Array, "state nodes"]
    count: Scalar
    """The segments in use."""


@np.errstate(all="ignore")
def correct(start: WarmStart, target: Target, finer: Scalar = 1.0) -> Corrected:
    """Follow the warm start's branch. Newton's last steps are `finer` times shorter than usual."""
    start, target = constant((start, target))
    system, olds, xp = target.system, start.trajectories, namespace(start, target)
    pairs = list(zip(olds, target.layouts, strict=True))
    blends = [_blend(old.layout.segments, new.segments, old.z, start.padded) for old, new in pairs]

    def solve(ends: _Ends, index: Scalar, blend: _Blend) -> tuple[_Ends, Solution]:
        return _solve(start, target, finer, ends, index, blend)

    ends = _Ends(target.origin, start.plane, np.True_, np.zeros(system.size), start.terminal.value)
    ends, solutions = (_in_turn if xp is np else _in_one_loop)(solve, ends, blends)
    news, flows = [], []
    for (old, layout), blend, solution in zip(pairs, blends, solutions, strict=True):
        z, stages = solution.unknowns.z, solution.flow.stages
        news.append(dataclasses.replace(old, system=system, drive=target.drive, layout=layout, z=z))
        flows.append(advance_states(system, layout.segments, z, stages, blend.count))
    terminal = start.terminal._replace(value=ends.end)
    action = total_action(system, news[-1].z, flows[-1], ends.origin, terminal)
    changes = {"path": news[-1], "orbits": tuple(news[:-1]), "terminal": terminal}
    solved = dataclasses.replace(start, plane=ends.plane, action=action, **changes)
    error = _error(solved, solutions[-1], flows[-1])
    converged = xp.array([solution.converged for solution in solutions])
    failures = [
        (_meets_a_switch(start, solved), Status.invalid),
        (converged[0] & ~ends.stable, Status.unstable),
        (~converged.all() | ~(action > 0), Status.not_converged),
        (~(error < WORST_ERROR * action), Status.inaccurate),
    ]
    codes = [status.code for _, status in failures]
    free = (abs(solutions[-1].phase.curvature) >= _FREE_PHASE) & (start.tolerance < np.inf)
    return Corrected(
        start=solved,
        inner=[flow.inner for flow in flows],
        middles=[s.flow.inner[len(s.flow.inner) // 2] for s in solutions],
        held=~(free & target.drive.forced),
        error=error,
        code=xp.select([failed for failed, _ in failures], codes, Status.converged.code),
    )


def _blend(before: Segments, after: Segments, z: Array, padded: bool) -> _Blend:
    xp, count = namespace(before, after), len(after.h)
    # A segment whose start wrapped round the period has no times in between.
    t = xp.where(abs(after.t - before.t) > after.t.max() / 2, after.t, before.t)
    if padded and (xp is np or is_sequential()):
        acts = (before.h != 0) | (after.h != 0) | before.dose.any((0, 1)) | after.dose.any((0, 1))
        count = (acts * np.arange(1, count + 1)).max()
    return _Blend(before._replace(t=t), after, z, count)


def _solve(
    start: WarmStart, target: Target, finer: Scalar, ends: _Ends, index: Scalar, blend: _Blend
) -> tuple[_Ends, Solution]:
    """MeshTrajectory number `index`, which may be traced, and what it adds to the `ends`."""
    n, z, xp = target.system.size, blend.z, namespace(blend)
    is_path, closed = index == len(start.orbits), periodic(n)
    path = start.problem(target.layouts[-1])
    source = path._replace(
        segments=blend.before,
        boundary=choose(is_path, path.boundary, closed),
        count=blend.count,
        least_scale=orbit_scale(target.system, z) * ~is_path,
        phase_node=path.phase_node * is_path,
        mean_field=~is_path,
        short=0 if start.padded else max((each.size for each in start.orbits), default=0),
    )
    boundary = heteroclinic(ends.origin, ends.plane, start.terminal._replace(value=ends.end))
    goal = source._replace(
        system=target.system, segments=blend.after, boundary=choose(is_path, boundary, closed)
    )
    settings = choose(is_path & bool(start.orbits), _PATH, _EXACT)
    settings = settings._replace(accuracy=settings.accuracy / finer)
    if target.drive.forced:
        settings = settings._replace(phase_tolerance=start.tolerance)
    # A path moves with its attractor. That predicts it as well as a tangent, at no cost.
    shift = xp.pad(is_path * ends.moved, (0, n))[:, None] + xp.zeros_like(z)
    reach = continuation(source, goal, z, settings, shift)
    solution = reach.solution._replace(converged=reach.reached == 1)
    if not start.orbits:
        return ends, solution
    nodes, size = solution.unknowns.z[:n], start.orbit.size

    def with_attractor() -> _Ends:
        jacobian = solution.flow.jacobian[..., :size]
        # NumPy would raise on the singular blocks of an iteration that diverged.
        jacobian = xp.where(solution.converged, jacobian, np.eye(2 * n)[..., None])
        moved = (nodes - z[:n])[:, :size].mean(axis=1)
        return _Ends(nodes[:, 0], *unstable_subspace(jacobian), moved, ends.end)

    end = xp.where((index == 1) & ~is_path, nodes[:, 0], ends.end)
    return cond(index == 0, with_attractor, lambda: ends._replace(end=end)), solution


def _in_turn(
    solve: Callable[..., Any], ends: _Ends, blends: list[_Blend]
) -> tuple[_Ends, list[Solution]]:
    solutions = []
    for index, blend in zip(np.arange(len(blends)), blends, strict=True):
        ends, solution = solve(ends, index, blend)
        solutions.append(solution)
    return ends, solutions


def _in_one_loop(
    solve: Callable[..., Any], ends: _Ends, blends: list[_Blend]
) -> tuple[_Ends, list[Solution]]:
    """The same on meshes that are padded alike, so that the solver is compiled once."""
    capacity = max(len(blend.after.h) for blend in blends)

    def padded(blend: _Blend) -> _Blend:
        before, after = (padded_segments(each, capacity, jnp) for each in blend[:2])
        return _Blend(before, after, padded_nodes(blend.z, capacity, jnp), blend.count)

    inputs = np.arange(len(blends)), jax.tree.map(lambda *a: jnp.stack(a), *map(padded, blends))
    ends, stacked = jax.lax.scan(lambda ends, each: solve(ends, *each), ends, inputs)

    def solution(index: int) -> Solution:
        pad = capacity - len(blends[index].after.h)
        return jax.tree.map(
            lambda a: a[index, ..., : a.shape[-1] - pad] if a.ndim > 1 else a[index], stacked
        )

    return ends, list(map(solution, range(len(blends))))


def _error(solved: WarmStart, path: Solution, flow: Flow) -> Scalar:
    """Of the action: from the mesh, both ends of the window, Newton's last step and the phase."""
    system, z, action = solved.system, solved.path.z, solved.action
    before = abs(action_before(system, z[:, 0], solved.origin) / action)
    share = 3 * before**1.5 + share_after(system, z, solved.terminal, action)
    free = solved.path.drive.forced & (solved.tolerance < np.inf)
    share += 10 * path.step**4 + _ROUNDING + namespace(z).where(free, path.phase.gain, 0.0)
    return local_errors(system, z, flow).sum() + share * action


def _meets_a_switch(start: WarmStart, solved: WarmStart) -> Scalar:
    """Whether the path now crosses a jump or a kink of a rate, which the guess did not."""
    pairs = zip(*(switches_met(each.path) for each in (start, solved)), strict=True)
    return namespace(solved).array([now & ~before for before, now in pairs], bool).any()
