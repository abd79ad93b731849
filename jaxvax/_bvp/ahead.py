"""The programs of a path, compiled in other threads while a command finds the attractor.

Each is called on one segment of no duration. Whether a model is stiff shows only at its steady
state. Most are not, so these are the explicit solver's, and only a small model's, which cost little
if they are not used.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from .._compile import compiler_threads
from .._dynamics.hamiltonian import WIDE, System
from .._dynamics.mesh import GAUSS_NODES, Segments
from .._dynamics.rollout import Rule, rollout
from .._dynamics.scheme import EXPLICIT, advance, at_rest
from .._errors import InputError
from .._model.drive import make_drive
from .._model.model import Model
from .._model.reduction import reduce_model
from .._model.schedule import Schedule
from .riccati import Linearisation, sweep
from .variational import variation


@contextlib.contextmanager
def compiling_ahead(model: Model, schedule: Schedule | None) -> Iterator[None]:
    """While this lasts. A fault in the model is left for the search to report."""
    threads = compiler_threads()
    try:
        with contextlib.suppress(InputError):
            reduction = reduce_model(model, make_drive(model, schedule).mean() > 0)
            if reduction.size <= WIDE:
                _submit(threads, System.of(model, reduction, EXPLICIT))
        yield
    finally:
        threads.shutdown(cancel_futures=True)


def _submit(threads: Executor, system: System) -> None:
    n, controls = system.size, len(system.reduction.network.controls)
    segment = Segments(np.zeros(1), np.zeros(1), np.zeros((len(GAUSS_NODES), controls, 1)))
    z, row = np.ones((2 * n, 2)), np.ones((1, n))
    flow = at_rest(system, z)
    rule = Rule(row, np.ones((1, n, n)), row, np.moveaxis(flow.stages, -1, 0))
    threads.submit(advance, system, segment, z, flow.stages, 1)
    threads.submit(rollout, system, segment, row[0], rule, np.inf, row[0])
    threads.submit(sweep, Linearisation.of(z, flow, row, row), np.ones((n, n + 1)), 0.0, n)
    threads.submit(variation, system, segment, flow.inner)
