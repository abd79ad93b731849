"""`barrier` against closed forms, and against values from an independent collocation solver."""

import numpy as np
import pytest
from scipy.optimize import brentq
from zoo import EXAMPLES, fractions, one_step, seasonal, seir, sis, sis_action, svir

import jaxvax
from jaxvax import Campaign, Pulse, Schedule, Status, barrier

REFERENCE_ACCURACY = 1e-8


def assert_matches(path, expected, accuracy=REFERENCE_ACCURACY):
    """To 1e-7, and within the stated error plus the reference's own."""
    assert path.status == Status.converged
    assert path.action == pytest.approx(expected, rel=1e-7, abs=0)
    assert abs(path.action - expected) <= path.error + accuracy * expected
    assert path.error <= 1e-8 * path.action


def assert_exact(path, expected):
    assert_matches(path, expected, accuracy=1e-12)


def pulse(period, strength, at=0.0):
    return Schedule(period, pulses=[Pulse(at, strength)])


def campaign(period, rate, length):
    return Schedule(period, campaigns=[Campaign(0.1, length, rate)])


@pytest.mark.parametrize(
    ("mu", "gamma", "beta", "action"),
    [
        (1, 50, 80, 2.4555231929e-4),
        (1, 10, 44, 1.3739647857e-2),
        (1, 200, 603, 7.34445055e-5),
        (0.02, 73, 1241.34, 1.9726882e-6),
    ],
)
def test_sir(mu, gamma, beta, action):
    # The last value is given to eight digits.
    assert_matches(barrier(svir(mu, gamma, beta)), action, 3e-8 if mu < 1 else REFERENCE_ACCURACY)


@pytest.mark.parametrize(
    ("e", "action"), [(0.001, 2.4113558333e-4), (0.02, 1.6742249455e-4), (0.05, 9.3257422601e-5)]
)
def test_seasonal_sir(e, action):
    assert_matches(barrier(seasonal(e)), action)


@pytest.mark.parametrize(
    ("mu", "actions"),
    [
        (0.2, [0.045626973839, 0.10578548756, 0.20535143916, 0.27881987314]),
        (0.6, [0.052993229059, 0.12132594763, 0.22907777651, 0.30571626746]),
        (0.8, [0.054760568648, 0.12572141131, 0.23645871740, 0.31435917913]),
    ],
)
def test_the_sis_of_2008(mu, actions):
    text = """
        -> S ; mu
        S -> ; mu*S
        S + I -> 2 I ; R*S*I
        I -> S ; (1 - mu)*I
        I -> ; mu*I
    """
    for r0, action in zip([1.5, 2, 3, 4], actions, strict=True):
        path = barrier(fractions(text, mu=mu, R=r0))
        assert_matches(path, action)
        assert path.r0 == pytest.approx(r0)


@pytest.mark.parametrize(
    ("schedule", "dose_rate", "action"),
    [
        (pulse(1.2, 0.048), 0.0241368191, 1.3566978901e-4),
        (campaign(1.2, 0.3, 0.16), 0.0242550958, 1.3785526653e-4),
        (pulse(1.2, 0.12), 0.0568301533, 6.3700188582e-5),
        (pulse(0.5, 0.22), 0.2762729332, 3.1931084793e-5),
        (pulse(0.7, 0.308), 0.2717326010, 2.8977807793e-5),
        (campaign(0.7, 3.08, 0.1), 0.2739151327, 2.8489052715e-5),
        (pulse(2, 0.2), 0.0596804845, 6.2624094657e-5),
    ],
)
def test_svir(schedule, dose_rate, action):
    path = barrier(svir(), schedule)
    assert_matches(path, action)
    assert path.dose_rate == pytest.approx(dose_rate, rel=1e-8)


def test_svir_at_a_constant_rate():
    path = barrier(svir(), Schedule(rate=0.44))
    assert_matches(path, 3.1131662e-5, accuracy=1e-7)
    assert (path.dose_rate, path.mean_rate) == pytest.approx((0.2805, 0.44))


def test_vaccinating_newborns():
    text = """
        -> S ; 1 - u
        S -> ; S
        S + I -> 2 I ; 80*S*I
        I -> ; 51*I
    """
    path = barrier(fractions(text, controls=["u"]), campaign(1.2, 1, 0.06))
    assert_matches(path, 7.1303794700e-5)
    assert path.dose_rate == pytest.approx(0.05)


@pytest.mark.parametrize(("at", "action"), [(0.25, 1.5532639056e-4), (0.75, 1.7460667653e-4)])
def test_a_pulse_helps_or_harms_by_its_season(at, action):
    assert_matches(barrier(seasonal(0.02), pulse(1, 0.01, at)), action)


def test_the_least_phase_is_taken():
    """The other stationary path, at 1.091, is as easy for Newton's method to reach."""
    ratio = barrier(svir(), pulse(1.2, 0.012)).action / 2.4555231929e-4
    assert ratio == pytest.approx(0.86504, abs=5e-6)


