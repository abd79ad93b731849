import contextlib
import gc
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tracemalloc
from unittest import mock

import jax
import numpy as np
import pytest
import xarray
from command_line import PULSE, SIS, figures, refusal, sis_action

import jaxvax
from jaxvax import InputError
from jaxvax._compile import _program
from jaxvax._sweep import barriers, dispatch, solve
from jaxvax._sweep.grid import Grid, parse_axis
from jaxvax._sweep.workers import this_process

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
SIZES = {"size": range(10, 26)}
BISTABLE = """
[model]
infected = ["I"]
units = "fractions"
reactions = ["-> I ; (7 + c + 6*I^2)*I", "I -> ; (1 + 11*I + I^3)*I"]
[parameters]
c = 0
"""


@pytest.fixture(scope="module")
def study():
    return jaxvax.load(SIS)


@pytest.fixture(scope="module")
def lifetimes(study):
    return jaxvax.sweep(study, SIZES, task="lifetime")


@pytest.fixture
def solved(monkeypatch):
    """The places that this process has solved."""
    places = []

    def spy(job, points):
        records = solve.solve_some(job, points)
        places.extend(place for place, _ in records)
        return records

    monkeypatch.setattr(dispatch, "solve_some", spy)
    return places


def stop_after(count, action):
    """A callback that calls `action` once, when so many points are done."""
    pending = [action]
    return lambda done, _: pending.pop()() if pending and done >= count else None


def interrupt():
    raise KeyboardInterrupt


def test_warm_points_meet_the_tolerance_in_any_order(study, monkeypatch):
    searches, search = [], barriers.solve_cold
    monkeypatch.setattr(barriers, "solve_cold", lambda *a: searches.append(a) or search(*a))
    vary = {"beta": np.linspace(1.8, 3, 25), "gamma": np.linspace(0.9, 1.1, 4)}
    data = jaxvax.sweep(study, vary)
    truth = sis_action(data.beta / data.gamma)
    np.testing.assert_allclose(data.action, truth, rtol=1e-8)
    np.testing.assert_allclose(data.barrier, 100 * truth, rtol=1e-8)
    assert (data.error <= 1e-8 * data.action).all()
    assert len(searches) < 10
    shuffled = {name: np.random.default_rng(0).permutation(v) for name, v in vary.items()}
    again = jaxvax.sweep(study, shuffled)
    np.testing.assert_array_equal(again.beta, shuffled["beta"])
    xarray.testing.assert_equal(again.sortby(["beta", "gamma"]), data)


@pytest.mark.slow
def test_a_stored_warm_solve_serves_the_next_run(study, tmp_path, monkeypatch):
    vary, follow, runs = {"beta": np.linspace(2.3, 2.5, 32)}, barriers._follow, []

    def stored(*arguments):
        with mock.patch("jaxvax._compile._cache_folder", tmp_path):
            return follow(*arguments)

    monkeypatch.setattr(barriers, "_follow", stored)
    for _ in range(2):
        runs.append(jaxvax.sweep(study, vary))
        _program.cache_clear()
    assert list(tmp_path.iterdir())
    np.testing.assert_allclose(runs[1].action, sis_action(vary["beta"]), rtol=1e-8)
    xarray.testing.assert_equal(*runs)


def test_eradication_and_failure_are_recorded(study):
    data = jaxvax.sweep(study, {"beta": [-1, 0.5, 1, 1.2, *np.linspace(2, 3, 30)]})
    assert data.status[:4].values.tolist() == ["invalid", "eradicated", "eradicated", "converged"]
    assert "negative" in data.message[0].item()
    assert np.isnan(data.action[0])
    np.testing.assert_allclose(data.action[1:], sis_action(data.beta[1:]), rtol=1e-8)
    assert [("N s is only" in text) for text in data.warnings[3:5].values] == [True, False]


@pytest.mark.slow
def test_a_warm_solve_does_not_hide_another_attractor(tmp_path):
    (tmp_path / "bistable.toml").write_text(BISTABLE)
    study = jaxvax.load(tmp_path / "bistable.toml")
    # The upper attractor is born at c = -0.385, and the lower one goes on smoothly.
    data = jaxvax.sweep(study, {"c": [*np.linspace(-0.9, -0.5, 31), -0.2]})
    alone = jaxvax.barrier(study.model.with_parameters(c=-0.2))
    assert data.action[-1] == pytest.approx(alone.action, rel=1e-7)
    assert "coexist" in data.warnings[-1].item()
    assert alone.steps


