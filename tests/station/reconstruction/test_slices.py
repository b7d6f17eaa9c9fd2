"""A slice of a record decodes with its right signs and levels, and a span is part of the whole."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import station
from station import Events, Gap
from station.reconstruction import SHORT_CONTEXT_PERIODS, Completer, complete
from tests.boards import TONES, encoded, profile


@cache
def crossings(step=0.02):
    time = np.arange(0, 600, 1e-3)
    x = TONES(time)
    level = np.floor(x / step)
    at = np.flatnonzero(np.diff(level))
    crossed = np.maximum(level[at], level[at + 1]) * step
    times = time[at] + 1e-3 * (crossed - x[at]) / (x[at + 1] - x[at])
    events = Events.from_times(times, np.sign(np.diff(level)[at]))
    return events, profile("levels", step=step, first_level=crossed[0])


def unsigned():
    events, board = encoded("asdm", 600)
    return replace(events, polarity=None), board


@pytest.mark.parametrize("make", [crossings, unsigned])
@pytest.mark.parametrize("first", [500, 501])
def test_any_slice_decodes_alone(make, first):
    events, board = make()
    completer = Completer(board)
    blocks = [completer.push(events[at : at + 333]) for at in range(0, len(events), 333)]
    whole = Events.concatenate([*blocks, completer.flush()])
    result = station.reconstruct(whole[first:], board, quiet=True).between(300, 500)
    assert result.valid.all()
    assert np.abs(result.value - TONES(result.time)).max() < 1e-4


@pytest.mark.parametrize("make", [crossings, unsigned])
def test_a_slice_after_an_uncounted_loss_knows_that_it_cannot_be_trusted(make):
    events, board = make()
    whole = complete(replace(events, gaps=(Gap(100),)), board)
    with pytest.warns(station.StationWarning) as caught:
        assert not station.reconstruct(whole[500:], board).valid.any()
    assert any("cannot be known" in str(warning.message) for warning in caught)


def test_each_channel_alternates_by_itself():
    board = profile("asdm", bias=1)
    events = Events.from_times(range(5), channel=[1, 0, 0, 1, 0])
    whole = complete(events, replace(board, channels=board.channels * 2))
    assert whole.polarity.tolist() == [1, 1, -1, -1, 1]
    assert whole.channel.tolist() == [1, 0, 0, 1, 0]


def test_a_span_is_a_piece_of_the_whole_result():
    events, board = encoded("iaf", 600)
    near = events.select(np.abs(events.times - 300) < 20 + SHORT_CONTEXT_PERIODS)
    result = station.reconstruct(near, board, span=(280, 320), short_delay=True)
    np.testing.assert_array_equal(result.time, np.arange(280, 320.1, 0.5))
    np.testing.assert_allclose(result.value, TONES(result.time), atol=1e-6)
    assert np.abs(result.residuals[0].between(280, 320).value).max() < 1e-6
    exact = station.reconstruct(events, board, method="pocs", iterations=2).between(280, 320.1)
    np.testing.assert_allclose(result.iterates("pocs", 2)[-1].value, exact.value, atol=2e-3)
    (dense,) = result.iterates("cg", 30, every=False)
    np.testing.assert_allclose(dense.value, result.value, atol=1e-3)


def test_a_result_can_go_to_another_process():
    result = station.reconstruct(*encoded("iaf", 100), initial=lambda time: 0 * time)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.value.tolist(), copy.diagnosis) == (result.value.tolist(), result.diagnosis)


@pytest.mark.parametrize("make", [crossings, unsigned])
@pytest.mark.parametrize(
    "cut",
    [
        lambda events: events[501:],
        lambda events: events[100:][401:],
        lambda events: events.select(events.times > 160),
        lambda events: Events.concatenate([events[301:600], events[600:]])[200:],
        lambda events: pickle.loads(pickle.dumps(events[501:])),
        lambda events: events[501:].of_channel(0),
    ],
)
def test_a_slice_of_raw_events_keeps_its_sign_and_level(make, cut):
    events, board = make()
    result = station.reconstruct(cut(events), board, quiet=True).between(300, 500)
    assert result.valid.all()
    assert np.abs(result.value - TONES(result.time)).max() < 1e-4


@pytest.mark.parametrize("make", [crossings, unsigned])
@pytest.mark.parametrize("reported", [True, False])
def test_a_slice_and_a_span_remember_that_the_sign_or_level_was_lost(make, reported):
    events, board = make()
    kept = np.abs(events.times - 100) > (0 if reported else 2.1)
    events = replace(events.select(kept), gaps=(Gap(100),) if reported else ())
    assert not station.reconstruct(events[len(events) // 2 :], board, quiet=True).valid.any()
    assert not station.reconstruct(events, board, span=(500, 550), quiet=True).valid.any()


def test_each_channel_of_a_slice_keeps_its_own_sign():
    board = profile("asdm", bias=1)
    events = Events.from_times(range(5), channel=[1, 0, 0, 1, 0])
    whole = complete(events[2:], replace(board, channels=board.channels * 2, bandwidth=None))
    assert whole.polarity.tolist() == [-1, -1, 1]


def test_a_buffer_that_is_cut_and_filled_again_keeps_no_old_events():
    held = Events.from_times([0.0])
    for start in range(1, 300, 3):
        held = Events.concatenate([held, Events.from_times(np.arange(start, start + 3.0))])[-4:]
    assert len(held.past.record) == 7 and held.past.summed().tally(0).count == 297


def test_a_bare_lists_first_edge_is_assumed_until_it_is_stated():
    events, board = unsigned()
    from_a_falling_edge = Events.from_times(events.times[1:])
    with pytest.warns(station.StationWarning, match="taken to be rising"):
        station.reconstruct(from_a_falling_edge, board)
    result = station.reconstruct(from_a_falling_edge, board, first_edge="falling")
    assert not result.diagnosis.warnings
    assert np.abs(result.value - TONES(result.time))[40:-40].max() < 1e-6
    with pytest.raises(station.InputError, match="Did you mean 'falling'"):
        station.reconstruct(events, board, first_edge="fall")
