"""Value change dumps (VCD): one-bit variables become pins, and real ones become traces.

A VCD is a stream of words. Its declarations give each variable a short *code*. After them, a word
such as ``#120`` sets the time in ticks, and ``1!`` or ``r0.5 !`` changes the variable with the code
``!``. The FST reader fills the same `Declarations`, and shares `contents_of_dump`.
"""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np

from firmware_interface.model import format_si
from firmware_interface.model.edges import UNKNOWN, logic_edges
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, known_unit
from station.files.contents import MAX_EDGES, MAX_VARIABLES, Contents, require_at_most
from station.files.options import Options, decimal_fraction
from station.files.table import text

# The level for each letter. VHDL's weak low and weak high count as 0 and 1.
LEVELS = dict.fromkeys("0lL", 0) | dict.fromkeys("1hH", 1) | dict.fromkeys("xXzZuUwW-", UNKNOWN)
MAX_DEPTH = 100  # of scopes
_MAX_WORDS = 8  # of a declaration that are kept; none needs more


@dataclass
class Signal:
    """The changes under one code, which several variables may share."""

    is_real: bool
    names: list[str] = field(default_factory=list)
    ticks: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))


@dataclass
class Declarations:
    """The variables that are read, by their code, and the names of the others."""

    signals: dict[str, Signal] = field(default_factory=dict)
    buses: list[str] = field(default_factory=list)
    count: int = 0

    def add(self, kind: str, width: str, code: str, scopes: list[str], local_name: str) -> None:
        """Declare a variable of VCD's ``kind``, such as "wire", that is ``width`` bits wide."""
        self.count += 1
        require_at_most(self.count, MAX_VARIABLES, "variables")
        name = ".".join(filter(None, [*scopes, local_name.replace(" [", "[")]))
        is_real = "real" in kind
        if is_real or (width == "1" and kind not in ("string", "event")):
            self.signals.setdefault(code, Signal(is_real)).names.append(name)
        else:
            self.buses.append(re.sub(r"\[\d+:\d+\]$", "", name))


class _Words:
    """A file's words, with the current block of text, so that an error can name its line."""

    def __init__(self, path: Path) -> None:
        self._block = (1, "")
        self.words = chain.from_iterable(self._blocks(path))

    def _blocks(self, path: Path) -> Iterator[list[str]]:
        for first_line, block in text.blocks(path):
            self._block = (first_line, block)
            yield block.split()

    def take_until_end(self) -> list[str]:
        """Move past the next ``$end``, and return the first few words before it."""
        inside = takewhile("$end".__ne__, self.words)
        first_words = list(islice(inside, _MAX_WORDS))
        for _ in inside:
            pass
        return first_words

    def error_at(self, word: str, cause: str) -> InputError:
        """Return an error about a word that was just read, with its line."""
        first, block = self._block
        lines = (n for n, line in enumerate(block.split("\n"), first) if word in line.split())
        return InputError(
            f"{text.quoted(word)} in line {next(lines, first)} {cause}. Mend it, or save it again."
        )


def read(path: Path, options: Options) -> Contents:
    options.refuse("a VCD", "intervals")
    source = _Words(path)
    declared, timescale = _read_declarations(source)
    _read_changes(source, declared.signals)
    return contents_of_dump("VCD", declared, timescale, options)


