"""A corrected warm start, as a differentiable function of the model and the schedule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._bvp.derivatives import Points, Solved, at_gauss_nodes, orbit_points, path_action
from .._bvp.problem import orbit_scale, phase_row, state_scale
from .._dynamics.doses import mean_doses
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Segments
from .._model.drive import Drive
from .._status import Status
from .._types import Array, Scalar
from .correct import Corrected
from .warm_start import WarmStart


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
    return mean_doses(given, segments, system.reduction.network.has_rounds)


def follow(
    corrected: Corrected,
    system: System,
    drive: Drive,
    probes: tuple[Array, Array] | None = None,
    counts: Float[Array, " kept"] = (),
) -> Followed:
    """The solution, as a function of the system, the drive and any counts that it was found for.

    `probes` are zeros in the shape of the path's and the orbit's doses. The derivative in
    them is the effect of control at each Gauss node.
    """
    solved, n = corrected.start, system.size
    segments = [run.mesh.lay(drive, run.layout.order).segments for run in solved.trajectories]
    for index, probe in zip((-1, 0), probes or (), strict=False):
        segments[index] = segments[index]._replace(dose=segments[index].dose + probe)
    *orbits, path = segments
    pairs = zip(solved.trajectories, corrected.inner, strict=True)
    points = [Points(run.z, inner) for run, inner in pairs]
    moving = [
        orbit_points(system, each, Points(y[:n], inner[:, :n]), orbit_scale(system, y[:, :1])[:n])
        for each, (y, inner) in zip(orbits, points, strict=False)
    ]
    problem, z = solved.problem(solved.path.layout), solved.path.z
    linear = Solved(
        points[-1],
        problem.boundary.first,
        problem.boundary.last,
        state_scale(solved.system, z),
        phase_row(problem, z.shape).T & corrected.held,
        problem.phase_coordinate,
    )
    origin = moving[0].start if orbits else counts
    ends = jnp.append(origin, moving[1].start if solved.saddle else solved.terminal.value)
    action = path_action(system, path, ends, linear, solved.action)
    orbit: Any = (orbits[0], moving[0].inner) if orbits else ()
    linearised = Linearised(system, path, ends, linear, orbit, drive.period, action)
    status = Status(jnp.where(_is_valid(corrected), corrected.code, Status.invalid.code))
    return Followed(action, corrected.error, status, solved, (system, *orbit), linearised)


def _is_valid(corrected: Corrected) -> Scalar:
    """Whether no rate is negative at a segment's middle, and no dormant reaction has woken."""
    system, runs = corrected.start.system, corrected.start.trajectories
    segments = jax.tree.map(lambda *a: jnp.concatenate(a, -1), *(r.layout.segments for r in runs))
    t, middles = segments.t + jnp.maximum(segments.h / 2, system.margin), corrected.middles
    rates, size = jax.vmap(system.rates, -1, -1)(
        jnp.concatenate(middles, -1), t, segments.h, segments.dose[len(segments.dose) // 2]
    )
    largest = abs(jnp.nan_to_num(rates)).max(axis=1, keepdims=True)
    negative = rates < -1e-9 * (size + largest + 1e-3 * largest.mean())
    woken = abs(rates[jnp.array(system.reduction.dormant, int)]) > 0
    return ~(negative.any() | woken.any() | (segments.h < 0).any())
