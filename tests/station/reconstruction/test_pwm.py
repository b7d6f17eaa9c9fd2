"""A comparator against a carrier, judged by the input and by a plain low-pass of its pin."""

from dataclasses import replace

import numpy as np
import pytest

import station
from tests.truth import Tones, pwm_edges, snr_db

BAND = 1300.0  # Hz
CARRIER = 1e4  # Hz
SECONDS = 0.05
STARTS = np.arange(501) / CARRIER
CARRIERS = ["sawtooth", "triangle"]


def profile(**keys):
    return station.Profile.from_dict(
        {"kind": "pwm", "low": -1, "high": 1, "bandwidth": BAND} | keys
    )


def tones(seed, peak=0.8):
    """They repeat with the record, so that the pin's Fourier series is an exact low-pass."""
    x = Tones.random(BAND, peak, seed=seed, top=0.92)
    x.rows[:, 1] = np.round(x.rows[:, 1] * SECONDS) / SECONDS
    return x


def decoded(times, signs, model=None):
    events = station.Events.from_times(times, signs)
    signal = station.reconstruct(events, model or profile(), quiet=True)
    return signal.between(0.2 * SECONDS, 0.8 * SECONDS)


def low_passed(times, signs, at):
    hertz = np.arange(1, int(BAND * SECONDS) + 1) / SECONDS
    lines = np.exp(-2j * np.pi * np.outer(hertz, times)) @ signs / (1j * np.pi * hertz * SECONDS)
    mean = 2 * np.sum(times[1::2] - times[::2]) / SECONDS - 1
    return mean + 2 * (np.exp(2j * np.pi * np.outer(at, hertz)) @ lines).real


@pytest.mark.parametrize("frequency", [4e3, CARRIER])
@pytest.mark.parametrize("carrier", CARRIERS)
def test_exact_edges_reach_the_engines_floor(carrier, frequency):
    x = tones(0)
    signal = decoded(*pwm_edges(x, np.arange(frequency * SECONDS + 1) / frequency, carrier))
    assert snr_db(x(signal.time), signal.value) > 140
    assert signal.valid.all()


@pytest.mark.parametrize("spoilt", ["jitter", "sampled"])
@pytest.mark.parametrize("carrier", CARRIERS)
def test_noisy_edges_are_as_good_as_the_low_passed_pin(carrier, spoilt):
    x, rng = tones(1), np.random.default_rng(1)
    times, signs = pwm_edges(x, STARTS, carrier)
    if spoilt == "jitter":
        times = times + rng.normal(0, 3e-8, len(times))
    else:
        times = np.round(times * 24e6) / 24e6
    signal = decoded(times, signs)
    true = x(signal.time)
    gain = snr_db(true, signal.value) - snr_db(true, low_passed(times, signs, signal.time))
    assert gain > (1 if (carrier, spoilt) == ("sawtooth", "jitter") else -0.3)
    assert (np.abs(signal.value - true) < 6 * signal.sigma).all()


@pytest.mark.parametrize("wander", ["drift", "spread spectrum", "jitter"])
def test_a_sawtooth_may_wander(wander):
    x, count = tones(2), np.arange(len(STARTS))
    periods = {
        "drift": 3 * np.sin(count / 100),
        "spread spectrum": 0.1 * np.sin(count / 3),
        "jitter": np.random.default_rng(2).normal(0, 1e-3, len(count)),
    }[wander]
    signal = decoded(*pwm_edges(x, STARTS + periods / CARRIER, "sawtooth"))
    assert snr_db(x(signal.time), signal.value) > 140


def test_an_inverted_pin_with_a_common_mode_is_the_same_with_low_and_high_swapped():
    x = tones(3)
    times, signs = pwm_edges(x, STARTS, "sawtooth")
    signal = decoded(times, -signs, profile(low=2650, high=650, carrier="Sawtooth"))
    assert snr_db(1000 * x(signal.time), signal.value - 1650) > 120


