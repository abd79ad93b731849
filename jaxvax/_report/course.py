"""The expected course of the epidemic: counts, new infections and doses, by the mean field."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

from .._attractors.passive import with_passive
from .._bvp.trajectory import MeshTrajectory
from .._errors import SolveError
from .._model.checks import implied_caps
from .._model.drive import Drive
from .._model.liveness import state_switches
from .._model.model import Model
from .._model.probe import Probe
from .._model.structure import structure_of

_POINTS = 800
_TIE = 1e-9
"""Times that differ by less than this share of the span are one."""


@dataclasses.dataclass(frozen=True)
class Course:
    """The mean field over a span of time, in pieces between the schedule's and the season's events.

    Attributes:
        t: Times.
        infected: The number of infected at each.
        end: The last state, in fractions of N.
        infections: The new infections in the span.
        doses: The doses of each control in it. They are NaN if they cannot be counted.
        pieces: Each piece's start and length. A pulse has the length 0.
        exposure: The doses that each piece would take at a rate, or a strength, of 1.
    """

    t: Float[np.ndarray, " times"]
    infected: Float[np.ndarray, " times"]
    end: Float[np.ndarray, " species"]
    infections: float
    doses: Float[np.ndarray, " controls"]
    pieces: Float[np.ndarray, "pieces 2"]
    exposure: Float[np.ndarray, "pieces controls"]

    @property
    def span(self) -> float:
        """Its length in time."""
        return float(self.t[-1] - self.t[0])


def follow(
    model: Model, drive: Drive, x: Float[np.ndarray, " species"], start: float, end: float
) -> Course:
    """The course from the state `x`. Pulses at `start` are given, and those at `end` are not.

    Raises:
        SolveError: If it overflows, or meets a jump of a rate in the species.
    """
    size, n, tie = float(model.parameters["N"]), len(x), _TIE * (end - start)
    period, controls = float(drive.period), len(model.controls)
    turns = period * np.arange(start // period, end // period + 1) if drive.forced else np.zeros(0)
    events = (drive.event_times() + turns[:, None]).ravel()
    edges = np.unique([start, *events[(events > start) & (events < end - tie)], end])
    edges = edges[np.diff(edges, prepend=-np.inf) > tie]
    cross, pieces, sums, times, states = _Crossing(model, drive), [], [], [[start]], [x[:, None]]
    for left, right in itertools.pairwise(edges):
        due = abs((drive.pulse_at - left + period / 2) % period - period / 2) <= tie
        if (strength := drive.pulse_dose[due].sum(axis=0)).any():
            x, total = cross.pulse(x, left, strength)
            pieces, sums = [*pieces, (left, 0.0)], [*sums, total]
        points = 2 + int(_POINTS * (right - left) / (end - start))
        run = cross(x, left, right - left, np.zeros(controls), points)
        x, total = np.split(run[:, -1], [n])
        pieces, sums = [*pieces, (left, right - left)], [*sums, total]
        times, states = [*times, np.linspace(left, right, points)], [*states, run[:n]]
    infections, doses, exposure = np.split(size * np.array(sums), [1, 1 + controls], axis=1)
    return Course(
        t=np.concatenate(times),
        infected=size * np.maximum(np.hstack(states)[model._network.is_infected].sum(axis=0), 0),
        end=x,
        infections=float(infections.sum()),
        doses=np.where((drive.mean() > 0) & cross.uncounted, np.nan, doses.sum(axis=0)),
        pieces=np.array(pieces),
        exposure=np.where(cross.uncounted, np.nan, exposure),
    )


def round_the_orbit(
    model: Model, drive: Drive, orbit: MeshTrajectory, *, free: bool = False
) -> Course:
    """One turn of a closed orbit. If it is `free` of the disease, its infected are set to 0."""
    x, start, length = _on_orbit(model, orbit)
    return follow(model, drive, x * ~(model._network.is_infected & free), start, start + length)


def state_at_zero(
    model: Model, drive: Drive, orbit: MeshTrajectory
) -> Float[np.ndarray, " species"]:
    """The state of an orbit at t = 0."""
    x, start, length = _on_orbit(model, orbit)
    return follow(model, drive, x, start, length * (start // length + 1)).end if drive.forced else x


def _on_orbit(model: Model, orbit: MeshTrajectory) -> tuple[np.ndarray, float, float]:
    """A state that is at no pulse, its time, and the orbit's period."""
    with np.errstate(all="ignore"):
        x = np.nan_to_num(with_passive(model, orbit)[0])
    widths = orbit.layout.segments.h
    node = int(np.argmax(np.minimum(widths, np.roll(widths, 1))))
    return x[:, node], float(orbit.t[node]), orbit.length * float(orbit.drive.period)


