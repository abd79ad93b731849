"""Calendar dates in a study and in its tables."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError
from jaxvax._clock import Clock
from jaxvax._files.dates import read_dates

STUDY = """
[model]
infected = ["I"]
controls = ["u"]
time_unit = "days"
reactions = ["I -> 2 I ; contact(t)*I", "I -> ; (1 + u)*I"]
[tables]
contact = { file = "contact.csv" }
[initial]
I = 1
[deadline]
start = 2027-07-01
at = 2029-07-01
"""
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sept", "Oct", "Nov", "Dec"]
DATES = st.dates(datetime.date(1900, 1, 1), datetime.date(2200, 1, 1))


@pytest.fixture
def load(tmp_path):
    def load(*overrides, table="time,value\n0,1"):
        (tmp_path / "contact.csv").write_text(table, newline="")
        (tmp_path / "study.toml").write_text(STUDY)
        return jaxvax.load(tmp_path / "study.toml", overrides)

    return load


def contact(study, *days):
    return dict(study.model._network.tables)["contact"](np.array(days), study.model.season).tolist()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(DATES, DATES, st.sampled_from(["days", "weeks", "months", "years"]))
def test_a_date_survives_its_time_and_each_clear_spelling(start, date, unit):
    assert Clock(unit, start).date_of(Clock(unit, start).time_of(date)) == date
    for form in ("%Y-%m-%d", "%Y/%m/%d", "%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%d 00:00:00"):
        assert read_dates([date.strftime(form)]) == (date,)
    numeric = date.strftime("%d/%m/%Y")
    if date.day > 12 or date.day == date.month:
        assert read_dates([numeric]) == read_dates([date.strftime("%m/%d/%Y")]) == (date,)
    else:
        with pytest.raises(InputError, match="is either"):
            read_dates([numeric])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(DATES, DATES, st.sampled_from(["days", "weeks", "years"]), st.floats(1e-3, 1))
def test_a_moment_before_a_day_begins_is_dated_on_its_eve(start, date, unit, days_early):
    clock = Clock(unit, start)
    time = clock.time_of(date) - days_early / clock.days
    assert clock.date_of(time) == date - datetime.timedelta(1)


def test_every_time_of_a_study_may_be_a_date(load):
    study = load(
        "schedule.pulses=[{at=2027-07-11, strength=1}, {at='August 2027', strength=1}]",
        "schedule.campaigns=[{start='2 Sep 2027', length=3, rate=1}]",
        "budget={mean_rate=1, blackout=[[2027-01-01, 2027-07-03], ['Dec 2027', 'Jan 2028']]}",
    )
    assert (study.deadline, [pulse.at for pulse in study.schedule.pulses]) == (731, [10, 31])
    assert study.schedule.campaigns[0].start == 63
    assert study.budget.blackout == [[0, 3], [153, 215]]
    assert load("model.time_unit=months").deadline == pytest.approx(731 / 365.25 * 12)


def test_a_blackout_may_have_no_end(load):
    study = load("budget={mean_rate=1, blackout={u=[[2027-07-03, 9999-12-31]]}}")
    assert study.budget.blackout == {"u": [[2, pytest.approx(7972.5 * 365.25, rel=1e-4)]]}


def test_named_months_bar_the_same_days_in_every_year(load):
    windows = load("budget={mean_rate=1, blackout=[['Dec', 'february']]}").budget.blackout
    start, days = datetime.date(2027, 7, 1), range(731)
    barred = [any(a <= day < b for a, b in windows) for day in days]
    assert barred == [(start + datetime.timedelta(day)).month in (12, 1, 2) for day in days]


@pytest.mark.parametrize(
    ("changes", "pulse", "window"),
    [
        ([], 244, [336, 92]),
        (["deadline=", "model.season=365.25"], 365.25 / 6, [365.25 * 5 / 12, 365.25 * 9 / 12]),
    ],
)
def test_a_yearly_schedule_may_name_its_months(load, changes, pulse, window):
    study = load(
        *changes,
        "schedule={period=365.25, pulses=[{at='March', strength=1}]}",
        "budget={period=365.25, mean_rate=1, blackout=[['June', 'September']]}",
    )
    assert study.schedule.pulses[0].at == pytest.approx(pulse)
    assert study.budget.blackout[0] == pytest.approx(window)


@pytest.mark.parametrize(
    "table",
    [
        "date,value\n2027-06-01,1\n2027-07-21,2\n2028-09-01,3",
        "\ufeffContacts\r\n\r\nDate;Value\r\n01.06.2027;1,0\r\n21.07.2027;2,0\r\n01.09.2028;3,0\r\n",
        "when\tcontact\n6/1/2027\t1\n7/21/2027\t2\n9/1/2028\t3",
        "month,value\nJune 2027,1\n21 July 2027,2\nSEP 2028,3",
        "2027-06-01,1\n2027-07-21,2\n2028-09-01,3",
    ],
)
def test_a_table_by_date_does_not_repeat(load, table):
    assert contact(load(table=table), 0, 19.9, 20, 427.9, 428, 900) == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize("season", [[], ["model.season=365.25"]])
@pytest.mark.parametrize("first", [0, 3])
def test_named_months_follow_the_calendar_from_the_start(load, season, first):
    rows = [f"{name},{number}" for number, name in enumerate(MONTHS, 1)]
    study = load(*season, table="\n".join(["month,value", *rows[first:], *rows[:first]]))
    assert contact(study, 0, 30.9, 31, 184, 360, 400) == [7, 7, 8, 1, 6, 8]


@pytest.mark.parametrize(
    ("overrides", "table", "words"),
    [
        (["deadline.at=03/04/2029"], None, "either 2029-04-03 or 2029-03-04"),
        (["deadline.at=13/04/29"], None, "no clear year"),
        (["deadline.at='2029-02-30'"], None, "not a date"),
        (["deadline.start="], None, "date of t = 0 is not given"),
        (["deadline={at=5}", "model.breaks=[2027-08-01]"], None, "date of t = 0 is not given"),
        (["deadline.start=5"], None, "expected a date"),
        (["model.time_unit="], None, "dates need a unit of time"),
        (["schedule.pulses=[{at=2027-01-01, strength=1}]"], None, "in the past"),
        (["schedule.pulses=[{at=3, date=2028-01-01, strength=1}]"], None, "not the date of"),
        (["model.time_unit=years", "deadline.at=2030"], None, "looks like a year"),
        (["model.time_unit=months", "budget.blackout=[[2028, 2029]]"], None, "looks like a year"),
        (["budget.blackout=[[2028-06-01, 2028-01-31]]"], None, "ends before it begins"),
        (["schedule.pulses=[{at='March', strength=1}]"], None, "needs its year"),
        (["schedule={period=100, pulses=[{at=2028-03-01, strength=1}]}"], None, "first period"),
        ([], "date,value\n01/07/2027,1\n01/08/2027,2", "is either"),
        ([], "date,value\n13/07/2027,1\n08/13/2027,2", "some the month"),
        ([], "date,value\n2027-08-01,1\n2027-07-01,2", "must increase"),
        (["model.season=365.25"], "date,value\n46539,1\n46589,2", "spreadsheet's number"),
        ([], "date,value\n2031-08-01,1", "deadline has passed"),
        (["model.season=365.25"], "date,value\n2027-08-01,1\n2029-01-01,2", "Remove `season`"),
    ],
)
def test_unclear_dates_are_refused(load, overrides, table, words):
    with pytest.raises(InputError, match=words):
        load(*overrides, **({"table": table} if table else {}))
