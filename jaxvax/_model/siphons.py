"""Siphons: sets of species that, once all are gone, no reaction makes again.

The infected are one. Hosts, vectors and single strains can be others, and each is a face of the
state space that a path may end on (Angeli, De Leenheer and Sontag, 2007). Sets are masks over the
species, and rates are probed, so this serves rates of any form.
"""

import numpy as np
from jaxtyping import Bool

from .checks import sample_states, sample_times
from .model import Model
from .probe import Probe

_SAMPLES = 12
"""States and times at which a rate must vanish."""


def largest_siphons(
    model: Model, within: Bool[np.ndarray, "sets species"], used: np.ndarray | None = None
) -> Bool[np.ndarray, "sets species"]:
    """The largest siphon inside each set. `used` masks the controls that are ever nonzero."""
    probe, makes, within = Probe.of(model), model._network.stoichiometry > 0, within.copy()
    x, t = sample_states(model, _SAMPLES), sample_times(model, _SAMPLES)
    changed = np.asarray(within.any(axis=1))
    while changed.any():
        states = np.where(within[changed].T[..., None], 0.0, x[:, None]).reshape(len(x), -1)
        rates = probe.rates(states, np.tile(t, changed.sum()))
        gain = rates.gain if used is None else rates.gain[used]
        # 0/0 in an empty group counts as 0.
        live = (abs(rates.base) > 0) | (abs(gain) > 0).any(axis=0)
        made = live.reshape(len(live), -1, _SAMPLES).any(axis=2).T @ makes & within[changed]
        within[changed] &= ~made
        changed[changed] = made.any(axis=1) & within[changed].any(axis=1)
    return within


def least_siphons(
    model: Model, wanted: np.ndarray, allowed: np.ndarray, absent: np.ndarray, used: np.ndarray
) -> list[Bool[np.ndarray, " species"]]:
    """For each `wanted` species that can die out, a least set of `allowed` ones that goes with it.

    The `absent` species are taken to be gone already.
    """
    known: dict[bytes, np.ndarray] = {}

    def parts(siphon: np.ndarray) -> np.ndarray:
        """The largest siphon that is left when each member in turn stays."""
        if siphon.tobytes() not in known:
            sets = siphon & ~np.eye(len(siphon), dtype=bool)[siphon]
            known[siphon.tobytes()] = largest_siphons(model, sets | absent, used) & ~absent
        return known[siphon.tobytes()]

    narrow, wide = largest_siphons(model, np.array([wanted, allowed]) | absent, used) & ~absent
    found: dict[bytes, np.ndarray] = {}
    for species in np.flatnonzero(wanted & wide):
        siphon = narrow if narrow[species] else wide
        while siphon.sum() > 1 and len(smaller := parts(siphon)[parts(siphon)[:, species]]):
            siphon = smaller[np.argmin(smaller.sum(axis=1))]
        found[siphon.tobytes()] = siphon
    return list(found.values())
