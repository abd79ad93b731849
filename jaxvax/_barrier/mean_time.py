"""The mean time to extinction from the paths' rates, and how far to trust it."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._bvp.boundary import unstable_subspace
from .._bvp.derivatives import path_points
from .._bvp.variational import variation
from .._model.model import Model
from .._types import Scalar, namespace
from .chain import Chain
from .delays import Delays, Pinned, moment
from .dropped import Dropped
from .follow import Linearised
from .prefactor import Held, Prefactor, prefactor
from .warm_start import WarmStart

_WORST_ERROR, _OF_THE_EXPONENT = 0.7, 0.01
"""Past this error in its logarithm no time is given. The action's own error does not count, while
it is such a small share."""
_OF_THE_ACTION = "N magnifies the error of the action"
_LINGERS = "a path lingers by a second saddle, where nothing is Gaussian"
_DOUBTFUL = 0.2
"""Past this relative error a note says so."""
_STEP = 0.01
"""In the logarithm of a rate, to see what that rate counts for."""


class Rate(NamedTuple):
    """The rate of one passage, at any size."""

    action: Scalar
    prefactor: Prefactor
    """Of its least path."""
    delays: Delays | None = None
    others: tuple[tuple[Scalar, Prefactor], ...] = ()
    """The actions and prefactors of further minima, which no delay of the least path leads to."""

    def log_at(self, size: Scalar) -> Scalar:
        """The logarithm of the rate."""
        total, xp = self.prefactor.log_rate(self.action, size), namespace(self, size)
        if self.delays is not None:
            total += xp.ravel(self.delays.log_ratio(self.prefactor.amplitude, size))[0]
        for action, other in self.others:
            total = xp.logaddexp(total, other.log_rate(action, size))
        return total


class Doubts(NamedTuple):
    """What the error of a `Rate` follows from."""

    dropped: Dropped | None
    error: Scalar
    """Of the action."""
    lingering: Scalar
    """The error that no size removes."""
    guessed: Scalar = np.nan
    """After a warm solve, the Melnikov amplitude at which the delays were integrated."""

    @classmethod
    def of_warm(cls, model: Model, start: WarmStart, solved: Linearised, error: float) -> "Doubts":
        """Those of a warm solve that is not traced."""
        along = variation(solved.system, solved.segments, solved.path.points.inner)
        place = start.phase_node, start.condition[1], start.action, bool(start.saddle)
        held = Held(solved.system, start.path.z, along, *place)
        return cls(Dropped.of(model, start, held, start.path), error, start.doubt, start.amplitude)

    def at(self, rate: Rate, size: float) -> dict[str, float]:
        """The errors of the logarithm of the rate, by their causes."""
        own = rate.prefactor
        terms = self.dropped.at(size, own.log_rate(0.0, size)) if self.dropped else {}
        if rate.delays is not None:
            rough = rate.delays.error(own.amplitude, size)
            terms["the integral over the phase of the forcing is rough"] = rough
        if np.isfinite(self.guessed):
            moved = own.log_rate(0.0, size) - own._replace(amplitude=self.guessed).log_rate(
                0.0, size
            )
            terms["the forcing is far from the guess's"] = abs(moved) / (1 + size * own.amplitude)
        return terms | {
            _OF_THE_ACTION: size * self.error,
            _LINGERS: self.lingering,
        }


def log_mean_time(chain: Chain, rates: Sequence[Rate], size: Scalar) -> Scalar:
    """The natural logarithm of the mean time."""
    return chain.log_time([rate.action for rate in rates], [rate.log_at(size) for rate in rates])


def time_figures(
    chain: Chain, rates: Sequence[Rate], doubts: Sequence[Doubts], size: float
) -> dict[str, Any]:
    """The mean time with its error, or the reason why there is none, as JSON values."""
    with np.errstate(all="ignore"):
        log_time, terms = log_mean_time(chain, rates, size), _errors(chain, rates, doubts, size)
    spread = sum(terms.values())
    if not np.isfinite(log_time + spread):
        return no_time(
            "The formula needs every step, and Gaussian fluctuations about each. Here a path is "
            "missing or uncertified, or rests at a saddle, or crosses a kink of a rate, or the "
            "last infected cannot leave one by one. `lifetime` computes the time."
        )
    cause, barrier = max(terms, key=terms.__getitem__), size * rates[0].action
    if spread - min(terms[_OF_THE_ACTION], _OF_THE_EXPONENT * barrier) > _WORST_ERROR:
        # A term that a larger population would not remove is the one to name.
        cause = _LINGERS if terms[_LINGERS] > _WORST_ERROR else cause
        lasting = terms[cause] <= 1.01 * _errors(chain, rates, doubts, 1e3 * size).get(cause, 0.0)
        fault = (
            "The formula does not hold"
            if lasting
            else "The population is too small for the formula"
        )
        return no_time(f"{fault}: {cause}. Use `lifetime`.")
    error = float(np.expm1(min(spread, 700.0)))
    note = f"The mean time is rough: {cause}. `lifetime` can check it."
    return {
        "log_mean_time": float(log_time),
        "mean_time": float(np.exp(log_time)) if log_time < np.log(np.finfo(float).max) else None,
        "mean_time_error": error,
        "mean_time_note": note if error > _DOUBTFUL else None,
    }


def no_time(reason: str) -> dict[str, Any]:
    """The figures where there is no mean time."""
    return dict.fromkeys(("log_mean_time", "mean_time", "mean_time_error")) | {
        "mean_time_note": reason
    }


def _errors(
    chain: Chain, rates: Sequence[Rate], doubts: Sequence[Doubts], size: float
) -> dict[str, float]:
    """The errors of the logarithm of the mean time: each rate's, by what that rate counts for."""
    actions, logs = [rate.action for rate in rates], np.array([r.log_at(size) for r in rates])
    whole, total = chain.log_time(actions, logs), collections.defaultdict(float)
    for rate, doubt, unit in zip(rates, doubts, np.eye(len(rates)), strict=True):
        # Of two rates that tie for the slowest, each counts only as it falls.
        moved = [chain.log_time(actions, logs + step * unit) for step in (-_STEP, _STEP)]
        weight = abs(np.array(moved) - whole).mean() / _STEP
        for cause, error in doubt.at(rate, size).items() if weight else ():
            total[cause] += weight * float(error)
    return total


@jax.jit
def warm_pinned(start: WarmStart, solved: Linearised) -> Pinned:
    """The figures of a warm solve, which can be differentiated."""
    system, (segments, inner) = solved.system, solved.orbit
    around = variation(system, segments, jnp.concatenate([inner, 0 * inner], axis=1))
    plane = unstable_subspace(jnp.moveaxis(around.blocks, 0, -1), differentiable=True)[0]
    nodes, inner = path_points(system, solved.segments, solved.ends, solved.path)
    node, turn = start.phase_node, start.period * solved.period
    along = variation(system, solved.segments, inner)
    held = Held(system, nodes, along, node, start.condition[1], solved.action, bool(start.saddle))
    pin = first = 0.0
    if start.path.drive.forced:
        pin = (start.path.mesh.start + start.path.layout.phase[node]) / start.period
        first = moment(system, solved.segments, inner, node) / turn
    return Pinned(solved.action, prefactor(held, plane, turn), 2 * np.pi * pin, 2 * np.pi * first)
