"""The sums of species that no reaction changes."""

import functools
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .model import Model

Law = tuple[float, ...]


def ceilings(model: Model) -> Float[np.ndarray, " species"]:
    """The most that conserved totals allow of each species, as a fraction of N, or infinity."""
    changes, initial = model._network.stoichiometry, model._initial_state
    found = conservation_laws(tuple(map(tuple, changes)), tuple(range(changes.shape[1])))[1]
    laws = np.reshape(found, (-1, changes.shape[1]))
    if initial is None and not (len(laws) == 1 and set(laws[0]) <= {0.0, 1.0}):
        return np.full(changes.shape[1], np.inf)
    laws = laws[(laws >= 0).all(axis=1)]
    # A formula for a count is rounded, which can add half an individual.
    totals = np.ones(1) if initial is None else laws @ (initial + 0.5 / model.parameters["N"])
    ratios = totals[:, None] / np.where(laws > 0, laws, np.nan)
    return np.fmin.reduce(ratios, axis=0, initial=np.inf)


@functools.lru_cache(maxsize=64)
def conservation_laws(
    changes: tuple[tuple[int, ...], ...], order: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[Law, ...]]:
    """The null space by exact elimination. Species late in `order` become the tied ones."""
    if not changes:
        raise InputError("every rate is 0, so nothing ever happens. Check the parameters")
    pivots: dict[int, dict[int, Fraction]] = {}
    rows = [{s: Fraction(int(row[s])) for s in order if row[s]} for row in dict.fromkeys(changes)]
    for species in order:
        pivot = next((row for row in rows if species in row), None)
        if pivot is None:
            continue
        rows.remove(pivot)
        pivot = {s: value / pivot[species] for s, value in pivot.items()}
        for row in (*rows, *pivots.values()):
            factor = row.get(species, 0)
            for s, value in pivot.items() if factor else ():
                row[s] = row.get(s, 0) - factor * value
                if not row[s]:
                    del row[s]
        pivots[species] = pivot
    tied = tuple(int(s) for s in order if s not in pivots)
    laws = np.eye(len(changes[0]))[list(tied)]
    for law, species in zip(laws, tied, strict=True):
        for other, row in pivots.items():
            law[other] = -float(row.get(species, 0)) + 0.0
    return tied, tuple(map(tuple, laws.tolist()))
