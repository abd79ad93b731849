"""What can be said of a study before any path is sought, and which commands refuse it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from .._attractors.states import States, basic_reproduction_number, checked_drive, states
from .._errors import InputError, SolveError
from .._files.study import Study
from .._model.liveness import importing, state_switches
from .._model.model import Model
from .._summary import summarise


class Diagnosis(NamedTuple):
    """A study's long run, as far as it has one."""

    states: States
    settles: bool
    """Whether the search for states had an answer. If not, there is at most an R0."""
    refused_by: dict[str, str]
    """Among `barrier`, `lifetime` and `probability`, each with its reason."""

    def to_dict(self) -> dict[str, Any]:
        """The figures, for JSON."""
        is_gone = self.settles and self.states.endemic is None
        status = "eradicated" if is_gone else "converged"
        return {"status": status, **self.states.to_dict(), "refused_by": self.refused_by}

    def __repr__(self) -> str:
        if self.settles:
            return repr(self.states)
        rows = {"R0": self.states.r0 or "not computed", "endemic": "not computed"}
        return summarise("States", rows, self.states.warnings)


def diagnose(study: Study) -> Diagnosis:
    """The states under the study's schedule, or without it if it does not repeat.

    Raises:
        InputError: Or a `SolveError`, if there are no states and no other method applies.
    """
    model, schedule, notes = study.model, study.schedule, []
    if schedule is not None and (schedule.poisson or (schedule._varies and not schedule.period)):
        kind = "is random" if schedule.poisson else "happens once"
        schedule, notes = None, [f"The schedule {kind}, so these states are without it."]
    try:
        found, fault = states(model, schedule), None
    except (InputError, SolveError) as error:
        found, fault = States(_plain_r0(model), None, None, None, None, {}, ()), error
    refusals = _refusals(study, fault)
    refused = {command: reason for command, reason in refusals.items() if reason}
    if fault is not None and len(refused) == len(refusals):
        raise InputError(refused["probability"]) if study.deadline else fault
    if fault is not None:
        notes = [] if str(fault) in refused.values() else [f"No states are given: {fault}."]
    elif switches := state_switches(model, at_zero=True):
        switch = max(switches, key=lambda switch: switch.jumps)
        found = dataclasses.replace(found, momentum=None)
        notes.append(
            f"The rate of {switch.place} {'may jump' if switch.jumps else 'has a kink'} as the "
            "species change. R0 comes from the slopes at the disease-free state, and leaves that "
            "out. `barrier` refuses a path that crosses a jump. `lifetime` and `probability` take "
            "any such rate."
        )
    notes += _advice(refused, [command for command in refusals if command not in refused])
    found = dataclasses.replace(found, warnings=(*found.warnings, *notes))
    return Diagnosis(found, fault is None, refused)


def _refusals(study: Study, fault: Exception | None) -> dict[str, str | None]:
    """Why each command refuses the study, or None, by the checks that it makes of its input."""
    model, schedule = study.model, study.schedule
    barrier = _reason(checked_drive, model, schedule) or (fault and str(fault))
    refusals = {"barrier": barrier, "lifetime": None}
    if barrier or study.deadline:
        from .._finite.process import make_process, process_until

        refusals["lifetime"] = barrier and _reason(make_process, model, schedule, None)
        if study.deadline:
            refusals["probability"] = _reason(process_until, model, schedule, study.deadline)
    return refusals


def _reason(check: Callable[..., Any], *arguments: Any) -> str | None:
    try:
        check(*arguments)
    except (InputError, SolveError) as error:
        return str(error)
    return None


def _advice(refused: dict[str, str], others: list[str]) -> list[str]:
    """A warning for each reason. The last names the commands that are left."""
    sentences = []
    for reason in dict.fromkeys(refused.values()):
        names = [f"`{command}`" for command in refused if refused[command] == reason]
        verb = "do" if names[1:] else "does"
        sentences.append(f"{' and '.join(names)} {verb} not take this study: {reason}.")
    if refused and not all(f"`{name}`" in sentences[-1] for name in others):
        sentences[-1] += f" Try {' or '.join(f'`{name}`' for name in others)}."
    return sentences


def _plain_r0(model: Model) -> float | None:
    """R0, unless switches, rates that do not repeat, or imports that take hosts leave it open."""
    network = model._network
    takes_hosts = any(
        network.stoichiometry[index, ~network.is_infected].any()
        or not set(network.reads[index]).isdisjoint(model.species)
        for index in importing(model)
    )
    if takes_hosts or state_switches(model, at_zero=True) or (network.timed and not model.season):
        return None
    with contextlib.suppress(InputError, SolveError):
        return basic_reproduction_number(model)
