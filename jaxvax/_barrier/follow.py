"""A warm start continued to other parameters and another schedule, as a pure function.

The attractor, any saddle and the path go in turn through one compiled continuation, on the warm
start's meshes. The orbits come first, since they give the path its boundary conditions. A path to a
deadline has no orbit, and starts at known counts.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._attractors.smoothness import switches_met
from .._bvp.action import action_before, local_errors, share_after, total_action
from .._bvp.boundary import heteroclinic, periodic, unstable_subspace
from .._bvp.continuation import continuation
from .._bvp.derivatives import Points, Solved, at_gauss_nodes, orbit_points, path_action
from .._bvp.newton import Settings, Solution
from .._bvp.padding import padded_nodes, padded_segments
from .._bvp.problem import Problem, orbit_scale, phase_row, state_scale
from .._compile import is_sequential
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_WEIGHTS, Layout, Segments
from .._dynamics.scheme import Flow, advance_states
from .._model.drive import Drive
from .._status import Status
from .._types import Array, Scalar, choose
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


class Followed(NamedTuple):
    """A warm solve. The action and the orbit's states can be differentiated."""

    action: Scalar
    error: Scalar
    status: Status
    start: WarmStart
    """For the next solve."""
    orbit: tuple[System, Segments, Float[Array, "gauss kept segments"]]
    """The endemic orbit, as `dose_rates` takes it."""
    linearised: "Linearised"


class Linearised(NamedTuple):
    """What the derivatives of a solved path follow from."""

    system: System
    segments: Segments
    ends: Float[Array, " state"]
    path: Solved
    orbit: tuple[Segments, Float[Array, "gauss kept segments"]]
    period: Scalar
    """The common period."""
    action: Scalar


def dose_rates(system: System, segments: Segments, inner: Array) -> Float[Array, " controls"]:
    """Doses per head and unit time on a closed orbit; NaN where they cannot be counted."""
    per_unit = at_gauss_nodes(lambda y, t, *_: system.dose_rates(y, t), system, segments, inner)
    given = jnp.where(segments.dose == 0, jnp.nan_to_num(per_unit), per_unit)
    return GAUSS_WEIGHTS @ (given * segments.dose).sum(axis=2) / segments.h.sum()


def follow(
    start: WarmStart,
    system: System,
    drive: Drive,
    probes: tuple[Array, Array] | None = None,
    counts: Float[Array, " kept"] | None = None,
    finer: float = 1.0,
) -> Followed:
    """Follow the warm start's branch to another system and drive of the same structure.

    `probes` are zeros in the shape of the path's and the orbit's doses. The derivative in
    them is the effect of control at each Gauss node. `counts` is y at the start, if there is no
    orbit. Newton's last steps are `finer` times shorter than usual.
    """
    start, n = jax.lax.stop_gradient(start), system.size
    layouts = [each.mesh.lay(drive) for each in start.trajectories]
    origin = start.origin if counts is None else counts
    fixed = jax.lax.stop_gradient((system, drive.stripped(), layouts, origin))
    solved, solutions, flows, stable = _solve(start, *fixed, finer)
    error, status = _judge(solved, solutions, flows[-1], stable, _meets_a_switch(start, solved))

    segments = [layout.segments for layout in layouts]
    for index, probe in zip((-1, 0), probes or (), strict=False):
        segments[index] = segments[index]._replace(dose=segments[index].dose + probe)
    *orbits, path = segments
    points = [Points(t.z, f.inner) for t, f in zip(solved.trajectories, flows, strict=True)]
    moving = [
        orbit_points(system, each, Points(y[:n], inner[:, :n]), orbit_scale(system, y[:, :1])[:n])
        for each, (y, inner) in zip(orbits, points, strict=False)
    ]
    problem, terminal, z = _problem(solved, solved.path.layout), solved.terminal, solved.path.z
    held = (abs(solutions[-1].phase.curvature) < _FREE_PHASE) | (not drive.forced)
    held |= start.tolerance == np.inf
    linear = Solved(
        points[-1],
        problem.boundary.first,
        problem.boundary.last,
        state_scale(fixed[0], z),
        phase_row(problem, z.shape).T & held,
        problem.phase_coordinate,
    )
    origin = moving[0].start if orbits else origin
    ends = jnp.append(origin, moving[1].start if solved.saddle else terminal.value)
    action = path_action(system, path, ends, linear, solved.action)
    orbit: Any = (orbits[0], moving[0].inner) if orbits else ()
    linearised = Linearised(system, path, ends, linear, orbit, drive.period, action)
    return Followed(action, error, status, solved, (system, *orbit), linearised)


