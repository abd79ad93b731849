"""Differential equations as reactions: what one variable loses and others gain is a transfer."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from ..._errors import InputError, located
from .constants import Constants
from .split import Jump
from .symbols import names_read, text_of
from .terms import Expander, Term, total

_MOST_SHARES = 12
"""Among more gains than this, only all together are tried as the shares of a loss."""
_ROUNDED = 1.01
"""The most that a share may be, once its numbers are rounded."""


@dataclasses.dataclass(eq=False)
class _Flow:
    """A term, with the variables that lose it or gain it in one event."""

    term: Term
    names: tuple[str, ...]


def from_slopes(
    slopes: Mapping[str, str], expander: Expander, constants: Constants, read: Collection[str]
) -> dict[str, Jump]:
    """The reactions whose mean follows these equations. The variables in `read` affect others.

    Gains that add up to a loss at any parameters are its shares, as p*k*E and (1 - p)*k*E are
    of k*E, and 0.2*E and 0.3*E of 0.5*E. Each share is one transfer.
    """
    losses, gains = _flows(slopes, expander)
    nudged, transfers = constants.nudged(), {}
    # A loss of several terms may also be divided as a whole.
    alike = collections.defaultdict(list)
    for loss in losses:
        alike[loss.names, _varying(loss.term, constants)].append(loss)
    for group in [*([loss] for loss in losses), *alike.values()]:
        group = [loss for loss in group if loss not in transfers]
        if group and (shares := _adding_up(_shares(group, gains, nudged))):
            transfers |= dict.fromkeys(group, ()) | {group[0]: shares}
            gains = [gain for gain in gains if gain not in shares]
    taken = [gain for shares in transfers.values() for gain in shares]
    for group in alike.values():
        _check_no_part([loss for loss in group if loss not in transfers], gains, read, constants)
        _check_no_rival(group[0], gains, taken, constants)
    rates = collections.defaultdict(list)
    for loss in losses:
        for gain in transfers.get(loss, [_Flow(loss.term, ())]):
            rates[loss.names, gain.names].append(gain.term)
    for gain in gains:
        rates[(), gain.names].append(gain.term)
    return {
        f"{' + '.join(before)} -> {' + '.join(after)}".strip(): Jump(
            dict.fromkeys(before, 1), dict.fromkeys(after, 1), total(parts)
        )
        for (before, after), parts in rates.items()
    }


def _flows(slopes: Mapping[str, str], expander: Expander) -> tuple[list[_Flow], list[_Flow]]:
    """The losses and the gains. Variables that have the same term change together."""
    lost, gained = collections.defaultdict(list), collections.defaultdict(list)
    for name, slope in slopes.items():
        with located(f"the rate rule for {name!r}"):
            for term in expander.terms(slope):
                (gained if term.sign > 0 else lost)[term._replace(sign=1)].append(name)
    losses = [_Flow(term, names) for term, losers in lost.items() for names in _events(losers)]
    classes = {name for loss in losses for name in loss.names}
    repeats = collections.Counter(_without_numbers(loss.term) for loss in losses)
    gains = []
    for term, gainers in gained.items():
        named = _without_numbers(term)
        # Equal numbers may be equal shares, and so may a term that is lost more than once.
        together = named == term and repeats[named] == (term in lost)
        for names in _events(gainers):
            apart = [] if together else [name for name in names if name in classes][1:]
            gains.append(_Flow(term, tuple(name for name in names if name not in apart)))
            gains += [_Flow(term, (name,)) for name in apart]
    return losses, gains


def _events(names: list[str]) -> list[tuple[str, ...]]:
    """Each name once, then those that came twice, and so on."""
    counts = collections.Counter(names)
    return [tuple(n for n in counts if counts[n] > done) for done in range(max(counts.values()))]


def _shares(
    losses: Sequence[_Flow], gains: Iterable[_Flow], constants: Constants
) -> dict[_Flow, float]:
    """The gains of other variables that are a constant multiple of these losses, with that."""

    def size(term: Term) -> float:
        return constants.value(term.over(varying).text)

    varying, losers = _varying(losses[0].term, constants), set(losses[0].names)
    whole = sum(size(loss.term) for loss in losses)
    return {
        gain: size(gain.term) / whole if whole else math.inf
        for gain in gains
        if not losers & set(gain.names) and _varying(gain.term, constants) == varying
    }


def _adding_up(shares: Mapping[_Flow, float]) -> tuple[_Flow, ...]:
    """The fewest shares that add up to 1, or none."""
    many = len(shares) > _MOST_SHARES
    for count in (1, len(shares)) if many else range(1, len(shares) + 1):
        for some in itertools.combinations(shares, count):
            if math.isclose(sum(shares[gain] for gain in some), 1, rel_tol=1e-10):
                return some
    return ()


def _check_no_part(
    losses: Sequence[_Flow], gains: Iterable[_Flow], read: Collection[str], constants: Constants
) -> None:
    """Refuse a gain that may be a share of these losses, though the shares do not add up."""
    shares = _shares(losses, gains, constants) if losses else {}
    together = _adding_up(shares)
    for gain, share in shares.items():
        own = _constant_names(gain.term, constants)
        theirs = [_constant_names(loss.term, constants) for loss in losses]
        related = any(names == own or (names and names <= own) for names in theirs)
        # A number that equals a parameter may be a copy of it. Two parameters may just be equal.
        copied = not (own and all(theirs)) and gain.term != _varying(gain.term, constants)
        doubtful = (related and share < _ROUNDED) or (
            gain in together and (len(together) > 1 or copied)
        )
        if doubtful and any(name in read for name in gain.names):
            raise InputError(
                f"{gain.names[0]!r} gains {gain.term.text}, which is either a share of the "
                f"{total(loss.term for loss in losses)} that {losses[0].names[0]!r} loses, or a "
                "birth. For a share, write the loss as a sum with that term in it. For a birth, "
                "give its rate a parameter of its own"
            )


def _check_no_rival(
    loss: _Flow, gains: Iterable[_Flow], taken: Iterable[_Flow], constants: Constants
) -> None:
    """Refuse a gain that could have been the transfer as well as the one that was taken for it."""
    for gain, rival in itertools.product(_shares([loss], gains, constants), taken):
        if gain.term == rival.term and gain.names != rival.names:
            raise InputError(
                f"{rival.names[0]!r} and {gain.names[0]!r} both gain {gain.term.text}, and it is "
                f"not clear which of them gets those that leave {loss.names[0]!r}. Give the rate "
                "of the other a parameter of its own"
            )


def _varying(term: Term, constants: Constants) -> Term:
    """The factors that follow the state or the time."""
    return term.only(lambda part: not constants.is_constant(part))


def _without_numbers(term: Term) -> Term:
    return term.only(lambda part: bool(names_read(text_of(part))))


def _constant_names(term: Term, constants: Constants) -> set[str]:
    return set(names_read(term.only(constants.is_constant).text))