def test_periodic_points_get_the_full_search():
    data = jaxvax.sweep(jaxvax.load(SIS, PULSE), {"schedule.pulses.0.strength": [0.4, 0.2]})
    alone = jaxvax.load(SIS, [*PULSE, "schedule.pulses.0.strength=0.2"])
    assert data.action[1] == jaxvax.barrier(alone.model, alone.schedule).action


def test_the_command_writes_a_labelled_file(tmp_path):
    file, picture = tmp_path / "a.nc", tmp_path / "a.png"
    vary = ["--vary", "budget.period=1:4:3:log", "--vary", "beta=-1,2"]
    command = ["sweep", SIS, "--task", "response", *vary, "-o", file]
    found = figures(*command, "--plot", picture)
    assert (found["points"], found["failed"], found["resumed"]) == (6, 3, 0)
    data = xarray.load_dataset(file)
    assert data.slope.dims == ("budget.period", "beta")
    alone = figures("response", SIS, "--period", 2)["slope"]
    assert data.slope.sel({"budget.period": 2, "beta": 2}) == alone
    assert jaxvax.load_result(file).study.title == "SIS with treatment"
    assert figures(*command)["resumed"] == 6
    assert sorted(os.listdir(tmp_path)) == ["a.nc", "a.png"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--vary bta=1,2", "'beta'"),
        ("--vary budget.perod=1,2", "'period'"),
        ("--vary beta", "START:STOP:COUNT"),
        ("--vary beta=1:2:2.5", "whole COUNT"),
        ("--vary beta=0:2:3:log", "positive"),
        ("--vary beta=1,nan", "finite"),
        ("--vary beta=1,1", "repeated"),
        ("--vary beta=1 --vary beta=2", "twice"),
        ("--vary beta=1:2:99999999999", "1,000,000 points"),
        ("--vary beta=1:2:2000 --vary N=1:2:2000", "1,000,000 points"),
        ("--vary beta=2 --task barier", "'barrier'"),
        ("--vary beta=2 --horizon 3", "no option 'horizon'"),
        ("--vary beta=2 --task optimize --set budget=", "[budget]"),
        ("--vary beta=2 --workers 0", "workers"),
        ("--vary beta=-2,-1", "every point failed"),
    ],
)
def test_bad_requests_are_refused(tmp_path, arguments, words):
    assert words in refusal("sweep", SIS, *arguments.split(), "-o", tmp_path / "a.nc")


def test_a_range_has_round_values():
    assert parse_axis("a=0.1:0.5:5")[1].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize("size", [1, 7, 512])
def test_tiles_cover_the_grid_once(size):
    tiles = list(Grid.of({"a": range(13), "b": [3, 1, 2], "c": range(17)}).tiles(size))
    assert max(map(len, tiles)) <= size
    assert sorted(place for tile in tiles for place in tile) == list(np.ndindex(13, 3, 17))


@posix
def test_a_killed_sweep_resumes(tmp_path, study, lifetimes, solved):
    script = (
        "import os, sys, jaxvax\n"
        "jaxvax.sweep(jaxvax.load(sys.argv[1]), {'size': range(10, 26)}, task='lifetime',"
        " output=sys.argv[2], callback=lambda done, _: done == 5 and os.kill(os.getpid(), 9))"
    )
    file = tmp_path / "a.nc"
    assert subprocess.run([sys.executable, "-c", script, SIS, file]).returncode == -signal.SIGKILL
    assert not file.exists()
    xarray.testing.assert_equal(jaxvax.sweep(study, SIZES, task="lifetime", output=file), lifetimes)
    assert len(solved) == 16 - 5
    assert os.listdir(tmp_path) == ["a.nc"]


