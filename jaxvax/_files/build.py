"""A checked study's sections as a `Model`, a `Schedule` and a `Budget`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import InputError, located, suggest
from .._model.budget import Budget, Robust
from .._model.expression import Expression
from .._model.model import Model
from .._model.schedule import Campaign, Poisson, Pulse, Schedule
from .._model.table import Table
from .contents import Contents, Value
from .samples import read_samples
from .sbml.merge import merge_sbml
from .schema import RobustSection, ScheduleSection, StudyFile, names_in
from .tables import read_columns


def build_model(study: StudyFile, files: Mapping[str, str]) -> tuple[Model, tuple[str, ...]]:
    """The model, and the SBML ids of its first reactions. `files` has texts by name."""
    contents = _contents(study, files, study.initial)
    if not study.tables:
        return _model(study, contents), contents.reaction_ids
    season = float(
        _model(study, contents)._value_of([Expression.parse(study.model.season or 0)])[0]
    )
    if not season > 0:
        raise InputError(f"model.season must be positive, not {season:g}")
    tables = {name: _table(study, name, files, season) for name in sorted(study.tables)}
    return _model(study, contents, tables), contents.reaction_ids


def _model(study: StudyFile, contents: Contents, tables: dict[str, Table] | None = None) -> Model:
    """Without `tables` it has blank ones, and is good only for the values of its parameters."""
    section = study.model
    return Model(
        contents.reactions,
        infected=section.infected,
        parameters=contents.parameters,
        controls=section.controls,
        season=section.season,
        breaks=section.breaks,
        initial=contents.initial,
        units=section.units or "counts",
        doses={name: c.doses for name, c in study.controls.items() if c.doses is not None},
        costs={name: c.cost for name, c in study.controls.items()},
        tables=tables or dict.fromkeys(study.tables, Table([0], [0])),
        definitions=dict(sorted(contents.definitions.items())),
    )


def _contents(study: StudyFile, files: Mapping[str, str], initial: Mapping[str, Value]) -> Contents:
    """What the study and its SBML file state, with the default N if neither gives one."""
    sbml, reactions = study.model.sbml, study.model.reactions
    for name, count in initial.items():
        with located(f"initial.{name}"):
            Expression.parse(count)
    if sbml is not None:
        contents = merge_sbml(study, _text(files, sbml), initial)
    elif reactions:
        contents = Contents(reactions, study.parameters, study.definitions, initial)
    else:
        raise InputError("model.reactions: list the reactions, or name a file with `sbml`")
    if "N" in contents.parameters:
        return contents
    if study.model.units == "fractions":
        scale = 1.0
    elif contents.initial and "N" not in names_in(dict(initial)):
        scale = " + ".join(f"({count})" for _, count in sorted(contents.initial.items()))
    elif sbml is not None and initial:
        scale = float(_model(study, _contents(study, files, {})).parameters["N"])
    else:
        return contents
    return dataclasses.replace(contents, parameters={**contents.parameters, "N": scale})


def _text(files: Mapping[str, str], name: str) -> str:
    if name not in files:
        raise InputError(f"{name} is not stored with this study. Load the study file again")
    return files[name]


def _table(study: StudyFile, name: str, files: Mapping[str, str], season: float) -> Table:
    section = study.tables[name]
    with located(f"tables.{name} ({section.file})"):
        times, values = read_columns(_text(files, section.file), section.column)
        steps = [season * step / len(values) for step in range(len(values))]
        return Table(times or steps, values, section.interpolation)


def build_schedule(section: ScheduleSection) -> Schedule:
    """The schedule that a `[schedule]` states."""

    def part(kind: Any, place: str, fields: Any) -> Any:
        with located(f"schedule.{place}"):
            return kind(**vars(fields))

    pulses = [part(Pulse, f"pulses.{i}", p) for i, p in enumerate(section.pulses)]
    campaigns = [part(Campaign, f"campaigns.{i}", c) for i, c in enumerate(section.campaigns)]
    poisson = None if section.poisson is None else part(Poisson, "poisson", section.poisson)
    with located("schedule"):
        return Schedule(
            section.period, pulses=pulses, campaigns=campaigns, rate=section.rate, poisson=poisson
        )


def build_budget(study: StudyFile, model: Model, files: Mapping[str, str]) -> Budget | None:
    """The `[budget]` with its `[robust]`, whose names must be the model's."""
    if study.budget is None:
        if study.robust is not None:
            raise InputError("robust: the scenarios are for `optimize`, which needs a [budget]")
        return None
    fields = {key: value for key, value in vars(study.budget).items() if value is not None}
    for key, role, known in (
        ("max_rate", "control", model.controls),
        ("blackout", "control", model.controls),
        ("max_prevalence", "species", model.species),
    ):
        if isinstance(fields.get(key), dict):
            check_known(f"budget.{key}", role, fields[key], known)
    if fields.get("max_campaigns", 0.5).is_integer():
        fields["max_campaigns"] = int(fields["max_campaigns"])
    if "doses" in fields and study.deadline is None:
        raise InputError("budget.doses counts up to a [deadline]. Add one, or give dose_rate")
    if fields.get("minimize") == "mean_time" and study.deadline is not None:
        raise InputError(
            "budget.minimize: with a [deadline] the aim is the probability of extinction by then. "
            "Remove one of the two"
        )
    if study.robust is not None:
        scenarios = _scenarios(study.robust, model._network.parameters, files)
        fields["robust"] = Robust(scenarios, study.robust.objective, study.robust.quantile)
    return Budget(**fields)


def _scenarios(
    section: RobustSection, known: tuple[str, ...], files: Mapping[str, str]
) -> list[dict[str, float]]:
    if section.file is not None and section.parameters is None:
        with located(f"robust.file ({section.file})"):
            return read_samples(_text(files, section.file), known)
    if section.file is not None or section.parameters is None:
        raise InputError("robust: give either `parameters`, a list of scenarios, or a `file`")
    for index, scenario in enumerate(section.parameters):
        check_known(f"robust.parameters.{index}", "parameter", scenario, known)
    return section.parameters


def check_known(place: str, role: str, names: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse the first of `names` that is not known."""
    for name in names:
        if name not in known:
            raise InputError(f"{place}: unknown {role} {name!r}. {suggest(name, known)}")
