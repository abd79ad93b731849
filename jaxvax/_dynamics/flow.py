"""The Hamiltonian and its flow in the model's own coordinates, for users."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arguments import check_whole, typed
from .._errors import InputError, SolveError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.templates import rate_vector
from .._model.window import drive_until
from .._status import Status
from .._types import Array, Scalar, is_traced
from .mesh import Mesh


@typed
def hamiltonian(
    model: Model,
    x: Float[Array, " species"],
    p: Float[Array, " species"],
    t: float | Float[Array, ""] = 0.0,
    u: Float[Array, " controls"] | float = 0.0,
) -> Scalar:
    """H = sum over reactions r of w_r(x, t, u) (exp(p . r) - 1).

    Args:
        model: The model.
        x: Fractions of N, in the order of `model.species`.
        p: Their momenta.
        t: The time.
        u: The controls, in the order of `model.controls`.

    Example:
        assert jaxvax.hamiltonian(model, [0.6, 0.4], [0.0, 0.0]) == 0
    """
    x, p = _as_state(model, x, p)
    if jnp.asarray(t).ndim or jnp.asarray(u).shape not in ((), (1,), (len(model.controls),)):
        raise InputError(f"t is one time, and u needs one value for each of {model.controls}")
    u = jnp.broadcast_to(jnp.asarray(u, float), (len(model.controls),))
    rates = rate_vector(model._network, x, t, u, jnp.asarray(model._theta))
    return rates @ jnp.expm1(model._network.stoichiometry @ p)


class Trajectory(eqx.Module):
    """A solution of Hamilton's equations.

    Attributes:
        t: The times asked for.
        x: Fractions of N at those times, before any pulse at the same instant.
        p: Their momenta.
        action: The integral of p . dx - H dt since the first time, pulses included.
        status: `not_converged` if Diffrax gave up; the values from there on are NaN.
    """

    t: Float[Array, " times"]
    x: Float[Array, "times species"]
    p: Float[Array, "times species"]
    action: Float[Array, " times"]
    status: Status


@typed
def flow(
    model: Model,
    x: Float[Array, " species"],
    p: Float[Array, " species"],
    ts: Float[Array, " times"],
    schedule: Schedule | None = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    periods: int | None = None,
    **options: Any,
) -> Trajectory:
    """Integrate x' = dH/dp, p' = -dH/dx from (x, p) at `ts[0]`. It can be differentiated.

    Diffrax solves each stretch between pulses, edges and breaks over a unit of pseudo-time.
    A pulse of strength a is the flow of a H1. With p = 0 the result is the mean field.

    Args:
        model: The model.
        x: Fractions of N, in the order of `model.species`.
        p: Their momenta.
        ts: Increasing times at which to report.
        schedule: The control, if any.
        solver: A Diffrax solver. The default is `Dopri8()`.
        periods: A bound on the periods that `ts` spans, needed only when `jit` or `vmap`
            hides the times or the period.
        **options: Passed to `diffrax.diffeqsolve`, such as `stepsize_controller`,
            `adjoint`, `max_steps` and `dt0` (a fraction of each stretch).

    Example:
        mean_field = jaxvax.flow(model, [0.6, 0.4], [0.0, 0.0], [0.0, 2.0, 4.0], schedule)
    """
    state = jnp.concatenate([*_as_state(model, x, p), jnp.zeros(1)])
    schedule = schedule or Schedule()
    if schedule.poisson is not None:
        raise InputError("flow takes no Poisson pulses; `lifetime` does")
    if periods is not None:
        check_whole("periods", periods, 1)
    if np.ndim(ts) != 1 or not len(ts) or (not is_traced(ts) and not (np.diff(ts) >= 0).all()):
        raise InputError("ts must be a vector of increasing times")
    try:
        if model._network.timed and model.season is None:
            drive, periods = _drive_once(model, schedule, ts), 1
        else:
            drive = make_drive(model, schedule, make_drive(*_values(model, schedule)))
        if periods is None:
            times, period = _values(ts, drive.period) if drive.forced else ([0.0], 1.0)
            periods = int(float((times[-1] - times[0]) / period)) + 1
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerBoolConversionError):
        raise InputError("the times or the period are traced: give flow `periods=`") from None
    options = {"stepsize_controller": diffrax.PIDController(rtol=1e-10, atol=1e-14), **options}
    mesh = Mesh.build(drive, 0.0, np.zeros(0), periods)
    times = jnp.asarray(ts, float)
    trajectory = _integrate(model, drive, mesh, state, times, solver or diffrax.Dopri8(), options)
    if not is_traced(trajectory.status) and not trajectory.status.ok:
        raise SolveError(
            "the trajectory left all bounds or ran out of steps. Hamilton's equations are "
            "unstable away from p = 0: shorten ts, or raise max_steps"
        )
    return trajectory


def _drive_once(model: Model, schedule: Schedule, ts: Array) -> Drive:
    """The drive of rates that do not repeat, from t = 0 to just past the last time."""
    if not is_traced(ts) and ts[0] < 0:
        raise InputError("rates with no season start at t = 0, so ts must not be negative")
    end = ts[-1] * (1 + 1e-9) + 1e-300
    like = drive_until(*_values(model, schedule, end))
    return drive_until(model, schedule, end, like.repeats, like.found)


def _values(*trees: Any) -> Any:
    """The leaves without their derivatives, which outside `jit` makes them concrete."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, trees)


