"""The saddles on the boundary of an attractor's basin, and where each one leads.

A least exit from a basin ends at an orbit with exactly one unstable direction (Freidlin and
Wentzell, Random Perturbations of Dynamical Systems, chapter 6). Newton's method finds them as a
batch, from starts that treat no two species alike.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import MeshTrajectory
from .._dynamics.integrate import SEEDS, integrate
from .._dynamics.mesh import GAUSS_WEIGHTS, Segments
from .entrainment import GONE
from .orbits import close, close_roughly, growth_rate, log_multipliers, resting
from .survey import Attractors

_SHARES = np.array([0.9, 0.7, 0.5, 0.35, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-5])
"""Starts lie at these shares of the way from the disease-free state to the attractor."""
_RANDOM = 68
"""Further starts, in which each species is scaled by a factor of its own."""
_DELAYS = (0.25, 0.5, 0.75)
"""In periods. A cycle that is locked to the forcing has its saddle at another phase."""
_NUDGE = 0.02
"""How far from a saddle its two sides are followed from, as a share of the state."""
_SETTLING, _MOST_TURNS = 25.0, 600
"""They are followed for so many times the slowest time scale, within so many periods."""


class Sides(NamedTuple):
    """Where the mean field goes on each side of a saddle: all species, at its first phase."""

    states: Float[np.ndarray, "2 species"]
    fades: tuple[bool, bool]


def steady_saddles(attractors: Attractors, frozen: np.ndarray) -> list[Float[np.ndarray, " kept"]]:
    """The averaged field's states with one unstable direction, where `frozen` species are 0."""
    field, orbit = attractors.field, attractors.attractor
    assert orbit is not None
    x = mean_state(orbit)[list(field.system.reduction.kept)]
    healthy = x * (np.arange(len(x)) >= field.system.infected)
    healthy = healthy if attractors.healthy is None else attractors.healthy
    rng, top = np.random.default_rng(0), np.maximum(x, healthy)[:, None]
    # Few species fall at once, and one that is low may rise to the level of the others.
    level = np.where(rng.uniform(size=(len(x), _RANDOM)) < 0.3, top.max(), top)
    factors = 10 ** -(
        rng.exponential(0.7, (len(x), _RANDOM)) * (rng.uniform(size=level.shape) < 0.7)
    )
    starts = [np.outer(x, _SHARES) + np.outer(healthy, 1 - _SHARES), top * _SHARES, level * factors]
    states, done = field.relax(np.concatenate(starts, axis=1), frozen, newton=True)
    found: list[np.ndarray] = []
    for state in states.T[done]:
        if state.any() and not any(np.allclose(state, other, 1e-6, 0) for other in found):
            found.append(state)

    def is_saddle(state: np.ndarray) -> bool:
        on_the_face = ((state == 0) == (frozen | (x == 0))).all()
        if not (on_the_face and field.is_physical(state)):
            return False
        spectrum = field.spectrum(state)
        if (np.real(spectrum) > -1e-12 * abs(spectrum).max()).sum() != 1:
            return False
        # A state that is only unstable to invasion is the end of a path with p < 0.
        within = field.drift(state[:, None])[1][0][np.ix_(state > 0, state > 0)]
        return np.linalg.eigvals(within).real.max() > 0

    return list(filter(is_saddle, found))


def periodic_saddles(attractors: Attractors, steady: list[np.ndarray]) -> list[MeshTrajectory]:
    """A forced model's saddle orbits, from those of its average and from its other attractors."""
    orbit, system = attractors.attractor, attractors.field.system
    assert orbit is not None
    x, starts = system.to_x(orbit.z), list(steady)
    if not attractors.invades:
        healthy = x.copy() if attractors.healthy is None else attractors.healthy[:, None] + 0 * x
        healthy[: system.infected] = 0.0
        starts += [share * x + (1 - share) * healthy for share in _SHARES]
    guesses = [resting(system, orbit.drive, orbit.mesh, system.to_y(start)) for start in starts]
    for cycle in (orbit, *attractors.others) if attractors.others else ():
        clocks = [cycle.clock_at(cycle.layout.phase + delay) for delay in _DELAYS]
        guesses += [cycle.at(cycle.sample_cyclic(clock)) for clock in clocks]
    found: list[MeshTrajectory] = []
    for rough in filter(None, map(close_roughly, guesses)):
        new = growth_rate(rough) > 0 and not any(same_orbit(rough, o, 1e-3) for o in found)
        if new and (saddle := close(rough)) and has_one_unstable_direction(saddle):
            found.append(saddle)
    return found


