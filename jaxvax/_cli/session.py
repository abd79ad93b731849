"""The frame of a command: load the study, check the outputs, and hand over the result."""

import dataclasses
import os
import tempfile
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._atomic import check_writable, write_atomically
from .._compile import cache_folder, use_cache
from .._errors import InputError, located
from .._files.study import Study, load
from .._model.checks import check_model
from .._model.liveness import state_switches
from .._model.schedule import Schedule
from .._summary import warning_lines
from .._tasks import takes_imports, unused_sections
from .terminal import say, say_json, warn

if TYPE_CHECKING:
    from .._finite.regime import Regime

Files = Mapping[Path | None, Callable[[], bytes]]
"""What to write, by path. None stands for a file that was not asked for."""


@dataclasses.dataclass(frozen=True)
class Session:
    """A study, and where its result is to go."""

    study: Study
    as_json: bool
    output: Path | None
    plot: Path | None

    @classmethod
    def open(
        cls,
        file: Path,
        overrides: list[str] | None,
        as_json: bool,
        no_cache: bool,
        output: Path | None = None,
        plot: Path | None = None,
        *others: Path | None,
        task: str = "",
    ) -> "Session":
        """Load the study, and refuse now any output that could not be written later.

        An influx of infected is refused, unless the `task` takes one.
        """
        use_cache(cache_folder(disabled=no_cache))
        study = load(file, overrides or ())
        if study._made:
            warn(
                "\n  ".join(["`split` made these reactions, which decide the noise:", *study._made])
            )
        if not takes_imports(task, study):
            with located(str(file)):
                check_model(study.model, periodic=study.deadline is None)
        inputs = [file, *(file.parent / name for name in study._document["files"])]
        taken = dict.fromkeys(map(os.path.realpath, inputs), "is part of the study")
        for path in filter(None, (output, plot, *others)):
            if clash := taken.get(os.path.realpath(path)):
                raise InputError(f"{path} {clash}, and would be overwritten. Choose another name")
            taken[os.path.realpath(path)] = "is named for two outputs"
            check_writable(path)
        if plot is not None:
            from ..plot._files import format_of

            format_of(plot)
        return cls(study, as_json, output, plot)

    def deliver(
        self,
        kind: str,
        result: Any,
        *,
        figures: dict[str, Any] | None = None,
        text: str | None = None,
        files: Files | None = None,
    ) -> None:
        """Print a result, and write its files. `figures` and `text` stand in for its own."""
        if unused := unused_sections(kind, self.study):
            figures = figures or dict(result.to_dict())
            figures = figures | {"warnings": [*figures["warnings"], *unused]}
            text = "\n".join([text or self.summary(result), *warning_lines(unused)])

        def stored() -> bytes:
            from .._results.store import result_contents

            return result_contents(result, self.study, figures).to_bytes()

        try:
            self.show(lambda: figures or result.to_dict(), lambda: text or self.summary(result))
        finally:
            picture = {self.plot: lambda: self.picture(kind, result)}
            write_all({self.output: stored, **(files or {}), **picture})

    def summary(self, result: Any) -> str:
        """A result as text, with its times in the study's unit."""
        timed = getattr(result, "_summary", None)
        return repr(result) if timed is None else timed(self.study._clock)

    def regime(self, schedule: Schedule | None) -> "Regime | None":
        """Whether extinction is common or rare under a schedule, from a cheap estimate.

        The estimate reads only the slopes at the endemic state, so a switch rules it out.
        """
        from .._finite.regime import estimate_regime

        if state_switches(self.study.model, at_zero=True):
            return None
        is_random = schedule is not None and schedule.poisson is not None
        return estimate_regime(self.study.model, None if is_random else schedule)

    def advice(self, regime: "Regime") -> str:
        """What follows from a regime. It says nothing of the counts that a deadline starts from."""
        scope = "From the endemic state, and not the [initial] counts: " * bool(self.study.deadline)
        return textwrap.fill(scope + regime.advice, 96)

    def announce_regime(self, schedule: Schedule | None) -> None:
        """Say on stderr which regime it is, before a long computation."""
        if regime := self.regime(schedule):
            warn(self.advice(regime))

    def show(self, figures: Callable[[], Mapping[str, Any]], text: Callable[[], str]) -> None:
        """Print in the form that was asked for."""
        if self.as_json:
            say_json(figures())
        else:
            say("\n".join(filter(None, (self.study.title, text()))))

    def picture(self, kind: str, result: Any) -> bytes:
        """The file for `--plot`."""
        from ..plot._files import format_of, panels, render

        assert self.plot is not None
        return render(panels(kind, result, self.study._clock), format_of(self.plot))


def write_all(files: Files) -> None:
    """Write every file that can be. One that cannot goes to the temporary folder instead."""
    faults = []
    for path, make in files.items():
        if path is None:
            continue
        data = make()
        try:
            write_atomically(path, data)
        except InputError as error:
            faults.append(f"{error}{_rescue(path, data)}")
    if faults:
        raise InputError("\n".join(faults))


def _rescue(path: Path, data: bytes) -> str:
    try:
        copy = Path(tempfile.mkdtemp(prefix="jaxvax-")) / path.name
        write_atomically(copy, data)
    except (InputError, OSError):
        return ""
    return f". A copy is at {copy}"
