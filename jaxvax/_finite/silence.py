"""When to stop: what a time with no reported case says of the disease."""

import contextlib
from typing import Any

import numpy as np

from .._errors import InputError, SolveError
from .chance_methods import ChanceMethods
from .process import process_until
from .work import Chance

CONFIDENCE = 0.95
_LONGEST = 9
"""In deadlines: the longest silence that is tried, each three times the last."""
_LEVEL = 0.01
_SHARE = 0.4
"""Of the allowance, for each of them."""


def silence(
    methods: ChanceMethods, used: str, asked: str
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The JSON figures of a silence from t = 0 on, by the method that was `asked` for."""
    own, deadline = methods.process, methods.process.period or 0.0

    def until(end: float) -> Chance:
        process = process_until(
            own.model, own.given, end, criterion=own.criterion.silent_from_the_start()
        )
        # Only the master equation can afford the many times that pin the needed silence down.
        points = 4 * methods.points - 3 if used == "master" else methods.points
        precision = methods.precision or (None if used == "master" else 0.15)
        effort, free = _SHARE * methods.effort, asked in ("auto", "asymptotic")
        other = ChanceMethods(process, precision, methods.seed, effort, points, rough=free)
        return other.auto() if free else getattr(other, asked)()

    found = last = until(deadline)
    if found.gone is None or not found.error:
        raise SolveError("a silence from today to the deadline is too unlikely to be followed")
    end, needed = deadline, _crossing(found, deadline)
    with contextlib.suppress(InputError, SolveError):
        while needed is None and end < _LONGEST * deadline:
            before, last = last, until(3 * end)
            end, needed = 3 * end, _crossing(last, 3 * end)
            # Imports keep the chance from rising further.
            if own.imports and abs(last.gone[-1] - before.gone[-1]) < _LEVEL:  # pyright: ignore[reportOptionalSubscript]
                break
    figures = {
        "probability": float(found.curve[-1]),
        "error": float(found.error),
        "gone": float(found.gone[-1]),
        "gone_error": float(found.gone_error),
        "needed": needed,
    }
    never = f"No silence up to t = {end:g} makes it {CONFIDENCE:.0%} sure that the disease is gone."
    return figures, (never,) * (needed is None)


def _crossing(chance: Chance, end: float) -> float | None:
    """When the chance of no infected, given a silence, first reaches the confidence."""
    assert chance.gone is not None
    doubts = np.log(np.maximum(1 - chance.gone, 1e-9))
    for after in np.flatnonzero(chance.gone >= CONFIDENCE)[:1]:
        share = np.interp(np.log(1 - CONFIDENCE), doubts[[after, after - 1]], [1.0, 0.0])
        return float(end * (after - 1 + share) / (len(doubts) - 1))
    return None
