"""Optimal control of disease extinction.

Importing jaxvax turns on float64 in JAX. This file shows the whole public interface. Each
name is imported on first use, so that `jaxvax --help` starts without JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
# By default the first process to use a GPU takes three quarters of its memory, and leaves a sweep's
# workers too little. JAX reads this as its backend starts, which `load` already makes it do.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

if TYPE_CHECKING:
    from . import plot as plot
    from ._attractors.states import States as States
    from ._attractors.states import states as states
    from ._barrier.api import barrier as barrier
    from ._barrier.path import Path as Path
    from ._batch import batch as batch
    from ._control.descent import Descent as Descent
    from ._control.extend import Constraint as Constraint
    from ._control.extend import Family as Family
    from ._control.extend import Orbit as Orbit
    from ._control.journal import Progress as Progress
    from ._control.optimum import Interrupted as Interrupted
    from ._control.optimum import Optimum as Optimum
    from ._control.switching import Certificate as Certificate
    from ._deadline.plan import Plan as Plan
    from ._dynamics.flow import Trajectory as Trajectory
    from ._dynamics.flow import flow as flow
    from ._dynamics.flow import hamiltonian as hamiltonian
    from ._errors import InputError as InputError
    from ._errors import SolveError as SolveError
    from ._files.study import Study as Study
    from ._files.study import load as load
    from ._finite.chance import Probability as Probability
    from ._finite.lifetime import Lifetime as Lifetime
    from ._finite.lifetime import last_stretches as last_stretches
    from ._finite.lifetime import lifetime as lifetime
    from ._finite.probability import probability as probability
    from ._finite.stretches import Stretches as Stretches
    from ._model.budget import Budget as Budget
    from ._model.budget import Robust as Robust
    from ._model.goal import Surveillance as Surveillance
    from ._model.model import Model as Model
    from ._model.reaction import Reaction as Reaction
    from ._model.schedule import Campaign as Campaign
    from ._model.schedule import Poisson as Poisson
    from ._model.schedule import Pulse as Pulse
    from ._model.schedule import Schedule as Schedule
    from ._model.schedule import Steps as Steps
    from ._model.table import Table as Table
    from ._optimize.descent import descent as descent
    from ._optimize.optimize import optimize as optimize
    from ._response.noise import ExtinctionFactor as ExtinctionFactor
    from ._response.noise import Gaussian as Gaussian
    from ._response.noise import extinction_factor as extinction_factor
    from ._response.response import Response as Response
    from ._response.response import response as response
    from ._results.store import StoredResult as StoredResult
    from ._results.store import load_result as load_result
    from ._results.store import save_result as save_result
    from ._status import Status as Status
    from ._sweep.sweep import sweep as sweep

_PUBLIC = {
    "_errors": ("InputError", "SolveError"),
    "_status": ("Status",),
    "_batch": ("batch",),
    "_model.model": ("Model",),
    "_model.reaction": ("Reaction",),
    "_model.table": ("Table",),
    "_model.schedule": ("Schedule", "Pulse", "Campaign", "Steps", "Poisson"),
    "_model.budget": ("Budget", "Robust"),
    "_model.goal": ("Surveillance",),
    "_attractors.states": ("states", "States"),
    "_dynamics.flow": ("hamiltonian", "flow", "Trajectory"),
    "_barrier.api": ("barrier",),
    "_barrier.path": ("Path",),
    "_optimize.optimize": ("optimize",),
    "_deadline.plan": ("Plan",),
    "_control.optimum": ("Optimum", "Interrupted"),
    "_control.switching": ("Certificate",),
    "_control.journal": ("Progress",),
    "_control.extend": ("Constraint", "Family", "Orbit"),
    "_control.descent": ("Descent",),
    "_optimize.descent": ("descent",),
    "_response.response": ("response", "Response"),
    "_response.noise": ("extinction_factor", "ExtinctionFactor", "Gaussian"),
    "_finite.lifetime": ("lifetime", "Lifetime", "last_stretches"),
    "_finite.stretches": ("Stretches",),
    "_finite.probability": ("probability",),
    "_finite.chance": ("Probability",),
    "_files.study": ("load", "Study"),
    "_results.store": ("save_result", "load_result", "StoredResult"),
    "_sweep.sweep": ("sweep",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = list(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxvax' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
