"""The least route to extinction, on studies whose headers give independent values."""

import jax
import numpy as np
import pytest
import zoo
from zoo import case

from jaxvax import Budget, InputError, Schedule, SolveError, barrier, optimize

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("study", "action", "within", "end"),
    [
        (["host_dies_first"], 0.140, 0.003, "S dies out first"),
        pytest.param(["sterilising"], 0.028, 0.002, "S dies out first", marks=slow),
        pytest.param(["logistic_host"], 0.305, 0.003, "die out first", marks=slow),
        pytest.param(["vector_dies_first"], 0.0757460992, 1e-9, "V dies out first", marks=slow),
        pytest.param(["low_saddle"], 9.35, 0.1, "saddle", marks=slow),
        (["two_bistable_patches"], 0.392, 0.003, "by way of"),
        (["two_bistable_patches", "m=0.002"], 0.213, 0.005, "by way of"),
        (["two_bistable_patches", "m=0.25"], 0.4259956, 1e-7, "saddle"),
        (["two_bistable_patches", "m=0.5"], 0.4259956, 1e-7, "saddle"),
        pytest.param(["empty_group"], np.log(2) - 0.5, 1e-8, "infected", marks=slow),
        (["empty_group_divided"], np.log(2) - 0.5, 1e-8, "infected"),
        pytest.param(["leaky_vaccine"], 0.06201108, 1e-8, "infected", marks=slow),
        pytest.param(["within_host"], 2.2090765e-5, 1e-12, "infected", marks=slow),
        (["pair_rate"], 1 - np.log(2), 1e-8, "infected"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_study_has_the_action_in_its_header(study, action, within, end):
    path = barrier(*case(*study))
    assert path.action == pytest.approx(action, abs=within)
    assert end in path.routes[0]["end"]
    assert all(rival["action"] > (1 - 1e-7) * path.action for rival in path.routes[1:])


@slow
def test_the_error_covers_the_bound_that_the_vector_sets():
    path = barrier(*case("error_too_small"))
    assert path.action <= 0.0757460993 + path.error


@slow
def test_an_absent_strain_stays_absent():
    path = barrier(*case("absent_strain"))
    assert path.barrier == pytest.approx(8.9955, abs=1e-4)
    assert path.endemic["J"] == 0


@pytest.mark.parametrize(
    ("study", "error", "cause"),
    [("unbounded", SolveError, "I grows without"), ("births_follow_total", InputError, "births")],
)
def test_a_failure_names_its_cause(study, error, cause):
    with pytest.raises(error, match=cause):
        barrier(*case(study))


def test_steps_combine_as_in_the_graphs_of_freidlin_and_wentzell():
    path = barrier(*case("two_bistable_patches"))
    first, last = path.steps[:2]
    (back,) = [s for s in path.steps if (s["from"], s["to"]) == (first["to"], first["from"])]
    assert last["to"] == "extinction"
    assert path.action == pytest.approx(first["action"] + last["action"] - back["action"])
    # The patches are alike, so the route by way of the other one is as high.
    assert [route["action"] for route in path.routes[1:]] == pytest.approx([float(path.action)])


@slow
def test_the_gradient_follows_extinction_in_steps():
    model, _ = case("two_bistable_patches", "a2=2.6")
    path = barrier(model)
    slope = jax.grad(lambda m: barrier(model.with_parameters(m=m), guess=path).action)(0.04)
    high, low = (barrier(model.with_parameters(m=0.04 + d)).action for d in (1e-4, -1e-4))
    assert slope == pytest.approx((high - low) / 2e-4, rel=1e-4)


@slow
def test_a_warm_solve_changes_to_the_route_that_becomes_the_least():
    """Swapping the patches swaps the two routes, and leaves the action as it was."""
    model, _ = case("two_bistable_patches", "a1=2.8", "a2=2.75", "m=0.035")
    guess = barrier(model)
    assert guess.routes[1]["action"] > 1.001 * guess.action
    swapped = barrier(model.with_parameters(a1=2.75, a2=2.8), guess=guess)
    assert swapped.action == pytest.approx(guess.action, rel=1e-6)


@slow
def test_an_empty_patch_is_settled_again_under_weak_coupling():
    """The master equation gives ln(mean time) = 68.479 at N = 140, and a slope of 0.528."""
    patches = "a1=2.688047911", "a2=2.832380973", "m=0.003287536587", "N=140"
    path = barrier(case("two_bistable_patches", *patches)[0])
    assert len(path.steps) == 6
    assert path.action == pytest.approx(0.528, rel=5e-3)
    assert path.log_mean_time == pytest.approx(68.479, abs=0.05)


@slow
def test_patches_that_fall_together_past_an_unstable_node_have_no_mean_time():
    """The master equation's slope from N = 16 to 22 is 0.785."""
    path = barrier(case("two_bistable_patches", "a1=2.8", "a2=2.75", "m=0.07")[0])
    assert path.action == pytest.approx(0.785, rel=0.01)
    assert path.mean_time is None
    assert path.mean_time_note.startswith("The formula does not hold: a path lingers")


@slow
def test_strains_are_lost_one_after_the_other():
    text = """
        -> I ; 2.2*I
        I -> ; (1 + 1.2*(I + 0.1*J))*I
        -> J ; 1.6*J
        J -> ; (1 + 0.6*(J + 0.1*I))*J
    """
    path = barrier(zoo.fractions(text, "I J"))
    assert path.action == pytest.approx(1 - np.log(2.2) / 1.2, rel=1e-8)
    assert "no J" in path.routes[0]["end"]


@slow
def test_optimize_fills_a_class_that_is_empty_without_vaccine():
    model, _ = case("leaky_vaccine")
    best = optimize(model, Budget(period=1.0, mean_rate=0.05), starts=1)
    assert best.status == "converged"
    assert best.action <= best.constant_action < best.unvaccinated
    assert best.constant_action == pytest.approx(barrier(model, Schedule(rate=0.05)).action)
