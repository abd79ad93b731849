"""Rounds, goals, silences, samples and the price of a chance, judged by matrices built here."""

import csv
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from command_line import figures, refusal, run, sets
from zoo import CASES, EXAMPLES

import jaxvax
from jaxvax import Budget, InputError, Model, Pulse, Robust, Schedule, Surveillance, probability
from jaxvax._finite.chance_methods import ChanceMethods
from jaxvax._finite.process import process_until
from jaxvax._model.goal import Criterion

STUDY = """
[model]
infected = ["I"]
controls = ["u"]
time_unit = "years"
labels = { I = "people with sores", S = "the healthy", u = "an antibiotic", R = "transmission" }
reactions = ["S + I -> 2 I ; R*S*I/N", "I -> S ; (1 + u)*I", "S -> I ; imports*S/N"]
[controls.u]
eligible = "S + I"
efficacy = 0.9
[parameters]
N = 40
R = 1.6
imports = 0
cover = 0.5
[initial]
S = 28
I = 12
[deadline]
start = 2027-01-01
at = 2031-01-01
[schedule]
pulses = [{ at = 2027-01-01, coverage = "cover" }, { at = 2029-01-01, coverage = "cover" }]
"""
OWN = [(0.0, 0.5), (731 / 365.25, 0.5)]
WATCH = Surveillance(["S + I -> 2 I"], 0.1)
slow = pytest.mark.slow
METHODS = ["master", "branching", *(pytest.param(m, marks=slow) for m in ("simulate", "leap"))]


@pytest.fixture
def study(tmp_path):
    (file := tmp_path / "programme.toml").write_text(STUDY)
    return file


def sis(size, r, ill, imports=0.0, efficacy=1.0):
    lines = ["S + I -> 2 I ; R*S*I/N", "I -> S ; (1 + u)*I"]
    return Model(
        lines + [f"S -> I ; {imports}*S/N"] * bool(imports),
        infected="I",
        controls="u",
        parameters={"N": size, "R": r, "e": efficacy},
        initial={"S": size - ill, "I": ill},
        eligible={"u": "S + I"},
        efficacy={"u": "e"},
    )


def exact(rounds, end=4.0, size=40, r=1.6, ill=12, efficacy=0.9, imports=0.0, since=np.inf):
    """The distribution of I at the end, less the runs with a report after `since`."""
    n, q = np.arange(size + 1), np.eye(size + 1)[ill]
    local, imported = r * n * (1 - n / size), imports * (1 - n / size)
    for a, b in itertools.pairwise(sorted({0, end, min(since, end), *dict(rounds)})):
        q = scipy.stats.binom.pmf(n[:, None], n, 1 - efficacy * dict(rounds).get(a, 0.0)) @ q
        up = local * (0.9 if a >= since else 1.0) + imported
        generator = np.diag(up[:-1], -1) + np.diag(n[1:], 1) - np.diag(local + imported + n)
        q = scipy.linalg.expm(generator * (b - a)) @ q
    return q


def rounds_of(table):
    return [(pulse["at"], pulse["coverage"]) for pulse in table["pulses"]]


def within(value, truth, error):
    return abs(value - truth) < 3 * error + 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_rounds_a_goal_and_a_silence_have_their_reference_values(method):
    three = Schedule(pulses=[Pulse(t, coverage=0.8) for t in range(3)])
    found = probability(sis(100, 1.6, 30, efficacy=0.9), three, deadline=4, method=method)
    assert within(found.probability, 0.5678595, found.error)
    assert found.doses == pytest.approx(240)
    free = probability(sis(100, 1.1, 10, imports=0.5), deadline=20, goal="free", method=method)
    assert within(free.probability, 0.1492993, free.error)
    silence = probability(sis(100, 1.3, 5), deadline=6, surveillance=WATCH, method=method).silence
    assert within(silence["probability"], 0.1411798, silence["error"])
    assert within(silence["gone"], 0.9105477, silence["gone_error"])
    assert method == "branching" or max(found.error, free.error, silence["gone_error"]) < 0.016

    def short_of_sure(time):
        q = exact([], time, 100, 1.3, 5, since=0.0)
        return q[0] / q.sum() - 0.95

    needed = scipy.optimize.brentq(short_of_sure, 6, 9)
    assert silence["needed"] == pytest.approx(needed, rel=1e-3 if method == "master" else 0.06)


