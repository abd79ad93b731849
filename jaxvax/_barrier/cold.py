"""A barrier with no guess: every exit from every attractor that the population can reach."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._attractors.saddles import passes_through, same_orbit
from .._attractors.smoothness import check_way_down, kinks_on, naming_switches
from .._attractors.states import attractor_warnings, check_rates
from .._attractors.survey import Attractors, survey
from .._bvp.precompile import precompile
from .._dynamics.scheme import EXPLICIT
from .._errors import InputError, SolveError
from .._model.checks import sampling_warnings
from .._model.drive import Drive
from .._model.liveness import state_switches
from .._model.model import Model
from .chain import Chain
from .exits import DIRECT, NO_SADDLE, Exit, exits, over_the_boundary
from .goals import Crossing
from .known import Known
from .passage import Passage, find_passage

_MOST_ATTRACTORS = 16
_SAME_PATH = 1e-6
"""A path to a face whose action is this near to that of a path to a saddle goes by way of it."""
_SMALL_BARRIER = 5.0
"""Below this N s the prefactor matters as much as the exponent."""
_UPPER_BOUND = "take the action as an upper bound"
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Routes:
    """The paths of a model. The first is the first step of the least route."""

    attractors: Attractors
    chain: Chain
    passages: tuple[Passage, ...]
    missing: tuple[str, ...]
    """The exits to which no path was found."""
    tolerance: float

    @functools.cached_property
    def actions(self) -> list[float]:
        """Of each path."""
        return [passage.refined.action for passage in self.passages]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """How often each path's action counts in the whole."""
        return self.chain.weights(self.actions)

    @property
    def action(self) -> float:
        """The exponent of the mean time to extinction."""
        return float(self.chain.action(self.actions))

    @property
    def error(self) -> float:
        """Its error."""
        return float(abs(self.weights) @ [passage.refined.error for passage in self.passages])


def solve_cold(
    model: Model, drive: Drive, tolerance: float, solver: Any = None
) -> tuple[Attractors, Routes | None]:
    """The attractors, and the paths unless the disease is eradicated."""
    if not 1e-12 <= tolerance <= 1e-3:
        raise InputError(f"tolerance must lie between 1e-12 and 1e-3, not {tolerance}")
    attractors = survey(model, drive, solver=solver, prepare=precompile)
    return attractors, attractors.attractor and find_routes(model, attractors, tolerance, solver)


def find_routes(
    model: Model,
    attractors: Attractors,
    tolerance: float,
    solver: Any = None,
    known: Known | None = None,
) -> Routes:
    """The paths from the chosen attractor, which must exist, and from all that they lead to."""
    known = known or Known()
    try:
        with naming_switches(model):
            return _routes(model, attractors, tolerance, solver, known)
    except SolveError as error:
        system = attractors.field.system
        if solver is not None or not system.is_implicit:
            raise
        # Implicit steps pass over a fast species, but the least path may be a sudden fall of it.
        with contextlib.suppress(SolveError):
            resolved = survey(model, attractors.drive, system.reduction, solver=EXPLICIT)
            if resolved.attractor is not None:
                return _routes(model, resolved, tolerance, EXPLICIT, known)
        raise error from None


