"""Which parameters the barrier, or the chance by a deadline, depends on most."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from .._barrier.api import barrier
from .._barrier.path import Path
from .._errors import InputError, SolveError
from .._finite.chance_methods import ChanceMethods
from .._finite.samples import chances_of, under
from .._model.model import Model
from .._model.schedule import Formulated, Schedule
from .._types import Scalar

STEP = 0.1
_MOST_CHANGED = 40


class Change(NamedTuple):
    """The chance with one parameter lower and higher by `STEP`; None where it cannot be so."""

    name: str
    lower: float | None
    higher: float | None
    size: float
    """The change from the one to the other."""
    error: float


def chance_changes(methods: ChanceMethods, used: str, chance: float) -> list[Change]:
    """For each parameter that is not derived, the largest first. `used` gave the `chance`."""
    process, model = methods.process, methods.process.model
    read = model._names_in_use(_names_in(process.given)) - _setting_the_season(model)
    names = [name for name, value in model._values.items() if value and name in read]
    if len(names) > _MOST_CHANGED:
        raise SolveError(f"there are {len(names)} parameters, and it tries {_MOST_CHANGED} at most")
    changed = {}
    for name in names:
        for sign in (-1, 1):
            other = model.with_parameters({name: model._values[name] * (1 + sign * STEP)})
            with contextlib.suppress(InputError):
                changed[name, sign] = under(process, other)
    if not changed:
        return []
    chances, errors = chances_of(methods, used, list(changed.values()))
    found = dict(zip(changed, chances.tolist(), strict=True))
    changes = [
        Change(
            name,
            *(found.get((name, -1)), found.get((name, 1))),
            size=found.get((name, 1), chance) - found.get((name, -1), chance),
            error=float(errors.max()),
        )
        for name in names
    ]
    return sorted(changes, key=lambda change: -abs(change.size))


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


def _names_in(schedule: Schedule | None) -> list[str]:
    parts = jax.tree.leaves(schedule, lambda part: isinstance(part, Formulated))
    return [name for p in parts if isinstance(p, Formulated) for name in p.expression.names]


def _setting_the_season(model: Model) -> set[str]:
    season = model._network.season
    return model._with_sources(() if season is None else season.names)
