"""The inverse question: the least budget that brings the action down to a target."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._errors import InputError, SolveError
from .._model.budget import Budget
from .audit import audit
from .round import Outcome
from .search import Search, require_feasible
from .shapes import Draft
from .task import Task

_UNDER = 5e-7
"""The target is aimed under by this share, and met within twice as much."""


def check_target(task: Task, action: float) -> None:
    """Refuse a target that the whole budget does not reach."""
    target = task.budget.target_action
    if target is not None and action > target:
        raise InputError(
            f"budget.target_action = {target:g} cannot be met: the whole budget brings the action "
            f"down to {action:.6g}. Raise the budget or the target"
        )


def reach_target(search: Search, unvaccinated: float, starts: int, seed: int) -> Search:
    """From a search on the whole budget, one on the least that reaches the task's target."""
    task, target = search.task, search.task.budget.target_action or 0.0
    if search.best().action > target:
        search.sharpen()  # A start's few cells may miss a target that the optimum reaches.
    best = search.best()
    require_feasible(task, best)
    check_target(task, best.action)
    if target == 0:
        return search
    share, best = _least_share(search, best, unvaccinated, "")
    # Other phases and periods may be the best on the smaller budget.
    wider = Search(_with_share(task, share), search.journal, {"least budget": best})
    wider.explore(starts, seed, None, " on the least budget")
    if wider.best().beats(best, 1e-5):
        share, best = _least_share(search, wider.best(), unvaccinated, " again")
    return Search(_with_share(task, share), search.journal, {"least budget": best})


def _least_share(
    search: Search, best: Outcome, unvaccinated: float, label: str
) -> tuple[float, Outcome]:
    """Safeguarded secant steps on the root of the action, which is near linear in the budget."""
    task, target = search.task, search.task.budget.target_action or 0.0
    aim, share = (
        np.sqrt(target * (1 - _UNDER)),
        audit(task, best.shape).share * (1 + 1e-9),
    )
    low, high, latest = 0.0, (share, best), (share, best)
    tried = [(0.0, np.sqrt(unvaccinated) - aim), (share, np.sqrt(best.action) - aim)]
    accuracy = 1e-7
    for number in range(30):
        if high[1].action >= target * (1 - 2 * _UNDER) or high[0] - low < accuracy * high[0]:
            return high
        share = secant_step(tried[-2:], low, high[0])
        smaller, draft = _with_share(task, share), latest[1].shape
        assert isinstance(draft, Draft)
        draft = dataclasses.replace(
            draft, admissible_sets=smaller.admissible_sets(draft.period)
        ).scaled(share / latest[0])
        near = latest[1].branches if abs(share / latest[0] - 1) < 0.05 else ()
        outcome = Search(smaller, search.journal).descend(
            f"budget {number + 1}{label}", draft, near
        )
        if outcome is None or outcome.excess > 0:
            # Another limit, and not the target, may be what bounds the budget.
            low, accuracy = share, 1e-3
            continue
        latest = share, outcome
        tried.append((share, np.sqrt(outcome.action) - aim))
        low, high = (low, latest) if outcome.action <= target * (1 - _UNDER / 4) else (share, high)
    raise SolveError("the least budget for the target did not settle. Sweep the budget instead")


def secant_step(pair: Sequence[tuple[float, float]], low: float, high: float) -> float:
    """The root of the line through two points, or the middle of the bounds if it is outside."""
    (x0, y0), (x1, y1) = pair
    root = x1 - y1 * (x1 - x0) / (y1 - y0) if y1 != y0 else low
    return root if low < root < high else (low + high) / 2


def _with_share(task: Task, share: float) -> Task:
    budget = dataclasses.replace(task.budget, **scaled_amounts(task.budget, share))
    return dataclasses.replace(task, budget=budget)


def scaled_amounts(budget: Budget, share: float) -> dict[str, float]:
    """A share of the bounds that a target may lower, by name."""
    names = [n for n in ("doses", "dose_rate", "mean_rate") if getattr(budget, n) is not None]
    names += ["max_stock"] * (budget.max_stock is not None and budget.mean_rate is None)
    return {name: share * getattr(budget, name) for name in names}
