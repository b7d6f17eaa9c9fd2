"""National Instruments' TDMS, by npTDMS: groups of channels, each with its properties.

DAQmx codes are scaled. A channel with no increment takes its group's channel of times. Times
count from the earliest date at which any channel began.
"""

import logging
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
from station.files.columns import OF_EVENTS, SECONDS, VOLTS, Column, Label, Table, known_unit
from station.files.contents import MAX_COLUMNS, Contents, require_within
from station.files.formats.binary import BoundedReader, damaged, library_errors
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options, listing
from station.files.settings import time_unit
from station.files.table.channels import contents_of

_MAX_SCALES = 20_000
_BIG_ENDIAN = 1 << 6
# LabVIEW counts from 1904, and writes a date in that year where the time is only relative.
_NO_DATE = np.datetime64("1905")


def read(path: Path, options: Options) -> Contents:
    _check_segments(path)
    # Opened by name, the library would trust an index file that may be out of date.
    with (
        library_errors("a TDMS file", ["nptdms"]),
        _complaints() as complaints,
        BoundedReader(path) as stream,
    ):
        file = TdmsFile.open(stream)
        listed = [own for group in file.groups() for own in group.channels()]
        require_within(len(listed), MAX_COLUMNS, "channels")
        if (count := sum(map(len, listed))) > 8 * path.stat().st_size:
            raise damaged(f"It claims {count:,} samples")
        for part in (file, *file.groups(), *listed):
            _check_scales(part.properties)
        groups = [
            [(own, own[:]) for own in group.channels() if len(own)] for group in file.groups()
        ]
    if complaints:
        warn(f"It may be cut short or damaged: {complaints[0]:.120}. What is there was read.")

    builder = TraceBuilder("TDMS", replace(options, unit=None))
    contents, uses = builder.contents, Counter(own.name for own in listed if len(own))
    dates = (_began(*own) for group in groups for own in group)
    origin = min((date for date in dates if date is not None), default=None)
    for group in filter(None, groups):
        named = {
            own.name if uses[own.name] == 1 else f"{own.group_name}/{own.name}": (own, values)
            for own, values in group
        }
        time = next(
            filter(None, (_time_column(own, values, origin) for own, values in group)), None
        )
        columns = []
        for name, (channel, values) in named.items():
            if time and channel.name == time.label.name:
                continue
            step, unit = channel.properties.get("wf_increment"), _unit(channel)
            # LabVIEW gives a plain array a step of 1.
            timed = time is not None and len(values) == len(time.values) and step in (None, 0, 1)
            try:
                if values.dtype.kind not in "biuf":
                    raise InputError(f"{name!r} holds no real numbers.")
                if timed:
                    columns.append(Column(_label(name, unit), values.astype(float)))
                elif step or options.sample_rate:
                    builder.add(name, values, _time_base(channel, values, origin), unit=unit)
                else:
                    raise InputError(f"{name!r} has no time base. Give --sample-rate.")
            except InputError as error:
                contents.unread[name] = str(error)
        if time and (columns or len(group) == 1):
            table = Table([time, *columns], lambda row: f"row {row + 1}")
            contents = contents_of(table, options, contents, time.label.name)
    if not (contents.traces or contents.pins or contents.stamps):
        raise InputError(
            next(iter(contents.unread.values()), "It has no samples. Record it again.")
        )
    if contents.unread and options.channel is None:
        warn(f"{listing(contents.unread)} cannot be read as times or samples. --channel tells why.")
    return contents


def _check_segments(path: Path) -> None:
    """The library passes over a file that ends within the lead-in of a segment."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(lead_in := file.read(28)) == 28:
            (length,) = struct.unpack_from(">Q" if lead_in[4] & _BIG_ENDIAN else "<Q", lead_in, 12)
            file.seek(min(length, size), 1)
    if lead_in:
        warn("It is cut short at the start of a segment. What is there was read.")


def _check_scales(properties: dict[str, Any]) -> None:
    """The library counts up to whatever number of scales or coefficients is stated."""
    for key, value in properties.items():
        is_count = re.fullmatch(r"NI_Number_Of_Scales|NI_Scale.*_Size", key)
        if (is_count and not (isinstance(value, int | float) and value <= _MAX_SCALES)) or re.match(
            r"NI_Scale\[\d{5}", key
        ):
            raise damaged(f"Its {key:.60} is {value}")


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What the library would print as warnings."""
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
    label, known = Label.parse(name), known_unit(unit)
    if label.meaning in OF_EVENTS and not unit:
        return label
    return Label(name, "value", known if known in VOLTS else "")


def _began(channel: Any, values: NDArray[Any]) -> np.datetime64 | None:
    """Return the date at which a channel began, if it states one."""
    date = values[0] if values.dtype.kind == "M" else channel.properties.get("wf_start_time")
    return date if isinstance(date, np.datetime64) and date > _NO_DATE else None


def _time_base(channel: Any, values: NDArray[Any], origin: np.datetime64 | None) -> TimeBase:
    """Return a channel's times, counted from the date ``origin`` if it states its own."""
    properties = channel.properties
    step, start = properties.get("wf_increment", 0), properties.get("wf_start_offset", 0)
    if not all(isinstance(number, int | float) for number in (step, start)):
        raise damaged(f"The time base of {channel.name!r} is no number")
    is_spectrum = str(properties.get("wf_xname", "")).lower().startswith("freq")
    unit = "Hz" if is_spectrum else str(properties.get("wf_xunit_string", "s"))
    if origin is not None and (began := _began(channel, values)) is not None:
        start += (began - origin) / np.timedelta64(1, "s") / float(SECONDS[time_unit(unit) or "s"])
    return TimeBase(step, [start], unit)


def _time_column(channel: Any, values: NDArray[Any], origin: np.datetime64 | None) -> Column | None:
    if values.dtype.kind == "M":
        first = origin if origin is not None and values[0] > _NO_DATE else values[0]
        return Column(Label(channel.name, "time", "s"), (values - first) / np.timedelta64(1, "s"))
    label = Label.parse(channel.name, _unit(channel))
    # "x" also names a signal.
    if label.meaning != "time" or label.stem.lower() == "x" or values.dtype.kind not in "iuf":
        return None
    unit = label.unit or ("s" if values.dtype.kind == "f" and not label.other_unit else "")
    return Column(Label(channel.name, "time", unit, label.other_unit), values.astype(float))
