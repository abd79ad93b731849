"""The plan in full, and the choices side by side."""

import math

from .answer import chance, eradicating, in_reach, infections, tally_scale
from .choices import GIVEN, NOTHING, OPTIMUM, PLAN, Choice
from .findings import Findings
from .markup import Html, amount, table, tag
from .timetable import Step, steps
from .units import Units, count

_MOST_STEPS = 24
_ENDLESS = 60
"""No prefactor brings a wait of e to this power within any lifetime."""
_MISSING = "\N{EN DASH}"


def comparison(findings: Findings) -> list[Html | None]:
    """Each choice by its extinction, its cases and its doses."""
    choices, study = findings.choices, findings.study
    if choices[NOTHING].eradicates and findings.chosen.eradicates:
        return []
    units = Units(study.time_unit)
    when = "by then" if study.deadline else units.per
    head = ["Choice", f"New infections {when}", f"Doses {when}"]
    if study.deadline:
        head.insert(1, f"Chance of extinction within {units.span(study.deadline)}")
        note = "Infections and doses are expected numbers, for an epidemic that does not fade out."
    else:
        head = [head[0], "Mean time to extinction", *head[1:], "Barrier"]
        note = (
            "The figures are for the long run. The barrier measures how unlikely the run of luck "
            "is that ends the disease: each unit more makes the wait about 2.7 times as long."
        )
    note += f" A new infection is an event that adds to {_classes(findings)}."
    if OPTIMUM in choices and PLAN in choices:
        note += " The plan is a shorter version of the optimum."
    if OPTIMUM in choices and GIVEN in choices:
        note += " The study's own schedule is not held to the budget."
    rows = [[label, *_cells(findings, choice)] for label, choice in choices.items()]
    late = findings.chosen.eradicates or in_reach(findings)
    budget = eradicating(findings)
    caveat = (
        "The budget for eradication is the least at which no endemic state is left. It ignores any "
        "other limits, and a schedule of another shape may need less."
    )
    return [
        table(head, rows),
        tag("p", note),
        tag("p", f"{budget} {caveat}" if late else caveat) if budget else None,
    ]


def _classes(findings: Findings) -> str:
    infected = findings.model.infected
    return " + ".join(infected) if len(infected) < 7 else "the infected"


def _cells(findings: Findings, choice: Choice) -> list[str]:
    sums = [_MISSING] * 2
    if choice.tally is not None:
        doses = choice.tally.doses.sum() * tally_scale(findings, choice)
        sums = [
            count(infections(findings, choice)),
            count(doses) if math.isfinite(doses) else _MISSING,
        ]
    if findings.study.deadline:
        return [_MISSING if choice.chance is None else chance(choice), *sums]
    if choice.path is None:
        return [_MISSING, *sums, _MISSING]
    wait = "eradicated" if choice.eradicates else "not computed"
    if choice.path.barrier > _ENDLESS:
        wait = Units(findings.study.time_unit).wait(float(choice.path.barrier))
    if choice.log_time is not None:
        wait = Units(findings.study.time_unit).wait(choice.log_time)
    return [wait, *sums, amount(float(choice.path.barrier))]


def what_to_do(findings: Findings) -> list[Html | None]:
    """The plan as a timetable, with the numbers that a study file would give it."""
    parts = steps(findings)
    if not parts:
        return []
    rows = [[p.when, p.what, p.doses or _MISSING, _in_the_model(p)] for p in parts[:_MOST_STEPS]]
    rest = len(parts) - _MOST_STEPS
    return [
        table(["When", "What", "Doses", "In the model"], rows, "words"),
        tag("p", f"There are {rest} more parts, which are not shown.") if rest > 0 else None,
        tag(
            "p",
            "A share is the chance that someone who stays in that class throughout is moved out of "
            "it by the control. Classes have the names that they have in the model, below.",
        )
        if any("%" in part.what for part in parts)
        else None,
    ]


def _in_the_model(step: Step) -> str:
    entry = step.entry
    if entry.start is None:
        rate = entry.rate if isinstance(entry.rate, str) else f"{entry.rate:.4g}"
        return f"{entry.control} = {rate}"
    if not entry.length:
        return f"pulse of {entry.control} at t = {entry.start:.4g}, strength {entry.strength:.4g}"
    return f"{entry.control} = {entry.rate:.4g} from t = {entry.start:.4g} for {entry.length:.4g}"
