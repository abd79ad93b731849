"""`barrier` with a guess: derivatives, transformations, failures and what compiles."""

import functools
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from scipy.integrate import quad

import jaxvax
from jaxvax import Campaign, InputError, Model, Pulse, Reaction, Schedule, Status, Steps, barrier
from jaxvax._barrier import correct

NUMBERS = {
    "beta": 44.0,
    "mu": 1.0,
    "period": 1.1,
    "at": 0.2,
    "strength": 0.15,
    "start": 0.45,
    "length": 0.2,
    "rate": 0.3,
    "step": 0.05,
    "smooth": 0.04,
}


def vaccinated(v):
    """Every kind of number that a result can be differentiated in."""
    schedule = Schedule(
        v["period"],
        pulses=[Pulse(v["at"], v["strength"]), Pulse(0.9, 0.05)],
        campaigns=[Campaign(v["start"], v["length"], v["rate"])],
        steps=Steps(jnp.array([v["step"], 0.01])),
        rate=lambda t: v["smooth"] * (1 + jnp.sin(2 * jnp.pi * t / v["period"])),
    )
    return zoo.svir(gamma=10).with_parameters(beta=v["beta"], mu=v["mu"]), schedule


@functools.cache
def figures_and_slopes():
    guess = barrier(*vaccinated(NUMBERS))

    def figures(v):
        path = barrier(*vaccinated(v), guess=guess)
        return (jnp.array([path.action, path.dose_rate]),) * 2

    return guess, jax.jit(jax.jacrev(figures, has_aux=True))


@pytest.mark.parametrize("name", NUMBERS)
def test_gradients_equal_finite_differences(name):
    solve, step = figures_and_slopes()[1], 1e-4 * NUMBERS[name]
    up, down = (solve({**NUMBERS, name: NUMBERS[name] + h})[1] for h in (step, -step))
    np.testing.assert_allclose(solve(NUMBERS)[0][name], (up - down) / (2 * step), rtol=1e-5)


def test_second_derivatives_equal_finite_differences():
    solve = figures_and_slopes()[1]
    direction = {name: value * np.cos(3 * i) for i, (name, value) in enumerate(NUMBERS.items())}

    def along(a):
        return {name: value + a * direction[name] for name, value in NUMBERS.items()}

    exact = jax.jit(lambda: jax.jvp(lambda a: solve(along(a))[0], (0.0,), (1.0,))[1])()
    up, down = (solve(along(a))[0] for a in (2e-4, -2e-4))
    for name in NUMBERS:
        np.testing.assert_allclose(exact[name], (up[name] - down[name]) / 4e-4, rtol=1e-4)


@pytest.mark.parametrize("beta", [45.0, 54.0])
def test_a_warm_solve_in_numpy_equals_the_compiled_one(beta):
    (guess, compiled), numbers = figures_and_slopes(), {**NUMBERS, "beta": beta}
    with mock.patch.object(correct, "_in_one_loop", side_effect=AssertionError):
        path = barrier(*vaccinated(numbers), guess=guess)
    np.testing.assert_allclose([path.action, path.dose_rate], compiled(numbers)[1], rtol=1e-10)


def test_a_warm_solve_agrees_with_a_cold_one_far_from_its_guess():
    far = {**NUMBERS, "beta": 50.0, "strength": 0.3, "period": 1.15, "start": 0.5}
    cold = barrier(*vaccinated(far))
    warm = figures_and_slopes()[1](far)[1]
    np.testing.assert_allclose(warm, [cold.action, cold.dose_rate], rtol=1e-6)


@functools.cache
def sis_guess():
    return barrier(zoo.sis(2.0))


def sis_path(R):
    return barrier(zoo.sis(2.0).with_parameters(R=R), guess=sis_guess())


def test_jit_vmap_and_jacfwd_give_the_closed_form_and_one_bad_point_loses_no_other():
    traces = []

    @jax.jit
    @jax.vmap
    def solve(R):
        traces.append(R)
        return jax.jacfwd(lambda R: ((path := sis_path(R)).action, path), has_aux=True)(R)

    for R in (np.array([1.9, 2.3, 0.5]), np.array([2.2, 1.9, -1.0])):
        slopes, paths = solve(R)
        np.testing.assert_allclose(paths.action[:2], zoo.sis_action(R[:2]), rtol=1e-6)
        np.testing.assert_allclose(slopes[:2], (R[:2] - 1) / R[:2] ** 2, rtol=1e-5)
        assert (abs(paths.action[:2] - zoo.sis_action(R[:2])) <= paths.error[:2]).all()
        assert (paths.status == Status.converged).tolist() == [True, True, False]
        assert np.isnan([paths.action[2], slopes[2]]).all()
    assert len(traces) == 1


def test_the_hessian_of_an_unforced_barrier():
    def action(v):
        return barrier(zoo.sis(2.0).with_parameters(R=v[0], gamma=v[1]), guess=sis_guess()).action

    def exact(v):
        return jnp.log(v[0] / v[1]) - 1 + v[1] / v[0]

    point = jnp.array([2.5, 1.1])
    expected = jax.hessian(exact)(point)
    np.testing.assert_allclose(jax.jit(jax.hessian(action))(point), expected, rtol=1e-5)


