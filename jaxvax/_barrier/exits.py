"""The ways out of an attractor: over a saddle, or to a face where some species are gone.

Every state with no infected ends the disease. Besides the disease-free state these include states
with no hosts or no vectors, and the saddles on the way to them. So the exits come from the model's
siphons and from its saddles, and not from the list of infected alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._attractors.saddles import (
    mean_state,
    passes_through,
    periodic_saddles,
    sides,
    steady_saddles,
)
from .._attractors.survey import Attractors, relabelled, steady_orbit
from .._bvp.trajectory import MeshTrajectory
from .._model.model import Model
from .._model.siphons import least_siphons
from .goals import Crossing, Extinction, Goal, extinction_goal

DIRECT = "the infected die out"
NO_SADDLE = "the infected leave the basin, and die out"
_ARRIVED = 0.05
"""How near to the attractor one side of a saddle must end."""


class Exit(NamedTuple):
    """A path that is still to be found."""

    attractors: Attractors
    """The attractor, in the coordinates that suit the path."""
    goal: Goal
    name: str
    beyond: Float[np.ndarray, " species"] | None
    """A state that the population goes on from, or None if the infected then die out."""
    lost: np.ndarray
    """The species that are gone for good."""


def exits(model: Model, attractors: Attractors) -> list[Exit]:
    """The exits over saddles, and then those to faces."""
    field, orbit, healthy = attractors.field, attractors.attractor, attractors.healthy
    assert orbit is not None
    reduction, x = field.system.reduction, mean_state(orbit)
    kept, ill = list(reduction.kept), reduction.mask(np.arange(reduction.size) < reduction.infected)
    present = reduction.mask() & (x > 1e-14 * x.max())
    # Species that vanish with the infected, such as the immune, make no route of their own.
    wanted = ill | present & reduction.mask(True if healthy is None else healthy > 0)
    gone = reduction.mask() & ~present | np.isin(np.arange(len(x)), reduction.absent)
    siphons = least_siphons(model, wanted, present, gone, attractors.drive.mean() > 0)
    mortal = np.any([ill, *siphons], axis=0)
    found = _crossings(model, attractors, mortal, np.zeros(len(kept), bool))
    if (mortal & ~ill).any():
        found += _crossings(model, attractors, mortal, ill[kept])
    strains = False
    for siphon in siphons:
        if (siphon == ill).all():
            continue
        states, done = field.relax(x[kept, None], siphon[kept])
        face, lasts = states[:, 0] if done[0] else None, states[: reduction.infected].any()
        if not (siphon & ~ill).any() and not lasts:
            continue  # The other infected follow at no cost, so this is the direct route.
        strains |= lasts and not (siphon & ~ill).any()
        own = relabelled(model, attractors, siphon, face)
        if own.invades:
            beyond = field.system.expand(states)[:, 0] if lasts else None
            name = _dying(model, siphon) + ("" if lasts else " first")
            found.append(Exit(own, extinction_goal(own), name, beyond, siphon))
    if attractors.invades and not strains:
        found.append(Exit(attractors, extinction_goal(attractors), DIRECT, None, ill))
    return found


def over_the_boundary(attractors: Attractors) -> Exit:
    """The exit for an attractor that has no other. Its end must cost more than any way there."""
    reduction = attractors.field.system.reduction
    ill = reduction.mask(np.arange(reduction.size) < reduction.infected)
    return Exit(attractors, Extinction(np.full(reduction.infected, np.inf)), NO_SADDLE, None, ill)


def _crossings(
    model: Model, attractors: Attractors, mortal: np.ndarray, frozen: np.ndarray
) -> list[Exit]:
    """The exits over the saddles at which the `frozen` species are 0."""
    orbit, reduction, drive = (
        attractors.attractor,
        attractors.field.system.reduction,
        attractors.drive,
    )
    assert orbit is not None
    own, steady = attractors, steady_saddles(attractors, frozen)
    if frozen.any():
        if not steady:
            return []
        # A species that is 0 at the saddle cannot be held as a logarithm.
        own = relabelled(model, attractors, mortal & ~reduction.mask(frozen), None)
        order = [reduction.kept.index(species) for species in own.field.system.reduction.kept]
        steady = [state[order] for state in steady]
    if drive.forced:
        saddles = periodic_saddles(own, steady)
    else:
        saddles = [steady_orbit(own.field, drive, state) for state in steady]
    found = []
    for saddle, (states, fades) in zip(
        saddles, sides(attractors, saddles) if saddles else (), strict=True
    ):
        returns = [passes_through(orbit, state, _ARRIVED) for state in states]
        if sum(returns) == 1:
            other = returns.index(False)
            name = _crossing(model, saddle, states[other], mortal, fades=fades[other])
            beyond = None if fades[other] else states[other]
            found.append(Exit(own, Crossing(saddle), name, beyond, np.zeros_like(mortal)))
    return found


def _crossing(
    model: Model, saddle: MeshTrajectory, beyond: np.ndarray, mortal: np.ndarray, *, fades: bool
) -> str:
    if not fades:
        return "the population crosses a saddle"
    collapsed = mortal & (beyond < 1e-3 * mean_state(saddle)) & ~model._network.is_infected
    if collapsed.any():
        return f"{_dying(model, collapsed)} first, past a saddle"
    return "the infected fall past a saddle, and die out"


def _dying(model: Model, species: np.ndarray) -> str:
    names = np.array(model.species)[species].tolist()
    listed = f"{', '.join(names[:-1])} and {names[-1]} die" if names[1:] else f"{names[0]} dies"
    return f"{listed} out"
