import csv
import json
import os
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from command_line import PULSE, SIS, figures, optimized, refusal, run, sets, sis_action

import jaxvax
from jaxvax._cli.terminal import progress
from jaxvax._compile import cache_folder
from jaxvax._results.plan import plan_csv

EXAMPLES = sorted(path.stem for path in (Path(__file__).parents[1] / "examples").glob("*.toml"))


def imported_by(*arguments):
    """The output of the real command, and the packages that it imported."""
    command = [sys.executable, "-X", "importtime", "-m", "jaxvax", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [("--help", "optimize"), ("barrier --help", "[schedule]"), ("--version", jaxvax.__version__)],
)
def test_help_starts_without_jax(arguments, shown):
    text, modules = imported_by(*arguments.split())
    assert shown in text
    assert "typer" in modules
    assert not modules & {"jax", "numpy", "rich"}


def test_a_command_imports_only_what_it_uses(tmp_path):
    text, modules = imported_by("check", SIS, "--json", "--no-cache", "-o", tmp_path / "a.nc")
    assert json.loads(text)["r0"] == pytest.approx(2)
    assert "h5netcdf" in modules
    assert not modules & {"xarray", "rich", "matplotlib", "optax", "dask"}


def test_barrier_prints_the_closed_form():
    found = figures("barrier", SIS, "--set", "beta=3")
    assert found["action"] == pytest.approx(sis_action(3), rel=1e-8)
    assert found["barrier"] == pytest.approx(100 * sis_action(3))
    assert found["endemic"] == pytest.approx({"I": 200 / 3})
    assert {"status", "error", "r0", "dose_rate", "mean_rate", "warnings"} <= found.keys()
    assert f"{sis_action(2):.8f}" in run("barrier", SIS).stdout


def test_eradication_is_a_result(tmp_path):
    files = ["-o", tmp_path / "a.nc", "--plot", tmp_path / "a.png"]
    found = figures("barrier", SIS, "--set", "schedule.rate=1.5", *files)
    assert (found["status"], found["action"], found["mean_rate"]) == ("eradicated", 0, 1.5)
    assert jaxvax.load_result(tmp_path / "a.nc").figures == found


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("beta*I", "betta*I", ["reaction 1", "betta", "'beta'"]),
        ("beta*I", "0.1 + beta*I", ["reaction 1", "influx"]),
        ("beta*I", "beta*(1 + 0.1*cos(t))*I", ["reaction 1", "season"]),
        ("mean_rate = 0.1", "mean_rate = -0.1", ["budget.mean_rate", "0 or more"]),
        ("[budget]", "[budget", ["TOML", "line 19"]),
    ],
    ids=["misspelt", "influx", "no season", "negative budget", "broken TOML"],
)
@pytest.mark.parametrize("command", ["barrier", "optimize"])
def test_bad_input_names_its_place_and_cause(tmp_path, command, old, new, words):
    study = tmp_path / "bad.toml"
    study.write_text(SIS.read_text().replace(old, new))
    message = refusal(command, study, "--json")
    assert all(word in message for word in ["bad.toml", *words]), message


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("barrier --set bta=2", "'beta'"),
        ("barrier --tolerance 5", "tolerance"),
        ("barrier --frobnicate", "No such option"),
        ("lifetime --method mastr", "'master'"),
        ("lifetime --seed -1", "--seed"),
        ("response --period 0", "positive"),
        ("optimize --set budget=", "[budget]"),
        ("optimize --optimizer adamm", "'adam'"),
        ("optimize --learning-rate 0.1", "--optimizer"),
        ("optimize --optimizer sgd --learning-rate nan", "positive"),
        ("optimize --brief --plan plan.csv", "--brief"),
    ],
)
def test_bad_options_are_refused(arguments, words):
    assert words in refusal(*arguments.split(), SIS)


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (jaxvax.SolveError("no path", "unstable"), 3, "(unstable): no path"),
        (ZeroDivisionError("oops"), 3, "ZeroDivisionError: oops"),
        (MemoryError(), 3, "memory ran out"),
        (RuntimeError("INTERNAL: Error dispatching: Out of memory allocating"), 3, "memory ran"),
        (ValueError("INTERNAL: failed: CUDA_ERROR_OUT_OF_MEMORY"), 3, "memory ran out"),
        (RuntimeError("UNKNOWN: CUBLAS_STATUS_ALLOC_FAILED"), 3, "memory ran out"),
        (OSError(12, "Cannot allocate memory"), 3, "memory ran out"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_failure_has_a_code_and_no_traceback(monkeypatch, error, code, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("jaxvax._tasks.run_barrier", fail)
    assert words in refusal("barrier", SIS, "--json", code=code)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-o missing/a.nc", "does not exist"),
        ("-o .", "folder"),
        ("-o study.toml", "part of the study"),
        ("-o a.png --plot a.png", "two outputs"),
        ("--plot a.doc", ".png"),
    ],
)
def test_outputs_are_checked_before_the_work(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxvax._tasks.run_barrier", lambda *_: pytest.fail("it ran"))
    Path("study.toml").write_text(SIS.read_text())
    assert words in refusal("barrier", "study.toml", *arguments.split())
    assert os.listdir() == ["study.toml"]


def test_a_result_outlives_its_folder(tmp_path, monkeypatch):
    folder = tmp_path / "gone"
    folder.mkdir()

    def solve_and_lose_the_folder(study):
        folder.rmdir()
        return jaxvax.barrier(study.model)

    monkeypatch.setattr("jaxvax._tasks.run_barrier", solve_and_lose_the_folder)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = run("barrier", SIS, "--json", "-o", folder / "a.nc", code=2)
    copy = result.stderr.partition("A copy is at ")[2].strip()
    assert jaxvax.load_result(copy).figures == json.loads(result.stdout)


def test_a_title_cannot_command_the_terminal():
    shown = run("check", SIS, "--set", r'title="[bold]a[/nope] \u001b[2J"').stdout
    assert shown.startswith(r"[bold]a[/nope] \x1b[2J")


def test_progress_shows_only_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda is_terminal=is_terminal: is_terminal)
        with progress("start") as update:
            update("[/half] way", 0.5)
        out, err = capsys.readouterr()
        assert (out, "[/half] way" in err) == ("", is_terminal)


