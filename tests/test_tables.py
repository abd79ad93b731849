from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError
from jaxvax._files.tables import read_columns
from jaxvax._files.text import read_text
from jaxvax._files.times import model_times
from jaxvax._limits import MAX_EVENTS

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=150)
CLEAN = "time,value\n0,1.5\n0.25,-2\n0.5,3\n"
EXPECTED = ((0, 0.25, 0.5), (1.5, -2, 3))
STUDY = """
[model]
infected = ["I"]
season = "T"
reactions = ["-> I ; 2*terms(t)*I*(1 - I/N)", "I -> ; I"]
[parameters]
N = 100
T = 2
[tables]
terms = { file = "terms.csv" }
"""


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",,\n\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.upper(),
        CLEAN.removeprefix("time,value\n"),
        "Time\n" + CLEAN,
        "Values,\n" + CLEAN.replace("time,value", "week,beta"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "School terms; England\nYear,2020\n\n# a note\n" + CLEAN,
        CLEAN.replace("value\n", "value\n(years),(1/year)\n"),
        CLEAN.replace("value\n", "value\n(years),-\n"),
        '"time","value"\n"0","1,5"\n"0,25","-2"\n"0,5","3"\n',
        "value,Time (years)\n1.5,0\n-2,0.25\n3,0.5\n",
        ",day,beta,note\n0,0,1.5,term\n1,0.25,-2,holiday\n2,0.5,3,\n",
        "when,beta\n0,15e-1\n.25,-2.\n0.5,+3\n",
    ],
)
def test_every_form_reads_the_same(text):
    assert read_columns(text)[:2] == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    path = tmp_path / "terms.csv"
    path.write_bytes(f"Ann\u00e9e\n{CLEAN}".replace("\n", newline).encode(encoding))
    assert read_text(path) == f"Ann\u00e9e\n{CLEAN}"


@QUICK
@given(
    st.text("a1,\n \u00e9\u00fc\u00b5\u00d7\u20ac\u201c\u2013", max_size=30),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.sampled_from(["", "\x1a"]),
)
def test_any_western_text_is_decoded(tmp_path_factory, note, encoding, end):
    text, path = f"{CLEAN}# {note}.", tmp_path_factory.getbasetemp() / "text.csv"
    path.write_bytes((text + end).encode(encoding))
    assert read_text(path) == text


@pytest.mark.parametrize("text", ["1.5\n2\n", "beta\n1.5\n2\n\n", "Title\n\nValue\n1,5\n2\n"])
def test_a_single_column_has_no_times(text):
    assert read_columns(text)[:2] == (None, (1.5, 2))


def test_a_column_is_chosen_by_name():
    text = "t,London,Leeds\n0,1,2\n1,3,4\n"
    assert read_columns(text, "leeds")[:2] == ((0, 1), (2, 4))
    with pytest.raises(InputError, match="Did you mean 'Leeds'"):
        read_columns(text, "Leds")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a,b\n0,1,2\n", "several columns"),
        ("0,1,2\n1,2,3\n", "needs a header"),
        ("0,5\n1,25\n", "line 1: 0,5 is either a time and a value"),
        ("time;value\n0;1,250\n1;2\n", "line 2: 1,250 is either 1250 or 1.2500"),
        ("time;value\n0;1.250\n1;2\n", "line 2: 1.250 is either"),
        ("time;value\n0;1.250,5\n", "both commas and points"),
        ("time,value\n0,5,1,2\n", "line 2 has 4 cells"),
        ("time,value\n0,1\n0,2\n", "line 3: times must increase"),
        ("time,value\n0,1\n1,\n", "line 3, column 2: an empty cell"),
        ("time,value\n0,1e999\n", "line 2, column 2"),
        ("time,value\n#REF!,1\n1,2\n", "line 2, column 1"),
        ("value\nNaN\n1\n2\n", "line 2, column 1"),
        ("value\n(1)\n2\n", "line 2, column 1"),
        ("beta\nNaN\n1\n2\n", "line 2: 'NaN' is either the header"),
        ("NaN\n1\n2\n", "line 1: 'NaN' is either the header"),
        ("value\n1\n\n2\n", "line 3 has no value"),
        ("value\n\n1\n2\n", "line 2 has no value"),
        (",value\n0,1\n1,2\n", "which column holds the times"),
        (CLEAN + CLEAN, "line 2 has numbers above the header"),
        ("time\n0\n1\n", "no column of values"),
        ("time,value\n", "no rows of numbers"),
        pytest.param("1\n" * (MAX_EVENTS + 1), f"{MAX_EVENTS} rows", id="long"),
    ],
)
def test_doubt_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read_columns(text)


def test_equal_steps_span_the_season(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "terms.csv").write_text("value\n1\n2\n3\n4\n")
    model = jaxvax.load(tmp_path / "study.toml", ["T=8"]).model
    assert dict(model._network.tables)["terms"] == jaxvax.Table([0, 2, 4, 6], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,value\n0,x\n", r"study.toml: tables.terms \(terms.csv\): line 2"),
        ("time,value\n0,1\n100,2\n", "past the season"),
    ],
)
def test_a_fault_names_the_study_and_the_table(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "terms.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        jaxvax.load(tmp_path / "study.toml")


@QUICK
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ",")]),
)
def test_numbers_survive_any_dialect(values, marks):
    delimiter, point = marks
    rows = [f"{i / 2}{delimiter}{v!r}".replace(".", point) for i, v in enumerate(values)]
    columns = read_columns("\n".join([f"time{delimiter}value", *rows]))
    assert columns[:2] == (tuple(i / 2 for i in range(len(values))), tuple(values))


