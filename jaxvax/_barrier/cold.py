"""A barrier with no guess: attractor, goal, branch search and refinement in turn."""

import dataclasses
from typing import Any

import numpy as np

from .._attractors.states import attractor_warnings, check_continuous, check_rates
from .._attractors.survey import Attractors, survey
from .._bvp.trajectory import Trajectory
from .._errors import InputError, SolveError
from .._model.drive import Drive
from .._model.model import Model
from .candidate import Origin
from .goals import Goal, choose_goal, lower_attractors
from .refine import Refined, refine
from .search import search
from .warm_start import WarmStart

_SMALL_BARRIER = 5.0
"""Below this N s the prefactor matters as much as the exponent."""
_EMPTY = 1e-12
"""A share of infected that no real population holds."""


@dataclasses.dataclass(frozen=True)
class Found:
    """An extinction path, with what it was found in."""

    attractors: Attractors
    goal: Goal
    refined: Refined
    tolerance: float

    def warm_start(self, sizes: tuple[int, int] | None = None) -> WarmStart:
        """The path as a start for compiled solves."""
        return WarmStart.of(self.refined.path, self.goal, self.tolerance, sizes)


def find_path(attractors: Attractors, tolerance: float) -> Found:
    """The least action from the chosen attractor, which must exist."""
    orbit = attractors.attractor
    assert orbit is not None
    with np.errstate(all="ignore"):
        check_rates(orbit, "in the endemic state")
        check_continuous(attractors)
        goal = choose_goal(attractors)
        try:
            refined = refine(search(Origin.of(orbit), goal, tolerance), goal, tolerance)
        except SolveError:
            _check_the_way_down(attractors)
            _check_the_troughs(orbit)
            raise
        check_rates(refined.path.trajectory, "on the way to extinction")
    return Found(attractors, goal, refined, tolerance)


def _check_the_way_down(attractors: Attractors) -> None:
    """Blame a negative rate, if one lies between the endemic and the disease-free state."""
    orbit, healthy = attractors.attractor, attractors.healthy
    assert orbit is not None
    n, k = orbit.system.size, orbit.system.infected
    for share in np.geomspace(0.5, 1e-9, 12):
        z = orbit.flow.inner[2].copy()
        z[:k] += np.log(share)
        if healthy is not None:
            z[k:n] = share * z[k:n] + (1 - share) * healthy[k:, None]
        check_rates(orbit, "on the way to extinction", z)


def _check_the_troughs(orbit: Trajectory) -> None:
    """Blame troughs so deep that the barrier is lost in rounding."""
    least = orbit.prevalence.min()
    if least < _EMPTY:
        raise SolveError(
            f"the infected fall to {least:.0e} of N in the attractor's own troughs, so the barrier "
            "is too small to compute, and a real population loses them there. Use `lifetime`"
        ) from None


def solve_cold(
    model: Model, drive: Drive, tolerance: float, solver: Any = None
) -> tuple[Attractors, Found | None]:
    """The attractors, and the path unless the disease is eradicated."""
    if not 1e-12 <= tolerance <= 1e-3:
        raise InputError(f"tolerance must lie between 1e-12 and 1e-3, not {tolerance}")
    attractors = survey(model, drive, solver=solver)
    return attractors, None if attractors.attractor is None else find_path(attractors, tolerance)


def path_warnings(model: Model, found: Found) -> list[str]:
    """What limits the meaning of an action, whatever the population's size."""
    warnings = attractor_warnings(model, found.attractors)
    _, action, error = found.refined
    if lower_attractors(found.attractors):
        warnings.append(
            "Extinction goes in steps here. This is the barrier to leave the attractor's basin; "
            "start [initial] near the lower attractor for the next step."
        )
    if found.refined.path.contested:
        warnings.append(
            "Paths of several kinds compete here, and a lower one may have been missed: take the "
            "action as an upper bound. `lifetime` at several sizes can check it."
        )
    if error > found.tolerance * action:
        warnings.append(f"The relative error, {error / action:.1e}, is above the tolerance.")
    return warnings


def size_warnings(barrier: float) -> list[str]:
    """A warning if N s, unless it is 0, is too small for an exponent to mean much."""
    if not 0 < barrier < _SMALL_BARRIER:
        return []
    return [
        f"N s is only {barrier:.3g}, so extinction is not rare and exp(N s) says little "
        "about its time. `lifetime` computes that directly."
    ]
