"""Mean times to extinction, against published values and dense matrices built here."""

import functools
import json

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import Campaign, InputError, Model, Poisson, Pulse, Schedule, SolveError, Table
from jaxvax._finite import guide, methods
from jaxvax._finite.lifetime import last_stretches, lifetime
from jaxvax._finite.process import make_process
from jaxvax._finite.regime import estimate_regime
from jaxvax._finite.sampling import solve_by_sampling

pytestmark = pytest.mark.optimised

SIS_2008 = Model(
    [
        "-> S ; (mu - u)*N",
        "S -> ; mu*S",
        "I -> ; mu*I",
        "I -> S ; (1 - mu)*I",
        "S + I -> 2 I ; 2*S*I/N",
    ],
    infected=["I"],
    controls=["u"],
    parameters={"N": 60, "mu": 0.2},
)
SVIR = Model(
    ["-> S ; N", "S -> ; S", "S + I -> 2 I ; beta*S*I/N", "I -> ; 11*I", "S -> V ; u*S"],
    infected=["I"],
    controls=["u"],
    parameters={"N": 300, "beta": 44},
)
CLOSED = Model(
    ["S + I -> 2 I ; b*S*I/N", "I -> S ; (1 + u)*I"],
    infected=["I"],
    controls=["u"],
    parameters={"N": 20, "b": 2},
)
SEASONAL = Model(
    ["S + I -> 2 I ; 2*(1 + 0.6*cos(pi*t))*terms(t)*S*I/N", "I -> S ; (1 + u)*I"],
    infected=["I"],
    controls=["u"],
    parameters={"N": 20},
    season=2,
    tables={"terms": Table([0, 1.5], [1.2, 0.5])},
)
PULSE = Schedule(1.0, pulses=[Pulse(0.0, 0.3)])
MIXED = Schedule(
    2.0, pulses=[Pulse(0.5, 0.2)], campaigns=[Campaign(1.8, 0.4, 0.5)], rate="0.1*(1 + sin(pi*t))"
)


def agrees(result, truth):
    return abs(result.mean_time - truth) < 3 * result.error < 0.2 * truth


def closed_generator(infection, recovery, size=20):
    """Of the closed SIS model, on I = 1 to size."""
    n = np.arange(1, size + 1)
    up, down = infection * n * (1 - n / size), recovery * n
    return np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)


def thinning(strength, size=20):
    n = np.arange(1, size + 1)
    return scipy.stats.binom.pmf(n[:, None], n, np.exp(-strength))


def time_of(generator):
    return -1 / np.linalg.eigvals(generator).real.max()


@functools.cache
def seasonal_time(mixed=False, frequency=0.0):
    """From the monodromy matrix of SEASONAL, under MIXED or Poisson pulses of 0.3."""
    matrix, random = np.eye(20), frequency * (thinning(0.3) - np.eye(20))
    for start, end in [(0, 0.2), (0.2, 0.5), (0.5, 1.5), (1.5, 1.8), (1.8, 2)]:

        def slope(t, y, start=start):
            u = 0.1 * (1 + np.sin(np.pi * t)) + 0.5 * (start in (0, 1.8))
            infection = 2 * (1 + 0.6 * np.cos(np.pi * t)) * (1.2 if start < 1.5 else 0.5)
            return (closed_generator(infection, 1 + mixed * u) + random) @ y.reshape(20, 20)

        matrix = thinning(0.2) @ matrix if mixed and start == 0.5 else matrix
        solution = scipy.integrate.solve_ivp(
            lambda t, y: slope(t, y).ravel(), (start, end), matrix.ravel(), rtol=1e-10, atol=1e-13
        )
        matrix = solution.y[:, -1].reshape(20, 20)
    return -2 / np.log(abs(np.linalg.eigvals(matrix)).max())


def one_step_time(infection, size):
    """The exact mean time from I = size, which is the long-run one if that is very long."""
    time, total = 0.0, 0.0
    for n in range(size, 0, -1):
        time = (1 + infection * n * (1 - n / size) * time) / n
        total += time
    return total


@pytest.mark.parametrize(
    ("model", "schedule", "size", "truth"),
    [
        (SIS_2008, None, 60, 1460.99205),
        (SIS_2008, None, 150, 1.170413e7),
        (SVIR, None, 300, 15.4317307),
        (SVIR, PULSE, 300, 9.0486),
    ],
)
def test_master_gives_the_reference_times(model, schedule, size, truth):
    result = lifetime(model, schedule, method="master", size=size)
    assert result.mean_time == pytest.approx(truth, rel=1e-5)
    assert 0 < result.error < 1e-5 * truth


