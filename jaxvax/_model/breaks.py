"""The times at which rates jump, and the stretches between them that resolve every feature.

Both come from bisection with interval arithmetic, so no event is too short to be seen. A stretch
is cut in two while the bounds on it leave a switch open, or show a time course far from a line.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._limits import MAX_EVENTS
from .._types import Array, Scalar, is_traced, pytree
from .expression import Node, factors
from .intervals import Interval
from .model import Model
from .network import Network
from .structure import Structure, Switch, structure_of

SLIVER = 1e-10
"""Of the whole range: times that differ by less are one."""
_PRECISION = 2.0**-44
"""Of the whole range: how well a jump is located."""
_VARIATION, _BENDING = 0.3, 0.5
"""Within a stretch, how far a time course may move, and how far its slope times the length may.
Both are shares of its size there, or of its mean size if that is more."""
_MOST_STRETCHES = 200_000
_SHORT, _NARROW = 1 / 8, 1 / 128
"""Of a time course's typical stretch. A mesh can step over a bump that needs narrow ones."""
_NEWTON_STEPS = 8

Bounds = Callable[[Interval], tuple[Interval, Interval]]
"""Bounds on a function of time and on its slope, over each of some stretches."""


@pytree
class Breaks:
    """Breaks that were found from the rates, with what it takes to follow the parameters."""

    times: Float[Array, " jumps"]
    switch: Int[Array, " jumps"]
    """The index of each one's switch."""
    bumps: Float[Array, " cuts"]
    """Times that make a mesh see the narrow features of the rates."""
    schedule_bumps: Float[Array, " schedule_cuts"]
    """The same for a schedule's smooth rate."""
    theta: Float[Array, " parameters"]
    """The parameters that it was found for."""
    fixed: Array
    """Which of them place or shape a narrow feature."""
    span: Scalar
    """How far the search went."""

    def breaks(self, model: Model) -> tuple[Float[Array, " breaks"], Float[Array, " cuts"]]:
        """All the breaks of a model, which may be traced; and those of the schedule.

        Each jump follows the parameters by Newton's method. Where that fails, or a narrow feature
        has moved, the breaks are NaN, and so no solve can succeed.
        """
        theta = model._theta
        if not is_traced(theta, self) and np.array_equal(theta, self.theta):
            return np.concatenate([model._breaks, self.times, self.bumps]), self.schedule_bumps
        moved = (self.fixed & (abs(theta - self.theta) > 1e-6 * abs(self.theta))).any()
        bumps, others = (jnp.where(moved, jnp.nan, a) for a in (self.bumps, self.schedule_bumps))
        jumps = self._followed(structure_of(model._network), theta)
        return jnp.concatenate([model._breaks, jumps, bumps]), others

    def _followed(self, structure: Structure, theta: Array) -> Float[Array, " jumps"]:
        if not len(self.times):
            return self.times
        switches = _in_time(structure)

        def gap(t: Array, theta: Array) -> Array:
            box = structure.box(theta, t=t, xp=jnp)
            gaps = jnp.stack([box.bounds(switch.gap).low + 0 * t for switch in switches])
            return gaps[self.switch, np.arange(len(t))]

        def with_slope(t: Array, theta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: gap(t, theta), (t,), (jnp.ones_like(t),))

        level, first_slope = with_slope(jnp.asarray(self.times), self.theta)

        def step(t: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, slope = with_slope(t, theta)
            move = (value - level) / jnp.where(slope == 0, 1e-300, slope)
            return t - move, (move, slope)

        t, (moves, slopes) = jax.lax.scan(step, jnp.asarray(self.times), length=_NEWTON_STEPS)
        found = (abs(moves[-1]) < SLIVER * self.span) & (slopes[-1] * first_slope >= 0)
        return jnp.where(found, t, jnp.nan)


def find_breaks(model: Model, until: float, rates: Sequence[Node], cycle: float) -> Breaks:
    """The breaks within a season, or without one up to `until`. The model may not be traced.

    `rates` are the trees of a schedule's smooth rates, which are searched over its `cycle`.
    """
    theta, span = np.asarray(model._theta), float(model.season or until)
    declared = tuple(np.asarray(model._breaks).tolist())
    found = _find(model._network, theta.tobytes(), span, declared)
    structure, bumps, fixed = structure_of(model._network), [np.zeros(0)], found.fixed
    for tree in rates:
        jumps = [times for times, _ in _jumps(structure, theta, _in_time(structure, tree), cycle)]
        edges = np.unique(np.concatenate([[0.0, cycle], *jumps]))
        cuts, shaping = _bumps(structure, theta, [tree], edges)
        bumps, fixed = [*bumps, cuts], fixed | shaping
    return dataclasses.replace(found, schedule_bumps=np.concatenate(bumps), fixed=fixed)


def jump_in(model: Model, rate: Node, until: float) -> float | None:
    """The first time in (0, `until`) at which a formula in `t` and the parameters jumps."""
    structure, theta = structure_of(model._network), np.asarray(model._theta)
    jumps = [times for times, _ in _jumps(structure, theta, _in_time(structure, rate), until)]
    t = np.sort(np.concatenate([np.zeros(0), *jumps]))
    t = t[(t > SLIVER * until) & (t < (1 - SLIVER) * until)]
    before, after = (
        structure.box(theta, t=t + side * 4 * _PRECISION * until).bounds(rate).low + 0 * t
        for side in (-1, 1)
    )
    size = abs(np.array(structure.box(theta, t=Interval(0.0, until)).bounds(rate))).max()
    return next(iter(t[abs(after - before) > 1e-7 * np.nan_to_num(size, posinf=0.0)]), None)


@functools.lru_cache(maxsize=64)
def _find(network: Network, parameters: bytes, span: float, declared: tuple[float, ...]) -> Breaks:
    structure, theta = structure_of(network), np.frombuffer(parameters)
    switches, wraps = _in_time(structure), network.season is not None
    # A declared break serves, unless the parameters can move the jump away from it.
    moving = [bool(formula.names) for formula in network.breaks]
    moving = np.array(moving + [False] * (len(declared) - len(moving)), bool)
    known, times, owners = np.array(declared), [np.zeros(0)], [np.zeros(0, int)]
    for index, (found, switch) in enumerate(_jumps(structure, theta, switches, span)):
        serves = known[moving | ("parameter" not in switch.roles)]
        if wraps:
            serves = np.concatenate([serves, serves + span, serves - span])
            serves = np.append(serves, found[found < SLIVER * span] + span)
        found = found[~(abs(found[:, None] - serves) < 4 * SLIVER * span).any(axis=1)]
        times, owners = [*times, found], [*owners, np.full(len(found), index)]
    times = np.concatenate(times)
    edges = np.unique(np.clip([0.0, span, *known, *times], 0, span))
    bumps, fixed = _bumps(structure, theta, structure.time_courses, edges)
    return Breaks(times, np.concatenate(owners), bumps, np.zeros(0), theta, fixed, np.float64(span))


def _in_time(structure: Structure, rate: Node | None = None) -> list[Switch]:
    """The jumps in time of a model, or of a schedule's rate. A table of `t` has its own knots."""
    switches = structure.switches_in({"schedule.rate": rate}) if rate else structure.switches
    tabled = [(("name", "t"), name) for name, _ in structure.network.tables]
    return [s for s in switches if s.in_time and s.jumps and (s.gap, s.levels) not in tabled]


def _jumps(
    structure: Structure, theta: Array, switches: list[Switch], span: float
) -> list[tuple[Float[np.ndarray, " jumps"], Switch]]:
    """For each switch, the times in [0, span] at which its gap reaches a level."""

    def times(switch: Switch) -> np.ndarray:
        try:
            t = crossings(lambda t: switch.is_open(structure.box(theta, t=t)), span)
        except InputError as error:
            raise InputError(f"{switch.place}: {error}") from None
        # A gap that itself jumps over a level does so at another switch, which has that time.
        sides = t + _PRECISION * span * np.array([[2], [-2], [2e4], [-2e4]])
        box = structure.box(theta, t=sides)
        gaps = box.bounds(switch.gap).low + 0 * sides
        reach = abs(gaps[2:] - gaps[:2]) / 100
        meets = switch.level_below(gaps[:2] + reach, box) >= gaps[:2] - reach
        meets &= (reach > 0) | (gaps[0] != gaps[1])
        return np.where(meets[0], sides[0], sides[1])[meets.any(axis=0)]

    with np.errstate(all="ignore"):
        return [(times(switch), switch) for switch in switches]


def crossings(
    is_open: Callable[[Interval], Array], span: float, most: int = 8 * MAX_EVENTS
) -> Float[np.ndarray, " points"]:
    """The points of [0, span] about which no stretch is so short that a switch is settled on it."""
    low, width = np.zeros(1), span
    while width > _PRECISION * span and len(low):
        width /= 2
        low = np.stack([low, low + width], axis=1).ravel()
        low = low[is_open(Interval(low, low + width)) & np.ones(len(low), bool)]
        if len(low) > most:
            raise InputError(
                "a rate switches too often, or its switches cannot be told apart. "
                "Write each comparison so that what changes appears in it once"
            )
    starts = np.diff(low, prepend=-np.inf) > 1.5 * width
    return (low[starts] + low[np.roll(starts, -1)] + width) / 2


def bounds_in_time(structure: Structure, theta: Array, tree: Node, cycle: float = 0.0) -> Bounds:
    """Of a formula in `t` and the parameters. With a `cycle`, its time starts again after each."""

    def bounds(t: Interval) -> tuple[Interval, Interval]:
        turns = cycle and cycle * np.floor(t.low / cycle)
        box = structure.box(theta, t=Interval(t.low - turns, t.high - turns))
        return box.bounds(tree), box.slope(tree)

    return bounds


def inside(edges: Float[np.ndarray, " edges"]) -> Interval:
    """The stretches between some times, kept clear of the jumps at their ends."""
    margin = np.minimum(16 * _PRECISION * edges[-1], np.diff(edges) / 2)
    return Interval(edges[:-1] + margin, edges[1:] - margin)


def resolve(bounds: Bounds, edges: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " more"]:
    """The edges, and more between them until the function is near a line on every stretch."""
    while True:
        lengths = np.diff(edges)
        with np.errstate(all="ignore"):
            value, slope = bounds(inside(edges))
            least = abs(np.nan_to_num(np.clip(0.0, *value), posinf=0.0, neginf=0.0)) + 0 * lengths
            size = np.maximum(np.maximum(*map(abs, value)), least @ lengths / edges[-1])
            fits = (value.width <= _VARIATION * size) & (slope.width * lengths <= _BENDING * size)
            fits = (fits & np.isfinite(size)) | (value.width == 0) | np.isnan(value.width)
        cut = ~fits & (lengths > 10 * SLIVER * edges[-1])
        if not cut.any():
            return edges
        edges = np.sort(np.append(edges, (edges[:-1] + lengths / 2)[cut]))
        if len(edges) > _MOST_STRETCHES:
            raise InputError(
                f"the rates change too often: over {_MOST_STRETCHES:,} steps would be needed to "
                "follow them. Replace a fast oscillation by its mean"
            )


def _bumps(
    structure: Structure, theta: Array, courses: Sequence[Node], edges: np.ndarray
) -> tuple[Float[np.ndarray, " cuts"], np.ndarray]:
    """Cuts across each narrow bump of some time courses, and the parameters that shape those."""
    cuts, shaping = [np.zeros(0)], set()
    for tree in courses:
        fine = resolve(bounds_in_time(structure, theta, tree), edges)
        lengths, t = np.diff(fine), inside(fine)
        order = np.argsort(lengths)
        typical = lengths[order][np.searchsorted(np.cumsum(lengths[order]), fine[-1] / 2)]
        short = np.pad((lengths < _SHORT * typical) & ~np.isin(fine[1:], edges), 1)
        values = structure.box(theta, t=(t.low + t.high) / 2).bounds(tree).low + 0 * lengths
        for first, last in np.flatnonzero(np.diff(short)).reshape(-1, 2):
            run = values[first:last]
            returns = np.ptp(run) > 2 * abs(run[-1] - run[0])
            if returns and lengths[first:last].min() < _NARROW * typical:
                cuts.append(np.append(fine[first:last:3], fine[last]))
                shaping |= _shaping(structure, tree)
    return np.concatenate(cuts), np.isin(structure.network.parameters, list(shaping))


def _shaping(structure: Structure, course: Node) -> set[str]:
    """The names within a function of `t`, or a divisor. The others only scale a time course."""
    nodes = [node for _, node in structure.subtrees({"": course})]
    inner = [node for node in nodes if node[0] in ("call", "power")]
    inner += [f for node in nodes if node[0] == "chain" for power, f in factors(node) if power < 0]
    timed = {str(i): node for i, node in enumerate(inner) if "t" in structure.roles(node)}
    return {node[1] for _, node in structure.subtrees(timed) if node[0] == "name"}
