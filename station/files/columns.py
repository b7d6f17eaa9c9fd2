"""Columns, whatever file they came from, and the meaning and unit that a heading gives them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats
from firmware_interface.support.storage import UNREADABLE
from firmware_interface.support.writing.marks import SIMULATED

_PREFIXES = {"": 0, "m": 3, "u": 6, "n": 9, "p": 12, "f": 15}
SECONDS = {f"{prefix}s": Fraction(1, 10**power) for prefix, power in _PREFIXES.items()} | {
    "min": Fraction(60),
    "h": Fraction(3600),
    "days": Fraction(86400),
}
VOLTS = {"v": Fraction(1), "mv": Fraction(1, 10**3), "uv": Fraction(1, 10**6), "kv": Fraction(1000)}
_OTHERS = {"hz": Fraction(1), "khz": Fraction(1000), "mhz": Fraction(10**6), "%": Fraction(1, 100)}
SCALES = SECONDS | VOLTS | _OTHERS

_LONGEST = 200  # characters of a heading
_SPELLINGS = (
    # Micro is the one prefix outside ASCII, so a single character that was lost can be no other.
    (r"^(micro|[µμ?\ufffd])", "u"),
    (r"^milli", "m"),
    (r"^nano", "n"),
    (r"^pico", "p"),
    (r"sec(ond)?s?$", "s"),
    (r"volt(s|age)?$", "v"),
    (r"(?<=^[muk])v(pp|pk|rms|dc|ac)$", "v"),
    # The Russian symbols. That of the second is, with no prefix, also the name of a channel C.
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
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<（]([^()\[\]]*)[)\]}>）]")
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

# What tells lists of times apart, as in t_spikes or time_left. Any other word may be a unit.
_NO_UNIT = re.compile(
    r"(?i)[abc]|ch|(spike|event|edge|pulse|channel|neuron|trial|sweep|time|stamp|value|point)s?"
    r"|up|down|on|off|in|out|left|right|pos|neg|rise|rising|fall|falling|start|end|raw|vec(tor)?"
)

_MEANINGS = {
    "time": r"t|x|xaxis|time(s|base|tags?|stamps?|axis)?|stamps?|zeit|temps|tiempo|tempo|tijd"
    r"|(spike|event|all)s?(t|ts|times?)|tspikes?|(spike|event|edge|pulse|elapsed|relative|rel|abs|absolute|arrival)(time(stamp)?s?)|tk|ts"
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


Arrays = dict[str, NDArray[Any]]
NAMES_A_UNIT = re.compile(r"(time|t|timestamps?)?units?")  # a setting or an attribute, made `plain`
OF_EVENTS = ("polarity", "channel", "gap")  # the meanings that only a table of events has


@dataclass(frozen=True)
class Label:
    """A heading taken apart: ``Time (ms)`` has the stem ``Time`` and the unit ``ms``.

    Attributes:
        name: What a user calls the column: the heading, less a unit in brackets.
        stem: The heading less any unit.
        unit: A key of `SCALES`, or nothing.
        other_unit: A unit that stands in brackets or under the heading, and is none of those.
    """

    name: str
    stem: str
    unit: str = ""
    other_unit: str = ""

    @classmethod
    def parse(cls, heading: str, unit: str = "") -> "Label":
        """Read ``heading``, and the ``unit`` that stands under it in a row of units."""
        # The apostrophe is what keeps a name such as "-x" from being a formula in a spreadsheet.
        name = stem = re.sub(r"^'(?=[-+=@\d.])", "", heading[:_LONGEST].strip())
        own = known_unit(name) if len(name) > 2 or name.lower() in ("s", "ms", "us", "ns") else ""
        other = unit[:_LONGEST].strip("()[]- ")
        if bracketed := _BRACKETED.fullmatch(name):
            # SPICE writes a node's voltage as V(s).
            if bracketed[1].lower() in ("v", "i"):
                own = "v" * (bracketed[1].lower() == "v")
            elif own := known_unit(bracketed[2]):
                name = stem = bracketed[1]
            elif not bracketed[2].isdecimal():  # which numbers the column, as in spikes(2)
                other = other or bracketed[2].strip("- ")
                stem = bracketed[1] if _means(bracketed[1]) == "time" else name
        elif (within := _BRACKETED_WITHIN.fullmatch(name)) and known_unit(within[2]):
            own = known_unit(within[2])
            name, stem = within[1] + within[3], within[1]
        elif not own and (suffixed := _SUFFIXED.fullmatch(name)):
            own = known_unit(suffixed[2] or suffixed[4])
            # As the end of a name, these are more often "minimum" and "high".
            own = "" if own in ("min", "h") and not _means(suffixed[1] or "") else own
            stem = (suffixed[1] or suffixed[3]) if own else name
        words = _NAMED_VOLTAGE.sub("", bracketed[1] if bracketed else name)
        if not (own or unit) and (word := _VOLTS_WITHIN.search(words)):
            own = known_unit(word[1])
        own = known_unit(unit) or own
        return cls(name, stem, own, "" if own else other)

    @property
    def meaning(self) -> str:
        """A key of ``_MEANINGS``, or nothing for a name such as a channel's."""
        own = _means(self.stem)
        if self.unit in SECONDS:
            return "interval" if own == "interval" else "time"
        if self.unit and own == "time":  # such as "X (Hz)"
            return ""
        return "value" if self.unit and own in OF_EVENTS else own  # a scope's "CH (V)"

    @property
    def unknown_time_unit(self) -> str:
        """The part of a heading of times that may be their unit, and is not understood."""
        if self.unit or self.meaning == "count" or _means(self.other_unit) == "count":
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
        follows_time = any(_means(word) == "time" or word.lower() == "in" for word in before)
        is_set_off = follows_time or "," in self.name or not last.isascii()
        return last if before and is_set_off and not _NO_UNIT.fullmatch(last) else ""


