"""The structure of a model without its numbers: the static half of every compiled program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError, suggest
from .._types import Array, Scalar
from .expression import Expression
from .reaction import Formula, Reaction
from .table import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Names, reactions and formulas. Equal networks share their compiled programs."""

    species: tuple[str, ...]
    infected: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    in_counts: bool
    season: Expression | None
    breaks: tuple[Expression, ...]
    doses: tuple[Formula | None, ...]
    definitions: tuple[tuple[str, Formula], ...]
    tables: tuple[tuple[str, Table], ...]

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Network) and self._key == other._key)

    def __reduce__(self) -> tuple[Any, ...]:
        # String hashes differ between processes, so the cached one must not travel.
        return Network, self._key

    @functools.cached_property
    def stoichiometry(self) -> Int[np.ndarray, "reactions species"]:
        """The change in each species that each reaction makes."""
        rows = [dict(reaction.change) for reaction in self.reactions]
        return np.array([[row.get(name, 0) for name in self.species] for row in rows])

    @functools.cached_property
    def is_infected(self) -> np.ndarray:
        """A mask over the species."""
        return np.array([name in self.infected for name in self.species])

    @functools.cached_property
    def reads(self) -> tuple[frozenset[str], ...]:
        """The names that each reaction's rate depends on."""
        return tuple(self.names_read(r.rate, self.label(i)) for i, r in enumerate(self.reactions))

    @functools.cached_property
    def timed(self) -> tuple[str, ...]:
        """The labels of the rates and doses that read `t`."""
        labels = [self.label(index) for index in self.reactions_with("t")]
        for control, doses in zip(self.controls, self.doses, strict=True):
            if doses is not None and "t" in self.names_read(doses, f"doses of {control}"):
                labels.append(f"doses of {control}")
        return tuple(labels)

    def label(self, index: int | np.integer) -> str:
        """How messages refer to a reaction."""
        return f"reaction {index + 1} ({self.reactions[index].equation})"

    def names_read(self, formula: Formula, place: str) -> frozenset[str]:
        """Every name that a formula uses, directly or through definitions."""
        known = [*self.species, *self.controls, *self.parameters, "t"]
        known += [name for name, _ in (*self.definitions, *self.tables)]
        names = self._direct_names(formula, place, known)
        for name in names & dict(self.definitions).keys():
            names |= self._definition_reads(name)
        return names

    @functools.cached_property
    def _definition_reads(self) -> Any:
        open_names: list[str] = []

        @functools.cache
        def reads(name: str) -> frozenset[str]:
            if name in open_names:
                raise InputError(f"definitions form a circle: {' -> '.join([*open_names, name])}")
            open_names.append(name)
            found = self.names_read(dict(self.definitions)[name], f"definition {name!r}")
            open_names.pop()
            return found

        return reads

    def _direct_names(self, formula: Formula, place: str, known: list[str]) -> frozenset[str]:
        if isinstance(formula, Expression):
            tables = dict(self.tables).keys()
            for name in sorted(formula.tables - tables):
                hint = "Write * before the bracket." if name in known else suggest(name, tables)
                raise InputError(f"{place}: unknown function or table {name!r}. {hint}")
            for name in sorted(formula.names & (tables - formula.tables)):
                raise InputError(f"{place}: {name!r} is a table; write {name}(t)")
            for name in sorted(formula.names - set(known)):
                raise InputError(f"{place}: unknown name {name!r}. {suggest(name, known)}")
            return formula.names
        seen: set[str] = set()

        def trace(value: Array) -> Any:
            def lookup(name: str) -> Any:
                if name not in known:
                    raise InputError(f"{place}: unknown name {name!r}. {suggest(name, known)}")
                seen.add(name)
                return (lambda _: value) if name in dict(self.tables) else value

            return jnp.asarray(formula(_Values(lookup)))

        if jax.eval_shape(trace, np.float64(1)).shape != ():
            raise InputError(f"{place}: the function must return a single number")
        return frozenset(seen)

    def evaluate(
        self,
        formulas: Sequence[Formula],
        x: Sequence[Scalar],
        t: Scalar,
        u: Sequence[Scalar],
        theta: Float[Array, " parameters"],
    ) -> list[Scalar]:
        """Formulas per head of N, at one state `x` given in fractions of N."""
        memo = {}
        value_of, lookup = self.scope(x, t, u, theta, lambda e: e.evaluate(lookup, jnp, memo))
        per_head = 1 / lookup("N") if self.in_counts else 1.0
        return [jnp.asarray(value_of(formula), float) * per_head for formula in formulas]

    def scope(
        self, x: Array, t: Scalar, u: Array, theta: Array, evaluate: Callable[[Expression], Any]
    ) -> tuple[Callable[[Formula], Any], Callable[[str], Any]]:
        """Functions that give the value of a formula and of a name, each found when first read."""
        definitions, tables = dict(self.definitions), dict(self.tables)

        def value_of(formula: Formula) -> Any:
            return (
                evaluate(formula) if isinstance(formula, Expression) else formula(_Values(lookup))
            )

        @functools.cache
        def lookup(name: str) -> Any:
            if name in self.species:
                return x[self.species.index(name)] * (lookup("N") if self.in_counts else 1.0)
            if name in self.parameters:
                return theta[self.parameters.index(name)]
            if name in tables and self.season is not None:
                return functools.partial(tables[name], season=value_of(self.season))
            if name in self.controls:
                return u[self.controls.index(name)]
            return t if name == "t" else value_of(definitions[name])

        return value_of, lookup

    def rates(
        self, x: Sequence[Scalar], t: Scalar, u: Sequence[Scalar], theta: Array
    ) -> list[Scalar]:
        """w(x, t, u) for every reaction."""
        return self.evaluate([r.rate for r in self.reactions], x, t, u, theta)

    def split_rates(
        self, x: Sequence[Scalar], t: Scalar, u: Sequence[Scalar], theta: Array
    ) -> tuple[list[Scalar], list[Scalar]]:
        """The rates without control, and the part that `u` adds to them."""
        zero = [jnp.zeros_like(value) for value in u]
        return jax.jvp(lambda v: self.rates(x, t, v, theta), (zero,), (list(u),))

    def dose_rates(self, x: Sequence[Scalar], t: Scalar, theta: Array) -> list[Scalar]:
        """Doses per head and unit time at u = 1, for each control.

        Without a formula it is |dw/du|, which is NaN for a control in several reactions.
        """
        doses = []
        for index, (control, formula) in enumerate(zip(self.controls, self.doses, strict=True)):
            unit = list(np.eye(len(self.controls))[index])
            acts_on = self.reactions_with(control)
            if formula is not None:
                doses += self.evaluate([formula], x, t, unit, theta)
            elif len(acts_on) == 1:
                doses.append(jnp.abs(self.split_rates(x, t, unit, theta)[1][acts_on[0]]))
            else:
                doses.append(jnp.full((), jnp.nan))
        return doses

    def reactions_with(self, name: str) -> list[int]:
        """The reactions whose rates read `name`."""
        return [index for index, names in enumerate(self.reads) if name in names]

    @property
    def uncounted_controls(self) -> list[str]:
        """Controls that act on several reactions and have no `doses`."""
        pairs = zip(self.controls, self.doses, strict=True)
        return [c for c, doses in pairs if doses is None and len(self.reactions_with(c)) > 1]


class _Values:
    """What a Python rate function receives: every name, as an attribute or an item."""

    def __init__(self, lookup: Any) -> None:
        self.__lookup = lookup

    def __getattr__(self, name: str) -> Any:
        return self.__lookup(name)

    __getitem__ = __getattr__
