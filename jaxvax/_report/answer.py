"""The decision, in the few sentences that open the page."""

import math

from .choices import CONSTANT, GIVEN, MATCHED, NOTHING, OPTIMUM, Choice
from .eradication import Eradication
from .findings import Findings, timing_is_free
from .markup import Html, amount, bullets, tag
from .programme import price_in_words
from .timetable import steps
from .units import NEVER, count, percent

_MOST_STEPS = 4
_YEARS_IN_REACH = 100
_SETTLINGS_IN_REACH = 100
"""Where the unit of time is unknown, a wait is measured by the time that a schedule needs."""
_HIGH_BARRIER = 20
_SOONER, _FEWER_CASES, _LIKELIER = 1.1, 0.02, 0.02
"""The least gains over a constant rate that matter: a ratio of times, a share, and a chance."""


def answer(findings: Findings) -> Html:
    """What to do and what comes of it. If chance cannot end the disease, what can comes first."""
    untreated, chosen = findings.choices[NOTHING], findings.chosen
    if untreated.eradicates and (chosen.eradicates or findings.optimum):
        without = f"without {findings.words.measure}"
        text = f"The disease dies out by itself: even {without} it has no endemic state."
        return tag("div", tag("p", text), class_="answer")
    outcome = _paragraph(_outcome(findings), _returns(findings), _cases(findings))
    paragraphs = [*_instructions(findings), outcome]
    paragraphs += [_paragraph(_range(findings), price_in_words(findings), _against_given(findings))]
    paragraphs += [_paragraph(_timing(findings), _against_constant(findings), findings.scenarios)]
    if not (findings.study.deadline or chosen.eradicates or in_reach(findings)):
        subject = {OPTIMUM: "This budget does not end the disease.", NOTHING: "The disease stays."}
        headline = subject.get(findings.label, "This schedule does not end the disease.")
        paragraphs.insert(0, tag("p", tag("strong", headline), " ", eradicating(findings)))
    return tag("div", *paragraphs, class_="answer")


def in_reach(findings: Findings) -> bool:
    """Whether extinction by chance comes soon enough to plan for, under the page's choice."""
    chosen, year = findings.chosen, findings.units.year
    if chosen.path is None and chosen.log_time is not None and not year:
        return chosen.log_time < NEVER
    if chosen.log_time is None or not (year or chosen.course):
        return chosen.path is not None and chosen.path.barrier < _HIGH_BARRIER
    settling = chosen.course.span if chosen.course else 0.0
    return chosen.log_time < math.log(
        _YEARS_IN_REACH * year if year else _SETTLINGS_IN_REACH * settling
    )


def eradicating(findings: Findings) -> str | None:
    """Sentences on the least spending that was found to leave no endemic state."""
    ways = {findings.label: "with this timing", CONSTANT: "at a constant rate"}
    sentences, costs = [], []
    for label, found in findings.eradication.items():
        if found is None:
            sentences.append(f"No budget was found that eradicates it {ways[label]}.")
            continue
        text, rate = _cost(findings, found)
        if costs and math.isclose(rate, costs[0], rel_tol=_FEWER_CASES):
            text = "about the same"
        subject = "it" if costs else "eradication"
        sentences.append(f"{ways[label].capitalize()}, {subject} takes {text}.")
        costs.append(rate)
    return " ".join(sentences) or None


def _cost(findings: Findings, found: Eradication) -> tuple[str, float]:
    """Words for it, and its size as the budget counts. Treatment takes no doses once it works."""
    units, budget, doses = findings.units, findings.study.budget, found.doses.sum()
    by_doses = doses > 0 and not (budget and budget.dose_rate is None and budget.mean_rate)
    name, rate = ("dose_rate", found.dose_rate) if by_doses else ("mean_rate", found.mean_rate)
    parts = [f"{count(doses * units.scale)} doses {units.per}"] if doses > 0 else []
    if allowed := getattr(budget, name, None):
        parts.append(f"{float(f'{rate / allowed:.2g}'):,g} times the budget")
    key = f"{name} = {rate:.3g}"
    return f"{', or '.join(parts)} ({key})" if parts else f"a budget of {key}", rate


def _paragraph(*sentences: str | None) -> Html | None:
    return tag("p", " ".join(filter(None, sentences))) if any(sentences) else None


