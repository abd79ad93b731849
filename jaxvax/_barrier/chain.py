"""The mean time to extinction of a chain that jumps between attractors.

    (sum over j of k_ij) tau_i = 1 + sum over j of k_ij tau_j,     k_ij ~ exp(-N s_ij)

Eliminating one attractor after another needs only sums, products and ratios of positive numbers
(Grassmann, Taksar and Heyman, 1985), so it is done on logarithms. With `maximum` for the sum it
gives the exponent of tau, which is that of Freidlin and Wentzell's graphs. It serves NumPy and JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._types import Array, Scalar, namespace

_NEVER = -1e300
"""The logarithm of 0. A true infinity would leave NaN in derivatives."""
_SQUARINGS = 12
_ByPath = Sequence[Scalar] | Float[Array, " edges"]


@dataclasses.dataclass(frozen=True)
class Chain:
    """The paths between attractors, of which number 0 is the endemic one."""

    edges: tuple[tuple[int, int | None], ...]
    """Where each path starts and leads. None is extinction."""
    ends: tuple[str, ...]
    """What happens on each, in words."""
    places: tuple[str, ...]
    """The attractors' names."""

    def only(self, chosen: Sequence[int]) -> "Chain":
        """The chain of some of the paths."""
        edges = tuple(self.edges[i] for i in chosen)
        return Chain(edges, tuple(self.ends[i] for i in chosen), self.places)

    def steps_to(self, place: int, actions: Sequence[float]) -> list[int]:
        """The paths among the attractors on the cheapest way from the endemic one to `place`."""
        ways: dict[int, tuple[float, set[int]]] = {0: (0.0, {0})}
        for (source, target), action in list(zip(self.edges, actions, strict=True)) * len(
            self.places
        ):
            if target is not None and source in ways:
                cost, passed = ways[source]
                if target not in ways or cost + action < ways[target][0]:
                    ways[target] = cost + action, passed | {target}
        return [i for i, edge in enumerate(self.edges) if set(edge) <= ways[place][1]]

    @functools.cached_property
    def _mortal(self) -> set[int | None]:
        """The places from which the paths lead to extinction."""
        found: set[int | None] = {None}
        for _ in self.places:
            found |= {source for source, target in self.edges if target in found}
        return found

    @property
    def has_steps(self) -> bool:
        """Whether any path leads to another attractor."""
        return any(target is not None for _, target in self.edges)

    @property
    def is_complete(self) -> bool:
        """Whether the paths lead from the endemic attractor to extinction."""
        return 0 in self._mortal

    def action(self, actions: _ByPath) -> Scalar:
        """The exponent of the mean time from the endemic attractor."""
        if len(self.edges) == 1:
            return actions[0]
        return self._log_times([-s for s in actions], namespace(actions).maximum)[0].max()

    def log_time(self, actions: _ByPath, log_rates: _ByPath) -> Scalar:
        """The logarithm of the inverse of the long-run extinction rate.

        If that is set by an attractor that the population is all but sure to miss, the mean time
        from the endemic one stands in for it.
        """
        if len(self.edges) == 1:
            return -log_rates[0]
        xp = namespace(actions, log_rates)
        times, exponents = (
            self._log_times(log_rates, xp.logaddexp),
            self._log_times([-s for s in actions], xp.maximum),
        )
        power = times
        for _ in range(_SQUARINGS):
            power = _log_sum(power[:, :, None] + power, axis=1)
            power = xp.maximum(power - power.max(), _NEVER)
        slowest = _log_sum((times + power.T).ravel(), axis=0) - _log_sum(xp.diag(power), axis=0)
        missed = exponents.max() > exponents[0].max() * (1 + 1e-9)
        return xp.where(missed, _log_sum(times[0], axis=0), slowest)

    def weights(self, actions: Sequence[float]) -> Float[np.ndarray, " edges"]:
        """+1 for the steps that the exponent adds, and -1 for the ways back that it subtracts.

        Of paths that tie, the first counts.
        """
        untied = np.array(actions) * (1 + 1e-7 * np.arange(len(actions)))
        step = 1e-9 * untied.max()
        moved = [self.action(untied + step * unit) for unit in np.eye(len(actions))]
        return np.round((np.array(moved) - self.action(untied)) / step) + 0.0

    def _log_times(
        self, log_rates: _ByPath, add: Callable[[Array, Array], Array]
    ) -> Float[Array, "places places"]:
        """The logarithm of the time spent at each attractor, from each."""
        places = [place for place in range(len(self.places)) if place in self._mortal]
        rows: dict[int, dict[int | None, Scalar]] = {place: {} for place in places}
        spent = dict(zip(places, np.where(np.eye(len(places)), 0.0, _NEVER), strict=True))

        def join(source: int, target: int | None, rate: Scalar) -> None:
            row = rows[source]
            if target != source:
                row[target] = add(row[target], rate) if target in row else rate

        for (source, target), rate in zip(self.edges, log_rates, strict=True):
            if target in self._mortal:
                join(source, target, rate)
        for place in places:
            leaving = functools.reduce(add, rows[place].values())
            for other in places:
                if place in rows[other]:
                    share = rows[other].pop(place) - leaving
                    spent[other] = add(spent[other], share + spent[place])
                    for target, rate in rows[place].items():
                        join(other, target, share + rate)
        xp = namespace(log_rates)
        return xp.stack([spent[p] - functools.reduce(add, rows[p].values()) for p in places])


def _log_sum(logs: Array, axis: int) -> Array:
    xp, top = namespace(logs), logs.max(axis=axis, keepdims=True)
    return xp.log(xp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)
