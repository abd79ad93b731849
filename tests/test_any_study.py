"""`check` and `report` take what any other command takes, and no section is ignored in silence."""

import numpy as np
import pages
import pytest
from command_line import FIXTURES, PULSE, SIS, figures, refusal, run, sets

import jaxvax

CASES = FIXTURES / "cases"
TODAY = ["N=20", "initial.I=3", "deadline.at=4"]
ONCE = "schedule.pulses=[{at=1.0, strength=0.4}]"
ROBUST = "robust.parameters=[{beta=1.5}, {beta=3}]"
IMPORTS = 'model.reactions=["-> I ; beta*I*(1 - I/N)", "I -> ; (gamma + u)*I", "-> I ; 0.1"]'


def checked(study, *overrides):
    return figures("check", study, *sets(overrides))


@pytest.fixture
def report(tmp_path):
    pytest.importorskip("matplotlib")
    return lambda study, *overrides: pages.report(tmp_path, *overrides, study=study)


@pytest.mark.parametrize(
    ("name", "refusing", "cause"),
    [
        ("reactive_vaccination", ["barrier"], "reaction 3 (S -> V) jumps"),
        ("bed_overflow", ["barrier"], "reaction 3 (I -> D)"),
        ("lockdown", ["barrier"], "reaction 3 (Open -> Shut) jumps"),
        ("final_size", ["barrier"], "reaction 2 (I -> R) jumps"),
        ("short_window", ["barrier", "lifetime"], "no `season`"),
        ("unbounded", ["barrier"], "grows without bound"),
    ],
)
def test_check_gives_no_state_where_there_is_none(name, refusing, cause):
    study = CASES / f"{name}.toml"
    found = checked(study)
    assert list(found["refused_by"]) == refusing
    assert cause in found["warnings"][-1]
    assert (found["status"], found["endemic"], found["regime"]) == ("converged", None, None)
    assert "dies out by itself" not in run("check", study).stdout


def test_check_says_nothing_of_one_case_that_a_switch_makes_false():
    found = checked(CASES / "fixed_treatment.toml")
    # 2 x (1 - x) = x + 0.05
    assert found["endemic"]["I"] == pytest.approx(400 * (1 + np.sqrt(0.6)) / 4)
    assert (found["momentum"], found["regime"]) == (None, None)
    assert "reaction 3 (I -> S) may jump" in found["warnings"][0]


def test_check_takes_a_schedule_that_happens_once(tmp_path):
    found = figures("check", SIS, *sets([*TODAY, ONCE]), "-o", tmp_path / "a.nc")
    assert (found["deadline"], found["endemic"]) == (4, pytest.approx({"I": 10}))
    assert "happens once, so these states are without it" in found["warnings"][0]
    assert "which only `probability` takes" in found["warnings"][1]
    assert jaxvax.load_result(tmp_path / "a.nc").figures == found


def test_check_takes_imports():
    found = checked(SIS, IMPORTS)
    assert (found["r0"], found["endemic"]) == (pytest.approx(2), None)
    assert list(found["refused_by"]) == ["barrier"]
    assert checked(SIS, IMPORTS.replace("0.1", "0.1*(N - I)"))["r0"] is None


def test_check_and_report_refuse_only_what_every_command_refuses(report):
    window = CASES / "short_window.toml"
    for command in ("check", "report"):
        assert "Add [initial]" in refusal(command, window, "--set", "initial=")
    assert "births" in refusal("check", CASES / "births_follow_total.toml")
    assert "Add [initial]" in checked(SIS, "deadline.at=4")["refused_by"]["probability"]
    shown = report(SIS, "deadline.at=4", "beta=0.5")
    assert (shown.figures["status"], shown.figures["action"]) == ("eradicated", 0)
    assert "The [deadline] and any [budget] are left out" in shown.text


def test_a_report_counts_no_cases_past_a_threshold(report):
    shown = report(CASES / "lockdown.toml")
    assert shown.figures["probability"] == pytest.approx(0.0188399, rel=1e-5)
    assert shown.row("No vaccination") == ["1.9%"]
    assert "meets a jump in the rate of reaction 3 (Open -> Shut)" in shown.text


def test_a_report_follows_a_short_event_in_rates_with_no_season(report):
    shown = report(CASES / "short_window.toml")
    assert shown.figures["probability"] == pytest.approx(0.3029, abs=1e-4)
    # 5,000 at the steady state, less those that the recovery from the event does not make.
    assert shown.row("No vaccination")[1] == "4,900"


def test_a_report_with_no_barrier_gives_the_lifetime(report):
    shown = report(CASES / "at_least_one_case.toml")
    assert shown.figures["action"] is None
    assert np.exp(shown.figures["log_mean_time"]) == pytest.approx(29.702799, rel=1e-5)
    assert "dies out by chance in about 30 units" in shown.text
    assert "reaction 3 (I -> S) jumps" in shown.text
    assert not any(words in shown.text for words in ("R0 is", "formula for large", "Barrier"))


@pytest.mark.parametrize("overrides", [["N=20"], [*TODAY, "budget="]], ids=["long run", "deadline"])
def test_a_report_with_imports_promises_no_extinction(report, overrides):
    overrides = [IMPORTS, *PULSE, *overrides]
    shown = report(SIS, *overrides)
    assert "Imported cases bring it back" in shown.text
    for words in ("is gone", "dies out by", "no infection comes from", "whichever is easier"):
        assert words not in shown.text
    if "deadline.at=4" in overrides:
        exact = figures("probability", SIS, *sets(overrides))["probability"]
        assert f"at least once within 4 weeks is then {exact:.1%}" in shown.text
    else:
        free = figures("lifetime", SIS, *sets(overrides))["free_share"]
        assert shown.row("The study's schedule")[1] == f"{free:.1%}"
        assert "The optimum is left out: reaction 3 (-> I) is an influx" in shown.text


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("(gamma*(1 + (t > 2)) + u)*I", "reach 33% of I at once"),
        ("(gamma + u*(abs(t - 1) > 0.01))*I", "apply u at the strength 0.4 at once"),
    ],
)
def test_a_report_gives_a_share_only_if_the_control_reaches_it(report, rate, words):
    shown = report(SIS, *TODAY, ONCE, "budget=", f'model.reactions.1="I -> ; {rate}"')
    assert shown.row("1 week after the start")[0] == words


@pytest.mark.parametrize(
    ("command", "overrides", "section"),
    [
        ("lifetime", ["N=20", ROBUST], "[robust]"),
        ("barrier", [ROBUST], "[robust]"),
        ("barrier", ["deadline.at=4"], "[deadline]"),
        ("response", ["schedule.rate=0.2"], "[schedule]"),
    ],
)
def test_a_section_that_is_not_used_is_named(command, overrides, section):
    assert section in figures(command, SIS, *sets(overrides))["warnings"][-1]
    assert section in run(command, SIS, *sets(overrides)).stdout
    assert section not in run(command, SIS, *sets(overrides[:-1])).stdout


def test_a_sweep_names_the_scenarios_that_it_does_not_use(tmp_path):
    arguments = "--task", "lifetime", "--vary", "gamma=1,2", "-o", tmp_path / "a.nc"
    found = figures("sweep", SIS, *sets([*TODAY, ROBUST]), *arguments)
    assert "[robust] is not used" in found["warnings"][0]
