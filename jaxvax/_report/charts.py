"""The choices over time: the number infected, and the chance that the disease is gone."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..plot._axes import BLUE, COLOURS, GREEN, GREY, RED, finish, time_axis
from ..plot._files import render
from ..plot._probability import CHANCE_OF
from .choices import CONSTANT, GIVEN, MATCHED, NOTHING, OPTIMUM, PLAN
from .findings import Findings
from .markup import Html, picture, tag
from .units import NEVER, count

_STYLES: dict[str, dict[str, Any]] = {
    NOTHING: {"color": GREY},
    GIVEN: {"color": GREEN},
    CONSTANT: {"color": BLUE, "ls": "--", "zorder": 3},
    OPTIMUM: {"color": RED},
    MATCHED: {"color": COLOURS[1], "ls": "-."},
    PLAN: {"color": COLOURS[2], "ls": ":", "zorder": 4},
}


def over_time(findings: Findings) -> list[Html | None]:
    """The two pictures, where they have something to show."""
    figures, deadline, chosen = [], findings.study.deadline, findings.chosen
    if any(choice.course for choice in findings.choices.values()):
        start = (
            "the study's initial counts"
            if deadline
            else f"the endemic state without {findings.words.measure}"
        )
        caption = f"The number infected by the mean field, from {start}. Chance is left out of it."
        figures.append((_infected, "The number infected over time", caption))
    if deadline:
        caption = f"The {_event(findings)}, from the study's initial counts."
        figures.append((_gone_by_deadline, "The chance of extinction over time", caption))
    elif chosen.log_time is not None and chosen.log_time < NEVER:
        caption = f"The {_event(findings)}, once each choice has settled."
        figures.append((_gone_in_the_long_run, "The chance of extinction over time", caption))
    drawn = [
        picture(render([functools.partial(draw, findings)], "svg"), *texts)
        for draw, *texts in figures
    ]
    return [tag("div", *drawn, class_="pictures")] if drawn else []


def _event(findings: Findings) -> str:
    if findings.study.goal != "fade_out":
        return CHANCE_OF[findings.study.goal]
    return f"chance that the disease {'has faded out once' if findings.has_imports else 'is gone'}"


def _infected(findings: Findings, ax: Axes) -> Axes:
    for label, choice in findings.choices.items():
        if choice.course is not None:
            ax.plot(
                choice.course.t,
                choice.course.infected,
                label=findings.heading(label),
                lw=1.3,
                **_STYLES[label],
            )
    ax.margins(x=0)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.set_ylim(0, 1.08 * ax.dataLim.y1 or 1.0)
    began = not findings.study.deadline and findings.label != NOTHING
    origin = f"{findings.words.measure} began" if began else "the start"
    return finish(ax, _time_axis(findings, ax, f"time since {origin}"), "number infected")


def _time_axis(findings: Findings, ax: Axes, name: str) -> str:
    study = findings.study
    return time_axis(ax, study.time_unit, study.start if study.deadline else None, name)


def _gone_by_deadline(findings: Findings, ax: Axes) -> Axes:
    for label, choice in findings.choices.items():
        if choice.chance is not None:
            ax.plot(
                choice.chance.t,
                choice.chance.curve,
                label=findings.heading(label),
                **_STYLES[label],
            )
    return _as_chance(findings, ax, "time since the start")


def _gone_in_the_long_run(findings: Findings, ax: Axes) -> Axes:
    t = np.linspace(0, 3 * math.exp(findings.chosen.log_time or 0.0), 200)
    for label, choice in findings.choices.items():
        if choice.log_time is not None:
            ax.plot(
                t,
                -np.expm1(-t * math.exp(-choice.log_time)),
                label=findings.heading(label),
                **_STYLES[label],
            )
    return _as_chance(findings, ax, "time")


def _as_chance(findings: Findings, ax: Axes, clock: str) -> Axes:
    ax.margins(x=0)
    ax.set_ylim(-0.01, 1.01)
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda t, _: count(t))
    return finish(ax, _time_axis(findings, ax, clock), _event(findings))
