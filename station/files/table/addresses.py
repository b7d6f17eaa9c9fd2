"""Which columns of a table say where each event came from, and which are signals.

A heading such as ``neuron_id`` settles it. One such as ``i`` or ``x`` may also name a signal, so
the numbers must bear it out. Where they do not decide, the user does, with ``--address``.
"""

import re
from dataclasses import replace

import numpy as np

from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.support.errors import InputError
from station.files.columns import OF_EVENTS, Column, Label, Table, is_whole, plain
from station.files.options import Options, listing
from station.files.settings import states_time_unit
from station.files.table.logs import as_event_log
from station.files.table.rounding import is_even
from station.files.table.text import quoted

# These head addresses if whole numbers stand under them. The second sort also names signals, so
# its times must be uneven too.
_NUMBERINGS = re.compile(r"(spikes?|events?)?(ids?|idx|inds?|index|indices|units?)")
_PLACES = re.compile(r"(spikes?|events?)?(i|x|nodes?|cells?|electrodes?|pixels?|col(umn)?)")
# Beside an address, these tell apart channels that have the same one.
_GROUPS = re.compile(r"(pop(ulation)?|layer|chip|core)s?(ids?|names?)?")
_SECOND_AXES = {"x": "y", "col": "row", "column": "row"}
# SONATA's and NEST's headings. Both count in milliseconds, and promise no order of the rows.
_SIMULATORS = re.compile(r"timestamps (nodeids?|gids)|times? senders?")

_SAMPLE = 10_000  # rows that show what a column is
_ENOUGH = 20  # rows; fewer show nothing of how a column varies
_JITTER = 0.25  # of the mean step, within which the middle half of a logger's steps lie
_SMOOTH = 0.5  # correlation of a signal with its next row; addresses have about none


def may_head_addresses(label: Label) -> bool:
    """Tell whether a heading is that of addresses, or of a part of them, in some files."""
    word = plain(label.stem)
    is_known = any(words.fullmatch(word) for words in (_NUMBERINGS, _PLACES, _GROUPS))
    return label.meaning == "channel" or (is_known and not label.unit)


def with_addresses(table: Table, options: Options) -> Table:
    """Return the table with the meaning ``channel`` on each column that is part of an address.

    Raises:
        InputError: A column may hold addresses or a signal, or the rows are samples.
    """
    if options.address is not None and plain(str(options.address)) == "none":
        unnamed = [own for own in table.columns[1:] if not own.label.name]
        return _headed(table, _meaning(table, "channel") + unnamed, "value")
    if options.address is not None:
        addresses = [_chosen(table, word.strip()) for word in str(options.address).split(",")]
    else:
        addresses = _meaning(table, "channel") or _found(table, options)
    if not addresses:
        return table
    words = {plain(column.label.stem) for column in addresses}
    axes = {_SECOND_AXES.get(word) for word in words}
    groups = [own for own in table.columns if _is_group(own) and own not in addresses]
    axes |= {"unit", "units"}  # into which an electrode's spikes were sorted
    second_axis = [
        own for own in table.columns if plain(own.label.stem) in axes and _could_be_addresses(own)
    ]
    if len({*groups, *addresses, *second_axis}) == len(table.columns):
        return table  # it has no times
    table = _headed(table, [*groups, *addresses, *second_axis], "channel")
    table = _with_polarity(table)
    others = [column for column in table.columns if column.is_signal]
    if len(others) == 1 and not (others[0].label.name or others[0].label.unit):
        named = replace(others[0], label=Label.parse("time"))
        table = replace(table, columns=[named if own in others else own for own in table.columns])
    if not (time := table.meaning("time") or table.meaning("count")):
        return table
    if len(others) > 1:
        _require_no_samples(time, addresses[0], [own for own in others if own is not time])
    if any(_SIMULATORS.fullmatch(f"{plain(time.label.stem)} {word}") for word in words):
        return _as_simulators_mean_it(table, time)
    return table


def _meaning(table: Table, meaning: str) -> list[Column]:
    return [column for column in table.columns if column.label.meaning == meaning]


def _headed(table: Table, columns: list[Column], stem: str) -> Table:
    """Give these columns the meaning of ``stem``. They keep their names."""
    return replace(
        table,
        columns=[
            replace(own, label=Label(own.label.name, stem)) if own in columns else own
            for own in table.columns
        ],
    )


