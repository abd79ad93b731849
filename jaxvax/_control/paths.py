"""The action or the mean time as the optimiser's aim: every scenario's paths, solved at a point."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._barrier.chain import Chain
from .._barrier.correct import WORST_ERROR, Corrected, Target, correct
from .._barrier.delays import Delays, Pinned
from .._barrier.follow import Followed, dose_rates
from .._barrier.mean_time import Rate, log_mean_time, warm_pinned
from .._barrier.warm import after, follow_schedule, target_of
from .._barrier.warm_start import WarmStart
from .._compile import cached_jit, is_tracing
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_NODES, GAUSS_TO_POWERS, GAUSS_WEIGHTS, Segments
from .._model.model import Model
from .._model.schedule import Schedule
from .._status import Status
from .._types import Array, Scalar, on_host, pytree, stacked, static
from .extend import Orbit
from .problem import Measured, mapped

Starts = tuple[WarmStart, ...]
"""For each step of a route, a batch: each scenario's least path, and then any pinned paths."""
Paths = tuple[Corrected, ...]
"""The same, solved."""

_FEW_PATHS, _FEW_SOLVES = 4, 500
"""More paths, or more solves, repay compiling the whole solver. It is then five times as fast."""
FINE, ROUGH = 10.0, 0.05
"""A step is judged by changes in the twelfth digit, so its solves go so many times further than a
barrier's. A delayed path is only compared with another, and its error says how well."""
_BETWEEN = np.vander(np.linspace(-1, 1, 65), len(GAUSS_NODES)) @ GAUSS_TO_POWERS
_ODD = np.arange(len(GAUSS_NODES)) % 2 == 1
_RIPPLE = np.where(_ODD, -1 / GAUSS_WEIGHTS[_ODD].sum(), 1 / GAUSS_WEIGHTS[~_ODD].sum())


