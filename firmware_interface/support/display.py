"""How results show themselves as text and in a notebook. Users' text never becomes markup."""

from collections.abc import Iterable, Sequence
from html import escape
from types import ModuleType

from firmware_interface.support.errors import StationError

_MOST_ROWS = 40
_MOST_NAMES = 8


def printable(text: str) -> str:
    """Text from a board or a file, with the characters that would steer a terminal escaped."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    """``1 gap`` or ``2,000 gaps``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def channels_called(names: Sequence[str]) -> str:
    """``channel 3``, or ``channels 1, 2, 3`` with a count in place of all but the first few."""
    more = len(names) - _MOST_NAMES
    listed = ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0)
    return f"channel{'s' * (len(names) > 1)} {listed}"


def one_line(result: object, facts: Iterable[str]) -> str:
    """A ``repr``. Empty facts are left out."""
    text = ", ".join(filter(None, facts)).replace("\n", " ")
    return f"<{type(result).__name__}: {printable(text)}>"


def html_table(title: str, rows: Sequence[Sequence[object]], notes: Iterable[str] = ()) -> str:
    """A title, a table whose first row has the headings, and notes. A long table is cut short."""

    def text(value: object) -> str:
        # A notebook would typeset what stands between two dollar signs in one element.
        return escape(printable(str(value))).replace("$", "<span>$</span>")

    def line(row: Sequence[object], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row) + "</tr>"

    head, *body = rows
    if len(body) > _MOST_ROWS:
        body[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["…"] * len(head)]
    table = f"<thead>{line(head, 'th')}</thead><tbody>{''.join(map(line, body))}</tbody>"
    below = "".join(f"<p>{text(note)}</p>" for note in notes)
    return f"<div><p><b>{text(title)}</b></p><table>{table}</table>{below}</div>"


def require_pandas() -> ModuleType:
    """pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise StationError("to_pandas needs pandas. Install it: pip install pandas") from error
    module: ModuleType = pandas
    return module
