"""A wrong type in any argument is an `InputError`, never a bare exception."""

import jax
import numpy as np
import pytest
import surface
import zoo

import jaxvax
from jaxvax import Budget, InputError, Model

SIS = {
    "reactions": ["S + I -> 2 I ; (2 - u)*S*I/N", "I -> S ; I"],
    "infected": ["I"],
    "parameters": {"N": 50},
    "controls": ["u"],
}
MODEL = {"model": zoo.sis(2.0)}
STATE = {**MODEL, "x": [0.5, 0.5], "p": [0.0, 0.0]}
CALLS = {
    Model: SIS,
    jaxvax.Reaction: {"equation": "I -> S", "rate": "I"},
    jaxvax.Table: {"times": [0, 1], "values": [1, 2]},
    Budget: {"dose_rate": 0.1},
    jaxvax.Robust: {"parameters": [{"R": 2}]},
    jaxvax.hamiltonian: STATE,
    jaxvax.flow: {**STATE, "ts": [0.0, 1.0]},
    jaxvax.Schedule: {"period": 1.0},
    jaxvax.Steps: {"rates": [1, 2]},
    jaxvax.Gaussian: {"mean": 1, "intensity": 1},
    jaxvax.Constraint: {"name": "a", "function": min, "limit": 1},
    jaxvax.batch: {"function": min},
    jaxvax.states: MODEL,
    jaxvax.barrier: MODEL,
    jaxvax.optimize: {**MODEL, "budget": Budget(period=1, mean_rate=0.1)},
    jaxvax.descent: {**MODEL, "budget": Budget(period=1, mean_rate=0.1)},
    jaxvax.response: MODEL,
    jaxvax.extinction_factor: {**MODEL, "noise": jaxvax.Poisson(1, 0.1)},
    jaxvax.lifetime: MODEL,
    jaxvax.last_stretches: MODEL,
    jaxvax.load_result: {"path": "absent.nc"},
    jaxvax.load: {"path": zoo.EXAMPLES / "svir.toml"},
}
WRONG = [object(), [object()], {"u": object()}, {1: 2}, [[1, 2], [3]], 1j, b"x"]


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_wrong_types_are_refused(function):
    names = [name for name, kind, _ in surface.arguments(function) if not kind.startswith("VAR")]
    for name in names:
        for value in WRONG:
            with pytest.raises(InputError):
                made = function(**{**CALLS[function], name: value})
                if name == "rate" and isinstance(made, jaxvax.Schedule):
                    jaxvax.states(MODEL["model"], made)  # Only a model knows its controls.


@pytest.mark.parametrize("value", WRONG, ids=range(len(WRONG)))
def test_the_parts_of_a_schedule_take_only_numbers(value):
    with pytest.raises(InputError, match="expected a number"):
        jaxvax.Pulse(value, 1.0)


def test_the_message_names_the_argument_and_its_type():
    with pytest.raises(InputError, match=r"initial must be a mapping by name or None, not \[49, 1"):
        Model(**SIS, initial=[49, 1])
    with pytest.raises(InputError, match=r"parameters\.N must be a number or text, not None"):
        Model(**SIS).with_parameters(N=None)


def test_arrays_serve_as_numbers_and_lists():
    budget = Budget(period=np.array([1, 2]), dose_rate=np.float32(1), blackout=np.ones((1, 2)))
    assert budget.period == (1, 2)


def test_a_budget_takes_traced_numbers():
    def stock(dose_rate):
        budget = Budget(period=2 * dose_rate, dose_rate=dose_rate, max_rate={"u": dose_rate})
        return budget.dose_rate * budget.period

    assert jax.jit(jax.grad(stock))(3.0) == 12


def test_single_precision_is_named():
    with jax.enable_x64(False), pytest.raises(InputError, match="needs float64"):
        jaxvax.load(zoo.EXAMPLES / "svir.toml")
