import math

import numpy as np
import pytest
from pytest import approx

from station import Events, InputError, Waveform, metrics
from station.metrics import fit_sine, measure_tone, snr_db, spectrum
from station.metrics.spectra import power_in_band
from tests.truth import Tones

RATE = 48_000


def sampled(rows, size=8192, noise=0.0, offset=0.0, start=0.0):
    time = np.arange(size) / RATE
    value = Tones(np.array(rows))(time) + np.random.default_rng(1).normal(offset, noise, size)
    return Waveform(start + time, value)


def test_snr_counts_a_wrong_gain_as_error():
    truth = np.sin(np.arange(100))
    assert snr_db(truth, 1.01 * truth) == approx(40)
    assert snr_db(truth, truth) == math.inf
    with pytest.raises(InputError, match="same times"):
        snr_db(truth, truth[:, None])


@pytest.mark.parametrize("periods", [1.3, 2.5, 100, 100.5, 317.77, 4000.3])
@pytest.mark.parametrize("amplitude", [1e-9, 5.0])
def test_a_sine_is_found_wherever_it_lies_between_bins(periods, amplitude):
    frequency = periods * RATE / 8192
    signal = sampled([[amplitude, frequency, 2.0]], offset=3 * amplitude)
    sine = fit_sine(signal)
    assert (sine.frequency, sine.amplitude / amplitude) == approx((frequency, 1), rel=1e-9)
    assert sine.offset / amplitude == approx(3)
    assert np.abs(sine.at(signal.time) - signal.value).max() < 1e-9 * amplitude


def test_a_sine_is_fitted_at_uneven_times():
    time = np.sort(np.random.default_rng(0).uniform(0, 1, 2000))
    sine = fit_sine(Waveform(time, 0.3 * np.sin(2 * np.pi * 41.3 * time)))
    assert (sine.frequency, sine.amplitude) == approx((41.3, 0.3))


def test_a_frequency_above_half_the_rate_is_quoted_as_it_was_given():
    with pytest.raises(InputError, match="near 30 kHz, above half the sample rate"):
        fit_sine(sampled([[1, 440, 0]]), 30_000)


def test_a_named_frequency_picks_the_weaker_tone_despite_a_clock_error():
    sine = fit_sine(sampled([[1, 440, 0], [0.1, 5025, 1]]), 5000)
    assert (sine.frequency, sine.amplitude) == approx((5025, 0.1), rel=0.01)


@pytest.mark.parametrize("frequency", [997.0, 1500.0, 1502.93])
@pytest.mark.parametrize("noise", [1e-3, 1e-8])
def test_each_figure_matches_a_known_mixture(frequency, noise):
    rows = [[0.5, frequency, 1], [0.003, 2 * frequency, 2], [0.004, 3 * frequency, 3]]
    figures = measure_tone(sampled(rows, noise=noise, offset=0.2))
    sinad = 10 * math.log10(0.125 / (0.005**2 / 2 + noise**2))
    assert figures.sinad_db == approx(sinad, abs=0.1)
    assert figures.enob == approx((sinad - 1.76) / 6.02, abs=0.02)
    assert figures.snr_db == approx(10 * math.log10(0.125 / noise**2), abs=0.15)
    assert figures.thd_db == approx(-40, abs=0.1)
    assert figures.sfdr_db == approx(20 * math.log10(0.5 / 0.004), abs=0.1)


def test_a_spur_that_is_no_harmonic_sets_sfdr_but_not_thd():
    figures = measure_tone(sampled([[1, 1001.3, 0], [1e-4, 3456.7, 1], [1e-5, 2002.6, 0]]))
    assert figures.sfdr_db == approx(80, abs=0.1)
    assert figures.snr_db == approx(80, abs=0.1)
    assert figures.thd_db == approx(-100, abs=0.3)


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_an_ideal_converter_has_its_own_number_of_bits(bits):
    clean, step = sampled([[0.5, 1234.567, 0]], size=40_000), 2 / 2**bits
    rounded = Waveform(clean.time, np.round(clean.value / step) * step)
    assert measure_tone(rounded, full_scale=1).enob == approx(bits, abs=0.05)
    assert measure_tone(rounded).enob == approx(bits - 1, abs=0.05)


def test_only_the_band_counts_when_one_is_given():
    signal = sampled([[1, 2500.1, 0], [0.1, 7500.3, 0]], size=1 << 16, noise=1e-3)
    figures = measure_tone(signal, bandwidth=4800)
    assert figures.sinad_db == approx(10 * math.log10(0.5 / (1e-6 / 5)), abs=0.3)
    assert math.isnan(figures.thd_db)


def test_a_harmonic_folded_by_the_sampling_is_distortion():
    figures = measure_tone(sampled([[1, 10_007, 0], [0.01, 30_021, 1]], noise=1e-6))
    assert figures.thd_db == approx(-40, abs=0.01)


def test_harmonics_that_fold_onto_the_tone_do_not_spoil_it():
    figures = measure_tone(sampled([[1, RATE / 4, 0.3]], noise=1e-4))
    assert figures.sinad_db == approx(10 * math.log10(0.5e8), abs=0.2)


