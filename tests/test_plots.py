import sys

import numpy as np
import pytest
import xarray
from command_line import PULSE, SIS, optimized, refusal, run

import jaxvax

pytest.importorskip("matplotlib")
from matplotlib.figure import Figure

from jaxvax import plot
from jaxvax._clock import Clock
from jaxvax.plot._files import panels, render

HOSTILE = r"$\nosuchcommand{$"


@pytest.fixture(scope="module")
def model():
    return jaxvax.load(SIS).model


@pytest.fixture(scope="module")
def results(model):
    return {
        "barrier": jaxvax.barrier(model),
        "response": jaxvax.response(model, 2.0),
        "lifetime": jaxvax.lifetime(model, size=20),
    }


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    (artist,) = [a for a in ax.get_children() if a.get_label() == label]
    return artist


def test_the_plane_shows_the_known_path(results, ax):
    assert plot.phase_plane(results["barrier"], ax) is ax
    count, momentum = drawn(ax, "path to extinction").get_data()
    np.testing.assert_allclose(momentum, -np.log(2 * (1 - count / 100)), atol=1e-4)
    assert count.min() < 0.5 and count.max() > 49.5
    back = drawn(ax, "mean field").get_xdata()
    assert back[0] < 2 and back[-1] == pytest.approx(50, rel=1e-3)
    with pytest.raises(jaxvax.InputError, match="Did you mean 'I'"):
        plot.phase_plane(results["barrier"], ax, species=["i", "I"])


def test_the_mean_field_feels_a_smooth_rate(model, ax):
    plot.phase_plane(jaxvax.barrier(model, jaxvax.Schedule(4, rate="0.2*sin(pi*t/4)^2")), ax)
    back, orbit = (drawn(ax, name).get_xdata() for name in ("mean field", "endemic state"))
    late = back[len(back) // 2 :]
    np.testing.assert_allclose([late.min(), late.max()], [orbit.min(), orbit.max()], rtol=2e-3)


def test_the_timeline_marks_each_pulse(model, ax):
    plot.timeline(jaxvax.barrier(model, jaxvax.load(SIS, PULSE).schedule), ax, time_unit="weeks")
    times = np.array([segment[0, 0] for segment in drawn(ax, "pulses").get_segments()])
    np.testing.assert_allclose(times % 4, 1.0)
    np.testing.assert_allclose(np.diff(times), 4.0)
    assert ax.get_xlabel() == "time since the decline began (weeks)"
    assert 0 <= ax.get_xlim()[0] < 4


def test_the_spectrum_starts_at_the_constant_rate(results, ax):
    plot.spectrum(results["response"], ax)
    # ds/du = -1/2, and a unit of u is 1/2 a dose per head.
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1.0, rel=1e-5)


def test_short_periods_tend_to_the_constant_rate(results, ax):
    slopes = drawn(plot.period_scan(results["response"], ax), "one pulse a period").get_ydata()
    assert slopes[0] == pytest.approx(-1.0, rel=1e-4)
    assert slopes[-1] < -2


@pytest.mark.parametrize("kind", ["barrier", "response", "lifetime"])
def test_a_unit_is_not_mathtext(results, kind):
    assert HOSTILE.encode() in render(panels(kind, results[kind], Clock(HOSTILE)), "svg")


def test_a_map_tells_failure_from_eradication(ax):
    status = np.array([["converged", "eradicated"], ["unstable", "converged"], ["converged"] * 2])
    columns = {
        "action": [[1, 0], [np.nan, 2], [3, 4]],
        "status": status,
        "message": np.where(status == "unstable", "why", ""),
    }
    variables = {name: (("a", "budget.period"), values) for name, values in columns.items()}
    data = xarray.Dataset(variables, {"a": [100, 10, 1], "budget.period": [5, 6]})
    plot.sweep_map(data, ax)
    assert drawn(ax, "eradicated").get_xydata().tolist() == [[100, 6]]
    assert drawn(ax, "failed").get_xydata().tolist() == [[10, 5]]
    assert ax.collections[0].get_array().tolist() == [[3, None, 1], [4, 2, None]]
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "period (model time units)")
    curve = plot.sweep_map(data.sel(a=[1]), Figure().subplots())
    assert curve.lines[0].get_xydata().tolist() == [[5, 3], [6, 4]]
    assert curve.get_ylim()[0] <= 0


@pytest.mark.parametrize(
    ("figures", "shown"),
    [
        ({"action": 1.0, "mean_time": 2.0}, 1),
        ({"action": np.nan, "mean_time": np.nan, "probability": 0.5}, 0.5),
    ],
)
def test_a_map_shows_the_figure_of_its_task_also_where_that_stalled(ax, figures, shown):
    columns = figures | {"status": "stalled", "message": ""}
    variables = {name: (("a", "b"), np.full((2, 2), value)) for name, value in columns.items()}
    plot.sweep_map(xarray.Dataset(variables, {"a": [1, 2], "b": [1, 2]}), ax)
    assert ax.collections[0].get_array().tolist() == [[shown] * 2] * 2


def test_a_mean_time_that_overflows_is_not_drawn(ax):
    plot.survival(jaxvax.Lifetime(np.inf, np.inf, "asymptotic", 10**6), ax)
    assert "too long" in ax.texts[0].get_text()


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("PDF", b"%PDF")])
def test_the_command_writes_each_format(tmp_path, suffix, mark):
    run("lifetime", SIS, "--size", 20, "--plot", tmp_path / f"a.{suffix}")
    assert mark in (tmp_path / f"a.{suffix}").read_bytes()[:400]


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name in [name for name in sys.modules if name.startswith("jaxvax.plot")]:
        monkeypatch.delitem(sys.modules, name)
    for command in (["barrier", "--plot", tmp_path / "a.png"], ["report"]):
        assert 'pip install ".[plot]"' in refusal(*command, SIS)


@pytest.mark.slow
def test_the_certificate_shows_the_gain_touching_the_price(ax):
    best = optimized()[0]
    assert plot.certificate(best, ax) is ax
    twin = ax.figure.axes[1]
    gain, price = (drawn(twin, name).get_ydata() for name in ("marginal gain", "shadow price"))
    assert np.nanmax(gain) == pytest.approx(price[0], rel=1e-2)
    assert np.nanmin(gain) < 0.9 * price[0]
    assert twin.get_ylim()[0] <= 0
    assert ax.get_xlim() == pytest.approx((0, 4), abs=0.05)
