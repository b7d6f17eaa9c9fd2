"""``station simulate``: to a file, and as a board for another process."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.io import wavfile

import station
from firmware_interface.instruments.generators import open_generator
from tests.truth import Tones, iaf_times, snr_db

needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="there are no pseudo-terminals")
IAF = 'kind = "iaf"\nthreshold = 2e-4\nbias = 2\n'


@pytest.fixture
def profile(tmp_path):
    (path := tmp_path / "board.toml").write_text(f"bandwidth = 1000\n{IAF}")
    return path


@contextmanager
def serving(*words):
    """Yield the addresses of a served board and its generator. SIGTERM must end it quietly."""
    command = [sys.executable, "-m", "station", "simulate", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child.stdout.readline().strip(), child.stdout.readline().strip()
        finally:
            child.terminate()
    assert child.returncode == 0 or not hasattr(signal, "SIGKILL")


@needs_pty
def test_real_speech_crosses_a_real_port(cli, shared_data, profile, tmp_path):
    speech = shared_data / "signals" / "speech_arctic_a0007.wav"
    profile.write_text('kind = "asdm"\nthreshold = 1.5e-5\nbias = 2\nbandwidth = 8000\n')
    run, out = tmp_path / "run.mcap", tmp_path / "out.npz"
    with serving(
        "--profile", profile, "--input", speech, "--serve", "pty", "--tick", 1e-9
    ) as ports:
        assert cli("acquire", ports[0], "-o", run, "--seconds", 4).status == 0
    assert cli("reconstruct", run, "--rate", 16000, "-o", out).status == 0
    samples, result = wavfile.read(speech)[1] / 32768, np.load(out)
    places = np.rint(result["time"] * 16000).astype(int)
    assert len(places) > 0.999 * len(samples)
    assert snr_db(samples[places], result["value"]) > 55


def test_a_served_board_follows_its_served_generator(profile):
    with (
        serving("--profile", profile, "--input", "dc:0", "--serve", "tcp") as (board, source),
        station.connect(board) as connection,
    ):
        with open_generator(source) as generator:
            generator.dc(0.5)
            driven = connection.acquire(0.05)
        idle = connection.acquire(0.05)
    assert driven.simulated and driven.profile == station.Profile.load(profile)
    assert np.diff(driven.events.times) == pytest.approx(2e-4 / 2.5)
    assert np.diff(idle.events.times) == pytest.approx(2e-4 / 2)


@pytest.mark.parametrize("name", ["events.csv", "events.npz", "run.mcap"])
def test_a_file_holds_the_circuits_events_and_says_that_they_are_simulated(cli, profile, name):
    path = profile.with_name(name)
    words = "--input", "sine:300:0.4:90", "--seconds", 0.033, "--tick", "1p"
    outcome = cli("simulate", "--profile", profile, *words, "-o", path)
    capture, times = station.load(path), iaf_times(Tones([[0.4, 300, 0]]), 0.033, 2e-4, 2)[:-1]
    assert outcome.status == 0 and f"{len(times)} simulated events" in outcome.out
    assert capture.simulated and capture.events.times == pytest.approx(times, abs=2e-12)


def test_a_files_columns_are_the_sources_and_its_length_is_the_runs(cli, profile, tmp_path):
    profile.write_text(f"[[channel]]\n{IAF}" * 2)
    rows = "".join(f"{n / 1000},0.5,-1\n" for n in range(200))
    (wave := tmp_path / "in.csv").write_text(f"time_s,a,b\n{rows}")
    path = tmp_path / "events.csv"
    for choice, rates in (((), [12_500, 5000]), (("--channel", "b"), [5000, 5000])):
        assert (
            cli("simulate", "--profile", profile, "--input", wave, *choice, "-o", path).status == 0
        )
        assert np.bincount(station.load(path).events.channel) / 0.2 == pytest.approx(
            rates, rel=0.01
        )


def test_faults_leave_gaps_in_the_file_and_a_warning(cli, profile):
    path, faults = profile.with_name("e.csv"), ("--fault", "overflow=0.1", "--outage", 0.05)
    outcome = cli("simulate", "--profile", profile, "--input", "dc:0", *faults, "-o", path)
    events = station.load(path).events
    assert "500 lost in 1 gap" in outcome.err
    assert events.times[events.gap_before] == pytest.approx([0.15], abs=2e-4)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--serve", "tcp"], 2, "either"),
        (["--fault", "fire=1"], 2, "flip"),
        (["--input", "missing.wav"], 1, "Cannot read"),
        (["--input", "square:1k"], 1, "unknown"),
        (["--channel", "2"], 1, "is a file"),
        (["--seconds", "0"], 1, "above zero"),
        (["--tick", "0"], 1, "tick"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, tmp_path, words, status, message):
    outcome = cli("simulate", *words, "-o", tmp_path / "events.csv")
    assert outcome.status == status and message in outcome.err
    assert not list(tmp_path.iterdir())


def test_the_input_is_not_overwritten(cli, tmp_path):
    (wave := tmp_path / "in.csv").write_text(text := "time_s,x\n0,0\n0.001,1\n")
    assert cli("simulate", "--input", wave, "-o", wave).status == 1
    assert wave.read_text() == text
