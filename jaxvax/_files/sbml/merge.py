"""An SBML model with a study's parameters, initial counts and further reactions."""

import graphlib
import math
from collections.abc import Mapping

from ..._errors import InputError, located, suggest
from ..._model.reaction import Reaction
from ..contents import Definition, Value
from ..schema import StudyFile
from .clock import cancelling_zeros, changing
from .constants import Constants
from .convert import convert
from .events import steps
from .jumps import HOW_TO_SPLIT, jumps_of
from .source import Source, unused_name
from .symbols import names_read, parse, reached, readers, substitute, substitute_all


def merge_sbml(study: StudyFile, text: str, initial: Mapping[str, Value]) -> Definition:
    """The file with the study's changes and these counts. N is there only if either gives it."""
    added = []
    for index, line in enumerate(study.model.reactions):
        with located(f"model.reactions.{index} ({line.partition(';')[0].strip()[:60]})"):
            added.append(Reaction.parse(line))
    for name, value in study.parameters.items():
        with located(f"parameters.{name}"):
            parse(value)
    with located(str(study.model.sbml)):
        source = convert(text)
        # The file's N can serve as the scale only if it is a constant count.
        moving = readers({*source.changed, *source.slopes, "t"}, source.rules)
        if "N" in source.names and (study.model.units == "fractions" or "N" in moving):
            source = convert(text, ("N",))
        return _Merger(source, study, added).contents(initial)


