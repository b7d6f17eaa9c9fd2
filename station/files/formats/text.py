"""Text in columns: a maker's file by what its header says, and any other as a plain table."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, format_si
from firmware_interface.support.errors import InputError
from station.files.columns import (
    SECONDS,
    VOLTS,
    Column,
    Label,
    Table,
    is_whole,
    known_unit,
    plain,
    scale_in_words,
)
from station.files.contents import MAX_COLUMNS, Contents, require_within
from station.files.formats.makers import MAKERS, Header, Maker
from station.files.options import Options
from station.files.settings import quantity, time_unit
from station.files.table import times
from station.files.table.channels import contents_of
from station.files.table.events import require_order
from station.files.table.layout import Layout, kind_of
from station.files.table.reader import TextFile, read_table
from station.files.table.rounding import evened, printed_resolution
from station.files.table.text import TextStyle, quoted
from station.files.table.trains import read_trains

_MARKED = 1 << 18  # characters in which a mark is looked for


def read(path: Path, options: Options) -> Contents:
    return contents_from(TextFile(path), options)


def contents_from(source: TextFile, options: Options) -> Contents:
    """Read the lines of a text file, or the rows of a sheet."""
    words = (" ".join(filter(None, line.replace('"', "").split(" "))) for line in source.head)
    start = re.sub(r" ?([,;\t]) ?", r"\1", "\n".join(words)[:_MARKED])
    table = None
    for maker in MAKERS:
        if not (mark := re.search(maker.mark, start, re.IGNORECASE | re.MULTILINE)):
            continue
        if maker.refusal:
            raise InputError(maker.refusal)
        if maker.names:
            options.refuse(f"a {maker.name}", "intervals")
            dialect = source.dialect(mark[1] if mark.groups() else None)
            line = start.count("\n", 0, mark.end())
            return _MakerFile(source, maker, line, dialect, options).contents()
        table = table or read_table(source)
        if table.columns and (mended := maker.mend(table, options)):
            return contents_of(mended, options, Contents(maker.name))
    table = table or read_trains(source) or _named_as_by_nest(read_table(source), source.path)
    return contents_of(table, options, Contents("table", simulated=table.is_simulated))


def _named_as_by_nest(table: Table, path: Path) -> Table:
    """Head the columns of a .gdf, whose ending alone says that its times are milliseconds."""
    if path.suffix.lower() != ".gdf" or [own.label.name for own in table.columns] != ["", ""]:
        return table
    pairs = zip(table.columns, ("sender", "time"), strict=True)
    return replace(table, columns=[replace(own, label=Label.parse(name)) for own, name in pairs])


@dataclass(frozen=True)
class _Segment:
    """The rows from ``row`` on, and the header above them."""

    row: int
    header: Header


class _MakerFile:
    """A file of ``maker``'s, whose mark ends in ``source.head[line]``."""

    def __init__(
        self,
        source: TextFile,
        maker: Maker,
        line: int,
        dialect: TextStyle,
        options: Options,
    ) -> None:
        self._maker, self._options = maker, options
        head, scan = source.head, source.scan(dialect)
        rows = [dialect.cells(own) for own in head[: scan.stop - 1]]
        after = range(line if maker.beside else line + 1, len(rows))
        starts = (i for i in after if dialect.is_row(head[i]) and self._is_data(rows[i], dialect))
        if (start := next(starts, None)) is None:
            raise InputError(f"It is a {maker.name} with no rows of numbers. Save it again.")
        above = rows[start:] if maker.beside else rows[:start]
        self._header = maker.header([row for row in above if any(row)])
        self._segments = [_Segment(0, self._header)]
        skipped = self._find_segments(source, start, dialect) if maker.recurs else set()

        width = max(len(rows[start]), len(self._header.get(plain(maker.names), [])))
        require_within(width, MAX_COLUMNS, "columns")
        anchors = {0} | {
            place
            for row in self._header.values()
            for place, cell in enumerate(row[:width])
            if maker.anchor and plain(cell) == plain(maker.anchor)
        }
        self._x_places = sorted(place + maker.beside for place in anchors)
        labels, data = [Label("", "")] * width, rows[start:]
        kinds = [kind_of(data, place, labels[place], dialect) for place in range(width)]
        for place, kind in enumerate(kinds):
            is_remark = kind == "text" or self._cell(maker.names, place) == (maker.remarks or None)
            if place in self._x_places:
                kinds[place] = "empty" if kind == "empty" else "number"
            elif is_remark or any(0 < x - place <= maker.beside for x in self._x_places):
                kinds[place] = "skipped"
        layout = Layout(dialect, start, len(rows[start]), labels, kinds, skipped)
        self._body = source.body(layout, scan)

    def contents(self) -> Contents:
        maker, columns = self._maker, self._body.columns()
        filled = {place: own for place, own in columns.items() if not np.isnan(own).all()}
        contents = Contents(maker.name, simulated=maker.name.startswith("Cadence"))
        for x, following in zip(self._x_places, [*self._x_places[1:], MAX_COLUMNS], strict=True):
            signals = [place for place in filled if x < place < following]
            for place in signals:
                self._add(contents, place - maker.beside, filled.get(x), filled[place], "")
            if maker.gain and x in filled and not signals:
                key, codes = maker.gain
                gain = self._number(self._header, key, x + 1) / codes
                if not is_whole(filled[x][~np.isnan(filled[x])]):
                    raise InputError(f"Its values are no codes for its {key!r}. Save it again.")
                self._add(contents, x + 1, None, filled[x] * gain, f"code × {key!r} / {codes}, ")
        if not contents.traces:
            raise InputError(f"It is a {maker.name} with no column of samples. Save it again.")
        return contents

    def _add(self, contents: Contents, place: int, x: Floats | None, y: Floats, scale: str) -> None:
        maker = self._maker
        name = re.sub(maker.trim, "", self._cell(maker.names, place))
        name = contents.free_name(name or str(len(contents.traces) + 1))
        unit = re.sub(r".*\((.*)\)", r"\1", self._cell(maker.units, place))
        unit = unit or Label.parse(name).unit
        time, source = self._times(place, x, len(y))
        rows = np.flatnonzero(~(np.isnan(time) & np.isnan(y)))
        column = Column(Label.parse("time_s"), time[rows])
        table = Table([column, column], lambda row: self._body.place(int(rows[row])))
        axis = times.axis_of(table, column, Options())
        if not self._options.step:
            maker.check(name, axis.seconds)
        require_order(table, axis)
        step = quantity(self._cell(maker.step, place))
        seconds = axis.seconds
        if not (contents.simulated or self._is_counted(x)):
            x_place = max(own for own in self._x_places if own < place + maker.beside)
            unit_s = self._x_unit(place)[1]

            def resolution() -> Floats:
                written = self._body.as_written(x_place, len(time))
                return printed_resolution(written[rows]) * unit_s

            seconds = evened(seconds, resolution, seconds[0] if maker.starts_at_step else step)
        contents.add_trace(name, seconds, y[rows] * float(VOLTS.get(known_unit(unit), 1)))
        contents.explain(source, scale + scale_in_words(unit))
        if step and len(self._segments) > 1:
            ends = np.flatnonzero(np.diff(seconds) > 1.5 * step)
            contents.pauses[name] = np.column_stack([seconds[ends], seconds[ends + 1]])

    def _times(self, place: int, x: Floats | None, count: int) -> tuple[Floats, str]:
        """A signal's times, and where they came from."""
        maker, options = self._maker, self._options
        unit, scale = self._x_unit(place)
        if x is None and not maker.recurs:  # empty lines part the segments of one that does
            times.require_no_empty_row(self._body.empty_row())
        time, end = np.empty(count), -np.inf
        stops = [segment.row for segment in self._segments[1:]] + [count]
        for segment, stop in zip(self._segments, stops, strict=True):
            header, part = segment.header, time[segment.row : stop]
            numbers = np.arange(len(part)) if x is None else x[segment.row : stop]
            if self._is_counted(x):
                step = float(options.period or self._number(header, maker.step, place) * scale)
                if not step > 0:
                    raise InputError(f"Its {maker.step!r} is {step:g}. Give --sample-rate.")
                start = self._number(header, maker.start or maker.centre, place, 0.0) * scale
                start -= step * len(part) / 2 if maker.centre else 0
                part[:] = start + step * (numbers if maker.is_counted else np.arange(len(part)))
                key = "--sample-rate" if options.period else repr(maker.step)
                source = f"{format_si(step, 's')} a sample from {format_si(time[0], 's')}, by {key}"
            else:
                part[:], step = numbers * scale, quantity(self._cell(maker.step, place)) or 0.0
                source = f"its column of X, in {options.unit or unit}"
            if len(part) and part[0] <= end:  # each segment counts from its own start
                began, first = _clock(header, place), _clock(self._header, place)
                delay = (began - first).total_seconds() if began and first else 0.0
                part += max(delay + time[0], end + step) - part[0]
            end = np.fmax.reduce(part, initial=end)
        # A signal's own column of X, if it starts at 0, counts from that signal's clock too.
        if x is None or (len(self._x_places) > 1 and time[0] == 0):
            time += self._delay(place)
        return time, source

    def _is_counted(self, x: Floats | None) -> bool:
        """Tell whether times come from a step and the samples' numbers, and not from ``x``."""
        return x is None or self._maker.is_counted or self._options.period is not None

    def _x_unit(self, place: int) -> tuple[str, float]:
        """Return the unit that the header gives a signal's times, and the seconds in one."""
        key = self._maker.x_units
        unit = time_unit(self._cell(key, place) or self._cell(key, 1)) or "s"
        return unit, float(self._options.step or SECONDS[unit])

    def _delay(self, place: int) -> float:
        """Return the seconds by which a signal began after the first one, by their clocks."""
        places = range(len(self._header.get("time", [])))
        began = _clock(self._header, place)
        first = min(filter(None, (_clock(self._header, own) for own in places)), default=None)
        return (began - first).total_seconds() if began and first else 0.0

    def _find_segments(self, source: TextFile, start: int, dialect: TextStyle) -> set[str]:
        """Note each later header, and return the lines of them all."""
        lines: dict[int, list[str]] = {}
        row = 0
        for number, line in source.lines():
            if number > start and dialect.is_row(line):
                if re.match(r'"?(?!NaN|Inf)[A-Za-z*]', line):
                    lines.setdefault(row, []).append(line)
                else:
                    row += 1
        names = plain(self._maker.names)
        skipped = set()
        for row, own in lines.items():
            header = self._maker.header([dialect.cells(line) for line in own])
            if header.get(names, self._header[names]) != self._header[names]:
                raise InputError("Its segments have different channels. Save each in its own file.")
            if names in header or plain(self._maker.step) in header:
                self._segments.append(_Segment(row, self._header | header))
                skipped |= {line.strip() for line in own}
        return skipped

    def _is_data(self, cells: list[str], dialect: TextStyle) -> bool:
        filled = [cell for cell in cells[self._maker.beside :] if cell]
        return any(map(dialect.is_datum, filled[:1] if self._maker.has_more_keys else filled))

    def _cell(self, key: str, place: int) -> str:
        return "".join(self._header.get(plain(key), [])[place : place + 1]) if key else ""

    def _number(self, header: Header, key: str, place: int, default: float | None = None) -> float:
        """A signal's own setting, or else the one for all."""
        row = header.get(plain(key), []) if key else []
        cell = next((own for own in [*row[place : place + 1], *row[1:]] if own.strip(": ")), "")
        number = quantity(cell.replace(",", ".")) if cell else default
        if number is None:
            raise InputError(f"Its {key!r} is {quoted(cell)}, and no number. Save it again.")
        return number


def _clock(header: Header, place: int) -> datetime | None:
    """Return when a signal's segment began, if its header says."""
    date, clock = ("".join(header.get(key, [])[place : place + 1]) for key in ("date", "time"))
    try:
        return datetime.fromisoformat(f"{date.replace('/', '-')} {clock}").replace(tzinfo=None)
    except ValueError:
        return None
