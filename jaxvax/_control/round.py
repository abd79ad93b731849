"""One round of a descent: compiled steps on one basis and one mesh, and what they reached."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._types import on_host
from . import lagrangian
from .audit import RESERVE, peak
from .branch import Branch
from .prices import certificate, shadow_prices
from .problem import Figures, Multipliers, scale_of
from .shapes import Draft, Shape
from .step import State, Stepper, step
from .switching import Certificate, Switching, switching_function
from .task import Task

_UPDATES, _STEPS, _FAILURES = 6, 120, 6
"""The most in one round: updates of the multipliers, steps for each, and failed solves."""
_RESTORING = 0.1
"""From this length up, a step that only returns to the budget spends all that is left of it."""

Watcher = Callable[[float, Callable[[], Shape]], None]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where a descent stands. With no branches the disease is eradicated."""

    shape: Shape
    score: float = 0.0
    """The objective."""
    action: float = 0.0
    gap: float = 0.0
    """Relative to the objective."""
    excess: float = -np.inf
    """The largest relative excess over a limit."""
    broken: str = ""
    """The limit that has it."""
    branches: tuple[Branch, ...] = ()
    prices: dict[str, float] = dataclasses.field(default_factory=dict)
    certificate: Certificate | None = None
    switching: Switching | None = None
    blocked: bool = False
    """Whether trials that could not be solved stood in the way."""

    @property
    def rank(self) -> tuple[float, float]:
        """What orders outcomes: first keeping the limits, then the objective."""
        return max(self.excess, 0.0), self.score

    def beats(self, other: "Outcome", margin: float) -> bool:
        """Whether it is better by a relative `margin`, which may be negative."""
        return self.rank < (other.rank[0], other.score - margin * abs(other.score))


