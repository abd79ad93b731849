"""One path with no guess: branch search, refinement and Jacobi's test in turn."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._attractors.states import check_rates
from .._attractors.survey import Attractors
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.mesh import MeshTooLarge
from .._errors import SolveError
from .candidate import ROUGH, TIGHT, Candidate, Origin, solve
from .certify import lower_path, morse_index
from .delays import integrate, pinned
from .goals import Crossing, Extinction, Goal
from .hopping import hopped
from .mean_time import Rate
from .minimum import minimum
from .phases import distinct
from .prefactor import Prefactor, pair_term, prefactor
from .refine import Refined, refine
from .resting import rest_at, up_to
from .search import search
from .window import with_start

_EMPTY = 1e-12
"""A share of infected that no real population holds."""
_AT_REST, _DECIDED = 1e-4, 0.03
"""Shares of the largest momentum: at rest, and where a crossing is all but decided."""
_FALLEN = 5e-3
"""Refining moves an action by less than this share, unless it leaves the rough path's minimum."""
_MOST_DESCENTS = 6
_FEWEST_DIGITS = 1e-6
"""The loosest tolerance of a small step, which leaves its mesh room for warm solves."""
_EARLIER = 1e-4
"""The prefactor's error is the root of the action before the window, so it takes a window that
leaves out only this share of what the action's does."""


@dataclasses.dataclass(frozen=True)
class Passage:
    """The least path that was found from an attractor to a goal."""

    attractors: Attractors
    goal: Goal
    refined: Refined
    rough: list[Candidate]
    """The distinct local minima of the search, least first."""
    index: int
    """Its Morse index, which is 0 for a local minimum."""

    @property
    def period(self) -> float:
        """The shift that gives the same path again, in common periods; 0 with constant rates."""
        return self.goal.repeat(self.refined.path.origin.orbit)

    @property
    def has_prefactor(self) -> bool:
        """Whether the fluctuations are Gaussian.

        That needs a minimum, with a finite final momentum, and no rest at a saddle on the way.
        """
        if not isinstance(self.goal, Extinction):
            return not self.index
        path = self.refined.path.trajectory
        size = abs(path.z[path.system.size :]).max(axis=0)
        rests = (size < _AT_REST * np.maximum.accumulate(size)) & (path.paid > 0.5)
        return not self.index and self.goal.bounded and not rests.any()

    def doubt(self) -> float:
        """How much the last of the way to a saddle changes the logarithm of the prefactor.

        It is large if the path lingers by a second saddle, where nothing is Gaussian.
        """
        path = self.refined.path
        if isinstance(self.goal, Extinction):
            return 0.0
        change = self._prefactor(path, _DECIDED).log_factor - self.plain_prefactor.log_factor
        return float(max(abs(change) - 4 * _DECIDED, 0.0))

    @functools.cached_property
    def plain_prefactor(self) -> Prefactor:
        """The prefactor on the action's own window, as a warm solve has it."""
        return self._prefactor(self.refined.path)

    def rate(self, size: float) -> Rate:
        """The rate by all the paths that were found, for populations from `size` up."""
        (path, action, _), found = self.refined, self.plain_prefactor
        try:
            longer = solve(with_start(path, _EARLIER * path.share_before), TIGHT)
        except MeshTooLarge:
            longer = None
        found = found if longer is None or path.stiffness else self._prefactor(longer)
        pairs = pair_term(path.trajectory)
        delays = integrate(path, self.goal, size) if self.period else None
        least, others = self.rough[0].action, []
        for other in self.rough[1:]:
            excess = max(other.action - least * (1 + other.tolerance), 0.0)
            each = pinned(other, self.goal)
            angle = each.angle_from(pinned(path, self.goal))
            if np.isfinite(each.prefactor).all() and not (delays and delays.holds(angle, excess)):
                others.append((action + excess, each.prefactor.times(pairs)))
        return Rate(action, found.times(pairs), delays, tuple(others))

    def _prefactor(self, path: Candidate, least: float = 0.0) -> Prefactor:
        period = self.period * path.trajectory.drive.period
        return prefactor(path.held._replace(least=least), path.origin.plane, period)


def find_passage(
    attractors: Attractors,
    goal: Goal,
    tolerance: float,
    saddles: Sequence[Crossing] = (),
    whole: float = 0.0,
) -> Passage:
    """The least path from the chosen attractor, which must exist, to a goal.

    If it rests at one of the `saddles`, that becomes its goal.
    """
    orbit = attractors.attractor
    assert orbit is not None
    try:
        rough = distinct(search(Origin.of(orbit, attractors.others), goal, tolerance, saddles))
        if (rest := rest_at(rough[0], saddles)) and (part := up_to(rough[0], *rest)):
            rough, goal = [part], rest[0]
        passage = passage_from(rough, attractors, goal, tolerance, whole)
        return _hopped_again(passage, rough[0], tolerance, whole)
    except SolveError:
        _check_the_way_down(attractors)
        _check_the_troughs(orbit)
        raise


def _hopped_again(passage: Passage, rough: Candidate, tolerance: float, whole: float) -> Passage:
    """Refining can take a path off a plateau, to a minimum whose own hops were never tried."""
    path, goal = passage.refined.path, passage.goal
    if not (rough.contested and goal.saddle is None) or path.action > rough.action * (1 - _FALLEN):
        return passage
    with contextlib.suppress(SolveError):
        coarse = minimum(path.replace(tolerance=rough.tolerance), goal) or path
        lowest = [each.replace(contested=True) for each in hopped(coarse, goal, tolerance)]
        other = passage_from(distinct(lowest), passage.attractors, goal, tolerance, whole)
        return min(passage, other, key=lambda each: each.refined.action)
    return passage


def passage_from(
    rough: list[Candidate], attractors: Attractors, goal: Goal, tolerance: float, whole: float
) -> Passage:
    """The least of some distinct rough paths, refined and put to Jacobi's test.

    `whole` is a lower bound on the exponent that its action is a part of, and a small part needs
    fewer digits.
    """
    tolerance = max(tolerance, min(tolerance * whole / rough[0].action / 4, _FEWEST_DIGITS))
    refined = refine(rough, goal, tolerance)
    index = morse_index(refined.path)
    for _ in range(_MOST_DESCENTS):
        lower = index and lower_path(refined.path.replace(tolerance=ROUGH), goal, tolerance)
        if not lower:
            break
        rough, refined = [lower], refine([lower], goal, tolerance)
        index = morse_index(refined.path)
    if index and refined.path.stiffness:
        # The action is concave along its flat direction, so the regularisation does hold it back.
        refined = refined._replace(error=refined.error + refined.path.stiffness * refined.action)
    check_rates(refined.path.trajectory, "on the way to extinction")
    return Passage(attractors, goal, refined, rough, index)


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


def _check_the_troughs(orbit: MeshTrajectory) -> None:
    """Blame troughs so deep that the barrier is lost in rounding."""
    least = orbit.prevalence.min()
    if least < _EMPTY:
        raise SolveError(
            f"the infected fall to {least:.0e} of N in the attractor's own troughs, so the barrier "
            "is too small to compute, and a real population loses them there. Use `lifetime`"
        ) from None
