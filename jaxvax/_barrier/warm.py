"""`barrier` with a guess: from a model and a schedule to a `Path`, as a pure function."""

import collections
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._compile import is_tracing
from .._errors import InputError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array, Scalar, on_host
from .chain import Chain
from .correct import Corrected, Target, correct
from .follow import Followed, dose_rates, follow
from .path import Path
from .warm_start import WarmStart

_ONE_BRANCH = (
    "This follows the guess's branch, and other branches were not checked: with periodic "
    "rates the action is an upper bound."
)


def target_of(model: Model, schedule: Schedule | None, start: WarmStart) -> Target:
    """A model and a schedule on a warm start's meshes."""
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
    return Target.of(start, start.system.of_model(model), drive)


def follow_schedule(
    model: Model,
    schedule: Schedule | None,
    corrected: Corrected,
    probes: tuple[Array, Array] | None = None,
) -> Followed:
    """`follow`, with the status also covering what only the schedule shows."""
    schedule, start = schedule or Schedule(), corrected.start
    drive = make_drive(model, schedule, start.path.drive)
    solution = follow(corrected, start.system.of_model(model), drive, probes)
    sound = _is_sound(model, schedule, drive, solution)
    return solution._replace(
        status=Status(jnp.where(sound, solution.status.code, Status.invalid.code))
    )


def after(earlier: list[Scalar], tree: Any) -> Any:
    """The same arrays, which XLA cannot use until the last of the `earlier` numbers is known.

    Solves that overlap on a CPU can deadlock in the thread pool of LAPACK's batches.
    """
    if not earlier:
        return tree
    zero = 0.0 * jnp.nan_to_num(jax.lax.stop_gradient(earlier[-1])).max()
    return jax.tree.map(lambda a: a + zero if jnp.result_type(a) == np.float64 else a, tree)


def _is_sound(model: Model, schedule: Schedule, drive: Drive, solution: Followed) -> Array:
    dose = solution.orbit[1].dose
    sound = (dose >= -1e-9 * abs(dose).max(initial=0.0)).all() & (model.parameters["N"] > 0)
    sound &= ((drive.edge_lag >= 0) & (drive.edge_lag <= drive.cycle * (1 + 1e-12))).all()
    if schedule._varies and schedule.period is not None:
        sound &= abs(schedule.period - drive.cycle) <= 1e-9 * drive.cycle
    return sound


def warm_path(
    model: Model,
    schedule: Schedule | None,
    starts: tuple[WarmStart, ...],
    chain: Chain,
    solver: Any = None,
) -> Path:
    """The paths on the warm starts' branches. On failure, numbers and derivatives are NaN."""
    starts = tuple(start.solved_by(solver) if solver else start for start in starts)
    if is_tracing(model, schedule, starts):
        return _path(model, schedule, starts, chain)
    model, schedule, starts = on_host((model, schedule, starts))
    corrected = tuple(correct(start, target_of(model, schedule, start)) for start in starts)
    return _path(model, schedule, starts, chain, corrected)


@eqx.filter_jit
def _path(
    model: Model,
    schedule: Schedule | None,
    starts: tuple[WarmStart, ...],
    chain: Chain,
    corrected: tuple[Corrected, ...] = (),
) -> Path:
    def solve(each: Any) -> Followed:
        solved = each if corrected else correct(each, target_of(model, schedule, each))
        return follow_schedule(model, schedule, solved)

    solutions = _each(solve, corrected or starts)
    drive = make_drive(model, schedule, starts[0].path.drive)
    first, actions = solutions[0], [solution.action for solution in solutions]
    action, code, error = first.action, first.status.code, first.error
    if len(starts) > 1:
        # A rival that is lost keeps its last action, and fails the solve only if that would count.
        solved = jnp.array([solution.status.ok for solution in solutions])
        actions = jnp.where(solved, jnp.array(actions), jnp.array([s.action for s in starts]))
        action, weights = jax.value_and_grad(chain.action)(actions)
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
        _chain=chain,
        _linearised=tuple(solution.linearised for solution in solutions),
    )


def _each(solve: Callable[[Any], Followed], paths: tuple[Any, ...]) -> list[Followed]:
    """Paths of one structure go through one loop, so that it is compiled once."""
    groups, solutions = collections.defaultdict(list), {}
    for index, path in enumerate(paths):
        groups[jax.tree.structure(path), *map(jnp.shape, jax.tree.leaves(path))].append(index)
    for members in groups.values():
        ready = after([s.error for s in solutions.values()], [paths[index] for index in members])
        if len(members) == 1:
            solutions[members[0]] = solve(ready[0])
            continue
        results = jax.lax.map(solve, jax.tree.map(lambda *a: jnp.stack(a), *ready))
        for row, index in enumerate(members):
            solutions[index] = jax.tree.map(lambda a, row=row: a[row], results)
    return [solutions[index] for index in range(len(paths))]
