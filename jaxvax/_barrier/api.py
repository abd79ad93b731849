"""`barrier`: the entry point, with and without a guess."""

import dataclasses
from typing import Any

import diffrax
import jax
import numpy as np

from .._arguments import typed
from .._attractors.smoothness import kinks_on
from .._attractors.states import checked_drive, dose_rates, free_orbit, mean_counts
from .._attractors.survey import Attractors, survey
from .._dynamics.scheme import checked_solver
from .._errors import InputError, SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import is_traced
from .cold import Routes, path_warnings, size_warnings, solve_cold
from .dropped import Dropped
from .mean_time import Doubts, Rate
from .path import Path
from .warm import warm_path
from .warm_start import WarmStart, round_sizes

_UNKNOWN = 3.0
"""The doubt about the logarithm of a prefactor that could not be computed."""


@typed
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
    state, and s is the integral of p . dx - H dt along it. s is the least over the phases of
    periodic rates, and over the routes: the hosts or the vectors may die out first, and
    extinction may go by way of other attractors.

    Args:
        model: The model.
        schedule: The control, if any.
        guess: An earlier result for the same reactions and a schedule with the same parts.
            Its paths are followed on their meshes, by a pure function that works under `jit`,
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

    Example:
        path = jaxvax.barrier(model)  # s = ln R - 1 + 1/R
        assert abs(path.action - 0.19314718) < 1e-8
    """
    solver = checked_solver(solver)
    if guess is not None:
        _check_guess(guess, model)
        if guess._starts:
            return _followed(model, schedule, guess, solver)
    if is_traced(model, schedule):
        raise InputError(
            "under jit, grad or vmap, barrier needs guess=: the converged result of a call outside"
        )
    # The search needs numbers, also when it is called while some other function is traced.
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return cold_path(model, schedule, tolerance, solver)


def cold_path(
    model: Model,
    schedule: Schedule | None,
    tolerance: float = 1e-8,
    solver: Any = None,
    least_size: float = np.inf,
) -> Path:
    """`barrier` with no guess."""
    attractors, found = solve_cold(model, checked_drive(model, schedule), tolerance, solver)
    return eradicated(model, attractors) if found is None else as_path(model, found, least_size)


def as_path(model: Model, found: Routes, least_size: float = np.inf) -> Path:
    """The public result of a cold solve. Its mean time also serves sizes from `least_size` up."""
    drive, costs = found.attractors.drive, np.array(model._costs)
    size, starts, rates, doubts = float(model.parameters["N"]), [], [], []
    for passage, sizes, weight in zip(
        found.passages, _common_sizes(found), found.weights, strict=True
    ):
        (path, action, error), plain = passage.refined, passage.plain_prefactor
        start = WarmStart.of(path, passage.goal, found.tolerance, sizes)
        whole = not (found.missing and found.chain.has_steps)
        with np.errstate(all="ignore"):
            if whole and passage.has_prefactor and not kinks_on(model, path.trajectory):
                rate, doubt = passage.rate(min(size, least_size)), passage.doubt()
                dropped = Dropped.of(model, start, path.held, path.trajectory)
            else:
                # A rival that is exponentially rarer can do with a rough figure.
                rough = rates[0].prefactor if rates and not weight else plain.times(np.nan)
                rate, doubt = Rate(action, rough), _UNKNOWN
                dropped = doubts[0].dropped if doubts else None
            correction = rate.log_at(size) - plain.log_rate(action, size)
        extras = {"correction": correction, "doubt": doubt, "amplitude": plain.amplitude}
        starts.append(dataclasses.replace(start, **jax.tree.map(np.float64, extras)))
        rates.append(rate)
        doubts.append(Doubts(dropped, error, doubt))
    return Path(
        action=np.asarray(found.action),
        error=np.asarray(found.error),
        status=Status.converged,
        dose_rate=np.asarray(costs @ dose_rates(found.passages[0].refined.path.origin.orbit)),
        mean_rate=np.asarray(costs @ drive.mean()),
        warnings=(*path_warnings(model, found), *size_warnings(found.action * size)),
        _model=model,
        _drive=drive.stripped(),
        _starts=tuple(starts),
        _chain=found.chain,
        _rates=jax.tree.map(np.float64, tuple(rates)),
        _doubts=jax.tree.map(np.float64, tuple(doubts)),
    )


def _common_sizes(found: Routes) -> list[tuple[int, int]]:
    """One size of mesh for all the paths that a warm solve can take through one program."""
    kinds = [(p.attractors.field.system.reduction, p.goal.saddle is None) for p in found.passages]
    sizes = np.array([round_sizes(p.refined.path, p.goal) for p in found.passages])
    return [tuple(sizes[[kind == other for other in kinds]].max(axis=0).tolist()) for kind in kinds]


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
        _healthy=orbit and mean_counts(model, orbit),
    )


def _check_guess(guess: Any, model: Model) -> None:
    if not isinstance(guess, Path):
        raise InputError(f"guess must be the result of barrier, not {type(guess).__name__}")
    if guess._model._network != model._network:
        raise InputError("the guess is for other reactions; use with_parameters on its model")


def _followed(model: Model, schedule: Schedule | None, guess: Path, solver: Any) -> Path:
    path = warm_path(model, schedule, guess._starts, guess._chain, solver)
    if is_traced(path.status) or np.asarray(path.status.code) == Status.converged.code:
        return path
    attractors = survey(model, checked_drive(model, schedule))
    if attractors.attractor is None:
        return eradicated(model, attractors)
    raise SolveError(path.status.message, path.status.name)
