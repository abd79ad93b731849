"""`check`: what was understood of a study."""

import json
import math
from typing import TYPE_CHECKING, Any

from . import options as opt
from .terminal import progress

if TYPE_CHECKING:
    from .._files.study import Study


def check(
    file: opt.StudyFile,
    overrides: opt.Overrides = None,
    as_json: opt.Json = False,
    output: opt.Output = None,
    no_cache: opt.NoCache = False,
) -> None:
    """Show what was understood: species, reactions, states, R0, and what was dropped and why."""
    with progress("Checking"):
        from .diagnosis import diagnose
        from .session import Session

        session = Session.open(file, overrides, as_json, no_cache, output, task="check")
        study = session.study
        found = diagnose(study)
        regime = session.regime(study.schedule) if found.settles else None
    stated = _stated(study)
    figures = {"title": study.title, **stated, **found.to_dict()}
    figures["regime"] = regime and regime.to_dict()
    text = f"{_summary(stated)}\n{found!r}{_two_numbers(stated['parameters'], found.states.r0)}"
    text += f"\n{session.advice(regime)}" if regime else ""
    session.deliver("check", found.states, figures=figures, text=text)


def _stated(study: "Study") -> dict[str, Any]:
    model, table = study.model, study._document["study"]
    return {
        "species": list(model.species),
        "infected": list(model.infected),
        "controls": list(model.controls),
        "reactions": [str(reaction) for reaction in model.reactions],
        "parameters": {name: float(value) for name, value in model.parameters.items()},
        "season": None if model.season is None else float(model.season),
        "deadline": study.deadline,
        "schedule": study.schedule and study.schedule.to_dict(),
        "budget": table.get("budget"),
        "robust": table.get("robust"),
    }


def _summary(stated: dict[str, Any]) -> str:
    from .._summary import summarise

    rows = stated | {name: ", ".join(stated[name]) or "none" for name in list(stated)[:3]}
    rows["reactions"] = "\n".join(stated["reactions"])
    rows["parameters"] = "\n".join(f"{k} = {v:.6g}" for k, v in stated["parameters"].items())
    for name in ("schedule", "budget", "robust"):
        items = (stated[name] or {}).items()
        rows[name] = "\n".join(f"{k} = {json.dumps(v)}" for k, v in items if v != []) or None
    return summarise("Study", rows)


def _two_numbers(parameters: dict[str, float], r0: float | None) -> str:
    """A note for a study whose own parameter R0 is not the model's reproduction number."""
    for name, value in parameters.items():
        if name.upper() in ("R0", "R_0") and r0 and not math.isclose(value, r0, rel_tol=1e-5):
            return (
                f"\nThe parameter {name} = {value:.6g} is only an input. The reproduction number, "
                f"{r0:.6g}, is computed\nfrom all of the rates, with any seasons."
            )
    return ""
