"""Optima on fixed cells that full searches have found, for a batch to set out from.

No warm solve passes a period doubling, since the path's window grows without bound there. An
anchor on the far side already has the doubled orbit. All anchors are padded to one shape, so that
traced code can pick among them.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._barrier.warm_start import WarmStart
from .._compile import is_sequential
from .._errors import SolveError
from .._types import Array, Scalar, stacked
from .audit import filled
from .branch import Branch, Meshes, freeze, search_branches
from .journal import Journal
from .problem import Limits, Starts
from .profile import Profile
from .search import Search
from .shapes import Draft
from .starts import on_a_grid
from .task import Task

_TOLERANCE = 1e-3
"""An anchor's gap. The batch takes it from there."""
_log = logging.getLogger(__name__)


class Anchor(NamedTuple):
    """A schedule on the cells, with its paths."""

    numbers: Float[Array, "*anchors numbers"]
    amount: Scalar
    """The rate that its budget allows."""
    starts: Starts


def allowed(limits: Limits, period: Scalar) -> Scalar:
    """The rate that the projected budget allows: of doses, or of u."""
    return 1 / limits.spent(1.0, 1.0, period)[0]


def flat_cells(task: Task, cells: int) -> Draft:
    """The flat schedule that spends the budget, on so many cells and with no pulses."""
    flat = filled(task, task.flat(*task.first_period), 1e-8)[0]
    return on_a_grid(dataclasses.replace(flat, pulses=0).with_profiles(flat.profiles, cells=cells))


def find_anchors(tasks: Sequence[Task], cells: int) -> tuple[Anchor, list[Branch]]:
    """The anchors of the tasks whose routes have the form of the first's; and that route."""
    first, branches = _anchor(tasks[0], cells)
    anchors = [first]
    for task in tasks[1:]:
        try:
            anchor, route = _anchor(task, cells)
        except SolveError as error:
            _log.warning("no anchor at %s: %s", task.budget, error)
            continue
        alike = jax.tree.structure(anchor) == jax.tree.structure(first)
        if alike and route[0].chain == branches[0].chain:
            anchors.append(anchor)
        else:
            _log.warning("no anchor at %s: extinction takes another route there", task.budget)
    steps = zip(*(anchor.starts for anchor in anchors), strict=True)
    padded = zip(anchors, zip(*map(_of_one_size, steps), strict=True), strict=True)
    return stacked([anchor._replace(starts=starts) for anchor, starts in padded]), branches


def _anchor(task: Task, cells: int) -> tuple[Anchor, list[Branch]]:
    search = Search(task, Journal(tolerance=_TOLERANCE))
    search.explore(1, 0, None)
    best = search.best()
    if not best.branches or not isinstance(best.shape, Draft):
        raise SolveError("this budget eradicates the disease. Use optimize", "eradicated")
    draft = _on_cells(best.shape, flat_cells(task, cells), movable=task.is_autonomous)
    draft = filled(task, draft, 1e-6)[0]
    branches, parametrisation = search_branches(task, draft.schedule()), draft.parametrisation()
    meshes = Meshes(padded=False)
    if not (starts := freeze(branches, parametrisation.centre(), meshes, recheck=False)):
        raise SolveError("its path could not be followed on the cells")
    return Anchor(parametrisation.origin, allowed(task.limits, draft.period), starts), branches


def _on_cells(draft: Draft, grid: Draft, *, movable: bool) -> Draft:
    """The draft's mean in each cell. If it is `movable`, its peak is put in the middle of one."""
    period, first, shift = draft.period, draft.profiles[0], 0.0
    if movable:
        times = np.append(first.edges + first.widths(period) / 2, first.at)
        peak = times[np.argmax(np.append(first.rates * first.widths(period), first.strengths))]
        shift = peak - period / grid.cells / 2

    def averaged(profile: Profile, cells: Profile) -> Profile:
        turns, rest = np.divmod(np.append(cells.edges, cells.edges[0] + period) + shift, period)
        given = turns * _integral(profile, period, period) + _integral(profile, period, rest)
        return dataclasses.replace(cells, rates=np.diff(given).clip(0) / cells.widths(period))

    return grid.with_profiles(map(averaged, draft.profiles, grid.profiles))


def _integral(profile: Profile, period: float, t: Array) -> Array:
    """Of u from 0 to times within the period."""
    t, widths = np.asarray(t)[..., None], profile.widths(period)
    begins = profile.edges % period
    covered = np.clip(t - begins, 0, widths) + np.clip(begins + widths - period, 0, t)
    return covered @ profile.rates + (profile.at % period < t) @ profile.strengths


def _of_one_size(starts: Sequence[WarmStart]) -> list[WarmStart]:
    """Warm starts, each a batch of one scenario, padded to the largest."""
    single = [jax.tree.map(lambda a: np.asarray(a)[0], start) for start in starts]
    sizes = [(s.path.size, max(orbit.size for orbit in s.trajectories[:-1])) for s in single]
    path, orbit = np.max(sizes, axis=0)
    if is_sequential():
        # A CPU skips the padding, so sets of anchors may as well share one compilation.
        path, orbit = Meshes().capacity((path, orbit), len(single[0].path.z))
    return [stacked([start.padded_to(path, orbit)]) for start in single]
