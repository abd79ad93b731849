"""`extinction_factor`: what weak random vaccination does to the extinction rate."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Complex, Float

from .._arguments import check_positive, typed
from .._barrier.cold import size_warnings
from .._errors import InputError, SolveError
from .._model.checks import implied_caps
from .._model.drive import control_index
from .._model.model import Model
from .._model.schedule import Poisson
from .._status import Status
from .._summary import finite_or_none, summarise
from .curve import Curve, nodes_between, quadrature
from .response import Response
from .response import response as solve_response
from .susceptibility import require_bounded

_WEAK = 0.2
"""The share of the barrier, or of a rate, past which a first order is not to be trusted."""
_SAMPLES = 2**16

Functional = Callable[[Float[np.ndarray, " times"], Complex[np.ndarray, " times"]], complex]
"""(t, k) -> ln <exp(i integral of k(t) u(t) dt)>, for k given at evenly spaced times."""


@typed
@dataclasses.dataclass(frozen=True)
class Gaussian:
    """A control that is stationary Gaussian noise, for `extinction_factor`.

    Args:
        mean: The mean of u.
        intensity: The integral of its covariance over all lags. Poisson pulses with the same
            first two moments have frequency * strength**2.
        correlation_time: The covariance decays as exp(-|lag|/correlation_time). 0 is white.
    """

    mean: float
    intensity: float
    correlation_time: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < math.inf:
                raise InputError(f"the {name} of noise must be finite and 0 or more, not {value}")


@dataclasses.dataclass(frozen=True, repr=False)
class ExtinctionFactor:
    """The factor A by which noise multiplies the extinction rate. It is held as ln A.

    Attributes:
        log_factor: ln A, the sum of the next two.
        log_mean: What a constant rate with the same mean would give.
        log_fluctuation: What the randomness adds. It is never negative.
        error: An estimate of the numerical error of `log_factor`, not of the theory's.
        barrier: The unvaccinated N s. The theory needs ln A to be much less.
        size: The population scale.
        status: `converged`, or `eradicated` if there is no barrier to lower.
        warnings: Sentences on where the theory is stretched.
    """

    log_factor: float
    log_mean: float
    log_fluctuation: float
    error: float
    barrier: float
    size: float
    status: Status
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        values = {k: finite_or_none(v) for k, v in vars(self).items() if isinstance(v, float)}
        return {"status": self.status.name, **values, "warnings": list(self.warnings)}

    def __repr__(self) -> str:
        rows = {
            "ln A": f"{self.log_factor:.7g} +- {self.error:.1e}",
            "from the mean": self.log_mean,
            "from fluctuations": self.log_fluctuation,
            "barrier N s": self.barrier,
        }
        return summarise(f"Extinction factor: {self.status}", rows, self.warnings)


class _Parts(NamedTuple):
    mean: float
    fluctuation: float
    warnings: tuple[str, ...] = ()


@typed
def extinction_factor(
    model: Model | Response,
    noise: Poisson | Gaussian | Functional,
    *,
    size: float | None = None,
    control: str | None = None,
) -> ExtinctionFactor:
    """A = <exp(N integral of u(t) H1 dt)>, averaged over the noise along the unvaccinated path.

    This is equation (14) of Dykman, Schwartz and Landsman (2008), and for Poisson pulses
    their (15). It holds while ln A is a small part of N s.

    Args:
        model: The model, or its `response`, which saves solving for the path again.
        noise: A `Poisson`, a `Gaussian`, or the logarithm of any stationary noise's
            characteristic functional: `noise(t, k)` returns ln <exp(i integral of k u dt)>
            for a complex k that is given at evenly spaced times t, and is 0 outside them.
        size: The population scale, with w(x) kept as it is. The default is the model's N.
        control: Which control is random, if the model has several and `noise` names none.

    Raises:
        InputError: If the model or the noise is at fault.
        SolveError: If no path was found, or if even ln A overflows.

    Example:
        noise = jaxvax.Poisson(frequency=1.0, strength=0.01)
        assert jaxvax.extinction_factor(model, noise).log_factor > 0
    """
    check_positive(size=size)
    control = getattr(noise, "control", None) or control
    found = model if isinstance(model, Response) else solve_response(model, control=control)
    base, solved = found._model, found._solved
    index = solved.fine.control if control is None else control_index(base, control)
    size, cap = float(size or base.parameters["N"]), float(implied_caps(base)[index])
    barrier = size * found.action

    def parts(effort: Curve | None, samples: int) -> _Parts:
        effort = require_bounded(effort, base.controls[index])
        return _log_factor(noise, Curve(effort.edges, size * effort.values), cap, barrier, samples)

    fine = parts(solved.fine.efforts[index], 2 * _SAMPLES)
    coarse = parts(solved.coarse.efforts[index], _SAMPLES)
    total = fine.mean + fine.fluctuation
    error = abs(fine.mean - coarse.mean) + abs(fine.fluctuation - coarse.fluctuation)
    if not math.isfinite(error):
        raise SolveError(
            "even the logarithm of the factor overflows, so the noise is far too strong for a "
            "first order. Use `lifetime`, or weaker pulses"
        )
    warnings = (
        (*solved.warnings, *_range_warnings(total, barrier), *fine.warnings) if barrier else ()
    )
    error += 1e-10 * abs(total)
    return ExtinctionFactor(total, *fine[:2], error, barrier, size, found.status, warnings)


def _log_factor(noise: Any, exponent: Curve, cap: float, barrier: float, samples: int) -> _Parts:
    """ln <exp(-integral of u exponent dt)>, as the parts from the mean and the fluctuations."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(noise, Poisson):
            return _poisson(noise, exponent, cap, barrier)
        # Means over cells keep the second order where a seasonal rate jumps.
        step = exponent.span / samples
        edges = exponent.edges[0] + step * np.arange(samples + 1)
        values = np.diff(exponent.until(edges)) / step
        if isinstance(noise, Gaussian):
            return _gaussian(noise, values, step, cap)
        return _from_functional(noise, edges[1:] - step / 2, values)


