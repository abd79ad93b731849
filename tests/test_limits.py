"""Every kind of limit, and the optimiser's machinery, on a model that solves in milliseconds."""

import dataclasses
import functools
import json

import jax
import numpy as np
import optax
import pytest
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st
from replay import mean_of, rate_of

import jaxvax
from jaxvax import (
    Budget,
    Campaign,
    InputError,
    Interrupted,
    Model,
    Robust,
    Schedule,
    barrier,
    optimize,
)
from jaxvax._control.projection import project

SIS = zoo.fractions("S + I -> 2 I ; R*S*I \n I -> S ; (1 + u)*I", controls=["u"], R=2.0)
CAPPED = Budget(period=4.0, mean_rate=0.3, max_rate=1.0)
TIMES = np.linspace(0, 4, 40_001)[:-1] + 1e-9


def solve(budget, model=SIS, **options):
    return optimize(model, budget, **{"starts": 1, "brief": True, **options})


@functools.cache
def capped():
    return solve(CAPPED)


@pytest.mark.parametrize("name", ["mean_rate", "max_rate"])
def test_shadow_prices_equal_finite_differences(name):
    value = getattr(CAPPED, name)
    less, more = (solve(dataclasses.replace(CAPPED, **{name: value * k})) for k in (0.99, 1.01))
    saved = (less.action - more.action) / (0.02 * value)
    assert capped().shadow_prices[name] == pytest.approx(saved, rel=0.01)


@pytest.mark.slow
def test_a_blackout_has_its_price():
    def blocked(width):
        return solve(dataclasses.replace(CAPPED, blackout=[(1 - width, 3 + width), (3.5, 0.2)]))

    best, saved = blocked(0.2), (blocked(0.21).action - blocked(0.19).action) / 0.02
    table = best.schedule.to_dict()
    assert not rate_of(table, TIMES)[(abs(TIMES - 2) < 1.2) | (TIMES > 3.5) | (TIMES < 0.2)].any()
    assert best.mean_rate == pytest.approx(0.9 / 4)
    assert any("budget is spent" in warning for warning in best.warnings)
    assert best.shadow_prices["blackout"] > saved > 0

    def single(width):
        return solve(dataclasses.replace(CAPPED, blackout=[(1 - width, 3.9 + width)]))

    saved = (single(0.01).action - single(-0.01).action) / 0.02
    assert single(0.0).shadow_prices["blackout"] == pytest.approx(saved, rel=0.01)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(
    cap=st.floats(0.4, 3.0),
    start=st.floats(0.0, 3.9),
    length=st.floats(0.3, 2.5),
    campaigns=st.sampled_from([None, 1, 2]),
    lifted=st.sampled_from([{"blackout": ()}, {"max_rate": 4.0}, {"max_campaigns": None}]),
)
@pytest.mark.slow
def test_limits_hold_and_lifting_one_never_hurts(cap, start, length, campaigns, lifted):
    window = (start, (start + length) % 4)
    budget = dataclasses.replace(CAPPED, max_rate=cap, blackout=[window], max_campaigns=campaigns)
    best = solve(budget)
    table = best.schedule.to_dict()
    rate = rate_of(table, TIMES)
    assert mean_of(table) <= 0.3 * (1 + 1e-8)
    assert rate.max() <= cap * (1 + 1e-8)
    assert not rate[(TIMES - start) % 4 < length].any()
    assert not table["pulses"]
    assert len(table["campaigns"]) <= (campaigns or 1000)
    assert best.gap < 1e-4
    freer = solve(dataclasses.replace(budget, **lifted), guess=best.schedule)
    assert freer.action <= best.action * (1 + 1e-6)


def test_the_period_goes_to_the_end_of_its_range_and_that_has_a_price():
    best = solve(dataclasses.replace(CAPPED, period=(3.5, 4.0)))
    assert best.schedule.period == pytest.approx(4.0)
    saved = (best.action - solve(dataclasses.replace(CAPPED, period=4.01)).action) / 0.01
    assert best.shadow_prices["period"] == pytest.approx(saved, rel=0.01)


def test_the_least_budget_for_a_target():
    best = solve(dataclasses.replace(CAPPED, mean_rate=0.5, target_action=capped().action))
    assert capped().action * (1 - 2e-6) <= best.action <= capped().action
    assert best.mean_rate == pytest.approx(0.3, rel=1e-4)


