"""A model and a schedule as a jump process on whole counts, at one population size."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._model.checks import check_breaks, check_drive, check_model, implied_caps, sampling_warnings
from .._model.drive import Drive, control_index, make_drive
from .._model.goal import Criterion
from .._model.intervals import Interval
from .._model.model import Model
from .._model.reduction import Reduction, reduce_model
from .._model.schedule import Schedule
from .._model.structure import structure_of
from .._model.templates import rate_vector
from .._model.window import drive_until
from .._types import Array, Scalar, is_traced
from .pieces import Piece, cut_period
from .start import has_imports, initial_state, typical_state

MAX_SIZE = 10**12
_UNSEEN = 1.3
"""How far a rate may exceed its samples within a piece."""

_FADE_OUT = Criterion()

Arrivals = Literal["none", "instant", "queued"]


class Kinetics(eqx.Module):
    """The rates W(X) = size w(X/size) of the reactions that move a kept species.

    A reaction that would make a count negative, or whose rate is negative, does not fire.
    """

    theta: Float[Array, " parameters"]
    size: Scalar
    totals: Float[Array, " species"]
    """The conserved totals in counts, each in the place of its tied species."""
    smooth: Drive | None
    """The drive, if u has a smoothly varying part."""
    frequency: Scalar
    """Of Poisson pulses."""
    boost: Float[Array, " controls"]
    """The strength of an instant Poisson pulse, or the value of u during a queued one."""
    service: Scalar
    """How long a queued pulse lasts."""
    reduction: Reduction = eqx.field(static=True)
    arrivals: Arrivals = eqx.field(static=True)
    absorbing: bool = eqx.field(default=True, static=True)
    """Whether a run ends when no infected are left."""
    cases: tuple[int, ...] = eqx.field(default=(), static=True)
    """The reactions that can be reported."""

    @property
    def moving(self) -> list[int]:
        """The reactions that change the state, or can be reported."""
        moves = np.flatnonzero(self.reduction.change.any(axis=1)).tolist()
        return sorted({*moves, *self.cases} - set(self.reduction.dormant))

    @property
    def is_case(self) -> np.ndarray:
        """A mask over them."""
        return np.isin(self.moving, self.cases)

    @property
    def change(self) -> Int[np.ndarray, "moving kept"]:
        """The jump that each of them makes."""
        return self.reduction.change[self.moving]

    @property
    def full_change(self) -> Int[np.ndarray, "moving species"]:
        """The same in all species, of which the passive ones stay at 0."""
        return np.rint(self.change @ self.reduction.embedding.T).astype(int)

    def rates(
        self, x: Float[Array, " species"], t: Scalar, u: Array, flowing: Scalar
    ) -> Float[Array, " moving"]:
        """All of them as they are written, at the counts `x`. In a pulse `flowing` is 0."""
        u = u if self.smooth is None else u + flowing * self.smooth.smooth_at(t)

        def written(u: Array) -> Array:
            return rate_vector(self.reduction.network, x, t, u, self.theta, self.size)

        base, gain = jax.jvp(written, (jnp.zeros_like(u),), (u,))
        return ((flowing * base + gain) * self.size)[np.array(self.moving)]

    def rate(self, reaction: int, counts: Sequence[Scalar], t: Scalar, u: Array) -> Scalar:
        """Events per unit time, where `u` is the stepwise part of the controls."""
        u = u if self.smooth is None else u + self.smooth.smooth_at(jnp.asarray(t))
        return self._allowed(reaction, counts, self._written(reaction, counts, t, u))

    def bound(self, reaction: int, counts: Sequence[Scalar], t: Interval, u: Interval) -> Scalar:
        """The most that the rate can be, over some times and values of the controls.

        For a Python function that cannot be read it is an estimate, from a few of them.
        """
        structure = structure_of(self.reduction.network)
        if reaction in structure.unread:
            times = (t.low, (t.low + t.high) / 2, t.high)
            rates = [self._written(reaction, counts, time, end) for time in times for end in u]
            return self._allowed(reaction, counts, _UNSEEN * functools.reduce(jnp.maximum, rates))
        controls = list(u.low if self.smooth is None else map(Interval, *u))
        x = self._read_by(reaction, counts)
        box = structure.box(self.theta, x=x, t=t, u=controls, size=self.size, xp=jnp)
        in_counts = self.reduction.network.in_counts
        unit = self.theta[self.reduction.network.places["N"][1]] if in_counts else 1.0
        most = box.bounds(structure.rates[reaction]).high * (self.size / unit)
        return self._allowed(reaction, counts, most)

    def pulse_rate(self, reaction: int, counts: Sequence[Scalar], t: Scalar, dose: Array) -> Scalar:
        """Events per unit of pseudo-time in a pulse."""
        written = functools.partial(self._written, reaction, counts, t)
        _, gain = jax.jvp(written, (jnp.zeros_like(dose),), (dose,))
        return self._allowed(reaction, counts, gain)

    def while_serving(self, u: Array) -> Array:
        """The controls during a queued pulse."""
        return jnp.where(self.boost > 0, self.boost, u)

    def count(self, species: int, counts: Sequence[Array]) -> Array:
        """The number of any species, given the kept ones. Passive species are 0."""
        reduction = self.reduction
        if species in reduction.kept:
            return counts[reduction.kept.index(species)]
        terms = zip(reduction.embedding[species], counts, strict=True)
        return sum((weight * count for weight, count in terms if weight), self.totals[species])

    def _read_by(self, reaction: int, counts: Sequence[Scalar]) -> list[Scalar]:
        network = self.reduction.network
        return [
            self.count(species, counts) if name in network.reads[reaction] else 0.0
            for species, name in enumerate(network.species)
        ]

    def _written(self, reaction: int, counts: Sequence[Scalar], t: Scalar, u: Array) -> Scalar:
        network = self.reduction.network
        x, formula = self._read_by(reaction, counts), network.reactions[reaction].rate
        return network.evaluate([formula], x, t, list(u), self.theta, self.size)[0] * self.size

    def _allowed(self, reaction: int, counts: Sequence[Scalar], rate: Scalar) -> Scalar:
        # Written so that NaN passes through, to be reported.
        barred = rate < 0
        steps = self.reduction.network.stoichiometry[reaction]
        for species in np.flatnonzero(steps < 0).tolist():
            barred |= self.count(species, counts) < -steps[species]
        return jnp.where(barred, 0.0, rate)


@dataclasses.dataclass(frozen=True)
class Process:
    """What every method needs. `at` gives the same process at another size."""

    model: Model
    schedule: Schedule | None
    """Without its Poisson part."""
    given: Schedule | None
    """With it."""
    kinetics: Kinetics
    period: float | None
    pieces: tuple[Piece, ...]
    mean_control: Float[np.ndarray, " controls"]
    typical: Float[np.ndarray, " species"]
    """Fractions of N about which the population lives at t = 0."""
    endemic: bool
    """Whether the mean field keeps the infection."""
    start: Float[np.ndarray, " kept"]
    """Whole counts near `typical`, with somebody infected."""
    imports: bool
    """Whether infected can arrive when there are none."""
    once: bool
    """Whether it runs from the model's initial counts to a deadline, which is `period`."""
    warnings: tuple[str, ...]
    """What limits every method."""
    criterion: Criterion
    """What counts as success at that deadline."""

    @property
    def size(self) -> int:
        """The population scale."""
        return int(self.kinetics.size)

    @property
    def infected(self) -> int:
        """How many of the kept species, which come first, are infected."""
        return self.kinetics.reduction.infected

    def at(self, size: float) -> "Process":
        """The process with the same w(x) and conserved fractions at another size."""
        if not 1 <= size <= MAX_SIZE:
            raise InputError(
                f"the size must be from 1 to {MAX_SIZE:.0e} individuals, not {size:g}. "
                "Give the population as `size`"
            )
        size, reduction = round(size), self.kinetics.reduction
        totals = size * np.asarray(reduction.offset(self.model))
        start = _whole_counts(reduction, size * self.typical[list(reduction.kept)], totals)
        moved = reduction.embedding @ start
        totals = np.round(totals + moved) - moved
        kinetics = dataclasses.replace(self.kinetics, size=np.asarray(float(size)), totals=totals)
        return dataclasses.replace(self, kinetics=kinetics, start=start)

    def check_asymptotic(self) -> None:
        """Refuse what the paths and their Gaussian fluctuations leave out."""
        causes = {
            "imports": self.imports,
            "reports of cases": self.criterion.goal == "silent",
            "Poisson pulses": self.kinetics.arrivals != "none",
            "reaction that can run out of a species which its rate does not read": (
                reduce_model(self.model, self.mean_control > 0, in_counts=True)
                != reduce_model(self.model, self.mean_control > 0)
            ),
            "rates that count pairs, such as X*(X - 1)": self.model._network.counts_pairs,
        }
        for cause in filter(causes.get, causes):
            raise InputError(f"the asymptotic method takes no {cause}. Use 'master' or 'simulate'")

    def unending(self) -> "Process":
        """The process that goes on after a fade-out, until the next import."""
        kinetics = dataclasses.replace(self.kinetics, absorbing=False)
        return dataclasses.replace(self, kinetics=kinetics)

    def fractions(
        self, counts: Float[np.ndarray, "kept states"]
    ) -> Float[np.ndarray, "species states"]:
        """All species over the size, with the passive ones at 0."""
        kinetics = self.kinetics
        return (kinetics.totals[:, None] + kinetics.reduction.embedding @ counts) / self.size


