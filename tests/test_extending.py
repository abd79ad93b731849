"""A user's constraint, objective and family: the manual's examples, checked independently."""

import functools
import types

import numpy as np
import pytest
import scipy.integrate
from manual import ROOT, run_page
from replay import rate_of

import jaxvax
from jaxvax import Constraint, InputError, Schedule


@functools.cache
def page():
    return types.SimpleNamespace(**run_page(ROOT / "docs" / "extending.md"))


def prevalence(schedule):
    """I/N over the last period of a long run of the page's SIS model."""
    table, t = schedule.to_dict(), np.linspace(36, 40, 8000, endpoint=False)

    def drift(time, i):
        return i * (2 * (1 - i) - 1 - rate_of(table, np.array(time)))

    return scipy.integrate.solve_ivp(drift, (0, 40), [0.35], t_eval=t, max_step=4e-3, rtol=1e-8).y


def test_a_constraint_binds():
    assert prevalence(page().best.schedule).std() == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
def test_a_constraint_has_its_price():
    def solve(limit):
        constraints = [Constraint("swing", page().swing, limit=limit)]
        options = {"constraints": constraints, "starts": 1, "brief": True}
        return jaxvax.optimize(page().model, page().budget, **options)

    saved = (solve(0.0024).action - solve(0.0026).action) / 2e-4
    assert page().best.shadow_prices["swing"] == pytest.approx(saved, rel=0.02)


def test_an_objective_is_lower_at_its_own_optimum():
    def burdened(best):
        return best.action + 2 * prevalence(best.schedule).mean()

    assert burdened(page().gentle) < burdened(page().best)


def test_the_best_of_a_family_is_its_deepest_wave():
    def action(depth):
        schedule = Schedule(4.0, rate=f"0.3*(1 + {depth}*cos(pi*t/2))")
        return jaxvax.barrier(page().model, schedule).action

    assert page().wave.action == pytest.approx(action(1.0), rel=1e-6)
    assert action(1.0) < action(0.9) < action(0.0)


def test_a_family_takes_no_cap():
    with pytest.raises(InputError, match="max_rate cannot apply"):
        jaxvax.optimize(page().model, page().budget, family=page().Wave())
