"""Schedules for a deadline and for small populations, judged by matrices and flows built here."""

import csv
import itertools

import numpy as np
import optax
import pytest
import scipy.integrate
import scipy.linalg
from command_line import SIS, figures, refusal, sets
from test_probability import SIR, TODAY, sis_generator
from zoo import CASES, EXAMPLES

import jaxvax
from jaxvax import Budget, Constraint, InputError, Model, Pulse, Robust, Schedule, optimize

ONCE = [*TODAY, "budget.period=", "budget.mean_rate=0.2"]
slow = pytest.mark.slow


def stages(table, end):
    """Each stretch's duration and integral of u, of a schedule that happens once."""
    pulses, campaigns = table["pulses"], table["campaigns"]
    edges = [c["start"] + share * c["length"] for c in campaigns for share in (0, 1)]
    for a, b in itertools.pairwise(sorted({0, end, *edges, *(p["at"] for p in pulses)})):
        yield 0.0, sum(p["strength"] for p in pulses if p["at"] == a)
        running = [c for c in campaigns if 0 < (a + b) / 2 - c["start"] < c["length"]]
        yield b - a, (b - a) * sum(c["rate"] for c in running)


def exact_chance(table, beta=2.0, end=4.0):
    q = np.eye(21)[3]
    for length, dose in stages(table, end):
        q = scipy.linalg.expm(sis_generator(beta * length, length + dose)) @ q
    return q[0]


def best_pulse(strength, dates, **options):
    tables = ({"pulses": [{"at": t, "strength": strength}], "campaigns": []} for t in dates)
    return max(exact_chance(table, **options) for table in tables)


def plan_for(*overrides, **options):
    study = jaxvax.load(SIS, [*ONCE, *overrides])
    return optimize(study.model, study.budget, deadline=study.deadline, **options)


def test_the_command_beats_every_single_pulse_and_stores_its_plan(tmp_path):
    files = ["-o", tmp_path / "a.nc", "--plot", tmp_path / "a.svg", "--plan", tmp_path / "a.csv"]
    found = figures("optimize", SIS, *sets(ONCE), *files)
    assert (found["status"], found["method"]) == ("converged", "master")
    assert found["probability"] == pytest.approx(exact_chance(found["schedule"]), rel=1e-5)
    assert found["probability"] > 0.99 * best_pulse(0.8, np.linspace(0, 3.999, 41))
    assert sum(dose for _, dose in stages(found["schedule"], 4)) <= 0.8
    even = {"pulses": [], "campaigns": [{"start": 0, "length": 4, "rate": 0.2}]}
    assert found["even_probability"] == pytest.approx(exact_chance(even), rel=1e-3)
    assert found["at_once_probability"] == pytest.approx(best_pulse(0.8, [0]), rel=1e-3)
    assert found["unvaccinated_probability"] == pytest.approx(best_pulse(0, [0]), rel=1e-3)
    stored = jaxvax.load_result(tmp_path / "a.nc")
    assert (stored.figures, stored.schedule.to_dict()) == (found, found["schedule"])
    rows = csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert sum(float(row["strength"]) for row in rows) == pytest.approx(0.8, rel=1e-5)


def test_more_effort_lets_the_master_equation_finish_a_plan(monkeypatch):
    monkeypatch.setattr("jaxvax._finite.master.ASKED", 1.0)
    with pytest.raises(jaxvax.SolveError, match="raise `effort`"):
        plan_for(method="master", brief=True)
    plan = plan_for(method="master", brief=True, effort=1e10)
    assert plan.probability == pytest.approx(exact_chance(plan.schedule.to_dict()), rel=1e-4)


def test_caps_blackouts_and_the_number_of_campaigns_are_kept():
    limits = ["max_rate=0.5", "blackout=[[0, 0.5], [1, 1.5]]", "max_campaigns=1"]
    plan = plan_for(*(f"budget.{limit}" for limit in limits), brief=True)
    (campaign,) = plan.schedule.campaigns
    assert not plan.schedule.pulses
    assert campaign.start >= 1.5 or 0.5 <= campaign.start <= 1 - campaign.length
    assert campaign.rate <= 0.5
    single = ({"start": t, "length": 1.6, "rate": 0.5} for t in np.linspace(1.5, 2.4, 10))
    assert plan.probability > 0.99 * max(
        exact_chance({"pulses": [], "campaigns": [c]}) for c in single
    )


def test_simulation_ranks_and_measures_the_winner_afresh():
    plan = plan_for(method="simulate", optimizer=optax.sgd(0.5), brief=True)
    exact = exact_chance(plan.schedule.to_dict())
    assert abs(plan.probability - exact) < 3 * plan.error < 0.02
    assert exact > 0.95 * best_pulse(0.8, np.linspace(0, 3.999, 41))
    assert bool(plan.tied) == any("told apart" in text for text in plan.warnings)


def test_an_empty_budget_gives_no_schedule():
    plan = plan_for("budget.mean_rate=0")
    assert plan.schedule.to_dict() == Schedule().to_dict()
    assert plan.probability == plan.unvaccinated_probability == pytest.approx(best_pulse(0, [0]))


