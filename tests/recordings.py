"""Recordings with known contents, and ways to take one apart."""

import struct

import numpy as np

from firmware_interface.protocol import Identity
from firmware_interface.sources import Block
from station import Events, Gap, Waveform
from station.recording import Recorder

IDENTITY = Identity(timer_hz=1_000_000, channels=2, kind="asdm", name="bench", serial="7")
A_SECOND = 1000  # events


def known_second(second, gaps=()):
    """Return one second of two channels' events, and of a reference."""
    number = second * A_SECOND + np.arange(A_SECOND)
    ticks = 1000 * number + number**2 % 997
    polarity = np.where(number % 3, 1, -1).astype(np.int8)
    events = Events(ticks, 1e-6, polarity, (number % 2).astype(np.uint8), tuple(gaps))
    time = number[::10] / A_SECOND
    return Block(events, Waveform(time, time**2), second + 1.0)


def record_seconds(path, count=6, **keywords):
    """Record a chunk for each second, and return the blocks. Second 2 has a gap of 5 events."""
    blocks = [known_second(s, [Gap(10, 5, "overflow")] * (s == 2)) for s in range(count)]
    with Recorder(path, IDENTITY, **keywords) as recorder:
        for block in blocks:
            recorder.write(block)
            recorder.sync()
    return blocks


def chunk_spans(data):
    """Return where each chunk begins and ends, walking the records as MCAP lays them out."""
    spans, at = [], 8
    while at < len(data) - 8:
        opcode, length = struct.unpack_from("<BQ", data, at)
        if opcode == 6:
            spans.append((at, at + 9 + length))
        at += 9 + length
    return spans


def rows(events):
    polarity = np.zeros(len(events)) if events.polarity is None else events.polarity
    return np.column_stack([events.ticks, polarity, events.channel_numbers]).astype(int).tolist()
