"""One step down the action itself: a Riccati sweep backwards, and a rollout forwards.

    J = u . G u / 2 + the segments' actions + the cost of the end,     y[0] = y_A + G u

The unknowns are u and one momentum for each segment. Any choice of them is a path, so J is an upper
bound, and p = 0 is a sufficient start. At a minimum the momenta are continuous, and the path solves
the boundary value problem. The end costs -p . x if the infected die out, and is held by a stiff
spring if it is a saddle.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._dynamics.radau import NODES
from .._dynamics.rollout import Feedback, rollout
from .boundary import Terminal
from .problem import state_scale
from .riccati import Linearisation, sweep
from .trajectory import MeshTrajectory

_LENGTHS = {1.0: 1 / 3, 0.5: 1.0, 0.25: 2.0, 0.1: 3.0}
"""The shares of a step that are tried, each with its factor on the next step's damping."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e6
_SUFFICIENT, _LINEAR = 0.1, 0.7
"""A step must bring the first share of its predicted gain. If it brings the second share of what
the slope alone predicts, the action is flat or concave there, and a longer one is tried."""
_LARGEST_ERROR = 0.03
"""A path with a larger scaled local error could owe its low action to that error."""
_NEGATIVE = 1e-4
_SPRING = 100.0
"""The scaled force for each damping time that holds the nodes in place, at a damping of 1."""
_SADDLE_SPRING = 30.0
"""The cost of missing a saddle, over that of a fluctuation of the same size on the attractor."""


class Ends(NamedTuple):
    """Where a path starts and ends."""

    origin: Float[np.ndarray, " kept"]
    plane: Float[np.ndarray, "kept kept"]
    """G, which is 0 for known counts."""
    rate: float
    """The slowest decay of a disturbance at the origin, per common period."""
    terminal: Terminal
    variance: Float[np.ndarray, " kept"]
    """Of y on the attractor, times N."""


class _Step(NamedTuple):
    start: Float[np.ndarray, " kept"]
    """The change in u."""
    rule: Float[np.ndarray, "segments kept columns"]
    """[K k]."""
    gain: float
    """The fall in J that the quadratic model predicts."""