@pytest.mark.parametrize("method", METHODS)
def test_a_silence_before_the_deadline_under_imports(method):
    watch = Surveillance(["S + I -> 2 I"], 0.1, silent_for=1.3)
    size = 400 if method == "branching" else 40
    model, schedule = sis(size, 0.9, 12, imports=2.0), Schedule(pulses=[Pulse(3.0, coverage=0.7)])
    found = probability(
        model, schedule, deadline=4, goal="silent", surveillance=watch, method=method
    )
    truth = exact([(3.0, 0.7)], 4, size, 0.9, efficacy=1.0, imports=2.0, since=2.7).sum()
    assert within(found.probability, truth, found.error)
    assert found.error < 0.03


@pytest.mark.parametrize("method", ["auto", pytest.param("leap", marks=slow)])
def test_samples_need_no_budget(method):
    robust = Robust([{"R": r} for r in (1.1, 1.3, 1.5, 1.9)])
    found = probability(sis(60, 1.3, 5), deadline=10, robust=robust, method=method)
    truths, samples = [0.6310437, 0.3923108, 0.2103250, 0.0597425], found.samples
    assert within(found.probability, truths[1], found.error)
    assert samples["count"] == 4
    assert within(samples["mean"], np.mean(truths), samples["error"])
    for share in ("0.05", "0.5", "0.95"):
        assert within(
            samples["quantiles"][share], np.quantile(truths, float(share)), samples["error"]
        )


def test_a_study_with_dates_samples_and_surveillance_is_stored_whole(study, tmp_path):
    extra = ["robust.parameters=[{cover=0.3}, {cover=0.9}]", "surveillance.reported=0.1"]
    extra += ['surveillance.cases=["S+I->2I"]']
    files = "-o", tmp_path / "a.nc", "--plot", tmp_path / "a.svg"
    found = figures("probability", study, *sets(extra), *files)
    assert found["probability"] == pytest.approx(exact(OWN)[0], rel=1e-5)
    assert (found["doses"], found["warnings"]) == (pytest.approx(40), [])
    ends = [exact([(t, cover) for t, _ in OWN])[0] for cover in (0.3, 0.9)]
    assert [found["samples"][k] for k in ("least", "greatest")] == pytest.approx(ends, rel=1e-5)
    assert found["silence"]["probability"] == pytest.approx(exact(OWN, since=0).sum(), rel=1e-5)
    stored = jaxvax.load_result(tmp_path / "a.nc")
    assert (stored.figures, str(stored.study.start)) == (found, "2027-01-01")
    assert "2030" in (tmp_path / "a.svg").read_text()
    assert "2031-01-01" in run("probability", study).stdout


def test_one_parameter_sweeps_the_coverage_of_all_rounds(study):
    data = jaxvax.sweep(jaxvax.load(study), {"cover": [0.2, 1.0]}, task="probability")
    truths = [exact([(t, cover) for t, _ in OWN])[0] for cover in (0.2, 1.0)]
    np.testing.assert_allclose(data.probability, truths, rtol=1e-5)
    np.testing.assert_allclose(data.doses, [16, 80])