@dataclasses.dataclass
class Round:
    """The state of the compiled optimiser, with what is needed to read it."""

    task: Task
    start: Shape
    origins: list[Branch]
    stepper: Stepper
    state: State
    steps: Iterator[int]

    @property
    def multipliers(self) -> Multipliers:
        """The augmented Lagrangian's."""
        return self.stepper.problem.multipliers

    @property
    def unit(self) -> float:
        """The size of the objective's gradient: about what the whole budget is worth."""
        return float(self.state.unit)

    @property
    def blocked(self) -> bool:
        """Whether failed solves, and not convergence, ended the steps."""
        failures, length = int(self.state.failures), float(self.state.length)
        return bool(failures >= _FAILURES or (failures and length < 1e-3))

    def shape_at(self, x: Any) -> Shape:
        """The shape at a point of the parametrisation."""
        return self.start.at(self.stepper.problem.parametrisation.numbers(np.asarray(x)))

    def allowed(self, tolerance: float) -> float:
        """The gap at which to stop. It is measured by the budget's effect where that is small."""
        score = abs(self.task.combined(np.asarray(self.state.point.figures.objective)))
        gap = tolerance * float(np.clip(5 * self.unit, 1e-4 * score, score))
        return max(gap, self.task.resolution)

    def reprice(self, multipliers: Multipliers) -> None:
        """Change the multipliers, and evaluate the point anew."""
        problem = dataclasses.replace(self.stepper.problem, multipliers=multipliers)
        self.stepper = dataclasses.replace(self.stepper, problem=problem)
        self.state = step(self.stepper, self.state._replace(length=np.zeros(())), next(self.steps))

    def settle(self, target: float, final: bool, watch: Watcher) -> None:
        """Steps and updates of the prices, until the residual is below `target`.

        If `final`, every priced limit must also hold.
        """
        before = np.inf
        for _ in range(_UPDATES):
            self._advance(target, watch)
            figures = on_host(self.state.point.figures)
            excesses = self._excesses(figures)
            now, excess = lagrangian.effective(self.multipliers, figures), max(excesses.max(), 0.0)
            error = lagrangian.slack(now, figures, excesses) + self.unit * excess
            if (error < target and not (final and excess)) or self.blocked:
                return
            stiffer = error > before / 4 and not lagrangian.is_stiff(now, self.unit)
            self.reprice(lagrangian.updated(self.multipliers, figures, excesses, stiffer=stiffer))
            before = error

    def _advance(self, target: float, watch: Watcher) -> None:
        stepper = jax.device_put(self.stepper)
        for _ in range(_STEPS):
            state, point = self.state, self.state.point
            watch(
                self.task.combined(np.asarray(point.figures.action)),
                lambda x=point.x: self.shape_at(x),
            )
            excess, length = float(point.excess), float(state.length)
            stalled = length < 1e-5 or not np.asarray(state.direction).any()
            # The last of a budget costs a step or two to spend, and shows in the eighth digit.
            spent = -excess * float(state.price) < 1e-4 * target
            near = float(state.residual) <= target
            done = (stalled or (near and spent)) and excess <= RESERVE / 2
            if done or length < 1e-8 or self.blocked:
                return
            if near and length >= _RESTORING:
                # Long moves along a flat direction would leave the curved budget again and again.
                state = state._replace(direction=np.zeros(state.direction.shape))
            self.state = step(stepper, state, next(self.steps))

    def _excesses(self, figures: Figures) -> np.ndarray:
        """The constraints, with true peaks in place of smoothed ones."""
        excesses, limits = np.array(figures.constraints), self.task.limits
        for s, branch in enumerate(self._branches(figures) if limits.groups else ()):
            peaks = np.array([peak(branch.steps[0].orbit, species) for species in limits.groups])
            bounds = limits.bounds[: len(peaks)]
            excesses[s, 1 : 1 + len(peaks)] = (peaks - bounds) / scale_of(bounds)
        return excesses

    def _branches(self, figures: Figures) -> tuple[Branch, ...]:
        return tuple(
            branch.moved_to(jax.tree.map(lambda a, s=s: a[s], figures.starts))
            for s, branch in enumerate(self.origins)
        )

    def measure(self) -> Outcome:
        """The present point as an outcome."""
        task, state = self.task, on_host(self.state._replace(memory=None))
        point, figures, shape = state.point, state.point.figures, self.shape_at(state.point.x)
        excesses, multipliers = (
            self._excesses(figures),
            lagrangian.effective(self.multipliers, figures),
        )
        moves, switching = self._moves(state), None
        gap = moves.sum() + state.price * abs(point.excess)
        if isinstance(shape, Draft) and isinstance(self.start, Draft):
            switching = switching_function(shape, self.start, point)
        if switching is not None and isinstance(shape, Draft) and shape.kind == "free":
            # The step's own price is not pinned down when every variable ends on its box.
            gap, state = switching.gap + moves[0], state._replace(price=np.float64(switching.price))
        gap += lagrangian.slack(multipliers, figures, excesses)
        score = task.combined(figures.objective)
        budgets = ["dose_rate", "mean_rate"][:: 1 if task.limits.doses_first else -1]
        worst = np.append(point.excess - 0.9 * RESERVE, excesses.max(axis=0))
        return Outcome(
            shape=shape,
            score=score,
            action=task.combined(figures.action),
            gap=float(gap / (abs(score) + 1e-300)),
            excess=float(worst.max()),
            broken=[*budgets, *task.names][int(worst.argmax())],
            branches=self._branches(figures),
            prices=shadow_prices(task, shape, self.start, state, multipliers),
            certificate=switching
            and certificate(task, switching, float(state.price), shape.period),
            switching=switching,
            blocked=self.blocked,
        )

    def _moves(self, state: State) -> np.ndarray:
        """What each variable could still gain. One that ran into its box may have further to go."""
        x, parametrisation = state.point.x, self.stepper.problem.parametrisation
        slope = state.point.gradients[0] + state.price * state.point.gradients[1]
        slack = np.where(slope > 0, x - parametrisation.lower, parametrisation.upper - x)
        return abs(slope) * np.minimum(np.where(slack > 0, slack, abs(x)), 1.0)
