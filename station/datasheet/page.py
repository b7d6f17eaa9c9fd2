"""Building an HTML page that needs no other file.

The page is built as a tree of elements, so that no text, such as a title, can become markup.
"""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from xml.etree.ElementTree import Element, tostring

from firmware_interface.support.display import printable
from station import __version__
from station.datasheet.plots import Plot
from station.datasheet.tables import Cell, FigureTable

# Even if markup did get in, the page could run no script and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MAX_UNWRAPPED_CELL = 24  # characters; a cell up to this long is kept on one line


def tag(name: str, *children: Element | str, **attributes: str) -> Element:
    """Return an element with these texts and elements in it. ``kind`` gives its class."""
    if "kind" in attributes:
        attributes["class"] = attributes.pop("kind")
    element = Element(name, attributes)
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        else:
            element.text = (element.text or "") + printable(child)
    return element


def document(title: str, parts: Iterable[Element]) -> str:
    """Return the text of a whole page."""
    style = tag("style")
    style.text = (resources.files("station.datasheet") / "page.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        style,
    )
    footer = tag("p", f"Made by tem-station {__version__}.", kind="footnote")
    page = tag("html", head, tag("body", tag("h1", title), *parts, footer), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def warning(text: str) -> Element:
    """Return a paragraph that a reader must not miss."""
    return tag("p", text, kind="warning")


def definitions(entries: Iterable[tuple[str, str]]) -> Element:
    """Return a list of terms, each with its text beside it."""
    children = []
    for term, text in entries:
        children += [tag("dt", term), tag("dd", text)]
    return tag("dl", *children)


def table_parts(table: FigureTable) -> Iterator[Element]:
    """Yield a table, and then its footnotes."""
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in table.headings)))
    body = tag("tbody", *(tag("tr", *map(_cell, line)) for line in table.lines))
    yield tag("div", tag("table", head, body), kind="scroll")
    for text, letter in table.footnotes.items():
        yield tag("p", tag("sup", letter), f" {text}", kind="footnote")


def file_links(names: Mapping[str, str]) -> Element:
    """Return links to files beside the page. ``names`` has each file's name by its label."""
    children: list[Element | str] = []
    for label, name in names.items():
        children += [" ", tag("a", label, href=name)]
    return tag("span", *children, kind="files")


def plot_grid(plots: Sequence[Plot], pictures: Mapping[str, bytes]) -> Element:
    """Return the plots with their captions. ``pictures`` has each one's SVG by its name."""
    figures = []
    for number, plot in enumerate(plots, 1):
        source = "data:image/svg+xml;base64," + base64.b64encode(pictures[plot.name]).decode()
        files = {ending.upper(): f"plots/{plot.name}.{ending}" for ending in ("pdf", "csv")}
        words = tag("b", f"Fig. {number}."), f" {plot.caption}.", file_links(files)
        image = tag("img", src=source, alt=printable(plot.caption))
        figures.append(tag("figure", image, tag("figcaption", *words)))
    return tag("div", *figures, kind="plots")


def _cell(cell: Cell) -> Element:
    parts: list[Element | str] = [cell.text]
    if cell.marks:
        # The space keeps the marks apart from the unit when the table is pasted as plain text.
        parts += [" ", tag("sup", cell.marks)]
    if len(cell.text) <= _MAX_UNWRAPPED_CELL:
        parts = [tag("span", *parts)]
    if cell.detail:
        parts += [" ", tag("small", tag("span", f"({cell.detail})"))]
    return tag("td", *parts)
