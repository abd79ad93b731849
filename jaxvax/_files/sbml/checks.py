"""Faults of an imported model that show only in its numbers.

SBML is written for differential equations, where one rate may stand for the difference of two
opposite flows. The drift is the same, but the noise, and so the barrier, is not.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from ..._model.checks import looks_like_fractions
from ..._model.model import Model
from ..._model.probe import Probe
from .jumps import HOW_TO_SPLIT

_MAX_EVALUATIONS = 3000
_REMEDY = (
    f"It is a net rate, which no jump process has. {HOW_TO_SPLIT}. "
    'A law that looks irreversible is split only by name, as in split = ["growth"]'
)


def check_imported(model: Model, reaction_ids: Sequence[str], *, units_given: bool) -> None:
    """Refuse net rates and unmarked fractions. The file's reactions come first, by id."""
    scale = float(model.parameters["N"])
    if not scale > 0:
        raise InputError(f"N, by default the initial total, is {scale:g}. Set a positive N")
    counts = np.asarray(model._initial_state) * scale
    for index in np.flatnonzero(~(np.isfinite(counts) & (counts >= 0))):
        raise InputError(f"the initial count of {model.species[index]} is {counts[index]:g}")
    if not units_given:
        _check_counts(counts, scale)
    _check_signs(model, reaction_ids)


def _check_counts(counts: Float[np.ndarray, " species"], scale: float) -> None:
    """Fractions read as counts would silently give the barrier of a population of 1."""
    if looks_like_fractions(counts, scale):
        raise InputError(
            f"the initial amounts add up to {counts.sum():.3g}, so they look like fractions of N. "
            'Under [model], set units = "fractions", or "counts" if they are not'
        )


def _check_signs(model: Model, reaction_ids: Sequence[str]) -> None:
    """Refuse a rate that is negative on the way from the initial state, or that runs backwards."""
    probe, network = Probe.of(model), model._network
    times, states = _trajectory(model, probe)
    rates = np.nan_to_num(probe.rates(states, times).base[: len(reaction_ids)], posinf=0, neginf=0)
    # The integrator's error may carry a rate that tends to zero just past it.
    size = abs(rates).max(axis=1, keepdims=True, initial=0)
    floor = -1e-6 * size - 1e-14 * size.max(initial=0)

    def label(index: int) -> str:
        return f"the rate of reaction {reaction_ids[index]!r} ({network.reactions[index].equation})"

    for step, index in np.argwhere((rates < floor).T).tolist():
        when = f"t = {times[step]:.4g} on the way from " if step else ""
        raise InputError(f"{label(index)} is negative at {when}the initial state. {_REMEDY}")
    some = np.linspace(0, len(times) - 1, 32).astype(int)
    for species, name in enumerate(network.species):
        emptied = np.where(np.arange(len(states))[:, None] == species, 0.0, states[:, some])
        negative = probe.rates(emptied, times[some]).base[: len(reaction_ids)] < floor
        consumes = network.stoichiometry[: len(reaction_ids), species] < 0
        for index in np.flatnonzero(consumes & negative.any(axis=1)).tolist():
            raise InputError(
                f"{label(index)} is negative when {name} runs out, so it is reversible. {_REMEDY}"
            )


def _trajectory(
    model: Model, probe: Probe
) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, "species steps"]]:
    """The uncontrolled flow from the initial state, as far as a fixed effort takes it."""
    from scipy.integrate import LSODA  # Slow to import, and most studies have no SBML.

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        return probe.rates(np.maximum(x, 0)[:, None], t).base[:, 0] @ model._network.stoichiometry

    start = np.asarray(model._initial_state)
    times, states = [0.0], [start]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A flow that fails or blows up just ends the search.
        warnings.simplefilter("ignore")
        solver = LSODA(drift, 0.0, start, 1e10, rtol=1e-9, atol=1e-14 * (start.max() or 1.0))
        while solver.status == "running" and solver.nfev < _MAX_EVALUATIONS:
            solver.step()
            if not abs(solver.y).max() < 1e6 * (1 + start.max()):
                break
            times.append(solver.t)
            states.append(np.maximum(solver.y, 0))
    return np.array(times), np.stack(states, axis=1)
