"""The result of `barrier`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._attractors.passive import with_passive
from .._attractors.states import Counts, basic_reproduction_number, mean_counts
from .._bvp.trajectory import Trajectory
from .._errors import InputError
from .._model.drive import Drive
from .._model.model import Model
from .._status import Status
from .._summary import finite_or_none, summarise
from .._types import Scalar, is_traced, on_host
from .warm_start import WarmStart


class Path(eqx.Module):
    """The most likely way to extinction, and its action.

    The fields are arrays, so a path can leave `jit` and `vmap`. The properties are worked
    out on request, for one concrete path.

    Attributes:
        action: s. The mean time to extinction is about exp(N s).
        error: An estimate of the absolute error of `action`.
        status: A `Status`.
        dose_rate: Doses per head and unit time on the endemic orbit, weighted by cost. It
            is NaN if a control that is in use has no `doses` and no default for them.
        mean_rate: The time average of u, weighted by cost.
        warnings: Sentences on what limits the result.
    """

    action: Scalar
    error: Scalar
    status: Status
    dose_rate: Scalar
    mean_rate: Scalar
    warnings: tuple[str, ...] = eqx.field(static=True)
    _model: Model
    _drive: Drive
    _start: WarmStart | None
    _healthy: Counts | None = None

    @property
    def barrier(self) -> Scalar:
        """N s."""
        return self.action * self._model.parameters["N"]

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the columns of `x` and `p`."""
        return self._model.species

    @property
    def r0(self) -> float | None:
        """The basic reproduction number without the schedule; None if infinite or undefined."""
        return basic_reproduction_number(self._on_host()._model)

    @property
    def endemic(self) -> Counts | None:
        """The mean counts on the endemic orbit, or without the disease if it is eradicated."""
        if self._start is None:
            return self._healthy
        return mean_counts(self._on_host()._model, self._trajectories()[1])

    @property
    def t(self) -> Float[np.ndarray, " nodes"]:
        """The times of the nodes, on the schedule's clock. A pulse's nodes share one time."""
        return self._trajectories()[0].t

    @property
    def x(self) -> Float[np.ndarray, "nodes species"]:
        """The path in fractions of N. A species that only accumulates is NaN."""
        (path, orbit), model = self._trajectories(), self._on_host()._model
        with np.errstate(all="ignore"):
            return with_passive(model, path, with_passive(model, orbit)[0][:, 0])[0].T

    @property
    def p(self) -> Float[np.ndarray, "nodes species"]:
        """The momenta. They are 0 for the species that left the solve."""
        path = self._trajectories()[0]
        p = np.zeros((path.z.shape[1], len(self.species)))
        p[:, path.system.reduction.kept] = path.z[path.system.size :].T
        return p

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `jaxvax barrier --json` prints them."""
        numbers = ("action", "error", "barrier", "r0", "dose_rate", "mean_rate")
        return {
            "status": self.status.name,
            **{name: finite_or_none(getattr(self, name)) for name in numbers},
            "endemic": self.endemic,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        if is_traced(self.action):
            return "Path(traced)"
        single = np.ndim(self.action) == 0 and bool(self.status.ok)
        dosed = np.any(self.mean_rate > 0)
        rows = {
            "action s": f"{self.action:.10g} +- {self.error:.1e}" if single else self.action,
            "barrier N s": self.barrier,
            "R0": self.r0 if single else None,
            "mean counts": self.endemic if single else None,
            "dose rate": self.dose_rate if dosed and np.isfinite(self.dose_rate).any() else None,
            "mean rate": self.mean_rate if dosed else None,
        }
        return summarise(f"Extinction barrier: {self.status}", rows, self.warnings)

    def _on_host(self) -> "Path":
        if is_traced(self) or np.ndim(self.action):
            raise InputError("this needs one concrete path; it is traced, or a batch")
        return on_host(self)

    def _trajectories(self) -> tuple[Trajectory, Trajectory]:
        """The path and the endemic orbit."""
        path = self._on_host()
        if path._start is None or not path.status.ok:
            raise InputError(f"there is no path: {path.status.message}")
        return path._start.path, path._start.orbit
