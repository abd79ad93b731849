"""A periodic schedule for a population in which extinction is common.

The action is no guide there, so simulated mean times rank a few candidates: the constant rate, and
one dose in each period. The theory chooses each dose's date. While they are few, the infected
wander by a variance that grows as the integral of dt/I, so it proposes the date at which the
endemic orbit has the greatest mean of 1/I. The budget is kept on that orbit, as for the action.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._attractors.states import dose_rates, free_orbit
from .._control.journal import Progress
from .._control.task import Task
from .._errors import InputError, SolveError
from .._finite.process import make_process
from .._finite.sampling import rough_rate, solve_by_sampling
from .._finite.work import Estimate
from .._model.drive import make_drive
from .._model.schedule import Schedule
from .._status import Status
from .judges import Contender, Score, verdict
from .limits import Paces, over_scenarios, periods_of, slots_for
from .plan import Plan, spending, tie_warning
from .slots import Point

PRECISION = 0.15
"""Of the winner's mean time, and the tolerance of the gap."""
_DATES, _SHORTLIST = 4, 4


class _Orbits(NamedTuple):
    """The mean field under a schedule, in all scenarios."""

    spent: float
    keeps_limits: bool
    scarcity: float
    """The logarithm of the mean of 1/I."""
    dose_rates: np.ndarray
    mean_rates: np.ndarray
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
            self._report("ranking", 0.3 + 0.4 * index / len(candidates), candidate.point)
            scores[candidate] = self._score(self._rates(candidate.schedule, rough=True))
        winner, tied, gap = verdict(scores)
        self._report("checking", 0.7, winner.point)
        fresh = self._rates(winner.schedule, rough=False)
        score, orbits = self._score(fresh), self._orbits(winner.schedule)
        time = math.exp(score.value)
        # Ranking runs share a bias, so they give the rivals' times as ratios to the winner's.
        untreated = self._score(self._rates(Schedule(), rough=True))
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
            **spending(task.model, orbits.dose_rates, orbits.mean_rates),
        )

    def _propose(self) -> tuple[Contender | None, list[Contender]]:
        """The even spread, and for each period and control the best single dose, best first."""
        task, periods, singles, even = self.task, periods_of(self.task), [], None
        state, season = self._orbits(Schedule()).states[0], task.model.season
        for index, period in enumerate(periods):
            slots = slots_for(task, Paces(task.scenarios[0], state, period), period, 1)
            self._report("proposing", 0.3 * index / len(periods), slots.even())
            even = even or self._candidate(slots.even())
            # Without seasons or blackouts, all dates are alike.
            span = period if any(task.windows) else min(float(season or 0.0), period)
            for control in range(len(slots.rooms)):
                dates = np.unique(span * np.arange(_DATES) / _DATES)
                points = [slots.single(date, [control]) for date in dates]
                best = max(points, key=lambda point: self._orbits(point.schedule()).scarcity)
                singles += filter(None, [self._candidate(best)])
        return even, sorted(singles, key=lambda candidate: candidate.promise)

    def _candidate(self, point: Point) -> Contender | None:
        point = point.tidied().fitted(lambda point: self._orbits(point.schedule()).spent)
        orbits = self._orbits(point.schedule())
        allowed = orbits.keeps_limits and orbits.spent <= 1
        return Contender(point, -orbits.scarcity) if allowed else None

    def _orbits(self, schedule: Schedule) -> _Orbits:
        key = repr(schedule.to_dict())
        if key not in self._known:
            try:
                self._known[key] = self._survey(schedule)
            except SolveError:
                if not schedule._varies:
                    raise
                self._known[key] = _Orbits(math.inf, False, -math.inf, np.zeros(0), np.zeros(0), [])
        return self._known[key]

    def _survey(self, schedule: Schedule) -> _Orbits:
        task, budget, costs = self.task, self.task.budget, np.array(self.task.model._costs)
        doses, states, scarcity, keeps = [], [], [], True
        for attractors in task.surveys(schedule, thorough=False):
            if (orbit := attractors.attractor or free_orbit(attractors)) is None:
                raise SolveError("the mean field does not settle", "no_periodic_attractor")
            system = orbit.system
            x = system.expand(system.to_x(orbit.z[: system.size]))
            for species, bound in task.groups.values():
                keeps &= x[np.isin(task.model.species, species)].sum(axis=0).max() <= bound
            inverse = np.trapezoid(1 / (orbit.prevalence + 1e-100), orbit.t) / np.ptp(orbit.t)
            doses.append(np.nan_to_num(dose_rates(orbit)))
            states.append(x.mean(axis=1))
            scarcity.append(np.log(inverse))
        doses, means = np.max(doses, axis=0), make_drive(task.model, schedule).mean()
        used = doses @ costs, doses @ costs * float(schedule.period or 0.0), means @ costs
        allowed = zip(used, (budget.dose_rate, budget.max_stock, budget.mean_rate), strict=True)
        spent = max(use / max(limit, 1e-100) for use, limit in allowed if limit is not None)
        return _Orbits(spent, keeps, over_scenarios(task, np.array(scarcity)), doses, means, states)

    def _rates(self, schedule: Schedule, *, rough: bool) -> list[Estimate]:
        """The extinction rate in each scenario. All rough runs share a seed and a length."""
        states, longest = self._orbits(schedule).states, periods_of(self.task)[-1]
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

    def _report(self, stage: str, done: float, point: Point) -> None:
        if self.callback is not None:
            self.callback(Progress(stage, done, math.nan, lambda: point))  # pyright: ignore[reportArgumentType]
