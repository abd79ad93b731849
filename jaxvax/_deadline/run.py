"""Descents on the chance of extinction by a deadline."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

from .._barrier.warm_troughs import WarmPaths
from .._control.audit import on_budget
from .._control.journal import Journal
from .._control.parametrisation import Builder
from .._control.problem import ControlProblem
from .._control.run import Run
from .._control.shapes import Member, Shape
from .._control.starts import on_a_grid
from .._control.step import State, Stepper
from .._control.task import Task
from .._errors import SolveError
from .._finite.asymptotic import Asymptotic, warm_probability
from .._finite.process import process_until
from .._model.model import Model
from .._types import Array, Scalar, on_host
from .aim import Chances, Meter
from .starts import even
from .task import DeadlineTask


class BranchingRun(Run):
    """On the branching process's chance."""

    def __init__(self, meter: Meter, journal: Journal, stage: str, shape: Shape) -> None:
        super().__init__(meter.task, journal, stage, shape)
        self.meter = meter

    def pose(self, recheck: bool) -> tuple[ControlProblem, Any]:
        problem = self.meter.problem(self.shape)
        return problem, Chances.level(problem)


class AsymptoticRun(BranchingRun):
    """On the asymptotic chance. Each scenario has its own paths, which are followed in turn."""

    def pose(self, recheck: bool) -> tuple[ControlProblem, Any]:
        # The cells are spread anew, so the last round's meshes have other events.
        self._guesses: list[WarmPaths | None] = [None] * len(self.task.scenarios)
        return super().pose(recheck)

    def solve(self, problem: ControlProblem, paths: Any, targets: Any) -> Chances:
        numbers, rows = np.asarray(targets), []
        for index in range(len(self._guesses)):
            row = self._followed(index, problem.parametrisation.builder, numbers)
            if row is None:
                return Chances.level(problem, np.inf)
            rows.append((*row, numbers))
        return Chances(*map(np.array, zip(*rows, strict=True)))

    def _followed(self, index: int, builder: Builder, numbers: Array) -> tuple[Any, Any] | None:
        """A scenario's ln(chance) and slopes, from its last paths or else from a new search."""
        model, deadline = self.task.scenarios[index], self.meter.task.deadline
        for guess in (self._guesses[index], None) if self._guesses[index] else (None,):
            if guess is None:
                schedule = on_host(builder.schedule(numbers))
                try:
                    guess = Asymptotic.of(process_until(model, schedule, deadline)).guess()
                except SolveError:
                    return None
            (value, after), slopes = _log_chance(
                model, builder, numbers, np.asarray(deadline), guess
            )
            if np.isfinite(value) and np.isfinite(slopes).all():
                self._guesses[index] = after
                return value, slopes
        return None


@eqx.filter_jit
def _log_chance(
    model: Model, builder: Builder, numbers: Array, deadline: Scalar, guess: WarmPaths
) -> Any:
    def log_chance(numbers: Array) -> tuple[Scalar, WarmPaths]:
        chance = warm_probability(model, builder.schedule(numbers), deadline, guess)
        return chance.log_probability, chance._guess

    return jax.value_and_grad(log_chance, has_aux=True)(numbers)


def dated_start(
    task: Task, cells: int, optimizer: optax.GradientTransformation | None
) -> tuple[Shape, Stepper, State]:
    """The even spread on so many cells, or a family's first member; and the optimiser there."""
    assert isinstance(task, DeadlineTask)
    if task.family is not None:
        shape = Member.of(task.family, *task.first_period)
        return shape, *Meter.of(task, shape, optimizer).opened(shape)
    spread = even(task.blank(task.blanks[0].period, fixed=True))
    grid = on_a_grid(spread.with_profiles(spread.profiles, cells=cells))
    grid = dataclasses.replace(grid, kind="free")
    meter = Meter.of(task, grid, optimizer)
    shape = on_budget(lambda factor: (draft := grid.scaled(factor), meter.share(draft)), 1e-8)
    return shape, *meter.opened(shape)
