"""The action of a discrete path, and the errors of its mesh and of its window.

    s = p[0] . (x[0] - x_A) / 2 + sum_k (integral of p . dx - H dt over segment k)
        + sum_k p[k+1] . (x[k+1] - x at the end of segment k) - p[M] . x[M]

The first term is the action before the window, where the flow is linear. The last is the action
after it, where the few infected die out with the chance exp(N p . x). The sum over the gaps makes s
stationary in the nodes, so its error is the square of theirs. These functions serve NumPy and JAX.
"""

from jaxtyping import Float

from .._dynamics.hamiltonian import System
from .._dynamics.scheme import Flow
from .._types import Array, Scalar, namespace
from .boundary import Terminal

_SADDLE_MARGIN = 100.0
"""The action left at a saddle is of second order in p. This factor covers its coefficient."""


def total_action(
    system: System,
    z: Float[Array, "state nodes"],
    flow: Flow,
    origin: Float[Array, " kept"],
    end: Terminal,
) -> Scalar:
    """s, for a path from the attractor's state `origin`."""
    n, k = system.size, system.infected
    gaps = system.stretch(z[:n, 1:]) * (z[:n, 1:] - flow.end[:n])
    after = -z[n : n + k, -1] @ system.to_x(z[:, -1])[:k] * end.extinct
    inside = flow.action.sum() + (z[n:, 1:] * gaps).sum()
    return action_before(system, z[:, 0], origin) + inside + after


def action_before(
    system: System, z: Float[Array, " state"], origin: Float[Array, " kept"]
) -> Scalar:
    """The action before the window. It is quadratic, which leaves a cubic error."""
    return z[system.size :] @ (system.to_x(z) - system.to_x(origin)) / 2


def share_after(
    system: System, z: Float[Array, "state nodes"], end: Terminal, action: Scalar
) -> Scalar:
    """A bound on the action that the window's end misses, as a share of `action`."""
    xp, n, k = namespace(z), system.size, system.infected
    last_cases = abs(z[n : n + k]).max(axis=1) @ xp.exp(z[:k, -1]) / abs(action)
    force = abs(z[n:] * system.stretch(z[:n].max(axis=1, keepdims=True)))
    return xp.where(
        end.extinct, last_cases, _SADDLE_MARGIN * (force[:, -1].max() / force.max()) ** 2
    )


def local_errors(
    system: System, z: Float[Array, "state nodes"], flow: Flow
) -> Float[Array, " segments"]:
    """Each segment's share of the action's error, from the solver's own estimate."""
    n = system.size
    if system.is_implicit:
        return flow.action_error  # The scheme is variational, so only its quadrature errs.
    drift = z[n:, 1:] * system.stretch(z[:n, 1:]) * flow.end_error[:n]
    return abs(flow.action_error - drift.sum(axis=0))
