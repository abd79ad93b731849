"""A schedule and a model's seasons as flat arrays over their common period."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError, suggest
from .._limits import MAX_EVENTS
from .._types import Array, Scalar, is_traced, namespace, pytree, static
from .breaks import Breaks, find_breaks
from .expression import Node
from .model import Model
from .schedule import Formulated, Pulse, Schedule, varies
from .transcribe import UNREAD, transcribe

_LONGEST_RATIO = 64
_BLOCK = 512


@pytree
class Drive:
    """Everything that changes with time, over one common period.

    The stepwise part of u is `constant` plus the jumps at the edges. An edge is at
    `edge_base + edge_lag`, where the edges of one campaign share a base. That keeps its
    start and end in order however the period is cut.
    """

    period: Scalar
    """The common period. It is 1 if nothing changes with time."""
    cycle: Scalar
    """The schedule's own period."""
    constant: Float[Array, " controls"]
    breaks: Float[Array, " breaks"]
    edge_base: Float[Array, " edges"]
    edge_lag: Float[Array, " edges"]
    edge_jump: Float[Array, "edges controls"]
    pulse_at: Float[Array, " pulses"]
    pulse_dose: Float[Array, "pulses controls"]
    smooth: tuple[Any, ...]
    """For each control, a function of time or None."""
    parameters: dict[str, Array]
    found: Breaks | None
    """Where the breaks that were not declared come from, if there are any."""
    repeats: tuple[int, int] = static()
    """How many times the schedule and the season fit in the period; 0 if one is constant."""

    @property
    def forced(self) -> bool:
        """Whether anything changes with time."""
        return any(self.repeats)

    @property
    def is_smooth(self) -> bool:
        """Whether u has a smoothly varying part."""
        return any(rate is not None for rate in self.smooth)

    @property
    def smooth_trees(self) -> list[Node | None]:
        """For each control, the tree of its smooth part or None."""
        return list(map(_tree, self.smooth))

    def stripped(self) -> "Drive":
        """The drive without its functions, which cannot leave `jit`. Segments hold their values."""
        return dataclasses.replace(self, smooth=(None,) * len(self.smooth), parameters={})

    def smooth_at(self, t: Array) -> Float[Array, "controls *t"]:
        """The smoothly varying part of u."""
        xp = namespace(t, self)
        t = xp.mod(t, self.cycle)
        rows = [_evaluate(rate, t, self.parameters, xp) + xp.zeros_like(t) for rate in self.smooth]
        return xp.stack(rows) if rows else xp.zeros((0, *t.shape))

    def rate_at(self, t: Array) -> Float[Array, "controls *t"]:
        """u(t) without its pulses, continuous from the right."""
        xp = namespace(t, self)
        t = xp.asarray(t, dtype=float)
        passed = xp.mod(t[..., None] - self.edge_base, self.period) >= self.edge_lag
        return xp.moveaxis(self.constant + passed @ self.edge_jump, -1, 0) + self.smooth_at(t)

    def event_times(self) -> Float[np.ndarray, " events"]:
        """The sorted times in [0, period) of all breaks, edges and pulses."""
        times = np.concatenate([self.breaks, self.edge_base + self.edge_lag, self.pulse_at])
        return np.unique(np.mod(times, self.period))

    def mean(self) -> Float[Array, " controls"]:
        """The time average of u, pulses included."""
        xp = namespace(self)
        steps = (self.period - self.edge_lag) @ self.edge_jump + self.pulse_dose.sum(axis=0)
        mean = self.constant + steps / self.period
        if not self.is_smooth:
            return mean
        nodes, weights = np.polynomial.legendre.leggauss(4)
        bumps = np.zeros(0) if self.found is None else self.found.schedule_bumps / self.cycle
        edges = xp.sort(xp.append(np.linspace(0, 1, 1025), xp.minimum(bumps, 1.0)))
        shares = edges[:-1, None] + xp.diff(edges)[:, None] * (nodes + 1) / 2
        return mean + self.smooth_at(self.cycle * shares) @ weights @ xp.diff(edges) / 2