def _problem(start: WarmStart, layout: Layout) -> Problem:
    """The path's problem, with the phase condition where the layout puts it."""
    boundary = heteroclinic(start.origin, start.plane, start.terminal)
    node = jnp.argmax(layout.order == start.condition[0])
    return start.path.problem(boundary)._replace(
        phase_node=node, phase_coordinate=start.condition[1]
    )


def _solve(
    start: WarmStart,
    system: System,
    drive: Drive,
    layouts: list[Layout],
    origin: Array,
    finer: float,
) -> tuple[WarmStart, list[Solution], list[Flow], Scalar]:
    """The new warm start, each trajectory's solution and flow, and whether the orbit attracts."""
    n, olds = system.size, start.trajectories
    capacity, path = max(each.size for each in olds), _problem(start, layouts[-1])
    closed = periodic(n)

    def task(old: Any, layout: Layout) -> Any:
        before, after = old.layout.segments, layout.segments
        # A segment whose start wrapped round the period has no times in between.
        wrapped = abs(after.t - before.t) > after.t.max() / 2
        before = before._replace(t=jnp.where(wrapped, after.t, before.t))
        segments = [padded_segments(each, capacity, jnp) for each in (before, after)]
        return segments, padded_nodes(old.z, capacity, jnp)

    def solve(found: Any, inputs: Any) -> tuple[Any, Solution]:
        index, count, ((before, after), z) = inputs
        (origin, plane, _, moved), end, is_path = *found, index == len(olds) - 1
        boundary = heteroclinic(origin, plane, start.terminal._replace(value=end))
        source = path._replace(
            segments=before,
            boundary=choose(is_path, path.boundary, closed),
            count=count,
            least_scale=orbit_scale(system, z) * ~is_path,
            phase_node=path.phase_node * is_path,
            mean_field=~is_path,
            short=0 if start.padded else max((each.size for each in olds[:-1]), default=0),
        )
        target = source._replace(
            system=system, segments=after, boundary=choose(is_path, boundary, closed)
        )
        settings = choose(is_path & bool(start.orbits), _PATH, _EXACT)
        settings = settings._replace(accuracy=settings.accuracy / finer)
        # A path moves with its attractor. That predicts it as well as a tangent, at no cost.
        shift = jnp.pad(is_path * moved, (0, n))[:, None] + jnp.zeros_like(z)
        if drive.forced:
            settings = settings._replace(phase_tolerance=start.tolerance)
        progress = continuation(source, target, z, settings, shift)
        solution = progress.solution._replace(converged=progress.reached == 1)
        if not start.orbits:
            return found, solution
        nodes, size = solution.unknowns.z[:n], start.orbit.size

        def attractor() -> tuple[Array, ...]:
            plane, stable = unstable_subspace(solution.flow.jacobian[..., :size])
            return nodes[:, 0], plane, stable, (nodes - z[:n])[:, :size].mean(axis=1)

        end = jnp.where((index == 1) & ~is_path, nodes[:, 0], end)
        return (jax.lax.cond(index == 0, attractor, lambda: found[0]), end), solution

    tasks = jax.tree.map(lambda *a: jnp.stack(a), *map(task, olds, layouts))
    first = (origin, start.plane, jnp.array(True), jnp.zeros(n)), start.terminal.value
    sizes = np.array([each.size for each in olds])
    used = jnp.maximum(*map(_in_use, tasks[0])) if start.padded and is_sequential() else sizes
    ((origin, plane, stable, _), end), stacked = jax.lax.scan(
        solve, first, (np.arange(len(olds)), used, tasks)
    )
    solutions = [
        jax.tree.map(
            lambda a, i=i, pad=capacity - size: (
                a[i, ..., : a.shape[-1] - pad] if a.ndim > 1 else a[i]
            ),
            stacked,
        )
        for i, size in enumerate(sizes)
    ]
    news = [
        dataclasses.replace(old, system=system, drive=drive, layout=layout, z=solution.unknowns.z)
        for old, layout, solution in zip(olds, layouts, solutions, strict=True)
    ]
    flows = [
        advance_states(system, new.layout.segments, new.z, solution.flow.stages, used[index])
        for index, (new, solution) in enumerate(zip(news, solutions, strict=True))
    ]
    terminal = start.terminal._replace(value=end)
    action = total_action(system, news[-1].z, flows[-1], origin, terminal)
    changes = {"path": news[-1], "orbits": tuple(news[:-1]), "terminal": terminal}
    solved = dataclasses.replace(start, plane=plane, action=action, **changes)
    return solved, solutions, flows, stable


