"""A comparator's faults are found, and cost next to nothing where the result is valid."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import station
from station import Events, Reconstructor, Waveform
from tests import truth
from tests.boards import TONES, encoded, profile, rounded
from tests.glitches import bounce, missed, railed_iaf_times, stray

FAULTS = {
    "missed": ("iaf", 3, missed),
    "missed, dense": ("iaf", 12, missed),
    "missed, leaky": ("leaky iaf", 5, missed),
    "missed, bipolar": ("bipolar", 5, missed),
    "runs missed": ("iaf", 6, partial(missed, run=3)),
    "doubled": ("iaf", 5, bounce),
    "stray": ("iaf", 3, stray),
    "stray, dense": ("iaf", 10, stray),
    "two stray": ("iaf", 5, partial(stray, edges=2)),
    "missed edge": ("asdm", 5, missed),
    "missed pulse": ("asdm", 5, partial(missed, run=2)),
    "chatter": ("asdm", 5, partial(bounce, edges=4)),
    "spike": ("asdm", 5, partial(stray, edges=2)),
    "unsigned, missed edge": ("asdm", 5, missed),
    "unsigned, three missed": ("asdm", 5, partial(missed, run=3)),
    "unsigned, doubled": ("asdm", 5, bounce),
    "unsigned, chatter": ("asdm", 5, partial(bounce, edges=2)),
    "unsigned, stray": ("asdm", 5, stray),
}


def valid_snr(result):
    inner = result[40:-40]
    return truth.snr_db(TONES(inner.time[inner.valid]), inner.value[inner.valid])


def streamed(events, board):
    live = Reconstructor(board, short_delay=True, quiet=True)
    pieces = [live.push(events[at : at + 23]) for at in range(0, len(events), 23)]
    return Waveform.concatenate([*pieces, live.flush()])


@pytest.mark.parametrize("name", FAULTS)
def test_one_event_in_a_hundred_is_wrong(name):
    kind, density, fault = FAULTS[name]
    events, board = encoded(kind, 600, density)
    events = rounded(events, 1e-4)
    if name.startswith("unsigned"):
        events = replace(events, polarity=None)
    clean = station.reconstruct(events, board)
    assert not clean.diagnosis.glitches
    damaged = fault(events, 0.01, np.random.default_rng(0))
    whole = station.reconstruct(damaged, board, quiet=True)
    assert "glitches" in whole.diagnosis.warnings[0]
    for result in whole, streamed(damaged, board):
        assert result.valid.mean() > 0.9
        assert valid_snr(result) > valid_snr(clean) - 3


def test_each_kind_is_counted_with_its_times():
    events, board = encoded("iaf", 600, 5)
    t = events.times
    times = np.sort([*np.delete(t, [500, 900]), t[1500] + 1e-3, (t[2000] + t[2001]) / 2])
    diagnosis = station.reconstruct(Events.from_times(times), board, quiet=True).diagnosis
    assert diagnosis.glitch_counts == {"missed": 2, "bounce": 1, "stray": 1}
    np.testing.assert_allclose(
        [glitch.start for glitch in diagnosis.glitches], t[[499, 899, 1500, 2000]], atol=2e-3
    )


def test_a_named_method_keeps_the_samples_and_says_so():
    events, board = encoded("iaf", 200, 5)
    damaged = Events.from_times(np.delete(events.times, 500))
    result = station.reconstruct(damaged, board, method="pocs", quiet=True)
    at = result.between(events.times[499], events.times[502])
    assert np.abs(at.value - TONES(at.time)).max() > 0.05 and not at.valid.any()
    assert "keeps them" in result.diagnosis.warnings[0]


def test_overload_is_left_out_and_named():
    beat = [[0.6, 0.14, 0], [0.6, 0.143, 3]]
    x = truth.Tones(np.vstack([TONES.rows * [0.3, 1, 1], beat]))
    events = rounded(Events.from_times(railed_iaf_times(x, 330, 0.2)), 1e-4)
    result = station.reconstruct(events, profile("iaf", threshold=0.2, bias=1), quiet=True)
    assert "overload" in result.diagnosis.warnings[0]
    assert set(result.diagnosis.glitch_counts) == {"overload"}
    assert not result.valid[x(result.time) < -1.05].any()
    assert np.abs(result.value - x(result.time))[result.valid].max() < 0.01
    assert result.valid.mean() > 0.8


@pytest.mark.parametrize("density", [2, 8])
def test_a_missed_event_is_mended_behind_a_coarse_timer(density):
    events, board = encoded("iaf", 300, density)
    events = rounded(events, 0.008)
    clean = station.reconstruct(events, board, quiet=True)
    result = station.reconstruct(missed(events, 0.01, np.random.default_rng(0)), board, quiet=True)
    assert not clean.diagnosis.glitches
    assert valid_snr(result) > valid_snr(clean) - 3


@pytest.mark.parametrize("place", [0.3, 0.4, 0.5, 0.6])
def test_sparse_edges_with_no_polarity_keep_their_sign_or_say_that_it_is_lost(place):
    events, board = encoded("asdm", 400, 1.3)
    damaged = Events.from_times(np.delete(events.times, round(place * len(events))))
    whole = station.reconstruct(damaged, board, quiet=True)
    assert whole.valid[-50] or "sign" in whole.diagnosis.warnings[0]
    for result in whole, streamed(damaged, board):
        assert result.between(30, 100).valid.all() and valid_snr(result) > 30


def test_a_fast_tone_near_the_rail_is_no_bounce():
    x, values = truth.Tones([[0.95, 0.46, 0]]), {"threshold": 0.125, "bias": 1}
    events = Events.from_times(*truth.asdm_edges(x, 200, **values))
    result = station.reconstruct(rounded(events, 1e-4), profile("asdm", **values))
    assert not result.diagnosis.glitches and result.between(30, 170).valid.all()


@pytest.mark.parametrize("tone", [0.055, 0.125])  # the second repeats with the ticks
def test_the_band_of_one_large_tone_is_found(tone):
    x, values = truth.Tones([[0.5, tone, 0]]), {"threshold": 0.25, "bias": 1}
    events = rounded(Events.from_times(truth.iaf_times(x, 400, **values)), 1e-4)
    result = station.reconstruct(events, profile("iaf", **values), bandwidth="auto")
    assert tone < result.diagnosis.bandwidth < 1.5 * tone


@pytest.mark.parametrize("step", [0.05, 0.01])
@pytest.mark.parametrize("fault", [missed, bounce, stray])
def test_no_level_is_valid_after_a_crossing_was_missed_or_added(fault, step):
    fine = np.arange(0, 400, 1 / 1024)
    x = TONES(fine)
    level = np.floor(x / step)
    k = np.flatnonzero(np.diff(level))
    crossed = np.maximum(level[k], level[k + 1]) * step
    times = fine[k] + (crossed - x[k]) / np.diff(x)[k] / 1024
    events = rounded(Events.from_times(times, np.diff(level)[k].astype(int)), 1e-4)
    board = profile("levels", step=step, first_level=crossed[0])
    clean = station.reconstruct(events, board, quiet=True)
    assert not clean.diagnosis.glitches
    damaged = fault(events, 0, np.random.default_rng(1))
    when = events.times[np.argmax(events.ticks[:-1] != damaged.ticks[: len(events) - 1])]
    whole = station.reconstruct(damaged, board, quiet=True)
    assert "level cannot be known" in whole.diagnosis.warnings[0]
    for result in whole, streamed(damaged, board):
        assert not result.valid[result.time > when].any()
        assert result.valid[result.time < when - 5].mean() > 0.9
        assert valid_snr(result) > valid_snr(clean) - 6


@pytest.mark.parametrize("edge", [1, 2, 3])
def test_a_fault_just_after_a_stated_first_edge_does_not_invert_the_record(edge):
    events, board = encoded("asdm", 200, 5)
    times = events.times
    for damaged in (
        np.delete(times, edge),
        np.insert(times, edge, times[edge - 1 : edge + 1].mean()),
    ):
        result = station.reconstruct(damaged, board, first_edge="rising", quiet=True)[40:-40]
        assert np.abs(result.value - TONES(result.time))[result.valid].max(initial=0) < 1e-3


def test_a_constant_input_is_valid_on_a_board_with_no_bias():
    events = Events.from_ticks(np.rint(np.arange(1600) * 2503.3).astype(int), 1e-4, 1)
    result = station.reconstruct(events, profile("bipolar", threshold=0.1))
    assert result.valid[20:-20].all()


@pytest.mark.parametrize("place", [6, 8, 11, -7, -9, -12])
def test_a_missed_event_next_to_an_end_of_the_record_is_mended(place):
    events, board = encoded("iaf", 1500, 3)
    damaged = rounded(Events.from_times(np.delete(events.times, place)), 1e-4)
    result = station.reconstruct(damaged, board, quiet=True)
    assert [(glitch.cause, glitch.mended) for glitch in result.diagnosis.glitches] == [
        ("missed", True)
    ]
    assert np.abs(result.value - TONES(result.time))[40:-40].max() < 3e-4
