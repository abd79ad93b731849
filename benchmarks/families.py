"""The gauntlet's random models: families of reactions, and how their numbers are drawn.

Rates are in fractions of N, with time in about one infectious period. A family is one
network, so its members share their compiled programs.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.integrate
import scipy.optimize

import jaxvax

MEMBERS, INTERLEAVED, SIZE = 20, 15, 1e6
SEASON = "(1 + e*cos(2*pi*(t/T - shift)))"
TERMS = "(1 + e*where(mod(t/T - shift, 1) < term, 1, -1))"


@dataclasses.dataclass(frozen=True)
class Family:
    name: str
    infected: str
    reactions: str
    draw: Callable[["Dice"], dict[str, float]]
    scheduled: int = 0
    """How many of its members get a periodic schedule."""
    exact: Callable[..., float] | None = None
    master_size: int = 0
    """The largest N at which the master equation is cheap with forcing."""
    box: Callable[..., dict[str, float]] | None = None
    """For one or two species, the most of each that a way to extinction may take."""


class Dice:
    def __init__(self, *seed):
        self._rng = np.random.default_rng(seed)

    def even(self, low, high):
        return float(self._rng.uniform(low, high))

    def log(self, low, high):
        return float(np.exp(self.even(np.log(low), np.log(high))))

    def r0(self, low=1.05, high=20):
        return 1 + self.log(low - 1, high - 1)


@dataclasses.dataclass(frozen=True)
class Case:
    """A member of a family. `T` is its period, and `dose` the integral of u over one."""

    family: Family
    values: dict[str, float]
    kind: str | None
    """The schedule: None, "pulse", "campaign" or "smooth"."""

    @property
    def forced(self):
        return self.kind is not None or "t/T" in self.family.reactions

    def build(self, *, pace=1.0, shift=0.0, reverse=False):
        """The model and schedule, `pace` times as fast and `shift` periods later."""
        text, order = self.family.reactions, -1 if reverse else 1
        lines = [line.split(";") for line in text.strip().splitlines()][::order]
        period = self.values.get("T", 1.0) / pace
        model = jaxvax.Model(
            [f"{equation}; pace*({rate})" for equation, rate in lines],
            infected=self.family.infected.split()[::order],
            parameters={**self.values, "N": SIZE, "pace": pace, "shift": shift, "T": period},
            controls=["u"] if self.family.scheduled else [],
            season="T" if "t/T" in text else None,
            breaks=["T*mod(shift, 1)", "T*mod(shift + term, 1)"] if "term" in text else [],
            units="fractions",
        )
        return model, self._schedule(period, shift, pace)

    def _schedule(self, period, shift, pace):
        if self.kind is None:
            return None
        dose, at = self.values["dose"] / pace, (0.3 + shift) % 1 * period
        if self.kind == "pulse":
            return jaxvax.Schedule(period, pulses=[jaxvax.Pulse(at, dose)])
        if self.kind == "campaign":
            campaign = jaxvax.Campaign(at, period / 4, 4 * dose / period)
            return jaxvax.Schedule(period, campaigns=[campaign])
        return jaxvax.Schedule(period, rate="dose/(pace*T)*(1 + cos(2*pi*(t/T - shift)))")


def make_case(number, seed=0):
    """Consecutive numbers run through the first families, so that any slice is varied.

    Each later family follows as a block, so that a new one changes no earlier model.
    """
    member, index = divmod(number, INTERLEAVED)
    if member >= MEMBERS:
        index, member = divmod(number, MEMBERS)
    family = FAMILIES[index]
    scheduled = (member * family.scheduled) % MEMBERS < family.scheduled
    kind = ("pulse", "campaign", "pulse", "smooth")[member * family.scheduled // MEMBERS % 4]
    return Case(family, family.draw(Dice(seed, number)), kind if scheduled else None)


def _outbreaks(d, least_mu, high=20):
    """An SIR-like disease, forced near the period of its own oscillations."""
    r, mu = d.r0(1.1, high), d.log(least_mu, 0.3)
    period = d.log(0.2, 2) * 2 * np.pi / np.sqrt(mu * (r - 1))
    return {"R": r, "mu": mu, "T": period, "dose": d.log(0.01, 0.5) * mu * min(r - 1, 1) * period}


def _seasonal(d, least_mu):
    """Seasons up to the strength that moves the infected about e-fold at resonance."""
    values = _outbreaks(d, least_mu)
    r, mu = values["R"], values["mu"]
    return values | {"e": min(d.log(0.05, 2) * r * np.sqrt(mu / (r - 1)), 0.5)}


def _strong(d):
    """Seasons of 30% to 90%, or 50% to 95% of the mean vaccination that would eradicate."""
    r, mu = d.r0(1.5, 6), d.log(0.05, 0.3)
    period = d.log(0.2, 2) * 2 * np.pi / np.sqrt(mu * (r - 1))
    dose = d.even(0.5, 0.95) * mu * (r - 1) * period
    return {"R": r, "mu": mu, "T": period, "e": d.even(0.3, 0.9), "dose": dose}


def _barely_damped(d):
    """A disturbance swings through 15 to 50 radians while it falls e-fold."""
    r, quality = d.r0(1.5, 15), d.log(15, 50)
    mu = 4 * (r - 1) / (quality * r) ** 2
    period = d.log(0.2, 2) * 2 * np.pi / np.sqrt(mu * (r - 1))
    return {"R": r, "mu": mu, "T": period, "e": d.log(0.05, 2) * r * np.sqrt(mu / (r - 1))}


def _treated(d, high=10):
    r, period = d.r0(1.1, high), d.log(0.3, 8)
    return {"R": r, "T": period, "dose": d.log(0.02, 0.4) * min(r - 1, 1) * period}


def _draw_real_disease(d):
    """In years. Routine coverage runs from none to a little past what eradicates."""
    r = d.even(1.2, 20)
    return {
        "R": r,
        "cover": min(d.even(0, 1.05) * (1 - 1 / r), 0.99),
        "mu": 1 / d.even(20, 80),
        "sigma": 365 / d.log(1, 20),
        "gamma": 365 / d.log(1, 20),
    }


def _draw_one_step(d):
    r = d.r0(1.001, 50) if d.even(0, 1) < 0.6 else d.even(0.1, 0.95)
    return {"R": r, "a": d.log(0.01, 10) + (4 if r < 1 else 0)}


def _one_step(R, a):
    roots = np.roots([-a, a - R, R - 1]).real
    return scipy.integrate.quad(
        lambda x: np.log((R + a * x) * (1 - x)), max(roots.min(), 0), roots.max(), epsrel=1e-12
    )[0]


def _draw_groups(d):
    sizes = np.array([d.log(0.02, 1) for _ in range(3)])
    weights = np.array([d.log(0.1, 3) for _ in range(3)])
    f, m = sizes / sizes.sum(), weights * sizes.sum() / (sizes @ weights)
    names = ["f1", "f2", "f3", "m1", "m2", "m3"]
    return {"R": d.r0(1.01, 30), **dict(zip(names, [*f, *m], strict=True))}


def groups_action(r, f, m):
    """The closed form of Clancy (2018), for sizes f and susceptibilities m."""
    d = scipy.optimize.brentq(lambda d: r * f @ (m / (1 + m * d)) - 1, 0, r, xtol=1e-15)
    return f @ np.log1p(m * d) - d / r


def _groups(R, f1, f2, f3, m1, m2, m3):
    return groups_action(R, np.array([f1, f2, f3]), np.array([m1, m2, m3]))


def _sis(R, **_):
    return np.log(R) - 1 + 1 / R


def _annihilation(a, b, c):
    """H = 0 gives x as a function of q = exp(p), and s is the integral of x dp."""
    return scipy.integrate.quad(lambda q: 2 * (a * q - c) / (b * (1 + q)), c / a, 1, epsrel=1e-12)[
        0
    ]


def _outbreak_box(R, mu, **_):
    return {"S": min(1.1, (1 + 6 * np.sqrt(mu * R)) / R), "I": min(10 * mu, 1)}


def _draw_patches(d, *, equal):
    first = d.even(2.3, 3)
    return {"a1": first, "a2": first if equal else d.even(2.2, 3), "m": d.log(0.002, 1)}


_SIR = """-> S ; mu
    S -> ; (mu + u)*S
    S + I -> 2 I ; R*S*I
    I -> ; I"""
_SEASONAL_SIR = f"""-> S ; mu
    S -> ; mu*S
    S + I -> 2 I ; R*{SEASON}*S*I
    I -> ; I"""
_PATCHES = """-> X ; a1*X^2
    X -> ; X + X^3
    X -> Y ; m*X
    -> Y ; a2*Y^2
    Y -> ; Y + Y^3
    Y -> X ; m*Y"""

FAMILIES = (
    Family(
        "one step",
        "I",
        """-> I ; (R + a*I)*I*(1 - I)
        I -> ; I""",
        _draw_one_step,
        exact=_one_step,
        box=lambda **_: {"I": 1},
    ),
    Family(
        "annihilation",
        "X",
        """X -> 2 X ; a*X
        2 X -> ; b*X^2/2
        X -> ; c*X""",
        lambda d: {"a": d.log(1, 30), "b": d.log(0.1, 10), "c": max(d.even(-0.5, 0.95), 0.0)},
        exact=_annihilation,
        box=lambda a, b, **_: {"X": 1.5 * a / b},
    ),
    Family(
        "stages",
        "A B C",
        """-> A ; R*(A + B + C)*(1 - A - B - C)
        A -> B ; 3*A
        B -> C ; 3*B
        C -> ; 3*C""",
        lambda d: {"R": d.r0(1.02, 50)},
        exact=_sis,
    ),
    Family(
        "groups",
        "I1 I2 I3",
        "\n".join(
            f"-> I{i} ; R*m{i}*(f{i} - I{i})*(I1 + I2 + I3)\nI{i} -> ; I{i}" for i in (1, 2, 3)
        ),
        _draw_groups,
        exact=_groups,
    ),
    Family(
        "SIS with terms",
        "I",
        f"""S + I -> 2 I ; R*{TERMS}*S*I
        I -> S ; I""",
        lambda d: {
            "R": d.r0(1.5, 10),
            "T": d.log(0.3, 15),
            "e": d.even(0.02, 0.6),
            "term": d.even(0.4, 0.8),
        },
        master_size=300,
    ),
    Family(
        "SIS with births",
        "I",
        """-> S ; mu
        S -> ; mu*S
        S + I -> 2 I ; R*S*I
        I -> S ; (1 - mu + u)*I
        I -> ; mu*I""",
        lambda d: _treated(d) | {"mu": d.log(0.02, 0.9)},
        scheduled=5,
        master_size=250,
        box=lambda **_: {"S": 1.2, "I": 1},
    ),
    Family(
        "SIR",
        "I",
        _SIR,
        lambda d: _outbreaks(d, 3e-4, 50),
        scheduled=8,
        master_size=400,
        box=_outbreak_box,
    ),
    Family(
        "seasonal SIR",
        "I",
        _SEASONAL_SIR,
        lambda d: _seasonal(d, 1e-3),
    ),
    Family(
        "SEIR",
        "E I",
        """-> S ; mu
        S -> ; (mu + u)*S
        S -> E ; R*(1 + mu/sigma)*S*I
        E -> I ; sigma*E
        E -> ; mu*E
        I -> ; I""",
        lambda d: _outbreaks(d, 5e-3) | {"sigma": d.log(0.2, 4)},
        scheduled=5,
    ),
    Family(
        "seasonal SEIRS",
        "E I",
        f"""S -> E ; R*{SEASON}*S*I
        E -> I ; sigma*E
        I -> Z ; I
        Z -> S ; mu*Z""",
        lambda d: _seasonal(d, 0.01) | {"sigma": d.log(0.3, 3)},
    ),
    Family(
        "host and vector",
        "X Y",
        """-> X ; R*Y*(1 - X)/(m*b)*delta
        X -> ; X
        -> Y ; b*X*(m - Y)
        Y -> ; delta*(1 + u)*Y""",
        lambda d: (
            _treated(d, 30) | {"m": d.log(0.3, 1e3), "b": d.log(0.5, 20), "delta": d.log(1, 20)}
        ),
        scheduled=5,
        box=lambda m, **_: {"X": 1, "Y": m},
    ),
    Family(
        "leaky vaccine",
        "I",
        """S + I -> 2 I ; R*S*I
        V + I -> 2 I ; leak*R*V*I
        I -> S ; I
        S -> V ; (phi + u)*S
        V -> S ; theta*V""",
        lambda d: (
            _treated(d)
            | {"R": d.even(2.5, 6), "leak": d.log(0.03, 0.3), "phi": d.log(0.01, 0.08)}
            | {"theta": d.log(0.005, 0.05), "dose": d.log(0.003, 0.05)}
        ),
        scheduled=5,
    ),
    Family(
        "saturating incidence",
        "I",
        """-> S ; mu
        S -> ; mu*S
        S + I -> 2 I ; R*S*I/(1 + a*I/mu)
        I -> ; (1 + u)*I""",
        lambda d: _treated(d) | {"mu": d.log(3e-3, 0.3), "a": d.log(0.01, 10)},
        scheduled=5,
        master_size=400,
        box=lambda mu, **_: {"S": 1.1, "I": min(5 * mu, 1)},
    ),
    Family(
        "two ages",
        "I1 I2",
        """-> S1 ; mu
        S1 -> I1 ; R*S1*(a*I1 + c*I2)
        S2 -> I2 ; R*S2*(c*I1 + I2)
        S1 -> S2 ; 3*mu*S1
        I1 -> I2 ; 3*mu*I1
        S1 -> ; (mu + u)*S1
        S2 -> ; mu*S2
        I1 -> ; I1
        I2 -> ; I2""",
        lambda d: _outbreaks(d, 0.01, 10) | {"a": d.log(4, 10), "c": d.log(0.2, 2)},
        scheduled=3,
    ),
    Family(
        "reservoir",
        "I W",
        """-> S ; mu
        S -> ; (mu + u)*S
        S -> I ; R*S*(share*W/load + (1 - share)*I)
        I -> ; I
        -> W ; load*decay*I
        W -> ; decay*W""",
        lambda d: (
            _outbreaks(d, 0.01)
            | {"share": d.even(0.1, 1), "load": d.log(1, 1e6), "decay": d.log(0.1, 5)}
        ),
        scheduled=4,
    ),
    Family(
        "SEIR in years",
        "E I",
        """-> S ; mu*(1 - cover)
        S -> ; mu*S
        S -> E ; R*(gamma + mu)*(1 + mu/sigma)*S*I
        E -> I ; sigma*E
        E -> ; mu*E
        I -> ; (gamma + mu)*I""",
        _draw_real_disease,
    ),
    Family(
        "host dynamics",
        "I",
        """-> S ; b*(S + fertile*I)
        S -> ; (1 + (b - 1)*(S + I))*S
        I -> ; (1 + a + (b - 1)*(S + I))*I
        S + I -> 2 I ; R*(b + a + g)*S*I
        I -> S ; g*I""",
        lambda d: (
            {"R": d.log(2, 8), "b": d.log(2, 8), "a": d.log(0.01, 1), "g": d.log(0.05, 5)}
            | {"fertile": min(d.even(0.1, 1.3), 1)}
        ),
        box=lambda **_: {"S": 1.2, "I": 1.1},
    ),
    Family(
        "vector dynamics",
        "X",
        """-> X ; R*M/m*X*(1 - X)
        X -> ; X
        -> M ; turnover*b*M
        M -> ; turnover*(1 + (b - 1)*M/m)*M""",
        lambda d: (
            {"R": d.log(1.8, 10), "m": d.log(0.2, 3), "b": d.log(1.5, 6)}
            | {"turnover": d.log(0.2, 10)}
        ),
        box=lambda m, **_: {"X": 1, "M": 1.3 * m},
    ),
    Family(
        "Allee effect",
        "I",
        """-> S ; a*(S + I)*(S + fertile*I)
        S -> ; (1 + (S + I)^2)*S
        I -> ; (1 + (S + I)^2)*I
        S + I -> 2 I ; R*(a + g)*S*I
        I -> S ; g*I""",
        lambda d: (
            {"R": d.log(1.3, 6), "a": d.even(2.5, 3.2), "fertile": d.even(0.85, 1)}
            | {"g": d.log(0.1, 5)}
        ),
        box=lambda a, **_: {"S": a, "I": a},
    ),
    Family(
        "unequal patches",
        "X Y",
        _PATCHES,
        lambda d: _draw_patches(d, equal=False),
        box=lambda a1, a2, **_: {"X": a1, "Y": a2},
    ),
    Family(
        "equal patches",
        "X Y",
        _PATCHES,
        lambda d: _draw_patches(d, equal=True),
        box=lambda a1, a2, **_: {"X": a1, "Y": a2},
    ),
    Family(
        "two strains",
        "I J",
        """-> I ; R*I
        I -> ; (1 + (R - 1)*(I + c*J))*I
        -> J ; Q*J
        J -> ; (1 + (Q - 1)*(J + k*I))*J""",
        lambda d: {
            "R": d.log(1.5, 6),
            "Q": d.log(1.5, 6),
            "c": d.even(0, 1.3),
            "k": d.even(0, 0.9),
        },
        box=lambda **_: {"I": 1.3, "J": 1.3},
    ),
    Family(
        "empty class",
        "I J",
        """S -> I ; R*S*(I + J)
        I -> S ; I
        S -> V ; cover*S
        V -> S ; wane*V
        V -> J ; leak*R*V*(I + J)
        J -> S ; g*J""",
        lambda d: (
            {"R": d.r0(1.1), "cover": 0.0, "wane": d.log(0.02, 2), "leak": d.log(0.05, 1)}
            | {"g": d.log(1, 5)}
        ),
        exact=_sis,
    ),
    Family("strong seasons", "I", _SEASONAL_SIR, _strong),
    Family("strong vaccination", "I", _SIR, _strong, scheduled=MEMBERS),
    Family("barely damped", "I", _SEASONAL_SIR, _barely_damped),
)
