"""Each kind of model that `barrier` takes with no guess, and each that it must refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from zoo import CASES, EXAMPLES, case, fractions, one_step, seasonal, seir, sis, sis_action, svir

import jaxvax
from jaxvax import Campaign, InputError, Model, Pulse, Reaction, Schedule, SolveError, barrier
from jaxvax._attractors.survey import survey
from jaxvax._barrier import hopping, search
from jaxvax._dynamics import hamiltonian
from jaxvax._dynamics.mesh import check_size
from jaxvax._limits import MAX_REACTIONS, MAX_SPECIES
from jaxvax._model.drive import make_drive
from jaxvax._model.reduction import reduce_model

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=8)
MEASLES = {"mu": 0.02, "gamma": 73, "beta": 1241.34}


def close_to(expected, rel=1e-7):
    return pytest.approx(float(expected), rel=rel, abs=0)


def one_step_action(births, deaths, low, high):
    ratio = lambda x: np.polyval(births[::-1], x) / np.polyval(deaths[::-1], x)  # noqa: E731
    return quad(lambda x: np.log(ratio(x)), low, high, epsabs=1e-14)[0]


def master_slope(model, sizes, schedule=None):
    """s from ln(mean time) = N s + a ln N + b."""
    times = [jaxvax.lifetime(model, schedule, method="master", size=n).mean_time for n in sizes]
    return np.linalg.solve(np.column_stack([sizes, np.log(sizes), [1, 1, 1]]), np.log(times))[0]


@pytest.mark.parametrize(
    "path", sorted((CASES.parent / "release_1").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_examples_are_those_whose_barriers_are_tested(path):
    """`test_release.py` solves them, so the same reactions and numbers need no second solve."""
    new, old = (jaxvax.load(p).model for p in (EXAMPLES / path.name, path))
    assert (new._network, new.parameters) == (old._network, old.parameters)


def test_sir_near_threshold_is_logistic():
    """With e = R0 - 1 small, s tends to e^2 mu/(2 (mu + gamma))."""
    assert barrier(svir(1, 1, 2.002)).action == close_to(1e-6 / 4, rel=5e-3)


@pytest.mark.parametrize("unit", [365, 365.25, 52, 12, 8760])
def test_measles_in_days_and_other_units(unit):
    rates = {name: rate / unit for name, rate in MEASLES.items()}
    assert barrier(svir(**rates)).action == close_to(1.9726882e-6)


def test_r0_of_50_in_any_unit_of_time():
    assert barrier(svir(1, 99, 5000)).action == close_to(barrier(svir(1e-3, 0.099, 5)).action)


@pytest.mark.slow
def test_a_disease_that_swings_fifty_radians_in_a_damping_time():
    """Shifting its swings changes the action by about 1e-6, so a careless solve is that far off."""
    slow, fast = (barrier(svir(4e-4 * pace, pace, 2.5 * pace)) for pace in (1, 365))
    assert slow.action == close_to(fast.action, rel=3e-8)
    assert slow.error < 1e-8 * slow.action


def test_a_short_latency_tends_to_sir():
    """The difference is of first order in the latent period, so it extrapolates to 0."""
    assert barrier(seir(1, 1e8, 10, 44)).action == close_to(1.3739647857e-2, rel=1e-5)
    slow, fast = (barrier(seir(1, sigma, 10, 44)).action for sigma in (1000, 2000))
    assert 2 * fast - slow == close_to(1.3739647857e-2, rel=3e-4)


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_a_species_on_its_own_scale(size):
    """A bystander that the infected read, and that is far too numerous to fluctuate."""
    text = ["-> I ; 2*I*(1 - I/hosts)*W/size", "I -> ; I", "-> W ; size", "W -> ; W"]
    values = {"N": size, "hosts": 1e3, "size": 1e12}
    model = Model(text, infected=["I"], parameters=values)
    assert barrier(model).barrier == close_to(1e3 * sis_action(2), rel=1e-6)


def test_a_closed_population_takes_its_total_from_the_initial_counts():
    text = "S + I -> 2 I ; 4*S*I \n I -> S ; I"
    path = barrier(fractions(text, initial={"S": "0.49*N", "I": "0.01*N"}))
    assert path.action == close_to(sis_action(2) / 2)


def sirs(waning):
    return fractions("S -> I ; 4*S*I \n I -> R ; I \n R -> S ; waning*R", waning=waning)


def test_a_single_outbreak_is_eradication():
    path = barrier(sirs(0))
    assert (path.status, path.r0) == ("eradicated", pytest.approx(4))


def test_waning_immunity_agrees_with_the_master_equation():
    model = sirs(2)
    assert barrier(model).action == close_to(master_slope(model, [40, 60, 80]), rel=0.01)


def test_nonlinear_incidence_in_a_python_function():
    infection = Reaction("-> I", lambda v: 5 * jnp.tanh(v.I) * (1 - v.I))
    model = Model([infection, "I -> ; I"], infected=["I"], parameters={"N": 1}, units="fractions")
    path = barrier(model)
    expected = quad(lambda x: np.log(5 * np.tanh(x) * (1 - x) / x), 0, path.endemic["I"])[0]
    assert path.action == close_to(expected)


def test_treatment_and_less_contact():
    path = barrier(sis(4), Schedule(rate={"u": 0.5, "v": 1}))
    assert path.action == close_to(sis_action(2))
    assert path.dose_rate == pytest.approx(0.5 * 0.5 + 1 * 0.25)


def test_pulses_of_treatment_agree_with_the_master_equation():
    schedule = Schedule(3, pulses=[Pulse(1, 1.5, "u")])
    expected = master_slope(sis(3), [100, 150, 200], schedule)
    assert barrier(sis(3), schedule).action == close_to(expected, rel=0.01)


def test_less_contact_is_capped():
    with pytest.raises(InputError, match="Keep within v <= 4"):
        barrier(sis(4), Schedule(1, campaigns=[Campaign(0, 0.1, 5, "v")]))


def test_one_control_in_several_reactions():
    text = """
        -> A ; 3*(0.5 - A)*(A + B)
        -> B ; 3*(0.5 - B)*(A + B)
        A -> ; (1 + u)*A
        B -> ; (1 + u)*B
    """
    path = barrier(fractions(text, "A B", controls=["u"], doses={"u": "A + B"}), Schedule(rate=0.5))
    assert (path.action, path.dose_rate) == (close_to(sis_action(2)), close_to(0.25))


def test_terms_as_a_formula_a_table_and_a_campaign():
    text = "S + I -> 2 I ; {}*S*I \n I -> S ; I"
    formula = text.format("where(mod(t, 4) < 1, 1, 3)")
    table = {"terms": jaxvax.Table([0, 1], [1, 3])}
    expected = barrier(sis(3), Schedule(4, campaigns=[Campaign(2.5, 1, 2, "v")])).action
    assert barrier(fractions(formula, season=4, breaks=[0, 1])).action == close_to(expected)
    tabled = fractions(text.format("terms(t)"), season=4, tables=table)
    assert barrier(tabled).action == close_to(expected)
    assert barrier(fractions(formula, season=4)).action == close_to(expected)


def test_a_period_of_two_seasons():
    twice = Schedule(2, pulses=[Pulse(0.25, 0.01), Pulse(1.25, 0.01)])
    assert barrier(seasonal(0.02), twice).action == close_to(1.5532639056e-4)


def strobe(beta, mu, gamma, period, start, strength=0.0, turns=150):
    """SciPy's ln I once a period, in the long run."""

    def drift(t, y):
        return [mu - (mu + beta(t) * np.exp(y[1])) * y[0], beta(t) * y[0] - mu - gamma]

    y, levels = np.array([start[0], np.log(start[1])]), []
    for _ in range(turns):
        y = solve_ivp(drift, (0, period), y, "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
        y[0] *= np.exp(-strength)
        levels.append(y[1])
    return np.array(levels)


def repeats_after(levels):
    return next((k for k in range(1, 9) if np.ptp(levels[-4 * k :: k]) < 1e-2), None)


@pytest.mark.parametrize(("strength", "periods"), [(0.2, 1), (0.4, 2)])
def test_strong_pulses_double_the_period(strength, periods):
    assert repeats_after(strobe(lambda t: 80, 1, 50, 1.2, (0.6, 0.01), strength)) == periods
    schedule = Schedule(1.2, pulses=[Pulse(0, strength)])
    assert jaxvax.states(svir(), schedule).period == pytest.approx(1.2 * periods)
    path = barrier(svir(), schedule)
    assert any("repeats every 2 periods" in text for text in path.warnings) == (periods == 2)
    doubled = Schedule(2.4, pulses=[Pulse(0.5, strength), Pulse(1.7, strength)])
    assert barrier(svir(), doubled).action == close_to(path.action)


def test_initial_counts_choose_among_attractors():
    model = jaxvax.load(EXAMPLES / "measles.toml").model
    (other,) = survey(model, make_drive(model, None)).others
    system, new_year = other.system, other.clock_at(np.array([1 - other.mesh.start]))
    counts = system.expand(system.to_x(other.sample(new_year)))[:, 0] * model.parameters["N"]
    initial = {f"initial.{name}": count for name, count in zip(model.species, counts, strict=True)}
    chosen = jaxvax.states(jaxvax.load(EXAMPLES / "measles.toml", initial).model)
    assert chosen.period == 3
    assert "which [initial] leads to; there is also period 2" in chosen.warnings[0]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def seasonal_sir(r0, mu, e, year):
    return seasonal(e, mu, 1 - mu, r0, year)


@pytest.mark.parametrize(
    ("values", "action"),
    [
        ((1.976175, 0.009444292, 0.16739969, 22.350251), 4.356699e-5),
        slow((3.4406641, 0.0055094986, 0.25646014, 24.575406), 5.703344e-6),
        slow((1.7543674, 0.0017603266, 0.0076746574, 67.739043), 3.202386e-6),
        ((5.1378472825, 0.00420902718, 0.1161189674, 38.20018447), 2.595684e-5),
    ],
    ids=["annual", "biennial", "barely damped", "rebound"],
)
def test_the_least_path_may_take_one_more_outbreak(values, action):
    path = barrier(seasonal_sir(*values))
    assert path.action == close_to(action, 2e-6)
    assert any("upper bound" in warning for warning in path.warnings)


def test_without_hops_the_search_ends_on_a_higher_path_that_goes_straight_down(monkeypatch):
    monkeypatch.setattr(search, "hopped", lambda path, *_: [path])
    path = barrier(seasonal_sir(1.976175, 0.009444292, 0.16739969, 22.350251), tolerance=1e-5)
    assert path.action == close_to(4.5428e-5, 3e-4)


def test_a_hop_that_outgrows_the_mesh_does_not_end_the_search(monkeypatch):
    def too_large(*_):
        yield check_size(np.inf)

    monkeypatch.setattr(hopping, "with_more_outbreaks", too_large)
    path = barrier(seasonal_sir(1.976175, 0.009444292, 0.16739969, 22.350251))
    assert path.action == close_to(4.356699e-5, 2e-6)
    assert any("upper bound" in warning for warning in path.warnings)


@pytest.mark.slow
def test_two_rebounds_under_resonant_pulses():
    """The value was also reached by carrying over the path of a model with 1% more transmission.

    The path with two outbreaks fewer has 7.96285e-7.
    """
    text = "-> S ; mu\nS -> ; (mu + u)*S\nS + I -> 2 I ; R*S*I\nI -> ; I"
    model, period = fractions(text, controls=["u"], R=3.6525331043, mu=6.029599373e-4), 168.28498126
    path = barrier(model, Schedule(period, pulses=[Pulse(0.3 * period, 6.974681727e-3)]))
    assert path.action == close_to(7.884425e-7)
    assert any("upper bound" in warning for warning in path.warnings)


@pytest.mark.parametrize(("r0", "boost"), [(1.0001, 2), (1.001, 6), (1.01, 30)])
def test_a_high_barrier_with_a_tail_near_threshold(r0, boost):
    """The tail is thousands of times slower than the part of the path that pays."""
    births = [r0, boost - r0, -boost]
    top = np.roots([-boost, boost - r0, r0 - 1]).max()
    assert barrier(one_step(births, [1])).action == close_to(one_step_action(births, [1], 0, top))


@pytest.mark.slow
def test_a_large_cycle_gets_a_mesh_that_resolves_it():
    path = barrier(seasonal_sir(2.3925345, 0.0026350914, 0.15153567, 38.780339), tolerance=1e-4)
    assert path.action == close_to(7.2325e-7, 1e-4)


def test_a_pulse_that_reaches_nearly_everyone():
    model, schedule = case("strong_pulse")
    assert barrier(model, schedule).action == close_to(5.306931256e-3)


def test_troughs_that_hold_nobody_are_named_if_no_path_is_found(monkeypatch):
    monkeypatch.setattr(search, "minimum", lambda *_: None)
    with pytest.raises(SolveError, match="attractor's own troughs"):
        barrier(seasonal_sir(1.9477611, 0.0031458525, 0.16215185, 191.65056))


def test_chaos_is_refused():
    beta = lambda t: MEASLES["beta"] * (1 + 0.1 * np.cos(2 * np.pi * t))  # noqa: E731
    assert repeats_after(strobe(beta, 0.02, 73, 1, (0.058, 2e-4))) is None
    with pytest.raises(SolveError, match="chaotic or quasi-periodic") as error:
        barrier(seasonal(0.1, **MEASLES, initial={"S": 0.058e8, "I": 2e4}))
    assert error.value.status == "no_periodic_attractor"


def test_a_limit_cycle_is_refused():
    text = """
        -> S ; S
        S -> ; S^2/4
        S -> I ; 3*S*I/(1 + S)
        I -> ; I
    """
    with pytest.raises(SolveError, match="oscillates by itself"):
        barrier(fractions(text))


def leaky(phi):
    text = """
        S + I -> 2 I ; 3*S*I
        V + I -> 2 I ; 0.6*V*I
        I -> S ; I
        S -> V ; (phi + u)*S
        V -> S ; 0.02*V
    """
    return fractions(text, controls=["u"], phi=phi)


def test_a_backward_bifurcation_persists_below_threshold():
    path = barrier(leaky(0.3))
    assert path.r0 == pytest.approx(0.75)
    assert path.action == close_to(master_slope(leaky(0.3), [150, 225, 300]), rel=0.03)
    assert barrier(leaky(2)).status == "eradicated"


def test_a_saddle_under_pulses():
    """Frequent pulses are a constant rate, to second order in their period."""
    often = Schedule(0.2, pulses=[Pulse(0, 0.02)])
    assert barrier(leaky(0.2), often).action == close_to(barrier(leaky(0.3)).action, rel=1e-3)


def test_extinction_in_steps():
    births, deaths = [6, 0, 6], [0.0, 11, 0, 1]
    upper = barrier(one_step(births, deaths))
    first, back, last = (
        one_step_action(births, deaths, *ends) for ends in [(2, 3), (2, 1), (0, 1)]
    )
    assert upper.steps[0]["action"] == close_to(first)
    assert upper.action == close_to(max(last, first + max(0, last - back)))
    assert any("in steps" in text for text in upper.warnings)
    lower = barrier(one_step(births, deaths, initial={"I": "1.5*N"}))
    assert lower.action == close_to(last + max(0, first - back))


def test_unbounded_growth_is_refused():
    with pytest.raises(SolveError, match="grows without bound"):
        barrier(one_step([2], [1]))


def test_a_mesh_past_the_limit_is_refused():
    with pytest.raises(SolveError, match="the period is too short"):
        barrier(svir(), Schedule(1e-6, pulses=[Pulse(0, 1e-7)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(f"I -> X{i} ; I" for i in range(MAX_SPECIES)), f"at most {MAX_SPECIES} species"),
        ("I -> ; I\n" * (MAX_REACTIONS + 1), f"1 to {MAX_REACTIONS} reactions"),
        ("I -> ; " + "exp(" * 70 + "I" + ")" * 70, "at most 60 deep"),
    ],
    ids=["species", "reactions", "depth"],
)
def test_a_model_past_a_limit_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        fractions(text)


@QUICK
@given(st.floats(0.05, 3), st.floats(0.2, 5), st.floats(0, 3), st.floats(1e-3, 1e3))
def test_any_one_step_process(excess, crowding, square, pace):
    births, deaths = [pace * (1 + excess)], [pace, pace * crowding, pace * square]
    top = 2 * excess / (crowding + np.sqrt(crowding**2 + 4 * square * excess))
    expected = one_step_action(births, deaths, 0, top)
    assert barrier(one_step(births, deaths)).action == close_to(expected)


@QUICK
@given(st.floats(1e-3, 1e3), st.floats(0, 1))
@pytest.mark.slow
def test_neither_the_unit_of_time_nor_the_phase_matters(year, shift):
    model = seasonal(0.02, 1 / year, 50 / year, 80 / year, year, shift)
    schedule = Schedule(year, pulses=[Pulse((0.25 + shift) % 1 * year, 0.01)])
    assert barrier(model, schedule).action == close_to(1.5532639056e-4)


@pytest.mark.parametrize(("strength", "status"), [(0.72, "converged"), (0.78, "eradicated")])
def test_pulses_are_not_taken_to_eradicate_because_their_mean_rate_would(strength, status):
    """The mean rate passes the threshold at a strength of 0.682, and the pulses at 0.767."""
    path = barrier(svir(), Schedule(1.2, pulses=[Pulse(0.3, strength)]), tolerance=1e-5)
    assert path.status == status


def test_many_species_have_the_same_equations_as_vectors():
    names = [f"I{i}" for i in range(10)]
    lines = [f"S -> I{i} ; {1 + i / 7}*b{i % 2}*S*total*(1 + cos(2*pi*t)/3)/N" for i in range(10)]
    lines += [f"I{i} -> R ; (1 + u)*I{i} + I{i}^2/N" for i in range(10)]
    lines += ["R -> S ; where(R > 0, R, 0)", Reaction("S -> R", lambda v: v.u * v.S)]
    options = {"definitions": {"total": " + ".join(names)}, "controls": ["u"], "season": 1}
    model = Model(lines, infected=names, parameters={"N": 90, "b0": 0.2, "b1": 0.3}, **options)
    wide = hamiltonian.System.of(model, reduce_model(model))
    plain = hamiltonian.System(**vars(wide))
    z = np.random.default_rng(0).uniform(0.1, 0.3, 22) - 4 * (np.arange(22) < 10)
    assert type(wide) is hamiltonian.WideSystem

    def everything(s):
        point = 0.3, 0.7, np.array([0.2])
        return *s.field(z, *point), s.hamiltonian(z, *point), s.mean_field(z[:11], *point)

    for one, other in zip(*(jax.jit(everything)(s) for s in (wide, plain)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11)


def test_infected_that_fall_only_at_pulses():
    """Frequent pulses of treatment act almost as their mean rate does."""
    path = barrier(sis(2), Schedule(1.0, pulses=[Pulse(0.0106, 0.6, "u")]))
    assert path.action == close_to(sis_action(2 / 1.6), 0.05)
    assert path.error < 1e-8 * path.action


@pytest.mark.slow
def test_the_least_path_may_pass_a_cycle_of_another_period():
    """The biennial cycle's own hops stop at 9.9e-9. Turns of three seasons lead lower."""
    model = seasonal_sir(1.45313872202, 0.00243075582660, 0.0466111423641, 196.742692322)
    path = barrier(model, tolerance=1e-5)
    assert path.action < 8.2e-9
    assert any("upper bound" in warning for warning in path.warnings)
