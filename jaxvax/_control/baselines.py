"""The simple schedules that an optimum is compared with, and its practical version."""

import contextlib
import dataclasses

import numpy as np

from .._errors import SolveError
from .audit import audit, filled
from .pieces import rounded, shortened
from .profile import Profile
from .round import Outcome
from .search import Checked, Search
from .shapes import Draft, Shape

_PLAN_PIECES = 4
_PLAN_LOSS = 0.01
"""The share of the optimum's gain that a shorter plan may give up."""

Baseline = tuple[Draft, Checked]


def constant_rate(search: Search) -> Baseline | None:
    """The constant rate on the budget, with its best split among controls; None if not allowed."""
    task = search.task
    flat = task.flat(*task.first_period)
    usable = [not admissible.windows for admissible in flat.admissible_sets]
    if not any(usable):
        return None
    rows = zip(flat.profiles, flat.admissible_sets, usable, strict=True)
    profiles = [p.scaled(float(ok), r) for p, r, ok in rows]
    draft = flat.with_profiles(profiles, kind="constant").tidied()
    with contextlib.suppress(SolveError):
        if sum(usable) > 1:
            return _checked(search, search.descend("constant rate", draft))
        return _checked(search, Outcome(filled(task, draft, 1e-9)[0]))
    return None


def single_pulse(search: Search, best: Outcome) -> Baseline | None:
    """The best single pulse, from each control's best phases; None if no pulse is allowed."""
    task, period, outcomes = search.task, best.shape.period, []
    flat = task.flat(period, next(ends for ends in task.brackets if period <= ends[1]))
    for c, admissible in enumerate(flat.admissible_sets):
        phases = _phases(search, best, flat, c) if admissible.strongest else []
        if _is_one_pulse(best.shape, c):
            # The optimum is itself the best pulse at the first of them.
            outcomes, phases = [*outcomes, best], phases[1:]
        for at in phases:
            profiles = [
                Profile.level(0.0, r, period).tidied(r, period) for r in flat.admissible_sets
            ]
            pulse = {"at": np.array([at]), "strengths": np.array([admissible.rate * period])}
            profiles[c] = dataclasses.replace(profiles[c], **pulse)
            draft = flat.with_profiles(profiles, kind="pieces")
            outcomes.append(
                search.descend(f"single pulse of {admissible.name} from {at:.3g}", draft)
            )
    return _checked(search, min(filter(None, outcomes), key=lambda o: o.rank, default=None))


def _is_one_pulse(shape: Shape, control: int) -> bool:
    if not isinstance(shape, Draft) or shape.pieces != 1:
        return False
    return len(shape.tidied().profiles[control].at) == 1


def _phases(search: Search, best: Outcome, flat: Draft, control: int) -> list[float]:
    """Where a pulse may do best: anywhere, unless a season or a limit tells the phases apart."""
    task, period = search.task, flat.period
    t = (np.arange(240) + 0.5) * period / 240
    t = t[~flat.admissible_sets[control].closed(t, period)]
    if not len(t):
        return []
    top = t[len(t) // 2]
    if best.certificate is not None and np.isfinite(best.certificate.gain[control]).any():
        top = best.certificate.t[np.nanargmax(best.certificate.gain[control])]
    if task.model.season is None and not task.functions and task.objective is None:
        return [float(top)]
    return [float(top), float(t[np.argmax(abs((t - top + period / 2) % period - period / 2))])]


def practical_plan(search: Search, best: Outcome, checked: Checked, gain: float) -> Baseline | None:
    """The fewest pieces that keep nearly all of a checked optimum's `gain`, in round numbers."""
    task, draft = search.task, best.shape
    if not isinstance(draft, Draft):
        return None
    chosen = None
    for count in range(1, min(draft.pieces, _PLAN_PIECES + 1)):
        shorter = search.descend(f"plan of {count}", shortened(draft, count), best.branches)
        if shorter is not None and shorter.excess <= 0 and (not chosen or shorter.beats(chosen, 0)):
            chosen = shorter
        if chosen is not None and chosen.score <= best.score + _PLAN_LOSS * gain:
            break
    else:
        chosen = best if draft.pieces <= _PLAN_PIECES or chosen is None else chosen
    assert isinstance(chosen.shape, Draft)
    for digits in (4, 6):
        with contextlib.suppress(SolveError):
            plan = rounded(chosen.shape, digits, down=False)
            if not audit(task, plan).holds:
                plan = rounded(filled(task, plan, 1e-7, most=1.0)[0], digits, down=True)
            near = dataclasses.replace(chosen, shape=plan, excess=0.0)
            # A schedule that is only rounded has the paths that its search found.
            near = dataclasses.replace(near, branches=checked.branches) if chosen is best else near
            baseline = _checked(search, near, chosen is best) if _keeps_blackouts(plan) else None
            if baseline and bool(baseline[1].branches) == bool(chosen.branches):
                return baseline
    return _checked(search, chosen)


def _keeps_blackouts(draft: Draft) -> bool:
    for profile, admissible in zip(draft.profiles, draft.admissible_sets, strict=True):
        touching = admissible.clearance(profile.at, draft.period).min(axis=0) < 1e-10 * draft.period
        pulsing = admissible.closed(profile.at, draft.period) | touching
        if pulsing.any() or profile.rates[profile.barred(admissible, draft.period)].any():
            return False
    return True


def _checked(search: Search, outcome: Outcome | None, followed: bool = False) -> Baseline | None:
    if outcome is None or outcome.excess > 0 or not isinstance(outcome.shape, Draft):
        return None
    if outcome.shape.pieces > (search.task.budget.max_campaigns or np.inf):
        return None
    journal = search.journal
    spared = journal.costly and outcome is not search.best()
    near = outcome.branches or (journal.known_branches if journal.costly else ())
    try:
        checked = search.check(outcome.shape, near, followed=followed or spared)
    except SolveError:
        return None
    return (outcome.shape, checked) if checked.audit.holds else None
