"""The sections for a deadline: today's counts, uncertainty, the price of a goal, and stopping."""

import functools

from .. import plot
from .._summary import show
from ..plot._files import render
from .elasticities import STEP
from .findings import Findings
from .markup import Html, amount, bar, picture, table, tag
from .units import count, percent

_MOST_PARAMETERS, _MOST_CLASSES = 15, 60


def start(findings: Findings) -> list[Html | None]:
    """The counts that the chances start from."""
    model, words = findings.model, findings.words
    if not findings.study.deadline or model._initial_state is None:
        return []
    counts = dict(zip(model.species, model._initial_state * model.parameters["N"], strict=True))
    ill, total = sum(round(counts[name]) for name in model.infected), sum(counts.values())
    when = f"On {findings.units.day(0.0)}" if findings.study.start else "At the start"
    rows = [[words.name(name), f"{value:,.0f}"] for name, value in counts.items()]
    return [
        tag("p", f"{when}, {ill:,} are infected among the {total:,.0f} who are counted here."),
        table(["Class", "Count"], rows) if len(rows) <= _MOST_CLASSES else None,
    ]


def uncertainty(findings: Findings) -> list[Html | None]:
    """The range of the chance over the samples."""
    samples = findings.chosen.chance and findings.chosen.chance.samples
    if not samples:
        return []
    low, middle, high = samples["quantiles"].values()
    figures = {"Least": samples["least"], "One in twenty is below": low, "Median": middle}
    figures |= {"Mean": samples["mean"], "One in twenty is above": high}
    figures["Greatest"] = samples["greatest"]
    lead = (
        f"The same schedule was tried under {samples['count']} samples of the parameters. The "
        f"chance under one sample has an error of up to {100 * samples['error']:.1g} percentage "
        "points."
    )
    return [
        tag("p", lead),
        table(["Sample", "Chance"], [[k, percent(v)] for k, v in figures.items()]),
    ]


def sensitivities(findings: Findings) -> list[Html | None]:
    """The chance with each parameter a little lower and higher, the largest changes first."""
    changes, values = findings.changes[:_MOST_PARAMETERS], findings.model.parameters
    if not changes:
        return []
    rows = [
        [
            findings.words.name(each.name),
            show(values[each.name]),
            *(percent(chance) if chance is not None else "not possible" for chance in each[1:3]),
            bar(each.size / (abs(changes[0].size) or 1.0)),
        ]
        for each in changes
    ]
    error = max(each.error for each in changes)
    lead = (
        f"Each parameter was lowered and raised by {STEP:.0%} in turn, with the schedule held as "
        "it is. Those that move the chance most are the ones that most need to be known well. The "
        f"chances have errors of up to {100 * error:.1g} percentage points."
    )
    head = ["Parameter", "Value", "Chance if lower", "Chance if higher", ""]
    return [tag("p", lead), table(head, rows)]


def price(findings: Findings) -> list[Html | None]:
    """The chance against the budget."""
    plan = findings.optimum
    if not getattr(plan, "budget_curve", None):
        return []
    caption = "The best chance that was found on each budget, with two errors."
    draw = functools.partial(plot.budget_curve, plan)
    drawn = picture(render([draw], "svg"), "The chance against the budget", caption)
    return [tag("p", price_in_words(findings)), tag("div", drawn, class_="pictures")]


def price_in_words(findings: Findings) -> str | None:
    """A sentence on the least budget for the target, or on how far it is missed."""
    plan = findings.optimum
    if not getattr(plan, "budget_curve", None):
        return None
    target, key = percent(plan.target_probability), plan.budget_curve["key"]
    if plan.least_budget is None:
        return f"The target of {target} is missed by {100 * plan.shortfall:.2g} percentage points."
    if key != "doses":
        return f"The least budget for a chance of {target} is {key} = {amount(plan.least_budget)}."
    charged = findings.study.budget and findings.study.budget.round_cost
    return (
        f"The least budget for a chance of {target} is {count(plan.least_budget)} doses"
        f"{', with the cost of the rounds' if charged else ''}."
    )


def stopping(findings: Findings) -> list[Html | None]:
    """What a silence says."""
    silence, watch = (
        findings.chosen.chance and findings.chosen.chance.silence,
        findings.study.surveillance,
    )
    if not silence or watch is None:
        return []
    units, needed = findings.units, silence["needed"]
    verdict = "No silence that was tried makes that 95% sure."
    if needed is not None:
        date = f", which is until {units.day(needed)}" if findings.study.start else ""
        verdict = f"To be 95% sure, the silence must last {units.span(needed)}{date}."
    odds = (
        percent(silence["probability"])
        if silence["probability"] >= 1e-6
        else "below one in a million"
    )
    text = (
        f"Each case is reported with a chance of {percent(watch.reported)}. The chance of no "
        f"report from the start to the deadline is {odds}. After such a silence, the disease is "
        f"gone with a chance of {percent(silence['gone'])}. {verdict}"
    )
    return [tag("p", text)]
