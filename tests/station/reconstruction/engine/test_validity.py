"""What cannot be known is not valid, gets a warning, and does not spoil its neighbours."""

import re
from dataclasses import replace

import numpy as np
import pytest

import station
from station import Events, Gap, StationWarning
from tests import truth
from tests.boards import TONES, encoded, flat_iaf_times, profile, rounded


def errors(result):
    return np.abs(result.value - TONES(result.time))


def with_events_lost(events, first, count, gap=True):
    kept = np.ones(len(events), bool)
    kept[first : first + count] = False
    return replace(events.select(kept), gaps=(Gap(first, count),) if gap else ())


@pytest.mark.parametrize("kind", ["iaf", "asdm"])
@pytest.mark.parametrize("count", [1, 11, 60, 1501])
def test_a_gap_is_marked_and_its_neighbours_stay_good(kind, count):
    events, board = encoded(kind, 1100)
    start, stop = events.times[[899, 900 + count]]
    with pytest.warns(StationWarning) as caught:
        result = station.reconstruct(with_events_lost(events, 900, count), board)
    assert f"lost from {start:.9g} to {stop:.9g} s" in str(caught[0].message)
    assert not result.between(start, stop).valid.any()
    away = (result.time < start - 5) | (result.time > stop + 5)
    assert result.valid[away].all()
    assert errors(result)[away].max() < 1e-6
    assert errors(result)[result.valid].max() < 1e-4


@pytest.mark.parametrize("tick", [1e-12, 1e-4])
@pytest.mark.parametrize("count", [8, 60, 3000])
def test_a_stalled_board_is_found_without_being_told(count, tick):
    events, board = encoded("iaf")
    start, stop = events.times[[899, 900 + count]]
    result = station.reconstruct(
        rounded(with_events_lost(events, 900, count, False), tick), board, quiet=True
    )
    (glitch,) = result.diagnosis.glitches
    assert (glitch.start, glitch.stop) == pytest.approx((start, stop), abs=1e-3)
    assert re.search("stalled|overload", result.diagnosis.warnings[0])
    assert not result.between(start + 1, stop - 1).valid.any()
    away = (result.time < start - 10) | (result.time > stop + 10)
    assert result.valid[away][10:-10].all()
    assert errors(result)[away][10:-10].max() < max(1e-6, 10 * tick)


def test_an_overloaded_board_falls_silent_and_that_is_marked():
    x = truth.Tones(np.vstack([TONES.rows * [0.2, 1, 1], [1.1, 1 / 700, 0]]))
    values = {"threshold": 0.1, "bias": 1.0, "leak": 0.5}
    events = Events.from_times(truth.iaf_times(x, 600, **values))
    with pytest.warns(StationWarning, match="overload.*takes inputs above -950 mV"):
        result = station.reconstruct(events, profile("iaf", **values))
    assert not result.between(300, 400).valid.any()
    assert result.between(0, 200).valid.all()
    assert np.abs(result.value - x(result.time))[result.valid].max() < 1e-3


@pytest.mark.parametrize("periods", [300, 4000])
def test_events_below_the_nyquist_rate_are_said_not_to_determine_the_signal(periods):
    with pytest.warns(StationWarning, match=r"only 0\.7\d* samples a Nyquist period"):
        result = station.reconstruct(*encoded("iaf", periods, 0.7))
    assert result.valid.mean() < 0.05
    assert np.abs(result.value).max() < 1


def test_a_bandwidth_that_is_too_low_is_said_to_fit_badly():
    with pytest.warns(StationWarning, match="fit the profile and bandwidth badly"):
        station.reconstruct(*encoded("iaf"), bandwidth=0.25)


def test_doubled_events_are_counted():
    events, board = encoded("iaf")
    doubled = Events.from_times(np.sort(np.append(events.times, events.times[[100, 2000]])))
    with pytest.warns(StationWarning, match="bounce: 2"):
        assert errors(station.reconstruct(doubled, board)).max() < 1e-6


def test_a_rate_that_aliases_is_said():
    with pytest.warns(StationWarning, match="may alias"):
        station.reconstruct(*encoded("iaf"), rate=0.4)


def test_the_diagnosis_gives_density_and_longest_interval():
    events, board = encoded("iaf")
    diagnosis = station.reconstruct(events, board).diagnosis
    assert diagnosis.density == pytest.approx(3, rel=1e-3)
    assert diagnosis.longest_interval == pytest.approx(np.diff(events.times).max())


@pytest.mark.parametrize("tick", [1e-12, 1e-4])
@pytest.mark.parametrize("density", [1.3, 2, 3, 10])
def test_missed_events_that_nobody_flagged_are_found(density, tick):
    events, board = encoded("iaf", 3000, density)
    places = (np.array([0.2, 0.47, 0.81]) * len(events)).astype(int)
    damaged = rounded(Events.from_times(np.delete(events.times, places)), tick)
    with pytest.warns(StationWarning, match="missed or added an event"):
        result = station.reconstruct(damaged, board)
    glitches = result.diagnosis.glitches
    assert [glitch.cause for glitch in glitches] == ["missed"] * 3
    assert all(
        g.start < time < g.stop for g, time in zip(glitches, events.times[places], strict=True)
    )
    assert result.valid.mean() > 0.98
    assert errors(result)[result.valid][20:-20].max() < max(1e-5, 100 * tick)


@pytest.mark.parametrize("share", [0.01, 0.5])
def test_a_spurious_event_is_found(share):
    events, board = encoded("iaf")
    extra = events.times[2000] + share * np.diff(events.times)[2000]
    with pytest.warns(StationWarning, match="missed or added an event"):
        result = station.reconstruct(Events.from_times(np.insert(events.times, 2001, extra)), board)
    assert errors(result)[result.valid].max() < 1e-6


@pytest.mark.parametrize("density", [2.5, 3, 8])
def test_the_steps_of_a_square_wave_are_no_glitches(density):
    edges = np.arange(0, 6000, 101.37)
    integral = np.append(0, np.cumsum(np.diff(edges) * np.resize([1.2, 0.8], len(edges) - 1)))
    events = Events.from_times(np.interp(np.arange(0, integral[-1], 1 / density), integral, edges))
    board = profile("iaf", threshold=1 / density, bias=1)
    result = station.reconstruct(events, board, quiet=True)
    assert not result.diagnosis.glitches and result.valid.mean() > 0.99


@pytest.mark.parametrize(("periods", "frequency"), [(30, 0.59), (80, 0.525), (200, 0.51)])
def test_a_tone_just_above_the_band_is_reported_on_a_short_record(periods, frequency):
    times = flat_iaf_times(truth.Tones(np.array([[0.4, frequency, 0]])), periods, 3)
    with pytest.warns(StationWarning, match="badly"):
        station.reconstruct(Events.from_times(times), profile("iaf", threshold=1 / 3, bias=1))


@pytest.mark.parametrize(("entry", "words"), [(1 / 3, "rank 1 for 2"), (0.333, "nearly singular")])
def test_sources_that_the_mixing_cannot_tell_apart_are_said(entry, words):
    events, board = encoded("iaf", 100)
    both = Events.from_times(np.tile(events.times, 2), None, np.repeat([0, 1], len(events)))
    mixed = replace(board, channels=board.channels * 2, mixing=((1, 1 / 3), (1, entry)))
    with pytest.warns(StationWarning, match=words):
        station.reconstruct(both, mixed)