def _chosen(table: Table, choice: str) -> Column:
    """Return the column that ``--address`` names, by its heading or its place from 1."""
    for column in table.columns:
        if plain(choice) and plain(choice) in (plain(column.label.name), plain(column.label.stem)):
            return column
    if choice.isdecimal() and 1 <= int(choice) <= len(table.columns):
        return table.columns[int(choice) - 1]
    names = [own.label.name or str(place) for place, own in enumerate(table.columns, 1)]
    raise InputError(f"It has no column {choice!r}. Give --address one of {listing(names)}.")


def _is_group(column: Column) -> bool:
    is_named_so = _GROUPS.fullmatch(plain(column.label.stem))
    return bool(is_named_so and (column.is_text or _could_be_addresses(column)))


def _could_be_addresses(column: Column) -> bool:
    label = column.label
    if column.is_text or label.unit or label.other_unit or label.meaning == "value":
        return False
    return is_whole(column.values) and bool(column.values.min() >= 0)


def _found(table: Table, options: Options) -> list[Column]:
    """Return the column of addresses, if no heading is proof of one but the numbers are."""
    words = {plain(column.label.stem): column for column in table.columns}
    beside = {"p", *(_SECOND_AXES.get(word) for word in words)}
    numbers = [
        column
        for column in table.columns
        if column.is_signal and not _is_group(column) and plain(column.label.stem) not in beside
    ]
    if not numbers or table.is_logic or len(numbers[0].values) < 2:
        return []
    if not any(column.label.name for column in numbers):
        return _among_unnamed(table, numbers) if len(numbers) > 1 and not options.period else []
    times = [column for column in numbers if column.label.meaning in ("time", "count")]
    if not times:
        return []
    time = min(times, key=lambda own: (may_head_addresses(own.label), own.label.meaning != "time"))
    if worded := [own for word, own in words.items() if own.is_text and _PLACES.fullmatch(word)]:
        return [] if is_even(time.values) else worded[:1]
    others = [own for own in numbers if own is not time and not _numbers_rows(own)]
    if len(others) == 1:
        has_company = any(own.label.meaning in OF_EVENTS for own in table.columns)
        has_company |= any(word in beside for word in words)
        return others if _holds_addresses(table, time, others[0], has_company) else []
    # Among signals, the heading and the numbers must both speak for addresses.
    for column in filter(_could_be_addresses, others):
        if may_head_addresses(column.label) and _are_interleaved(time, column):
            if _NUMBERINGS.fullmatch(plain(column.label.stem)):
                return [column]
            raise _in_doubt(table, column)
    return []


def _holds_addresses(table: Table, time: Column, column: Column, has_company: bool) -> bool:
    """Judge the only column beside the times. ``has_company`` is for a polarity or a y."""
    word = plain(column.label.stem)
    if not _could_be_addresses(column):
        return False
    if _NUMBERINGS.fullmatch(word):
        return True
    if _PLACES.fullmatch(word) and not is_even(time.values) and (word != "x" or has_company):
        return True
    if column.label.meaning not in ("", "time") or word.startswith("v"):  # such as vin
        return False
    if _are_interleaved(time, column) and not _is_log(table):
        raise _in_doubt(table, column)
    return False


def _among_unnamed(table: Table, numbers: list[Column]) -> list[Column]:
    """Only addresses can stand in front of times, or restart them. Other cases are in doubt."""
    first, second, *more = numbers
    steps = np.diff(first.values)
    if np.any(steps <= 0) and not more and _could_be_addresses(first):
        later = np.diff(second.values)
        is_ordered = _sorts(first, second) or (later.min() >= 0 and np.median(later) > 0)
        if is_ordered and (np.any(steps < 0) or not is_whole(second.values)):
            return [first]
    if not _could_be_addresses(second):
        return []
    if np.any(steps < 0):
        return [second] if not more and _sorts(second, first) else []
    is_small = 1 < second.values.max() < MAX_CHANNELS and not (more or is_even(first.values))
    if (is_small or _are_interleaved(first, second)) and not _is_log(table):
        raise _in_doubt(table, second)
    return []


