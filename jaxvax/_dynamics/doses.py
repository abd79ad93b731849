"""The doses that a closed orbit takes, where a pulse may be a round."""

import numpy as np
from jaxtyping import Float

from .._types import Array, namespace
from .mesh import GAUSS_NODES, GAUSS_TO_POWERS, GAUSS_WEIGHTS, Segments

_AT_START = (np.vander([-1.0], len(GAUSS_NODES)) @ GAUSS_TO_POWERS)[0]


def mean_doses(
    per_unit: Float[Array, "nodes controls segments"], segments: Segments, has_rounds: np.ndarray
) -> Float[Array, " controls"]:
    """Per head and unit time, from the doses at u = 1 at each Gauss node.

    A round of strength a takes 1 - exp(-a) times those at its start, since it gives each of the
    eligible one dose at most. It may be cut into several segments.
    """
    xp, (_, h, dose) = namespace(per_unit, segments), segments
    doses = xp.tensordot(GAUSS_WEIGHTS, per_unit * dose, 1)
    if has_rounds.any():
        part = xp.tensordot(GAUSS_WEIGHTS, dose, 1)
        in_round = (h == 0) & (part > 0) & has_rounds[:, None]
        begins = in_round & ~xp.pad(in_round[:, :-1], ((0, 0), (1, 0)))
        first = xp.maximum.accumulate(xp.where(begins, np.arange(len(h)), 0), axis=1)
        before = xp.cumsum(part, axis=1) - part
        given = xp.where(in_round, before - xp.take_along_axis(before, first, 1), 0.0)
        eligible = xp.take_along_axis(xp.tensordot(_AT_START, per_unit, 1), first, 1)
        doses = xp.where(in_round, -xp.expm1(-part) * xp.exp(-given) * eligible, doses)
    return doses.sum(axis=1) / h.sum()
