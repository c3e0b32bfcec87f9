"""The parts of a page. Any string but `Markup` is escaped, so a user's text stays text."""

import html
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from sgdkit.core import checks

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """`kind` stands for the attribute `class`, and an underscore for a hyphen."""
    pairs = (
        f' {"class" if key == "kind" else key.replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    inner = (own if isinstance(own, Markup) else html.escape(str(own)) for own in children)
    end = "" if name in ("meta", "link") else f"</{name}>"
    return Markup(f"<{name}{''.join(pairs)}>{''.join(inner)}{end}")


def section(title: str, *parts: Any, about: str = "") -> Markup:
    lead = tag("p", about, kind="about") if about else ""
    return tag("section", tag("h2", title), lead, *parts)


def table(rows: Sequence[Sequence[Any]], caption: str = "", has_winner: bool = False) -> Markup:
    """The first row names the columns."""
    head = tag("thead", tag("tr", *(_cell(name, "th") for name in rows[0])))
    body = (
        tag("tr", *map(_cell, row), kind="best" if has_winner and not i else None)
        for i, row in enumerate(rows[1:])
    )
    whole = tag("table", tag("caption", caption) if caption else "", head, tag("tbody", *body))
    return tag("div", whole, kind="scrolls")


def _cell(text: Any, name: str = "td") -> Markup:
    return tag(name, text, kind="long" if len(str(text)) > 32 else None)


def facts(rows: Mapping[str, Any]) -> Markup:
    return tag("dl", *(part for k, v in rows.items() for part in (tag("dt", k), tag("dd", v))))


def remarks(lines: Iterable[str]) -> Markup:
    def item(line: str) -> Markup:
        text = line.removeprefix("Warning: ")
        return (
            tag("li", line)
            if text == line
            else tag("li", text[0].upper() + text[1:], kind="warning")
        )

    return tag("ul", *map(item, lines), kind="remarks")


def folded(title: str, *parts: Any) -> Markup:
    return tag("details", tag("summary", title), *parts)


def gallery(figures: Iterable[Markup]) -> Markup:
    return tag("div", *figures, kind="gallery")


def _style(name: str) -> Markup:
    return tag("style", Markup((resources.files(__package__) / name).read_text("utf-8")))


def fragment(parts: Iterable[Markup]) -> str:
    """Return HTML for a notebook. It takes the notebook's colours, and MathJax leaves it alone."""
    return str(
        tag("div", _style("tables.css"), *parts, kind="sgdkit tex2jax_ignore mathjax_ignore")
    )


def write(path: Any, title: str, sections: Iterable[Markup]) -> None:
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        *map(_style, ("tables.css", "report.css")),
    )
    body = tag("body", tag("main", tag("h1", title), *sections, kind="sgdkit"))
    text = "<!doctype html>\n" + tag("html", tag("head", *head), body, lang="en")
    path = Path(checks.local_path("path", path))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8", errors="replace")