def count_repeats(model: Model, schedule: Schedule) -> tuple[int, int]:
    """How many times the schedule and the season fit in their common period."""
    season = model.season
    if season is not None and not 0 < season < np.inf:
        raise InputError(f"season must be positive, not {season}")
    if season is None or not schedule._varies or schedule.period is None:
        return int(schedule._varies), int(season is not None)
    ratio = float(schedule.period / season)
    near = Fraction(ratio).limit_denominator(_LONGEST_RATIO)
    if (
        abs(near - ratio) > 1e-9 * ratio
        or near.numerator > _LONGEST_RATIO
        or min(near.numerator, near.denominator) > 4
    ):
        raise InputError(
            f"the period, {float(schedule.period):g}, does not fit the season, {float(season):g}. "
            f"Make it a whole multiple of the season, or a whole fraction (up to {_LONGEST_RATIO})"
        )
    return near.denominator, near.numerator


def make_drive(model: Model, schedule: Schedule | None, like: Drive | None = None) -> Drive:
    """Lay out a schedule, without its Poisson part.

    Under a trace the shapes must come from a drive that it is `like`, whose breaks it follows.
    """
    schedule = Schedule() if schedule is None else schedule
    if schedule.period is None and schedule._varies:
        raise InputError(
            "a schedule that changes with time needs a period. Without one it happens once, "
            "which only `probability` takes, with a deadline"
        )
    xp = namespace(model, schedule, like)
    cycles, seasons = repeats = like.repeats if like else count_repeats(model, schedule)
    season = model.season if seasons else None
    period = seasons * season if season is not None else schedule.period if cycles else 1.0
    period = xp.asarray(period, dtype=float)
    cycle = period / max(cycles, 1)
    constant, smooth = _rates(model, schedule, xp)
    base, lag, jump, last = _edges(model, schedule, cycle, xp)
    pulse_at = xp.array([pulse.at for pulse in schedule.pulses], dtype=float)
    pulse_dose = pulse_doses(model, schedule, xp)
    found = like.found if like else _found(model, period, smooth, cycle)
    breaks, bumps = _breaks(model, found)
    breaks = breaks if seasons else np.zeros(0)

    def repeated(times: Array, count: int) -> Array:
        return (times + period / max(count, 1) * np.arange(count)[:, None]).ravel()

    if cycles * (len(base) + len(pulse_at) + len(bumps)) + seasons * len(breaks) > 2 * MAX_EVENTS:
        raise InputError(f"the common period may have {2 * MAX_EVENTS} pulses, edges and breaks")
    return Drive(
        period=period,
        cycle=cycle,
        constant=constant + last,
        breaks=xp.append(repeated(breaks, seasons), repeated(bumps, cycles)),
        edge_base=repeated(base, cycles),
        edge_lag=xp.tile(lag, cycles),
        edge_jump=xp.tile(jump, (cycles, 1)),
        pulse_at=repeated(pulse_at, cycles),
        pulse_dose=xp.tile(pulse_dose, (cycles, 1)),
        smooth=smooth,
        parameters=model.parameters if any(isinstance(r, Formulated) for r in smooth) else {},
        found=found,
        repeats=repeats,
    )


def _found(model: Model, until: Scalar, smooth: Sequence[Any], cycle: Scalar) -> Breaks | None:
    """The breaks that the rates' trees show, or None if they show none or cannot be searched."""
    if is_traced(model, until, cycle) or not (model._network.timed or any(map(varies, smooth))):
        return None
    trees = [tree for tree in map(_tree, smooth) if tree and tree[0] != UNREAD]
    found = find_breaks(model, float(until), trees, float(cycle))
    return found if len(found.times) + len(found.bumps) + len(found.schedule_bumps) else None


def _breaks(model: Model, found: Breaks | None) -> tuple[Array, Array]:
    """The breaks of the model, and those of the schedule's smooth part."""
    return found.breaks(model) if found else (model._breaks, np.zeros(0))


def _tree(rate: Any) -> Node | None:
    if isinstance(rate, Formulated):
        return rate.expression.tree
    return None if rate is None else transcribe(lambda lookup: rate(lookup("t")), ["t"], ())


def control_index(model: Model, control: str | None) -> int:
    """The position of a control that a part of a schedule names, or leaves unnamed."""
    controls = model.controls
    if not controls:
        raise InputError("the model has no control. Declare one, as in controls = ['u']")
    if control is None and len(controls) > 1:
        raise InputError(f"the model has several controls, so name one of {', '.join(controls)}")
    if control is not None and control not in controls:
        raise InputError(f"unknown control {control!r}. {suggest(control, controls)}")
    return 0 if control is None else controls.index(control)


