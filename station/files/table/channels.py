"""What a table's columns mean: events, logic levels or samples, and on which time axis."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.model.edges import UNKNOWN, logic_edges
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import UNREADABLE
from station.files.columns import (
    OF_EVENTS,
    VOLTS,
    Column,
    Label,
    Table,
    is_whole,
    plain,
    scale_in_words,
)
from station.files.contents import Contents
from station.files.options import Options, listing
from station.files.settings import for_each_signal, period_of, require_no_period, with_stated_units
from station.files.table import times
from station.files.table.addresses import with_addresses
from station.files.table.events import add_events, is_polarity, require_order, stated_validity
from station.files.table.logs import as_event_log, require_no_count_before_times
from station.files.table.rounding import evened, is_even, resolution_of
from station.files.table.text import STAMP, quoted
from station.files.table.times import TimeAxis
from station.files.validity import valid_at

_DECODED = re.compile(r"analyzername|packetid|(parity|framing)error|acknak|^nametypestarttime")
_LIKE_DECODED = "like a protocol analyzer's export, which holds no edges. Export the raw channels."
_REMARKS = re.compile(r"(note|comment|remark|label|description)s?|date")
_SWEPT = re.compile(r"[vi]?(sweep|bias|ref)|freq(uency)?|temp(erature)?|i\d+|v\w{1,3}|inputv?|dc")


def contents_of(table: Table, options: Options, contents: Contents, name: str = "") -> Contents:
    """Add a table's channels to ``contents``. ``name`` is for events that are not all it has."""
    headings = table.preamble.rstrip().rpartition("\n")[2]
    if _DECODED.search(plain(headings)):
        raise InputError(f"Its headings are {quoted(headings)}, {_LIKE_DECODED}")
    if not table.columns:
        raise InputError("It holds no numbers. Capture or export it again.")
    if not options.intervals:
        table = as_event_log(with_addresses(table, options))
    table = _with_roles(with_stated_units(_without_row_numbers(table), options))
    if options.intervals:
        return _from_intervals(table, options, contents, name)
    period, _ = period_of(table, options)
    if period is None:
        require_no_count_before_times(table)
    time = _time_column(table, period, options)
    if time is None:
        return _add_counted(contents, table, options)
    if options.sample_rate and not name and (time.is_text or time.label.unit):
        warn("The file has times of its own, so --sample-rate is not used.")
    others = [column for column in table.columns if column is not time]
    _refuse_decoded(time, others)
    signals = [column for column in others if column.is_signal]
    if not signals or any(table.meaning(meaning) for meaning in OF_EVENTS):
        lacking = [own for own in table.unfilled if own.unit in VOLTS or own.meaning == "value"]
        if lacking and not others:
            raise InputError(
                f"Its column {quoted(lacking[0].name)} has no values. Export it again."
            )
        if signals:
            warn(f"The events' other columns are not read: {listing(_names(signals))}.")
        axis = times.axis_of(table, time, options)
        times.warn_of_single_precision(time, axis)
        return add_events(contents, table, axis, name)
    groups = _groups(time, others)
    table = replace(table, dates=[own_time for own_time, _ in groups if own_time.is_text])
    for own_time, own in groups:
        part = _rows_with(table, own_time, own)
        axis = times.axis_of(part, part.columns[0], options)
        if own:
            require_order(part, axis)
            _add_signals(contents, part, axis, part.columns[1 : len(own) + 1], period)
        else:
            times.warn_of_single_precision(part.columns[0], axis)
            own_name = own_time.label.name or str(table.columns.index(own_time))
            add_events(contents, part, axis, own_name)
    return contents


def is_binary(column: Column) -> bool:
    """Whether a column holds only 0, 1 and unknown levels."""
    return not column.is_text and all(
        np.all((part == 0) | (part == 1) | np.isnan(part))
        for part in (column.values[:100], column.values)
    )


def _names(columns: list[Column]) -> list[str]:
    return [column.label.name or "(no name)" for column in columns]


def _rises(column: Column) -> bool:
    """Whether a column could hold times: it goes up nearly always. A slip is reported later."""
    if column.is_text:
        first = next(filter(None, (str(cell).strip() for cell in column.values)), "")
        return bool(STAMP.fullmatch(first))
    values = column.values[:10_000]
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    backward = np.count_nonzero(steps < 0)
    forward = np.count_nonzero(steps > 0)
    return bool(not len(steps) or (backward <= len(steps) / 20 and forward > 4 * backward))


