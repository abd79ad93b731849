"""Siphons: sets of species that, once all are gone, no reaction makes again.

The infected are one. Hosts, vectors and single strains can be others, and each is a face of the
state space that a path may end on (Angeli, De Leenheer and Sontag, 2007). Sets are masks over the
species.
"""

import numpy as np
from jaxtyping import Bool

from .liveness import may_fire
from .model import Model


def largest_siphons(
    model: Model,
    within: Bool[np.ndarray, "sets species"],
    used: np.ndarray | None = None,
    *,
    proved: bool = False,
) -> Bool[np.ndarray, "sets species"]:
    """The largest siphon inside each set. `used` and `proved` are as for `may_fire`."""
    makes, within = model._network.stoichiometry > 0, within.copy()
    changed = np.asarray(within.any(axis=1))
    while changed.any():
        sets = within[changed]
        made = may_fire(model, sets, used, asked=sets @ makes.T, proved=proved) @ makes & sets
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
