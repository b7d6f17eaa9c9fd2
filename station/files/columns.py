"""`Table`, `Column` and `Label`: columns from any file, and what their headings say.

A heading gives a column a unit and a *meaning*, such as "time" or "polarity". The meanings are the
keys of ``_MEANINGS``. A heading that is only a name, such as ``probe A``, has the meaning "".
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats
from firmware_interface.support.storage import UNREADABLE
from firmware_interface.support.writing.marks import SIMULATED

# Each known unit, in lower case, and its size in the SI unit. Fractions keep times exact.
_PREFIXES = {"": 0, "m": 3, "u": 6, "n": 9, "p": 12, "f": 15}
SECONDS = {f"{prefix}s": Fraction(1, 10**power) for prefix, power in _PREFIXES.items()} | {
    "min": Fraction(60),
    "h": Fraction(3600),
    "days": Fraction(86400),
}
VOLTS = {"v": Fraction(1), "mv": Fraction(1, 10**3), "uv": Fraction(1, 10**6), "kv": Fraction(1000)}
_OTHER_UNITS = {
    "hz": Fraction(1),
    "khz": Fraction(1000),
    "mhz": Fraction(10**6),
    "%": Fraction(1, 100),
}
SCALES = SECONDS | VOLTS | _OTHER_UNITS

_MAX_HEADING = 200  # characters that are looked at, which bounds the time that the patterns take
# Substitutions, applied in order, that turn a unit as people write it into a key of `SCALES`.
_SPELLINGS = (
    # Micro is the one prefix outside ASCII, so a single character that was lost can be no other.
    (r"^(micro|[µμ?\ufffd])", "u"),
    (r"^milli", "m"),
    (r"^nano", "n"),
    (r"^pico", "p"),
    (r"sec(ond)?s?$", "s"),
    (r"volt(s|age)?$", "v"),
    (r"(?<=^[muk])v(pp|pk|rms|dc|ac)$", "v"),
    # The Russian symbols. The one for seconds counts only after a prefix, since alone it may be the
    # name of a channel C.
    (r"^мк", "u"),
    (r"^м", "m"),
    (r"(?<=^[mu])\u0441$", "s"),
    (r"в$", "v"),
    (r"^minutes?$", "min"),
    (r"^hours?$", "h"),
    (r"^day$", "days"),
    (r"hertz$", "hz"),
    (r"^(percent|pct)$", "%"),
)
# A name and a unit in brackets, as in "Time (ms)".
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<（]([^()\[\]]*)[)\]}>）]")
# A name and a last word that may be a unit, as in "time_ms", "Time/ms" or "Time in ms".
_SUFFIXED = re.compile(
    r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[_ .-])([^\s_/,.-]+)"
    # With nothing between them, as in timeMs. CH1mV is in millivolts, and stimV in volts.
    r"|(.*[a-z\d](?<!(?i:ch)\d[mu]))([mu]?V|Mv|Ms|Us|Ns|(?:(?<=^t)|(?<=^time))[mun]s)"
)
# A unit in brackets with more words after it, as in LabVIEW's "Time (ms) - Plot 0".
_BRACKETED_WITHIN = re.compile(r"([^(\[]+?)\s*[(\[]([^()\[\]]{2,}|(?<= .)[sV])[)\]]( [^/*(\[]+)")
# A word of its own, as in ch1_mV_raw. In other letter cases it may be a name, such as uv_sensor.
_VOLTS_WITHIN = re.compile(r"(?<![^\W_])(?<!/)([muµμ]V|(?i:(milli|micro)volts?))(?![^\W_]|/)")
# A voltage that is part of a name, as in sine_100mV. The values are not in its unit.
_NAMED_VOLTAGE = re.compile(r"(?<![^\W_])\d[\d.]*([muµμ]V|[ _][muµμ]V(?=[ _]))")
# Units of time in other languages, which may be a whole heading.
_FOREIGN_TIME_UNIT = re.compile(
    r"(?i)(mill?i|mi[ck]ro|nano|pi[ck]o)se[ckg]\w+|minut[eio][ns]?|stunden?|heures|horas"
)

# Last words that only tell lists of times apart, as in t_spikes or time_left. Any other last word
# may be a unit.
_NOT_A_UNIT = re.compile(
    r"(?i)[abc]|ch|(spike|event|edge|pulse|channel|neuron|trial|sweep|time|stamp|value|point)s?"
    r"|up|down|on|off|in|out|left|right|pos|neg|rise|rising|fall|falling|start|end|raw|vec(tor)?"
)

# Each meaning, and a pattern for the `normalized` stems that have it. The first match counts.
_MEANINGS = {
    "time": r"t|x|xaxis|time(s|base|tags?|stamps?|axis)?|stamps?|zeit|temps|tiempo|tempo|tijd"
    r"|(spike|event|all)s?(t|ts|times?)|tspikes?|tk|ts"
    r"|(spike|event|edge|pulse|elapsed|relative|rel|abs|absolute|arrival)(time(stamp)?s?)"
    r"|xvalue|time(ch|channel)?\d+|(ch|channel)\d+time|time(elapsed|rel(ative)?|abs(olute)?)",
    "count": r"index|sequence|sample(s|number|index|num)?|ticks?|counts?|cycles",
    "interval": r"(interspike)?intervals?|isis?|dt|deltat?|periods?",
    "polarity": r"polarity|polarities|pol|edge|sign|direction",
    "channel": r"spikeunits?|(spikes?|events?|aer|all)?("
    r"(ch|chan|channel|sweep|trial|cluster|neuron|addr|address(es)?|sender|gid)s?"
    r"(ids?|idx|index|indices|no|nr|num(ber)?s?)?"
    r"|(node|cell|unit|electrode|pixel|source)s?(ids?|idx|index|indices|no|nr|num(ber)?s?))",
    "gap": r"gapbefore",
    "valid": r"valid(\d*|bysignal)",
    "sigma": r"sigma\d*",
    "value": r"(value|signal|source|input|output)s?\d*|voltage|ampl(itude)?",
}


Arrays = dict[str, NDArray[Any]]  # by name
# The `normalized` name of a setting or an attribute that states the unit of the times.
TIME_UNIT_KEY = re.compile(r"(time|t|timestamps?)?units?")
EVENT_MEANINGS = ("polarity", "channel", "gap")  # the meanings that only a table of events has


@dataclass(frozen=True)
class Label:
    """A heading taken apart: ``Time (ms)`` has the stem ``Time`` and the unit ``ms``.

    Attributes:
        name: What a user calls the column: the heading, less a unit in brackets.
        stem: The heading less any unit.
        unit: A key of `SCALES`, or "".
        other_unit: A unit that stands in brackets or under the heading, and is not in `SCALES`.
    """

    name: str
    stem: str
    unit: str = ""
    other_unit: str = ""

    @classmethod
    def parse(cls, heading: str, unit: str = "") -> "Label":
        """Take ``heading`` apart. ``unit`` is the cell under it in any row of units."""
        # Our writers put an apostrophe before a name such as "-x", which a spreadsheet would take
        # for a formula.
        name = re.sub(r"^'(?=[-+=@\d.])", "", heading[:_MAX_HEADING].strip())
        label = _split_off_unit(name)
        known = known_unit(unit) or label.unit
        if not (known or unit):
            known = _voltage_word_in(name)
        other_unit = unit[:_MAX_HEADING].strip("()[]- ") or label.other_unit
        return cls(label.name, label.stem, known, "" if known else other_unit)

    @property
    def meaning(self) -> str:
        """A key of ``_MEANINGS``, or "" for a mere name. The unit counts for more than the stem."""
        by_stem = _meaning_of(self.stem)
        if self.unit in SECONDS:
            return "interval" if by_stem == "interval" else "time"
        if self.unit and by_stem == "time":  # such as "X (Hz)"
            return ""
        if self.unit and by_stem in EVENT_MEANINGS:  # such as an oscilloscope's "CH (V)"
            return "value"
        return by_stem

    @property
    def unknown_time_unit(self) -> str:
        """The part of a heading of times that may be a unit and was not understood, or ""."""
        if self.unit or self.meaning == "count" or _meaning_of(self.other_unit) == "count":
            return ""
        if self.other_unit or self.meaning == "time":
            return self.other_unit
        words: list[str] = re.findall(r"[A-Z]?[a-z]+|[^\W\d_]+", self.name)
        for word in words:  # a unit, in a place or a language in which it was not understood
            is_known = len(word) > 1 and known_unit(word) in SECONDS
            if is_known or _FOREIGN_TIME_UNIT.fullmatch(word):
                return word
        if re.search(rf"[(\[（](?!\d+[)\]）])|[/{UNREADABLE}]", self.name):
            return self.name
        # The last word is where a unit stands: after "time", "in" or a comma, or in another script.
        *before, last = words or [""]
        follows_time = any(_meaning_of(word) == "time" or word.lower() == "in" for word in before)
        is_set_off = follows_time or "," in self.name or not last.isascii()
        return last if before and is_set_off and not _NOT_A_UNIT.fullmatch(last) else ""


def _split_off_unit(name: str) -> Label:
    """Return a heading's label. Its unit may be in brackets, its last word, or all of it."""
    # A heading may be only a unit, but a short one such as "V" or "h" is more often a name.
    may_be_unit = len(name) > 2 or name.lower() in ("s", "ms", "us", "ns")
    unit = known_unit(name) if may_be_unit else ""

    if bracketed := _BRACKETED.fullmatch(name):
        before, inside = bracketed.groups()
        if before.lower() == "v":  # SPICE writes the voltage of a node s as V(s)
            return Label(name, name, "v")
        if before.lower() == "i":
            return Label(name, name)
        if unit := known_unit(inside):
            return Label(before, before, unit)
        if inside.isdecimal():  # it numbers the column, as in spikes(2)
            return Label(name, name)
        stem = before if _meaning_of(before) == "time" else name
        return Label(name, stem, other_unit=inside.strip("- "))

    if within := _BRACKETED_WITHIN.fullmatch(name):
        before, inside, after = within.groups()
        if known_unit(inside):
            return Label(before + after, before, known_unit(inside))

    if not unit and (suffixed := _SUFFIXED.fullmatch(name)):
        separated_stem, separated_unit, joined_stem, joined_unit = suffixed.groups()
        suffix = known_unit(separated_unit or joined_unit)
        # At the end of a mere name, these are more often "minimum" and "high".
        is_a_word = suffix in ("min", "h") and not _meaning_of(separated_stem or "")
        if suffix and not is_a_word:
            return Label(name, separated_stem or joined_stem, suffix)
    return Label(name, name, unit)