def make_process(
    model: Model, schedule: Schedule | None, size: float | None, typical: np.ndarray | None = None
) -> Process:
    """Check a problem and lay it out. The default size is the model's N.

    A `typical` state that is given spares the search for the attractor.
    """
    if is_traced(model, schedule):
        raise InputError("a lifetime cannot be traced; `barrier` with guess= can")
    check_model(model, imports=True)
    drive = make_drive(model, schedule)
    check_drive(model, drive)
    return _laid_out(model, schedule, drive, typical, size)


def process_until(
    model: Model,
    schedule: Schedule | None,
    deadline: float,
    dates: Sequence[float] = (),
    criterion: Criterion = _FADE_OUT,
    *,
    every_control: bool = False,
) -> Process:
    """Check a problem with a deadline and lay it out, with its pieces also cut at `dates`.

    With `every_control` it keeps the species that any schedule needs, so all share one program.
    """
    check_model(model, imports=True, periodic=False)
    check_breaks(model, deadline)
    initial, drive = initial_state(model), drive_until(model, schedule, deadline)
    check_drive(model, drive, periodic=False)
    dates = [*dates, criterion.since] if criterion.since < deadline else dates
    drive = dataclasses.replace(drive, breaks=np.append(drive.breaks, dates))
    return _laid_out(model, schedule, drive, initial, None, criterion, every_control)


