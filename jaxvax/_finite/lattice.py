"""A finite set of states that grows where probability leaks out, and its generators."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .._errors import InputError
from .._types import Array, Scalar
from .process import Kinetics, Process

_WIDTH = 2048


class Generator(NamedTuple):
    """dq/dt = matrix @ q. What is missing from a column's sum leaks, or dies out for good."""

    matrix: scipy.sparse.csr_array
    fastest: float
    dying: Float[np.ndarray, " states"]
    leaking: Float[np.ndarray, " states"]


class Lattice:
    """States with somebody infected, and the others too unless they absorb. Jumps out are leaks."""

    def __init__(self, process: Process, states: Int[np.ndarray, "states kept"]) -> None:
        self.process, self.states = process, states
        count, change = len(states), process.kinetics.change
        index = _Index(states, abs(change).max(axis=0))
        target = np.array([index.find(states + jump) for jump in change])
        infected = slice(process.infected)
        self.absorbing, self.free = process.kinetics.absorbing, ~states[:, infected].any(axis=1)
        left = states[:, infected].sum(1) + change[:, infected].sum(1)[:, None]
        self._dies = (left <= 0) & ~self.free
        self._leaks = (target < 0) & ~(self._dies & self.absorbing)
        # The pattern is fixed, so a generator is one gather from the rates and the diagonal.
        rows = np.append(target, np.arange(count))
        inside = np.flatnonzero(rows >= 0)
        self._order = inside[np.argsort(rows[inside], kind="stable")]
        self._columns = (self._order % count).astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(rows[inside]))).astype(np.int32)

    def __len__(self) -> int:
        return len(self.states)

    def rates(
        self, t: float, u: Array, *, pulse: bool = False
    ) -> Float[np.ndarray, "moving states"]:
        """The rates at stepwise controls `u`, or in a pulse of that dose."""
        return _rates(self.process.kinetics, self.states, t, u, pulse)

    def generator(
        self, rates: Float[np.ndarray, "moving states"], *, reporting: bool = False
    ) -> Generator:
        """The sparse generator with these rates. While `reporting`, a report leads to no state."""
        total, process = rates.sum(axis=0), self.process
        if reporting:
            rates = rates * process.criterion.unreported(process.kinetics.moving)[:, None]
        data = np.append(rates, -total)[self._order]
        matrix = scipy.sparse.csr_array((data, self._columns, self._starts), (len(self),) * 2)
        dying, leaking = (rates * self._dies).sum(axis=0), (rates * self._leaks).sum(axis=0)
        return Generator(matrix, float(total.max()), dying, leaking)

    def grown(self, leaky: np.ndarray, layers: int, limit: int) -> "Lattice":
        """With all that `layers` jumps can reach from the `leaky` states added at the end.

        It stops early once there are more than `limit` states.
        """
        process, change = self.process, self.process.kinetics.change
        index = _Index(self.states, layers * abs(change).max(axis=0))
        seen = set(index.code(self.states).tolist())
        front, parts = self.states[leaky], [self.states]
        for _ in range(layers):
            if not len(front) or len(seen) > limit:
                break
            reaction, source = np.nonzero(_possible(process, front))
            reached = front[source] + change[reaction]
            reached = reached[reached[:, : process.infected].any(axis=1) | (not self.absorbing)]
            codes, first = np.unique(index.code(reached), return_index=True)
            front = reached[first[[code not in seen for code in codes.tolist()]]]
            seen.update(codes.tolist())
            parts.append(front)
        return Lattice(process, np.concatenate(parts)[: limit + 1])


class _Index:
    """Finds states by a whole-number code, within `reach` of the given ones."""

    def __init__(self, states: np.ndarray, reach: np.ndarray) -> None:
        self._low = states.min(axis=0) - reach
        extent = states.max(axis=0) + reach - self._low + 1
        if np.log2(extent).sum() > 62:
            raise InputError(
                f"the master equation cannot index {len(extent)} interacting species at this "
                "size. Use the method 'simulate' or 'rare'"
            )
        self._strides = np.cumprod(np.append(1, extent[:-1]))
        codes = self.code(states)
        self._order = np.argsort(codes)
        self._sorted = codes[self._order]

    def code(self, states: np.ndarray) -> np.ndarray:
        return (states - self._low) @ self._strides

    def find(self, states: np.ndarray) -> np.ndarray:
        """The position of each state, or -1."""
        codes = self.code(states)
        place = np.minimum(np.searchsorted(self._sorted, codes), len(self._sorted) - 1)
        return np.where(self._sorted[place] == codes, self._order[place], -1)


def _possible(process: Process, states: np.ndarray) -> np.ndarray:
    """Which reactions can fire from each state at some time in the period."""
    kinetics = process.kinetics
    if process.period is None and kinetics.arrivals == "none":
        return _rates(kinetics, states, 0.0, process.pieces[0].u, False) > 0
    # A reaction that time or a control switches is taken to be on wherever its reactants are.
    network, moving = kinetics.reduction.network, kinetics.moving
    switches = {"t", *network.controls}
    switched = np.array([bool(network.reads[reaction] & switches) for reaction in moving])
    counts = np.round(process.fractions(states.T) * process.size)
    counts[list(kinetics.reduction.passive)] = np.inf
    stocked = (counts + network.stoichiometry[moving][..., None] >= 0).all(axis=1)
    firing = _rates(kinetics, states, process.pieces[0].middle, process.pieces[0].u, False) > 0
    return firing | (stocked & switched[:, None])


def _rates(kinetics: Kinetics, states: np.ndarray, t: float, u: Array, pulse: bool) -> np.ndarray:
    blocks = np.resize(states.astype(float), (-(-len(states) // _WIDTH), _WIDTH, states.shape[1]))
    rates = [_block_rates(kinetics, block, np.asarray(t), np.asarray(u), pulse) for block in blocks]
    rates = np.concatenate(rates, axis=1)[:, : len(states)]
    for reaction, state in np.argwhere(~np.isfinite(rates))[:1]:
        network, kept = kinetics.reduction.network, kinetics.reduction.kept
        counts = zip(kept, states[state], strict=True)
        raise InputError(
            f"{network.label(kinetics.moving[reaction])}: the rate is not finite at "
            f"{', '.join(f'{network.species[s]} = {n}' for s, n in counts)}. "
            "Guard it against 0/0, as with max(S + I, 1)"
        )
    return rates


@eqx.filter_jit
def _block_rates(kinetics: Kinetics, states: Array, t: Scalar, u: Array, pulse: bool) -> Array:
    rate = kinetics.pulse_rate if pulse else kinetics.rate

    def at(counts: Array) -> Array:
        return jnp.stack([rate(reaction, list(counts), t, u) for reaction in kinetics.moving])

    return jax.vmap(at, out_axes=1)(states)
