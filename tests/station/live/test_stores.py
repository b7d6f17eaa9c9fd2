import math

import numpy as np
import pytest

import station
from firmware_interface.sources import Block
from station import Events, Gap, InputError, Profile
from station.live import recording_store
from station.live.recording_store import RecordingStore
from station.live.slicing import events_between
from station.live.stores import History
from station.reconstruction import complete
from station.recording import Recorder, Recording, container
from tests.recordings import IDENTITY, known_second, record_seconds, rows


def test_the_history_keeps_the_newest_within_its_capacity():
    history = History(capacity=5000)
    for second in range(50):
        history.add(known_second(second))
        if second == 10:
            snapshot = history.snapshot()
    kept = history.between(-math.inf, math.inf)
    assert 3000 <= len(kept.events) + len(kept.reference) <= 5000
    assert rows(history.between(48, 49).events) == rows(known_second(48).events)
    assert history.extent[0] > 45
    assert rows(snapshot.between(10, 99).events) == rows(known_second(10).events)


def test_a_gap_runs_from_the_last_event_to_the_next_across_blocks():
    history = History()
    history.add(Block(Events.from_ticks([1, 2], 1.0), None, 2.0))
    history.add(Block(Events.from_ticks([], 1.0), None, 4.0), away=True)
    assert history.between(3, 4).gaps == [(2, math.inf)]
    history.add(Block(Events(np.zeros(0, np.int64), 1.0, gaps=(Gap(0),)), None, 5.0))
    history.add(Block(Events.from_ticks([9, 10], 1.0), None, 10.0))
    assert history.between(3, 4).gaps == history.between(0, 20).gaps == [(2, 9)]


def test_a_recording_gives_the_same_as_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_store, "_MARGIN_SIZE", 700)
    history = History(math.inf)
    for block in record_seconds(tmp_path / "run.mcap"):
        history.add(block)
    store = RecordingStore(Recording(tmp_path / "run.mcap"))
    for time in (4.3, 0.2, 2.0, 5.5, 2.0101):
        excerpt, wanted = store.between(time, time + 0.2), history.between(time, time + 0.2)
        assert rows(excerpt.events) == rows(wanted.events)
    assert store.between(2, 2.1).gaps == history.between(2, 2.1).gaps != []


def test_an_hour_is_opened_and_scrubbed_by_reading_a_few_chunks(tmp_path, monkeypatch):
    with Recorder(tmp_path / "hour.mcap", IDENTITY) as recorder:
        for second in range(0, 3600, 12):
            recorder.write(known_second(second))
            recorder.sync()
    reads, read_chunk = [], container.read_chunk
    monkeypatch.setattr(container, "read_chunk", lambda *a: reads.append(a) or read_chunk(*a))
    store = RecordingStore(Recording(tmp_path / "hour.mcap"))
    assert rows(store.between(3000, 3001).events) == rows(known_second(3000).events)
    assert len(reads) < 40


def test_too_much_for_one_screen_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_store, "MAX_EXCERPT", 3000)
    record_seconds(tmp_path / "run.mcap")
    with pytest.raises(InputError, match="Zoom in"):
        RecordingStore(Recording(tmp_path / "run.mcap")).between(0, 6)


def test_unsigned_edges_keep_their_parity_after_the_start_is_forgotten():
    history, profile = History(capacity=2000), Profile.from_dict({"kind": "asdm", "bias": 1})
    for first in range(0, 7000, 7):
        history.add(Block(Events.from_ticks(np.arange(first, first + 7), 1.0), None, first + 7))
        if first == 7:
            history.between(8, 9, profile)
    retyped = Profile.from_dict({"kind": "asdm", "bias": 2})
    events = history.between(6951, 6990, retyped).events
    assert history.extent[0] > 6000
    assert events.polarity.tolist() == [(-1) ** k for k in range(6951, 6990)]


def test_a_recordings_crossings_have_their_level_at_any_time(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_store, "_MARGIN_SIZE", 300)
    with station.connect("sim://levels?clock=virtual&bandwidth=1k&reference=0") as board:
        run = board.acquire(0.5, tmp_path / "run.mcap")
    store, whole = (
        RecordingStore(Recording(tmp_path / "run.mcap")),
        complete(run.events, run.profile),
    )
    for start in (0.4, 0.1, 0.25):
        excerpt = store.between(start, start + 0.01, run.profile).events
        assert len(excerpt) and np.array_equal(
            excerpt.level, events_between(whole, start, start + 0.01).level
        )
