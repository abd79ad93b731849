"""The branching process, leaps, and how `auto` chooses among the methods within its allowance."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from test_lifetime import CLOSED, closed_generator, time_of
from test_probability import SIR, TABLE, at_once
from zoo import CASES

import jaxvax
from jaxvax import InputError, Model, Poisson, Pulse, Schedule, SolveError, lifetime, probability
from jaxvax._finite import draws
from jaxvax._finite.choice import Answer, Attempt, best_answer
from jaxvax._finite.work import Work

pytestmark = pytest.mark.optimised
DECLINE = Model(
    ["I -> 2 I ; I", "I -> ; 2*I"], infected="I", parameters={"N": 1}, initial={"I": "N"}
)


def declined(size, time):
    """Kendall's closed form for `DECLINE`."""
    return (2 * -np.expm1(-time) / (2 - np.exp(-time))) ** size


def chance_of(name, **options):
    study = jaxvax.load(CASES / f"{name}.toml")
    return probability(study.model, study.schedule, deadline=study.deadline, **options)


@pytest.mark.parametrize(("name", "exact"), [("one_case", 2 / 3), ("nine_ages", 0.354155)])
def test_auto_takes_the_branching_process_where_nothing_is_depleted(name, exact):
    found = chance_of(name, effort=0.2)
    assert (found.method, found.warnings) == ("branching", ())
    assert abs(found.probability - exact) < 2 * found.error + 5e-7 < 1e-4


@pytest.mark.slow
def test_a_small_chance_and_a_large_one_agree_with_simulation():
    for name in ("yaws_unlikely", "polio"):
        found, runs = chance_of(name), chance_of(name, method="leap")
        assert abs(found.probability - runs.probability) < 3 * np.hypot(found.error, runs.error)
        assert runs.error < 0.1 * runs.probability


def test_the_branching_process_has_the_whole_curve_at_any_size():
    found = probability(DECLINE.with_parameters(N=1e8), deadline=19.0, method="branching")
    np.testing.assert_allclose(found.curve, declined(1e8, found.t), atol=2 * found.error)
    assert found.error < 1e-3


@pytest.mark.parametrize(("strength", "deadline", "exact"), TABLE)
def test_its_error_covers_depletion(strength, deadline, exact):
    found = probability(SIR, at_once(strength), deadline=deadline, method="branching")
    assert 1e-3 * exact < abs(found.probability - exact) < found.error


@pytest.mark.slow
def test_its_error_shows_an_outbreak_that_burns_out_at_a_random_time():
    lines = ["S + I -> 2 I ; 2*S*I/N", "I -> ; I"]
    model = Model(lines, infected="I", parameters={"N": 1e6}, initial={"S": "N - 1", "I": 1})
    formula, runs = (probability(model, deadline=36.0, method=m) for m in ("branching", "leap"))
    assert 0.6 < runs.probability < 0.95
    assert abs(formula.probability - runs.probability) < formula.error
    assert probability(model, deadline=36.0).method == "leap"


def test_what_the_branching_process_and_leaps_cannot_stand_for_is_refused():
    lines = ["I -> 2 I ; I", "I -> ; where(I > 5, 0.5, 2)*I + u*I"]
    model = Model(lines, infected="I", controls="u", parameters={"N": 1}, initial={"I": 1})
    with pytest.raises(InputError, match="no rate that jumps"):
        probability(model, deadline=5.0, method="branching")
    with pytest.raises(InputError, match="no Poisson pulses"):
        probability(model, Schedule(poisson=Poisson(1, 1)), deadline=5.0, method="leap")


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-3, 5))
def test_poisson_numbers_have_their_distribution(log_mean):
    mean, shares = np.float32(10**log_mean), ((np.arange(2**16) + 0.5) / 2**16).astype("f4")
    counts = np.sort(draws.poisson(np.full_like(shares, mean), shares))
    values = np.unique(counts)
    below = np.searchsorted(counts, values, "right") / len(counts)
    np.testing.assert_allclose(below, scipy.stats.poisson.cdf(values, mean), atol=3e-4)


