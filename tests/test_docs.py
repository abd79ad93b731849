"""The manual's examples run, and its reference covers the public interface."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest
from command_line import SIS
from manual import PAGES, ROOT, blocks, run_page

import jaxvax

OWN_TESTS = ("README.md", "deadline.md", "extending.md")
SLOW = ("api.md", "tutorial-jax.md")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if blocks(page, "python") and page.name not in OWN_TESTS
    ],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, checkout):
    assert "jaxvax" in run_page(page)


def test_the_gradient_of_a_chance():
    names = run_page(ROOT / "docs" / "deadline.md")

    def log_chance(date):
        schedule = jaxvax.Schedule(pulses=[jaxvax.Pulse(date, 1.0)])
        found = jaxvax.probability(names["model"], schedule, deadline=3.0, method="asymptotic")
        return found.log_probability

    assert names["slope"] == pytest.approx((log_chance(0.501) - log_chance(0.499)) / 2e-3, rel=1e-3)


def test_the_code_in_the_readme_on_a_smaller_study(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    small = SIS.read_text().replace("beta = 2", "beta = 80").replace("gamma = 1", "gamma = 40")
    small = small.replace("period = 4.0", "period = 0.1").replace("rate = 0.1", "rate = 4")
    (tmp_path / "examples" / "svir.toml").write_text(small)
    monkeypatch.chdir(tmp_path)
    names = run_page(ROOT / "README.md")
    # s = ln R0 + 1/R0 - 1, and the best use of the budget is one pulse.
    assert names["slope"] == pytest.approx(1 / 80 - 40 / 80**2, rel=1e-6)
    pulse = jaxvax.Schedule(0.1, pulses=[jaxvax.Pulse(0.0, 0.4)])
    least = jaxvax.barrier(names["study"].model, pulse).action
    assert names["best"].action == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_the_example_in_the_readme(checkout):
    names = run_page(ROOT / "README.md")
    up, down = (jaxvax.barrier(names["study"].model.with_parameters(beta=b)) for b in (80.1, 79.9))
    assert names["slope"] == pytest.approx((up.action - down.action) / 0.2, rel=1e-4)
    assert names["best"].action == pytest.approx(1.3614827295643e-4, rel=1e-5)


def test_the_tutorial_quotes_its_example():
    example = (ROOT / "examples" / "yaws.toml").read_text()
    lines = [
        line
        for block in blocks(ROOT / "docs" / "tutorial.md", "toml")
        for line in block.splitlines()
    ]
    assert len(lines) > 10
    assert [line for line in lines if line.partition("#")[0].rstrip() not in example] == []


def test_the_first_study_on_a_page_is_whole(tmp_path):
    (tmp_path / "study.toml").write_text(blocks(ROOT / "docs" / "study-file.md", "toml")[0])
    assert jaxvax.states(jaxvax.load(tmp_path / "study.toml").model).r0 == pytest.approx(80 / 51)


def test_every_public_name_exists_and_is_in_the_reference_and_the_typed_imports():
    page = (ROOT / "docs" / "api.md").read_text()
    assert page == runpy.run_path(ROOT / ".ci" / "reference.py")["page"](), "run .ci/reference.py"
    listed = re.findall(r"(?m)^### (\w+)", page)
    typed = re.findall(r"from \._\S+ import \w+ as (\w+)", Path(jaxvax.__file__).read_text())
    assert sorted(listed) == sorted(jaxvax.__all__) == sorted(typed)
    assert all(getattr(jaxvax, name).__doc__ for name in listed)


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == jaxvax.__version__
    assert f"\nversion: {jaxvax.__version__}\n" in (ROOT / "CITATION.cff").read_text()
