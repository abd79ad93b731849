"""`descent`: the entry point, which sets up an optimisation that can be traced."""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import optax

from .._arguments import check_positive, check_whole, typed
from .._control.anchors import find_anchors, first_shape
from .._control.branch import Meshes
from .._control.descent import Descent
from .._control.extend import Constraint, Family, Objective
from .._control.journal import Journal
from .._control.lagrangian import Multipliers
from .._control.path_run import PathRun, problem_of
from .._control.paths import unsolved
from .._control.shapes import Draft, Shape
from .._control.step import State, Stepper, check_optimizer, first_state
from .._control.task import ROUND_KEYS, Task
from .._errors import InputError, SolveError
from .._model.budget import Budget
from .._model.checks import implied_caps
from .._model.goal import Surveillance
from .._model.model import Model
from .._types import is_traced

AMOUNTS = ("dose_rate", "mean_rate", "max_stock", "doses")


@typed
def descent(
    model: Model,
    budget: Budget,
    *,
    deadline: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    constraints: Sequence[Constraint] = (),
    objective: Objective | None = None,
    family: Family | None = None,
    cells: int = 32,
    anchors: Sequence[Budget] = (),
    goal: str = "fade_out",
    surveillance: Surveillance | None = None,
) -> Descent:
    """A `Descent` that stands at the flat schedule, or at a family's first member.

    Args:
        model: A model with at least one control.
        budget: With one period, and with neither `max_campaigns` nor `target_action`.
        deadline: As for `optimize`. The chance is then that of the branching process.
        optimizer: As for `optimize`, and so are the next three.
        constraints: Further `Constraint`s.
        objective: What to minimise in place of the action.
        family: A `Family` to search in place of the cells.
        cells: The number of cells for each control.
        anchors: Budgets that span those of a batch, and differ from `budget` in amount and period
            alone. Each of them and `budget` is optimised now, with a full search. The descent then
            sets out from the nearest of these optima, which carries a batch past a period
            doubling. Its figures are NaN until its first step.
        goal: With a deadline, as for `probability`.
        surveillance: For the goal `"silent"`.

    Example:
        run = jaxvax.descent(model, budget, cells=16).solve()
        assert run.gap < 1e-6
    """
    check_optimizer(optimizer)
    # The set-up needs numbers, also when it is called while some other function is traced.
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        task = task_of(
            model,
            budget,
            deadline,
            tuple(constraints),
            objective,
            family,
            goal=goal,
            surveillance=surveillance,
        )
        check_traceable(task, cells)
        return _set_up(task, optimizer, cells, anchors)


def _set_up(task: Task, optimizer: Any, cells: int, anchors: Sequence[Budget]) -> Descent:
    if task.has_deadline:
        if anchors:
            raise InputError("anchors hold paths, and a descent to a deadline has none to follow")
        from .._deadline.run import dated_start

        return _standing(task, *dated_start(task, cells, optimizer), keeps_period=True)
    for anchor in anchors:
        if not _is_alike(task, anchor):
            raise InputError(
                "an anchor may differ from the budget only in its amount and, with no season, "
                f"blackout or family, in its one period. This one does not fit: {anchor}"
            )
    shape, keeps_period = first_shape(task, cells), not task.is_autonomous
    if anchors:
        others = [dataclasses.replace(task, budget=each) for each in anchors if each != task.budget]
        found, branches = find_anchors([task, *others], cells)
        stepper = Stepper(problem_of(task, shape, branches), optimizer)
        paths = unsolved(jax.tree.map(lambda a: a[0], found.starts))
        state = first_state(stepper, Multipliers.first(len(branches), len(task.bounds)), paths)
        run = _standing(task, shape, stepper, state, keeps_period=keeps_period)
        return dataclasses.replace(run, _anchors=found)._from_anchor(0)
    opened = PathRun(task, Journal(optimizer, meshes=Meshes(padded=False)), "descent", shape).open()
    if opened is None:
        raise SolveError(
            "the first schedule leaves no path to follow; it may eradicate. Use optimize"
        )
    return _standing(task, shape, opened.stepper, opened.state, keeps_period=keeps_period)


def task_of(
    model: Model,
    budget: Budget,
    deadline: float | None,
    *parts: Any,
    goal: str,
    surveillance: Surveillance | None,
) -> Task:
    """The checked problem. `parts` are the user's constraints, objective and family."""
    if is_traced(model, vars(budget), deadline, [constraint.limit for constraint in parts[0]]):
        raise InputError(
            "a search needs numbers, and these are traced. Call descent with numbers, and give the "
            "traced ones to its with_parameters, with_budget and with_limits"
        )
    check_positive(deadline=deadline)
    if deadline is None:
        if goal != "fade_out":
            raise InputError(f"the goal {goal!r} is for a deadline, and none is given")
        return Task(model, budget, *parts)
    from .._deadline.task import DeadlineTask

    return DeadlineTask(
        model, budget, *parts, deadline=float(deadline), goal=goal, surveillance=surveillance
    )


def _standing(
    task: Task, shape: Shape, stepper: Stepper, state: State, *, keeps_period: bool
) -> Descent:
    caps = ceilings = np.full(len(stepper.problem.parametrisation.origin), np.nan)
    if isinstance(shape, Draft):
        allowed = np.array([admissible.cap for admissible in shape.admissible_sets])
        implied = np.min(list(map(implied_caps, task.scenarios)), axis=0)
        # The steps to a deadline are made for the first caps.
        highest = allowed if task.has_deadline else implied
        caps, ceilings = (
            np.append(np.nan, np.column_stack([np.nan * each, each]).repeat(shape.cells))
            for each in (allowed, highest)
        )
    return Descent(stepper, state, np.float64(shape.period), caps, ceilings, keeps_period)


def check_traceable(task: Task, cells: int) -> None:
    """Refuse, by name, what needs choices on the host."""
    budget = task.budget
    refused = [
        name
        for name in ("max_campaigns", "target_action", "target_probability")
        if getattr(budget, name) is not None
    ]
    refused += [name for name in ROUND_KEYS if getattr(budget, name) and not task.family]
    if isinstance(budget.period, tuple) and task.brackets[0][0] < task.brackets[-1][1]:
        refused.append("period, as a range,")
    for name in refused:
        raise InputError(
            f"budget.{name} cannot be traced, so a descent cannot keep it. Use optimize for it"
        )
    check_whole("cells", cells, 2, 1024)


def _is_alike(task: Task, budget: Budget) -> bool:
    """Whether a budget differs from the task's only in its amounts, and in a free period."""
    first = task.budget
    if any((getattr(first, name) is None) != (getattr(budget, name) is None) for name in AMOUNTS):
        return False
    changes = {name: getattr(first, name) for name in AMOUNTS}
    if task.is_autonomous and isinstance(budget.period, Real):
        changes["period"] = first.period
    return dataclasses.replace(budget, **changes) == first
