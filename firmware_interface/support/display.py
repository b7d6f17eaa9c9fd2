"""Formats results as text and as HTML for a notebook. A user's text never becomes markup."""

from collections.abc import Iterable, Sequence
from html import escape
from types import ModuleType

from firmware_interface.support.errors import StationError

_MAX_ROWS = 40  # of an HTML table; a longer one shows its first and its last rows
_MAX_NAMES = 8  # of channels in a message


def printable(text: str) -> str:
    """Return text from a board or a file, with any characters that steer a terminal escaped."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as ``1 gap`` or ``2,000 gaps``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def channels_called(names: Sequence[str]) -> str:
    """Return ``channel 3`` or ``channels 1, 2, 3``. Of a long list, the rest is only counted."""
    listed = ", ".join(names[:_MAX_NAMES])
    if len(names) > _MAX_NAMES:
        listed += f" and {len(names) - _MAX_NAMES:,} more"
    return f"channels {listed}" if len(names) > 1 else f"channel {listed}"


def one_line(result: object, facts: Iterable[str]) -> str:
    """Return a ``repr`` such as ``<Events: 3 events, simulated>``. Empty facts are left out."""
    text = ", ".join(filter(None, facts)).replace("\n", " ")
    return f"<{type(result).__name__}: {printable(text)}>"


def html_table(title: str, rows: Sequence[Sequence[object]], notes: Iterable[str] = ()) -> str:
    """Return HTML for a title, a table and notes below it. The first row holds the headings."""

    def text(value: object) -> str:
        # A notebook would typeset what stands between two dollar signs in one element.
        return escape(printable(str(value))).replace("$", "<span>$</span>")

    def line(row: Sequence[object], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row) + "</tr>"

    head, *body = rows
    if len(body) > _MAX_ROWS:
        body[_MAX_ROWS // 2 : -_MAX_ROWS // 2] = [["…"] * len(head)]
    table = f"<thead>{line(head, 'th')}</thead><tbody>{''.join(map(line, body))}</tbody>"
    below = "".join(f"<p>{text(note)}</p>" for note in notes)
    return f"<div><p><b>{text(title)}</b></p><table>{table}</table>{below}</div>"


def require_pandas() -> ModuleType:
    """Import and return pandas, which is optional, or say how to install it."""
    try:
        import pandas
    except ImportError as error:
        raise StationError("to_pandas needs pandas. Install it: pip install pandas") from error
    module: ModuleType = pandas
    return module
