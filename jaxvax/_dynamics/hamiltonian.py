"""The WKB Hamiltonian of the master equation, for the species that a solve keeps.

    H(x, p, t) = sum over reactions r of w_r(x, t, u) (exp(p . r) - 1) = H0 + u . H1
    x' = dH/dp,     p' = -dH/dx,     s' = p . x' - H

(Khasin, Dykman and Meerson, 2010.) The state is z = (y, p). For infected species y = ln x, since
the path's tail falls below exp(-100); for the others y = x. Fields are per unit of pseudo-time on a
segment that lasts `h` and holds the control integral `dose`, so a pulse is a segment with h = 0.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.model import Model
from .._model.probe import Probe
from .._model.reduction import Reduction
from .._model.templates import alike, grouped_rates
from .._types import Array, Scalar, namespace, pytree, static
from .radau import Radau

WIDE = 6
"""With more kept species than this, vector operations beat fused scalar ones."""
_DEPTH = -150.0
"""Below this the infected are rescaled together. Their equations are homogeneous there."""
_MARGIN = 1e-9
"""Of a season: far above the rounding of a time, and far below any step."""
_SPARSE = 20
"""Picking an entry out of a vector costs as much as so many terms of a dense product."""
_SMALL_TILT = 0.03
_SERIES = [(k - 1) / math.factorial(k) for k in range(9, 1, -1)]


@pytree
class System:
    """A model in the solver's coordinates."""

    theta: Float[Array, " parameters"]
    offset: Float[Array, " species"]
    margin: Scalar
    """How far inside a segment rates are read, so that a jump at its end is not."""
    reduction: Reduction = static()
    solver: Any = static()
    """The Diffrax solver that advances a segment."""

    @staticmethod
    def of(model: Model, reduction: Reduction, solver: Any = None) -> "System":
        """The system of a model, which may be traced."""
        season = model.season
        margin = _MARGIN * namespace(season).asarray(0.0 if season is None else season)
        kind = WideSystem if reduction.size > WIDE else System
        return kind(model._theta, reduction.offset(model), margin, reduction, solver)

    def of_model(self, model: Model) -> "System":
        """The same equations and solver, with another model's numbers."""
        return System.of(model, self.reduction, self.solver)

    @property
    def size(self) -> int:
        """The number of kept species."""
        return self.reduction.size

    @property
    def infected(self) -> int:
        """The number of leading coordinates that are logarithms."""
        return self.reduction.infected

    @property
    def order(self) -> int:
        """The power of a step's length in its error estimate."""
        return self.solver.order(None)

    @property
    def is_implicit(self) -> bool:
        """Whether steps may be longer than the fastest rate allows an explicit solver."""
        return isinstance(self.solver, Radau)

    @property
    def probe(self) -> Probe:
        """The rates, for NumPy code."""
        return Probe(self.theta, self.reduction.network)

    def to_x(self, y: Float[Array, "state *points"]) -> Float[Array, "kept *points"]:
        """The fractions of the kept species, from y or from z = (y, p)."""
        xp, k = namespace(y), self.infected
        return xp.concatenate([xp.exp(y[:k]), y[k : self.size]])

    def to_y(self, x: Float[np.ndarray, "kept *points"]) -> Float[np.ndarray, "kept *points"]:
        """The inverse of `to_x`."""
        return np.concatenate([np.log(np.maximum(x[: self.infected], 1e-300)), x[self.infected :]])

    def stretch(self, y: Float[Array, "state *points"]) -> Float[Array, "kept *points"]:
        """dx/dy."""
        xp, k = namespace(y), self.infected
        return xp.concatenate([xp.exp(y[:k]), xp.ones_like(y[k : self.size])])

    def expand(self, x: Float[Array, "kept points"]) -> Float[Array, "species points"]:
        """The fractions of all species, with passive ones at 0."""
        return self.offset[:, None] + self.reduction.embedding @ x

    def hamiltonian(self, z: Float[Array, " state"], t: Scalar, h: Scalar, dose: Array) -> Scalar:
        """h H0 + dose . H1."""
        events = self._events(self._positions(z), t, h, dose)
        return sum(w * jnp.expm1(a) for w, a in zip(events, self._tilts(z), strict=True))

    def field(
        self, z: Float[Array, " state"], t: Scalar, h: Scalar, dose: Array
    ) -> tuple[Float[Array, " state"], Scalar]:
        """(dz, the Lagrangian) per unit of pseudo-time."""
        velocity, cost = self.field_in_parts(z, t, h, dose)
        return self.joined(velocity), cost

    def field_in_thirds(self, state: Any, t: Scalar, h: Scalar, dose: Array) -> tuple[Array, ...]:
        """`field`, from and to the three vectors (y, p, action)."""
        velocity, cost = self.field(jnp.concatenate(state[:2]), t, h, dose)
        return velocity[: self.size], velocity[self.size :], cost[None]

    def parts(self, z: Array) -> Any:
        """The rows of an array apart. Stacked, each would cost XLA the arithmetic of all."""
        return tuple(z)

    def joined(self, parts: Any) -> Array:
        """The inverse of `parts`."""
        return _stack(parts)

    def field_in_parts(self, z: Any, t: Scalar, h: Scalar, dose: Array) -> tuple[Any, Scalar]:
        """`field`, from and to `parts`."""
        x, tilts = self._positions(z), self._tilts(z)
        events, pull_back = jax.vjp(lambda x: self._events(x, t, h, dose), x)
        factors = [jnp.exp(a) for a in tilts]
        (dp,) = pull_back([1 - factor for factor in factors])
        dy = self._velocity(x, [w * factor for w, factor in zip(events, factors, strict=True)])
        cost = sum(w * _cost(a, f) for w, a, f in zip(events, tilts, factors, strict=True))
        return (*dy, *dp), jnp.asarray(cost)

    def mean_field(
        self, y: Float[Array, " kept"], t: Scalar, h: Scalar, dose: Array
    ) -> Float[Array, " kept"]:
        """dy per unit of pseudo-time at p = 0."""
        x = self._positions(y)
        return _stack(self._velocity(x, self._events(x, t, h, dose)))

    def dose_rates(self, y: Float[Array, " kept"], t: Scalar) -> Float[Array, " controls"]:
        """Doses per head and unit time at u = 1."""
        x = self._all_species(self._positions(y))
        return jnp.array(self.reduction.network.dose_rates(x, t, self.theta), float)

    def rates(self, y: Float[Array, " kept"], t: Scalar, h: Scalar, dose: Array) -> Array:
        """The events of every reaction per unit of pseudo-time, and their size without control."""
        x = self._all_species(self._positions(y))
        base, added = self.reduction.network.split_rates(x, t, list(dose), self.theta)
        return h * jnp.stack(base) + jnp.stack(added), abs(h * jnp.stack(base))

    def _positions(self, z: Array) -> list[Scalar]:
        logs = [z[i] for i in range(self.infected)]
        if len(logs) == 1:
            logs = [jnp.maximum(logs[0], _DEPTH)]
        else:
            top = functools.reduce(jnp.maximum, jax.lax.stop_gradient(logs))
            lift = jnp.maximum(_DEPTH - top, 0.0)
            logs = [jnp.maximum(y + lift, 2 * _DEPTH) for y in logs]
        return [*map(jnp.exp, logs), *(z[i] for i in range(self.infected, self.size))]

    def _all_species(self, x: list[Scalar]) -> list[Scalar]:
        rows = enumerate(self.reduction.embedding)
        tied = self.reduction.tied
        return [
            _combine(row, x) + self.offset[s] if s in tied else _combine(row, x) for s, row in rows
        ]

    @property
    def _acting(self) -> np.ndarray:
        """The reactions that change a kept species."""
        return np.flatnonzero(self.reduction.change.any(axis=1))

    def _events(self, x: list[Scalar], t: Scalar, h: Scalar, dose: Array) -> list[Scalar]:
        network = self.reduction.network
        base, added = network.split_rates(self._all_species(x), t, list(dose), self.theta)
        controlled = {r for name in network.controls for r in network.reactions_with(name)}
        return [h * base[r] + added[r] if r in controlled else h * base[r] for r in self._acting]

    def _tilts(self, z: Array) -> list[Scalar]:
        p = [z[self.size + i] for i in range(self.size)]
        return [_combine(row, p) for row in self.reduction.change[self._acting]]

    def _velocity(self, x: list[Scalar], fluxes: list[Scalar]) -> list[Scalar]:
        dx = [_combine(column, fluxes) for column in self.reduction.change[self._acting].T]
        return [d / x[i] if i < self.infected else d for i, d in enumerate(dx)]


