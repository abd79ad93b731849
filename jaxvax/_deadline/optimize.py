"""`optimize`: the entry point, which chooses between the action and a finite population."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import optax

from .._arguments import check_positive, check_whole, typed
from .._control import optimize as by_action
from .._control.extend import Constraint, Family, Objective
from .._control.journal import Progress
from .._control.optimum import Optimum
from .._control.step import check_optimizer
from .._control.task import Task
from .._errors import InputError, suggest
from .._finite.regime import estimate_regime
from .._model.budget import Budget
from .._model.model import Model
from .._model.schedule import Schedule
from .probability import METHODS

_HOPELESS, _PRESENT = 0.2, 2.0
"""`auto` simulates below this estimate of N s, if so many are infected on average."""
_MOST_STARTS = 1000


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
    guess: Schedule | Optimum | None = None,
    tolerance: float | None = None,
    brief: bool = False,
    full_search: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Progress], Any] | None = None,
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
            The default needs no tuning: a safeguarded L-BFGS, or with a deadline Adam. `lookahead`
            and `contrib.sophia` are refused. With a deadline so are those that need the
            objective's value, such as `lbfgs` and `polyak_sgd`.
        constraints: Further `Constraint`s. With a deadline their `Orbit` is the mean field up
            to it.
        objective: `objective(action, schedule, orbit)`, to minimise in place of the action. With
            a deadline the action is -ln(chance)/N.
        family: A `Family` to search in place of the free form. With a deadline and no period,
            it is given the deadline as its period.
        starts: How many schedules to start from: a flat one, then random ones. With a
            guess it may be 0.
        seed: For the random starts, and for simulation.
        guess: One more schedule to start from, for the action. The `Optimum` of a nearby problem
            also lends its paths, which saves most of the time of a start.
        tolerance: The `gap` at which a descent stops: 2e-5 for the action, and 1e-3 for a chance.
        brief: Leave out the comparisons and the plan.
        full_search: For the action, whether a search with no guess checks the result. If not, its
            paths are only compared with their other phases, and refined to a relative 1e-6. That is
            far quicker for long paths, and the action is then an upper bound.
        checkpoint: For the action, a file that progress is saved to, and resumed from if it exists.
        callback: Called with a `Progress` after each step.

    Returns:
        An `Optimum` for the action, and otherwise a `Plan`.

    Raises:
        InputError: If the input is at fault, or a limit cannot be met.
        SolveError: If no schedule on the budget could be solved.
        Interrupted: On Ctrl-C in a search for the least action. It holds the best result so far.

    Example:
        best = jaxvax.optimize(model, budget, starts=1)
        assert best.action < best.constant_action < best.unvaccinated
    """
    known = [name for name in METHODS if deadline is not None or name != "master"]
    if method is not None and method not in known:
        raise InputError(f"unknown method {method!r}. {suggest(method, known)}")
    check_positive(deadline=deadline)
    parts: dict[str, Any] = {
        "constraints": tuple(constraints),
        "objective": objective,
        "family": family,
    }
    if deadline is None and method == "auto":
        plain = not any([*parts.values(), optimizer, guess, checkpoint, budget.target_action])
        method = "simulate" if plain and _is_hopeless(model) else None
    if deadline is None and method != "simulate":
        parts |= {"optimizer": optimizer, "starts": starts, "seed": seed, "guess": guess}
        parts |= {"brief": brief, "checkpoint": checkpoint, "callback": callback}
        parts |= {"full_search": full_search}
        parts |= {} if tolerance is None else {"tolerance": tolerance}
        return by_action.optimize(model, budget, **parts)
    if guess is not None or checkpoint is not None:
        name = "checkpoint" if guess is None else "guess"
        raise InputError(f"a {name} is for the search for the least action. Leave it out here")
    check_whole("starts", starts, 1, _MOST_STARTS)
    check_whole("seed", seed, 0)
    if tolerance is not None and not 1e-7 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-7 and 0.1, not {tolerance}")
    if deadline is None:
        from .periodic import PeriodicSearch

        return PeriodicSearch(Task(model, budget, **parts), seed, callback).run()
    from .descent import DEFAULT
    from .limits import DeadlineTask
    from .search import Search

    check_optimizer(optimizer, values=False)
    task = DeadlineTask(model, budget, **parts, deadline=float(deadline))
    search = Search(task, optimizer or DEFAULT, starts, seed, tolerance, callback)
    return search.run(method or "auto", brief=brief)


def _is_hopeless(model: Model) -> bool:
    regime = estimate_regime(model, None)
    return regime is not None and regime.barrier < _HOPELESS and regime.infected >= _PRESENT
