"""``band=(low, high)`` on endless tones, whose events come from closed forms."""

import re

import numpy as np
import pytest

import station
from tests import truth

BAND = (39e3, 41e3)
RATE = 4 * 40e3 / 27


def tones(band=BAND, seed=0, peak=0.6, more=()):
    rng = np.random.default_rng(seed)
    rows = [np.full(8, peak / 8), rng.uniform(*band, 8), rng.uniform(0, 7, 8)]
    return truth.Tones(np.vstack([np.transpose(rows), *more]))


def encode_iaf(x, rate=RATE, count=600, jitter=0.0, **keys):
    """The times of an integrate-and-fire circuit with a bias of one, and its profile."""
    leak, busy = keys.get("leak", 0.0), 1 / rate - keys.get("refractory", 0.0)
    keys |= {"threshold": -np.expm1(-leak * busy) / leak if leak else busy, "bias": 1}
    times = truth.iaf_times(x, count / rate, **keys)
    times += np.random.default_rng(0).normal(0, jitter, len(times))
    return times, station.Profile.from_dict(keys | {"kind": "iaf"})


def inner(signal):
    return signal[len(signal) // 8 : -len(signal) // 8]


def snr(x, signal):
    return truth.snr_db(x(inner(signal).time), inner(signal).value)


def errors_in_sigmas(x, signal):
    return (inner(signal).value - x(inner(signal).time)) / inner(signal).sigma


@pytest.mark.parametrize(
    ("band", "rate", "keys"),
    [
        (BAND, RATE, {}),
        (BAND, 4 * 40e3 / 17, {"leak": 2000.0, "refractory": 7e-6}),
        ((454e3, 456e3), 4 * 455e3 / 301, {"leak": 500.0}),
        ((20.0, 100.0), 400.0, {}),
    ],
)
def test_exact_times_give_120_db(band, rate, keys):
    x = tones(band)
    signal = station.reconstruct(*encode_iaf(x, rate, **keys), band=band)
    assert snr(x, signal) > 120 and inner(signal).valid.all()
    assert (signal.diagnosis.model, signal.diagnosis.band) == ("band-pass", band)
    assert np.diff(signal.time[:2]) == pytest.approx(1 / (4 * band[1]))


def test_a_wide_band_whose_mirror_image_is_near_is_valid():
    x = tones((50.0, 1000.0))
    signal = station.reconstruct(*encode_iaf(x, 20e3, 2000, jitter=1e-8), band=(30, 1000))
    assert snr(x, signal) > 65 and inner(signal).valid.all()


def test_an_asdm_and_a_bipolar_board():
    x = tones()
    keys = {"threshold": 1 / RATE / 2, "bias": 1.0, "leak": 300.0, "delay": 1e-6}
    events = station.Events.from_times(*truth.asdm_edges(x, 0.08, **keys))
    profile = station.Profile.from_dict(keys | {"kind": "asdm"})
    assert snr(x, station.reconstruct(events, profile, band=BAND)) > 120
    keys = {"threshold": 6e-7, "threshold_low": 7e-7, "offset": 0.01, "refractory": 1e-6}
    events = station.Events.from_times(*truth.bipolar_events(x, 0.02, **keys))
    profile = station.Profile.from_dict(keys | {"kind": "bipolar"})
    assert snr(x, station.reconstruct(events, profile, band=BAND, quiet=True)) > 120


def test_a_second_order_asdm_whose_samples_span_many_cycles():
    circuit = {"kind": "asdm2", "threshold": 1 / RATE / 2, "bias": 1, "tau": 1e-3}
    profile = station.Profile.from_dict(circuit | {"bandwidth": 41e3})
    events = station.encode(x := tones(), profile, seconds=0.05)
    assert snr(x, station.reconstruct(events, profile, band=BAND, quiet=True)) > 70


def test_a_missed_edge_of_a_bare_list_does_not_turn_the_sign():
    x, keys = tones(), {"threshold": 1 / RATE / 2, "bias": 1.0}
    edges = np.delete(truth.asdm_edges(x, 0.1, **keys)[0], 300)
    profile = station.Profile.from_dict(keys | {"kind": "asdm"})
    signal = station.reconstruct(edges, profile, band=BAND, quiet=True)
    assert snr(x, signal) > 100 and inner(signal).valid.mean() > 0.95


@pytest.mark.parametrize("jitter", [1e-10, 1e-8])
def test_the_noise_is_found_and_sigma_is_the_error(jitter):
    x = tones()
    signal = station.reconstruct(*encode_iaf(x, jitter=jitter), band=BAND)
    # The primitive is known to the jitter at each event, and the band takes its share of that.
    least = 2 * np.pi * 40e3 * jitter * np.sqrt(4000 / RATE)
    assert np.std(inner(signal).value - x(inner(signal).time)) < 1.25 * least
    assert 0.5 < np.std(errors_in_sigmas(x, signal)) < 1.5


@pytest.mark.parametrize("odd", [33, 35, 37])
def test_jitter_at_a_density_near_one_does_not_pass_for_drift(odd):
    x = tones()
    signal = station.reconstruct(*encode_iaf(x, 160e3 / odd, jitter=1e-8), band=BAND, quiet=True)
    assert snr(x, signal) > 30 and np.std(errors_in_sigmas(x, signal)) < 1.5


@pytest.mark.parametrize(("slow", "least"), [([0.02, 1e-6, 0.0], 120), ([0.02, 50.0, 1.0], 55)])
def test_a_wrong_bias_and_hum_are_left_out(slow, least):
    signal = station.reconstruct(*encode_iaf(tones(more=[slow])), band=BAND, quiet=True)
    assert snr(tones(), signal) > least
    assert np.abs(errors_in_sigmas(tones(), signal)).max() < 8


@pytest.mark.parametrize(("volts", "hertz"), [(0.1, 41.25e3), (0.05, 34e3), (0.002, 1500.0)])
def test_power_outside_the_band_shows_in_sigma_and_is_named(volts, hertz):
    """The last two fold right into the band."""
    times, profile = encode_iaf(tones(more=[[volts, hertz, 0.0]]), jitter=1e-10)
    signal = station.reconstruct(times, profile, band=BAND, quiet=True)
    assert np.abs(errors_in_sigmas(tones(), signal)).max() < 8
    assert any("outside the band" in warning for warning in signal.diagnosis.warnings)


@pytest.mark.parametrize("rate", [40e3 / 7, 80e3 / 13, 3500.0])
def test_a_poor_pair_is_not_valid_and_the_rate_that_is_named_works(rate):
    x = tones(peak=0.2)
    poor = station.reconstruct(*encode_iaf(x, rate, jitter=3e-9), band=BAND, quiet=True)
    named = re.search(r"for ([\d,]+) events a second", " ".join(poor.diagnosis.warnings))[1]
    good = station.reconstruct(
        *encode_iaf(x, float(named.replace(",", "")), jitter=3e-9), band=BAND
    )
    assert poor.valid.mean() < 0.05 and inner(good).valid.all() and snr(x, good) > 35
    assert np.median(poor.sigma) > 10 * np.median(good.sigma)


def test_a_stray_event_is_removed_and_a_missed_one_is_marked():
    x = tones()
    times, profile = encode_iaf(x, 4 * 40e3 / 17)
    faulty = np.sort(np.append(np.delete(times, 400), times[200:202].mean()))
    signal = station.reconstruct(faulty, profile, band=BAND, quiet=True)
    glitches_seen = [(glitch.cause, glitch.mended) for glitch in signal.diagnosis.glitches]
    assert glitches_seen == [("stray", True), ("missed", False)]
    assert not signal.between(times[399], times[401]).valid[1:].any()
    assert snr(x, signal) > 110 and inner(signal).valid.mean() > 0.98


def test_two_channels_that_are_each_too_slow_decode_together():
    x = tones()
    (first, first_profile), (second, second_profile) = (
        encode_iaf(x, 2900, 300),
        encode_iaf(x, 3300, 340),
    )
    numbers = np.repeat([0, 1], [len(first), len(second)])
    events = station.Events.from_times(np.append(first, second), channel=numbers)
    profile = station.Profile(
        (first_profile.encoder, second_profile.encoder), mixing=((1.0,), (1.0,))
    )
    assert snr(x, station.reconstruct(events, profile, band=BAND, quiet=True)) > 100


def test_a_curve_a_pole_and_a_capacitor_are_undone():
    terms = "curve2=0.003&input_tau=2e-6&input_corner=5e3&slope1=1e-7"
    address = f"sim://iaf?threshold={1 / RATE}&bias=1&leak=0&{terms}&input=sine:39.6k:0.5"
    with station.connect(f"{address}&tick=1p&clock=virtual") as board:
        run = board.acquire(seconds=0.08)
    signal = station.reconstruct(run.events, run.profile, band=BAND, quiet=True)
    assert snr(lambda t: 0.5 * np.sin(2 * np.pi * 39.6e3 * t), signal) > 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (41e3, 39e3)}, "lowest frequency and a higher one"),
        ({"band": "39k:41k"}, "lowest frequency and a higher one"),
        ({"band": BAND, "bandwidth": "auto"}, "Both a band and a bandwidth"),
        ({"band": BAND, "model": "smooth"}, "Both a band and the smooth model"),
        ({"band": BAND, "method": "pocs"}, "no other method than auto"),
        ({"model": "smoth"}, "smooth"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(station.InputError, match=message):
        station.reconstruct(*encode_iaf(tones(), count=20), **options)


@pytest.mark.parametrize("low", [0, 10])
def test_a_band_from_zero_or_nearly_is_a_bandwidth(low):
    times, profile = encode_iaf(truth.Tones.random(1000), count=200)
    given = station.reconstruct(times, profile, band=(low, 1000))
    plain = station.reconstruct(times, profile, bandwidth=1000)
    np.testing.assert_array_equal(given.value, plain.value)
