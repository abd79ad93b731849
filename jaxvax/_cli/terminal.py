"""What the user sees: results on stdout, and everything else on stderr."""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TextIO

from .._text import printable

_QUIET_SECONDS = 30.0

Update = Callable[[str, float | None], None]
"""Show a description, and the share of the work that is done if it is known."""


def say(text: str) -> None:
    """A line on stdout."""
    _write(text, sys.stdout)


def say_json(figures: Mapping[str, Any]) -> None:
    """One JSON object on stdout."""
    say(json.dumps(figures, allow_nan=False, indent=2))


def warn(text: str) -> None:
    """A line on stderr."""
    _write(text, sys.stderr)


@contextlib.contextmanager
def progress(description: str) -> Iterator[Update]:
    """A bar on stderr, which leaves no trace; or if that is no terminal, a line now and then."""
    if not sys.stderr.isatty():
        with _signs_of_life(description) as update:
            yield update
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(24),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    settings = {"transient": True, "redirect_stdout": False, "refresh_per_second": 4}
    with bars.Progress(*columns, console=console, **settings) as bar:
        task = bar.add_task(description, total=None)
        yield lambda text, done: bar.update(
            task, description=printable(text), completed=done, total=None if done is None else 1
        )


@contextlib.contextmanager
def _signs_of_life(description: str) -> Iterator[Update]:
    latest, finished, start = [description], threading.Event(), time.monotonic()

    def update(text: str, done: float | None) -> None:
        latest[0] = text if done is None else f"{description}, {done:.0%}: {text}"

    def repeat() -> None:
        while not finished.wait(_QUIET_SECONDS):
            warn(f"[{time.monotonic() - start:.0f} s] {latest[0]}")

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield update
    finally:
        finished.set()


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does, but files may still be waiting to be written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
