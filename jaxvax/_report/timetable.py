"""A schedule in a planner's terms: when, who, what share of them, and how many doses."""

import math
from typing import NamedTuple

import numpy as np

from .._model.expression import Node, is_sum
from .._model.model import Model
from .._model.probe import Probe, sample_states, sample_times
from .._model.structure import Structure, structure_of
from .._results.plan import Entry, timetable
from .choices import Choice
from .course import Course
from .findings import Findings, timing_is_free
from .units import count, percent


class Instruction(NamedTuple):
    """One part of a plan, in words."""

    when: str
    what: str
    doses: str | None
    entry: Entry

    @property
    def sentence(self) -> str:
        """The part as an instruction."""
        doses = f", with {self.doses}" if self.doses else ""
        return f"{self.when[0].upper()}{self.when[1:]}, {self.what}{doses}."


def steps(findings: Findings) -> list[Instruction]:
    """The parts of the plan, standing rates first."""
    plan, model = findings.plan, findings.model
    if plan.schedule is None:
        return []
    writer = _Writer(findings, plan)
    return [writer.step(entry) for entry in timetable(plan.schedule, model)]


def reach(model: Model, control: str) -> dict[str, float]:
    """The classes that a control draws on, each with the rate per individual at u = 1.

    It is empty unless the control only takes individuals, each at a constant rate.
    """
    x, network = sample_states(model, 4), model._network
    gain = Probe.of(model).rates(x, sample_times(model, 4)).gain[model.controls.index(control)]
    reactions, structure = network.reactions_with(control), structure_of(network)
    # Samples can miss a threshold or a short window in a factor of the control.
    for reaction in reactions:
        for factor in _beside(structure.rates[reaction], structure):
            if "t" in structure.roles(factor) or structure.switches_in({control: factor}):
                return {}
    taken = np.maximum(-network.stoichiometry[reactions], 0)
    rates = taken.T @ gain[reactions] / x
    steady = np.allclose(rates, rates[:, :1], rtol=1e-9, atol=0)
    if not steady or (gain[reactions] < 0).any() or not taken.any(axis=1).all():
        return {}
    return {name: float(r) for name, r in zip(model.species, rates[:, 0], strict=True) if r > 0}


def _beside(tree: Node, structure: Structure) -> list[Node]:
    """The parts of a rate that multiply a control, without the terms that are only added."""
    if tree[0] != "chain":
        return [tree]
    parts = [p for p in tree[2:] if not is_sum(tree) or "control" in structure.roles(p)]
    controlled = [p for p in parts if "control" in structure.roles(p)]
    return [q for p in parts for q in (_beside(p, structure) if p in controlled else [p])]


class _Writer:
    def __init__(self, findings: Findings, plan: Choice) -> None:
        assert plan.schedule is not None
        self._model, self._tally, self._words = findings.model, plan.tally, findings.words
        self._units, self._deadline = findings.units, findings.study.deadline
        self._period = plan.schedule.period and float(plan.schedule.period)
        entries = timetable(plan.schedule, self._model)
        starts = {entry.start for entry in entries} - {None}
        self._undated = timing_is_free(findings.study) and len(starts) == 1

    def step(self, entry: Entry) -> Instruction:
        units, doses = self._units, self._doses(entry)
        if entry.start is None:
            span = "in all" if self._deadline else units.per
            spent = f"{count(doses)} doses {span}" if doses else None
            return Instruction("all the time", self._standing(entry), spent, entry)
        manner = f"over {units.span(entry.length)}" if entry.length else "at once"
        shares = self._shares(entry.control, entry.strength or 0.0)
        what = f"reach {shares} {manner}"
        if entry.coverage is not None:
            given = self._words.study.labels.get(entry.control, "a dose")
            what = f"give {given} to {percent(entry.coverage)} of those who are eligible"
        elif not shares:
            level = (
                f"the rate {entry.rate:.3g}"
                if entry.length
                else f"the strength {entry.strength:.3g}"
            )
            name = self._words.name(entry.control)
            what = f"apply {name} at {level} {manner.replace('over', 'for')}"
        each = " each time" if self._period else ""
        return Instruction(
            self._when(entry.start), what, f"{count(doses)} doses{each}" if doses else None, entry
        )

    def _when(self, start: float) -> str:
        units, period, season = self._units, self._period, self._model.season
        if not period:
            day = units.day(start)
            return f"on {day}" if day else units.date(start, "the start")
        if day := units.day(start):
            return f"{units.every(period)} from {day}"
        if self._undated:
            return units.every(period)
        cycle = "year" if period == units.year else "season" if period == season else "cycle"
        if cycle == "year":
            return f"every year, on day {int(365 * start / period + 1e-6) + 1}"
        return f"{units.every(period)}, {units.date(start, f'the start of the {cycle}')}"

    def _standing(self, entry: Entry) -> str:
        if isinstance(entry.rate, str):
            return f"apply {self._words.name(entry.control)} at the rate {entry.rate}"
        # A month shows a high rate better than a year, in which nearly all are reached.
        rate, units = float(entry.rate or 0), self._units
        parts = 12 if units.year and rate * units.scale > 1 else 1
        shares = self._shares(entry.control, rate * units.scale / parts)
        if not shares:
            return f"apply {self._words.name(entry.control)} at the rate {rate:.3g}"
        return f"reach {shares} {'a month' if parts > 1 else units.per}"

    def _shares(self, control: str, strength: float) -> str:
        classes: dict[str, list[str]] = {}
        for name, rate in reach(self._model, control).items():
            classes.setdefault(percent(-math.expm1(-rate * strength)), []).append(
                self._words.name(name)
            )
        return " and ".join(f"{share} of {', '.join(names)}" for share, names in classes.items())

    def _doses(self, entry: Entry) -> float | None:
        """For one occurrence; or for a standing rate, as `Units.per` has it or to the deadline."""
        tally = self._tally
        if tally is None or isinstance(entry.rate, str):
            return None
        exposure = tally.exposure[:, self._model.controls.index(entry.control)]
        share = self._share_of_pieces(entry, tally)
        total = float(entry.rate or entry.strength or 0) * (share @ exposure)
        if entry.start is None:
            total *= 1.0 if self._deadline else self._units.scale / tally.span
        else:
            given = share @ tally.pieces[:, 1] / entry.length if entry.length else share.sum()
            total /= given if self._period and given else 1.0
        return float(total) if math.isfinite(total) else None

    def _share_of_pieces(self, entry: Entry, tally: Course) -> np.ndarray:
        """1 for the pieces of a course in which an entry acts, and 0 for the others."""
        start, length = tally.pieces.T
        if entry.start is None:
            return 1.0 * (length > 0)
        tie = 2e-9 * tally.span
        since = start + length / 2 - entry.start + tie
        since = since % self._period if self._period else since
        if entry.length:
            return 1.0 * ((length > 0) & (since >= 0) & (since < entry.length))
        return 1.0 * ((length == 0) & (abs(since) < 2 * tie))
