"""`barrier`: the entry point, with and without a guess."""

from typing import Any

import diffrax
import jax
import numpy as np

from .._attractors.states import checked_drive, dose_rates, free_orbit, mean_counts
from .._attractors.survey import Attractors, survey
from .._dynamics.scheme import checked_solver
from .._errors import InputError, SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import is_traced
from .cold import Found, path_warnings, size_warnings, solve_cold
from .path import Path
from .warm import warm_path
from .warm_start import WarmStart


def barrier(
    model: Model,
    schedule: Schedule | None = None,
    *,
    guess: Path | None = None,
    tolerance: float = 1e-8,
    solver: diffrax.AbstractSolver | None = None,
) -> Path:
    """The action s of the most likely path to extinction: the mean time is about exp(N s).

    The path solves x' = dH/dp, p' = -dH/dx from the endemic attractor to the disease-free
    state, and s is the integral of p . dx - H dt along it. With periodic rates s is the
    least over the phases.

    Args:
        model: The model.
        schedule: The control, if any.
        guess: An earlier result for the same reactions and a schedule with the same parts.
            Its branch is followed on its mesh, by a pure function that works under `jit`,
            `grad`, `jacfwd`, `hessian` and `vmap`. `action` and `dose_rate` have first and second
            derivatives in the parameters and in every number of the schedule.
        tolerance: The relative error to aim for. A guess brings its own.
        solver: The Diffrax solver that advances a segment. It needs an error estimate. The
            default is `Dopri8()`, or an implicit Radau method if the model is stiff. With a
            guess the default is the guess's, for which its mesh was made.

    Returns:
        A `Path`. Under a trace a failure sets its status, and makes the action and its
        gradient NaN.

    Raises:
        InputError: If the model or the schedule is at fault.
        SolveError: If no path was found, outside a trace.
    """
    solver, start = checked_solver(solver), None if guess is None else _start_of(guess, model)
    if start is not None:
        return _followed(model, schedule, start, solver)
    if is_traced(model, schedule):
        raise InputError(
            "under jit, grad or vmap, barrier needs guess=: the converged result of a call outside"
        )
    # The search needs numbers, also when it is called while some other function is traced.
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        attractors, found = solve_cold(model, checked_drive(model, schedule), tolerance, solver)
        return eradicated(model, attractors) if found is None else as_path(model, found)


def as_path(model: Model, found: Found) -> Path:
    """The public result of a cold solve."""
    path, action, error = found.refined
    drive, costs = found.attractors.drive, np.array(model._costs)
    size = float(model.parameters["N"])
    return Path(
        action=np.asarray(action),
        error=np.asarray(error),
        status=Status.converged,
        dose_rate=np.asarray(costs @ dose_rates(path.origin.orbit)),
        mean_rate=np.asarray(costs @ drive.mean()),
        warnings=(*path_warnings(model, found), *size_warnings(action * size)),
        _model=model,
        _drive=drive.stripped(),
        _start=found.warm_start(),
    )


def eradicated(model: Model, attractors: Attractors) -> Path:
    """The result where no endemic attractor exists. Doses are those that keep it so."""
    orbit, costs = free_orbit(attractors), np.array(model._costs)
    mean_rate = costs @ attractors.drive.mean()
    unknown = np.nan if mean_rate else 0.0
    return Path(
        action=np.zeros(()),
        error=np.zeros(()),
        status=Status.eradicated,
        dose_rate=np.asarray(unknown if orbit is None else (costs @ dose_rates(orbit)).round(20)),
        mean_rate=np.asarray(mean_rate),
        warnings=(),
        _model=model,
        _drive=attractors.drive.stripped(),
        _start=None,
        _healthy=orbit and mean_counts(model, orbit),
    )


def _start_of(guess: Any, model: Model) -> WarmStart | None:
    if not isinstance(guess, Path):
        raise InputError(f"guess must be the result of barrier, not {type(guess).__name__}")
    if guess._model._network != model._network:
        raise InputError("the guess is for other reactions; use with_parameters on its model")
    return guess._start


def _followed(model: Model, schedule: Schedule | None, start: WarmStart, solver: Any) -> Path:
    path = warm_path(model, schedule, start, solver)
    if is_traced(path.status) or np.asarray(path.status.code) == Status.converged.code:
        return path
    attractors = survey(model, checked_drive(model, schedule))
    if attractors.attractor is None:
        return eradicated(model, attractors)
    raise SolveError(path.status.message, path.status.name)