@pytree
class LongRun:
    """The `Aim` of a periodic schedule."""

    chain: Chain = static()
    """The steps of the route, of which each has a batch of paths."""
    by_mean_time: bool = static()
    """Whether ln(mean time) / N takes the place of the action."""
    probed: bool = static()
    """Whether the switching function is wanted."""

    def targets(
        self, models: Model, schedule: Schedule, numbers: Array, paths: Paths
    ) -> tuple[Target, ...]:
        def targets(batch: WarmStart) -> Target:
            rounds = len(batch.action) // len(jax.tree.leaves(models)[0])
            repeated = jax.tree.map(lambda a: jnp.concatenate([a] * rounds), models)
            return mapped(lambda model, start: target_of(model, schedule, start), repeated, batch)

        return tuple(map(targets, starts_of(paths)))

    def solve(
        self, paths: Paths, targets: tuple[Target, ...], steps: int = 0, finer: Scalar = FINE
    ) -> Paths:
        """The search has taken so many `steps` before."""
        starts = starts_of(paths)
        count = max(len(batch.action) for batch in starts)
        if is_tracing(starts, targets) or count > _FEW_PATHS or steps * count > _FEW_SOLVES:
            return _correct_compiled(starts, targets, finer)
        pairs = zip(*on_host((starts, targets)), strict=True)
        return tuple(_correct_in_turn(*pair) for pair in pairs)

    def probes(self, paths: Paths) -> Any:
        """For each step, on its path's mesh and on its attractor's."""
        runs = [(start.path, start.orbit) for start in starts_of(paths) if self.probed]
        return [tuple(np.zeros(run.layout.segments.dose.shape) for run in pair) for pair in runs]

    def measure(
        self, model: Model, schedule: Schedule, numbers: Array, paths: Paths, probes: Any
    ) -> Measured:
        def follow(path: Corrected, probe: Any) -> tuple[Followed, Pinned | None]:
            step = follow_schedule(model, schedule, path, probe)
            return step, warm_pinned(step.start, step.linearised) if self.by_mean_time else None

        batches, steps, rates = [], [], []
        for path, probe in zip(paths, probes or [None] * len(paths), strict=True):
            earlier = [rate.log_at(1.0) for rate in rates if rate]
            batch, figures = mapped(follow, after(earlier, path), probe)
            batches.append(batch)
            steps.append(jax.tree.map(lambda a: a[0], batch))
            rates.append(figures and _rate(figures))
        action, size = self.chain.action([step.action for step in steps]), model.parameters["N"]
        value = log_mean_time(self.chain, rates, size) / size if self.by_mean_time else action
        error, codes = sum(s.error for s in steps), jnp.array([b.status.code for b in batches])
        # A small step of a route needs fewer digits than the whole.
        enough = (codes == Status.inaccurate.code) & (error < WORST_ERROR * action)
        code = jnp.where(enough, Status.converged.code, codes).max()
        orbit = make_orbit(*steps[0].orbit)
        doses = sum(
            c * orbit.dose_rate[n] for n, c in zip(model.controls, model._costs, strict=True)
        )
        return Measured(value, value, action, error, code, orbit, doses * numbers[0], 0.0)

    def mean(self, values: Array) -> Scalar:
        return values.mean()

    def peak(self, values: Array) -> Scalar:
        return (_BETWEEN @ values.reshape(len(GAUSS_NODES), -1)).max()

    def ripple(self, orbit: Orbit) -> Array:
        return _RIPPLE.repeat(len(orbit.t) // len(_RIPPLE))


def starts_of(paths: Paths) -> Starts:
    """What the next solve sets out from."""
    return tuple(batch.start for batch in paths)


def unsolved(starts: Starts) -> Paths:
    """Warm starts in the form of solved paths."""

    def blank(start: WarmStart) -> Corrected:
        middles = [np.zeros(run.z[..., 1:].shape) for run in start.trajectories]
        inner = [a[:, None].repeat(len(GAUSS_NODES), axis=1) for a in middles]
        zeros = np.zeros(start.action.shape)
        return Corrected(start, inner, middles, zeros > 0, zeros, zeros.astype(np.int32))

    return tuple(map(blank, starts))


def _correct_in_turn(batch: WarmStart, targets: Target) -> Corrected:
    rows = (jax.tree.map(lambda a, i=i: a[i], (batch, targets)) for i in range(len(batch.action)))
    return stacked([correct(start, target, FINE) for start, target in rows])


@cached_jit
def _correct_compiled(starts: Starts, targets: tuple[Target, ...], finer: Scalar) -> Paths:
    paths: list[Corrected] = []
    solved = functools.partial(correct, finer=finer)
    for batch, target in zip(starts, targets, strict=True):
        paths.append(mapped(solved, after([each.error for each in paths], batch), target))
    return tuple(paths)


def _rate(paths: Pinned) -> Rate:
    """The rate from a least path and the pinned ones that follow it."""
    least, others = (jax.tree.map(lambda a, at=at: a[at], paths) for at in (0, slice(1, None)))
    return Rate(
        least.action, least.prefactor, Delays.at(least, others) if len(others.pin) else None
    )


def make_orbit(system: System, segments: Segments, inner: Array) -> Orbit:
    """A closed orbit, given at the Gauss nodes of its segments, as users see it."""
    network, (start, h, dose) = system.reduction.network, segments
    x = system.expand(system.to_x(inner.swapaxes(0, 1).reshape(inner.shape[1], -1)))
    known = set(range(len(x))) - set(system.reduction.passive)
    u = jnp.where(h > 0, dose / jnp.where(h > 0, h, 1.0), 0.0)
    doses = dose_rates(system, segments, inner)
    mean = GAUSS_WEIGHTS @ dose.sum(axis=2) / h.sum()
    return Orbit(
        t=(start + np.asarray(GAUSS_NODES)[:, None] * h).ravel(),
        weights=(GAUSS_WEIGHTS[:, None] * h / h.sum()).ravel(),
        x={name: x[i] for i, name in enumerate(network.species) if i in known},
        u={name: nonnegative(u[:, i].ravel()) for i, name in enumerate(network.controls)},
        dose_rate=dict(zip(network.controls, doses, strict=True)),
        mean_rate=dict(zip(network.controls, mean, strict=True)),
    )


def nonnegative(u: Array) -> Array:
    """A rate with its slope, but without rounding that leaves it under 0, where u^1.5 is NaN."""
    return u - jax.lax.stop_gradient(jnp.minimum(u, 0.0))


def restarted(paths: Paths, starts: Starts) -> Paths:
    """The paths, with other warm starts of the same shapes for the next solve."""
    return tuple(path._replace(start=start) for path, start in zip(paths, starts, strict=True))


def delayed(starts: Starts, turns: Scalar, tolerances: list[Scalar]) -> Starts:
    """The same nodes against later forcing, and with these tolerances on the phase."""
    pairs = zip(starts, tolerances, strict=True)
    return tuple(dataclasses.replace(s.advanced(turns), tolerance=t) for s, t in pairs)