def test_master_keeps_the_digits_of_a_tiny_rate():
    result = lifetime(CLOSED, size=1000)
    assert result.method == "master"
    assert result.mean_time == pytest.approx(one_step_time(2, 1000), rel=1e-8)
    assert result.mean_time > 1e80


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(b=st.floats(0.1, 3), rate=st.floats(0, 1), size=st.integers(1, 40))
def test_master_matches_a_dense_eigenvalue_above_and_below_threshold(b, rate, size):
    result = lifetime(CLOSED.with_parameters(b=b), Schedule(rate=rate), method="master", size=size)
    assert result.mean_time == pytest.approx(time_of(closed_generator(b, 1 + rate, size)), rel=1e-5)


def test_master_with_every_kind_of_forcing_is_within_its_error():
    result = lifetime(SEASONAL, MIXED, method="master")
    assert (
        abs(result.mean_time - seasonal_time(mixed=True)) < result.error < 1e-5 * result.mean_time
    )


def test_simulation_is_exact_with_every_kind_of_forcing():
    result = lifetime(SEASONAL, MIXED, method="simulate", precision=0.01)
    assert agrees(result, seasonal_time(mixed=True))


@pytest.mark.parametrize(
    ("schedule", "truth"), [(None, 15.4317307), (PULSE, 9.0486)], ids=["plain", "pulsed"]
)
def test_simulation_gives_the_reference_times(schedule, truth):
    assert agrees(lifetime(SVIR, schedule, method="simulate"), truth)


def test_simulation_gives_the_long_run_rate_below_threshold():
    result = lifetime(CLOSED.with_parameters(b=0.7), method="simulate")
    assert agrees(result, time_of(closed_generator(0.7, 1)))
    assert "not endemic" in result.warnings[0]


def test_the_seed_fixes_the_result():
    first, again, other = (lifetime(CLOSED, method="simulate", seed=s) for s in (1, 1, 2))
    assert first == again
    assert first.mean_time != other.mean_time


@pytest.mark.parametrize(("method", "size"), [("simulate", 10), ("rare", 25)])
@pytest.mark.slow
def test_error_bars_cover_the_truth_and_are_not_padded(method, size, monkeypatch):
    # The layout and the path are the same for every seed, and cost more than the runs do.
    process = make_process(CLOSED, None, size)
    path = guide._optimal_path(process)
    monkeypatch.setattr(guide, "_optimal_path", lambda _: path)
    runs = [solve_by_sampling(process, method, 0.1, seed, 1.0) for seed in range(25)]
    truth = time_of(closed_generator(2, 1, size))
    scores = np.array([(1 / (run.rate * truth) - 1) / run.relative_error for run in runs])
    assert (abs(scores) < 1.96).sum() >= 21
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.45


@pytest.mark.parametrize(
    ("model", "schedule"),
    [(CLOSED, None), (SEASONAL, None), (CLOSED, Schedule(8.0, pulses=[Pulse(0.0, 1.0)]))],
    ids=["unforced", "seasonal", "pulsed"],
)
def test_the_slope_of_the_log_time_is_the_action(model, schedule):
    sizes = np.array([100, 150, 200])
    times = [lifetime(model, schedule, size=n, precision=1e-4).mean_time for n in sizes]
    slope = np.linalg.solve(np.column_stack([sizes, np.log(sizes), sizes**0]), np.log(times))[0]
    assert slope == pytest.approx(jaxvax.barrier(model, schedule).action, rel=0.01)


@pytest.mark.slow
def test_the_optimum_ends_the_disease_sooner_than_a_constant_rate():
    best = jaxvax.optimize(CLOSED, jaxvax.Budget(period=4.0, mean_rate=0.2), starts=1, brief=True)
    steady = Schedule(rate=best.mean_rate)
    optimal, constant = (lifetime(CLOSED, s, size=100) for s in (best.schedule, steady))
    assert optimal.mean_time < 0.8 * constant.mean_time


def test_instant_poisson_pulses():
    schedule = Schedule(poisson=Poisson(0.8, 0.3))
    truth = time_of(closed_generator(2, 1) + 0.8 * (thinning(0.3) - np.eye(20)))
    assert lifetime(CLOSED, schedule, method="master").mean_time == pytest.approx(truth, rel=1e-5)
    assert agrees(lifetime(CLOSED, schedule, method="simulate", precision=0.01), truth)


def test_instant_poisson_pulses_with_seasons():
    result = lifetime(SEASONAL, Schedule(poisson=Poisson(0.5, 0.3)), precision=1e-3)
    assert result.method == "master"
    assert result.mean_time == pytest.approx(seasonal_time(frequency=0.5), rel=1e-3)


