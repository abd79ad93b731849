"""The chance of extinction by a deadline as the optimiser's aim.

It is the branching process's, unless paths to the deadline supply it with its slopes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from .._control.extend import Orbit
from .._control.lagrangian import Multipliers
from .._control.paths import nonnegative
from .._control.problem import ControlProblem, Measured, Point
from .._control.shapes import Draft, Shape
from .._control.step import State, Stepper, first_state, step
from .._errors import InputError, SolveError
from .._finite.start import has_imports
from .._model.goal import Criterion
from .._model.model import Model
from .._model.schedule import Pulse, Schedule
from .._model.window import count_turns, drive_until
from .._status import Status
from .._types import Array, Scalar, on_host, pytree, static
from .mean_field import MeanField, Resolution, run_until
from .task import SATURATED, DeadlineTask

MAX_STEPS = 2**16
_STABLE, _ACCURATE = 2.5, 1.25
"""Of a run's stiffness."""
_PULSE_STEP = 0.4
"""The most that one step of a pulse may act, in units of the rate that it acts on."""


class Chances(NamedTuple):
    """ln(chance) in each scenario, with its slopes at some numbers of a schedule.

    NaN stands for the branching process's, and infinity for a failure.
    """

    values: Float[Array, " scenarios"]
    slopes: Float[Array, "scenarios numbers"]
    at: Float[Array, "scenarios numbers"]

    @classmethod
    def level(cls, problem: ControlProblem, values: Array = np.nan) -> "Chances":
        """With no slopes."""
        zeros = np.zeros((len(problem.models.parameters["N"]), len(problem.parametrisation.origin)))
        return cls(zeros[:, 0] + values, zeros, zeros)


