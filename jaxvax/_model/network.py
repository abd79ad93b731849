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
from .expression import Expression, Node, evaluate
from .pairs import INDIVIDUAL, mark_individuals, species_in
from .reaction import Formula, Reaction
from .table import Table
from .transcribe import transcribe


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
    efficacies: tuple[Expression | None, ...]
    """Of each control that is given in rounds, whose `doses` are then the eligible."""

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

    @functools.cached_property
    def places(self) -> dict[str, tuple[str, int]]:
        """The role of every name but `t`, and its position among the names of that role."""
        roles = {
            "species": self.species,
            "control": self.controls,
            "parameter": self.parameters,
            "definition": dict(self.definitions),
            "table": dict(self.tables),
        }
        return {name: (role, i) for role, names in roles.items() for i, name in enumerate(names)}

    def definition(self, name: str) -> Formula | None:
        """The formula of this name, if it is a definition."""
        role, index = self.places.get(name, ("", 0))
        return self.definitions[index][1] if role == "definition" else None

    def names_read(self, formula: Formula, place: str) -> frozenset[str]:
        """Every name that a formula uses, directly or through definitions."""
        names = self._direct_names(formula, place)
        return names.union(*(self._definition_reads(n) for n in names if self.definition(n)))

    @functools.cached_property
    def _definition_reads(self) -> Any:
        open_names: list[str] = []

        @functools.cache
        def reads(name: str) -> frozenset[str]:
            if name in open_names:
                raise InputError(f"definitions form a circle: {' -> '.join([*open_names, name])}")
            open_names.append(name)
            found = self.names_read(
                self.definitions[self.places[name][1]][1], f"definition {name!r}"
            )
            open_names.pop()
            return found

        return reads

    def _direct_names(self, formula: Formula, place: str) -> frozenset[str]:
        tables, seen = dict(self.tables).keys(), set()

        def see(name: str) -> None:
            if name not in self.places and name != "t":
                hint = suggest(name, [*self.places, "t"])
                raise InputError(f"{place}: unknown name {name!r}. {hint}")
            seen.add(name)

        def trace(value: Array) -> Any:
            def lookup(name: str) -> Any:
                see(name)
                return (lambda _: value) if name in tables else value

            return jnp.asarray(formula(_Values(lookup)))  # pyright: ignore[reportCallIssue]

        if isinstance(formula, Expression):
            for name in sorted(formula.tables - tables):
                known = name in self.places or name == "t"
                hint = "Write * before the bracket." if known else suggest(name, tables)
                raise InputError(f"{place}: unknown function or table {name!r}. {hint}")
            for name in sorted(formula.names & (tables - formula.tables)):
                raise InputError(f"{place}: {name!r} is a table; write {name}(t)")
            for name in sorted(formula.names):
                see(name)
        elif jax.eval_shape(trace, np.float64(1)).shape != ():
            raise InputError(f"{place}: the function must return a single number")
        return frozenset(seen)

    @functools.cached_property
    def tree(self) -> Callable[[Formula], Node]:
        """Gives a formula's tree, with the individuals in X*(X - 1) and the like marked.

        A Python function's is transcribed from its trace.
        """

        @functools.cache
        def counted(name: str) -> frozenset[str]:
            if isinstance(formula := self.definition(name), Expression):
                return species_in(formula.tree, counted)
            return frozenset([name] if self.places.get(name, ("",))[0] == "species" else [])

        def tree(formula: Formula) -> Node:
            if not isinstance(formula, Expression):
                names, tables = self._direct_names(formula, ""), dict(self.tables)
                return transcribe(lambda lookup: formula(_Values(lookup)), names, tables)
            if "-" not in formula.text.replace("\u2212", "-"):
                return formula.tree
            return mark_individuals(formula.tree, counted, self.in_counts)

        known: dict[int, tuple[Formula, Node]] = {}

        def cached(formula: Formula) -> Node:
            # By identity, since a callable need not be hashable. The entry keeps it alive.
            if id(formula) not in known:
                known[id(formula)] = formula, tree(formula)
            return known[id(formula)][1]

        return cached

    @functools.cached_property
    def counts_pairs(self) -> bool:
        """Whether a rate at a finite size differs from its limit, as X*(X - 1) does."""
        formulas = [*(r.rate for r in self.reactions), *dict(self.definitions).values()]
        return any(self.tree(f) != f.tree for f in formulas if isinstance(f, Expression))

    def evaluate(
        self,
        formulas: Sequence[Formula],
        x: Sequence[Scalar],
        t: Scalar,
        u: Sequence[Scalar],
        theta: Float[Array, " parameters"],
        size: Scalar | None = None,
    ) -> list[Scalar]:
        """Formulas per head, at one state `x` given in fractions of an infinite population.

        With a `size`, `x` is whole counts in a population of that size.
        """
        value_of, lookup = self.scope(x, t, u, theta, size)
        per_head = 1 / lookup("N") if self.in_counts else 1.0
        return [jnp.asarray(value_of(formula), float) * per_head for formula in formulas]

    def scope(
        self, x: Array, t: Scalar, u: Array, theta: Array, size: Scalar | None = None
    ) -> tuple[Callable[[Formula], Any], Callable[[str], Any]]:
        """Functions that give the value of a formula and of a name, each found when first read."""
        memo: dict[Node, Any] = {}

        def value_of(formula: Formula) -> Any:
            if isinstance(formula, Expression):
                return evaluate(self.tree(formula), lookup, jnp, memo)
            return formula(_Values(lookup))

        @functools.cache
        def lookup(name: str) -> Any:
            if name not in self.places:
                return t if name != INDIVIDUAL else 0.0 if size is None else lookup("N") / size
            role, index = self.places[name]
            if role == "species" and size is None:
                return x[index] * (lookup("N") if self.in_counts else 1.0)
            if role == "species":
                # At the model's own size the factor is exactly 1, so a count stays whole.
                return x[index] * lookup(INDIVIDUAL) if self.in_counts else x[index] / size
            if role == "table":
                season = self.season and value_of(self.season)
                return functools.partial(self.tables[index][1], season=season)
            if role == "definition":
                return value_of(self.definitions[index][1])
            return (theta if role == "parameter" else u)[index]

        return value_of, lookup

    def rates(
        self,
        x: Sequence[Scalar],
        t: Scalar,
        u: Sequence[Scalar],
        theta: Array,
        size: Scalar | None = None,
    ) -> list[Scalar]:
        """w(x, t, u) for every reaction."""
        return self.evaluate([r.rate for r in self.reactions], x, t, u, theta, size)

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
        return [self.dose_rate(control, x, t, theta) for control in range(len(self.controls))]

    def dose_rate(self, control: int, x: Sequence[Scalar], t: Scalar, theta: Array) -> Scalar:
        """One of the `dose_rates`."""
        unit, formula = np.eye(len(self.controls))[control], self.doses[control]
        if formula is not None:
            efficacy = self.efficacies[control]
            takes = 1.0 if efficacy is None else self.scope(x, t, unit, theta)[0](efficacy)
            return self.evaluate([formula], x, t, list(unit), theta)[0] / takes
        rates = [self.reactions[r].rate for r in self.reactions_with(self.controls[control])]
        if len(rates) > 1:
            return jnp.full((), jnp.nan)
        return abs(
            jax.jvp(lambda u: self.evaluate(rates, x, t, u, theta), (0 * unit,), (unit,))[1][0]
        )

    def reactions_with(self, name: str) -> list[int]:
        """The reactions whose rates read `name`."""
        return [index for index, names in enumerate(self.reads) if name in names]

    @property
    def has_rounds(self) -> np.ndarray:
        """A mask of the controls whose pulses give each eligible person one dose at most."""
        return np.array([efficacy is not None for efficacy in self.efficacies], bool)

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
