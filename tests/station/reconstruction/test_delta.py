"""A delta modulator with unequal steps and a dead time, whose level is unknown and wanders."""

from functools import cache

import numpy as np
import pytest

import station
from tests.truth import Tones, delta_events, snr_db

BAND = 1300.0  # Hz
SECONDS = 0.04
CIRCUIT = {"step_up": 0.02, "step_down": 0.0206, "refractory": 2e-6}


def profile(**keys):
    return station.Profile.from_dict({"kind": "delta", "bandwidth": BAND} | CIRCUIT | keys)


@cache
def record(seed):
    x = Tones.random(BAND, 0.8, seed=seed)
    return x, *delta_events(x, SECONDS, **CIRCUIT)


def stamped(times, signs):
    return station.Events.from_times(np.round(times, 8), signs)


def decoded(x, events, model):
    """Return the middle of the result, and its error if the level at the start is known."""
    signal = station.reconstruct(events, model, quiet=True).between(0.1 * SECONDS, 0.9 * SECONDS)
    return signal, signal.value - model.encoder.input_centre - (x(signal.time) - x(0.0))


@pytest.mark.parametrize("sign", [pytest.param(1, marks=pytest.mark.slow), -1])
def test_it_is_calibrated_with_no_profile_and_decodes_another_input(sign):
    (x, times, signs), time = record(0), np.arange(0, SECONDS, 1e-5)
    known = station.Waveform(time, 1.65 + x(time))
    result = station.calibrate_from_input(stamped(times, sign * signs), None, known)
    calibrated = station.Profile.from_toml(result.profile.to_toml())
    steps = (0.02, 0.0206)[::sign]
    assert (calibrated.encoder.step_up, calibrated.encoder.step_down) == pytest.approx(
        steps, rel=1e-5
    )
    assert calibrated.encoder.refractory == pytest.approx(2e-6, rel=1e-4)

    other, times, signs = record(1)
    signal, error = decoded(other, stamped(times, sign * signs), calibrated)
    assert signal.valid.all()
    assert (np.abs(error) < 5 * signal.sigma).all()
    error -= np.polynomial.Polynomial.fit(signal.time, error, 1)(signal.time)
    assert snr_db(other(signal.time), other(signal.time) + error) > 90


def test_the_result_says_that_the_level_is_unknown():
    with pytest.warns(station.StationWarning, match="the level is unknown"):
        station.reconstruct(stamped(*record(1)[1:]), profile())


def test_exact_times_give_more_than_110_db():
    x, times, signs = record(1)
    signal, error = decoded(x, station.Events.from_times(times, signs), profile())
    assert 20 * np.log10(x(signal.time).std() / error.std()) > 110


@pytest.mark.parametrize("fault", ["missed", "stray", "doubled"])
def test_a_missed_or_stray_spike_on_a_slope_is_mended(fault):
    x, times, signs = record(1)
    at = 400 + int(np.diff(times)[400:1000].argmin())
    if fault == "missed":
        times, signs = np.delete(times, at), np.delete(signs, at)
    elif fault == "doubled":
        times, signs = np.insert(times, at, times[at]), np.insert(signs, at, signs[at])
    else:
        times = np.insert(times, at, times[at - 1 : at + 1].mean())
        signs = np.insert(signs, at, -signs[at])
    signal, error = decoded(x, stamped(times, signs), profile())
    assert np.abs(error).max() < 0.02 * CIRCUIT["step_up"]
    assert signal.valid.all()


def test_an_outage_that_nobody_reported_raises_the_error_bar():
    x, times, signs = record(1)
    kept = (times < 0.02) | (times > 0.0223)
    signal, error = decoded(x, stamped(times[kept], signs[kept]), profile())
    assert np.abs(error[-20:]).min() > CIRCUIT["step_up"]
    assert (np.abs(error) < 5 * signal.sigma)[signal.valid].all()
    assert signal.valid[signal.time < 0.018].all()


@pytest.mark.parametrize("at", range(500, 1500, 125))
def test_a_short_loss_that_looks_like_a_silence_raises_the_error_bar(at):
    x, times, signs = record(1)
    lost = np.arange(at, at + 10)
    signal, error = decoded(x, stamped(np.delete(times, lost), np.delete(signs, lost)), profile())
    assert (np.abs(error) < 5 * signal.sigma + 1e-4)[signal.valid].all()
    assert (signal.sigma[signal.time < times[at] - 0.003] < CIRCUIT["step_up"] / 2).all()


@pytest.mark.parametrize(
    "keys", [{"refractory": 0.0, "step_down": 0.02}, {"refractory": 0.0}, {"refractory": 3e-6}]
)
def test_a_wrong_dead_time_shows_in_the_error_bar_and_hides_no_mismatch(keys):
    x, times, signs = record(1)
    signal, error = decoded(x, stamped(times, signs), profile(**keys))
    assert 0.3 < np.abs(error / signal.sigma).max() < 4