def _numbers_rows(column: Column) -> bool:
    """Tell whether a column counts the rows, of which some may have been lost."""
    steps = np.diff(column.values[:_SAMPLE])
    return len(steps) > 1 and bool(steps.min() == np.median(steps) == 1)


def _is_log(table: Table) -> bool:
    """Tell whether the last column is a count or an interval. One that restarts may be neither."""
    if as_event_log(table) is table:
        return False
    last = [column for column in table.columns if column.is_signal][-1]
    steps = np.diff(last.values[:_SAMPLE])
    return bool(steps.min() > 0 or np.median(steps) != 1)


def _sorts(addresses: Column, time: Column) -> bool:
    """Tell whether addresses recur, and the times of each one rise."""
    order = np.argsort(addresses.values[:_SAMPLE], kind="stable")
    recurs = np.diff(addresses.values[order]) == 0
    steps = np.diff(time.values[order])[recurs]
    return len(steps) > 1 and bool(np.all(steps > 0))


def _are_interleaved(time: Column, column: Column) -> bool:
    """Tell whether the rows look like the events of several channels, and not like samples."""
    steps, values = np.diff(time.values[:_SAMPLE]), column.values[:_SAMPLE].astype(float)
    if len(values) < _ENOUGH or values.max() <= 1 or not _sorts(column, time):
        return False
    if np.any(steps < 0):
        return len(np.unique(values)) <= len(values) / 2
    is_irregular = np.ptp(np.quantile(steps, [0.25, 0.75])) > _JITTER * steps.mean()
    return bool(is_irregular and np.corrcoef(values[1:], values[:-1])[0, 1] < _SMOOTH)


def _in_doubt(table: Table, column: Column) -> InputError:
    place = table.columns.index(column) + 1
    name = quoted(column.label.name) if column.label.name else place
    return InputError(
        f"Column {name} ({column.values[0]:g} in {table.place(0)}) may hold channels or samples. "
        f"For channels give --address {place}, or head it channel. "
        "For samples give --address none, or head it value."
    )


def _with_polarity(table: Table) -> Table:
    """Read an address-event's sign bit, 1 or 0, as +1 or -1. A p, or no heading, will do."""
    columns: list[Column] = []
    for column in table.columns:
        is_last_unnamed = len(columns) > 1 and column is table.columns[-1] and not column.label.stem
        is_short = plain(column.label.stem) == "p" or is_last_unnamed
        is_sign = (is_short or column.label.meaning == "polarity") and not column.is_text
        if is_sign and any(np.isin(column.values, (low, 1)).all() for low in (0, -1)):
            if is_short and not np.ptp(column.values.astype(int)):
                continue  # a sensor with no signs fills the field all the same
            signs = np.where(column.values == 1, 1, -1)
            columns.append(Column(Label(column.label.name, "polarity"), signs))
        else:
            columns.append(column)
    return replace(table, columns=columns)


def _require_no_samples(time: Column, addresses: Column, signals: list[Column]) -> None:
    """Refuse a log of values, such as a NEST multimeter's, whose rows would pass for events."""
    if time.is_text:
        return
    own = time.at(np.flatnonzero(addresses.values[:_SAMPLE] == addresses.values[0]))
    shared = np.count_nonzero(time.values[:_SAMPLE] == time.values[0])
    is_clocked = len(own.values) >= _ENOUGH and is_even(own.values)
    if is_clocked and shared == len(set(addresses.values[:_SAMPLE].tolist())):
        raise InputError(
            f"It has {listing(column.label.name for column in signals)} for every channel at even "
            "times, so its rows are samples and not events. Save a column for each channel; for "
            "one channel, give --address none."
        )


def _as_simulators_mean_it(table: Table, time: Column) -> Table:
    """Take the times as milliseconds unless the file says otherwise, and sort the rows by them."""
    if time.is_text:
        return table
    label = time.label
    if not (label.unit or label.other_unit or states_time_unit(table)):
        label = replace(label, unit="ms")
    columns = [replace(own, label=label) if own is time else own for own in table.columns]
    if not np.any(time.values[1:] < time.values[:-1]):
        return replace(table, columns=columns)
    order = np.argsort(time.values, kind="stable")
    columns = [column.at(order) for column in columns]
    return replace(table, columns=columns, place=lambda row: table.place(int(order[row])))
