"""Where a population lives, or where it starts from on the way to a deadline."""

import numpy as np
import scipy.integrate
import scipy.optimize
from jaxtyping import Float

from .._attractors.survey import endemic_state
from .._errors import InputError, SolveError
from .._model.averaging import short_rule
from .._model.liveness import importing, state_switches
from .._model.model import Model
from .._model.probe import Probe
from .._model.reduction import Reduction
from .._model.schedule import Schedule

_MAX_STEPS, _FEW = 2000, 10


def typical_state(
    model: Model, schedule: Schedule | None, reduction: Reduction, mean_control: np.ndarray
) -> tuple[Float[np.ndarray, " species"], bool]:
    """Fractions of N on the endemic attractor, or without infection; and whether it is endemic.

    It places truncations and first states, but sets no result.
    """
    if has_imports(model):
        return _averaged_flow(model, reduction, mean_control, infected=0.01), True
    initial, switches = model._initial_state, state_switches(model, at_zero=True)
    given = initial is not None and initial[model._network.is_infected].any()
    if given and switches:
        # A switch may shut off part of the lattice, so the mean field's state may be out of reach.
        return np.asarray(initial), True
    shrinks = given and is_irreversible(reduction)
    try:
        state = endemic_state(model, schedule)
    except (InputError, SolveError) as error:
        if isinstance(error, InputError) and not switches:
            raise
        # A limit cycle, chaos or a jump in a rate leaves no barrier, but there is a lifetime.
        start = initial if shrinks else _averaged_flow(model, reduction, mean_control, 0.01)
        return np.asarray(start), True
    if state is not None:
        # A loss at the rate I (I - 1) stops at one case, which looks like a steady state.
        few = np.nansum(state[model._network.is_infected]) * model.parameters["N"] < _FEW
        return np.asarray(initial if shrinks and few else state), True
    start = initial if shrinks else _averaged_flow(model, reduction, mean_control, infected=0.0)
    return np.asarray(start), False


def is_irreversible(reduction: Reduction) -> bool:
    """Whether some sum of the counts can fall and never rise, as S + I does with lasting immunity.

    The states that last longest may then be out of reach from any but the initial one.
    """
    change = reduction.change
    least = scipy.optimize.linprog(
        change.sum(axis=0), change, np.zeros(len(change)), bounds=(-1, 1)
    )
    return least.fun < -1e-9


def has_imports(model: Model) -> bool:
    """Whether infected can arrive when there are none."""
    return bool(importing(model))


def initial_state(model: Model) -> Float[np.ndarray, " species"]:
    """The `initial` counts as fractions of N, checked as the start of a run to a deadline."""
    state = model._initial_state
    if state is None:
        example = ", ".join(f"{name} = 10" for name in model.infected)
        raise InputError(
            f"initial: a deadline is counted from today's counts, and none are given. "
            f"Add [initial], with a count for each species, as in {example}"
        )
    counts = dict(zip(model.species, state * model.parameters["N"], strict=True))
    for name, formula in model._initial:
        # A formula such as N/R0 is seldom whole, and is rounded.
        count, computed = counts[name], bool(formula.names)
        if abs(count - round(count)) > 1e-9 * count and (count < 0.5 or not computed):
            raise InputError(
                f"initial.{name} is {count:g}, but counts are whole individuals and not "
                f'fractions. For a share of the population write {name} = "0.01*N"'
            )
    if not state[model._network.is_infected].any():
        raise InputError(
            f"initial: nobody is infected, so the disease is gone already. "
            f"Give today's count of {' or '.join(model.infected)}"
        )
    return np.asarray(state)


def _averaged_flow(
    model: Model, reduction: Reduction, u: np.ndarray, infected: float
) -> Float[np.ndarray, " species"]:
    """Where the mean field goes in a while, with the seasons and the schedule averaged."""
    probe, offset = Probe.of(model), np.asarray(reduction.offset(model))
    (times, weights), initial = short_rule(model), model._initial_state
    if initial is None:
        first = np.full(reduction.size, 0.5 / len(offset))
    else:
        first = np.asarray(initial)[list(reduction.kept)]
    first[: reduction.infected] = infected

    def velocity(_: float, y: np.ndarray) -> np.ndarray:
        x = np.maximum(offset + reduction.embedding @ y, 0)
        return np.nan_to_num(probe.rates(x[:, None], times, u).given) @ weights @ reduction.change

    solver = scipy.integrate.LSODA(velocity, 0.0, first, 1e9, rtol=1e-5, atol=1e-9)
    last = first
    for _ in range(_MAX_STEPS):
        if solver.status != "running" or not abs(solver.y).max() < 1e6:
            break
        last = solver.y.copy()
        solver.step()
    return np.maximum(offset + reduction.embedding @ last, 0)
