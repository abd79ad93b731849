"""Which parameters the barrier, or the chance by a deadline, depends on most."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from .._barrier.api import barrier
from .._barrier.path import Path
from .._errors import InputError, SolveError
from .._finite.chance_methods import ChanceMethods
from .._finite.process import process_until
from .._finite.samples import chances_under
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
    read = _read(model, process.given) - _setting_the_season(model)
    names = [name for name, value in model._values.items() if value and name in read]
    if len(names) > _MOST_CHANGED:
        raise SolveError(f"there are {len(names)} parameters, and it tries {_MOST_CHANGED} at most")
    models = {}
    for name in names:
        for sign in (-1, 1):
            other = model.with_parameters({name: model._values[name] * (1 + sign * STEP)})
            with contextlib.suppress(InputError):
                process_until(other, process.given, process.period or 0.0)
                models[name, sign] = other
    if not models:
        return []
    chances, errors = chances_under(methods, used, list(models.values()))
    found = dict(zip(models, chances.tolist(), strict=True))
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


def _read(model: Model, schedule: Schedule | None) -> set[str]:
    """The names that the chance can depend on."""
    network, is_formula = model._network, lambda part: isinstance(part, Formulated)
    formulas = [*filter(None, network.efficacies), *dict(model._initial).values()]
    formulas += [p.expression for p in filter(is_formula, jax.tree.leaves(schedule, is_formula))]
    return _with_sources(model, set().union(*network.reads, *(f.names for f in formulas)))


def _setting_the_season(model: Model) -> set[str]:
    season = model._network.season
    return _with_sources(model, set() if season is None else set(season.names))


def _with_sources(model: Model, names: set[str]) -> set[str]:
    """With the parameters that any derived ones among them follow."""
    for name, formula in reversed(model._derived):
        names |= formula.names if name in names else set()
    return names
