"""Faults that show only in a model's numbers: what cannot be a periodic jump process."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .averaging import at_all_times, covering_rule
from .breaks import SLIVER, find_breaks, jump_in
from .drive import Drive
from .expression import Expression
from .jumps import Values, undeclared_jump
from .liveness import importing
from .model import Model
from .network import Network
from .periodicity import repeats_after
from .probe import Probe, sample_states, sample_times
from .reaction import Formula
from .schedule import Formulated
from .structure import structure_of
from .transcribe import UNREAD

_LATER = (1, 2, 7, 101, 10_007)
"""The periods ahead at which a Python function, which has no tree to read, is probed."""


def check_model(model: Model, *, imports: bool = False, periodic: bool = True) -> None:
    """Refuse a model whose numbers break an assumption of the theory.

    `imports` allows an influx of infected. Unless `periodic`, rates may use t with no season.
    """
    network = model._network
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxvax needs float64, which has been turned off since it was imported. "
            'Turn it on again with jax.config.update("jax_enable_x64", True)'
        )
    if periodic and network.season is None and (network.timed or network.breaks):
        cause = (
            f"{network.timed[0]} uses t{_through(network)}"
            if network.timed
            else "the model has breaks"
        )
        raise InputError(
            f"{cause}, but no `season` is given. Set it to the period of the rates. "
            "Rates that do not repeat need a deadline"
        )
    theta = model._theta
    for index in np.flatnonzero(~np.isfinite(theta)):
        name = network.parameters[index]
        raise InputError(f"parameters.{name} is {theta[index]}; it must be finite")
    if model.parameters["N"] <= 0:
        raise InputError(f"parameters.N must be positive, not {model.parameters['N']}")
    for name, efficacy in zip(model.controls, model._efficacies, strict=True):
        if not 0 < efficacy <= 1:
            raise InputError(
                f"controls.{name}.efficacy is a share above 0 and at most 1, not {efficacy:g}"
            )
    if (initial := model._initial_state) is not None:
        _check_initial(initial, float(model.parameters["N"]))
    if model.season is not None:
        _check_seasons(model)
    probe = Probe.of(model)
    x = sample_states(model, 128)
    t = sample_times(model, 128)
    u = np.random.default_rng(1).uniform(0.1, 3.0, (len(model.controls), 128))
    rates = probe.rates(x, t, u)
    for index in np.flatnonzero(~np.isfinite(rates.base).any(axis=1)):
        raise InputError(f"{network.label(index)}: the rate is not finite. Check for 1/0 or log(0)")
    for index in np.flatnonzero((rates.base < 0).all(axis=1)):
        raise InputError(f"{network.label(index)}: the rate is negative. Check its signs")
    added = rates.gain * u[:, None]
    size = abs(rates.base) + abs(added).sum(axis=0)
    with np.errstate(invalid="ignore"):
        bent = ~(abs(rates.base + added.sum(axis=0) - rates.given) <= 1e-9 * size)
    bent, structure = (bent & np.isfinite(rates.base)).any(axis=1), structure_of(network)
    controlled = {index for name in model.controls for index in network.reactions_with(name)}
    for index in sorted(controlled):
        if bent[index] or not (index in structure.unread or structure.is_affine(index)):
            raise InputError(
                f"{network.label(index)}: the rate must be affine in the controls: a + b*u. Let "
                "the control be the effect, and state what that costs: for a rate sqrt(u)*I with "
                "a mean u of 0.2, write v*I, and in [budget] "
                'limits = [{ name = "cost", mean = "v^2", at_most = 0.2 }]'
            )
    free = np.where(network.is_infected[:, None], 0.0, x)
    _check_absorbing(model, probe.rates(free, t, u).given, imports)


def _check_initial(fractions: np.ndarray, size: float) -> None:
    if not (np.isfinite(fractions) & (fractions >= 0)).all():
        raise InputError("initial: every count must be finite and 0 or more")
    if looks_like_fractions(fractions * size, size):
        raise InputError(
            f"initial: the counts add up to {fractions.sum() * size:.3g} where N is {size:g}, so "
            'they look like fractions. They are counts whatever the `units`: write S = "0.99*N"'
        )


def looks_like_fractions(counts: np.ndarray, size: float) -> bool:
    """Whether counts are parts of one or two individuals, in a population of many."""
    return counts.sum() <= 2 and size >= 10 and not np.allclose(counts, counts.round())


def _check_absorbing(model: Model, rates: np.ndarray, imports: bool) -> None:
    network = model._network
    change = network.stoichiometry[:, network.is_infected]
    active = (np.nan_to_num(rates) != 0).any(axis=1)
    for index in np.flatnonzero(active & (change < 0).any(axis=1)):
        raise InputError(
            f"{network.label(index)} removes infected when there are none. "
            "Its rate must vanish with them"
        )
    for index in () if imports else importing(model):
        raise InputError(
            f"{network.label(index)} is an influx of infected: its rate "
            f"{'is not' if active[index] else 'need not be'} 0 when there "
            "are none, so the disease can never die out for good. `lifetime` and `probability` "
            "take such imports. Otherwise remove it, or add its source to `infected`"
        )


def check_breaks(model: Model, until: float) -> None:
    """Refuse rates with no season whose jumps before `until` cannot be found."""
    if model._network.season is None and model._network.timed:
        _check_breaks(model, until, wraps=False)


def _check_breaks(model: Model, until: float, *, wraps: bool) -> None:
    """Search the rates' trees, and sample those that have none."""
    breaks, unread = find_breaks(model, until, (), until).breaks(model)[0], unread_in_time(model)
    if unread:
        rates, label = _rates_in_time(model), lambda row: model._network.label(unread[row])
        _check_jumps(lambda t: rates(t)[unread], until, breaks, label, "`breaks`", wraps)


