"""The species that left the solve, put back along a finished trajectory."""

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.mesh import COLLOCATION, GAUSS_NODES, GAUSS_WEIGHTS
from .._model.model import Model

_STAGES = len(GAUSS_NODES)


def gauss_times(trajectory: MeshTrajectory) -> Float[np.ndarray, "gauss segments"]:
    """The times of the Gauss nodes."""
    t, h, _ = trajectory.layout.segments
    return t + np.maximum(h * GAUSS_NODES[:, None], trajectory.system.margin)


def with_passive(
    model: Model, trajectory: MeshTrajectory, start: np.ndarray | None = None
) -> tuple[Float[np.ndarray, "species nodes"], Float[np.ndarray, " species"]]:
    """All species at the nodes, and their time averages.

    Without `start` the trajectory is a closed orbit and the passive species are periodic on it.
    One that only accumulates, such as a death toll, has no such state and is NaN.
    """
    system = trajectory.system
    passive = list(system.reduction.passive)
    x = system.expand(system.to_x(trajectory.z))
    inner = np.stack([system.expand(system.to_x(z)) for z in trajectory.flow.inner])
    if passive:
        initial = model._initial_state
        values = np.zeros((_STAGES, len(passive), inner.shape[-1]))
        values += 1e-3 if start is None else np.nan_to_num(start[passive, None])
        for _ in range(30):
            inner[:, passive] = values
            maps, stages = _collocate(trajectory, inner)
            first = _periodic(maps, trajectory, initial) if start is None else start[passive]
            nodes = [np.append(np.nan_to_num(first), 1.0)]
            for step in maps:
                nodes.append(step @ nodes[-1])
            previous, values = values, np.einsum("mqij,mj->qim", stages, np.array(nodes[:-1]))
            x[passive] = np.where(np.isnan(first)[:, None], np.nan, np.array(nodes)[:, :-1].T)
            if np.allclose(values, previous, rtol=1e-10, atol=1e-14 * abs(values).max()):
                break
        inner[:, passive] = values
    h = trajectory.layout.segments.h
    mean = np.tensordot(GAUSS_WEIGHTS, inner, axes=1) @ h / h.sum()
    return x, np.where(np.isnan(x[:, 0]), np.nan, mean)


def _collocate(trajectory: MeshTrajectory, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Affine maps from each segment's first node to its last, and to its Gauss nodes.

    Gauss collocation is implicit, so a passive species may be faster than the mesh.
    """
    system, (_, h, dose) = trajectory.system, trajectory.layout.segments
    passive, count = list(system.reduction.passive), len(h)
    size = len(passive)
    change = system.reduction.network.stoichiometry[:, passive].T.astype(float)
    slopes, sources = [], []
    for q, t in enumerate(gauss_times(trajectory)):
        (w0, d0), (w1, d1) = (system.probe.slopes(inner[q], t, u) for u in (0.0, dose[q]))
        tilt = np.exp(system.reduction.change @ trajectory.flow.inner[q, system.size :])
        events, pull = (h - 1) * w0 + w1, ((h - 1) * d0 + d1)[:, passive]
        slope = np.einsum("ir,rjm->mij", change, np.nan_to_num(pull) * tilt[:, None])
        slopes.append(slope)
        sources.append((change @ np.nan_to_num(events * tilt)).T)
        sources[-1] -= np.einsum("mij,jm->mi", slope, inner[q, passive])
    slope, source = np.stack(slopes, axis=1), np.stack(sources, axis=1)
    coupling = np.einsum("qr,mrij->mqirj", COLLOCATION, slope).reshape(count, _STAGES * size, -1)
    right = np.zeros((count, _STAGES, size, size + 1))
    right[..., :size], right[..., size] = np.eye(size), COLLOCATION @ source
    stages = np.linalg.solve(np.eye(_STAGES * size) - coupling, right.reshape(count, -1, size + 1))
    stages = stages.reshape(right.shape)
    velocity = slope @ stages
    velocity[..., size] += source
    maps = np.tile(np.eye(size + 1), (count, 1, 1))
    maps[:, :size] += np.einsum("q,mqij->mij", GAUSS_WEIGHTS, velocity)
    return maps, stages


def _periodic(
    maps: np.ndarray, trajectory: MeshTrajectory, initial: np.ndarray | None
) -> np.ndarray:
    """The fixed point of a turn. What a turn leaves free stays at its initial value."""
    turn = np.eye(maps.shape[1])
    for step in maps:
        turn = step @ turn
    passive = list(trajectory.system.reduction.passive)
    origin = np.zeros(len(passive)) if initial is None else np.asarray(initial)[passive]
    decay, gain = np.eye(len(passive)) - turn[:-1, :-1], turn[:-1, -1]
    fixed = origin + np.linalg.lstsq(decay, gain - decay @ origin, rcond=1e-13)[0]
    drifting = abs(decay @ fixed - gain) > 1e-7 * (abs(gain) + abs(decay) @ abs(fixed)) + 1e-300
    return np.where(drifting, np.nan, fixed)
