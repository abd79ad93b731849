"""Where descents start: schedules that favour no form, and periods that may be best."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._attractors.passive import gauss_times
from .._dynamics.mesh import GAUSS_NODES
from .._errors import InputError, SolveError
from .._model.drive import make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.window import drive_until
from .._types import Array, Scalar
from .branch import Branch, search_branches
from .profile import Profile
from .projection import project
from .shapes import Draft, Member, Shape
from .switching import best_use
from .task import Task

_MOST_PERIODS = 7
_SCAN = 400

Period = tuple[float, tuple[float, float]]
"""A period to start from, and the range that it may move in."""


def on_a_grid(draft: Draft) -> Draft:
    """The same schedule, cut into about equal cells that can each take their own rate."""
    period, profiles = draft.period, []
    for profile in draft.profiles:
        count = max(draft.cells - len(profile.edges) + (profile.edges[0] == 0), 1)
        grid = np.arange(count) * period / count
        apart = abs(grid[:, None] - profile.edges).min(axis=1) > 0.1 * period / count
        profiles.append(profile.cut(grid[apart], period))
    return draft.with_profiles(profiles)


def at_random(flat: Draft, rng: np.random.Generator) -> Draft:
    """Random rates on a few stretches of the period, with about the flat draft's mean."""
    draft, profiles = on_a_grid(flat), []
    for profile, admissible in zip(draft.profiles, draft.admissible_sets, strict=True):
        stretch = ((profile.edges / draft.period + rng.uniform()) % 1 * 5).astype(int)
        rates = profile.rates * 5 * rng.dirichlet(np.full(5, 0.5))[stretch]
        profiles.append(dataclasses.replace(profile, rates=np.minimum(rates, admissible.cap)))
    return draft.with_profiles(profiles)


def guessed(guess: Any, task: Task) -> Any:
    """The schedule that a guess or an earlier result holds, or with a family the values."""
    is_result = hasattr(guess, "schedule")
    if task.family is None:
        schedule = guess.schedule if is_result else guess
        if not isinstance(schedule, Schedule):
            raise InputError(f"guess must be a Schedule or an earlier result, not {guess!r}")
        return schedule
    stored = getattr(guess, "figures", None) if is_result else None
    values = stored.get("values") if stored else guess.values if is_result else guess
    if values is None or isinstance(values, Schedule):
        raise InputError("with a family, guess must be its values or an earlier result of it")
    return values


def from_guess(task: Task, guess: Any) -> Shape:
    """A user's schedule or a family's values as a shape."""
    if task.family is not None:
        return Member.of(task.family, *task.first_period).with_values(guess)
    schedule = guess
    wanted = float(schedule.period or task.brackets[0][0])
    bracket = min(task.brackets, key=lambda ends: abs(np.clip(wanted, *ends) - wanted))
    period = float(np.clip(wanted, *bracket))
    return from_schedule(task.model, schedule, task.flat(period, bracket), wanted)


def from_schedule(model: Model, schedule: Schedule, flat: Draft, wanted: float) -> Draft:
    """The first `wanted` time of a schedule, stretched onto a draft's period.

    It is cut down to what the caps and blackouts allow.
    """
    period, drive = flat.period, drive_until(model, schedule, wanted)
    stretch, profiles = period / wanted, []
    times = np.append(
        drive.edge_base + drive.edge_lag, np.arange(16 * drive.is_smooth) * wanted / 16
    )
    for c, (profile, admissible) in enumerate(
        zip(flat.profiles, flat.admissible_sets, strict=True)
    ):
        profile = profile.cut(times * stretch, period)
        middles = profile.edges + profile.widths(period) / 2
        rates = np.clip(
            drive.rate_at(middles / stretch)[c], 0, admissible.cap
        ) * ~admissible.closed(middles, period)
        at = drive.pulse_at * stretch % period
        strengths = drive.pulse_dose[:, c]
        if admissible.rounds:
            rates, strengths = 0 * rates, -np.expm1(-strengths) / model._efficacies[c]
        strengths = np.minimum(strengths, admissible.strongest)
        allowed = (strengths > 0) & ~admissible.closed(at, period)
        profile = Profile(profile.edges, rates, at[allowed], strengths[allowed])
        profiles.append(profile.tidied(admissible, period, merge_all=True))
    if max(len(p.edges) + len(p.at) for p in profiles) > 256:
        raise InputError("a guess may have up to 256 edges and pulses for each control")
    return flat.with_profiles(profiles)


