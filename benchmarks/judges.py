"""Checks of a barrier that do not rest on the solver's own flag.

Each judge returns None if it does not apply, and otherwise a discrepancy over its
allowance: above 1, the barrier is wrong.
"""

import csv
import dataclasses
from pathlib import Path

import hamilton
import master
import numpy as np
import scipy.integrate
from families import SIZE

import jaxvax
from jaxvax._attractors.states import checked_drive
from jaxvax._attractors.survey import survey
from jaxvax._barrier.candidate import Origin
from jaxvax._barrier.descend import FAR
from jaxvax._barrier.exits import DIRECT
from jaxvax._barrier.goals import extinction_goal
from jaxvax._barrier.minimum import minimum
from jaxvax._barrier.phases import alike, released
from jaxvax._barrier.recurrence import repeated
from jaxvax._barrier.refine import refine
from jaxvax._barrier.search import search
from jaxvax._model.expression import Expression

AGREEMENT = 1e-6
SLOPE, FORCED_SLOPE = 0.03, 0.05
JOINED = 1e-4
"""For a path that is integrated again. The action outside its window is left out."""
DETOURS = 24
with Path(__file__).with_name("released.csv").open() as file:
    RELEASED = {int(row["number"]): row for row in csv.DictReader(file) if row["action"]}
"""The first release's answers for seed 0. Number 24 is lower than its 3.09875e-5, by way of a
cycle of three periods. SciPy's integration of Hamilton's equations confirms both steps."""


def against_release(number, action, error):
    """The action's excess over the first release's, in units of both errors."""
    old, old_error = (float(RELEASED[number][key]) for key in ("action", "error"))
    return (action - old) / (error + old_error + 1e-300)


def is_direct(path):
    """Whether the least route is one path to the disease-free state."""
    return bool(path.action) and path.routes[0]["end"] == DIRECT


def fractions(path):
    """The endemic state."""
    return {name: count / SIZE for name, count in path.endemic.items()}


def closed_form(case, path, dice):
    """The stated error must cover the exact value."""
    if case.family.exact is None or case.kind is not None:
        return None
    exact = case.family.exact(**case.values)
    return abs(path.action - exact) / min(AGREEMENT * exact, path.error + 1e-11 * exact)


def invariance(case, path, dice):
    """The same model with its species reversed, in another unit of time and at another phase."""
    twin = case.build(pace=dice.log(1 / 365, 365), shift=dice.even(0, 1), reverse=True)
    other = jaxvax.barrier(*twin).action
    return abs(other - path.action) / (AGREEMENT * max(other, path.action, 1e-300))


def neighbour(case, path, dice):
    """The path of a model with other transmission, carried here by Newton's method.

    Its search starts from other phases. The result is a true path, so a lower action shows
    that a branch was missed. A higher one is allowed with forcing, where the least branch
    may change on the way.
    """
    if not is_direct(path) or "R" not in case.values:
        return None
    model, schedule = case.build()
    nearby = model.with_parameters(R=case.values["R"] * (1 + 0.01 * min(case.values["R"] - 1, 1)))
    found, orbit = survey(nearby, checked_drive(nearby, schedule)), path._trajectories()[1]
    if found.attractor is None or (case.forced and found.attractor.length != orbit.length):
        return None
    with np.errstate(all="ignore"):
        goal = extinction_goal(found)
        old = search(Origin.of(found.attractor), goal, 1e-7, offset=dice.even(0, 1))[0]
        run, n = old.trajectory, orbit.system.size
        z, clock = run.z.copy(), run.layout.clock
        z[:n] += (orbit.sample_cyclic(clock) - old.origin.orbit.sample_cyclic(clock))[:n]
        system = dataclasses.replace(orbit.system, solver=run.system.solver)
        run = dataclasses.replace(run.at(z), system=system)
        carried = released(old.replace(trajectory=run, origin=Origin.of(orbit)), goal)
        if carried is None:
            return None
        excess = refine([carried], goal, 1e-7).action / path.action - 1
    return (max(-excess, 0.0) if case.forced else abs(excess)) / AGREEMENT


