"""Keeps the workers busy until every tile is done, and outlasts the loss of some."""

import concurrent.futures as futures
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from .._errors import SolveError
from .grid import Points
from .job import Job, Records
from .solve import solve_some
from .workers import Workers

_FRUITLESS_STARTS = 2


def dispatch(
    job: Job,
    pending: Callable[[], Iterator[Points]],
    start: Callable[[], AbstractContextManager[Workers]],
    record: Callable[[Records], None],
) -> None:
    """Call `record` with each finished batch. `pending` gives the tiles that are still to do."""
    fruitless, most = 0, sys.maxsize
    while next(pending(), None):
        with start() as workers:
            try:
                for records in _batches(job, pending(), workers, most):
                    record(records)
                    fruitless = 0
            except MemoryError:
                # The workers start afresh, which frees their memory, with half the work in flight.
                if not (most := min(most, workers.capacity()) // 2):
                    raise
            except workers.losses as error:
                fruitless += 1
                if fruitless > _FRUITLESS_STARTS:
                    raise SolveError(
                        f"workers keep dying ({type(error).__name__}). They may lack memory, "
                        'or a script lacks `if __name__ == "__main__":`. With an output file the '
                        "finished points are kept, and the same sweep resumes"
                    ) from None


def _batches(job: Job, tiles: Iterator[Points], workers: Workers, most: int) -> Iterator[Records]:
    running: dict[futures.Future[Records], Points] = {}
    unfinished: list[Points] = []
    while True:
        room = max(min(workers.capacity(), most) - len(running) - len(unfinished), 0)
        for points in (*unfinished, *itertools.islice(tiles, room)):
            running[workers.submit(solve_some, job, points)] = points
        if not running:
            return
        unfinished = []
        done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
        # Successes come first, so that a failure beside them does not lose them.
        for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
            points, records = running.pop(future), future.result()
            yield records
            solved = dict(records)
            rest = {place: values for place, values in points.items() if place not in solved}
            unfinished += [rest] if rest else []
