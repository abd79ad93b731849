"""Net rates and differential equations as reactions, by the signs of their terms."""

import collections
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, located
from .constants import Constants
from .symbols import names_read, parse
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


def from_slopes(
    slopes: Mapping[str, str], expander: Expander, constants: Constants
) -> dict[str, Jump]:
    """The reactions whose mean follows these differential equations.

    A term that some variables lose and others gain is one transfer. So is each share of a loss
    that the gains divide, as p*k*E and (1 - p)*k*E divide k*E.
    """
    gains, losses = collections.defaultdict(list), collections.defaultdict(list)
    for name, slope in slopes.items():
        with located(f"the rate rule for {name!r}"):
            for term in expander.terms(slope):
                (gains if term.sign > 0 else losses)[term._replace(sign=1)].append(name)
    rates = collections.defaultdict(list)
    for term, losers in losses.items():
        while losers:
            before = _take_once(losers, ())
            after = _take_once(gains[term], before)
            shares = [] if after else _shares(term, gains, before, constants)
            for part in shares:
                rates[before, _take_once(gains[part], before)].append(part)
            if not shares:
                rates[before, after].append(term)
    for term, gainers in gains.items():
        while gainers:
            rates[(), _take_once(gainers, ())].append(term)
    return {
        f"{' + '.join(before)} -> {' + '.join(after)}".strip(): Jump(
            dict.fromkeys(before, 1), dict.fromkeys(after, 1), total(parts)
        )
        for (before, after), parts in rates.items()
    }


def _take_once(names: list[str], but: Collection[str]) -> tuple[str, ...]:
    """Remove one of each name from the list, and return them."""
    taken = tuple(name for name in dict.fromkeys(names) if name not in but)
    for name in taken:
        names.remove(name)
    return taken


def _shares(
    loss: Term, gains: Mapping[Term, list[str]], losers: Collection[str], constants: Constants
) -> list[Term]:
    """The gains that are constant shares of a loss, if they add up to it at any parameters."""

    def candidates() -> Iterator[tuple[Term, str]]:
        for term, gainers in gains.items():
            if set(gainers) - set(losers) and not set(loss.above) - set(term.above):
                share = term.over(loss).text
                if constants.is_constant(share):
                    yield term, share

    found = dict(candidates())
    whole, rng = " + ".join(found.values()) or "0", np.random.default_rng(0)
    arbitrary = {name: np.float64(rng.uniform(0.1, 0.4)) for name in sorted(names_read(whole))}
    return list(found) if np.isclose(parse(whole).evaluate(arbitrary.get, np), 1, 1e-12, 0) else []