def detours(case, path, dice):
    """Whole periods put into the path, or taken out, at random places. None may lead lower.

    A twin and a neighbour are searched in the same way as the model, and can miss the same path.
    """
    if not (is_direct(path) and case.forced):
        return None
    model, schedule = case.build()
    found = survey(model, checked_drive(model, schedule))
    with np.errstate(all="ignore"):
        origin, goal = Origin.of(found.attractor), extinction_goal(found)
        if origin.quality < 1:
            return None
        old = search(origin, goal, 1e-3)[0]
        paid, phase = (
            np.cumsum(old.trajectory.flow.action) / old.action,
            old.trajectory.layout.phase[1:],
        )
        least, cycle = path.action, min(origin.cycle, phase[-1] / 4)
        for _ in range(DETOURS):
            place = np.interp(0.99, paid, phase) - dice.even(0, 2.5) * cycle
            lag = int(np.ceil(dice.even(0, 2) * cycle) * np.sign(dice.even(-1, 2)))
            other = place > abs(lag) and minimum(repeated(old, place, lag), goal, FAR, least)
            if other and other.action < least * (1 + old.tolerance) and not alike(other, old):
                other = released(other, goal)
                least = min(least, refine([other], goal, 1e-7).action if other else least)
    return (1 - least / path.action) / AGREEMENT


def master_slope(case, path, dice):
    """ln(mean time) = N s + a ln N + b, fitted to the master equation at three sizes.

    With constant rates that is master.py's, at the largest sizes that fit. With forcing it is
    `lifetime`'s, which reads the model as the solver does but shares nothing else with it.
    """
    if not path.action:
        return None
    if case.forced:
        if not path.action * case.family.master_size > 20:
            return None
        sizes, allowance = np.round(np.array([10, 15, 20]) / min(path.action, 0.3)), FORCED_SLOPE
        options = {"method": "master", "precision": 1e-4}
        logs = np.log([jaxvax.lifetime(*case.build(), size=n, **options).mean_time for n in sizes])
    else:
        size = master.largest_size(case, np.clip(40, 60 / path.action, 500 / path.action))
        if size * path.action < 20:
            return None
        sizes, allowance = np.round(size * np.array([0.5, 0.75, 1])), SLOPE
        logs = [master.log_mean_time(case, n, fractions(path)) for n in sizes]
    fit = np.linalg.inv(np.column_stack([sizes, np.log(sizes), np.ones(3)]))[0]
    slopes = [path.action]
    if path.steps or path.routes[1:]:
        # Terms of nearly one exponent all count at these sizes, so their sum gets the same fit.
        own = [path._time_figures(size)["log_mean_time"] for size in sizes]
        slopes += [] if None in own else [fit @ own]
    return abs(fit @ logs / np.array(slopes) - 1).min() / allowance


def integrated(case, path, dice):
    """With forcing, SciPy's pieces of the first path must join, and sum to its action.

    The path must start at small momenta. Long implicit steps cannot be integrated forwards.
    """
    if not (path.action and case.forced) or path._trajectories()[0].system.is_implicit:
        return None
    action, p = path.steps[0]["action"] if path.steps else path.action, path.p
    pieces = hamilton.integrate(case, path.species, path.t, path.x, p)
    gaps = abs(pieces.action / action - 1), pieces.misses / action, pieces.jumps
    return max(*gaps, (abs(p[0]).max() / abs(p).max()) ** 4) / JOINED


def dies_out(case, path, dice):
    """Where the answer is `eradicated`, SciPy's mean field must fade from high prevalence."""
    if path.action:
        return None
    # Only the mean of a schedule is used, which is close for the weak ones drawn here.
    model, _ = dataclasses.replace(case, kind=None).build()
    u = case.values["dose"] / case.values["T"] if case.kind else 0.0
    change = np.array([[dict(r.change).get(s, 0) for r in model.reactions] for s in model.species])
    rates = [Expression.parse(r.rate.text) for r in model.reactions]

    def drift(t, x):
        names = {**model.parameters, **dict(zip(model.species, x, strict=True)), "t": t, "u": u}
        return change @ [rate.evaluate(names.__getitem__, np) for rate in rates]

    ill = np.isin(model.species, model.infected)
    start = np.where(ill, 0.6 / ill.sum(), 0.4 / max((~ill).sum(), 1))
    run = scipy.integrate.solve_ivp(drift, (0, 2e4), start, "LSODA", rtol=1e-8, atol=1e-14)
    return abs(run.y[ill, -1]).sum() / 1e-8


JUDGES = (closed_form, invariance, neighbour, detours, master_slope, integrated, dies_out)
