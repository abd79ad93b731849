"""The experiments' quick mode."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
VALUES = {
    "fig1_2008": (["mu", "r0"], "action"),
    "fig3a_2010": (["omega"], "modulus"),
    "resonances": (["strength", "period"], "action"),
    "seasonal_phase": (["phase"], "action"),
}
"""For some tables, the columns that name a row, and one that it computes."""


def column(folder, table):
    keys, value = VALUES[table]
    with (folder / f"{table}.csv").open() as file:
        return {tuple(row[key] for key in keys): float(row[value]) for row in csv.DictReader(file)}


@pytest.mark.slow
def test_every_experiment_writes_its_figure_and_table_and_none_is_repeated(tmp_path):
    command = [sys.executable, FOLDER / "run.py", "--quick", "--output", tmp_path]
    subprocess.run(command, check=True)
    committed = {file.name for file in (FOLDER / "results").glob("*.csv")}
    assert {file.name for file in tmp_path.glob("*.csv")} == committed
    assert all((tmp_path / name).with_suffix(".png").stat().st_size > 2000 for name in committed)
    for table in VALUES:
        quick, full = column(tmp_path, table), column(FOLDER / "results", table)
        shared = sorted(quick.keys() & full.keys())
        assert shared, table
        assert [quick[k] for k in shared] == pytest.approx([full[k] for k in shared], rel=1e-4)
    again = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "already done" in again
    assert "running" not in again