def _in_use(segments: Segments) -> Array:
    """For each of several meshes, the number of segments before its padding."""
    acts = (segments.h != 0) | segments.dose.any(axis=(1, 2))
    return (acts * np.arange(1, acts.shape[1] + 1)).max(axis=1)


def _judge(
    solved: WarmStart, solutions: list[Solution], flow: Flow, stable: Scalar, switched: Scalar
) -> tuple[Scalar, Status]:
    """The error of the action, and the status."""
    system, z, action, path = solved.system, solved.path.z, solved.action, solutions[-1]
    before = abs(action_before(system, z[:, 0], solved.origin) / action)
    share = 3 * before**1.5 + share_after(system, z, solved.terminal, action)
    free = solved.path.drive.forced & (solved.tolerance < np.inf)
    share += 10 * path.step**4 + _ROUNDING + jnp.where(free, path.phase.gain, 0.0)
    error = local_errors(system, z, flow).sum() + share * action
    segments, inner = jax.tree.map(
        lambda *a: jnp.concatenate(a, axis=-1),
        *[
            (t.layout.segments, s.flow.inner)
            for t, s in zip(solved.trajectories, solutions, strict=True)
        ],
    )
    failures = [
        (~_is_valid(system, segments, inner) | switched, Status.invalid),
        (solutions[0].converged & ~stable, Status.unstable),
        (~jnp.array([s.converged for s in solutions]).all() | ~(action > 0), Status.not_converged),
        (~(error < WORST_ERROR * action), Status.inaccurate),
    ]
    codes = [status.code for _, status in failures]
    return error, Status(
        jnp.select([failed for failed, _ in failures], codes, Status.converged.code)
    )


def _meets_a_switch(start: WarmStart, solved: WarmStart) -> Scalar:
    """Whether the path now crosses a jump or a kink of a rate, which the guess did not."""
    pairs = zip(*(switches_met(each.path) for each in (start, solved)), strict=True)
    return jnp.array([now & ~before for before, now in pairs], bool).any()


def _is_valid(system: System, segments: Segments, inner: Array) -> Scalar:
    """Whether no rate is negative at a segment's middle, and no dormant reaction has woken."""
    t, middle = segments.t + jnp.maximum(segments.h / 2, system.margin), len(inner) // 2
    rates, size = jax.vmap(system.rates, -1, -1)(
        inner[middle], t, segments.h, segments.dose[middle]
    )
    largest = abs(jnp.nan_to_num(rates)).max(axis=1, keepdims=True)
    negative = rates < -1e-9 * (size + largest + 1e-3 * largest.mean())
    woken = abs(rates[jnp.array(system.reduction.dormant, int)]) > 0
    return ~(negative.any() | woken.any() | (segments.h < 0).any())
