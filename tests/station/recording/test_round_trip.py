import json
import math
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader

from firmware_interface.sources import Block
from station import Events, Gap, InputError, Profile, Waveform
from station.recording import Ending, Extent, Loss, Note, Recorder, Recording, container, packing
from tests.recordings import IDENTITY, known_second, record_seconds, rows

KEPT = Path(__file__).parents[2] / "kept"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.mcap"


def test_a_recording_gives_back_all_that_went_in(path):
    profile = Profile.load(KEPT / "profile-1.toml")
    settings = {"address": "COM3", "gain": np.float32(2), "where": Path("lab")}
    blocks = record_seconds(path, profile=profile, settings=settings, notes=["=µ\n<b>"])
    recording, whole = Recording(path), Block.concatenate(blocks)
    read = recording.between()
    assert rows(read.events) == rows(whole.events)
    assert (read.events.tick, read.events.gaps) == (1e-6, (Gap(2010, 5, "overflow"),))
    assert np.array_equal(read.reference.time, whole.reference.time)
    assert np.array_equal(read.reference.value, whole.reference.value)
    assert (recording.identity, recording.profile) == (IDENTITY, profile)
    assert recording.settings == {"address": "COM3", "gain": 2, "where": "lab"}
    assert recording.notes == (Note(0, "=µ\n<b>"),)
    assert (recording.complete, recording.simulated, recording.ending) == (True, False, Ending())
    assert (recording.duration, recording.lost, recording.counts) == (6, 5, {0: 3000, 1: 3000})
    assert recording.gaps == (Loss(whole.events.times[2010], 5, "overflow"),)
    assert recording.channels[1] == Extent(3000, whole.events.times[1], whole.events.times[-1])
    assert recording.reference_extent == Extent(600, 0, 5.99)


def test_the_kept_files_of_format_1_still_open():
    recording = Recording(KEPT / "recording-1.mcap")
    expected = Block.concatenate(known_second(second) for second in range(3))
    assert rows(recording.between().events) == rows(expected.events)
    assert np.array_equal(recording.between().reference.value, expected.reference.value)
    assert (recording.complete, recording.lost, recording.identity) == (True, 5, IDENTITY)
    assert recording.notes == (Note(0, "kept for good"),)
    assert recording.profile == Profile.load(KEPT / "profile-1.toml")
    assert recording.profile.channels[1].delay_fall == 2.5e-7
    assert recording.profile.uncertainties[0] == {"threshold": 2e-9}
    assert (recording.profile.clock_ppm, recording.profile.bandwidth) == (12.5, 100)


def test_the_mcap_library_reads_a_recording(path):
    record_seconds(path)
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_header().profile == "tem-station/1"
        messages = [(channel.topic, message.data) for _, channel, message in reader.iter_messages()]
        summary = reader.get_summary()
    assert all(index.message_index_length for index in summary.chunk_indexes)
    schemas = {
        channel.topic: summary.schemas[channel.schema_id] for channel in summary.channels.values()
    }
    for topic in ("run", "ledger"):
        described = json.loads(schemas[topic].data)["properties"]
        assert described.keys() == json.loads(dict(messages)[topic]).keys()
    assert json.loads(dict(messages)["run"])["format"] == 1
    assert [topic for topic, _ in messages].count("events") == 6


@given(st.lists(st.integers(-(2**62), 2**62), min_size=1, max_size=40), st.booleans())
def test_any_ticks_are_packed_exactly(ticks, plain):
    ticks = np.array(ticks)
    extra = () if plain else (np.where(ticks % 3, 1, -1).astype(np.int8), ticks.astype(np.uint8))
    events = Events(ticks, 1e-12, *extra)
    assert rows(packing.unpack_events(memoryview(packing.pack_events(events)))) == rows(events)


@pytest.mark.parametrize("values", [[[0.5, -2], [3, 1e30]], [[0.1, np.nan], [np.inf, 1e300]]])
def test_any_reference_is_packed_exactly(values):
    packed = packing.pack_reference(Waveform([-0.1, 43_200.1], values, [True, False]))
    read = packing.unpack_reference(memoryview(packed), ("a", "b"))
    assert np.array_equal(read.value, values, equal_nan=True)
    assert (read.time.tolist(), read.valid.tolist()) == ([-0.1, 43_200.1], [True, False])


