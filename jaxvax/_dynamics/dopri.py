"""Diffrax's `Dopri8`, for single steps on many segments at once.

    k_i = h f(t + c_i h, y0 + sum_j a_ij k_j),     y1 = y0 + sum_i b_i k_i

The tableau and the dense output are Diffrax's own. Its loop over the stages also serves implicit
methods and hands the last slope to the next step. A lone step has no use for either, and without
them it compiles the field once and calls half as many kernels.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .._types import Scalar


class Dopri8(diffrax.Dopri8):
    """Prince and Dormand's method of order 8, with no state between steps."""

    def init(self, terms: Any, t0: Scalar, t1: Scalar, y0: Any, args: Any) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return None

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: Any,
        t0: Scalar,
        t1: Scalar,
        y0: Any,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[Any, Any, dict[str, Any], None, diffrax.RESULTS]:
        tableau, stages = self.tableau, self.tableau.num_stages
        a = np.array([np.pad(row, (0, stages - len(row))) for row in ([], *tableau.a_lower)])
        times, control = t0 + (t1 - t0) * np.append(0.0, tableau.c), terms.contr(t0, t1)

        def combined(weights: Any, k: Any) -> Any:
            return jax.tree.map(lambda k: jnp.tensordot(weights, k, axes=1), k)

        def stage(k: Any, inputs: Any) -> tuple[Any, None]:
            index, weights, t = inputs
            y = jax.tree.map(jnp.add, y0, combined(weights, k))
            slope = terms.vf_prod(t, y, args, control)
            put = jax.lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda k, slope: put(k, slope, index, 0), k, slope), None

        blank = jax.tree.map(lambda y: jnp.zeros((stages, *y.shape)), y0)
        k = jax.lax.scan(stage, blank, (jnp.arange(stages, dtype=np.uint32), a, times))[0]
        y1 = jax.tree.map(jnp.add, y0, combined(tableau.b_sol, k))
        dense = {"y0": y0, "y1": y1, "k": k}
        return y1, combined(tableau.b_error, k), dense, None, diffrax.RESULTS.successful
