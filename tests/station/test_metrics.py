import math

import numpy as np
import pytest
from pytest import approx

from station import InputError, Waveform
from station.metrics import fit_sine, measure_tone, snr_db, spectrum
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
