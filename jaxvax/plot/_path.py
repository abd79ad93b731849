"""The most likely path to extinction, as a curve and against time."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes

from .._barrier.path import Path
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.integrate import integrate
from .._dynamics.mesh import GAUSS_NODES, GAUSS_WEIGHTS, Segments
from .._errors import InputError, suggest
from ._axes import BLUE, COLOURS, GREEN, GREY, RED, axes_or_new, finish, note, unit_of

_NO_PATH = "The disease dies out by itself:\nthere is no barrier, and no path over it."
_SAMPLES = 5000


def phase_plane(path: Path, ax: Axes | None = None, *, species: Sequence[str] = ()) -> Axes:
    """The path to extinction, against the mean field's way back to the endemic state.

    Args:
        path: From `barrier`, or an optimum's `path`.
        ax: Where to draw.
        species: The names on the two axes. The default is the uninfected species that matters
            most against all infected; with one variable, the momentum against the count.
    """
    ax = axes_or_new(ax)
    if path.status == "eradicated":
        return note(ax, _NO_PATH)
    run, orbit = path._trajectories()
    clock = np.linspace(0, _eventful(run)[1], _SAMPLES)
    states = [
        _relaxation(run, orbit, clock),
        run.sample(clock),
        orbit.sample(np.linspace(0, orbit.layout.clock[-1], 400)),
    ]
    labels, weights = _plane(path, run, species)
    back, out, rest = (weights @ _counts_and_momenta(path, run, z) for z in states)
    ax.plot(*back, color=GREY, lw=0.9, label="mean field")
    ax.plot(*out, color=RED, lw=1.8, label="path to extinction")
    steady = "" if orbit.drive.forced else "o"
    ax.plot(*rest, color=BLUE, lw=0 if steady else 1.8, marker=steady, label="endemic state")
    span = np.ptp(np.concatenate([back, out], axis=1), axis=1, keepdims=True)
    for curve, colour in ((back, GREY), (out, RED)):
        _arrowheads(ax, curve, span, colour)
    ax.locator_params(nbins=5)
    return finish(ax, *labels)


def timeline(path: Path, ax: Axes | None = None, *, time_unit: str = "time") -> Axes:
    """The counts along the path over their endemic means, with the doses marked below.

    Time starts as the path leaves the endemic state, or at the start of that period.
    """
    ax = axes_or_new(ax)
    if path.status == "eradicated":
        return note(ax, _NO_PATH)
    run, orbit = path._trajectories()
    clock = np.linspace(*_eventful(run), _SAMPLES)
    t = np.interp(clock, run.layout.clock, run.t)
    # Whole periods keep the dates of a season or a schedule.
    origin = t[0] - (t[0] % float(run.drive.period) if run.drive.forced else 0.0)
    t -= origin
    counts = _counts_and_momenta(path, run, run.sample(clock))
    usual = orbit.sample(orbit.clock_at(np.linspace(0, orbit.length, 400, endpoint=False)))
    means = _counts_and_momenta(path, run, usual).mean(axis=1)
    infected = np.flatnonzero(path._model._network.is_infected)
    name = path.species[infected[0]] if len(infected) == 1 else "all infected"
    ax.axhline(1, color=GREY, lw=0.6)
    ax.plot(
        t,
        counts[infected].sum(axis=0) / means[infected].sum(),
        color=RED,
        lw=2,
        zorder=3,
        label=name,
    )
    top = 1.05 * ax.dataLim.y1
    for rank, (colour, s) in enumerate(zip(COLOURS, _uninfected(run), strict=False)):
        ratio = counts[s] / means[s]
        # A class that hardly matters to the path, but grows manyfold, would flatten the rest.
        if rank == 0 or ratio.max() < 2 * top:
            ax.plot(t, ratio, color=colour, lw=1, label=path.species[s])
    top = 1.05 * ax.dataLim.y1
    dosed = _mark_doses(ax, run, origin, -0.08 * top, -0.02 * top)
    ax.set(xlim=(t[0], t[-1]), ylim=(-0.1 * top if dosed else 0, top))
    return finish(
        ax, f"time since the decline began ({unit_of(time_unit)})", "count / endemic mean"
    )


def _eventful(run: MeshTrajectory) -> tuple[float, float]:
    """The clock readings between which nearly all of the action is paid, with margins."""
    paid, clock = np.append(0.0, np.cumsum(run.flow.action)), run.layout.clock
    first, last = np.interp([2e-3, 0.998], np.maximum.accumulate(paid) / paid[-1], clock)
    margin = 0.12 * (last - first)
    return max(first - margin, 0.0), min(last + margin, clock[-1])


def _counts_and_momenta(path: Path, run: MeshTrajectory, z: np.ndarray) -> np.ndarray:
    """A row for the count of each species, and a last one for the first momentum."""
    system = run.system
    counts = system.expand(system.to_x(z)) * float(path._model.parameters["N"])
    return np.vstack([counts, z[system.size]])


def _uninfected(run: MeshTrajectory) -> list[int]:
    """The uninfected species of the solve, by how much of the action they carry."""
    system, z = run.system, run.z
    kept, n = system.reduction.kept, system.size
    carried = np.ptp(system.to_x(z), axis=1) * abs(z[n:]).max(axis=1)
    order = [kept[i] for i in np.argsort(-carried) if carried[i] > 0] + list(system.reduction.tied)
    return [s for s in order if not system.reduction.network.is_infected[s]]


def _plane(path: Path, run: MeshTrajectory, species: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The two labels, and the rows of `_counts_and_momenta` that each axis sums."""
    names, rows = path.species, np.eye(len(path.species) + 1)
    reduction = run.system.reduction
    solved = [names[s] for s in (*reduction.kept, *reduction.tied)]
    for name in set(species) - set(solved):
        raise InputError(f"{name!r} is not a species of the solve. {suggest(name, solved)}")
    if len(species) not in (0, 2):
        raise InputError(f"a plane needs two species, not {len(species)}")
    infected, others = path._model.infected, _uninfected(run)
    if not species and reduction.size == 1:
        labels = [f"{solved[0]} (individuals)", f"momentum of {solved[0]}"]
        return labels, rows[[reduction.kept[0], -1]]
    groups = [[name] for name in species or solved[:2]]
    if not species and others:
        groups = [[names[others[0]]], infected]
    labels = [f"{' + '.join(g) if len(g) < 4 else 'all infected'} (individuals)" for g in groups]
    return labels, np.array([rows[[names.index(n) for n in g]].sum(axis=0) for g in groups])