@pytest.mark.slow
def test_a_budget_is_split_between_controls_by_their_costs():
    def with_cost(cost):
        lines = ["S + I -> 2 I ; 2*S*I/N", "I -> S ; (1 + u + 2*v)*I"]
        options = {"controls": ["u", "v"], "costs": {"v": cost}, "parameters": {"N": 1000}}
        return Model(lines, infected=["I"], **options)

    budget = dataclasses.replace(CAPPED, max_rate={"u": 1.0, "v": 0.0})
    alone = solve(budget, with_cost(3.0))
    assert alone.action == pytest.approx(capped().action, rel=1e-5)
    both = solve(dataclasses.replace(budget, max_rate={"u": 1.0, "v": 0.05}), with_cost(3.0))
    table, spent = both.schedule.to_dict(), both.by_control
    assert mean_of(table, "u") + 3 * mean_of(table, "v") == pytest.approx(0.3, rel=1e-7)
    assert spent["v"]["mean_rate"] == pytest.approx(mean_of(table, "v"))
    assert both.action <= alone.action * (1 + 1e-6)
    # A unit of v does the work of two of u, so at twice the cost and half the cap it is the same.
    cheap = solve(dataclasses.replace(budget, max_rate={"u": 0.0, "v": 0.5}), with_cost(2.0))
    assert cheap.action == pytest.approx(capped().action, rel=1e-5)
    assert cheap.by_control["v"]["mean_rate"] == pytest.approx(0.15, rel=1e-6)


@pytest.mark.parametrize(("objective", "combine"), [("worst", max), ("mean", np.mean)])
def test_robust_schedules(objective, combine):
    scenarios = [{"R": 1.8}, {"R": 2.3}]
    best = solve(dataclasses.replace(CAPPED, robust=Robust(scenarios, objective)))

    def score(schedule):
        return combine([barrier(SIS.with_parameters(s), schedule).action for s in scenarios])

    assert best.action == pytest.approx(score(best.schedule), rel=1e-7)
    assert best.action <= score(capped().schedule) * (1 + 1e-6)
    assert best.gap < 1e-4


def test_the_optimiser_that_is_given_is_the_one_that_runs():
    assert solve(CAPPED, optimizer=optax.adam(0.05)).action == pytest.approx(
        capped().action, rel=1e-5
    )
    idle = solve(CAPPED, optimizer=optax.set_to_zero())
    assert idle.action == pytest.approx(zoo.sis_action(2 / 1.3), rel=1e-6)
    assert idle.gap > 0.01
    assert idle.status == "stalled"
    assert any("gap is still" in warning for warning in idle.warnings)


def test_an_interrupted_run_keeps_its_best_and_resumes(tmp_path):
    steps, file = [], tmp_path / "state.json"

    def stop(progress):
        steps.append(progress.action)
        if len(steps) == 4:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        solve(CAPPED, checkpoint=file, callback=stop)
    partial = caught.value.result
    assert partial.status == partial.to_dict()["status"] == "interrupted"
    assert capped().action <= partial.action * (1 + 1e-8) < steps[0]
    assert mean_of(partial.schedule.to_dict()) <= 0.3 * (1 + 1e-8)
    assert json.loads(file.read_text())["format"] == 1
    resumed = solve(CAPPED, checkpoint=file, callback=stop)
    assert steps[4] == pytest.approx(steps[3], rel=1e-6)
    assert resumed.action == pytest.approx(capped().action, rel=1e-5)
    with pytest.raises(InputError, match="another problem"):
        solve(dataclasses.replace(CAPPED, mean_rate=0.2), checkpoint=file)


@pytest.mark.newest
def test_a_failed_solve_shortens_the_step():
    start = jaxvax.descent(SIS, CAPPED, cells=16)
    broken = start._state._replace(direction=start._state.direction * np.nan)
    after = dataclasses.replace(start, _state=broken).step()
    assert (after._state.failures, after._state.length) == (1, pytest.approx(0.3))
    assert after.action == start.action


@pytest.mark.slow
def test_an_optimiser_with_a_random_key_works():
    start = jaxvax.descent(SIS, CAPPED, optimizer=optax.noisy_sgd(0.05, 1e-4, key=0), cells=16)
    run = start
    for _ in range(60):
        run = run.step()
    assert capped().action <= run.action < start.action * 0.99