def unread_in_time(model: Model) -> list[int]:
    """The reactions that read `t`, and hold a Python function that could not be read."""
    return [r for r, roles in structure_of(model._network).unread.items() if "t" in roles]


def sampling_warnings(model: Model, drive: Drive) -> list[str]:
    """A warning if some rate's course in time is known only from samples."""
    places = [model._network.label(reaction) for reaction in unread_in_time(model)]
    places += ["the schedule's rate" for tree in drive.smooth_trees if tree and tree[0] == UNREAD]
    return [
        f"The Python function in {place} uses arrays or operations that expressions lack, so it "
        "was only sampled in time. An event shorter than a thousandth of the period or the "
        "deadline may have been missed, unless `breaks` mark it."
        for place in places[:1]
    ]


def _check_seasons(model: Model) -> None:
    season, network = float(model.season or 0), model._network
    if not 0 < season < np.inf:
        raise InputError(f"season must be positive, not {season}")
    for name, table in network.tables:
        if table.times[-1] > season * (1 + 1e-9):
            raise InputError(
                f"table {name!r} runs to t = {table.times[-1]:g}, past the season of {season:g}. "
                "Give one season, in the model's unit of time"
            )
    breaks = model._breaks
    if not ((breaks >= 0) & (breaks <= season * (1 + 1e-9))).all():
        raise InputError(f"breaks must lie within the season, 0 to {season:g}")
    rates = _rates_in_time(model)
    if place := unrepeated(model) or _found_to_differ(rates, season, network.label):
        raise InputError(
            f"{place} is not periodic in `season` = {season:g}. Correct the period, or write the "
            "rate in mod(t, period). Rates that do not repeat need a deadline, and no season"
        )
    _check_breaks(model, season, wraps=True)


def unrepeated(model: Model) -> str | None:
    """The first rate or dose whose expression does not repeat every season."""
    network = model._network
    if network.season is None or not network.timed:
        return None
    season = float(model._value_of([network.season])[0])
    repeats = repeats_after(season, model.parameters, network.definition)
    formulas = {network.label(i): network.reactions[i].rate for i in network.reactions_with("t")}
    formulas |= {f"doses of {c}": d for c, d in zip(network.controls, network.doses, strict=True)}
    for place, formula in formulas.items():
        if isinstance(formula, Expression) and not repeats(formula):
            causes = [k for k, f in _clocks(network, formula).items() if not repeats(f)]
            return f"{place}, through {causes[0]!r}," if causes else place
    return None


def _clocks(network: Network, formula: Formula) -> dict[str, Expression]:
    """The definitions, among those that a formula reads, in which t is written."""
    read = network.names_read(formula, "")
    found = {k: f for k, f in network.definitions if k in read and isinstance(f, Expression)}
    return {name: f for name, f in found.items() if "t" in f.names}


def _through(network: Network) -> str:
    """Words for the definition that brings t into the first rate that reads it."""
    rates = [network.reactions[index].rate for index in network.reactions_with("t")[:1]]
    return "".join(
        f", through {name!r}" for rate in rates for name in [*_clocks(network, rate)][:1]
    )


def _rates_in_time(model: Model) -> Values:
    probe, x = Probe.of(model), sample_states(model)[:, :1]
    return lambda t: probe.rates(x, t, 0.37).given


def _found_to_differ(values: Values, period: float, label: Callable[[int], str]) -> str | None:
    t = (np.arange(255) + 0.3183) / 255 * period
    now = values(t)
    size = np.max(abs(np.nan_to_num(now)), axis=1, keepdims=True)
    for later in _LATER:
        differs = abs(values(t + later * period) - now) > 1e-9 * max(1, later / 7) * size
        for index in np.flatnonzero(differs.any(axis=1)):
            return label(int(index))
    return None


def _check_jumps(
    values: Values,
    length: float,
    breaks: np.ndarray,
    label: Callable[[int], str],
    remedy: str,
    wraps: bool = True,
) -> None:
    if jump := undeclared_jump(values, length, breaks, wraps=wraps):
        raise InputError(
            f"{label(jump[0])} jumps at t = {jump[1]:.12g}, which is not declared. "
            f"Use {remedy} for it"
        )