def test_a_log_shows_signs_of_life(capsys, monkeypatch):
    monkeypatch.setattr("jaxvax._cli.terminal._QUIET_SECONDS", 0.02)
    with progress("Sweeping") as update:
        update("3 of 6 points", 0.5)
        time.sleep(0.3)
    assert "s] Sweeping, 50%: 3 of 6 points" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("module", ["numpy", "jaxlib", "equinox"])
def test_ctrl_c_during_an_import_exits_with_130(module):
    command = [sys.executable, "-X", "importtime", "-m", "jaxvax", "optimize", SIS, "--no-cache"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if f" {module}." in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert (process.returncode, "Traceback" in rest) == (130, False)


def test_the_regime_and_the_unit_of_time_are_printed():
    assert figures("check", SIS, "--set", "N=4")["regime"]["name"] == "common"
    result = run("barrier", SIS, "--set", "N=60")
    assert "the theory holds" in result.stderr
    assert " weeks" in result.stdout
    shown = run("lifetime", SIS, "--size", 20, "--persist-for", 100).stdout
    assert shown.count(" weeks") == 2


def test_the_cache_is_optional(tmp_path, monkeypatch):
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAXVAX_NO_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: str(tmp_path / "user" / name))
    assert cache_folder(disabled=True) is None
    (tmp_path / "user").write_text("a file where the folder should be")
    assert cache_folder(disabled=False) is None
    (tmp_path / "user").unlink()
    assert cache_folder(disabled=False) == str(tmp_path / "user" / "jaxvax")
    monkeypatch.setenv("JAXVAX_NO_CACHE", "1")
    assert cache_folder(disabled=False) is None


def test_response_adds_the_factor_of_random_pulses():
    plain = figures("response", SIS, "--period", 2)
    assert (plain["period"], plain["phase"], plain["resonance"]) == (2, None, None)
    assert plain["slope"] < 0
    noisy = figures("response", SIS, "--set", "schedule.poisson={frequency=1, strength=0.001}")
    assert noisy["period"] == 4
    # ds/du = (1 - R0)/R0 at gamma = 1, and the mean of u is 0.001.
    assert noisy["extinction_factor"]["log_mean"] == pytest.approx(100 * 0.5 * 0.001, rel=1e-5)


