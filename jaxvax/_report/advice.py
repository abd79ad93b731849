"""The plan in full, and the choices side by side."""

import math
from collections.abc import Callable

from .answer import chance, eradicating, in_reach, infections, tally_scale
from .choices import GIVEN, NOTHING, OPTIMUM, PLAN, Choice
from .findings import Findings
from .markup import Html, amount, table, tag
from .timetable import Instruction, steps
from .units import ENDLESS, count, percent

_MOST_STEPS = 200
_GOALS = {"free": "no infected", "silent": "a silence"}
_MISSING = "\N{EN DASH}"


def comparison(findings: Findings) -> list[Html | None]:
    """Each choice by its extinction, its cases and its doses. An empty column is left out."""
    choices, study = findings.choices, findings.study
    if choices[NOTHING].eradicates and findings.chosen.eradicates:
        return []
    units = findings.units
    when = "by then" if study.deadline else units.per
    end = "a first fade-out" if findings.has_imports else "extinction"
    word = "by" if study.goal == "fade_out" else "on"
    columns: dict[str, Callable[[Findings, Choice], str | None]] = {
        f"Chance of {_GOALS.get(study.goal, end)} {units.by(study.deadline or 0, word)}": _chance,
        f"Mean time to {end}": _wait,
        "Time with no infected": _free_share,
        f"New infections {when}": _infections,
        f"Doses {when}": _doses,
        "Barrier": _barrier,
    }
    cells = {head: [cell(findings, c) for c in choices.values()] for head, cell in columns.items()}
    cells = {head: [c or _MISSING for c in column] for head, column in cells.items() if any(column)}
    note = "" if study.deadline else "The figures are for the long run."
    if "Barrier" in cells:
        note += (
            " The barrier measures how unlikely the run of luck is that ends the disease: each "
            "unit more makes the wait about 2.7 times as long."
        )
    if any(choice.tally for choice in choices.values()):
        if study.deadline:
            note += "Infections and doses are for an epidemic that does not fade out by chance."
        imported = ", an import included" if findings.has_imports else ""
        note += f" A new infection is an event that adds to {_classes(findings)}{imported}."
    if OPTIMUM in choices and PLAN in choices:
        note += " The plan is a shorter version of the optimum."
    if OPTIMUM in choices and GIVEN in choices:
        note += " The study's own schedule is not held to the budget."
    late = findings.chosen.eradicates or in_reach(findings)
    budget = eradicating(findings)
    caveat = (
        "The budget for eradication is the least at which no endemic state is left. It ignores any "
        "other limits, and a schedule of another shape may need less."
    )
    return [
        table(
            ["Choice", *cells], zip(map(findings.heading, choices), *cells.values(), strict=True)
        ),
        tag("p", note.strip()) if note else None,
        tag("p", f"{budget} {caveat}" if late else caveat) if budget else None,
    ]


def _classes(findings: Findings) -> str:
    infected = findings.model.infected
    plain = len(infected) < 7 and findings.study.labels.keys().isdisjoint(infected)
    return " + ".join(map(findings.words.name, infected)) if plain else "the infected"


def _chance(_: Findings, choice: Choice) -> str | None:
    return choice.chance and chance(choice)


def _wait(findings: Findings, choice: Choice) -> str | None:
    units = findings.units
    if choice.log_time is not None:
        return units.wait(choice.log_time)
    if choice.path is not None and choice.path.barrier > ENDLESS:
        return units.wait(float(choice.path.barrier))
    return choice.path and ("eradicated" if choice.eradicates else "not computed")


def _free_share(_: Findings, choice: Choice) -> str | None:
    share = choice.lifetime and choice.lifetime.free_share
    return None if share is None else percent(share)


def _infections(findings: Findings, choice: Choice) -> str | None:
    return choice.tally and count(infections(findings, choice))


def _doses(findings: Findings, choice: Choice) -> str | None:
    doses = choice.tally.doses.sum() * tally_scale(findings, choice) if choice.tally else math.nan
    return count(doses) if math.isfinite(doses) else None


def _barrier(_: Findings, choice: Choice) -> str | None:
    return choice.path and amount(float(choice.path.barrier))


def what_to_do(findings: Findings) -> list[Html | None]:
    """The plan as a timetable, with the numbers that a study file would give it."""
    parts = steps(findings)
    if not parts:
        return []
    rows = [
        [p.when, p.what, p.doses or _MISSING, findings.words.formula(_in_the_model(p))]
        for p in parts[:_MOST_STEPS]
    ]
    rest = len(parts) - _MOST_STEPS
    return [
        table(["When", "What", "Doses", "In the model"], rows, "words"),
        tag("p", f"There are {rest} more parts, which are not shown.") if rest > 0 else None,
        tag(
            "p",
            "A share is the chance that someone who stays in that class throughout is moved out of "
            "it by the control.",
        )
        if any("%" in part.what and part.entry.coverage is None for part in parts)
        else None,
    ]


def _in_the_model(step: Instruction) -> str:
    entry = step.entry
    if entry.start is None:
        rate = entry.rate if isinstance(entry.rate, str) else f"{entry.rate:.4g}"
        return f"{entry.control} = {rate}"
    if not entry.length:
        return f"pulse of {entry.control} at t = {entry.start:.4g}, strength {entry.strength:.4g}"
    return f"{entry.control} = {entry.rate:.4g} from t = {entry.start:.4g} for {entry.length:.4g}"
