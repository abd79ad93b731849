"""The parts of a model that a study and an SBML file may both supply."""

import dataclasses
from collections.abc import Mapping, Sequence

from .._model.reaction import Reaction

Value = float | str
"""A number, or the text of an expression."""


@dataclasses.dataclass(frozen=True)
class Definition:
    """Arguments for `Model`. The reactions of an SBML file come first, and have ids."""

    reactions: Sequence[Reaction | str]
    parameters: Mapping[str, Value]
    definitions: Mapping[str, Value]
    initial: Mapping[str, Value]
    reaction_ids: tuple[str, ...] = ()
    made: tuple[str, ...] = ()
    """The reactions that came from splitting net rates."""