def has_one_unstable_direction(orbit: MeshTrajectory) -> bool:
    """Whether one Floquet multiplier is above 1, and the others are inside the unit circle."""
    n = orbit.system.size
    logs = log_multipliers(orbit.flow.jacobian[:n, :n])
    return bool((np.real(logs) > 0).sum() == 1 and abs(logs[0].imag) < 1)


def sides(attractors: Attractors, saddles: list[MeshTrajectory]) -> list[Sides]:
    """Follow the mean field from both sides of each saddle, in the attractor's coordinates."""
    orbit, system = attractors.attractor, attractors.field.system
    assert orbit is not None
    kept, k, starts = list(system.reduction.kept), system.infected, []
    for saddle in saddles:
        own, n = saddle.system, saddle.system.size
        blocks = np.moveaxis(saddle.flow.jacobian[:n, :n], -1, 0)
        values, vectors = np.linalg.eig(functools.reduce(lambda a, b: b @ a, blocks))
        x = own.to_x(saddle.z[:, :1])
        change = own.stretch(saddle.z[:, :1]) * np.real(vectors[:, [np.argmax(abs(values))]])
        change *= _NUDGE / abs(change / np.maximum(x, 1e-12 * x.max())).max()
        starts += list(own.expand(x + change * [1, -1])[kept].T)
    # A side that has no infected must show whether a few would return.
    y = np.array(starts).T
    y[:k] = np.where(y[:k] > 1e-14 * y.max(), y[:k], 1e-6 * system.to_x(orbit.z[:, :1])[:k])
    time = _SETTLING / min(abs(growth_rate(each)) for each in (orbit, *saddles))
    segments, turns = orbit.on(np.arange(8) / 8, 1.0).layout.segments, time / orbit.drive.period
    if not orbit.drive.forced:
        segments, turns = Segments(segments.t, segments.h * time, segments.dose * time), 1
    turns = int(min(np.ceil(turns), _MOST_TURNS))
    blocks = np.array_split(system.to_y(y), -(-len(starts) // SEEDS), axis=1)
    ends = np.concatenate([integrate(system, segments, b, turns)[-1] for b in blocks], axis=1)
    fades = ends[:k].max(axis=0) < np.maximum(GONE, np.log(y[:k].max(axis=0)) - 12)
    states = system.expand(system.to_x(ends)).T
    return [Sides(states[i : i + 2], (fades[i], fades[i + 1])) for i in range(0, len(starts), 2)]


def mean_state(orbit: MeshTrajectory) -> Float[np.ndarray, " species"]:
    """The time average of all species but the passive ones."""
    system, h = orbit.system, orbit.layout.segments.h
    states = np.array([system.expand(system.to_x(z)) for z in orbit.flow.inner])
    return np.tensordot(GAUSS_WEIGHTS, states, axes=1) @ h / h.sum()


def same_orbit(one: MeshTrajectory, other: MeshTrajectory, tolerance: float = 1e-5) -> bool:
    """Whether two orbits are one, but for whole periods."""
    first = one.system.expand(one.system.to_x(one.z[:, :1]))[:, 0]
    return passes_through(other, first, tolerance)


def passes_through(
    orbit: MeshTrajectory, x: Float[np.ndarray, " species"], tolerance: float
) -> bool:
    """Whether an orbit is near `x` at the start of one of its periods."""
    turns = np.arange(round(orbit.length) if orbit.drive.forced else 1)
    states = orbit.system.expand(orbit.system.to_x(orbit.sample(orbit.clock_at(turns))))
    return any(np.allclose(x, state, tolerance, 1e-9 * state.max()) for state in states.T)
