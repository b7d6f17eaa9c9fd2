"""The marks and the trends of a whole record."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import station
from firmware_interface import Identity, Reference
from firmware_interface.sources import Block
from station import Events, Gap, Profile, Waveform
from station.live.trends import MAX_POINTS, Trend, TrendPoint
from station.recording.writer import Recorder
from tests.waiting import wait_until

PROFILE = Profile.from_dict({"kind": "iaf", "threshold": 4e-4, "bias": 2, "bandwidth": 500})
MISSED, STRAY, GAP, OVERLOAD, NOTE = 1.0, 2.0, 3.0, 4.0, 5.0  # s


def tone(time):
    return 0.8 * np.sin(2 * np.pi * 97 * time)


def firing_times(signal, seconds, drift=0.0):
    """An integrator that cannot fall below zero, and whose threshold grows by ``drift`` in all."""
    time = np.arange(0, seconds, 4e-6)
    drive = np.maximum(signal(time + 2e-6) + 2, 1e-9) / (4e-4 * (1 + drift * time / seconds))
    count = np.cumsum(drive) * 4e-6
    return np.interp(np.arange(1, int(count[-1])), count, time + 4e-6)


def record(path, times, seconds, signal, gap=None, note=None):
    identity = Identity(timer_hz=1e8, name="bench", serial="1", reference=Reference(period=20_000))
    recorder = Recorder(path, identity, profile=PROFILE)
    for start in np.arange(0, seconds, 0.25):
        ticks = np.rint(times[(start <= times) & (times < start + 0.25)] * 1e8).astype(np.int64)
        gaps = (Gap(0, 50, "overflow"),) if start == gap else ()
        time = start + np.arange(1250) * 2e-4
        if start == note:
            recorder.note("the door opened")
        block = Block(Events(ticks, 1e-8, gaps=gaps), Waveform(time, signal(time)), start + 0.25)
        recorder.write(block)
        recorder.sync()
    recorder.close()
    return path


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    def signal(time):
        return tone(time) - 3.5 * np.exp(-(((time - OVERLOAD) / 0.004) ** 2))

    times = firing_times(signal, 6)
    times = np.delete(times, np.searchsorted(times, MISSED))
    place = np.searchsorted(times, STRAY)
    times = np.insert(times, place, (times[place - 1] + times[place]) / 2)
    times = times[(times < GAP) | (times > GAP + 0.01)]
    return record(tmp_path_factory.mktemp("overview") / "run.mcap", times, 6, signal, GAP, NOTE)


def open_and_search(session, path):
    session.open(path)
    wait_until(
        lambda: (
            session.desk.overview
            and session.desk.overview.done == 1
            and session.desk.playback.losses
        )
    )
    marks = session.desk.overview.marks
    wait_until(
        lambda: session.desk.overview.marks is not marks or marks or session.desk.overview.rate
    )
    return session.desk.overview


def test_each_trouble_is_found_and_can_be_gone_to(session, troubled):
    overview = open_and_search(session, troubled)
    wait_until(lambda: overview.summary == "1 gap, 2 glitches, 1 overload, 1 note")
    assert np.median(overview.rate.y) == pytest.approx(2 / 4e-4, rel=0.01)
    for time, text in (
        (MISSED, "Missed event, mended"),
        (STRAY, "Stray event, mended"),
        (GAP, "Events were lost: overflow"),
        (OVERLOAD, "Overload"),
        (NOTE, "the door opened"),
        (MISSED, "Missed event, mended"),
    ):
        mark = session.desk.next_mark(forward=True)
        assert (mark.start, mark.text) == (pytest.approx(time, abs=0.012), text)
        session.desk.scope.visit(mark.focus_time, mark.stop)
        wait_until(lambda mark=mark: session.desk.scope.frame.centre == mark.focus_time)
        frame = session.desk.scope.frame
        assert frame.duration <= 0.05 and session.desk.overloaded == (time == OVERLOAD)
        assert [shown.text for shown in frame.marks] == ([] if time in (GAP, NOTE) else [text])
    assert session.desk.next_mark(forward=False, kind="gap").kind == "gap"


@pytest.mark.parametrize("drift", [0.0, 0.01])
def test_the_trends_follow_the_threshold_and_are_exported(session, tmp_path, drift):
    path = record(tmp_path / "run.mcap", firing_times(tone, 4, drift), 4, tone)
    trend = open_and_search(session, path).trend
    true = 4e-4 * (1 + drift * trend["time"] / 4)
    assert len(trend) > 10 and trend["threshold"] == pytest.approx(true, rel=5e-4)
    assert trend["rate"] == pytest.approx(2 / true, rel=0.01)
    assert ("rose by 0.8" if drift else "held steady") in trend.verdict("threshold")

    events, half = station.load(path).events, np.diff(trend["time"])[0] / 2
    for place in (0, len(trend) // 2):
        span = trend["time"][place] - half, trend["time"][place] + half
        signal = station.reconstruct(events, PROFILE, quiet=True).between(*span)
        sinad = station.metrics.measure_tone(signal, bandwidth=500).sinad_db
        assert trend["sinad"][place] == pytest.approx(sinad, abs=0.5)
        residual = station.reconstruct(events, PROFILE, span=span, quiet=True).diagnosis.residual
        assert trend["residual"][place] == pytest.approx(20 * np.log10(residual), abs=0.5)

    session.desk.export_trend(tmp_path / "trends.csv")
    rows = list(csv.DictReader((tmp_path / "trends.csv").read_text().splitlines()))
    assert [float(row["threshold_vs"]) for row in rows] == pytest.approx(true, rel=5e-4)


@pytest.mark.parametrize(
    "fault",
    ["overflow", *(pytest.param(fault, marks=pytest.mark.slow) for fault in ("silence", "unplug"))],
)
def test_an_outage_is_as_long_as_it_was_with_no_spike_and_no_steadiness(session, tmp_path, fault):
    address = f"sim://iaf?clock=virtual&bandwidth=100&input=sine:23:0.4&{fault}=10&outage=12"
    with station.connect(address) as board, pytest.warns(station.StationWarning, match="gap"):
        board.acquire(32, path := tmp_path / "run.mcap")
    times = station.Recording(path).between().events.times
    before = int(np.argmax(np.diff(times)))
    assert times[before + 1] - times[before] > 11.9
    overview = open_and_search(session, path)
    wait_until(lambda: overview.summary == "1 gap")
    (mark,) = overview.marks
    assert (mark.start, mark.stop) == pytest.approx(times[before : before + 2])
    rate, usual = overview.rate, 1 / np.median(np.diff(times))
    assert rate.y.max() < 1.2 * usual and rate.at(16.0) < 0.01 * usual
    assert overview.trend.verdict("threshold").startswith("Nothing was measured for 12")
    assert np.isnan(overview.trend.curve("threshold").at(16.0))


def test_a_long_trend_stays_bounded_and_keeps_its_whole_time():
    time = np.arange(float(MAX_POINTS))
    rows = np.column_stack([time, *[np.where(time % 2, np.nan, 7.0)] * 6])
    trend = Trend(rows).with_point(TrendPoint(MAX_POINTS, rate=7.0))
    assert len(trend) == MAX_POINTS // 2 + 1 and set(trend["rate"]) == {7.0}
    assert trend["time"][[0, -1]].tolist() == [0.5, MAX_POINTS]


def test_the_band_is_found_where_the_profile_has_none(session, known, tmp_path):
    station.write_events(tmp_path / "events.csv", known.events)
    session.open(tmp_path / "events.csv")
    session.desk.use_profile(replace(known.profile, bandwidth=None))
    session.desk.scope.seek(0.15)
    wait_until(lambda: session.desk.scope.frame.limit_quality.residual)
    frame = session.desk.scope.frame
    assert 800 < frame.scene.bandwidth < 1100
    curve = frame.signals[0].limit
    assert curve.y == pytest.approx(known.tones(frame.centre + curve.x), abs=1e-4)


def test_a_slow_boards_picture_reaches_its_newest_events(session):
    session.connect("sim://iaf?bandwidth=50")
    wait_until(
        lambda: session.desk.scope.frame.centre > 0.4 and session.desk.scope.frame.limit_quality.snr
    )
    scene = session.desk.scope.frame.scene
    assert scene.dataset.store.extent[1] - scene.stop < 0.03
    assert session.desk.scope.frame.provisional and session.desk.scope.frame.limit_quality.snr > 60


def test_the_quick_headers_tell_what_the_checked_file_does_and_pass_over_damage(troubled, tmp_path):
    recording = station.Recording(troubled)
    headers = list(recording.headers())
    assert sum(header.count for header in headers) == len(recording.between().events)
    assert [note for header in headers for note in header.notes] == list(recording.notes)
    few = list(recording.headers(5))
    assert 3 <= len(few) <= 6 and few[-1] == headers[-1]
    data = bytearray(troubled.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 300] = bytes(300)
    (tmp_path / "damaged.mcap").write_bytes(data)
    assert len(list(station.Recording(tmp_path / "damaged.mcap").headers())) >= len(headers) - 2


@pytest.mark.parametrize(
    ("percent", "words"),
    [
        (lambda t: 0 * t, "held steady at 30"),
        (lambda t: 1.0 * (t > 785), "rose by 1 % in 13 min, to 30.3"),
        (lambda t: 1 - np.exp(-t / 200), "rose by 0.96 %"),
        (lambda t: -0.004 * t / 800, "fell by 0.004"),
        (lambda t: 2 * np.exp(-(((t - 400) / 50) ** 2)), "it ranged from 30 µV·s to 30.59"),
    ],
    ids=["steady", "a late step", "warming", "faint", "there and back"],
)
def test_the_verdict_on_a_trend_agrees_with_its_curve(percent, words):
    rng, trend = np.random.default_rng(0), Trend.empty()
    for time in np.arange(0, 801, 4.0):
        share = percent(time) / 100 + 1e-5 * rng.standard_normal()
        trend = trend.with_point(TrendPoint(time, threshold=30e-6 * (1 + share)))
    assert words in trend.verdict("threshold")
    assert ("ranged" in words) == ("ranged" in trend.verdict("threshold"))
