"""The second half of the page: pictures, sensitivities, the model, checks and limits."""

import dataclasses
import functools
import math
from typing import Any

from .. import plot
from .._model.liveness import state_switches
from .._summary import show
from ..plot._files import render
from . import programme
from .choices import NOTHING, earlier
from .findings import Findings
from .markup import Html, amount, bar, bullets, picture, table, tag

_MOST_PARAMETERS = 15
_MIXED = (
    "Each class is well mixed, and no infection comes from outside. One imported case can undo an "
    "extinction."
)
_IMPORTS = "Each class is well mixed. Infection also comes from outside, so no fade-out lasts."
_ASYMPTOTIC = (
    "Unless a method is named above, mean times come from a formula for large populations. The "
    "command jaxvax lifetime checks them without it."
)
_SETTLED = (
    "Mean times count from a population that has settled. They leave out the deep troughs that "
    "the start of a programme can cause, in which the disease may die out much sooner."
)
_EXACT = "The parameters are taken as exact, and the schedule as followed exactly."


def pictures(findings: Findings) -> list[Html | None]:
    """The optimum's certificate, and the path."""
    path, unit, figures = findings.chosen.path, findings.study.time_unit, []
    if path is None or path.status != "converged":
        return []
    if (optimum := findings.optimum) is not None:
        found, period = optimum.certificate, float(optimum.schedule.period or 1.0)
        optimum = dataclasses.replace(
            optimum,
            schedule=earlier(optimum.schedule, findings.shift),
            certificate=found and dataclasses.replace(found, t=(found.t - findings.shift) % period),
        )
        caption = (
            "The optimum over one period, and what one more dose would gain at each time. The gain "
            "should reach the dashed line wherever doses are given, and pass it only at a limit."
        )
        draw = functools.partial(plot.certificate, optimum, time_unit=unit)
        figures.append((draw, "The schedule and its marginal gain", caption))
    end = "takes the first step towards extinction" if path.steps else "ends the disease"
    caption = f"The likeliest run of luck that {end}. Any doses are marked below it."
    draw = functools.partial(plot.timeline, path, time_unit=unit)
    figures.append((draw, "The path to extinction in time", caption))
    drawn = [picture(render([draw], "svg"), *texts) for draw, *texts in figures]
    return [tag("div", *drawn, class_="pictures")]


def sensitivities(findings: Findings) -> list[Html | None]:
    """The largest elasticities, with bars."""
    shown = list(findings.elasticities.items())[:_MOST_PARAMETERS]
    if not shown:
        return programme.sensitivities(findings)
    values, largest = findings.model.parameters, abs(shown[0][1]) or 1.0

    rows = [
        [
            findings.words.name(name),
            show(values[name]),
            f"{round(e, 6) + 0.0:+.3g}",
            bar(e / largest),
        ]
        for name, e in shown
    ]
    lead = (
        "An elasticity is the percentage by which the barrier changes when a parameter rises by "
        "1%, with any schedule held as it is. Large ones, of either sign, mark the parameters "
        "that most need to be known well."
    )
    return [tag("p", lead), table(["Parameter", "Value", "Elasticity", ""], rows)]


