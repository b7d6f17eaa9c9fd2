"""Reads a text file whose header has a cell for each column, as a `Maker` describes it.

The columns form groups. Each is a column of X, which is time, and the signals that follow it. If
the X is empty or only numbers the samples, the times come from the header's step and start.

Some files are in *segments*, each with a header of its own. Their rows are joined into one trace.

A signal's ``position`` is the index of its cell in the header's rows. Its data are
`Maker.header_columns` further to the right.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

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
    normalized,
    scale_in_words,
)
from station.files.contents import MAX_COLUMNS, Contents, require_at_most
from station.files.formats.makers import Header, Maker
from station.files.options import Options
from station.files.table import times
from station.files.table.events import require_order
from station.files.table.layout import Layout, cell_at, column_kind
from station.files.table.reader import TextFile
from station.files.table.rounding import printed_resolution, restore_even_times
from station.files.table.settings import parse_quantity, time_unit
from station.files.table.text import TextStyle, quoted

_HEADER_LINE = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]')  # starts with a word that is not a number
_MIN_PAUSE_STEPS = 1.5  # more than rounding adds to a step, and less than one missing sample


@dataclass(frozen=True)
class _Segment:
    """The index of a segment's first row of data, and the header that holds for it."""

    first_row: int
    header: Header


class MakerFile:
    """A file of a known maker, whose mark ends in the line ``source.head[mark_line]``."""

    def __init__(
        self, source: TextFile, maker: Maker, mark_line: int, style: TextStyle, options: Options
    ) -> None:
        self._maker = maker
        self._options = options
        scan = source.scan(style)
        rows = [style.cells(line) for line in source.head[: scan.stop - 1]]
        start = self._first_data_line(source.head, rows, mark_line, style)
        # A header that stands beside the data starts in their first row, and runs down from there.
        header_rows = rows[start:] if maker.header_columns else rows[:start]
        self._header = maker.parse_header([row for row in header_rows if any(row)])
        self._segments = [_Segment(0, self._header)]
        later_headers = self._add_segments(source, start, style) if maker.has_segments else set()

        width = max(len(rows[start]), len(_row(self._header, maker.names_key)))
        require_at_most(width, MAX_COLUMNS, "columns")
        self._x_columns = self._find_x_columns(width)
        kinds = [self._column_kind(rows[start:], index, style) for index in range(width)]
        labels = [Label("", "")] * width
        layout = Layout(style, start, len(rows[start]), labels, kinds, later_headers)
        self._body = source.body(layout, scan)

    def contents(self) -> Contents:
        """Parse the rows, and return each signal as a trace."""
        maker, columns = self._maker, self._body.columns()
        filled = {index: values for index, values in columns.items() if not np.isnan(values).all()}
        contents = Contents(maker.name, simulated=maker.is_simulator)
        for x_column, group_end in pairwise([*self._x_columns, MAX_COLUMNS]):
            x = filled.get(x_column)
            signal_columns = [index for index in filled if x_column < index < group_end]
            for index in signal_columns:
                self._add_trace(contents, index - maker.header_columns, x, filled[index])
            if maker.gain_key and x is not None and not signal_columns:
                self._add_codes(contents, x_column + 1, x)
        if not contents.traces:
            raise InputError(f"It is a {maker.name} with no column of samples. Save it again.")
        return contents

    def _first_data_line(
        self, head: list[str], rows: list[list[str]], mark_line: int, style: TextStyle
    ) -> int:
        maker = self._maker
        first_candidate = mark_line if maker.header_columns else mark_line + 1
        for index in range(first_candidate, len(rows)):
            cells = [cell for cell in rows[index][maker.header_columns :] if cell]
            if maker.has_keys_after_mark:
                cells = cells[:1]  # a setting has numbers too, but starts with its key
            if style.is_row(head[index]) and any(map(style.is_number_or_date, cells)):
                return index
        raise InputError(f"It is a {maker.name} with no rows of numbers. Save it again.")

    def _add_segments(self, source: TextFile, start: int, style: TextStyle) -> set[str]:
        """Add a segment for each later header, and return those headers' lines, to be skipped."""
        lines_above: dict[int, list[str]] = {}  # by the index of the row of data under them
        row = 0
        for number, line in source.lines():
            if number > start and style.is_row(line):
                if _HEADER_LINE.match(line):
                    lines_above.setdefault(row, []).append(line)
                else:
                    row += 1
        names_key = normalized(self._maker.names_key)
        header_lines = set()
        for row, lines in lines_above.items():
            header = self._maker.parse_header([style.cells(line) for line in lines])
            if header.get(names_key, self._header[names_key]) != self._header[names_key]:
                raise InputError("Its segments have different channels. Save each in its own file.")
            if names_key in header or normalized(self._maker.step_key) in header:
                self._segments.append(_Segment(row, self._header | header))
                header_lines |= {line.strip() for line in lines}
        return header_lines

    def _find_x_columns(self, width: int) -> list[int]:
        """Return the index of each group's column of X."""
        group_starts = {0}
        if self._maker.group_start:
            word = normalized(self._maker.group_start)
            for row in self._header.values():
                group_starts |= {
                    i for i, cell in enumerate(row[:width]) if normalized(cell) == word
                }
        return sorted(start + self._maker.header_columns for start in group_starts)

    def _column_kind(self, data: list[list[str]], index: int, style: TextStyle) -> str:
        """Return one of `Layout.kinds`. Remarks, and the header's own columns, are skipped."""
        maker = self._maker
        kind = column_kind(data, index, Label("", ""), style)
        if index in self._x_columns:
            return "empty" if kind == "empty" else "number"
        has_remarks = (
            maker.remarks_name and self._cell(maker.names_key, index) == maker.remarks_name
        )
        holds_header = any(0 < x - index <= maker.header_columns for x in self._x_columns)
        return "skipped" if kind == "text" or has_remarks or holds_header else kind

    def _add_codes(self, contents: Contents, position: int, codes: Floats) -> None:
        """Add a group whose only column has the converter's codes, and no X."""
        key, per_division = self._maker.gain_key, self._maker.codes_per_division
        gain = _stated_number(self._header, key, position) / per_division
        if not is_whole(codes[~np.isnan(codes)]):
            raise InputError(f"Its values are not whole codes for its {key!r}. Save it again.")
        self._add_trace(
            contents, position, None, codes * gain, f"code × {key!r} / {per_division}, "
        )

    def _add_trace(
        self, contents: Contents, position: int, x: Floats | None, y: Floats, scale_note: str = ""
    ) -> None:
        """Add the signal ``y``. Its column ``x`` is None if that is empty."""
        maker = self._maker
        name = re.sub(maker.name_trim, "", self._cell(maker.names_key, position))
        name = contents.unique_name(name or str(len(contents.traces) + 1))
        unit = re.sub(r".*\((.*)\)", r"\1", self._cell(maker.units_key, position))
        unit = unit or Label.parse(name).unit
        time, time_source = self._times(position, x, len(y))
        rows = np.flatnonzero(~(np.isnan(time) & np.isnan(y)))  # this group may end before others
        seconds = self._checked_times(name, time, rows)
        step = parse_quantity(self._cell(maker.step_key, position))
        if not (maker.is_simulator or self._counts_samples(x)):
            period = seconds[0] if maker.starts_at_step else step
            resolution = partial(self._x_resolution, position, len(time), rows)
            seconds = restore_even_times(seconds, resolution, period)
        contents.add_trace(name, seconds, y[rows] * float(VOLTS.get(known_unit(unit), 1)))
        contents.note_source(time_source, scale_note + scale_in_words(unit))
        if step and len(self._segments) > 1:
            ends = np.flatnonzero(np.diff(seconds) > _MIN_PAUSE_STEPS * step)
            contents.pauses[name] = np.column_stack([seconds[ends], seconds[ends + 1]])

    def _checked_times(self, name: str, time: Floats, rows: NDArray[np.intp]) -> Floats:
        """Return these rows of ``time``, or refuse one that is missing or out of order."""
        column = Column(Label.parse("time_s"), time[rows])
        # With a single column, the message on the order would offer options that do not apply.
        table = Table([column, column], lambda row: self._body.row_name(int(rows[row])))
        axis = times.axis_of(table, column, Options())
        if not self._options.unit_s:
            self._maker.check_x(name, axis.seconds)
        require_order(table, axis)
        return axis.seconds

    def _x_resolution(self, position: int, row_count: int, rows: NDArray[np.intp]) -> Floats:
        """Return the size in seconds of the last printed digit of a signal's X, in ``rows``."""
        signal_column = position + self._maker.header_columns
        x_column = max(index for index in self._x_columns if index < signal_column)
        _, unit_s = self._x_unit(position)
        return printed_resolution(self._body.as_written(x_column, row_count)[rows]) * unit_s

    def _times(self, position: int, x: Floats | None, row_count: int) -> tuple[Floats, str]:
        """Return a signal's time in seconds for each row, and in words where that came from."""
        maker, options = self._maker, self._options
        unit, unit_s = self._x_unit(position)
        if x is None and not maker.has_segments:  # between segments, empty lines are normal
            times.require_no_empty_row(self._body.empty_row())
        time = np.empty(row_count)
        latest = -np.inf  # of the segments so far
        stops = [segment.first_row for segment in self._segments[1:]] + [row_count]
        for segment, stop in zip(self._segments, stops, strict=True):
            rows = slice(segment.first_row, stop)
            part = time[rows]
            if x is None or self._counts_samples(x):
                start, step = self._start_and_step(segment.header, position, unit_s, len(part))
                numbers = x[rows] if x is not None and maker.x_is_index else np.arange(len(part))
                part[:] = start + step * numbers
                key = "--sample-rate" if options.sample_period else repr(maker.step_key)
                source = f"{format_si(step, 's')} a sample from {format_si(time[0], 's')}, by {key}"
            else:
                part[:] = x[rows] * unit_s
                step = parse_quantity(self._cell(maker.step_key, position)) or 0.0
                source = f"its column of X, in {options.unit or unit}"
            if len(part) and part[0] <= latest:
                # The segment counts from its own start. Place it by its clock, but after the last.
                began, origin = _clock(segment.header, position), _clock(self._header, position)
                part += max(_seconds_between(origin, began) + time[0], latest + step) - part[0]
            latest = np.fmax.reduce(part, initial=latest)
        # A signal's own column of X, if it starts at 0, counts from that signal's clock too.
        if x is None or (len(self._x_columns) > 1 and time[0] == 0):
            time += self._delay(position)
        return time, source

    def _start_and_step(
        self, header: Header, position: int, unit_s: float, sample_count: int
    ) -> tuple[float, float]:
        """Return a segment's first time and the step between its samples, both in seconds."""
        maker, period = self._maker, self._options.sample_period
        step = float(period or _stated_number(header, maker.step_key, position) * unit_s)
        if not step > 0:
            raise InputError(f"Its {maker.step_key!r} is {step:g}. Give --sample-rate.")
        start = _stated_number(header, maker.start_key or maker.centre_key, position, 0.0) * unit_s
        if maker.centre_key:
            start -= step * sample_count / 2
        return start, step

    def _counts_samples(self, x: Floats | None) -> bool:
        """Tell whether times come from a step and the samples' numbers, and not from ``x``."""
        return x is None or self._maker.x_is_index or self._options.sample_period is not None

    def _x_unit(self, position: int) -> tuple[str, float]:
        """Return the unit that the header gives a signal's times, and the seconds in one."""
        key = self._maker.x_units_key
        unit = time_unit(self._cell(key, position) or self._cell(key, 1)) or "s"
        return unit, float(self._options.unit_s or SECONDS[unit])

    def _delay(self, position: int) -> float:
        """Return the seconds by which a signal began after the earliest one, by their clocks."""
        clocks = (_clock(self._header, other) for other in range(len(_row(self._header, "time"))))
        earliest = min(filter(None, clocks), default=None)
        return _seconds_between(earliest, _clock(self._header, position))

    def _cell(self, key: str, position: int) -> str:
        return cell_at(_row(self._header, key), position)


def _row(header: Header, key: str) -> list[str]:
    """Return the header's cells for a key. There are none if the maker has no such key."""
    return header.get(normalized(key), []) if key else []


def _stated_number(header: Header, key: str, position: int, default: float | None = None) -> float:
    """Return a signal's own setting, or else the row's first, which then holds for all."""
    row = _row(header, key)
    cell = next((cell for cell in [cell_at(row, position), *row[1:]] if cell.strip(": ")), "")
    number = parse_quantity(cell.replace(",", ".")) if cell else default
    if number is None:
        raise InputError(f"Its {key!r} is {quoted(cell)}, which is not a number. Save it again.")
    return number


def _clock(header: Header, position: int) -> datetime | None:
    """Return the date and time at which a signal's segment began, if its header says."""
    date, clock = cell_at(_row(header, "date"), position), cell_at(_row(header, "time"), position)
    try:
        return datetime.fromisoformat(f"{date.replace('/', '-')} {clock}").replace(tzinfo=None)
    except ValueError:
        return None


def _seconds_between(earlier: datetime | None, later: datetime | None) -> float:
    """Return the seconds from one clock reading to another, or 0 if either is unknown."""
    return (later - earlier).total_seconds() if earlier and later else 0.0
