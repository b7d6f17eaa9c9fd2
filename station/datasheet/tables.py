"""Tables of figures as text cells with footnotes, which the page, LaTeX and the terminal share."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase

from station.datasheet.catalogue import ENTRIES, Entry, Rating
from station.datasheet.chip import ChipFigures, Scatter
from station.plans.floors import CAUSES, NOISE

NOT_MEASURED = "not measured"

# Standard errors from which a figure is written with its own: by unit, and else as a share of it.
# One that is written bare is then right to 0.2 dB or 3 %, 19 times in 20.
_ROUGH = {"dB": 0.1, "bit": 0.1 / 6.02}
_ROUGH_SHARE = 0.015
_LINE_LENGTH = 100
_LATEX = {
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


@dataclass
class FigureTable:
    """Headings, lines of cells, and the footnotes that the cells refer to.

    Attributes:
        footnotes: The letter of each, by its text.
    """

    headings: Sequence[str]
    lines: list[Sequence[Cell]] = field(default_factory=list)
    footnotes: dict[str, str] = field(default_factory=dict)

    def cell(self, entry: Entry, rating: Rating) -> Cell:
        """Return a rating's cell, and add the footnotes that it needs."""
        causes = (CAUSES[cause] for cause in rating.causes)
        marks = ",".join(sorted({self.mark(text) for text in (*causes, *rating.notes)}))
        if not rating.is_measured:
            return Cell(NOT_MEASURED, marks)
        text = entry.text(rating.value, bound=rating.bound)
        return Cell(_with_error(text, entry, rating), marks, rating.detail)

    def mark(self, footnote: str) -> str:
        """Return a footnote's letter, which is new if the footnote is."""
        rounds, letter = divmod(len(self.footnotes), len(ascii_lowercase))
        return self.footnotes.setdefault(footnote, ascii_lowercase[letter] * (rounds + 1))

    def to_text(self, left_out: Sequence[str] = ()) -> str:
        """Return it aligned for a terminal, without the details and without some columns."""
        lines = [list(self.headings)]
        lines += [
            [f"{c.text} ({c.marks})" if c.marks else c.text for c in own] for own in self.lines
        ]
        columns = [column for column in zip(*lines, strict=True) if column[0] not in left_out]
        padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
        notes = (
            textwrap.fill(f"({letter}) {text}", _LINE_LENGTH, subsequent_indent="    ")
            for text, letter in self.footnotes.items()
        )
        table = ("   ".join(line).rstrip() for line in zip(*padded, strict=True))
        return "\n".join([*table, "", *notes]).rstrip()

    def to_latex(self, caption: str) -> str:
        """Return it as a ``table`` that needs no package."""

        def line(cells: Sequence[Cell]) -> str:
            texts = (
                _latex(c.text) + (f"$^{{\\mathrm{{{c.marks}}}}}$" if c.marks else "") for c in cells
            )
            return " & ".join(texts) + r" \\"

        notes = (
            f"$^{{\\mathrm{{{mark}}}}}${_latex(text)}\\par" for text, mark in self.footnotes.items()
        )
        parts = [
            r"\begin{table*}",
            rf"\caption{{{_latex(caption)}}}",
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
    """Return a chip's table. Of several channels it has the median, and under it their range."""
    table = FigureTable(["Figure", *(version.capitalize() for version in chip.versions), "Input"])
    missing = chip.not_measured()
    for entry in (entry for entry in ENTRIES if entry.key not in missing):
        ratings = [chip.quoted(version, entry.key) for version in chip.versions]
        cells = [table.cell(entry, rating) for rating in ratings]
        for place, version in enumerate(chip.versions):
            scatter = chip.scatter(version, entry.key)
            if scatter and _is_worth_showing(entry, scatter, len(chip.channels)):
                detail = _channel_range(entry, scatter, len(chip.channels))
                cells[place] = Cell(cells[place].text, cells[place].marks, detail)
        inputs = dict.fromkeys(rating.conditions for rating in ratings if rating.is_measured)
        table.lines.append([Cell(entry.name), *cells, Cell("; corrected: ".join(inputs))])
    return table


def _with_error(text: str, entry: Entry, rating: Rating) -> str:
    """Add a figure's standard error if it is large. One that is lost in the noise has none."""
    if NOISE in rating.causes:
        return text
    if entry.unit in _ROUGH:
        if rating.error >= _ROUGH[entry.unit]:
            return f"{text.removesuffix(entry.unit)}± {entry.text(rating.error)}"
    elif rating.error >= _ROUGH_SHARE * abs(rating.value) > 0:
        return f"{text} ± {100 * rating.error / abs(rating.value):.0f} %"
    return text


def _is_worth_showing(entry: Entry, scatter: Scatter, channels: int) -> bool:
    return scatter.count < channels or entry.text(scatter.least) != entry.text(scatter.most)


def _channel_range(entry: Entry, scatter: Scatter, channels: int) -> str:
    text = f"{entry.text(scatter.least)} to {entry.text(scatter.most)}"
    return text if scatter.count == channels else f"{text}, of {scatter.count} channels"


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)