def _relaxation(run: MeshTrajectory, orbit: MeshTrajectory, clock: np.ndarray) -> np.ndarray:
    """The mean field from the last point of the path at which the infected are still visible."""
    n, k = run.system.size, run.system.infected
    infected = np.exp(run.sample(clock)[:k]).sum(axis=0)
    late = clock[np.flatnonzero(infected > 0.02 * infected[0])[-1]]
    layout = orbit.layout
    turn, rest = divmod(late, layout.clock[-1])
    first = np.searchsorted(layout.clock, rest, side="right") - 1
    start = run.sample(np.array([turn * layout.clock[-1] + layout.clock[first]]))[:n]
    segments = jax.tree.map(lambda part: np.roll(part, -first, axis=-1), layout.segments)
    turns = int(2 * clock[-1] / layout.clock[-1]) + 1
    finer = _subdivided(segments, -(-_SAMPLES // (turns * len(segments.h))))
    y = integrate(run.system, finer, start, turns)[..., 0].T
    return np.concatenate([y, np.zeros_like(y)])


def _subdivided(segments: Segments, pieces: int) -> Segments:
    """Each segment in equal pieces. Doses are interpolated, as a path has no schedule to ask."""
    nodes = (np.arange(pieces)[:, None] + GAUSS_NODES) / pieces
    weights = np.vander(nodes.ravel(), len(GAUSS_NODES)) @ np.linalg.inv(np.vander(GAUSS_NODES))
    dose = np.einsum("pgq,qcs->gcsp", weights.reshape(*nodes.shape, -1), segments.dose) / pieces
    t = segments.t[:, None] + segments.h[:, None] * np.arange(pieces) / pieces
    return Segments(
        t.ravel(), segments.h.repeat(pieces) / pieces, dose.reshape(*dose.shape[:2], t.size)
    )


def _arrowheads(ax: Axes, curve: np.ndarray, span: np.ndarray, colour: str) -> None:
    length = np.cumsum(np.linalg.norm(np.diff(curve / (span + 1e-300)), axis=0))
    for i in np.searchsorted(length, length[-1] * np.array([0.3, 0.75])) if length[-1] > 0 else ():
        style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(curve[:, i + 1]), tuple(curve[:, i]), arrowprops=style)


def _mark_doses(ax: Axes, run: MeshTrajectory, origin: float, low: float, high: float) -> bool:
    """A tick for each pulse, and a band whose height follows the rate. Whether there are any."""
    h, dose = run.layout.segments.h, (GAUSS_WEIGHTS @ run.layout.segments.dose.sum(axis=1))
    wide = h > 1e-9 * h.max()
    rate = np.where(wide, dose / np.where(wide, h, 1.0), 0.0)
    pulses = np.unique(run.t[:-1][(h == 0) & (dose > 0)]) - origin
    if len(pulses):
        ax.vlines(pulses, low, high, color=GREEN, lw=2, label="pulses")
    if rate.max() > 0:
        edges, level = np.append(run.t[:-1][wide], run.t[-1]) - origin, rate[wide] / rate.max()
        band = {"baseline": low, "fill": True, "alpha": 0.6, "lw": 0, "label": "dosing"}
        ax.stairs(low + (high - low) * level, edges, color=GREEN, **band)
    return bool(len(pulses) or rate.max() > 0)
