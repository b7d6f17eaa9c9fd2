"""From the board's events to frames and back, with frames lost, repeated and nonsensical."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_interface.model.events import Events, Gap
from firmware_interface.protocol import (
    Frame,
    FrameReader,
    FrameType,
    Identity,
    Reference,
    RunDecoder,
    Sender,
    command,
    varints,
)
from firmware_interface.protocol.frames import EVENTS_HEAD

ONE_CHANNEL = Identity(timer_hz=1e6, timer_bits=16)


def started_sender(identity=ONE_CHANNEL):
    sender = Sender(identity)
    sender.obey(command(FrameType.START, 1))
    return sender


def frame(time, count, records=b"", overflows=0, misses=0, run=1):
    head = EVENTS_HEAD.pack(run, time >> 16, time & 0xFFFF, count, overflows, misses)
    return Frame(FrameType.EVENTS, head + records)


def decoded(*frames, identity=ONE_CHANNEL):
    events = RunDecoder(identity, 1).events(frames)
    return events.ticks.tolist(), list(events.gaps)


@given(st.lists(st.integers(0, 56).flatmap(lambda bits: st.integers(0, 2**bits - 1))))
def test_varints_are_those_of_the_plain_loop(numbers):
    expected = bytearray()
    for number in numbers:
        while number >= 0x80:
            expected.append(number & 0x7F | 0x80)
            number >>= 7
        expected.append(number)
    assert varints.encode(np.array(numbers, np.int64))[0] == expected
    assert varints.decode(bytes(expected))[0].tolist() == numbers


@given(st.integers(0), st.sampled_from([1, 2, 3, 256]), st.integers(8, 32), st.integers(1, 5))
def test_events_come_back_exactly_over_wraps_and_long_silences(seed, channels, bits, batch):
    rng = np.random.default_rng(seed)
    identity = Identity(timer_hz=1e9, timer_bits=bits, channels=channels)
    ticks = np.cumsum((2 ** rng.uniform(0, min(bits + 30, 52), 1500)).astype(np.int64) - 1)
    polarity, channel = rng.choice([-1, 1], 1500), rng.integers(channels, size=1500)
    frames = FrameReader().feed(
        started_sender(identity).events(Events.from_ticks(ticks, 1e-9, polarity, channel))
    )
    decoder = RunDecoder(identity, 1)
    events = Events.concatenate(
        decoder.events(frames[at : at + batch]) for at in range(0, len(frames), batch)
    )
    assert events.ticks.tolist() == ticks.tolist() and not events.gaps
    assert np.array_equal(events.polarity, polarity)
    assert np.array_equal(events.channel_numbers, channel)


def test_an_event_costs_two_to_three_bytes():
    for interval, most in ((500, 2.1), (30_000, 3.1)):
        events = Events.from_ticks(np.arange(10_000) * interval, 1e-6)
        assert len(started_sender().events(events)) / len(events) < most


@given(st.lists(st.booleans(), min_size=12, max_size=12))
def test_whichever_frames_are_lost_each_gap_has_its_place_and_count(arrives):
    sender, ticks = started_sender(), np.arange(5000) * 1001
    frames = FrameReader().feed(sender.events(Events.from_ticks(ticks, 1e-6)))
    kept = [frame for frame, keep in zip(frames, arrives, strict=False) if keep]
    delivered, gaps = decoded(*kept, *FrameReader().feed(sender.obey(command(FrameType.STOP))))
    missing = np.diff([-1, *np.searchsorted(ticks, delivered), len(ticks)]) - 1
    assert set(delivered) <= set(ticks.tolist())
    assert gaps == [Gap(at, missing[at], "missing frames") for at in np.flatnonzero(missing)]


def test_the_event_count_may_wrap():
    steps = [frame(n, n * 2**30 % 2**32, overflows=n) for n in range(1, 6)]
    assert decoded(*steps)[1] == [Gap(0, 2**30, "buffer overflow")] * 5


def test_a_repeated_frame_and_one_of_another_run_add_nothing():
    first, second = frame(10, 0, b"\x01\x03"), frame(20, 2, b"\x01")
    assert decoded(first, first, frame(15, 2, b"\x01", run=2), second) == ([10, 11, 20], [])


@pytest.mark.parametrize(
    "bad",
    [
        frame(5, 1, b"\x01"),
        frame(15, 1, b"\x81"),
        frame(15, 1, b"\x81" * 8 + b"\x01"),
        frame(15, 1, b"\x07"),
    ],
    ids=["time goes back", "cut", "too long", "no such channel"],
)
def test_an_unlawful_frame_is_a_gap_with_its_count(bad):
    three = Identity(timer_hz=1e6, timer_bits=16, channels=3)
    ticks, gaps = decoded(frame(10, 0, b"\x01"), bad, frame(20, 2, b"\x01"), identity=three)
    assert (ticks, gaps) == ([10, 20], [Gap(1, 1, "invalid frame")])


def test_a_miss_has_no_count():
    assert decoded(frame(1, 0, misses=1))[1] == [Gap(0, None, "missed by the board")]


@pytest.mark.parametrize(("form", "error"), [("i16", 0.0005), ("f32", 1e-7)])
def test_reference_samples_keep_their_times_and_volts(form, error):
    reference = Reference(period=7000, signals=2, format=form, scale=0.001, offset=0.1)
    identity = Identity(timer_hz=1e6, timer_bits=16, reference=reference)
    volts = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    frames = FrameReader().feed(started_sender(identity).reference(70_000, volts))
    waveform = RunDecoder(identity, 1).reference(frames)
    assert np.array_equal(waveform.time, (70_000 + 7000 * np.arange(1000)) / 1e6)
    assert np.abs(waveform.value - volts).max() <= error


@given(st.lists(st.tuples(st.integers(0x82, 0x84), st.binary(max_size=60))), st.integers(8, 32))
def test_nonsense_with_a_right_checksum_never_raises_or_turns_time_back(payloads, bits):
    reference = Reference(period=3, format="f32")
    decoder = RunDecoder(Identity(timer_hz=1, timer_bits=bits, channels=3, reference=reference), 1)
    frames = [Frame(kind, b"\x01" + payload) for kind, payload in payloads]
    events, waveform = decoder.events(frames), decoder.reference(frames)
    assert np.all(np.diff(events.ticks, prepend=0) >= 0) and np.all(events.channel < 3)
    assert waveform is None or np.all(np.diff(waveform.time) >= 0)
