"""The result of `barrier`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._attractors.passive import with_passive
from .._attractors.states import Counts, basic_reproduction_number, mean_counts
from .._bvp.trajectory import MeshTrajectory
from .._clock import NO_UNIT, Clock
from .._errors import InputError
from .._model.drive import Drive
from .._model.model import Model
from .._status import Status
from .._summary import finite_or_none, show_mean_time, summarise
from .._types import Scalar, is_traced, namespace, on_host
from .chain import Chain
from .follow import Linearised
from .mean_time import Doubts, Rate, log_mean_time, no_time, time_figures, warm_pinned
from .warm_start import WarmStart


class Path(eqx.Module):
    """The most likely way to extinction, and its action.

    The fields are arrays, so a path can leave `jit` and `vmap`. The properties are worked
    out on request, and all but `barrier` and `log_mean_time` need one concrete path. Where
    extinction goes in steps, `t`, `x` and `p` are those of the first.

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
    _starts: tuple[WarmStart, ...] = ()
    """Each path between attractors or to extinction. The first is the one that is shown."""
    _chain: Chain = eqx.field(static=True, default=Chain((), (), ()))
    _rates: tuple[Rate, ...] = ()
    _doubts: tuple[Doubts, ...] = ()
    """Both are from a search with no guess."""
    _linearised: tuple[Linearised, ...] = ()
    """From a warm solve, which works out its prefactors only if they are asked for."""
    _healthy: Counts | None = None

    @property
    def _start(self) -> WarmStart | None:
        return self._starts[0] if self._starts else None

    @property
    def log_mean_time(self) -> Scalar:
        """The natural logarithm of the mean time to extinction, in the model's unit of time.

        It is asymptotic in N, and NaN where `mean_time_note` says that there is no time. With a
        guess it works under `jit`, `grad` and `vmap`, and is then the formula whatever its error:
        see `mean_time_error` of the guess.
        """
        if np.ndim(self.action):
            return jax.vmap(lambda path: path.log_mean_time)(self)
        searched = bool(self._doubts) and not is_traced(self)
        if not self._starts or (searched and self.mean_time_error is None):
            return np.float64(np.nan)
        size, xp = self._model.parameters["N"], namespace(self)
        log_time = log_mean_time(self._chain, self._all_rates(), size)
        return log_time * xp.where(self.status.ok, 1.0, np.nan)

    @property
    def mean_time(self) -> float | None:
        """The mean time; None if it overflows, or if `mean_time_note` says why there is none."""
        return self._time_figures()["mean_time"]

    @property
    def mean_time_error(self) -> float | None:
        """An estimate of the relative error of `mean_time`."""
        return self._time_figures()["mean_time_error"]

    @property
    def mean_time_note(self) -> str | None:
        """Why there is no mean time, or why it is doubtful."""
        return self._time_figures()["mean_time_note"]

    @property
    def routes(self) -> list[dict[str, Any]]:
        """The ways to extinction that were found: each one's `action` and `end`.

        The first sets the action. Each rival has the exponent that it would have by itself.
        """
        chain, actions = self._chain, self._actions()
        weights, ranked = chain.weights(actions) if actions else (), []
        for last, (source, target) in enumerate(chain.edges):
            if target is None:
                chosen = [*chain.steps_to(source, actions), last]
                action = float(chain.only(chosen).action([actions[i] for i in chosen]))
                way = f", by way of {chain.places[source]}" if source else ""
                ranked.append((weights[last] <= 0, action, chain.ends[last] + way))
        return [
            {"action": action if place else float(self.action), "end": end}
            for place, (_, action, end) in enumerate(sorted(ranked))
        ]

    @property
    def steps(self) -> list[dict[str, Any]]:
        """The barriers between attractors and from them to extinction; empty if there is only one.

        Each has its `action`, the attractors that it goes `from` and `to`, and the `counts` on the
        first. They are in the order of the likeliest route, and then come the others.
        """
        chain, host = self._chain, self._on_host()
        if not chain.has_steps:
            return []
        return [
            {
                "action": action,
                "from": chain.places[source],
                "to": "extinction" if target is None else chain.places[target],
                "counts": mean_counts(host._model, start.orbit),
            }
            for action, (source, target), start in zip(
                self._actions(), chain.edges, host._starts, strict=True
            )
        ]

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
            **self._time_figures(),
            "routes": self.routes,
            "steps": self.steps,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, clock: Clock = NO_UNIT) -> str:
        if is_traced(self.action):
            return "Path(traced)"
        single = np.ndim(self.action) == 0 and bool(self.status.ok)
        dosed = np.any(self.mean_rate > 0)
        summed = ", summed over controls" if len(self._model.controls) > 1 else ""
        rows = {
            "action s": f"{self.action:.10g} +- {self.error:.1e}" if single else self.action,
            "barrier N s": self.barrier,
            **(self._route_rows(clock.unit) if single and self._starts else {}),
            "R0": self.r0 if single else None,
            "mean counts": self.endemic if single else None,
            "dose rate": self.dose_rate if dosed and np.isfinite(self.dose_rate).any() else None,
            f"mean rate{summed}": self.mean_rate if dosed else None,
        }
        return summarise(f"Extinction barrier: {self.status}", rows, self.warnings)

    def _route_rows(self, time_unit: str) -> dict[str, str | None]:
        least, *rivals = self.routes
        steps = [f"{s['from']} to {s['to']}: s = {s['action']:.6g}" for s in self.steps]
        return {
            "mean time": show_mean_time(self._time_figures(), time_unit),
            "route": least["end"],
            "rivals": "\n".join(f"{r['end']}: s = {r['action']:.6g}" for r in rivals) or None,
            "steps": "\n".join(steps) or None,
        }

    def _actions(self) -> list[float]:
        host = self._on_host()
        if len(host._starts) == 1:
            return [float(host.action)]
        return [float(each.action) for each in host._rates or host._starts]

    def _all_rates(self) -> Sequence[Rate]:
        """A warm solve's take over their guess's integral over the delays."""
        pairs = zip(self._starts, self._linearised, strict=False)
        return self._rates or [
            Rate(solved.action, warm_pinned(start, solved).prefactor.times(start.correction))
            for start, solved in pairs
        ]

    def _time_figures(self, size: float | None = None) -> dict[str, Any]:
        """The mean time at the model's size, or at another, as JSON values."""
        host = self._on_host()
        if not (host._starts and host.status.ok):
            return no_time("No disease is endemic, so none dies out by a rare fluctuation.")
        with np.errstate(all="ignore"):
            doubts = host._doubts or [
                Doubts.of_warm(host._model, start, solved, host.error)
                for start, solved in zip(host._starts, host._linearised, strict=True)
            ]
        size = size or float(host._model.parameters["N"])
        return time_figures(host._chain, on_host(host._all_rates()), doubts, size)

    def _on_host(self) -> "Path":
        if is_traced(self) or np.ndim(self.action):
            raise InputError("this needs one concrete path; it is traced, or a batch")
        return on_host(self)

    def _trajectories(self) -> tuple[MeshTrajectory, MeshTrajectory]:
        """The path and the endemic orbit."""
        path = self._on_host()
        if path._start is None or not path.status.ok:
            raise InputError(f"there is no path: {path.status.message}")
        return path._start.path, path._start.orbit
