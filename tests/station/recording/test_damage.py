import errno
import json
import struct
import zlib

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from mcap.writer import Writer

from firmware_interface.sources import Block
from station import Gap, InputError, StationError
from station.recording import Recorder, Recording, container, reader
from station.recording.chunks import Topic
from tests.recordings import IDENTITY, chunk_spans, known_second, record_seconds, rows
from tests.waiting import wait_until


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """Return the bytes and blocks of a recording. Chunk n holds the second that ends at n."""
    path = tmp_path_factory.mktemp("clean") / "run.mcap"
    blocks = record_seconds(path)
    return path.read_bytes(), blocks


@pytest.fixture
def opened(tmp_path):
    def open_bytes(data):
        (tmp_path / "run.mcap").write_bytes(data)
        return Recording(tmp_path / "run.mcap")

    return open_bytes


def rows_of(blocks):
    return [row for block in blocks for row in rows(block.events)]


def test_a_file_cut_anywhere_keeps_its_whole_chunks_and_is_incomplete(clean, opened):
    data, blocks = clean
    ends = [stop for _, stop in chunk_spans(data)]
    for size in [*ends, *range(ends[0] + 1, len(data), 397), len(data) - 1]:
        recording, whole = opened(data[:size]), sum(end <= size for end in ends[1:])
        assert rows_of(recording.blocks()) == rows_of(blocks[:whole])
        assert not recording.complete
        assert "cut" in recording.problem


DAMAGE = {
    "a flipped bit": lambda chunk: chunk[:200] + bytes([chunk[200] ^ 4]) + chunk[201:],
    "a wrong length": lambda chunk: chunk[:4] + b"\x7f" + chunk[5:],
    "a wrong plain size": lambda chunk: chunk[:30] + b"\x7f" + chunk[31:],
    "zeros": lambda chunk: bytes(len(chunk)),
    "dropped bytes": lambda chunk: chunk[:100] + chunk[300:],
    "inserted bytes": lambda chunk: chunk[:100] + b"junk" * 999 + chunk[100:],
    "a missing chunk": lambda chunk: b"",
}


@pytest.mark.parametrize("harm", DAMAGE)
@pytest.mark.parametrize(("second", "lost"), [(0, 1000), (2, 1005), (5, 1000)])
def test_damage_becomes_a_gap_of_known_size_and_later_chunks_are_kept(
    clean, opened, harm, second, lost
):
    data, blocks = clean
    start, stop = chunk_spans(data)[second + 1]
    recording = opened(data[:start] + DAMAGE[harm](data[start:stop]) + data[stop:])
    events, gap = recording.between().events, Gap(1000 * second, lost, "the file is damaged")
    assert rows(events) == rows_of(blocks[:second] + blocks[second + 1 :])
    assert gap in events.gaps
    assert events.lost == recording.lost == 1005
    assert (recording.problem, sum(recording.counts.values())) == ("the file is damaged", 5000)
    inside = recording.between(second + 0.4, second + 0.6).events
    assert (len(inside), inside.lost) == (0, lost)


def test_the_description_outlives_a_wiped_beginning(clean, opened):
    data, blocks = clean
    wiped = chunk_spans(data)[2][0] + 9
    recording = opened(bytes(wiped) + data[wiped:])
    assert (recording.identity, recording.complete, recording.lost) == (IDENTITY, False, 2005)
    assert rows_of(recording.blocks()) == rows_of(blocks[2:])


def test_a_repeated_chunk_invents_no_events(clean, opened):
    data, blocks = clean
    start, stop = chunk_spans(data)[2]
    recording = opened(data[:stop] + data[start:])
    assert (rows_of(recording.blocks()), recording.complete) == (rows_of(blocks), False)


@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 300), st.binary(max_size=9)), max_size=3))
def test_no_event_is_invented_or_lost_unreported_whatever_the_damage(clean, opened, edits):
    data, blocks = clean
    for place, removed, added in edits:
        at = int(place * len(data))
        data = data[:at] + added + data[at + removed :]
    recording = opened(data)
    read, written = rows_of(recording.blocks()), rows_of(blocks)
    assert set(map(tuple, read)) <= set(map(tuple, written))
    assert len(read) == sum(recording.counts.values())
    assert read == written or not recording.complete
    if recording.ending:
        assert len(read) + recording.lost == len(written) + 5


@pytest.mark.parametrize("data", [b"", b"time_s\n0.1\n", b"\x89MCAP0\r\n", bytes(5000)])
def test_other_files_are_refused(opened, data):
    with pytest.raises(InputError, match="no tem-station recording"):
        opened(data)


