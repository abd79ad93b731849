"""Events at fixed times, as parameters that change in steps."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from ..._errors import InputError, located
from ..._model.expression import Node
from .constants import Constants
from .source import Event, unused_name
from .symbols import names_read, parse, substitute, text_of

_TIME: Node = ("name", "t")


def _switching_times(node: Node, changing: Collection[str]) -> Iterator[str]:
    """The constant formulas that a tree compares the time with."""
    if node[0] == "compare":
        for pair in itertools.pairwise(node[2:]):
            for part in (text_of(part) for part in pair if _TIME in pair):
                if not any(name in changing for name in names_read(part)):
                    yield part
    for child in node[2:]:
        yield from _switching_times(child, changing)


def steps(
    events: Iterable[Event], now: Mapping[str, str], constants: Constants, taken: Collection[str]
) -> dict[str, str]:
    """Rules for the value after each event, and for the value at the time t.

    `now` has the name for that last rule, by each parameter that matters. The parameter's own
    name keeps its value at t = 0.
    """
    firings = []
    for event in events:
        if event.assignments.keys() & now.keys():
            with located(event.label):
                firings += [(time, event) for time in _times(event, constants)]
    rules, latest = {}, {name: name for name in now}
    pieces: dict[str, list[str]] = {name: [] for name in now}
    for time, group in itertools.groupby(sorted(firings, key=lambda f: f[0]), lambda f: f[0]):
        together, before = [event for _, event in group], {**latest, "t": repr(time)}
        for event in together:
            for name in sorted(event.assignments.keys() & now.keys()):
                with located(event.label):
                    _check_assignment(event, name, together, before, constants)
                pieces[name].append(f"where(t < {time!r}, {latest[name]}, ")
                latest[name] = unused_name(f"{name}_{len(pieces[name])}", {*taken, *rules})
                rules[latest[name]] = substitute(event.assignments[name], before)
    for name, parts in pieces.items():
        rules[now[name]] = "".join(parts) + latest[name] + ")" * len(parts)
    return rules


def _times(event: Event, constants: Constants) -> list[float]:
    """When its assignments are made: where the trigger turns true, plus the delay."""
    if event.fault is not None:
        raise InputError(event.fault)
    trigger = parse(event.trigger)
    for name in sorted(trigger.names & constants.changing - {"t"}):
        raise InputError(
            f"its trigger reads {name!r}, which changes, so it has no fixed time. Only events "
            "such as `at (time > 5)` are supported. Write a response to the state into the rate"
        )
    if _reads_time_otherwise(trigger.tree, constants) or not constants.is_constant(event.delay):
        raise InputError("write its trigger as a comparison of the time with a constant")
    values = {name: np.float64(constants.fix(name)) for name in trigger.names - {"t"}}
    edges = {constants.value(time) for time in _switching_times(trigger.tree, constants.changing)}
    edges = sorted({0.0, *(edge for edge in edges if edge > 0)})
    times, held, falls = [], event.held_before, False
    for edge, following in zip(edges, [*edges[1:], 2 * edges[-1] + 1], strict=True):
        for t in (edge, (edge + following) / 2):
            holds = bool(trigger.evaluate({**values, "t": np.float64(t)}.__getitem__, np))
            times += [edge] if holds and not held else []
            held, falls = holds, falls or (bool(times) and not holds)
    delay = constants.fix(event.delay)
    if delay < 0 or (delay and falls and not event.persistent):
        raise InputError("its delay is negative, or may be cancelled. Put the delay in the trigger")
    return [time + delay for time in times]


def _reads_time_otherwise(node: Node, constants: Constants) -> bool:
    if node[0] == "compare" and all(c == _TIME or constants.is_constant(c) for c in node[2:]):
        return False
    return node == _TIME or any(_reads_time_otherwise(child, constants) for child in node[2:])


def _check_assignment(
    event: Event, name: str, together: list[Event], known: Collection[str], constants: Constants
) -> None:
    read = names_read(event.assignments[name]) & constants.changing
    for other in sorted(read - (set(known) if event.delay == "0" else set())):
        raise InputError(
            f"the value that it gives {name!r} reads {other!r}, which changes. "
            "Give a formula in parameters"
        )
    for other in together:
        if other is not event and other.assignments.keys() & {name, *read}:
            raise InputError(
                f"{other.label} comes at the same time, and their order decides {name!r}. "
                "Join them into one event"
            )
