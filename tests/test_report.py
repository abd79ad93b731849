from unittest import mock

import numpy as np
import pytest
from command_line import PULSE, SIS, optimized, run, sets, sis_action
from pages import Page, report
from zoo import CASES

import jaxvax
from jaxvax._barrier.mean_time import no_time

pytest.importorskip("matplotlib")
from jaxvax._report.choices import CONSTANT, GIVEN, NOTHING
from jaxvax._report.findings import investigate
from jaxvax._report.page import page

HOSTILE = '</title><script>alert("x")</script> $\\frac{$ &amp;'


@pytest.fixture(scope="module")
def untreated(tmp_path_factory):
    hostile = [f"title='{HOSTILE}'", "model.time_unit='<b>$\\x$'"]
    derived = ["budget=", "beta='R0*gamma'", "R0=2"]
    return report(tmp_path_factory.mktemp("report"), *hostile, *derived)


def test_elasticities_match_the_closed_form(untreated):
    found = untreated.figures["elasticities"]
    assert list(found) == ["R0", "N", "gamma"]
    # s = ln R0 + 1/R0 - 1, and beta follows gamma.
    np.testing.assert_allclose(list(found.values()), [0.5 / sis_action(2), 1, 0], atol=1e-5)
    assert untreated.row("R0") == ["2", f"{0.5 / sis_action(2):+.3g}"]


def test_the_study_stays_text(untreated):
    assert untreated.texts.count(HOSTILE) == 2
    assert not {tag for tag, _ in untreated.elements} & {"script", "b", "link", "iframe"}


def test_the_page_fetches_nothing(untreated):
    sources = [
        v for _, attrs in untreated.elements for k, v in attrs.items() if k in ("src", "href")
    ]
    assert len(sources) == 3
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)


def test_the_eradicating_rate_leads_when_chance_is_out_of_reach(untreated):
    # R0 = 2/(1 + u) is 1 at u = 1.
    budget = untreated.figures["eradicating_budget"]["constant"]
    assert budget["mean_rate"] == pytest.approx(1, rel=1e-4)
    assert "At a constant rate, eradication takes a budget of mean_rate = 1." in untreated.text
    assert untreated.text.index("eradication takes") < untreated.text.index("out of reach")


@pytest.fixture(scope="module")
def pulsed():
    """A study's own pulses, without the gradient, which takes long to compile."""

    def fail(*_):
        raise jaxvax.SolveError("no luck")

    with mock.patch("jaxvax._report.findings.elasticities", fail):
        return investigate(jaxvax.load(SIS, ["budget=", "N=30", *PULSE]), lambda _: None)


def test_a_failed_gradient_does_not_lose_the_page(pulsed):
    assert "Sensitivity is left out: no luck." in page(pulsed)


def test_choices_are_compared_by_time_cases_and_doses(pulsed):
    shown = Page(page(pulsed))
    weeks, infected = 365.25 / 7, 30 * (1 - 1.1 / 2)
    wait, cases, doses, height = shown.row("A constant rate")
    assert float(cases) == pytest.approx(1.1 * infected * weeks, abs=0.5)
    assert float(doses) == pytest.approx(0.1 * infected * weeks, abs=0.05)
    assert float(height) == pytest.approx(30 * sis_action(2 / 1.1), rel=1e-3)
    exact = jaxvax.lifetime(pulsed.model, jaxvax.Schedule(rate=0.1), method="master").mean_time
    assert float(wait.removesuffix(" weeks")) == pytest.approx(exact, rel=0.3)
    assert "dies out by chance in about 110 weeks" in shown.text
    assert "from that with a constant rate of the same mean by less than its error" in shown.text


def test_a_doubtful_time_is_called_rough(monkeypatch):
    monkeypatch.setattr("jaxvax._report.findings.elasticities", lambda *_: {})
    findings = investigate(jaxvax.load(SIS, ["budget=", "N=60", *PULSE]), lambda _: None)
    assert "dies out by chance in very roughly" in Page(page(findings)).text


@pytest.mark.parametrize("effort", [0.03, 1e-12], ids=["few states", "too many"])
def test_a_barrier_with_no_mean_time(pulsed, monkeypatch, effort):
    paths = iter(pulsed.choices[label].path for label in (GIVEN, NOTHING, CONSTANT))
    monkeypatch.setattr("jaxvax._report.findings.barrier", lambda *_: next(paths))
    monkeypatch.setattr("jaxvax._report.findings.elasticities", lambda *_: {})
    monkeypatch.setattr("jaxvax._report.findings._STAND_IN_EFFORT", effort)
    monkeypatch.setattr(jaxvax.Path, "_time_figures", lambda _: no_time("It is left out."))
    findings = investigate(pulsed.study, lambda _: None)
    shown, log_time = Page(page(findings)), findings.to_dict()["log_mean_time"]
    if effort < 0.01:
        assert (log_time, shown.row(GIVEN)[0]) == (None, "not computed")
        assert "the barriers alone do not say" in shown.text
        assert f"No treatment; {GIVEN}; {CONSTANT}: It is left out." in shown.text
    else:
        exact = jaxvax.lifetime(pulsed.model, pulsed.study.schedule, method="master")
        assert log_time == pytest.approx(exact.log_mean_time)
        assert "dies out by chance in about" in shown.text
        assert "by the method master" in shown.text


