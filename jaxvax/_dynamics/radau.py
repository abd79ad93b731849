"""An implicit Diffrax solver for stiff Hamiltonian systems: Radau IIA with its adjoint.

    Y_i = y0 + h sum_j a_ij y'(Y_j, P_j)                        y1 = y0 + h sum_j b_j y'(Y_j, P_j)
    P_i = p0 + h sum_j b_j (1 - a_ji / b_i) p'(Y_j, P_j)        p1 = p0 + h sum_j b_j p'(Y_j, P_j)

Here (a, b) is the Radau IIA tableau of five stages and order 9 (Hairer and Wanner, Solving
Ordinary Differential Equations II). The momenta take its symplectic partner, as the costates of a
discretised control problem do (Hager, 2000).

A fast reaction gives Hamilton's equations two fast modes. One decays forwards in y, and the other
backwards in p. This pair of tableaux damps each in its own direction, so a step may be millions of
times longer than the reaction. Gauss collocation damps neither, and Radau IIA alone damps the
second in the wrong direction.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._types import Array, Scalar

STAGES = 5
NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
_INTEGRALS = np.linalg.inv(np.vander(NODES, increasing=True)) / _POWERS[:, None]
"""From slopes at the nodes to the coefficients of their integral, from the first power up."""
WEIGHTS = _INTEGRALS.sum(axis=0)
_FORWARD = NODES[:, None] ** _POWERS @ _INTEGRALS
_BACKWARD = WEIGHTS * (1 - _FORWARD.T / WEIGHTS[:, None])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))

_MOST_ITERATIONS = 10
_FEW = 8
"""Components of a state, up to which a lone step is quicker without LAPACK."""
_RTOL, _ATOL = 1e-2, 1e-6
"""Newton's last change of the stages, over their spread and over the state. It leaves an error of
its cube, and a warm start makes it far smaller."""
_LONGEST_CHANGE = 2.0
"""The states are logarithms and exponents, so a longer Newton step overshoots."""
_DAMPED = 1000.0
"""A component that relaxes this many times in a step forgets its own error. It is so large because
classes that exchange quickly each relax, while their sum does not. A rollout only guards against
gross errors, and must pass the layer that follows each jump of its momenta, so it takes 1."""


def tableaux(positions: int, size: int) -> Float[np.ndarray, "stages state stages"]:
    """The coefficients a_ij for each component of a state, whose `positions` come first."""
    is_position = (np.arange(size) < positions)[:, None]
    return np.where(is_position, _FORWARD[:, None], _BACKWARD[:, None])


def last_slope_weight(tau: np.ndarray) -> np.ndarray:
    """The share of the last stage's slope in the dense output. No stage's momenta depend on it."""
    return tau[:, None] ** _POWERS @ _INTEGRALS[:, -1] / WEIGHTS[-1]


class _Polynomial(diffrax.AbstractLocalInterpolation):
    """The integral of the polynomial through the stages' slopes."""

    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Any
    k: Any

    def evaluate(self, t0: Scalar, t1: Scalar = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        weights = ((t0 - self.t0) / (self.t1 - self.t0)) ** _POWERS @ _INTEGRALS
        return jax.tree.map(lambda y, k: y + jnp.tensordot(weights, k, axes=1), self.y0, self.k)


class _Iterate(NamedTuple):
    """The stage equations, linearised at `offsets` from the start, and Newton's change to them."""

    offsets: Float[Array, "stages state"]
    slopes: Float[Array, "stages outputs state"]
    factors: Any
    change: Float[Array, "stages state"]
    count: Scalar
    lost: Scalar
    done: Scalar


class Radau(diffrax.AbstractAdaptiveSolver):
    """The method above, for a state `(y, p, q)` of three vectors, of which p and q may be empty.

    q holds integrals that no slope depends on, such as the action. The solver's state is its
    guess at the stages' offsets from `(y, p)`. A step has exact first derivatives.
    """

    from_last: bool = False
    """Whether the state holds the momenta at the step's end. The step still adds their change."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Polynomial

    def order(self, terms: Any) -> int:
        return 2 * STAGES - 1

    def func(self, terms: Any, t0: Scalar, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Scalar, t1: Scalar, y0: Any, args: Any) -> Array:
        return jnp.zeros((STAGES, len(y0[0]) + len(y0[1])))

    def step(
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Any,
        args: Any,
        solver_state: Array,
        made_jump: Any,
    ) -> tuple[Any, Any, dict[str, Any], Array, diffrax.RESULTS]:
        start, n = jnp.concatenate(y0[:2]), len(y0[0])
        d, times, fixed = len(start), t0 + (t1 - t0) * NODES, jax.lax.stop_gradient(start)
        tableau = tableaux(n, d) - self.from_last * np.outer(np.arange(d) >= n, WEIGHTS)

        def increment(t: Scalar, z: Array) -> tuple[Array, Array]:
            y = z[:n], z[n:], jnp.zeros_like(y0[2])
            k = jnp.concatenate(terms.vf_prod(t, y, args, terms.contr(t0, t1)))
            return k, k

        in_turn = self.from_last and d <= _FEW

        def newton_change(factors: Any, offsets: Array, k: Array) -> Array:
            residual = ((tableau * k[:, :d].T).sum(axis=2) - offsets).ravel()
            change = (factors * residual).sum(axis=1) if in_turn else _solved(factors, residual)
            return change.reshape(STAGES, d)

        def iterate(last: _Iterate) -> _Iterate:
            # Where the momenta blow up within the step, the equations have no solution. They are
            # then linearised at the guess, which still tells an outer Newton's method where to go.
            longest = jnp.maximum(abs(last.change).max() / _LONGEST_CHANGE, 1.0)
            offsets = jnp.where(last.lost, guess, last.offsets + last.change / longest)
            slopes, k = jax.vmap(jax.jacfwd(increment, 1, has_aux=True))(times, fixed + offsets)
            coupling = (tableau[..., None] * slopes[:, :d].swapaxes(0, 1)).reshape(-1, STAGES * d)
            factors = (_inverse if in_turn else _factorised)(np.eye(STAGES * d) - coupling)
            change = newton_change(factors, offsets, k)
            allowed = _RTOL * abs(offsets).max(axis=0) + _ATOL * (abs(fixed) + _ATOL)
            done = last.lost | (abs(change) <= allowed).all()
            growing = (last.count > 1) & ~(abs(change).max() < abs(last.change).max())
            lost = last.lost | ~done & (growing | (last.count == _MOST_ITERATIONS))
            return _Iterate(offsets, slopes, factors, change, last.count + 1, lost, done)

        guess = jax.lax.stop_gradient(solver_state)
        factors = jnp.zeros((STAGES * d,) * 2), jnp.zeros(STAGES * d, jnp.int32)
        slopes = jnp.zeros((STAGES, d + len(y0[2]), d))
        first = _Iterate(
            guess, slopes, factors[0] if in_turn else factors, 0 * guess, 0, False, False
        )
        last = jax.lax.stop_gradient(jax.lax.while_loop(lambda s: ~s.done, iterate, first))
        # One more iteration with the same factors, in the open, carries the derivatives.
        offsets = jnp.where(last.lost, guess, last.offsets + last.change)
        k = jax.vmap(increment)(times, fixed + offsets)[0]
        change = newton_change(last.factors, offsets + (fixed - start), k)
        k = k + (last.slopes * change[:, None]).sum(axis=2)

        solved = ~last.lost & jnp.isfinite(k).all()
        stiffness = jnp.pad(abs(last.slopes[-1, :d] * np.eye(d)).sum(axis=1), (0, len(y0[2])))
        damping = 1 + stiffness / (1 if self.from_last else _DAMPED)
        error = jnp.where(solved, _local_error(k, n, d) / damping, jnp.inf)
        k, error = (tuple(jnp.split(a, [n, d], axis=-1)) for a in (k, error))
        y1 = jax.tree.map(lambda y, k: y + WEIGHTS @ k, tuple(y0), k)
        offsets = jnp.nan_to_num(offsets)
        return y1, error, {"y0": tuple(y0), "k": k}, offsets, diffrax.RESULTS.successful


def _factorised(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The LU factors and the order of their rows.

    JAX works that order out from the pivots in a loop, which takes longer than the factors. A
    further column c becomes L^-1 c[order], so the rows' numbers give it by one product.
    """
    lu = jax.lax.linalg.lu(jnp.column_stack([matrix, np.arange(len(matrix))]))[0]
    lu, numbers = lu[:, :-1], lu[:, -1]
    return lu, jnp.round(numbers + (jnp.tril(lu, -1) * numbers).sum(axis=1)).astype(jnp.int32)


def _solved(factors: tuple[Array, Array], b: Float[Array, " d"]) -> Float[Array, " d"]:
    lu, order = factors
    solve = functools.partial(jax.scipy.linalg.solve_triangular, lu)
    return solve(solve(b[order], lower=True, unit_diagonal=True))


def _inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """By Gauss-Jordan elimination in place, which calls no library and so fits in one kernel.

    It does not pivot. That serves a rollout, where a poor inverse only costs an iteration.
    """
    index = np.arange(len(matrix), dtype=np.uint32)

    def eliminate(k: Scalar, a: Array) -> Array:
        row = jnp.where(index == k, 1.0, a[k]) / a[k, k]
        return jnp.where(index[:, None] == k, row, a * (index != k) - a[:, k, None] * row)

    return jax.lax.fori_loop(index[0], index[-1] + 1, eliminate, matrix)


def _local_error(k: Float[Array, "stages outputs"], n: int, d: int) -> Float[Array, " outputs"]:
    """The slopes' last Legendre coefficient, times the decay that led to it: of order h^9.

    An embedded formula would be of order 5 only. On y' = y with h = 2 this estimate is about twenty
    times the true error.
    """
    # The momenta's last slope amplifies their fast mode, so it is extrapolated from the others.
    amplified = np.outer(NODES[-1] == NODES, np.isin(np.arange(k.shape[1]), np.arange(n, d)))
    k = jnp.where(amplified, -_TO_LEGENDRE[-1, :-1] @ k[:-1] / _TO_LEGENDRE[-1, -1], k)
    coefficients = abs((_TO_LEGENDRE[..., None] * jax.lax.stop_gradient(k)).sum(axis=1))
    size = coefficients.max(axis=0) + 1e-300
    # One coefficient can vanish by chance. Those of exp(h t) are about h^3/120 and h^4/1680.
    expected = coefficients[-2] * jnp.cbrt(120 * coefficients[-2] / size) / 14
    return (coefficients[-1] ** 2 + expected**2) / (8 * size)