@pytest.mark.slow
def test_whole_descents_run_under_vmap_over_budgets_periods_and_starts():
    start = jaxvax.descent(SIS, CAPPED, cells=16)

    def solved(rate, period, key):
        budget = Budget(mean_rate=rate, period=period)
        run = start.with_budget(budget).with_random_start(key).solve()
        return run.action, run.gap

    rates, periods = np.array([0.2, 0.35]), np.array([4.5, 3.0])
    actions, gaps = jax.jit(jax.vmap(solved))(rates, periods, jax.random.split(jax.random.key(0)))
    assert gaps.max() <= 1e-6
    for action, rate, period in zip(actions, rates, periods, strict=True):
        best = solve(dataclasses.replace(CAPPED, mean_rate=rate, period=period))
        assert best.action * (1 - 1e-5) <= action < best.action * 1.01


@pytest.mark.slow
def test_a_quantile_of_the_scenarios():
    scenarios = [{"R": value} for value in (1.8, 2.3, 2.0, 2.6, 1.9)]
    best = solve(dataclasses.replace(CAPPED, robust=Robust(scenarios, "quantile", quantile=0.75)))
    alone = solve(CAPPED, SIS.with_parameters(R=2.3))
    assert best.action == pytest.approx(alone.action, rel=1e-5)


def test_steps_are_pure_and_run_as_one_batch_that_lowers_for_cuda():
    start = jaxvax.descent(SIS, CAPPED, cells=16)

    def final(R):
        run = jax.lax.fori_loop(0, 25, lambda _, run: run.step(), start.with_parameters(R=R))
        return run.action, run.spent, run.schedule

    batched, R = jaxvax.batch(final), np.array([2.0, 2.1, -1.0])
    traced = batched.trace(R)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    actions, spent, schedules = batched(R)
    assert capped().action <= actions[0] < capped().action * 1.005
    np.testing.assert_allclose(spent[:2], 1, rtol=1e-6)
    second = jax.tree.map(lambda leaf: np.asarray(leaf[1]), schedules)
    assert barrier(SIS.with_parameters(R=2.1), second).action == pytest.approx(
        float(actions[1]), rel=1e-6
    )
    assert np.isnan(actions[2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dose_rate": 0.1}, "vanish with the infected.*mean_rate"),
        ({"period": None}, "budget.period is missing"),
        ({"blackout": [(1.0, 5.0)]}, "runs past the period"),
        ({"max_rate": {"w": 1.0}}, "unknown control 'w'"),
        ({"max_prevalence": {"J": 0.1}}, "no species 'J'"),
        ({"target_action": 1e-3}, "target_action = 0.001 cannot be met"),
        ({"max_prevalence": 0.2}, r"max_prevalence = 0.2 cannot be met.* 0\.35"),
        ({"max_prevalence": 0.2, "mean_rate": 0.0}, r"cannot be met.* 0\.5"),
    ],
)
def test_what_cannot_be_done_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        solve(dataclasses.replace(CAPPED, **changes))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_the_projection_is_the_nearest_feasible_point(seed):
    rng = np.random.default_rng(seed)
    y, normal = rng.normal(size=(2, 6)) * (rng.uniform(size=(2, 6)) > 0.2)
    lower, upper = -rng.uniform(size=6), rng.uniform(size=6)
    x, multiplier = map(np.asarray, jax.jit(project)(y, lower, upper, normal, 0.05, on_plane=False))
    others = rng.uniform(lower, upper, (200, 6))
    assert normal @ x <= 0.05 + 1e-12
    assert multiplier * (normal @ x - 0.05) == pytest.approx(0, abs=1e-12)
    assert ((others[others @ normal <= 0.05] - x) @ (y - x)).max() <= 1e-12


def test_a_scenario_that_is_eradicated_counts_as_zero():
    best = solve(dataclasses.replace(CAPPED, robust=Robust([{"R": 1.1}, {"R": 2.0}], "mean")))
    assert best.scenarios[0] == 0
    assert best.action == pytest.approx(capped().action / 2, rel=1e-5)


def test_an_optimum_on_a_model_that_ends_at_a_saddle():
    """It is a campaign at the cap, which is no worse than any of a scan over its length."""
    model = zoo.fractions("-> I ; 2.5*I^2 \n I -> ; (1 + u)*I + I^3", controls=["u"])
    best = solve(Budget(period=2.0, mean_rate=0.1, max_rate=0.5), model)

    def campaign(rate):
        schedule = Schedule(2.0, campaigns=[Campaign(0.0, 0.2 / rate, rate)])
        return barrier(model, schedule).action

    assert best.gap < 1e-4
    assert best.action == pytest.approx(campaign(0.5), rel=1e-5)
    assert campaign(0.5) < campaign(0.4) < campaign(0.2)
    assert best.path.x[-1, 0] > 0.4
