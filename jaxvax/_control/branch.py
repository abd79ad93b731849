"""The paths that a search follows, kept on meshes that suit them as the schedule changes."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._attractors.orbits import ORBIT_TOLERANCE
from .._barrier.candidate import Candidate
from .._barrier.chain import Chain
from .._barrier.cold import Routes, find_routes
from .._barrier.delays import around, pinned
from .._barrier.goals import Crossing, Goal
from .._barrier.phases import phase_minima
from .._barrier.refine import fit
from .._barrier.transfer import transfer
from .._barrier.warm_start import WarmStart, round_size
from .._bvp.adapt import state_errors
from .._bvp.boundary import Terminal
from .._bvp.padding import capacity_for
from .._bvp.trajectory import MeshTrajectory
from .._dynamics.hamiltonian import System
from .._dynamics.scheme import IMPLICIT
from .._errors import SolveError
from .._model.drive import Drive, make_drive
from .._model.model import Model
from .._model.schedule import Schedule
from .._types import stacked
from .task import Task

_GROWTH, _LARGE = 8, 4000
"""A descent is given up when its mesh passes both this factor and this many segments."""
_FINER = 1.2, 1.5
"""Factors on the segments of a path and of its orbit, which must serve other schedules too."""
_AMPLE = 0.05
"""An orbit whose errors are all below this share of their allowance is fine enough as it is."""
_ORBIT_CAPACITY = 128
"""The least capacity of an orbit, unless a quarter of its path's is less."""
_WEAK = 0.02
"""Past this a/s the integral depends on where the pins are, and a descent would exploit that."""
_UNLIKE = (
    "the scenarios die out in different ways (by a saddle in some, or with other species absent), "
    "so they cannot be solved as one batch. Narrow the range of scenarios"
)


class Leg(NamedTuple):
    """One path of a route."""

    path: MeshTrajectory
    orbit: MeshTrajectory
    terminal: Terminal
    goal: Goal

    @classmethod
    def of(cls, path: Candidate, goal: Goal) -> "Leg":
        """From a solved path."""
        return cls(path.trajectory, path.origin.orbit, path.terminal, goal)


class Branch(NamedTuple):
    """One endemic scenario's least route: its steps, and the ways back that count."""

    model: Model
    steps: tuple[Leg, ...]
    chain: Chain

    @classmethod
    def of(cls, model: Model, found: Routes) -> "Branch":
        """The route that a full search found."""
        length = [target for _, target in found.chain.edges].index(None) + 1
        chosen = [i for i, weight in enumerate(found.weights) if weight or i < length]
        steps = (Leg.of(found.passages[i].refined.path, found.passages[i].goal) for i in chosen)
        edges = found.chain.only(chosen).edges
        # Without its names, the route compiles once for all schedules.
        return cls(
            model,
            tuple(steps),
            Chain(edges, ("",) * len(edges), ("",) * len(found.chain.places)),
        )

    @property
    def path(self) -> MeshTrajectory:
        """The first step's path."""
        return self.steps[0].path

    @property
    def action(self) -> float:
        """The action, roughly."""
        return float(self.chain.action([step.path.flow.action.sum() for step in self.steps]))

    def carried_to(self, drive: Drive) -> list[tuple[Candidate, Goal]]:
        """Those of its paths that can be solved under a nearby drive, if that is forced."""
        with np.errstate(all="ignore"), contextlib.suppress(SolveError):
            steps = self.steps if drive.forced else ()
            paths = [transfer(*s, s.path.system.of_model(self.model), drive) for s in steps]
            return list(filter(None, paths))
        return []

    def moved_to(self, starts: tuple[WarmStart, ...]) -> "Branch":
        """The route where a compiled solve left it."""
        steps = (
            Leg(new.path, new.orbit, new.terminal, Crossing(new.saddle) if new.saddle else old.goal)
            for old, new in zip(self.steps, starts, strict=True)
        )
        return self._replace(steps=tuple(steps))


def search_branches(task: Task, schedule: Schedule | None) -> list[Branch]:
    """The least route of each scenario that stays endemic, roughly."""
    pairs = zip(task.scenarios, task.surveys(schedule), strict=True)
    return [Branch.of(m, find_routes(m, each, 1e-5)) for m, each in pairs if each.attractor]


def carried_branches(branches: Sequence[Branch], schedule: Schedule) -> list[Branch] | None:
    """The same routes under a schedule that is not too far from theirs; None if one is lost."""
    carried = []
    for branch in branches:
        paths = branch.carried_to(make_drive(branch.model, schedule))
        if len(paths) < len(branch.steps):
            return None
        carried.append(branch._replace(steps=tuple(Leg.of(*each) for each in paths)))
    return carried


