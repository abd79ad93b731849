"""The code that only an accelerator runs gives the CPU's numbers, and exports for CUDA."""

import contextlib
import functools
import gc
import json
from unittest import mock

import jax
import numpy as np
import pytest
from command_line import PULSE, SIS, sis_action
from devices import accelerator, for_cuda

import jaxvax
from jaxvax import barrier, probability
from jaxvax._bvp import variational
from jaxvax._compile import cached_jit
from jaxvax._control import paths
from jaxvax._files.study import schedule_from_table
from jaxvax._finite import leaper
from jaxvax._finite.leaps import run_blocks
from jaxvax._finite.process import process_until
from jaxvax._finite.simulator import Runs
from jaxvax._finite.work import Work
from jaxvax._sweep import barriers, optima
from jaxvax._types import is_traced

EXPORTED = set()


@contextlib.contextmanager
def exporting():
    """As on an accelerator, where each cached program is exported for CUDA before it first runs."""
    call = cached_jit.__call__

    def export_and_call(program, *arguments):
        if program not in EXPORTED and not is_traced(arguments):
            for_cuda(program._jitted, *arguments)
            EXPORTED.add(program)
        return call(program, *arguments)

    with accelerator(), mock.patch.object(cached_jit, "__call__", export_and_call):
        yield


@functools.cache
def pulsed():
    study = jaxvax.load(SIS, PULSE)
    with exporting():
        return barrier(study.model, study.schedule), study


@functools.cache
def swept(module, *values, **options):
    """A sweep over beta, and how many of its points were solved from scratch."""
    study, solve = jaxvax.load(SIS, ["budget.max_rate=0.4"]), module.solve_region
    with exporting(), mock.patch.object(module, "solve_region", wraps=solve) as regions:
        return jaxvax.sweep(study, {"beta": values}, **options), regions.call_count


def swept_barriers():
    return swept(barriers, *np.linspace(2.3, 2.4, 32))


def swept_optima():
    return swept(optima, 1.95, 2.0, 2.05, task="optimize", cells=4)


def test_a_barrier_under_pulses():
    path, study = pulsed()
    plain = barrier(study.model, study.schedule)
    assert path.action == pytest.approx(plain.action, rel=2e-8)
    assert path.log_mean_time == pytest.approx(plain.log_mean_time, abs=1e-3)


def test_a_batch_of_warm_barriers():
    data, searches = swept_barriers()
    np.testing.assert_allclose(data.action, sis_action(data.beta), rtol=1e-8)
    assert searches < 4


def test_a_batch_of_descents():
    """The optimum is the whole budget at the cap, which fills just one of the cells."""
    data, searches = swept_optima()
    assert (data.status.values.tolist(), searches) == (["converged"] * 3, 1)
    best = jaxvax.Schedule(4.0, campaigns=[jaxvax.Campaign(0.0, 1.0, 0.4)])
    for beta in data.beta.values:
        model, point = jaxvax.load(SIS, {"beta": beta}).model, data.sel(beta=beta)
        found = schedule_from_table(json.loads(point.schedule.item()))
        for schedule in (found, best):
            assert point.action.item() == pytest.approx(barrier(model, schedule).action, rel=1e-5)


def test_simulations_in_one_block():
    model = jaxvax.load(SIS, ["N=20", "initial.I=3"]).model
    with accelerator():
        sampled = probability(model, deadline=4.0, method="simulate")
    exact = probability(model, deadline=4.0, method="master").probability
    assert abs(sampled.probability - exact) < 3 * sampled.error < 0.02


def test_the_gradient_of_a_chance():
    model = jaxvax.load(SIS, ["N=50", "initial.I=4"]).model

    def chance(deadline, **options):
        return probability(model, deadline=deadline, method="asymptotic", **options)

    guess, (low, high) = chance(1.0), (chance(t).log_probability for t in (0.999, 1.001))
    with accelerator():
        slope = jax.jit(jax.grad(lambda t: chance(t, guess=guess).log_probability))
        for_cuda(slope, 1.0)
        assert slope(1.0) == pytest.approx((high - low) / 2e-3, rel=1e-3)


def test_leaps_of_several_samples_are_one_batch_that_lowers_for_cuda():
    study, calls = jaxvax.load(SIS, ["initial.I=3", "deadline.at=1"]), []
    models = [study.model.with_parameters(beta=beta) for beta in (1.5, 2.5)]
    rng, work = np.random.default_rng(0), Work(np.inf, "")
    leapers = [leaper.Leaper(process_until(model, None, 1.0), rng, work) for model in models]
    runs = [Runs.copies(each.process.start, 1024) for each in leapers]

    def spy(blocks):
        calls.append(blocks)
        return run_blocks(blocks)

    with (
        mock.patch.multiple(leaper, run_blocks=spy, is_sequential=bool, _ACCELERATOR_BLOCKS=8),
        mock.patch("jaxvax._batch.is_sequential", bool),
    ):
        after = leaper.Leaper.together(leapers, runs, 0.0, 1.0)
        (blocks,) = calls
        for_cuda(jax.jit(run_blocks), blocks)
    exact = [float(probability(model, deadline=1.0).probability) for model in models]
    assert [np.isfinite(each.ended).mean() for each in after] == pytest.approx(exact, abs=0.025)


def test_every_cached_program_exports():
    swept_barriers(), swept_optima()
    study = pulsed()[1]
    # A model of many species has one program more.
    with exporting(), mock.patch.object(variational, "MOST_COLLOCATED", 0):
        barrier(study.model)
    # So has a long descent.
    with exporting(), mock.patch.object(paths, "_FEW_PATHS", 0):
        jaxvax.descent(study.model, study.budget, cells=4)
    limited = jaxvax.load(SIS, ['budget.limits=[{name="effort", mean="u^2", at_most=0.02}]'])
    with exporting():
        assert jaxvax.descent(limited.model, limited.budget, cells=4).solve().status == "converged"
    with exporting():
        dated = jaxvax.load(SIS, ["initial.I=3", "deadline.at=1"])
        probability(dated.model, deadline=1.0, method="branching")
    programs = {each for each in gc.get_objects() if type(each) is cached_jit}
    ours = {program for program in programs if program.__module__.startswith("jaxvax.")}
    # One function may be compiled at several efforts.
    assert {each._function for each in ours} == {each._function for each in EXPORTED}
