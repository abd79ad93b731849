"""A path integrated again from each node to the next, by SciPy.

It shares no code with jaxvax: it reads a family's reactions and schedule itself, and takes the
slopes of H by complex steps. If the pieces join, the population can take the path, and its action
is the sum of theirs.
"""

from typing import NamedTuple

import numpy as np
import scipy.integrate
from master import reactions

_STEP = 1e-20
_FUNCTIONS = {name: getattr(np, name) for name in ("cos", "pi", "where", "mod")}


class Pieces(NamedTuple):
    action: float
    misses: float
    """The action that it takes, to first order, to close the gaps in x."""
    jumps: float
    """The largest gap in the momentum along a reaction, over the largest such momentum."""


def integrate(case, species, t, x, p):
    """From the nodes of a path. A pulse is taken whole, however many nodes it has."""
    ends = np.r_[True, (t[:-2] < t[1:-1]) | (t[1:-1] < t[2:]), True]
    t, x, p = t[ends], np.nan_to_num(x[ends].T), p[ends].T
    change, rates = reactions(case, species)
    n, h = len(species), np.diff(t)

    def propensities(x, now):
        """h w(x, t, u), which is affine in u."""
        scope = {**_FUNCTIONS, **case.values, **dict(zip(species, x, strict=True))}
        scope |= {"t": now, "shift": 0.0}
        idle, unit = (np.array([eval(w, scope | {"u": u}) + 0 * h for w in rates]) for u in (0, 1))
        return h * idle + _dose(case, now, h) * (unit - idle)

    def field(tau, state):
        (x, p), now = np.split(state[: -len(h)].reshape(2 * n, -1), 2), t[:-1] + h * _inside(tau)
        w, exponent = propensities(x, now), change @ p
        steps = _STEP * (abs(x) + 1e-280)
        slopes = [
            (propensities(x + 1j * steps * one[:, None], now).imag * np.expm1(exponent)).sum(axis=0)
            for one in np.eye(n)
        ]
        cost = (w * (exponent * np.exp(exponent) - np.expm1(exponent))).sum(axis=0)
        return np.vstack(
            [change.T @ (w * np.exp(exponent)), -np.array(slopes) / steps, cost]
        ).ravel()

    start = np.vstack([x[:, :-1], p[:, :-1], 0 * h])
    sizes = [abs(x[:, :-1]) + abs(x[:, 1:]) + 1e-250, np.full((n + 1, len(h)), abs(p).max())]
    tolerances = {"rtol": 1e-10, "atol": 1e-11 * np.vstack(sizes).ravel()}
    run = scipy.integrate.solve_ivp(field, (0, 1), start.ravel(), "DOP853", [1], **tolerances)
    end = run.y.reshape(start.shape)
    misses = (p[:, 1:] * (x[:, 1:] - end[:n])).sum(axis=0)
    jumps = abs(change @ (p[:, 1:] - end[n:-1])).max() / abs(change @ p).max()
    return Pieces(end[-1].sum() + misses.sum(), abs(misses).sum(), jumps)


def _inside(tau):
    """A rate may jump at a node."""
    return np.clip(tau, 1e-8, 1 - 1e-8)


def _dose(case, t, h):
    """h u(t), or the pulse's strength."""
    if case.kind is None:
        return 0.0
    period, dose = case.values["T"], case.values["dose"]
    since = (t / period - 0.3) % 1
    if case.kind == "pulse":
        return dose * ((h == 0) & (np.minimum(since, 1 - since) < 1e-9))
    shape = 4 * (since < 0.25) if case.kind == "campaign" else 1 + np.cos(2 * np.pi * t / period)
    return h * dose / period * shape
