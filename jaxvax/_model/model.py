"""The model: a reaction network with values for its parameters."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arguments import check_type, typed
from .._errors import InputError, located, suggest
from .._limits import MAX_REACTIONS
from .._types import Array, Scalar, as_float, is_traced, namespace
from .expression import Expression
from .groups import Groups
from .names import Named, check_constant, check_formulas, check_names, closure
from .network import Network
from .notation import Writer
from .reaction import FormulaLike, Reaction, as_formula
from .table import Table


class Model(eqx.Module):
    """A well-mixed population that changes by random reactions.

    Reaction r changes the counts X at rate W_r(X, t, u). With x = X/N the solver works
    with w(x) = W(Nx)/N. The parameters are the model's array leaves, so a change of their
    values never recompiles, and JAX can differentiate with respect to them.

    Args:
        reactions: `Reaction`s, or lines such as `"S + I -> 2 I ; beta*S*I/N"`.
        infected: The species that must all reach zero for extinction.
        parameters: Numbers, or expressions in other parameters, which then follow them.
            `N` is the population scale.
        controls: The names that a `Schedule` sets. Rates must be jointly affine in them.
        season: The period of the rates, needed when they use `t`, except up to a deadline.
        breaks: The times at which rates jump, within the season if there is one. They are found
            from the rates, so only a Python function that cannot be read needs them.
        initial: Counts by species, the rest being 0. They fix conserved totals and choose
            among attractors.
        units: `"fractions"` if the rates are already w(x).
        doses: By control, the doses per unit time at u = 1. The default is |dW/du|.
        costs: By control, its weight in a shared budget. The default is 1.
        tables: `Table`s by name, used in rates as `name(t)`.
        definitions: Named formulas in species, parameters and `t`, for use in rates.
        groups: By name, a list of labels or their number. With `{"town": ["a", "b"]}`, a line
            or a key that has `S[town]` stands for one with `S_a` and one with `S_b`. The value
            of such a key is a list, an array, a mapping by label, or one value for all.
        eligible: By control and in place of its `doses`, those who can be given one. A pulse is
            then a round, which gives each of them one dose at most.
        efficacy: For such a control, the share of doses that take. The default is 1.

    Example:
        model = jaxvax.Model(
            ["S + I -> 2 I ; R*S*I/N", "I -> S ; (1 + u)*I"],
            infected=["I"],
            controls=["u"],
            parameters={"N": 100, "R": 2},
            initial={"S": 60, "I": 40},
        )
    """

    _values: dict[str, Array]
    _network: Network = eqx.field(static=True)
    _derived: Named = eqx.field(static=True)
    _initial: Named = eqx.field(static=True)
    _costs: tuple[float, ...] = eqx.field(static=True)
    _groups: Groups = eqx.field(static=True)
    _arrays: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Each parameter that is given by group, with its key: `("size", "size[town]")`."""

    @typed
    def __init__(
        self,
        reactions: Sequence[Reaction | str],
        *,
        infected: str | Sequence[str],
        parameters: Mapping[str, Any],
        controls: str | Sequence[str] = (),
        season: float | str | None = None,
        breaks: Sequence[float | str] = (),
        initial: Mapping[str, Any] | None = None,
        units: Literal["counts", "fractions"] = "counts",
        doses: Mapping[str, Any] | None = None,
        costs: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table] | None = None,
        definitions: Mapping[str, Any] | None = None,
        groups: Mapping[str, int | Sequence[str | int]] | None = None,
        eligible: Mapping[str, Any] | None = None,
        efficacy: Mapping[str, Any] | None = None,
    ) -> None:
        self._groups = Groups.of(groups or {})
        write = Writer(self._groups)
        self._arrays = write.arrays(parameters)
        parsed = _parse_reactions(reactions, write)
        species = tuple({name: None for r in parsed for name, _ in r.change})
        with located("controls"):
            controls = _as_names(controls, write, ())
        with located("infected"):
            infected = _as_names(infected, write, species)
        parameters = write.entries(parameters, "parameters.")
        initial = write.entries(initial or {}, "initial.")
        definitions = write.entries(definitions or {}, "definitions.")
        doses, costs, eligible, efficacy = (
            write.entries(table or {}, "controls.") for table in (doses, costs, eligible, efficacy)
        )
        for name in sorted(doses.keys() & eligible.keys()):
            raise InputError(f"controls.{name}: give `eligible` or `doses`, not both")
        for name in sorted(efficacy.keys() - eligible.keys()):
            raise InputError(f'controls.{name}: `efficacy` needs `eligible`, such as "S + V"')
        doses |= eligible
        for name, cost in costs.items():
            check_type(f"the cost of {name}", cost, float)
        if units not in ("counts", "fractions"):
            raise InputError(f"units is 'counts' or 'fractions', not {units!r}")
        if "N" not in parameters:
            raise InputError("parameters: N is missing. Give the population scale, as N = 100000")
        for name in sorted({*doses, *costs} - set(controls)):
            raise InputError(f"controls: unknown control {name!r}. {suggest(name, controls)}")
        self._network = Network(
            species=species,
            infected=infected,
            controls=controls,
            parameters=tuple(sorted(parameters)),
            reactions=parsed,
            in_counts=units == "counts",
            season=None if season is None else _parse("season", season),
            breaks=tuple(_parse("breaks", value) for value in breaks),
            doses=tuple(_formula(f"doses of {c}", doses.get(c)) for c in controls),
            definitions=tuple((k, _formula(k, v)) for k, v in definitions.items()),
            tables=tuple((tables or {}).items()),
            efficacies=tuple(
                _parse(f"controls.{c}.efficacy", efficacy.get(c, 1)) if c in eligible else None
                for c in controls
            ),
        )
        self._values, self._derived = _split_parameters(parameters)
        self._initial = tuple((k, _parse(f"initial.{k}", v)) for k, v in initial.items())
        self._costs = tuple(float(costs.get(name, 1.0)) for name in controls)
        check_names(self._network, write.indices)
        check_formulas(self._network, self._derived, self._initial)
        if not all(0 < cost < np.inf for cost in self._costs):
            raise InputError(f"controls: each cost must be positive, not {dict(costs)}")

    @property
    def species(self) -> tuple[str, ...]:
        """The species, in order of first appearance. Arrays of states use this order."""
        return self._network.species

    @property
    def infected(self) -> tuple[str, ...]:
        """The species that must all reach zero."""
        return self._network.infected

    @property
    def controls(self) -> tuple[str, ...]:
        """The names of the controls. Arrays of controls use this order."""
        return self._network.controls

    @property
    def reactions(self) -> tuple[Reaction, ...]:
        """The reactions."""
        return self._network.reactions

    @property
    def parameters(self) -> dict[str, Array]:
        """The value of every parameter, derived ones included."""
        values, xp = dict(self._values), namespace(self._values)
        for name, formula in self._derived:
            values[name] = as_float(formula.evaluate(values.__getitem__, xp))
        return values

    @property
    def season(self) -> Scalar | None:
        """The period of the rates, or None if they are constant or do not repeat."""
        season = self._network.season
        if season is None or not self._network.reactions_with("t"):
            return None
        return self._value_of([season])[0]

    @typed
    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with some parameters changed. The new values may be traced.

        A parameter by group takes an array, a mapping by label, or one value for all. One entry
        is named `size[north]` or `size_north`.
        """
        changes = self._written_out({**(values or {}), **named})
        known = self._network.parameters
        for name in sorted(changes.keys() - set(known)):
            raise InputError(f"unknown parameter {name!r}. {suggest(name, known)}")
        new_values, derived = _split_parameters({**self._values, **dict(self._derived), **changes})
        check_constant(self._network, derived, "parameters.")
        # `copy.copy` would leave the copy in Equinox's list of modules under construction.
        model = object.__new__(type(self))
        for name, value in (vars(self) | {"_values": new_values, "_derived": derived}).items():
            object.__setattr__(model, name, value)
        return model

    def __repr__(self) -> str:
        return f"Model(species={self.species}, infected={self.infected}, controls={self.controls})"

    def _written_out(self, changes: Mapping[str, Any]) -> Mapping[str, Any]:
        """Changes to the parameters, by their plain names."""
        if not self._groups.sets:
            return changes
        keys = {name: key for name, key in self._arrays if name not in self._network.places}
        changes = {keys.get(name, name): value for name, value in changes.items()}
        return Writer(self._groups).entries(changes, "parameters.")

    @property
    def _theta(self) -> Float[Array, " parameters"]:
        values = self.parameters
        return namespace(values).stack([values[name] for name in self._network.parameters])

    @property
    def _efficacies(self) -> Float[Array, " controls"]:
        """They are 1 for a control that has no rounds."""
        return self._value_of([each or Expression.parse(1) for each in self._network.efficacies])

    @property
    def _breaks(self) -> Float[Array, " breaks"]:
        """The times, in the season if there is one, at which rates are not smooth."""
        knots = sorted({time for _, table in self._network.tables for time in table.knots})
        declared = self._value_of(self._network.breaks)
        return namespace(declared).concatenate([declared, np.array(knots)])

    @property
    def _initial_state(self) -> Float[Array, " species"] | None:
        """The initial counts as fractions of N, or None if none were given."""
        if not self._initial:
            return None
        given, zero = dict(self._initial), Expression.parse(0)
        return self._value_of([given.get(s, zero) for s in self.species]) / self.parameters["N"]

    def _with_sources(self, names: Iterable[str]) -> set[str]:
        """With the parameters that any derived ones among them follow."""
        return closure(names, {name: formula.names for name, formula in self._derived})

    def _names_in_use(self, others: Iterable[str]) -> set[str]:
        """What the process reads: in its rates, efficacies and start, or through some `others`."""
        formulas = [*filter(None, self._network.efficacies), *dict(self._initial).values()]
        return self._with_sources(
            set(others).union(*self._network.reads, *(f.names for f in formulas))
        )

    def _value_of(self, formulas: Sequence[Expression]) -> Float[Array, " formulas"]:
        values = self.parameters
        xp = namespace(values)
        return xp.array([f.evaluate(values.__getitem__, xp) for f in formulas], dtype=float)


def _as_names(names: str | Sequence[str], write: Writer, known: tuple[str, ...]) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    return tuple({member: None for name in names for member in write.members(name, known)})


def _parse(place: str, value: str | float) -> Expression:
    check_type(place, value, float | str)
    with located(place):
        return Expression.parse(value)


def _formula(place: str, value: FormulaLike | None) -> Any:
    check_type(place, value, FormulaLike | None)
    with located(place):
        return None if value is None else as_formula(value)


def _parse_reactions(reactions: Sequence[Reaction | str], write: Writer) -> tuple[Reaction, ...]:
    if not 0 < len(reactions) <= MAX_REACTIONS:
        raise InputError(f"a model has 1 to {MAX_REACTIONS} reactions, not {len(reactions)}")
    parsed = []
    for index, line in enumerate(reactions):
        if isinstance(line, Reaction):
            parsed.append(line)
            continue
        with located(f"reaction {index + 1} ({' '.join(line.partition(';')[0].split())[:60]})"):
            for written in write.reactions(line):
                parsed.append(Reaction.parse(written))
                if len(parsed) > MAX_REACTIONS:
                    raise InputError(f"written out, a model has 1 to {MAX_REACTIONS} reactions")
    return tuple(parsed)


def _split_parameters(parameters: Mapping[str, Any]) -> tuple[dict[str, Array], Named]:
    """Plain values, and formulas in an order that evaluates each after those it reads."""
    values, formulas = {}, {}
    for name, value in parameters.items():
        if isinstance(value, str):
            value = _parse(f"parameters.{name}", value)
            value = value if value.names else value.evaluate(parameters.__getitem__, np)
        if isinstance(value, Expression):
            formulas[name] = value
            continue
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0):
            raise InputError(
                f"parameters.{name} must be one number. Use jax.vmap for a batch, and a key "
                f"such as '{name}[town]' for a value by group"
            )
        check_type(f"parameters.{name}", value, float | str)
        values[name] = as_float(value)
        if not is_traced(value) and np.isnan(values[name]):
            raise InputError(f"parameters.{name} is not a number")
    graph = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"parameters form a circle: {' -> '.join(error.args[1])}") from None
    return values, tuple((name, formulas[name]) for name in order)