def _instructions(findings: Findings) -> list[Html | None]:
    parts = steps(findings)
    if findings.plan.schedule is None:
        stated = findings.study.schedule or findings.study.budget
        return [
            tag("p", tag("strong", f"These figures are without {findings.words.measure}."))
        ] * bool(stated)
    lead = "The best use of the budget:" if findings.optimum else "The study's schedule:"
    if not parts:
        return [tag("p", tag("strong", lead), " Give no doses.")]
    if len(parts) > _MOST_STEPS:
        text = f" It has {len(parts)} parts, which are listed below."
        if all(part.entry.coverage is not None for part in parts):
            ends = f"the first {parts[0].when} and the last {parts[-1].when}"
            text = f" It has {len(parts)} rounds, {ends}. They are listed below."
        return [tag("p", tag("strong", lead), text)]
    if len(parts) == 1:
        return [tag("p", tag("strong", lead), " ", parts[0].sentence)]
    return [tag("p", tag("strong", lead)), bullets(part.sentence for part in parts)]


def _outcome(findings: Findings) -> str:
    chosen, untreated = findings.chosen, findings.choices[NOTHING]
    units, compared = findings.units, findings.label != NOTHING
    then, measure = "then " if compared else "", findings.words.measure
    if findings.study.deadline:
        text = f"The chance that {success(findings)} is {then}{chance(chosen)}"
        known = compared and untreated.chance is not None
        return text + (f", against {chance(untreated)} without {measure}." if known else ".")
    if chosen.eradicates:
        return "This eradicates the disease: no endemic state is left."
    if chosen.log_time is None:
        if in_reach(findings):
            return "The formula gives no mean time to extinction here. Use jaxvax lifetime for it."
        return "The barrier is so high that extinction by chance is out of reach."
    if not in_reach(findings):
        far = chosen.log_time > NEVER
        wait = "" if far else f": it would take about {units.wait(chosen.log_time)}"
        return f"Extinction by chance is out of reach{wait}."
    wait = f"{_how_near(chosen)} {units.wait(chosen.log_time)}"
    event = "fades out" if findings.has_imports else "dies out"
    text = f"The disease {then}{event} by chance in {wait} on average"
    if compared and untreated.log_time is not None:
        far = untreated.log_time > NEVER
        before = (
            "it never does, in practice" if far else f"it takes {units.wait(untreated.log_time)}"
        )
        return f"{text}. Without {measure} {before}."
    return f"{text}."


def success(findings: Findings) -> str:
    """The study's goal at its deadline."""
    study, units, end = findings.study, findings.units, findings.study.deadline or 0.0
    if study.goal == "silent" and study.surveillance and study.surveillance.silent_for:
        last = units.day(end) or "the deadline"
        return (
            f"no case is reported in the {units.span(study.surveillance.silent_for)} up to {last}"
        )
    if not findings.has_imports:
        return f"the disease is gone {units.by(end)}"
    if study.goal == "free":
        return f"no one is infected {units.by(end, 'on')}"
    return f"the disease fades out at least once {units.by(end)}"


def _range(findings: Findings) -> str | None:
    samples = findings.chosen.chance and findings.chosen.chance.samples
    if not samples:
        return None
    return (
        f"Over {samples['count']} samples of the parameters the chance ranges from "
        f"{percent(samples['least'])} to {percent(samples['greatest'])}, with a mean of "
        f"{percent(samples['mean'])}."
    )


def _against_given(findings: Findings) -> str | None:
    own, matched = (findings.choices.get(label) for label in (GIVEN, MATCHED))
    if findings.label != OPTIMUM or own is None or own.chance is None:
        return None
    doses = own.tally.doses.sum() if own.tally else math.nan
    text = f"The study's own schedule gives {chance(own)}"
    text += f" on {count(doses)} doses" if math.isfinite(doses) else ""
    if matched is None or matched.chance is None:
        return f"{text}."
    return f"{text}, and the best use of those same doses gives {chance(matched)}."


def _returns(findings: Findings) -> str | None:
    """With imports, what a fade-out is worth."""
    if not findings.has_imports or findings.study.goal != "fade_out":
        return None
    time, text = findings.chosen.lifetime, "Imported cases bring it back"
    if time is None or time.free_share is None:
        return f"{text}, so that is not the chance that no one is infected at the end."
    return f"{text}: in the long run no one is infected for {percent(time.free_share)} of the time."


def _how_near(choice: Choice) -> str:
    return "very roughly" if choice.is_rough else "about"


def chance(choice: Choice) -> str:
    """A choice's chance of extinction by the deadline."""
    value = float(choice.chance.probability)
    if value > 0.999 and value + choice.chance.error >= 1:
        return "almost 100%"
    return percent(value) if value >= 1e-6 else "less than one in a million"


