"""Descent of the action itself, by a Riccati sweep and a rollout.

    J = u . G u / 2 + the segments' actions + the cost of the end,     y[0] = y_A + G u

The unknowns are u and one momentum for each segment. Any choice of them is a path, so J is an upper
bound that only falls, and p = 0 is a sufficient start. At a minimum the momenta are continuous, and
the path solves the boundary value problem. The end costs -p_S . x if the infected die out, and a
stiff quadratic if it is a saddle.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._dynamics.radau import NODES
from .._dynamics.rollout import Rule, rollout
from .boundary import Terminal
from .problem import state_scale
from .riccati import Linearisation, sweep
from .trajectory import Trajectory

KNOB = [100.0, 0.3]
_LENGTHS = (1.0, 0.5, 0.25, 0.1)
"""Of a step, in the order in which they are tried."""
_DAMPING_FACTORS = (1 / 3, 1.0, 2.0, 3.0)
"""By the length that was taken."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e6
_SUFFICIENT = 0.1
"""The share of its predicted gain that a step must bring."""
_LARGEST_ERROR = 0.03
"""A path with a larger scaled local error could owe its low action to that error."""
_SADDLE_STIFFNESS = 30.0
"""Of the cost of missing a saddle, over that of the same miss of the attractor."""


class Ends(NamedTuple):
    """The two ends of a path."""

    origin: Float[np.ndarray, " kept"]
    plane: Float[np.ndarray, "kept kept"]
    """G, which is 0 for known counts."""
    terminal: Terminal
    spread: Float[np.ndarray, " kept"]
    """The variance by which a miss of a saddle is measured."""
    rate: float


class _Step(NamedTuple):
    start: Float[np.ndarray, " kept"]
    """The change in u."""
    controls: Float[np.ndarray, "segments kept columns"]
    gain: float


