"""National Instruments' TDMS, by npTDMS: groups of channels, each with its properties.

DAQmx codes are scaled. A channel with no increment takes its group's channel of times. Times
count from the earliest date at which any channel began.
"""

import logging
import os
import re
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from station.files.columns import EVENT_MEANINGS, SECONDS, VOLTS, Column, Label, Table, known_unit
from station.files.contents import MAX_COLUMNS, Contents, require_at_most
from station.files.formats.binary import BoundedReader, damaged, library_errors
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options
from station.files.table.channels import add_table
from station.files.table.settings import time_unit
from station.files.variables import warn_of_unread

_MAX_SCALES = 20_000  # or coefficients of one scale
_LEAD_IN_BYTES = 28  # at the start of each segment: a tag, flags, a version and two sizes
_BIG_ENDIAN_FLAG = 1 << 6
# LabVIEW counts from 1904, and writes a date in that year where the time is only relative.
_NO_DATE = np.datetime64("1905")

_Group = list[tuple[Any, NDArray[Any]]]  # npTDMS's channels, each with its values


def read(path: Path, options: Options) -> Contents:
    """Read each channel of numbers that has a time base of its own, or its group's."""
    groups = _read_groups(path)
    builder = TraceBuilder("TDMS", replace(options, unit=None))
    contents = builder.contents
    name_counts = Counter(channel.name for group in groups for channel, _ in group)
    dates = (_start_date(channel, values) for group in groups for channel, values in group)
    origin = min((date for date in dates if date is not None), default=None)
    for group in groups:
        time_columns = (_time_column(channel, values, origin) for channel, values in group)
        time = next(filter(None, time_columns), None)
        columns = []
        for channel, values in group:
            if time and channel.name == time.label.name:
                continue
            is_unique = name_counts[channel.name] == 1
            name = channel.name if is_unique else f"{channel.group_name}/{channel.name}"
            step, unit = channel.properties.get("wf_increment"), _unit(channel)
            # LabVIEW gives a plain array a step of 1.
            uses_group_times = time and len(values) == len(time.values) and step in (None, 0, 1)
            try:
                if values.dtype.kind not in "biuf":
                    raise InputError(f"{name!r} holds no real numbers.")
                if uses_group_times:
                    columns.append(Column(_label(name, unit), values.astype(float)))
                elif step or options.sample_rate:
                    builder.add(name, values, _time_base(channel, values, origin), unit=unit)
                else:
                    raise InputError(f"{name!r} has no time base. Give --sample-rate.")
            except InputError as error:
                contents.unread[name] = str(error)
        if time and (columns or len(group) == 1):  # times alone are a list of events
            table = Table([time, *columns], lambda row: f"row {row + 1}")
            contents = add_table(table, options, contents, time.label.name)
    if not (contents.traces or contents.pins or contents.named_events):
        raise InputError(
            next(iter(contents.unread.values()), "It has no samples. Record it again.")
        )
    warn_of_unread(contents, options)
    return contents


def _read_groups(path: Path) -> list[_Group]:
    """Return each group's channels that have values, after checking what the file claims."""
    _warn_if_cut_in_lead_in(path)
    # Opened by name, the library would trust an index file that may be out of date.
    with (
        library_errors("a TDMS file", ["nptdms"]),
        _captured_warnings() as complaints,
        BoundedReader(path) as stream,
    ):
        file = TdmsFile.open(stream)
        channels = [channel for group in file.groups() for channel in group.channels()]
        require_at_most(len(channels), MAX_COLUMNS, "channels")
        if (count := sum(map(len, channels))) > 8 * path.stat().st_size:  # more than its bits
            raise damaged(f"It claims {count:,} samples")
        for part in (file, *file.groups(), *channels):
            _require_sane_scales(part.properties)
        groups = [
            [(channel, channel[:]) for channel in group.channels() if len(channel)]
            for group in file.groups()
        ]
    if complaints:
        warn(f"It may be cut short or damaged: {complaints[0]:.120}. What is there was read.")
    return groups


def _warn_if_cut_in_lead_in(path: Path) -> None:
    """Warn of a file that ends within the lead-in of a segment, which the library passes over."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(lead_in := file.read(_LEAD_IN_BYTES)) == _LEAD_IN_BYTES:
            order = ">" if lead_in[4] & _BIG_ENDIAN_FLAG else "<"
            (segment_bytes,) = struct.unpack_from(order + "Q", lead_in, 12)
            file.seek(min(segment_bytes, size), os.SEEK_CUR)
    if lead_in:
        warn("It is cut short at the start of a segment. What is there was read.")


def _require_sane_scales(properties: dict[str, Any]) -> None:
    """Refuse a huge number of scales or coefficients, since the library would count up to it."""
    for key, value in properties.items():
        is_count = re.fullmatch(r"NI_Number_Of_Scales|NI_Scale.*_Size", key)
        is_small = isinstance(value, int | float) and value <= _MAX_SCALES
        has_huge_index = re.match(r"NI_Scale\[\d{5}", key)
        if (is_count and not is_small) or has_huge_index:
            raise damaged(f"Its {key:.60} is {value}")


@contextmanager
def _captured_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the warnings which the library would otherwise print."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    loggers = list(log_manager.loggers.values())
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield messages
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string", ""))


def _label(name: str, unit: str) -> Label:
    """Return the label of a channel beside times: a signal, unless it is named like a polarity."""
    label, known = Label.parse(name), known_unit(unit)
    if label.meaning in EVENT_MEANINGS and not unit:
        return label
    return Label(name, "value", known if known in VOLTS else "")


def _start_date(channel: Any, values: NDArray[Any]) -> np.datetime64 | None:
    """Return the date at which a channel began, if it states one."""
    date = values[0] if values.dtype.kind == "M" else channel.properties.get("wf_start_time")
    return date if isinstance(date, np.datetime64) and date > _NO_DATE else None


def _time_base(channel: Any, values: NDArray[Any], origin: np.datetime64 | None) -> TimeBase:
    """Return a channel's times, counted from the date ``origin`` if it states its own."""
    properties = channel.properties
    step, start = properties.get("wf_increment", 0), properties.get("wf_start_offset", 0)
    if not all(isinstance(number, int | float) for number in (step, start)):
        raise damaged(f"The time base of {channel.name!r} is not a number")
    is_spectrum = str(properties.get("wf_xname", "")).lower().startswith("freq")
    unit = "Hz" if is_spectrum else str(properties.get("wf_xunit_string", "s"))
    if origin is not None and (began := _start_date(channel, values)) is not None:
        start += (began - origin) / np.timedelta64(1, "s") / float(SECONDS[time_unit(unit) or "s"])
    return TimeBase(step, [start], unit)


def _time_column(channel: Any, values: NDArray[Any], origin: np.datetime64 | None) -> Column | None:
    """Return a channel as a column of times, if it has dates or is named as times."""
    if values.dtype.kind == "M":
        first = origin if origin is not None and values[0] > _NO_DATE else values[0]
        return Column(Label(channel.name, "time", "s"), (values - first) / np.timedelta64(1, "s"))
    label = Label.parse(channel.name, _unit(channel))
    # "x" also names a signal.
    if label.meaning != "time" or label.stem.lower() == "x" or values.dtype.kind not in "iuf":
        return None
    unit = label.unit or ("s" if values.dtype.kind == "f" and not label.other_unit else "")
    return Column(Label(channel.name, "time", unit, label.other_unit), values.astype(float))
