"""Where a path is headed: the disease-free state, or a saddle on the way to it."""

import abc
import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from .._attractors.survey import Attractors
from .._attractors.threshold import extinction_momentum, invasion_matrix
from .._bvp.boundary import Terminal, at_level, at_momentum, at_position
from .._bvp.trajectory import Trajectory
from .candidate import Candidate
from .window import ended_later

_FAINT = 1e-4
"""A tail that holds less of the action than this cannot draw the path into a trough."""
_COMMITTED, _COMMITTED_UNBOUNDED, _COMMITTED_DEPTH = 0.1, 0.005, 3.0
"""The rest of the way costs little below these shares of the action, for a finite and an infinite
p_S; and past this depth towards a saddle."""
_LEAST_MOMENTUM = 0.05
"""With forcing, a p_S of the averaged model that is smaller than this says nothing."""


class Goal(abc.ABC):
    """How to draw a path out from the attractor, and how to lengthen its tail."""

    saddle: Trajectory | None = None

    @property
    def fineness(self) -> float:
        """The share of the usual tolerance that a first path needs."""
        return 1.0

    @abc.abstractmethod
    def target(self, rest: Float[np.ndarray, " state"], depth: float) -> Terminal:
        """The end condition at some depth below the attractor's state `rest`."""

    @abc.abstractmethod
    def committed(self, path: Candidate, depth: float) -> bool:
        """Whether the rest of the way costs little."""

    @abc.abstractmethod
    def extended(self, path: Candidate, extra: float, step: float) -> Candidate:
        """A guess for the path on a window longer by about `extra`."""

    def length(self, least: float) -> float:
        """The shortest allowed window that is at least so long."""
        return least

    def repeat(self, orbit: Trajectory) -> int:
        """After how many periods the paths from an attractor repeat; 0 with constant rates."""
        lengths = round(orbit.length), round((self.saddle or orbit).length)
        return math.lcm(*lengths) if orbit.drive.forced else 0

    def blended(self, leg: float, share: float) -> float:
        """The depth that is gained by a `share` of the blend of two conditions, `leg` apart."""
        return share * leg


