"""Ranking candidate schedules by their chance of extinction by the deadline."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._control.shapes import Shape
from .._errors import InputError, SolveError
from .._finite.ensemble import GROUPS
from .._finite.passage import BATCH, allowed_error, batch_steps, extinction_times, start_simulator
from .._finite.process import Process, process_until
from .._model.schedule import Schedule
from .._model.window import drive_until
from .chance import Meter
from .probability import PRECISION, QUICK, Methods
from .task import DeadlineTask, over_scenarios

_MASTER_PRECISION, _MASTER_SHARE = 2e-4, 0.05
_MASTER_SCENARIOS = 4
_COUNTABLE = 0.02
"""A smaller chance takes too many runs to rank by counting."""
_THEORY_HOLDS = 0.3
"""The greatest relative error of the asymptotic chance at which it ranks."""
_RUNS, _MOST_BATCHES = BATCH // 4, 24
_RACE_STEPS = 8e8
"""No further batch begins once a race has taken about so many simulation steps."""


@dataclasses.dataclass(eq=False)
class Contender:
    """A schedule that keeps every limit."""

    shape: Shape
    promise: float
    """The objective by the branching process."""
    gap: float = math.inf
    """In the asymptotic chance, if it was improved by that."""

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The shape's schedule."""
        return self.shape.schedule()


class Score(NamedTuple):
    """A candidate's -ln(chance), or the user's objective."""

    value: float
    error: float
    deviations: np.ndarray | None = None
    """With common random numbers, the parts of `error` that come from each group of runs."""

    def error_from(self, other: "Score") -> float:
        """The error of the difference."""
        if self.deviations is None or other.deviations is None:
            return math.hypot(self.error, other.error)
        return float(np.linalg.norm(self.deviations - other.deviations))


Scores = dict[Contender, Score]


