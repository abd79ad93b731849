"""A search's programs, each traced while those before it compile."""

import numpy as np

from .._compile import compiling_only
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_NODES, Segments
from .._dynamics.rollout import Feedback, rollout
from .._dynamics.scheme import advance, at_rest
from .riccati import Linearisation, sweep
from .variational import MOST_COLLOCATED, variation


def precompile(system: System) -> None:
    """Start them for one segment of no duration. The same programs take a mesh of any size."""
    n, controls = system.size, len(system.reduction.network.controls)
    segment = Segments(np.zeros(1), np.zeros(1), np.zeros((len(GAUSS_NODES), controls, 1)))
    z, row = np.ones((2 * n, 2)), np.ones((1, n))
    flow = at_rest(system, z)
    with compiling_only():
        advance(system, segment, z, flow.stages, 1)
    with compiling_only():
        sweep(Linearisation.of(z, flow, row, row), np.zeros((n, n + 1)), 1.0, system.infected)
    with compiling_only():
        rule = Feedback(row, np.zeros((1, n, n)), row, np.moveaxis(flow.stages, -1, 0))
        rollout(system, segment, row[0], rule, np.inf, row[0])
    if n <= MOST_COLLOCATED:
        with compiling_only():
            variation(system, segment, flow.inner)
