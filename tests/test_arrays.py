"""CSV files of values by group."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError
from jaxvax._files.study import study_from_document

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)
MATRIX = [[1.5, 2, 3], [4, 5, 6], [7, 8, 9]]
ROWS = "1.5,2,3\n4,5,6\n7,8,9\n"
BANDS = ["[0,5)", "[5,12)", "12+"]
NAMES = ["child", "teen", "adult"]


def read(group, *, matrix=None, size=None, key="C[age, age]", column=None):
    """The matrix and the sizes of a study with these files. Sizes may also be a list."""
    parameters = {"N": 100, key: {"file": "C.csv"} if matrix else 0, "size[age]": size or 0}
    parameters |= {"size[age]": {"file": "size.csv"}} if isinstance(size, str) else {}
    if column:
        parameters[key if matrix else "size[age]"]["column"] = column
    model = {"infected": ["I[age]"], "reactions": ["I[age] -> ; I[age]"]}
    study = {"groups": {"age": group}, "model": model, "parameters": parameters}
    files = {"C.csv": matrix, "size.csv": size}
    found = study_from_document({"study": study, "files": files}).model.parameters
    values = {name: float(value) for name, value in found.items()}
    labels = range(1, group + 1) if isinstance(group, int) else group
    rows = [[values[f"C_{a}_{b}"] for b in labels] for a in labels]
    return rows, [values[f"size_{a}"] for a in labels]


def wide(labels, down=range(3), across=range(3)):
    header = ",".join(['""', *(f'"{labels[j]}"' for j in across)])
    rows = (",".join([f'"{labels[i]}"', *(str(MATRIX[i][j]) for j in across)]) for i in down)
    return "\n".join([header, *rows])


def long(labels, header="from,to,contacts", order=range(9), row='"{a}","{b}",{value}'):
    pairs = (divmod(k, 3) for k in order)
    rows = (
        row.format(a=labels[i], b=labels[j], value=MATRIX[i][j], number=number)
        for number, (i, j) in enumerate(pairs, 1)
    )
    return "\n".join([header, *rows])


def sizes(labels, order=range(3)):
    return "\n".join(["age,people", *(f'"{labels[i]}",{10 * (i + 1)}' for i in order)])


def test_files_in_different_orders_are_matched_by_label():
    values = jaxvax.load(Path(__file__).parent / "fixtures/cases/age_labels.toml").model.parameters
    assert [values[f"size_{age}"] for age in "1234"] == [30, 50, 40, 180]
    assert [values[f"C_2_{age}"] for age in "1234"] == [1, 4, 2, 0.5]


@pytest.mark.parametrize("group", [3, NAMES, [0, 5, 12], ["0_4", "5_11", "12plus"]], ids=str)
@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "V1,V2,V3\n" + ROWS,
        "0,5,12\n" + ROWS,
        "0.0e+00,5.0e+00,1.2e+01\n" + ROWS,
        "X0,X5,X12\n" + ROWS,
        "Contacts per day\n\n0,5,12+\n" + ROWS,
        "0,1.5,2,3\n5,4,5,6\n12,7,8,9\n",
        wide([0, 5, 12]),
        wide([0, 5, 12]).replace('""', "age"),
        wide([0, 1, 2]),
        long([0, 5, 12]),
        long([1, 2, 3], "Var1,Var2,value", [0, 3, 6, 1, 4, 7, 2, 5, 8]),
        long([0, 5, 12], ",country,i,j,rate", row="{number},UK,{a},{b},{value}"),
    ],
    ids=range(13),
)
def test_every_form_of_a_matrix_reads_the_same(group, text):
    assert read(group, matrix=text)[0] == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "10\n20\n30\n",
        "10,20,30\n",
        "0,5,12\n10,20,30\n",
        sizes(NAMES),
        sizes([0, 5, 12], [2, 0, 1]),
        sizes(["<5", "5-11", "12+"], [2, 1, 0]),
        sizes(["0-5 months", "6-11 months", "1-4 years"]),
        sizes(["zone 1", "zone 2", "zone 10"], [0, 2, 1]),
        '"","band","people"\n"1","0-4",10\n"2","12+",30\n"3","5-11",20\n',
        sizes(["Under 5", "5 to 64 years", "65 and over"], [0, 2, 1]),
        "band,people\n12,30\n0,10\n5,20\n",
        "id,people\n1,10\n2,20\n3,30\n",
    ],
)
def test_every_form_of_a_column_reads_the_same(text):
    assert read(3, size=text)[1] == [10, 20, 30]


@QUICK
@given(
    st.sampled_from([(3, BANDS), (3, [0, 5, 12]), (NAMES, NAMES), ([0, 5, 12], BANDS)]),
    st.lists(st.permutations(range(3)), min_size=3, max_size=3),
    st.none() | st.permutations(range(9)),
)
def test_labelled_files_may_be_in_any_order(labelled, orders, pairs):
    group, labels = labelled
    matrix = long(labels, order=pairs) if pairs else wide(labels, *orders[:2])
    assert read(group, matrix=matrix, size=sizes(labels, orders[2])) == (MATRIX, [10, 20, 30])


def test_values_in_long_form_may_look_like_row_numbers():
    assert read(2, matrix="i,j,x\n1,1,1\n1,2,2\n2,1,3\n2,2,4")[0] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text", ["band,x,rank\n0-4,10,2\n5-9,20,1\n10+,30,3", "x,cases\n10,2\n20,0\n30,1"]
)
def test_other_small_numbers_are_no_labels(text):
    assert read(3, size=text, column="x")[1] == [10, 20, 30]


def test_a_header_of_ages_need_not_start_at_0():
    assert read(2, matrix="15,65\n1.5,2\n3,4.5")[0] == [[1.5, 2], [3, 4.5]]


def test_a_first_row_that_rises_from_0_may_be_values():
    rows = [[0, 5, 12], [5.5, 0, 7], [1.5, 7, 0]]
    assert read(3, matrix="\n".join(",".join(map(str, row)) for row in rows))[0] == rows


def test_long_form_follows_the_headings():
    text = long(NAMES, "j,i,sd,mean", row="{b},{a},0.{number}1,{value}")
    assert read(NAMES, matrix=text, key="C[i in age, j in age]", column="mean")[0] == MATRIX


@pytest.mark.parametrize(
    ("group", "matrix", "size", "message"),
    [
        (3, wide(NAMES), sizes(NAMES, [2, 0, 1]), "List the labels under"),
        (3, wide(NAMES, [2, 0, 1]), None, "List the labels under"),
        (3, ROWS, sizes(BANDS, [0, 2, 1]), "may be in either order"),
        (3, wide(BANDS, [0, 2, 1]), [10, 30, 20], "may be in either order"),
        (NAMES, wide(BANDS), None, "none is 'child'"),
        ([0, 10, 20], wide([0, 5, 12]), None, "none is '10'"),
        (NAMES, "adult,teen,child\n" + ROWS, None, "label the rows too"),
        (3, wide(BANDS), sizes([0, 10, 20]), "for the same classes"),
        (3, wide(NAMES), sizes(BANDS, [0, 2, 1]), "may be in either order"),
        (3, None, sizes(["0-4", "5+", "Total"]), "'Total' is no member"),
        (3, "a,b,c,d\n2,2,3,4\n4,5,6,7\n7,8,9,1", None, "4 numbers, for 3 labels"),
        (3, "0,5,12\n1.5,2,3\n4,5.5,6", None, "may be a header"),
        (3, wide(NAMES).replace("1.5", "NA"), None, "Line 2 has 'child NA 2 3'"),
        (3, long(NAMES).replace(",5", ",NA"), None, "line 6, column 3: 'NA'"),
        (3, "2,9,4\n" + ROWS, None, "give 3 rows"),
        (3, wide([0, 5, 12], range(2)), None, "a row is missing"),
        (3, long(BANDS, order=[*range(8), 0]), None, "every pair"),
        (3, long(BANDS, order=range(8)), None, "one row for each label"),
        (3, long(BANDS, order=range(7)), None, "all 9 pairs"),
        (3, long(BANDS, "to,from,rate"), None, "whether 'to' or 'from' is the first"),
        (3, long(BANDS, "a,b,x,y", row='"{a}","{b}",{value},{value}'), None, "pick one"),
    ],
    ids=range(21),
)
def test_doubt_is_named(group, matrix, size, message):
    with pytest.raises(InputError, match=message):
        read(group, matrix=matrix, size=size)


@settings(QUICK, max_examples=150)
@given(st.lists(st.lists(st.sampled_from(["0", "1", "2", "a", "b", ""]), max_size=4), max_size=6))
def test_any_text_is_read_or_refused(rows):
    text = "\n".join(map(",".join, rows)) + "\n"
    for kind in ("matrix", "size"):
        try:
            matrix, size = read(2, **{kind: text})
        except InputError:
            continue
        assert {*matrix[0], *matrix[1], *size} <= {0, 1, 2}
