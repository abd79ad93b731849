"""The keys of a study file and their types. Ranges are checked where the values are used."""

import dataclasses
import datetime
import math
import re
import sys
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag

from .._errors import InputError, suggest
from .._limits import MAX_NAMES
from .._model.expression import NAME
from .calendar import with_times

FORMAT = 1

_T = TypeVar("_T")
_Section_T = TypeVar("_Section_T", bound="_Section")


@dataclasses.dataclass(frozen=True)
class ArrayFile:
    """A CSV file of values by group."""

    file: str
    column: str | None = None


def _number(value: Any, expected: str = "a number") -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"expected {expected}")
    if abs(value) > sys.float_info.max or math.isnan(value):
        raise ValueError("expected a finite number")
    return float(value)


def _formula(value: Any) -> float | str:
    return value if isinstance(value, str) else _number(value, "a number or an expression")


def _by_group(value: Any) -> Any:
    """A formula, lists or tables by label of them, or a file."""
    if isinstance(value, dict) and "file" in value:
        if not value.keys() <= {"file", "column"} or {*map(type, value.values())} != {str}:
            raise ValueError('expected { file = "name.csv" }, with perhaps a column = "name"')
        return ArrayFile(**value)
    return _nested(value)


def _nested(value: Any) -> Any:
    if isinstance(value, dict):
        return {label: _nested(item) for label, item in value.items()}
    return list(map(_nested, value)) if isinstance(value, list) else _formula(value)


def _period(value: Any) -> float | tuple[float, ...]:
    if isinstance(value, list):
        return tuple(map(_number, value))
    return _number(value, "a number or a range [low, high]")


def _split(value: Any) -> bool | list[str]:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, bool) or (isinstance(names, list) and {*map(type, names)} <= {str}):
        return names
    raise ValueError("expected true, false, or a list of reactions and variables by name")


_ONE, _EACH = "<one>", "<each>"
Number = Annotated[float, PlainValidator(_number)]
Formula = Annotated[float | str, PlainValidator(_formula)]
ByGroup = Annotated[Any, PlainValidator(_by_group)]
Formulas = Annotated[dict[str, ByGroup], Field(max_length=MAX_NAMES)]
Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
OrByName = Annotated[
    Annotated[_T, Tag(_ONE)] | Annotated[dict[str, _T], Tag(_EACH)],
    Discriminator(lambda value: _EACH if isinstance(value, dict) else _ONE),
]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, defer_build=True)


class ModelSection(_Section):
    infected: Names
    controls: Names = []
    reactions: list[str] = []
    season: Formula | None = None
    breaks: list[Formula] = []
    units: Literal["counts", "fractions"] | None = None
    time_unit: str = "time"
    labels: dict[str, str] = {}
    sbml: str | None = None
    split: Annotated[Any, PlainValidator(_split)] = None


class ControlSection(_Section):
    doses: Annotated[Any, PlainValidator(_nested)] = None
    cost: Annotated[Any, PlainValidator(_nested)] = 1.0
    eligible: Annotated[Any, PlainValidator(_nested)] = None
    efficacy: Annotated[Any, PlainValidator(_nested)] = None


class TableSection(_Section):
    file: str
    interpolation: Literal["step", "linear"] = "step"
    column: str | None = None


class PulseSection(_Section):
    at: Number
    strength: Formula | None = None
    coverage: Formula | None = None
    date: Number | None = None
    control: str | None = None


class CampaignSection(_Section):
    start: Number
    length: Number
    rate: Number
    control: str | None = None


class PoissonSection(_Section):
    frequency: Number
    strength: Number
    control: str | None = None


class ScheduleSection(_Section):
    period: Number | None = None
    pulses: list[PulseSection] = []
    campaigns: list[CampaignSection] = []
    rate: OrByName[Formula] | None = None
    poisson: PoissonSection | None = None


class LimitSection(_Section):
    name: str
    mean: str
    at_most: Number


class BudgetSection(_Section):
    period: Annotated[Any, PlainValidator(_period)] = None
    dose_rate: Number | None = None
    mean_rate: Number | None = None
    doses: Number | None = None
    max_rate: OrByName[Number] | None = None
    max_stock: Number | None = None
    blackout: OrByName[list[list[Number]]] | None = None
    max_campaigns: Number | None = None
    max_prevalence: OrByName[Number] | None = None
    target_action: Number | None = None
    minimize: Literal["action", "mean_time"] | None = None
    limits: list[LimitSection] | None = None
    max_coverage: OrByName[Number] | None = None
    round_cost: Number | None = None
    min_interval: Number | None = None
    target_probability: Number | None = None


class DeadlineSection(_Section):
    at: Number
    start: datetime.date | None = None
    goal: Literal["fade_out", "free", "silent"] = "fade_out"


class SurveillanceSection(_Section):
    cases: Names
    reported: Number
    silent_for: Number | None = None


class RobustSection(_Section):
    parameters: list[dict[str, Number]] | None = None
    file: str | None = None
    columns: Names | None = None
    objective: Literal["worst", "mean", "quantile"] = "worst"
    quantile: Number | None = None