@pytest.mark.slow
def test_the_picture_of_a_first_step_is_not_called_the_end(tmp_path):
    text = report(tmp_path, study=CASES / "two_bistable_patches.toml").text
    assert "takes the first step towards extinction" in text


def test_a_pulse_is_told_by_its_share_and_its_doses(pulsed):
    shown, path = Page(page(pulsed)), pulsed.chosen.path
    what, doses, _ = shown.row("every 4 weeks")
    assert what == f"reach {1 - np.exp(-0.4):.0%} of I at once"
    assert doses == f"{30 * 4 * path.dose_rate:.3g} doses each time"
    assert "the starting date is arbitrary" in shown.text
    assert pulsed.eradication[GIVEN].mean_rate == pytest.approx(1, rel=1e-4)


def test_the_course_starts_from_the_endemic_state(pulsed):
    course = pulsed.choices[CONSTANT].course
    level = 30 * (1 - 1.1 / 2)
    logistic = level / (1 + (level / 15 - 1) * np.exp(-0.9 * course.t))
    np.testing.assert_allclose(course.infected, logistic, rtol=1e-5)


def test_an_optimum_starts_at_zero_and_a_small_gain_is_called_so(pulsed, tmp_path, monkeypatch):
    path, schedule = pulsed.chosen.path, pulsed.chosen.schedule
    large = jaxvax.barrier(path._model.with_parameters(N=1e6), schedule)
    best = jaxvax.Optimum(
        **dict.fromkeys(("error", "gap", "dose_rate", "mean_rate"), 0.0),
        **{name: {} for name in ("by_control", "shadow_prices", "starts")},
        status=large.status,
        action=float(large.action),
        schedule=schedule,
        scenarios=(),
        path=large,
        certificate=None,
        warnings=(),
        _constant=jaxvax.Schedule(rate=0.1),
    )
    monkeypatch.setattr("jaxvax._report.findings.run_optimize", lambda *_, **__: best)
    monkeypatch.setattr("jaxvax._report.findings.elasticities", lambda *_: {})
    shown = report(tmp_path, "robust.parameters=[{N=30}, {N=1e6}]")
    assert "treatment This budget does not end the disease." in shown.text
    assert "10 times the budget" in shown.text
    assert "too small to matter" in shown.text
    assert shown.row("every 4 weeks")[-1] == "pulse of u at t = 0, strength 0.4"
    assert shown.row("The optimum")[0] == "never, in practice"
    assert "for the hardest of them" in shown.text
    assert shown.row("I")[0] == "500,000"


def test_a_deadline_compares_chances(tmp_path):
    once = ["budget=", "deadline.at=6", "initial.I=10", "schedule.pulses=[{at=1, strength=1.5}]"]
    shown, study = report(tmp_path, *once), jaxvax.load(SIS, once)
    exact = jaxvax.probability(study.model, study.schedule, deadline=6, method="master")
    assert shown.figures["probability"] == pytest.approx(float(exact.probability), rel=1e-4)
    assert shown.row("The study's schedule")[0] == f"{float(exact.probability):.1%}"
    infected = 50 / (1 + 4 * np.exp(-1))
    assert shown.row("1 week after the start")[1] == f"{infected * (1 - np.exp(-1.5)):.3g} doses"


@pytest.mark.slow
def test_the_report_of_a_budget_and_its_elasticities(tmp_path):
    shown, best = report(tmp_path), optimized()[0]
    assert float(shown.row("The optimum")[-1]) == pytest.approx(100 * best.action, rel=1e-3)
    assert float(shown.row("A constant rate")[-1]) == pytest.approx(14.78, rel=1e-3)
    up, down = (
        jaxvax.barrier(best.path._model.with_parameters(beta=2 * np.exp(step)), best.schedule)
        for step in (1e-3, -1e-3)
    )
    slope = np.log(up.action / down.action) / 2e-3
    assert shown.figures["elasticities"]["beta"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("override", "words"),
    [("beta=0.5", "dies out by itself"), ("schedule.rate=1.5", "This eradicates the disease")],
)
def test_eradication_is_said_plainly(tmp_path, override, words):
    shown = report(tmp_path, "budget=", override)
    assert words in shown.text
    assert shown.figures["elasticities"] == {}


def test_check_explains_its_numbers():
    text = run("check", SIS, *sets(["beta='2*R0*gamma'", "R0=2"])).stdout
    assert "The parameter R0 = 2 is only an input. The reproduction number, 4, is" in text
    assert "fades out with the chance: I 0.25" in text


def test_a_budget_with_a_deadline_is_set_beside_an_even_spread(tmp_path):
    shown = report(tmp_path, "budget={doses=8}", "deadline.at=6", "initial.I=10")
    best, even = (shown.row(label) for label in ("The optimum", "A constant rate"))
    assert float(best[-1]) == float(even[-1]) == 8
    assert float(best[0].removesuffix("%")) > 5 * float(even[0].removesuffix("%"))
