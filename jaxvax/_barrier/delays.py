"""The rate under forcing, as an integral over the delay of a path against that forcing.

    rate = mean over the delays d of A(d) N^power exp(-N s(d))

A path that is pinned at a delay has its own action and prefactor. `Prefactor` gives the integral
in closed form, for a constant A and for s(d) = s + a (1 - cos d). A quadrature over pinned paths
gives the ratio of the true integral to that one. The ratio tends to 1 both as the forcing vanishes
and as N grows, so few paths serve every size.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy
from jaxtyping import Float

from .._bvp.variational import lagrangian
from .._dynamics.hamiltonian import System
from .._dynamics.mesh import GAUSS_NODES, GAUSS_WEIGHTS, MeshTooLarge, Segments
from .._types import Array, Scalar, namespace
from .candidate import LOOSE, ROUGH, Candidate, solve
from .goals import Goal
from .minimum import mended
from .phases import SLACK, longest_delay, melnikov_amplitude, solved_later
from .prefactor import Prefactor, prefactor, timing_variance
from .window import started_earlier

DELAYS = 12
"""The fewest pinned paths in a whole turn."""
_NEGLIGIBLE = 9.0
"""The walk ends where N s has risen by so much."""
_MOST_SEGMENTS = 8000
"""Or once its paths would have so many in all. The error then covers the delays that are left."""
_NODES = 128
"""Of the quadrature over the curve through the pinned paths."""
_MOST_MOVES, _MOVE = 8, 0.4
"""Of a held logarithm: how many there may be, and how long."""


class Pinned(NamedTuple):
    """A path at one delay, or several along a leading axis."""

    action: Scalar
    prefactor: Prefactor
    pin: Scalar
    """When it is pinned, in radians of the turn."""
    moment: Scalar
    """The integral of (the time since then, in radians) ds."""

    def angle_from(self, least: "Pinned") -> Scalar:
        """The delay against the least path: that of the mean time at which the action is paid."""
        return self.pin - least.pin + (self.moment - least.moment) / least.action


class Delays(NamedTuple):
    """A quadrature over the delay, relative to the least path."""

    angle: Float[Array, " nodes"]
    width: Float[Array, " nodes"]
    excess: Float[Array, "*curves nodes"]
    """Of the action."""
    log_factor: Float[Array, "*curves nodes"]
    slack: Scalar = 0.0
    """w a, up to 1: the variance of the delay that a pin leaves, over what the forcing leaves."""

    @classmethod
    def at(cls, least: Pinned, others: Pinned) -> "Delays":
        """The trapezoidal rule on pinned paths, which are in the order of their delays."""
        xp, angle = namespace(least, others), others.angle_from(least)
        gaps = abs(wrapped(xp.roll(angle, -1) - angle))
        factor = others.prefactor.log_factor - least.prefactor.log_factor
        return cls(angle, gaps + xp.roll(gaps, 1), others.action - least.action, factor)

    def log_ratio(self, amplitude: Scalar, size: Scalar) -> Float[Array, "*curves"]:
        """The logarithm of the integral over that for one harmonic."""
        xp = namespace(self, amplitude, size)
        log_sum = (scipy.special if xp is np else jax.scipy.special).logsumexp
        harmonic = -size * amplitude * (1 - xp.cos(self.angle))
        whole = log_sum(self.log_factor - size * self.excess, axis=-1, b=self.width)
        return whole - log_sum(harmonic, b=self.width)

    def error(self, amplitude: float, size: float) -> float:
        """Of `log_ratio`: the spread of the curves, and the quartic term in what a pin leaves."""
        (best, *others), locking = self.log_ratio(amplitude, size), size * amplitude
        quartic = locking / 8 * (self.slack / (locking + self.slack + 1e-300)) ** 2
        return abs(others - best).sum() + quartic

    def holds(self, angle: float, excess: float) -> bool:
        """Whether a path is among those that `integrate` has met."""
        near = np.cos(self.angle - angle) > np.cos(2 * np.pi / DELAYS)
        met = self.excess[0, near & (self.excess[0] == self.excess[-1])]
        return bool(len(met) and excess <= met.max())


def moment(system: System, segments: Segments, inner: Array, node: Scalar) -> Scalar:
    """The integral of (t - the time of a node) ds along a path."""
    starts = namespace(segments, node).append(0.0, segments.h.cumsum())
    times = starts[:-1, None] + segments.h[:, None] * GAUSS_NODES - starts[node]
    return (lagrangian(system, segments, inner) * times).sum(axis=0) @ GAUSS_WEIGHTS


def pinned(path: Candidate, goal: Goal) -> Pinned:
    """The figures of a forced path."""
    run, periods = path.trajectory, goal.repeat(path.origin.orbit)
    turn = periods * run.drive.period
    first = moment(run.system, run.layout.segments, run.flow.inner, path.phase_node)
    angles = 2 * np.pi / turn * np.array([run.t[path.phase_node], first])
    return Pinned(path.action, prefactor(path.held, path.origin.plane, turn), *angles)


def walk(path: Candidate, goal: Goal, spacing: float) -> Iterator[tuple[Candidate, Pinned]]:
    """Pinned paths, each later by about `spacing` radians, for as long as they can be solved."""
    orbit, least = path.origin.orbit, pinned(path, goal)
    path = path.replace(tolerance=np.clip(melnikov_amplitude(path) / 1000, 1e-8, ROUGH))
    turn = goal.repeat(orbit)
    strides = int(np.ceil(abs(spacing) / (2 * np.pi) * turn / longest_delay(path)))
    with contextlib.suppress(MeshTooLarge):
        moved = started_earlier(path, round(turn / orbit.length)) if spacing < 0 else path
        for step in itertools.count(1):
            for _ in range(strides):
                moved = moved and _later(moved, goal, spacing / (2 * np.pi) * turn / strides)
            found = moved and _at_angle(moved, goal, least, step * spacing, abs(spacing) / 4)
            if not found:
                return
            moved = found[0]
            yield found


def _later(path: Candidate, goal: Goal, delay: float) -> Candidate | None:
    """The path with its pin so many periods later. If that fails, the pin moves alone."""
    if moved := solved_later(path, goal, delay):
        return moved
    assert path.condition is not None
    run, pin = path.trajectory, path.condition._replace(phase=path.condition.phase + delay)
    run = run.remeshed(np.append(run.mesh.grid, pin.phase))
    return solve(path.replace(trajectory=run, condition=pin), LOOSE / 4)


def _at_angle(
    path: Candidate, goal: Goal, least: Pinned, angle: float, within: float
) -> tuple[Candidate, Pinned] | None:
    """The path with its held logarithm moved until it has that delay.

    Under strong forcing a path does not keep pace with its pin, above all across a pulse.
    """
    assert path.condition is not None
    held = path.condition.coordinate
    radian = goal.repeat(path.origin.orbit) * path.trajectory.drive.period / (2 * np.pi)
    for _ in range(_MOST_MOVES):
        figures = pinned(path, goal)
        miss = wrapped(angle - figures.angle_from(least))
        if not np.isfinite(figures.prefactor).all():
            return None
        if abs(miss) < within:
            return path, figures
        move, z = miss * radian * figures.prefactor.speed, path.trajectory.z.copy()
        z[held, path.phase_node] += np.clip(move, -_MOVE, _MOVE)
        if not (moved := solve(path.replace(trajectory=path.trajectory.at(z)), LOOSE / 4)):
            return None
        path = mended(moved, goal, SLACK)
    return None


def wrapped(angle: Array) -> Array:
    """The same angle, between -pi and pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def around(path: Candidate, goal: Goal, size: float) -> list[Candidate]:
    """`DELAYS` pinned paths in order, which resolve the integral at one size.

    Where fewer can be solved, the last is repeated.
    """
    spread = 1 / np.sqrt(size * pinned(path, goal).prefactor.amplitude + 1e-300)
    spacing, half = min(2 * np.pi / DELAYS, spread), DELAYS // 2
    later, earlier = (
        [moved for moved, _ in itertools.islice(walk(path, goal, sign * spacing), count)]
        for sign, count in ((1, half), (-1, half - 1))
    )
    found = [*reversed(earlier), path, *later]
    return found + found[-1:] * (DELAYS - len(found))


