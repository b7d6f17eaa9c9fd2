"""What users stored with an earlier release opens whole. Those releases wrote `kept/`."""

import shutil
import socket
import threading
import tomllib

import numpy as np
import pytest
from pytest import approx

import station
from firmware_interface import Asdm, Bipolar, IntegrateAndFire, Levels
from tests import benches
from tests.tour import KEPT

CIRCUITS = {
    "iaf": IntegrateAndFire(threshold=1e-4, bias=2.5, leak=1800.0, refractory=2e-6),
    "bipolar": Bipolar(
        threshold=1.5e-6, threshold_low=1.4e-6, offset=0.01, leak=20.0, refractory=1e-6
    ),
    "asdm": Asdm(
        threshold=5e-5,
        bias=2.5,
        offset=-0.02,
        leak=30.0,
        delay=2e-7,
        delay_fall=3e-7,
        inverted=True,
    ),
    "pwm": Asdm(bias=2.5),
    "levels": Levels(step=0.02, first_level=-0.04),
}

RELEASED_COLUMNS = (
    "point,sweep,amplitude_v,frequency_hz,offset_v,repeat,sinad_db,enob,snr_db,thd_db,sfdr_db,"
    "gain_db,event_rate_hz,lost,gaps,simulated,verdict,missed,note,recording"
)


def assert_is_the_sine(events, profile, start, stop):
    """The kept ASDMs were given 0.4 V at 7 Hz."""
    signal = station.reconstruct(events, profile, rate=1000).between(start, stop)
    assert signal.valid.all()
    assert signal.value == approx(0.4 * np.sin(2 * np.pi * 7 * signal.time), abs=0.005)


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_profile_of_each_kind(name):
    profile = station.Profile.load(KEPT / f"profiles-1/{name}.toml")
    assert (profile.encoder, profile.bandwidth) == (CIRCUITS[name], 4000)


def test_a_mixed_profile():
    profile = station.Profile.load(KEPT / "profiles-1/mixed.toml")
    assert profile.mixing_matrix.tolist() == [[1, 0.25], [0.25, 1], [0.6, -0.6]]
    assert profile.channels == (
        IntegrateAndFire(threshold=6e-5, bias=2.0),
        IntegrateAndFire(threshold=7e-5, bias=2.2, leak=1000.0),
        Asdm(threshold=3e-5, bias=2.0),
    )


def test_a_calibrated_profile():
    profile = station.Profile.load(KEPT / "profiles-1/calibrated.toml")
    assert profile.encoder.threshold == 0.002215008348824833
    assert profile.clock_ppm == 0.14795308729712975
    assert profile.uncertainties[0]["leak"] == 0.303
    assert profile.calibration["board"] == "simulated iaf #3"
    assert profile.calibration["method"] == "generator"


def test_a_recording_that_was_killed():
    with pytest.warns(station.StationWarning, match="incomplete"):
        capture = station.load(KEPT / "killed-1.mcap")
        events, reference, recording = capture.events, capture.reference, capture.recording
    assert (len(events), events.ticks.sum(), events.tick) == (980, 1_176_026_817, 1e-6)
    assert len(reference.time) == 480
    assert reference.value == approx(0.4 * np.sin(2 * np.pi * 7 * reference.time), abs=1e-3)
    assert recording.simulated and not recording.complete
    assert [note.text for note in recording.notes] == ["before the kill"]
    assert_is_the_sine(events, capture.profile, 0.4, 2.0)


def test_a_half_finished_run_goes_on(tmp_path):
    folder = shutil.copytree(KEPT / "half-run-1", tmp_path / "run")
    first = (folder / "points/0001.mcap").read_bytes()
    results = station.run_plan(KEPT / "half-run-1.toml", folder)
    assert results.reused >= 1 and (folder / "points/0001.mcap").read_bytes() == first
    assert list(results["amplitude_v"]) == [0.2, 0.4, 0.8]
    table = (folder / "table.csv").read_text("utf-8-sig")
    assert RELEASED_COLUMNS in table, "scripts may read the columns by their place"
    assert results["gain_db"] == approx([0, 0, 0], abs=0.02) and min(results["sinad_db"]) > 55


