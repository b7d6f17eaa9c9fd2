"""The frame reader under arbitrary, cut and mutated bytes."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_interface.protocol import MAX_FRAME, Frame, FrameReader
from firmware_interface.protocol.frames import MAX_PAYLOAD, SYNC

# Plain random bytes would hardly ever hold a sync, or a length that is allowed.
lookalikes = st.builds(lambda n: SYNC + b"\x82" + n.to_bytes(2, "little"), st.integers(0, 1100))
junk = st.lists(st.binary(max_size=40) | st.sampled_from([SYNC, SYNC[:1]]) | lookalikes).map(
    b"".join
)
frames = st.builds(
    Frame, st.integers(0, 255), junk.map(lambda data: data[:MAX_PAYLOAD]), st.just(0)
)
cuts = st.lists(st.integers(0, 2000), max_size=8)


def read(data, cuts=()):
    reader, received = FrameReader(), []
    for start, stop in pairwise([0, *sorted(cuts), None]):
        received += reader.feed(data[start:stop])
        assert reader.held < MAX_FRAME
    assert reader.skipped + reader.held + sum(len(f.encode()) for f in received) == len(data)
    return [Frame(frame.type, frame.payload) for frame in received]


def wire(frames):
    return b"".join(frame.encode() for frame in frames)


@given(st.lists(frames, max_size=5), cuts)
def test_frames_come_back_whole_cut_anywhere_and_a_byte_at_a_time(sent, cuts):
    data = wire(sent)
    assert read(data) == read(data, cuts) == read(data, range(len(data))) == sent


@given(st.lists(st.tuples(junk, frames), max_size=5), junk, cuts)
def test_every_frame_is_found_in_junk(pairs, tail, cuts):
    data = b"".join(before + frame.encode() for before, frame in pairs) + tail
    assert read(data, cuts) == [frame for _, frame in pairs]


@given(frames, frames, st.integers(0, MAX_FRAME), cuts)
def test_the_frame_after_a_cut_one_is_found_without_waiting_for_more(cut, good, size, cuts):
    stump = cut.encode()[: size % (len(cut.encode()) - 1)]
    assert read(stump + good.encode(), cuts) == [good]


@given(st.lists(frames, min_size=3, max_size=3), st.integers(0), st.integers(1, 255), cuts)
def test_a_flipped_dropped_or_inserted_byte_costs_its_own_frame_alone(sent, place, bits, cuts):
    first, victim, last = (frame.encode() for frame in sent)
    at = 1 + place % (len(victim) - 2)
    other = bytes([victim[at] ^ bits])
    for middle in (other, b"", other + victim[at : at + 1]):
        spoilt = victim[:at] + middle + victim[at + 1 :]
        intact = [sent[1]] if victim in spoilt else []  # as when the first byte is doubled
        assert read(first + spoilt + last, cuts) == [sent[0], *intact, sent[2]]


@pytest.mark.parametrize(
    "flood",
    [SYNC * 20_000, (SYNC + b"\x82\xdf\x03") * 8000, np.random.default_rng(0).bytes(2_000_000)],
    ids=["syncs", "longest heads", "noise"],
)
def test_a_flood_of_junk_is_not_kept(flood):
    good = Frame(0x82, bytes(MAX_PAYLOAD))
    assert len(good.encode()) == MAX_FRAME
    assert read(flood + good.encode(), range(0, len(flood), 4099)) == [good]


def test_a_frame_over_the_limit_is_junk():
    assert read(Frame(0x82, bytes(MAX_PAYLOAD + 1)).encode()) == []