@posix
@pytest.mark.parametrize(("finished", "redone"), [(5, 1), (16, 0)], ids=["journal", "output"])
def test_a_sweep_resumes_after_a_full_disk(tmp_path, study, lifetimes, solved, finished, redone):
    import resource

    file, limits = tmp_path / "a.nc", resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill():
        (journal,) = tmp_path.iterdir()
        resource.setrlimit(resource.RLIMIT_FSIZE, (journal.stat().st_size + 20, limits[1]))

    with contextlib.ExitStack() as stack, pytest.raises(InputError, match="cannot write"):
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
        jaxvax.sweep(
            study, SIZES, task="lifetime", output=file, callback=stop_after(finished, fill)
        )
    xarray.testing.assert_equal(jaxvax.sweep(study, SIZES, task="lifetime", output=file), lifetimes)
    assert len(solved) == 16 + redone


def test_a_lack_of_memory_shrinks_the_batch_and_is_never_stored(
    study, lifetimes, tmp_path, monkeypatch
):
    def run(study, size):
        if size == 12 and failures:
            raise RuntimeError(failures.pop())
        return jaxvax.lifetime(study.model, size=size)

    @contextlib.contextmanager
    def four_at_once():
        starts.append(True)
        with this_process() as workers:
            yield workers._replace(capacity=lambda: 4)

    monkeypatch.setitem(solve.TASKS, "lifetime", solve.TASKS["lifetime"]._replace(run=run))
    monkeypatch.setattr("jaxvax._sweep.sweep.this_process", four_at_once)
    request = {"vary": SIZES, "task": "lifetime", "output": tmp_path / "a.nc"}
    starts, failures = [], ["RESOURCE_EXHAUSTED: no room", "INTERNAL: Out of memory"] * 2
    with pytest.raises(MemoryError):
        jaxvax.sweep(study, **request)
    assert len(starts) == 3
    xarray.testing.assert_equal(jaxvax.sweep(study, **request), lifetimes)


def test_a_changed_study_keeps_apart(tmp_path, study, lifetimes, solved):
    request = {"vary": SIZES, "task": "lifetime", "output": tmp_path / "a.nc"}
    with pytest.raises(KeyboardInterrupt):
        jaxvax.sweep(study, **request, callback=stop_after(5, interrupt))
    changed = jaxvax.sweep(jaxvax.load(SIS, {"beta": 2.5}), **request)
    assert (changed.mean_time > 1.3 * lifetimes.mean_time).all()
    xarray.testing.assert_equal(jaxvax.sweep(study, **request), lifetimes)
    assert len(solved) == 2 * 16


@posix
@pytest.mark.slow
def test_local_workers_outlast_the_loss_of_one(study, lifetimes):
    killed = []

    def kill():
        killed.append(multiprocessing.active_children()[0])
        killed[0].kill()

    data = jaxvax.sweep(study, SIZES, task="lifetime", workers=2, callback=stop_after(2, kill))
    xarray.testing.assert_equal(data, lifetimes)
    assert killed[0].exitcode == -signal.SIGKILL
    assert not multiprocessing.active_children()


@posix
@pytest.mark.slow
def test_a_cluster_outlasts_the_loss_of_a_worker(study, lifetimes):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        victim, nanny = cluster.workers[0].pid, cluster.workers[0]
        kill = stop_after(2, lambda: os.kill(victim, signal.SIGKILL))
        address = cluster.scheduler_address
        data = jaxvax.sweep(study, SIZES, task="lifetime", scheduler=address, callback=kill)
        assert nanny.pid != victim
    xarray.testing.assert_equal(data, lifetimes)


def test_a_missing_scheduler_is_explained(study, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxvax._sweep.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf, pytest.raises(InputError, match="dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        jaxvax.sweep(study, {"beta": [2]}, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


@pytest.mark.slow
def test_memory_does_not_grow_as_points_finish(study, monkeypatch):
    def measure(*_):
        gc.collect()
        used.append((tracemalloc.get_traced_memory()[0], len(jax.live_arrays())))

    used, vary = [], {"beta": np.linspace(2.3, 2.5, 400)}
    monkeypatch.setattr("jaxvax._sweep.sweep._TILE", 100)
    jaxvax.sweep(study, {"beta": vary["beta"][::12]})
    with contextlib.ExitStack() as stack:
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        jaxvax.sweep(study, vary, callback=measure)
    grown, arrays = np.subtract(used[-1], used[2])
    assert grown < 200 * 250  # Keeping even a point's record would take twice as much.
    assert arrays <= 0