@slow
def test_a_round_counts_those_who_are_eligible_as_it_begins():
    lines = ["-> S ; N", "S -> ; S", "S + I -> 2 I ; 44*S*I/N", "I -> ; 11*I", "S -> ; u*S"]
    known = {"infected": "I", "controls": "u", "parameters": {"N": 400}}
    known |= {"initial": {"S": 100, "I": 28}}
    rounds = Model(lines, **known, eligible={"u": "S"}, efficacy={"u": 0.5})
    once = Schedule(pulses=[Pulse(0.0, coverage=0.6)])
    assert probability(rounds, once, deadline=0.2, method="branching").doses == pytest.approx(60)
    # Here each dose that takes removes one of S, so twice as many are given as are removed.
    both = Schedule(1.0, pulses=[Pulse(0.3, 0.2)], rate=0.1)
    path, plain = (jaxvax.barrier(model, both) for model in (rounds, Model(lines, **known)))
    assert path.dose_rate == pytest.approx(2 * plain.dose_rate, rel=1e-6)


@slow
def test_periodic_rounds_have_their_doses_and_slopes():
    model = sis(100, 2.0, 30, efficacy=0.9)

    def rounds(coverage):
        return Schedule(4.0, pulses=[Pulse(1.0, coverage=coverage), Pulse(3.0, coverage=0.1)])

    path = jaxvax.barrier(model, rounds(0.5))
    assert path.dose_rate == pytest.approx(0.15, rel=1e-8)
    doses = jax.value_and_grad(lambda c: jaxvax.barrier(model, rounds(c), guess=path).dose_rate)
    assert doses(0.52) == pytest.approx((0.155, 0.25), rel=1e-6)


def test_doses_billed_past_the_population_point_to_eligible():
    found = figures("probability", CASES / "yaws.toml")
    assert within(found["probability"], 0.605, np.hypot(found["error"], 0.002))
    assert found["doses"] == pytest.approx(6 * 1.6 * 1470, rel=1e-3)
    assert "`eligible`" in found["warnings"][0]


@pytest.mark.parametrize("name", ["yaws", "rabies_imports"])
def test_check_takes_a_programme(name):
    assert "probability" not in figures("check", CASES / f"{name}.toml")["refused_by"]


@slow
@pytest.mark.parametrize(("goal", "rough"), [("free", 0.6), ("silent", 0.04)])
def test_rabies_is_free_or_silent_far_less_often_than_it_fades_out(goal, rough):
    """Four imports a year each pass it on with a chance near 0.39, and exp(-8*0.39) is 0.04."""
    watch = "surveillance={cases=['S + I -> E + I'], reported=1, silent_for=2}"
    overrides = [f"deadline.goal={goal}", *[watch] * (goal == "silent")]
    found = figures("probability", CASES / "rabies_imports.toml", *sets(overrides))
    study = jaxvax.load(CASES / "rabies_imports.toml", overrides)
    criterion = Criterion.of(study.model, 5.0, goal, study.surveillance)
    runs = ChanceMethods(process_until(study.model, study.schedule, 5.0, (), criterion)).leap()
    assert within(found["probability"], runs.curve[-1], np.hypot(found["error"], runs.error))
    assert found["probability"] == pytest.approx(rough, rel=0.05)


def test_the_plan_keeps_to_its_rounds_and_beats_the_studys_own(study, tmp_path):
    limits = ["doses=100", "max_coverage=0.6", "round_cost=5", "min_interval=0.5"]
    limits += ["blackout=[[2030-07-01, 2030-12-31]]"]
    files = "--plan", tmp_path / "a.csv", "--plot", tmp_path / "a.svg", "-o", tmp_path / "a.nc"
    found = figures("optimize", study, *sets(f"budget.{limit}" for limit in limits), *files)
    rounds = rounds_of(found["plan"])
    times, coverages = np.transpose(rounds)
    assert found["probability"] == pytest.approx(exact(rounds)[0], rel=1e-5)
    assert found["doses"] == pytest.approx(40 * coverages.sum())
    assert found["doses"] + 5 * len(rounds) <= 100
    assert (coverages.max() <= 0.6, np.diff(times).min() >= 0.5, times.max() < 3.5) == (True,) * 3
    rivals = [[(t + 0.52 * k, 0.6) for k in range(3)] for t in (0, 1, 2, 2.45)]
    assert found["probability"] > max(exact(rival)[0] for rival in [OWN, *rivals])
    dates = np.datetime64("2027-01-01") + (365.25 * times + 1e-6).astype(int)
    assert dates.max() < np.datetime64("2030-07-01")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    for listed in (found["plan"]["pulses"], rows):
        assert [pulse["date"] for pulse in listed] == dates.astype(str).tolist()
    again = jaxvax.load(study, {"schedule": found["plan"]})
    assert probability(again.model, again.schedule, deadline=4).probability == pytest.approx(
        found["probability"], rel=1e-5
    )