@pytree
class ByDeadline:
    """The `Aim` of a schedule up to a deadline: -ln(chance). Its paths are `Chances`."""

    deadline: Scalar
    stiffest: Scalar
    """A schedule that makes the steps stiffer than this counts as not solved."""
    round_cost: Scalar
    resolution: Resolution = static()
    criterion: Criterion = static()
    imports: bool = static()
    """Whether imports count against the goal."""

    def targets(self, models: Model, schedule: Schedule, numbers: Array, paths: Chances) -> Array:
        return numbers

    def solve(self, paths: Chances, targets: Array) -> Chances:
        return paths

    def probes(self, paths: Chances) -> tuple[()]:
        return ()

    def measure(
        self, model: Model, schedule: Schedule, numbers: Array, paths: Chances, probes: Any
    ) -> Measured:
        deadline, turns, size = self.deadline, self.resolution.turns[0], model.parameters["N"]
        if turns > 1 and schedule.period is None:
            raise InputError(
                "budget.period is given, so the family's schedule must have that period"
            )
        run, (known, slopes, at) = (
            run_until(model, schedule, deadline, self.resolution, self.criterion, self.imports),
            (a[0] for a in paths),
        )
        given = jnp.where(jnp.isfinite(known), known, 0.0) + slopes @ (numbers - at)
        value = 1e-13 - jnp.minimum(jnp.where(jnp.isnan(known), run.log_chance, given), 0.0)
        turn = (run.t // (deadline if schedule.period is None else schedule.period)).astype(int)
        doses = run.doses @ np.array(model._costs)
        stock = jax.ops.segment_sum(doses, jnp.minimum(turn, turns - 1), turns)
        sound = (run.stiffness < self.stiffest) & ~jnp.isinf(known)
        code = jnp.where(sound, Status.converged.code, Status.inaccurate.code)
        figures = value / size, value / size, np.inf, code, _orbit(model, run, deadline)
        rounds = ((run.pulses > 0) & model._network.has_rounds).sum()
        return Measured(value, *figures, stock.max(), size * doses.sum() + self.round_cost * rounds)

    def mean(self, values: Array) -> Scalar:
        """The chances themselves are averaged."""
        return np.log(len(values)) - jax.nn.logsumexp(-values)

    def peak(self, values: Array) -> Scalar:
        return values.max()

    def ripple(self, orbit: Orbit) -> None:
        return None


def _orbit(model: Model, run: MeanField, deadline: Scalar) -> Orbit:
    """The mean field up to the deadline, as a user's constraint or objective reads it."""
    means = (part.sum(axis=0) / deadline for part in (run.doses, run.integral))
    parts = nonnegative(run.u.T), *means
    by_control = (dict(zip(model.controls, part, strict=True)) for part in parts)
    x = dict(zip(model.species, run.x.T, strict=True))
    return Orbit(run.t, run.h / deadline, x, *by_control)


@dataclasses.dataclass(frozen=True)
class Meter:
    """Evaluates shapes for one task, by the optimiser's own compiled step."""

    task: DeadlineTask
    aim: ByDeadline
    optimizer: optax.GradientTransformation | None

    @classmethod
    def of(
        cls, task: DeadlineTask, shape: Shape, optimizer: optax.GradientTransformation | None
    ) -> "Meter":
        """With steps that are short enough for a typical `shape`."""
        resolution, deadline, factor = _first_resolution(task, shape), np.float64(task.deadline), 2
        imports = task.goal != "fade_out" and any(map(has_imports, task.scenarios))
        charge = np.float64(task.budget.round_cost)
        while resolution.steps <= MAX_STEPS:
            aim = ByDeadline(
                deadline, np.float64(_ACCURATE), charge, resolution, task.criterion, imports
            )
            if cls(task, aim, optimizer)(shape):
                return cls(task, dataclasses.replace(aim, stiffest=np.float64(_STABLE)), optimizer)
            resolution, factor = resolution._replace(steps=factor * resolution.steps), 4
        raise SolveError(
            f"the mean field could not be followed to the deadline in {MAX_STEPS:,} steps: it "
            "leaves all bounds, or its fastest rate is too fast for so long a time. Merge a very "
            "short stage with its neighbour, or compare schedules of your own with `probability`"
            + ". Or else a limit or the objective has no finite slope, as sqrt(u) at 0"
            * bool(task.functions or task.objective)
        )

    def problem(self, shape: Shape) -> ControlProblem:
        """The task around a shape."""
        return self.task.problem(shape, self.aim, self.task.scenarios)

    def opened(self, shape: Shape, logs: Array = np.nan) -> tuple[Stepper, State]:
        """The optimiser at a shape, with the branching process's chances or with these `logs`."""
        stepper = Stepper(self.problem(shape), self.optimizer)
        multipliers = Multipliers.first(len(self.task.scenarios), len(self.task.bounds))
        state = first_state(stepper, multipliers, Chances.level(stepper.problem, logs))
        return stepper, step(stepper, state)

    def __call__(self, shape: Shape, logs: Array = np.nan) -> Point | None:
        """Its figures, or None if the steps do not resolve it."""
        state = self.opened(shape, logs)[1]
        return on_host(state.point) if state.solved else None

    def share(self, shape: Shape) -> float:
        """The share that it spends of the budget that is nearest to being spent."""
        found = self(shape)
        if found is None:
            raise SolveError("the mean field could not be followed under this schedule")
        return float(max(found.figures.spent.max(), 1 + found.figures.excesses[:, 0].max()))


def _first_resolution(task: DeadlineTask, shape: Shape) -> Resolution:
    paces, blank = task.paces, shape if isinstance(shape, Draft) else task.blanks[0]
    acts = np.array([(r.strongest, r.cap) for r in blank.admissible_sets])
    for control in np.flatnonzero([r.rounds for r in blank.admissible_sets]):
        acts[control] = -np.log1p(-acts[control, 0] * task.efficacies[:, control].max()), 0.0
    acts *= paces.controlled[:, None]
    pace = 1.2 * paces.free + acts[:, 1].sum() / 2
    period = blank.period if blank.repeats else None
    shown = shape.schedule() if task.family else Schedule(period, pulses=[Pulse(0.0, 0.0)])
    turns = count_turns(task.model, shown, task.deadline)
    steps = max(pace * task.deadline, 16 * max(turns), 64)
    parts = max(math.ceil((SATURATED if task.family else acts[:, 0].max()) / _PULSE_STEP), 1)
    drives = [drive_until(model, None, task.deadline) for model in task.scenarios]
    breaks = {float(t) for drive in drives if drive.found for t in drive.breaks}
    found = tuple(sorted((breaks | {task.criterion.since}) - {math.inf}))
    return Resolution(2 ** math.ceil(math.log2(steps)), parts, turns, found)
