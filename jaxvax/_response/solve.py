"""The unvaccinated path, on the long window and the fine mesh that a susceptibility needs.

The action is quadratic in a path's distance from the attractor, but the susceptibility is
linear in it. A window that leaves out 1e-8 of the action leaves out 1e-4 of the
susceptibility, and it is the part that resonates. The action is also stationary in the
path, and the susceptibility is not. So the barrier's path is lengthened and refined twice,
and the difference between the two results measures the error.
"""

from typing import NamedTuple

import numpy as np

from .._attractors.states import checked_drive
from .._barrier.candidate import Candidate, solve
from .._barrier.cold import path_warnings, solve_cold
from .._barrier.goals import Goal
from .._barrier.tail import with_tail
from .._barrier.window import halved, with_start
from .._errors import InputError, SolveError
from .._model.averaging import at_all_times
from .._model.drive import control_index
from .._model.model import Model
from .._model.probe import Probe, sample_states, sample_times
from .curve import least
from .susceptibility import Susceptibility, along_path, vanishing

_TOLERANCE = 1e-8
_LEFT_OUT = (1e-15, 1e-18)
"""The shares of the action before the coarse and the fine window."""
_LOOSE = 1e-2
_FREE = 1e-6
"""Curvatures of the action in the path's phase: one that is weak, and one that is noise."""


class Susceptibilities(NamedTuple):
    """A susceptibility, a coarser one to measure its error by, and the path's action."""

    fine: Susceptibility
    coarse: Susceptibility
    action: float
    warnings: tuple[str, ...]


def solve_susceptibility(model: Model, control: str | None) -> Susceptibilities:
    """The susceptibility, with its deepest point at 0 or, with seasons, in the first turn."""
    drive, index = checked_drive(model, None), control_index(model, control)
    _, found = solve_cold(model, drive, _TOLERANCE)
    if found is None:
        zero = vanishing(len(model.controls), index)
        return Susceptibilities(zero, zero, 0.0, ())
    (path, action, _), goal, lock = (
        found.passages[0].refined,
        found.passages[0].goal,
        _repeat_time(model),
    )
    warnings = (*path_warnings(model, found), *_check_phase(path, lock))
    if found.weights[0] != 1 or found.weights[1:].any():
        warnings += ("The response and its action are those of the first step alone.",)
    with np.errstate(all="ignore"):
        rough = _lengthened(path, goal, _LEFT_OUT[0], lock)
        exact = _lengthened(rough, goal, _LEFT_OUT[1], lock)
        fine, coarse = (along_path(p, index, lock) for p in (exact, rough))
    _check_doses(fine, model.controls[index])
    delay = -least(fine.chi, fine.chi.grid())[0]
    if lock is not None:
        assert path.condition is not None
        held_at = float((path.trajectory.mesh.start + path.condition.phase) * drive.period)
        delay = held_at - (held_at - delay) // fine.doses.span * fine.doses.span
    return Susceptibilities(fine.shifted(delay), coarse.shifted(delay), action, warnings)


def _lengthened(path: Candidate, goal: Goal, share: float, lock: float | None) -> Candidate:
    """The path with all but `share` of its action after its start, on a mesh twice as fine."""
    longer = with_tail(path, goal, 1e4 * share)
    for _ in range(12):
        if longer is None or longer.share_before < share:
            break
        longer = solve(with_start(longer, share), 1e-6)
    slope = np.inf if lock is None else 1e-11
    finer = longer and solve(halved(longer), 1e-6, phase_tolerance=slope)
    if finer is None or not finer.share_before < 10 * share:
        raise SolveError(
            "the extinction path was found, but it was lost on the longer window that its "
            "susceptibility needs. Use `barrier` with a weak schedule instead"
        )
    return finer


def _repeat_time(model: Model) -> float | None:
    """The least period of the rates, or None if their season has no amplitude."""
    if model.season is None:
        return None
    season, probe = float(model.season), Probe.of(model)
    x, t = at_all_times(model, sample_states(model, 4))
    x, t = np.hstack([x, sample_states(model, 1024)]), np.append(t, sample_times(model, 1024))
    now = probe.rates(x, t)

    def repeats(delay: float) -> bool:
        pairs = zip(now, probe.rates(x, t + delay), strict=True)
        return all(np.allclose(a, b, rtol=1e-11, atol=0, equal_nan=True) for a, b in pairs)

    if repeats(season / np.pi):
        return None
    return next((season / parts for parts in range(64, 1, -1) if repeats(season / parts)), season)


def _check_phase(path: Candidate, lock: float | None) -> list[str]:
    """Refuse seasons that leave the path's phase open, and warn of those that nearly do."""
    curvature = float(path.phase.curvature)
    if lock is None or curvature > _LOOSE:
        return []
    if curvature < _FREE:
        raise SolveError(
            "the rates change with the season, but the unvaccinated action does not depend on the "
            "path's phase, so the season does not say when extinction happens. Remove the season, "
            "or use `barrier` with a weak schedule"
        )
    return [
        "The season holds the path's phase only weakly. A small dose will move it, and then the "
        "response of the model without seasons is the better guide."
    ]


def _check_doses(found: Susceptibility, name: str) -> None:
    doses, effort = found.doses, found.effort
    if not np.isfinite(doses.values).all():
        raise InputError(
            f"{name} acts on several reactions, so its doses cannot be counted. "
            f'Give them, as in [controls.{name}] doses = "S"'
        )
    free = (found.chi.values == 0) & (effort.values != 0)
    if free.any() or not doses.values.any() or (doses.values < 0).any():
        raise InputError(
            f"the doses of {name} are not positive on the endemic orbit, so there is no response "
            f"per dose. Give other `doses` in [controls.{name}]"
        )
