"""Cutting bytes into lines, and reading each line as a stamp.

A line is one of three things. A *stamp* holds a time. *Chatter* is a comment or readable words,
and is passed over. Anything else is a *damaged* stamp, and means that an event was lost.
"""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from fractions import Fraction
from typing import NamedTuple

COLUMNS = ("time", "polarity", "channel", "skip")
_USUAL_ORDER = ("time", "polarity", "channel")  # of fields that have no label
_MAX_LINE_BYTES = 256  # the rest of a longer line is dropped
_LINE_END = re.compile(rb"[\r\n]")
_SEPARATOR = re.compile(r"[\s,;]+")
_TIME = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?")
_CHANNEL = re.compile(r"ch(?P<letter>[a-z])|(?:ch)?(?P<number>[0-9]{1,3})")
_WORDS = re.compile(r"^\D*$|[a-z]{3}|[=:]")  # no digit at all, a word, or a setting
_LABEL = re.compile(r"\b([a-z_]+)\s*[:=]\s*")
_LABELS = {
    "time": r"(t|ts|time|(time)?stamp|ticks?|micros|millis|spike|event)(_?[mun]?s)?|[mun]s",
    "polarity": r"p|pol|polarity|edge|level|state",
    "channel": r"c|ch|chan|channel",
}
# A line that is this similar to a labelled stamp, by difflib's ratio, is a damaged one.
_MIN_SIMILARITY = 0.7
_POLARITIES = {
    **dict.fromkeys(("1", "+1", "+", "r", "rise", "rising", "h", "high"), 1),
    **dict.fromkeys(("0", "-1", "-", "f", "fall", "falling", "l", "low"), -1),
}


class Stamp(NamedTuple):
    """The fields of one line.

    Attributes:
        value: The time in the board's unit. It is an `int` unless it had a decimal point.
        polarity: +1 or -1, or None if the line has no such field.
        channel: The channel's number, or None if the line has no such field.
    """

    value: int | Fraction
    polarity: int | None
    channel: int | None


class LineReader:
    """Turns a stream of bytes into stamps. It keeps only a bounded part of an unfinished line.

    The stream may begin in the middle of a line, whose tail would pass for a small stamp. So the
    first line counts only if the next stamp has as many digits.

    A board labels its stamps, as in ``t:123``, or it does not. The form that most stamps so far
    have had decides, and a line of the other form is no stamp.

    Args:
        columns: What each field of a line is, as names from `COLUMNS`. None guesses them.
    """

    def __init__(self, columns: Sequence[str] | None = None) -> None:
        self._columns = columns
        self._unfinished_line = b""
        self._is_past_first_line = False
        self._first_stamp: Stamp | None = None  # held until the next stamp confirms it
        self._labelled_lead = 0  # how many more stamps have had labels than not
        self._last_labelled_line = ""

    def feed(self, data: bytes) -> list[Stamp | None]:
        """Return the stamps that ``data`` completes, with None for each damaged line."""
        *lines, rest = _LINE_END.split(self._unfinished_line + data)
        self._unfinished_line = rest[:_MAX_LINE_BYTES]
        stamps: list[Stamp | None] = []
        for line in lines:
            text = line[:_MAX_LINE_BYTES].decode("utf-8-sig", "replace").strip().lower()
            stamp = self._parse_line(text)
            if not self._is_past_first_line:
                self._is_past_first_line = True
                self._first_stamp = stamp
            elif stamp or not _is_chatter(text) or self._resembles_labelled_stamp(text):
                if stamp and self._first_stamp and _have_same_form(self._first_stamp, stamp):
                    stamps.append(self._first_stamp)
                stamps.append(stamp)
                self._first_stamp = None
        return stamps

    def _parse_line(self, text: str) -> Stamp | None:
        """Return the line's stamp, or None if it has none in the form that the board uses."""
        text = text.partition("#")[0].strip(" \t,;")
        values = _SEPARATOR.split(text)
        if stamp := _parse_fields(self._columns or _guess_columns(values), values):
            if self._is_past_first_line:  # the first may be a labelled line without its label
                self._labelled_lead -= 1
            return stamp if self._labelled_lead <= 0 else None
        if self._labelled_lead >= 0 and (stamp := self._parse_labelled(text)):
            self._labelled_lead += 1
            self._last_labelled_line = text
        return stamp

    def _parse_labelled(self, text: str) -> Stamp | None:
        """Return the stamp of a line such as ``t:123 ch=2``, or None if it is no such line."""
        fields = [field.rpartition(":") for field in _SEPARATOR.split(_LABEL.sub(r"\1:", text))]
        labels = [label for label, _, _ in fields]
        values = [value for _, _, value in fields]
        if self._columns:  # the user may have counted each label as a field to skip, or not
            words = [word for label, _, value in fields for word in (label, value) if word]
            return _parse_fields(self._columns, words) or _parse_fields(self._columns, values)
        if not labels[0]:
            return None
        columns = [_column_of(label, position) for position, label in enumerate(labels)]
        return _parse_fields(columns, values) if columns.count("time") == 1 else None

    def _resembles_labelled_stamp(self, text: str) -> bool:
        """Return whether a line that looks like chatter is a labelled stamp that was damaged."""
        if self._labelled_lead <= 0 or text.startswith("#"):
            return False
        pattern = _with_numbers_as_zero(text)
        usual_pattern = _with_numbers_as_zero(self._last_labelled_line)
        return (
            pattern.startswith(usual_pattern)
            or SequenceMatcher(None, pattern, usual_pattern).ratio() > _MIN_SIMILARITY
        )


