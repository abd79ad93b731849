"""The extinction factor, against closed forms and the master equation."""

import functools
import json

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import Gaussian, InputError, Model, Poisson, Schedule, SolveError, extinction_factor

MU = 0.2
SIS_2008 = Model(
    [
        "-> S ; (mu - u)*N",
        "S -> ; mu*S",
        "I -> ; mu*I",
        "I -> S ; (1 - mu)*I",
        "S + I -> 2 I ; beta*S*I/N",
    ],
    infected="I",
    controls="u",
    parameters={"N": 60, "mu": MU, "beta": 2},
)
# Along its path -H1 = x' = -sech^2(t/2)/8 for u.
SIS = Model(
    ["S + I -> 2 I ; R*(1 - v)*S*I/N", "I -> S ; (1 + u)*I"],
    infected="I",
    controls=["u", "v"],
    parameters={"N": 1000, "R": 2},
)
quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)


@functools.cache
def treatment():
    return jaxvax.response(SIS, control="u")


@functools.cache
def newborns(eta):
    return jaxvax.response(SIS_2008.with_parameters(beta=1 + eta))


def scaled_parts(eta, sigma):
    """ln A_av over the paper's value for it, and the paper's Delta_fl."""
    strength, frequency, beta = 1e-3, 0.01, 1 + eta
    size = sigma * MU * beta / (strength * eta**2)
    found = extinction_factor(newborns(eta), Poisson(frequency, strength), size=size)
    mean = frequency * eta * strength * size / (beta * MU)
    return found.log_mean / mean, eta / frequency * found.log_fluctuation


@pytest.mark.slow
def test_the_closed_forms_of_2008_are_approached_near_threshold():
    def gaps(eta):
        mean, weak = scaled_parts(eta, 0.001)
        action = newborns(eta).action / (eta**2 / (2 * (1 + eta) ** 2))
        return abs(np.array([action, mean, weak / (0.001**2 / 12)]) - 1)

    far, near = gaps(0.01), gaps(0.001)
    assert (near < far / 5).all()
    assert near.max() < 0.01


def test_strong_pulses_approach_the_double_exponential():
    def ratio(sigma):
        return scaled_parts(0.001, sigma)[1] / (4 * np.sqrt(np.pi / sigma) * np.exp(sigma / 4))

    assert [ratio(15), ratio(30), ratio(60)] == pytest.approx([1, 1, 1], abs=0.08)
    assert ratio(3) < 0.2


@quick
@given(frequency=st.floats(0.01, 3), strength=st.floats(1e-6, 0.2))
def test_poisson_pulses_match_a_quadrature_of_the_closed_form(frequency, strength):
    def excess(t):
        kappa = -1000 * strength / 8 / np.cosh(t / 2) ** 2
        return np.expm1(-kappa) + kappa

    found = extinction_factor(treatment(), Poisson(frequency, strength))
    truth = 2 * frequency * scipy.integrate.quad(excess, 0, 40, epsabs=0, epsrel=1e-9)[0]
    assert found.log_mean == pytest.approx(500 * frequency * strength, rel=1e-7)
    assert found.log_fluctuation == pytest.approx(truth, rel=1e-6)
    assert abs(found.log_factor - 500 * frequency * strength - truth) < found.error


@pytest.mark.parametrize("memory", [0.0, 1e-4, 0.7, 1e4])
def test_gaussian_noise_matches_the_power_spectrum(memory):
    def power(omega):
        return (500 * np.pi * omega / np.sinh(np.pi * omega)) ** 2 / (1 + (omega * memory) ** 2)

    cuts = np.geomspace(1e-7, 10, 9)
    variance = 1e-5 / np.pi * scipy.integrate.quad(power, 0, 20, points=cuts, limit=200)[0]
    found = extinction_factor(treatment(), Gaussian(0.01, 1e-5, memory))
    assert found.log_mean == pytest.approx(5, rel=1e-7)
    assert found.log_fluctuation == pytest.approx(variance / 2, rel=1e-6)


def test_a_users_functional_for_poisson_pulses_gives_the_built_in_result():
    def functional(t, k):
        return 0.5 * np.trapezoid(np.expm1(0.02j * k), t)

    own, given = (extinction_factor(treatment(), n) for n in (functional, Poisson(0.5, 0.02)))
    assert own.log_mean == pytest.approx(given.log_mean, rel=1e-8)
    assert abs(own.log_fluctuation - given.log_fluctuation) < own.error < 1e-4


def test_a_pulse_under_a_cap_is_spread_over_its_length():
    # For v too, -H1 = x', and its cap is 1.
    def excess(t):
        kappa = 20 * (0.5 / (1 + np.exp(t + 1.5)) - 0.5 / (1 + np.exp(t)))
        return np.expm1(-kappa) + kappa

    found = extinction_factor(treatment(), Poisson(0.01, 1.5, "v"), size=20)
    truth = 0.01 * scipy.integrate.quad(excess, -40, 40)[0]
    assert found.log_fluctuation == pytest.approx(truth, rel=1e-6)


def test_the_master_equation_confirms_both_parts():
    noise = Poisson(0.02, 0.01, "u")
    plain, steady, random = (
        jaxvax.lifetime(SIS, schedule, method="master", precision=1e-7).mean_time
        for schedule in (None, Schedule(rate={"u": 0.0002}), Schedule(poisson=noise))
    )
    found = extinction_factor(SIS, noise)
    assert found.log_mean == pytest.approx(np.log(plain / steady), rel=0.02)
    assert found.log_fluctuation == pytest.approx(np.log(steady / random), rel=0.03)
    assert not found.warnings


@pytest.mark.parametrize(
    ("noise", "size", "message"),
    [
        (Poisson(1, 0.05), 1000, "times the barrier"),
        (Poisson(0.01, 0.01), 10, "not rare"),
        (Poisson(0.01, 0.5), 30, "not weak"),
        (Poisson(1, 0.02, "v"), 2000, "queue"),
        (Gaussian(0.0, 1e-5, 0.0), 1000, None),
    ],
)
def test_warnings_outside_the_range_of_the_theory(noise, size, message):
    warnings = extinction_factor(treatment(), noise, size=size).warnings
    assert any(message in warning for warning in warnings) if message else not warnings


def test_gaussian_noise_that_would_pass_the_cap_is_flagged():
    found = extinction_factor(treatment(), Gaussian(0.0, 0.01), control="v")
    assert "above its cap" in found.warnings[-1]


def test_a_factor_past_the_range_of_floats_keeps_its_logarithm():
    assert 1e50 < extinction_factor(treatment(), Poisson(1, 0.01), size=1e5).log_factor < np.inf
    with pytest.raises(SolveError, match="overflows"):
        extinction_factor(treatment(), Poisson(1, 0.01), size=1e7)


def test_the_result_as_json_and_text():
    found = extinction_factor(treatment(), Poisson(0.5, 0.01))
    values = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (values["status"], values["log_factor"]) == ("converged", found.log_factor)
    assert values["barrier"] == pytest.approx(1000 * (np.log(2) - 0.5))
    assert f"{found.log_factor:.7g}" in repr(found)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: 0.1, "noise must be a Poisson"),
        (lambda: Gaussian(0.1, -1), "intensity of noise"),
        (lambda: Poisson(10, 0.2, "v"), "cannot exceed 1"),
        (lambda: lambda t, k: np.exp(1j * np.trapezoid(k, t)), "its logarithm"),
        (lambda: lambda t, k: np.trapezoid(k, t), "real for an imaginary k"),
        (lambda: lambda t, k: k, "one number"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(InputError, match=message):
        extinction_factor(treatment(), noise())
