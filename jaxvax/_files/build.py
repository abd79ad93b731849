"""A checked study's sections as a `Model`, a `Schedule` and a `Budget`."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .._clock import Clock
from .._errors import InputError, located, suggest
from .._model.budget import Budget, Robust
from .._model.expression import Expression
from .._model.groups import Groups
from .._model.model import Model
from .._model.notation import Writer
from .._model.schedule import Campaign, Poisson, Pulse, Schedule
from .._model.table import Table
from .arrays import read_array
from .contents import Definition, Value
from .labels import axes_of, in_order
from .samples import read_samples
from .sbml.merge import merge_sbml
from .schema import ArrayFile, LimitSection, RobustSection, ScheduleSection, StudyFile, names_in
from .tables import read_columns
from .times import calendar_rows, model_times


def build_model(study: StudyFile, files: Mapping[str, str]) -> tuple[Model, Definition]:
    """The model, and the parts that it was made of. `files` has texts by name."""
    study = _with_arrays(study, files)
    contents = _contents(study, files, study.initial)
    if not study.tables:
        return _model(study, contents), contents
    season = None
    if study.model.season is not None:
        formula = Expression.parse(study.model.season)
        season = float(_model(study, contents)._value_of([formula])[0])
        if not season > 0:
            raise InputError(f"model.season must be positive, not {season:g}")
    tables = {name: _table(study, name, files, season) for name in sorted(study.tables)}
    return _model(study, contents, tables), contents


def _with_arrays(study: StudyFile, files: Mapping[str, str]) -> StudyFile:
    """The study with the numbers of its files of values by group."""
    if study.model.sbml is not None and (
        study.groups or "[" in "".join([*study.parameters, *study.initial])
    ):
        raise InputError("groups: an SBML file has no indices. Write the model in `reactions`")
    groups, arrays, listed = Groups.of(study.groups), {}, set()
    for section, table in study.values.items():
        for key, value in table.items():
            if isinstance(value, ArrayFile):
                with located(f"{section}.{key} ({value.file})"):
                    text = _text(files, value.file)
                    arrays[section, key] = read_array(text, axes_of(key, groups), value.column)
            elif isinstance(value, list):
                with located(f"{section}.{key}"):
                    listed |= {axis.group for axis in axes_of(key, groups)}
    values = {section: dict(table) for section, table in study.values.items()}
    for (section, key), array in arrays.items():
        with located(f"{section}.{key} ({values[section][key].file})"):
            values[section][key] = in_order(array, arrays.values(), listed)
    return study.model_copy(update=values)


def _model(study: StudyFile, contents: Definition, tables: dict[str, Table] | None = None) -> Model:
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
        groups=study.groups,
        eligible={name: c.eligible for name, c in study.controls.items() if c.eligible is not None},
        efficacy={name: c.efficacy for name, c in study.controls.items() if c.efficacy is not None},
    )


def _contents(
    study: StudyFile, files: Mapping[str, str], initial: Mapping[str, Value]
) -> Definition:
    """What the study and its SBML file state, with the default N if neither gives one."""
    sbml, reactions = study.model.sbml, study.model.reactions
    initial = Writer(Groups.of(study.groups)).entries(initial, "initial.")
    for name, count in initial.items():
        with located(f"initial.{name}"):
            if not isinstance(count, float | str):
                raise InputError("expected a number or an expression")
            Expression.parse(count)
    if sbml is not None:
        contents = merge_sbml(study, _text(files, sbml), initial)
    elif study.model.split is not None:
        raise InputError("model.split is for an SBML file. In `reactions`, write each direction")
    elif reactions:
        contents = Definition(reactions, study.parameters, study.definitions, initial)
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


def _table(study: StudyFile, name: str, files: Mapping[str, str], season: float | None) -> Table:
    section, deadline = study.tables[name], study.deadline and study.deadline.at
    with located(f"tables.{name} ({section.file})"):
        columns = read_columns(_text(files, section.file), section.column)
        clock = Clock(study.model.time_unit, study.deadline and study.deadline.start)
        if columns.dates or (columns.by_month and clock.start):
            rows = calendar_rows(columns, clock, season, deadline, section.interpolation)
            return Table(*rows, section.interpolation)
        times = model_times(columns, clock.unit, season, deadline)
        return Table(times, columns.values, section.interpolation)


def build_schedule(section: ScheduleSection, groups: Groups) -> Schedule:
    """The schedule that a `[schedule]` states. A part for `u[town]` is given in every town."""
    write = Writer(groups)

    def parts(kind: Any, place: str, fields: Any) -> list[Any]:
        with located(f"schedule.{place}"):
            controls = write.members(fields.control) if fields.control else [fields.control]
            given = {name: value for name, value in vars(fields).items() if name != "date"}
            for name in ("strength", "coverage") if kind is Pulse else ():
                given[name] = write.formula(given[name])
            return [kind(**given | {"control": control}) for control in controls]

    pulses = [p for i, f in enumerate(section.pulses) for p in parts(Pulse, f"pulses.{i}", f)]
    campaigns = [
        c for i, f in enumerate(section.campaigns) for c in parts(Campaign, f"campaigns.{i}", f)
    ]
    poisson, *more = parts(Poisson, "poisson", section.poisson) if section.poisson else [None]
    if more:
        raise InputError("schedule.poisson: name one control")
    with located("schedule"):
        rate = section.rate
        rate = write.entries(rate, "rate.") if isinstance(rate, dict) else write.formula(rate)
        return Schedule(
            section.period, pulses=pulses, campaigns=campaigns, rate=rate, poisson=poisson
        )


def build_robust(study: StudyFile, model: Model, files: Mapping[str, str]) -> Robust | None:
    """The `[robust]`, whose names must be the model's."""
    section = study.robust
    return section and Robust(
        _scenarios(section, model, files), section.objective, section.quantile
    )


