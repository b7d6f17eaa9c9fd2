"""LeCroy's .trc: for each trace a descriptor, which RigolWFM parses, and the blocks that it lists.

RigolWFM's own reading stops after the first trace, and joins segments with no pause.
"""

from pathlib import Path

from RigolWFM.lecroy_2_3_be_trc import Lecroy23BeTrc
from RigolWFM.lecroy_2_3_le_trc import Lecroy23LeTrc

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_within
from station.files.formats.binary import Cursor, bytes_of, damaged, text_of
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MARK = b"WAVEDESC"
_PREFIX = 128  # bytes, at most, before a descriptor
_DESCRIPTOR = 346  # bytes
_BYTE_ORDER = 34  # where a descriptor has 0 if it is big-endian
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
    descriptor = bytes(cursor.at(0).take(_DESCRIPTOR))
    order, parser = ("<", Lecroy23LeTrc) if descriptor[_BYTE_ORDER] else (">", Lecroy23BeTrc)
    head = parser.from_bytes(descriptor).wavedesc
    if not head.template_name.startswith(b"LECROY_2"):
        template = text_of(head.template_name)
        raise InputError(f"Its template {template!r} is not known. Save it as CSV.")
    if head.wave_descriptor < _DESCRIPTOR:
        raise damaged(f"Its descriptor has {head.wave_descriptor} bytes")

    cursor.take(head.wave_descriptor + head.user_text_len + head.res_desc1)
    triggers = Cursor(cursor.take(head.trigtime_array_len), order)
    cursor.take(head.ris_time_array_len + head.res_array1)
    samples = Cursor(cursor.take(head.wave_array_1_len), order)
    cursor.take(head.wave_array_2_len + head.res_array2 + head.res_array3)
    if not (head.wave_array_count and len(samples)):
        return
    if shown := _NO_SAMPLES.get(head.record_type):
        raise InputError(f"It holds {shown}, and no samples. Save a channel.")

    starts = [head.horiz_offset]
    if (segments := head.subarray_count) > 1:
        require_within(segments, MAX_VARIABLES, "segments by its header")
        # For each segment: the time of its trigger, and from there to its first sample.
        starts = triggers.array("f8", 2 * segments).reshape(-1, 2).sum(axis=1).tolist()
    source = int(head.wave_source)
    name = f"C{source + 1}" if source < _CHANNELS else text_of(head.trace_label) or "trace"
    codes = samples.array("i2" if head.is_16bit else "i1", head.wave_array_count)
    base = TimeBase(head.horiz_interval, starts, text_of(head.hor_unit))
    unit = text_of(head.vert_unit)
    builder.add(name, codes, base, head.vertical_gain, -head.vertical_offset, unit)