def test_two_channels_are_one_encoder_in_python_too():
    (x, times, signs), time = record(0), np.arange(0, SECONDS, 1e-5)
    pins = station.Events.from_times(np.round(times, 8), channel=1 * (signs < 0))
    calibrated = station.calibrate_from_input(pins, None, (time, x(time))).profile
    steps = calibrated.encoder.step_up, calibrated.encoder.step_down
    assert steps == pytest.approx((0.02, 0.0206), rel=1e-4)
    with pytest.raises(station.InputError, match="If UP and DOWN are two channels"):
        station.reconstruct(pins, calibrated)


@pytest.mark.parametrize("names", [("UP", "DOWN"), ("0", "1")])
def test_two_pins_that_were_not_named_get_the_remedy(tmp_path, names):
    rows = (f"{time:.8f},{names[int(sign < 0)]}" for time, sign in zip(*record(1)[1:], strict=True))
    (tmp_path / "pins.csv").write_text("\n".join(["time_s,channel", *rows]))
    with pytest.raises(station.InputError, match="name both, with UP first"):
        station.load(tmp_path / "pins.csv").events_for(profile())


def test_a_mismatch_that_the_profile_lacks_shows_in_the_error_bar():
    x, times, signs = record(1)
    signal, error = decoded(x, stamped(times, signs), profile(step_down=0.02))
    assert 0.5 < abs(error[-1]) / signal.sigma[-1] < 2


def test_noise_of_the_steps_adds_up_and_jitter_does_not():
    def sigma_and_error(options):
        with station.connect(f"sim://delta?clock=virtual&input=sine:900:0.5&{options}") as board:
            run = board.acquire(0.03)
        signal = station.reconstruct(run.events, run.profile, quiet=True).between(0.004, 0.026)
        return signal.sigma, signal.value - 0.5 * np.sin(2 * np.pi * 900 * signal.time)

    sigma, error = sigma_and_error("threshold_noise=0.01")
    walk = 0.01 * 0.02 * np.sqrt(0.026 * 900 * 2 / 0.02)
    assert sigma[-1] == pytest.approx(walk, rel=0.3)
    assert (np.abs(error) < 5 * sigma).all()
    sigma, error = sigma_and_error("jitter=50n")
    assert sigma[-1] < walk / 2
    assert (np.abs(error) < 5 * sigma).all()


def test_the_simulated_board_gives_the_circuits_spikes():
    x, times, signs = record(1)
    events = station.encode(x, profile(), seconds=SECONDS)
    np.testing.assert_allclose(events.times, times[: len(events)], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(events.polarity, signs[times < SECONDS])


def test_two_pins_of_a_sampled_trace_are_its_spikes(cli, tmp_path):
    x, times, signs = record(1)
    time = np.arange(0, 0.02, 2e-7)
    since = [
        time - np.append(-1, pulses)[pulses.searchsorted(time)]
        for pulses in (times[signs > 0], times[signs < 0])
    ]
    np.savez(
        tmp_path / "pins.npz", time=time, up=3.3 * (since[0] < 1e-6), down=3.3 * (since[1] < 1e-6)
    )
    profile(input_centre=float(x(0.0))).save(tmp_path / "delta.toml")
    files = tmp_path / "pins.npz", "--profile", tmp_path / "delta.toml", "-o", tmp_path / "x.npz"
    result = cli("reconstruct", *files, "--channel", "up,down")
    assert result.status == 0, result.err
    signal = station.load(tmp_path / "x.npz").waveform().between(0.003, 0.017)
    assert snr_db(x(signal.time), signal.value) > 60


@pytest.mark.slow
def test_two_pins_are_one_encoder_with_no_profile(cli, tmp_path):
    (x, times, signs), time = record(0), np.arange(0, SECONDS, 1e-5)
    station.Events.from_times(np.round(times, 8), channel=1 * (signs < 0)).save(
        tmp_path / "pins.csv"
    )
    station.Waveform(time, x(time)).save(tmp_path / "x.csv")
    words = "--input", tmp_path / "x.csv", "-o", tmp_path / "found.toml"
    result = cli("calibrate", tmp_path / "pins.csv", *words)
    assert result.status == 0, result.err
    calibrated = station.Profile.load(tmp_path / "found.toml").encoder
    assert (calibrated.step_up, calibrated.step_down) == pytest.approx((0.02, 0.0206), rel=1e-4)


@pytest.mark.slow
def test_a_generator_calibrates_it_on_tones_alone():
    with station.connect("sim://delta?clock=virtual&mismatch=0.03&tick=10n") as board:
        true = board.board.bench.true.encoder
        calibrated = station.calibrate_with_generator(board, "sim://").profile.encoder
    assert calibrated.parameters == pytest.approx(true.parameters, rel=1e-4)