class _Crossing:
    """Carries the state across one piece, and sums its infections, doses and exposure."""

    def __init__(self, model: Model, drive: Drive) -> None:
        network = model._network
        self._probe, self._drive, self._change = Probe.of(model), drive, network.stoichiometry
        self._jumps, self._sides = state_switches(model, at_zero=True, jumps=True), {}
        self._new = np.maximum(self._change[:, network.is_infected].sum(axis=1), 0)
        # The events that a control prevents, as distancing does, are not doses.
        lowers = np.isfinite(implied_caps(model)) & ~np.array(
            [bool(d) for d in network.doses], bool
        )
        self.uncounted = np.isin(model.controls, network.uncounted_controls) | lowers
        # A trough may be many orders of magnitude deep, and decides when the next outbreak comes.
        sums = np.full(1 + 2 * len(model.controls), 1e-14)
        self._accuracy = np.append(np.where(network.is_infected, 1e-30, 1e-12), sums)

    def __call__(
        self, x: np.ndarray, start: float, length: float, strength: np.ndarray, points: int
    ) -> Float[np.ndarray, "values points"]:
        def slope(share: float, y: np.ndarray) -> np.ndarray:
            t = start + length * np.clip(share, 1e-7, 1 - 1e-7)
            dose = strength + length * self._drive.rate_at(t)
            self._check_sides(y[: len(x)], t)
            rates = self._probe.rates(np.maximum(y[: len(x), None], 0), t)
            events = np.nan_to_num(length * rates.base[:, 0] + dose @ rates.gain[..., 0])
            per_unit = np.nan_to_num(rates.doses[:, 0])
            sums = [events @ self._new], per_unit * dose, per_unit * (length or 1.0)
            return np.concatenate([events @ self._change, *sums])

        y, at = np.pad(x, (0, len(self._accuracy) - len(x))), np.linspace(0, 1, points)
        with np.errstate(over="ignore", invalid="ignore"):
            run = solve_ivp(slope, (0, 1), y, "LSODA", at, rtol=1e-7, atol=self._accuracy)
        if not run.success or not np.isfinite(run.y).all():
            raise SolveError(f"the mean field could not be followed past t = {start:.6g}")
        return run.y

    def pulse(self, x: np.ndarray, t: float, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state after a pulse, and its sums. A round gives each of the eligible one dose."""
        after, sums = np.split(self(x, t, 0.0, strength, 2)[:, -1], [len(x)])
        rounds = np.flatnonzero(self._probe.network.has_rounds & (strength > 0))
        doses = (-np.expm1(-strength) * self._probe.rates(x[:, None], t).doses[:, 0])[rounds]
        sums[1 + rounds], sums[1 + len(strength) + rounds] = doses, doses / strength[rounds]
        return after, sums

    def _check_sides(self, x: np.ndarray, t: float) -> None:
        """At a threshold the mean field can stick, and is no mean of the populations about it."""
        if not self._jumps:
            return
        structure, u = structure_of(self._probe.network), self._drive.rate_at(t)
        box = structure.box(self._probe.theta, x=list(x), t=t, u=list(u))
        for index, switch in enumerate(self._jumps):
            side = switch.level_below(box.bounds(switch.gap).low, box)
            if self._sides.setdefault(index, side) != side:
                raise SolveError(
                    f"the mean field meets a jump in the rate of {switch.place}, "
                    "and past that it does not give the expected counts"
                )
