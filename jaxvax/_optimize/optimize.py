"""`optimize`: the entry point, which chooses between the action and a finite population."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import optax

from .._arguments import check_positive, check_whole, typed
from .._control.extend import Constraint, Family, Objective
from .._control.journal import Journal, Progress
from .._control.optimize import least_action
from .._control.step import check_optimizer
from .._errors import InputError, suggest
from .._finite.chance import METHODS
from .._finite.regime import estimate_regime
from .._model.budget import Budget
from .._model.goal import Surveillance
from .._model.model import Model
from .descent import task_of

_HOPELESS, _PRESENT = 0.2, 2.0
"""`auto` simulates below this estimate of N s, if so many are infected on average."""
_MOST_STARTS, _TOLERANCE = 1000, 2e-5


@typed
def optimize(
    model: Model,
    budget: Budget,
    *,
    deadline: float | None = None,
    method: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    constraints: Sequence[Constraint] = (),
    objective: Objective | None = None,
    family: Family | None = None,
    starts: int = 3,
    seed: int = 0,
    guess: Any = None,
    tolerance: float | None = None,
    brief: bool = False,
    full_search: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Progress], Any] | None = None,
    effort: float = 1.0,
    goal: str = "fade_out",
    surveillance: Surveillance | None = None,
) -> Any:
    """The best schedule u(t) >= 0 within a budget.

    Without a deadline it is the periodic schedule with the least action. That is free in form:
    cells whose edges and rates move, beside true pulses with free times. With a deadline it is a
    few pulses and campaigns that make extinction by then likeliest, from the `initial` counts.

    Args:
        model: A model with at least one control.
        budget: What may be spent, and the limits to keep. With a deadline and no period, the
            schedule happens once.
        deadline: The time by which the infected should be gone.
        method: What judges a schedule. With a deadline it is a method of `probability`, by default
            `"auto"`. Without one the default is `"asymptotic"`, the action; `"simulate"` ranks a
            few schedules by their mean time, and `"auto"` does that where N s is far below 1.
        optimizer: An Optax optimiser. Its variables are scaled so that 1 is the whole budget.
            The default, a safeguarded L-BFGS, needs no tuning. `lookahead` and `contrib.sophia`
            are refused.
        constraints: Further `Constraint`s. With a deadline their `Orbit` is the mean field up
            to it.
        objective: `objective(action, schedule, orbit)`, to minimise in place of the action. With
            a deadline the action is -ln(chance)/N.
        family: A `Family` to search in place of the free form. With a deadline and no period,
            it is given the deadline as its period.
        starts: How many schedules to start from: a flat one, then random ones. With a
            guess it may be 0.
        seed: For the random starts, and for simulation.
        guess: One more schedule to start from, or an earlier result; with a family, its values
            or a result that has them. The `Optimum` of a nearby problem also lends its paths.
        tolerance: The `gap` at which a descent stops: 2e-5 for the action, and 1e-3 for a chance.
        brief: Leave out the comparisons and the plan.
        full_search: For the action, whether a search with no guess checks the result. If not, its
            paths are only compared with their other phases, and refined to a relative 1e-6. That is
            far quicker for long paths, and the action is then an upper bound.
        checkpoint: A file that progress is saved to, and resumed from if it exists.
        callback: Called with a `Progress` after each step.
        effort: With a deadline, a multiple of the allowance of work for ranking the candidates.
        goal: With a deadline, as for `probability`.
        surveillance: For the goal `"silent"`.

    Returns:
        An `Optimum` for the action, and otherwise a `Plan`.

    Raises:
        InputError: If the input is at fault, or a limit cannot be met.
        SolveError: If no schedule on the budget could be solved.
        Interrupted: On Ctrl-C. It holds the best result so far.

    Example:
        best = jaxvax.optimize(model, budget, starts=1)
        assert best.action < best.constant_action < best.unvaccinated
    """
    known = METHODS if deadline is not None else ("auto", "asymptotic", "simulate")
    if method is not None and method not in known:
        raise InputError(f"unknown method {method!r}. {suggest(method, known)}")
    check_optimizer(optimizer)
    check_positive(effort=effort)
    alone = guess is not None and budget.target_action is None
    check_whole("starts", starts, 0 if alone else 1, _MOST_STARTS)
    check_whole("seed", seed, 0)
    if tolerance is not None and not 1e-7 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-7 and 0.1, not {tolerance}")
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
    if deadline is not None:
        from .._deadline.search import TOLERANCE, PlanSearch
        from .._deadline.task import DeadlineTask

        assert isinstance(task, DeadlineTask)
        journal = Journal(optimizer, tolerance or TOLERANCE, callback)
        search = PlanSearch(task, journal, starts, seed, tolerance, guess, effort)
        return search.run(method or "auto", checkpoint, brief=brief)
    extras = objective, family, optimizer, guess, checkpoint, budget.target_action or None
    plain = not task.constraints and all(each is None for each in extras)
    if method == "simulate" or (method == "auto" and plain and _is_hopeless(model)):
        from .._deadline.periodic import PeriodicSearch

        if guess is not None or checkpoint is not None:
            name = "checkpoint" if guess is None else "guess"
            raise InputError(f"simulation ranks a few fixed schedules, so it takes no {name}")
        return PeriodicSearch(task, seed, callback).run()
    journal = Journal(optimizer, tolerance or _TOLERANCE, callback, full_search)
    return least_action(task, journal, starts, seed, guess, brief=brief, checkpoint=checkpoint)


def _is_hopeless(model: Model) -> bool:
    regime = estimate_regime(model, None)
    return regime is not None and regime.barrier < _HOPELESS and regime.infected >= _PRESENT
