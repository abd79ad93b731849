"""`barrier` with a guess: one compiled program from a model and a schedule to a `Path`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._errors import InputError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array
from .follow import Followed, dose_rates, follow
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
) -> tuple[Followed, Drive]:
    """The warm solve, with the status also covering what only the schedule shows."""
    schedule = schedule or Schedule()
    if schedule.poisson is not None:
        raise InputError("barrier takes no Poisson pulses; `lifetime` does")
    drive = make_drive(model, schedule, start.path.drive.repeats)
    if schedule._varies != bool(drive.repeats[0]) or not start.fits(drive):
        raise InputError(
            "the guess's mesh was made for a schedule with other parts. Take the guess from one "
            "with as many pulses, campaigns and steps; their sizes and times may differ"
        )
    solution = follow(start, start.system.of_model(model), drive, probes)
    code = jnp.where(
        _is_sound(model, schedule, drive, solution), solution.status.code, Status.invalid.code
    )
    return solution._replace(status=Status(code)), drive


def _is_sound(model: Model, schedule: Schedule, drive: Drive, solution: Followed) -> Array:
    dose = solution.orbit[1].dose
    sound = (dose >= -1e-9 * abs(dose).max(initial=0.0)).all() & (model.parameters["N"] > 0)
    sound &= ((drive.edge_lag >= 0) & (drive.edge_lag <= drive.cycle * (1 + 1e-12))).all()
    if schedule._varies and schedule.period is not None:
        sound &= abs(schedule.period - drive.cycle) <= 1e-9 * drive.cycle
    return sound


@eqx.filter_jit
def warm_path(
    model: Model, schedule: Schedule | None, start: WarmStart, solver: Any = None
) -> Path:
    """The path on the warm start's branch. Where that fails, numbers and derivatives are NaN."""
    solution, drive = solve_schedule(model, schedule, start.solved_by(solver) if solver else start)
    costs, poison = jnp.array(model._costs), jnp.where(solution.status.ok, 1.0, jnp.nan)
    return Path(
        action=solution.action * poison,
        error=solution.error * poison,
        status=solution.status,
        dose_rate=costs @ dose_rates(*solution.orbit) * poison,
        mean_rate=costs @ drive.mean(),
        warnings=(_ONE_BRANCH,) if drive.forced else (),
        _model=model,
        _drive=drive.stripped(),
        _start=solution.start,
    )
