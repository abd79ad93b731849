"""An SBML model as named formulas, with every species counted as an amount."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from ..._errors import InputError, located
from ..._limits import MAX_NAMES, MAX_REACTIONS
from ..._model.expression import Expression
from ..contents import Value
from .document import read_document
from .formulas import Translator
from .source import Event, Law, Source, unused_name


@functools.lru_cache(maxsize=8)
def convert(text: str, reserved: tuple[str, ...] = ()) -> Source:
    """Read SBML or Antimony text. Like `t` and `pi`, ids that are `reserved` are renamed."""
    document = read_document(text)
    _check_supported(document.getModel())
    return _Converter(document.getModel(), ("t", "pi", *reserved)).source()


def _check_supported(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise InputError(
                f"line {rule.getLine()}: an algebraic rule is not supported. "
                "Write it as an assignment rule"
            )
    if model.getNumReactions() > MAX_REACTIONS:
        raise InputError(
            f"a model has 1 to {MAX_REACTIONS} reactions, not {model.getNumReactions()}"
        )
    if model.getNumParameters() + model.getNumSpecies() + model.getNumCompartments() > MAX_NAMES:
        raise InputError(f"a model has at most {MAX_NAMES} parameters, species and compartments")


def _by_id(parts: list[Any], id_of: Callable[[Any], str], fault: str) -> dict[str, Any]:
    for name, count in Counter(map(id_of, parts)).items():
        if count > 1:
            raise InputError(f"{name!r} {fault}")
    return {id_of(part): part for part in parts}


def _references(reaction: Any) -> Iterator[Any]:
    yield from reaction.getListOfReactants()
    yield from reaction.getListOfProducts()


class _Converter:
    def __init__(self, model: Any, reserved: tuple[str, ...]) -> None:
        self._model, self._translator = model, Translator(model)
        self._reactions = list(model.getListOfReactions())
        self._species = {species.getId(): species for species in model.getListOfSpecies()}
        self._free = {
            id_
            for id_, species in self._species.items()
            if not (species.getBoundaryCondition() or species.getConstant())
        }
        self._values = self._declared_values()
        self._rules = _by_id(
            list(model.getListOfRules()), lambda r: r.getVariable(), "has two rules"
        )
        assignments = list(model.getListOfInitialAssignments())
        self._assigned = _by_id(assignments, lambda a: a.getSymbol(), "has two initial assignments")
        self._taken = {*self._values, *reserved}
        self._names = {id_: self._claim(id_) if id_ in reserved else id_ for id_ in self._values}
        self._starts: dict[str, Value] = {}

    def source(self) -> Source:
        laws = {reaction.getId(): self._law(reaction) for reaction in self._reactions}
        # A formula may read a reaction's id, which stands for its rate.
        rules = {self._names[id_]: law.rate for id_, law in laws.items()}
        slopes, faults = {}, {}
        for id_ in (id_ for id_ in self._values if id_ not in laws):
            name, rule = self._names[id_], self._rules.get(id_)
            try:
                if rule is not None and not rule.isRate():
                    rules[name] = self._set_by(rule, id_, "the rule for")
                    continue
                if rule is not None:
                    slopes[name] = "0"  # It changes, even if its rule cannot be read.
                    slopes[name] = self._slope(rule, id_)
                self._starts[name] = self._start(id_)
            except InputError as error:
                faults[name] = str(error)
        source = Source(
            reactions=laws,
            species=tuple(self._names[id_] for id_ in sorted(self._free - self._rules.keys())),
            rules=rules,
            slopes=slopes,
            starts=self._starts,
            faults=faults,
            events=tuple(self._event(i, e) for i, e in enumerate(self._model.getListOfEvents())),
            compartments=self._names_of(self._model.getListOfCompartments()),
            parameters=self._names_of(self._model.getListOfParameters()),
        )
        for name in sorted(source.changed & {self._name(id_) for id_ in self._rules}):
            raise InputError(f"both a rule and a reaction change the species {name!r}")
        return source

    def _declared_values(self) -> dict[str, float]:
        """Every id that a formula may read, with the number that it is given, or NaN."""
        model, nan = self._model, math.nan
        references = [r for reaction in self._reactions for r in _references(reaction)]
        pairs = [
            *((c.getId(), c.getSize()) for c in model.getListOfCompartments()),
            *(
                (p.getId(), p.getValue() if p.isSetValue() else nan)
                for p in model.getListOfParameters()
            ),
            *(
                (s.getId(), s.getInitialAmount() if s.isSetInitialAmount() else nan)
                for s in model.getListOfSpecies()
            ),
            *((r.getId(), r.getStoichiometry()) for r in references if r.isSetId()),
            *((reaction.getId(), nan) for reaction in self._reactions),
        ]
        return dict(_by_id(pairs, lambda pair: pair[0], "is the id of two things").values())

    def _claim(self, name: str) -> str:
        name = unused_name(name, self._taken)
        self._taken.add(name)
        return name

    def _name(self, id_: str) -> str:
        if id_ not in self._names:
            raise InputError(f"{id_!r} is not defined")
        return self._names[id_]

    def _names_of(self, parts: Any) -> frozenset[str]:
        return frozenset(self._names[part.getId()] for part in parts)

    def _volume(self, id_: str) -> str | None:
        """The compartment, if `id_` stands for a concentration in formulas."""
        species = self._species.get(id_)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        name = self._name(species.getCompartment())
        compartment = self._model.getCompartment(species.getCompartment())
        return None if compartment and compartment.getSpatialDimensionsAsDouble() == 0 else name

    def _symbol(self, id_: str) -> str:
        volume = self._volume(id_)
        return self._name(id_) if volume is None else f"({self._name(id_)}/{volume})"

    def _formula(self, part: Any, symbol: Callable[[str], str]) -> str:
        return Expression.parse(self._translator.text(part.getMath(), symbol)).text

    def _set_by(self, part: Any, id_: str, role: str) -> str:
        with located(f"{role} {id_!r}"):
            text, volume = self._formula(part, self._symbol), self._volume(id_)
        return text if volume is None else f"({text}*{volume})"

    def _slope(self, rule: Any, id_: str) -> str:
        if self._volume(id_) and self._species[id_].getCompartment() in self._rules:
            raise InputError(f"the rate rule for {id_!r} is in a compartment that has a rule")
        return self._set_by(rule, id_, "the rate rule for")

    def _start(self, id_: str) -> Value:
        if id_ in self._assigned:
            return self._set_by(self._assigned[id_], id_, "the initial assignment to")
        species = self._species.get(id_)
        if species is not None and species.isSetInitialConcentration():
            volume, concentration = (
                self._name(species.getCompartment()),
                species.getInitialConcentration(),
            )
            if math.isfinite(concentration):
                return f"{concentration!r}*{volume}"
        if math.isnan(self._values[id_]):
            section = "initial" if id_ in self._free else "parameters"
            raise InputError(f"{id_!r} has no value. Give it one under [{section}]")
        return self._values[id_]

    def _law(self, reaction: Any) -> Law:
        with located(f"reaction {reaction.getId()!r}"):
            reactants = list(reaction.getListOfReactants())
            sides = self._side(reactants), self._side(reaction.getListOfProducts())
            kept = {reference.getSpecies() for reference in reactants} - self._free
            reservoirs = frozenset(map(self._name, kept))
            return Law(*sides, self._rate(reaction), reservoirs, reaction.getReversible())

    def _rate(self, reaction: Any) -> str:
        law = reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law, so its rate is unknown")
        if reaction.isSetFast() and reaction.getFast():
            raise InputError("a fast reaction is an equilibrium, with no rate of events")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if not parameter.isSetValue():
                raise InputError(f"its local parameter {parameter.getId()!r} has no value")
            name = self._claim(f"{reaction.getId()}_{parameter.getId()}")
            local[parameter.getId()], self._starts[name] = name, parameter.getValue()
        return self._formula(law, lambda id_: local.get(id_) or self._symbol(id_))

    def _side(self, references: Any) -> dict[str, Value]:
        counts: dict[str, list[Any]] = {}
        for reference in references:
            id_ = reference.getSpecies()
            if id_ not in self._species:
                raise InputError(f"{id_!r} is not a species")
            if id_ in self._free:
                counts.setdefault(self._names[id_], []).append(self._count(reference))
        return {
            name: " + ".join(map(str, parts)) if str in map(type, parts) else sum(parts)
            for name, parts in counts.items()
        }

    def _count(self, reference: Any) -> Value:
        count: Value = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetStoichiometryMath():
            count = self._formula(reference.getStoichiometryMath(), self._symbol)
        elif reference.isSetId() and reference.getLevel() > 2:
            count = self._name(reference.getId())
        species = self._species[reference.getSpecies()]
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        return f"{count}*{self._name(factor)}" if factor and str(count) != "nan" else count

    def _event(self, index: int, event: Any) -> Event:
        label = f"the event {event.getId()!r}" if event.isSetId() else f"event {index + 1}"
        parts = {part.getVariable(): part for part in event.getListOfEventAssignments()}
        trigger, unread = event.getTrigger(), dict.fromkeys(map(self._name, parts), "0")
        if trigger is None:
            return Event(label, "0", "0", unread, True, True)
        flags = trigger.getInitialValue(), trigger.getPersistent()
        try:
            delay = self._formula(event.getDelay(), self._symbol) if event.isSetDelay() else "0"
            values = {self._name(k): self._set_by(v, k, "its value for") for k, v in parts.items()}
            return Event(label, self._formula(trigger, self._symbol), delay, values, *flags)
        except InputError as error:
            return Event(label, "0", "0", unread, *flags, fault=str(error))
