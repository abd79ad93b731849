"""The boundary value solver: its linear algebra and its steps."""

import contextlib
import logging
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import shapes
from devices import accelerator, for_cuda
from jaxtyping import TypeCheckError
from zoo import case, sis, sis_action, svir

from jaxvax import InputError, Pulse, Schedule, _compile, barrier
from jaxvax._attractors.orbits import close
from jaxvax._attractors.survey import survey
from jaxvax._barrier import refine
from jaxvax._barrier.candidate import Origin
from jaxvax._barrier.exits import exits
from jaxvax._barrier.minimum import at_rest, minimum
from jaxvax._bvp import boundary, linear, variational
from jaxvax._bvp.banded import solve_banded
from jaxvax._bvp.precompile import precompile
from jaxvax._dynamics import scheme
from jaxvax._dynamics.dopri import Dopri8
from jaxvax._dynamics.mesh import check_size
from jaxvax._dynamics.radau import Radau
from jaxvax._model.drive import make_drive


@pytest.mark.parametrize("sequential", [True, False])
def test_the_block_solver_agrees_with_a_dense_one(sequential, monkeypatch):
    """Each block grows one mode 1e4-fold and shrinks another, so their product would overflow."""
    monkeypatch.setattr(linear, "is_sequential", lambda: sequential)
    rng, count = np.random.default_rng(0), 91
    left = np.diag([1e4, 1e-4]) + rng.normal(size=(count, 2, 2)) * 1e-5
    right, b = -np.eye(2) + 0 * left, rng.normal(size=(count, 2))
    dense = scipy.linalg.block_diag(*left) + np.roll(scipy.linalg.block_diag(*right), 2, axis=1)

    @jax.jit
    def both(b):
        v, transposed = jax.vjp(lambda b: linear.solve_differentiably(left, right, b), b)
        return v, *transposed(b)

    for found, matrix in zip(both(b), (dense, dense.T), strict=True):
        np.testing.assert_allclose(found.ravel(), np.linalg.solve(matrix, b.ravel()), atol=1e-11)


@pytest.mark.parametrize(("size", "count", "d"), [(1, 1, 2), (70, 33, 4), (70, 70, 6), (9, 5, 14)])
def test_the_block_solver_skips_padding(size, count, d):
    rng = np.random.default_rng(size)
    left, right = rng.normal(size=(2, size + 1, d, d))
    b = rng.normal(size=(size + 1, d, 1))
    left[count:-1], right[count:-1], b[count:-1] = np.eye(d), -np.eye(d), 0.0
    dense = scipy.linalg.block_diag(*left) + np.roll(scipy.linalg.block_diag(*right), d, axis=1)
    found = jax.jit(linear.solve_cyclic)(np.concatenate([left, right, b], axis=2), count).ravel()
    assert abs(dense @ found - b.ravel()).max() < 1e-12 * abs(found).max()


@pytest.mark.newest
@pytest.mark.parametrize(("size", "d"), [(900, 4), (5000, 4), (400, 6), (40, 8)])
def test_the_block_solver_compiles_on_both_sides_of_one_kernels_limits(size, d):
    rows = np.random.default_rng(size).normal(size=(2, size + 1, d, 2 * d + 2))
    alone = jax.jit(linear.solve_cyclic)(rows[0], size)
    batched = jax.jit(jax.vmap(linear.solve_cyclic, (0, None)))(rows, size)[0]
    for found in (alone, batched):
        product = rows[0, ..., :d] @ found + rows[0, ..., d : 2 * d] @ np.roll(found, -1, 0)
        assert abs(product - rows[0, ..., 2 * d :]).max() < 1e-12 * abs(found).max()


@pytest.mark.parametrize(
    ("count", "d", "at_start"), [(1, 2, 1), (40, 4, 2), (9, 6, 0), (9, 3, None)]
)
def test_the_banded_solver_agrees_with_a_dense_one(count, d, at_start):
    """So many conditions read the first node, and the others the last. With None all read both."""
    rng = np.random.default_rng(count)
    left, right = rng.normal(size=(2, count + 1, d, d))
    b = rng.normal(size=(count + 1, d, 2))
    if at_start is not None:
        left[-1, :at_start], right[-1, at_start:] = 0.0, 0.0
    dense = scipy.linalg.block_diag(*left) + np.roll(scipy.linalg.block_diag(*right), d, axis=1)
    found = solve_banded(np.concatenate([left, right, b], axis=2).transpose(1, 2, 0))
    found = found.T.reshape(-1, 2)
    assert abs(dense @ found - b.reshape(-1, 2)).max() < 1e-12 * abs(found).max()


