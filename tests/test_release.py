"""What the first release offered keeps working. `fixtures/release_1` was written by it."""

import json

import pytest
import surface
from command_line import FIXTURES, SIS, figures

import jaxvax

FOLDER = FIXTURES / "release_1"
RELEASED = json.loads((FOLDER / "released.json").read_text())
ESTIMATES = {"error", "gap", "path", "files", "starts", "schedule", "plan", "warnings"}
"""Keys whose values may change with the method or the folder."""


def assert_kept(old, new, rel):
    """Every key is still there, and every figure is the same."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys()
        for key in old.keys() - ESTIMATES:
            assert_kept(old[key], new[key], rel)
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair, rel)
    else:
        assert new == (pytest.approx(old, rel=rel, abs=1e-20) if isinstance(old, float) else old)


def test_public_names_take_the_same_arguments():
    now = surface.names()
    assert RELEASED["names"].keys() <= now.keys()
    for name, old in RELEASED["names"].items():
        new = now[name] or []
        positional = [argument for argument, kind, _ in old or () if kind.startswith("POS")]
        assert [argument for argument, *_ in new[: len(positional)]] == positional, name
        assert {a for a, *_ in old or ()} <= {a for a, *_ in new}, name
        assert {a for a, _, must in new if must} <= {a for a, _, must in old or () if must}, name


def test_commands_take_the_same_flags():
    now = surface.flags()
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_print_the_same_keys_and_figures(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options, old = RELEASED["commands"][command]
    study = "new.toml" if command == "init" else SIS
    assert_kept(old, figures(command, study, *options.split()), rel=1e-3)


@pytest.mark.parametrize(
    "name", ["svir", "age_groups", "host_vector", pytest.param("rabies", marks=pytest.mark.slow)]
)
def test_studies_have_the_same_barrier(name):
    study, old = jaxvax.load(FOLDER / f"{name}.toml"), RELEASED["barriers"][name]
    path = jaxvax.barrier(study.model, study.schedule)
    assert_kept(old, path.to_dict(), rel=1e-7)
    assert path.warnings == tuple(old["warnings"])
    assert path.error < 1e-8 * path.action


@pytest.mark.slow
def test_measles_goes_by_way_of_the_cycle_that_its_released_path_passed():
    """That path crossed the saddle of period 3 and left it again at once, which costs more."""
    path, old = jaxvax.barrier(jaxvax.load(FOLDER / "measles.toml").model), RELEASED["barriers"]
    there, out, back = (step["action"] for step in path.steps)
    assert there == pytest.approx(0.99013 * old["measles"]["action"], rel=1e-4)
    assert path.action == pytest.approx(there + out - back, rel=1e-12)
    assert 0.999 < path.action / old["measles"]["action"] < 1 - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED["optima"])
def test_studies_have_the_same_optimum(name):
    study, old = jaxvax.load(FOLDER / f"{name}.toml"), RELEASED["optima"][name]
    best = jaxvax.optimize(study.model, study.budget)
    if name != "measles":
        assert best.action == pytest.approx(old["action"], rel=1e-6)
        return
    # Measles counts the returns from its cycle of period 3, as the test above explains. There are
    # three ways back, and the dearer ones would give 3.00985e-6 and 3.00553e-6.
    assert best.action == pytest.approx(3.013033e-6, rel=1e-5)
    assert any("way back is cheaper" in warning for warning in best.warnings)


@pytest.mark.parametrize("kind", ["barrier", "check", "lifetime", "optimize", "response", "sweep"])
def test_stored_results_open_whole(kind):
    stored = jaxvax.load_result(FOLDER / f"{kind}.nc")
    assert stored.kind == kind
    assert stored.study.model.parameters == jaxvax.load(SIS).model.parameters
    assert {name: list(v.shape) for name, v in stored.data.items()} == RELEASED["variables"][kind]
    if kind in ("barrier", "lifetime", "optimize", "response"):
        assert stored.figures == RELEASED["commands"][kind][1]
    if kind == "optimize":
        again = jaxvax.barrier(stored.study.model, stored.schedule)
        assert again.action == pytest.approx(stored.figures["action"], rel=1e-7)