def known_unit(text: str) -> str:
    """The key of `SCALES` for a unit such as ``(µs)`` or ``Volt``, or nothing."""
    unit = text[:_LONGEST].strip().strip("()[]").strip()
    if unit == "mHz":  # in any other case it is megahertz
        return ""
    unit = unit.lower().replace(" ", "")
    for spelling, short in _SPELLINGS:
        unit = re.sub(spelling, short, unit)
    return unit if unit in SCALES else ""


def scale_in_words(unit: str) -> str:
    """What becomes of values in a unit that a file states."""
    known = known_unit(unit)
    if known in VOLTS and known != "v":
        return f"in {known[0]}V, turned into V"
    return (
        f"in {'V' if known == 'v' else unit[:40]}" if unit.strip() else "as written, with no unit"
    )


def is_whole(values: Floats) -> bool:
    return all(
        np.array_equal(part, np.rint(part)) and np.abs(part).max(initial=0) < 2**62
        for part in (values[:100], values)
    )


def plain(name: str) -> str:
    """A name without the case, spaces and punctuation in which its spellings differ."""
    return re.sub(r"[\W_]+", "", name).casefold()


def _means(stem: str) -> str:
    word = plain(stem)
    return next((meaning for meaning, words in _MEANINGS.items() if re.fullmatch(words, word)), "")


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, with NaN for an empty cell and an infinity for over-range; or text.

    ``digits`` gives the cells as they were written, which tell how finely they are stated.
    """

    label: Label
    values: NDArray[Any]
    digits: Callable[[], NDArray[Any]] | None = None

    def at(self, rows: NDArray[np.intp]) -> "Column":
        """Return the column with only these rows."""
        digits = self.digits
        return Column(self.label, self.values[rows], digits and (lambda: digits()[rows]))

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUS"

    @property
    def is_signal(self) -> bool:
        return not self.is_text and self.label.meaning not in (*OF_EVENTS, "interval", "valid")

    @property
    def in_si(self) -> Floats:
        """The numbers without the prefix of their unit."""
        scale = SCALES.get(self.label.unit, 1)
        values = self.values.astype(float, copy=False)
        return values if scale == 1 else values * scale.numerator / scale.denominator


@dataclass(frozen=True)
class Table:
    """Columns of one length.

    Attributes:
        columns: The columns that hold anything.
        place: Names a row for a message, such as ``line 12``.
        settings: What the file says beside its data, by `plain` key.
        preamble: The text above the data.
        unfilled: The headings that have nothing under them.
        comments: The lines that start with #, wherever they stand.
        empty_row: Finds the number of an empty line among the rows, if there is one.
        dates: All columns of times that hold dates, which count from one origin.
        is_logic: A column that stays at 0 is a pin, also beside analog ones.
    """

    columns: list[Column]
    place: Callable[[int], str]
    settings: dict[str, list[str]] = field(default_factory=dict)
    preamble: str = ""
    unfilled: list[Label] = field(default_factory=list)
    comments: str = ""
    empty_row: Callable[[], int | None] = lambda: None
    dates: list[Column] = field(default_factory=list)
    is_logic: bool = False

    @property
    def is_simulated(self) -> bool:
        """Whether the mark stands above the data, or in a comment that sorting has moved."""
        return SIMULATED in self.preamble or SIMULATED in self.comments

    def meaning(self, meaning: str) -> Column | None:
        """The first column whose label has this meaning."""
        return next((column for column in self.columns if column.label.meaning == meaning), None)
