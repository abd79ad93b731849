"""The page: its sections in order, with nothing to fetch and nothing to run."""

import importlib.resources

from .. import __version__
from . import advice, charts, evidence, programme
from .answer import answer
from .findings import Findings
from .markup import Html, bullets, tag

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CREDIT = (
    f"Made with jaxvax {__version__}. The theory is that of Dykman, Schwartz and Landsman (2008) "
    "and of Khasin, Dykman and Meerson (2010)."
)
_SECTIONS = {
    "The choices compared": advice.comparison,
    "Over time": charts.over_time,
    "The timetable": advice.what_to_do,
    "The price of the goal": programme.price,
    "When to stop": programme.stopping,
    "The counts at the start": programme.start,
    "The range over samples": programme.uncertainty,
    "Which parameters matter most": evidence.sensitivities,
    "The model": evidence.model,
    "The evidence for the result": evidence.pictures,
    "Numerical checks": evidence.checks,
    "Limits of the theory": evidence.limits,
}


def page(findings: Findings) -> str:
    """The whole HTML document. A section with nothing to say is left out."""
    title = findings.study.title or "Extinction study"
    style = importlib.resources.files("jaxvax._report").joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("style", Html(style)),
    )
    sections = {heading: write(findings) for heading, write in _SECTIONS.items()}
    body = tag(
        "main",
        tag("h1", title),
        answer(findings),
        bullets(map(findings.words.formula, findings.warnings), class_="warnings"),
        *(tag("section", tag("h2", name), *parts) for name, parts in sections.items() if parts),
        tag("footer", _CREDIT),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n"
