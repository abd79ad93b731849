"""The mean time to extinction, against closed forms and the master equation."""

import jax
import numpy as np
import pytest
import scipy.optimize
import zoo

from jaxvax import Budget, Family, Model, Pulse, Schedule, barrier, lifetime, optimize

slow = pytest.mark.slow
ROOT = np.sqrt(2 * np.pi)


def sized(model, size):
    return model.with_parameters(N=size)


def sis_2008():
    text = "-> S ; 0.2 \n S -> ; 0.2*S \n S + I -> 2 I ; 2*S*I \n I -> S ; 0.8*I \n I -> ; 0.2*I"
    return zoo.fractions(text)


def stages():
    text = "-> A ; 3*(A + B)*(1 - A - B) \n A -> B ; 2*A \n B -> ; 2*B"
    return zoo.fractions(text, "A B")


def stages_prefactor():
    q = scipy.optimize.brentq(lambda q: (1 + 1.5 * (1 - q)) ** -2 - q, 0, 0.9)
    return ROOT / (2 * (1 - q))


def seasonal_sis(e):
    text = "S + I -> 2 I ; 2*(1 + e*cos(t/2))*S*I \n I -> S ; I"
    return zoo.fractions(text, e=e, season=4 * np.pi)


@pytest.mark.parametrize(
    ("model", "c"),
    [
        (lambda: zoo.sis(3), ROOT * 3 / 4),
        (lambda: zoo.one_step([3], [1, 3]), ROOT * np.sqrt(3) / 4),
        (lambda: zoo.svir(1, 10, 44), 4.267244),
        (zoo.svir, 25.91284),
        pytest.param(stages, stages_prefactor(), marks=slow),
        pytest.param(sis_2008, 17.67158, marks=slow),
    ],
)
def test_the_prefactor(model, c):
    path = barrier(model())
    assert np.exp(path.log_mean_time - path.barrier) * 1e4 == pytest.approx(c, rel=1e-4)


def test_the_prefactor_at_a_saddle():
    path = barrier(zoo.one_step([0, 2.5], [1, 0, 1]))
    low, high = ((x**2 - 1) / (x * (1 + x**2)) for x in (0.5, 2))
    c = 2 * np.pi / (2.5 * 4 * np.sqrt(-low * high))
    assert np.exp(path.log_mean_time - path.barrier) == pytest.approx(c, rel=1e-4)


PULSES = Schedule(1.0, pulses=[Pulse(0.0, 0.3)])


@pytest.mark.parametrize(
    ("model", "schedule", "size", "exact", "within"),
    [
        (lambda: zoo.svir(1, 10, 44), None, 300, 15.4317307, 0.05),
        (lambda: zoo.svir(1, 10, 44), None, 1000, 1.266e5, 0.05),
        (lambda: zoo.svir(1, 10, 44), PULSES, 600, 184.441, 0.05),
        (lambda: zoo.case("pair_rate")[0], None, 100, 1.0865e13, 0.05),
        pytest.param(sis_2008, None, 60, 1460.99205, 0.12, marks=slow),
        pytest.param(sis_2008, None, 150, 1.170413e7, 0.05, marks=slow),
        pytest.param(sis_2008, None, 400, 2.134937e18, 0.05, marks=slow),
        pytest.param(lambda: seasonal_sis(0.3), None, 200, 5.5077e9, 0.05, marks=slow),
        pytest.param(lambda: seasonal_sis(0.01), None, 200, 1.94778e16, 0.05, marks=slow),
    ],
)
def test_the_master_equation(model, schedule, size, exact, within):
    path = barrier(sized(model(), size), schedule)
    assert abs(path.mean_time / exact - 1) < min(within, path.mean_time_error)


@pytest.mark.parametrize("size", [2000, pytest.param(8000, marks=slow)])
def test_strong_pulses_stay_within_the_stated_error(size):
    """The search meets one path on two coarse meshes, and a pulse empties the first lattice."""
    treated = Model(
        ["S + I -> 2 I ; 2*S*I/N", "I -> S ; (1 + u)*I"],
        infected="I",
        controls="u",
        parameters={"N": size},
    )
    pulses = Schedule(4.0, pulses=[Pulse(0.0, 1.6)])
    path, exact = (
        barrier(treated, pulses),
        lifetime(treated, pulses, method="master", precision=1e-2),
    )
    assert abs(path.mean_time / exact.mean_time - 1) < path.mean_time_error < 0.15