@dataclasses.dataclass
class Meshes:
    """How the paths of a search are laid out for the compiled step."""

    accuracy: float = 1e-7
    """Of the action."""
    padded: bool = True
    """Whether they are padded to a few capacities. Each takes as long to compile as a thousand
    steps, and a single solve skips the padding. A batch cannot."""
    capacities: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    """Of (path, orbit): those in use already."""
    fewest: float = np.inf
    """The fewest segments that a path has needed."""

    def capacity(self, sizes: tuple[int, int], state: int) -> tuple[int, int]:
        """One that holds these sizes."""
        if not self.padded:
            return 0, 0
        path = capacity_for(sizes[0], state)
        orbit = max(min(path // 4, _ORBIT_CAPACITY), path // 8)
        new = path, max(orbit, round_size(sizes[1], 1))
        roomy = [c for c in self.capacities if sizes[0] <= c[0] <= 4 * path and sizes[1] <= c[1]]
        self.capacities.add(chosen := min(roomy, default=new))
        return chosen


def freeze(
    branches: Sequence[Branch],
    schedule: Schedule,
    meshes: Meshes,
    *,
    recheck: bool,
    pinned_below: float = 0.0,
) -> tuple[WarmStart, ...] | None:
    """For each step, the scenarios' paths under a schedule as one batch; None if one is lost.

    With `recheck` each path is delayed through a period, and the lowest phase is taken.
    If the forcing is weak, with N a under `pinned_below` in some scenario, pinned paths are added
    for the integral over the delay. They come as further rounds of the scenarios.
    """
    if len({branch.chain for branch in branches}) > 1:
        raise SolveError(_UNLIKE)
    models, batches = [branch.model for branch in branches], []
    drives = [make_drive(model, schedule) for model in models]
    for steps in zip(*(branch.steps for branch in branches), strict=True):
        # One batch has one solver. A mesh that suits an explicit one suits the implicit one too.
        stiff = any(step.path.system.is_implicit for step in steps)
        solver, fitted = IMPLICIT if stiff else steps[0].path.system.solver, []
        for step, model, drive in zip(steps, models, drives, strict=True):
            system = dataclasses.replace(step.path.system.of_model(model), solver=solver)
            with np.errstate(all="ignore"):
                fitted.append(_refitted(step, system, drive, meshes.accuracy, recheck))
            if fitted[-1] is None:
                return None
        batches.append(fitted)
    sizes = [float(model.parameters["N"]) for model in models]
    with np.errstate(all="ignore"):
        timed = pinned_below and drives[0].forced
        if timed and min(_locking(fitted, sizes) for fitted in batches) < pinned_below:
            batches = [fitted + _pinned_around(fitted, sizes) for fitted in batches]
    return tuple(_batch_of(fitted, meshes, free=len(models)) for fitted in batches)


def _locking(fitted: list[tuple[Candidate, Goal]], sizes: list[float]) -> float:
    """The least N a among the scenarios whose forcing is weak."""
    pairs = zip((pinned(*each) for each in fitted), sizes, strict=True)
    weak = [n * p.prefactor.amplitude for p, n in pairs if p.prefactor.amplitude < _WEAK * p.action]
    return min(weak, default=np.inf)


def _pinned_around(
    fitted: list[tuple[Candidate, Goal]], sizes: list[float]
) -> list[tuple[Candidate, Goal]]:
    paths = [around(*each, size) for each, size in zip(fitted, sizes, strict=True)]
    goals = [goal for _, goal in fitted]
    return [each for row in zip(*paths, strict=True) for each in zip(row, goals, strict=True)]


def _batch_of(fitted: list[tuple[Candidate, Goal]], meshes: Meshes, free: int) -> WarmStart:
    """The paths after the first `free` stay pinned."""
    orbits = [o for path, goal in fitted for o in (path.origin.orbit, goal.saddle) if o is not None]
    needed = max(path.trajectory.size for path, _ in fitted), max(orbit.size for orbit in orbits)
    meshes.fewest = min(meshes.fewest, needed[0])
    if needed[0] > max(_GROWTH * meshes.fewest, _LARGE):
        raise SolveError("the path's window grows without bound as the orbit loses stability")
    capacities = meshes.capacity(needed, len(orbits[0].z))
    # An implicit orbit keeps the segments that it gained in an earlier round.
    tight = max(state_errors(orbit, ORBIT_TOLERANCE).max() for orbit in orbits) > _AMPLE
    finer = np.multiply((_FINER[0], _FINER[1] if tight else 1), needed).astype(int)
    sizes = tuple((np.minimum(finer, capacities) if meshes.padded else finer).tolist())
    logging.getLogger(__name__).debug("%s segments, padded to %s", sizes, capacities)
    starts = [
        WarmStart.of(*each, meshes.accuracy / 10 if number < free else np.inf, sizes, capacities)
        for number, each in enumerate(fitted)
    ]
    shapes = [
        (jax.tree.structure(s), *map(np.shape, jax.tree.leaves(s.path.drive))) for s in starts
    ]
    if len(set(shapes)) > 1:
        raise SolveError(_UNLIKE)
    return stacked(starts)


def _refitted(
    step: Leg, system: System, drive: Drive, accuracy: float, recheck: bool
) -> tuple[Candidate, Goal] | None:
    carried = transfer(*step, system, drive)
    if carried is None:
        return None
    path, goal = carried
    if recheck:
        lower = [p for p in phase_minima(path, goal)[0] if p.action < path.action * (1 - 3e-5)]
        path = min(lower, key=lambda p: p.action, default=path)
    fitted = fit(path, goal, accuracy)
    return fitted and (fitted, goal)
