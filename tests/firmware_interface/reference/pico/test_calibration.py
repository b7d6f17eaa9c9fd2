"""One emulated Pico, a resistor and a capacitor as the whole bench."""

import numpy as np
import pytest

import station
from tests.firmware_interface.reference.pico.bench import emulated
from tests.truth import Tones, snr_db

pytestmark = pytest.mark.slow

# Every part is 20 % off those of sim://asdm and sim://iaf. The signal ground is near mid-rail.
CIRCUITS = {
    "asdm": {"kind": "asdm", "threshold": 3.6e-5, "bias": 1.6, "ground": 1.6},
    "iaf": {"kind": "iaf", "threshold": 4.8e-5, "bias": 2.4, "leak": 1200, "ground": 1.7},
}
ADC = {"gain": 1.015, "lag": 1400}


@pytest.mark.parametrize("kind", CIRCUITS)
def test_with_no_profile_and_no_instrument_another_input_comes_back_at_50_db(
    cli, image, tmp_path, kind
):
    circuit, path = CIRCUITS[kind], tmp_path / "board.toml"
    with emulated(image, circuit=circuit, rc=1.2 * 33e-6, **ADC) as pico:
        outcome = cli("calibrate", pico.port, "--generator", "board", "-o", path)
        assert (outcome.status, outcome.err) == (0, "")
        assert not pico.drives_stimulus()
    profile = station.Profile.load(path)
    assert profile.encoder.kind == kind and profile.bandwidth > 2500

    tones = Tones.random(2500, peak=0.8, seed=3)
    signal = {"level": 1.65, "tones": tones.rows.tolist()}
    with emulated(image, circuit=circuit, input=signal, **ADC) as pico:
        assert cli("acquire", pico.port, "--seconds", 0.06, "-o", tmp_path / "run.mcap").status == 0
    result = station.reconstruct(station.load(tmp_path / "run.mcap").events_for(profile), profile)
    result = result.between(0.005, 0.055)
    truth = tones(result.time)
    gain, offset = np.polyfit(truth, result.value, 1)
    assert (
        snr_db(truth, (result.value - offset) / gain) > 50
    )  # their level is not counted as signal
    assert (gain, offset) == pytest.approx((ADC["gain"], ADC["gain"] * 1.65), abs=0.005)
