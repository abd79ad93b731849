"""Models that several test files use. Each is one network, so its tests share compilations."""

from pathlib import Path

import numpy as np

from jaxvax import Model, load

EXAMPLES = Path(__file__).parents[1] / "examples"
CASES = Path(__file__).parent / "fixtures" / "cases"


def fractions(reactions, infected="I", **options):
    """A model whose rates are w(x). Keywords that `Model` does not know are parameters."""
    keys = {"controls", "season", "breaks", "initial", "doses", "tables"} & options.keys()
    known = {key: options.pop(key) for key in keys}
    lines = [line for line in reactions.splitlines() if line.strip()]
    parameters = {"N": 1e8, **options}
    return Model(
        lines, infected=infected.split(), parameters=parameters, units="fractions", **known
    )


_SVIR = """
    -> S ; mu
    S -> ; mu*S
    S + I -> 2 I ; beta*S*I
    I -> ; (mu + gamma)*I
    S -> V ; u*S
    V -> ; mu*V
"""


def svir(mu=1, gamma=50, beta=80):
    return fractions(_SVIR, controls=["u"], mu=mu, gamma=gamma, beta=beta)


def seasonal(e, mu=1, gamma=50, beta=80, year=1, shift=0, initial=None):
    text = _SVIR.replace("beta", "beta*(1 + e*cos(2*pi*(t/year - shift)))")
    values = {"mu": mu, "gamma": gamma, "beta": beta, "e": e, "year": year, "shift": shift}
    return fractions(text, controls=["u"], season="year", initial=initial, **values)


def seir(mu=1, sigma=30, gamma=20, beta=60):
    text = """
        -> S ; mu
        S -> ; mu*S
        S + I -> E + I ; beta*S*I
        E -> I ; sigma*E
        E -> ; mu*E
        I -> ; (mu + gamma)*I
    """
    return fractions(text, "E I", mu=mu, sigma=sigma, gamma=gamma, beta=beta)


def sis(R, gamma=1):
    """Closed, with treatment at `u` and less contact by `v`."""
    text = "S + I -> 2 I ; (R - v)*S*I \n I -> S ; (gamma + u)*I"
    return fractions(text, controls=["u", "v"], R=R, gamma=gamma)


def sis_action(R):
    return np.log(R) - 1 + 1 / R


def one_step(births, deaths, initial=None):
    """Rates per head that are polynomials in I, with coefficients from the constant up."""
    text = """
        -> I ; I*(b0 + b1*I + b2*I^2 + b3*I^3)
        I -> ; I*(d0 + d1*I + d2*I^2 + d3*I^3)
    """
    values = {
        f"{letter}{power}": (*given, 0, 0, 0)[power]
        for letter, given in (("b", births), ("d", deaths))
        for power in range(4)
    }
    return fractions(text, initial=initial, **values)


def case(name, *overrides):
    """The model and the schedule of a study in `fixtures/cases`."""
    study = load(CASES / f"{name}.toml", overrides)
    return study.model, study.schedule
