"""The points of the strong-vaccination maps: the optimum beside its rivals."""

import contextlib
import functools
from fractions import Fraction

import numpy as np
import scipy.optimize
from models import SEASONAL_SVIR, SVIR, TREATED_SIS

import jaxvax
from jaxvax import Budget, Campaign, Model, Pulse, Schedule, SolveError

_DISEASE = ["S + I -> 2 I ; beta*S*I/N", "I -> ; (mu + gamma)*I", "S -> ; mu*S"]
_PAPER = {"N": 100_000, "mu": 1, "gamma": 50, "beta": 80}

SEIR = Model(
    [
        "-> S ; mu*N",
        "S -> ; mu*S",
        "S + I -> E + I ; beta*S*I/N",
        "E -> I ; sigma*E",
        "E -> ; mu*E",
        "I -> ; (mu + gamma)*I",
        "S -> V ; u*S",
    ],
    infected=["E", "I"],
    controls="u",
    parameters={"N": 100_000, "mu": 1, "sigma": 30, "gamma": 20, "beta": 60},
)
MODELS = {
    "SVIR": SVIR,
    "SIS, treatment": TREATED_SIS,
    "SEIR": SEIR,
    "newborns": Model(
        ["-> S ; (mu - u)*N", *_DISEASE], infected="I", controls="u", parameters=_PAPER
    ),
    "waning vaccine": Model(
        ["-> S ; mu*N", *_DISEASE, "S -> V ; u*S", "V -> S ; waning*V", "V -> ; mu*V"],
        infected="I",
        controls="u",
        parameters={**_PAPER, "waning": 2},
    ),
    "seasonal SVIR": SEASONAL_SVIR,
    # In years: R0 = 17, 8 days latent, 5 days infectious, and a lifetime of 50 years.
    "measles": SEIR.with_parameters(N=5e6, mu=1 / 50, sigma=365 / 8, gamma=365 / 5, beta=1241.88),
}
WITHOUT_PULSES = ("newborns",)
LONG_PATHS = ("measles",)
"""A full search takes minutes for these, so only the points that are solved afresh get one."""
TOLERANCE, DOUBLED_TOLERANCE = 1e-4, 1e-3
"""On the gap. The second holds past a period doubling, where a step is far dearer."""
PARTS = 24
"""Of the period, in a stored certificate."""


@functools.cache
def eradicating(name, kind):
    """The budget at which a constant rate eradicates, to a thousandth."""
    best = jaxvax.optimize(MODELS[name], Budget(period=1.0, mean_rate=50.0), brief=True)
    assert best.status == "eradicated"
    return getattr(best, kind)


@functools.cache
def linear_theory(name):
    return jaxvax.response(MODELS[name], 1.0)


def linear_prediction(name, kind, period, amount, unvaccinated):
    """The action under the best weak schedule of this budget, to first order."""
    theory = linear_theory(name)
    schedule = theory.schedule(1e-6, period=period)
    if not schedule.pulses:
        return unvaccinated + theory.change(theory.schedule(amount, period=period))
    spent = 1e-6 if kind == "dose_rate" else float(schedule.pulses[0].strength) / period
    return unvaccinated + theory.change(schedule) * amount / spent


