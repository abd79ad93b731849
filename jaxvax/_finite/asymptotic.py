"""The asymptotic method of `probability`, with and without a guess."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._attractors.smoothness import check_way_down, kinks_on, naming_switches
from .._barrier.horizon import Horizon, start_of, system_of
from .._barrier.troughs import Trough, Troughs, curve_of, find_troughs, sum_over
from .._barrier.warm_troughs import WarmPaths, follow_all
from .._errors import InputError, SolveError
from .._model.drive import Drive
from .._model.liveness import state_switches
from .._model.model import Model
from .._model.reduction import reduce_model
from .._model.schedule import Schedule
from .._model.window import drive_until
from .._status import Status
from .._types import Scalar
from .chance import Probability
from .ensemble import Coordinate
from .process import Process
from .work import Chance, Work

_WORST_ERROR, _LARGE_ERROR = 0.5, 0.1
"""Above the first relative error no number is given, and above the second there is a warning."""
_BEFORE_THE_END = 0.8
"""Of a path that stops early, whose momenta after this share are those of its own end."""


@dataclasses.dataclass(frozen=True)
class Asymptotic:
    """The paths from a process's initial counts to extinction by its deadline."""

    process: Process
    horizon: Horizon
    found: Troughs
    periodic: bool

    @classmethod
    def of(cls, process: Process, work: Work | None = None) -> "Asymptotic":
        """Search for the paths, within any allowance of `work`."""
        process.check_asymptotic()
        model, schedule = process.model, process.schedule
        spend = (work or Work(math.inf, "")).spend
        with np.errstate(all="ignore"), naming_switches(model):
            horizon = Horizon.of(
                model, drive_until(model, schedule, process.period), reduce_model(model), spend
            )
            system = horizon.mean.system
            check_way_down(
                model, system, system.to_x(horizon.mean.z[:, 0]), None, process.mean_control
            )
            # A fluctuation that meets a switch changes the prefactor, also if the paths do not.
            met = state_switches(model, jumps=True) + kinks_on(model, horizon.mean)
            if not met:
                found = find_troughs(horizon)
                met = [
                    s for trough in found.troughs for s in kinks_on(model, trough.path.trajectory)
                ]
                if not met:
                    return cls(process, horizon, found, _repeats(schedule))
        raise InputError(
            f"the rate of {met[0].place} is not smooth as the species change, and the asymptotic "
            "method needs it to be. Use 'master' or 'simulate'"
        )

    @property
    def error(self) -> float:
        """The relative error."""
        return float(self.found.figures.error)

    def check(self) -> None:
        """Refuse a chance whose error is too large for it to mean anything."""
        if not self.error <= _WORST_ERROR:
            raise SolveError(
                f"the asymptotic chance would have an error of about {min(self.error, 1e6):.0%}: "
                "the infected are too few, or the deadline is so far off that no one time of "
                "extinction stands out. Use the method 'simulate' or 'master'. Far ahead, the "
                "chance tends to 1 - exp(-deadline/mean time), which `lifetime` gives",
                "inaccurate",
            )

    def guess(self) -> WarmPaths:
        """The paths, to be followed."""
        troughs = self.found.troughs
        missed = self.error - sum_over(troughs).error
        return WarmPaths.of([trough.path for trough in troughs], missed, self.periodic)

    def chance(self, times: np.ndarray) -> Chance:
        """The chance by each time."""
        self.check()
        log_chance = self.found.figures.log_chance
        with np.errstate(all="ignore"):
            curve = curve_of(self.horizon, self.found, times / times[-1])
        logs = float(log_chance), float(log_chance + np.log(self.error))
        found = Chance(curve, math.exp(logs[1]), "asymptotic", self._warnings(), logs=logs)
        return found._replace(guess=self.guess())

    def _warnings(self) -> tuple[str, ...]:
        warnings, process = [], self.process
        if self.error > _LARGE_ERROR:
            warnings.append(
                f"The asymptotic formula may be off by {self.error:.0%} here. The methods "
                "'simulate' and 'master' have no such error."
            )
        infected = process.typical[process.model._network.is_infected].sum() * process.size
        if abs(infected - process.start[: process.infected].sum()) > 0.05:
            warnings.append(
                f"The initial infected, {infected:.6g}, are not a whole number. The other methods "
                "round them, and this one does not."
            )
        return tuple(warnings)

    def guide(self) -> Coordinate:
        """ln(chance from a state), to first order about the path that makes it greatest."""
        size, deadline = self.horizon.size, self.process.period or 1.0
        system = self.horizon.mean.system
        kinetics = self.process.kinetics
        # The simulation may tie species that the paths keep, where a control is not used.
        kept, embedding = list(system.reduction.kept), kinetics.reduction.embedding

        def plane(trough: Trough, counts: np.ndarray, phase: float) -> np.ndarray:
            path = trough.path.trajectory
            phase = min(phase, path.length * (_BEFORE_THE_END if path.length < 1 else 1 - 1e-9))
            clock = np.asarray(path.clock_at(np.asarray(phase)))
            z, paid = path.sample(clock), np.interp(clock, path.layout.clock, path.paid)
            ahead = trough.path.action * (1 - paid)
            return z[system.size :] @ (counts - size * system.to_x(z)[:, None]) - size * ahead

        def coordinate(counts: np.ndarray, time: float) -> np.ndarray:
            counts = (kinetics.totals[:, None] + embedding @ counts)[kept]
            return np.max([plane(each, counts, time / deadline) for each in self.found.troughs], 0)

        return coordinate


