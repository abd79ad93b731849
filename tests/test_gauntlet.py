"""A quick slice of benchmarks/gauntlet.py, and proof that its judges can convict."""

import dataclasses
import sys
from pathlib import Path

import pytest

import jaxvax
from jaxvax._barrier import search

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import families
import gauntlet
import judges

COUNT = families.INTERLEAVED


def test_a_third_of_300_models_are_forced():
    cases = [families.make_case(number) for number in range(families.MEMBERS * COUNT)]
    assert (len(cases), sum(case.forced for case in cases)) == (300, 100)


@pytest.mark.parametrize("number", [COUNT * m + family for family in (0, 4) for m in range(1, 3)])
def test_a_slice(number):
    row = gauntlet.run_case(number)
    assert row["outcome"] == "converged", row
    assert len(row["verdicts"]) >= 3


@pytest.mark.parametrize(
    ("judge", "factor"),
    [
        (judges.closed_form, 1 + 1e-5),
        (judges.invariance, 1 + 1e-5),
        (judges.neighbour, 1 + 1e-5),
        (judges.master_slope, 1.1),
        (judges.dies_out, 0),
    ],
)
def test_a_wrong_action_is_caught(judge, factor):
    case = families.Case(families.FAMILIES[0], {"R": 2.0, "a": 0.5}, None)
    path = jaxvax.barrier(*case.build())
    wrong = dataclasses.replace(path, action=path.action * factor)
    assert judge(case, wrong, families.Dice(0)) > 1


@pytest.mark.slow
def test_a_search_that_misses_an_outbreak_is_caught(monkeypatch):
    monkeypatch.setattr(search, "hopped", lambda path, *_: [path])
    assert gauntlet.run_case(292, judges=[judges.detours])["outcome"] == "wrong"


@pytest.mark.parametrize(
    "kind", ["pulse", *(pytest.param(k, marks=pytest.mark.slow) for k in ("campaign", "smooth"))]
)
def test_a_forced_path_is_integrated_again_and_a_wrong_one_caught(kind):
    case = dataclasses.replace(families.make_case(480), kind=kind)
    path = jaxvax.barrier(*case.build())
    stronger = dataclasses.replace(case, values=case.values | {"dose": 1.001 * case.values["dose"]})
    assert judges.integrated(case, path, None) < 1 < judges.integrated(stronger, path, None)
    assert judges.integrated(case, dataclasses.replace(path, action=1.001 * path.action), None) > 1


@pytest.mark.slow
def test_a_tail_is_not_drawn_out_where_a_strong_season_halts_its_fall():
    assert gauntlet.run_case(467, 71, [judges.integrated])["outcome"] == "converged"
