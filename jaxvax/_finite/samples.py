"""The chance under many values of the parameters, within one allowance of work."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError, SolveError
from .._model.model import Model
from .chance_methods import PRECISION, ChanceMethods
from .choice import ALLOWANCE
from .leaper import Leaper
from .passage import outcomes
from .process import Process, process_until
from .simulator import Simulator
from .work import Work

_MOST_SAMPLES = 200
"""For each unit of effort. Laying one out takes some milliseconds."""
_RUNS = 256
_SHARE = 0.5
"""Of the allowance of `auto`."""
_QUANTILES = ("0.05", "0.5", "0.95")


def over_samples(
    methods: ChanceMethods, used: str, models: Sequence[Model]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The JSON figures of the samples, and any warning. `used` gave the study's own chance."""
    most = math.ceil(_MOST_SAMPLES * max(methods.effort, 1.0))
    taken = np.unique(np.linspace(0, len(models) - 1, min(len(models), most)).round().astype(int))
    chances, errors = chances_of(methods, used, [under(methods.process, models[i]) for i in taken])
    figures = {
        "count": len(taken),
        "mean": float(chances.mean()),
        "quantiles": {share: float(np.quantile(chances, float(share))) for share in _QUANTILES},
        "least": float(chances.min()),
        "greatest": float(chances.max()),
        "error": float(errors.max()),
    }
    thinned = f"Only {len(taken)} of the {len(models)} samples were used. More `effort` takes more."
    return figures, (thinned,) * (len(taken) < len(models))


def under(process: Process, model: Model) -> Process:
    """The same schedule, deadline and goal with other values of the parameters."""
    return process_until(model, process.given, process.period or 0.0, criterion=process.criterion)


def chances_of(
    methods: ChanceMethods, used: str, processes: list[Process]
) -> Float[np.ndarray, "2 models"]:
    """The chance and its error for each of some variants of the process of `methods`.

    They take the method that was `used` for that, if it is exact or precise for all of them and
    fits the allowance. Otherwise they are simulated together.
    """
    failure = "the samples did not fit the allowance of work. Raise `effort`, or give fewer"
    work = Work(_SHARE * ALLOWANCE * methods.effort, failure)
    if used in ("master", "branching"):
        with contextlib.suppress(InputError, SolveError):
            part = work.part(work.limit)
            return np.transpose([_solved(methods, each, used, part) for each in processes])
        work = Work(work.limit, failure)
    kind = Simulator if used == "simulate" else methods.cheaper_kind(0, 0)
    return _simulated(kind, processes, methods, work)


def _solved(methods: ChanceMethods, process: Process, method: str, work: Work) -> list[float]:
    own = ChanceMethods(process, methods.precision, effort=methods.effort, points=methods.points)
    chance = getattr(own, method)(work)
    if chance.error > 0.4 * (methods.precision or PRECISION):
        raise SolveError("the branching process does not suit every sample")
    return [chance.curve[-1], chance.error]


def _simulated(
    kind: type[Simulator], processes: list[Process], methods: ChanceMethods, work: Work
) -> Float[np.ndarray, "2 models"]:
    """Rounds of runs for all of them, until the mean is known and each is known well enough."""
    rng, precision = np.random.default_rng(np.append(methods.seed, 1)), methods.precision
    simulators, batches = [kind(process, rng, work) for process in processes], []
    count = min(_RUNS, simulators[0].batch) if kind is Leaper else simulators[0].batch
    wanted = 25 / (precision or PRECISION) ** 2 / min(len(processes), 10)
    while True:
        spent = work.spent
        batches.append(outcomes(simulators, count))
        if len(batches) * count >= wanted or work.left < 1.5 * (work.spent - spent):
            values = np.concatenate(batches, axis=1)
            variances = np.maximum(values.var(axis=1), 1 / values.shape[1])
            return np.array([values.mean(axis=1), np.sqrt(variances / values.shape[1])])
