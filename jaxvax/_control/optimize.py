"""The search for the periodic schedule with the least action, from its first check to its last."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import numpy as np

from .audit import audit
from .finish import check_untreated, finish, salvage, without_control
from .journal import Journal
from .optimum import Interrupted, Optimum
from .search import Checked, Guess, Search
from .starts import from_guess, guessed
from .target import reach_target
from .task import Task


def least_action(
    task: Task,
    journal: Journal,
    starts: int,
    seed: int,
    guess: Any,
    *,
    brief: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> Optimum:
    """`jaxvax.optimize` with no deadline, which describes the arguments."""
    journal.expected, budget = 0 if brief else 3, task.budget
    given, untreated = _taken_from(guess, task)
    if checkpoint is not None:
        journal.open(checkpoint, task, (starts, seed, given and given.shape.state()))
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


def _taken_from(guess: Any, task: Task) -> tuple[Guess | None, Checked | None]:
    """The guess, and what an earlier optimum knows of this task: routes, and untreated paths."""
    if guess is None:
        return None, None
    shape = from_guess(task, guessed(guess, task))
    if not isinstance(guess, Optimum):
        return Guess(shape), None
    checked, untreated = guess._checks
    systems = [branch.path.system for branch in checked.branches]
    if len(systems) != len(task.scenarios) or systems[0].reduction != task.reduction:
        return Guess(shape), None
    pairs = zip(checked.branches, task.scenarios, strict=True)
    near = [branch._replace(model=model) for branch, model in pairs]
    # An optimum that had no use for all of its budget has none for a larger one.
    given = Guess(shape, near, np.inf if checked.audit.spends_all else 1.0)
    if untreated is None or not eqx.tree_equal(list(checked.models), list(task.scenarios)):
        return given, None
    changes = {"audit": audit(task, task.empty), "action": task.combined(untreated.actions)}
    return given, dataclasses.replace(untreated, **changes)
