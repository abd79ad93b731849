"""Which parameters the barrier depends on most."""

import jax
import numpy as np

from .._barrier.api import barrier
from .._barrier.path import Path
from .._errors import SolveError
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import Scalar


def elasticities(path: Path, schedule: Schedule | None) -> dict[str, float]:
    """d ln(N s) / d ln(parameter) with the schedule held fixed, largest first.

    Derived parameters follow the others. Those that set the season are left out under a periodic
    schedule, whose period would no longer fit it.

    Raises:
        SolveError: If the warm solve, which has the gradient, does not repeat the path.
    """
    model = path._model
    held = _setting_the_season(model) if schedule is not None and schedule._varies else set()
    values = {name: value for name, value in model._values.items() if name not in held}

    def height(values: dict[str, Scalar]) -> Scalar:
        return barrier(model.with_parameters(values), schedule, guess=path).barrier

    value, gradient = jax.jit(jax.value_and_grad(height))(values)
    if not np.isclose(value, path.barrier, rtol=1e-5, atol=0):
        raise SolveError("the warm solve did not repeat the path, so there is no gradient")
    found = {name: float(gradient[name] * values[name] / value) for name in values}
    finite = [item for item in found.items() if np.isfinite(item[1])]
    return dict(sorted(finite, key=lambda item: -abs(item[1])))


def _setting_the_season(model: Model) -> set[str]:
    season = model._network.season
    names = set() if season is None else set(season.names)
    for name, formula in reversed(model._derived):
        names |= formula.names if name in names else set()
    return names
