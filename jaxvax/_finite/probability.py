"""`probability`: the entry point."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import check_positive, check_whole, typed
from .._errors import InputError, SolveError, suggest
from .._model.budget import Robust
from .._model.goal import Criterion, Surveillance
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Scalar, is_traced
from .chance import METHODS, Probability, as_result
from .chance_methods import ChanceMethods
from .choice import ALLOWANCE
from .process import process_until
from .samples import over_samples
from .silence import silence
from .work import Work


@typed
def probability(
    model: Model,
    schedule: Schedule | None = None,
    *,
    deadline: Scalar,
    method: str = "auto",
    guess: Probability | None = None,
    seed: int = 0,
    precision: float | None = None,
    effort: float = 1.0,
    goal: str = "fade_out",
    surveillance: Surveillance | None = None,
    robust: Robust | None = None,
) -> Probability:
    """The chance that no infected are left by a deadline, from the model's `initial` counts.

    Rates need not be periodic, and the mean field needs no attractor.

    Args:
        model: The model, with its counts at t = 0.
        schedule: The vaccination. Without a period it happens once.
        deadline: The time by which the infected must be gone.
        method: `"master"` solves the master equation. `"branching"` takes the infected as a
            branching process along the mean field. `"simulate"` counts exact simulations, and
            splits them if the chance is small. `"leap"` does the same with leaps where counts are
            large. `"asymptotic"` sums over the most likely paths. `"auto"` starts with the
            cheapest, and gives the best answer that it finds within its allowance.
        guess: An earlier asymptotic result for the same reactions and a schedule with the same
            parts. Its paths are followed by a pure function that works under `jit`, `grad` and
            `vmap`, in the parameters, the schedule's numbers and the deadline.
        seed: For simulation. The same seed gives the same result.
        precision: The error to aim for, as a share of the chance, or of 0.1 if the chance is
            larger. The default is 0.05, and 1e-5 for `master`.
        effort: A multiple of the allowance of work: about ten seconds for `auto`, and a few
            minutes for a method that is named.
        goal: `"fade_out"`, that the infected reach zero at least once; `"free"`, that there are
            none at the deadline; or `"silent"`, that no case is reported for some time before it.
            Without imports the first two are the same.
        surveillance: How cases are reported. The result then has its `silence`.
        robust: Samples of the parameters. The result then has its `samples`.

    Returns:
        A `Probability`. Under a trace a failure sets its status, and makes its numbers NaN.

    Raises:
        InputError: If the input is at fault, or the state space is too large for `master`.
        SolveError: If the method cannot give a trustworthy number.

    Example:
        once = jaxvax.Schedule(pulses=[jaxvax.Pulse(at=1.0, strength=3.0)])
        chance = jaxvax.probability(model, once, deadline=5.0).probability
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggest(str(method), METHODS)}")
    if deadline is None:
        raise InputError("a deadline is needed: give deadline=5.0, or [deadline] at = 5.0")
    if not is_traced(deadline):
        check_positive(deadline=deadline)
    if guess is not None:
        if goal != "fade_out" or surveillance or robust:
            raise InputError("guess= follows paths to a fade-out, so it takes no goal or samples")
        return _followed(model, schedule, deadline, guess, method)
    if is_traced(model, schedule, deadline):
        raise InputError(
            "under jit, grad or vmap, probability needs guess=: the result of a call outside "
            "with method='asymptotic'"
        )
    check_positive(precision=precision, effort=effort)
    check_whole("seed", seed, 0)
    if precision is not None and not 1e-10 <= precision <= 0.3:
        raise InputError(f"precision is a relative error from 1e-10 to 0.3, not {precision:g}")
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        criterion = Criterion.of(model, float(deadline), goal, surveillance)
        process = process_until(model, schedule, float(deadline), criterion=criterion)
        methods = ChanceMethods(process, precision, seed, effort)
        scenarios = robust and robust._models(model)
        chance, figures = getattr(methods, method)(), {}
        parts = {
            "doses": lambda: _doses(methods),
            "samples": lambda: scenarios and over_samples(methods, chance.method, scenarios),
            "silence": lambda: surveillance and silence(methods, chance.method, method),
        }
        for name, part in parts.items():
            try:
                figures[name], warnings = part() or (None, ())
            except (InputError, SolveError) as error:
                warnings = (f"`{name}` is left out: {error}.",)
            chance = chance._replace(warnings=(*chance.warnings, *warnings))
        return as_result(process, chance, **figures)


def _doses(methods: ChanceMethods) -> tuple[float | None, tuple[str, ...]]:
    """What the schedule takes on the mean field, weighted by cost; None if that is not known."""
    process = methods.process
    used = np.compress(process.mean_control > 0, process.model.controls)
    if not len(used):
        return 0.0, ()
    if process.kinetics.arrivals == "none" and set(used).isdisjoint(
        process.model._network.uncounted_controls
    ):
        with contextlib.suppress(SolveError):
            course = methods.course(Work(ALLOWANCE * methods.effort / 2, ""))
            return course.doses, course.billing_warnings
    return None, ()


def _followed(
    model: Model, schedule: Schedule | None, deadline: Scalar, guess: Any, method: str
) -> Probability:
    from .asymptotic import warm_probability

    if not isinstance(guess, Probability) or guess._guess is None or method in METHODS[2:]:
        raise InputError("guess= is for the method 'asymptotic', and must be a result of it")
    if guess._guess.starts.system.reduction.network != model._network:
        raise InputError("the guess is for other reactions; use with_parameters on its model")
    if not is_traced(model, schedule, deadline):
        with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            process_until(model, schedule, float(deadline))
    result = warm_probability(model, schedule, jnp.asarray(deadline, float), guess._guess)
    if not is_traced(result.status) and not result.status.ok:
        raise SolveError(
            "the guess's paths could not be followed this far. Call probability without guess=",
            result.status.name,
        )
    return result