@dataclasses.dataclass(frozen=True)
class Descent:
    """A path on its way down."""

    path: Trajectory
    ends: Ends
    start: Float[np.ndarray, " kept"]
    """u."""
    last: Float[np.ndarray, "segments kept"]
    """Each segment's last momentum."""
    damping: float
    cost: float = np.inf
    """J. It is infinite for a guess, whose segments need not join."""
    gain: float = np.inf
    """What the last step was predicted to save."""
    change: float = np.inf
    """The largest change that it asked of a momentum, over the largest momentum."""

    @classmethod
    def of(cls, guess: Trajectory, ends: Ends, damping: float) -> "Descent":
        """From any nodes."""
        n = guess.system.size
        last = guess.z[n:, 1:] if guess.system.is_implicit else guess.flow.end[n:]
        return cls(guess, ends, guess.z[n:, 0], last.T, damping)

    def stepped(self, slack: float) -> "Descent | None":
        """After one step, which may raise J by the share `slack`; None if no damping gives one."""
        damping = self.damping if np.isfinite(self.path.flow.jacobian).all() else np.inf
        while damping < _MOST_DAMPING:
            step = self._step(damping)
            for length, factor in zip(_LENGTHS, _DAMPING_FACTORS, strict=True) if step else ():
                ceiling = self.cost * (1 + slack) - _SUFFICIENT * step.gain * length * (2 - length)
                if lower := self._moved(step, length, ceiling):
                    # Where the action is concave, it falls by more than was predicted.
                    while length >= 1 and 0.7 * 2 * length * step.gain < self.cost - lower.cost < np.inf:
                        further = self._moved(step, length := 3 * length, lower.cost)
                        lower, length = (further, length) if further else (lower, 0)
                    scale = state_scale(self.path.system, lower.path.z)[self.path.system.size :]
                    change = (abs(step.controls[..., -1]) / scale).max()
                    damping = max(factor * damping, _LEAST_DAMPING)
                    return dataclasses.replace(lower, damping=damping, gain=step.gain, change=change)
            damping = max(4 * damping, 1e-4) if step is None else max(10 * damping, 1e-2)
        return None

    @functools.cached_property
    def _linearised(self) -> Linearisation:
        path, n = self.path, self.path.system.size
        scale = state_scale(path.system, path.z)
        stiffness = np.outer(KNOB[0] * self.ends.rate * np.diff(path.layout.phase), scale[n:] / scale[:n])
        return Linearisation.of(path.z, path.flow, self.last, stiffness)

    def _end(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost of ending at y, and [V v] there."""
        system, (value, extinct) = self.path.system, self.ends.terminal
        if extinct:
            return -value @ system.to_x(y), np.column_stack([np.zeros((len(y),) * 2), value])
        stiffness, miss = _SADDLE_STIFFNESS / self.ends.spread, y - value
        slope = stiffness / system.stretch(y)
        return stiffness @ miss**2 / 2, -np.column_stack([np.diag(slope), slope * miss])

    def _step(self, damping: float) -> _Step | None:
        system, z, segments = self.path.system, self.path.z, self._linearised
        n, (origin, plane, *_) = system.size, self.ends
        logs = 1.0 * (np.arange(n) < system.infected)
        swept = sweep(segments, self._end(z[:n, -1])[1], damping, system.infected)
        if swept is None:
            return None
        controls, (curvature, slope) = swept.rule, np.split(swept.plane, [n], axis=1)
        # The start is one more segment, whose momentum is u dx/dy at the origin over that at y[0].
        ratio = system.stretch(z[:, 0]) / system.stretch(origin)
        curvature = ratio[:, None] * (curvature + np.diag(logs * slope[:, 0]))
        matrix = (1 + damping) * np.eye(n) - curvature @ plane
        if not (np.isfinite(matrix).all() and np.linalg.eigvals(matrix).real.min() > 0):
            return None
        jump = ratio * slope[:, 0] - self.start + curvature @ (origin + plane @ self.start - z[:n, 0])
        start, k = np.linalg.solve(matrix, jump), controls[..., n:]
        pushes = (segments.ahead[..., :n] @ k)[..., 0] * system.stretch(z[:, 1:]).T
        jumps = swept.jump
        gain = (system.stretch(origin) * jump @ plane @ start + (pushes * jumps).sum()) / 2
        return _Step(start, controls, abs(gain))

    def _moved(self, step: _Step, length: float, ceiling: float) -> "Descent | None":
        """The path after a share of the step, if its J is below the ceiling."""
        path, system, n = self.path, self.path.system, self.path.system.size
        start = self.start + length * step.start
        shift = self.ends.plane @ start
        cost, y = system.stretch(self.ends.origin) * start @ shift / 2, self.ends.origin + shift
        allowed = _LARGEST_ERROR * state_scale(system, path.z)[:n]
        rule = self._rule(step.controls * np.append(np.ones(n), length))
        run = rollout(system, path.layout.segments, y, rule, ceiling - cost, allowed)
        if run is None:
            return None
        end_cost, plane = self._end(run.end[-1])
        cost += abs(run.action).sum() + end_cost
        if not cost < ceiling:
            return None
        final = plane[:, n] if self.ends.terminal.extinct else run.last[-1]
        z = np.hstack([np.vstack([y, run.end]), np.vstack([run.first, final])]).T.copy()
        stages = np.moveaxis(run.stages, 0, -1)
        if system.is_implicit:
            stages = stages - _offsets(z, run.last)
        moved = dataclasses.replace(path, z=z, solved_flow=None, stages=stages)
        return Descent(moved, self.ends, start, run.last, self.damping, cost)

    def _rule(self, controls: np.ndarray) -> Rule:
        """The controls [K k] as the solver takes them."""
        path, n, behind = self.path, self.path.system.size, self._linearised.behind
        stages = path.flow.stages
        if path.system.is_implicit:
            stages, controls = stages + _offsets(path.z, self.last), controls.copy()
            controls[..., n] += self.last
        else:
            controls = behind[..., :n] @ controls + behind[..., n:]
        return Rule(controls[..., n], controls[..., :n], path.z[:n, :-1].T, np.moveaxis(stages, -1, 0))


def _offsets(z: np.ndarray, last: np.ndarray) -> Float[np.ndarray, "stages state segments"]:
    """What `Rule.stages` has over `Flow.stages`."""
    n = len(z) // 2
    return NODES[:, None, None] * np.diff(z) + np.pad(z[n:, :-1] - last.T, ((n, 0), (0, 0)))