def contents_of_dump(
    format: str,
    declared: Declarations,
    timescale: Fraction | None,
    options: Options,
    pauses: Sequence[int] = (),
) -> Contents:
    """Return the channels of a VCD or an FST.

    ``timescale`` is the file's tick in seconds. At the ticks in ``pauses`` every level becomes
    unknown.
    """
    tick_s = options.unit_s or options.sample_period or timescale
    if tick_s is None or not 1e-24 < tick_s < 1e12:
        raise InputError(
            f"This {format} has no usable $timescale. Give it with --unit, such as 1n."
        )
    if not declared.signals:
        raise InputError(
            f"This {format} has no one-bit or real variable. Dump the encoder's output pin."
        )
    contents = Contents(format)
    source = "the timescale" if tick_s is timescale else "your option"
    contents.note_source(f"ticks of {format_si(float(tick_s), 's')}, by {source}")
    for signal in declared.signals.values():
        ticks, values = np.asarray(signal.ticks, np.int64), np.asarray(signal.values)
        if np.any(ticks[1:] < ticks[:-1]) or np.any(ticks < 0):
            raise InputError("Its times are out of order, so it is damaged. Save it again.")
        if pauses and not signal.is_real:
            positions = np.searchsorted(ticks, pauses, "right")
            ticks, values = (
                np.insert(ticks, positions, pauses),
                np.insert(values, positions, UNKNOWN),
            )
        # Of several changes at one instant, the last one stands.
        settled = np.append(ticks[1:] != ticks[:-1], True)[: len(ticks)]
        ticks, values = ticks[settled], values[settled]
        if signal.is_real:
            time = ticks * float(tick_s.numerator) / tick_s.denominator
            contents.add_trace(signal.names[0], time, values)
        else:
            edges = logic_edges(ticks, float(tick_s), values.astype(np.int8))
            for name in signal.names:
                contents.pins[contents.unique_name(name)] = edges
    for name in declared.buses:
        if contents.unique_name(name) == name:
            contents.unread[name] = f"{name!r} is a bus. Pick or dump a one-bit signal."
    return contents


def _read_declarations(source: _Words) -> tuple[Declarations, Fraction | None]:
    """Read up to ``$enddefinitions``. Return the variables, and the tick in seconds if stated."""
    scopes: list[str] = []
    declared, timescale = Declarations(), None
    for word in source.words:
        words = source.take_until_end() if word.startswith("$") and word != "$end" else []
        if word == "$enddefinitions":
            return declared, timescale
        if word == "$timescale":
            timescale = _parse_timescale("".join(words))
        elif word == "$scope":
            scopes.append(words[-1][:200] if len(words) > 1 else "")
            require_at_most(len(scopes), MAX_DEPTH, "nested scopes")
        elif word == "$upscope":
            del scopes[-1:]
        elif word == "$var":
            if len(words) < 4:
                raise source.error_at(
                    " ".join(words[-1:]) or word, "is in a $var that lacks a part"
                )
            kind, width, code, *name_words = words
            declared.add(kind, width, code, scopes, " ".join(name_words))
    raise InputError("This VCD ends before $enddefinitions. Save it again.")


def _parse_timescale(words: str) -> Fraction | None:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d{0,18})?)(\D+)", words)
    if match and float(match[1]) and (unit := known_unit(match[2])) in SECONDS:
        return decimal_fraction(float(match[1])) * SECONDS[unit]
    return None


def _read_changes(source: _Words, signals: dict[str, Signal]) -> None:
    """Read the rest of the file, and append each change to its signal."""
    words = source.words
    now = count = 0
    for word in words:
        first_letter = word[0]
        value: float
        if first_letter in LEVELS:
            code, value = word[1:] or next(words, ""), LEVELS[first_letter]
        elif first_letter == "#":
            digits = word[1:].removesuffix(".0")
            if not (digits.isdecimal() and len(digits) < 20 and int(digits) < 2**63):
                raise source.error_at(word, "is not a whole number of ticks within 63 bits")
            if int(digits) < now:
                if next(words, None) is None:
                    warn("The VCD is cut short in its last line, which is left out.")
                    return
                raise source.error_at(word, f"comes after the later time #{now}")
            now = int(digits)
            continue
        elif first_letter in "bBrRsS":  # a vector, a real or a string, with its code as a word
            code = next(words, "")
            value = _parse_value(source, word) if code in signals else 0
        elif first_letter == "$":
            if word == "$comment":
                source.take_until_end()
            continue
        else:
            raise source.error_at(word, "is neither a time nor a change of a value")
        if signal := signals.get(code):
            signal.ticks.append(now)
            signal.values.append(value if signal.is_real or value in (0, 1) else UNKNOWN)
            count += 1
            if count > MAX_EDGES:  # tested here first, since a call for each change is slow
                require_at_most(count, MAX_EDGES, "changes or more")


def _parse_value(source: _Words, word: str) -> float:
    try:
        return float(word[1:]) if word[0] in "rR" else LEVELS[word[-1]]
    except (ValueError, KeyError):
        raise source.error_at(word, "is not a value") from None
