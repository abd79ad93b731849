"""A model's names: which depend on which, and the faults that show whatever its numbers."""

import re
from collections.abc import Iterable, Mapping

from .._errors import InputError, suggest
from .._limits import MAX_EVENTS, MAX_SPECIES
from .expression import NAME, Expression
from .network import Network

Named = tuple[tuple[str, Expression], ...]


def closure(roots: Iterable[str], links: Mapping[str, Iterable[str]]) -> set[str]:
    """The roots, the names that they link to, and so on."""
    found, pending = set(), list(roots)
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending.extend(links.get(name, ()))
    return found


def check_names(network: Network, indices: set[str]) -> None:
    """Refuse a name with two roles, and infected that are no species."""
    if len(network.species) > MAX_SPECIES:
        raise InputError(f"a model has at most {MAX_SPECIES} species, not {len(network.species)}")
    roles = {"t": "the time", "pi": "a constant"}
    for role, names in {
        "an index": sorted(indices),
        "a species": network.species,
        "a control": network.controls,
        "a parameter": network.parameters,
        "a table": dict(network.tables),
        "a definition": dict(network.definitions),
    }.items():
        for name in names:
            if name in roles:
                raise InputError(f"{name!r} is both {roles[name]} and {role}; rename one")
            if not re.fullmatch(NAME, name):
                raise InputError(f"{name!r} cannot name {role}: use letters, digits and _")
            roles[name] = role
    if not network.infected:
        raise InputError("infected: name at least one species")
    for name in sorted(set(network.infected) - set(network.species)):
        raise InputError(f"infected: {name!r} is in no reaction. {suggest(name, network.species)}")


def check_formulas(network: Network, derived: Named, initial: Named) -> None:
    """Refuse a formula that reads what it may not, and a control that none reads."""
    check_constant(network, derived, "parameters.")
    check_constant(network, initial, "initial.")
    check_constant(network, tuple(("breaks", formula) for formula in network.breaks))
    pairs = zip(network.controls, network.efficacies, strict=True)
    check_constant(network, tuple((f"{c}.efficacy", f) for c, f in pairs if f), "controls.")
    for name in sorted(dict(initial).keys() - set(network.species)):
        raise InputError(f"initial: {name!r} is not a species. {suggest(name, network.species)}")
    if len(network.breaks) > MAX_EVENTS:
        raise InputError(f"breaks: a season may have at most {MAX_EVENTS}")
    for control in network.controls:
        if not network.reactions_with(control):
            raise InputError(f"controls: no rate uses {control!r}. Put it in a rate, as in u*S")
    _ = network.timed  # Reading every formula refuses unknown names.
    if network.season is not None:
        check_constant(network, (("season", network.season),))


def check_constant(network: Network, formulas: Named, prefix: str = "") -> None:
    """Refuse a formula that reads anything but parameters."""
    parameters = set(network.parameters)
    for place, formula in formulas:
        for name in sorted(formula.names - parameters):
            raise InputError(
                f"{prefix}{place}: {name!r} is not a parameter, and only parameters may appear "
                f"here. {suggest(name, network.parameters)}"
            )
