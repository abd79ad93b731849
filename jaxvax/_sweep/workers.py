"""Where the work runs: here, in local processes, or on a Dask cluster.

A new process imports this module before NumPy, in time to limit its threads.
"""

import concurrent.futures as futures
import contextlib
import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._errors import InputError, import_extra

_CONNECT_SECONDS = 10


class Workers(NamedTuple):
    """An executor, and what keeps it busy."""

    submit: Callable[..., futures.Future[Any]]
    capacity: Callable[[], int]
    """How many units of work to have in flight."""
    losses: tuple[type[BaseException], ...] = ()
    """The errors that say that a worker was lost, and nothing about its point."""


@contextlib.contextmanager
def this_process() -> Iterator[Workers]:
    """Each unit is done as it is submitted."""

    def submit(function: Callable[..., Any], *args: Any) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        future.set_result(function(*args))
        return future

    yield Workers(submit, lambda: 1)


@contextlib.contextmanager
def local_processes(count: int, cache: str | None) -> Iterator[Workers]:
    """Spawned processes, as JAX cannot be forked. They end with this one, however it ends."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(count, context, _start_worker, (lifeline, cache))
    with pool, lifeline, held:
        yield Workers(pool.submit, lambda: 2 * count, (futures.BrokenExecutor,))


@contextlib.contextmanager
def dask_cluster(address: str, *, cached: bool) -> Iterator[Workers]:
    """A running scheduler's workers. It gives a lost worker's units to another by itself."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints. With an output file, the same sweep resumes"
        ) from None
    with client:
        losses = (
            distributed.KilledWorker,
            futures.CancelledError,
            distributed.comm.CommClosedError,
        )
        submit = functools.partial(client.get_executor(pure=False).submit, _on_cluster, cached)
        yield Workers(submit, lambda: 2 + 2 * sum(client.nthreads().values()), losses)


def _start_worker(lifeline: Any, cache: str | None) -> None:
    def end_with_the_sweep() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_the_sweep, daemon=True).start()
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from .._compile import use_cache

    use_cache(cache)


def _on_cluster(cached: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """A worker outlives its sweep, so each unit says whether to use its machine's cache."""
    from .._compile import cache_folder, use_cache

    use_cache(cache_folder(disabled=not cached))
    return function(*arguments)