def test_the_twelfth_hour_measures_like_the_first():
    figures = measure_tone(sampled([[1, 997, 0]], noise=1e-5, start=43_200))
    assert figures.sinad_db == approx(10 * math.log10(0.5e10), abs=0.2)


def test_stretches_that_are_not_valid_are_left_out():
    signal = sampled([[1, 997, 0]], noise=1e-4)
    signal.value[1000:1100], signal.valid[1000:1100] = 9, False
    signal.value[8000] = np.nan
    assert measure_tone(signal).sinad_db == approx(10 * math.log10(0.5e8), abs=0.2)


def test_the_spectrum_shows_peak_amplitudes_and_little_leakage():
    lines = spectrum(sampled([[0.5, 1234.5, 0]], offset=2))
    assert lines.amplitude.max() == approx(0.5, rel=0.006)
    assert lines.frequency[lines.amplitude.argmax()] == approx(1234.5, abs=1)
    assert lines.amplitude[np.abs(lines.frequency - 1234.5) > 50].max() < 1e-7


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (Waveform([], []), "0 valid samples"),
        (Waveform(np.arange(99), np.ones(99)), "constant"),
        (Waveform(np.zeros(99), np.arange(99)), "do not increase"),
        (Waveform(np.arange(99), np.ones((99, 2))), "2 signals"),
        (Waveform(np.arange(99) ** 2, np.sin(np.arange(99))), "unevenly"),
        (sampled([[1, 7, 0]]), "1.2 periods"),
    ],
)
def test_what_cannot_be_measured_is_refused(signal, cause):
    with pytest.raises(InputError, match=cause):
        measure_tone(signal)


TIME = np.arange(8192) / 48e3


def sine(frequency, peak=1.0):
    return peak * np.sin(2 * np.pi * frequency * TIME + frequency)


def test_a_common_mode_counts_as_signal_only_if_asked():
    truth = 10 + sine(1500)
    assert snr_db(truth, truth + 0.01) == approx(10 * math.log10(100.5 / 1e-4), abs=0.01)
    assert snr_db(truth, truth + 0.01, count_dc=False) == approx(36.99, abs=0.01)


