"""`sweep`: one task at every point of a grid, into one labelled file."""

import dataclasses
import functools
import hashlib
import json
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._arguments import check_whole, typed
from .._atomic import PathLike, check_writable, write_atomically
from .._errors import InputError, suggest
from .._files.study import Study
from .._results.netcdf import Contents, header, read_attrs
from .._results.store import load_result
from .._tasks import TASKS, budget_of, deadline_of, unused_sections
from .dispatch import dispatch
from .grid import Grid, Points
from .job import Job, Records
from .journal import FinishedPoints
from .table import Results
from .workers import dask_cluster, local_processes, this_process

MAX_WORKERS = 256
_TILE = 2048
"""The most points that one full search may lead to, and so the most that a crash can lose."""
_FEW = 32
"""Below this many points, full searches cost less than compiling the warm solve."""


@typed
def sweep(
    study: Study,
    vary: Mapping[str, Any],
    *,
    task: str = "barrier",
    output: PathLike | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    callback: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Any:
    """Run a task at every combination of some values.

    The result depends neither on the order of the values nor on the workers. A point that
    fails has NaN figures, and its cause in `status` and `message`.

    Args:
        study: From `load`.
        vary: Values by parameter or by dotted key: `{"beta": [70, 80], "budget.period": [1, 2]}`.
        task: `"barrier"`, `"optimize"`, `"response"`, `"lifetime"` or `"probability"`.
        output: A NetCDF file. With it, a sweep that was stopped resumes when called again.
        workers: The number of local processes. With more than one, a script needs the guard
            `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers then do the work.
        callback: Called with the number of finished points and the number of all points.
        **options: For the task, such as `tolerance`, `seed`, `period` or `method`.
            `cells` solves optimisations in batches, each as a `descent` on so many cells.

    Returns:
        An `xarray.Dataset` with one dimension for each name, and the task's figures.

    Raises:
        InputError: If a name or an option is at fault, or the output cannot be written.
        SolveError: If workers keep dying.

    Example:
        grid = jaxvax.sweep(study, {"beta": [70, 80]})
        assert grid.action.shape == (2,)
    """
    contents = Sweep.of(study, vary, task, options).run(output, workers, scheduler, callback)
    if contents is not None:
        return contents.to_dataset()
    assert output is not None
    return load_result(output).data


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A checked request."""

    study: Study
    grid: Grid
    job: Job
    tile: int

    @classmethod
    def of(
        cls, study: Study, vary: Mapping[str, Any], task: str, options: dict[str, Any]
    ) -> "Sweep":
        """Refuse what would fail at every point."""
        if not isinstance(study, Study):
            raise InputError(f"sweep needs a Study, from load, not {type(study).__name__}")
        if task not in TASKS:
            raise InputError(f"unknown task {task!r}. {suggest(str(task), TASKS)}")
        grid = Grid.of(vary)
        job = Job(study._document, tuple(grid.axes), task, _checked_options(task, options))
        sample = _sample(job, grid)
        if task == "optimize":
            budget_of(sample)
        if "cells" in job.options:
            _check_cells(job, sample)
        if task == "probability":
            deadline_of(sample)
        steady = sample.model.season is None and not (sample.schedule and sample.schedule._varies)
        warm = (task == "barrier" and steady and grid.size >= _FEW) or "cells" in job.options
        return cls(study, grid, job, _TILE if warm else 1)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of everything that the figures depend on."""
        digest = hashlib.sha256(json.dumps([vars(self.job), self.grid.shape]).encode())
        for values in self.grid.axes.values():
            digest.update(values.tobytes())
        return digest.hexdigest()

    def run(
        self,
        output: PathLike | None,
        workers: int,
        scheduler: str | None,
        callback: Callable[[int, int], None] | None,
    ) -> Contents | None:
        """Do what is left to do, and write the file. None says that it was already there."""
        dated = self.job.task == "optimize" and self.study.deadline is not None
        figure = TASKS["probability" if dated else self.job.task].figure
        start, table = _workers(workers, scheduler), Results(self.grid, figure)
        journal = None
        if output is not None:
            check_writable(output)
            journal = FinishedPoints(output, self.fingerprint)
            if read_attrs(output).get("fingerprint") == self.fingerprint:
                return journal.remove()
            for records in journal.replay():
                table.add(records)

        def record(records: Records) -> None:
            if journal and records:
                journal.append(records)
            table.add(records)
            if callback:
                callback(table.count, self.grid.size)

        record([])
        dispatch(self.job, lambda: self._pending(table), start, record)
        contents = Contents(table.variables(), self._attrs(table))
        if output is not None and journal is not None:
            write_atomically(output, contents.to_bytes())
            journal.remove()
        return contents

    def _pending(self, table: Results) -> Iterator[Points]:
        for tile in self.grid.tiles(self.tile):
            if points := {place: values for place, values in tile.items() if not table.done[place]}:
                yield points

    def _attrs(self, table: Results) -> dict[str, Any]:
        warnings = [
            f"Nothing depends on {name}, which only the task optimize reads."
            for name in self.job.names
            if name.startswith(("budget.", "robust."))
            and self.job.task != "optimize"
            and (name, self.job.task) != ("budget.period", "response")
            and not (name.startswith("robust.") and self.job.task == "probability")
        ]
        warnings += unused_sections(self.job.task, self.study)
        return header("sweep", {**table.figures(), "warnings": warnings}, self.study) | {
            "task": self.job.task,
            "options": json.dumps(self.job.options),
            "fingerprint": self.fingerprint,
        }


def _checked_options(task: str, options: dict[str, Any]) -> dict[str, Any]:
    known, plain = TASKS[task].options, {}
    for name, value in sorted(options.items()):
        if name not in known:
            raise InputError(f"a sweep of {task} has no option {name!r}. {suggest(name, known)}")
        plain[name] = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(plain[name], str | numbers.Real | None):
            raise InputError(f"{name} must be one number or text, not {value!r}")
    return {name: value for name, value in plain.items() if value is not None}


def _check_cells(job: Job, study: Study) -> None:
    from .._control.task import Task
    from .._optimize.descent import check_traceable

    other = job.options.get("method") == "simulate" or "starts" in job.options
    if other or study.deadline is not None:
        raise InputError("cells is for the least action, with no `starts`, `method` or [deadline]")
    check_traceable(Task(study.model, budget_of(study)), job.options["cells"])


def _sample(job: Job, grid: Grid) -> Study:
    """The study at some point. A misspelt name fails at all of them, and a bad value at few."""
    faults = []
    for share in (0.5, 1.0, 0.0):
        values = tuple(float(np.quantile(a, share, method="lower")) for a in grid.axes.values())
        try:
            return job.at(values)[0]
        except InputError as error:
            faults.append(str(error))
    raise InputError(faults[0].replace("--set", "vary", 1))


def _workers(count: int, scheduler: str | None) -> Callable[[], Any]:
    check_whole("workers", count, 1, MAX_WORKERS)
    if scheduler is not None and count > 1:
        raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
    cache = jax.config.values["jax_compilation_cache_dir"] or None
    if scheduler is not None:
        return functools.partial(dask_cluster, scheduler, cached=cache is not None)
    return this_process if count == 1 else functools.partial(local_processes, count, cache)
