"""Rates that jump or kink as the species change, where Hamilton's equations need smooth ones.

A path may not cross a jump. It may cross a kink: its action is then right, but the fluctuations
about it are not those of the variational equation, so it has no prefactor.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .._bvp.trajectory import SLIVER, MeshTrajectory
from .._dynamics.hamiltonian import System
from .._errors import InputError, SolveError
from .._model.breaks import crossings
from .._model.intervals import Box, Interval
from .._model.jumps import find_jump
from .._model.liveness import state_switches
from .._model.model import Model
from .._model.structure import Switch, structure_of
from .._types import Scalar, namespace

_CAUSE = "as the species change"
_REMEDY = "Smooth the switch, as with tanh, or use `lifetime` or `probability`, which take it"
_JUMP = 1e-7
"""A step counts as a jump above this share of the rate's largest value on the way."""

Curve = Callable[[np.ndarray], tuple[Float[np.ndarray, "species points"], np.ndarray]]
"""The states and the times at shares of the way, from 0 to 1."""


@contextlib.contextmanager
def naming_switches(model: Model) -> Iterator[None]:
    """Add to a search's failure the rate that is not smooth, if the model has one."""
    try:
        yield
    except (InputError, SolveError) as error:
        switches = [] if _CAUSE in str(error) else state_switches(model, at_zero=True)
        for switch in sorted(switches, key=lambda switch: not switch.jumps)[:1]:
            kind = "may jump" if switch.jumps else "has a kink"
            error.args = (
                f"{error}. The cause may be {switch.place}, whose rate {kind} {_CAUSE}. {_REMEDY}",
            )
        raise


def check_way_down(
    model: Model, system: System, top: np.ndarray, healthy: np.ndarray | None, u: np.ndarray
) -> None:
    """Refuse a rate that jumps on the line from a state of the kept species to no infected."""
    structure, k = structure_of(model._network), system.infected
    bottom = np.append(np.zeros(k), (top if healthy is None else healthy)[k:])

    def line(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = system.expand(np.outer(top, share) + np.outer(bottom, 1 - share))
        # A species that follows from a total is 0 only to the rounding of the others.
        x[list(system.reduction.tied)] *= x[list(system.reduction.tied)] > 1e-12 * top.max()
        return x, np.full(len(share), system.margin)

    def rates(share: np.ndarray) -> np.ndarray:
        return system.probe.rates(*line(share), u).given

    if switches := state_switches(model, at_zero=True, jumps=True):
        _crossed(system, switches, line, np.linspace(0, 1, 17))
    unread = [reaction for reaction, roles in structure.unread.items() if "species" in roles]
    if unread and (jump := find_jump(lambda d: rates(np.exp(-d))[unread], np.linspace(0, 12, 251))):
        raise _refusal(system, unread[jump[0]])


def kinks_on(model: Model, path: MeshTrajectory) -> list[Switch]:
    """The kinks that a trajectory crosses. A jump is refused."""
    switches = state_switches(model)
    if not switches:
        return []
    system, clock = path.system, path.layout.clock

    def curve(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = np.interp(share * clock[-1], clock, path.t)
        return system.expand(system.to_x(path.sample(share * clock[-1]))), t

    # A quarter of a segment is so short that each species runs one way on it.
    nodes = clock[np.diff(clock, append=np.inf) > SLIVER] / clock[-1]
    fine = np.interp(np.arange(4 * len(nodes) - 3) / 4, np.arange(len(nodes)), nodes)
    return _crossed(system, switches, curve, fine)


def switches_met(path: MeshTrajectory) -> list[Scalar]:
    """For each switch in the species, whether nodes lie on both sides of it. It may be traced."""
    system, network = path.system, path.system.reduction.network
    switches = [switch for switch in structure_of(network).switches if "species" in switch.roles]
    if not switches:
        return []
    box = _box(system, system.expand(system.to_x(path.z)), path.t)
    sides = [switch.level_below(box.bounds(switch.gap).low, box) for switch in switches]
    return [side.min() < side.max() for side in sides]


def clearance(model: Model, orbit: MeshTrajectory, plane: Float[np.ndarray, "kept kept"]) -> float:
    """The action of a Gaussian fluctuation from an attractor to the nearest switch."""
    system, least = orbit.system, np.inf
    switches = state_switches(model)
    if not switches:
        return least
    covariance = system.stretch(orbit.z[:, 0])[:, None] * plane
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    x, step = system.to_x(orbit.z), 1e-6
    moves = step * axes * np.sqrt(np.maximum(variances, 0.0))
    points = (x[:, None] + np.pad(moves, ((0, 0), (1, 0)))[..., None]).reshape(len(x), -1)
    box = _box(system, system.expand(points), np.tile(orbit.t, len(x) + 1))
    for switch in switches:
        gap = (box.bounds(switch.gap).low + 0 * points[0]).reshape(len(x) + 1, -1)
        spread = np.linalg.norm(gap[1:] - gap[0], axis=0) / step
        distance = abs(gap[0] - switch.level_below(gap[0], box) if switch.levels else gap[0])
        least = min(least, np.nan_to_num(distance / spread, nan=np.inf).min() ** 2 / 2)
    return float(least)


def _crossed(
    system: System, switches: list[Switch], curve: Curve, nodes: np.ndarray
) -> list[Switch]:
    """The switches on a curve that runs one way between its nodes. A jump is refused."""
    found, size = [], np.nan_to_num(abs(_rates(system, curve, nodes))).max(axis=1, keepdims=True)

    def along(position: np.ndarray) -> np.ndarray:
        return np.interp(position, np.arange(count + 1), np.pad(nodes, (0, spare), "edge"))

    # The search halves its range, and with a power of two its stretches end at the nodes.
    count = 2 ** int(np.ceil(np.log2(len(nodes) - 1)))
    spare = count + 1 - len(nodes)
    for switch in switches:

        def is_open(stretch: Interval, switch: Switch = switch) -> np.ndarray:
            if stretch.width[0] > 1:
                return np.ones(len(stretch.low), bool)
            (a, early), (b, late) = (curve(along(end)) for end in stretch)
            x = Interval(np.minimum(a, b), np.maximum(a, b))
            return switch.is_open(_box(system, x, Interval(early, late)))

        points = along(crossings(is_open, count, most=max(count, 64) * 8))
        if not len(points):
            continue
        found.append(switch)
        before, after = (
            _rates(system, curve, np.clip(points + step, 0, 1)) for step in (-1e-11, 1e-11)
        )
        for reaction, _ in np.argwhere(switch.jumps & (abs(after - before) > _JUMP * size)):
            raise _refusal(system, reaction)
    return found


def _rates(system: System, curve: Curve, shares: np.ndarray) -> np.ndarray:
    """Of the reactions that change a kept species, with every control at 1."""
    rates = system.probe.rates(*curve(shares))
    moving = system.reduction.change.any(axis=1, keepdims=True)
    return (rates.base + abs(rates.gain).sum(axis=0)) * moving


def _box(system: System, x: np.ndarray | Interval, t: np.ndarray | Interval) -> Box:
    network = system.reduction.network
    rows = [Interval(*ends) for ends in zip(*x, strict=True)] if isinstance(x, Interval) else x
    u, xp = np.zeros(len(network.controls)), namespace(system, x, t)
    return structure_of(network).box(system.theta, x=list(rows), t=t, u=list(u), xp=xp)


def _refusal(system: System, reaction: int) -> InputError:
    return InputError(
        f"{system.reduction.network.label(reaction)} jumps {_CAUSE}, so Hamilton's equations do "
        f"not hold across it. {_REMEDY}"
    )
