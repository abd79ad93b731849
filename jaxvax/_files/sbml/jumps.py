"""The reactions of an SBML file as random events: whole numbers, and net rates split if asked."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..._errors import InputError, located, suggest
from ..._limits import MAX_STOICHIOMETRY
from ..contents import Value
from ..schema import StudyFile
from .constants import Constants
from .source import Source
from .split import Jump, crowding, directions, is_one_way, runs_backwards
from .symbols import names_read, reached, readers
from .terms import Expander, Term
from .transfers import from_slopes

Split = bool | list[str] | None
"""The study's `split`: everything, nothing, or reactions and rate rules by name."""

HOW_TO_SPLIT = (
    "Set split = true under [model] to make a reaction of each gain and each loss, by the signs "
    "of the terms, or write those reactions yourself"
)


class Jumps(NamedTuple):
    """Reactions by id, and the ids of those that splitting made."""

    by_id: dict[str, Jump]
    made: list[str]


def jumps_of(
    source: Source, study: StudyFile, rules: Mapping[str, str], constants: Constants
) -> Jumps:
    """The reactions that change something."""
    reader = _Reader(source, study, rules, constants)
    found = reader.of_laws()
    found |= reader.of_rate_rules(found)
    return Jumps(found, [id_ for id_ in found if id_ not in source.reactions])


