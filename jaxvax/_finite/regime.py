"""Whether extinction is common or rare, from the steady state alone.

    J V + V J' + sum over reactions r of w_r r r' = 0,      N s ~ N m^2 / v

J is the Jacobian at the endemic state, with seasons and schedule averaged. The infected there are a
share m of N, and v is their part of the covariance V (van Kampen's linear noise approximation). It
gives the order of magnitude of s. Forcing can lower s far more.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._attractors.survey import averaged
from .._errors import InputError, SolveError
from .._model.drive import make_drive
from .._model.model import Model
from .._model.reduction import reduce_model
from .._model.schedule import Schedule

COMMON, REMOTE = 3.0, 300.0
"""The values of N s between which extinction is rare, and yet within a schedule's reach."""

_ADVICE = {
    "common": "Extinction is common{}, so the barrier says little. Simulate, with `lifetime` or "
    "`probability`.",
    "rare": "Extinction is rare{}, and the theory holds.",
    "remote": "Extinction is so rare{} that only eradication matters: the vaccine must remove the "
    "endemic state.",
}


class Regime(NamedTuple):
    """Rough figures for one population size."""

    barrier: float
    """N s."""
    infected: float
    events: float
    """The reactions that fire while the slowest disturbance falls by a factor e."""
    forced: bool

    @property
    def name(self) -> str:
        """`common`, `rare` or `remote`."""
        return "common" if self.barrier < COMMON else "rare" if self.barrier < REMOTE else "remote"

    @property
    def advice(self) -> str:
        """The regime, and what follows from it."""
        barrier, infected = (float(f"{value:.2g}") for value in (self.barrier, self.infected))
        text = _ADVICE[self.name].format(f" (N s is roughly {barrier:g}; {infected:g} infected)")
        if self.forced and self.name != "common":
            text += " Strong seasons or pulses can make it far more common than this estimate."
        return text

    def scaled(self, factor: float) -> "Regime":
        """The figures for a population that is so many times as large."""
        return Regime(*(factor * value for value in self[:3]), self.forced)  # pyright: ignore[reportCallIssue]

    def to_dict(self) -> dict[str, Any]:
        """The regime as JSON values."""
        return {"name": self.name, "barrier": self.barrier, "infected": self.infected}


def estimate_regime(model: Model, schedule: Schedule | None) -> Regime | None:
    """None unless the averaged mean field has a stable endemic state."""
    with contextlib.suppress(InputError, SolveError), np.errstate(all="ignore"):
        return _estimate(model, schedule)


def _estimate(model: Model, schedule: Schedule | None) -> Regime | None:
    drive, size = make_drive(model, schedule), float(model.parameters["N"])
    reduction = reduce_model(model, drive.mean() > 0)
    field, initial = averaged(model, drive, reduction)
    states = field.endemic(field.seeds(field.disease_free(initial), initial))[0]
    x = next((x for x in states if field.is_stable(x)), None)
    if x is None:
        return None
    k, change = reduction.infected, reduction.change
    rates = abs(field.rates(x[:, None])[0][:, 0]) * change.any(axis=1)
    jacobian, mean = np.nan_to_num(field.drift(x[:, None])[1][0]), x[:k].sum()
    noise = np.nan_to_num((change.T * rates) @ change)
    variance = scipy.linalg.solve_continuous_lyapunov(jacobian, -noise)[:k, :k].sum()
    # A saddle on the way is the top of a cubic barrier, which is a third as high as the parabola.
    drops = [mean - other[:k].sum() for other in states if not field.is_stable(other)]
    action = min([mean**2, *(drop**2 / 6 for drop in drops if drop > 0)]) / variance
    if not 0 < action < math.inf:
        return None
    events = rates.sum() / -np.real(field.spectrum(x)).max()
    return Regime(float(action), float(mean), float(events), drive.forced).scaled(size)
