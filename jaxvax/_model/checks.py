"""Faults that show only in a model's numbers: what cannot be a periodic jump process."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .drive import Drive
from .model import Model
from .probe import Probe

_TIMES = 2048
_SLIVER = 1e-10


def sample_states(model: Model, count: int = 24) -> Float[np.ndarray, "species count"]:
    """Positive states of many sizes, the same on every call, whose totals are below N."""
    rng, species = np.random.default_rng(0), len(model.species)
    size = 10 ** np.linspace(0, -10, count) / species
    return rng.uniform(0.2, 0.9, (species, count)) * size


def sample_times(model: Model, count: int) -> Float[np.ndarray, " count"]:
    """Times spread over a season, away from round fractions of it."""
    return (np.arange(count) * 0.6180339887 + 0.1372) % 1 * float(model.season or 1.0)


def check_model(model: Model, *, imports: bool = False, periodic: bool = True) -> None:
    """Refuse a model whose numbers break an assumption of the theory.

    `imports` allows an influx of infected. Unless `periodic`, rates may use t with no season.
    """
    network = model._network
    if periodic and network.season is None and (network.timed or network.breaks):
        cause = f"{network.timed[0]} uses t" if network.timed else "the model has breaks"
        raise InputError(
            f"{cause}, but no `season` is given. Set it to the period of the rates. "
            "Rates that do not repeat need a deadline"
        )
    for name, value in model.parameters.items():
        if not np.isfinite(value):
            raise InputError(f"parameters.{name} is {value}; it must be finite")
    if model.parameters["N"] <= 0:
        raise InputError(f"parameters.N must be positive, not {model.parameters['N']}")
    initial = model._initial_state
    if initial is not None and not (np.isfinite(initial) & (initial >= 0)).all():
        raise InputError("initial: every count must be finite and 0 or more")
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
    for index in np.flatnonzero((bent & np.isfinite(rates.base)).any(axis=1)):
        raise InputError(
            f"{network.label(index)}: the rate must be affine in the controls: a + b*u"
        )
    free = np.where(network.is_infected[:, None], 0.0, x)
    _check_absorbing(model, probe.rates(free, t, u).given, imports)


def _check_absorbing(model: Model, rates: np.ndarray, imports: bool) -> None:
    network = model._network
    change = network.stoichiometry[:, network.is_infected]
    active = (np.nan_to_num(rates) != 0).any(axis=1)
    for index in np.flatnonzero(active & (change != 0).any(axis=1)):
        if (change[index] < 0).any():
            raise InputError(
                f"{network.label(index)} removes infected when there are none. "
                "Its rate must vanish with them"
            )
        if not imports:
            raise InputError(
                f"{network.label(index)} is an influx of infected: its rate is not 0 when there "
                "are none, so the disease can never die out for good. `lifetime` and `probability` "
                "take such imports. Otherwise remove it, or add its source to `infected`"
            )


def check_breaks(model: Model, until: float) -> None:
    """Refuse a rate with no season that jumps before `until` at a time not in `breaks`."""
    network, breaks = model._network, model._breaks
    if network.season is not None or not network.timed:
        return
    probe, x = Probe.of(model), sample_states(model)[:, :1]
    cuts = breaks[(breaks > 0) & (breaks < until)]
    grid = np.linspace(_SLIVER, 1 - _SLIVER, _TIMES) * until
    grid = np.sort(np.concatenate([grid, *(cuts + s * _SLIVER * until for s in (-1, 1))]))
    skip = np.diff(grid) < 3 * _SLIVER * until
    jump = find_jump(
        lambda t: probe.rates(x, t, 0.37).given, grid, skip=skip, known=cuts, wrap=until
    )
    if jump is not None:
        raise InputError(
            f"{network.label(jump[0])} jumps at t = {jump[1]:.12g}, which is not declared. "
            "Use `breaks` for it"
        )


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
    probe, x = Probe.of(model), sample_states(model)[:, :1]
    _check_periodic(
        lambda t: probe.rates(x, t, 0.37).given,
        season,
        breaks,
        network.label,
        "`season`",
        "`breaks`",
    )


def _check_periodic(
    values: Callable[[np.ndarray], np.ndarray],
    period: float,
    breaks: np.ndarray,
    label: Callable[[int], str],
    period_name: str,
    remedy: str,
) -> None:
    t = (np.arange(255) + 0.3183) / 255 * period
    now = values(t)
    size = np.max(abs(np.nan_to_num(now)), axis=1, keepdims=True)
    for shift in (1, 7):
        for index in np.flatnonzero((abs(values(t + shift * period) - now) > 1e-9 * size).any(1)):
            raise InputError(
                f"{label(int(index))} is not periodic in {period_name} = {period:g}. "
                "Correct the period, or write the rate in mod(t, period)"
            )
    cuts = np.mod(breaks, period)
    grid = (np.arange(_TIMES + 1) + 0.1591) / _TIMES * period
    grid = np.sort(np.concatenate([grid, *(cuts + s * _SLIVER * period for s in (-1, 1))]))
    jump = find_jump(
        values, grid, skip=np.diff(grid) < 3 * _SLIVER * period, known=cuts, wrap=period
    )
    if jump is not None:
        raise InputError(
            f"{label(jump[0])} jumps at t = {round(jump[1] / period, 12) % 1 * period:.12g}, "
            f"which is not declared. Use {remedy} for it"
        )


def find_jump(
    values: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
    *,
    skip: np.ndarray | None = None,
    known: np.ndarray | None = None,
    wrap: float = np.inf,
) -> tuple[int, float] | None:
    """A row of `values` that is discontinuous on the grid, and where; or None.

    The roughest cells are narrowed to rounding error. A smooth rise vanishes on the way.
    """
    sampled = np.nan_to_num(values(grid))
    size = abs(sampled).max(axis=1, keepdims=True) + 1e-300
    slope = np.diff(sampled, axis=1) / np.maximum(np.diff(grid), 1e-300)
    slope = slope if skip is None else np.where(skip, 0.0, slope)
    rough = (abs(2 * slope - np.roll(slope, 1, 1) - np.roll(slope, -1, 1)) / size).max(axis=0)
    cells = np.argsort(-rough if skip is None else np.where(skip, np.inf, -rough))[:28]
    low, high, column = grid[cells], grid[cells + 1], np.arange(len(cells))
    steps = np.zeros((len(sampled), len(cells), 8))
    for _ in range(15):
        points = np.linspace(low, high, 9, axis=1)
        steps = np.diff(np.nan_to_num(values(points.ravel())).reshape(-1, *points.shape), axis=2)
        steps = abs(steps - np.median(steps, axis=2, keepdims=True)) / size[..., None]
        if steps.max(initial=0.0) <= 1e-7:
            return None
        worst = steps.max(axis=0).argmax(axis=1)
        low, high = points[column, worst], points[column, worst + 1]
    for row, cell in zip(*np.nonzero(steps.max(axis=2) > 1e-7), strict=True):
        distance = (
            np.inf if known is None else abs((known - low[cell] + wrap / 2) % wrap - wrap / 2)
        )
        if not np.any(distance < 4 * _SLIVER * wrap):
            return int(row), float(low[cell])
    return None


def check_drive(model: Model, drive: Drive) -> None:
    """Refuse a schedule that is negative, not smooth where it should be, or over a cap."""
    if not model.controls:
        return
    period = float(drive.period)
    if drive.is_smooth:
        unwrapped = Drive(**{**vars(drive), "cycle": 1e300})
        label = "schedule.rate".format
        cycle, none = float(drive.cycle), np.zeros(0)
        _check_periodic(unwrapped.smooth_at, cycle, none, label, "`period`", "campaigns")
    events = np.append(drive.event_times(), [0.0, period])
    edges = np.unique(np.append(events, np.linspace(0, period, 256 if drive.forced else 2)))
    t = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > _SLIVER * period]
    u = drive.rate_at(t)
    if not (np.isfinite(u) & (u >= -1e-12 * abs(u).max())).all():
        where = t[np.argmin(np.nan_to_num(u, nan=-np.inf).min(axis=0))]
        raise InputError(f"schedule.rate is negative or not finite at t = {where:.6g}")
    if not np.isfinite(implied_caps(model)).any():
        return
    # A reaction counts here only if the control turns it negative whatever the state.
    probe = Probe.of(model)
    rates = [probe.rates(x[:, None], t, u) for x in sample_states(model, 4).T]
    over = np.all([r.given < -1e-12 * abs(r.base) for r in rates], axis=0)
    for index, when in zip(*np.nonzero(over), strict=True):
        raise InputError(
            f"the schedule makes the rate of {model._network.label(index)} negative at "
            f"t = {t[when]:.6g}. Keep within {_describe_caps(model)}"
        )
    for control in np.flatnonzero(np.isfinite(implied_caps(model)) & drive.pulse_dose.any(axis=0)):
        raise InputError(
            f"{model.controls[control]} lowers a rate, so a pulse would make that rate negative. "
            f"Use a campaign within {_describe_caps(model)}"
        )


def _describe_caps(model: Model) -> str:
    pairs = zip(model.controls, implied_caps(model), strict=True)
    return ", ".join(f"{name} <= {cap:.6g}" for name, cap in pairs if np.isfinite(cap))


def implied_caps(
    model: Model, states: Float[np.ndarray, "species states"] | None = None
) -> Float[np.ndarray, " controls"]:
    """The largest value of each control, alone, that keeps all rates nonnegative all season."""
    probe, caps = Probe.of(model), np.full(len(model.controls), np.inf)
    states = sample_states(model) if states is None else states
    times = np.linspace(0, float(model.season), 1025) if model.season else np.zeros(1)
    if not (probe.rates(states, sample_times(model, states.shape[1])).gain < 0).any():
        return caps
    for x in states.T:
        rates = probe.rates(x[:, None], times)
        lowers = (rates.gain < 0) & (rates.base >= 0)
        ratio = np.where(lowers, rates.base / np.where(lowers, -rates.gain, 1.0), np.inf)
        caps = np.minimum(caps, ratio.min(axis=(1, 2)))
    return caps