def _voltage_word_in(name: str) -> str:
    """Return the unit of a heading that has it as a word in the middle, like ``ch1_mV_raw``."""
    bracketed = _BRACKETED.fullmatch(name)
    words = _NAMED_VOLTAGE.sub("", bracketed[1] if bracketed else name)
    match = _VOLTS_WITHIN.search(words)
    return known_unit(match[1]) if match else ""


def known_unit(text: str) -> str:
    """Return the key of `SCALES` for a unit such as ``(µs)`` or ``Volt``, or else ""."""
    unit = text[:_MAX_HEADING].strip().strip("()[]").strip()
    if unit == "mHz":  # millihertz; with any other capitals it is taken as megahertz
        return ""
    unit = unit.lower().replace(" ", "")
    for spelling, short in _SPELLINGS:
        unit = re.sub(spelling, short, unit)
    return unit if unit in SCALES else ""


def scale_in_words(unit: str) -> str:
    """Say, for ``station info``, what is done with values that a file states in ``unit``."""
    known = known_unit(unit)
    if known == "v":
        return "in V"
    if known in VOLTS:
        return f"in {known[0]}V, turned into V"
    return f"in {unit[:40]}" if unit.strip() else "as written, with no unit"


def is_whole(values: Floats) -> bool:
    """Tell whether all values are whole numbers that fit a 64-bit integer with room to spare."""
    # The first few values rule most columns out quickly.
    return all(
        np.array_equal(part, np.rint(part)) and np.abs(part).max(initial=0) < 2**62
        for part in (values[:100], values)
    )


