import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import station
from station import Events, InputError, Reconstructor, StationWarning, Waveform
from tests.boards import encoded, inner_snr
from tests.truth import snr_db


def pushed(live, pieces):
    return Waveform.concatenate([*map(live.push, pieces), live.flush()])


@settings(max_examples=8)
@given(st.lists(st.sampled_from([0, 1, 2, 3, 50, 777, 2500]), max_size=12), st.booleans())
def test_pieces_of_any_size_and_tick_give_one_even_output(sizes, short_delay):
    events, board = encoded("asdm", 1100)
    pieces = map(Events.from_times, np.split(events.times, np.cumsum(sizes, dtype=int)))
    result = pushed(Reconstructor(board, rate=2.3, short_delay=short_delay), pieces)
    first, last = events.times[[0, -1]] * 2.3
    np.testing.assert_array_equal(result.time, np.arange(np.ceil(first), last) / 2.3)
    assert inner_snr(result) > 140


@pytest.mark.parametrize(("short_delay", "max_lag"), [(False, 450), (True, 121)])
def test_the_output_keeps_up_with_single_events(short_delay, max_lag):
    events, board = encoded("iaf", 1000)
    live, reached = Reconstructor(board, short_delay=short_delay), 0.0
    for number, newest in enumerate(events.times):
        piece = live.push(events[number : number + 1])
        reached = piece.time[-1] if len(piece) else reached
        assert newest - reached <= max_lag


def test_a_stream_equals_the_whole_record():
    events, board = encoded("iaf", 50_000)
    blocks = (events[at : at + 9999] for at in range(0, len(events), 9999))
    result = Waveform.concatenate(Reconstructor(board).stream(blocks))
    assert snr_db(station.reconstruct(events, board).value, result.value) > 160


def test_a_gap_between_pushes_is_marked_and_said_at_the_end():
    events, board = encoded("iaf")
    flags = np.arange(len(events) - 2000) == 0
    pieces = events[:1900], Events.from_times(events.times[2000:], gap_before=flags)
    with pytest.warns(StationWarning) as caught:
        result = pushed(Reconstructor(board), pieces)
    assert "lost" in str(caught[0].message)
    assert not result.between(*events.times[[1899, 2000]]).valid.any()


@pytest.mark.parametrize(("short_delay", "match"), [(False, 60), (True, 50)])
@pytest.mark.parametrize("iterations", [1, 20])
def test_windowed_pocs_follows_the_exact_iterate(iterations, short_delay, match):
    events, board = encoded("iaf")
    options = {"method": "pocs", "iterations": iterations, "relaxation": 1.3}
    exact = station.reconstruct(events, board, **options)
    live = Reconstructor(board, short_delay=short_delay, **options)
    result = pushed(live, (events[at : at + 500] for at in range(0, len(events), 500)))
    assert snr_db(exact.value, result.value) > match


def test_a_flush_ends_the_record_and_a_push_starts_another():
    events, board = encoded("iaf", 100)
    live = Reconstructor(board)
    assert (len(live.flush()), live.diagnosis) == (0, None)
    np.testing.assert_array_equal(pushed(live, [events]).value, pushed(live, [events]).value)


def test_a_refused_push_loses_nothing():
    events, board = encoded("iaf", 100)
    live = Reconstructor(board)
    live.push(events[:200])
    with pytest.raises(InputError, match="out of order"):
        live.push(events[100:])
    with pytest.raises(InputError, match="Check the units"):
        live.push(Events.from_times([1e12]))
    assert inner_snr(pushed(live, [events[200:]])) > 140


def test_a_method_that_needs_the_whole_record_is_refused():
    with pytest.raises(InputError, match="needs the whole record"):
        Reconstructor(encoded("iaf")[1], method="pinv")


@pytest.mark.parametrize("signed", [True, False])
def test_the_provisional_stretch_reaches_the_newest_event_and_changes_nothing(signed):
    events, board = encoded("asdm", 1100)
    events = events if signed else Events.from_times(events.times)
    live, pieces = Reconstructor(board, short_delay=True, first_edge="rising"), []
    for at in range(0, 2000, 250):
        pieces.append(live.push(events[at : at + 250]))
        so_far = Waveform.concatenate([*pieces, live.provisional()])
        np.testing.assert_allclose(np.diff(so_far.time), 0.5)
        assert 0 <= events.times[at + 249] - so_far.time[-1] < 0.5
        assert inner_snr(so_far, ends=3) > 120 and live.diagnosis.warnings == ()
    assert inner_snr(Waveform.concatenate([*pieces, live.push(events[2000:]), live.flush()])) > 140