def outline(schedule, bins=2000):
    """The shortest share of the period that holds 90% of u, and the number of separate lumps."""
    table, mass = schedule.to_dict(), np.zeros(bins)
    period, edges = table["period"], np.linspace(0, table["period"], bins + 1)
    mass += table.get("rate", 0.0) * period / bins
    for pulse in table["pulses"]:
        mass[int(pulse["at"] / period * bins) % bins] += pulse["strength"]
    for campaign in table["campaigns"]:
        for start in (campaign["start"], campaign["start"] - period):
            mass += campaign["rate"] * np.diff(np.clip(edges - start, 0, campaign["length"]))
    if not mass.any():
        return 0.0, 0
    total = np.append(0.0, np.cumsum(np.tile(mass, 2))) / mass.sum()
    width = (np.searchsorted(total, total[:bins] + 0.9) - np.arange(bins)).min() - 1
    # Parts that are closer than a fiftieth of the period count as one campaign.
    near = sum(np.roll(mass, shift) for shift in range(bins // 50)) > 1e-4 * mass.sum()
    return width / bins, max(int((near & ~np.roll(near, 1)).sum()), 1)


def schedule_from(table):
    """The inverse of `Schedule.to_dict`."""
    pulses = [Pulse(**pulse) for pulse in table["pulses"]]
    campaigns = [Campaign(**campaign) for campaign in table["campaigns"]]
    return Schedule(table["period"], pulses=pulses, campaigns=campaigns, rate=table.get("rate"))


def spending(model, kind, amount, shape):
    """The schedule `shape(rate)` at the rate that spends the amount."""

    def excess(rate):
        return getattr(jaxvax.barrier(model, shape(float(rate))), kind) / amount - 1

    if kind == "mean_rate":
        return shape(amount)
    return shape(float(scipy.optimize.newton(excess, amount, x1=1.2 * amount, tol=1e-9 * amount)))


@functools.cache
def constant_action(name, kind, amount):
    """The action under the constant rate that spends the amount."""
    schedule = spending(MODELS[name], kind, amount, lambda rate: Schedule(rate=rate))
    return float(jaxvax.barrier(MODELS[name], schedule).action)


def shortfall(certificate):
    """The least (level - gain)/level in each part of the period: 0 where an optimum acts."""
    # Where the budget is not all spent it has no price, and the gain's own size is the measure.
    level, t, gain = certificate.level, certificate.t, certificate.gain[0]
    net = (level - gain) / (level or abs(gain).max())
    part = np.minimum(t / (t[-1] + t[0]) * PARTS, PARTS - 1).astype(int)
    return [net[part == index].min() for index in range(PARTS)]


class Column:
    """One period, from weak to strong vaccination. Each optimum starts from the one before."""

    def __init__(self, name, kind, period):
        self.name, self.kind, self.period, self.model = name, kind, period, MODELS[name]
        self.guess, self.tolerance = None, TOLERANCE

    def optimum(self, budget):
        """The best from the guess, or from a flat start; or from three starts, if that fails."""
        try:
            return self.optimize(budget, starts=int(not self.guess), guess=self.guess, brief=True)
        except SolveError:
            return self.optimize(budget, starts=3, brief=True)

    def afresh(self, budget, best):
        """The optimum after a full search and, where paths are short, a flat and a random start."""
        starts = 0 if self.name in LONG_PATHS else 2
        return self.optimize(budget, starts=starts, guess=best, brief=True, full_search=True)

    def optimize(self, budget, **options):
        options.setdefault("full_search", self.name not in LONG_PATHS)
        return jaxvax.optimize(self.model, budget, tolerance=self.tolerance, **options)

    def beside_a_pulse(self, budget, best):
        """The optimum, which a better pulse may overturn; and the best single pulse's action."""
        schedule = best.schedule.to_dict()
        if self.name in WITHOUT_PULSES:
            return best, None
        if len(schedule["pulses"]) == 1 and not schedule["campaigns"] and "rate" not in schedule:
            return best, best.action
        if self.kind == "mean_rate" and self.model.season is None:
            pulse = Schedule(self.period, pulses=[Pulse(0.0, budget.mean_rate * self.period)])
            action = float(jaxvax.barrier(self.model, pulse).action)
            if action > best.action * (1 - 1e-7):
                return best, action
        best = self.optimize(budget, starts=0, guess=best)
        return best, best.pulse_action

    def cycles(self, schedule):
        """The endemic orbit's period, over the one that the schedule and the seasons share."""
        ratio = Fraction(self.period / (self.model.season or self.period)).limit_denominator(12)
        shared = self.period * ratio.denominator
        return round((jaxvax.states(self.model, schedule).period or shared) / shared)

    def solve(self, strength, afresh):
        """A row of the table. `strength` is the budget over the one that eradicates."""
        name, kind, period = self.name, self.kind, self.period
        amount = strength * eradicating(name, kind)
        row = {"model": name, "budget": kind, "period": period, "strength": strength}
        budget, pulse = Budget(period=period, **{kind: amount}), None
        try:
            near = self.optimum(budget)
            best = self.afresh(budget, near) if afresh else near
        except SolveError as error:
            return row | {"amount": amount, "status": error.status}
        constant = constant_action(name, kind, amount)
        with contextlib.suppress(SolveError):
            best, pulse = self.beside_a_pulse(budget, best)
            if constant < best.action * (1 - 1e-7):
                best = self.optimize(budget, starts=0, guess=best)
        self.guess, (width, campaigns) = best, outline(best.schedule)
        return row | {
            "amount": amount,
            "status": best.status.name,
            "action": best.action,
            "error": best.error,
            "gap": best.gap,
            "upper_bound": any("upper bound" in warning for warning in best.warnings),
            "pulse": pulse,
            "constant": constant,
            "unvaccinated": best.unvaccinated,
            "linear": linear_prediction(name, kind, period, amount, best.unvaccinated),
            "width": width,
            "campaigns": campaigns,
            "cycles": self.cycles(best.schedule),
            "from_neighbour": near.action if afresh else None,
            "schedule": best.schedule.to_dict(),
            "certificate": best.certificate and shortfall(best.certificate),
        }


def solve_column(cached, name, kind, period, strengths, afresh):
    """The rows of one period. The strengths in `afresh` are also solved afresh."""
    column, solved = Column(name, kind, period), []

    @cached
    def point(name, kind, period, strength):
        solved.append(strength)
        return column.solve(strength, strength in afresh)

    for strength in strengths:
        row = point(name, kind, period, strength)
        column.tolerance = DOUBLED_TOLERANCE if row.get("cycles", 1) > 1 else TOLERANCE
        if strength not in solved and row.get("action"):
            column.guess = schedule_from(row["schedule"])
        yield row
