"""Text to a libsbml document, once it is known to be safe to parse."""

import re
from typing import Any
from xml.parsers import expat

from ..._errors import InputError, import_extra
from .antimony import antimony_to_sbml

# libsbml recurses on nested elements, and on the terms of a sum, which it nests.
_MAX_NESTING = 2500
# Uncertainties change no equation. A draw from a distribution is refused where a rate reads it.
_DISTRIB = "/distrib/"
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")


def read_document(text: str) -> Any:
    """The `SBMLDocument` of SBML or Antimony text. It owns its model, so keep it."""
    libsbml = import_extra("libsbml", "sbml")
    if not text.lstrip().startswith("<"):
        text = antimony_to_sbml(text)
    # The text is already decoded, so any encoding that it declares no longer holds.
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    text = f'<?xml version="1.0" encoding="UTF-8"?>{text}'
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            detail = "" if detail.startswith("Reference:") else detail[:300]
            raise InputError(
                f"line {error.getLine()}: invalid SBML. {error.getShortMessage()}. {detail}".strip()
            )
    if document.getModel() is None:
        raise InputError("the SBML file holds no model")
    return document


def _screen(text: str) -> None:
    """Refuse broken XML, entities, required packages and nesting that would overflow a stack."""
    parser = expat.ParserCreate(namespace_separator=" ")
    depths: list[int] = []

    def refuse(cause: str) -> None:
        raise InputError(f"line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        if not depths:
            if name != "sbml":
                refuse(f"this XML starts with <{name}>, not <sbml>")
            for key, value in attributes.items():
                if key.endswith(" required") and value in ("true", "1") and _DISTRIB not in key:
                    refuse(f"the SBML package {key.split()[0]} is not supported. Export core SBML")
        elif namespace.endswith("MathML"):
            depths[-1] += 1
        depths.append(depths[-1] + 1 if depths else 0)
        if depths[-1] > _MAX_NESTING:
            refuse("the elements nest too deeply, or a formula has too many terms")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: depths.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE may define entities that read other files. SBML needs none, so remove it"
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"this is not well-formed XML: {error}") from None
