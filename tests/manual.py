"""The code blocks of the manual."""

import re
from pathlib import Path

import jax

import jaxvax

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "api.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"(<!-- skip -->\n)?```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    return [text for skipped, text in found if not skipped]


def run_page(page):
    """The names that a page's Python blocks leave behind."""
    names = {"__name__": "example"} | ({"jax": jax, "jaxvax": jaxvax} if page == REFERENCE else {})
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    return names
