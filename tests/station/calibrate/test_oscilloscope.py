"""The simulated oscilloscope and generator as the whole bench, over their sockets."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

import station
from firmware_interface import DeviceError
from firmware_interface.instruments.oscilloscopes.scpi import Oscilloscope
from firmware_interface.simulator import oscilloscope_server
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import StationWarning
from station.live.calibrating import Calibrating, Request
from station.live.session import Session
from tests.served_bench import served, served_with_short_records
from tests.waiting import wait_until


@pytest.fixture
def tap(monkeypatch):
    """Collect each record as it was read, and the input's own time at its start."""
    seen, fetch = SimpleNamespace(records=[], starts=[]), Oscilloscope.fetch

    def fetched(scope):
        seen.records.append(fetch(scope))
        return seen.records[-1]

    def stamper(bench, start=Fraction(0)):
        seen.starts.append(start)
        return Timestamper(bench, start)

    monkeypatch.setattr(Oscilloscope, "fetch", fetched)
    monkeypatch.setattr(oscilloscope_server, "Timestamper", stamper)
    return seen


def save_as_file(path, records):
    """Save records one after the other, with a tenth of a record missing between them."""
    hole = np.full(len(records[0][1].codes) // 10, np.nan)
    traces = {n: np.concatenate([x for r in records for x in (r[n].volts, hole)]) for n in (1, 2)}
    time = np.arange(len(traces[1])) * records[0][1].step
    np.savez(path, time=time, CH1=traces[1], CH2=traces[2])


def snr_against(source, start, signal):
    """Return the SNR in dB over a record's middle, with no gain, offset or delay allowed for."""
    inner = signal[len(signal) // 10 : -len(signal) // 10]
    step = float(inner.time[1] - inner.time[0])
    truth = source.evenly(start + Fraction(float(inner.time[0])), step, len(inner))
    assert inner.valid.mean() > 0.9
    return 10 * np.log10(np.var(truth) / np.mean((inner.value - truth)[inner.valid] ** 2))


def live_and_from_files(cli, tap, folder, board):
    """Return another input's SNR with a profile from the live bench, and with one from files."""
    with served(board) as bench:
        profile, run = folder / "live.toml", folder / "run.mcap"
        outcome = cli("calibrate", bench.scope, "--generator", bench.generator, "-o", profile)
        assert outcome.status == 0 and "Warning" not in outcome.err, outcome.err
        tones = len(list((folder / "live-measurements").iterdir()))
        save_as_file(folder / "tones.npz", tap.records[-tones:])
        bandwidth = station.Profile.load(profile).bandwidth
        bench.bench.input = f"tones:{0.8 * bandwidth}:0.7:6"
        assert cli("acquire", bench.scope, "--seconds", 0.1, "-o", run).status == 0
        save_as_file(folder / "run.npz", tap.records[-1:])
    words = "--channel", "CH2", "--input-channel", "CH1", "--bandwidth", bandwidth
    assert cli("calibrate", folder / "tones.npz", *words, "-o", folder / "file.toml").status == 0
    figures = []
    for name, path, channel in (("live", run, None), ("file", folder / "run.npz", "CH2")):
        calibrated = station.Profile.load(folder / f"{name}.toml")
        signal = station.reconstruct(
            station.load(path).events_for(calibrated, channel), calibrated, quiet=True
        )
        figures.append(snr_against(bench.bench.sources[0], tap.starts[-1], signal))
    return figures


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["asdm", "iaf"])
def test_it_needs_no_profile_and_does_as_well_as_the_same_records_as_files(
    cli, tap, tmp_path, kind
):
    live, from_files = live_and_from_files(cli, tap, tmp_path, f"sim://{kind}?mismatch=0.2&seed=1")
    assert live > max(from_files - 3, 35)


def test_short_records_are_pooled_and_kept_for_another_fit(tmp_path):
    with (
        served_with_short_records("sim://asdm?mismatch=0.2") as bench,
        station.connect(bench.scope) as board,
    ):
        options = {"seconds": 0.04, "settle": 0, "keep": tmp_path / "kept", "model": "plain"}
        result = station.calibrate_with_generator(
            board, bench.generator, bench.bench.nominal, **options
        )
    fitted, true = result.profile.encoder, bench.bench.true.encoder
    assert (fitted.threshold, fitted.bias) == pytest.approx((true.threshold, true.bias), rel=0.003)
    recordings = [station.Recording(path) for path in (tmp_path / "kept").iterdir()]
    events = sum(sum(recording.counts.values()) for recording in recordings)
    assert len(recordings) == 8 and len(result.residuals.error) > 0.9 * events
    again = station.calibrate_from_measurements(tmp_path / "kept", model="plain")
    assert (
        again.profile.channels == result.profile.channels
        and result.profile.calibration["simulated"]
    )


@pytest.mark.slow
def test_without_the_input_the_generator_defines_the_volt():
    with (
        served_with_short_records("sim://iaf?mismatch=0.2") as bench,
        station.connect(bench.scope.replace("input=CH1", "edges=rising")) as board,
    ):
        result = station.calibrate_with_generator(board, bench.generator, seconds=0.04)
    fitted, true = result.profile.encoder, bench.bench.true.encoder
    assert (fitted.threshold, fitted.bias) == pytest.approx((true.threshold, true.bias), rel=0.01)
    assert result.method == "generator"


@pytest.mark.slow
def test_a_delta_modulator_needs_no_profile_although_no_level_makes_it_fire(monkeypatch):
    monkeypatch.setattr(oscilloscope_server, "POINTS", 400_000)
    with (
        served("sim://delta?mismatch=0.2") as bench,
        station.connect(bench.scope) as board,
    ):
        options = {"limit": 0.5, "seconds": 0.02, "settle": 0}
        result = station.calibrate_with_generator(board, bench.generator, **options)
    fitted, true = result.profile.encoder, bench.bench.true.encoder
    assert (fitted.step_up, fitted.step_down) == pytest.approx(
        (true.step_up, true.step_down), 0.003
    )
    assert result.snr_after > 30


def test_the_tones_keep_to_what_the_screen_shows(tmp_path):
    options = {"seconds": 0.02, "settle": 0, "keep": tmp_path / "kept", "model": "plain"}
    with (
        served_with_short_records("sim://asdm", "CHAN1:SCAL 0.1", "CHAN1:OFFS 0.2") as bench,
        station.connect(bench.scope, profile=bench.bench.nominal) as board,
        pytest.warns(StationWarning, match="clipped"),
    ):
        station.calibrate_with_generator(board, bench.generator, **options)
    seen = station.Waveform.concatenate(
        station.load(path).reference for path in (tmp_path / "kept").iterdir()
    )
    assert seen.valid.all() and np.ptp(seen.value) > 0.85  # of the screen's 1.02 V


def test_an_input_probe_that_is_elsewhere_or_set_wrongly_is_named():
    class ThroughADivider:
        def sine(self, frequency, amplitude, offset=0.0):
            bench.bench.generator.sine(frequency, amplitude / 2, offset / 2)

        def dc(self, level):
            bench.bench.generator.dc(level / 2)

        def off(self):
            bench.bench.generator.off()

    options = {"seconds": 0.02, "settle": 0, "model": "plain"}
    with served_with_short_records("sim://asdm") as bench:
        with (
            station.connect(bench.scope, profile=bench.bench.nominal) as board,
            pytest.warns(StationWarning, match="1 V peak, and the oscilloscope shows 500 mV"),
        ):
            station.calibrate_with_generator(board, ThroughADivider(), **options)
        elsewhere = bench.scope.replace("input=CH1", "input=CH4")
        with (
            station.connect(elsewhere, profile=bench.bench.nominal) as board,
            pytest.raises(DeviceError, match="input= names the channel"),
        ):
            station.calibrate_with_generator(board, bench.generator, **options)


@pytest.mark.slow
def test_the_window_keeps_the_last_record_in_view_and_calibrates_on_several():
    with served("sim://asdm?mismatch=0.2") as bench, Session() as session:
        session.connect(bench.scope)
        wait_until(lambda: session.board.counters.pauses > 1)
        result = Calibrating(session.board, Request("input", model="plain"), 0.0).run(4000.0)
        session.desk.use_profile(result.profile)
        wait_until(lambda: session.desk.scope.frame.scene and session.desk.scope.frame.scene.limit)
        scene, counters = session.desk.scope.frame.scene, session.board.counters
        assert scene.limit.valid.mean() > 0.9
        assert scene.snr(scene.errors([scene.limit])[0]) > 30
        assert (counters.gaps, counters.losses) == (0, "none lost within records")
        assert session.board.rate == pytest.approx(bench.bench.true.encoder.idle_rate, rel=0.1)
        assert [entry for entry in session.log.take() if entry.level != "info"] == []
    assert result.profile.encoder.bias == pytest.approx(bench.bench.true.encoder.bias, rel=0.003)