def test_a_warm_solve_to_a_saddle_and_its_two_derivatives():
    """s is the integral of ln(a x / (1 + x^2)) between its roots, which are sqrt(a^2 - 4) apart."""
    model = zoo.one_step([0, 2.5], [1, 0, 1])
    guess = barrier(model)

    def action(a):
        return (barrier(model.with_parameters(b1=a), guess=guess).action,) * 2

    slope = jax.grad(action, has_aux=True)
    (first, value), (second, _) = jax.jit(lambda a: jax.jvp(slope, (a,), (1.0,)))(2.6)
    a, width = 2.6, np.sqrt(2.6**2 - 4)
    exact = quad(lambda x: np.log(a * x / (1 + x**2)), (a - width) / 2, (a + width) / 2)[0]
    assert value == pytest.approx(exact, rel=1e-7)
    assert (first, second) == pytest.approx((width / a, 4 / (a**2 * width)), rel=1e-4)


def test_a_guess_whose_window_is_too_short_is_inaccurate():
    """Near the threshold the path is five times as slow as the guess's."""
    assert jax.jit(lambda R: sis_path(R).status)(1.2) == "inaccurate"
    with pytest.raises(jaxvax.SolveError, match="cannot resolve this path") as error:
        sis_path(1.2)
    assert error.value.status == "inaccurate"


def test_an_orbit_past_a_period_doubling_is_unstable():
    def pulsed(strength):
        return zoo.svir(), Schedule(1.2, pulses=[Pulse(0.0, strength)])

    guess = barrier(*pulsed(0.2), tolerance=1e-5)
    assert jaxvax.states(*pulsed(0.4)).period == pytest.approx(2.4)
    with pytest.raises(jaxvax.SolveError, match="is unstable") as error:
        barrier(*pulsed(0.4), guess=guess)
    assert error.value.status == "unstable"


def test_new_parameter_values_compile_nothing():
    sis_path(2.1)
    events = []

    def listen(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        warm, cold = sis_path(2.3), barrier(zoo.sis(3.1))
        assert not [name for name in events if "compile" in name]
        jax.jit(lambda x: x + 1)(1.0)
        assert [name for name in events if "compile" in name]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose([warm.action, cold.action], zoo.sis_action(np.array([2.3, 3.1])))


def test_outside_a_trace_a_guess_still_finds_eradication():
    path = sis_path(0.8)
    assert path.status == "eradicated"
    assert path.action == 0


def test_what_a_guess_cannot_do_is_refused():
    with pytest.raises(InputError, match="needs guess="):
        jax.grad(lambda R: barrier(zoo.sis(2.0).with_parameters(R=R)).action)(2.0)
    with pytest.raises(InputError, match="other reactions"):
        barrier(zoo.svir(), guess=sis_guess())
    with pytest.raises(InputError, match="other parts"):
        barrier(zoo.sis(2.0), Schedule(1.0, pulses=[Pulse(0.0, 0.1, "u")]), guess=sis_guess())


def test_a_model_of_python_functions():
    reactions = [
        Reaction("-> I", lambda v: v.R * v.I * (1 - v.I / v.N)),
        Reaction("I ->", lambda v: v["I"]),
    ]
    path = barrier(Model(reactions, infected=["I"], parameters={"N": 100, "R": 3}))
    assert path.action == pytest.approx(zoo.sis_action(3), rel=1e-8)


def test_the_solve_and_its_gradient_lower_for_cuda_with_no_host_callback():
    traced = jax.jit(jax.value_and_grad(lambda R: sis_path(R).action)).trace(2.0)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program
    assert "callback" not in program


@pytest.mark.slow
def test_a_batch_is_sharded_over_the_local_devices():
    script = """
import jax, jaxvax, numpy as np, zoo
guess, R = jaxvax.barrier(zoo.sis(2.0)), np.linspace(1.8, 2.4, 7)
model = zoo.sis(2.0)
solve = jaxvax.batch(lambda R: jaxvax.barrier(model.with_parameters(R=R), guess=guess).action)
actions = solve(R)
assert len(actions.sharding.device_set) == 3, actions.sharding
np.testing.assert_allclose(actions, zoo.sis_action(R), rtol=1e-6)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", script]
    subprocess.run(command, env=os.environ | flags, cwd=os.path.dirname(__file__), check=True)


@pytest.mark.parametrize("width", [None, 2])
def test_batch_maps_over_pytrees(width):
    solve = jaxvax.batch(lambda v, k: {"sum": v["a"].sum() * k}, width=width)
    result = solve({"a": np.arange(10.0).reshape(5, 2)}, np.arange(5))
    assert result["sum"].tolist() == [0, 5, 18, 39, 68]
    with pytest.raises(InputError, match="leading axis"):
        solve({"a": np.ones((5, 2))}, np.arange(4))