def pulse_doses(model: Model, schedule: Schedule, xp: Any = np) -> Float[Array, "pulses controls"]:
    """The strength of each pulse, from its coverage or its formula if it has one."""
    strengths = [
        (p.control, p._strength(model, control_index(model, p.control))) for p in schedule.pulses
    ]
    return _by_control(model, strengths, xp)


def with_amounts(model: Model, schedule: Schedule) -> Schedule:
    """The schedule with each pulse's strength as a number, and each round's coverage too."""
    pulses, network, efficacies = [], model._network, model._efficacies
    for pulse, dose in zip(schedule.pulses, pulse_doses(model, schedule), strict=True):
        control, coverage = control_index(model, pulse.control), pulse.coverage
        if isinstance(coverage, Formulated) or (coverage is None and network.has_rounds[control]):
            coverage = min(-np.expm1(-dose[control]) / efficacies[control], 1.0)
        pulses.append(Pulse(pulse.at, dose[control], pulse.control, coverage))
    return eqx.tree_at(lambda s: s.pulses, schedule, tuple(pulses)) if pulses else schedule


def _by_control(model: Model, amounts: list[tuple[str | None, Scalar]], xp: Any) -> Array:
    rows = np.eye(len(model.controls))[[control_index(model, name) for name, _ in amounts]]
    return rows * xp.array([amount for _, amount in amounts], dtype=float)[:, None]


def _rates(model: Model, schedule: Schedule, xp: Any) -> tuple[Array, tuple[Any, ...]]:
    constants = []
    smooth: list[Any] = [None] * len(model.controls)
    for control, rate in schedule._rates.items():
        if isinstance(rate, Formulated):
            known = [*model.parameters, "t"]
            for name in sorted(rate.expression.names - set(known)):
                raise InputError(f"schedule.rate: unknown name {name!r}. {suggest(name, known)}")
        if varies(rate):
            smooth[control_index(model, control)] = rate
        elif isinstance(rate, Formulated):
            constants.append((control, _evaluate(rate, 0.0, model.parameters, xp)))
        elif control is not None or len(model.controls) == 1 or xp is not np or rate:
            constants.append((control, rate))
    return _by_control(model, constants, xp).sum(axis=0), tuple(smooth)


def _edges(model: Model, schedule: Schedule, cycle: Scalar, xp: Any) -> tuple[Array, ...]:
    """Bases, lags and jumps over one cycle, and the level before the first step."""
    campaigns, count = schedule.campaigns, len(model.controls)
    start = xp.array([campaign.start for campaign in campaigns], dtype=float)
    length = xp.array([campaign.length for campaign in campaigns], dtype=float)
    rate = _by_control(model, [(c.control, c.rate) for c in campaigns], xp)
    base, lag, jump, last = [start, start], [0 * length, length], [rate, -rate], np.zeros(count)
    for steps in schedule.steps:
        edges, row = steps._starts(cycle), np.eye(count)[control_index(model, steps.control)]
        base.append(xp.broadcast_to(edges[0], edges.shape))
        lag.append(edges - edges[0])
        jump.append((steps.rates - xp.roll(steps.rates, 1))[:, None] * row)
        last = last + steps.rates[-1] * row
    return xp.concatenate(base), xp.concatenate(lag), xp.concatenate(jump), last


@eqx.filter_jit
def _map_over_times(rate: Any, times: Array) -> Array:
    return jax.vmap(lambda t: jnp.asarray(rate(t), float))(times)


def _evaluate(rate: Any, t: Any, parameters: dict[str, Array], xp: Any) -> Array:
    if rate is None:
        return 0.0
    if isinstance(rate, Formulated):
        return rate.expression.evaluate({**parameters, "t": t}.__getitem__, xp)
    if xp is not np:
        return jax.vmap(lambda time: jnp.asarray(rate(time), float))(t.ravel()).reshape(t.shape)
    blocks = np.resize(t, (-(-t.size // _BLOCK), _BLOCK))
    return np.concatenate([_map_over_times(rate, b) for b in blocks])[: t.size].reshape(t.shape)