@slow
def test_a_plan_may_have_thirty_rounds():
    budget = Budget(doses=30 * 0.1 * 40, max_coverage=0.1, min_interval=0.1)
    plan = jaxvax.optimize(sis(40, 1.6, 12), budget, deadline=4, starts=1, brief=True)
    rounds = rounds_of(plan.schedule.to_dict())
    assert len(rounds) >= 30
    assert plan.probability == pytest.approx(exact(rounds, efficacy=1.0)[0], rel=1e-5)


@slow
def test_the_least_single_round_for_an_even_chance():
    budget = Budget(doses=100, max_campaigns=1, target_probability=0.5)
    plan = jaxvax.optimize(sis(100, 1.6, 30), budget, deadline=3, starts=1, brief=True)
    assert rounds_of(plan.schedule.to_dict()) == [(0.0, pytest.approx(0.944047, abs=1e-5))]
    assert (plan.least_budget, plan.shortfall) == (pytest.approx(94.4047, abs=1e-3), 0.0)
    assert 0.5 <= plan.probability < 0.50001
    curve = plan.budget_curve
    assert (np.diff([curve["budget"], curve["probability"]]) > 0).all()
    assert jaxvax.plot.budget_curve(plan).get_xlabel() == "budget (doses)"


@slow
def test_a_target_out_of_reach_has_its_shortfall(study):
    limits = ["budget.doses=30", "budget.max_campaigns=1", "budget.target_probability=0.99"]
    found = figures("optimize", study, "--starts", 1, "--brief", *sets(limits))
    assert found["least_budget"] is None
    assert found["shortfall"] == pytest.approx(0.99 - exact(rounds_of(found["plan"]))[0], rel=1e-4)
    assert "out of reach" in found["warnings"][0]


@slow
@pytest.mark.parametrize("goal", ["free", "silent"])
def test_the_optimiser_raises_the_goals_under_imports(goal):
    model, watch = sis(40, 1.2, 12, imports=1.0), Surveillance(["S + I -> 2 I"], 0.1, 1.0)
    options = {"deadline": 4, "goal": goal, "surveillance": watch}
    plan = jaxvax.optimize(model, Budget(doses=36, max_campaigns=1), **options, brief=True)

    def chance(rounds):
        q = exact(
            rounds, r=1.2, efficacy=1.0, imports=1.0, since=3.0 if goal == "silent" else np.inf
        )
        return q.sum() if goal == "silent" else q[0]

    assert plan.probability == pytest.approx(chance(rounds_of(plan.schedule.to_dict())), rel=1e-5)
    assert plan.probability > 0.99 * max(chance([(t, 0.9)]) for t in np.linspace(0, 3.999, 41))


@slow
def test_an_uncertain_efficacy_leaves_the_coverage_fixed():
    budget = Budget(doses=60, max_coverage=0.8, robust=Robust([{"e": 0.6}, {"e": 1.0}], "mean"))
    plan = jaxvax.optimize(sis(40, 1.6, 12), budget, deadline=4, starts=1, brief=True)
    rounds = rounds_of(plan.schedule.to_dict())
    assert plan.scenarios == pytest.approx(
        [exact(rounds, efficacy=e)[0] for e in (0.6, 1)], rel=1e-5
    )


