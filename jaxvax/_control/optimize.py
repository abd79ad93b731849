"""`optimize`: the entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import optax

from .._arguments import check_whole, typed
from .._errors import InputError
from .._model.budget import Budget
from .._model.model import Model
from .._model.schedule import Schedule
from .audit import audit
from .extend import Constraint, Family, Objective
from .finish import check_untreated, finish, salvage, without_control
from .journal import Journal, Progress
from .optimum import Interrupted, Optimum
from .search import Checked, Guess, Search
from .step import check_optimizer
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
    guess: Schedule | Optimum | None = None,
    tolerance: float = 2e-5,
    brief: bool = False,
    full_search: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Optimum:
    """`jaxvax.optimize` for the action, which describes the arguments."""
    task = Task(model, budget, tuple(constraints), objective, family)
    _check_options(task, optimizer, starts, seed, guess, tolerance)
    journal = Journal(optimizer, tolerance, callback, full_search, expected=0 if brief else 3)
    given, untreated = _taken_from(guess, task)
    if checkpoint is not None:
        journal.open(checkpoint, task, (starts, seed, given and given.schedule.to_dict()))
    search = Search(task, journal)
    try:
        untreated = untreated or check_untreated(task)
        if untreated is not None and (result := without_control(search, untreated)):
            return result
        if untreated is not None:
            search.economise(untreated)
        search.explore(starts, seed, given)
        if budget.target_action is not None:
            search = reach_target(search, untreated.action if untreated else 0.0, starts, seed)
        return finish(search, untreated, brief=brief)
    except KeyboardInterrupt:
        raise Interrupted(salvage(search)) from None


def _taken_from(
    guess: Schedule | Optimum | None, task: Task
) -> tuple[Guess | None, Checked | None]:
    """The guess, and what an earlier optimum knows of this task: routes, and untreated paths."""
    if not isinstance(guess, Optimum):
        return guess and Guess(guess), None
    checked, untreated = guess._checks
    models = [path._model for path in checked.paths]
    systems = [branch.path.system for branch in checked.branches]
    alike = len(systems) == len(task.scenarios) and systems[0].reduction == task.reduction
    if not alike:
        return Guess(guess.schedule), None
    pairs = zip(checked.branches, task.scenarios, strict=True)
    near = [branch._replace(model=model) for branch, model in pairs]
    # An optimum that had no use for all of its budget has none for a larger one.
    given = Guess(guess.schedule, near, np.inf if checked.audit.spends_all else 1.0)
    if untreated is None or not eqx.tree_equal(models, list(task.scenarios)):
        return given, None
    action = task.combined([path.action for path in untreated.paths])
    return given, untreated._replace(audit=audit(task, task.empty), action=action)


def _check_options(
    task: Task, optimizer: Any, starts: Any, seed: Any, guess: Any, tolerance: float
) -> None:
    check_optimizer(optimizer)
    alone = guess is not None and task.budget.target_action is None
    check_whole("starts", starts, 0 if alone else 1, _MOST_STARTS)
    check_whole("seed", seed, 0)
    if guess is not None and (not isinstance(guess, Schedule | Optimum) or task.family is not None):
        raise InputError("guess must be a Schedule or an Optimum, and cannot go with a family")
    if not 1e-7 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-7 and 0.1, not {tolerance}")
