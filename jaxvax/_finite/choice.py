"""The choice of a method, for a chance and for a mean time alike.

Methods are tried from the cheapest on, each within a share of one allowance of work. The first
answer that is precise enough ends the search, and otherwise the one with the least error counts.
"""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from .._errors import InputError, SolveError
from .work import Work

ALLOWANCE = 8e9
"""Of `auto`. With the time to compile, that is about ten seconds."""

_Result = TypeVar("_Result")


class Answer(NamedTuple, Generic[_Result]):
    """A result, with what is needed to compare it."""

    result: _Result
    value: float
    error: float
    rank: float
    """Less is better: the error in a form that does not underflow."""
    enough: bool
    """Whether it meets the precision."""


class Attempt(NamedTuple, Generic[_Result]):
    """A method, and the most that it may take of the allowance."""

    run: Callable[[Work], Answer[_Result]]
    share: float = 1.0
    approximate: bool = False
    """Whether it is a formula, which gives way to any other answer that contradicts it."""


def best_answer(attempts: Iterable[Attempt[_Result]], work: Work) -> Answer[_Result]:
    """The attempts are made one by one, so a generator can decide on each from those before.

    Raises:
        SolveError: Or an `InputError`, the last attempt's, if none gave an answer.
    """
    formulas, others, failure = [], [], SolveError(work.failure)
    for attempt in attempts:
        try:
            answer = attempt.run(work.part(attempt.share * work.limit))
        except (InputError, SolveError) as error:
            failure = failure if attempt.approximate else error
            continue
        (formulas if attempt.approximate else others).append(answer)
        if answer.enough and (not attempt.approximate or _agrees(answer, others)):
            return answer
    answers = others + [answer for answer in formulas if _agrees(answer, others)]
    if not answers:
        raise failure
    return min(answers, key=lambda answer: answer.rank)


def _agrees(answer: Answer[_Result], others: list[Answer[_Result]]) -> bool:
    return all(abs(answer.value - o.value) <= 3 * (answer.error + o.error) for o in others)
