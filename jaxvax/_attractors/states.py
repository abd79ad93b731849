"""What a model's mean field says before any path is sought."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.doses import mean_doses
from .._errors import InputError
from .._model.checks import check_drive, check_model
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.reduction import reduce_model
from .._model.schedule import Schedule
from .._summary import finite_or_none, show, summarise
from .passive import gauss_times, with_passive
from .survey import Attractors, averaged, survey, with_solver
from .threshold import disease_free_orbit, extinction_momentum, reproduction_number

Counts = dict[str, float | None]


@dataclasses.dataclass(frozen=True, repr=False)
class States:
    """The steady states of a model under a schedule.

    Counts are time averages. A count is None where a species only accumulates.

    Attributes:
        r0: The basic reproduction number without the schedule, or None if it is infinite
            or undefined.
        endemic: Counts on the endemic attractor, or None if there is none.
        disease_free: Counts without the disease, or None if they do not settle.
        momentum: p_S by infected species: the logarithm of the chance that one case's line
            dies out, with seasons and schedule averaged. None is minus infinity.
        period: The attractor's period, or None for a steady state.
        dropped: The species that leave the solve, each with the reason.
        warnings: Sentences about coexisting attractors.
    """

    r0: float | None
    endemic: Counts | None
    disease_free: Counts | None
    momentum: Counts | None
    period: float | None
    dropped: dict[str, str]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return dataclasses.asdict(self)

    def __repr__(self) -> str:
        chances = {k: 0.0 if p is None else np.exp(p) for k, p in (self.momentum or {}).items()}
        rows = {
            "R0": "infinite or undefined" if self.r0 is None else self.r0,
            "endemic": self.endemic or "none: the disease dies out by itself",
            "its period": self.period,
            "disease-free": self.disease_free,
            "one new case": f"fades out with the chance: {show(chances)}" if chances else None,
            "dropped": "\n".join(f"{name}: {why}" for name, why in self.dropped.items()) or None,
        }
        return summarise("States", rows, self.warnings)


def states(model: Model, schedule: Schedule | None = None) -> States:
    """The endemic and disease-free states, R0 and p_S, and which species leave the solve.

    Args:
        model: The model. Its parameters may not be traced.
        schedule: The control, if any.

    Example:
        assert abs(jaxvax.states(model).endemic["I"] - 50) < 1e-6
    """
    drive = checked_drive(model, schedule)
    attractors = survey(model, drive)
    field, healthy, orbit = attractors.field, attractors.healthy, attractors.attractor
    reduction, free = field.system.reduction, free_orbit(attractors)
    dropped = {model.species[s]: "no rate that matters reads it" for s in reduction.passive}
    dropped |= {model.species[s]: "it is absent, and nothing makes it" for s in reduction.absent}
    for s, law in zip(reduction.tied, reduction.laws, strict=True):
        dropped[model.species[s]] = f"it follows from the conserved total {reduction.describe(law)}"
    momentum = None
    if healthy is not None:
        pairs = zip(reduction.kept, extinction_momentum(field, healthy), strict=False)
        momentum = {model.species[s]: finite_or_none(p) for s, p in pairs}
    return States(
        r0=basic_reproduction_number(model),
        endemic=orbit and mean_counts(model, orbit),
        disease_free=free and mean_counts(model, free),
        momentum=momentum,
        period=orbit.length * float(drive.period) if orbit and drive.forced else None,
        dropped=dropped,
        warnings=tuple(attractor_warnings(model, attractors)),
    )


def checked_drive(model: Model, schedule: Schedule | None) -> Drive:
    """The drive of a model and a periodic schedule that have passed every check."""
    if not isinstance(model, Model) or not isinstance(schedule, Schedule | None):
        kinds = f"{type(model).__name__} and {type(schedule).__name__}"
        raise InputError(f"expected a Model, and a Schedule or None; got {kinds}")
    if schedule is not None and schedule.poisson is not None:
        raise InputError(
            "Poisson pulses are random, and a path needs a periodic schedule. "
            "Use `lifetime`, or `extinction_factor` for their first-order effect"
        )
    check_model(model)
    drive = make_drive(model, schedule)
    check_drive(model, drive)
    return drive


def basic_reproduction_number(model: Model) -> float | None:
    """R0 without any schedule, or None."""
    drive = make_drive(model, None)
    field, initial = averaged(model, drive, reduce_model(model, drive.mean() > 0))
    with np.errstate(all="ignore"):
        healthy = field.disease_free(initial)
        if drive.forced:
            # The solver of the model's own paths, which is compiled already.
            states = field.endemic(field.seeds(healthy, initial))[0]
            field = with_solver(field, drive, (states or [healthy])[0])
        return finite_or_none(reproduction_number(field, drive, healthy))


def free_orbit(attractors: Attractors) -> MeshTrajectory | None:
    """The disease-free orbit, if the population settles without the disease."""
    if attractors.healthy is None:
        return None
    with np.errstate(all="ignore"):
        return disease_free_orbit(attractors.field, attractors.drive, attractors.healthy)


def mean_counts(model: Model, orbit: MeshTrajectory) -> Counts:
    """The time average of every species on a closed orbit."""
    with np.errstate(all="ignore"):
        mean = with_passive(model, orbit)[1]
    size = float(model.parameters["N"])
    counts = np.where(abs(mean) < 1e-20, 0.0, mean) * size
    return dict(zip(model.species, map(finite_or_none, counts), strict=True))


def dose_rates(orbit: MeshTrajectory) -> Float[np.ndarray, " controls"]:
    """Doses per head and unit time on a closed orbit; NaN where they cannot be counted."""
    system, dose = orbit.system, orbit.layout.segments.dose
    x = system.expand(system.to_x(np.concatenate(list(orbit.flow.inner), axis=1)))
    per_unit = system.probe.rates(x, gauss_times(orbit).ravel()).doses
    per_unit = per_unit.reshape(len(per_unit), *dose.shape[::2]).swapaxes(0, 1)
    used = abs(dose) > 1e-14 * abs(dose).max(initial=0.0)
    return mean_doses(
        np.where(used, per_unit, 0.0), orbit.layout.segments, system.reduction.network.has_rounds
    )


def check_rates(trajectory: MeshTrajectory, place: str, y: np.ndarray | None = None) -> None:
    """Refuse a rate that is negative on a trajectory, or at other states `y` on its segments."""
    system, (_, h, dose) = trajectory.system, trajectory.layout.segments
    x = system.expand(system.to_x(trajectory.flow.inner[2] if y is None else y))
    rates = system.probe.rates(x, gauss_times(trajectory)[2])
    events = h * rates.base + (rates.gain * dose[2][:, None]).sum(axis=0)
    # An empty class is 0 only to the rounding of the others.
    largest = abs(np.nan_to_num(events)).max(axis=1, keepdims=True)
    size = abs(h * rates.base) + largest + 1e-3 * largest.mean()
    # A rate that reads a passive species has not been given its value here.
    known = system.reduction.change.any(axis=1, keepdims=True)
    for reaction, node in np.argwhere((events < -1e-9 * size) & known):
        network = system.reduction.network
        cause = "The schedule is too strong for it"
        if rates.base[reaction, node] < 0:
            cause = "Split a net rate into its gain and its loss"
        raise InputError(f"{network.label(reaction)} has a negative rate {place}. {cause}")


def attractor_warnings(model: Model, attractors: Attractors) -> list[str]:
    """What the user must know about which attractor the answer is for."""
    orbit, forced = attractors.attractor, attractors.drive.forced
    if orbit is None:
        return []

    def describe(trajectory: MeshTrajectory) -> str:
        counts = mean_counts(model, trajectory)
        infected = f"{sum(counts[name] or 0.0 for name in model.infected):.4g} infected"
        period = trajectory.length * float(attractors.drive.period)
        return f"period {period:g} with on average {infected}" if forced else infected

    if attractors.initial_fades:
        return [
            "From the [initial] counts the infected die out by themselves. The answer is for the "
            f"attractor of {describe(orbit)}, which those counts do not lead to."
        ]
    if attractors.others:
        why = "which [initial] leads to" if attractors.chosen_by_initial else "the default"
        return [
            f"Attractors coexist. The answer is for the one of {describe(orbit)}, {why}; there "
            f"is also {' and '.join(map(describe, attractors.others))}. [initial] counts choose "
            "among them, and noise can carry the population from one to another."
        ]
    if forced and orbit.length > 1:
        return [f"The endemic attractor repeats every {orbit.length:g} periods of the forcing."]
    return []