def test_a_measurements_folder():
    result = station.calibrate_from_measurements(KEPT / "measurements-1")
    circuit = result.profile.encoder  # compared with the simulated board's true values
    assert (circuit.threshold, circuit.bias) == approx((2.215036e-3, 1.810042), rel=1e-3)
    assert circuit.leak == approx(27.02, abs=1.5)
    assert result.simulated and result.snr_after > 65


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_written_events(suffix):
    capture = station.load(KEPT / f"written-1/events.{suffix}")
    events = capture.events
    assert events.times == approx(np.array([10, 25, 47, 80, 131]) * 1e-6, rel=1e-12)
    assert events.polarity.tolist() == [1, -1, 1, 1, -1]
    assert events.channel.tolist() == [0, 1, 0, 1, 0]
    assert [gap.index for gap in events.gaps] == [3] and capture.simulated


@pytest.mark.parametrize("suffix", ["csv", "npz", "wav"])
def test_a_written_waveform(suffix):
    capture = station.load(KEPT / f"written-1/waveform.{suffix}")
    waveform = capture.waveform()
    assert waveform.time == approx(np.arange(6) / 8000) and capture.simulated
    assert waveform.value.tolist() == [0, 0.25, -0.5, 0.125, 0.75, -0.25]
    assert np.flatnonzero(~waveform.valid).tolist() == ([0, 3] if suffix == "npz" else [])


def answer_as_kept(server):
    """Each line of the file is a command, and the bytes with which a board answered it."""
    lines = (KEPT / "wire-1.txt").read_text().splitlines()
    *idle, stop = [tuple(map(bytes.fromhex, line.split())) for line in lines]
    answers, start = dict(idle), idle[-1][0]
    link, _ = server.accept()
    with link, link.makefile("rb") as commands:
        last = b""
        while byte := commands.read(1):
            last = (last + byte)[-10:]
            link.sendall(answers.get(last, b""))
            if last == start:
                answers.update([stop, (start, b"")])


def test_a_board_that_speaks_the_released_protocol():
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer_as_kept, args=(server,), daemon=True).start()
        with (
            station.connect(f"socket://127.0.0.1:{server.getsockname()[1]}") as connection,
            pytest.warns(station.StationWarning, match="missing"),
        ):
            run = connection.acquire(0.6)
    assert run.simulated and run.profile.encoder == Asdm(threshold=2.4e-3, bias=2.0)
    assert (len(run.events), run.events.ticks.sum(), run.events.tick) == (225, 68_996_270, 1e-6)
    assert [(gap.lost, gap.cause) for gap in run.events.gaps] == [(20, "buffer overflow")]
    reference = run.reference
    assert reference.value == approx(0.4 * np.sin(2 * np.pi * 7 * reference.time), abs=1e-3)


@pytest.mark.parametrize("name", ["profile-2", "profile-3"])
def test_a_profile_of_a_later_format_keeps_every_key(name):
    path = KEPT / f"{name}.toml"
    assert station.Profile.load(path).to_dict() == tomllib.loads(path.read_text())


def test_a_profile_of_format_3_decodes_its_board_with_its_own_error():
    """Channel 0 was calibrated on a tanh stage behind a capacitor at 60 Hz, about 1.65 V."""
    profile, x = station.Profile.load(KEPT / "profile-3.toml"), benches.tones(2, peak=0.24)
    events = benches.fire(benches.filtered(x, benches.high_pass(60)), benches.tanh)
    signal, bare = (
        benches.decoded(events, p.of_channel(0)) for p in (profile, profile.uncalibrated())
    )
    assert benches.snr_db(x, signal, 1.65) > 60 and signal.valid.all()
    assert signal.sigma.mean() > 1.5 * bare.sigma.mean()
    assert "warnings" in profile.of_channel(1).calibration


def test_a_calibration_store_recalls_its_boards_profiles(station_home):
    """Release 0.2.0 calibrated one simulated board twice, the second time with no terms."""
    shutil.copytree(KEPT / "store-1", station_home)
    store = station.CalibrationStore()
    (board,) = store.boards()
    assert board.startswith("simulated iaf #7 at sim://")
    plain, with_terms = store.history(board)
    assert plain.current and not with_terms.current
    assert store.profile(board) == plain.profile and plain.profile.encoder.curve2 == 0
    for kept in (plain, with_terms):
        assert kept.profile.to_dict() == tomllib.loads(kept.path.read_text())
    store.restore(board, with_terms)
    assert store.profile(board).encoder.curve2 == approx(0.05, abs=1e-4)
