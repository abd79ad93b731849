"""CSV files of samples, as samplers write them."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError
from jaxvax._files.samples import read_samples

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
CASES = Path(__file__).parent / "fixtures" / "cases"
TOWNS = ("north", "south")


def betas(text, chosen=None):
    samples = read_samples(text, ["N", "beta", "gamma"], chosen=chosen)
    assert {name for sample in samples for name in sample} == {"beta"}
    return [sample["beta"] for sample in samples]


def by_group(header, labels, chosen=None):
    """The parameter of each column, for a header whose cells are parted by |."""
    known = [f"b_{a}" for a in labels] + [f"C_{a}_{b}" for a in labels for b in labels]
    cells = header.split("|")
    rows = [[f'"{cell}"' for cell in cells], [f"{i}.5" for i in range(len(cells))]]
    text = "\n".join(map(",".join, rows))
    (sample,) = read_samples(text, known, {"b": [labels], "C": [labels, labels]}, chosen)
    return " ".join(sorted(sample, key=sample.get))


def stan(warm_up, draws, *, saved=True, header=True):
    """One chain's file, in the layout of CmdStan."""
    top = f"# method = sample (Default)\n#   save_warmup = {str(saved).lower()}\nlp__,beta\n"
    before, after = ("".join(f"-7,{x}\n" for x in rows) for rows in (warm_up * saved, draws))
    middle = "# Adaptation terminated\n# Step size = 0.8\n# 1, 0.5\n"
    return f"{top * header}{before}{middle}{after}# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n"


@pytest.mark.parametrize(
    ("case", "expected"), [("two_chains", [2.1, 2.2, 3.1, 3.2]), ("warm_up", [2.1, 2.2])]
)
def test_the_draws_of_a_study(case, expected):
    robust = jaxvax.load(CASES / f"{case}.toml").budget.robust
    assert [sample["beta"] for sample in robust.parameters] == expected


def test_a_study_picks_columns_by_group(tmp_path):
    (tmp_path / "draws.csv").write_text("size.1,size.2,y_rep.1\n900,600,3\n")
    (tmp_path / "towns.toml").write_text(
        '[groups]\ntown = ["north", "south"]\n[parameters]\nN = 10\n"size[town]" = 5\n'
        '[model]\ninfected = "I"\nreactions = ["I -> ; sum(size[town])*I"]\n'
        '[budget]\nmean_rate = 1\n[robust]\nfile = "draws.csv"\ncolumns = ["size"]\n'
    )
    (sample,) = jaxvax.load(tmp_path / "towns.toml").budget.robust.parameters
    assert dict(sample) == {"size_north": 900, "size_south": 600}
    with pytest.raises(InputError, match=r"'y_rep\.1'.* `columns`"):
        jaxvax.load(tmp_path / "towns.toml", ["robust.columns="])


@pytest.mark.parametrize(
    "text",
    [
        "draw,beta,remark\n0,2.1,checked\n1,2.2,\n",
        "Draws of beta\nBeta (1/day)\n2.1\n2.2\n",
        "n,beta\n1,2.1\n2,2.2\n",
        "beta.1\n2.1\n2.2\n",
        "chain,beta\n1,2.1\n\ufeffbeta,chain\n2.2,2\n",
        "scenario,beta\nmin,2.1\nmax,2.2\n",
        "Scenario,beta\nmean,2.1\nhigh,2.2\n",
        "region,beta\nupper,2.1\nupper,2.2\n",
        "\"('posterior', 'beta')\",\"('warmup_posterior', 'beta')\"\n2.1,9\n2.2,8\n",
        "stepsize__,beta\n0.8,2.1\n0.7,2.2\n",
        "warmup,beta\nTRUE,9\nFALSE,2.1\nFALSE,2.2\n",
        "phase,beta\nburn-in,9\nsampling,2.1\nsampling,2.2\n",
        "\"('posterior', 'beta')\",draw,\"('sample_stats', 'lp')\"\n2.1,0,-7\n2.2,1,-7\n",
        "# method = variational\nlp__,beta\n# eta = 1\n0,2.15\n0,2.1\n0,2.2\n",
        "# save_warmup = 1\n# algorithm = fixed_param\nlp__,beta\n0,2.1\n0,2.2\n",
    ],
)
def test_every_form_reads_the_same(text):
    assert betas(text) == [2.1, 2.2]


DRAWS = st.lists(st.integers(1, 99), min_size=1, max_size=4)