def test_another_program_s_mcap_file_is_refused(tmp_path):
    writer = Writer(str(tmp_path / "bag.mcap"))
    writer.start("ros2")
    writer.add_message(writer.register_channel("/imu", "cdr", 0), 0, b"data", 0)
    writer.finish()
    with pytest.raises(InputError, match="no tem-station recording"):
        Recording(tmp_path / "bag.mcap")


def chunk_record(plain):
    packed = zstandard.compress(plain)
    body = struct.pack("<16xQII4sQ", len(plain), zlib.crc32(plain), 4, b"zstd", len(packed))
    return struct.pack("<BQ", 6, len(body) + len(packed)) + body + packed


def forged(data, number, topic, change):
    """Return the file with one message changed, and the checksum made right again."""
    start, stop = chunk_spans(data)[number]
    plain, at, result = zstandard.decompress(data[start + 53 : stop]), 0, b""
    while at < len(plain):
        opcode, length = struct.unpack_from("<BQ", plain, at)
        body, at = plain[at + 9 :][:length], at + 9 + length
        if opcode == 5 and body[0] == topic:
            body = body[:22] + change(body[22:])
        result += struct.pack("<BQ", opcode, len(body)) + body
    return data[:start] + chunk_record(result) + data[stop:]


def with_keys(**keys):
    return lambda message: json.dumps(json.loads(message) | keys).encode()


def test_a_newer_format_is_refused_by_name(clean, opened):
    with pytest.raises(InputError, match=r"format 2, and this version reads 1\. Upgrade"):
        opened(forged(clean[0], 0, Topic.RUN, lambda _: b'{"format": 2}'))


@pytest.mark.parametrize(
    ("number", "topic", "change"),
    [
        (0, Topic.RUN, lambda _: b"[" * 100_000),
        (0, Topic.RUN, with_keys(identity=[])),
        (0, Topic.RUN, with_keys(profile=7)),
        (3, Topic.EVENTS, lambda message: b"\xff" * 4 + message[4:]),
        (3, Topic.EVENTS, lambda message: message[:4] + bytes(8) + message[12:]),
        (3, Topic.EVENTS, lambda message: message[:50]),
        (3, Topic.REFERENCE, lambda message: b"\xff" * 6 + message[6:]),
    ],
)
def test_false_claims_under_a_right_checksum_are_refused(clean, opened, number, topic, change):
    with pytest.raises(InputError, match="breaks the format"):
        opened(forged(clean[0], number, topic, change)).between()


@pytest.mark.parametrize(
    "keys",
    [
        {"stop": float("nan")},
        {"before": -1},
        {"channels": {"0": {"count": 10**12, "first": 0, "last": 1}}},
        {"gaps": [{"time": 0, "index": 10**6, "lost": 1, "cause": ""}]},
        {"ending": {"status": [], "reason": ""}},
    ],
)
def test_a_chunk_with_an_impossible_ledger_counts_as_damaged(clean, opened, keys):
    recording = opened(forged(clean[0], 2, Topic.LEDGER, with_keys(**keys)))
    assert (len(recording.between().events), recording.lost) == (5000, 1005)


def test_a_chunk_that_would_swell_past_the_limit_is_not_unpacked(clean, opened, monkeypatch):
    data, sizes, decompress = clean[0], [], zstandard.decompress
    at, bomb = chunk_spans(data)[2][0], chunk_record(bytes(container.MAX_CHUNK_BYTES + 1))
    monkeypatch.setattr(zstandard, "decompress", lambda d: sizes.append(len(d)) or decompress(d))
    assert not opened(data[:at] + bomb + data[at:]).complete
    assert sizes and len(bomb) - 53 not in sizes


def test_what_would_not_fit_in_memory_is_refused_but_can_be_streamed(clean, opened, monkeypatch):
    monkeypatch.setattr(reader, "MAX_LOADED_BYTES", 50_000)
    monkeypatch.setattr(reader, "MAX_LISTED_BYTES", 100)
    recording = opened(clean[0])
    with pytest.raises(InputError, match="shorter span"):
        recording.between()
    with pytest.raises(InputError, match="too many to list"):
        _ = recording.gaps
    assert len(Block.concatenate(recording.blocks()).events) == 6000


def test_a_recorder_syncs_by_itself_and_can_be_read_meanwhile(tmp_path):
    with Recorder(tmp_path / "run.mcap", IDENTITY) as recorder:
        empty = recorder.size
        recorder.write(known_second(0))
        wait_until(lambda: recorder.size > empty)
        recording = Recording(recorder.path)
        assert np.array_equal(recording.between().events.ticks, known_second(0).events.ticks)
        assert not recording.complete


def test_a_disk_that_is_full_from_the_start_leaves_no_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(StationError, match="No space left"):
        Recorder(tmp_path / "run.mcap", IDENTITY)
    assert not list(tmp_path.iterdir())
