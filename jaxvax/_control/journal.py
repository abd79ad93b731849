"""What a search shares between its runs: progress, and the checkpoint that lets it resume."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import optax

from .._atomic import write_atomically
from .._errors import InputError
from .._model.schedule import Schedule
from .branch import Branch, Meshes
from .shapes import Shape
from .task import Task

_FORMAT = 1
_SECONDS = 5.0


@dataclasses.dataclass(frozen=True)
class Progress:
    """What `optimize` tells its callback after each step.

    Attributes:
        stage: The start or the comparison that is being worked on.
        done: A rough share of the whole, from 0 to 1.
        action: The action that this stage has reached.
    """

    stage: str
    done: float
    action: float
    _shape: Callable[[], Shape] = dataclasses.field(repr=False)

    @property
    def schedule(self) -> Schedule:
        """The schedule that this stage has reached."""
        return self._shape().schedule()


@dataclasses.dataclass
class Journal:
    """The settings and the memory of one call."""

    optimizer: optax.GradientTransformation | None = None
    tolerance: float = 2e-5
    callback: Callable[[Progress], Any] | None = None
    full_search: bool = True
    """Whether a check also searches from nothing where it has a path."""
    file: Path | None = None
    identity: str = ""
    expected: int = 1
    """About how many runs there will be."""
    reached: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """By stage, the shape that it has got to."""
    meshes: Meshes = dataclasses.field(default_factory=Meshes)
    unlimited: float = math.inf
    """The least action reached before `max_campaigns` was applied."""
    unsolved: list[str] = dataclasses.field(default_factory=list)
    """The starts that led nowhere."""
    known_branches: Sequence[Branch] = ()
    """Branches to set out from, which spare each start a full search."""
    costly: bool = False
    """Whether paths are so long or so many that only the optimum is to have a full search."""
    steps: Iterator[int] = dataclasses.field(default_factory=itertools.count)
    """Counts the optimiser's steps."""
    runs: list[Any] = dataclasses.field(default_factory=list)
    _written: float = 0.0

    def open(self, file: str | os.PathLike[str], task: Task, settings: Any) -> None:
        """Keep a checkpoint in a file, and take up what it holds."""
        model = task.model
        described = repr((model._network, model.parameters, model._initial, model._costs))
        described += repr((task.budget, task.constraints, task.objective, task.family, settings))
        self.file = Path(file)
        self.identity = hashlib.sha256(re.sub(r" at 0x\w+", "", described).encode()).hexdigest()
        if self.file.exists():
            try:
                stored = json.loads(self.file.read_bytes())
                same = (stored["format"], stored["problem"]) == (_FORMAT, self.identity)
                self.reached = dict(stored["reached"])
            except (OSError, ValueError, KeyError, TypeError):
                raise InputError(f"{file} is not a checkpoint. Name another file") from None
            if not same:
                raise InputError(
                    f"{file} is another problem's checkpoint. Remove it, or name another"
                )
        self._write()

    def resumed(self, stage: str, shape: Shape) -> Shape:
        """Where a stage had got to, or else its start."""
        try:
            return shape.restored(self.reached[stage]) if stage in self.reached else shape
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the checkpoint {self.file} is damaged. Remove it") from None

    def record(
        self, stage: str, action: float, shape: Callable[[], Shape], *, now: bool = False
    ) -> None:
        """Note a step: tell the callback, and now and then the checkpoint."""
        if self.file is not None and (now or time.monotonic() > self._written + _SECONDS):
            self.reached[stage] = shape().state()
            # A disk that fills up must not end a search that can still finish.
            with contextlib.suppress(InputError):
                self._write()
        if self.callback is not None and not now:
            done = (len(self.runs) - 0.5) / max(self.expected, len(self.runs))
            self.callback(Progress(stage, done, action, shape))

    def _write(self) -> None:
        assert self.file is not None
        content = {"format": _FORMAT, "problem": self.identity, "reached": self.reached}
        write_atomically(self.file, json.dumps(content).encode())
        self._written = time.monotonic()