def _as_state(model: Model, x: Array, p: Array) -> tuple[Array, Array]:
    x, p = jnp.asarray(x, float), jnp.asarray(p, float)
    if not x.shape == p.shape == (len(model.species),):
        raise InputError(f"x and p need one value for each of {model.species}")
    return x, p


def _field(tau: Any, state: Array, args: Any) -> Array:
    """The change in (x, p, action) per unit of pseudo-time on one stretch."""
    model, drive, (start, h, dose) = args
    margin = 1e-9 * (drive.period if model.season is None else model.season)
    inside = start + jnp.maximum(jnp.minimum(h * tau, h - margin), margin)
    t = start + h * tau
    t = t + jax.lax.stop_gradient(inside - t)
    dose = dose + h * drive.smooth_at(t)

    def energy(x: Array, p: Array) -> Scalar:
        free, added = jax.jvp(lambda u: hamiltonian(model, x, p, t, u), (0 * dose,), (dose,))
        return h * free + added

    x, p = jnp.split(state[:-1], 2)
    value, (slope, velocity) = jax.value_and_grad(energy, (0, 1))(x, p)
    return jnp.concatenate([velocity, -slope, (p @ velocity - value)[None]])


@eqx.filter_jit
def _integrate(
    model: Model, drive: Drive, mesh: Mesh, state: Array, ts: Array, solver: Any, options: Any
) -> Trajectory:
    n, marks = len(model.species), (ts - ts[0]) / drive.period
    covered = (marks[-1] <= mesh.length) | (not drive.forced)
    mesh = dataclasses.replace(
        mesh,
        start=ts[0] / drive.period,
        length=marks[-1],
        offset=jnp.append(marks * (1 - 1e-14), mesh.offset[1:]),
        event=jnp.pad(mesh.event[1:], (len(ts), 0)),
        share=jnp.pad(mesh.share[1:], (len(ts), 0)),
    )
    (starts, lengths, doses), _, _, order = mesh.lay(dataclasses.replace(drive, smooth=()))

    def cross(state: Array, stretch: Any) -> tuple[Array, Array]:
        settings = {"dt0": 0.1, **options, "throw": False}
        # An adjoint that solves backwards differentiates `args`, and nothing in a closure.
        args = model, drive, stretch
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_field), solver, 0.0, 1.0, y0=state, args=args, **settings
        )
        arrived = solution.result == diffrax.RESULTS.successful
        return jnp.where(arrived, solution.ys[-1], jnp.nan), state  # pyright: ignore[reportOptionalSubscript]

    states = jax.lax.scan(cross, state, (starts, lengths, doses[0].T))[1]
    states = jnp.where(covered, states[jnp.argsort(order)[: len(ts)]], jnp.nan)
    code = jnp.where(jnp.isfinite(states).all(), Status.converged.code, Status.not_converged.code)
    return Trajectory(ts, states[:, :n], states[:, n:-1], states[:, -1], Status(code))
