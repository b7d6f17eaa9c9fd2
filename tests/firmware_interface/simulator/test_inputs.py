from fractions import Fraction

import numpy as np
import pytest

from firmware_interface.model.waveform import Waveform
from firmware_interface.simulator.inputs import sources_of
from firmware_interface.support.errors import InputError, StationWarning
from tests.truth import snr_db

TIMES = np.arange(4000) * 37e-6


def signal_of(description):
    return sources_of(description, 1, seed=0)[0]


def test_a_sum_is_its_terms_also_in_the_twelfth_hour():
    signal = signal_of("sine:1k:0.5 + Sine:2.5 kHz:100m:90+dc:-0.2")
    expected = 0.5 * np.sin(2e3 * np.pi * TIMES) + 0.1 * np.cos(5e3 * np.pi * TIMES) - 0.2
    for origin in (Fraction(0), Fraction(12 * 3600)):
        assert np.abs(signal.at(TIMES, origin) - expected).max() < 1e-12
        assert np.abs(signal.evenly(origin, 37e-6, 4000) - expected).max() < 1e-12


def test_mega_is_not_milli():
    assert (signal_of("SINE:1M").top, signal_of("sine:1m").top) == (1e6, 1e-3)


def test_a_chirp_sweeps_up_and_down_again():
    signal = signal_of("chirp:100:900:0.4:0.25")
    rising = 0.4 * np.sin(2 * np.pi * (100 * TIMES + 1600 * TIMES**2))
    assert signal.at(TIMES) == pytest.approx(rising, abs=1e-11)
    assert signal.at(-TIMES, Fraction(3600)) == pytest.approx(-rising, abs=1e-11)


def test_noise_has_its_size_and_nothing_above_its_band():
    values = signal_of("noise:1k:0.2").at(np.arange(2**16) / 4000)
    power = np.abs(np.fft.rfft(values * np.kaiser(len(values), 20))) ** 2
    assert values.std() == pytest.approx(0.2, rel=0.02)
    assert power[2**14 + 20 :].sum() < 1e-12 * power.sum()


def test_a_waveform_is_the_sinc_series_through_its_samples():
    samples = np.random.default_rng(0).standard_normal(60)
    signal = signal_of(Waveform(5 + np.arange(60) / 1000, samples))
    assert signal.at(np.arange(60) / 1000) == pytest.approx(samples, abs=1e-8)
    series = np.sinc(np.subtract.outer(TIMES * 1000, np.arange(60))) @ samples
    assert snr_db(series, signal.at(TIMES)) > 55


def test_uneven_samples_are_evened_with_a_warning():
    times = np.cumsum(np.repeat([0, 1e-4, 3e-4], [1, 500, 500]))
    with pytest.warns(StationWarning, match="uneven"):
        signal = signal_of(Waveform(times, np.sin(100 * np.pi * times)))
    inside = TIMES[500:]
    assert signal.at(inside) == pytest.approx(np.sin(100 * np.pi * inside), abs=1e-4)


def test_one_random_description_gives_each_source_its_own_signal():
    first, second = (signal.at(TIMES) for signal in sources_of("tones:1k:0.5", 2, seed=0))
    assert 0.3 < np.abs(first).max() <= 0.5 and not np.allclose(first, second)


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("sin:1k", "Did you mean 'sine'"),
        ("sine", r"sine:HZ\[:PEAK"),
        ("sine:0", "above zero"),
        ("sine:1k:loud", "not a number"),
        ("dc:0,dc:1", "2 signals"),
        ("speech.wav", "station simulate"),
        (Waveform([0.0], [1.0]), "fewer than two"),
        (Waveform([0, 1, 2], [0, np.inf, 0]), "no finite value at 1 s"),
    ],
)
def test_a_bad_input_is_refused_with_the_cause(description, message):
    with pytest.raises(InputError, match=message):
        signal_of(description)
