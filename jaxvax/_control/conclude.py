"""From a checked schedule to an `Optimum`, with what the user must be told."""

from typing import Any

import numpy as np

from .._model.drive import make_drive
from .._status import Status
from .._summary import finite_or_none
from .optimum import Optimum
from .round import Outcome
from .search import Checked, Search


def conclude(
    search: Search,
    best: Outcome,
    checked: Checked,
    untreated: Checked | None,
    *notes: str,
    **extras: Any,
) -> Optimum:
    """The result. `extras` are the comparisons and the plan."""
    task, schedule = search.task, best.shape.schedule()
    path = checked.path
    costs, doses = np.array(task.model._costs), checked.audit.doses
    means = make_drive(task.model, schedule).mean()
    prices = dict(best.prices)
    if task.budget.max_campaigns is not None and best.branches:
        prices["max_campaigns"] = max(best.action - search.journal.unlimited, 0.0)
    status = Status.converged if _is_optimal(search, best) else Status.stalled
    error = checked.error
    if best.branches and not search.agree(best, checked):
        error = max(error, abs(checked.action - best.action))
    return Optimum(
        status=status if checked.branches else Status.eradicated,
        action=checked.action,
        error=error,
        gap=best.gap,
        schedule=schedule,
        values=best.shape.values,
        dose_rate=finite_or_none(costs @ doses),
        mean_rate=float(costs @ means),
        by_control={
            name: {"dose_rate": finite_or_none(dose), "mean_rate": float(mean)}
            for name, dose, mean in zip(task.model.controls, doses, means, strict=True)
        },
        shadow_prices=prices,
        starts={stage: o.action for stage, o in search.reached.items() if o.excess <= 0},
        scenarios=tuple(checked.actions),
        path=path,
        certificate=best.certificate,
        warnings=(*notes, *_warnings(search, best, checked, "plan" in extras), *path.warnings),
        unvaccinated=untreated and untreated.action,
        _checks=(checked, untreated),
        **extras,
    )


def _is_optimal(search: Search, best: Outcome) -> bool:
    resolved = best.gap * abs(best.score) < search.task.resolution
    return resolved or best.gap <= search.journal.tolerance


def _warnings(search: Search, best: Outcome, checked: Checked, compared: bool) -> list[str]:
    budget, share, warnings = search.task.budget, checked.audit.share, []
    spent = f"Only {share:.1%} of the budget is spent"
    if not checked.branches:
        note = f"{spent}: this eradicates the disease. Other schedules may do so for less."
        return [note] if share > 0 and not checked.audit.spends_all else []
    if not checked.audit.spends_all:
        warnings.append(f"{spent}: more would not help, or the other limits forbid it.")
    if budget.dose_rate and best.prices.get("max_stock") and not best.prices["dose_rate"]:
        used = search.task.limits.doses_allowed(best.shape.period) / budget.dose_rate
        warnings.append(f"At this period max_stock lets only {used:.1%} of dose_rate be spent.")
    if not _is_optimal(search, best):
        cause = "Try the default optimiser, or more starts."
        if best.blocked:
            cause = "Nearby schedules could not be solved: the endemic orbit may lose stability."
            own = search.task.functions or search.task.objective
            cause += " Or a limit or the objective has no finite slope, as sqrt(u) at 0." * bool(
                own
            )
        elif search.journal.optimizer is None:
            cause = "The objective may have a kink here, or need finer cells than are allowed."
        warnings.append(
            f"The gap is still {best.gap:.1e}, so a better schedule may be near. {cause}"
        )
    if not search.journal.full_search:
        warnings.append("No full search checked these paths: take the action as an upper bound.")
    elif search.journal.costly and compared:
        warnings.append(
            "Full searches are slow here, so the comparisons and the plan only follow the paths "
            "that were known: take their actions as upper bounds."
        )
    if search.journal.unsolved:
        lost = ", ".join(search.journal.unsolved)
        warnings.append(f"A better schedule may lie near a start that could not be solved: {lost}.")
    if best.branches and not search.agree(best, checked):
        warnings.append(
            f"The optimiser followed a path of action {best.action:.8g}, and the gap and the "
            "prices are that path's. Attractors or branches compete here."
        )
    return warnings