def _without_row_numbers(table: Table) -> Table:
    """Drop the columns that only number the rows of a column of times."""
    first, *others = labels = [own.label for own in table.columns]
    if not any(own.meaning in ("time", "interval") or "sweep" in own.name for own in labels):
        return table
    suspects = [own for own in others if own.meaning == "count"]
    suspects += [first] if first.meaning not in ("time", "interval", *OF_EVENTS) else []
    kept = [
        own
        for own in table.columns
        if own.label not in suspects or own.is_text or np.any(np.diff(own.values) != 1)
    ]
    return replace(table, columns=kept or table.columns)


def _with_roles(table: Table) -> Table:
    """Give headings to the columns of events that have none."""
    columns = list(table.columns)
    last = columns[-1]
    are_unnamed = len(columns) > 1 and not (last.label.stem or columns[1].label.stem)
    if are_unnamed and is_polarity(columns[1]) and _uneven(columns[0]):
        columns[1] = replace(columns[1], label=Label.parse("polarity"))
        if len(columns) == 3 and (last.is_text or is_whole(last.values)):
            columns[2] = replace(last, label=Label.parse("channel"))
    return replace(table, columns=columns)


def _uneven(column: Column) -> bool:
    return column.is_text or not is_even(column.values)


def _time_column(table: Table, period: Fraction | None, options: Options) -> Column | None:
    """The column of times; None if the rows are samples at a stated rate."""
    columns, first = table.columns, table.columns[0]
    timed = [column for column in columns if column.label.meaning == "time"]
    timed = [column for column in timed if not column.is_text or _rises(column)]
    # "x" and "t" also name signals.
    timed = [own for own in timed if len(own.label.name) > 1 or not period or _rises(own)]
    if timed:
        return next((column for column in timed if column.label.unit), timed[0])
    counted = table.meaning("count")
    if counted and not counted.is_text and (_rises(counted) or not period):
        return counted
    if first.is_text and _rises(first):
        return first
    named = table.meaning("time")
    if (worded := named if named and named.is_text else first).is_text:
        raise InputError(
            f"It has {quoted(str(worded.values[0]))} in the place of a time in {table.place(0)}. "
            "Head the times with their unit, as in time_ms, and write plain numbers."
        )
    if first.label.meaning == "interval":
        raise InputError(f"{quoted(first.label.name)} seems to hold intervals. Give --intervals.")
    if period is not None and (options.period or not first.label.unit.endswith("hz")):
        timelike = _rises(first) and not is_binary(first) and first.label.unit not in VOLTS
        stamps = timelike and (is_whole(first.values) or not options.period)
        return first if stamps and not first.label.name else None
    _require_first_is_time(table, options)
    return first


def _require_first_is_time(table: Table, options: Options) -> None:
    """With no heading and no setting to go by, refuse a first column that shows it is not."""
    columns, first = table.columns, table.columns[0]
    if all(map(is_binary, columns)) and len(first.values) > 2:
        raise InputError(
            "It holds only 0 and 1 (bins or levels), and no times. "
            "Save the times of the events, or give --sample-rate to read it as logic levels."
        )
    # SPICE calls the time by its name.
    label, is_spice = first.label, any(re.match(r"(?i)[vi]\(", name) for name in _names(columns))
    if len(columns) > 1 and (is_spice or label.unit or _SWEPT.fullmatch(plain(label.stem))):
        raise InputError(
            f"Its first column is {quoted(label.name)} and not time, as in a sweep or a spectrum, "
            "so it holds no signal against time. Export a transient; or, if all columns are "
            "samples, give --sample-rate."
        )
    if not options.step:
        require_no_period(table)
    if label.unit or label.meaning in ("value", *OF_EVENTS):
        raise InputError(
            f"It has {listing(_names(columns))} and no times. "
            "Add a column time_s, or give --sample-rate for samples."
        )
    if len(columns) > 1 and not _rises(first):
        raise InputError(
            f"It has no time base: the first column ({first.values[0]:g} in {table.place(0)}) "
            "does not rise. Give --sample-rate if all are samples, or add a column time_s."
        )
    if label.name and len(columns) > 1 and not (options.step or label.unknown_time_unit):
        warn(f"The column {quoted(label.name)} is taken as time in seconds. --unit sets another.")