def within_budget(task: Task, member: Member, rng: np.random.Generator | None) -> Member:
    """The first member of a family, or a random member, moved until it spends about the budget."""
    member = member if rng is None else member.at_random(rng)
    like = make_drive(task.model, member.schedule())
    per_unit = np.array(
        [1 / admissible.rate for admissible in task.admissible_sets(member.period, capped=False)]
    )
    scale = np.append(0.0, (member.highest - member.lowest)[1:])

    def excess(numbers: Array) -> Scalar:
        drive = make_drive(task.model, member.builder.schedule(numbers), like)
        return per_unit @ drive.mean() - 1

    def nearer(_: Any, numbers: Array) -> Array:
        value, slope = jax.value_and_grad(excess)(numbers)
        unit = np.where(scale > 0, scale, np.inf)
        lower, upper = (member.lowest - numbers) / unit, (member.highest - numbers) / unit
        move, _ = project(0 * numbers, lower, upper, slope * scale, -value / 2, on_plane=False)
        return numbers + scale * move

    return member.at(np.asarray(jax.lax.fori_loop(0, 40, nearer, member.numbers)))


def promising_periods(task: Task) -> list[Period]:
    """The periods to descend from: every resonance of a first-order scan, best first."""
    if task.model.season is not None or task.brackets[0][0] == task.brackets[-1][1]:
        return [(low, (low, high)) for low, high in task.brackets]
    try:
        flat = task.flat(*task.first_period, 0.5)
        level = {
            r.name: p.rates @ p.widths(flat.period) / flat.period
            for p, r in zip(flat.profiles, flat.admissible_sets, strict=True)
        }
        branches = search_branches(task, Schedule(rate=level))
    except SolveError:
        branches = []
    if not branches:
        return [(float(t), ends) for ends in task.brackets for t in np.geomspace(*ends, 3)]
    branch = max(branches, key=lambda b: b.action)
    peaks = []
    for ends in task.brackets:
        periods = np.geomspace(*ends, _SCAN)
        gains = _first_order_gains(task, branch, periods)
        # A peak must top its neighbours within a twentieth of its period, or the range's ends.
        near = abs(np.log(periods[:, None] / periods)) < 0.05
        tops = np.flatnonzero(gains >= np.where(near, gains, -np.inf).max(axis=1))
        peaks += [(gains[i], float(periods[i]), ends) for i in tops]
    peaks.sort(reverse=True)
    # Strong vaccination saturates the best peaks first, so weaker ones may overtake them.
    strength = min(peaks[0][0] / branch.action, 1.0)
    resonances = [
        (t, ends) for gain, t, ends in peaks if gain >= peaks[0][0] * (0.9 - 0.9 * strength)
    ]
    return resonances[:_MOST_PERIODS]


def _first_order_gains(task: Task, branch: Branch, periods: np.ndarray) -> np.ndarray:
    """What the best allowed schedule of each period would save, were the path to stay put."""
    path, system = branch.path, branch.path.system
    z = np.concatenate(list(path.flow.inner.swapaxes(0, 2)), axis=1)
    gain = system.probe.rates(system.expand(system.to_x(z)), gauss_times(path).T.ravel()).gain
    switching = (gain * np.expm1(system.reduction.change @ z[system.size :])).sum(axis=1)
    t = (path.t[:-1, None] + np.diff(path.t)[:, None] * GAUSS_NODES).ravel()
    gains = []
    for period in periods:
        grid = (
            t[0]
            + np.arange(int((t[-1] - t[0]) / period) + 1)[:, None] * period
            + np.arange(96) * period / 96
        )
        folded = np.array([np.interp(grid, t, row, right=0.0).sum(axis=0) for row in switching])
        admissible_sets = task.admissible_sets(period, capped=False)
        cost = np.repeat([1 / (admissible.rate * period) for admissible in admissible_sets], 96)
        capacity = np.repeat([admissible.cap * period / 96 for admissible in admissible_sets], 96)
        gains.append(folded.ravel() @ best_use(folded.ravel(), cost, capacity, 1.0))
    return np.array(gains)