@slow
def test_scenarios_and_a_constraint_of_the_users():
    def late(schedule, orbit):
        return sum(pulse.strength * pulse.at for pulse in schedule.pulses) + 0 * orbit.x["I"][0]

    robust = Robust([{"beta": 1.5}, {"beta": 2.5}])
    model, budget = jaxvax.load(SIS, ONCE).model, Budget(mean_rate=0.2, robust=robust)
    plan = optimize(model, budget, deadline=4, constraints=[Constraint("late", late, 0.1)])
    assert sum(pulse.strength * pulse.at for pulse in plan.schedule.pulses) <= 0.1
    exact = [exact_chance(plan.schedule.to_dict(), beta) for beta in (1.5, 2.5)]
    assert plan.scenarios == pytest.approx(exact, rel=1e-5)
    assert plan.probability == pytest.approx(exact[1], rel=1e-5)
    assert plan.probability > 0.99 * best_pulse(0.8, [0], beta=2.5)


@slow
def test_the_cheaper_of_two_controls_gets_the_budget():
    lines = ["-> I ; 2*I*(1 - I/N)", "I -> ; (1 + u + v)*I"]
    known = {"controls": ["u", "v"], "costs": {"u": 3.0}, "initial": {"I": 3}}
    model = Model(lines, infected=["I"], parameters={"N": 20}, **known)
    plan = optimize(model, Budget(mean_rate=0.2), deadline=4)
    assert plan.by_control["u"]["mean_rate"] == 0
    assert plan.probability > 0.99 * best_pulse(0.8, np.linspace(0, 3.999, 41))


@slow
def test_a_family_with_an_objective_of_the_users():
    class Today(jaxvax.Family):
        def bounds(self, period):
            return 0.0, 5.0

        def schedule(self, values, period):
            return Schedule(pulses=[Pulse(0.0, values)])

    def cost(action, schedule, orbit):
        return 20 * action + 4 * orbit.mean_rate["u"] ** 2

    plan = plan_for("budget.mean_rate=1", family=Today(), objective=cost)
    costs = {a: a**2 / 4 - np.log(best_pulse(a, [0])) for a in np.linspace(0, 4, 41)}
    strength = float(plan.schedule.pulses[0].strength)
    assert strength**2 / 4 - np.log(plan.probability) < 1.05 * min(costs.values())


@slow
def test_a_period_makes_the_schedule_repeat_until_the_deadline():
    plan = plan_for("budget.period=2")
    table = plan.schedule.to_dict()
    assert table["period"] == 2
    assert plan.mean_rate == pytest.approx(0.2, rel=1e-5)
    assert plan.probability >= np.exp(plan.log_rivals["even"])


@slow
def test_a_limit_that_cannot_be_kept_is_named():
    with pytest.raises(InputError, match="keeps max_prevalence"):
        plan_for("budget.max_prevalence=0.01")


@slow
@pytest.mark.parametrize("method", ["auto", "asymptotic"])
def test_doses_in_sir_do_as_well_as_the_best_pulse_of_a_scan(method):
    def susceptible(table, end):
        def slope(_, y, length, dose):
            s, i, _ = y
            return [length * (1 - s - 44 * s * i) - dose * s, length * (44 * s - 11) * i, dose * s]

        y = np.array([0.25, 0.07, 0.0])
        for stage in stages(table, end):
            y = scipy.integrate.solve_ivp(slope, (0, 1), y, args=stage, rtol=1e-10, atol=1e-12).y[
                :, -1
            ]
        return 400 * y

    def chance(schedule):
        return jaxvax.probability(SIR, schedule, deadline=1, method="master", precision=1e-4)

    plan = optimize(SIR, Budget(doses=60), deadline=1, method=method, brief=True)
    assert susceptible(plan.schedule.to_dict(), 1)[2] == pytest.approx(60, rel=1e-4)
    scan = []
    for date in np.linspace(0.0, 0.6, 25):
        left = susceptible(Schedule().to_dict(), date)[0]
        scan.append(
            chance(Schedule(pulses=[Pulse(date, -np.log(max(1 - 60 / left, 1e-5)))])).probability
        )
    assert chance(plan.schedule).probability > 0.99 * max(scan)


def test_simulation_ranks_periodic_schedules():
    found = figures("optimize", SIS, "--set", "N=8", "--method", "simulate")
    study = jaxvax.load(SIS, ["N=8"])
    schedule = jaxvax._files.study.schedule_from_table(found["schedule"])
    exact = jaxvax.lifetime(study.model, schedule, method="master").mean_time
    assert abs(found["mean_time"] - exact) < 3 * found["error"] < 0.3 * exact
    assert found["mean_time"] < found["unvaccinated_mean_time"]
    assert found["mean_rate"] == pytest.approx(0.1, rel=1e-5)


@slow
def test_the_measles_town_and_the_example_get_a_plan():
    town = figures("optimize", CASES / "measles_town.toml")
    assert town["method"] == "simulate"
    assert town["mean_time"] < 0.8 * town["unvaccinated_mean_time"]
    dated = figures("optimize", EXAMPLES / "measles_deadline.toml")
    assert dated["probability"] > dated["even_probability"] > dated["unvaccinated_probability"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--set initial=", "Add [initial]"),
        ("--set budget.target_action=0.1", "target_action"),
        ("--method mastr", "'master'"),
    ],
)
def test_bad_requests_are_refused(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert words in refusal("optimize", SIS, *sets(ONCE), *arguments.split())
