"""The endemic attractor that a barrier is measured from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.integrate import integrate
from .._dynamics.mesh import Mesh, quiet_phase
from .._dynamics.scheme import solver_for
from .._errors import InputError, SolveError
from .._model.averaging import short_rule
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.reduction import Reduction, reduce_model
from .._model.schedule import Schedule
from .._model.siphons import largest_siphons
from .entrainment import GONE, Entrainment
from .equilibria import Averaged, slow_speed
from .orbits import close, resting, uniform_mesh
from .passive import with_passive
from .smoothness import check_way_down, naming_switches
from .threshold import disease_free_orbit, invasion_matrix, invasion_rate

_UNBOUNDED = 1e8
"""A species that ends this far above the healthy population, at no stable state, has no limit."""
_STEPS_PER_PERIOD = 4
"""The fewest that follow a periodic rate."""


@dataclasses.dataclass(frozen=True)
class Attractors:
    """What the mean field does in the long run."""

    field: Averaged
    drive: Drive
    healthy: Float[np.ndarray, " kept"] | None
    """The averaged disease-free state, if there is one."""
    invades: bool
    """Whether a few infected grow there."""
    attractor: MeshTrajectory | None
    """None if the disease is eradicated."""
    others: tuple[MeshTrajectory, ...] = ()
    chosen_by_initial: bool = False
    initial_fades: bool = False
    """Whether the infected of the initial counts die out by themselves."""


def averaged(
    model: Model, drive: Drive, reduction: Reduction
) -> tuple[Averaged, np.ndarray | None]:
    """The averaged mean field, and the kept species' initial fractions if any were given."""
    initial = model._initial_state
    field = Averaged(System.of(model, reduction), drive.mean(), short_rule(model))
    return field, None if initial is None else np.asarray(initial)[list(reduction.kept)]


def survey(
    model: Model,
    drive: Drive,
    reduction: Reduction | None = None,
    *,
    thorough: bool = True,
    solver: Any = None,
    start: Float[np.ndarray, " species"] | None = None,
    prepare: Callable[[System], None] = lambda _: None,
) -> Attractors:
    """Find the attractors. Unless `thorough`, stop at the first of the forcing's own period.

    A `start`, at the phase where orbits begin, chooses among them in place of the initial counts.
    `prepare` is given the equations of an endemic state as soon as they are known.
    """
    with naming_switches(model):
        reduction = reduction or reduce_model(model, drive.mean() > 0)
        return _survey(model, drive, reduction, thorough, solver, start, prepare)


def _survey(
    model: Model,
    drive: Drive,
    reduction: Reduction,
    thorough: bool,
    solver: Any,
    start: np.ndarray | None,
    prepare: Callable[[System], None],
) -> Attractors:
    field, initial = averaged(model, drive, reduction)
    k, initial = reduction.infected, initial if start is None else start[list(reduction.kept)]
    given = initial if initial is not None and initial[:k].any() else None
    with np.errstate(all="ignore"):
        healthy = field.disease_free(initial)
        seeds = field.seeds(healthy, initial)
        states, settled = field.endemic(seeds)
        stable = [x for x in states if field.is_stable(x)]
        if stable and not all(x.all() for x in stable):
            chosen = stable[_basin(field, stable, given, doubtful=False)[0] or 0]
            if (present := _present(model, reduction, chosen)) != reduction:
                return _survey(model, drive, present, thorough, solver, start, prepare)
        if not stable:
            # The mean field may rest on a jump, where no search finds a steady state.
            check_way_down(
                model, field.system, seeds[:, seeds[:k].sum(0).argmax()], healthy, field.u
            )
        field = with_solver(field, drive, (stable or states or [healthy])[0], solver)
        if stable:
            prepare(field.system)
        invades = is_invaded(field, drive, healthy)
        spreads = invades and healthy is not None
        if spreads and not states and _burns_out(field, drive, seeds[:, -1]):
            return Attractors(field, drive, healthy, invades, None)
        if drive.forced:
            given = _at_first_node(field, drive, given) if start is None else given
            search = Entrainment(field, drive, invades, stable or states, seeds)
            found, reached, fades = search.run(given, thorough)
        else:
            _check_settles(field, stable, states, seeds, settled=settled, invades=spreads)
            stable = [x for x in stable if x[:k].all()]
            found = [steady_orbit(field, drive, x) for x in stable]
            reached, fades = _basin(field, stable, given, doubtful=not invades)
    if not found:
        return Attractors(field, drive, healthy, invades, None)
    chosen = found[0] if reached is None else found[reached]
    others = tuple(orbit for orbit in found if orbit is not chosen)
    return Attractors(field, drive, healthy, invades, chosen, others, reached is not None, fades)


