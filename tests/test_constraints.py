"""Limits on time averages, smooth optima, and families: alone, with a deadline and in a batch.

The figures for mean(u^2) <= 0.2 are IPOPT's, from a direct transcription on even cells.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from command_line import SIS as STUDY
from command_line import figures, refusal, sets
from test_plans import ONCE, exact_chance, stages

import jaxvax
from jaxvax import Budget, Constraint, InputError, Pulse, Robust, Schedule, descent, optimize

SIS = zoo.fractions("S + I -> 2 I ; R*S*I \n I -> S ; (1 + u)*I", controls=["u"], R=2.0)
ON_32_CELLS, ON_96_CELLS = 0.0736552, 0.0736367
slow = pytest.mark.slow


def budget(mean="u^2", at_most=0.2, **changes):
    limits = [{"name": "effort", "mean": mean, "at_most": at_most}] if mean else []
    return Budget(**{"period": 4.0, "mean_rate": 0.3, "max_rate": 2.0} | changes, limits=limits)


def mean_of(function, schedule):
    table = schedule.to_dict()
    return sum(function(c["rate"]) * c["length"] for c in table["campaigns"]) / table["period"]


class Network(jaxvax.Family):
    """With no weights its rate is constant, and has no slope in them."""

    def bounds(self, period):
        most = {"inner": np.full((3, 2), 3.0), "outer": np.full(3, 3.0), "bias": 4.0}
        return jax.tree.map(np.negative, most), most

    def schedule(self, values, period):
        def rate(t):
            wave = jnp.array([jnp.cos(2 * np.pi * t / period), jnp.sin(2 * np.pi * t / period)])
            hidden = jnp.tanh(values["inner"] @ wave)
            return jax.nn.sigmoid(values["outer"] @ hidden + values["bias"])

        return Schedule(period, rate=rate)


class Date(jaxvax.Family):
    def bounds(self, period):
        return (0.0, 0.0), (0.9 * period, 3.0)

    def schedule(self, values, period):
        return Schedule(pulses=[Pulse(*values)])


def test_a_quadratic_cost_converges_below_ipopts_finest_cells():
    best = optimize(SIS, budget(), starts=1, brief=True)
    assert (best.status, best.warnings) == ("converged", ())
    # The loss falls as the square of the cells' width, which gives the limit.
    limit = ON_96_CELLS - (ON_32_CELLS - ON_96_CELLS) / 8
    assert limit * (1 - 2e-6) < best.action < limit * (1 + 2 * best.gap + 2e-6) < ON_96_CELLS
    assert 0.2 * (1 - 1e-4) < mean_of(np.square, best.schedule) <= 0.2


@slow
@pytest.mark.parametrize(
    ("mean", "at_most"), [("u^1.5", 0.23), ("u^4", 0.1), ("exp(u)", 1.43), ("I^4", 0.019)]
)
def test_other_convex_costs_converge(mean, at_most):
    best = optimize(SIS, budget(mean, at_most), starts=1, brief=True)
    assert best.status == "converged"
    assert best.shadow_prices["effort"] > 0


@slow
def test_a_target_that_only_fine_cells_reach_is_not_refused():
    best = optimize(SIS, budget(target_action=ON_32_CELLS), starts=1, brief=True)
    assert best.action == pytest.approx(ON_32_CELLS, rel=1e-4)
    assert best.mean_rate < 0.3


@slow
def test_a_cost_of_the_rate_rules_out_pulses_and_holds_for_the_plan():
    best = optimize(SIS, budget(max_rate=None))
    assert best.action == pytest.approx(ON_96_CELLS, rel=5e-5)
    assert best.pulse_action is None
    assert not best.schedule.pulses
    assert mean_of(np.square, best.plan) <= 0.2


@slow
def test_a_study_states_a_limit_in_counts_and_a_sweep_varies_it():
    limit = 'budget.limits=[{name="sick", mean="I*u + 0*beta*t", at_most=1}]'
    changes = [limit, "budget.max_rate=0.4", "budget.limits.sick.at_most=3"]
    found = figures("optimize", STUDY, *sets(changes), "--brief", "--starts", "1")
    study = jaxvax.load(STUDY, changes)
    # The doses are u I per head, so this limit is one on their rate.
    assert found["dose_rate"] * study.model.parameters["N"] == pytest.approx(3, rel=1e-3)
    grid = jaxvax.sweep(study, {"budget.limits.sick.at_most": [2.5, 3]}, task="optimize", cells=8)
    assert grid.action[0] > grid.action[1] > 0.999 * found["action"]


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ('{name="a", mean="v^2", at_most=1}', "budget.limits.a: unknown name 'v'"),
        ('{name="a", mean="u*(I > 3)", at_most=1}', "no jump"),
        ('{name="a", mean="u^2"}', "at_most"),
        ('{name="a", mean="u", at_most=1}, {name="a", mean="u", at_most=2}', "distinct names"),
    ],
)
def test_a_faulty_limit_is_named(limit, words):
    assert words in refusal("optimize", STUDY, "--set", f"budget.limits=[{limit}]")


def test_a_rate_that_is_not_affine_is_shown_how_to_become_a_cost():
    with pytest.raises(InputError, match=r'limits = \[\{ name = "cost", mean = "v\^2"'):
        jaxvax.barrier(zoo.fractions("-> I ; 2*I*(1 - I) \n I -> ; (1 + u^2)*I", controls=["u"]))


@functools.cache
def optimum_of(cells, limited):
    """The least action as a function of R, the mean rate, the period, the cap and the limit."""
    start = descent(SIS, budget("u^2" if limited else None), cells=cells)

    def solved(numbers):
        r, rate, period, cap, effort = numbers
        given = budget("u^2" * limited, effort, period=period, mean_rate=rate, max_rate=cap)
        return start.with_parameters(R=r).with_budget(given).solve(1e-7)

    return solved


HERE = np.array([2.0, 0.3, 4.0, 2.0, 0.2])


def test_an_optimum_has_the_derivatives_of_its_differences():
    @jax.jit
    def action(numbers):
        return jax.value_and_grad(lambda at: optimum_of(16, False)(at).action)(numbers)

    slopes = action(HERE)[1]
    assert slopes[0] == pytest.approx(0.1221617, rel=1e-5)
    differences = [action(HERE + h)[0] - action(HERE - h)[0] for h in 1e-3 * np.eye(5)]
    np.testing.assert_allclose(slopes, np.array(differences) / 2e-3, rtol=1e-4)


@slow
def test_a_limited_optimum_is_batched_and_differentiated_forwards():
    def with_slope(numbers, change):
        def action(numbers):
            run = optimum_of(32, True)(numbers)
            return run.action, run.status

        return jax.jvp(action, (numbers,), (change,), has_aux=True)

    points = HERE + np.concatenate([0 * np.eye(5), 1e-3 * np.eye(5), -1e-3 * np.eye(5)])
    actions, slopes, status = jax.jit(jax.vmap(with_slope))(points, np.tile(np.eye(5), (3, 1)))
    assert (status == "converged").all()
    assert actions[0] == pytest.approx(ON_32_CELLS, rel=1e-5)
    np.testing.assert_allclose(slopes[:5], (actions[5:10] - actions[10:]) / 2e-3, 2e-3, 1e-5)


def test_what_has_no_derivative_is_refused_by_name():
    start = descent(SIS, budget(None), cells=16)

    def at(r):
        return start.with_parameters(R=r)

    with pytest.raises(InputError, match="not its values"):
        jax.grad(lambda r: at(r).values.sum())(2.0)
    with pytest.raises(InputError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda r: at(r).action), 2.0)
    for name, value in (("max_campaigns", 1), ("target_action", 0.1), ("period", (3.0, 4.0))):
        with pytest.raises(InputError, match=f"budget.{name}.* cannot be traced"):
            descent(SIS, budget(**{name: value}))


def gentle(action, schedule, orbit):
    return action + 0.05 * orbit.mean(orbit.u["u"] ** 2)


def swing(schedule, orbit):
    return orbit.mean((orbit.x["I"] - orbit.mean(orbit.x["I"])) ** 2)


SCENARIOS = [{"R": 1.9}, {"R": 2.2}]
FEATURES = {
    "peak": (budget(None, max_prevalence=0.42), {}),
    "constraint": (budget(None), {"constraints": [Constraint("swing", swing, 0.0025)]}),
    "objective": (budget(None), {"objective": gentle}),
    "blackout": (budget(blackout=[(1.0, 2.0)]), {}),
    "worst": (budget(robust=Robust(SCENARIOS)), {}),
    "mean": (budget(robust=Robust(SCENARIOS, "mean")), {"objective": gentle}),
    "mean time": (budget(minimize="mean_time"), {}),
}


@slow
@pytest.mark.parametrize("name", FEATURES)
def test_a_traced_descent_comes_near_the_free_optimum(name):
    limits, parts = FEATURES[name]
    start = descent(SIS, limits, cells=32, **parts)
    run = jax.jit(lambda r: start.with_parameters(N=r).solve(1e-5))(SIS.parameters["N"])
    best = optimize(SIS, limits, starts=0, guess=run.schedule, brief=True, **parts)
    assert (run.status, best.status) == ("converged", "converged")
    assert run.action == pytest.approx(best.action, rel=0.01)


@slow
def test_a_network_leaves_the_constant_rate_and_its_values_are_kept(tmp_path):
    limits, options = budget(at_most=0.15, max_rate=None), {"family": Network(), "brief": True}
    best = optimize(SIS, limits, starts=1, tolerance=1e-3, **options)
    assert best.action < 0.96 * jaxvax.barrier(SIS, Schedule(rate=0.3)).action
    again = jaxvax.barrier(SIS, Network().schedule(best.values, 4.0))
    assert again.action == pytest.approx(best.action, rel=1e-7)
    jaxvax.save_result(best, tmp_path / "a.nc")
    stored = jaxvax.load_result(tmp_path / "a.nc")
    resumed = optimize(SIS, limits, starts=0, guess=stored, tolerance=1e-3, **options)
    assert resumed.action == pytest.approx(best.action, rel=2e-3)

    start = descent(SIS, limits, family=Network())
    runs = jaxvax.batch(lambda key: start.with_random_start(key).solve(1e-3))
    runs = runs(jax.random.split(jax.random.key(0), 4))
    assert runs.values["inner"].shape == (4, 3, 2)
    assert np.nanmin(runs.action) == pytest.approx(best.action, rel=0.02)


@functools.cache
def dated():
    return jaxvax.load(STUDY, ONCE)


def test_a_dated_descent_is_batched_and_differentiated():
    limits = dataclasses.replace(dated().budget, limits=budget(at_most=0.08).limits)
    start = descent(dated().model, limits, deadline=4.0, cells=8)

    def chance(effort):
        run = start.with_limits(effort=effort).solve()
        return run.probability, run

    efforts = np.array([0.08, 0.0799, 0.0801])
    (chances, runs), slopes = jax.vmap(jax.value_and_grad(chance, has_aux=True))(efforts)
    assert (runs.status == "converged").all()
    np.testing.assert_allclose((runs.values**2).mean(axis=(1, 2)), efforts, rtol=1e-3)
    assert slopes[0] == pytest.approx(float(chances[2] - chances[1]) / 2e-4, rel=5e-3)


@slow
def test_a_plan_keeps_a_limit_and_takes_a_guess():
    limits = dataclasses.replace(dated().budget, limits=budget(at_most=0.08).limits)
    plan = optimize(dated().model, limits, deadline=4.0, brief=True)
    table = plan.schedule.to_dict()
    assert not table["pulses"]
    assert sum(dose**2 / length for length, dose in stages(table, 4) if length) <= 4 * 0.08
    assert plan.probability == pytest.approx(exact_chance(table), rel=1e-5)
    again = optimize(dated().model, limits, deadline=4.0, brief=True, guess=plan, starts=0)
    assert again.probability == pytest.approx(plan.probability, rel=1e-3)


@slow
def test_a_family_with_a_deadline_returns_its_values_and_takes_them_as_a_guess():
    problem = {"model": dated().model, "budget": dated().budget, "deadline": 4.0, "family": Date()}
    plan = optimize(**problem, guess=(1.0, 0.5), starts=0)
    assert (plan.values[0], plan.values[1]) == (plan.schedule.pulses[0].at, pytest.approx(0.8))
    run = descent(**problem).with_values((1.0, 0.5)).solve()
    np.testing.assert_allclose(run.values, plan.values, atol=1e-3)


def test_an_interrupted_plan_is_kept_and_its_checkpoint_resumes(tmp_path):
    study, steps = dated(), []

    def run(stop):
        def count(progress):
            steps.append(progress.stage)
            if progress.stage == stop:
                raise KeyboardInterrupt

        steps.clear()
        options = {"checkpoint": tmp_path / "state", "callback": count, "brief": True}
        return optimize(study.model, study.budget, deadline=4.0, **options)

    with pytest.raises(jaxvax.Interrupted) as caught:
        run("ranking")
    best, first = caught.value.result, sum(stage.startswith("start") for stage in steps)
    assert best.status == "interrupted"
    assert best.probability == pytest.approx(exact_chance(best.schedule.to_dict()), rel=1e-4)
    assert run(None).status == "converged"
    assert sum(stage.startswith("start") for stage in steps) < first / 2