def test_random_numbers_are_even_and_unrelated_between_steps_and_places():
    counters = np.arange(64, dtype=np.uint64)[:, None] * draws.GOLDEN
    shares = np.array([draws.short_uniforms(counter, (4096,)) for counter in counters], float)
    assert scipy.stats.kstest(shares.ravel(), "uniform").pvalue > 0.01
    for one, other in ((shares[1:], shares[:-1]), (shares[:, 1:], shares[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 3 / one.size**0.5


@pytest.mark.parametrize("size", [10, 1e4, 1e8])
def test_leaps_give_the_closed_form_at_any_size(size):
    deadline = float(np.log(size))
    found = probability(DECLINE.with_parameters(N=size), deadline=deadline, method="leap")
    assert abs(found.probability - declined(size, deadline)) < 3 * found.error < 0.016
    np.testing.assert_allclose(found.curve, declined(size, found.t), atol=0.02)


@pytest.mark.parametrize(
    ("strength", "deadline", "exact"), [pytest.param(*TABLE[0], marks=pytest.mark.slow), TABLE[2]]
)
def test_leaps_give_the_reference_chances(strength, deadline, exact):
    found = probability(SIR, at_once(strength), deadline=deadline, method="leap")
    assert abs(found.probability - exact) < 3 * found.error < 0.2 * exact


@pytest.mark.slow
def test_the_bias_of_long_leaps_is_in_the_error_until_they_are_halved(monkeypatch):
    monkeypatch.setattr("jaxvax._finite.leaper.Leaper.__init__.__defaults__", (1.0,))
    model, options = DECLINE.with_parameters(N=1e6), {"deadline": 13.5, "method": "leap"}
    found = probability(model, **options, precision=0.03)
    assert abs(found.probability - declined(1e6, 13.5)) < 3 * found.error < 0.01


@pytest.mark.slow
def test_leaps_follow_seasons_thresholds_and_a_smooth_schedule():
    lines = [
        "S + I -> 2 I ; (1.2 + 0.6*cos(3*t))*S*I/N",
        "I -> S ; (where(I >= 30, 0.8, 1.1) + u)*I",
    ]
    known = {"controls": "u", "parameters": {"N": 200}, "initial": {"S": 160, "I": 40}}
    model, schedule = Model(lines, infected="I", **known), Schedule(rate="0.3 + 0.3*sin(t)")
    exact, runs = (probability(model, schedule, deadline=9.0, method=m) for m in ("master", "leap"))
    assert abs(runs.probability - exact.probability) < 3 * runs.error < 0.016


def test_a_seed_gives_the_same_result_and_little_effort_a_rough_one():
    lines = ["I -> 2 I ; I", "I -> ; where(I > 1e9, 3, 2)*I"]
    model = Model(lines, infected="I", parameters={"N": 1e6}, initial={"I": "N"})
    first, again, other = (
        probability(model, deadline=13.5, effort=0.03, seed=seed) for seed in (1, 1, 2)
    )
    assert first.to_dict() == again.to_dict() != other.to_dict()
    assert abs(first.probability - declined(1e6, 13.5)) < 3 * first.error
    assert "allowance of work ended" in first.warnings[0]


def test_the_branching_process_starts_from_whole_individuals():
    lines = ["I -> 2 I ; 2*I", "I -> ; I"]
    model = Model(lines, infected="I", parameters={"N": 10}, initial={"I": "0.23*N"})
    assert probability(model, deadline=40.0, method="branching").probability == pytest.approx(0.25)


@pytest.mark.slow
def test_a_chance_that_no_run_shows_is_given_as_a_bound():
    lines = ["S + I -> 2 I ; 3*S*I/N", "I -> S ; where(I > 5000, 0.9, 1)*I"]
    model = Model(lines, infected="I", parameters={"N": 1e4}, initial={"S": 9000, "I": 1000})
    found = probability(model, deadline=3.0, effort=0.1)
    assert found.probability == 0 < found.error < 1e-3
    assert "only as a bound" in found.warnings[0]


def test_the_choice_keeps_the_best_answer_and_drops_a_formula_that_runs_contradict():
    def attempt(value, error, *, approximate=False):
        return Attempt(lambda _: Answer(value, value, error, error, False), 1.0, approximate)

    def wasteful(work):
        work.spend(np.inf)

    work, formula = Work(10, "out"), attempt(0.3, 0.01, approximate=True)
    assert best_answer([formula, Attempt(wasteful, 0.3), attempt(0.32, 0.05)], work).value == 0.3
    assert work.left == 7
    assert best_answer([formula, attempt(0.6, 0.05)], work).value == 0.6
    with pytest.raises(SolveError, match="out"):
        best_answer([Attempt(wasteful)], work)


@pytest.mark.slow
def test_a_lifetime_by_leaps():
    model = CLOSED.with_parameters(N=60)
    found = lifetime(model, Schedule(rate=0.6), method="leap", precision=0.05)
    exact = time_of(closed_generator(2, 1.6, 60))
    assert found.method == "leap"
    assert abs(found.mean_time - exact) < 3 * found.error < 0.25 * exact


@pytest.mark.slow
def test_auto_leaps_to_the_fade_outs_of_a_district():
    study = jaxvax.load(CASES / "rabies_imports.toml")
    found = lifetime(study.model, study.schedule)
    exact = lifetime(study.model, study.schedule, method="simulate")
    assert found.method == "leap"
    assert abs(found.mean_time - exact.mean_time) < 3 * np.hypot(found.error, exact.error)
    errors = found.free_share_error, exact.free_share_error
    assert abs(found.free_share - exact.free_share) < 3 * np.hypot(*errors)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["branching", "leap"])
def test_these_methods_rank_plans(method):
    lines = ["S + I -> 2 I ; 1.2*S*I/N", "I -> S ; (1 + u)*I"]
    known = {"controls": "u", "parameters": {"N": 1e6}, "initial": {"S": "N - 20", "I": 20}}
    model, leaders = Model(lines, infected="I", **known), []

    def watch(progress):
        leaders.extend([progress.schedule] * (progress.stage == "ranking"))

    budget = jaxvax.Budget(mean_rate=0.5)
    plan = jaxvax.optimize(model, budget, deadline=4, method=method, starts=1, callback=watch)

    def exact(pulses):
        q, now = 0.0, 4.0
        for pulse in [*sorted(pulses, key=lambda pulse: -pulse.at), Pulse(0.0, 0.0)]:
            fall = np.exp(-0.2 * (now - pulse.at)) * (1 - 1.2 * q)
            q, now = (1 - q - fall) / (1.2 * (1 - q) - fall), pulse.at
            q = 1 - (1 - q) * np.exp(-pulse.strength)
        return q**20

    assert (plan.method, bool(leaders), plan.schedule.campaigns) == (method, True, ())
    assert abs(plan.probability - exact(plan.schedule.pulses)) < 3 * plan.error < 0.02
    assert exact(plan.schedule.pulses) > 0.97 * max(exact([Pulse(t, 2.0)]) for t in (0, 2, 3.999))