def _present(model: Model, reduction: Reduction, x: np.ndarray) -> Reduction:
    """The reduction for a state with empty classes. Those that a control can fill stay in it."""
    empty, k = reduction.mask(x == 0), reduction.infected
    gone = empty | np.isin(np.arange(len(empty)), reduction.absent)
    logged = reduction.mask(np.arange(len(x)) < k) & ~empty
    return reduction.with_logarithms(logged).dropping(largest_siphons(model, gone[None])[0])


def _at_first_node(field: Averaged, drive: Drive, x: np.ndarray | None) -> np.ndarray | None:
    """A state at t = 0, carried to the phase where orbits begin."""
    if x is None or not quiet_phase(drive):
        return x
    system, phase = field.system, quiet_phase(drive)
    segments = Mesh.build(drive, 0.0, np.arange(8) * phase / 8, phase).lay(drive).segments
    y = system.to_y(np.maximum(x, 1e-9 * x[: system.infected].max()))
    return system.to_x(integrate(system, segments, y[:, None])[-1, :, 0])


def relabelled(
    model: Model, attractors: Attractors, logged: np.ndarray, face: np.ndarray | None
) -> Attractors:
    """The same attractor, for paths that are about the loss of the `logged` species.

    `face` is the kept species' steady state without those.
    """
    old, orbit, drive = attractors.field.system, attractors.attractor, attractors.drive
    assert orbit is not None
    reduction = old.reduction.with_logarithms(logged)
    order = [old.reduction.kept.index(species) for species in reduction.kept]
    system = dataclasses.replace(old, reduction=reduction)
    field = Averaged(system, attractors.field.u, attractors.field.rule)
    closed = close(resting(system, drive, orbit.mesh, system.to_y(old.to_x(orbit.z)[order])))
    if closed is None:
        raise SolveError("the attractor was lost in the coordinates of another route")
    face = None if face is None else face[order]
    return Attractors(field, drive, face, is_invaded(field, drive, face), closed)


def with_solver(
    field: Averaged, drive: Drive, x: np.ndarray | None, solver: Any = None
) -> Averaged:
    """The field with a solver, by default the one that suits its spectrum at `x`."""
    spectrum = np.ones(1) if x is None else field.spectrum(x)
    events = max(len(drive.event_times()), _STEPS_PER_PERIOD) / drive.period if drive.forced else 0
    fastest, followed = abs(spectrum).max(), max(slow_speed(spectrum), events, 1e-300)
    system = dataclasses.replace(
        field.system, solver=solver or solver_for(fastest / followed, len(spectrum))
    )
    return dataclasses.replace(field, system=system)


def endemic_state(model: Model, schedule: Schedule | None) -> Float[np.ndarray, " species"] | None:
    """All species on the attractor at t = 0, before any pulse there; None if there is none."""
    orbit = survey(model, make_drive(model, schedule)).attractor
    if orbit is None:
        return None
    phase = -orbit.mesh.start % orbit.length
    orbit = orbit.remeshed(np.append(orbit.mesh.grid, phase))
    return with_passive(model, orbit)[0][:, np.searchsorted(orbit.layout.phase, phase - 1e-12)]


