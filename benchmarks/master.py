"""The mean time to extinction of one or two species, from the master equation alone.

It shares no code with jaxvax: it reads a family's reactions itself, and uses SciPy's sparse LU.
Times past 1e10 would be lost in rounding, so the chain is first reduced to a coarse grid of its
states, which are never long in coming. Those are then eliminated without a subtraction (Grassmann,
Taksar and Heyman, 1985).
"""

import collections

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

MOST_STATES = 250_000
_COARSE = 7
_MARGIN = 5
"""The lattice goes so many Poisson deviations past the family's box."""


def lattice(case, size):
    """How many counts of each species are kept."""
    box = np.array(list(case.family.box(**case.values).values())) * size
    return (box + _MARGIN * np.sqrt(box) + 3).astype(int)


def largest_size(case, size):
    """The largest population up to `size` whose lattice fits; 0 if the family has no lattice."""
    while case.family.box and lattice(case, size).prod() > MOST_STATES:
        size *= 0.95
    return round(size) if case.family.box else 0


def log_mean_time(case, size, endemic):
    """The logarithm of the inverse of the long-run extinction rate.

    If that is set by states that are all but never reached, the mean time from the `endemic`
    fractions is shorter, and is given instead.
    """
    shape = lattice(case, size)
    counts = np.indices(shape).reshape(len(shape), -1)
    jumps, names = _jumps(case, size, counts, shape), list(case.family.box(**case.values))
    alive = counts[np.isin(names, case.family.infected.split())].any(axis=0)
    coarse = (counts % (shape[:, None] // _COARSE + 1) == 0).all(axis=0) & alive
    start = np.ravel_multi_index([round(endemic[name] * size) for name in names], shape)
    coarse[start] = True
    fine, loss = alive & ~coarse, jumps @ ~alive
    within = scipy.sparse.diags_array(jumps.sum(axis=1)[fine]) - jumps[fine][:, fine]
    factors = scipy.sparse.linalg.splu(within.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def outcomes(rows):
        """The rates to each coarse state and to extinction, and the passing of time."""
        return np.column_stack([jumps[rows][:, coarse].toarray(), loss[rows], np.ones(rows.sum())])

    table = outcomes(coarse) + jumps[coarse][:, fine] @ factors.solve(outcomes(fine))
    count = len(table)
    table = np.column_stack([table[:, :-1], np.diag(table[:, -1])])
    for state, row in enumerate(table):
        row[state] = 0.0
        row /= row[: count + 1].sum()
        table += np.outer(table[:, state], row)
        table[:, state] = 0.0
    # What is left is the time spent about each coarse state, from each.
    times = table[:, count + 1 :]
    return float(
        np.log(min(abs(np.linalg.eigvals(times)).max(), times[coarse[:start].sum()].sum()))
    )


def reactions(case, names):
    """Each reaction's change of the named species, and its rate as Python."""
    changes, rates = [], []
    for line in case.family.reactions.strip().splitlines():
        equation, rate = line.split(";")
        lost, gained = map(_side, equation.split("->"))
        changes.append([gained[name] - lost[name] for name in names])
        rates.append(rate.strip().replace("^", "**"))
    return np.array(changes), rates


def _jumps(case, size, counts, shape):
    """The rates from each state of the lattice to each other one."""
    names = list(case.family.box(**case.values))
    scope = {"u": 0.0, **case.values, **dict(zip(names, counts / size, strict=True))}
    total = scipy.sparse.csr_array((counts.shape[1],) * 2)
    for change, rate in zip(*reactions(case, names), strict=True):
        target = counts + change[:, None]
        rates = size * eval(rate, {}, scope) + 0 * counts[0]
        inside = np.flatnonzero(((target >= 0) & (target < shape[:, None])).all(axis=0))
        where = inside, np.ravel_multi_index(target[:, inside], shape)
        total += scipy.sparse.csr_array((np.maximum(rates[inside], 0), where), total.shape)
    return total


def _side(text):
    terms = (["1", *term.split()] for term in text.split("+") if term.strip())
    return collections.Counter({term[-1]: int(term[-2]) for term in terms})