def _poisson(noise: Poisson, exponent: Curve, cap: float, barrier: float) -> _Parts:
    """Equation (15). A pulse under a cap lasts strength/cap, and kappa is integrated over it."""
    frequency, strength = float(noise.frequency), float(noise.strength)
    if frequency * strength >= cap:
        raise InputError(
            f"Poisson pulses ask for a mean rate of {frequency * strength:g}, but the control "
            f"cannot exceed {cap:g}. Lower the frequency or the strength"
        )
    edges, length, warnings = exponent.edges, strength / cap, []
    kappa = strength * exponent.values
    if length > 1e-6 * exponent.step:
        edges = np.union1d(edges, edges - length)
        t = nodes_between(edges)
        kappa = cap * (exponent.until(t + length) - exponent.until(t))
    busy = frequency * length * np.exp(-kappa.min())
    if busy > 2 * _WEAK:
        warnings.append(
            f"On the way to extinction pulses would fill {busy:.2g} of the time. They queue at "
            "the cap, where the theory lets them add, so it overstates the factor."
        )
    if (strength > _WEAK and np.isinf(cap)) or abs(kappa).max() > _WEAK * barrier:
        warnings.append(f"A pulse of strength {strength:g} is not weak, as the theory assumes.")
    series = kappa**2 / 2 * (1 - kappa / 3 + kappa**2 / 12)
    excess = np.where(abs(kappa) < 1e-4, series, np.expm1(-kappa) + kappa)
    mean = -frequency * strength * exponent.total
    return _Parts(mean, frequency * quadrature(edges, excess), tuple(warnings))


def _gaussian(noise: Gaussian, values: np.ndarray, step: float, cap: float) -> _Parts:
    """Half the variance of the exponent, which is taken to be constant on each cell."""
    smoothed = values
    if noise.correlation_time:
        ratio = step / noise.correlation_time
        decay, lost = np.exp(-ratio), -np.expm1(-ratio)
        own = ratio / 2 - ratio**2 / 6 if ratio < 1e-5 else 1 - lost / ratio
        before, after = (
            scipy.signal.lfilter([0, 1], [1, -decay], v) for v in (values, values[::-1])
        )
        smoothed = own * values + lost**2 / (2 * ratio) * (before + after[::-1])
    likeliest, warnings = noise.mean - noise.intensity * smoothed, ()
    if likeliest.min() < -1e-6 * abs(likeliest).max() or likeliest.max() > cap:
        warnings = (
            "On the way to extinction this noise takes the control below 0 or above its cap, "
            "which a vaccine cannot do. Poisson pulses stay positive.",
        )
    fluctuation = noise.intensity * step * float(values @ smoothed) / 2
    return _Parts(-noise.mean * step * float(values.sum()), fluctuation, warnings)


def _from_functional(noise: Functional, t: np.ndarray, values: np.ndarray) -> _Parts:
    """The functional at k = i exponent. Its slope at k = 0 is the part from the mean."""

    def at(scale: float) -> float:
        value: Any = np.asarray(noise(t, 1j * scale * values))
        if value.shape or value.dtype.kind not in "fci" or abs(value.imag) > 1e-6 * abs(value):
            raise InputError(
                "the functional must return one number, which is real for an imaginary k, "
                f"but it gave {np.array2string(value, threshold=4)}"
            )
        return float(value.real)

    if not abs(at(0.0)) <= 1e-12:
        raise InputError("the functional must be 0 at k = 0. Give its logarithm, not itself")
    small = 1e-3 / max(abs(values).max(), 1.0)
    mean = (8 * (at(small) - at(-small)) - at(2 * small) + at(-2 * small)) / (12 * small)
    return _Parts(mean, at(1.0) - mean)


def _range_warnings(log_factor: float, barrier: float) -> list[str]:
    warnings = size_warnings(barrier)
    if abs(log_factor) > _WEAK * barrier:
        warnings.append(
            f"ln A is {log_factor / barrier:.2g} times the barrier N s, and the theory needs it "
            "to be much less. `lifetime` takes Poisson pulses of any strength."
        )
    return warnings
