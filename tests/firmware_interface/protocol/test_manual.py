"""The bytes printed in docs/reference/protocol.md mean what the page says that they mean."""

import re
from pathlib import Path

import numpy as np
import pytest

from firmware_interface.model.events import Events, Gap
from firmware_interface.protocol import (
    FrameReader,
    FrameType,
    Identity,
    IdentityReader,
    Reference,
    RunDecoder,
    Sender,
    StimulusMessage,
    command,
)

UNO = Identity(name="uno", timer_hz=16_000_000, timer_bits=16)


@pytest.fixture(scope="module")
def printed():
    page = (Path(__file__).parents[3] / "docs/reference/protocol.md").read_text(encoding="utf-8")
    listings = re.findall(r"^([A-Z]+)(?: 1)? +(A5 C3(?:\s+[0-9A-F]{2}\b)+)", page, re.MULTILINE)
    return {name: bytes.fromhex(digits) for name, digits in listings}


def test_the_commands(printed):
    assert printed["IDENTIFY"] == command(FrameType.IDENTIFY)
    assert printed["START"] == command(FrameType.START, 1)
    assert printed["STOP"] == command(FrameType.STOP)


def test_the_identity(printed):
    (frame,) = FrameReader().feed(printed["IDENTITY"])
    assert IdentityReader().push(frame) == UNO


def test_the_run_is_read_and_written_so(printed):
    run = b"".join(printed[name] for name in ("STARTED", "EVENTS", "OVERFLOW", "END"))
    decoder = RunDecoder(UNO, 1)
    events = decoder.events(FrameReader().feed(run))
    assert events.ticks.tolist() == [65_000, 65_800, 75_800]
    assert events.polarity.tolist() == [1, -1, 1]
    assert (events.gaps, decoder.now) == ((Gap(3, 5, "buffer overflow"),), 800_000)

    sender = Sender(UNO)
    sent = sender.obey(printed["START"])
    sent += sender.events(Events(events.ticks, UNO.tick, events.polarity, gaps=(Gap(3, 5),)))
    assert sent + sender.heartbeat(800_000) + sender.obey(printed["STOP"]) == run


def test_the_stimulus(printed):
    assert (
        StimulusMessage.playing(1.65, 0.5, 1000)._replace(number=1).encode(4) == printed["STIMULUS"]
    )
    (frame,) = FrameReader().feed(printed["PLAYING"])
    assert StimulusMessage.of(frame, FrameType.PLAYING).values == (1.65, 0.5, 1000.064)


def test_the_reference(printed):
    board = Identity(timer_hz=1, timer_bits=16, reference=Reference(period=1600, scale=0.001))
    waveform = RunDecoder(board, 1).reference(FrameReader().feed(printed["REFERENCE"]))
    assert np.array_equal(waveform.time, [80_000, 81_600])
    assert np.array_equal(waveform.value, [0.5, -0.25])