def build_labels(labels: dict[str, str], model: Model) -> dict[str, str]:
    """The words by plain name. A key with an index gives each group its words and its label."""
    known, words = [*model.species, *model.controls, *model._network.parameters], {}
    with located("model.labels"):
        members = {key: Writer(model._groups).members(key, known) for key in labels}
    for key in sorted(labels, key=lambda key: -len(members[key])):
        check_known("model.labels", "name", members[key], known)
        for name in members[key]:
            group = name.removeprefix(f"{key.partition('[')[0].strip()}_").replace("_", ", ")
            words[name] = labels[key] + f" ({group})" * (len(members[key]) > 1)
    return words


def build_budget(study: StudyFile, model: Model, robust: Robust | None) -> Budget | None:
    """The `[budget]`, whose names must be the model's."""
    if study.budget is None:
        return None
    fields = {key: value for key, value in vars(study.budget).items() if value is not None}
    for key, role, known in (
        ("max_rate", "control", model.controls),
        ("max_coverage", "control", model.controls),
        ("blackout", "control", model.controls),
        ("max_prevalence", "species", model.species),
    ):
        if isinstance(fields.get(key), dict):
            fields[key] = _by_name(f"budget.{key}", fields[key], Writer(model._groups), known)
            check_known(f"budget.{key}", role, fields[key], known)
    fields["limits"] = [_limit(each, model) for each in fields.get("limits", ())]
    if fields.get("max_campaigns", 0.5).is_integer():
        fields["max_campaigns"] = int(fields["max_campaigns"])
    if "doses" in fields and study.deadline is None:
        raise InputError("budget.doses counts up to a [deadline]. Add one, or give dose_rate")
    if fields.get("minimize") == "mean_time" and study.deadline is not None:
        raise InputError(
            "budget.minimize: with a [deadline] the aim is the probability of extinction by then. "
            "Remove one of the two"
        )
    return Budget(**fields, robust=robust)


def _limit(section: LimitSection, model: Model) -> dict[str, Any]:
    """A limit with its sums written out, whose names must be the model's."""
    place = f"budget.limits.{section.name}"
    with located(place):
        formula = Expression.parse(Writer(model._groups).formula(section.mean))
    model._network.names_read(formula, place)
    return {"name": section.name, "mean": formula.text, "at_most": section.at_most}


def _by_name(place: str, table: dict[str, Any], write: Writer, known: Collection[str]) -> Any:
    """The table with a value for each name that a key stands for. Narrower keys prevail."""
    with located(place):
        members = [(write.members(key, known), value) for key, value in table.items()]
    widest_first = sorted(members, key=lambda pair: -len(pair[0]))
    return {name: value for names, value in widest_first for name in names}


def _scenarios(section: RobustSection, model: Model, files: Mapping[str, str]) -> list[Any]:
    known = dict.fromkeys(model._network.parameters)
    if section.file is not None and section.parameters is None:
        with located(f"robust.file ({section.file})"):
            write = Writer(model._groups)
            arrays = {name: [axis for _, axis in write.axes(key)] for name, key in model._arrays}
            return read_samples(_text(files, section.file), known, arrays, section.columns)
    if section.file is not None or section.parameters is None:
        raise InputError("robust: give either `parameters`, a list of scenarios, or a `file`")
    if section.columns is not None:
        raise InputError("robust.columns picks among the columns of a `file`, and there is none")
    with located("robust"):
        scenarios = [model._written_out(scenario) for scenario in section.parameters]
    for index, scenario in enumerate(scenarios):
        check_known(f"robust.parameters.{index}", "parameter", scenario, known)
    return scenarios


def check_known(place: str, role: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not known."""
    for name in names:
        if name not in known:
            raise InputError(f"{place}: unknown {role} {name!r}. {suggest(name, known)}")
