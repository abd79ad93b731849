"""The ways in which a search ends: with an optimum, with no control at all, or interrupted."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from .._errors import SolveError
from .._status import Status
from .audit import filled
from .baselines import Baseline, constant_rate, practical_plan, single_pulse
from .conclude import conclude
from .optimum import Optimum
from .pieces import shortened
from .round import Outcome
from .search import Checked, Search, check, require_feasible
from .shapes import Draft
from .target import check_target
from .task import Task


def check_untreated(task: Task) -> Checked | None:
    """The model with no schedule. It may have no barrier, and yet have one when vaccinated."""
    try:
        return check(task, task.empty)
    except SolveError as error:
        if error.status != "no_periodic_attractor":
            raise
        return None


def without_control(search: Search, untreated: Checked) -> Optimum | None:
    """The result if no control is needed, or none is allowed."""
    task, budget, action = search.task, search.task.budget, untreated.action
    enough = untreated.audit.holds and action <= (budget.target_action or 0)
    allowed = task.has_budget and task.flat(task.brackets[-1][1], task.brackets[-1]).pieces
    if untreated.branches and allowed and not enough:
        return None
    excesses = np.append(np.nan_to_num(untreated.audit.excesses, posinf=0.0) - 1e-9, -1.0)
    broken = [*task.names, ""][excesses.argmax()]
    nothing = Outcome(task.empty, action, action, excess=excesses.max(), broken=broken)
    require_feasible(task, nothing)
    check_target(task, action)
    names = ("pulse_action", "constant_action", "plan_action")
    extras: dict[str, Any] = dict.fromkeys(names, action) | {"plan": task.empty.schedule()}
    return conclude(search, nothing, untreated, untreated, **extras)


def finish(search: Search, untreated: Checked | None, *, brief: bool) -> Optimum:
    """Compare the best contender with simpler schedules, check it, and make a plan of it."""
    task = search.task
    require_feasible(task, search.best())
    search.sharpen()
    baselines = {} if brief else _compare(search)
    extras: dict[str, Any] = {f"{name}_action": r and r[1].action for name, r in baselines.items()}
    extras["_constant"] = (constant := baselines.get("constant")) and constant[0].schedule()
    best, checked = search.confirmed()
    for draft, baseline in filter(None, baselines.values()) if task.is_plain else ():
        if baseline.action + baseline.error < checked.action * (1 - 1e-7):
            # No descent could set out from it, so nothing is known of its gap.
            best, checked = (
                Outcome(draft, baseline.action, baseline.action, np.inf, blocked=True),
                baseline,
            )
    gain = 0.1 * abs(best.score)
    if untreated is not None and task.is_plain:
        if untreated.audit.holds and untreated.action < checked.action:
            best, checked = dataclasses.replace(best, shape=task.empty), untreated
        gain = abs(untreated.action - checked.action)
    if not brief:
        plan = practical_plan(search, best, checked, gain)
        if plan is None or plan[1].action > (task.budget.target_action or np.inf):
            plan = best.shape, checked
        extras |= {"plan": plan[0].schedule(), "plan_action": plan[1].action}
    return conclude(search, best, checked, untreated, **extras)


def _compare(search: Search) -> dict[str, Baseline | None]:
    """The simple schedules. One that turns out better becomes a start."""
    baselines = {"constant": constant_rate(search), "pulse": single_pulse(search, search.best())}
    for name, baseline in baselines.items():
        if (
            baseline
            and search.task.is_plain
            and baseline[1].action + baseline[1].error < search.best().action * (1 - 1e-8)
        ):
            freed = dataclasses.replace(baseline[0], kind="free")
            search.start(f"{name} start", freed, baseline[1].branches)
    return baselines


def salvage(search: Search) -> Optimum | None:
    """The best schedule of an interrupted search, brought within the budget and checked."""
    task, outcomes = search.task, list(search.reached.values())
    for run in search.journal.runs[-1:]:
        if run.round is not None:
            run.measure()
            outcomes.append(run.kept())
    most, note = task.budget.max_campaigns, "Interrupted: this is the best so far."
    for best in sorted(outcomes, key=lambda outcome: (outcome.excess > 0.05, outcome.score)):
        with contextlib.suppress(SolveError):
            shape = best.shape
            if isinstance(shape, Draft):
                shape = shape if most is None or shape.pieces <= most else shortened(shape, most)
                shape = filled(task, shape, 1e-8, most=1.0)[0]
            checked = search.check(shape, best.branches)
            if checked.audit.holds:
                best = dataclasses.replace(best, shape=shape, action=checked.action)
                result = conclude(search, best, checked, None, note)
                return dataclasses.replace(result, status=Status.interrupted)
    return None
