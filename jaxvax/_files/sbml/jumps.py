"""The reactions of an SBML file as random events: whole numbers, and net rates split if asked."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..._errors import InputError, located, suggest
from ..._limits import MAX_STOICHIOMETRY
from ..contents import Value
from .constants import Constants
from .source import Source
from .split import Jump, directions, from_slopes, runs_backwards
from .symbols import reached, readers
from .terms import Expander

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
    source: Source,
    split: Split,
    rules: Mapping[str, str],
    constants: Constants,
    wanted: Collection[str],
) -> Jumps:
    """The reactions that change something. `wanted` has the names that the study reads."""
    chosen = _chosen(source, split)
    state = readers({*source.changed, *source.slopes}, rules)
    expander, found, made = Expander(rules, state, constants), {}, []
    for id_, law in source.reactions.items():
        with located(f"reaction {id_!r}"):
            jump = Jump(_whole(law.reactants, constants), _whole(law.products, constants), law.rate)
        if not jump.change:
            continue
        if split is None and runs_backwards(jump, law.reservoirs, state, expander):
            raise InputError(
                f"the rate of reaction {id_!r} is an inflow less a loss of its own product, so it "
                f"looks reversible. {HOW_TO_SPLIT}. If it is one kind of event, set split = false"
            )
        parts = directions(id_, jump, expander) if id_ in chosen else {id_: jump}
        found |= parts
        made += [] if id_ in parts else parts
    slopes = {name: slope for name, slope in source.slopes.items() if name in chosen}
    # A variable with no losses only counts events, so it is left out unless something reads it.
    classes = [n for n, slope in slopes.items() if any(t.sign < 0 for t in expander.terms(slope))]
    rates = {f"{id_} ": jump.rate for id_, jump in found.items()}
    read = reached({*classes, *wanted, *rates}, {**rules, **slopes, **rates})
    transfers = from_slopes({k: v for k, v in slopes.items() if k in read}, expander, constants)
    return Jumps(found | transfers, [*made, *transfers])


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
