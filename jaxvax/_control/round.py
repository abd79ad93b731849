"""One round of a descent: compiled steps on one basis and one mesh, and what they reached."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._types import on_host
from .branch import Branch
from .lagrangian import RESERVE, Multipliers
from .paths import starts_of
from .prices import certificate, shadow_prices
from .shapes import Draft, Shape
from .step import STALLED, State, Stepper, step
from .switching import Certificate, Switching, switching_function
from .task import Task

_UPDATES, _STEPS, _PRICED_STEPS, _FAILURES = 12, 120, 500, 6
"""The most in one round: updates of the multipliers, steps without and with those, and failures."""
_SHORTEST = 1e-5
"""With no penalty, a move that has been shortened this far leads nowhere."""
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
    multipliers: Multipliers | None = None
    blocked: bool = False
    """Whether trials that could not be solved stood in the way."""

    @property
    def rank(self) -> tuple[float, float]:
        """What orders outcomes: first keeping the limits, then the objective."""
        return max(self.excess, 0.0), self.score

    @property
    def is_smooth(self) -> bool:
        """Whether a cost of every control is convex in its rate, so the best rate has no jumps."""
        free = isinstance(self.shape, Draft) and self.shape.kind == "free"
        return bool(free and self.switching and self.switching.curvature.any(axis=1).all())

    def beats(self, other: "Outcome", margin: float) -> bool:
        """Whether it is better by a relative `margin`, which may be negative."""
        return self.rank < (other.rank[0], other.score - margin * abs(other.score))


@dataclasses.dataclass
class Round:
    """The state of the compiled optimiser, with what is needed to read it."""

    task: Task
    start: Shape
    origins: Sequence[Branch]
    """The routes that its paths follow. A chance by a deadline has none."""
    stepper: Stepper
    state: State
    solve: Callable[[Any, Any], Any]
    _last_failed: bool = False

    @property
    def unit(self) -> float:
        """The size of the objective's gradient: about what the whole budget is worth."""
        return float(self.state.unit)

    @property
    def blocked(self) -> bool:
        """Whether failed solves, and not convergence, ended the steps."""
        failures, length = int(self.state.failures), float(self.state.length)
        return bool(failures >= _FAILURES or (self._last_failed and 0 < length < 1e-3))

    def shape_at(self, x: Any) -> Shape:
        """The shape at a point of the parametrisation."""
        return self.start.at(self.stepper.problem.parametrisation.numbers(np.asarray(x)))

    def allowed(self, tolerance: float) -> float:
        """The gap at which to stop. It is measured by the budget's effect where that is small."""
        score = abs(float(self.state.point.objective))
        gap = tolerance * float(np.clip(5 * self.unit, 1e-4 * score, score))
        return max(gap, self.task.resolution)

    def settle(self, target: float, watch: Watcher) -> None:
        """Step until the residual, and the error of any prices, are below `target`."""
        stepper, scale = jax.device_put(self.stepper), abs(float(self.state.point.objective))
        self.state = self.state._replace(tolerance=np.float64(target / (scale + 1e-300)))
        shortest = STALLED if stepper.problem.priced else _SHORTEST
        for _ in range(_PRICED_STEPS if stepper.problem.priced else _STEPS):
            state, point = self.state, self.state.point
            watch(
                float(point.action),
                lambda x=point.x: self.shape_at(x),
            )
            excess, length = float(point.excess), float(state.length)
            stalled = length < shortest or not np.asarray(state.direction).any()
            # The last of a budget costs a step or two to spend, and shows in the eighth digit.
            spent = -excess * float(state.price) < 1e-4 * target
            near = float(state.residual) <= target
            done = (stalled or (near and spent)) and excess <= RESERVE / 2
            if stepper.problem.priced:
                figures, multipliers = on_host((point.figures, state.multipliers))
                kept = figures.excesses.max() <= 0 and multipliers.slack(figures) < 2 * target
                near, done = near and kept, (done and kept) or int(state.updates) >= _UPDATES
            # At the length 0 the prices are new, and the point is still to be evaluated with them.
            if self.blocked or (length and (done or length < 1e-8)):
                return
            if near and length >= _RESTORING:
                # Long moves along a flat direction would leave the curved budget again and again.
                state = state._replace(direction=np.zeros(state.direction.shape))
            self.state = step(stepper, state, self.solve)
            self._last_failed = int(self.state.failures) > int(state.failures)

    def _branches(self, paths: Any) -> tuple[Branch, ...]:
        return tuple(
            branch.moved_to(jax.tree.map(lambda a, s=s: a[s], starts_of(paths)))
            for s, branch in enumerate(self.origins)
        )

    def measure(self) -> Outcome:
        """The present point as an outcome."""
        task, state = self.task, on_host(self.state._replace(memory=None))
        point, figures, shape = state.point, state.point.figures, self.shape_at(state.point.x)
        moves, switching = self._moves(state), None
        gap = moves.sum() + state.price * abs(point.excess)
        if point.slopes.doses and isinstance(shape, Draft) and isinstance(self.start, Draft):
            switching = switching_function(shape, self.start, point)
        if switching is not None and isinstance(shape, Draft) and shape.kind == "free":
            # The step's own price is not pinned down when every variable ends on its box.
            gap, state = switching.gap + moves[0], state._replace(price=np.float64(switching.price))
        gap, score = gap + state.multipliers.slack(figures), float(point.objective)
        budgets = ["dose_rate", "mean_rate"][:: 1 if task.limits.doses_first else -1]
        worst = np.append(point.excess - 0.9 * RESERVE, figures.excesses.max(axis=0))
        return Outcome(
            shape=shape,
            score=score,
            action=float(point.action),
            gap=float(gap / (abs(score) + 1e-300)),
            excess=float(worst.max()),
            broken=[*budgets, *task.names][int(worst.argmax())],
            branches=self._branches(point.paths),
            prices=shadow_prices(task, shape, self.start, state) if self.origins else {},
            certificate=switching
            and certificate(task, switching, float(state.price), shape.period),
            switching=switching,
            multipliers=state.anew().multipliers,
            blocked=self.blocked,
        )

    def _moves(self, state: State) -> np.ndarray:
        """What each variable could still gain. One that ran into its box may have further to go."""
        x, parametrisation = state.point.x, self.stepper.problem.parametrisation
        slope = state.point.gradients[0] + state.price * state.point.gradients[1]
        slack = np.where(slope > 0, x - parametrisation.lower, parametrisation.upper - x)
        return abs(slope) * np.minimum(np.where(slack > 0, slack, abs(x)), 1.0)