def _refuse_decoded(time: Column, others: list[Column]) -> None:
    """Times with nothing but words beside them are a decoder's, unless they are headed as ours."""
    words = [own for own in others if own.is_text and not _REMARKS.fullmatch(plain(own.label.name))]
    known = any(own.is_signal or own.label.meaning in OF_EVENTS for own in others)
    if words and not known and plain(time.label.name) != "times":
        cell = quoted(str(words[0].values[0]).strip())
        raise InputError(f"It has {cell} under {quoted(_names(words)[0])}, {_LIKE_DECODED}")


def _groups(time: Column, others: list[Column]) -> list[tuple[Column, list[Column]]]:
    """Each column of times with the signals that follow it."""
    groups: list[tuple[Column, list[Column]]] = [(time, [])]
    for column in others:
        if column.is_text:
            if time.is_text and _rises(column) and groups[-1][1]:
                groups.append((column, []))
        elif column.is_signal:
            unnamed = not column.label.name and bool(groups[-1][1])
            repeated = unnamed and _keeps_step(column, time, is_last=column is others[-1])
            if repeated or (_heads_more_times(column.label, time.label) and _rises(column)):
                groups.append((column, []))
            else:
                groups[-1][1].append(column)
    return [group for group in groups if group[1]] or groups


def _keeps_step(column: Column, time: Column, is_last: bool) -> bool:
    """Tell whether a column repeats the times or, in front of another column, shifts them."""
    if time.is_text:
        return False
    shifts = column.values[:1000] - time.values[:1000]
    is_shifted = len(shifts) > 2 and np.ptp(shifts) < 1e-6 * np.ptp(time.values[:1000])
    return bool(not shifts.any() or (is_shifted and not is_last))


def _heads_more_times(label: Label, first: Label) -> bool:
    """Tell whether a later heading is that of times too, as in t1,v1,t2,v2 or time_a,a,time_b,b."""
    # "x" and "t" also name signals.
    if label.meaning == "time":
        return len(label.name) > 1 or label.name == first.name
    if all(re.fullmatch(r"[tx][ _.]?\d+", own.name, re.IGNORECASE) for own in (label, first)):
        return label.name[0] == first.name[0]
    is_copy = bool(first.name) and re.fullmatch(rf"{re.escape(first.name)}\.\d+", label.name)
    are_alike = first.meaning != "time" and all("time" in plain(own.name) for own in (label, first))
    return bool(is_copy) or are_alike


def _rows_with(table: Table, time: Column, signals: list[Column]) -> Table:
    """A group's columns, without the rows that only other groups fill."""
    columns = [time, *signals]
    used = (
        np.array([bool(cell.strip()) for cell in time.values])
        if time.is_text
        else ~np.isnan(time.values)
    )
    if not used.all():
        used |= np.any([~np.isnan(own.values) for own in signals], axis=0)
    if not signals:  # an empty cell within a list of events may be a lost one
        used[used.argmax() : len(used) - used[::-1].argmax()] = True
    if signals:
        columns += [own for own in table.columns if own.label.meaning == "valid"]
    if used.all():
        return replace(table, columns=columns)
    rows = np.flatnonzero(used)
    columns = [column.at(rows) for column in columns]
    return replace(table, columns=columns, place=lambda row: table.place(int(rows[row])))


def _add_counted(contents: Contents, table: Table, options: Options) -> Contents:
    """Add samples that have no column of times. The header may give each signal its own."""
    signals = [column for column in table.columns if column.is_signal]
    parts = zip(for_each_signal(table, len(signals)), ([own] for own in signals), strict=False)
    for part, columns in list(parts) or [(table, table.columns)]:
        period, source = period_of(part, options)
        axis = times.counted_axis(part, period or Fraction(1), source)
        _add_signals(contents, part, axis, columns, period)
    return contents


