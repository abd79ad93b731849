"""The two ways a call can fail, and the wording that messages share."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from types import ModuleType

_NO_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|out.of.memory|(failed to|cannot) allocate|ALLOC_FAILED|bad_alloc", re.I
)


class InputError(ValueError):
    """The model, schedule, budget or file is at fault. The command exits with 2."""


class SolveError(RuntimeError):
    """A well-posed problem was left unsolved. The command exits with 3.

    Attributes:
        status: The name of the `Status` that describes the failure.
    """

    def __init__(self, message: str, status: str = "not_converged") -> None:
        super().__init__(message)
        self.status = status


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device ran out of memory.

    XLA says so only in its message, under any status, and often in the words of another library.
    """
    ours = isinstance(error, InputError | SolveError)
    return isinstance(error, MemoryError) or (not ours and bool(_NO_MEMORY.search(str(error))))


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them if none is near."""
    known = list(known)
    by_case = {k.lower(): k for k in known}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return f"Known names: {listed or 'none'}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra, as {module} is not installed. "
            f'In the jaxvax checkout, run: pip install ".[{extra}]"'
        ) from error