@QUICK
@given(st.lists(st.sampled_from([*'012.,;"\t\n\n -', "time", "value", "x"]), max_size=16))
def test_any_text_is_read_or_refused(parts):
    try:
        times, values, *_ = read_columns("".join(parts))
    except InputError:
        return
    assert values
    assert times is None or len(times) == len(values)


def times(heading, numbers, time_unit="time", season=None, deadline=None):
    text = "\n".join([f"{heading},value", *(f"{number},1.5" for number in numbers)])
    return model_times(read_columns(text), time_unit, season, deadline)


def test_months_are_not_days():
    model = jaxvax.load(Path(__file__).parent / "fixtures/cases/months.toml").model
    table = dict(model._network.tables)["relative"]
    assert table.times == pytest.approx(np.arange(12) * 365 / 12)
    mean = np.diff([*table.times, 365]) @ table.values / 365
    assert 0.03 * mean / 0.02 == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("heading", "numbers", "time_unit", "season", "expected"),
    [
        ("Month", range(1, 13), "years", 1, np.arange(12) / 12),
        ("month", range(12), "days", 360, np.arange(12) * 30),
        ("month", range(1, 13), "months", 12, range(12)),
        ("month", range(1, 13), "time", 12, range(12)),
        ("month", ["Jan", "April", "oct"], "weeks", 52, [0, 13, 39]),
        ("quarter", range(1, 5), "month", 12, [0, 3, 6, 9]),
        ("epi_week", range(1, 54), "days", 365, np.arange(53) * 7),
        ("biweek", [1, 2], "weeks", 52, [0, 2]),
        ("day_of_year", [1, 101], "yr", 1, [0, 100 / 365.25]),
        ("time (days)", [1, 101], "years", 1, [1 / 365.25, 101 / 365.25]),
        ("t [wk]", [2, 3], "d", 28, [14, 21]),
        ("year", [0, 0.5], "days", 365, [0, 182.5]),
        ("time_of_year", [0, 100], "days", 365, [0, 100]),
        ("day", [7, 100], "days", 365, [7, 100]),
        ("day", [0, 100], "time", 365, [0, 100]),
        ("week", [0, 4], "time", 52, [0, 4]),
        ("week", [0, 5], "time", 10, [0, 5]),
        ("time", range(10), "days", 365, range(10)),
        ("day", [1, 100], "days", 365, [1, 100]),
        ("month", ["Apr", "Sept"], "months", 12, [3, 8]),
        ("time", range(1, 13), "months", 12, range(1, 13)),
    ],
)
def test_times_are_converted_to_the_model_s_unit(heading, numbers, time_unit, season, expected):
    assert times(heading, numbers, time_unit, season) == pytest.approx(list(expected))


def test_a_unit_may_stand_under_the_heading():
    columns = read_columns("time,value\n(weeks),(1/day)\n0,1\n2,3\n")
    assert model_times(columns, "days", 28, None) == [0, 14]


@pytest.mark.parametrize(
    ("heading", "numbers", "time_unit", "season", "message"),
    [
        ("month", range(1, 13), "time", 365, "set time_unit"),
        ("month", range(1, 13), "lifetimes", 1, "set time_unit"),
        ("week", [0, 30], "time", 365, "set time_unit"),
        ("year", [0, 0.5], "time", 365, "set time_unit"),
        ("day", [0, 30], "time", None, "set time_unit"),
        ("month", [4, 10], "days", 365, "whether t = 0 is numbered 0 or 1"),
        ("time (4 weeks)", [0, 1], "days", 365, "single weeks"),
        ("Monat", range(12), "days", 365, "may be months or weeks"),
        ("time", range(1, 53), "days", 365, "may be months or weeks"),
        ("time", range(12), "days", 365, "may be months or weeks"),
        ("month", range(1, 13), "years", 2, "fill only 50% of the season"),
        ("year", [2020, 2021], "years", None, "deadline of 100 has passed"),
    ],
)
def test_doubtful_times_are_refused(heading, numbers, time_unit, season, message):
    with pytest.raises(InputError, match=message):
        times(heading, numbers, time_unit, season, deadline=100)


def test_times_need_no_season():
    assert times("time", [0, 30], deadline=100) == (0, 30)
    assert times("time", range(1, 20), deadline=100) == tuple(range(1, 20))
    assert times("month", [1, 25], "years", deadline=5) == pytest.approx([0, 2])
    with pytest.raises(InputError, match="Add a column of times"):
        model_times(read_columns("value\n1\n2\n"), "days", None, 100)


def test_a_table_under_a_deadline_holds_its_first_and_last_values(tmp_path):
    (tmp_path / "terms.csv").write_text("time (weeks),value\n1,0.05\n2,0.25\n")
    (tmp_path / "study.toml").write_text(STUDY.replace('season = "T"', 'time_unit = "days"'))
    cure = ['model.reactions=["I -> ; terms(t)*I"]', "tables.terms.interpolation=linear"]
    study = jaxvax.load(tmp_path / "study.toml", [*cure, "initial.I=5", "deadline.at=20"])
    found = jaxvax.probability(study.model, deadline=study.deadline, method="master")
    hazard = 7 * 0.05 + 7 * 0.15 + 6 * 0.25
    assert found.probability == pytest.approx((1 - np.exp(-hazard)) ** 5, rel=1e-5)


DAYS = {"days": 1, "weeks": 7, "months": 30.4375, "quarters": 91.3125, "years": 365.25}


@QUICK
@given(*[st.sampled_from(sorted(DAYS))] * 2, st.integers(0, 1), st.integers(1, 30))
def test_a_row_lasts_as_long_in_any_unit(unit, time_unit, first, count):
    found = times(unit[:-1], range(first, first + count), time_unit, deadline=1)
    assert np.array(found) * DAYS[time_unit] == pytest.approx(np.arange(count) * DAYS[unit])
