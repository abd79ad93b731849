"""`barrier` with a guess: one compiled program from a model and a schedule to a `Path`."""

import collections
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._errors import InputError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array
from .follow import Followed, dose_rates, follow
from .network import Network
from .path import Path
from .warm_start import WarmStart

_ONE_BRANCH = (
    "This follows the guess's branch, and other branches were not checked: with periodic "
    "rates the action is an upper bound."
)


def solve_schedule(
    model: Model,
    schedule: Schedule | None,
    start: WarmStart,
    probes: tuple[Array, Array] | None = None,
    finer: float = 1.0,
) -> tuple[Followed, Drive]:
    """The warm solve, with the status also covering what only the schedule shows."""
    schedule = schedule or Schedule()
    if schedule.poisson is not None:
        raise InputError("barrier takes no Poisson pulses; `lifetime` does")
    if model._network.timed and model._network.season is None:
        raise InputError("the rates use t, but no `season` is given. Set it to their period")
    drive = make_drive(model, schedule, start.path.drive)
    if schedule._varies != bool(drive.repeats[0]) or not start.fits(drive):
        raise InputError(
            "the guess's mesh was made for a schedule with other parts. Take the guess from one "
            "with as many pulses, campaigns and steps; their sizes and times may differ"
        )
    solution = follow(start, start.system.of_model(model), drive, probes, finer=finer)
    code = jnp.where(
        _is_sound(model, schedule, drive, solution), solution.status.code, Status.invalid.code
    )
    return solution._replace(status=Status(code)), drive


def after(earlier: list[Followed], start: WarmStart) -> WarmStart:
    """The same start, which XLA cannot solve until the earlier solves have ended.

    Solves that overlap on a CPU can deadlock in the thread pool of LAPACK's batches.
    """
    if not earlier:
        return start
    path = start.path.at(start.path.z + 0.0 * earlier[-1].status.code)
    return dataclasses.replace(start, path=path)


def _is_sound(model: Model, schedule: Schedule, drive: Drive, solution: Followed) -> Array:
    dose = solution.orbit[1].dose
    sound = (dose >= -1e-9 * abs(dose).max(initial=0.0)).all() & (model.parameters["N"] > 0)
    sound &= ((drive.edge_lag >= 0) & (drive.edge_lag <= drive.cycle * (1 + 1e-12))).all()
    if schedule._varies and schedule.period is not None:
        sound &= abs(schedule.period - drive.cycle) <= 1e-9 * drive.cycle
    return sound


@eqx.filter_jit
def warm_path(
    model: Model,
    schedule: Schedule | None,
    starts: tuple[WarmStart, ...],
    network: Network,
    solver: Any = None,
) -> Path:
    """The paths on the warm starts' branches. On failure, numbers and derivatives are NaN."""
    starts = tuple(start.solved_by(solver) if solver else start for start in starts)
    solutions, drive = _solve_each(model, schedule, starts)
    first, actions = solutions[0], [solution.action for solution in solutions]
    action, code, error = first.action, first.status.code, first.error
    if len(starts) > 1:
        # A rival that is lost keeps its last action, and fails the solve only if that would count.
        solved = jnp.array([solution.status.ok for solution in solutions])
        actions = jnp.where(solved, jnp.array(actions), jnp.array([s.action for s in starts]))
        action, weights = jax.value_and_grad(network.action)(actions)
        weights = abs(jax.lax.stop_gradient(weights)).at[0].max(1e-300)
        code = jnp.where(weights > 0, jnp.array([s.status.code for s in solutions]), 0).max()
        error = jnp.where(weights > 0, weights * jnp.array([s.error for s in solutions]), 0.0).sum()
    costs, poison = jnp.array(model._costs), jnp.where(Status(code).ok, 1.0, jnp.nan)
    return Path(
        action=action * poison,
        error=error * poison,
        status=Status(code),
        dose_rate=costs @ dose_rates(*first.orbit) * poison,
        mean_rate=costs @ drive.mean(),
        warnings=(_ONE_BRANCH,) if drive.forced else (),
        _model=model,
        _drive=drive.stripped(),
        _starts=tuple(solution.start for solution in solutions),
        _network=network,
        _linearised=tuple(solution.linearised for solution in solutions),
    )


def _solve_each(
    model: Model, schedule: Schedule | None, starts: tuple[WarmStart, ...]
) -> tuple[list[Followed], Drive]:
    """Paths of one structure go through one loop, so that it is compiled once."""
    groups, solutions = collections.defaultdict(list), {}
    for index, start in enumerate(starts):
        groups[jax.tree.structure(start), *map(jnp.shape, jax.tree.leaves(start))].append(index)
    for members in groups.values():
        ready = [after(list(solutions.values()), starts[index]) for index in members]
        if len(members) == 1:
            solutions[members[0]] = solve_schedule(model, schedule, ready[0])[0]
            continue
        stacked = jax.tree.map(lambda *a: jnp.stack(a), *ready)
        results = jax.lax.map(lambda start: solve_schedule(model, schedule, start)[0], stacked)
        for row, index in enumerate(members):
            solutions[index] = jax.tree.map(lambda a, row=row: a[row], results)
    drive = make_drive(model, schedule, starts[0].path.drive)
    return [solutions[index] for index in range(len(starts))], drive
