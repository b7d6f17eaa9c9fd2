"""LeCroy's .trc: for each trace a descriptor, and the blocks whose lengths it states."""

from pathlib import Path

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import Cursor, bytes_of, damaged, text_of
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MARK = b"WAVEDESC"
_PREFIX = 128  # bytes, at most, before a descriptor
_DESCRIPTOR = 346  # bytes
_NO_SAMPLES = {2: "a histogram", 5: "a complex spectrum", 6: "an envelope"}  # by record type
_CHANNELS = 8


def read(path: Path, options: Options) -> Contents:
    cursor, builder = Cursor(bytes_of(path)), TraceBuilder("LeCroy TRC", options)
    while (place := bytes(cursor.peek(_PREFIX)).find(_MARK)) >= 0:
        cursor.take(place)
        _add_trace(cursor, builder)
    if not builder.contents.traces:
        raise InputError("It is a LeCroy descriptor with no samples. Save the trace again.")
    return builder.contents


def _add_trace(cursor: Cursor, builder: TraceBuilder) -> None:
    template, is_wide, is_little = cursor.at(16).unpack("16sHH")
    if not template.startswith(b"LECROY_2"):
        raise InputError(f"Its template {text_of(template)!r} is not known. Save it as CSV.")
    order = "<" if is_little else ">"
    head = Cursor(cursor.at(0).take(_DESCRIPTOR), order)
    lengths = head.at(36).unpack("10I")
    if lengths[0] < _DESCRIPTOR:
        raise damaged(f"Its descriptor has {lengths[0]} bytes")
    _, _, _, triggers, _, _, samples, *_ = (Cursor(cursor.take(size), order) for size in lengths)
    label, count, segments = head.at(96).unpack("16s4xI24xI")
    gain, offset, step, start, unit, x_unit = head.at(156).unpack("ff12xfd8x48s48s")
    kind, source = head.at(316).unpack("H26xH")
    if not (count and len(samples)):
        return
    if kind in _NO_SAMPLES:
        raise InputError(f"It holds {_NO_SAMPLES[kind]}, and no samples. Save a channel.")
    starts = [start]
    if segments > 1:
        require_within(segments, MAX_VARIABLES, "segments by its header")
        # For each segment: the time of its trigger, and from there to its first sample.
        starts = triggers.array("f8", 2 * segments).reshape(-1, 2).sum(axis=1).tolist()
    name = f"C{source + 1}" if source < _CHANNELS else text_of(label) or "trace"
    codes, base = (
        samples.array("i2" if is_wide else "i1", count),
        TimeBase(step, starts, text_of(x_unit)),
    )
    builder.add(name, codes, base, gain, -offset, text_of(unit))
