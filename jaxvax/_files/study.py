"""A study: a model with a schedule and a budget, from a TOML file or a stored copy of one."""

import contextlib
import dataclasses
import datetime
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .._arguments import typed
from .._clock import Clock
from .._errors import InputError, located
from .._model.budget import Budget, Robust
from .._model.checks import check_breaks, check_drive, check_model
from .._model.drive import control_index, make_drive
from .._model.goal import Criterion, Surveillance
from .._model.groups import Groups
from .._model.model import Model
from .._model.notation import Writer
from .._model.schedule import Schedule
from .._model.window import drive_until
from .build import (
    build_budget,
    build_labels,
    build_model,
    build_robust,
    build_schedule,
    check_known,
)
from .overrides import Overrides, apply_overrides
from .sbml.checks import check_imported
from .schema import ScheduleSection, StudyFile, names_in, validate, validate_study
from .text import read_text


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file states.

    Attributes:
        model: The `Model`.
        schedule: Its `[schedule]`, or None.
        budget: Its `[budget]`, which includes `[robust]`, or None.
        title: Its title, or an empty string.
        time_unit: The unit of time, such as "years". The default is "time".
        deadline: The time of its `[deadline]`, or None.
        start: The date of t = 0, or None.
        goal: That of its `[deadline]`: "fade_out", "free" or "silent".
        surveillance: Its `[surveillance]`, or None.
        robust: Its `[robust]`, with or without a budget; or None.
        labels: The report's words for species, controls and parameters, by name.
    """

    model: Model
    schedule: Schedule | None
    budget: Budget | None
    title: str
    time_unit: str
    _document: dict[str, Any] = dataclasses.field(repr=False)
    """Plain JSON: the table after overrides as "study", and texts by name as "files"."""
    deadline: float | None = None
    _made: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """The reactions that `split` made, which the user must see."""
    start: datetime.date | None = None
    goal: str = "fade_out"
    surveillance: Surveillance | None = None
    robust: Robust | None = None
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def _clock(self) -> Clock:
        return Clock(self.time_unit, self.start)


@typed
def load(path: str | os.PathLike[str], overrides: Overrides = ()) -> Study:
    """Read and check a study file.

    Args:
        path: A TOML file. The tables and the SBML file that it names are relative to it.
        overrides: Changes in the form of `--set`, such as `["beta=90", "budget.period=2"]`,
            or a mapping such as `{"beta": 90}`. `"KEY="` or a value of None removes a key.

    Raises:
        InputError: Naming the file, the place and the cause of the first fault.

    Example:
        study = jaxvax.load("examples/svir.toml", {"beta": 90})
    """
    path = Path(path)
    with located(str(path)), _bounded_nesting():
        written = _parse_toml(read_text(path))
        table = apply_overrides(written, overrides)
        sections = validate_study(table)
        study, ids = _build(sections, table, _read_files(sections, path.parent), written)
        if sections.model.sbml is not None:
            with located(sections.model.sbml):
                check_imported(study.model, ids, units_given=bool(sections.model.units))
        check_model(study.model, imports=True, periodic=study.deadline is None)
        if study.deadline is not None:
            check_breaks(study.model, study.deadline)
        if study.schedule is not None:
            with located("schedule"):
                _check_schedule(study.model, study.schedule, study.deadline)
    return study


def study_from_document(document: Mapping[str, Any], overrides: Overrides = ()) -> Study:
    """Rebuild a study from its `_document`, with no file access and no numerical checks."""
    with _bounded_nesting():
        table = apply_overrides(document["study"], overrides)
        return _build(validate_study(table), table, document["files"], document["study"])[0]


def schedule_from_table(table: Mapping[str, Any]) -> Schedule:
    """The inverse of `Schedule.to_dict`."""
    pulses = [{k: v for k, v in pulse.items() if k != "date"} for pulse in table.get("pulses", ())]
    section = validate(ScheduleSection, {**table, "pulses": pulses}, ("schedule",))
    return build_schedule(section, Groups())


@contextlib.contextmanager
def _bounded_nesting() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError("brackets or definitions nest too deeply; flatten them") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        if text.lstrip().startswith("<"):
            raise InputError(
                'this is XML. A study is a TOML file, which names SBML as sbml = "file.xml"'
            ) from None
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else ""
        shown = f": {line.strip()[:80]}" if line.strip() else ""
        odd = re.search("[\u00a0\u200b\u2018\u2019\u201c\u201d\u2212]", line)
        hint = f" (retype the typographic character U+{ord(odd[0]):04X})" if odd else ""
        if re.search(r"=\s*\[*\s*\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}", line):
            hint = " (write a date as year-month-day, as in 2027-03-01)"
        raise InputError(f"this is not valid TOML. {error}{shown}{hint}") from None


def _read_files(sections: StudyFile, folder: Path) -> dict[str, str]:
    files = {}
    for name, place in sections.files.items():
        with located(f"{place} ({name})"):
            if "\0" in name:
                raise InputError("this is not a file name")
            files[name] = read_text(folder / name.replace("\\", "/"))
    return files


def _build(
    sections: StudyFile, table: dict[str, Any], files: Mapping[str, str], written: dict[str, Any]
) -> tuple[Study, tuple[str, ...]]:
    model, contents = build_model(sections, files)
    if sections.model.sbml is None:
        _check_added(sections, model, written.get("parameters"))
    _check_changed(sections, model, table.get("parameters", {}), written.get("parameters"))
    deadline = None if sections.deadline is None else sections.deadline.at
    if deadline is not None and deadline <= 0:
        raise InputError(f"deadline.at must be positive, not {deadline:g}: time starts at 0")
    schedule = (
        None if sections.schedule is None else build_schedule(sections.schedule, model._groups)
    )
    if schedule is not None and _happens_once(schedule) and deadline is None:
        raise InputError(
            "schedule: a schedule that changes with time needs a period, or a [deadline]"
        )
    dated, robust = sections.deadline, build_robust(sections, model, files)
    surveillance = sections.surveillance and Surveillance(**vars(sections.surveillance))
    if dated is not None:
        Criterion.of(model, dated.at, dated.goal, surveillance)
    elif surveillance is not None:
        raise InputError("surveillance: a silence is counted up to a [deadline]. Add one")
    study = Study(
        model=model,
        schedule=schedule,
        budget=build_budget(sections, model, robust),
        deadline=deadline,
        title=sections.title,
        time_unit=sections.model.time_unit,
        _document={"study": table, "files": dict(files)},
        _made=contents.made,
        start=dated and dated.start,
        goal=dated.goal if dated else "fade_out",
        surveillance=surveillance,
        robust=robust,
        labels=build_labels(sections.model.labels, model),
    )
    return study, contents.reaction_ids


def _check_added(sections: StudyFile, model: Model, before: Any) -> None:
    """Refuse a parameter that an override adds and that nothing reads."""
    before = before if isinstance(before, dict) else {}
    if added := [key for key in sections.parameters if key not in before and key != "N"]:
        write = Writer(model._groups)
        known = [*write.entries(dict.fromkeys(before))]
        for key in added:
            if key.partition("[")[0].strip() not in sections.names_used:
                check_known("--set", "parameter", write.members(key), known)


def _check_changed(sections: StudyFile, model: Model, after: Any, before: Any) -> None:
    """Refuse an override of a parameter that nothing depends on, such as a derived R0."""
    before, network = before if isinstance(before, dict) else {}, model._network
    changed = [key for key, value in after.items() if before.get(key) != value]
    if not changed:
        return
    formulas = filter(None, [*network.doses, network.season, *network.breaks])
    others = [name for formula in formulas for name in network.names_read(formula, "")]
    read = model._names_in_use(["N", *names_in(sections.schedule_formulas), *others])
    for key in changed:
        names = set(Writer(model._groups).members(key)) & set(network.parameters)
        if names and not names & read:
            raise InputError(
                f"--set {key}: nothing in the model depends on it, so it would have no effect. "
                "Set a parameter that a rate reads"
            )


def _happens_once(schedule: Schedule) -> bool:
    return schedule.period is None and schedule._varies


def _check_schedule(model: Model, schedule: Schedule, deadline: float | None) -> None:
    if schedule.poisson is not None:
        control_index(model, schedule.poisson.control)
    if deadline is not None and _happens_once(schedule):
        check_drive(model, drive_until(model, schedule, deadline), periodic=False)
    else:
        check_drive(model, make_drive(model, schedule))