@pytest.mark.parametrize("carrier", CARRIERS)
def test_full_duty_is_overload_and_stays_beyond_the_carrier(carrier):
    x = Tones(np.array([[1.2, 60.0, 1.0]]))
    events = station.Events.from_times(*pwm_edges(x, STARTS, carrier))
    whole = station.reconstruct(events, profile(), quiet=True)
    assert set(whole.diagnosis.glitch_counts) == {"overload"}
    signal = whole.between(0.008, 0.042)
    true = x(signal.time)
    assert not signal.valid[np.abs(true) > 1.02].any()
    assert signal.valid[np.abs(true) < 0.95].all()
    assert np.abs(signal.value - true)[signal.valid].max() < 1e-3
    assert np.abs(signal.value - true).max() < 0.5


def test_bare_edges_lose_their_sign_with_a_missed_one():
    x = tones(4)
    times, _ = pwm_edges(x, STARTS, "triangle")
    signal = decoded(np.delete(times, 501), None)
    assert signal.valid[signal.time < 0.02].all()
    assert not signal.valid[signal.time > 0.026].any()


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("carrier", CARRIERS)
def test_it_is_calibrated_with_no_profile(carrier, inverted):
    x, time = tones(5), np.arange(0, SECONDS, 2e-5)
    times, signs = pwm_edges(x, STARTS, carrier)
    events = station.Events.from_times(np.round(times + 3e-6, 8), -signs if inverted else signs)
    result = station.calibrate_from_input(events, None, station.Waveform(time, 1.5 + x(time)))
    encoder = station.Profile.from_toml(result.profile.to_toml()).encoder
    assert (encoder.kind, encoder.carrier) == ("pwm", carrier)
    assert (encoder.low, encoder.high) == pytest.approx(
        (2.5, 0.5) if inverted else (0.5, 2.5), abs=1e-4
    )
    assert encoder.latency == pytest.approx(3e-6, rel=0.01)
    assert result.snr_after > 68


def test_a_table_of_duties_gives_both_ends():
    volts = np.linspace(-1, 2, 7)
    result = station.calibrate_from_table(volts, np.full(7, 2e4), profile(), duty=(2.5 - volts) / 4)
    assert (result.profile.encoder.low, result.profile.encoder.high) == pytest.approx((2.5, -1.5))


@pytest.mark.parametrize("carrier", CARRIERS)
def test_the_simulated_board_gives_the_comparators_edges(carrier):
    x = tones(6, peak=1.6)
    times, signs = pwm_edges(x, STARTS, carrier)
    events = station.encode(x, profile(carrier=carrier, frequency=CARRIER), seconds=SECONDS)
    inner = (times > 1.01e-3) & (times < 0.04899)
    inner_events = events.select((events.times > 1.01e-3) & (events.times < 0.04899))
    np.testing.assert_allclose(inner_events.times, times[inner], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(inner_events.polarity, signs[inner])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"carrier": "sine"}, "sawtooth or triangle"), ({"high": -1}, "both -1 V")],
)
def test_a_wrong_profile_is_refused(keys, message):
    with pytest.raises(station.InputError, match=message):
        profile(**keys)


def test_the_carrier_is_measured_on_the_edge_that_a_fast_input_does_not_move():
    starts = np.arange(2000) / 20e3
    duty = 0.5 + 0.3 * np.sin(2 * np.pi * 7.6e3 * starts)
    time = np.column_stack([starts, starts + duty / 20e3]).ravel()
    encoder = profile().encoder.suited_to(time, np.resize([1, -1], len(time)))
    assert encoder.frequency == pytest.approx(20e3, rel=1e-6)


def test_what_is_decoded_within_a_gap_is_not_said_to_leave_the_calibrated_range():
    with station.connect("sim://pwm?clock=virtual&tick=100n") as board:
        run = board.acquire(0.03)
    options = {"model": "plain", "bandwidth": 0.43 * run.profile.encoder.frequency}
    fitted = station.calibrate_from_input(run.events, run.profile, run.reference, **options).profile
    cuts = range(200, len(run.events), 200)
    ticks = run.events.ticks + 1_000_000 * (np.arange(len(run.events)) // 200)
    events = replace(run.events, ticks=ticks, gaps=tuple(station.Gap(cut, None) for cut in cuts))
    warnings = station.reconstruct(events, fitted, quiet=True).diagnosis.warnings
    assert any("were lost" in x for x in warnings) and not any(
        "calibrated range" in x for x in warnings
    )