def _routes(
    model: Model, attractors: Attractors, tolerance: float, solver: Any, known: Known
) -> Routes:
    places, edges, ends, passages, missing, failure = [attractors], [], [], [], [], None

    def explore(source: int, ways: list[Exit]) -> None:
        nonlocal failure
        pairs = zip(passages, edges, strict=True)
        whole = min((p.refined.action for p, edge in pairs if not edge[0]), default=0.0)
        first = len(passages)
        for way, passage in _passages(ways, tolerance, whole, known):
            try:
                target = _destination(model, way, places, solver)
                if isinstance(passage, SolveError):
                    raise passage
            except SolveError as error:
                _log.debug("from attractor %d, %s: %s", source, way.name, error)
                failure = failure or error
                missing.append(way.name + f" (from attractor {source + 1})" * bool(source))
                continue
            _log.debug("%d to %s, %s: %.10g", source, target, way.name, passage.refined.action)
            kinks_on(model, passage.refined.path.trajectory)
            if not any(_passes(passage, other) for other in passages[first:]):
                edges.append((source, target))
                ends.append(way.name)
                passages.append(passage)

    def so_far() -> Chain:
        names = (_name(model, number, place, attractors) for number, place in enumerate(places))
        return Chain(tuple(edges), tuple(ends), tuple(names))

    with np.errstate(all="ignore"):
        for source, place in enumerate(places):
            explore(source, _checked_exits(model, place, places))
        if not so_far().is_complete and failure is None:
            for source, place in enumerate(places):
                explore(source, [over_the_boundary(place)])
    chain = so_far()
    if not chain.is_complete:
        raise failure or SolveError("no path to extinction was found. `lifetime` needs none")
    order = _least_first(chain, [passage.refined.action for passage in passages])
    ordered = tuple(passages[i] for i in order)
    return Routes(attractors, chain.only(order), ordered, tuple(missing), tolerance)


def _checked_exits(model: Model, place: Attractors, places: list[Attractors]) -> list[Exit]:
    """The exits from an attractor whose rates allow a path."""
    assert place.attractor is not None
    system, orbit = place.field.system, place.attractor
    check_rates(orbit, "in the endemic state")
    kinks_on(model, orbit)
    check_way_down(model, system, system.to_x(orbit.z[:, 0]), place.healthy, place.field.u)
    direct = system.size > 1 or not _is_above(place, places)
    return [way for way in exits(model, place) if direct or way.name != DIRECT]


def _passages(
    ways: list[Exit], tolerance: float, whole: float, known: Known
) -> list[tuple[Exit, Passage | SolveError]]:
    """The path of each exit, or why there is none.

    The paths to faces are sought first. One that rests at a saddle serves the saddle's exit, and
    its own is left out.
    """
    found: dict[int, Passage | SolveError] = {}
    for number, way in enumerate(ways if known.suffice else ()):
        if passage := known.passage(way, tolerance, whole):
            found[number] = passage
    for number, way in reversed(list(enumerate(ways))):
        saddles = {
            other: each.goal
            for other, each in enumerate(ways)
            if isinstance(each.goal, Crossing) and each.attractors is way.attractors
            if way.attractors.drive.forced and way.goal.saddle is None
        }
        try:
            if number not in found:
                passage = find_passage(
                    way.attractors, way.goal, tolerance, list(saddles.values()), whole
                )
                found[next((k for k in saddles if saddles[k] is passage.goal), number)] = passage
        except SolveError as error:
            found[number] = error
    for number, passage in found.items() if not known.suffice else ():
        rival = passage if isinstance(passage, Passage) else None
        found[number] = known.passage(ways[number], tolerance, whole, rival) or passage
    return [(ways[number], found[number]) for number in sorted(found)]


def _is_above(place: Attractors, places: list[Attractors]) -> bool:
    """Whether the one species has a lower attractor, which it must pass through."""
    alike = [p for p in places if p.field.system.reduction == place.field.system.reduction]
    levels = [each.attractor.prevalence.mean() for each in (place, *alike) if each.attractor]
    return min(levels) < levels[0]


def _passes(passage: Passage, other: Passage) -> bool:
    ratio = passage.refined.action / other.refined.action
    return not passage.goal.saddle and bool(other.goal.saddle) and abs(ratio - 1) < _SAME_PATH


def _destination(model: Model, way: Exit, places: list[Attractors], solver: Any) -> int | None:
    """The number of the attractor that an exit leads to. A new one is added to `places`."""
    if way.beyond is None:
        return None
    orbits = [place.attractor for place in places if place.attractor]
    for number, orbit in enumerate(orbits):
        if passes_through(orbit, way.beyond, 1e-2):
            return number
    reduction = way.attractors.field.system.reduction.dropping(way.lost)
    reduction = reduction.with_logarithms(model._network.is_infected)
    found = survey(model, way.attractors.drive, reduction, solver=solver, start=way.beyond)
    if found.attractor is None or found.initial_fades:
        return None
    for number, orbit in enumerate(orbits):
        if same_orbit(orbit, found.attractor):
            return number
    if len(places) == _MOST_ATTRACTORS:
        raise InputError(
            f"the population can move among more than {_MOST_ATTRACTORS} attractors, and the "
            "exponent needs the barriers between them all. Merge patches, or use `lifetime`"
        )
    places.append(found)
    return len(places) - 1