def _add_signals(
    contents: Contents, table: Table, axis: TimeAxis, columns: list[Column], period: Fraction | None
) -> Contents:
    signals = [own for own in columns if own.is_signal]
    if not signals:
        raise InputError("It has no column of samples. Name a file of event times or samples.")
    errors = [own for own in signals if own.label.meaning == "sigma"]
    sigmas = dict(zip(signals, errors, strict=False)) if 2 * len(errors) == len(signals) else {}
    signals = [own for own in signals if not sigmas or own not in errors]
    pins = [
        own
        for own in signals
        if is_binary(own) and not own.label.unit and own.label.meaning != "value"
    ]
    if pins != signals and not table.is_logic:
        # Among analog channels, one that stays at zero is analog too.
        pins = [own for own in pins if np.any(own.values == 1)]
    time = axis.seconds if pins == signals else _evened(axis, table.columns[0], period)
    contents.explain(axis.source)
    for number, column in enumerate(signals):
        name = column.label.name or str(len(contents.pins) + len(contents.traces) + 1)
        if column in pins:
            states = np.nan_to_num(column.values, nan=UNKNOWN).astype(np.int8)
            contents.pins[contents.free_name(name)] = logic_edges(*axis.ticks, states)
        else:
            _require_readable_unit(column.label)
            rows = _own_rows(column, signals)
            sigma = sigmas[column].in_si[rows] if column in sigmas else None
            if (valid := stated_validity(table, number)) is None:
                valid = valid_at(table.columns[0].values, table.comments, number)
            own_valid = None if valid is None else valid[rows]
            contents.add_trace(name, time[rows], column.in_si[rows], own_valid, sigma)
            contents.explain(scale=scale_in_words(column.label.unit or column.label.other_unit))
    return contents


def _evened(axis: TimeAxis, time: Column, period: Fraction | None) -> Floats:
    """Return the seconds of samples, made even where the file's rounding hides that they are."""
    if time.is_text or axis.unit is None:
        return axis.seconds
    unit, step = float(axis.unit), None if period is None else float(period)
    return evened(axis.seconds, lambda: resolution_of(time) * unit, step)


def _own_rows(column: Column, signals: list[Column]) -> slice:
    """Return every nth row if a slower channel fills just those, whose empty cells are no holes."""
    if len(signals) > 1 and np.isnan(column.values[:2]).any():
        filled = np.flatnonzero(~np.isnan(column.values))
        strides = np.unique(np.diff(filled))
        if len(filled) > 2 and len(strides) == 1:
            return slice(filled[0], None, strides[0])
    return slice(None)


def _require_readable_unit(label: Label) -> None:
    """Refuse values whose unit is not UTF-8. One lost character, as in °C or µA, does no harm."""
    unit = label.other_unit
    if UNREADABLE in unit and not re.fullmatch(f"{UNREADABLE}[A-Z]?", unit):
        raise InputError(f"The unit of {quoted(label.name)} is {quoted(unit)}.")


def _from_intervals(table: Table, options: Options, contents: Contents, name: str) -> Contents:
    numbers = [
        own for own in table.columns if not own.is_text and own.label.meaning not in OF_EVENTS
    ]
    column = table.meaning("interval") or (numbers[0] if len(numbers) == 1 else None)
    if column is None or column.is_text or table.meaning("channel"):
        raise InputError(
            f"It has {listing(_names(table.columns))}, and --intervals needs one channel's "
            "intervals. Head their column with interval_s."
        )
    times.require_no_empty_row(table.empty_row())
    steps = times.axis_of(table, column, options)
    if np.any(steps.counts < 0):
        place = table.place(int(np.argmax(steps.counts < 0)))
        raise InputError(f"The interval in {place} is negative. Mend it, or leave out --intervals.")
    ticks, tick = steps.ticks
    # Summed as whole ticks, so that rounding does not pile up.
    total = float(ticks.sum(dtype=float))
    coarser = max(int(total).bit_length() - 61, 0)
    counts = np.cumsum((ticks + (1 << coarser >> 1)) >> coarser)
    step = steps.step if steps.counts is ticks else Fraction(tick)
    if len(table.columns) == len(numbers):
        # The first interval starts at an event too. With a polarity, each row is one event.
        counts = np.concatenate(([0], counts))
    return add_events(
        contents, table, TimeAxis(counts, step * 2**coarser, 0.0, f"sums of {steps.source}"), name
    )