def model(findings: Findings) -> list[Html | None]:
    """The study as it was understood."""
    study, untreated, chosen = findings.study, findings.choices[NOTHING], findings.chosen
    stated, species = study._document["study"], study.model.species
    gone = "has faded out" if findings.has_imports else "is extinct"
    words, infected = findings.words, ", ".join(study.model.infected)
    lead = f"The disease {gone} when no one is left in {words.formula(infected)}."
    if study._made:
        lead += " Some of these events were made by splitting the net rates of the SBML file."
    # R0 is from slopes, which leave out a switch among the first few cases.
    if r0 := chosen.path and not state_switches(findings.model, at_zero=True) and chosen.path.r0:
        lead += f" Computed from the rates, R0 is {r0:.4g} without {words.measure}."
    if study.model.season is not None:
        lead += f" The rates repeat with a season of {study.model.season:.6g}."
    reactions = [
        words.formula(str(r)).replace("->", "\N{RIGHTWARDS ARROW}").split(" ; ", 1)
        for r in study.model.reactions
    ]
    names = [[name, show(value)] for name, value in findings.model.parameters.items()]
    names += [[name, str(text)] for name, text in stated.get("definitions", {}).items()]
    names = [[words.formula(name), words.formula(text)] for name, text in names]
    meanings = [[words.formula(name), label] for name, label in study.labels.items()]
    limits = [
        [f"{section}.{key}", words.formula(_plain(value))]
        for section in ("budget", "robust", "surveillance")
        for key, value in stated.get(section, {}).items()
    ]
    columns = {f"Without {words.measure}": untreated.path and untreated.path.endemic}
    columns |= {"With the schedule": chosen.schedule and chosen.path and chosen.path.endemic}
    columns = {label: counts for label, counts in columns.items() if counts}
    counts = [[words.name(s), *(_count(column[s]) for column in columns.values())] for s in species]
    return [
        tag("p", lead),
        table(["Event", "Rate"], reactions, "formulas"),
        table(["Name", "Meaning"], meanings, "words") if meanings else None,
        table(["Name", "Value"], names, "formulas"),
        table(["Limit", "Value"], limits, "formulas") if limits else None,
        table(["Mean count", *columns], counts) if columns else None,
    ]


def checks(findings: Findings) -> list[Html | None]:
    """How far the numbers can be trusted."""
    optimum, chosen = findings.optimum, findings.chosen
    finite = [
        f"{findings.heading(label)}: the chance is {float(c.chance.probability):.4g}, with an "
        f"error of {float(c.chance.error):.1g}, by the method {c.chance.method}."
        for label, c in findings.choices.items()
        if c.chance is not None
    ]
    finite += [
        f"{findings.heading(label)}: the mean time is {c.lifetime.mean_time:.4g}, with an error of "
        f"{c.lifetime.error:.1g}, by the method {c.lifetime.method}."
        for label, c in findings.choices.items()
        if c.lifetime is not None
    ]
    if chosen.path is None:
        return [bullets(finite)]
    if chosen.eradicates:
        search = "A search from high and from low prevalence found no endemic state."
        return [tag("p", search), bullets(finite)]
    path, times = chosen.path, chosen.path._time_figures()
    items = [
        f"The barrier is N s, where the action s is {float(path.action):.8g}. Its estimated "
        f"error is {float(path.error / path.action):.1e} of its size, from solving again on a "
        "finer mesh and over a longer time."
    ]
    if times["mean_time"] is not None and times["mean_time"] < 1e12:
        items.append(f"The mean time has an estimated error of {times['mean_time_error']:.0%}.")
    notes: dict[str | None, list[str]] = {}
    for label, choice in findings.choices.items():
        if choice.path is not None and not choice.eradicates and choice.is_rough:
            notes.setdefault(choice.path.mean_time_note, []).append(findings.heading(label))
    items += [f"{'; '.join(headings)}: {note}" for note, headings in notes.items()]
    if optimum is not None and optimum.gap < math.inf:
        items.append(
            f"To first order, no other use of the budget lowers the barrier by more than "
            f"{float(optimum.gap):.1e} of its size. That shows a local optimum. It does not rule "
            "out a better schedule of quite another shape."
        )
    return [bullets([*items, *finite])]


def limits(findings: Findings) -> list[Html | None]:
    """What the theory does not say."""
    items = (
        _IMPORTS if findings.has_imports else _MIXED,
        findings.chosen.path and _ASYMPTOTIC,
        not findings.study.deadline and _SETTLED,
        not (findings.scenarios or (findings.study.deadline and findings.study.robust)) and _EXACT,
    )
    return [bullets(item for item in items if item)]


def _plain(value: Any) -> str:
    """A study's value without its brackets and quotes."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_plain(item)}" for key, item in value.items())
    if isinstance(value, list):
        pair = len(value) == 2 and not any(
            isinstance(item, dict | list) or "->" in str(item) for item in value
        )
        return (" to " if pair else "; ").join(map(_plain, value))
    return str(value)


def _count(value: float | None) -> str:
    return "grows" if value is None else amount(value)
