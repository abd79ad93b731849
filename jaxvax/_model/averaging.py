"""Times at which to read the rates so that no event is missed, and a short rule for their mean."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .breaks import SLIVER, bounds_in_time, find_breaks, resolve
from .model import Model
from .probe import Probe, sample_states, sample_times
from .structure import structure_of

_NODES = 12
"""A rule has a multiple of this many times, so that few shapes are compiled."""
_EVEN = (np.arange(_NODES) + 0.47) / _NODES
"""The offset keeps these phases clear of jumps at round times."""
_AGREES = 0.1
"""The relative error in a rate's mean that a first guess may have."""


class Rule(NamedTuple):
    """The mean of f is `weights @ f(times)`."""

    times: Float[np.ndarray, " times"]
    weights: Float[np.ndarray, " times"]


def covering_rule(model: Model, count: int, until: float | None = None) -> Rule:
    """The midpoint rule on `count` stretches, cut at every jump and across every bump.

    It spans the season, or without one the time up to `until`.
    """
    span = float(model.season or until or 1.0)
    if not model._network.timed:
        return Rule(np.zeros(1), np.ones(1))
    structure, breaks = structure_of(model._network), find_breaks(model, span, (), span)
    edges = np.append(np.linspace(0, span, count + 1), np.clip(breaks.breaks(model)[0], 0, span))
    edges = np.unique(edges)
    for tree in structure.time_courses:
        edges = resolve(bounds_in_time(structure, np.asarray(model._theta), tree), edges)
    lengths = np.diff(edges)
    wide = lengths > SLIVER * span
    return Rule((edges[:-1] + lengths / 2)[wide], lengths[wide] / lengths[wide].sum())


def at_all_times(
    model: Model, states: Float[np.ndarray, "species states"], until: float | None = None
) -> tuple[Float[np.ndarray, "species pairs"], Float[np.ndarray, " pairs"]]:
    """Pairs of a state and a time. Each state meets every form that the rates take in time."""
    times = covering_rule(model, 1, until).times
    if model._network.timed:
        times = np.append(times, sample_times(model, 3))
    return states.repeat(len(times), axis=1), np.tile(times, states.shape[1])


def short_rule(model: Model, until: float | None = None) -> Rule:
    """A few times that give each rate its mean, at some states.

    They are evenly spaced if that will do. Otherwise nonnegative least squares picks them from a
    covering rule: it needs no more than there are independent time courses.
    """
    span = float(model.season or until or 0.0)
    if not span:
        return Rule(np.zeros(1), np.ones(1))
    even = Rule(_EVEN * span, np.full(_NODES, 1 / _NODES))
    if not model._network.timed:
        return even
    fine, probe = covering_rule(model, 4 * _NODES, span), Probe.of(model)
    times, timed = np.append(even.times, fine.times), model._network.reactions_with("t")
    rates = [probe.rates(x[:, None], times, 1.0).given[timed] for x in sample_states(model, 3).T]
    rates = np.nan_to_num(np.concatenate([*rates, np.ones((1, len(times)))]), posinf=0, neginf=0)
    rates = rates / (abs(rates[:, _NODES:]) @ fine.weights + 1e-300)[:, None]
    means = rates[:, _NODES:] @ fine.weights
    if abs(rates[:, :_NODES] @ even.weights - means).max() < _AGREES:
        return even
    weights = scipy.optimize.nnls(rates[:, _NODES:], means)[0]
    chosen = np.flatnonzero(weights)
    padding = (0, -len(chosen) % _NODES)
    return Rule(np.pad(fine.times[chosen], padding, "edge"), np.pad(weights[chosen], padding))
