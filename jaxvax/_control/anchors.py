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

from .._barrier.warm_start import WarmStart, round_size
from .._compile import is_sequential
from .._errors import SolveError
from .._types import Array, Scalar, stacked
from .audit import filled
from .branch import Branch, Meshes, freeze, search_branches
from .journal import Journal
from .limits import Limits
from .paths import Starts
from .profile import Profile
from .search import Search
from .shapes import Draft, Member, Shape
from .starts import on_a_grid, within_budget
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
    return 1 / limits.spent(1.0, period, 1.0, 1.0)[0]


def first_shape(task: Task, cells: int) -> Shape:
    """A family's first member, or the flat schedule on so many cells. Both spend the budget."""
    if task.family is not None:
        return within_budget(task, Member.of(task.family, *task.first_period), None)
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
        if alike and [b.chain for b in route] == [b.chain for b in branches]:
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
    if not best.branches:
        raise SolveError("this budget eradicates the disease. Use optimize", "eradicated")
    shape = best.shape
    if isinstance(shape, Draft) and isinstance(grid := first_shape(task, cells), Draft):
        shape = filled(task, _on_cells(shape, grid, movable=task.is_autonomous), 1e-6)[0]
    branches, parametrisation = search_branches(task, shape.schedule()), shape.parametrisation()
    meshes = Meshes(padded=False)
    if not (starts := freeze(branches, parametrisation.centre(), meshes, recheck=False)):
        raise SolveError("its path could not be followed on the cells")
    return Anchor(parametrisation.origin, allowed(task.limits, shape.period), starts), branches


def _on_cells(draft: Draft, grid: Draft, *, movable: bool) -> Draft:
    """The draft's mean in each cell. If it is `movable`, its peak is put in the middle of one."""
    period, first, shift = draft.period, draft.profiles[0], 0.0
    if movable:
        times = np.append(first.edges + first.widths(period) / 2, first.at)
        peak = times[np.argmax(np.append(first.rates * first.widths(period), first.strengths))]
        shift = peak - period / grid.cells / 2

    def averaged(profile: Profile, cells: Profile) -> Profile:
        given = profile.integral(np.append(cells.edges, cells.edges[0] + period) + shift, period)
        return dataclasses.replace(cells, rates=np.diff(given).clip(0) / cells.widths(period))

    return grid.with_profiles(map(averaged, draft.profiles, grid.profiles))


def _of_one_size(starts: Sequence[WarmStart]) -> list[WarmStart]:
    """Batches of warm starts, with a row for each scenario, padded to the largest."""
    batches = [
        [
            jax.tree.map(lambda a, row=row: np.asarray(a)[row], start)
            for row in range(len(start.action))
        ]
        for start in starts
    ]
    sizes = [(s.path.size, max(orbit.size for orbit in s.orbits)) for s, *_ in batches]
    path, orbit = np.max(sizes, axis=0)
    if is_sequential():
        # A CPU's solver skips the padding, so sets of anchors may as well share a compilation.
        path, orbit = round_size(path, 1), round_size(orbit, 1)
    return [stacked([start.padded_to(path, orbit) for start in batch]) for batch in batches]
