"""What a worker is told, and what it reports: plain data that any process can read."""

import dataclasses
from typing import Any

from .. import __version__
from .._errors import InputError, SolveError
from .._files.study import Study, study_from_document
from .._tasks import TASKS
from .._text import printable
from .grid import Place

Figures = dict[str, float | str]
Records = list[tuple[Place, Figures]]


@dataclasses.dataclass(frozen=True)
class Job:
    """A task on a study, some of whose numbers are still to be given."""

    document: dict[str, Any]
    names: tuple[str, ...]
    task: str
    options: dict[str, Any]
    version: str = __version__

    def at(self, values: tuple[float, ...]) -> tuple[Study, dict[str, Any]]:
        """The study and the task's options at one point."""
        changes = dict(zip(self.names, values, strict=True))
        free = set(TASKS[self.task].variable) - set(self.document["study"].get("parameters", ()))
        varied = {name: changes.pop(name) for name in self.names if name in free}
        return study_from_document(self.document, changes), self.options | varied


def failure(error: Exception) -> Figures:
    """The record of a point that has no number."""
    if isinstance(error, InputError | SolveError):
        status, message = getattr(error, "status", "invalid"), str(error)
    else:
        status, message = "internal_error", f"{type(error).__name__}: {error}"
    return {"status": status, "message": printable(message)}
