"""Thresholds, whole counts and short events are read from the rates, and not from samples."""

import dataclasses
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError, Model, Pulse, Reaction, Schedule, SolveError
from jaxvax._model.averaging import short_rule
from jaxvax._model.checks import implied_caps
from jaxvax._model.expression import Expression
from jaxvax._model.intervals import Box, Interval

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import thresholds
from chain import Chain


def chance(name):
    study = jaxvax.load(zoo.CASES / f"{name}.toml")
    return jaxvax.probability(study.model, study.schedule, deadline=study.deadline, method="master")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("reactive_vaccination", 0.6585565),
        ("bed_overflow", 0.0424981),
        ("lockdown", 0.0188399),
        ("final_size", 0.63669),
        ("short_window", 0.3029),
    ],
)
def test_a_reaction_that_is_mostly_off_counts(name, expected):
    assert chance(name).probability == pytest.approx(expected, rel=3e-5)


def test_a_narrow_spike():
    spike = "1 + 3*exp(-((t - 1.37)/0.002)^2)/(0.002*1.7724538509055159)"
    chain = Chain([("-> I", "2*I*(1 - I/N)", "1"), ("I ->", "I", spike)], {"I": 50}, 100)
    expected = chain.chance(5, 1.37 + 0.002 * np.linspace(-7, 7, 15))
    assert chance("narrow_spike").probability == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "expected"), [("lockdown", 2453.04), ("at_least_one_case", 29.702799)]
)
def test_lifetimes_with_a_threshold(name, expected):
    found = jaxvax.lifetime(zoo.case(name)[0], method="master")
    assert found.mean_time == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("units", "rates"),
    [
        ("counts", ["1.5*S*I/N", "I", "3*(I >= 1)*(I != 7)*(S <= 45)"]),
        ("fractions", ["1.5*S*I", "I", "3/N*(I*N >= 1)*(I != 7/N)*(S*N <= 45)"]),
    ],
)
def test_comparisons_see_whole_counts(units, rates):
    equations, size = ["S + I -> 2 I", "I -> S", "I -> S"], 49
    assert 1 / size * size < 1
    exact = zip(equations, ["1.5*S*I/N", "I", "3*(I >= 1)*(I != 7)*(S <= 45)"], "111", strict=True)
    lines = [f"{equation} ; {rate}" for equation, rate in zip(equations, rates, strict=True)]
    model = Model(lines, infected="I", parameters={"N": size}, units=units)
    expected = Chain(list(exact), {"S": 40, "I": 9}, size).lifetime()
    assert jaxvax.lifetime(model, method="master").mean_time == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "rate", "size"),
    [
        ("2 S -> 2 X", "I/15", 17),
        ("7 S -> 7 X", "I/8", 49),
        ("6 I -> 6 X", "I*(I - 1)/N/6", 25),
        ("4 I -> 4 X", "I*(I - 1)/N/4", 20),
    ],
)
def test_a_population_that_only_shrinks_starts_from_its_initial_counts(loss, rate, size):
    lines = [("S + I -> 2 I", "1.9*S*I/N", "1"), ("I -> S", "I", "1"), (loss, rate, "1")]
    case = thresholds.Case(lines, {"S": size - 6, "I": 6}, size, 1.0, [], in_python=False)
    assert thresholds.judge(case, ["lifetime"])["lifetime"] <= 1


def test_a_python_function_that_cannot_be_read_is_live():
    def clinic(v):
        return 2 * v.S * jnp.sort(jnp.array([0.0, 1.0]))[(v.I == 13).astype(int)]

    lines = [("S + I -> 2 I", "2*S*I/N", "1"), ("I -> S", "I", "1")]
    initial = {"S": 20, "I": 10}
    reactions = [*(f"{e} ; {rate}" for e, rate, _ in lines), Reaction("S -> V", clinic)]
    model = Model(reactions, infected="I", parameters={"N": 30}, initial=initial)
    expected = Chain([*lines, ("S -> V", "2*S*(I == 13)", "1")], initial, 30).chance(6, [])
    found = jaxvax.probability(model, deadline=6, method="master")
    assert found.probability == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "reaction"),
    [
        ("bed_overflow", 3),
        ("fixed_treatment", 3),
        ("lockdown", 3),
        ("at_least_one_case", 3),
        ("reactive_vaccination", 3),
    ],
)
def test_barrier_names_a_rate_that_jumps_in_the_state(name, reaction):
    with pytest.raises((InputError, SolveError), match=f"reaction {reaction} .*species change"):
        jaxvax.barrier(zoo.case(name)[0])


def treated(extra):
    return zoo.fractions(f"S + I -> 2 I ; 3*S*I \n I -> S ; I + {extra}", N=400)


@pytest.mark.parametrize(
    ("extra", "per_head", "crossed"),
    [
        ("max(I - 0.3, 0)", lambda i: max(i - 0.3, 0) / i, True),
        ("I*abs(I - 0.25)", lambda i: abs(i - 0.25), True),
        ("max(I - 0.95, 0)", lambda i: 0, False),
        ("I*(I > 0.95)", lambda i: 0, False),
    ],
)
def test_the_barrier_of_a_kinked_rate(extra, per_head, crossed):
    def momentum(i):
        return max(np.log(3 * (1 - i) / (1 + per_head(i))), 0)

    expected = scipy.integrate.quad(momentum, 0, 1, points=[0.2, 0.25, 0.3], epsabs=1e-12)[0]
    found = jaxvax.barrier(treated(extra))
    assert abs(found.action - expected) <= max(found.error, 1e-7)
    assert found.error < 1e-4 * expected
    assert (found.mean_time is None) == crossed


