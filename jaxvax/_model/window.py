"""A schedule and a model's breaks from t = 0 to a deadline, as one period of a `Drive`."""

import math

import numpy as np

from .._errors import InputError
from .._limits import MAX_EVENTS
from .._types import Array, Scalar, is_traced, namespace
from .breaks import Breaks
from .drive import Drive, _breaks, _edges, _found, _rates, pulse_doses
from .model import Model
from .schedule import Formulated, Schedule

MAX_TURNS = 1000
"""The most seasons, or periods of a schedule, before a deadline."""


def count_turns(model: Model, schedule: Schedule, deadline: Scalar) -> tuple[int, int]:
    """How many periods of the schedule, and how many seasons, begin before the deadline."""
    periods = schedule.period if schedule._varies else None, model.season
    cycles, seasons = (1 if p is None else math.ceil(deadline / p - 1e-12) for p in periods)
    if max(cycles, seasons) > MAX_TURNS:
        raise InputError(
            f"a deadline may span {MAX_TURNS} seasons or periods, not {max(cycles, seasons)}. "
            "So far ahead the chance is 1 - exp(-deadline/mean time), from `lifetime`"
        )
    return cycles, seasons


def drive_until(
    model: Model,
    schedule: Schedule | None,
    deadline: Scalar,
    turns: tuple[int, int] | None = None,
    found: Breaks | None = None,
) -> Drive:
    """The drive whose one period ends at the deadline.

    Whatever repeats is written out. What falls outside the window is kept at no length or
    strength, so the shapes depend only on `turns` and on the breaks that were `found`. Under a
    trace those two come from an earlier drive.
    """
    schedule = Schedule() if schedule is None else schedule
    xp = namespace(model, schedule, deadline, found)
    end = xp.asarray(deadline, dtype=float)
    cycle = end if schedule.period is None else schedule.period
    constant, smooth = _rates(model, schedule, xp)
    base, lag, jump, last = _edges(model, schedule, cycle, xp)
    at = xp.array([pulse.at for pulse in schedule.pulses], dtype=float)
    dose = pulse_doses(model, schedule, xp)
    if turns is None:
        # The search goes on past the deadline, which a later solve may move.
        turns, found = count_turns(model, schedule, end), _found(model, 2 * end, smooth, cycle)
    (cycles, seasons), (breaks, bumps) = turns, _breaks(model, found)
    if found is not None and model.season is None:
        breaks = xp.where(end > found.span, np.nan, breaks)
    if cycles * (len(base) + len(at) + len(bumps)) + seasons * len(breaks) > 2 * MAX_EVENTS:
        raise InputError(f"a deadline may span {2 * MAX_EVENTS} pulses, edges and breaks")

    def repeated(times: Array, period: Scalar, first: int, count: int) -> Array:
        return (xp.mod(times, period) + period * np.arange(first, count)[:, None]).ravel()

    def clipped(times: Array) -> Array:
        # Unlike `clip`, this keeps the whole derivative of a time that lies on a bound.
        return xp.where(times < 0, 0.0, xp.where(times > end, end, times))

    if schedule.period is not None:
        # A campaign that wraps round the period's end is under way at t = 0.
        base, at = repeated(base, cycle, -1, cycles), repeated(at, cycle, 0, cycles)
        lag, jump = xp.tile(lag, cycles + 1), xp.tile(jump, (cycles + 1, 1))
        dose, bumps = xp.tile(dose, (cycles, 1)), repeated(bumps, cycle, 0, cycles)
    elif not is_traced(schedule, end):
        _check_dates(schedule, float(end))
    if model.season is not None:
        breaks = repeated(breaks, model.season, 0, seasons)
    in_time = at < end * (1 - 1e-12)
    return Drive(
        period=end,
        cycle=cycle,
        constant=constant + last,
        breaks=clipped(xp.append(breaks, bumps)),
        edge_base=clipped(base),
        edge_lag=clipped(base + lag) - clipped(base),
        edge_jump=jump,
        pulse_at=xp.where(in_time, at, 0.0),
        pulse_dose=dose * in_time[:, None],
        smooth=smooth,
        parameters=model.parameters if any(isinstance(r, Formulated) for r in smooth) else {},
        found=found,
        repeats=turns,
    )


def _check_dates(schedule: Schedule, deadline: float) -> None:
    runs = [run for steps in schedule.steps for run in steps._as_campaigns(None)]
    dates = [("a pulse", pulse.at) for pulse in schedule.pulses]
    dates += [("a campaign", campaign.start) for campaign in (*schedule.campaigns, *runs)]
    for kind, date in dates:
        if date < 0:
            raise InputError(
                f"{kind} at t = {date:g} is in the past. The [initial] counts are those at t = 0, "
                "so put its effect in them"
            )
        if date >= deadline:
            raise InputError(
                f"{kind} at t = {date:g} comes {'after' if date > deadline else 'at'} the "
                f"deadline, {deadline:g}, so it can do nothing. Move it, or the deadline"
            )
