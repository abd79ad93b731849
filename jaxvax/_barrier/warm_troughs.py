"""The asymptotic chance as a pure function of the model, the schedule and the deadline.

Its paths are followed as a barrier's are. The action's derivatives come from the envelope theorem,
and the amplitude's from the variational equation, so nothing is differentiated through Newton's
method.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._bvp.derivatives import path_points
from .._bvp.fluctuations import fluctuations
from .._bvp.variational import Variation, variation
from .._compile import is_sequential
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import Segments
from .._model.drive import Drive
from .._status import Status
from .._types import Array, Scalar, pytree, stacked, static
from .candidate import Candidate
from .correct import Target, correct
from .follow import follow
from .troughs import LogChance, combined, figures_of, left_over
from .warm_start import WarmStart

_LEAST_CAPACITY = 64
"""Meshes are padded to a power of two, and to at least this, so that little is compiled."""


@pytree
class WarmPaths:
    """The paths of an earlier result, along the first axis of `starts`."""

    starts: WarmStart
    drive: Drive
    missed: Scalar
    """The part of the relative error that is not these paths' own."""
    periodic: bool = static()

    @classmethod
    def of(cls, paths: Sequence[Candidate], missed: float, periodic: bool) -> "WarmPaths":
        """From solved paths."""
        largest = max(path.trajectory.size for path in paths)
        capacity = max(_LEAST_CAPACITY, 2 ** int(np.ceil(np.log2(largest))))
        starts = stacked([WarmStart.from_counts(path, capacity) for path in paths])
        return cls(starts, paths[0].trajectory.drive.stripped(), np.asarray(missed), periodic)


def follow_all(
    guess: WarmPaths, system: System, drive: Drive, origin: Array, size: Scalar
) -> tuple[LogChance, Scalar, Scalar, WarmPaths]:
    """The figures on the guess's paths; whether they were solved, and valid; and the new guess."""

    def one(start: WarmStart) -> tuple[LogChance, Scalar, Scalar, WarmStart]:
        corrected = correct(start, Target.of(start, system, drive, origin))
        followed = follow(corrected, system, drive, counts=origin)
        _, segments, ends, solved, *_ = followed.linearised
        nodes, inner = path_points(system, segments, ends, solved)
        found = fluctuations(_variation(system, segments, inner), start.plane)
        log_chance, error = figures_of(
            system, nodes, size, followed.action, followed.error, found.log_amplitude
        )
        # A path that was left short of the deadline must still have nothing to gain from going on.
        error += jnp.where(start.path.mesh.length < 1, left_over(system, nodes, size), 0.0)
        converged = followed.status != Status.not_converged
        converged &= (found.sign > 0) & jnp.isfinite(log_chance)
        return (
            LogChance(log_chance, error),
            converged,
            followed.status != Status.invalid,
            followed.start,
        )

    figures, converged, valid, starts = jax.lax.map(one, jax.lax.stop_gradient(guess.starts))
    total, error = combined(figures)
    new = jax.lax.stop_gradient(WarmPaths(starts, drive.stripped(), guess.missed, guess.periodic))
    return (
        LogChance(total, jax.lax.stop_gradient(error) + new.missed),
        converged.all(),
        valid.all(),
        new,
    )


def _variation(system: System, segments: Segments, inner: Array) -> Variation:
    """On a CPU, one segment at a time.

    A gradient also inverts a batch of matrices, and XLA runs the two at once. Each batch waits for
    the thread pool from within it, so with two cores they deadlock.
    """
    if not is_sequential():
        return variation(system, segments, inner)
    each = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], (segments, inner))
    return jax.tree.map(lambda a: a[:, 0], jax.lax.map(lambda one: variation(system, *one), each))
