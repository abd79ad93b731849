"""The ways to a chance by a deadline, and the order in which `auto` tries them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, SolveError
from .._model.liveness import state_switches
from .._model.templates import MANY_REACTIONS
from .choice import ALLOWANCE, Answer, Attempt, best_answer
from .depletion import Branching, chance_by_branching, check_branching
from .ensemble import Coordinate
from .leaper import Leaper
from .mean_course import MeanCourse
from .passage import LARGE, chance_by_counting, chance_by_splitting, is_rare
from .process import Process
from .sampling import WORST_ERROR
from .simulator import Simulator, event_work, first_events
from .transient import chance_by_master
from .work import ASKED, Chance, Work

if TYPE_CHECKING:
    from .asymptotic import Asymptotic

PRECISION, _MASTER_PRECISION = 0.05, 1e-5
_NEGLIGIBLE = 1e-3
SAMPLED = {kind.method: kind for kind in (Simulator, Leaper)}
POINTS = 41
"""On the curve."""
_UNSEEN = math.log(1e-5)
"""No run would show a smaller chance."""
_PATH_SPECIES, _PATH_COMPILING = 3, 3e9
"""`auto` seeks paths in so many species at most, and counts this work for compiling."""


@dataclasses.dataclass
class ChanceMethods:
    """One process and one request. Each public method is one of `probability`."""

    process: Process
    precision: float | None = None
    seed: int | list[int] = 0
    effort: float = 1.0
    points: int = POINTS
    rough: bool = False
    """For a comparison, in which a tiny error will do however small the chance."""
    _course: MeanCourse | None = None
    _branching: Branching | None = None
    _counted: Chance | None = None

    def auto(self) -> Chance:
        """The best answer within the allowance."""
        return self._best(self._attempts())

    def within(self, method: str, share: float = 1.0) -> Chance:
        """By a method, with a `share` of the allowance if it simulates; or else as `auto` does.

        The other methods cannot stop short, so `effort` can only raise their allowance.
        """
        limited = dataclasses.replace(self, effort=share * self.effort)
        with contextlib.suppress(InputError, SolveError):
            if method in SAMPLED:
                return limited._within_allowance(SAMPLED[method])
            if method != "auto":
                chance = getattr(dataclasses.replace(self, effort=max(self.effort, 1)), method)()
                if method != "branching" or self._answer(chance).enough:
                    return chance
        return limited.auto()

    def _within_allowance(self, kind: type[Simulator]) -> Chance:
        def attempts() -> Iterator[Attempt[Chance]]:
            yield Attempt(functools.partial(self._count, kind))
            if self._counted is not None and is_rare(self._counted):
                yield Attempt(lambda work: self._answer(self.branching(work)), approximate=True)
                yield Attempt(lambda work: self._answer(self._split(self._simulator(kind, work))))

        return self._best(attempts())

    def _best(self, attempts: Iterator[Attempt[Chance]]) -> Chance:
        failure = (
            "no method gave a chance within the allowance of work. Raise `effort`, or name the "
            "method 'leap' or 'simulate', which may then take some minutes"
        )
        answer = best_answer(attempts, Work(ALLOWANCE * self.effort, failure))
        return answer.result if answer.enough else _short_of_precision(answer.result)

    def is_precise(self, chance: Chance) -> bool:
        """Whether a chance meets the precision."""
        (log_chance, log_error), precision = chance.log_figures, self.precision or PRECISION
        close = log_error <= math.log(precision) + min(log_chance, math.log(LARGE))
        return close and chance.gone_error <= precision * LARGE

    def master(self, work: Work | None = None) -> Chance:
        """By the master equation, which gives up at once if it cannot fit the `work`."""
        precision = self.precision or _MASTER_PRECISION
        return chance_by_master(self.process, self.times, precision, self.effort, work)

    def branching(self, work: Work | None = None) -> Chance:
        """By the branching process along the mean field."""
        check_branching(self.process)
        self._branching = chance_by_branching(self.course(work))
        return self._branching.chance

    def simulate(self) -> Chance:
        """By exact simulation."""
        return self._by_runs(Simulator)

    def leap(self) -> Chance:
        """By leaps."""
        return self._by_runs(Leaper)

    def asymptotic(self, work: Work | None = None) -> Chance:
        """By the sum over paths."""
        return self.paths(work).chance(self.times)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """Those of the curve."""
        return np.linspace(0, self.process.period or 0.0, self.points)

    def course(self, work: Work | None = None) -> MeanCourse:
        """The mean field."""
        work = work or self._asked("Use the method 'leap'")
        self._course = self._course or MeanCourse.of(self.process, self.times, work)
        return self._course

    def paths(self, work: Work | None = None) -> "Asymptotic":
        """The most likely paths."""
        from .asymptotic import Asymptotic  # Slow to import, and most studies do without it.

        self.process.check_asymptotic()
        if work is not None:
            work.spend(_PATH_COMPILING)
        return Asymptotic.of(self.process, work)

    def cheaper_kind(self, runs: float, work: float) -> type[Simulator]:
        """Exact simulation if so many runs of it take less than `work`, and otherwise leaps."""
        process = self.process
        if process.kinetics.arrivals != "none":
            return Simulator
        if len(process.kinetics.moving) > MANY_REACTIONS:
            return Leaper  # The exact kernel writes each rate out, and would be slow to compile.
        events = self._course.events if self._course else first_events(process)
        return Simulator if runs * events * event_work(process) < work else Leaper

    def _attempts(self) -> Iterator[Attempt[Chance]]:
        process, precision = self.process, self.precision or PRECISION
        yield Attempt(lambda work: self._answer(self.master(work), exact=True), 0.3)
        # Between two kinks the rates may be nothing like those on the mean field.
        if smooth := not state_switches(process.model, at_zero=True):
            yield Attempt(lambda work: self._answer(self.branching(work)), 0.4, approximate=True)
        logs = self._branching and self._branching.chance.logs
        kind = self.cheaper_kind(0.25 / (0.1 * precision) ** 2, 0.3 * ALLOWANCE * self.effort)
        if not logs or max(logs) > _UNSEEN:
            yield Attempt(functools.partial(self._count, kind), 0.5 if kind is Simulator else 1.0)
            if self._counted is None and process.kinetics.arrivals == "none" and kind is Simulator:
                yield Attempt(functools.partial(self._count, kind := Leaper))
            if self._counted is None or not is_rare(self._counted):
                return
        unseen = self._counted is None or not self._counted.curve[-1]
        if unseen and smooth and len(process.start) <= _PATH_SPECIES and not self._suits_splitting:
            yield Attempt(lambda work: self._answer(self.asymptotic(work)), approximate=True)
        yield Attempt(lambda work: self._answer(self._split(self._simulator(kind, work))))

    def _answer(self, chance: Chance, *, exact: bool = False) -> Answer[Chance]:
        figures = float(chance.curve[-1]), chance.error, chance.log_figures[1]
        negligible = self.rough and max(chance.error, chance.gone_error / 10) < _NEGLIGIBLE
        return Answer(chance, *figures, exact or negligible or self.is_precise(chance))

    def _count(self, kind: type[Simulator], work: Work) -> Answer[Chance]:
        simulator = self._simulator(kind, work)
        self._counted = chance_by_counting(simulator, self.times, self.precision or PRECISION)
        if not self._counted.error:
            raise SolveError("no run stayed silent. Raise `effort`")
        return self._answer(self._counted)

    @property
    def _suits_splitting(self) -> bool:
        """Whether the branching process is near enough to guide runs, to a chance within reach."""
        logs = self._branching and self._branching.chance.logs
        return bool(logs) and logs[0] > 2 * _UNSEEN and logs[1] - logs[0] < 0.3 * abs(logs[0])

    def _split(self, simulator: Simulator, guide: Coordinate | None = None) -> Chance:
        """By splitting: along a `guide`, along the branching process, or else over bins."""
        binned = self.process.criterion.goal != "silent" and self.process.kinetics.absorbing
        if guide is None and self._branching and (self._suits_splitting or not binned):
            guide = self._branching.guide
        if guide is None and not binned:
            raise SolveError(_TOO_FEW)
        chance = chance_by_splitting(simulator, self.times, self.precision or PRECISION, guide)
        if not 0 < chance.error <= WORST_ERROR * chance.curve[-1]:
            raise SolveError(_TOO_FEW)
        return chance

    def _by_runs(self, kind: type[Simulator]) -> Chance:
        """Count; and if few succeed, split the runs along the best guide that there is."""
        other = "'leap'" if kind is Simulator else "'branching'"
        simulator = self._simulator(kind, self._asked(f"Use the method {other}"))
        chance = chance_by_counting(simulator, self.times, self.precision or PRECISION)
        if is_rare(chance) and not (chance.error and self.is_precise(chance)):
            guide = None
            with contextlib.suppress(InputError, SolveError):
                self.branching()
            with contextlib.suppress(InputError, SolveError):
                guide = None if self._suits_splitting else self.paths().guide()
            chance = self._split(simulator, guide)
        return chance if self.is_precise(chance) else _short_of_precision(chance)

    def _simulator(self, kind: type[Simulator], work: Work) -> Simulator:
        return kind(self.process, self._rng, work)

    @functools.cached_property
    def _rng(self) -> Any:
        return np.random.default_rng(self.seed)

    def _asked(self, advice: str) -> Work:
        failure = f"the allowance of work ran out before the deadline. {advice}, or raise `effort`"
        return Work(ASKED * self.effort, failure)


_TOO_FEW = (
    "too few runs succeeded by the deadline, even with splitting. Use the method 'branching', "
    "'asymptotic' or 'master', or raise `effort`"
)


def _short_of_precision(chance: Chance) -> Chance:
    value, error = float(chance.curve[-1]), chance.error
    warning = f"The allowance of work ended at an error of {error:.2g}. Raise `effort` for less."
    if chance.log_figures[1] > chance.log_figures[0] + math.log(WORST_ERROR) and error < 0.1:
        warning = (
            f"Take this only as a bound: the chance is below {max(value + 3 * error, 1e-300):.2g}. "
            "More `effort` may give its size."
        )
    return chance._replace(warnings=(*chance.warnings, warning))
