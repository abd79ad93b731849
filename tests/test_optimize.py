"""`optimize` on the SVIR model of the 2010 paper, against an independent solver's values."""

import functools

import numpy as np
import pytest
import zoo
from replay import replay

from jaxvax import Budget, Constraint, Family, Pulse, Schedule, barrier, optimize, response

PULSE_DOSE = 0.0241368191


@functools.cache
def flat_start(**budget):
    return optimize(zoo.svir(), Budget(**budget), starts=1)


def test_a_flat_start_finds_the_pulse_at_equal_doses():
    best = flat_start(period=1.2, dose_rate=PULSE_DOSE)
    assert best.status == "converged"
    assert best.starts["flat start"] <= 1.3566978901e-4 * (1 + 1e-5)
    assert best.gap < 1e-4
    assert best.pulse_action == pytest.approx(1.3566978901e-4, rel=1e-7)
    assert best.unvaccinated == pytest.approx(2.4555231929e-4, rel=1e-7)
    assert best.action < best.constant_action < best.unvaccinated
    assert best.dose_rate == pytest.approx(PULSE_DOSE, rel=1e-6)
    assert replay(zoo.svir(), best.schedule, best.path.x[0]).doses <= PULSE_DOSE * (1 + 1e-8)


def test_barrier_gives_the_actions_of_the_schedule_and_of_the_plan_again():
    best = flat_start(period=1.2, dose_rate=PULSE_DOSE)
    assert barrier(zoo.svir(), best.schedule).action == pytest.approx(best.action, rel=1e-8)
    assert barrier(zoo.svir(), best.plan).action == pytest.approx(best.plan_action, rel=1e-8)
    assert len(best.plan.pulses) + len(best.plan.campaigns) == 1
    assert best.plan_action == pytest.approx(best.action, rel=1e-3)


@pytest.mark.slow
def test_at_equal_mean_rate_the_optimum_beats_the_pulse_and_the_constant_rate():
    best = flat_start(period=0.7, mean_rate=0.44)
    assert best.action <= 2.84891e-5
    assert best.gap < 1e-4
    assert best.pulse_action == pytest.approx(2.8977807793e-5, rel=1e-7)
    assert best.constant_action == pytest.approx(3.1131662e-5, rel=2e-7)
    gain, rate = best.certificate.gain[0] / best.certificate.level, best.certificate.rate[0]
    assert gain.max() < 1 + 1e-4
    assert gain[rate > 0].min() > 1 - 1e-4


def test_a_cap_gives_the_rectangular_campaign():
    best = flat_start(period=1.2, mean_rate=0.04, max_rate=0.3)
    assert best.action <= 1.378553e-4
    assert best.pulse_action is None
    (campaign,) = best.schedule.campaigns
    assert (campaign.rate, campaign.length) == pytest.approx((0.3, 0.16), rel=1e-6)


def test_a_small_capped_budget_gives_the_width_of_linear_theory():
    budget = Budget(period=1.2, dose_rate=1e-4, max_rate=0.3)
    (campaign,) = optimize(zoo.svir(), budget, starts=1, brief=True).schedule.campaigns
    assert campaign.length == pytest.approx(1e-4 * 1.2 / (0.3 * 51 / 80), rel=1e-3)


@pytest.mark.slow
def test_newborn_vaccination_keeps_the_cap_that_the_model_implies():
    text = "-> S ; 1 - u \n S -> ; S \n S + I -> 2 I ; 80*S*I \n I -> ; 51*I"
    budget = Budget(period=1.2, dose_rate=0.05)
    best = optimize(zoo.fractions(text, controls=["u"]), budget, starts=1, brief=True)
    assert best.action <= 7.13039e-5
    assert best.gap < 1e-4
    assert [campaign.rate for campaign in best.schedule.campaigns] == [pytest.approx(1.0)]


def test_a_stock_limit_moves_the_period_to_the_resonance_and_leaves_vaccine_unused():
    budget = Budget(period=(0.3, 5.0), dose_rate=1e-4, max_stock=1e-4)
    best = optimize(zoo.svir(), budget, starts=1, brief=True)
    assert best.schedule.period == pytest.approx(1.178, abs=0.01)
    assert best.dose_rate * best.schedule.period == pytest.approx(1e-4, rel=1e-6)
    assert any("max_stock" in warning for warning in best.warnings)
    slope = response(zoo.svir(), float(best.schedule.period)).slope
    assert best.shadow_prices["max_stock"] * best.schedule.period == pytest.approx(-slope, rel=0.02)


@pytest.mark.slow
def test_with_seasons_it_finds_the_helpful_phase_and_never_does_harm():
    model = zoo.seasonal(0.02)
    best = optimize(model, Budget(mean_rate=0.01), starts=1, brief=True)
    assert best.action <= 1.5532639056e-4
    assert best.certificate.t[np.nanargmax(best.certificate.gain[0])] == pytest.approx(
        0.26, abs=0.03
    )
    barred = optimize(model, Budget(mean_rate=0.01, blackout=[(0.9, 0.6)]), starts=1, brief=True)
    assert barred.action <= 1.6742249455e-4 * (1 + 1e-8)
    assert barred.mean_rate == 0
    assert any("budget is spent" in warning for warning in barred.warnings)


@pytest.mark.parametrize(
    ("beta", "budget", "rate"),
    [
        (80, {"mean_rate": 0.6}, 29 / 51),
        (80, {"dose_rate": 0.5}, 29 / 51),
        (51, {"mean_rate": 1}, 0),
    ],
)
def test_eradication_is_a_result(beta, budget, rate):
    best = optimize(zoo.svir(beta=beta), Budget(period=1.2, **budget), brief=True)
    assert (best.status, best.action) == ("eradicated", 0)
    assert rate <= best.mean_rate <= rate * 1.002
    assert barrier(zoo.svir(beta=beta), best.schedule).status == "eradicated"


@pytest.mark.slow
def test_a_limit_on_prevalence_holds_and_has_its_price():
    def solve(limit):
        budget = Budget(period=1.2, dose_rate=0.024, max_prevalence=limit)
        return optimize(zoo.svir(), budget, starts=1, brief=True)

    best = solve(0.0085)
    measured = replay(zoo.svir(), best.schedule, best.path.x[0])
    assert 0.0085 * (1 - 1e-4) < measured.peak <= 0.0085 * (1 + 1e-8)
    assert measured.doses <= 0.024 * (1 + 1e-8)
    saved = (solve(0.00846).action - solve(0.00854).action) / 8e-5
    assert best.shadow_prices["max_prevalence"] == pytest.approx(saved, rel=0.01)


class PulseAndRate(Family):
    def bounds(self, period):
        return (0.0, 0.0, 0.0), (period, 0.2, 0.2)

    def schedule(self, values, period):
        return Schedule(period, pulses=[Pulse(*values[:2])], rate=values[2])


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, PulseAndRate()], ids=["free", "family"])
def test_a_curved_constraint_converges(family):
    def swing(_, orbit):
        return orbit.mean((orbit.x["I"] / orbit.mean(orbit.x["I"]) - 1) ** 2)

    options = {"constraints": [Constraint("swing", swing, limit=0.005)], "family": family}
    best = optimize(zoo.svir(), Budget(period=1.2, dose_rate=0.024), brief=True, **options)
    assert best.status == "converged"
    assert best.gap < 1e-4
    assert list(best.starts.values()) == pytest.approx([best.action] * 3, rel=1e-5)