def integrate(path: Candidate, goal: Goal, size: float) -> Delays:
    """The quadrature about the least path, for populations from `size` up.

    Its first curve goes through all the pinned paths. Each of the others shows one error.
    """
    table, whole = _table(path, goal, size)
    grid, step = np.linspace(0, 2 * np.pi, _NODES, endpoint=False, retstep=True)
    amplitude, log_factor, variance = _curves(table, grid, whole)
    rough, shape = _curves(table[table[:, 0] % 2 == 0], grid, whole), 1 - np.cos(grid)
    excess, unseen = amplitude * shape, 0.0
    if not whole:
        unseen = np.maximum(
            abs(wrapped(grid - table[[0, -1], 1].mean())) - np.ptp(table[:, 1]) / 2, 0
        )
    # A pin leaves the delay a variance w/N, which blurs exp(-N s). Only a change of w alters the
    # integral, and the pins differ in w. The forcing holds the part that it acts on to w < 1/a.
    slack = variance[0] * amplitude[0]
    variance = variance / max(slack, 1.0) ** 2
    before, after, blur = np.roll(excess, 1), np.roll(excess, -1), abs(variance - variance[0]) / 2
    slope, curvature = (after - before) / (2 * step), (after - 2 * excess + before) / step**2
    repinned = np.log1p(2 * blur * abs(curvature)) / 2
    curves = [
        (excess, log_factor),
        (rough[0] * shape, rough[1]),
        (np.maximum(excess - blur * slope**2, excess / 2), log_factor + repinned),
        (excess / (1 + np.minimum(unseen, 1.0)), log_factor),
    ]
    return Delays(grid, np.ones(_NODES), *np.swapaxes(curves, 0, 1), slack=min(slack, 1.0))