def _cases(findings: Findings) -> str | None:
    units, now, before = findings.units, findings.chosen, findings.choices[NOTHING]
    if now.tally is None or before.tally is None or now.eradicates:
        return None
    after, without = (infections(findings, choice) for choice in (now, before))
    when = "by then" if findings.study.deadline else units.per
    if findings.label == NOTHING:
        return f"There are {count(without)} new infections {when}."
    if abs(after - without) < 1e-3 * without or not without:
        return f"New infections stay at about {count(after)} {when}."
    change = percent(abs(after / without - 1))
    return (
        f"New infections {'fall' if after < without else 'rise'} by {change}, from "
        f"{count(without)} to {count(after)} {when}."
    )


def infections(findings: Findings, choice: Choice) -> float:
    """New infections up to the deadline, or else in the time of `Units.per`."""
    assert choice.tally is not None
    return choice.tally.infections * tally_scale(findings, choice)


def tally_scale(findings: Findings, choice: Choice) -> float:
    """What turns the sums of a choice's tally into the page's figures."""
    if findings.study.deadline or choice.tally is None:
        return 1.0
    return findings.units.scale / choice.tally.span


def _timing(findings: Findings) -> str | None:
    dated = [part for part in steps(findings) if part.entry.start is not None]
    if not dated or findings.study.deadline:
        return None
    if not timing_is_free(findings.study):
        return "Dates count from t = 0 of the model's calendar."
    rest = (
        "only the interval matters" if len(dated) == 1 else "only the gaps between the parts matter"
    )
    return f"The model has no seasons, so the starting date is arbitrary: {rest}."


def _against_constant(findings: Findings) -> str | None:
    chosen, constant = findings.chosen, findings.choices.get(CONSTANT)
    if constant is None or chosen.schedule is None or not chosen.schedule._varies:
        return None
    rival = f"a constant rate {'on the same budget' if findings.optimum else 'of the same mean'}"
    if findings.has_even_rounds:
        rival = "evenly spaced rounds on the same budget"
    small = f"The difference from {rival} is too small to matter, so use whichever is easier."
    if findings.has_imports and findings.study.goal == "fade_out":
        # A first fade-out says too little of a disease that comes back to call two schedules alike.
        small = None
    if findings.study.deadline:
        if constant.chance is None:
            return None
        ours, theirs = (float(c.chance.probability) for c in (chosen, constant))
        noise = 2 * math.hypot(chosen.chance.error, constant.chance.error)
        if abs(ours - theirs) < max(_LIKELIER * max(ours, theirs), noise, 1e-6):
            return small
        return f"With {rival} the chance is {chance(constant)}."
    if constant.path is None and constant.lifetime is None:
        return None
    if chosen.eradicates or constant.eradicates:
        verb = "does not eradicate" if not constant.eradicates else "eradicates"
        return (
            f"{rival.capitalize()} {verb} it{' too' * (chosen.eradicates and constant.eradicates)}."
        )
    if in_reach(findings):
        event = "A fade-out" if findings.has_imports else "Extinction"
        return _sooner(chosen, constant, rival, event) or small
    if chosen.tally is None or constant.tally is None:
        return None
    change = infections(findings, chosen) / infections(findings, constant) - 1
    cases = "Their new infections differ by under 2%."
    if abs(change) >= _FEWER_CASES:
        direction = "fewer" if change < 0 else "more"
        cases = f"It gives {percent(abs(change))} {direction} new infections than {rival}."
    known = chosen.log_time is not None and chosen.log_time < NEVER and constant.log_time
    if known and (sooner := _sooner(chosen, constant, rival)):
        return f"{sooner} It is out of reach with both. {cases}"
    return cases if abs(change) >= _FEWER_CASES else f"{small} Neither ends the disease. {cases}"


def _sooner(chosen: Choice, constant: Choice, rival: str, event: str = "Extinction") -> str | None:
    """The ratio of the mean times, unless it is near 1. Without both there are the barriers."""
    if chosen.log_time is None or constant.log_time is None:
        assert chosen.path is not None and constant.path is not None
        ours, theirs = (amount(float(path.barrier)) for path in (chosen.path, constant.path))
        return (
            f"The barrier is {ours}, against {theirs} with {rival}. Without both mean times, "
            "the barriers alone do not say how much sooner extinction comes with either."
        )
    gain, word = constant.log_time - chosen.log_time, _how_near(chosen)
    if abs(gain) < math.log(_SOONER):
        return None
    if abs(gain) < math.hypot(chosen.time_error, constant.time_error):
        return f"The mean time differs from that with {rival} by less than its error."
    factor = f"{word} {float(f'{math.exp(abs(gain)):.2g}'):,g}" if abs(gain) < 9 else "thousands of"
    return f"{event} comes {factor} times {'sooner' if gain > 0 else 'later'} than with {rival}."
