"""Which species a solve needs: passive ones and conserved totals leave it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._types import Array, namespace
from .conservation import Law, conservation_laws
from .liveness import may_fire
from .model import Model
from .network import Network
from .siphons import largest_siphons


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A split of the species, by index, into kept, tied, absent and passive ones.

    A passive species feeds back on nothing that is kept, so its momentum is 0. A tied one
    follows from a conserved total: x[tied] = totals - laws[:, kept] @ x[kept].
    """

    network: Network
    kept: tuple[int, ...]
    """Infected species first."""
    infected: int
    """How many of the kept species are held as logarithms: the infected that are present, or the
    species whose loss a path is about."""
    tied: tuple[int, ...]
    laws: tuple[Law, ...]
    """One conserved sum for each tied species, which has coefficient 1 in it alone."""
    dormant: tuple[int, ...]
    """Reactions that would break a law or change an absent species, were their rates not 0."""
    absent: tuple[int, ...] = ()
    """Species that are 0 and that nothing makes."""

    @property
    def size(self) -> int:
        """The number of kept species."""
        return len(self.kept)

    def mask(self, chosen: np.ndarray | bool = True) -> np.ndarray:
        """A mask over all species, from one over the kept ones."""
        mask = np.zeros(len(self.network.species), bool)
        mask[list(self.kept)] = chosen
        return mask

    def with_logarithms(self, chosen: np.ndarray) -> "Reduction":
        """The same species, with those of a mask first and held as logarithms."""
        logged = [s for s in self.kept if chosen[s]]
        kept = (*logged, *(s for s in self.kept if not chosen[s]))
        return dataclasses.replace(self, kept=kept, infected=len(logged))

    def dropping(self, absent: np.ndarray) -> "Reduction":
        """Without the kept species of a mask, which must be a siphon."""
        gone = [s for s in self.kept if absent[s]]
        idle = np.flatnonzero(self.network.stoichiometry[:, gone].any(axis=1)).tolist()
        return dataclasses.replace(
            self,
            kept=tuple(s for s in self.kept if s not in gone),
            infected=sum(s not in gone for s in self.kept[: self.infected]),
            dormant=tuple(sorted({*self.dormant, *idle})),
            absent=tuple(sorted({*self.absent, *gone})),
        )

    @functools.cached_property
    def passive(self) -> tuple[int, ...]:
        """The species that are neither kept, tied nor absent."""
        return tuple(
            sorted(set(range(len(self.network.species))) - {*self.kept, *self.tied, *self.absent})
        )

    @functools.cached_property
    def change(self) -> Int[np.ndarray, "reactions kept"]:
        """The stoichiometry of the kept species."""
        stoichiometry = self.network.stoichiometry
        return stoichiometry[:, self.kept] * ~stoichiometry[:, self.absent].any(1, keepdims=True)

    @functools.cached_property
    def embedding(self) -> Float[np.ndarray, "species kept"]:
        """x = offset + embedding @ x[kept], with passive species at 0."""
        matrix = np.eye(len(self.network.species))[:, self.kept]
        for species, law in zip(self.tied, self.laws, strict=True):
            matrix[species] = -np.array(law)[list(self.kept)]
        return matrix

    def offset(self, model: Model) -> Float[Array, " species"]:
        """The conserved totals, each in the place of its tied species. It may be traced."""
        count = len(self.network.species)
        if not self.tied:
            return np.zeros(count)
        place, initial = np.eye(count)[:, self.tied], model._initial_state
        if initial is not None:
            return place @ (namespace(initial).array(self.laws) @ initial)
        if len(self.laws) == 1 and set(self.laws[0]) <= {0.0, 1.0} and self._is_everyone:
            return place[:, 0]
        totals = "; ".join(self.describe(law) for law in self.laws)
        raise InputError(f"the reactions conserve {totals}. Give [initial] counts to fix the total")

    @property
    def _is_everyone(self) -> bool:
        """Whether the one law covers all species but tallies that nothing reads."""
        read = frozenset().union(*self.network.reads)
        outside = (s for s, c in zip(self.network.species, self.laws[0], strict=True) if not c)
        return not read.intersection(outside)

    def describe(self, law: Law) -> str:
        """A conserved sum as text."""
        terms = zip(law, self.network.species, strict=True)
        text = " + ".join(name if c == 1 else f"{c:g} {name}" for c, name in terms if c)
        return text.replace("+ -", "- ")


def reduce_model(
    model: Model,
    used: np.ndarray | None = None,
    *,
    keep_passive: bool = False,
    watched: frozenset[str] = frozenset(),
    in_counts: bool = False,
) -> Reduction:
    """Find the species that matter.

    Args:
        model: A model whose parameters are not traced.
        used: A mask of the controls that are ever nonzero. The default is all.
        keep_passive: Remove conserved totals only.
        watched: Species to keep even if they are passive.
        in_counts: For the chain on whole counts, where a reaction also depends on what it uses up.
    """
    network = model._network
    active = _feeds_back(network, watched, in_counts) | keep_passive
    live = may_fire(model, np.zeros((1, len(active)), bool), used)[0]
    initial = model._initial_state
    # Tying the largest species loses the fewest digits when it is recovered by subtraction.
    # With no counts to go by, one that nothing makes may be 0.
    made = (network.stoichiometry[live] > 0).any(axis=0)
    size = np.asarray(made if initial is None else initial)
    order = sorted(np.flatnonzero(active), key=lambda s: (not network.is_infected[s], size[s]))
    tied, laws = conservation_laws(tuple(map(tuple, network.stoichiometry[live])), tuple(order))
    for species in tied:
        if network.is_infected[species]:
            raise InputError(
                f"the reactions conserve a sum of infected that includes "
                f"{network.species[species]}, so they can never all reach zero"
            )
    kept = sorted(set(order) - set(tied), key=lambda s: (not network.is_infected[s], s))
    broken = abs(network.stoichiometry @ np.reshape(laws, (-1, len(active))).T) > 1e-12
    dormant = tuple(np.flatnonzero(broken.any(axis=1)).tolist())
    reduction = Reduction(
        network, tuple(map(int, kept)), len(network.infected), tied, laws, dormant
    )
    return (
        reduction if initial is None else reduction.dropping(_never_there(model, reduction, used))
    )


def _never_there(model: Model, reduction: Reduction, used: np.ndarray | None) -> np.ndarray:
    """The species that start at 0 and stay so. If no infected are given, any may be brought in."""
    initial, is_infected = np.asarray(model._initial_state), model._network.is_infected
    empty = initial == 0
    if empty[is_infected].all():
        laws = np.reshape(reduction.laws, (-1, len(empty)))
        barred = laws[(laws >= 0).all(axis=1) & (laws @ initial == 0)].any(axis=0)
        empty &= barred | ~is_infected
    absent = largest_siphons(model, empty[None], used, proved=True)[0]
    return absent & (not absent[is_infected].all())


def _feeds_back(network: Network, watched: frozenset[str], in_counts: bool) -> np.ndarray:
    """The infected, what their reactions' rates read, and so on; and what doses read."""
    reads = np.array([[name in names for name in network.species] for names in network.reads])
    reads |= in_counts & (network.stoichiometry < 0)
    counted = [network.names_read(d, "doses") for d in network.doses if d is not None]
    counted += [network.reads[r] for c in network.controls for r in network.reactions_with(c)]
    active = network.is_infected | np.isin(network.species, list(watched.union(*counted)))
    while True:
        wider = active | reads[(network.stoichiometry[:, active] != 0).any(axis=1)].any(axis=0)
        if (wider == active).all():
            return active
        active = wider
