"""`probability`: the entry point, and the choice among its methods."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import check_positive, check_whole, typed
from .._errors import InputError, SolveError, suggest
from .._finite.passage import batch_steps, chance_by_counting, chance_by_splitting, start_simulator
from .._finite.process import Process, process_until
from .._finite.transient import chance_by_master
from .._finite.work import Chance
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Scalar, is_traced
from .result import METHODS, Probability

PRECISION = 0.05
_MASTER_PRECISION = 1e-5
_POINTS = 41
"""On the curve."""
_MASTER_SHARE = 0.1
"""Of its limits, which is what the master equation may use unless it was asked for."""
QUICK = 5e8
"""A batch of simulations with fewer steps than this takes seconds."""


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
) -> Probability:
    """The chance that no infected are left by a deadline, from the model's `initial` counts.

    Rates need not be periodic, and the mean field needs no attractor. With imports it is the
    chance of a first fade-out.

    Args:
        model: The model, with its counts at t = 0.
        schedule: The vaccination. Without a period it happens once.
        deadline: The time by which the infected must be gone.
        method: `"master"` solves the master equation. `"simulate"` counts exact simulations, and
            splits them if the chance is small. `"asymptotic"` sums over the most likely paths,
            at any population size. `"auto"` takes the cheapest one that reaches `precision`.
        guess: An earlier asymptotic result for the same reactions and a schedule with the same
            parts. Its paths are followed by a pure function that works under `jit`, `grad` and
            `vmap`, in the parameters, the schedule's numbers and the deadline.
        seed: For `simulate`. The same seed gives the same result.
        precision: The error to aim for, as a share of the chance, or of 0.1 if the chance is
            larger. The default is 0.05, and 1e-5 for `master`.
        effort: A multiple of the allowance of work, which is a few minutes.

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
        process = process_until(model, schedule, float(deadline))
        return getattr(Methods(process, schedule, precision, seed, effort), method)()


class Methods:
    """The ways to one chance. They share the paths, and the allowance of simulation steps."""

    def __init__(
        self,
        process: Process,
        schedule: Schedule | None,
        precision: float | None = None,
        seed: int = 0,
        effort: float = 1.0,
        points: int = _POINTS,
    ) -> None:
        self.process, self.schedule, self.effort = process, schedule, effort
        self.times = np.linspace(0, process.period or 0.0, points)
        self.precision, self.exact = precision or PRECISION, precision or _MASTER_PRECISION
        self.simulator = start_simulator(process, seed, effort)

    def auto(self) -> Probability:
        """The master equation if it is small, then whichever other method is precise and quick."""
        with contextlib.suppress(InputError, SolveError):
            return self.master(_MASTER_SHARE)
        steps = batch_steps(self.process)
        if steps <= QUICK and self._counted:
            return self.simulate()
        paths = self.paths
        if paths is None:
            return self.simulate()
        if paths.error > self.precision and 4 * steps <= self.simulator.work.left:
            with contextlib.suppress(SolveError):
                return self.simulate()
        return paths.result(self.times)

    def master(self, share: float = 1.0) -> Probability:
        """By the master equation."""
        return as_result(
            self.process,
            self.times,
            chance_by_master(self.process, self.times, self.exact, self.effort, share),
        )

    def simulate(self) -> Probability:
        """By counting, or by splitting along the paths if there are any."""
        chance = self._counted
        if chance is None:
            guide = self.paths and self.paths.guide()
            chance = chance_by_splitting(self.simulator, self.times, self.precision, guide)
        return as_result(self.process, self.times, chance)

    def asymptotic(self) -> Probability:
        """By the sum over paths."""
        from .asymptotic import Asymptotic  # Slow to import, and simulation seldom needs it.

        return Asymptotic.of(self.process, self.schedule).result(self.times)

    @functools.cached_property
    def _counted(self) -> Chance | None:
        return chance_by_counting(self.simulator, self.times, self.precision)

    @functools.cached_property
    def paths(self) -> Any:
        """The `Asymptotic` paths, or None if there are none."""
        from .asymptotic import Asymptotic

        with contextlib.suppress(InputError, SolveError):
            return Asymptotic.of(self.process, self.schedule)


def as_result(process: Process, times: np.ndarray, chance: Chance) -> Probability:
    """The public form of a chance from the master equation or from simulation."""
    value, warnings = np.asarray(chance.curve[-1]), chance.warnings + process.warnings
    if process.imports:
        warnings += (
            "With imports this is the chance of a first fade-out. The disease can return.",
        )
    return Probability(
        probability=value,
        log_probability=np.log(value) if value else np.asarray(-np.inf),
        error=np.asarray(chance.error),
        deadline=np.asarray(times[-1]),
        status=Status.converged,
        t=times,
        curve=chance.curve,
        method=chance.method,
        warnings=warnings,
    )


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