@pytree
class WideSystem(System):
    """The same equations as vector operations, which compile faster for many species."""

    def hamiltonian(self, z: Array, t: Scalar, h: Scalar, dose: Array) -> Scalar:
        events = self._flux(self._everyone(self._x(z)), t, h, dose)
        return events @ jnp.expm1(_times(self._change, z[self.size :]))

    def parts(self, z: Array) -> Array:
        return z

    def joined(self, parts: Array) -> Array:
        return parts

    def field_in_parts(self, z: Array, t: Scalar, h: Scalar, dose: Array) -> tuple[Array, Scalar]:
        x, tilts = self._x(z), _times(self._change, z[self.size :])
        events, pull_back = jax.vjp(lambda x: self._flux(x, t, h, dose), self._everyone(x))
        factors = jnp.exp(tilts)
        force = _times(self.reduction.embedding.T, *pull_back(1 - factors))
        return jnp.append(self._dy(x, events * factors), force), events @ _cost(tilts, factors)

    def mean_field(self, y: Array, t: Scalar, h: Scalar, dose: Array) -> Array:
        x = self._x(y)
        return self._dy(x, self._flux(self._everyone(x), t, h, dose))

    @property
    def _change(self) -> Float[np.ndarray, "reactions kept"]:
        return self.reduction.change[np.concatenate(alike(self.reduction.network))].astype(float)

    def _x(self, z: Array) -> Float[Array, " kept"]:
        logs = z[: self.infected]
        lift = jnp.maximum(_DEPTH - jax.lax.stop_gradient(logs).max(), 0.0)
        return jnp.append(
            jnp.exp(jnp.maximum(logs + lift, 2 * _DEPTH)), z[self.infected : self.size]
        )

    def _everyone(self, x: Array) -> Float[Array, " species"]:
        return self.offset + _times(self.reduction.embedding, x)

    def _flux(self, x: Array, t: Scalar, h: Scalar, dose: Array) -> Float[Array, " reactions"]:
        def rates(u: Array) -> Array:
            return grouped_rates(self.reduction.network, x, t, u, self.theta)

        base, added = jax.jvp(rates, (jnp.zeros_like(dose),), (dose,))
        # A rate that changes no kept species may read passive ones, and need not be finite.
        return jnp.where(self._change.any(axis=1), h * base + added, 0.0)

    def _dy(self, x: Array, fluxes: Array) -> Float[Array, " kept"]:
        logarithmic = np.arange(self.size) < self.infected
        return _times(self._change.T, fluxes) / jnp.where(logarithmic, x, 1.0)


