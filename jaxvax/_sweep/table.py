"""The figures of a sweep, gathered into one array each."""

import sys

import numpy as np

from .._results.netcdf import Variable
from .grid import Grid
from .job import Records


class Results:
    """Arrays over the grid's places. A missing number is NaN, and a missing text is empty."""

    def __init__(self, grid: Grid, figure: str) -> None:
        self.grid, self.done, self.count = grid, np.zeros(grid.shape, bool), 0
        self._numbers = {figure: np.full(grid.shape, np.nan)}
        self._texts = {name: np.full(grid.shape, "", object) for name in ("status", "message")}

    def add(self, records: Records) -> None:
        """Enter finished points."""
        for place, figures in records:
            self.count += not self.done[place]
            self.done[place] = True
            for name, value in figures.items():
                is_text = isinstance(value, str)
                columns, blank = (self._texts, "") if is_text else (self._numbers, np.nan)
                if name not in columns:
                    columns[name] = np.full(self.grid.shape, blank, object if is_text else float)
                columns[name][place] = sys.intern(value) if is_text else value

    def figures(self) -> dict[str, object]:
        """The counts of points, and the first cause of failure."""
        failed = self._texts["message"] != ""
        first = {n: self._texts[n][failed][0] for n in ("status", "message") if failed.any()}
        return {"points": self.count, "failed": int(failed.sum()), "first_failure": first or None}

    def variables(self) -> dict[str, Variable]:
        """The axes and the figures. A figure with an axis's name gets `result_` before it."""
        axes = self.grid.axes
        variables = {name: Variable((name,), values) for name, values in axes.items()}
        # A text that is null at some points has left a column of NaN too, and replaces it here.
        for name, column in sorted((self._numbers | self._texts).items()):
            name = f"result_{name}" if name in axes else name
            variables[name] = Variable(tuple(axes), self.grid.in_given_order(column))
        return variables
