"""`optimize`: the entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import optax

from .._arguments import check_whole, typed
from .._errors import InputError
from .._model.budget import Budget
from .._model.model import Model
from .._model.schedule import Schedule
from .extend import Constraint, Family, Objective
from .finish import check_untreated, finish, salvage, without_control
from .journal import Journal, Progress
from .optimum import Interrupted, Optimum
from .search import Search
from .target import reach_target
from .task import Task

_MOST_STARTS = 1000


@typed
def optimize(
    model: Model,
    budget: Budget,
    *,
    optimizer: optax.GradientTransformation | None = None,
    constraints: Sequence[Constraint] = (),
    objective: Objective | None = None,
    family: Family | None = None,
    starts: int = 3,
    seed: int = 0,
    guess: Schedule | None = None,
    tolerance: float = 2e-5,
    brief: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Optimum:
    """The periodic schedule u(t) >= 0 with the least action, within a budget.

    The schedule is free in form: cells whose edges and rates move, beside true pulses with
    free times. Each step solves the full nonlinear problem once.

    Args:
        model: A model with at least one control.
        budget: What may be spent, and the limits to keep.
        optimizer: Any Optax optimiser. Its variables are scaled so that 1 is the whole
            budget. The default is a safeguarded L-BFGS, which needs no tuning.
        constraints: Further `Constraint`s.
        objective: `objective(action, schedule, orbit)`, to minimise in place of the action.
        family: A `Family` to search in place of the free form.
        starts: How many schedules to start from: a flat one, then random ones.
        seed: For the random starts.
        guess: One more schedule to start from.
        tolerance: The `gap` at which a descent stops.
        brief: Leave out the constant rate, the single pulse and the plan.
        checkpoint: A file that progress is saved to, and resumed from if it exists.
        callback: Called with a `Progress` after each step.

    Raises:
        InputError: If the input is at fault, or a limit cannot be met.
        SolveError: If no schedule on the budget could be solved.
        Interrupted: On Ctrl-C. It holds the best result so far.
    """
    task = Task(model, budget, tuple(constraints), objective, family)
    _check_options(task, optimizer, starts, seed, guess, tolerance)
    journal = Journal(optimizer, tolerance, callback, expected=0 if brief else 3)
    if checkpoint is not None:
        journal.open(checkpoint, task, (starts, seed, guess and guess.to_dict()))
    search = Search(task, journal)
    try:
        untreated = check_untreated(task)
        if untreated is not None and (result := without_control(search, untreated)):
            return result
        if untreated is not None:
            search.economise(untreated)
        search.explore(starts, seed, guess)
        if budget.target_action is not None:
            search = reach_target(search, untreated.action if untreated else 0.0, starts, seed)
        return finish(search, untreated, brief=brief)
    except KeyboardInterrupt:
        raise Interrupted(salvage(search)) from None


def _check_options(
    task: Task, optimizer: Any, starts: Any, seed: Any, guess: Any, tolerance: float
) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be Optax's, such as optax.adam(0.05), not {optimizer!r}")
    check_whole("starts", starts, 1, _MOST_STARTS)
    check_whole("seed", seed, 0)
    if guess is not None and (not isinstance(guess, Schedule) or task.family is not None):
        raise InputError("guess must be a Schedule, and cannot be given with a family")
    if not 1e-7 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-7 and 0.1, not {tolerance}")