class _Reader:
    """What `split` lists is split. With `split = true`, that is decided for each law and rule."""

    def __init__(
        self, source: Source, study: StudyFile, rules: Mapping[str, str], constants: Constants
    ) -> None:
        self._source, self._study, self._rules, self._constants = source, study, rules, constants
        self._split, self._infected = study.model.split, study.model.infected
        self._chosen = set(_chosen(source, self._split)) - source.compartments
        moving = source.slopes.keys() - study.parameters.keys() - source.compartments
        self._state = readers({*source.changed, *moving}, rules)
        self._expander = Expander(rules, self._state, constants)

    def of_laws(self) -> dict[str, Jump]:
        written, found = {}, {}
        for id_, law in self._source.reactions.items():
            with located(f"reaction {id_!r}"):
                before, after = (_whole(s, self._constants) for s in (law.reactants, law.products))
            jump = Jump(before, after, law.rate)
            written |= {id_: jump} if jump.change else {}
        for id_, jump in written.items():
            is_net = self._is_net(id_, written)
            found |= directions(id_, jump, self._expander) if is_net else {id_: jump}
        return found

    def _is_net(self, id_: str, written: Mapping[str, Jump]) -> bool:
        law, jump = self._source.reactions[id_], written[id_]
        if self._split not in (None, True):
            return id_ in self._chosen
        is_supply = runs_backwards(jump, law.reservoirs, self._state, self._expander)
        if is_supply and self._split is None:
            raise InputError(
                f"the rate of reaction {id_!r} is an inflow less a loss of its own product, so it "
                f"looks reversible. {HOW_TO_SPLIT}. If it is one kind of event, set split = false"
            )
        if is_supply or self._split is None:
            return is_supply
        with located(f"reaction {id_!r}"):
            terms = self._expander.terms(jump.rate)
            if all(term.sign > 0 for term in terms):
                return False
            others = [other for other in written.values() if other is not jump]
            if is_one_way(jump, terms, others, self._infected, marked=not law.reversible):
                return False
            for name in (name for name in self._infected if jump.change.get(name, 0) > 0):
                self._check_crowding(terms, any(o.change.get(name, 0) < 0 for o in others))
        return True

    def of_rate_rules(self, found: Mapping[str, Jump]) -> dict[str, Jump]:
        """The reactions of the rate rules that count individuals. Others are left as they are."""
        slopes = {k: v for k, v in self._source.slopes.items() if k in self._chosen}
        classes = []
        for name, slope in slopes.items():
            with located(f"the rate rule for {name!r}"):
                terms = self._expander.terms(slope)
                if self._split is True and name in self._infected:
                    self._check_crowding(terms, leave_otherwise=False)
            classes += [name] if any(term.sign < 0 for term in terms) else []
        rates = {f"{id_} ": jump.rate for id_, jump in found.items()}
        wanted = {*self._study.names_used, *self._infected, *self._study.initial, *rates}
        links = {**self._rules, **slopes, **rates}
        # A variable with no losses only counts events, so it is left out unless something reads it.
        kept, read = reached({*classes, *wanted}, links), reached(wanted, links)
        slopes = {name: slope for name, slope in slopes.items() if name in kept}
        transfers = from_slopes(slopes, self._expander, self._constants, read)
        if self._split is True and (doubtful := self._may_count_nobody(slopes, transfers)):
            slopes = {name: slope for name, slope in slopes.items() if name not in doubtful}
            return from_slopes(slopes, self._expander, self._constants, read)
        return transfers

    def _may_count_nobody(self, slopes: dict[str, str], transfers: dict[str, Jump]) -> set[str]:
        """Clocks, totals and parameters that drift, among the variables in no class's transfer."""
        source, links, found = self._source, {**self._rules, **slopes}, set()

        def is_count(name: str) -> bool:
            start, terms = source.starts.get(name), self._expander.terms(slopes[name])
            if not isinstance(start, float) or self._study.model.units == "fractions":
                return True
            # What starts at 1, and gains nothing from other variables, is usually a factor.
            fed = any(term.sign > 0 and term.reads(self._state - {name}) for term in terms)
            return start.is_integer() and (start != 1 or fed)

        individuals = set(self._infected)
        driven = readers({*source.changed, *individuals}, links)
        for jump in (jump for jump in transfers.values() if jump.reactants and jump.products):
            if driven & jump.change.keys() or all(map(is_count, jump.change)):
                individuals |= jump.change.keys()
        driven = readers({*source.changed, *individuals}, links)
        for name in slopes.keys() - individuals:
            follows = is_count(name) and name in driven and name not in self._study.parameters
            is_clock = not names_read(slopes[name]) & self._state
            # A count's losses stop when it is 0.
            losses = [term for term in self._expander.terms(slopes[name]) if term.sign < 0]
            overdrawn = not all(term.reads({name}) for term in losses)
            if is_clock or overdrawn or (name in source.parameters and not follows):
                found.add(name)
        return found | readers(found - self._study.parameters.keys(), links) - individuals

    def _check_crowding(self, terms: list[Term], leave_otherwise: bool) -> None:
        """Refuse losses that may be no events, unless the infected have no other way to leave."""
        losses = crowding(terms, self._infected, self._constants)
        if losses and (leave_otherwise or len(losses) < sum(term.sign < 0 for term in terms)):
            raise InputError(
                f"its term {losses[0].text} is either a loss of infected, as in logistic growth, "
                "or part of the rate of infection, as in beta*I*(N - I)/N. If it is a loss, list "
                'this among what is to be split, as in split = ["name"]. If not, give infection '
                "a reaction of its own, and leave that out of the list"
            )


def _chosen(source: Source, split: Split) -> Collection[str]:
    known = [*source.reactions, *source.slopes]
    if not isinstance(split, list):
        return known if split else ()
    for name in sorted(set(split) - set(known)):
        raise InputError(
            f"model.split: {name!r} has neither a reaction nor a rate rule. {suggest(name, known)}"
        )
    return split


def _whole(side: Mapping[str, Value], constants: Constants) -> dict[str, int]:
    counts = {}
    for name, formula in side.items():
        place = f"the stoichiometry of {name!r}"
        if not constants.is_constant(formula):
            raise InputError(f"{place} is a formula that changes; give a whole number")
        with located(place):
            count = constants.fix(formula)
        if not (count.is_integer() and 0 <= count <= MAX_STOICHIOMETRY):
            origin = f", from {formula}" if isinstance(formula, str) else ""
            raise InputError(
                f"{place} is {'not set' if math.isnan(count) else count}{origin}. "
                f"An event moves a whole number of individuals, up to {MAX_STOICHIOMETRY}"
            )
        counts[name] = int(count)
    return {name: count for name, count in counts.items() if count}