@pytest.mark.parametrize(("count", "samples", "gaps"), [(600_000, 10, 3), (9, 600_000, 5000)])
def test_a_block_too_large_for_one_chunk_is_split_without_loss(path, count, samples, gaps):
    places = np.linspace(0, count, gaps).astype(int).tolist()
    ticks = np.arange(count) * (10**6 // count)
    events = Events(ticks, 1e-6, gaps=tuple(Gap(place, 1) for place in places))
    time = np.arange(samples) / samples
    with Recorder(path, IDENTITY) as recorder:
        recorder.write(Block(events, Waveform(time, -time), 1.0))
    read = Recording(path).between()
    assert np.array_equal(read.events.ticks, ticks)
    assert read.events.gaps == events.gaps
    assert np.array_equal(read.reference.value, -time)
    assert len(Recording(path).between(0.5, 1).reference) == samples // 2


@pytest.mark.parametrize(
    ("start", "stop"), [(0, 1), (1.5, 1.6), (0.99, 4.01), (2, 2.5), (-5, 0.2), (5.5, 99), (7, 8)]
)
def test_a_span_holds_exactly_its_own_events_and_gaps(path, start, stop):
    whole = Block.concatenate(record_seconds(path))
    read, times = Recording(path).between(start, stop), whole.events.times
    assert rows(read.events) == rows(whole.events.select((start <= times) & (times < stop)))
    assert len(read.reference or ()) == len(whole.reference.between(start, stop))
    assert read.events.lost == (5 if start < times[2010] < stop else 0)


def test_a_reference_that_lags_the_events_is_found_by_its_own_time(path):
    with Recorder(path, IDENTITY) as recorder:
        for second in range(1, 5):
            late = known_second(second - 1).reference
            recorder.write(replace(known_second(second), reference=late))
            recorder.sync()
    assert len(Recording(path).between(1.5, 1.75).reference) == 25


def test_a_long_recording_is_opened_and_entered_by_reading_a_few_chunks(path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    record_seconds(path, 300)
    read, read_chunk = [], container.read_chunk
    monkeypatch.setattr(container, "read_chunk", lambda *a: read.append(a) or read_chunk(*a))
    recording = Recording(path)
    assert (recording.duration, len(recording.between(200.5, 201.5).events)) == (300, 1000)
    assert len(read) < 40


def test_streaming_takes_the_memory_of_a_chunk_and_not_of_the_file(path):
    size, count = 250_000, 40
    with Recorder(path, IDENTITY) as recorder:
        for part in range(count):
            ticks = np.arange(part * size, (part + 1) * size)
            recorder.write(Block(Events(ticks, 1e-6), None, (part + 1) * size * 1e-6))
    tracemalloc.start()
    try:
        total = sum(len(block.events) for block in Recording(path).blocks())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == size * count
    assert peak < 8 * total / 8


def test_a_recording_with_no_events_is_complete_and_empty(path):
    Recorder(path, IDENTITY, start=3).close()
    recording = Recording(path)
    assert (recording.complete, recording.start, recording.counts) == (True, 3, {0: 0, 1: 0})
    assert len(recording.between().events) == 0
    with pytest.raises(InputError, match="backward"):
        recording.between(math.nan, 1)


@pytest.mark.parametrize(
    ("error", "ending", "complete"),
    [
        (KeyboardInterrupt(), Ending("stopped", "interrupted"), True),
        (OSError("smoke"), Ending("failed", "smoke"), False),
    ],
)
def test_a_recording_says_how_its_run_ended(path, error, ending, complete):
    with pytest.raises(type(error)), Recorder(path, IDENTITY) as recorder:
        recorder.write(known_second(0))
        raise error
    recording = Recording(path)
    assert (recording.ending, recording.complete, recording.duration) == (ending, complete, 1)
    with pytest.raises(InputError, match="closed"):
        recorder.write(known_second(1))


def test_nothing_is_overwritten(path):
    path.write_text("precious")
    with pytest.raises(InputError, match="exists"):
        Recorder(path, IDENTITY)
    assert path.read_text() == "precious"