@pytest.mark.parametrize(
    ("name", "override", "cause"),
    [
        ("backward_bifurcation", "parameters.R=1.001", "near a threshold"),
        ("backward_bifurcation", "parameters.R=1.01", "near a threshold"),
        ("deaths_in_fives", "parameters.N=300", "removes more at once"),
    ],
)
def test_no_time_is_given_where_a_dropped_term_is_large(name, override, cause):
    path = barrier(*zoo.case(name, override))
    figures = path.to_dict()
    assert np.isnan(path.log_mean_time)
    assert figures["mean_time"] is figures["mean_time_error"] is None
    assert cause in figures["mean_time_note"]


def test_lifetime_does_not_choose_such_a_time():
    found = lifetime(*zoo.case("backward_bifurcation"))
    assert found.mean_time == pytest.approx(1.979e23, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "overrides"), [("equal_strains", []), ("backward_bifurcation", ["parameters.R=1.1"])]
)
def test_the_stated_error_covers_the_dropped_terms(name, overrides):
    model = zoo.case(name, *overrides)[0]
    path, exact = barrier(model), lifetime(model, method="master").mean_time
    assert 0.03 < abs(path.mean_time / exact - 1) < path.mean_time_error


@pytest.mark.parametrize(("period", "strength"), [(12, 0.1), pytest.param(8, 2.5, marks=slow)])
def test_the_rate_is_integrated_over_the_phase(period, strength):
    """Rare pulses leave the action far from one harmonic in the delay."""
    model, pulses = sized(zoo.sis(2), 400), Schedule(period, pulses=[Pulse(0.0, strength, "u")])
    path, exact = barrier(model, pulses), lifetime(model, pulses, method="master", precision=1e-3)
    assert abs(path.mean_time / exact.mean_time - 1) < min(path.mean_time_error, 0.1)


def test_a_resonant_pulse_keeps_its_time():
    """Its many outbreaks leave the path's mean date loose, but not their phase."""
    path = barrier(sized(zoo.svir(), 1e5), Schedule(1.2, pulses=[Pulse(0.6, 0.0477124)]))
    assert path.mean_time == pytest.approx(6.0e5, rel=0.05)
    assert path.mean_time_error < 0.3


def test_weak_forcing_makes_no_jump():
    model = sized(zoo.svir(1, 10, 44), 1000)
    weak = barrier(model, Schedule(1.0, pulses=[Pulse(0.0, 1e-5)]))
    assert weak.mean_time == pytest.approx(barrier(model).mean_time, rel=2e-3)


def test_a_town_that_is_too_small_gets_a_reason_and_no_time():
    figures = barrier(sized(zoo.svir(), 2000)).to_dict()
    assert figures["mean_time"] is figures["log_mean_time"] is None
    assert "too small" in figures["mean_time_note"]


def test_a_time_that_means_nothing_is_said_in_words():
    path = barrier(zoo.sis(3))
    assert path.mean_time is None
    assert "never, in practice" in repr(path)


def test_it_works_under_jit_grad_and_vmap():
    model, rates = sized(zoo.sis(3), 100), np.array([2.7, 3.2])
    guess = barrier(model)

    def log_time(rate):
        return barrier(model.with_parameters(R=rate), guess=guess).log_mean_time

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_time)))(rates)
    exact = np.log(ROOT / 10 * rates / (rates - 1) ** 2) + 100 * zoo.sis_action(rates)
    np.testing.assert_allclose(values, exact, atol=2e-3)
    np.testing.assert_allclose(slopes, 101 / rates - 100 / rates**2 - 2 / (rates - 1), rtol=5e-4)


class Constant(Family):
    def bounds(self, period):
        return (0.0, 0.0), (1.0, 1.0)

    def schedule(self, values, period):
        return Schedule(period, rate=dict(zip("uv", values, strict=True)))


@slow
def test_the_schedule_of_least_time_is_not_that_of_least_action():
    """Less contact buys a slightly lower exponent, but treatment also makes everything faster."""
    lines = ["S + I -> 2 I ; (3 - v)*S*I/N", "I -> S ; (1 + u)*I"]
    options = {"controls": ["u", "v"], "costs": {"u": 2.02}, "parameters": {"N": 80}}
    model = Model(lines, infected=["I"], **options)
    budgets = (Budget(period=1, mean_rate=1, minimize=name) for name in ("action", "mean_time"))
    low, soon = (optimize(model, b, family=Constant(), starts=1, brief=True) for b in budgets)
    times = [lifetime(model, best.schedule, method="master").mean_time for best in (low, soon)]
    assert low.action < soon.action
    assert times[1] < 0.8 * times[0]
