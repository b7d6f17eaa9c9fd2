"""Encoders on one supply, from ngspice's raw files, with no profile."""

import shutil

import pytest

import station
from tests import transistors, truth

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed"),
]


@pytest.mark.parametrize("name", transistors.CIRCUITS)
def test_the_common_mode_costs_nothing(name, cli, tmp_path):
    common_mode, first, then = transistors.CIRCUITS[name][1], tmp_path / "a.raw", tmp_path / "b.raw"
    other = truth.Tones.random(4000, 0.35, 6, seed=2)
    transistors.simulate(name, truth.Tones.random(4000, 0.5, 8, seed=1), 0.012, first)
    transistors.simulate(name, other, 0.006, then)
    words = "--channel v(out) --input-channel v(in) --bandwidth 4k -o"
    assert cli("calibrate", first, *words.split(), tmp_path / "board.toml").status == 0
    capture = station.load(first)
    known = capture.waveform("v(in)")
    about_zero = station.calibrate_from_input(
        capture.events_for(None, "v(out)"),
        None,
        (known.time, known.value - common_mode),
        bandwidth=4e3,
    )

    def snr_db(profile, level):
        events = station.load(then).events_for(profile, "v(out)")
        signal = station.reconstruct(events, profile, quiet=True).between(0.0015, 0.0045)
        return truth.snr_db(other(signal.time), signal.value - level)

    with_common_mode = snr_db(station.Profile.load(tmp_path / "board.toml"), common_mode)
    assert with_common_mode == pytest.approx(snr_db(about_zero.profile, 0.0), abs=2)
    assert with_common_mode > 70