def _parse_fields(columns: Sequence[str], values: Sequence[str]) -> Stamp | None:
    """Return the stamp that ``values`` hold, or None if one of them does not suit its column."""
    if len(columns) != len(values):
        return None
    fields = dict(zip(columns, values, strict=True))
    time = fields["time"]
    if not _TIME.fullmatch(time):
        return None
    polarity = None
    if "polarity" in fields:
        polarity = _POLARITIES.get(fields["polarity"])
        if polarity is None:
            return None
    channel = None
    if "channel" in fields:
        match = _CHANNEL.fullmatch(fields["channel"])
        if not match:
            return None
        channel = ord(match["letter"]) - ord("a") if match["letter"] else int(match["number"])
    # The time never passes through a float, since a TICC prints more digits than one holds.
    return Stamp(Fraction(time) if "." in time else int(time), polarity, channel)


def _column_of(label: str, position: int) -> str:
    """Return the column that a field's label names, or its position if it has no label."""
    if not label:
        return _USUAL_ORDER[position] if position < len(_USUAL_ORDER) else "skip"
    for column, pattern in _LABELS.items():
        if re.fullmatch(pattern, label):
            return column
    return "skip"


def _guess_columns(values: Sequence[str]) -> Sequence[str]:
    """Return the columns of a line without labels: a TICC's, or else the usual order."""
    if len(values) > 1 and values[-1].startswith("ch") and (len(values) == 2 or "." in values[-2]):
        # A TICC in its debug mode prints its registers first.
        return ["skip"] * (len(values) - 2) + ["time", "channel"]
    return _USUAL_ORDER[: len(values)]


def _have_same_form(first: Stamp, second: Stamp) -> bool:
    """Return whether both have a decimal point or neither, and as many digits before it."""
    same_type = type(first.value) is type(second.value)
    return same_type and len(str(int(first.value))) == len(str(int(second.value)))


def _with_numbers_as_zero(line: str) -> str:
    return re.sub(r"[\d.]+", "0", line)


def _is_chatter(text: str) -> bool:
    readable = "\ufffd" not in text and text.replace("\t", " ").isprintable()
    return text.startswith("#") or (readable and bool(_WORDS.search(text)))