def _check_smooth_part(model: Model, drive: Drive, periodic: bool) -> None:
    values, label = Drive(**{**vars(drive), "cycle": 1e300}).smooth_at, "schedule.rate".format
    cycle = float(drive.cycle)
    repeats = repeats_after(cycle, drive.parameters)
    written = [rate.expression for rate in drive.smooth if isinstance(rate, Formulated)]
    if periodic and (not all(map(repeats, written)) or _found_to_differ(values, cycle, label)):
        raise InputError(
            f"schedule.rate is not periodic in `period` = {cycle:g}. "
            "Correct the period, or write the rate in mod(t, period)"
        )
    for tree in filter(None, drive.smooth_trees):
        if (when := jump_in(model, tree, cycle)) is not None:
            raise InputError(
                f"schedule.rate jumps at t = {when:.10g}, which is not declared. "
                "Use campaigns for it"
            )
    _check_jumps(values, cycle, np.zeros(0), label, "campaigns", wraps=periodic)


def check_drive(model: Model, drive: Drive, *, periodic: bool = True) -> None:
    """Refuse a schedule that is negative, not smooth where it should be, or over a cap."""
    if not model.controls:
        return
    period = float(drive.period)
    _check_rounds(model, drive)
    if drive.is_smooth:
        _check_smooth_part(model, drive, periodic)
    events = np.append(drive.event_times(), [0.0, period])
    edges = np.unique(np.append(events, np.linspace(0, period, 256 if drive.forced else 2)))
    t = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > SLIVER * period]
    u = drive.rate_at(t)
    if not (np.isfinite(u) & (u >= -1e-12 * abs(u).max())).all():
        where = t[np.argmin(np.nan_to_num(u, nan=-np.inf).min(axis=0))]
        raise InputError(f"schedule.rate is negative or not finite at t = {where:.6g}")
    caps = implied_caps(model, until=period)
    if not np.isfinite(caps).any():
        return
    pairs = zip(model.controls, caps, strict=True)
    within = ", ".join(f"{name} <= {cap:.6g}" for name, cap in pairs if np.isfinite(cap))
    # A reaction counts here only if the control turns it negative whatever the state.
    probe = Probe.of(model)
    rates = [probe.rates(x[:, None], t) for x in sample_states(model, 4).T]
    totals = [r.base + (r.gain * u[:, None]).sum(axis=0) for r in rates]
    over = np.all([w < -1e-12 * abs(r.base) for w, r in zip(totals, rates, strict=True)], axis=0)
    for index, when in zip(*np.nonzero(over), strict=True):
        raise InputError(
            f"the schedule makes the rate of {model._network.label(index)} negative at "
            f"t = {t[when]:.6g}. Keep within {within}"
        )
    for control in np.flatnonzero(np.isfinite(caps) & drive.pulse_dose.any(axis=0)):
        raise InputError(
            f"{model.controls[control]} lowers a rate, so a pulse would make that rate negative. "
            f"Use a campaign within {within}"
        )


def _check_rounds(model: Model, drive: Drive) -> None:
    """Refuse a round that needs more than one dose for each of the eligible."""
    for control in np.flatnonzero(model._network.has_rounds):
        name, efficacy = model.controls[control], model._efficacies[control]
        strengths = drive.pulse_dose[:, control]
        times = np.sort(drive.pulse_at[strengths > 0])
        for time in times[1:][np.diff(times) < SLIVER * drive.period]:
            raise InputError(f"two rounds of {name} are at t = {time:g}. Move one, or merge them")
        for strength in strengths[-np.expm1(-strengths) > efficacy * (1 + 1e-9)]:
            raise InputError(
                f"a pulse of {name} has the strength {strength:g}, which no round reaches: at the "
                f"efficacy {efficacy:g} the most is {-np.log1p(-efficacy):.4g}. Give a coverage"
            )


def implied_caps(
    model: Model,
    states: Float[np.ndarray, "species states"] | None = None,
    until: float | None = None,
) -> Float[np.ndarray, " controls"]:
    """The largest value of each control, alone, that keeps all rates nonnegative.

    It holds all season, or without one up to `until`.
    """
    probe, caps = Probe.of(model), np.full(len(model.controls), np.inf)
    states = sample_states(model) if states is None else states
    if not (probe.rates(*at_all_times(model, states, until)).gain < 0).any():
        return caps
    times = covering_rule(model, 1024, until).times
    if model.season:
        times = np.append(times, np.linspace(0, float(model.season), 1025))
    elif until is None and model._network.timed:
        times = np.append(times, sample_times(model, 1024))
    for x in states.T:
        rates = probe.rates(x[:, None], times)
        lowers = (rates.gain < 0) & (rates.base >= 0)
        ratio = np.where(lowers, rates.base / np.where(lowers, -rates.gain, 1.0), np.inf)
        caps = np.minimum(caps, ratio.min(axis=(1, 2)))
    return caps