def _table(path: Candidate, goal: Goal, size: float) -> tuple[Float[np.ndarray, "paths 5"], bool]:
    """Each pinned path's number, angle, amplitude, log factor and w; and if they span the turn."""
    least, turn = pinned(path, goal), goal.repeat(path.origin.orbit)
    count = 2 * int(np.ceil(max(DELAYS, turn / longest_delay(path)) / 2))
    spacing, radian = 2 * np.pi / count, turn * path.trajectory.drive.period / (2 * np.pi)

    def variance(path: Candidate) -> float:
        h = path.trajectory.layout.segments.h
        return timing_variance(path.held, path.origin.plane, h) / radian**2

    rows = [(0, 0.0, least.prefactor.amplitude, 0.0, variance(path))]
    for sign in (1, -1):
        most = min(count - len(rows), _MOST_SEGMENTS // path.trajectory.size)
        steps = range(sign, sign * (most + 1), sign)
        for step, (moved, each) in zip(steps, walk(path, goal, sign * spacing), strict=False):
            angle = step * spacing + wrapped(each.angle_from(least) - step * spacing)
            excess = max(each.action - least.action, 0.0)
            factor = each.prefactor.log_factor - least.prefactor.log_factor
            # The amplitude of the one harmonic through a path varies more slowly than its action.
            rows.append((step, angle, excess / (1 - np.cos(angle)), factor, variance(moved)))
            if excess > min(_NEGLIGIBLE / size, least.action):
                break
    return np.array(sorted(rows)), len(rows) == count


def _curves(table: np.ndarray, grid: np.ndarray, whole: bool) -> Float[np.ndarray, "3 nodes"]:
    """The table's last three columns on a grid. A gap in the turn is bridged by a line."""
    angles, values = table[:, 1], table[:, 2:]
    closed = np.append(angles, angles[0] + 2 * np.pi), np.vstack([values, values[:1]])
    at = angles[0] + (grid - angles[0]) % (2 * np.pi)
    if whole:
        curves = scipy.interpolate.CubicSpline(*closed, bc_type="periodic")(at)
    else:
        curves = scipy.interpolate.make_interp_spline(*closed, k=1)(at)
        if len(table) > 2:
            inside = at <= angles[-1]
            curves[inside] = scipy.interpolate.CubicSpline(angles, values)(at[inside])
    return np.maximum(curves, [values[:, 0].min() / 2, -np.inf, 0.0]).T