def _laid_out(
    model: Model,
    schedule: Schedule | None,
    drive: Drive,
    typical: np.ndarray | None,
    size: float | None,
    criterion: Criterion | None = None,
    every_control: bool = False,
) -> Process:
    """It runs once, to a deadline, if there is a `criterion`."""
    once, criterion, network = criterion is not None, criterion or _FADE_OUT, model._network
    (arrivals, frequency, boost, service), given = _arrivals(model, schedule), schedule
    if schedule is not None and schedule.poisson is not None:
        schedule = eqx.tree_at(lambda s: s.poisson, schedule, None)
    mean_control = drive.mean() + frequency * boost * (service if arrivals == "queued" else 1)
    cases = list(criterion.cases)
    watched = frozenset().union(*(network.reads[case] for case in cases))
    watched |= set(np.compress((network.stoichiometry[cases] < 0).any(axis=0), network.species))
    used = (mean_control > 0) | every_control
    reduction = reduce_model(model, used, watched=watched, in_counts=True)
    # Without imports nothing that matters follows a fade-out, unless others can be reported.
    imports, endemic = has_imports(model), not once
    goes_on = imports or not reduction.change[cases, : reduction.infected].any(axis=1).all()
    if typical is None:
        typical, endemic = typical_state(model, schedule, reduction, mean_control)
    kinetics = Kinetics(
        theta=np.asarray(model._theta),
        size=np.ones(()),
        totals=np.zeros(len(typical)),
        smooth=drive if drive.is_smooth else None,
        frequency=np.asarray(frequency),
        boost=boost,
        service=np.asarray(service),
        reduction=reduction,
        arrivals=arrivals,
        absorbing=criterion.goal == "fade_out" or not goes_on,
        cases=criterion.cases,
    )
    period = float(drive.period) if drive.forced else None
    pieces = cut_period(model, drive, typical)
    process = Process(
        *(model, schedule, given, kinetics, period, pieces, mean_control, typical, endemic),
        start=np.zeros(0),
        imports=imports,
        once=once,
        warnings=tuple(sampling_warnings(model, drive)),
        criterion=criterion,
    )
    return process.at(float(model.parameters["N"]) if size is None else size)


def _arrivals(model: Model, schedule: Schedule | None) -> tuple[Arrivals, float, np.ndarray, float]:
    """The kind of Poisson pulses, and their frequency, boost and service time."""
    poisson, boost = schedule and schedule.poisson, np.zeros(len(model.controls))
    if poisson is None:
        return "none", 0.0, boost, 0.0
    control = control_index(model, poisson.control)
    frequency, strength = float(poisson.frequency), float(poisson.strength)
    if not frequency * strength:
        return "none", 0.0, boost, 0.0
    cap = implied_caps(model)[control]
    if np.isinf(cap):
        boost[control] = strength
        return "instant", frequency, boost, 0.0
    if frequency * strength >= cap:
        raise InputError(
            f"Poisson pulses ask for a mean rate of {frequency * strength:g}, but "
            f"{model.controls[control]} cannot exceed {cap:g}, so their queue grows without end. "
            "Lower the frequency or the strength, or use a constant rate"
        )
    boost[control] = cap
    return "queued", frequency, boost, strength / cap


def _whole_counts(reduction: Reduction, wanted: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The nearest counts that have an infected and leave no tied species negative."""
    first = np.argmax(wanted[: reduction.infected])
    lone = np.eye(len(wanted))[first]
    for counts in (np.round(wanted), np.floor(wanted), np.floor(wanted) - 1, lone):
        counts = np.maximum(counts, lone)
        if (np.round(totals + reduction.embedding @ counts) >= 0).all():
            return counts
    raise InputError("the conserved totals leave no room for one infected. Raise the size")