@dataclasses.dataclass(frozen=True)
class Iterate:
    """A path on its way down."""

    path: MeshTrajectory
    ends: Ends
    start: Float[np.ndarray, " kept"]
    """u."""
    last: Float[np.ndarray, "segments kept"]
    """Each segment's last momentum."""
    damping: float
    cost: float = np.inf
    """J. It is infinite for a guess, whose segments need not join."""
    gain: float = np.inf
    """The share of J that the last step was predicted to save."""
    change: float = np.inf
    """The largest change that it asked of a momentum, over that momentum's largest size."""

    @classmethod
    def of(cls, guess: MeshTrajectory, ends: Ends, damping: float) -> "Iterate":
        """From any nodes. The first step joins them, and stays nearer the higher the damping."""
        n = guess.system.size
        last = guess.z[n:, 1:] if guess.system.is_implicit else guess.flow.end[n:]
        return cls(guess, ends, guess.z[n:, 0], last.T, damping)

    def stepped(self, slack: float) -> "Iterate | None":
        """After one step, which may raise J by the share `slack`; None if no damping gives one."""
        system = self.path.system
        damping = self.damping if np.isfinite(self.path.flow.jacobian).all() else np.inf
        while damping < _MOST_DAMPING:
            try:
                step = self._step(damping)
            except np.linalg.LinAlgError:  # A model that is singular to rounding has no minimum.
                step = None
            if step is None:
                damping = max(4 * damping, 1e-4)
                continue
            lower, factor = self._line_search(step, slack, longest=1 + damping)
            if lower is not None:
                scale = state_scale(system, lower.path.z)[system.size :]
                return dataclasses.replace(
                    lower,
                    damping=max(factor * damping, _LEAST_DAMPING),
                    gain=step.gain / lower.cost,
                    change=(abs(step.rule[..., -1]) / scale).max(),
                )
            damping = max(10 * damping, 1e-2)
        return self._joined() if system.is_implicit and self.cost == np.inf else None

    def _joined(self) -> "Iterate | None":
        """The path that a guess's last momenta make as they are.

        A long implicit step amplifies a first momentum that is off the fast reactions' balance, so
        a guess can be linearised far from any path. Its last momenta are damped instead.
        """
        count, n = self.last.shape
        stages = np.moveaxis(np.asarray(_stage_offsets(self.path.z, self.last, True)), -1, 0)
        rule = Feedback(self.last, np.zeros((count, n, n)), self.path.z[:n, :-1].T, stages)
        return self._rolled_out(self.start, rule, np.inf)

    @functools.cached_property
    def _linearised(self) -> Linearisation:
        path, n = self.path, self.path.system.size
        scale, times = state_scale(path.system, path.z), self.ends.rate * np.diff(path.layout.phase)
        springs = np.outer(_SPRING * times, scale[n:] / scale[:n])
        return Linearisation.of(path.z, path.flow, self.last, springs)

    def _end(self, y: np.ndarray) -> tuple[float, Float[np.ndarray, "kept columns"]]:
        """The cost of ending at y, and [V v] there."""
        system, (value, extinct) = self.path.system, self.ends.terminal
        if extinct:
            return -value @ system.to_x(y), np.column_stack([np.zeros((len(y),) * 2), value])
        stiffness, miss = _SADDLE_SPRING / self.ends.variance, y - value
        slope = -stiffness / system.stretch(y)
        return stiffness @ miss**2 / 2, np.column_stack([np.diag(slope), slope * miss])

    def _step(self, damping: float) -> _Step | None:
        """The minimum of the damped quadratic model, if it has one."""
        system, z, segments = self.path.system, self.path.z, self._linearised
        n, origin, plane = system.size, self.ends.origin, self.ends.plane
        controls = sweep(segments, self._end(z[:n, -1])[1], damping, system.infected)
        if controls is None:
            return None
        # The start is one more segment, with B = G. It is Gaussian in y, so its momentum in x is u
        # over this ratio.
        ratio, slope = system.stretch(z[:, 0]) / system.stretch(origin), controls.plane[:, n]
        logs = np.arange(n) < system.infected
        curvature = ratio[:, None] * (controls.plane[:, :n] + np.diag(logs * slope))
        matrix = (1 + damping) * np.eye(n) - curvature @ plane
        if not (np.isfinite(matrix).all() and np.linalg.eigvals(matrix).real.min() > 0):
            return None
        jump = ratio * slope - self.start + curvature @ (origin + plane @ self.start - z[:n, 0])
        start = np.linalg.solve(matrix, jump)
        moves = (segments.ahead[..., :n] @ controls.rule[..., n:])[..., 0]
        work = (system.stretch(z[:, 1:]).T * moves * controls.jump).sum()
        work += system.stretch(origin) * jump @ plane @ start
        return _Step(start, controls.rule, abs(work) / 2)

    def _line_search(
        self, step: _Step, slack: float, longest: float
    ) -> "tuple[Iterate | None, float]":
        """A lower path along the step, and the factor on the damping."""
        for length, factor in _LENGTHS.items():
            predicted = step.gain * length * (2 - length)
            lower = self._moved(step, length, self.cost * (1 + slack) - _SUFFICIENT * predicted)
            if lower is not None:
                return self._extrapolated(step, lower, longest) if length == 1 else lower, factor
        return None, np.inf

    def _extrapolated(self, step: _Step, lower: "Iterate", longest: float) -> "Iterate":
        """The step is tripled until it has made up for its damping.

        Past that, momenta that cost nothing, as on a sliver, would take any value.
        """
        length = 1.0
        while (
            length < longest and _LINEAR * 2 * length * step.gain < self.cost - lower.cost < np.inf
        ):
            length *= 3
            further = self._moved(step, length, lower.cost)
            if further is None:
                break
            lower = further
        return lower

    def _moved(self, step: _Step, length: float, ceiling: float) -> "Iterate | None":
        """The path after a multiple of the step, if its J is below the ceiling."""
        rule = self._rule(step.rule * np.append(np.ones(len(self.start)), length))
        return self._rolled_out(self.start + length * step.start, rule, ceiling)

    def _rolled_out(self, start: np.ndarray, rule: Feedback, ceiling: float) -> "Iterate | None":
        path, system, ends = self.path, self.path.system, self.ends
        y = ends.origin + ends.plane @ start
        cost = system.stretch(ends.origin) * start @ (y - ends.origin) / 2
        allowed = _LARGEST_ERROR * state_scale(system, path.z)[: len(y)]
        run = rollout(system, path.layout.segments, y, rule, ceiling - cost, allowed)
        if run is None:
            return None
        cost += abs(run.action).sum() + self._end(run.end[-1])[0]
        # A negative species or rate would make a path cheap, and no later step could leave it.
        lowest = (run.end / allowed)[:, system.infected :].min(initial=0.0), run.action.min() / cost
        if not cost < ceiling or min(lowest) < -_NEGATIVE:
            return None
        final = ends.terminal.value if ends.terminal.extinct else run.last[-1]
        z = np.hstack([np.vstack([y, run.end]), np.vstack([run.first, final])]).T.copy()
        stages = np.moveaxis(run.stages, 0, -1) - _stage_offsets(z, run.last, system.is_implicit)
        moved = dataclasses.replace(path, z=z, stages=stages)
        return Iterate(moved, ends, start, run.last, self.damping, cost)

    def _rule(self, rule: Float[np.ndarray, "segments kept columns"]) -> Feedback:
        """The rule dP = k + K dy, for the momentum that the solver takes."""
        path, n, behind = self.path, self.path.system.size, self._linearised.behind
        implicit = path.system.is_implicit
        if implicit:
            gain, nominal = rule[..., :n], rule[..., n] + self.last
        else:
            first = behind[..., :n] @ rule + behind[..., n:]
            gain, nominal = first[..., :n], first[..., n]
        stages = path.flow.stages + _stage_offsets(path.z, self.last, implicit)
        return Feedback(nominal, gain, path.z[:n, :-1].T, np.moveaxis(stages, -1, 0))


def _stage_offsets(z: np.ndarray, last: np.ndarray, implicit: bool) -> np.ndarray | float:
    """What `Feedback.stages` has over `Flow.stages`. An explicit solver has neither."""
    if not implicit:
        return 0.0
    n = len(z) // 2
    return NODES[:, None, None] * np.diff(z) + np.pad(z[n:, :-1] - last.T, ((n, 0), (0, 0)))
