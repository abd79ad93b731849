"""Which of Optax's optimisers are taken, and that the others are refused before any work."""

import optax
import pytest
from command_line import SIS

import jaxvax

NEVER = {
    "lookahead": optax.lookahead(optax.adam(0.05), 5, 0.5),
    "sophia": optax.contrib.sophia(0.05),
}
NEED_VALUES = {"lbfgs": optax.lbfgs(), "polyak_sgd": optax.polyak_sgd()}


@pytest.mark.parametrize("name", NEVER)
@pytest.mark.parametrize("search", [jaxvax.optimize, jaxvax.descent])
def test_one_that_needs_more_than_the_objective_is_refused(search, name):
    study = jaxvax.load(SIS)
    with pytest.raises(jaxvax.InputError, match="needs more than it is given"):
        search(study.model, study.budget, optimizer=NEVER[name])


@pytest.mark.parametrize("name", NEED_VALUES)
def test_one_that_needs_the_objective_also_serves_a_deadline(name):
    study = jaxvax.load(SIS, ["initial.I=3", "budget.period="])
    problem = {"model": study.model, "budget": study.budget, "deadline": 4.0, "cells": 4}
    start = jaxvax.descent(**problem, optimizer=NEED_VALUES[name])
    assert start.solve(steps=30).probability > 1.05 * start.probability
