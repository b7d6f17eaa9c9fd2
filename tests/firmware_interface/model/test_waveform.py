import numpy as np
import pytest

from firmware_interface import InputError, Waveform


def test_a_tone_is_found_between_its_samples_and_not_outside():
    time = np.arange(200.0)
    waveform = Waveform(time, np.sin(0.2 * np.pi * time))
    between = np.linspace(20, 180, 333)
    np.testing.assert_allclose(waveform.at(between), np.sin(0.2 * np.pi * between), atol=1e-7)
    assert np.isnan(waveform.at([-1, 200])).all()


def test_invalid_spans_give_their_first_and_last_time():
    waveform = Waveform(range(6), np.zeros(6), [0, 1, 0, 0, 1, 0])
    assert waveform.invalid_spans() == [(0, 0), (2, 3), (5, 5)]


def test_one_column_is_one_signal():
    assert Waveform([0, 1], [[1], [2]]).value.shape == (2,)
    with pytest.raises(InputError, match="one row of values for each time"):
        Waveform([0, 1], [1])


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_no_curve_is_drawn_across_a_hole(missing):
    time = np.arange(40.0)
    holed = np.where((time > 10) & (time < 20), missing, 2 * time)
    wanted, expected = [9.5, 10, 10.5, 15, 19.5, 20], [19, 20, np.nan, np.nan, np.nan, 40]
    np.testing.assert_allclose(Waveform(time, holed).at(wanted), expected)
    assert np.isnan(Waveform(time, holed).at(15))
    both = Waveform(time, np.column_stack([holed, time])).at(wanted)
    np.testing.assert_allclose(both, np.column_stack([expected, wanted]))
