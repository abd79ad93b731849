"""The size of the terms that the formula for a rate leaves out.

The formula is the first term of an expansion in 1/N. No constant here is fitted: each part is the
size of a term that was dropped, measured on the path.

- The expansion's own parameters are 1/(N s) and 1/(the fewest infected).
- It takes the amplitude A as constant over a fluctuation. So the error has the square of the
  change of ln A over the first standard deviation from the attractor, and over the last before a
  saddle. A linear change cancels there, by symmetry.
- At extinction it takes the last infected as independent, over the last unit of N s. So the error
  has the change of ln A over that stretch. Just above a threshold the stretch is long.
- It lets a reaction remove more individuals than there are. The error has those events' part in
  the integral of H.
- It takes the rates as smooth about the attractor. The error has the weight exp(-N s) of the
  fluctuations that reach a switch.
- It needs a barely damped disease to lose its timing within a cycle. The error has the square of
  the rate over Kramers' limit for weak damping, which no rate can pass.

The mean time's error also has N times that of the action, the change of the integral over the phase
under a coarser quadrature, and the quartic term in the delay.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._attractors.orbits import growth_rate
from .._attractors.smoothness import clearance
from .._bvp.action import action_before
from .._bvp.fluctuations import fluctuations
from .._bvp.trajectory import MeshTrajectory
from .._model.model import Model
from .._types import Scalar
from .candidate import Origin
from .prefactor import Held
from .warm_start import WarmStart

_SHARES = np.array([1e-9, 1e-6])
"""Of N: where a rate is read for its terms in x and in x^2."""


class Dropped(NamedTuple):
    """What those terms follow from, at any size."""

    action: Float[np.ndarray, "2 nodes"]
    """Before and after each node."""
    log_amplitude: Float[np.ndarray, "2 nodes"]
    """The most that ln A moves before and after each node."""
    to_saddle: Scalar
    trough: Scalar
    """The least share of infected on the attractor, or on the saddle."""
    barred: Float[np.ndarray, " 2"]
    """What reactions that cannot happen add to the logarithm of the rate: a + b/N."""
    clearance: Scalar
    """The action from the attractor to the nearest switch."""
    damping: Scalar
    """The decay of the attractor's oscillations, per unit time; infinite if it has none."""

    @classmethod
    def of(cls, model: Model, start: WarmStart, path: Held, run: MeshTrajectory) -> "Dropped":
        """Measure them on a solved path."""
        orbit, system = start.orbit, start.system
        first = abs(action_before(system, run.z[:, 0], orbit.z[: system.size, 0]))
        paid = np.maximum(run.flow.action, 0.0)
        before, after = np.append(0.0, paid.cumsum()), np.append(paid[::-1].cumsum()[::-1], 0.0)
        logs = _running_amplitude(path, start.plane)
        return cls(
            action=np.array([first + before, after]),
            log_amplitude=np.array([_spread(logs), _spread(logs[::-1])[::-1]]),
            to_saddle=path.to_saddle,
            trough=min(each.prevalence.min() for each in (orbit, start.saddle) if each),
            barred=np.zeros(2) if path.to_saddle else _barred(run),
            clearance=clearance(model, orbit, start.plane),
            damping=-growth_rate(orbit) if Origin.of(orbit).quality > 1 else np.inf,
        )

    def at(self, size: float, log_prefactor: float) -> dict[str, Scalar]:
        """Each term at some size, by what it means for the user."""
        barrier = size * self.action[0, -1]
        (before, after), (early, late) = size * self.action, self.log_amplitude
        # Near a fixed point ln A is linear in the distance, and the action quadratic.
        start = np.interp(np.sqrt(0.5), np.sqrt([0.0, *before]), [0.0, *early]) ** 2
        if self.to_saddle:
            end = np.interp(np.sqrt(0.5), np.sqrt(after[::-1]), late[::-1]) ** 2
        else:
            end = np.interp(1.0, after[::-1], late[::-1])
        return {
            f"N s is {barrier:.3g}": 1 / barrier,
            f"the fewest infected are {size * self.trough:.3g}": 1 / (size * self.trough),
            "the fluctuations about the attractor are far from Gaussian": start,
            "the fluctuations about the saddle are far from Gaussian"
            if self.to_saddle
            else "the last infected do not die out independently, as near a threshold": end,
            "a reaction removes more at once than the last infected": self.barred @ [1, 1 / size],
            "a rate switches near the attractor": np.exp(-size * self.clearance),
            "outbreaks are so weakly damped that their timing is almost free": (
                np.exp(log_prefactor) / (2 * self.damping * barrier)
            )
            ** 2,
        }


def _running_amplitude(path: Held, plane: np.ndarray) -> Float[np.ndarray, " nodes"]:
    """ln A up to each node, without the weight's own jump. Before a saddle it has the crossing."""
    variation, n = path.weighted, path.system.size
    found = fluctuations(variation, plane)
    steps = (variation.log_volume - np.linalg.slogdet(found.momenta)[1]) / 2
    if path.to_saddle:
        p = path.z[n:]
        variance = np.einsum("im,mij,jm->m", p * path.system.stretch(path.z), found.planes, p)
        past = np.arange(len(steps)) >= path.node
        steps = steps - np.where(past, np.diff(np.log(abs(variance))), 0.0) / 2
    counts = (np.arange(len(steps)) != path.node - 1) & (np.arange(len(steps)) < path.last)
    return np.append(0.0, np.where(counts, steps, 0.0).cumsum())


def _spread(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values) - np.minimum.accumulate(values)


def _barred(path: MeshTrajectory) -> Float[np.ndarray, " 2"]:
    """N w (exp(p . r) - 1) with one individual too few, times the time to lose a factor e."""
    system, k, z = path.system, path.system.infected, path.z[:, -1]
    change = system.reduction.change
    reaction, species = np.nonzero(change[:, :k] < 0)
    lost, column = -change[reaction, species], np.arange(len(reaction))
    counts = np.exp(z[:k, None] - z[:k].max()) * lost
    counts[species, column] = lost - 1
    tail = np.argmax(path.prevalence < 1e2 * path.prevalence[-1]) - 1
    pace = np.log(path.prevalence[tail] / path.prevalence[-1]) / (path.t[-1] - path.t[tail])
    weights, totals = abs(np.expm1(change[reaction] @ z[system.size :])) / abs(pace), []
    for share in _SHARES:
        x = system.to_x(z)[:, None].repeat(len(reaction), axis=1)
        x[:k] = share * counts
        rates = system.probe.rates(system.expand(x), path.t[-1], path.drive.mean()).given
        totals.append(weights @ np.nan_to_num(rates[reaction, column]) / share)
    return abs(np.polyfit(_SHARES, totals, 1)[::-1])
