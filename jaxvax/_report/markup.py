"""HTML in which every string is text unless this module made it."""

import base64
import html
from collections.abc import Iterable, Sequence

from .._text import printable


class Html(str):
    """Markup, which is not escaped again."""


def tag(name: str, /, *children: str | None, **attrs: str) -> Html:
    """An element. Write `class_` for the attribute `class`. Children that are None are left out."""
    opening = "".join(f' {key.rstrip("_")}="{_escaped(value)}"' for key, value in attrs.items())
    inside = "".join(c if isinstance(c, Html) else _escaped(c) for c in children if c is not None)
    return Html(f"<{name}{opening}>" + ("" if name in ("img", "meta") else f"{inside}</{name}>"))


def table(head: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "figures") -> Html:
    """A table that scrolls sideways by itself on a narrow screen."""
    header = tag("thead", tag("tr", *(tag("th", cell) for cell in head))) if head else None
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", header, body, class_=kind), class_="scroll")


def bullets(items: Iterable[str], **attrs: str) -> Html | None:
    """A list, or None without items. Words between backticks are set as code."""
    entries = [
        tag("li", *(tag("code", part) if i % 2 else part for i, part in enumerate(item.split("`"))))
        for item in items
    ]
    return tag("ul", *entries, **attrs) if entries else None


def bar(share: float) -> Html:
    """From the middle of a track to either side, by a share from -1 to 1."""
    width, up = 50 * abs(share), share > 0
    style = f"width:{width:.1f}%;margin-left:{50 if up else 50 - width:.1f}%"
    return tag("div", tag("div", class_="bar up" if up else "bar", style=style), class_="track")


def picture(svg: bytes, description: str, caption: str) -> Html:
    """A figure inside the page. As an image, an SVG can neither run scripts nor fetch anything."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return tag("figure", tag("img", src=source, alt=description), tag("figcaption", caption))


def amount(value: float) -> str:
    """Four digits of a number, or all those before the point."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _escaped(text: str) -> str:
    return html.escape(printable(text))