def normalized(name: str) -> str:
    """Return a name in lower case, without spaces or punctuation, so that spellings compare."""
    return re.sub(r"[\W_]+", "", name).casefold()


def _meaning_of(stem: str) -> str:
    word = normalized(stem)
    return next((meaning for meaning, words in _MEANINGS.items() if re.fullmatch(words, word)), "")


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table.

    Attributes:
        label: Its heading.
        values: Text, or numbers with NaN for an empty cell and an infinity for over-range.
        read_cells: For a text file, a function that returns the cells as they were written. They
            show how many digits were stated. It reads the file again, so it is called only at need.
    """

    label: Label
    values: NDArray[Any]
    read_cells: Callable[[], NDArray[Any]] | None = None

    def select_rows(self, rows: NDArray[np.intp]) -> "Column":
        """Return the column with only these rows, in this order."""
        read_all = self.read_cells
        if read_all is None:
            return Column(self.label, self.values[rows])
        return Column(self.label, self.values[rows], lambda: read_all()[rows])

    @property
    def shown_name(self) -> str:
        """The column's name in a message."""
        return self.label.name or "(no name)"

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUS"

    @property
    def is_signal(self) -> bool:
        """Whether the column may hold samples or times, and does not just describe its rows."""
        return not self.is_text and self.label.meaning not in (*EVENT_MEANINGS, "interval", "valid")

    @property
    def in_si(self) -> Floats:
        """The numbers in the SI unit: volts for a column in mV, seconds for one in minutes."""
        scale = SCALES.get(self.label.unit, 1)
        values = self.values.astype(float, copy=False)
        return values if scale == 1 else values * scale.numerator / scale.denominator


