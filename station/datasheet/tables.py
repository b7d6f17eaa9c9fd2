"""Tables of figures as text cells with footnotes, which the page, LaTeX and the terminal share."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from string import ascii_lowercase

from station.datasheet.catalogue import ENTRIES, Entry, Rating
from station.datasheet.chip import ChipFigures, Scatter
from station.plans.floors import CAUSE_FOOTNOTES, NOISE

_NOT_MEASURED = "not measured"

# A figure is written with ± if its standard error is at least this large. A figure without ± is
# then right to 0.2 dB or 3 %, 19 times in 20.
_MIN_SHOWN_ERROR = {"dB": 0.1, "bit": 0.1 / 6.02}
_MIN_SHOWN_ERROR_SHARE = 0.015  # of the value, for any other unit
LINE_LENGTH = 100  # characters, at which text for a terminal is wrapped
_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"≥": r"$\geq$", "≤": r"$\leq$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$"},
    **{"µ": r"$\mu$", "τ": r"$\tau$", "σ": r"$\sigma$", "√": r"$\surd$", "Ω": r"$\Omega$"},
}


@dataclass(frozen=True)
class Cell:
    """A table's cell: its text, the letters of its footnotes, and a detail in small print."""

    text: str
    marks: str = ""
    detail: str = ""

    @property
    def marked_text(self) -> str:
        """The text, followed by the letters of any footnotes in brackets."""
        return f"{self.text} ({self.marks})" if self.marks else self.text


@dataclass
class FigureTable:
    """Headings, lines of cells, and the footnotes that the cells refer to.

    Attributes:
        footnotes: Each footnote's letter, by the footnote's text.
    """

    headings: Sequence[str]
    lines: list[Sequence[Cell]] = field(default_factory=list)
    footnotes: dict[str, str] = field(default_factory=dict)

    def cell(self, entry: Entry, rating: Rating) -> Cell:
        """Return a rating's cell, and add the footnotes that it needs."""
        causes = (CAUSE_FOOTNOTES[cause] for cause in rating.causes)
        marks = ",".join(sorted({self.mark(text) for text in (*causes, *rating.notes)}))
        if not rating.is_measured:
            return Cell(_NOT_MEASURED, marks)
        text = entry.text(rating.value, bound=rating.bound)
        return Cell(_with_error(text, entry, rating), marks, rating.detail)

    def mark(self, footnote: str) -> str:
        """Return a footnote's letter. A new footnote gets the next one: a to z, then aa to zz."""
        rounds, letter = divmod(len(self.footnotes), len(ascii_lowercase))
        return self.footnotes.setdefault(footnote, ascii_lowercase[letter] * (rounds + 1))

    def to_text(self, left_out: Sequence[str] = ()) -> str:
        """Return the table aligned for a terminal, without details or the columns ``left_out``."""
        lines = [list(self.headings)]
        for cells in self.lines:
            lines.append([cell.marked_text for cell in cells])
        columns = [column for column in zip(*lines, strict=True) if column[0] not in left_out]
        padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
        notes = (
            textwrap.fill(f"({letter}) {text}", LINE_LENGTH, subsequent_indent="    ")
            for text, letter in self.footnotes.items()
        )
        table = ("   ".join(line).rstrip() for line in zip(*padded, strict=True))
        return "\n".join([*table, "", *notes]).rstrip()

    def to_latex(self, caption: str) -> str:
        """Return the table as LaTeX that needs no package."""

        def line(cells: Sequence[Cell]) -> str:
            texts = (_escape_latex(cell.text) + _latex_superscript(cell.marks) for cell in cells)
            return " & ".join(texts) + r" \\"

        notes = (
            _latex_superscript(letter) + _escape_latex(text) + r"\par"
            for text, letter in self.footnotes.items()
        )
        parts = [
            r"\begin{table*}",
            rf"\caption{{{_escape_latex(caption)}}}",
            r"\footnotesize",
            rf"\begin{{tabular}}{{{'l' * len(self.headings)}}}",
            r"\hline",
            line([Cell(heading) for heading in self.headings]),
            r"\hline",
            *map(line, self.lines),
            r"\hline",
            r"\end{tabular}\par\smallskip",
            *notes,
            r"\end{table*}",
        ]
        return "\n".join(parts) + "\n"


def figure_table(chip: ChipFigures) -> FigureTable:
    """Return a chip's table. With several channels, a cell has their median and their range."""
    table = FigureTable(["Figure", *(version.capitalize() for version in chip.versions), "Input"])
    missing = chip.not_measured()
    channel_count = len(chip.channels)
    for entry in ENTRIES:
        if entry.key in missing:
            continue
        ratings = {version: chip.quoted(version, entry.key) for version in chip.versions}
        cells = []
        for version, rating in ratings.items():
            cell = table.cell(entry, rating)
            scatter = chip.scatter(version, entry.key)
            if scatter and _is_worth_showing(entry, scatter, channel_count):
                cell = replace(cell, detail=_channel_range(entry, scatter, channel_count))
            cells.append(cell)
        # The two versions mostly share their input, which then stands only once.
        inputs = dict.fromkeys(
            rating.conditions for rating in ratings.values() if rating.is_measured
        )
        table.lines.append([Cell(entry.name), *cells, Cell("; corrected: ".join(inputs))])
    return table


def _with_error(text: str, entry: Entry, rating: Rating) -> str:
    """Append a large standard error to a figure's text, unless noise hides the figure."""
    if NOISE in rating.causes:
        return text
    if entry.unit in _MIN_SHOWN_ERROR:
        if rating.error >= _MIN_SHOWN_ERROR[entry.unit]:
            return f"{text.removesuffix(entry.unit)}± {entry.text(rating.error)}"
    elif rating.error >= _MIN_SHOWN_ERROR_SHARE * abs(rating.value) > 0:
        return f"{text} ± {100 * rating.error / abs(rating.value):.0f} %"
    return text


def _is_worth_showing(entry: Entry, scatter: Scatter, channels: int) -> bool:
    """Return whether some channels lack the figure, or its values differ as they are written."""
    return scatter.count < channels or entry.text(scatter.least) != entry.text(scatter.most)


def _channel_range(entry: Entry, scatter: Scatter, channels: int) -> str:
    text = f"{entry.text(scatter.least)} to {entry.text(scatter.most)}"
    return text if scatter.count == channels else f"{text}, of {scatter.count} channels"


def _escape_latex(text: str) -> str:
    one_line = " ".join(text.split())
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in one_line)
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)  # a hyphen that begins a number is a minus


def _latex_superscript(marks: str) -> str:
    return rf"$^{{\mathrm{{{marks}}}}}$" if marks else ""
