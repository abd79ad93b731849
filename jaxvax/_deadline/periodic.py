"""A periodic schedule for a population in which extinction is common.

The action is no guide there, so simulated mean times rank a few candidates: the constant rate, and
one dose in each period. The theory chooses each dose's date. While they are few, the infected
wander by a variance that grows as the integral of dt/I, so it proposes the date at which the
endemic orbit has the greatest mean of 1/I. The budget is kept on that orbit, as for the action.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._attractors.states import free_orbit
from .._control.audit import Audit, audit, on_budget
from .._control.journal import Progress
from .._control.shapes import Draft, Shape
from .._control.task import Task
from .._errors import InputError, SolveError
from .._finite.process import make_process
from .._finite.sampling import rough_rate, solve_by_sampling
from .._finite.work import Estimate
from .._model.drive import make_drive
from .._status import Status
from .judges import Contender, Score, verdict
from .plan import Plan, spending, tie_warning
from .starts import single
from .task import over_scenarios, periods_of

PRECISION = 0.15
"""Of the winner's mean time, and the tolerance of the gap."""
_DATES, _SHORTLIST = 4, 4
_STRONGEST = 50.0
"""A dose is at most so many times its first estimate, since few may be left to take it."""


class _Orbits(NamedTuple):
    """The mean field under a schedule, in all scenarios."""

    audit: Audit
    scarcity: float
    """The logarithm of the mean of 1/I."""
    states: list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class PeriodicSearch:
    """One call's settings."""

    task: Task
    seed: int
    callback: Callable[[Progress], Any] | None
    _known: dict[str, _Orbits] = dataclasses.field(default_factory=dict)

    def run(self) -> Plan:
        """Propose, rank, and measure the winner afresh."""
        task = self.task
        if task.constraints or task.objective or task.family or task.budget.target_action:
            raise InputError(
                "without a deadline, simulation ranks schedules by their mean time alone. For "
                "constraints, an objective, a family or target_action use the method 'asymptotic'"
            )
        even, others = self._propose()
        candidates = [*filter(None, [even]), *others][: 1 + _SHORTLIST]
        if not candidates:
            raise InputError(
                "no single dose and no constant rate on this budget has an endemic orbit that "
                "keeps the limits. Ease them, or use the method 'asymptotic'"
            )
        scores = {}
        for index, candidate in enumerate(candidates):
            self._report("ranking", 0.3 + 0.4 * index / len(candidates), candidate.shape)
            scores[candidate] = self._score(self._rates(candidate.shape, rough=True))
        winner, tied, gap = verdict(scores)
        self._report("checking", 0.7, winner.shape)
        fresh = self._rates(winner.shape, rough=False)
        score, orbits = self._score(fresh), self._orbits(winner.shape)
        time = math.exp(score.value)
        # Ranking runs share a bias, so they give the rivals' times as ratios to the winner's.
        untreated = self._score(self._rates(task.empty, rough=True))
        ratios = {"unvaccinated": untreated, "even": scores.get(even) if even else None}
        rivals = {k: s and score.value + s.value - scores[winner].value for k, s in ratios.items()}
        warnings = (
            "Extinction is too common here for the action to be a guide, so simulation ranked "
            f"{len(candidates)} simple schedules by their mean time. The method 'asymptotic' "
            "finds the least action all the same.",
            *tie_warning(len(tied)),
            *fresh[0].warnings,
        )
        return Plan(
            status=Status.converged if gap <= PRECISION else Status.stalled,
            schedule=winner.schedule,
            method="simulate",
            mean_time=time,
            error=time * score.error,
            gap=gap,
            log_rivals=rivals,
            tied=tuple(candidate.schedule for candidate in tied),
            scenarios=tuple(1 / estimate.rate for estimate in fresh),
            warnings=warnings,
            **spending(
                task.model,
                np.nan_to_num(orbits.audit.doses),
                make_drive(task.model, winner.schedule).mean(),
            ),
        )

    def _propose(self) -> tuple[Contender | None, list[Contender]]:
        """The even spread, and for each period and control the best single dose, best first."""
        task, periods, singles, even = self.task, periods_of(self.task), [], None
        for index, period in enumerate(periods):
            flat = task.flat(period, (period, period))
            self._report("proposing", 0.3 * index / len(periods), flat)
            even = even or self._candidate(flat.scaled)
            # Without seasons or blackouts, all dates are alike.
            span = period if any(task.windows) else min(float(task.model.season or 0.0), period)
            for control in range(len(flat.admissible_sets)):
                dates = np.unique(span * np.arange(_DATES) / _DATES)
                doses = [functools.partial(single, flat, t, [control], np.inf) for t in dates]
                best = max(doses, key=self._scarcity)
                singles += filter(None, [self._candidate(best)])
        return even, sorted(singles, key=lambda candidate: candidate.promise)

    def _scarcity(self, scaled: Callable[[float], Draft]) -> float:
        with contextlib.suppress(SolveError):
            return self._orbits(scaled(1.0)).scarcity
        return -math.inf

    def _candidate(self, scaled: Callable[[float], Draft]) -> Contender | None:
        """The one of a series of drafts that spends the budget, if it keeps the limits."""
        with contextlib.suppress(SolveError):
            draft = on_budget(
                lambda f: (d := scaled(f), self._orbits(d).audit.share), 1e-7, _STRONGEST
            )
            orbits, most = self._orbits(draft), self.task.budget.max_campaigns
            if orbits.audit.holds and (most is None or draft.pieces <= most):
                return Contender(draft, -orbits.scarcity)
        return None

    def _orbits(self, shape: Shape) -> _Orbits:
        key = repr(shape.schedule().to_dict())
        if key not in self._known:
            self._known[key] = self._survey(shape)
        return self._known[key]

    def _survey(self, shape: Shape) -> _Orbits:
        task, states, scarcity = self.task, [], []
        surveys = task.surveys(shape.schedule(), thorough=False)
        for attractors in surveys:
            if (orbit := attractors.attractor or free_orbit(attractors)) is None:
                raise SolveError("the mean field does not settle", "no_periodic_attractor")
            system = orbit.system
            inverse = np.trapezoid(1 / (orbit.prevalence + 1e-100), orbit.t) / np.ptp(orbit.t)
            states.append(system.expand(system.to_x(orbit.z[: system.size])).mean(axis=1))
            scarcity.append(np.log(inverse))
        return _Orbits(
            audit(task, shape, surveys), over_scenarios(task, np.array(scarcity)), states
        )

    def _rates(self, shape: Shape, *, rough: bool) -> list[Estimate]:
        """The extinction rate in each scenario. All rough runs share a seed and a length."""
        schedule, states, longest = (
            shape.schedule(),
            self._orbits(shape).states,
            periods_of(self.task)[-1],
        )
        pairs = zip(self.task.scenarios, states, strict=True)
        processes = [make_process(model, schedule, None, state) for model, state in pairs]
        if rough:
            return [rough_rate(process, longest, self.seed + 1) for process in processes]
        return [solve_by_sampling(p, "simulate", PRECISION, self.seed, 1.0) for p in processes]

    def _score(self, estimates: list[Estimate]) -> Score:
        """ln(mean time) over the scenarios."""
        logs = np.array([estimate.log_time for estimate in estimates])
        error = float(np.mean([estimate.relative_error for estimate in estimates]))
        if self.task.worst_case or self.task.quantile is not None:
            return Score(-float(over_scenarios(self.task, -logs)), error)
        return Score(float(over_scenarios(self.task, logs)), error)

    def _report(self, stage: str, done: float, shape: Shape) -> None:
        if self.callback is not None:
            self.callback(Progress(stage, done, math.nan, lambda: shape))