def is_binary(column: Column) -> bool:
    """Tell whether a column holds only 0, 1 and NaN, which is an unknown logic level."""
    # The first few values rule most columns out quickly.
    return not column.is_text and all(
        np.all((part == 0) | (part == 1) | np.isnan(part))
        for part in (column.values[:100], column.values)
    )


@dataclass(frozen=True)
class Table:
    """Columns of one length, and what their file says about them.

    Attributes:
        columns: The columns that hold anything.
        row_name: A function that names a row's index for a message, such as ``line 12``.
        settings: The cells of each setting in the header, by its `normalized` key.
        preamble: The text above the data.
        unfilled: The headings that have nothing under them.
        comments: The lines that have a #, wherever they stand.
        empty_row: A function that returns the number of an empty line among the rows, or None.
        dates: All columns of times that hold dates. They count from one origin.
        is_logic: Whether a logic analyzer wrote the table. A column that stays at 0 is then a pin,
            even beside analog ones.
    """

    columns: list[Column]
    row_name: Callable[[int], str]
    settings: dict[str, list[str]] = field(default_factory=dict)
    preamble: str = ""
    unfilled: list[Label] = field(default_factory=list)
    comments: str = ""
    empty_row: Callable[[], int | None] = lambda: None
    dates: list[Column] = field(default_factory=list)
    is_logic: bool = False

    @property
    def is_simulated(self) -> bool:
        """Whether the file has our mark for simulated data. Sorting may have moved it down."""
        return SIMULATED in self.preamble or SIMULATED in self.comments

    def column_for(self, meaning: str) -> Column | None:
        """Return the first column whose label has this meaning."""
        return next(iter(self.columns_for(meaning)), None)

    def columns_for(self, meaning: str) -> list[Column]:
        return [column for column in self.columns if column.label.meaning == meaning]

    def with_labels(self, headings: Iterable[str]) -> "Table":
        """Return the table with a new heading for each of its columns."""
        pairs = zip(self.columns, headings, strict=True)
        columns = [replace(column, label=Label.parse(heading)) for column, heading in pairs]
        return replace(self, columns=columns)

    def select_rows(self, rows: NDArray[np.intp]) -> "Table":
        """Return the table with only these rows. Messages still name their lines in the file."""
        columns = [column.select_rows(rows) for column in self.columns]
        return replace(self, columns=columns, row_name=lambda row: self.row_name(int(rows[row])))