def test_queued_poisson_pulses():
    schedule = Schedule(poisson=Poisson(0.2, 0.3))
    exact = lifetime(SIS_2008, schedule, method="master", size=30).mean_time
    assert agrees(lifetime(SIS_2008, schedule, method="simulate", size=30, precision=0.01), exact)
    assert exact < lifetime(SIS_2008, size=30).mean_time / 2


@pytest.mark.slow
def test_several_infected_classes():
    lines = ["S -> E ; 2*S*(E + I)/N", "E -> I ; 2*E", "I -> S ; 2*I"]
    model = Model(lines, infected=["E", "I"], parameters={"N": 20})
    exact = lifetime(model, method="master").mean_time
    assert agrees(lifetime(model, method="simulate"), exact)


def test_rare_reaches_a_time_beyond_simulation():
    """Rounding redraws the runs, so one in four may miss. Their mean may not."""
    runs = [lifetime(CLOSED, method="rare", size=120, seed=seed) for seed in range(4)]
    error, truth = np.linalg.norm([run.error for run in runs]) / 4, one_step_time(2, 120)
    assert abs(np.mean([run.mean_time for run in runs]) - truth) < 3 * error < 0.1 * truth
    assert sum(agrees(run, truth) for run in runs) >= 3


def test_rare_with_pulses():
    exact = lifetime(CLOSED, PULSE, method="master", size=120).mean_time
    assert agrees(lifetime(CLOSED, PULSE, method="rare", size=120), exact)


def test_rare_needs_no_path(monkeypatch):
    monkeypatch.setattr(guide, "_optimal_path", lambda process: None)
    assert agrees(lifetime(CLOSED, method="rare", size=100), one_step_time(2, 100))


@pytest.mark.parametrize(("size", "method"), [(12, "simulate"), (60, "rare")])
def test_auto_simulates_when_the_master_equation_is_too_large(monkeypatch, size, method):
    monkeypatch.setattr("jaxvax._finite.master.MAX_STATES", (8,))
    result = lifetime(CLOSED, size=size)
    assert result.method == method
    assert agrees(result, time_of(closed_generator(2, 1, size)))


def test_critical_size_with_and_without_a_schedule():
    result = lifetime(CLOSED, Schedule(rate=0.25), horizon=1000)
    for size, recovery in [(result.critical_size, 1.25), (result.unvaccinated_critical_size, 1)]:
        below, at = (time_of(closed_generator(2, recovery, n)) for n in (size - 1, size))
        assert below < 1000 <= at


def test_critical_size_by_simulation():
    exact = lifetime(CLOSED, horizon=30).critical_size
    assert abs(lifetime(CLOSED, horizon=30, method="simulate").critical_size - exact) <= 1


def test_no_critical_size_once_the_schedule_eradicates():
    result = lifetime(CLOSED, Schedule(rate=2.0), horizon=100)
    assert result.critical_size is None
    assert result.unvaccinated_critical_size > 20
    assert "No population" in result.warnings[-1]


def test_the_formula_is_within_its_error_and_has_no_limit_on_size():
    result = lifetime(CLOSED, method="asymptotic", size=400)
    assert abs(result.mean_time - one_step_time(2, 400)) < result.error < 0.05 * result.mean_time
    huge = lifetime(CLOSED, size=1e6)
    exact = 1e6 * (np.log(2) - 0.5) + np.log(2 * np.sqrt(2 * np.pi / 1e6))
    assert (huge.method, huge.to_dict()["mean_time"]) == ("asymptotic", None)
    assert huge.log_mean_time == pytest.approx(exact, abs=0.01)
    assert "never, in practice" in repr(huge)
    with pytest.raises(SolveError, match=r"too small for the formula.*'master'"):
        lifetime(CLOSED, method="asymptotic", size=3)


def test_auto_takes_the_formula_only_where_it_meets_the_precision():
    assert lifetime(CLOSED, size=400, precision=0.1).method == "asymptotic"
    assert lifetime(CLOSED, size=400, precision=1e-4).method == "master"


def test_critical_size_from_the_formula():
    found = lifetime(CLOSED, method="asymptotic", size=400, horizon=one_step_time(2, 300))
    assert abs(found.critical_size - 300) <= 1


def test_the_critical_size_starts_from_the_formula(monkeypatch):
    sizes, solve = [], methods.solve_by_sampling

    def spy(process, *options):
        sizes.append(process.size)
        return solve(process, *options)

    monkeypatch.setattr(methods, "solve_by_sampling", spy)
    found = lifetime(CLOSED, method="rare", horizon=one_step_time(2, 60), precision=0.1)
    assert abs(found.critical_size - 60) <= 2
    assert all(abs(size - 60) <= 4 for size in sizes[1:])


