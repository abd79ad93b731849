"""Time reparametrisation, for unforced paths of many oscillations.

    dz = lead z' + the rest,     dh[k] = lead[k] - lead[k+1]

The period of an oscillation depends on its size, so a slight change of a path shifts its earlier
oscillations by a good part of a cycle. Added to the nodes, such a shift is far from linear. As a
change dh of the segments' durations, which is the same to first order, it is exact. Newton's method
then solves for the rest again, so the velocity z' need not be accurate.
"""

import functools

import numpy as np
from jaxtyping import Float

from .._dynamics.mesh import GAUSS_NODES
from .._dynamics.scheme import Flow
from .._types import Array
from .problem import Problem

_SMOOTHING = 2.0
"""Leads are averaged over about so many nodes, and fade out over twice as many."""
_SLOW = 1e-4
"""Where the squared speed is below this share of its greatest, the nodes keep their times."""
_MOST_DILATION = 0.4
_END_SLOPE = np.linalg.inv(np.vander(np.append(0.0, GAUSS_NODES) - 1))[-2, 1:]


def end_velocity(z: Float[Array, "state nodes"], flow: Flow) -> Float[Array, "state segments"]:
    """h z' at each segment's end: the change of the end per relative change of the duration."""
    return (_END_SLOPE[:, None, None] * (flow.inner - z[:, :-1])).sum(axis=0)


def dilation_for(
    problem: Problem, velocity: Float[Array, "state segments"], step: Float[Array, "state nodes"]
) -> Float[Array, " segments"]:
    """dh / h, for the part of a step that lies along the flow."""
    n, h = problem.system.size, np.where(problem.segments.h > 0, problem.segments.h, np.inf)
    # The tail does not oscillate, and its end condition belongs to a node and not to a time.
    last = np.where(problem.phase_node > 0, problem.phase_node, problem.count)
    fade = -np.expm1(-np.maximum(last - 1 - np.arange(len(h)), 0) / (2 * _SMOOTHING))
    velocity = velocity[:n] / h
    # In this metric an oscillation is about a circle, so the nodes keep their places on it.
    weighted = velocity / ((fade * velocity**2).sum(axis=1, keepdims=True) + 1e-300)
    reach = int(3 * _SMOOTHING)
    products = np.stack([(weighted * v).sum(axis=0) for v in (step[:n, 1:], velocity)])
    products = np.pad(products, ((0, 0), (reach, reach)))
    bell = np.exp(-((np.arange(-reach, reach + 1) / _SMOOTHING) ** 2) / 2)
    terms = (weight * products[:, i : i + len(h)] for i, weight in enumerate(bell))
    along, norm = functools.reduce(np.add, terms)
    lead = fade * along / (norm + _SLOW * norm.max() + 1e-300)
    return np.clip(-np.diff(lead, prepend=lead[0]) / h, -_MOST_DILATION, _MOST_DILATION)