@dataclasses.dataclass(frozen=True)
class Extinction(Goal):
    """The disease-free state."""

    weights: Float[np.ndarray, " infected"]
    """What one infected of each class counts for: -p_S where that is finite."""
    bounded: bool
    """Whether p_S is finite."""

    @property
    def fineness(self) -> float:
        # A late start leaves H off zero, which bars the depth that an infinite p_S calls for.
        return 1.0 if self.bounded else 0.01

    def target(self, rest: np.ndarray, depth: float) -> Terminal:
        level = np.log(self.weights @ np.exp(rest[: len(self.weights)])) - depth
        return at_level(self.weights, level, len(rest) // 2)

    def committed(self, path: Candidate, depth: float) -> bool:
        left = self.weights @ np.exp(path.trajectory.z[: len(self.weights), -1])
        return (
            bool(left / path.action < _COMMITTED)
            if self.bounded
            else path.share_after < _COMMITTED_UNBOUNDED
        )

    def extended(self, path: Candidate, extra: float, step: float) -> Candidate:
        run, k = path.trajectory, len(self.weights)
        n, last, phase = run.system.size, run.z[:, -1], run.layout.phase
        level, slope = np.log(self.weights @ np.exp(run.z[:k])), np.zeros(2 * n)
        if self.bounded:
            a, b = max(np.searchsorted(phase, run.length - step) - 1, 0), -1
        else:
            # The very end is bent by its own condition, so the slope is read higher up.
            a, b = (np.flatnonzero(level > level.max() - drop)[-1] for drop in (4, 9))
            a = max(min(a, b - 1), 0)
        span = phase[b] - phase[a] + 1e-300
        slope[:k] = min((level[b] - level[a]) / span, 0.0)
        if self.bounded:
            # An end momentum short of p_S makes the last infected too cheap to leave behind,
            # and the path would linger to end in a trough. It is brought there by degrees.
            reach = np.exp(np.clip(-slope[0] * extra / 5, 0.05, 0.7))
            factor = self.weights.max() / abs(last[n : n + k]).max()
            if path.share_after < _FAINT:
                factor = min(factor, 2 * _settled_share(run))
            factor = np.clip(factor, 1 / reach, reach)
            terminal, slope[n:] = at_momentum(factor * last[n:], k), (factor - 1) * last[n:] / extra
            step /= max(factor, 1.0) ** 1.5
        else:
            slope[n : n + k] = np.minimum((run.z[n : n + k, b] - run.z[n : n + k, a]) / span, 0)
            terminal = self.target(last, -slope[0] * extra)
        longer = ended_later(
            path, extra, step, lambda past, _: last[:, None] + np.outer(slope, past)
        )
        return longer.replace(terminal=terminal)


@dataclasses.dataclass(frozen=True)
class Crossing(Goal):
    """The saddle between two basins. The window ends at its first node, and grows by its turns."""

    orbit: Trajectory

    @property
    def saddle(self) -> Trajectory:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.orbit

    @functools.cached_property
    def normal(self) -> Float[np.ndarray, " infected"]:
        """How much each infected class counts towards crossing the basin's boundary there."""
        orbit, system = self.orbit, self.orbit.system
        blocks = np.moveaxis(orbit.flow.jacobian[: system.size, : system.size], -1, 0)
        values, vectors = np.linalg.eig(functools.reduce(lambda a, b: b @ a, blocks).T)
        left = vectors[:, np.argmax(abs(values))] / system.stretch(orbit.z[:, 0])
        weights = abs(left[: system.infected])
        return weights / weights.max()

    def target(self, rest: np.ndarray, depth: float) -> Terminal:
        y = self.orbit.z[: len(rest) // 2, 0]
        return at_position(y + np.exp(-depth) * (rest[: len(y)] - y), self.orbit.system.infected)

    def blended(self, leg: float, share: float) -> float:
        return -np.log1p(share * np.expm1(-leg))

    def committed(self, path: Candidate, depth: float) -> bool:
        return depth > _COMMITTED_DEPTH

    def extended(self, path: Candidate, extra: float, step: float) -> Candidate:
        run, extra = path.trajectory, self.length(extra)
        end, gap = run.layout.clock[-1], run.z[:, -1:] - self.orbit.z[:, :1]
        gap[run.system.size :] = 0.0

        def fill(past: np.ndarray, clock: np.ndarray) -> np.ndarray:
            return self.orbit.sample_cyclic(clock - end) + gap * (1 - past / extra) ** 2

        longer = ended_later(path, extra, step, fill)
        return longer.replace(terminal=self.target(path.trajectory.z[:, -1], np.inf))

    def length(self, least: float) -> float:
        turn = self.orbit.length
        return float(np.ceil(least / turn - 1e-9) * turn) if self.orbit.drive.forced else least


def _settled_share(run: Trajectory) -> float:
    """The momentum that the end would settle at, as a share of the one that it is held to.

    For a branching process with growth rate r and death rate g, ln I falls at 2 g |p| - r and
    ln |p| rises at g |p| - r, and the momentum would rest at |p| = r/g. The rates are read inside
    the last segment, clear of any fast class's layer at its end.
    """
    n, k, (before, after) = run.system.size, run.system.infected, run.flow.inner[[1, -2], :, -1]
    j = np.argmax(abs(after[n : n + k]) * np.exp(after[:k] - after[:k].max()))
    fall, rise = before[j] - after[j], np.log(abs(after[n + j] / before[n + j]))
    return float((fall - 2 * rise) / (fall - rise)) if fall > rise else np.inf


def extinction_goal(attractors: Attractors) -> Extinction:
    """The state without the species that are held as logarithms. They must be able to invade it."""
    field, healthy, orbit = attractors.field, attractors.healthy, attractors.attractor
    assert orbit is not None
    if healthy is None:
        size = np.exp(orbit.z[: field.system.infected]).mean(axis=1)
        return Extinction(size.min() / size, bounded=True)
    momentum = extinction_momentum(field, healthy)
    if np.isinf(momentum).any():
        return Extinction(np.where(np.isinf(momentum), 1.0, -momentum), bounded=False)
    if not orbit.drive.forced or -momentum.min() > _LEAST_MOMENTUM:
        return Extinction(-momentum, bounded=True)
    # The averaged model may be below a threshold that the forced one is above.
    values, vectors = np.linalg.eig(invasion_matrix(field, healthy).T)
    value = abs(vectors[:, np.argmax(np.real(values))])
    return Extinction(_LEAST_MOMENTUM * value / value.max(), bounded=True)
