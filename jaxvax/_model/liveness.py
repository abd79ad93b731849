"""Which reactions can fire, in some state and at some time.

A sample at which a rate is not 0 proves that it can. That it cannot is proved by interval
arithmetic, over all states and all times. What is not proved dead is live.
"""

import numpy as np
from jaxtyping import Bool

from .conservation import ceilings
from .intervals import ZERO, Interval
from .model import Model
from .probe import Probe, sample_states, sample_times
from .structure import Switch, structure_of

_SAMPLES = 12
_TRACE = 1e-100
"""A share of N that stands for the limit of a species that vanishes."""
_ALWAYS = Interval(np.float64(0), np.float64(np.inf))


def may_fire(
    model: Model,
    empty: Bool[np.ndarray, "sets species"],
    used: np.ndarray | None = None,
    *,
    asked: np.ndarray | bool = True,
    proved: bool = True,
) -> Bool[np.ndarray, "sets reactions"]:
    """Which reactions may fire while the species of each set are 0.

    Args:
        model: A model whose parameters are not traced.
        empty: The sets, as masks.
        used: A mask of the controls that are ever nonzero. The default is all.
        asked: A mask of the answers that are needed. The others are False.
        proved: Otherwise a Python function that cannot be read is taken to be 0 if its samples are.
    """
    structure, probe = structure_of(model._network), Probe.of(model)
    used = np.ones(len(model.controls), bool) if used is None else used
    x = np.where(empty.T[..., None], 0.0, sample_states(model, _SAMPLES)[:, None])
    rates = probe.rates(x.reshape(len(x), -1), np.tile(sample_times(model, _SAMPLES), len(empty)))
    # 0/0 in an empty group counts as 0.
    seen = (abs(rates.base) > 0) | (abs(rates.gain[used]) > 0).any(axis=0)
    live = np.asarray(seen.reshape(len(seen), -1, _SAMPLES).any(axis=2).T & asked)
    doubtful = np.flatnonzero((asked & ~live).any(axis=0))
    if not len(doubtful):
        return live
    x = [
        ZERO if gone.all() else Interval(0 * gone, np.where(gone, 0.0, most))
        for gone, most in zip(empty.T, _ceilings(model), strict=True)
    ]
    box = structure.box(probe.theta, x=x, t=_ALWAYS, u=[_ALWAYS if on else ZERO for on in used])
    for reaction in doubtful:
        if proved or reaction not in structure.unread:
            live[:, reaction] |= ~box.bounds(structure.rates[reaction]).is_zero
    return live & asked


def importing(model: Model) -> list[int]:
    """The reactions that may make infected when there are none."""
    network = model._network
    makes = (network.stoichiometry[:, network.is_infected] > 0).any(axis=1)
    fires = may_fire(model, network.is_infected[None], asked=np.atleast_2d(makes), proved=False)
    return np.flatnonzero(fires[0]).tolist()


def state_switches(model: Model, *, at_zero: bool = False, jumps: bool = False) -> list[Switch]:
    """The switches of the rates that the species can set off while all of them are present.

    With `at_zero` also those that happen as one runs out, such as I > 0. With `jumps` only
    those at which a rate may jump.
    """
    structure = structure_of(model._network)
    switches = [switch for switch in structure.switches if "species" in switch.roles]
    switches = [switch for switch in switches if switch.place.startswith("reaction")]
    switches = [switch for switch in switches if switch.jumps or not jumps]
    if not switches:
        return []
    x = [Interval(np.float64(0.0 if at_zero else _TRACE), most) for most in _ceilings(model)]
    box = structure.box(np.asarray(model._theta), x=x, t=_ALWAYS, u=[_ALWAYS] * len(model.controls))
    return [switch for switch in switches if switch.is_open(box)]


def _ceilings(model: Model) -> np.ndarray:
    """Only a switch can make a rate vanish for all counts up to some number."""
    if any("species" in switch.roles for switch in structure_of(model._network).switches):
        return ceilings(model)
    return np.full(len(model.species), np.inf)
