"""Extinction by a deadline, against reference values and matrix exponentials built here."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from command_line import SIS, figures, refusal, run, sets
from zoo import case

import jaxvax
from jaxvax import Campaign, InputError, Model, Pulse, Schedule, probability

SIR = Model(
    ["-> S ; N", "S -> ; S", "S + I -> 2 I ; beta*S*I/N", "I -> ; 11*I", "S -> ; u*S"],
    infected=["I"],
    controls=["u"],
    parameters={"N": 400, "beta": 44},
    initial={"S": "N/4", "I": "0.07*N"},
)
TABLE = [
    (0, 0.5, 0.00169279),
    (1, 0.5, 0.0803822),
    (3, 0.5, 0.242491),
    (1, 1, 0.126310),
    (3, 1, 0.330693),
    (1, 2, 0.141002),
]
"""The strength of a pulse at t = 0, the deadline, and the exact chance for `SIR`."""
TODAY = ["N=20", "initial.I=3", "deadline.at=4"]
"""Overrides that give the study `SIS` a deadline."""


def at_once(strength):
    return Schedule(pulses=[Pulse(0.0, strength)])


def sis_generator(infection=2.0, recovery=1.0, influx=0.0, size=20):
    """On I = 0 to size, where 0 absorbs."""
    n = np.arange(size + 1)
    up, down = (infection * n + influx * (n > 0)) * (1 - n / size), recovery * n
    return np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)


def sis_chance(*stages):
    """From 3 infected, through stages that are each a generator times its duration."""
    q = np.eye(len(stages[0]))[3]
    for stage in stages:
        q = scipy.linalg.expm(stage) @ q
    return q[0]


@pytest.mark.parametrize(("strength", "deadline", "exact"), TABLE)
def test_every_method_gives_the_reference_chances(strength, deadline, exact):
    master, sampled, formula = (
        probability(SIR, at_once(strength), deadline=deadline, method=method)
        for method in ("master", "simulate", "asymptotic")
    )
    assert master.probability == pytest.approx(exact, rel=1e-5)
    assert abs(sampled.probability - exact) < 3 * sampled.error < 0.2 * exact
    assert abs(formula.probability - exact) < min(formula.error, 0.05 * exact)
    for result in (sampled, formula):
        assert (np.diff(result.curve) >= 0).all()
    np.testing.assert_allclose(sampled.curve, master.curve, atol=0.15 * exact)
    share = min(formula.error / exact, 0.05)
    np.testing.assert_allclose(formula.curve, master.curve, rtol=share, atol=1e-3 * exact)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    def log_chance(values, **options):
        beta, at, strength, deadline = values
        model, schedule = SIR.with_parameters(beta=beta), Schedule(pulses=[Pulse(at, strength)])
        return probability(model, schedule, deadline=deadline, method="asymptotic", **options)

    point = np.array([44.0, 0.05, 1.0, 0.5])
    guess = log_chance(point)
    slopes = jax.grad(lambda values: log_chance(values, guess=guess).log_probability)(point)
    for slope, step in zip(slopes, np.diag(1e-3 * point), strict=True):
        up, down = (log_chance(point + sign * step).log_probability for sign in (1, -1))
        assert slope == pytest.approx((up - down) / (2 * step.sum()), rel=1e-3)


def test_auto_takes_the_formula_in_a_large_population():
    result = probability(SIR.with_parameters(N=4e6), at_once(1), deadline=0.5)
    assert result.method == "asymptotic"
    assert result.log_probability == pytest.approx(np.log(1.11521) - 4e6 * 0.00656903, abs=0.1)
    assert "10^" in repr(result)


@pytest.mark.parametrize("method", ["master", "simulate"])
def test_a_lockdown_with_imports_and_a_campaign(method):
    lines = ["-> I ; (where(t < 1, 2, 0.5)*I + 0.3)*(1 - I/N)", "I -> ; (1 + u)*I"]
    known = {"controls": ["u"], "breaks": [1], "initial": {"I": 3}}
    model = Model(lines, infected=["I"], parameters={"N": 20}, **known)
    schedule = Schedule(campaigns=[Campaign(1.5, 9.0, 0.7)])
    stages = [(1, 2, 1), (0.5, 0.5, 1), (0.5, 0.5, 1.7)]
    exact = sis_chance(*(time * sis_generator(b, g, 0.3) for time, b, g in stages))
    result = probability(model, schedule, deadline=2.0, method=method)
    assert abs(result.probability - exact) < 3 * result.error + 1e-9 < 0.02
    assert "first fade-out" in result.warnings[0]


def test_the_command_stores_and_draws_the_curve(tmp_path):
    repeated = ["schedule.period=2", "schedule.pulses=[{at=1.0, strength=0.4}]"]
    files = ["-o", tmp_path / "a.nc", "--plot", tmp_path / "a.svg"]
    found = figures("probability", SIS, *sets(TODAY + repeated), *files)
    free, pulse = sis_generator(), sis_generator(0, 0.4)
    assert found["probability"] == pytest.approx(sis_chance(free, pulse, 2 * free, pulse, free))
    stored = jaxvax.load_result(tmp_path / "a.nc")
    assert (stored.kind, stored.figures) == ("probability", found)
    assert stored.data.curve.sel(t=1.0) == pytest.approx(sis_chance(free))
    assert (tmp_path / "a.svg").stat().st_size > 1000
    assert "t = 4 weeks" in run("probability", SIS, *sets(TODAY)).stdout
    assert "[initial]" in figures("lifetime", SIS, *sets(TODAY))["warnings"][0]


def test_a_sweep_over_deadlines():
    data = jaxvax.sweep(jaxvax.load(SIS, TODAY), {"deadline.at": [1, 5]}, task="probability")
    exact = [sis_chance(time * sis_generator()) for time in (1, 5)]
    np.testing.assert_allclose(data.probability, exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["initial.I=3"], "needs a [deadline]"),
        ([*TODAY, "deadline.at=0"], "must be positive"),
        (["deadline.at=4"], "Add [initial]"),
        (["deadline.at=4", "initial.I=0.03"], "fractions"),
        (["deadline.at=4", "initial.I=0"], "nobody is infected"),
        ([*TODAY, "schedule.campaigns=[{start=5, length=1, rate=1}]"], "after the deadline"),
    ],
)
def test_bad_studies_are_refused(overrides, words):
    assert words in refusal("probability", SIS, *sets(overrides))


def test_bad_arguments_are_refused():
    for options, words in [({"deadline": -1}, "positive"), ({"method": "rare"}, "unknown method")]:
        with pytest.raises(InputError, match=words):
            probability(SIR, **{"deadline": 1} | options)
    with pytest.raises(InputError, match="needs guess="):
        jax.grad(lambda time: probability(SIR, deadline=time).probability)(1.0)


def test_paths_are_carried_past_a_later_pulse():
    found = probability(*case("later_pulse"), deadline=3.0, method="asymptotic")
    assert abs(found.probability - 0.35182) < found.error < 0.02
