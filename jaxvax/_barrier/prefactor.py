"""The rate at which a path is taken, with its prefactor.

    rate = A sqrt(N (k + s_ll) / 2 pi) |dl/dt| exp(-N a) I0(N a) exp(-N s)

A path can be shifted in time, so a weight exp(-N k (l - l0)^2 / 2) holds one logarithm l at one
node, and A is the amplitude with that weight. The rate is then summed over the shifts, and does not
depend on k. With forcing, the action rises with the shift t as a (1 - cos(2 pi t / T)), where a
follows from the curvature s_ll. So the formula runs from constant rates (a = 0) to an isolated path
(N a large). Between the two, `delays.py` corrects it for the other harmonics.

A path that ends at a saddle must also cross it. That takes the further factor 1/sqrt(2 pi N p . C
p) at the last node, which gives the Eyring-Kramers law. These functions serve NumPy and JAX.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jaxtyping import Float

from .._attractors.passive import gauss_times
from .._bvp.fluctuations import Fluctuations, fluctuations, response
from .._bvp.trajectory import MeshTrajectory
from .._bvp.variational import Variation
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_WEIGHTS
from .._types import Array, Scalar, namespace

_ONE_PERSON = 1e-6
"""The share of N at which rates are differenced for their term in 1/N."""


class Prefactor(NamedTuple):
    """rate = exp(log_factor) N^power exp(-N a) I0(N a) exp(-N s)."""

    log_factor: Scalar
    power: Scalar
    amplitude: Scalar
    """a, the Melnikov amplitude."""
    speed: Scalar
    """dl/dt, as the path is delayed."""

    def times(self, log_factor: Scalar) -> "Prefactor":
        """The same with a further factor, given by its logarithm."""
        return self._replace(log_factor=self.log_factor + log_factor)

    def log_rate(self, action: Scalar, size: Scalar) -> Scalar:
        """The logarithm of the rate in a population of some size."""
        xp = namespace(self, action, size)
        bessel = (scipy.special if xp is np else jax.scipy.special).i0e(size * self.amplitude)
        return self.log_factor + self.power * xp.log(size) + xp.log(bessel) - size * action


class Held(NamedTuple):
    """A path with the weight that holds its phase."""

    system: System
    z: Float[Array, "state nodes"]
    variation: Variation
    node: Scalar
    coordinate: Scalar
    action: Scalar
    """s, which also serves as k."""
    to_saddle: bool
    least: float = 0.0
    """If they go to a saddle, the fluctuations end before this share of the largest momentum."""

    @property
    def kicks(self) -> Float[Array, "segments kept"]:
        """dl/dx at the held node, and 0 elsewhere."""
        xp, (n, count) = namespace(self), (self.system.size, self.z.shape[1] - 1)
        where = (np.arange(count) == self.node - 1)[:, None] & (np.arange(n) == self.coordinate)
        return where * xp.exp(-xp.asarray(self.z)[self.coordinate, self.node])

    @property
    def last(self) -> Scalar:
        """The node at which the fluctuations end.

        A path is made to end exactly at its saddle, which turns its last momenta off the normal.
        """
        xp, count = namespace(self), self.z.shape[1]
        if not self.to_saddle:
            return count - 1
        size = abs(self.z[self.system.size :]).max(axis=0)
        least = xp.maximum(size[-1] ** 0.75 * size.max() ** 0.25, self.least * size.max())
        return xp.where(size >= least, np.arange(count), 0).max()

    @property
    def weighted(self) -> Variation:
        """The maps up to there, with the jump in dp that the weight makes."""
        xp, n, (blocks, log_volume, advance) = namespace(self), self.system.size, self.variation
        jump = self.action * self.kicks[..., None] * blocks[:, :n]
        blocks, counts = blocks + xp.pad(jump, ((0, 0), (n, 0), (0, 0))), np.arange(len(blocks))
        counts = counts < self.last
        blocks = xp.where(counts[:, None, None], blocks, np.eye(2 * n))
        return Variation(blocks, log_volume * counts, advance * counts[:, None])

    @property
    def end(self) -> tuple[Float[Array, " kept"], Float[Array, " kept"]]:
        """p at that node, and the same as a force on y."""
        z = namespace(self).asarray(self.z)[:, self.last]
        return z[self.system.size :], z[self.system.size :] * self.system.stretch(z)

    def end_variance(self, found: Fluctuations) -> Scalar:
        """p . C p there."""
        p, force = self.end
        return force @ found.planes[-1] @ p


def prefactor(path: Held, plane: Float[Array, "kept kept"], period: Scalar) -> Prefactor:
    """The prefactor of a path that leaves its attractor along `plane`.

    `period` is the shift that gives the same path again, or 0 with constant rates.
    """
    xp, n, variation = namespace(path, plane, period), path.system.size, path.weighted
    found, end = fluctuations(variation, plane), np.zeros((n, n))
    log_factor = found.log_amplitude
    if path.to_saddle:
        variance = path.end_variance(found)
        end = -xp.outer(*path.end) / variance
        log_factor -= xp.log(2 * np.pi * abs(variance)) / 2
    # A unit force on l moves it by 1 / (k + s_ll), and a shift t changes the integral of p . dx
    # over time by s t.
    moved = response(variation, found, -path.kicks, end)
    compliance = xp.asarray(moved)[path.node, path.coordinate]
    speed = -compliance * path.action / (variation.advance * moved[:-1]).sum()
    curvature = xp.maximum(1 / compliance - path.action, 0.0)
    log_factor += xp.log(abs(speed)) - xp.log(2 * np.pi * abs(compliance)) / 2
    amplitude = curvature * (speed * period / (2 * np.pi)) ** 2
    return Prefactor(log_factor, 0.0 if path.to_saddle else 0.5, amplitude, speed)


def timing_variance(path: Held, plane: Float[np.ndarray, "kept kept"], h: np.ndarray) -> float:
    """N times the variance of a path's delay that is left when its logarithm is held.

    `h` are the segments' durations. The delay is -(the integral of p . dx over time) / s.
    """
    n, variation = path.system.size, path.weighted
    found, counts = fluctuations(variation, plane), np.arange(len(h)) < path.last
    end = -np.outer(*path.end) / path.end_variance(found) if path.to_saddle else np.zeros((n, n))
    spans = counts * (h + np.append(h[1:], 0.0)) / 2
    forces = np.array([path.kicks, path.z[n:, 1:].T * spans[:, None] / path.action])
    moves = [response(variation, found, -force, end)[1:, :n] for force in forces]
    covariance = np.einsum("ami,bmi,im->ab", forces, moves, path.system.stretch(path.z)[:, 1:])
    return float(abs(np.linalg.det(covariance) / covariance[0, 0]))


def pair_term(path: MeshTrajectory) -> float:
    """What rates such as X (X - 1) add to the logarithm of the rate.

    They are N w + w1, and to first order w1 adds the integral of its own Hamiltonian.
    """
    system, (_, h, dose), inner = path.system, path.layout.segments, path.flow.inner
    network = system.reduction.network
    if not network.counts_pairs:
        return 0.0

    @functools.partial(jax.vmap, in_axes=-1)
    def w1(x: Array, t: Scalar, u: Array) -> Array:
        def rates(share: Scalar) -> Array:
            return jnp.stack(network.rates(list(x / share), t, list(u), system.theta, 1 / share))

        return (rates(_ONE_PERSON) - rates(-_ONE_PERSON)) / (2 * _ONE_PERSON)

    z, u = (np.concatenate(list(a), axis=1) for a in (inner, dose))
    point = system.expand(system.to_x(z)), gauss_times(path).ravel()
    base, dosed = (np.asarray(jax.jit(w1)(*point, each)).T for each in (0 * u, u))
    events = np.tile(h, len(inner)) * base + dosed - base
    terms = np.nan_to_num(events * np.expm1(system.reduction.change @ z[system.size :]))
    return float(GAUSS_WEIGHTS @ terms.sum(axis=0).reshape(len(inner), -1).sum(axis=1))
