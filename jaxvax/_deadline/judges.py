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
from .._finite.chance import Probability, as_result
from .._finite.chance_methods import PRECISION, SAMPLED, ChanceMethods
from .._finite.choice import ALLOWANCE
from .._finite.ensemble import GROUPS
from .._finite.passage import allowed_error, outcomes
from .._finite.process import Process, process_until
from .._finite.simulator import Simulator
from .._finite.work import Chance, Work
from .._model.schedule import Schedule
from .._model.window import drive_until
from .aim import Meter
from .task import DeadlineTask, over_scenarios

_MASTER_PRECISION, _MASTER_SHARE = 2e-4, 0.9
"""The master equation ranks if all scenarios of one candidate take this share of the allowance."""
_ROUGH = {"master": 1e-4, "asymptotic": None}
"""The precision of a chance that is only for comparison, if not twice the usual."""
_COUNTABLE = 0.02
"""A smaller chance takes too many runs to rank by counting."""
_THEORY_HOLDS = 0.3
"""The greatest relative error of the asymptotic chance at which it ranks."""
_RUNS, _MOST_BATCHES = 1024, 24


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
    effort: float
    report: Callable[[Contender, float], None]
    """Is told the best candidate so far, and the share of a ranking that is done."""
    _known: dict[tuple[int, Contender, str], Chance] = dataclasses.field(default_factory=dict)

    @property
    def task(self) -> DeadlineTask:
        """The task."""
        return self.meter.task

    def choose(self, method: str, first: Contender) -> tuple[str, bool]:
        """The method that suits a promising candidate, and whether runs can simply be counted."""
        count, allowance = len(self.task.scenarios), ALLOWANCE * self.effort
        if method not in ("auto", *SAMPLED):
            return method, False
        methods = ChanceMethods(self._process(0, first.schedule))
        if method == "auto":
            with contextlib.suppress(InputError, SolveError):
                self._solved(0, first, "master", Work(_MASTER_SHARE * allowance / count, ""))
                return "master", False
            with contextlib.suppress(InputError, SolveError):
                if methods.is_precise(methods.branching(Work(allowance / count, ""))):
                    return "branching", False
        kind = SAMPLED.get(method) or methods.cheaper_kind(8 * _RUNS * count, allowance / 4)
        with contextlib.suppress(SolveError):
            work = Work(allowance, "")
            tally = self._successes({first: self._processes(first)}, kind, 0, work)[first]
            if over_scenarios(self.task, tally.logs) > math.log(_COUNTABLE):
                return kind.method, True
        if method == "auto":
            with contextlib.suppress(InputError, SolveError):
                paths = methods.paths(Work(2 * allowance, ""))
                # Far out, an error in the prefactor hardly moves the choice of a schedule.
                if paths.error <= _THEORY_HOLDS * max(1, -paths.found.figures.log_chance / 10):
                    return "asymptotic", False
        return kind.method, False

    def separately(self, candidates: Sequence[Contender], method: str) -> Scores:
        """Each by its own computation. Those for which that fails are left out, unless all do."""
        scores, failure = {}, None
        for index, candidate in enumerate(candidates):
            try:
                scenarios = range(len(self.task.scenarios))
                share = 1 / len(candidates) / len(scenarios)
                figures = [self._one(i, candidate, method, share) for i in scenarios]
            except SolveError as error:
                failure = failure or error
                continue
            logs, errors = np.transpose(figures)
            value = self._value(candidate, logs)
            scores[candidate] = Score(value, abs(self._value(candidate, logs - errors) - value))
            self.report(verdict(scores)[0], (index + 1) / len(candidates))
        if failure and not scores:
            raise failure
        return scores

    def by_racing(
        self, candidates: Sequence[Contender], others: Sequence[Contender], method: str
    ) -> Scores:
        """Count successes with common random numbers. The worst drop out after each batch.

        A first batch shows how many `candidates`, and then `others`, can be afforded.
        """
        kind, work = SAMPLED[method], Work(math.inf, "")
        allowance, everyone = ALLOWANCE * self.effort, [*candidates, *others]
        dates = self._dates(everyone) if kind is Simulator else ()
        processes = {everyone[0]: self._processes(everyone[0], dates)}
        tallies = self._successes(processes, kind, 1, work)
        racing = everyone[: max(int(allowance / 3 / work.spent), 2)]
        processes = {c: self._processes(c, dates) for c in racing[1:]} | processes
        tallies |= self._successes({c: processes[c] for c in racing[1:]}, kind, 1, work)
        for batch in range(2, _MOST_BATCHES + 2):
            scores = {c: self._counted(c, tallies[c]) for c in racing}
            racing.sort(key=lambda candidate, scores=scores: scores[candidate].value)
            leader = scores[racing[0]]
            self.report(racing[0], min(work.spent / allowance, 1.0))
            racing = [
                candidate
                for candidate in racing[: max(3, len(racing) * 2 // 3)]
                if scores[candidate].value - leader.value
                <= 3 * scores[candidate].error_from(leader)
            ]
            chance, runs = np.exp(tallies[racing[0]].logs).mean(), tallies[racing[0]].runs
            error = math.sqrt(chance * (1 - chance) / (runs * len(self.task.scenarios)))
            known = error <= allowed_error(chance, PRECISION)
            if len(racing) == 1 or known or work.spent > 0.7 * allowance or batch > _MOST_BATCHES:
                break
            more = self._successes({c: processes[c] for c in racing}, kind, batch, work)
            tallies |= {c: tallies[c].plus(more[c]) for c in racing}
        # One that dropped out has had fewer runs, and may not win on them.
        scores = {c: self._counted(c, tallies[c]) for c in (racing[0], *tallies)}
        least = scores[racing[0]].value
        return {c: score._replace(value=max(score.value, least)) for c, score in scores.items()}

    def afresh(self, schedule: Schedule, method: str, *, rough: bool = False) -> list[Probability]:
        """The chance in each scenario, from random numbers that no ranking has used.

        A `rough` one is only for comparison.
        """
        count, results = len(self.task.scenarios), []
        share = (0.25 if rough else 1.0) / count**0.5
        precision = _ROUGH.get(method, 2 * PRECISION) if rough else None
        if method in SAMPLED and count > 1:
            precision = min((precision or PRECISION) * count**0.25, 0.3)
        for index in range(count):
            process, seed = self._process(index, schedule), self.seed + index
            methods = ChanceMethods(process, precision, seed, self.effort, rough=rough)
            results.append(as_result(process, methods.within(method, share)))
        return results

    def _one(
        self, scenario: int, candidate: Contender, method: str, share: float
    ) -> tuple[float, float]:
        """ln(chance), and its error."""
        if method == "asymptotic":
            paths = ChanceMethods(self._process(scenario, candidate.schedule)).paths()
            paths.check()
            return float(paths.found.figures.log_chance), paths.error
        if method in SAMPLED:
            process = self._process(scenario, candidate.schedule)
            chance = ChanceMethods(process, None, [self.seed, 1], self.effort).within(method, share)
        else:
            chance = self._solved(scenario, candidate, method)
        log_chance, log_error = chance.log_figures
        log_chance = log_chance if log_chance > -math.inf else log_error
        return log_chance, math.exp(min(log_error - log_chance, 3.0))

    def _solved(
        self, scenario: int, candidate: Contender, method: str, work: Work | None = None
    ) -> Chance:
        """By the master equation or the branching process, once for each candidate."""
        if (key := (scenario, candidate, method)) not in self._known:
            process = self._process(scenario, candidate.schedule)
            methods = ChanceMethods(process, effort=max(self.effort, 1))
            if method == "master":
                methods = dataclasses.replace(methods, precision=_MASTER_PRECISION, points=2)
            self._known[key] = getattr(methods, method)(work)
        return self._known[key]

    def _process(self, scenario: int, schedule: Schedule, dates: Sequence[float] = ()) -> Process:
        task = self.task
        arguments = task.scenarios[scenario], schedule, task.deadline, dates, task.criterion
        return process_until(*arguments, every_control=True)

    def _processes(self, candidate: Contender, dates: Sequence[float] = ()) -> list[Process]:
        scenarios = range(len(self.task.scenarios))
        return [self._process(index, candidate.schedule, dates) for index in scenarios]

    def _dates(self, candidates: Sequence[Contender]) -> list[float]:
        """Where any candidate changes. Cut at all of them, every run draws the same seeds."""
        model, deadline = self.task.model, self.task.deadline
        drives = [drive_until(model, candidate.schedule, deadline) for candidate in candidates]
        return np.unique(np.concatenate([drive.event_times() for drive in drives])).tolist()

    def _successes(
        self,
        processes: dict[Contender, list[Process]],
        kind: type[Simulator],
        batch: int,
        work: Work,
    ) -> dict[Contender, "_Tally"]:
        """One batch for each candidate and scenario, all in one go."""
        simulators = [
            kind(process, np.random.default_rng([self.seed, 2 + batch, scenario]), work)
            for own in processes.values()
            for scenario, process in enumerate(own)
        ]
        if not simulators:
            return {}
        count = len(self.task.scenarios)
        runs = min(_RUNS if count < 4 else _RUNS // 4, simulators[0].batch)
        sums = outcomes(simulators, runs).reshape(len(processes), count, GROUPS, -1).sum(axis=3)
        return {c: _Tally(own, runs) for c, own in zip(processes, sums, strict=True)}

    def _counted(self, candidate: Contender, tally: "_Tally") -> Score:
        """The score, with the jackknife over groups."""
        others = tally.sums.sum(axis=1, keepdims=True) - tally.sums
        partial = over_scenarios(self.task, _logs(others, tally.runs * (1 - 1 / GROUPS)))
        value = self._value(candidate, tally.logs)
        slope = (self._value(candidate, tally.logs - 1e-6) - value) / 1e-6
        deviations = slope * (partial - partial.mean()) * math.sqrt(1 - 1 / GROUPS)
        return Score(value, float(np.linalg.norm(deviations)), deviations)

    def _value(self, candidate: Contender, logs: np.ndarray) -> float:
        if self.task.objective is None:
            return -float(over_scenarios(self.task, logs))
        found = self.meter(candidate.shape, logs)
        return math.inf if found is None else float(found.objective)


class _Tally(NamedTuple):
    """The successes by scenario and group, among so many runs in each scenario."""

    sums: np.ndarray
    runs: int

    @property
    def logs(self) -> np.ndarray:
        return _logs(self.sums.sum(axis=1), self.runs)

    def plus(self, other: "_Tally") -> "_Tally":
        return _Tally(self.sums + other.sums, self.runs + other.runs)


def _logs(successes: np.ndarray, runs: float) -> np.ndarray:
    """ln(chance), where half a run on each side keeps it finite."""
    return np.log((successes + 0.5) / (runs + 1))


def verdict(scores: Scores) -> tuple[Contender, list[Contender], float]:
    """The winner, those within two errors of it, and the most by which one of them may lead."""
    winner = min(scores, key=lambda candidate: scores[candidate].value)
    leads = {
        candidate: scores[winner].value - score.value + 2 * score.error_from(scores[winner])
        for candidate, score in scores.items()
        if candidate is not winner
    }
    return winner, [c for c, lead in leads.items() if lead >= 0], max([0.0, *leads.values()])
