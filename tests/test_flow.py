"""The public Hamiltonian and its flow, and the schedules that drive it."""

import diffrax
import jax
import numpy as np
import pytest
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxvax import Campaign, InputError, Pulse, Schedule, Steps, barrier, flow, hamiltonian
from jaxvax._files.study import schedule_from_table
from jaxvax._model.drive import make_drive

SIR = zoo.svir(gamma=10, beta=44)
X, P = np.array([0.3, 0.05, 0.1]), np.array([0.02, -0.1, 0.0])


def test_the_hamiltonian_is_the_sum_over_reactions():
    (s, i, v), (a, b, _) = X, P
    expected = np.expm1(a) + 1.5 * s * np.expm1(-a) + 44 * s * i * np.expm1(b - a)
    expected += 11 * i * np.expm1(-b) + v * 0
    assert hamiltonian(SIR, X, P, u=0.5) == pytest.approx(expected, rel=1e-13)


def test_the_flow_retraces_a_path_and_pays_its_action():
    path = barrier(zoo.sis(2.0))
    infected = path.x[:, 1]
    first, last = (np.argmin(abs(infected - level)) for level in (0.4, 0.1))
    run = flow(zoo.sis(2.0), path.x[first], path.p[first], path.t[[first, last]])
    np.testing.assert_allclose(run.x[-1], path.x[last], rtol=1e-6)

    def paid(i):
        return -(i * np.log(2) - (1 - i) * np.log(1 - i) - i)

    assert run.action[-1] == pytest.approx(paid(infected[last]) - paid(infected[first]), rel=1e-6)


def test_a_pulse_has_its_closed_form_and_derivative_with_any_solver():
    def after(strength):
        schedule = Schedule(1.0, pulses=[Pulse(0.5, strength)])
        run = flow(
            SIR, X, P, np.array([0.5 - 1e-11, 0.5 + 1e-11]), schedule, solver=diffrax.Tsit5()
        )
        return run.p[-1, 0], run.x[-1, 0]

    (momentum, susceptible), slope = jax.value_and_grad(after, has_aux=True)(0.4)
    growth = np.expm1(P[0]) * np.exp(0.4)
    assert momentum == pytest.approx(np.log1p(growth), rel=1e-7)
    assert slope == pytest.approx(growth / (1 + growth), rel=1e-6)
    assert susceptible * np.expm1(-momentum) == pytest.approx(X[0] * np.expm1(-P[0]), rel=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.0, 0.5, 2.0]), min_size=1, max_size=6), st.floats(0, 1.9))
def test_parts_add_and_survive_the_form_of_a_study_file(rates, start):
    schedule = Schedule(2.0, campaigns=[Campaign(start, 0.5, 1.0)], steps=Steps(rates), rate=0.25)
    t = np.linspace(0.0123, 1.9877, 50)
    expected = 0.25 + np.array(rates)[(t / 2 * len(rates)).astype(int)] + ((t - start) % 2 < 0.5)
    for version in (schedule, schedule_from_table(schedule.to_dict())):
        drive = make_drive(SIR, version)
        np.testing.assert_allclose(drive.rate_at(t)[0], expected, atol=1e-12)
        assert drive.mean()[0] == pytest.approx(0.5 + np.mean(rates))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pulse(0.0, -1.0), "0 or more"),
        (lambda: barrier(SIR, Schedule(pulses=[Pulse(0.0, 1.0)])), "needs a period"),
        (lambda: Schedule(1.0, campaigns=[Campaign(0.0, 2.0, 1.0)]), "exceeds the period"),
        (lambda: Steps([1.0, 2.0], edges=[0.5, 0.1]), "gaps between the edges"),
        (lambda: barrier(zoo.sis(2.0), Schedule(rate={"v": 3.0})), "negative"),
        (lambda: barrier(zoo.sis(2.0), Schedule(1.0, pulses=[Pulse(0, 0.1, "v")])), "campaign"),
        (lambda: flow(SIR, X[:2], P, np.array([0.0, 1.0])), "one value for each"),
    ],
)
def test_impossible_schedules_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_an_adjoint_that_solves_backwards_gives_the_closed_form():
    def infected(r0):
        model = zoo.sis(2.0).with_parameters(R=r0)
        run = flow(model, [0.9, 0.1], [0.0, 0.0], [0.0, 1.0], adjoint=diffrax.BacksolveAdjoint())
        return run.x[-1, 1]

    def logistic(r0):
        level = 1 - 1 / r0
        return level / (1 + (level / 0.1 - 1) * jax.numpy.exp(1 - r0))

    assert jax.grad(infected)(2.0) == pytest.approx(float(jax.grad(logistic)(2.0)), rel=1e-6)
