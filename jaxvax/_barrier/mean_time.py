"""The mean time to extinction from the paths' rates, and how far to trust it.

The formula is the first term of an expansion in 1/N. Its relative error is estimated as

    a / (N s) + b / (the fewest infected) + c (rate exp(N s) / (2 gamma N s))^2
        + d sqrt(n / (2 + n)^3)

The third term compares the rate with Kramers' limit for weak damping gamma, which no rate can pass.
It grows where a barely damped disease can time its outbreaks freely, so that fluctuations about one
path are not Gaussian. In the last, n is N times the Melnikov amplitude. Near n = 1 forcing half
locks the time of extinction, and it matters that the formula keeps only one harmonic of the action
over the delay. `benchmarks/mean_times.py` fits a, b and c to the master equation, and d covers
closed SIS under strong pulses.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._attractors.orbits import growth_rate
from .._bvp.boundary import unstable_subspace
from .._bvp.derivatives import path_points
from .._bvp.trajectory import Trajectory
from .._bvp.variational import variation
from .._types import Scalar
from .candidate import Origin
from .follow import Linearised
from .network import Network
from .prefactor import Held, Prefactor, prefactor
from .warm_start import WarmStart

_PER_BARRIER, _PER_CASE, _PER_TURNOVER, _HALF_LOCKED, _FLOOR = 1.6, 0.7, 0.1, 0.6, 0.002
"""a, b, c and d; and what the mesh may add."""
_WORST_ERROR, _OF_THE_EXPONENT = 1.0, 0.01
"""Past this error no time is given, unless it is still such a small share of N s."""
_DOUBTFUL = 0.2
"""Past this error a note says so."""


class Rate(NamedTuple):
    """All that one path adds to a mean time at any size."""

    action: Scalar
    error: Scalar
    prefactor: Prefactor
    trough: Scalar
    """The least share of infected on its attractor, or on the saddle that it crosses. It is less
    if pairs of infected act on the last of the way."""
    damping: Scalar
    """The decay of its oscillations, per unit time; infinite if it has none."""
    doubt: Scalar
    """The error that no size removes."""


def log_mean_time(network: Network, rates: Sequence[Rate], size: Scalar) -> Scalar:
    """The natural logarithm of the mean time."""
    logs = [rate.prefactor.log_rate(rate.action, size) for rate in rates]
    return network.log_time([rate.action for rate in rates], logs)


def scales(start: WarmStart) -> dict[str, float]:
    """The `trough`, the `damping` and the `doubt` of a `Rate`."""
    orbit = start.orbit
    trough = min(each.prevalence.min() for each in (orbit, start.saddle) if each is not None)
    if start.saddle is None:
        trough = min(trough, _independent_below(start.path))
    damping = -growth_rate(orbit) if Origin.of(orbit).quality > 1 else np.inf
    return {"trough": float(trough), "damping": damping, "doubt": float(start.doubt)}


def _independent_below(path: Trajectory) -> float:
    """The share of infected at which pairs of them act as often as singles, at the final p."""
    system, z, shares = path.system, path.z[:, -1], np.array([1e-9, 1e-6])
    x = system.to_x(z)[:, None].repeat(2, axis=1)
    x[: system.infected] *= shares / path.prevalence[-1]
    jumps = system.reduction.change
    tilts = np.exp(jumps @ z[system.size :]) * jumps[:, : system.infected].any(axis=1)
    each = tilts @ np.nan_to_num(system.probe.rates(system.expand(x), path.t[-1]).base) / shares
    return shares[1] / max(abs(each[1] / each[0] - 1), 1e-12)


def time_figures(network: Network, rates: Sequence[Rate], size: float) -> dict[str, Any]:
    """The mean time with its error, or the reason why there is none, as JSON values."""
    with np.errstate(all="ignore"):
        log_time, error = log_mean_time(network, rates, size), _relative_error(network, rates, size)
    if not np.isfinite(log_time):
        return no_time(
            "The formula needs every step, and Gaussian fluctuations about each. Here a path is "
            "missing or uncertified, or rests at a saddle, or the last infected cannot leave one "
            "by one. `lifetime` computes the time."
        )
    first = rates[0]
    cause = (
        f"N s is {size * first.action:.3g}, and the fewest infected are {size * first.trough:.3g}"
    )
    if _turnover(first, size) > 1:
        cause += ", with outbreaks so weakly damped that their timing is almost free"
    fault = "The population is too small for the formula"
    if max(rate.doubt for rate in rates) > _DOUBTFUL:
        fault = "The formula does not hold"
        cause = "a path lingers by a second saddle, where the fluctuations are not Gaussian"
    if error > max(_WORST_ERROR, _OF_THE_EXPONENT * size * first.action):
        return no_time(f"{fault}: {cause}. Use `lifetime`.")
    note = (
        f"The mean time is rough: {cause}. `lifetime` can check it." if error > _DOUBTFUL else None
    )
    return {
        "log_mean_time": float(log_time),
        "mean_time": float(np.exp(log_time)) if log_time < np.log(np.finfo(float).max) else None,
        "mean_time_error": error,
        "mean_time_note": note,
    }


def no_time(reason: str) -> dict[str, Any]:
    """The figures where there is no mean time."""
    return dict.fromkeys(("log_mean_time", "mean_time", "mean_time_error")) | {
        "mean_time_note": reason
    }


def _turnover(rate: Rate, size: float) -> float:
    """The rate over Kramers' limit for weak damping."""
    return np.exp(rate.prefactor.log_rate(0.0, size)) / (2 * rate.damping * size * rate.action)


def _relative_error(network: Network, rates: Sequence[Rate], size: float) -> float:
    """The estimated error of the mean time, from those of the rates and what each counts for."""
    actions = [rate.action for rate in rates]
    logs = np.array([rate.prefactor.log_rate(rate.action, size) for rate in rates])
    whole, total = network.log_time(actions, logs), 0.0
    for rate, unit in zip(rates, np.eye(len(rates)), strict=True):
        error = (_PER_BARRIER / rate.action + _PER_CASE / rate.trough) / size + size * rate.error
        error += _PER_TURNOVER * _turnover(rate, size) ** 2 + _FLOOR + np.expm1(rate.doubt)
        locking = size * rate.prefactor.amplitude
        error += _HALF_LOCKED * np.sqrt(locking / (2 + locking) ** 3)
        total += error * abs(network.log_time(actions, logs + 0.01 * unit) - whole) / 0.01
    return float(total)


@jax.jit
def warm_prefactor(start: WarmStart, solved: Linearised) -> Prefactor:
    """The prefactor of a warm solve, which can be differentiated."""
    system, (segments, inner) = solved.system, solved.orbit
    around = variation(system, segments, jnp.concatenate([inner, 0 * inner], axis=1))
    plane = unstable_subspace(jnp.moveaxis(around.blocks, 0, -1))[0]
    nodes, inner = path_points(system, solved.segments, solved.ends, solved.path)
    node = jnp.argmax(start.path.layout.order == start.condition[0])
    along = variation(system, solved.segments, inner)
    held = Held(system, nodes, along, node, start.condition[1], solved.action, bool(start.saddle))
    found = prefactor(held, plane, start.period * solved.period)
    return found._replace(log_factor=found.log_factor + start.correction)
