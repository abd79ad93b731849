"""The unstable orbits on the boundary of an attractor's basin."""

import numpy as np

from .._bvp.trajectory import Trajectory
from .orbits import close, close_roughly, growth_rate, resting
from .survey import Attractors

_SHARES = (0.9, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-5)
"""Starts lie at these shares of the way from the disease-free state to the attractor."""
_DISTINCT = 1e-4
"""Orbits whose mean logarithms of the infected differ by less are one."""


def find_saddle(attractors: Attractors) -> Trajectory | None:
    """The unstable orbit next below the attractor, if there is one."""
    orbit, system = attractors.attractor, attractors.field.system
    assert orbit is not None
    k, x = system.infected, system.to_x(orbit.z[: system.size])
    healthy = x.copy() if attractors.healthy is None else attractors.healthy[:, None] + 0 * x
    healthy[:k] = 0.0

    def level(other: Trajectory) -> float:
        return float(other.sample(np.linspace(0, other.layout.clock[-1], 64))[:k].mean())

    def is_saddle(other: Trajectory | None) -> bool:
        return (
            other is not None and growth_rate(other) > 0 and level(other) < level(orbit) - _DISTINCT
        )

    starts = [system.to_y(share * x + (1 - share) * healthy) for share in _SHARES]
    rough = close_roughly([resting(system, orbit.drive, orbit.mesh, y) for y in starts])
    below = sorted(filter(None, filter(is_saddle, rough)), key=level, reverse=True)
    return next(filter(is_saddle, map(close, below)), None)