def test_a_search_that_fails_on_a_kink_names_the_rate():
    with pytest.raises(SolveError, match=r"reaction 2 \(I -> S\), whose rate has a kink"):
        jaxvax.barrier(treated("0.5*min(I, 0.2)"))


def cured(course):
    text = f"S + I -> 2 I ; 2*S*I \n I -> S ; (1 + u + 0.3*{course})*I"
    return zoo.fractions(text, controls=["u"], season=2, a=0.7, w=1e-4)


@pytest.mark.parametrize("course", ["(abs(t - a) < w)/(2*w)", "exp(-((t - a)/w)^2)/(w*sqrt(pi))"])
def test_a_short_event_in_the_season_acts_as_a_pulse(course):
    pulsed = jaxvax.barrier(zoo.sis(2), Schedule(period=2, pulses=[Pulse(0.7, 0.3, "u")]))
    found = jaxvax.barrier(cured(f"({course.replace('t ', 'mod(t, 2) ')})"))
    assert found.action == pytest.approx(pulsed.action, rel=2e-4)


def test_a_gradient_follows_a_break_that_was_found():
    model = cured("(mod(t, 2) < a)")
    guess = jaxvax.barrier(model)

    def action(a):
        return jaxvax.barrier(model.with_parameters({"a": a}), guess=guess).action

    slope = eqx.filter_jit(jax.grad(action))(jnp.array(0.7))
    assert slope == pytest.approx(float(action(0.701) - action(0.699)) / 0.002, rel=1e-4)


def test_births_in_a_short_window_are_not_missed():
    text = """
        -> S ; 50*(abs(mod(t, 1) - a) < 0.01)
        S -> ; S
        S + I -> 2 I ; 8*S*I
        I -> ; 4*I
    """
    actions = [jaxvax.barrier(zoo.fractions(text, season=1, a=a)).action for a in (0.5, 0.54)]
    assert actions[0] > 0.01
    assert actions[0] == pytest.approx(actions[1], rel=1e-5)


@pytest.mark.parametrize(
    ("course", "mean"),
    [("(abs(mod(t, 2) - a) < w)/w", 1), ("9*cos(12*pi*t)^2", 4.5), ("cos(pi*t)", 0)],
)
def test_the_mean_over_a_season(course, mean):
    model = cured(course)
    times, weights = short_rule(model)
    values = Expression.parse(course).evaluate({**model.parameters, "t": times}.__getitem__, np)
    assert len(times) == 12
    assert weights @ values == pytest.approx(mean, abs=0.01)


def test_a_cap_that_holds_for_a_moment():
    text = "S + I -> 2 I ; (2 - 1.5*(abs(mod(t, 1) - 0.3141) < 1e-5) - u)*S*I \n I -> S ; I"
    model = zoo.fractions(text, controls=["u"], season=1)
    assert implied_caps(model) == pytest.approx([0.5])
    with pytest.raises(InputError, match=r"negative at t = 0\.314.*u <= 0\.5"):
        jaxvax.barrier(model, Schedule(rate=0.6))


def formulas(children):
    unary = ["exp({})", "sin({})", "cos({})", "abs({})", "tanh({})", "({})^2", "({})^3", "-({})"]
    binary = ["({}) + ({})", "({}) - ({})", "({})*({})", "({})/(1 + ({})^2)", "min({}, {})"]
    binary += ["max({}, {})", "(({}) < ({}))", "mod({}, 1 + abs({}))", "where(({}) > 1, {}, 2)"]
    return st.builds(str.format, st.sampled_from(unary + binary), children, children)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.recursive(st.sampled_from(["t", "x", "0.5", "2"]), formulas, max_leaves=6),
    st.integers(0, 2**32 - 1),
)
def test_bounds_hold_at_every_point_of_a_box(text, seed):
    rng, formula = np.random.default_rng(seed), Expression.parse(text)
    low = rng.uniform(-3, 3, 2)
    ends = dict(zip("tx", map(Interval, low, low + 10 ** rng.uniform(-3, 0.7, 2)), strict=True))
    points = {name: rng.uniform(*each, 200) for name, each in ends.items()}
    with np.errstate(all="ignore"):
        values = formula.evaluate(points.__getitem__, np) + np.zeros(200)
    bounds, values = Box(ends.__getitem__).bounds(formula.tree), values[np.isfinite(values)]
    room = 1e-9 * (1 + abs(values))
    assert not ((values < bounds.low - room) | (values > bounds.high + room)).any()


@pytest.mark.parametrize("number", range(8))
def test_a_slice_of_the_gauntlet_of_thresholds(number):
    verdicts = thresholds.judge(thresholds.make_case(number))
    assert all(isinstance(miss, float) and miss <= 1 for miss in verdicts.values()), verdicts


def test_its_judge_convicts_a_chance_that_is_a_little_off(monkeypatch):
    def biased(*arguments, right=jaxvax.probability, **options):
        found = right(*arguments, **options)
        return dataclasses.replace(found, probability=0.999 * found.probability)

    monkeypatch.setattr(jaxvax, "probability", biased)
    assert thresholds.judge(thresholds.make_case(0), ["master"])["master"] > 1