class StudyFile(_Section):
    format: Number = FORMAT
    title: str = ""
    model: ModelSection
    groups: dict[str, Any] = {}
    parameters: Formulas = {}
    definitions: Formulas = {}
    initial: Formulas = {}
    controls: dict[str, ControlSection] = {}
    tables: dict[str, TableSection] = {}
    deadline: DeadlineSection | None = None
    schedule: ScheduleSection | None = None
    budget: BudgetSection | None = None
    robust: RobustSection | None = None
    surveillance: SurveillanceSection | None = None

    @property
    def values(self) -> dict[str, dict[str, Any]]:
        """The sections of named values."""
        return {name: getattr(self, name) for name in ("parameters", "definitions", "initial")}

    @property
    def files(self) -> dict[str, str]:
        """The files that the study names, each with the place that names it."""
        places = {table.file: f"tables.{name}" for name, table in self.tables.items()}
        for section, table in self.values.items():
            places |= {
                v.file: f"{section}.{k}" for k, v in table.items() if isinstance(v, ArrayFile)
            }
        if self.robust is not None and self.robust.file is not None:
            places[self.robust.file] = "robust.file"
        return places | ({} if self.model.sbml is None else {self.model.sbml: "model.sbml"})

    @property
    def schedule_formulas(self) -> list[Any]:
        """The parts of the schedule that may read parameters."""
        schedule = self.schedule or ScheduleSection()
        return [schedule.rate, *([pulse.strength, pulse.coverage] for pulse in schedule.pulses)]

    @property
    def names_used(self) -> frozenset[str]:
        """Every name in the study's own formulas and scenarios."""
        model, rate = self.model, self.schedule_formulas
        scenarios = [list(s) for s in self.robust.parameters or ()] if self.robust else []
        doses = [[c.doses, c.eligible, c.efficacy] for c in self.controls.values()]
        tables = [self.parameters, self.definitions, self.initial]
        return names_in(
            [model.reactions, model.season, model.breaks, rate, scenarios, doses, tables]
        )


def names_in(value: Any) -> frozenset[str]:
    """The names in a formula, or in nested lists and tables of them."""
    return frozenset(name for text in _texts(value) for name in re.findall(NAME, text))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def validate_study(table: dict[str, Any]) -> StudyFile:
    """Check a whole study. The format comes first, as a newer one may have new keys."""
    version = table.get("format", FORMAT)
    if version != FORMAT:
        newer = isinstance(version, int | float) and version > FORMAT
        advice = "Upgrade jaxvax to read this file" if newer else f"Write format = {FORMAT}"
        raise InputError(f"format: this jaxvax reads format {FORMAT}, not {version!r}. {advice}")
    study = validate(StudyFile, with_times(table))
    for section, values in study.values.items():
        for key, value in values.items():
            if "[" not in key and not isinstance(value, float | str):
                raise InputError(
                    f"{section}.{key}: expected a number or an expression. For a value by group, "
                    f'give the key an index, as in "{key}[town]"'
                )
    return study


def validate(section: type[_Section_T], table: Any, place: tuple[str, ...] = ()) -> _Section_T:
    """Check the table at `place`, and describe its first fault."""
    try:
        return section.model_validate(table)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves one missing, and the spelling is the cause.
        fault = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = [*place, *(part for part in fault["loc"] if part not in (_ONE, _EACH))]
    raise InputError(f"{'.'.join(map(str, path))}: {_describe(fault, path)}")


def _describe(fault: Any, path: list[str | int]) -> str:
    if fault["type"] == "extra_forbidden":
        return f"unknown key. {_redirect(str(path[-1]), known_keys(path[:-1]))}"
    if fault["type"] == "missing":
        return "this is missing"
    if fault["type"] == "too_long":
        return f"at most {MAX_NAMES} entries are allowed"
    kinds = {"model": "a table", "dict": "a table", "list": "a list", "string": "text in quotes"}
    kind = kinds.get(fault["type"].removesuffix("_type"))
    message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    given = fault["input"]
    shown = str(given).lower() if isinstance(given, bool) else repr(given)
    return f"{f'expected {kind}' if kind else message}, not {shown[:60]}"


def _redirect(key: str, known: list[str]) -> str:
    homes = [f"[{name}]" for name in StudyFile.model_fields if key in known_keys([name])]
    if homes:
        return f"It belongs under {' or '.join(homes)}."
    if key in ("format", "title"):
        return "It belongs at the top, before the first [section]."
    return suggest(key, known)


def known_keys(path: Sequence[str | int]) -> list[str]:
    """The keys of the table at `path`; none if they are the user's to choose."""
    kind: Any = StudyFile
    for part in path:
        if _is_section(kind):
            field = kind.model_fields.get(part)
            kind = field and field.annotation
            kind = next(filter(_is_section, _optional(kind)), kind)
        else:
            kind = next(filter(_is_section, typing.get_args(kind)), None)
    return list(kind.model_fields) if _is_section(kind) else []


def _optional(kind: Any) -> tuple[Any, ...]:
    members = typing.get_args(kind)
    return members if type(None) in members else ()


def _is_section(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, _Section)
