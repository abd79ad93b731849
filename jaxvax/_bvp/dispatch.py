"""From the host to the compiled solver: pad, solve a batch, and read back once.

A mesh is padded to one of a few capacities, and its true length is data. So a search that changes
its mesh at every step compiles once or twice for each model.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._compile import cached_jit, is_sequential
from .._dynamics.mesh import Segments
from .._dynamics.radau import STAGES
from .._types import Array, on_host, stacked
from .boundary import Boundary
from .continuation import Progress, Strides, continuation
from .newton import Settings
from .problem import Problem

_LEAST_CAPACITY, _WIDE_CAPACITY = 512, 64
_LARGE = 2**21
"""Capacities grow fourfold while the Jacobians have fewer entries than this, and then twofold."""
_BATCH = 8
"""An accelerator takes so many solves at once."""
_CHEAP = 4000
"""A CPU takes them in turn, and solves so many unknowns in about the time of a call."""


class Job(NamedTuple):
    """One whole solve."""

    problem: Problem
    z: Float[Array, "state nodes"]
    settings: Settings
    strides: Strides = Strides()
    start: Boundary | None = None
    """The conditions that `z` satisfies, if they are to be continued to the problem's own."""
    stages: Float[Array, "stages state segments"] | None = None


def batch_size(z: Float[np.ndarray, "state nodes"]) -> int:
    """How many jobs like these nodes' to solve at once, if later ones may not be needed."""
    return int(np.clip(_CHEAP // z.size, 1, _BATCH)) if is_sequential() else _BATCH


def solve_all(jobs: Sequence[Job]) -> list[Progress]:
    """The results of jobs on one system, in NumPy."""
    counts = [job.z.shape[1] - 1 for job in jobs]
    capacity = capacity_for(max(jobs[0].problem.system.expected_segments, *counts), len(jobs[0].z))
    padded = [_padded(job, capacity) for job in jobs]
    if is_sequential():
        # Solves that overlap on a CPU can deadlock in the thread pool of LAPACK's batches.
        results = [on_host(_solve(job)) for job in padded]
    else:
        groups = [padded[i : i + _BATCH] for i in range(0, len(padded), _BATCH)]
        batches = [_solve_batch(stacked(group, _BATCH)) for group in groups]
        results = [
            jax.tree.map(lambda a, i=i: a[i], batch)
            for batch in jax.device_get(batches)
            for i in range(_BATCH)
        ]
    return [
        jax.tree.map(functools.partial(_trimmed, capacity - count), result)
        for result, count in zip(results, counts, strict=False)
    ]


def _continued(job: Job) -> Progress:
    start = job.problem._replace(boundary=job.start)
    return continuation(start, job.problem, job.z, job.settings, job.strides, job.stages)


_solve = cached_jit(_continued)


@cached_jit
def _solve_batch(jobs: Job) -> Progress:
    return jax.vmap(_continued)(jobs)


def capacity_for(count: float, state: int) -> int:
    """The least of the sizes that are compiled which holds so many segments."""
    capacity = _LEAST_CAPACITY if _LEAST_CAPACITY * state**2 < _LARGE / 8 else _WIDE_CAPACITY
    while capacity < count:
        capacity *= 4 if capacity * state**2 < _LARGE else 2
    return capacity


def padded_segments(segments: Segments, capacity: int, xp: Array = np) -> Segments:
    """The segments, and after them others of no duration."""
    return Segments(*(_lengthened(a, capacity, xp) for a in segments))


def padded_nodes(z: Float[Array, "state nodes"], capacity: int, xp: Array = np) -> Array:
    """The nodes, with the last one repeated."""
    return xp.concatenate([z, z[:, -1:] + xp.zeros(capacity + 1 - z.shape[1])], axis=1)


def _lengthened(a: Array, capacity: int, xp: Array = np) -> Array:
    return xp.concatenate([a, xp.zeros((*a.shape[:-1], capacity - a.shape[-1]))], axis=-1)


def _padded(job: Job, capacity: int) -> Job:
    """The job in the one structure, and with the types, that are compiled."""
    problem, size = job.problem, job.problem.system.size
    stiffness = np.zeros((size, 0)) if problem.stiffness is None else problem.stiffness
    problem = problem._replace(
        segments=padded_segments(problem.segments, capacity),
        stiffness=_lengthened(stiffness, capacity),
    )
    settings = job.settings._replace(reparametrise=bool(job.settings.reparametrise))
    stages = np.zeros((STAGES * problem.system.is_implicit, 2 * size, 0))
    job = job._replace(
        problem=problem,
        z=padded_nodes(job.z, capacity),
        settings=settings,
        start=job.start or problem.boundary,
        stages=_lengthened(stages if job.stages is None else job.stages, capacity),
    )
    return jax.tree.map(np.asarray, job)


def _trimmed(padding: int, a: np.ndarray) -> np.ndarray:
    return a[..., : a.shape[-1] - padding].copy() if a.ndim else a[()]
