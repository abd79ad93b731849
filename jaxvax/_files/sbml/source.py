"""What an SBML file states, as named formulas, before a study changes it."""

import dataclasses
from collections.abc import Container, Iterable

from ..._model.names import closure
from ..contents import Value
from .symbols import names_read


@dataclasses.dataclass(frozen=True)
class Law:
    """A reaction. Its stoichiometry may still be formulas."""

    reactants: dict[str, Value]
    products: dict[str, Value]
    rate: str
    reservoirs: frozenset[str]
    """The reactants that it does not use up, such as boundary species."""
    reversible: bool


@dataclasses.dataclass(frozen=True)
class Event:
    """Assignments that are made when a condition becomes true."""

    label: str
    trigger: str
    delay: str
    assignments: dict[str, str]
    held_before: bool
    """Whether the trigger counts as true before t = 0, so that it cannot fire then."""
    persistent: bool
    fault: str | None = None
    """Why its formulas could not be read."""


@dataclasses.dataclass(frozen=True)
class Source:
    """A whole file. It is cached, so never modify it."""

    reactions: dict[str, Law]
    """By id."""
    species: tuple[str, ...]
    """Those that a reaction may change."""
    rules: dict[str, str]
    """Formulas that hold at all times."""
    slopes: dict[str, str]
    """The right sides of the rate rules, for amounts."""
    starts: dict[str, Value]
    """Values at t = 0, of everything that has no rule."""
    faults: dict[str, str]
    """Why a name has no value or formula. That matters only if something reads it."""
    events: tuple[Event, ...]
    compartments: frozenset[str]
    parameters: frozenset[str]
    """What is declared as a parameter. Antimony declares so whatever has only a rate rule."""

    @property
    def names(self) -> set[str]:
        """Every name that the file defines."""
        return {*self.rules, *self.starts, *self.faults}

    @property
    def changed(self) -> set[str]:
        """The species that its reactions change."""
        return {
            name
            for law in self.reactions.values()
            for name in law.reactants | law.products
            if law.reactants.get(name, 0) != law.products.get(name, 0)
        }

    def reached(self, roots: Iterable[str]) -> set[str]:
        """The names that the roots or the reactions depend on in any way."""
        links: dict[str, set[str]] = {}
        pairs = [*self.rules.items(), *self.slopes.items(), *self.starts.items()]
        for event in self.events:
            for name, value in event.assignments.items():
                pairs += [(name, text) for text in (value, event.trigger, event.delay)]
        for law in self.reactions.values():
            pairs += [("", v) for v in (law.rate, *law.reactants.values(), *law.products.values())]
        for name, value in pairs:
            links.setdefault(name, set()).update(names_read(value))
        return closure({*roots, ""}, links)


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, followed by as many underscores as make it new."""
    while name in taken:
        name += "_"
    return name
