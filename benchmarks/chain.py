"""A plain master equation over every reachable state of a small population.

It shares no code with jaxvax, and leaves out no species. Rates are evaluated by Python in exact
fractions, so a comparison of whole counts cannot be rounded. Each rate is a function of the counts
times a function of time, whose jumps are given.
"""

import collections
import itertools
import re
from fractions import Fraction

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.csgraph

FUNCTIONS = {"min": min, "max": max, "abs": abs, "where": lambda c, a, b: a if c else b}
IN_TIME = FUNCTIONS | {"mod": lambda a, b: a % b, "exp": np.exp}


class Chain:
    """`reactions` are (equation, rate in the counts, factor in t), each as text.

    With `number=float` the rates are rounded as a Python function's own arithmetic is.
    """

    def __init__(self, reactions, initial, size, number=Fraction):
        self.factors = [compile(factor.replace("^", "**"), "", "eval") for *_, factor in reactions]
        rates = [compile(_exact(rate), "", "eval") for _, rate, _ in reactions]
        changes = [_change(equation) for equation, *_ in reactions]
        names = sorted({*initial, *itertools.chain(*changes)})
        states = [tuple(initial.get(name, 0) for name in names)]
        numbers, jumps = {states[0]: 0}, [[] for _ in reactions]
        for source, state in enumerate(states):
            counts = dict(zip(names, map(number, state), strict=True))
            scope = FUNCTIONS | counts | {"N": number(size), "F": number}
            for change, rate, own in zip(changes, rates, jumps, strict=True) if counts["I"] else ():
                after = tuple(n + change[name] for n, name in zip(state, names, strict=True))
                if min(after) >= 0 and (value := eval(rate, scope)) > 0:
                    if after not in numbers:
                        numbers[after] = len(states)
                        states.append(after)
                    own += [(value, numbers[after], source), (-value, source, source)]
        self.extinct = np.array([state[names.index("I")] == 0 for state in states])
        self.parts = [_matrix(own, len(states)) for own in jumps]

    def chance(self, deadline, marks):
        """That no infected are left. No factor jumps or has a narrow peak between two marks."""
        p = np.eye(1, len(self.extinct))[0]
        for start, end in itertools.pairwise(
            np.unique(np.clip([0, *marks, deadline], 0, deadline))
        ):
            inner = start + 1e-9 * (end - start), end - 1e-9 * (end - start)

            def slope(t, p, inner=inner):
                weights = (eval(f, IN_TIME | {"t": np.clip(t, *inner)}) for f in self.factors)
                return sum(w * (part @ p) for w, part in zip(weights, self.parts, strict=True))

            run = scipy.integrate.solve_ivp(slope, (start, end), p, "DOP853", rtol=1e-9, atol=1e-15)
            p = run.y[:, -1]
        return p[self.extinct].sum()

    def lifetime(self):
        """The inverse of the long-run rate of extinction, for constant rates."""
        alive = ~self.extinct
        matrix = sum(self.parts)[alive][:, alive]
        # Nearly equal eigenvalues of classes that lead to one another would be lost in rounding.
        labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")[1]
        blocks = (matrix[labels == each][:, labels == each].toarray() for each in set(labels))
        return -1 / max(np.linalg.eigvals(block).real.max() for block in blocks)


def _exact(text):
    return re.sub(r"[\d.]+", lambda number: f"F('{number[0]}')", text).replace("^", "**")


def _change(equation):
    change = collections.Counter()
    for sign, side in zip((-1, 1), equation.split("->"), strict=True):
        for *count, name in (term.split() for term in side.split("+") if term.strip()):
            change[name] += sign * int(count[0] if count else 1)
    return change


def _matrix(entries, size):
    values, rows, columns = np.array(entries, float).reshape(-1, 3).T
    return scipy.sparse.csr_array((values, (rows.astype(int), columns.astype(int))), (size, size))
