"""Decides which columns of a table hold addresses, and which hold signals.

A heading such as ``neuron_id`` settles it. One such as ``i`` or ``x`` may also name a signal, so
the numbers must bear it out. Where they do not decide, the user does, with ``--address``.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.support.errors import InputError
from station.files.columns import EVENT_MEANINGS, Column, Label, Table, is_whole, normalized
from station.files.options import Options, quoted_list
from station.files.table.logs import as_event_log
from station.files.table.rounding import is_even
from station.files.table.settings import states_time_unit
from station.files.table.text import quoted

# These head addresses if whole numbers stand under them.
_ID_HEADINGS = re.compile(r"(spikes?|events?)?(ids?|idx|inds?|index|indices|units?)")
# These also name signals, so they head addresses only beside uneven times.
_POSITION_HEADINGS = re.compile(
    r"(spikes?|events?)?(i|x|nodes?|cells?|electrodes?|pixels?|col(umn)?)"
)
# Beside an address, these tell apart channels that have the same one.
_GROUP_HEADINGS = re.compile(r"(pop(ulation)?|layer|chip|core)s?(ids?|names?)?")
# The heading of the other coordinate, for an address that is a pixel.
_SECOND_AXES = {"x": "y", "col": "row", "column": "row"}
# SONATA's and NEST's headings. Both count in milliseconds, and promise no order of the rows.
_SIMULATOR_HEADINGS = re.compile(r"timestamps (nodeids?|gids)|times? senders?")

_JUDGED_ROWS = 10_000  # rows that show what a column is
_MIN_ROWS = 20  # rows; fewer show nothing of how a column varies
# The middle half of a data logger's time steps spread over at most this share of the mean step.
_MAX_LOGGER_JITTER = 0.25
_MIN_SIGNAL_CORRELATION = 0.5  # between one row and the next; addresses have about none


def may_head_addresses(label: Label) -> bool:
    """Tell whether a heading is that of addresses, or of a part of them, in some files."""
    word = normalized(label.stem)
    is_known = any(
        words.fullmatch(word) for words in (_ID_HEADINGS, _POSITION_HEADINGS, _GROUP_HEADINGS)
    )
    return label.meaning == "channel" or (is_known and not label.unit)


def with_addresses(table: Table, options: Options) -> Table:
    """Return the table with the meaning ``channel`` on each column that is part of an address.

    Raises:
        InputError: A column may hold addresses or a signal, or the rows are samples.
    """
    if options.address is None:
        addresses = table.columns_for("channel") or _infer_addresses(table, options)
    elif normalized(str(options.address)) == "none":
        unnamed = [column for column in table.columns[1:] if not column.label.name]
        return _with_meaning(table, table.columns_for("channel") + unnamed, "value")
    else:
        addresses = [_named_column(table, word.strip()) for word in str(options.address).split(",")]
    if not addresses:
        return table
    stems = {_stem(column) for column in addresses}
    parts = {*addresses, *_further_parts(table, stems)}
    if len(parts) == len(table.columns):
        return table  # it has no times
    table = _with_polarity(_with_meaning(table, parts, "channel"))

    remaining = [column for column in table.columns if column.is_signal]
    if len(remaining) == 1 and not (remaining[0].label.name or remaining[0].label.unit):
        table = _with_label(table, remaining[0], Label.parse("time"))
    time = table.column_for("time") or table.column_for("count")
    if time is None:
        return table
    if len(remaining) > 1:
        signals = [column for column in remaining if column is not time]
        _require_no_samples(time, addresses[0], signals)
    if any(_SIMULATOR_HEADINGS.fullmatch(f"{_stem(time)} {stem}") for stem in stems):
        return _with_simulator_conventions(table, time)
    return table


def _stem(column: Column) -> str:
    return normalized(column.label.stem)


def _further_parts(table: Table, stems: set[str]) -> list[Column]:
    """Return the columns that complete an address headed ``stems``, such as a y beside an x."""
    # A "unit" is one of the neurons into which an electrode's spikes were sorted.
    wanted = {"unit", "units", *(_SECOND_AXES.get(stem) for stem in stems)}
    return [
        column
        for column in table.columns
        if _is_group(column) or (_stem(column) in wanted and _could_be_addresses(column))
    ]


def _with_label(table: Table, column: Column, label: Label) -> Table:
    labelled = replace(column, label=label)
    columns = [labelled if other is column else other for other in table.columns]
    return replace(table, columns=columns)


def _with_meaning(table: Table, columns: Collection[Column], meaning: str) -> Table:
    """Give these columns the meaning "channel" or "value". They keep their names."""
    for column in columns:
        table = _with_label(table, column, Label(column.label.name, meaning))
    return table


def _named_column(table: Table, choice: str) -> Column:
    """Return the column that ``--address`` names, by its heading or its place from 1."""
    key = normalized(choice)
    for column in table.columns:
        if key and key in (normalized(column.label.name), _stem(column)):
            return column
    if choice.isdecimal() and 1 <= int(choice) <= len(table.columns):
        return table.columns[int(choice) - 1]
    names = [column.label.name or str(number) for number, column in enumerate(table.columns, 1)]
    raise InputError(f"It has no column {choice!r}. Give --address one of {quoted_list(names)}.")


def _is_group(column: Column) -> bool:
    """Tell whether a column names the population, layer or chip that each address belongs to."""
    is_named_so = _GROUP_HEADINGS.fullmatch(_stem(column))
    return bool(is_named_so and (column.is_text or _could_be_addresses(column)))


def _could_be_addresses(column: Column) -> bool:
    """Tell whether a column has whole numbers from 0, and no heading that makes it a signal."""
    label = column.label
    if column.is_text or label.unit or label.other_unit or label.meaning == "value":
        return False
    return is_whole(column.values) and bool(column.values.min() >= 0)


def _infer_addresses(table: Table, options: Options) -> list[Column]:
    """Return the column of addresses, or none, in a table where no heading settles it."""
    by_stem = {_stem(column): column for column in table.columns}
    # A polarity p and a second coordinate go with an address, and are no candidates themselves.
    companions = {"p", *(_SECOND_AXES.get(stem) for stem in by_stem)}
    numeric = [
        column
        for column in table.columns
        if column.is_signal and not _is_group(column) and _stem(column) not in companions
    ]
    if not numeric or table.is_logic or len(numeric[0].values) < 2:
        return []
    if not any(column.label.name for column in numeric):
        if len(numeric) < 2 or options.sample_period:
            return []
        return _infer_among_unnamed(table, numeric)

    time = _likeliest_time(numeric)
    if time is None:
        return []
    for stem, column in by_stem.items():
        if column.is_text and _POSITION_HEADINGS.fullmatch(stem):
            return [] if is_even(time.values) else [column]
    candidates = [column for column in numeric if column is not time and not _counts_rows(column)]
    if len(candidates) == 1:
        has_companion = any(stem in companions for stem in by_stem) or any(
            column.label.meaning in EVENT_MEANINGS for column in table.columns
        )
        return candidates if _holds_addresses(table, time, candidates[0], has_companion) else []
    # Among signals, the heading and the numbers must both speak for addresses.
    for column in filter(_could_be_addresses, candidates):
        if may_head_addresses(column.label) and _are_interleaved(time, column):
            if _ID_HEADINGS.fullmatch(_stem(column)):
                return [column]
            raise _doubt_error(table, column)
    return []


def _likeliest_time(columns: list[Column]) -> Column | None:
    """Return a column of times or counts, and if possible not one such as x or index."""
    return min(
        (column for column in columns if column.label.meaning in ("time", "count")),
        key=lambda column: (may_head_addresses(column.label), column.label.meaning != "time"),
        default=None,
    )


def _holds_addresses(table: Table, time: Column, column: Column, has_companion: bool) -> bool:
    """Tell whether the only candidate beside the times holds addresses, or raise if in doubt.

    ``has_companion`` says that the table also has a polarity or a second coordinate.
    """
    stem = _stem(column)
    if not _could_be_addresses(column):
        return False
    if _ID_HEADINGS.fullmatch(stem):
        return True
    # An x alone is as likely a signal.
    is_position = _POSITION_HEADINGS.fullmatch(stem) and (stem != "x" or has_companion)
    if is_position and not is_even(time.values):
        return True
    if column.label.meaning not in ("", "time") or stem.startswith("v"):  # such as vin
        return False
    if _are_interleaved(time, column) and not _is_event_log(table):
        raise _doubt_error(table, column)
    return False


def _infer_among_unnamed(table: Table, numeric: list[Column]) -> list[Column]:
    """Return the column of addresses, or none, in a table with no headings.

    Two forms can only be addresses: whole numbers in front of times, and whole numbers after times
    that start again for each. Other likely addresses are refused as in doubt.
    """
    first, second, *more = numeric
    first_steps = np.diff(first.values)
    first_goes_back = np.any(first_steps < 0)
    if np.any(first_steps <= 0) and not more and _could_be_addresses(first):
        second_steps = np.diff(second.values)
        second_rises = second_steps.min() >= 0 and np.median(second_steps) > 0
        second_is_times = _separates_trains(first, second) or second_rises
        if second_is_times and (first_goes_back or not is_whole(second.values)):
            return [first]
    if not _could_be_addresses(second):
        return []
    if first_goes_back:
        return [second] if not more and _separates_trains(second, first) else []
    like_channels = 1 < second.values.max() < MAX_CHANNELS and not (more or is_even(first.values))
    if (like_channels or _are_interleaved(first, second)) and not _is_event_log(table):
        raise _doubt_error(table, second)
    return []


def _counts_rows(column: Column) -> bool:
    """Tell whether a column counts the rows, of which some may have been lost."""
    steps = np.diff(column.values[:_JUDGED_ROWS])
    return len(steps) > 1 and bool(steps.min() == np.median(steps) == 1)


def _is_event_log(table: Table) -> bool:
    """Tell whether the table is one channel's times, with a count or an interval beside them.

    A last column that counts and starts again is not taken for a count, since addresses do that
    too.
    """
    if as_event_log(table) is table:
        return False
    last = [column for column in table.columns if column.is_signal][-1]
    steps = np.diff(last.values[:_JUDGED_ROWS])
    return bool(steps.min() > 0 or np.median(steps) != 1)


def _separates_trains(addresses: Column, time: Column) -> bool:
    """Tell whether addresses recur, and the times of each one rise."""
    order = np.argsort(addresses.values[:_JUDGED_ROWS], kind="stable")
    recurs = np.diff(addresses.values[order]) == 0
    steps = np.diff(time.values[order])[recurs]
    return len(steps) > 1 and bool(np.all(steps > 0))


def _are_interleaved(time: Column, column: Column) -> bool:
    """Tell whether the rows look like the events of several channels, and not like samples."""
    steps, values = np.diff(time.values[:_JUDGED_ROWS]), column.values[:_JUDGED_ROWS].astype(float)
    if len(values) < _MIN_ROWS or values.max() <= 1 or not _separates_trains(column, time):
        return False
    if np.any(steps < 0):  # the rows are sorted by address, so each address should recur
        return len(np.unique(values)) <= len(values) / 2
    is_irregular = np.ptp(np.quantile(steps, [0.25, 0.75])) > _MAX_LOGGER_JITTER * steps.mean()
    return bool(
        is_irregular and np.corrcoef(values[1:], values[:-1])[0, 1] < _MIN_SIGNAL_CORRELATION
    )


def _doubt_error(table: Table, column: Column) -> InputError:
    number = table.columns.index(column) + 1
    name = quoted(column.label.name) if column.label.name else number
    return InputError(
        f"Column {name} ({column.values[0]:g} in {table.row_name(0)}) may hold channels or "
        f"samples. For channels give --address {number}, or head it channel. "
        "For samples give --address none, or head it value."
    )


def _with_polarity(table: Table) -> Table:
    """Turn a sign bit, 1 or 0, into a polarity of +1 or -1.

    Its heading may be that of a polarity, or ``p``. A third or later column that is the last needs
    no heading.
    """
    columns: list[Column] = []
    for column in table.columns:
        is_last_unnamed = len(columns) > 1 and column is table.columns[-1] and not column.label.stem
        is_implied = _stem(column) == "p" or is_last_unnamed
        if (is_implied or column.label.meaning == "polarity") and _holds_signs(column):
            if is_implied and not np.ptp(column.values.astype(int)):
                continue  # a sensor with no signs fills the field all the same
            signs = np.where(column.values == 1, 1, -1)
            columns.append(Column(Label(column.label.name, "polarity"), signs))
        else:
            columns.append(column)
    return replace(table, columns=columns)


def _holds_signs(column: Column) -> bool:
    if column.is_text:
        return False
    return bool(np.isin(column.values, (0, 1)).all() or np.isin(column.values, (-1, 1)).all())


def _require_no_samples(time: Column, addresses: Column, signals: list[Column]) -> None:
    """Refuse a log of values, such as a NEST multimeter's, whose rows would pass for events."""
    if time.is_text:
        return
    times, channels = time.values[:_JUDGED_ROWS], addresses.values[:_JUDGED_ROWS]
    first_channel_times = times[channels == channels[0]]
    is_clocked = len(first_channel_times) >= _MIN_ROWS and is_even(first_channel_times)
    rows_at_first_time = np.count_nonzero(times == times[0])
    if is_clocked and rows_at_first_time == len(set(channels.tolist())):
        names = quoted_list(column.label.name for column in signals)
        raise InputError(
            f"It has {names} for every channel at even times, so its rows are samples and not "
            "events. Save a column for each channel; for one channel, give --address none."
        )


def _with_simulator_conventions(table: Table, time: Column) -> Table:
    """Take the times as milliseconds unless the file says otherwise, and sort the rows by them."""
    if time.is_text:
        return table
    if not (time.label.unit or time.label.other_unit or states_time_unit(table)):
        table = _with_label(table, time, replace(time.label, unit="ms"))
    if np.any(time.values[1:] < time.values[:-1]):
        return table.select_rows(np.argsort(time.values, kind="stable"))
    return table
