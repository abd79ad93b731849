"""Whole optimisations under `jit` and `vmap`, and sweeps that hand them over in batches."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import zoo

import jaxvax
from jaxvax import Budget, Campaign, InputError, Schedule, barrier
from jaxvax._attractors.states import checked_drive
from jaxvax._barrier import cold
from jaxvax._barrier.known import Known
from jaxvax._sweep import barriers, optima

SIS = zoo.fractions("S + I -> 2 I ; R*S*I \n I -> S ; (1 + u)*I", controls=["u"], R=2.0)
CAPPED = Budget(period=4.0, mean_rate=0.3, max_rate=1.0)
STUDY = """
[model]
infected = ["I"]
controls = ["u"]
units = "fractions"
reactions = ["S + I -> 2 I ; R*S*I", "I -> S ; (1 + u)*I"]
[parameters]
N = 100
R = 2
[budget]
period = 4
mean_rate = 0.3
max_rate = 1
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "sis.toml").write_text(STUDY)
    return jaxvax.load(tmp_path / "sis.toml")


def row(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), batch)


def test_an_earlier_optimum_lends_its_paths(monkeypatch):
    first = jaxvax.optimize(SIS, CAPPED, starts=1, brief=True)
    larger = dataclasses.replace(CAPPED, mean_rate=0.33)
    fresh = jaxvax.optimize(SIS, larger, starts=1, brief=True)
    for name in ("path_run.search_branches", "optimize.check_untreated"):
        monkeypatch.setattr(f"jaxvax._control.{name}", None)
    onward = jaxvax.optimize(SIS, larger, starts=0, guess=first, brief=True)
    assert list(onward.starts) == ["guess"]
    assert onward.action == pytest.approx(fresh.action, rel=1e-7)
    assert onward.unvaccinated == fresh.unvaccinated


def test_an_optimum_can_do_without_the_full_search(monkeypatch):
    first = jaxvax.optimize(SIS, CAPPED, starts=1, brief=True)
    larger = dataclasses.replace(CAPPED, mean_rate=0.33)
    with monkeypatch.context() as patch:
        patch.setattr("jaxvax._barrier.cold.find_passage", None)
        best = jaxvax.optimize(SIS, larger, starts=0, guess=first, brief=True, full_search=False)
    assert abs(best.action - barrier(SIS, best.schedule).action) <= best.error < 1e-6 * best.action
    assert any("upper bound" in warning for warning in best.warnings)
    assert not first.warnings


def test_a_known_path_counts_where_the_search_misses_it(monkeypatch):
    unequal = Schedule(8.0, pulses=[jaxvax.Pulse(0.0, 0.5), jaxvax.Pulse(4.0, 0.45)])
    attractors, found = cold.solve_cold(SIS, checked_drive(SIS, unequal), 1e-8)
    (least,) = found.passages
    monkeypatch.setattr("jaxvax._barrier.passage.search", lambda *_: least.rough[1:])
    assert cold.find_routes(SIS, attractors, 1e-8).action > 1.01 * found.action
    known = Known([(least.refined.path, least.goal)])
    again = cold.find_routes(SIS, attractors, 1e-8, known=known)
    assert again.action == pytest.approx(found.action, rel=2e-8)
    assert "may have been missed" in cold.path_warnings(SIS, again)[0]


def test_no_start_needs_a_guess():
    with pytest.raises(InputError, match="starts"):
        jaxvax.optimize(SIS, CAPPED, starts=0)


@pytest.mark.parametrize("changes", [{"max_rate": 2.0}, {"period": (3, 4)}, {"dose_rate": 0.1}])
def test_an_anchor_of_another_kind_is_refused(changes):
    with pytest.raises(InputError, match="an anchor may differ"):
        jaxvax.descent(SIS, CAPPED, anchors=[dataclasses.replace(CAPPED, **changes)])


def test_a_descent_is_solved_to_the_campaign_at_the_cap():
    run = jaxvax.descent(SIS, dataclasses.replace(CAPPED, mean_rate=0.25), cells=4).solve()
    best = barrier(SIS, Schedule(4.0, campaigns=[Campaign(0.0, 1.0, 1.0)]))
    assert (run.status, run.spent) == ("converged", pytest.approx(1))
    assert run.action == pytest.approx(best.action, rel=1e-5)