def _times(matrix: np.ndarray, vector: Array) -> Array:
    """`matrix @ vector`, from the nonzero entries alone if every row has few."""
    most = (matrix != 0).sum(axis=1).max()
    if not 0 < _SPARSE * most < len(vector):
        return matrix @ vector
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]
    weights = np.take_along_axis(matrix, columns, axis=1)
    return sum(w * jnp.asarray(vector)[c] for w, c in zip(weights.T, columns.T, strict=True))


def _stack(rows: Sequence[Array]) -> Array:
    """`jnp.stack`. XLA vectorises a short chain of selects on a CPU, but not a concatenation."""
    if len(rows) > 9:
        return jnp.stack(rows)
    index = jnp.arange(len(rows)).reshape(-1, *[1] * jnp.ndim(rows[0]))
    result = jnp.broadcast_to(rows[0], (len(rows), *jnp.shape(rows[0])))
    for position, row in enumerate(rows[1:], 1):
        result = jnp.where(index == position, row, result)
    return result


def _combine(weights: np.ndarray, values: list[Any]) -> Scalar:
    """A sparse dot product, as scalar operations that XLA fuses."""
    terms = [v if c == 1 else float(c) * v for c, v in zip(weights, values, strict=True) if c]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(())


def _cost(a: Scalar, exp_a: Scalar) -> Scalar:
    """(a - 1) e^a + 1, which cancels to a^2/2 near threshold, where every a is tiny."""
    series = 0.0
    for coefficient in _SERIES:
        series = series * a + coefficient
    return jnp.where(abs(a) < _SMALL_TILT, a * a * series, (a - 1) * exp_a + 1)