@dataclasses.dataclass(frozen=True)
class Judge:
    """Scores candidates for one task."""

    meter: Meter
    seed: int
    report: Callable[[float], None]
    """Is told the share of a ranking that is done."""

    @property
    def task(self) -> DeadlineTask:
        """The task."""
        return self.meter.task

    def choose(self, method: str, first: Contender) -> tuple[str, bool]:
        """The method that suits a promising candidate, and whether runs can simply be counted."""
        task, schedule = self.task, first.schedule
        if method == "auto" and len(task.scenarios) <= _MASTER_SCENARIOS:
            with contextlib.suppress(InputError, SolveError):
                self._methods(0, schedule).master(_MASTER_SHARE)
                return "master", False
        if method in ("master", "asymptotic"):
            return method, False
        steps = self.steps(first) * len(task.scenarios) ** 0.5

        def is_countable() -> bool:
            deaths = self._deaths([first], 0, self._dates([first]))[first]
            return over_scenarios(task, _logs(deaths.sum(axis=1), _RUNS)) > math.log(_COUNTABLE)

        quick = method == "simulate" or steps <= QUICK
        if quick and is_countable():
            return "simulate", True
        if method == "auto":
            paths = Methods(self._process(0, schedule), schedule).paths
            # Far out, an error in the prefactor hardly moves the choice of a schedule.
            if paths and paths.error <= _THEORY_HOLDS * max(
                1, -paths.found.figures.log_chance / 10
            ):
                return "asymptotic", False
        return "simulate", not quick and is_countable()

    def steps(self, candidate: Contender) -> float:
        """About how many steps a full batch of simulations takes."""
        return batch_steps(self._process(0, candidate.schedule))

    def separately(self, candidates: Sequence[Contender], method: str) -> Scores:
        """Each by its own computation. Those for which that fails are left out, unless all do."""
        scores, failure = {}, None
        for index, candidate in enumerate(candidates):
            self.report(index / len(candidates))
            try:
                scenarios = range(len(self.task.scenarios))
                logs, errors = np.transpose([self._one(i, candidate, method) for i in scenarios])
            except SolveError as error:
                failure = failure or error
                continue
            value = self._value(candidate, logs)
            scores[candidate] = Score(value, abs(self._value(candidate, logs - errors) - value))
        if failure and not scores:
            raise failure
        return scores

    def by_racing(self, candidates: Sequence[Contender]) -> Scores:
        """Count extinctions with common random numbers. The worst drop out after each batch."""
        racing, dates, scores = list(candidates), self._dates(candidates), {}
        deaths: dict[Contender, np.ndarray] = {}
        cost, spent = self.steps(candidates[0]) * len(self.task.scenarios) * _RUNS / BATCH, 0.0
        for batch in range(1, _MOST_BATCHES + 1):
            self.report(1 - 0.75 ** (batch - 1))
            for candidate, more in self._deaths(racing, batch, dates).items():
                deaths[candidate] = deaths.get(candidate, 0) + more
                scores[candidate] = self._counted(candidate, deaths[candidate], batch * _RUNS)
            spent += cost * len(racing)
            racing.sort(key=lambda candidate: scores[candidate].value)
            leader = scores[racing[0]]
            racing = [
                candidate
                for candidate in racing[: max(3, len(racing) * 2 // 3)]
                if scores[candidate].value - leader.value
                <= 3 * scores[candidate].error_from(leader)
            ]
            chance = deaths[racing[0]].mean() * GROUPS / (batch * _RUNS)
            error = math.sqrt(chance * (1 - chance) / (batch * _RUNS))
            known = error <= allowed_error(chance, PRECISION)
            if len(racing) == 1 or known or (batch > 1 and spent > _RACE_STEPS):
                break
        # One that dropped out has had fewer runs, and may not win on them.
        first = scores[racing[0]]
        return {
            c: s._replace(value=max(s.value, first.value))
            for c, s in ({racing[0]: first} | scores).items()
        }

    def _one(self, scenario: int, candidate: Contender, method: str) -> tuple[float, float]:
        """ln(chance), and its error."""
        methods = self._methods(scenario, candidate.schedule, method)
        if method == "asymptotic":
            from .asymptotic import Asymptotic

            paths = Asymptotic.of(methods.process, candidate.schedule)
            paths.check()
            return float(paths.found.figures.log_chance), paths.error
        chance = getattr(methods, method)()
        return float(chance.log_probability), float(chance.error / chance.probability)

    def _methods(self, scenario: int, schedule: Schedule, method: str = "master") -> Methods:
        precision = _MASTER_PRECISION if method == "master" else None
        return Methods(
            self._process(scenario, schedule),
            schedule,
            precision,
            self.seed,
            points=2 if method == "master" else 41,
        )

    def _process(self, scenario: int, schedule: Schedule, dates: Sequence[float] = ()) -> Process:
        return process_until(self.task.scenarios[scenario], schedule, self.task.deadline, dates)

    def _dates(self, candidates: Sequence[Contender]) -> list[float]:
        """Where any candidate changes. Cut at all of them, every run draws the same seeds."""
        model, deadline = self.task.model, self.task.deadline
        drives = [drive_until(model, candidate.schedule, deadline) for candidate in candidates]
        return np.unique(np.concatenate([drive.event_times() for drive in drives])).tolist()

    def _deaths(
        self, candidates: Sequence[Contender], batch: int, dates: Sequence[float]
    ) -> dict[Contender, np.ndarray]:
        """The extinctions in one batch, by scenario and group of runs."""

        def count(schedule: Schedule, scenario: int) -> np.ndarray:
            process = self._process(scenario, schedule, dates)
            simulator = start_simulator(process, [self.seed, 1 + batch, scenario], 1.0)
            times = extinction_times(simulator, _RUNS, gather=False)
            return np.isfinite(times).reshape(GROUPS, -1).sum(axis=1)

        scenarios = range(len(self.task.scenarios))
        return {c: np.array([count(c.schedule, i) for i in scenarios]) for c in candidates}

    def _counted(self, candidate: Contender, deaths: np.ndarray, runs: int) -> Score:
        """The score, with the jackknife over groups."""
        total = deaths.sum(axis=1)
        logs = _logs(total, runs)
        partial = over_scenarios(self.task, _logs(total[:, None] - deaths, runs - runs // GROUPS))
        value = self._value(candidate, logs)
        slope = (self._value(candidate, logs - 1e-6) - value) / 1e-6
        deviations = slope * (partial - partial.mean()) * math.sqrt(1 - 1 / GROUPS)
        return Score(value, float(np.linalg.norm(deviations)), deviations)

    def _value(self, candidate: Contender, logs: np.ndarray) -> float:
        if self.task.objective is None:
            return -float(over_scenarios(self.task, logs))
        found = self.meter(candidate.shape, logs)
        return math.inf if found is None else float(found.objective)


def _logs(deaths: np.ndarray, runs: int) -> np.ndarray:
    """ln(chance), where half a run on each side keeps it finite."""
    return np.log((deaths + 0.5) / (runs + 1))


def verdict(scores: Scores) -> tuple[Contender, list[Contender], float]:
    """The winner, those within two errors of it, and the most by which one of them may lead."""
    winner = min(scores, key=lambda candidate: scores[candidate].value)
    leads = {
        candidate: scores[winner].value - score.value + 2 * score.error_from(scores[winner])
        for candidate, score in scores.items()
        if candidate is not winner
    }
    return winner, [c for c, lead in leads.items() if lead >= 0], max([0.0, *leads.values()])