@pytest.mark.newest
def test_the_explicit_step_is_that_of_diffrax():
    term = diffrax.ODETerm(lambda t, y, _: (jnp.cos(t) * y[1], -(y[0] ** 3)))
    start, times = (jnp.ones(3), jnp.arange(3.0)), (jnp.array(0.3), jnp.array(0.9))
    ours, theirs = (
        jax.tree.leaves(
            solver.step(term, *times, start, None, solver.init(term, *times, start, None), False)[
                :3
            ]
        )
        for solver in (Dopri8(), diffrax.Dopri8())
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-13)


@pytest.mark.newest
def test_radau_is_a_diffrax_solver_of_order_9_that_damps_a_fast_mode():
    @jax.jit
    def solve(steps, rate):
        def field(t, state, _):
            y, p, _ = state
            return jnp.array([p[0], rate * (jnp.cos(t) - y[1])]), jnp.array([-y[0], 0]), y[:1] ** 2

        start = jnp.array([0.0, 5.0]), jnp.array([1.0, 0.0]), jnp.zeros(1)
        return diffrax.diffeqsolve(diffrax.ODETerm(field), Radau(), 0, 6, 6 / steps, start).ys

    coarse, fine = (solve(steps, 1e9) for steps in (4.0, 8.0))
    errors = [abs(q[0, 0] - (3 - np.sin(12) / 4)) for *_, q in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) > 8.5
    assert fine[0][0] == pytest.approx([np.sin(6), np.cos(6)], abs=1e-8)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=["Tsit5", "Kvaerno5"])
def test_the_solver_that_is_given_is_the_one_that_runs(solver):
    path = barrier(sis(3), solver=solver)
    assert abs(path.action - sis_action(3)) <= path.error <= 1e-8 * path.action
    assert len(path.t) > len(barrier(sis(3)).t)


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.Tsit5, "Tsit5"])
def test_a_solver_with_no_error_estimate_is_refused(solver):
    with pytest.raises(InputError, match="solver must be"):
        barrier(sis(3), solver=solver)


@pytest.mark.newest
@pytest.mark.parametrize(("f", "b"), [(1e4, 3), (1e7, 3), (1e3, 10), (3e4, 10)])
def test_a_fast_stage_does_not_set_the_mesh(f, b):
    path = barrier(*case("fast_stage", f"f={f}", f"b={b}"))
    assert abs(path.action - sis_action(b)) <= path.error <= 1e-8 * path.action
    assert len(path.t) < 200


@pytest.mark.parametrize("device", [contextlib.nullcontext, accelerator])
def test_fast_growth_is_found_without_eigenvalues(device):
    """The modes are fast and slow, growing and decaying, and two of them only oscillate."""
    rng = np.random.default_rng(0)
    modes = [scipy.linalg.block_diag(a, -a, 0, 3, [[0, 2], [-2, 0]]) for a in (0, 8, 300, 1e6)]
    basis, change = rng.normal(size=(2, 4, 5, 6, 6))
    slopes = basis @ np.array(modes)[:, None] @ np.linalg.inv(basis)

    def missed(step):
        return variational._missed_growth(slopes + step * change)

    def slope(step):
        return jax.value_and_grad(lambda step: missed(step)[:3].sum())(step)[::-1]

    with device():
        values = jax.jit(missed)(0.0)
        (first, _), (second, _) = jax.jit(lambda: jax.jvp(slope, (0.0,), (1.0,)))()
    np.testing.assert_allclose(values, missed(0.0), rtol=1e-9, atol=1e-9)
    low, middle, high = (missed(step)[:3].sum() for step in (-1e-4, 0.0, 1e-4))
    assert first == pytest.approx((high - low) / 2e-4, rel=1e-5)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-3)


def test_the_mean_time_of_a_stiff_model_and_its_gradient_export_for_cuda():
    model = case("fast_stage")[0]
    guess = barrier(model)
    assert guess._trajectories()[0].system.is_implicit

    def log_time(b):
        return barrier(model.with_parameters(b=b), guess=guess).log_mean_time

    with accelerator():
        assert "cusolver_getrf" in for_cuda(jax.jit(jax.value_and_grad(log_time)), 3.0)


