"""The descent on the action: its sweep, its rollout, and the paths that only it finds."""

import itertools

import numpy as np
import pytest
from zoo import CASES, EXAMPLES, case, fractions, one_step, sis, sis_action, svir

from jaxvax import Pulse, Schedule, Steps, barrier, load
from jaxvax._attractors.orbits import close
from jaxvax._attractors.survey import survey
from jaxvax._barrier import descend, exits
from jaxvax._barrier.candidate import Origin
from jaxvax._barrier.goals import Crossing, extinction_goal
from jaxvax._barrier.minimum import at_rest, minimum
from jaxvax._barrier.search import search
from jaxvax._bvp.riccati import Linearisation, sweep
from jaxvax._model.drive import make_drive


def resting(model, schedule=None):
    found = survey(model, make_drive(model, schedule), thorough=False)
    goal = extinction_goal(found)
    return at_rest(Origin.of(found.attractor), goal, 0.0), goal


def quadratic_problem(rng, count, n):
    """Y = A y + B P + gap, at the cost P . B P / 2 + y . C y / 2. So p = A' P - C y."""
    a = np.eye(n) + 0.05 * rng.normal(size=(count, n, n))
    b, c = (0.1 * m @ m.mT for m in rng.normal(size=(2, count, n, n)))
    gap, zero = rng.normal(size=(count, n, 1)), np.zeros((count, n))
    ahead, behind = np.dstack([b, a, gap]), np.dstack([a.mT, -c, 0 * gap])
    return Linearisation(ahead, behind, zero, zero)


@pytest.mark.parametrize(("count", "n"), [(1, 1), (300, 3)])
def test_the_sweep_makes_the_momenta_of_a_quadratic_problem_continuous(count, n):
    rng = np.random.default_rng(count)
    segments, slope = quadratic_problem(rng, count, n), rng.normal(size=n)
    controls = sweep(segments, np.column_stack([-np.eye(n), slope]), 0.0, infected=0)
    y, momentum = np.zeros(n), controls.plane[:, n]
    for ahead, behind, rule in zip(*segments[:2], controls.rule, strict=True):
        last = rule @ [*y, 1]
        np.testing.assert_allclose(behind @ [*last, *y, 1], momentum, atol=1e-9)
        y, momentum = ahead @ [*last, *y, 1], last
    np.testing.assert_allclose(momentum, slope - y, atol=1e-9)


def test_the_sweep_refuses_an_action_that_is_not_convex_until_it_is_damped():
    segments = quadratic_problem(np.random.default_rng(0), 1, 1)
    concave = np.array([[2 / segments.ahead[0, 0, 0], 1.0]])
    assert sweep(segments, concave, 0.9, infected=0) is None
    assert sweep(segments, concave, 1.1, infected=0) is not None


@pytest.mark.newest
@pytest.mark.parametrize(
    "study", [lambda: (sis(3),), lambda: case("fast_stage")], ids=["", "stiff"]
)
def test_a_descent_from_rest_reaches_the_barrier_with_no_step_of_newtons_method(study):
    start, goal = resting(*study())
    assert abs(start.trajectory.z[start.trajectory.system.size :]).max() < 1e-20
    with np.errstate(all="ignore"):
        path = minimum(start, goal, descend.AT_REST)
    assert path.action == pytest.approx(sis_action(3), rel=3 * start.tolerance)


def test_a_step_that_is_singular_to_rounding_is_damped(monkeypatch):
    dampings = []

    def singular_at_first(segments, end, damping, infected):
        dampings.append(damping)
        if len(dampings) == 1:
            raise np.linalg.LinAlgError("Singular matrix")
        return sweep(segments, end, damping, infected)

    monkeypatch.setattr("jaxvax._bvp.descent.sweep", singular_at_first)
    start, goal = resting(sis(3))
    with np.errstate(all="ignore"):
        path = minimum(start, goal, descend.AT_REST)
    assert dampings[1] > dampings[0]
    assert path.action == pytest.approx(sis_action(3), rel=3 * start.tolerance)


def test_every_sweep_gives_a_whole_path_and_none_a_dearer_one():
    start, _ = resting(svir(), Schedule(1.2, pulses=[Pulse(0.6, 0.048)]))
    with np.errstate(all="ignore"):
        sweeps = list(itertools.islice(descend._sweeps(start, descend.AT_REST), 25))
    costs = np.array([descent.cost for _, descent in sweeps])
    assert (np.diff(costs) < start.tolerance * costs[1:]).all()
    assert costs[-1] < 0.5 * costs[0]
    for path, _ in sweeps:
        run, n = path.trajectory, path.trajectory.system.size
        np.testing.assert_allclose(run.flow.end[:n], run.z[:n, 1:], atol=1e-11)


def test_a_mesh_of_events_alone_gets_its_tail():
    model = fractions("S + I -> 2 I ; 2*S*I \n I -> S ; (1 + u)*I", controls=["u"])
    wave = np.maximum(np.cos(2 * np.pi * (np.arange(200) + 0.5) / 200) + 0.01, 0.005)
    path = barrier(model, Schedule(4.0, steps=Steps(wave + 1e-4 * np.arange(200) / 200)))
    smooth = barrier(model, Schedule(4.0, rate="max(cos(pi*t/2) + 0.01, 0.005) + 5e-5"))
    assert path.action == pytest.approx(smooth.action, rel=1e-3)
    assert path.t[-1] - path.t[0] < 100


def test_without_a_saddle_the_path_over_the_boundary_is_an_upper_bound(monkeypatch):
    model = one_step([0, 3], [1, 0, 1])
    exact = barrier(model)
    monkeypatch.setattr(exits, "_crossings", lambda *_: [])
    bound = barrier(model)
    assert exact.action - bound.error <= bound.action <= 1.01 * exact.action
    assert any("no saddle" in warning and "upper bound" in warning for warning in bound.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "ceiling"),
    [(CASES / "measles_town.toml", 1.9028695e-7), (EXAMPLES / "measles.toml", 3.1445353e-6)],
    ids=["town", "example"],
)
def test_measles_is_no_higher_than_the_least_path_that_is_known(study, ceiling):
    assert 0.999 * ceiling < barrier(load(study).model).action <= ceiling


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 1])
def test_a_cheap_way_back_is_found_from_any_shift_of_the_saddle(shift):
    """Descents end at 3.024e-8, 3.340e-8 or 3.760e-8, and over 7e-7 at the two other shifts."""
    model = load(EXAMPLES / "measles.toml").model
    drive = make_drive(model, Schedule(1.0, pulses=[Pulse(0.434, 0.01694)]))
    with np.errstate(all="ignore"):
        beyond = exits.exits(model, survey(model, drive))[0].beyond
        cycle = survey(model, drive, start=beyond)
        saddle = exits.exits(model, cycle)[0].goal.saddle
        clock = saddle.layout.clock + shift * saddle.layout.clock[-1] / 3
        saddle = close(saddle.at(saddle.sample_cyclic(clock)))
        least = search(Origin.of(cycle.attractor), Crossing(saddle), 1e-8)[0]
    assert cycle.attractor.length == saddle.length == 3
    assert 3.02e-8 < least.action < 3.35e-8
    assert least.contested
