import json

import numpy as np
import pytest
from matplotlib.image import imread

import station
from tests import circuits, truth
from tests.circuits import BUILT


def save(path, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.15g", ",", header=",".join(columns), comments="")
    return path


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = circuits.waveform()
    save("events.csv", time_s=circuits.exact("iaf")[0])
    save("input.csv", time_s=known.time, volts=known.value)
    circuits.nominal("iaf").save("nominal.toml")
    return tmp_path


def test_a_file_and_its_input_give_a_profile_a_table_and_a_report(cli, folder):
    words = "--profile nominal.toml --input input.csv -o board.toml --report r.png"
    outcome = cli("calibrate", "events.csv", *words.split())
    assert (outcome.status, outcome.err) == (0, "")
    calibrated = station.Profile.load("board.toml")
    assert calibrated.encoder.parameters == pytest.approx(BUILT["iaf"], rel=1e-3)
    assert set(calibrated.uncertainties[0]) == set(BUILT["iaf"])
    assert calibrated.calibration["method"] == "input"
    assert "threshold    420 mV·s" in outcome.out
    # The table's column of new values has ink in it.
    page = imread("r.png")[..., 0]
    height, width = page.shape
    assert page[height // 20 : height // 8, width // 4 : width // 3].min() < 0.3


def test_a_recordings_reference_is_its_input_and_another_board_is_warned_of(cli, folder):
    board = "sim://asdm?clock=virtual&mismatch=0.1&seed="
    for seed in "12":
        assert cli("acquire", board + seed, "--seconds", 0.05, "-o", f"{seed}.mcap").status == 0
    assert "simulated data" in cli("calibrate", "1.mcap", "-o", "one.toml").out
    same, other = (
        cli("reconstruct", f"{n}.mcap", "--profile", "one.toml", "-o", f"{n}.npz") for n in "12"
    )
    assert "#1" not in same.err
    assert "#1" in other.err and "#2" in other.err


def test_a_board_keeps_its_measurements_and_they_give_the_same_fit(cli, folder):
    board = "sim://bipolar?clock=virtual&mismatch=0.1"
    words = "--generator sim:// --seconds 20m --limit 500m -o a.toml --report a.svg"
    assert "a-measurements" in cli("calibrate", board, *words.split()).out
    assert cli("calibrate", "a-measurements", "-o", "b.toml").status == 0
    assert station.Profile.load("a.toml").channels == station.Profile.load("b.toml").channels


def test_one_oscilloscope_file_is_enough(cli, folder):
    times, signs = circuits.exact("asdm")
    time = np.arange(2, 100, 1e-3)
    steps = np.column_stack([times - 0.0015, times + 0.0015]).ravel()
    pin = np.interp(time, steps, np.column_stack([-signs, signs]).ravel())
    save("scope.csv", time_s=time, CH1=circuits.X(time), CH2=1.65 + 1.65 * pin)
    circuits.nominal("asdm").save("nominal.toml")
    words = "--profile nominal.toml --channel CH2 --input-channel CH1 -o board.toml"
    assert cli("calibrate", "scope.csv", *words.split()).status == 0
    calibrated = station.Profile.load("board.toml").encoder
    assert calibrated.threshold == pytest.approx(BUILT["asdm"]["threshold"], rel=1e-3)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("events.csv --profile nominal.toml", 1, "does not hold the encoder's input"),
        ("events.csv --blind", 1, "no nominal profile"),
        ("events.csv --profile nominal.toml --dc", 1, "input_v"),
        ("events.csv --profile nominal.toml --blind --report r.txt", 1, "r.txt"),
        ("events.csv --profile nominal.toml --blind --dc", 2, "does not go with"),
        ("events.csv --profile nominal.toml --limit 1", 2, "only with --generator"),
        ("sim://iaf", 2, "needs --generator"),
        ("sim://iaf --generator sim:// --limit 0", 1, "leaves no room"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, folder, words, status, message):
    before = set(folder.iterdir())
    outcome = cli("calibrate", *words.split(), "-o", "board.toml")
    assert (outcome.status, set(folder.iterdir())) == (status, before)
    assert message in outcome.err


def spice_snr(cli, shared_data, name, *options, fitted=False):
    """Calibrate on a circuit's one record and reconstruct its other. No options, no calibration."""
    stem = shared_data / "circuits" / name
    nominal = f"{stem}-nominal.toml"
    if options:
        assert (
            cli(
                "calibrate", f"{stem}-cal.csv", "--profile", nominal, *options, "-o", "p.toml"
            ).status
            == 0
        )
    profile = station.Profile.load("p.toml" if options else nominal)
    events = station.load(f"{stem}-test.csv").events_for(profile)
    signal = station.reconstruct(events, profile, rate=48_000, quiet=True)
    signal = signal[len(signal) // 10 : -len(signal) // 10]
    tones = json.loads(stem.with_name(f"{name}-test.json").read_text())["tones"]
    x, basis = truth.Tones(np.array(tones))(signal.time), np.vander(signal.value, 2)
    return truth.snr_db(x, basis @ np.linalg.lstsq(basis, x)[0] if fitted else signal.value)


@pytest.mark.parametrize(("name", "min_db"), [("asdm", 65.7), ("lif", 60.4)])
def test_op_amp_circuits_from_a_known_input(cli, folder, shared_data, name, min_db):
    known = shared_data / f"circuits/{name}-cal-input.csv"
    assert spice_snr(cli, shared_data, name, "--input", known) > min_db


def test_op_amp_circuits_blind(cli, folder, shared_data):
    assert spice_snr(cli, shared_data, "lif", "--blind", fitted=True) > 55
    for fitted in (False, True):
        before = spice_snr(cli, shared_data, "asdm", fitted=fitted)
        assert spice_snr(cli, shared_data, "asdm", "--blind", fitted=fitted) >= before


def test_a_real_neuron_is_only_roughly_a_leaky_integrator(cli, folder, shared_data):
    with np.load(shared_data / "captures/neuron/abf_fast_spiking_steps.npz") as saved:
        current, spikes = saved["current_A"][:, 8000], saved["spike_times_s"]
        during = saved["spike_sweep"][(spikes > 0.1468) & (spikes < 0.6468)]
    save("neuron.csv", input_v=current, rate_hz=np.bincount(during, minlength=17) / 0.5)
    station.Profile.from_dict({"kind": "iaf", "threshold": 3e-12, "bias": 0}).save("nominal.toml")
    outcome = cli("calibrate", "neuron.csv", "--dc", "--profile", "nominal.toml", "-o", "p.toml")
    assert outcome.status == 0
    assert "differ from those of a leaky integrator by 1.4 Hz rms" in outcome.out
    assert "fits this table badly" in outcome.err
    assert 2e-3 < station.Profile.load("p.toml").encoder.refractory < 6e-3