def is_invaded(field: Averaged, drive: Drive, healthy: np.ndarray | None) -> bool:
    """Whether a few infected grow at a disease-free state, if there is one."""
    if healthy is None:
        return True
    matrix = invasion_matrix(field, healthy)
    if not abs(matrix).max() < 1e100:
        return True
    orbit = disease_free_orbit(field, drive, healthy) if drive.forced else None
    rate = np.linalg.eigvals(matrix).real.max() if orbit is None else invasion_rate(orbit)
    return bool(rate > 1e-11 * abs(matrix).max())


def _burns_out(field: Averaged, drive: Drive, seed: np.ndarray) -> bool:
    """Whether one outbreak is all: it leaves nobody, or a population that stays immune."""
    k = field.system.infected
    end = field.follow(seed, 1e7 / abs(field.spectrum(seed)).max())
    if not np.log(end[:k].max()) < GONE:
        return False
    if np.log(field.system.expand(end[:, None]).max()) < GONE:
        return True
    after = field.disease_free(end)
    # The averaged model can be below a threshold that the forced one is above.
    return after is not None and not is_invaded(field, drive, after)


def _check_settles(
    field: Averaged,
    stable: list[np.ndarray],
    states: list[np.ndarray],
    seeds: np.ndarray,
    *,
    settled: bool,
    invades: bool,
) -> None:
    """Tell eradication apart from a mean field that has no steady attractor."""
    if stable:
        return
    ends, reduction = field.relax(seeds)[0], field.system.reduction
    growing = (ends > _UNBOUNDED * max(seeds[:, -1].max(), 1.0)).any(axis=1)
    if growing.any() and (invades or states or not settled):
        names = ", ".join(np.array(reduction.network.species)[reduction.mask(growing)])
        raise SolveError(
            f"the mean field reaches no steady state: {names} grows without bound. Give it a loss "
            "that outgrows its gains",
            "no_periodic_attractor",
        )
    for x in states:
        spectrum = field.spectrum(x)
        leading = spectrum[np.argmax(np.real(spectrum))]
        if abs(leading) <= 1e-12 * abs(spectrum).max():
            raise InputError(
                "the endemic states form a continuum, so none attracts. A rate may be 0, or a "
                "total may be conserved only on average, as when births follow the total "
                "population. Make the births constant, as mu*N, or the deaths density-dependent"
            )
        if invades or (leading.imag and _lasts(field, x, leading.real)):
            raise SolveError(
                f"the endemic steady state is unstable (eigenvalue {leading:.3g}): the mean field "
                "oscillates by itself or is chaotic, and a barrier from that state means nothing. "
                "Use `lifetime`, which needs no attractor",
                "no_periodic_attractor",
            )
    if invades or not settled:
        raise SolveError(
            "the mean field reaches no steady state: it keeps oscillating, or a species slowly "
            "grows without bound. Use `lifetime`, which needs no attractor",
            "no_periodic_attractor",
        )


def _lasts(field: Averaged, x: np.ndarray, growth: float) -> bool:
    """Whether the infected survive after spiralling away from an unstable focus."""
    end = field.follow(x * np.linspace(1.01, 0.99, len(x)), 60 / growth)
    return bool(np.log(end[: field.system.infected].max()) > GONE)


def steady_orbit(field: Averaged, drive: Drive, x: np.ndarray) -> MeshTrajectory:
    """A steady state as an orbit of one short segment."""
    speed = field.speed(x)
    trajectory = resting(
        field.system, drive, uniform_mesh(drive, 0.5 / speed, speed), field.system.to_y(x)
    )
    return close(trajectory) or trajectory


def _basin(
    field: Averaged, stable: list[np.ndarray], start: np.ndarray | None, *, doubtful: bool
) -> tuple[int | None, bool]:
    """Which state `start` leads to if there is a choice, and whether its infected fade instead."""
    if start is None or len(stable) + doubtful < 2:
        return None, False
    slowest = min(-np.real(field.spectrum(x)).max() for x in stable)
    end, k = field.follow(start, 40 / slowest), field.system.infected
    near = [np.allclose(end, x, rtol=0.05, atol=1e-6 * x.max()) for x in stable]
    return (
        (near.index(True), False) if any(near) else (None, end[:k].sum() < 1e-3 * start[:k].sum())
    )
