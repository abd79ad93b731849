"""The logarithmic susceptibility along a solved path (Khasin, Dykman and Meerson, 2010)."""

import dataclasses
from fractions import Fraction

import numpy as np
import scipy.optimize
import scipy.signal
from jaxtyping import Float

from .._barrier.candidate import Candidate
from .._bvp.trajectory import MeshTrajectory
from .._errors import InputError
from .._model.probe import Rates
from .curve import Curve, least, nodes_between

_PROMINENCE = 0.01
"""A bump in the spectrum that is lower than this share of its height is no resonance."""


@dataclasses.dataclass(frozen=True)
class Susceptibility:
    """To first order, controls u(t) change the action by the integral of u . efforts."""

    efforts: tuple[Curve | None, ...]
    """-H1 along the path, for each control. None if the control changes a conserved total."""
    control: int
    chi: Curve
    """That control's effort over its doses on the endemic orbit: equation (14)."""
    doses: Curve
    """Those doses, over one turn of the orbit."""
    lock: float | None
    """The least delay that maps the path to an equal one. None if every delay does."""

    @property
    def effort(self) -> Curve:
        """-H1 for the chosen control."""
        effort = self.efforts[self.control]
        assert effort is not None
        return effort

    def shifted(self, delay: float) -> "Susceptibility":
        """The path later by `delay`, against the same endemic orbit."""
        efforts = tuple(effort and effort.shifted(delay) for effort in self.efforts)
        return dataclasses.replace(self, efforts=efforts, chi=self.chi.shifted(delay))

    def _copies(self, period: float) -> np.ndarray:
        """The multiples of a period that meet the orbit at different phases."""
        ratio = Fraction(period / self.doses.span).limit_denominator(4096)
        return period * np.arange(1 if self.lock is None else ratio.denominator)

    def doses_at(self, t: np.ndarray, period: float) -> np.ndarray:
        """The doses per unit of u at a time in the period, averaged over the orbit's turns."""
        return self.doses.folded(t[..., None] + self._copies(period), self.doses.span).mean(-1)

    def doses_until(self, t: np.ndarray, period: float) -> np.ndarray:
        """A primitive of `doses_at`."""
        start = self.doses.edges[0]
        turns, rest = np.divmod(t[..., None] + self._copies(period) - start, self.doses.span)
        return (turns * self.doses.total + self.doses.until(start + rest)).mean(axis=-1)

    def folded(self, t: np.ndarray, period: float) -> np.ndarray:
        """Equation (15). Where the orbit outlasts the period, a dose costs its mean."""
        return _per_dose(self.effort.folded(t, period), self.doses_at(t, period))

    def best_pulse(self, period: float) -> tuple[float, float]:
        """The time of the best pulse, and the slope that it gives: equation (17)."""
        at, value = least(lambda t: self.folded(t, period), self.chi.grid(period))
        return at % period, period * value

    def fourier_slope(self, period: float, harmonics: int) -> float:
        """The same slope from the spectrum: equation (18), cut off after some harmonics."""
        if self.lock is not None and len(self._copies(period)) > 1:
            raise InputError(
                "the Fourier form needs a period that is a multiple of the endemic orbit's, "
                f"{self.doses.span:g}. Leave out `harmonics`"
            )
        omega = 2 * np.pi / period * np.arange(harmonics + 1)
        terms = self.chi.transform(omega) * np.where(omega > 0, 2, 1)

        def series(t: np.ndarray) -> np.ndarray:
            return np.real(np.polyval(terms[::-1], np.exp(-2j * np.pi * t / period)))

        return least(series, np.linspace(0, period, 8 * harmonics + 9))[1]

    def resonance(self) -> float | None:
        """The angular frequency of the highest peak of the spectrum's modulus, away from 0."""
        step = self.chi.step / 2
        samples = self.chi(np.arange(self.chi.edges[0], self.chi.edges[-1], step))
        size = 2 ** (8 * len(samples)).bit_length()
        heights, spacing = abs(np.fft.rfft(samples, size)), 2 * np.pi / (size * step)
        peaks = scipy.signal.find_peaks(heights, prominence=_PROMINENCE * heights.max())[0]
        if not len(peaks):
            return None
        near = peaks[np.argmax(heights[peaks])]
        found = scipy.optimize.minimize_scalar(
            lambda omega: -abs(self.chi.transform(np.asarray(omega))),
            bounds=(spacing * max(near - 8, near / 2), spacing * (near + 8)),
            options={"xatol": 1e-9 * spacing * near},
        )
        return float(found.x)  # pyright: ignore[reportAttributeAccessIssue]

    def has_one_dip(self) -> bool:
        """Whether chi falls to one minimum and then rises, to a millionth of its depth."""
        values = self.chi(self.chi.grid())
        down, up = np.split(values, [np.argmin(values)])
        rises = [part - np.minimum.accumulate(part) for part in (down, up[::-1])]
        return bool(np.concatenate(rises).max() < -1e-6 * values.min() > values.max())


