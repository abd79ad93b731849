"""The rate at which a path is taken, with its prefactor.

    rate = A sqrt(N (k + s_ll) / 2 pi) |dl/dt| exp(-N a) I0(N a) exp(-N s)

A path can be shifted in time, so a weight exp(-N k (l - l0)^2 / 2) holds one logarithm l at one
node, and A is the amplitude with that weight. The rate is then summed over the shifts, and does not
depend on k. With forcing, the action rises with the shift t as a (1 - cos(2 pi t / T)), where a
follows from the curvature s_ll. So the formula runs from constant rates (a = 0) to an isolated path
(N a large).

A path that ends at a saddle must also cross it. That takes the further factor 1/sqrt(2 pi N p . C
p) at the last node, which gives the Eyring-Kramers law. These functions serve NumPy and JAX.
"""

from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from .._bvp.fluctuations import Fluctuations, fluctuations, response
from .._bvp.variational import Variation
from .._dynamics.hamiltonian import System
from .._types import Array, Scalar, namespace


class Prefactor(NamedTuple):
    """rate = exp(log_factor) N^power exp(-N a) I0(N a) exp(-N s)."""

    log_factor: Scalar
    power: Scalar
    amplitude: Scalar
    """a, the Melnikov amplitude."""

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

    @property
    def kicks(self) -> Float[Array, "segments kept"]:
        """dl/dx at the held node, and 0 elsewhere."""
        xp, (n, count) = namespace(self), (self.system.size, self.z.shape[1] - 1)
        where = (np.arange(count) == self.node - 1)[:, None] & (np.arange(n) == self.coordinate)
        return where * xp.exp(-xp.asarray(self.z)[self.coordinate, self.node])

    @property
    def weighted(self) -> Variation:
        """The maps, with the jump in dp that the weight makes."""
        xp, n, blocks = namespace(self), self.system.size, self.variation.blocks
        jump = self.action * self.kicks[..., None] * blocks[:, :n]
        return self.variation._replace(blocks=blocks + xp.pad(jump, ((0, 0), (n, 0), (0, 0))))

    def end_variance(self, found: Fluctuations) -> Scalar:
        """p . C p at the last node."""
        p = self.z[self.system.size :, -1]
        return p * self.system.stretch(self.z[:, -1]) @ found.planes[-1] @ p


def prefactor(path: Held, plane: Float[Array, "kept kept"], period: Scalar) -> Prefactor:
    """The prefactor of a path that leaves its attractor along `plane`.

    `period` is the shift that gives the same path again, or 0 with constant rates.
    """
    xp, n, variation = namespace(path, plane, period), path.system.size, path.weighted
    found, end = fluctuations(variation, plane), np.zeros((n, n))
    log_factor = found.log_amplitude
    if path.to_saddle:
        p, variance = path.z[n:, -1], path.end_variance(found)
        end = -xp.outer(p, p * path.system.stretch(path.z[:, -1])) / variance
        log_factor -= xp.log(2 * np.pi * abs(variance)) / 2
    # A unit force on l moves it by 1 / (k + s_ll), and a shift t changes the integral of p . dx
    # over time by s t.
    moved = response(variation, found, -path.kicks, end)
    compliance = xp.asarray(moved)[path.node, path.coordinate]
    speed = abs(compliance * path.action / (variation.advance * moved[:-1]).sum())
    curvature = xp.maximum(1 / compliance - path.action, 0.0)
    log_factor += xp.log(speed) - xp.log(2 * np.pi * compliance) / 2
    amplitude = curvature * (speed * period / (2 * np.pi)) ** 2
    return Prefactor(log_factor, 0.0 if path.to_saddle else 0.5, amplitude)