@pytest.mark.parametrize("place", [0.01, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("above_the_band", [0, 0.01, 0.9])
def test_an_error_counts_the_same_wherever_it_lies(place, above_the_band):
    burst = sine(2500, 0.05) * np.exp(-(((TIME - place * TIME[-1]) / 5e-4) ** 2))
    signal = sine(997.3) + burst + sine(15e3, above_the_band)
    true = 10 * math.log10(0.5 / np.mean(burst**2))
    assert measure_tone((TIME, signal), bandwidth=4000).sinad_db == approx(true, abs=0.2)


@pytest.mark.parametrize("carrier", [sine(9000.7, 3), np.sign(sine(6000))])
def test_a_carrier_above_the_band_leaks_into_no_fitted_line(carrier):
    signal = sine(997.3) + sine(2 * 997.3, 1e-4) + sine(2500, 1e-5) + carrier
    result = measure_tone((TIME, signal), bandwidth=4000)
    assert (result.thd_db, result.snr_db) == approx((-80, 100), abs=0.1)
    x = sine(997, 0.5) + sine(1213, 0.5)
    pair = metrics.measure_two_tone((TIME, x + 2e-4 * x**2 + carrier), bandwidth=4000)
    assert pair.imd2_db == approx(-80, abs=0.1) and pair.imd3_db < -120


def test_shaped_noise_above_the_band_does_not_leak_into_it():
    white = np.random.default_rng(1).normal(0, 1e-3, 2**17 + 3)
    angles = np.linspace(0, np.pi / 24, 10_001)
    noise = 1e-6 * np.mean((2 * np.sin(angles / 2)) ** 6) / 24  # 88 dB below the whole
    assert power_in_band(np.diff(white, 3), 1 / 48e3, 1000) == approx(noise, rel=0.06, abs=0)


def test_the_floors_are_what_noise_alone_shows():
    tones = [
        measure_tone((TIME, sine(997) + np.random.default_rng(seed).normal(0, 1e-3, len(TIME))))
        for seed in range(8)
    ]
    thd = 10 * math.log10(9 * 2 * 1e-6 / len(TIME) / 0.5)
    assert np.mean([tone.thd_floor_db for tone in tones]) == approx(thd, abs=0.5)
    assert np.mean([tone.sfdr_floor_db - tone.sfdr_db for tone in tones]) == approx(0, abs=1.5)


@pytest.mark.parametrize("tones", [(997, 1213), (3001, 3037), (9001, 13007)])
@pytest.mark.parametrize("is_told", [False, True])
def test_intermodulation_is_that_of_a_polynomial(tones, is_told):
    peak, square, cube = 0.25, 0.02, -0.3
    x = sine(tones[0], peak) + sine(tones[1], peak)
    signal = TIME, 0.9 + x + square * x**2 + cube * x**3
    result = metrics.measure_two_tone(signal, tones if is_told else None)
    tone = peak + 9 / 4 * cube * peak**3
    assert result.imd2_db == approx(20 * math.log10(square * peak**2 / tone), abs=0.01)
    assert result.imd3_db == approx(20 * math.log10(-3 / 4 * cube * peak**3 / tone), abs=0.01)
    assert [sine.frequency for sine in result.sines] == approx(tones)


def test_a_product_that_lies_on_another_line_is_not_measured():
    x = sine(1000, 0.25) + sine(1500, 0.25)
    result = metrics.measure_two_tone((TIME, x + 0.1 * x**2), bandwidth=2200)
    assert math.isnan(result.imd2_db) and math.isnan(result.imd3_db)
    with pytest.raises(InputError, match="one tone"):
        metrics.measure_two_tone((TIME, sine(997) + sine(1994, 0.01)))


def test_the_density_of_filtered_noise_and_its_integral():
    white = np.random.default_rng(2).normal(0, 1e-3, 200_001)
    result = metrics.noise_density(1.65 + np.diff(white), rate=1e4)
    true = 1e-3 / math.sqrt(5e3) * 2 * np.sin(np.pi * result.frequency / 1e4)
    assert np.mean((result.density[100:] / true[100:]) ** 2) == approx(1, abs=0.02)
    assert result.rms() == approx(math.sqrt(2) * 1e-3, rel=0.01)
    assert result.rms(0, 2500) == approx(1e-3 * math.sqrt(1 - 2 / np.pi), rel=0.01)


def test_the_inl_of_a_cube_is_a_legendre_polynomial():
    u = np.linspace(-1, 1, 2001)
    result = metrics.linearity(0.9 + u, 5 - 2 * (u + 0.1 * u**3))
    assert (result.gain, result.offset) == approx((-2.12, 5 + 0.9 * 2.12), rel=1e-3)
    assert result.inl == approx(0.1 * (u**3 - 0.6 * u) / 1.06, abs=1e-4)
    with pytest.raises(InputError, match="2 levels"):
        metrics.linearity([0, 1, 2], [0, 1, math.nan])


@pytest.mark.parametrize(
    "readings", [np.linspace(-1, 1, 21) ** 2, np.random.default_rng(0).normal(0.9, 1e-3, 21)]
)
def test_readings_that_do_not_follow_the_input_have_no_inl(readings):
    with pytest.raises(InputError, match="do not follow"):
        metrics.linearity(np.linspace(-1, 1, 21), readings)


def test_jitter_and_allan_deviation_of_white_timing_and_white_rate_noise():
    noise = np.random.default_rng(3).normal(0, 1e-7, 100_000)
    stamped, wandering = np.arange(len(noise)) * 1e-4 + noise, np.cumsum(1e-4 + noise)
    assert metrics.interval_jitter(stamped).rms == approx(math.sqrt(2) * 1e-7, rel=0.01)
    assert metrics.interval_jitter(wandering).relative == approx(1e-3, rel=0.01)
    result = metrics.allan_deviation(stamped)
    assert result.deviation == approx(math.sqrt(3) * 1e-7 / result.tau, rel=0.02)
    result = metrics.allan_deviation(wandering)
    assert result.deviation[:6] == approx(1e-3 * np.sqrt(1e-4 / result.tau[:6]), rel=0.03)


def test_a_duty_cycle_and_a_gap_are_no_jitter():
    times = np.cumsum(np.tile([300, 700], 500))
    times[600:] += 12_345
    events = Events.from_ticks(times, 1e-7, np.tile([1, -1], 500), gap_before=times == times[600])
    assert metrics.interval_jitter(events).period == approx(1e-4)
    assert metrics.interval_jitter(events).rms < 1e-15
    assert metrics.allan_deviation(events).deviation.max() < 1e-11


def test_the_error_of_a_thd_near_the_noise_covers_what_the_noise_adds_to_it():
    signal = sine(997) + sine(2991, 4e-4)  # five times the power of the noise under nine harmonics
    noises = np.random.default_rng(5).normal(0, 2e-3 / math.sqrt(2), (60, 2048))
    results = [measure_tone((TIME[:2048], signal[:2048] + noise)) for noise in noises]
    misses = [
        (figures.thd_db - 20 * math.log10(4e-4)) / figures.errors_db["thd_db"]
        for figures in results
    ]
    assert np.sqrt(np.mean(np.square(misses))) == approx(1, abs=0.2)


def test_a_figures_standard_error_is_its_scatter():
    x = sine(997, 0.5) + sine(1213, 0.5)
    signals = (sine(997) + sine(2991, 1e-3), x + 4e-3 * x**3)
    noises = np.random.default_rng(4).normal(0, 2e-3, (40, 2048))
    for signal, measure in zip(signals, (measure_tone, metrics.measure_two_tone), strict=True):
        results = [measure((TIME[:2048], signal[:2048] + noise)) for noise in noises]
        for name in results[0].errors_db.keys() - {"imd2_db"}:
            stated = np.mean([figures.errors_db[name] for figures in results])
            assert np.std([getattr(figures, name) for figures in results]) == approx(
                stated, rel=0.35
            )
