"""The mean field and the branching process's chance as smooth functions of a schedule."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._finite.branching import (
    SIMPSON,
    STAGES,
    Lines,
    Strides,
    doses_given,
    lines_ended,
    mean_field,
)
from .._model.drive import Drive
from .._model.goal import Criterion
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.window import drive_until
from .._types import Array, Scalar


class Resolution(NamedTuple):
    """The fixed shapes of a run."""

    steps: int
    pulse_steps: int
    turns: tuple[int, int]
    breaks: tuple[float, ...]
    """Those that were found from the rates of any scenario, and the start of a silence."""


class MeanField(NamedTuple):
    """The mean field at the middle of each step, and what follows from it."""

    t: Float[Array, " steps"]
    h: Float[Array, " steps"]
    x: Float[Array, "steps species"]
    u: Float[Array, "steps controls"]
    integral: Float[Array, "steps controls"]
    """Of u, pulses included."""
    doses: Float[Array, "steps controls"]
    """Per head of N. They are 0 for a control whose doses cannot be counted."""
    pulses: Float[Array, "steps controls"]
    """The strength of each pulse, at its first step."""
    log_chance: Scalar
    stiffness: Scalar
    """The most events of one infected in one step, which must be about 1 at most."""


def run_until(
    model: Model,
    schedule: Schedule,
    deadline: Scalar,
    resolution: Resolution,
    criterion: Criterion,
    imports: bool,
) -> MeanField:
    """On steps that move with the schedule."""
    drive = drive_until(model, schedule, jnp.asarray(deadline), resolution.turns)
    strides, u = _strides(drive, resolution, criterion.since)
    start = jnp.asarray(model._initial_state)
    states = mean_field(model, start, strides)[1]
    last = Lines(
        jnp.full((len(model.infected), 1), 1.0 * (criterion.goal == "silent")), jnp.zeros(1)
    )
    unreported = criterion.unreported(range(len(model.reactions)))
    lines, _, stiffness = lines_ended(model, states, strides, last, unreported, imports)
    given = SIMPSON @ strides.dose, doses_given(model, states, strides), strides.pulse
    figures = lines.log_chance(model, start)[0], stiffness.max()
    return MeanField(strides.t[:, 1], strides.h, states[:, 1], u, *given, *figures)


def _strides(drive: Drive, resolution: Resolution, since: float) -> tuple[Strides, Array]:
    """The steps, and u at the middle of each."""
    steps, parts, _, found = resolution
    fixed = jnp.append(
        drive.period * np.arange(steps) / steps, jnp.append(drive.breaks, np.array(found))
    )
    times = [fixed, drive.edge_base + drive.edge_lag, jnp.repeat(drive.pulse_at, parts + 1)]
    times = jnp.concatenate(times)
    order = jnp.argsort(times, stable=True)
    # A pulse is some steps of no length, and then the step that leads on from it.
    part = np.tile(np.arange(parts + 1), len(drive.pulse_at))
    before = (len(times) - len(part), 0)
    whole = jnp.pad(jnp.repeat(drive.pulse_dose, parts + 1, axis=0), (before, (0, 0)))[order]
    part = jnp.pad(part, before, constant_values=parts)[order]
    jumps = jnp.pad(
        drive.edge_jump, ((len(fixed), len(order) - len(fixed) - len(drive.edge_jump)), (0, 0))
    )
    h = jnp.diff(times[order], append=drive.period)
    t = times[order, None] + h[:, None] * STAGES + 1e-12 * drive.period * (h[:, None] == 0)
    u = (drive.constant + jnp.cumsum(jumps[order], axis=0))[:, None]
    u = u + jnp.moveaxis(drive.smooth_at(t), 0, -1)
    dose = h[:, None, None] * u + (whole * (part < parts)[:, None] / parts)[:, None]
    return Strides(t, h, dose, whole * (part == 0)[:, None], part < parts, t[:, 1] > since), u[:, 1]