@eqx.filter_jit
def warm_probability(
    model: Model, schedule: Schedule | None, deadline: Scalar, guess: WarmPaths
) -> Probability:
    """The chance on the guess's paths. Where that fails, numbers and derivatives are NaN."""
    if schedule is not None and schedule.poisson is not None:
        raise InputError(
            "the asymptotic method takes no Poisson pulses. Use 'master' or 'simulate'"
        )
    drive = drive_until(model, schedule, deadline, guess.drive.repeats, guess.drive.found)
    if _events(drive) != _events(guess.drive) or _repeats(schedule) != guess.periodic:
        raise InputError(
            "the guess's mesh was made for a schedule with other parts. Take the guess from one "
            "with as many pulses, campaigns and steps; their sizes and times may differ"
        )
    system, size = system_of(guess.starts.system, model, deadline), model.parameters["N"]
    (log_chance, error), solved, valid, after = follow_all(
        guess, system, drive, start_of(system, model), size
    )
    failures = [
        (~(valid & _is_sound(model, schedule or Schedule(), drive)), Status.invalid),
        (~solved, Status.not_converged),
        (~(error <= _WORST_ERROR), Status.inaccurate),
    ]
    codes = [status.code for _, status in failures]
    status = Status(jnp.select([failed for failed, _ in failures], codes, Status.converged.code))
    log_chance = log_chance * jnp.where(status.ok, 1.0, jnp.nan)
    chance, both = jnp.exp(log_chance), jnp.arange(2.0)
    return Probability(
        probability=chance,
        log_probability=log_chance,
        error=error * chance,
        deadline=deadline,
        status=status,
        t=both * deadline,
        curve=both * chance,
        method="asymptotic",
        warnings=("This follows the guess's paths, and other troughs were not looked for.",),
        _guess=after,
    )


def _is_sound(model: Model, schedule: Schedule, drive: Drive) -> Scalar:
    """What the checks outside a trace would find, and whether the guess's turns still suffice."""
    end, sound = drive.period, [drive.period > 0, model.parameters["N"] > 0]
    sound += [(drive.pulse_dose >= 0).all(), (drive.edge_lag >= 0).all()]
    sound.append((jnp.asarray(model._initial_state) >= 0).all())
    periods = schedule.period if schedule._varies else None, model.season
    sound += [
        p * n >= end * (1 - 1e-9)
        for p, n in zip(periods, drive.repeats, strict=True)
        if p is not None
    ]
    if schedule.period is None:
        dates = [pulse.at for pulse in schedule.pulses] + [c.start for c in schedule.campaigns]
        sound += [(date >= 0) & (date < end) for date in dates]
    return jnp.array(sound).all()


def _events(drive: Drive) -> tuple[int, int, int]:
    return len(drive.breaks), len(drive.edge_base), len(drive.pulse_at)


def _repeats(schedule: Schedule | None) -> bool:
    return schedule is not None and schedule.period is not None
