"""LeCroy's .trc: for each trace a descriptor, which RigolWFM parses, and the blocks that it lists.

RigolWFM's own reading stops after the first trace, and joins segments with no pause.
"""

from pathlib import Path

from RigolWFM.lecroy_2_3_be_trc import Lecroy23BeTrc
from RigolWFM.lecroy_2_3_le_trc import Lecroy23LeTrc

from firmware_interface.support.errors import InputError
from station.files.contents import MAX_VARIABLES, Contents, require_at_most
from station.files.formats.binary import Cursor, damaged, decode_name, read_bytes
from station.files.formats.samples import TimeBase, TraceBuilder
from station.files.options import Options

_MARK = b"WAVEDESC"
_MAX_PREFIX_BYTES = 128  # before a descriptor
_DESCRIPTOR_BYTES = 346
_BYTE_ORDER_OFFSET = 34  # where a descriptor has 0 if it is big-endian
_NO_SAMPLES = {2: "a histogram", 5: "a complex spectrum", 6: "an envelope"}  # by record type
_INPUT_COUNT = 8  # a source with a lower number is an input, named C1, C2 and so on


def read(path: Path, options: Options) -> Contents:
    cursor, builder = Cursor(read_bytes(path)), TraceBuilder("LeCroy TRC", options)
    while (offset := bytes(cursor.peek(_MAX_PREFIX_BYTES)).find(_MARK)) >= 0:
        cursor.take(offset)
        _add_trace(cursor, builder)
    if not builder.contents.traces:
        raise InputError("It is a LeCroy descriptor with no samples. Save the trace again.")
    return builder.contents


def _add_trace(cursor: Cursor, builder: TraceBuilder) -> None:
    """Read a descriptor and the blocks after it, and add their trace if it has samples."""
    descriptor = bytes(cursor.at(0).take(_DESCRIPTOR_BYTES))
    order, parser = ("<", Lecroy23LeTrc) if descriptor[_BYTE_ORDER_OFFSET] else (">", Lecroy23BeTrc)
    head = parser.from_bytes(descriptor).wavedesc
    if not head.template_name.startswith(b"LECROY_2"):
        template = decode_name(head.template_name)
        raise InputError(f"Its template {template!r} is not known. Save it as CSV.")
    if head.wave_descriptor < _DESCRIPTOR_BYTES:
        raise damaged(f"Its descriptor has {head.wave_descriptor} bytes")

    cursor.take(head.wave_descriptor + head.user_text_len + head.res_desc1)
    triggers = Cursor(cursor.take(head.trigtime_array_len), order)
    cursor.take(head.ris_time_array_len + head.res_array1)
    samples = Cursor(cursor.take(head.wave_array_1_len), order)
    cursor.take(head.wave_array_2_len + head.res_array2 + head.res_array3)
    if not (head.wave_array_count and len(samples)):
        return
    if content := _NO_SAMPLES.get(head.record_type):
        raise InputError(f"It holds {content}, and no samples. Save a channel.")

    starts = [head.horiz_offset]
    if (segments := head.subarray_count) > 1:
        require_at_most(segments, MAX_VARIABLES, "segments by its header")
        # For each segment: the time of its trigger, and from there to its first sample.
        starts = triggers.array("f8", 2 * segments).reshape(-1, 2).sum(axis=1).tolist()
    source = int(head.wave_source)
    name = f"C{source + 1}" if source < _INPUT_COUNT else decode_name(head.trace_label) or "trace"
    codes = samples.array("i2" if head.is_16bit else "i1", head.wave_array_count)
    base = TimeBase(head.horiz_interval, starts, decode_name(head.hor_unit))
    unit = decode_name(head.vert_unit)
    builder.add(name, codes, base, head.vertical_gain, -head.vertical_offset, unit)