def _name(model: Model, number: int, place: Attractors, first: Attractors) -> str:
    assert place.attractor is not None
    absent = set(place.field.system.reduction.absent) - set(first.field.system.reduction.absent)
    notes = [f"period {place.attractor.length * place.drive.period:g}"] * place.drive.forced
    notes += [f"no {model.species[species]}" for species in sorted(absent)]
    return f"attractor {number + 1}" + f" ({', '.join(notes)})" * bool(notes)


def _least_first(chain: Chain, actions: list[float]) -> list[int]:
    """The paths in the order of the likeliest way to extinction, and then the others."""
    whole, weights = chain.action(actions), chain.weights(actions)
    ranked = sorted(range(len(actions)), key=lambda i: (weights[i] <= 0, actions[i] / whole))

    def onwards(place: int | None, seen: set[int | None]) -> list[int] | None:
        if place is None:
            return []
        for index in ranked:
            source, target = chain.edges[index]
            if source == place and target not in seen:
                rest = onwards(target, seen | {target})
                if rest is not None:
                    return [index, *rest]
        return None

    return list(dict.fromkeys([*(onwards(0, {0}) or ()), *ranked]))


def path_warnings(model: Model, found: Routes) -> list[str]:
    """What limits the meaning of an action, whatever the population's size."""
    warnings, steps = (
        attractor_warnings(model, found.attractors)
        + sampling_warnings(model, found.attractors.drive),
        found.chain.edges[0][1] is not None,
    )
    counted = [p for p, weight in zip(found.passages, found.weights, strict=True) if weight]
    verdict = _UPPER_BOUND
    if len(found.chain.places) > 1 and (found.missing or found.weights.min() < 0):
        verdict += ", unless a way back is cheaper than was found"
    if steps:
        warnings.append(
            "Extinction goes in steps here, by way of another attractor. The action is the "
            "exponent of the whole time, and the path is that of the first step."
        )
    if any(passage.refined.path.contested for passage in counted):
        warnings.append(
            "Paths of several kinds compete here, and a lower one may have been missed: "
            f"{verdict}. `lifetime` at several sizes can check it."
        )
    if any(passage.index for passage in found.passages):
        warnings.append(
            "A path has a conjugate point, so a lower one lies near it, which was not found: "
            f"{verdict}."
        )
    for switch in state_switches(model, jumps=True)[:1]:
        warnings.append(
            f"The rate of {switch.place} may jump at counts that this path does not reach, and no "
            f"path across that jump was looked for: {verdict}."
        )
    if NO_SADDLE in found.chain.ends:
        warnings.append(
            "A basin boundary cuts the attractor off from extinction, and no saddle was found on "
            f"it. The path crosses it where a descent led: {verdict}."
        )
    if found.missing:
        warnings.append(f"No path was found on which {'; or '.join(found.missing)}: {verdict}.")
    if found.error > found.tolerance * max(abs(found.weights) @ found.actions, found.action):
        warnings.append(
            f"The relative error, {found.error / found.action:.1e}, is above the tolerance."
        )
    return warnings


def is_upper_bound(warnings: Sequence[str]) -> bool:
    """Whether a result's warnings say that a lower path may have been missed."""
    return any(_UPPER_BOUND in warning for warning in warnings)


def size_warnings(barrier: float) -> list[str]:
    """A warning if N s, unless it is 0, is too small for an exponent to mean much."""
    if not 0 < barrier < _SMALL_BARRIER:
        return []
    return [
        f"N s is only {barrier:.3g}, so extinction is not rare and exp(N s) says little "
        "about its time. `lifetime` computes that directly."
    ]