@QUICK
@given(st.lists(st.tuples(DRAWS, DRAWS), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_joined_files_give_all_draws_and_no_warm_up(chains, saved, headers):
    files = [stan(*c, saved=saved, header=headers or not i) for i, c in enumerate(chains)]
    assert betas("".join(files)) == [draw for _, draws in chains for draw in draws]


@pytest.mark.parametrize(
    ("header", "labels", "expected"),
    [
        ("b[south]|b_north|C[north, south]", TOWNS, "b_south b_north C_north_south"),
        ("b.1|b.2|C.2.1|C.1.2", TOWNS, "b_north b_south C_south_north C_north_south"),
        ("b.1.|b.2.", TOWNS, "b_north b_south"),
        ("b[1]|b[2]", TOWNS, "b_north b_south"),
        ("b[0]|b[1]|C[1,1]", TOWNS, "b_north b_south C_south_south"),
        ("lp__|b[1]", TOWNS, "b_north"),
        ("draw|('b[0]', 'south')|('C[0,1]', 0, 1)", TOWNS, "b_south C_north_south"),
        ("b[0]|b[1]|b[2]", ("1", "2", "3"), "b_1 b_2 b_3"),
        ("b[2]", ("1", "2", "3"), "b_2"),
        ("b[1]|b[2]|b[3]", ("0", "1", "2"), "b_0 b_1 b_2"),
        ("b.1|b.2", ("0", "1", "2"), "b_0 b_1"),
        ("b[0]|b[1]|b[2]", ("0", "1", "5"), "b_0 b_1 b_5"),
        ("b[5]|b[0]", ("0", "1", "5"), "b_5 b_0"),
    ],
)
def test_indices_count_from_0_or_1_or_are_labels(header, labels, expected):
    assert by_group(header, labels) == expected


def test_columns_that_are_left_out_still_show_how_indices_count():
    assert by_group("b[0]|b[1]|y[0]", ("1", "2"), ["b[1]"]) == "b_2"


@pytest.mark.parametrize(
    ("header", "message"),
    [("b[1]", "either 'north', as Stan and R count, or 'south'"), ("b.1|b.2|b.3", "unknown")],
)
def test_a_doubtful_index_is_refused(header, message):
    with pytest.raises(InputError, match=message):
        by_group(header, TOWNS)


def test_listed_columns_settle_a_doubt():
    text = "n,Beta,gamma,deviance\n500,2.1,1,7\n40,2.2,1,8\n"
    assert betas(text, ["beta"]) == [2.1, 2.2]
    assert read_samples(text, ["N"], chosen=["n"]) == [{"N": 500}, {"N": 40}]
    with pytest.raises(InputError, match=r"no column is 'gama'\. Did you mean 'gamma'"):
        betas(text, ["gama"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta,gama\n78.5,2.5", "unknown parameter 'gama'"),
        ("beta[0],beta[1]\n1,2\n", "unknown parameter"),
        ("beta,Beta\n1,2\n", "two columns give beta"),
        ("beta\n1\ngamma\n2\n", "line 3: this header has other parameters"),
        (",beta\nmean,2.1\nsd,0.1\n", "line 2 is marked 'mean'"),
        ("draw,beta\n1,2.1\n2,2.2\nStd. Dev.,0.1\n", "line 4 is marked"),
        ("draw,beta\n1,2.1\n2,2.2\nmedian,2.15\n", "line 4 is marked"),
        (",beta\n2.5%,2.1\n97.5%,2.2\n", "line 2 is marked"),
        (",beta\nhdi_3%,2.1\nhdi_97%,2.2\n", "line 2 is marked"),
        ("stat,beta\nmin,2.1\nmax,2.2\n", "head this column 'scenario'"),
        ("draw,beta\n1,2.1\n2,2.2\nMittelwert,2.15\n", "line 4 is marked"),
        ("stepsize__,beta\n1,9\n4,8\n2,7\n0.8,2\n0.8,3\n", "lines 2 to 4, so they look like warm"),
        (",mean,sd\nbeta,2.1,0.1\n", "'mean' is a summary"),
        ("n,beta\n10,2.1\n20,2.2\n", "either numbers the rows or gives N"),
        ("N,beta\n1,2.1\n2,2.2\n", "either numbers the rows or gives N"),
        ("# save_warmup = 1\nlp__,beta\n0,9\n0,2.1\n", "lines 3 to 4 may hold both"),
        ("beta\n9\n# Adaptation terminated\n2\n9\n# Adaptation terminated\n2\n", "hold both"),
        ("# method = optimize\nlp__,beta\n-9,1\n-1,2\n", "optimiser's steps"),
        ("warmup,beta\n1,9\n", "all its rows are warm-up"),
    ],
)
def test_doubt_is_named(text, message):
    with pytest.raises(InputError, match=message):
        betas(text)


CELLS = ["0", "1", "n", "b[0]", "b.1", "b", "('", "('b', 1)", "sd", "# Adaptation terminated", ""]


@QUICK
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=3), max_size=5))
def test_any_text_is_read_or_refused(rows):
    known = {"N", "b_north", "b_south"}
    try:
        samples = read_samples("\n".join(map(";".join, rows)), known, {"b": [TOWNS]})
    except InputError:
        return
    assert samples
    assert all(sample and sample.keys() <= known for sample in samples)
