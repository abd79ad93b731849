"""A window of time cut into segments that land on every pulse, edge and break.

A mesh stores which event each segment starts at, not when that is. `lay` sorts the events
at their present times, so the shape stays fixed while pulses and edges move past each
other, and derivatives with respect to those times and to the period come out of the layout.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import SolveError
from .._limits import MAX_SEGMENTS
from .._model.drive import Drive
from .._types import Array, Scalar, namespace, pytree

_nodes, _weights = np.polynomial.legendre.leggauss(5)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2
GAUSS_TO_POWERS = np.linalg.inv(np.vander(2 * GAUSS_NODES - 1))
"""From a function's values at the Gauss nodes to its polynomial on [-1, 1]."""
_powers = np.arange(1, 6)
COLLOCATION = (GAUSS_NODES[:, None] ** _powers / _powers) @ np.linalg.inv(
    np.vander(GAUSS_NODES, increasing=True)
)
"""From a function's values at the Gauss nodes to its integrals up to them."""


class Segments(NamedTuple):
    """What the flow over each segment needs."""

    t: Float[Array, " segments"]
    """The start, within the common period."""
    h: Float[Array, " segments"]
    """The duration, which is 0 for a pulse."""
    dose: Float[Array, "gauss controls segments"]
    """h u at the Gauss nodes, or a pulse's strength."""


class Layout(NamedTuple):
    """A mesh at the present times of its events."""

    segments: Segments
    phase: Float[Array, " nodes"]
    """Periods since the window's start."""
    clock: Float[Array, " nodes"]
    """The phase plus the pulses passed: unlike the phase, it tells a pulse's ends apart."""
    order: Int[Array, " segments"]
    """The mesh item that each segment starts at."""


@pytree
class Mesh:
    """One item for each segment. Times are phases: multiples of the common period."""

    start: Scalar
    length: Scalar
    offset: Float[Array, " segments"]
    """A plain node's phase since `start`, or the whole periods before an event."""
    event: Int[Array, " segments"]
    """0 for a plain node, else 1 + the index among breaks, edges and pulses."""
    share: Float[Array, " segments"]
    """The part of a pulse that the segment holds."""

    @classmethod
    def build(
        cls, drive: Drive, start: float, grid: np.ndarray, length: float, splits: int = 1
    ) -> "Mesh":
        """Plain nodes at 0 and at `grid`, which come first, and the events of every period."""
        jumps, pulses = len(drive.breaks) + len(drive.edge_base), len(drive.pulse_at)
        periods = int(np.ceil(length - 1e-9)) if jumps + pulses else 0
        check_size(len(grid) + periods * (jumps + pulses * (splits + 1)))
        # A pulse is `splits` segments of no duration, and then a node for the time after it.
        event = np.concatenate([np.arange(jumps), jumps + np.arange(pulses).repeat(splits + 1)])
        share = np.append(np.zeros(jumps), np.tile([*[1 / splits] * splits, 0.0], pulses))
        plain = np.append(0.0, grid[(grid > 0) & (grid < length)])
        return cls(
            np.float64(start),
            np.float64(length),
            np.append(plain, np.arange(periods).repeat(len(event))),
            np.append(np.zeros(len(plain), int), np.tile(event + 1, periods)).astype(int),
            np.append(np.zeros(len(plain)), np.tile(share, periods)),
        )

    @property
    def grid(self) -> Float[np.ndarray, " plain"]:
        """The phases of the plain nodes."""
        return self.offset[(self.event == 0) & (self.offset < np.inf)]

    @property
    def splits(self) -> int:
        """The number of segments in a pulse."""
        return round(1 / self.share.max()) if self.share.any() else 1

    def padded(self, capacity: int) -> "Mesh":
        """The mesh with nodes past its end, whose segments have no duration."""
        room = 0, capacity - len(self.offset)
        offset = np.pad(self.offset, room, constant_values=np.inf)
        return Mesh(
            self.start, self.length, offset, np.pad(self.event, room), np.pad(self.share, room)
        )

    def lay(self, drive: Drive, order: Array | None = None) -> Layout:
        """The segments for a drive with as many events as the one it was built for.

        The `order` of an earlier layout for that drive keeps ties as its rounding broke them.
        """
        xp = namespace(self, drive)
        times, jumps, pulses, level = _events(drive, self.start, xp)
        phase = self.offset + times[self.event]
        if order is None:
            in_order = len(times) == 1 and xp is not np
            order = np.arange(len(phase)) if in_order else xp.argsort(phase, stable=True)
        phase, event = phase[order], self.event[order]
        inside = phase < self.length + 1e-12
        share = xp.where(inside, self.share[order], 0.0)
        phase = xp.append(xp.where(inside, phase, self.length), self.length)
        t, h = xp.mod(self.start + phase[:-1], 1.0) * drive.period, xp.diff(phase) * drive.period
        level = level + xp.cumsum(jumps[event], axis=0) if len(drive.edge_base) else level
        dose = (h[:, None] * level + share[:, None] * pulses[event]).T
        dose = xp.broadcast_to(dose, (len(GAUSS_NODES), *dose.shape))
        if drive.is_smooth:
            dose = dose + h * xp.swapaxes(drive.smooth_at(t + h * GAUSS_NODES[:, None]), 0, 1)
        return Layout(Segments(t, h, dose), phase, phase + xp.append(0.0, xp.cumsum(share)), order)


def _events(drive: Drive, start: Scalar, xp: Array) -> tuple[Array, Array, Array, Array]:
    """By event: its phase after `start`, its jump and its pulse. Then u just before `start`."""

    def after_start(times: Array) -> Array:
        return xp.mod(times / drive.period - start, 1.0)

    def zeros(count: int) -> Array:
        return xp.zeros((count, len(drive.constant)))

    edges = after_start(drive.edge_base) + drive.edge_lag / drive.period
    passed, before = edges < 1, 1 + len(drive.breaks)
    edges = xp.where(passed, edges, edges - 1)
    return (
        xp.concatenate(
            [xp.zeros(1), after_start(drive.breaks), edges, after_start(drive.pulse_at)]
        ),
        xp.concatenate([zeros(before), drive.edge_jump, zeros(len(drive.pulse_at))]),
        xp.concatenate([zeros(before + len(edges)), drive.pulse_dose]),
        drive.constant + passed @ drive.edge_jump,
    )


def quiet_phase(drive: Drive) -> float:
    """The phase farthest from any event. Windows start there, so that events seldom cross it."""
    events = drive.event_times() / drive.period
    if not len(events):
        return 0.0
    gaps = np.diff(events, append=events[0] + 1)
    return float((events + 0.4937 * gaps)[np.argmax(gaps.round(9))] % 1)


def check_size(segments: float, limit: int = MAX_SEGMENTS) -> None:
    """Refuse a mesh that is past the stated limit, before it is allocated."""
    if not segments <= limit:
        raise MeshTooLarge(
            f"the path needs about {segments:.3g} segments, and the limit for this model is "
            f"{limit}. Its fastest and slowest time scales are too far apart, or the period is "
            "too short: eliminate the fastest species, or replace a fast schedule by its mean"
        )


class MeshTooLarge(SolveError):
    """No other start or branch would help, so searches stop at once."""