@pytest.mark.parametrize(("size", "name"), [(5, "common"), (100, "rare"), (1e5, "remote")])
def test_the_regime_is_estimated_within_a_factor_of_three(size, name):
    regime = estimate_regime(CLOSED.with_parameters(N=size), None)
    assert regime.name == name
    assert 1 / 3 < regime.barrier / (size * (np.log(2) - 0.5)) < 3
    assert estimate_regime(CLOSED, Schedule(rate=2.0)) is None


def test_pair_rates_are_the_chain_as_written_at_any_size():
    lines = ["-> X ; 3*X", "X -> ; X", "2 X -> X ; X*(X - 1)/N"]
    model = Model(lines, infected=["X"], parameters={"N": 1000})

    def exact(size):
        n = np.arange(1, 121)
        up, down = 3.0 * n * (n < 120), n + n * (n - 1) / size
        return time_of(np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down))

    result = lifetime(model, size=5, horizon=1000)
    assert result.mean_time == pytest.approx(exact(5), rel=1e-5)
    assert exact(result.critical_size - 1) < 1000 <= exact(result.critical_size)


def test_imports_give_the_exact_stationary_distribution():
    lines = ["S + I -> 2 I ; 1.2*S*I/N", "I -> S ; I", "S -> I ; 0.01*S"]
    model, n = Model(lines, infected=["I"], parameters={"N": 20}), np.arange(20)
    weights = np.cumprod(np.append(1, (1.2 * n / 20 + 0.01) * (20 - n) / (n + 1)))
    free, fade_outs = weights[:2] / weights.sum()
    exact, sampled = (lifetime(model, method=name) for name in ("master", "simulate"))
    assert (exact.free_share, exact.fade_outs) == pytest.approx((free, fade_outs), rel=1e-5)
    assert abs(sampled.free_share - free) < 3 * sampled.free_share_error < 0.1 * free
    assert abs(sampled.fade_outs - fade_outs) < 3 * sampled.fade_outs_error < 0.1 * fade_outs
    with pytest.raises(InputError, match="no imports"):
        lifetime(model, method="asymptotic")


def test_the_result_as_json_and_text():
    result = lifetime(CLOSED)
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert result.status == values["status"] == "converged"
    assert (values["mean_time"], values["method"]) == (result.mean_time, "master")
    assert (values["size"], values["critical_size"]) == (20, None)
    assert f"{result.mean_time:.6g}" in repr(result)


def test_last_stretches_follow_the_time_reversed_chain():
    # A one-step chain is reversible, so looking back from extinction it starts at I = 1 and
    # moves as the chain conditioned on survival.
    found = last_stretches(CLOSED, duration=2.0, count=600, points=21)
    infected = 20 * found.x[..., found.species.index("I")]
    assert infected.shape == found.t.shape == (600, 21)
    assert (infected[:, -1] == 0).all()
    assert (infected[:, :-1] >= 1).all()
    assert found.x.sum(axis=2) == pytest.approx(1)
    generator = closed_generator(2, 1)
    values, vectors = np.linalg.eig(generator)
    lag = (found.t[:, -1] - found.t[:, 0]).mean()
    chance = vectors[:, values.real.argmax()].real * scipy.linalg.expm(generator * lag)[0]
    expected = chance @ np.arange(1, 21) / chance.sum()
    assert abs(infected[:, 0].mean() - expected) < 3 * scipy.stats.sem(infected[:, 0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CLOSED, {"method": "mastre"}, "Did you mean 'master'"),
        (CLOSED, {"size": -3}, "size must be a positive"),
        (CLOSED, {"size": 0.2}, "size must be from 1"),
        (CLOSED, {"horizon": float("nan")}, "horizon must be a positive"),
        (CLOSED, {"seed": -1}, "seed must be a whole"),
        (CLOSED, {"precision": 5}, "precision is a relative"),
        (SVIR, {"method": "master", "size": 1e7}, "1,000,000 states.*'simulate'"),
        (SIS_2008, {"schedule": Schedule(poisson=Poisson(1, 0.3))}, "queue grows"),
        (CLOSED, {"schedule": Poisson(1, 0.3)}, "must be a Schedule"),
        (SIS_2008, {"schedule": PULSE}, "lowers a rate"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        lifetime(model, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "simulate", "size": 200, "effort": 0.005}, "no extinction was seen.*'rare'"),
        ({"method": "simulate", "size": 1e9, "effort": 0.001}, "allowance.*smaller size"),
        ({"method": "master", "size": 5000}, "beyond 1e280.*barrier"),
    ],
)
def test_an_unsolved_problem_gives_no_number(options, message):
    with pytest.raises(SolveError, match=message):
        lifetime(CLOSED, **options)
