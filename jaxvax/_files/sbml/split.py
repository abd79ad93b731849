"""Net rates as a reaction for each direction, by the signs of their terms."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..._errors import InputError, located
from .constants import Constants
from .terms import Expander, Term, total

Side = Mapping[str, int]


class Jump(NamedTuple):
    """A reaction with whole numbers for its stoichiometry."""

    reactants: Side
    products: Side
    rate: str

    @property
    def change(self) -> dict[str, int]:
        """The net change in each species that it changes."""
        names = {**self.reactants, **self.products}
        net = {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in names}
        return {name: count for name, count in net.items() if count}

    def equation(self, species: Collection[str]) -> str:
        """Its equation, without the catalysts that are not among `species`."""
        sides = ([(n, c) for n, c in s.items() if n in species] for s in self[:2])  # type: ignore
        return " -> ".join(" + ".join(n if c == 1 else f"{c} {n}" for n, c in s) for s in sides)


def directions(id_: str, jump: Jump, expander: Expander) -> dict[str, Jump]:
    """A reaction whose law has terms of both signs, as one reaction for each direction."""
    with located(f"reaction {id_!r}"):
        parts = expander.terms(jump.rate)
    forward, back = (total(t for t in parts if t.sign == sign) for sign in (1, -1))
    if not back:
        return {id_: jump}
    made = {
        f"{id_}, forwards": jump._replace(rate=forward),
        f"{id_}, backwards": Jump(jump.products, jump.reactants, back),
    }
    return {name: part for name, part in made.items() if part.rate}


def runs_backwards(
    jump: Jump, reservoirs: Collection[str], state: Collection[str], expander: Expander
) -> bool:
    """Whether a supply from outside the population is an inflow less a loss of its own product.

    No species runs out in it, so its numbers need never show that it is a net rate.
    """
    if any(count < 0 for count in jump.change.values()):
        return False
    try:
        parts = expander.terms(jump.rate)
    except InputError:  # It has too many terms or a missing value, and so is no such law.
        return False
    gains, losses = ([t for t in parts if t.sign == sign] for sign in (1, -1))
    return (
        bool(gains and losses)
        and all(term.reads(reservoirs) or not term.reads(state) for term in gains)
        and all(term.reads(jump.change) for term in losses)
    )


def is_one_way(
    jump: Jump,
    parts: list[Term],
    others: Iterable[Jump],
    infected: Collection[str],
    *,
    marked: bool,
) -> bool:
    """Whether a law's negative terms only slow it. `marked` laws are irreversible in the file."""
    used, made = ({n for n, count in jump.change.items() if sign * count > 0} for sign in (-1, 1))
    gains, losses = ([t for t in parts if t.sign == sign] for sign in (1, -1))
    # A flow back would not stop when the reactants run out.
    stops = all(term.reads(used) for term in losses)
    if not marked:
        return stops and bool(made)
    # Tools set the mark by default, so it yields to a law that must be a net rate.
    if used:
        return stops or not all(term.reads(used) for term in gains)
    deaths = (
        other
        for other in others
        if any(other.change.get(name, 0) < 0 for name in made)
        and (made & set(infected) or max(other.change.values()) < 0)
    )
    return any(deaths) or not all(term.reads(made) for term in losses)


def crowding(parts: list[Term], infected: Collection[str], constants: Constants) -> list[Term]:
    """The losses that a factor such as N - I or 1 - I/K makes of a gain that follows the state."""

    def is_part_of(loss: Term, gain: Term) -> bool:
        extra = loss.over(gain).only(lambda part: not constants.is_constant(part))
        ours, theirs = (set(term.only(constants.is_constant).above) for term in (loss, gain))
        return (
            gain.reads(constants.changing - {"t"})
            and len(extra.above) == 1
            and extra.reads(infected)
            and bool(ours & theirs or not ours or not theirs)
        )

    gains = [term for term in parts if term.sign > 0]
    return [t for t in parts if t.sign < 0 and any(is_part_of(t, gain) for gain in gains)]