def test_seir():
    assert_matches(barrier(seir()), 6.8486082655e-3)


def test_host_and_vector():
    assert_matches(barrier(jaxvax.load(EXAMPLES / "host_vector.toml").model), 0.29422711616)


def test_dog_rabies():
    path = barrier(jaxvax.load(EXAMPLES / "rabies.toml").model)
    assert (path.barrier, path.r0) == pytest.approx((180900.42, 1.969829), rel=1e-6)


@pytest.mark.parametrize("r0", [1.001, 1.01, 1.5, 5, 50])
def test_sis(r0):
    assert_matches(barrier(sis(r0)), sis_action(r0), accuracy=1e-9)


@pytest.mark.parametrize("r0", [1.05, 3, 50])
def test_infectious_stages_do_not_change_sis(r0):
    text = """
        -> A ; R*(A + B + C)*(1 - A - B - C)
        A -> B ; 3*A
        B -> C ; 3*B
        C -> ; 3*C
    """
    assert_exact(barrier(fractions(text, "A B C", R=r0)), sis_action(r0))


@pytest.mark.parametrize("b", [1.2, 4])
def test_verhulst(b):
    assert_exact(barrier(one_step([b], [1, b])), (b - 1 - np.log(b)) / b)


def test_an_allee_effect_ends_at_the_saddle():
    path = barrier(one_step([0, 2.5], [1, 0, 1]))
    assert_matches(path, 0.2129977824)
    assert (path.x[0, 0], path.x[-1, 0], path.p[-1, 0]) == pytest.approx((2, 0.5, 0), abs=5e-3)
    assert path.r0 == 0


def test_branching_and_annihilation():
    path = barrier(fractions("X -> 2 X ; X \n 2 X -> ; X^2/2", "X"))
    assert_exact(path, 2 * (1 - np.log(2)))
    assert path.p.min() < -10


@pytest.mark.parametrize(("r0", "f", "m"), [(2, 0.5, 0.5), (6, 0.9, 0.2)])
def test_groups(r0, f, m):
    text = """
        -> A ; R*m*(f - A)*(A + B)
        -> B ; R*(1 - f*m)/(1 - f)*(1 - f - B)*(A + B)
        A -> ; A
        B -> ; B
    """
    path = barrier(fractions(text, "A B", R=r0, f=f, m=m))
    f, m = np.array([f, 1 - f]), np.array([m, (1 - f * m) / (1 - f)])
    d = brentq(lambda d: r0 * f @ (m / (1 + m * d)) - 1, 0, r0, xtol=1e-15)
    assert_exact(path, f @ np.log1p(m * d) - d / r0)


def seasonal_sis(e, w, shared=0):
    text = """
        -> I ; 2*(1 + e*cos(w*t))*I*(1 - I)
        I -> ; (1 + shared*e*cos(w*t))*I
    """
    return fractions(text, season="2*pi/w", e=e, w=w, shared=shared)


def test_seasonal_sis():
    assert_matches(barrier(seasonal_sis(0.3, 0.5)), 0.1032783202)


@pytest.mark.parametrize(("e", "w"), [(1e-4, 0.5), (1e-5, 1), (1e-4, 3)])
def test_weak_seasons_follow_bacaer(e, w):
    slope = (barrier(seasonal_sis(e, w)).action - sis_action(2)) / e
    assert slope == pytest.approx(-np.pi * w / (2 * np.sinh(np.pi * w)), abs=1e-4)


@pytest.mark.parametrize("w", [0.3, 4])
def test_a_common_periodic_factor_changes_nothing(w):
    assert_exact(barrier(seasonal_sis(0.8, w, shared=1)), sis_action(2))


@pytest.mark.parametrize(
    ("model", "schedule"),
    [
        (svir(beta=40), None),
        (svir(beta=51), None),
        (svir(), Schedule(rate=0.6)),
        (svir(), pulse(0.5, 0.4)),
        (seasonal(0.3, beta=50), None),
        (one_step([0, 1.9], [1, 0, 1]), None),
    ],
)
def test_eradication(model, schedule):
    path = barrier(model, schedule)
    assert (path.status, path.action, path.error) == (Status.eradicated, 0, 0)


def test_the_path_and_the_endemic_state():
    path = barrier(svir())
    s, i = (path.species.index(name) for name in "SI")
    assert path.r0 == pytest.approx(80 / 51)
    assert path.endemic == pytest.approx({"S": 51e8 / 80, "I": 29e8 / (80 * 51), "V": 0})
    assert path.x[0, s] == pytest.approx(51 / 80, rel=1e-3)
    assert path.x[-1, i] < 1e-12
    assert path.p[-1, i] == pytest.approx(np.log(51 / 80))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-10])
def test_the_error_covers_the_truth_at_any_tolerance(tolerance):
    path = barrier(sis(3), tolerance=tolerance)
    assert abs(path.action - sis_action(3)) <= path.error <= tolerance * path.action
