"""Packing events and the reference as bytes that compress well. Nothing is rounded.

Times are stored as *steps*: the first number, and then the differences between neighbours, with the
lowest bytes of all differences first, then all second bytes, and so on. The differences are small
and alike, so their high bytes are left out or compress to almost nothing.
docs/reference/recording-format.md gives the layout.

Unpacking raises ValueError or struct.error for bytes that packing cannot have made.
"""

import struct
from io import BytesIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from firmware_interface.model import Events, Ints, Mask, Waveform

MAX_ITEMS = 1 << 18  # events, or values of the reference, in one message

_EVENTS = struct.Struct("<Id??")  # count, tick, whether polarity and channel follow
_REFERENCE = struct.Struct("<IHB")  # rows, signals, bytes a value
_STEPS = struct.Struct("<qB")  # the first number, bytes a step


def pack_events(events: Events) -> bytes:
    polarity, channel = events.polarity, events.channel
    head = _EVENTS.pack(len(events), events.tick, polarity is not None, channel is not None)
    signs = b"" if polarity is None else np.packbits(polarity > 0).tobytes()
    numbers = b"" if channel is None else channel.tobytes()
    return head + _pack_steps(events.ticks) + signs + numbers


def unpack_events(data: memoryview) -> Events:
    file = BytesIO(data)
    count, tick, has_polarity, has_channel = _read_fields(file, _EVENTS)
    if not (0 < count <= MAX_ITEMS and 1e-99 < tick < 1e9):
        raise ValueError(f"{count} events with a tick of {tick} s")
    ticks = _read_steps(file, count)
    polarity = None
    if has_polarity:
        polarity = _read_bits(file, count).view(np.int8) * np.int8(2) - np.int8(1)  # 0, 1 to -1, +1
    channel = _read_array(file, np.uint8, count) if has_channel else None
    return Events(ticks, tick, polarity, channel)


def pack_reference(reference: Waveform) -> bytes:
    """Pack the reference. Its values take 4 bytes each if that loses nothing, and otherwise 8."""
    values = reference.columns
    with np.errstate(over="ignore"):
        as_float32 = values.astype("<f4")
    stored = as_float32 if np.array_equal(as_float32, values) else values.astype("<f8")
    head = _REFERENCE.pack(*values.shape, stored.itemsize)
    # Read as integers, evenly spaced times differ by nearly the same step.
    times = _pack_steps(np.ascontiguousarray(reference.time).view(np.int64))
    return head + times + np.packbits(reference.valid).tobytes() + stored.tobytes()


def unpack_reference(data: memoryview, names: tuple[str, ...]) -> Waveform:
    file = BytesIO(data)
    rows, signals, size = _read_fields(file, _REFERENCE)
    if not (0 < rows * signals <= MAX_ITEMS and size in (4, 8)):
        raise ValueError(f"{rows} rows of {signals} reference values of {size} bytes")
    time = _read_steps(file, rows).view(np.float64)
    valid = _read_bits(file, rows)
    values = _read_array(file, f"<f{size}", rows * signals)
    return Waveform(time, values.reshape(rows, signals), valid, names)


def _pack_steps(numbers: Ints) -> bytes:
    """Pack numbers as steps. These count modulo 2^64, so one that goes back only costs room."""
    steps = np.diff(numbers).astype("<i8", copy=False)
    width = (int(steps.view("<u8").max(initial=0)).bit_length() + 7) // 8
    planes = steps.view(np.uint8).reshape(-1, 8).T[:width]
    return _STEPS.pack(numbers[0], width) + b"".join(plane.tobytes() for plane in planes)


def _read_fields(file: BytesIO, layout: struct.Struct) -> tuple[int, ...]:
    return layout.unpack(file.read(layout.size))


def _read_array(file: BytesIO, dtype: DTypeLike, count: int) -> NDArray[np.uint8]:
    return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count).copy()


def _read_bits(file: BytesIO, count: int) -> Mask:
    return np.unpackbits(_read_array(file, np.uint8, (count + 7) // 8), count=count).view(np.bool_)


def _read_steps(file: BytesIO, count: int) -> Ints:
    first, width = _read_fields(file, _STEPS)
    if width > 8:
        raise ValueError(f"steps of {width} bytes")
    numbers = np.zeros(count, "<i8")
    numbers[0] = first
    for plane in numbers[1:].view(np.uint8).reshape(-1, 8).T[:width]:
        plane[:] = _read_array(file, np.uint8, count - 1)
    return np.cumsum(numbers, out=numbers).astype(np.int64, copy=False)