@slow
def test_a_periodic_optimum_counts_rounds():
    model = sis(100, 2.0, 30, efficacy=0.9)
    best = jaxvax.optimize(model, Budget(period=4.0, dose_rate=0.15, max_coverage=0.7), starts=1)
    (pulse,) = best.to_dict()["plan"]["pulses"]
    assert (best.status, pulse["coverage"]) == ("converged", pytest.approx(0.6, rel=0.01))


@slow
def test_the_example_agrees_with_exact_simulation():
    study = jaxvax.load(EXAMPLES / "yaws.toml")
    found = figures("probability", EXAMPLES / "yaws.toml")
    options = {"deadline": study.deadline, "method": "simulate", "precision": 0.02}
    runs = probability(study.model, study.schedule, **options)
    assert within(found["probability"], runs.probability, np.hypot(found["error"], runs.error))
    assert found["doses"] == pytest.approx(5 * 0.8 * 1470)


@slow
def test_the_report_speaks_the_studys_words(study, tmp_path):
    extra = ["budget={doses=60, max_coverage=0.8}", "robust.parameters=[{R=1.3}, {R=1.9}]"]
    extra += ['surveillance={cases=["S + I -> 2 I"], reported=0.1}']
    found = figures("report", study, "--starts", 1, *sets(extra), "-o", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert found["samples"]["count"] == 2
    for words in (
        "by 1 January 2031",
        "give an antibiotic to",
        "<td>people with sores</td><td>12</td>",
        f"own schedule gives {100 * exact(OWN)[0]:.3g}% on 40 doses, and the best use of those",
        "Over 2 samples",
        "<td>transmission</td>",
        "the silence must last",
    ):
        assert words in page
    assert not any(word in page.split("<body>")[1] for word in ("vaccin", "JSON", "--json"))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["cover=80"], "For 80%, write 0.8"),
        (["controls.u.efficacy=0"], "efficacy is a share"),
        (["controls.u.doses=S"], "not both"),
        (["controls.u.eligible="], "needs `eligible`"),
        (["schedule.pulses=[{at=1}]"], "a strength or a coverage"),
        (["schedule.pulses=[{at=1, strength=3}]"], "no round reaches"),
        (["schedule.pulses=[{at=1, strength=1, coverage=0.1}]"], "Give one of the two"),
        (["schedule.pulses=[{at=1, coverage='I'}]"], "not a parameter"),
        (["schedule.pulses=[{at=1, coverage=0.1}, {at=1, coverage=0.2}]"], "two rounds"),
        (["deadline.goal=silent"], "needs [surveillance]"),
        (["surveillance={cases='S + I -> 3 I', reported=0.1}"], "no reaction is like this"),
        (["surveillance={cases='I -> S', reported=10}"], "at most 1"),
        (
            ["deadline.goal=silent", "surveillance={cases='I->S', reported=1, silent_for=9}"],
            "longer",
        ),
        (["budget={doses=9, max_coverage=85}"], "max_coverage is a share"),
        (["model.labels.J=x"], "unknown name 'J'"),
    ],
)
def test_bad_programmes_are_refused(study, overrides, words):
    assert words in refusal("probability", study, *sets(overrides))


def test_what_a_budget_cannot_keep_is_named():
    model = sis(40, 1.6, 12)
    with pytest.raises(InputError, match=r"round_cost needs a \[deadline\]"):
        jaxvax.optimize(model, Budget(period=1.0, dose_rate=0.1, round_cost=3))
    with pytest.raises(InputError, match="max_coverage cannot be traced"):
        jaxvax.descent(model, Budget(doses=9, max_coverage=0.5), deadline=4)
    with pytest.raises(InputError, match="is for a deadline"):
        jaxvax.optimize(model, Budget(period=1.0, dose_rate=0.1), goal="free")