class _Merger:
    """Sorts the file's names into parameters and definitions.

    The count of a species X at t = 0 becomes the parameter `initial_X`, so that whatever the
    file derives from it follows `[initial]` and `with_parameters`. A parameter k that events
    change keeps its value at t = 0, and rates read the definition `k_now`.
    """

    def __init__(self, source: Source, study: StudyFile, added: list[Reaction]) -> None:
        self._source, self._study, self._added = source, study, added
        self._used = study.names_used
        self._given = dict(study.parameters)
        self._rules = {k: v for k, v in source.rules.items() if k not in self._given}
        stated = source.starts | self._rules | self._given
        _check_no_circle(stated)
        self._set = {name: event for event in source.events for name in event.assignments}
        extra = {name for reaction in added for name, _ in reaction.change}
        moving = {*source.changed, *(source.slopes.keys() - self._given), *self._set, *extra, "t"}
        self._constants = Constants(stated, moving, source.faults)
        self._jumps, self._made = jumps_of(source, study, self._rules, self._constants)
        changed = {name for jump in self._jumps.values() for name in jump.change}
        self._new, self._changed = extra - changed, changed
        self._free = [*source.species, *sorted(changed - set(source.species))]
        self._species = [name for name in self._free if name in changed or name in extra]
        stepped = self._set.keys() - set(self._species)
        self._varying = readers({*self._species, *stepped, "t"}, self._rules) - stepped
        self._at_start = {"t": "0"}
        for name in sorted(
            self._varying - {"t"}, key=lambda n: (f"initial_{n}" in source.names, n)
        ):
            taken = {*source.names, *self._at_start.values()}
            self._at_start[name] = unused_name(f"initial_{name}", taken)

    def contents(self, counts: Mapping[str, Value]) -> Definition:
        rates = {id_: jump.rate for id_, jump in self._jumps.items()}
        read = self._used.union(*map(names_read, rates.values()))
        followed = self._followed(read)
        self._check_names()
        initial = self._initial(counts)
        values, now = self._values(), {}
        if targets := sorted(followed & self._set.keys()):
            values, now = self._with_events(values, targets)
        starts = [self._at_start[name] for name in self._species]
        needed = reached({*read, *now.values(), *self._given, *starts, "N"}, values)
        self._check_needed(needed)
        unknown = {*self._source.slopes, *self._set} - needed
        values = {k: v for k, v in values.items() if k in needed or _is_finite(v)}
        _check_no_circle(values)
        rates = {id_: substitute(rate, now) for id_, rate in rates.items()}
        # These stop being parameters, so that a later change to them cannot go unheeded.
        fixed = {name: f"({value!r})" for name, value in self._constants.fixed.items()}
        fixed |= self._without_time(rates, values, now) if "t" in needed else {}
        rates = {id_: substitute(rate, fixed) for id_, rate in rates.items()}
        values = {
            k: v for k, v in substitute_all(values, fixed).items() if k not in {*fixed, *unknown}
        }
        varying = readers({*self._species, "t"}, values) - self._given.keys()
        reactions = {
            id_: Reaction(jump.equation(self._changed), parse(rates[id_]))
            for id_, jump in self._jumps.items()
        }
        added = [
            Reaction(r.equation, substitute(str(r).partition(";")[2], now)) for r in self._added
        ]
        return Definition(
            reactions=[*reactions.values(), *added],
            parameters={k: v for k, v in values.items() if k not in varying},
            definitions={k: v for k, v in values.items() if k in varying}
            | {k: v for k, v in fixed.items() if k in self._used and k != "t"}
            | substitute_all(self._study.definitions, now),
            initial=initial,
            reaction_ids=tuple(rates),
            made=tuple(str(reactions[id_]) for id_ in self._made),
        )

    def _followed(self, read: set[str] | frozenset[str]) -> set[str]:
        """The names whose present values the rates read. None may follow a rate rule."""
        links = {**self._rules, **self._study.parameters}
        for event in self._source.events:
            links |= {k: f"{links.get(k, 0)} + {v}" for k, v in event.assignments.items()}
        followed = reached({*read, *self._study.model.infected}, links)
        for name in self._source.slopes:
            if name in followed - {*self._given, *self._species} or not self._species:
                raise InputError(self._source.faults.get(name) or self._why_no_events(name))
        for name in sorted(self._set.keys() & set(self._species)):
            raise InputError(
                f"{self._set[name].label} changes the state of {name!r}. A jump process changes "
                "only by its reactions: remove the event, and give any vaccination as a [schedule]"
            )
        return followed

    def _why_no_events(self, name: str) -> str:
        """Why a rate rule that matters has not become reactions."""
        steady = "write it as a formula of the time, or fix it under [parameters]"
        if name in self._source.compartments:
            return f"the rate rule for {name!r} is that of a compartment, so {steady}"
        if self._study.model.split is True:
            return (
                f"the rate rule for {name!r} may not count individuals, as it exchanges none with "
                "the classes. If it is their total, write their sum as an assignment rule. If it "
                f"is a clock, a rate or the like, {steady}. If it does count individuals of its "
                f"own, list it with all else that is to be split: split = [{name!r}, ...]"
            )
        return (
            f"the rate rule for {name!r} is a differential equation, which does not say what the "
            f"random events are. {HOW_TO_SPLIT}. If {name!r} counts no individuals, {steady}"
        )

    def _with_events(
        self, values: dict[str, Value], targets: list[str]
    ) -> tuple[dict[str, Value], dict[str, str]]:
        """The values with the events' steps, and the name of each target's present value."""
        if self._study.deadline is None or self._study.model.season is not None:
            raise InputError(
                f"{self._set[targets[0]].label} changes the rates, through {targets[0]!r}, so they "
                "neither stay constant nor repeat. An event at a fixed time needs a [deadline], "
                "and no `season`. Otherwise remove the event"
            )
        taken = {*values, *self._source.names, *self._used}
        now = {name: unused_name(f"{name}_now", taken) for name in targets}
        stepped = steps(self._source.events, now, self._constants, taken)
        return values | substitute_all(self._rules, now) | stepped, now

    def _without_time(
        self, rates: dict[str, str], values: dict[str, Value], now: Mapping[str, str]
    ) -> dict[str, str]:
        """Zeros for the time and for what cancels it, unless the study allows rates to change."""
        roots = {f"the rate of reaction {id_!r}": rate for id_, rate in rates.items()}
        own = [name for name in values if name in self._used or name in self._given]
        roots |= {repr(name): now.get(name, name) for name in own}
        if self._study.model.season is not None or (
            self._study.deadline and changing(roots, values)
        ):
            return {}
        return dict.fromkeys(["t", *cancelling_zeros(roots, values)], "0")

    def _initial(self, counts: Mapping[str, Value]) -> dict[str, Value]:
        """The model's initial counts. The study's counts for the file's species are given."""
        fractions = self._study.model.units == "fractions"
        initial: dict[str, Value] = {
            name: f"N*{self._at_start[name]}" if fractions else self._at_start[name]
            for name in self._species
        }
        for name, count in counts.items():
            if name in self._new and name not in initial:
                initial[name] = count
            elif name in self._free:
                target = self._at_start.get(name, name)
                if target in self._study.parameters and target not in names_read(count):
                    raise InputError(f"initial.{name} and the parameter {target} both set {name!r}")
                self._given[target] = f"({count})/N" if fractions else count
            elif name in self._source.names:
                raise InputError(f"initial: no reaction can change {name!r}; use [parameters]")
            else:
                raise InputError(f"initial: {name!r} is not a species. {suggest(name, initial)}")
        return initial

    def _values(self) -> dict[str, Value]:
        """Every name with its value or formula."""
        changing_rules = {k: v for k, v in self._rules.items() if k in self._varying}
        starts = substitute_all(self._source.starts | changing_rules, self._at_start)
        return {self._at_start.get(k, k): v for k, v in starts.items()} | self._rules | self._given

    def _check_names(self) -> None:
        source = self._source
        known = {*source.names, *self._at_start.values(), "N"}
        read = source.reached({*self._used, *self._species, "N"})
        for name in self._given:
            if name in self._species:
                raise InputError(f"{name!r} is a species, so set its count under [initial]")
            if name in source.reactions:
                raise InputError(f"{name!r} is a reaction. Set a parameter of its rate instead")
            if name in source.names and name not in read:
                local = [f"{id_}_{name}" for id_ in source.reactions if f"{id_}_{name}" in read]
                hint = f"Set the local parameter {' or '.join(local)}" if local else "Remove it"
                raise InputError(f"no rate depends on {name!r}, so it would have no effect. {hint}")
            if name not in known and name not in self._used:
                hint = suggest(name, sorted({*source.names, "N"} - set(self._species)))
                raise InputError(f"unknown parameter {name!r}, which nothing reads. {hint}")
        own = [*self._study.definitions, *self._study.tables, *self._study.model.controls]
        for name in sorted(source.names & {*own, *(self._new - set(self._free))}):
            raise InputError(
                f"the file already uses {name!r}, and not as a species that reactions can change. "
                "Choose another name in the study"
            )

    def _check_needed(self, needed: set[str]) -> None:
        for name, fault in self._source.faults.items():
            target = self._at_start.get(name, name)
            if target in needed and target not in self._given:
                raise InputError(fault)


def _is_finite(value: Value) -> bool:
    return not isinstance(value, str) and math.isfinite(value)


def _check_no_circle(values: dict[str, Value]) -> None:
    try:
        graphlib.TopologicalSorter({k: sorted(names_read(v)) for k, v in values.items()}).prepare()
    except graphlib.CycleError as error:
        raise InputError(f"formulas form a circle: {' -> '.join(error.args[1])}") from None