def along_path(path: Candidate, control: int, lock: float | None) -> Susceptibility:
    """The susceptibility of an unvaccinated path, with time measured from the phase condition."""
    assert path.condition is not None
    run, orbit = path.trajectory, path.origin.orbit
    edges = _edges(run)
    phases = nodes_between(edges)
    z = run.sample(phases.ravel())
    gain, system = _rates(run, z, phases).gain, run.system
    network, dormant = system.reduction.network, list(system.reduction.dormant)
    tilts = np.expm1(system.reduction.change @ z[system.size :])
    times = (edges - path.condition.phase) * float(run.drive.period)
    efforts: list[Curve | None] = []
    for name, slopes in zip(network.controls, gain, strict=True):
        acts = network.reactions_with(name)
        values = -(slopes[acts] * tilts[acts]).sum(axis=0).reshape(phases.shape)
        efforts.append(None if np.nan_to_num(slopes[dormant]).any() else Curve(times, values))
    effort = require_bounded(efforts[control], network.controls[control])
    chi = Curve(times, _per_dose(effort.values, _doses(orbit, phases, control)))
    turn = _edges(orbit)
    doses = Curve(
        (orbit.mesh.start + turn) * orbit.drive.period, _doses(orbit, nodes_between(turn), control)
    )
    return Susceptibility(tuple(efforts), control, chi, doses, lock)


def vanishing(controls: int, control: int) -> Susceptibility:
    """The susceptibility where the action is already 0."""
    edges = np.array([0.0, 1.0])
    zero = Curve(edges, 0 * nodes_between(edges))
    return Susceptibility((zero,) * controls, control, zero, Curve(edges, zero.values + 1), None)


def require_bounded(effort: Curve | None, name: str) -> Curve:
    """The effort of a control that has a first order."""
    if effort is None:
        raise InputError(
            f"{name} changes a total that is conserved without it, so the least rate has a finite "
            "effect in the long run and there is no linear response. Add the reaction that "
            "undoes it (births, or waning), or use `barrier` with a schedule"
        )
    return effort


def _edges(run: MeshTrajectory) -> Float[np.ndarray, " edges"]:
    phase = run.layout.phase
    return np.append(phase[:-1][np.diff(phase) > 1e-11], phase[-1])


def _rates(run: MeshTrajectory, z: np.ndarray, phases: np.ndarray) -> Rates:
    system, t = run.system, (run.mesh.start + phases.ravel()) * run.drive.period
    return system.probe.rates(system.expand(system.to_x(z)), t)


def _doses(orbit: MeshTrajectory, phases: np.ndarray, control: int) -> np.ndarray:
    doses = _rates(orbit, orbit.sample_cyclic(phases.ravel()), phases).doses[control]
    return doses.reshape(phases.shape)


def _per_dose(effort: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """Their ratio, or 0 at a time when the control does nothing and costs nothing."""
    return np.divide(effort, doses, out=np.zeros(np.shape(effort)), where=doses != 0)