def test_an_implicit_orbit_keeps_its_mesh_when_it_is_closed_again():
    model = svir()
    drive = make_drive(model, Schedule(1.2, pulses=[Pulse(0.6, 0.048)]))
    orbit = survey(model, drive, thorough=False, solver=Radau()).attractor
    again = close(close(orbit, rebalance=True), rebalance=True)
    assert again.size == orbit.size


def test_one_compiled_step_serves_meshes_of_every_size(caplog):
    barrier(svir(1, 300, 480), tolerance=1e-10)
    before = _compile._program.cache_info().misses
    with caplog.at_level(logging.DEBUG, "jaxvax"):
        path = barrier(svir(1, 400, 640), tolerance=1e-10)
    assert len(path.t) > 600
    assert _compile._program.cache_info().misses == before
    assert any("ending at phase" in message for message in caplog.messages)


def test_a_cold_barrier_takes_a_few_hundred_steps(monkeypatch):
    calls, step = [], scheme._advance_on_host
    monkeypatch.setattr(scheme, "_advance_on_host", lambda *a: calls.append(0) or step(*a))
    path = barrier(svir(), Schedule(1.2, pulses=[Pulse(0.6, 0.048)]))
    assert path.action == pytest.approx(1.3566978901e-4, rel=1e-8)
    assert 10 < len(calls) <= 450


def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    kept = jax.jit(lambda x: x + 1)
    kept(1.0)
    _compile.cached_jit(jnp.negative)(np.ones(1))
    assert kept._cache_size() == 1
    monkeypatch.setattr(_compile, "_MOST_MAPS", 0)
    _compile.cached_jit(jnp.negative)(np.ones(1))
    assert kept._cache_size() == (0 if sys.platform == "linux" else 1)


def test_a_refinement_that_runs_out_of_room_returns_its_path_with_a_warning(monkeypatch):
    fit = refine.fit

    def cramped(path, goal, tolerance, *window):
        check_size(np.inf if tolerance < 1e-5 else 0)
        return fit(path, goal, tolerance, *window)

    monkeypatch.setattr(refine, "fit", cramped)
    path = barrier(sis(3), tolerance=1e-11)
    assert abs(path.action - sis_action(3)) <= path.error
    assert any("above the tolerance" in warning for warning in path.warnings)


def test_a_refinement_that_fails_at_the_tolerance_settles_for_less_with_a_warning(monkeypatch):
    fit = refine.fit
    monkeypatch.setattr(refine, "fit", lambda *a: fit(*a) if a[2] > 1e-7 else None)
    path = barrier(sis(3), tolerance=1e-12)
    assert abs(path.action - sis_action(3)) <= path.error
    assert any("above the tolerance" in warning for warning in path.warnings)


def test_shapes_are_checked():
    with pytest.raises(TypeCheckError):
        shapes.checked(boundary.unstable_subspace.__wrapped__)(np.ones((2, 4, 1)))


def test_a_search_compiles_nothing_that_was_not_started_ahead():
    model = svir()
    drive = make_drive(model, Schedule(1.2, pulses=[Pulse(0.6, 0.048)]))
    _compile._program.cache_clear()
    attractors = survey(model, drive, prepare=precompile)
    before = _compile._program.cache_info().misses
    goal = exits(model, attractors)[0].goal
    path = minimum(at_rest(Origin.of(attractors.attractor), goal, 0.3), goal, 1.0)
    assert np.isfinite(path.fluctuations.log_amplitude)
    assert _compile._program.cache_info().misses == before


def test_a_jacobian_by_blocks_of_columns_is_the_whole_one(monkeypatch):
    model = svir()
    run = barrier(model)._trajectories()[0]
    columns = run.system, run.layout.segments, run.z[:, :-1], run.flow.stages
    monkeypatch.setattr(scheme, "_CACHED", 1)
    monkeypatch.setattr(scheme, "_COLUMNS", 3)
    parts = jax.jit(scheme._variational)(*columns)
    np.testing.assert_allclose(parts.jacobian, run.flow.jacobian, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(parts.end, run.flow.end, rtol=1e-12, atol=1e-15)
