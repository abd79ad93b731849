"""Where a path is headed: the disease-free state, or a saddle on the way to it."""

import abc
import dataclasses
import math

import numpy as np
from jaxtyping import Float

from .._attractors.survey import Attractors
from .._attractors.threshold import extinction_momentum, invasion_matrix
from .._bvp.boundary import Terminal
from .._bvp.trajectory import MeshTrajectory
from .candidate import Candidate, Origin
from .window import ended_later

_FIRST_MOMENTUM = 0.5
"""-p at the end of a first window, unless -p_S is less."""
_LINGERING = 0.1
"""With this share of the action after the window, the end is cheap enough to be waited for."""
_DEAR = 2.0
"""A path that still waits for an end of this -p lacks a dearer one, and not a longer window."""
_LEAST_MOMENTUM = 0.05
"""With forcing, a p_S of the averaged model that is smaller than this says nothing."""
_MOST_RISE = 1.5
"""Of -p at the end, in one extension."""


class Goal(abc.ABC):
    """How a path ends, and how to lengthen it."""

    saddle: MeshTrajectory | None = None

    @abc.abstractmethod
    def terminal(self, origin: Origin) -> Terminal:
        """The end of a first path."""

    @abc.abstractmethod
    def extended(self, path: Candidate, extra: float, share: float) -> Candidate:
        """A guess on a window longer by about `extra`, where `share` of the action lies."""

    def length(self, least: float) -> float:
        """The shortest allowed window that is at least so long."""
        return least

    def repeat(self, orbit: MeshTrajectory) -> int:
        """After how many periods the paths from an attractor repeat; 0 with constant rates."""
        lengths = round(orbit.length), round((self.saddle or orbit).length)
        return math.lcm(*lengths) if orbit.drive.forced else 0


@dataclasses.dataclass(frozen=True)
class Extinction(Goal):
    """The disease-free state.

    Each of the last infected costs -p at the window's end. Far above what they would really cost
    there, that makes a thin layer, and far below it the path waits for the end. So -p follows the
    path's own momenta as the window grows. They tend to p_S.
    """

    limit: Float[np.ndarray, " infected"]
    """-p_S, which may be infinite."""

    @property
    def bounded(self) -> bool:
        """Whether p_S is finite."""
        return bool(np.isfinite(self.limit).all())

    def terminal(self, origin: Origin) -> Terminal:
        weights = np.where(np.isinf(self.limit), 1.0, self.limit)
        weights = weights * min(_FIRST_MOMENTUM / weights.max(), 1.0)
        return Terminal(-np.pad(weights, (0, len(origin.y) - len(weights))))

    def extended(self, path: Candidate, extra: float, share: float) -> Candidate:
        value, z, k = path.terminal.value.copy(), path.trajectory.z, len(self.limit)
        n, end, own = len(value), -value.min(), abs(z[len(value) :, 0][:k])
        lingers = share > _LINGERING
        aim = np.inf if lingers or not self.bounded else 4 * own.max()
        factor = np.clip(aim / end, 0.4, min(2, 1 + _MOST_RISE / end))
        value[:k] = np.maximum(
            value[:k] * factor, -np.inf if lingers else -np.maximum(self.limit, own)
        )
        last = np.append(z[:n, -1], z[n:, 0] if -value.min() < 0.8 * end else z[n:, -1])
        longer = ended_later(
            path, extra / (4 if lingers and end >= _DEAR else 1), lambda *_: last[:, None]
        )
        return longer.replace(terminal=Terminal(value))


@dataclasses.dataclass(frozen=True)
class Crossing(Goal):
    """The saddle between two basins. The window ends at its first node, and grows by its turns."""

    orbit: MeshTrajectory

    @property
    def saddle(self) -> MeshTrajectory:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.orbit

    def terminal(self, origin: Origin) -> Terminal:
        return Terminal(self.orbit.z[: len(origin.y), 0], np.False_)

    def extended(self, path: Candidate, extra: float, share: float) -> Candidate:
        run, extra = path.trajectory, self.length(extra)
        end, gap = run.layout.clock[-1], run.z[:, -1:] - self.orbit.z[:, :1]
        gap[run.system.size :] = 0.0

        def fill(past: np.ndarray, clock: np.ndarray) -> np.ndarray:
            return self.orbit.sample_cyclic(clock - end) + gap * (1 - past / extra) ** 2

        return ended_later(path, extra, fill)

    def length(self, least: float) -> float:
        turn = self.orbit.length
        return float(np.ceil(least / turn - 1e-9) * turn) if self.orbit.drive.forced else least


def extinction_goal(attractors: Attractors) -> Extinction:
    """The state without the species that are held as logarithms. They must be able to invade it."""
    field, healthy, orbit = attractors.field, attractors.healthy, attractors.attractor
    assert orbit is not None
    if healthy is None:
        size = np.exp(orbit.z[: field.system.infected]).mean(axis=1)
        return Extinction(size.min() / size)
    momentum = extinction_momentum(field, healthy)
    if not orbit.drive.forced or -momentum.min() > _LEAST_MOMENTUM:
        return Extinction(-momentum)
    # The averaged model may be below a threshold that the forced one is above.
    values, vectors = np.linalg.eig(invasion_matrix(field, healthy).T)
    value = abs(vectors[:, np.argmax(np.real(values))])
    return Extinction(_LEAST_MOMENTUM * value / value.max())