@pytest.mark.slow
def test_the_final_check_finds_a_lower_phase_and_a_gap_is_called_stalled():
    """Two campaigns leave two minima over the phase. The path is left in the weaker one's."""
    start = jaxvax.descent(SIS, dataclasses.replace(CAPPED, period=12.0, mean_rate=0.05), cells=8)

    check, lowered = jax.jit(lambda run: run.with_parameters(R=2.0).solve(steps=1)), []
    for cell in (0, 2):
        rates = np.zeros((2, 8))
        rates[:, [cell, cell + 4]] = [[0.25, 0.15], [0.15, 0.25]]
        run = start
        for each in rates:
            run = run.with_values(each).step()
        checked = check(run)
        least = barrier(SIS, jax.tree.map(np.asarray, run.schedule)).action
        assert checked.action == pytest.approx(least, rel=1e-5)
        assert checked.status == "stalled"
        lowered.append(run.action > 1.01 * least)
    assert any(lowered)


@pytest.mark.slow
def test_a_batch_carries_on_past_a_period_doubling():
    def budget(doses):
        return Budget(period=1.2, dose_rate=doses, max_rate=4.0)

    model = zoo.svir()
    start = jaxvax.descent(model, budget(0.05), cells=16, anchors=[budget(0.12), budget(0.19)])

    def solved(doses):
        run = start.with_budget(Budget(dose_rate=doses)).solve(1e-5)
        return run.action, run.status, run.schedule

    actions, status, schedules = jaxvax.batch(solved)(np.array([0.04, 0.11, 0.18, 0.2]))
    assert (status == "converged").all()
    for index, period in ((1, 1.2), (3, 2.4)):
        schedule = row(schedules, index)
        assert jaxvax.states(model, schedule).period == pytest.approx(period)
        assert actions[index] == pytest.approx(barrier(model, schedule).action, rel=1e-6)


@pytest.mark.slow
def test_a_sweep_on_cells_solves_batches_from_few_searches(study, monkeypatch):
    searches, search = [], optima.descent
    monkeypatch.setattr(optima, "descent", lambda *a, **k: searches.append(a) or search(*a, **k))
    vary = {"R": [1.1, 2.0, 2.1], "budget.mean_rate": [0.25, 0.3], "budget.period": [4.0, 4.4]}
    data = jaxvax.sweep(study, vary, task="optimize", cells=16)
    assert (data.status.sel(R=1.1) == "eradicated").all()
    assert (data.status.sel(R=[2.0, 2.1]) == "converged").all()
    assert len(searches) <= 6
    bounds = data.upper_bound.sel(R=[2.0, 2.1]).values
    assert set(bounds.ravel()) == {0, 1}
    assert (bounds == data.warnings.sel(R=[2.0, 2.1]).str.contains("upper bound")).all()
    point = data.sel({"R": 2.1, "budget.mean_rate": 0.25, "budget.period": 4.4})
    table, model = json.loads(point.schedule.item()), SIS.with_parameters(R=2.1)
    schedule = Schedule(4.4, campaigns=[Campaign(**each) for each in table["campaigns"]])
    path = barrier(model, schedule)
    assert (path.action, path.mean_rate) == pytest.approx((point.action.item(), 0.25), rel=1e-5)
    best = jaxvax.optimize(model, Budget(period=4.4, mean_rate=0.25, max_rate=1.0), brief=True)
    # The best campaign lasts just four cells.
    assert point.action.item() == pytest.approx(best.action, rel=1e-5)


def test_cells_are_refused_with_limits_that_a_descent_cannot_keep(study):
    with pytest.raises(InputError, match="cells is for the least action"):
        jaxvax.sweep(study, {"R": [2, 3]}, task="optimize", cells=8, starts=2)
    with pytest.raises(InputError, match="max_campaigns cannot be traced"):
        jaxvax.sweep(study, {"budget.max_campaigns": [2]}, task="optimize", cells=8)


def test_a_batch_that_does_not_fit_is_halved(study, monkeypatch):
    follow, widths = barriers._follow, []

    def cramped(start, problems):
        widths.append(len(jax.tree.leaves(problems)[0]))
        if widths[-1] > 4:
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return follow(start, problems)

    monkeypatch.setattr(barriers, "_follow", cramped)
    data = jaxvax.sweep(study, {"R": np.linspace(2, 2.2, 32)})
    assert widths[:3] == [16, 8, 4]
    np.testing.assert_allclose(data.action, np.log(data.R) - 1 + 1 / data.R, rtol=1e-8)