def test_lifetime_matches_the_generator():
    found = figures("lifetime", SIS, "--size", 20, "--method", "master", "--horizon", 100)
    n = np.arange(1, 21)
    up, down = 2 * n * (1 - n / 20), 1.0 * n
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    assert found["mean_time"] == pytest.approx(-1 / np.linalg.eigvals(generator).real.max(), 1e-4)
    assert found["method"] == "master"
    assert 20 < found["critical_size"] < 30


def test_check_shows_what_was_understood():
    found = figures("check", SIS, "--set", "schedule.rate=0.5")
    assert found["reactions"][1] == "I -> ; (gamma + u)*I"
    assert found["endemic"] == pytest.approx({"I": 25})
    assert "mean_rate = 0.1" in run("check", SIS).stdout


@pytest.mark.parametrize("name", EXAMPLES)
def test_init_writes_all_that_a_study_needs(tmp_path, name):
    files = figures("init", name, "-o", tmp_path)["files"]
    tables = tomllib.loads(Path(files[0]).read_text()).get("tables", {})
    wanted = {f"{name}.toml", *(table["file"] for table in tables.values())}
    assert set(os.listdir(tmp_path)) == wanted == {Path(file).name for file in files}


def test_init_keeps_the_users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(figures("init")["examples"]) == EXAMPLES
    assert "'measles'" in refusal("init", "measels")
    Path("mine.toml").write_text("precious")
    assert "--force" in refusal("init", "mine.toml")
    assert Path("mine.toml").read_text() == "precious"
    run("init", "mine.toml", "--force")
    assert "[model]" in Path("mine.toml").read_text()


def test_a_plan_holds_no_formula():
    campaign = "schedule.campaigns=[{start=4.5, length=0.25, rate=2}]"
    study = jaxvax.load(SIS, [*PULSE, campaign, 'title="=cmd|x"', 'model.time_unit=" @a"'])
    rows = list(csv.DictReader(plan_csv(study.schedule, study).decode("utf-8-sig").splitlines()))
    assert [(r["kind"], r["start"], r["strength"]) for r in rows] == [
        ("campaign", "0.5", "0.5"),
        ("pulse", "1.0", "0.4"),
    ]
    assert (rows[0]["study"], rows[0]["time_unit"]) == ("'=cmd|x", "' @a")


def test_a_schedule_is_used():
    found = figures("barrier", SIS, *sets(PULSE))
    assert found["mean_rate"] == pytest.approx(0.1)
    assert sis_action(2 / 1.2) < found["action"] < sis_action(2 / 1.05)


def test_optimize_stores_a_schedule_that_gives_its_action_again(tmp_path):
    _, found, files = optimized()
    assert found["unvaccinated"] == pytest.approx(sis_action(2))
    assert found["action"] < sis_action(2 / 1.1)
    assert files.keys() == {"best.nc", "best.svg", "state"}
    (tmp_path / "best.nc").write_bytes(files["best.nc"])
    stored = jaxvax.load_result(tmp_path / "best.nc")
    assert stored.figures == found
    assert stored.data.gain.dims == ("control", "time")
    again = jaxvax.barrier(stored.study.model, stored.schedule)
    assert again.action == pytest.approx(found["action"], rel=1e-7)


def test_an_interrupted_search_is_printed_and_saved(tmp_path, monkeypatch):
    best, found, _ = optimized()

    def interrupted(study, *, optimizer, **_):
        step = optimizer.update(np.ones(1), optimizer.init(np.zeros(1)))[0]
        assert step == pytest.approx(-0.25)
        raise jaxvax.Interrupted(best)

    monkeypatch.setattr("jaxvax._tasks.run_optimize", interrupted)
    options = ["--optimizer", "sgd", "--learning-rate", 0.25, "--json", "-o", tmp_path / "a.nc"]
    result = run("optimize", SIS, *options, "--plan", tmp_path / "plan.csv", code=130)
    plan = csv.DictReader((tmp_path / "plan.csv").read_text("utf-8-sig").splitlines())
    assert sum(float(row["strength"]) for row in plan) == pytest.approx(4 * 0.1)
    assert json.loads(result.stdout) == jaxvax.load_result(tmp_path / "a.nc").figures == found
