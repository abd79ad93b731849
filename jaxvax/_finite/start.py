"""Where a population lives, which places truncations and first states but sets no result."""

import numpy as np
import scipy.integrate
from jaxtyping import Float

from .._attractors.survey import endemic_state
from .._errors import SolveError
from .._model.checks import sample_times
from .._model.model import Model
from .._model.probe import Probe
from .._model.reduction import Reduction
from .._model.schedule import Schedule

_MAX_STEPS = 2000


def typical_state(
    model: Model, schedule: Schedule | None, reduction: Reduction, mean_control: np.ndarray
) -> tuple[Float[np.ndarray, " species"], bool]:
    """Fractions of N on the endemic attractor, or without infection; and whether it is endemic."""
    try:
        state = endemic_state(model, schedule)
    except SolveError:
        # A limit cycle or chaos has no barrier, but it has a lifetime.
        return _averaged_flow(model, reduction, mean_control, infected=0.01), True
    if state is None:
        return _averaged_flow(model, reduction, mean_control, infected=0.0), False
    return np.asarray(state), True


def _averaged_flow(
    model: Model, reduction: Reduction, u: np.ndarray, infected: float
) -> Float[np.ndarray, " species"]:
    """Where the mean field goes in a while, with the seasons and the schedule averaged."""
    probe, offset = Probe.of(model), np.asarray(reduction.offset(model))
    times, initial = sample_times(model, 16), model._initial_state
    if initial is None:
        first = np.full(reduction.size, 0.5 / len(offset))
    else:
        first = np.asarray(initial)[list(reduction.kept)]
    first[: reduction.infected] = infected

    def velocity(_: float, y: np.ndarray) -> np.ndarray:
        x = np.maximum(offset + reduction.embedding @ y, 0)
        return np.nan_to_num(probe.rates(x[:, None], times, u).given).mean(1) @ reduction.change

    solver = scipy.integrate.LSODA(velocity, 0.0, first, 1e9, rtol=1e-5, atol=1e-9)
    last = first
    for _ in range(_MAX_STEPS):
        if solver.status != "running" or not abs(solver.y).max() < 1e6:
            break
        last = solver.y.copy()
        solver.step()
    return np.maximum(offset + reduction.embedding @ last, 0)
