"""The unit of work: one point from scratch, and whatever neighbours follow from it."""

from .. import __version__
from .._errors import InputError, is_out_of_memory
from .._model.checks import check_model
from .._results.netcdf import flatten
from .._tasks import TASKS, takes_imports
from .grid import Place, Points
from .job import Job, Records, failure


def solve_some(job: Job, points: Points) -> Records:
    """Figures for the middle point and perhaps for others, as a function of the arguments only."""
    if job.version != __version__:
        raise InputError(
            f"a worker has jaxvax {__version__}, and this sweep {job.version}. Install the same"
        )
    anchor = sorted(points)[len(points) // 2]
    try:
        return _in_batches_that_fit(job, points, anchor)
    except Exception as error:
        # The machine is at fault, so the point must be tried again and not recorded.
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from None
        if isinstance(error, OSError):
            raise
        return [(anchor, failure(error))]


def _in_batches_that_fit(job: Job, points: Points, anchor: Place) -> Records:
    from .._batch import batch_width

    width = batch_width() if len(points) > 1 else 1
    while True:
        try:
            return _solve(job, points, anchor, width)
        except Exception as error:
            if not (is_out_of_memory(error) and (width := width // 2)):
                raise


def _solve(job: Job, points: Points, anchor: Place, width: int) -> Records:
    if job.task == "barrier":
        from .barriers import solve_region

        return solve_region(job, points, anchor, width)
    if "cells" in job.options:
        from .optima import solve_region

        return solve_region(job, points, anchor, width)
    study, options = job.at(points[anchor])
    imports = takes_imports(job.task, study)
    check_model(study.model, imports=imports, periodic=study.deadline is None)
    figures = TASKS[job.task].run(study, **options).to_dict()
    figures.pop("curve", None)
    if job.task == "optimize" and figures["action"] is not None:
        from .._barrier.cold import is_upper_bound

        figures["upper_bound"] = is_upper_bound(figures["warnings"])
    return [(anchor, {"status": "converged", **flatten(figures)})]
