"""Value change dumps: one-bit variables are pins, and real ones are traces."""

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
from station.files.contents import MAX_EDGES, MAX_VARIABLES, Contents, require_within
from station.files.options import Options, exact
from station.files.table import text

# VHDL's weak levels count as levels.
LEVELS = dict.fromkeys("0lL", 0) | dict.fromkeys("1hH", 1) | dict.fromkeys("xXzZuUwW-", UNKNOWN)
MAX_DEPTH = 100  # of scopes
_MAX_WORDS = 8  # that a declaration needs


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

    def add(self, kind: str, width: str, code: str, scopes: list[str], own_name: str) -> None:
        self.count += 1
        require_within(self.count, MAX_VARIABLES, "variables")
        name = ".".join(filter(None, [*scopes, own_name.replace(" [", "[")]))
        is_real = "real" in kind
        if is_real or (width == "1" and kind not in ("string", "event")):
            self.signals.setdefault(code, Signal(is_real)).names.append(name)
        else:
            self.buses.append(re.sub(r"\[\d+:\d+\]$", "", name))


class _Words:
    """A file's words, and a way back to the line of one of them."""

    def __init__(self, path: Path) -> None:
        self._block = (1, "")
        self.words = chain.from_iterable(self._blocks(path))

    def _blocks(self, path: Path) -> Iterator[list[str]]:
        for self._block in text.blocks(path):
            yield self._block[1].split()

    def until_end(self) -> list[str]:
        inside = takewhile("$end".__ne__, self.words)
        first = list(islice(inside, _MAX_WORDS))
        sum(1 for _ in inside)
        return first

    def wrong(self, word: str, cause: str) -> InputError:
        first, block = self._block
        lines = (n for n, line in enumerate(block.split("\n"), first) if word in line.split())
        return InputError(
            f"{text.quoted(word)} in line {next(lines, first)} {cause}. Mend it, or save it again."
        )


def read(path: Path, options: Options) -> Contents:
    options.refuse("a VCD", "intervals")
    source = _Words(path)
    declared, timescale = _declarations(source)
    _changes(source, declared.signals)
    return contents_from("VCD", declared, timescale, options)


def contents_from(
    format: str,
    declared: Declarations,
    timescale: Fraction | None,
    options: Options,
    pauses: Sequence[int] = (),
) -> Contents:
    """The channels of a dump. At the ticks in ``pauses`` every level becomes unknown."""
    step = options.step or options.period or timescale
    if step is None or not 1e-24 < step < 1e12:
        raise InputError(
            f"This {format} has no usable $timescale. Give it with --unit, such as 1n."
        )
    if not declared.signals:
        raise InputError(
            f"This {format} has no one-bit or real variable. Dump the encoder's output pin."
        )
    contents = Contents(format)
    source = "the timescale" if step is timescale else "your option"
    contents.explain(f"ticks of {format_si(float(step), 's')}, by {source}")
    for signal in declared.signals.values():
        ticks, values = np.asarray(signal.ticks, np.int64), np.asarray(signal.values)
        if np.any(ticks[1:] < ticks[:-1]) or np.any(ticks < 0):
            raise InputError("Its times are out of order, so it is damaged. Save it again.")
        if pauses and not signal.is_real:
            places = np.searchsorted(ticks, pauses, "right")
            ticks, values = np.insert(ticks, places, pauses), np.insert(values, places, UNKNOWN)
        # Of several changes at one instant, the last one stands.
        settled = np.append(ticks[1:] != ticks[:-1], True)[: len(ticks)]
        ticks, values = ticks[settled], values[settled]
        if signal.is_real:
            time = ticks * float(step.numerator) / step.denominator
            contents.add_trace(signal.names[0], time, values)
        else:
            edges = logic_edges(ticks, float(step), values.astype(np.int8))
            for name in signal.names:
                contents.pins[contents.free_name(name)] = edges
    for name in declared.buses:
        if contents.free_name(name) == name:
            contents.unread[name] = f"{name!r} is a bus. Pick or dump a one-bit signal."
    return contents


def _declarations(source: _Words) -> tuple[Declarations, Fraction | None]:
    scopes: list[str] = []
    declared, timescale = Declarations(), None
    for word in source.words:
        words = source.until_end() if word.startswith("$") and word != "$end" else []
        if word == "$enddefinitions":
            return declared, timescale
        if word == "$timescale":
            timescale = _timescale("".join(words))
        elif word == "$scope":
            scopes.append(words[-1][:200] if len(words) > 1 else "")
            require_within(len(scopes), MAX_DEPTH, "nested scopes")
        elif word == "$upscope":
            del scopes[-1:]
        elif word == "$var":
            if len(words) < 4:
                raise source.wrong(" ".join(words[-1:]) or word, "is in a $var that lacks a part")
            kind, width, code, *own = words
            declared.add(kind, width, code, scopes, " ".join(own))
    raise InputError("This VCD ends before $enddefinitions. Save it again.")


def _timescale(words: str) -> Fraction | None:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d{0,18})?)(\D+)", words)
    if match and float(match[1]) and (unit := known_unit(match[2])) in SECONDS:
        return exact(float(match[1])) * SECONDS[unit]
    return None


def _changes(source: _Words, signals: dict[str, Signal]) -> None:
    now, count, words = 0, 0, source.words
    for word in words:
        kind = word[0]
        value: float
        if kind in LEVELS:
            code, value = word[1:] or next(words, ""), LEVELS[kind]
        elif kind == "#":
            whole = word[1:].removesuffix(".0")
            if not (whole.isdecimal() and len(whole) < 20 and int(whole) < 2**63):
                raise source.wrong(word, "is no whole time within 63 bits")
            if int(whole) < now:
                if next(words, None) is None:
                    warn("The VCD is cut short in its last line, which is left out.")
                    return
                raise source.wrong(word, f"comes after the later time #{now}")
            now = int(whole)
            continue
        elif kind in "bBrRsS":
            code = next(words, "")
            value = _value(source, word) if code in signals else 0
        elif kind == "$":
            if word == "$comment":
                source.until_end()
            continue
        else:
            raise source.wrong(word, "is no time and no change of a value")
        if signal := signals.get(code):
            signal.ticks.append(now)
            signal.values.append(value if signal.is_real or value in (0, 1) else UNKNOWN)
            if (count := count + 1) > MAX_EDGES:
                require_within(count, MAX_EDGES, "changes or more")


def _value(source: _Words, word: str) -> float:
    try:
        return float(word[1:]) if word[0] in "rR" else LEVELS[word[-1]]
    except (ValueError, KeyError):
        raise source.wrong(word, "is no value") from None
