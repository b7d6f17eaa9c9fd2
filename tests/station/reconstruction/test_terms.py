"""The paper's methods on a profile with terms."""

import numpy as np
import pytest

import station
from tests import random_records as records
from tests.boards import TONES, inner_snr, profile
from tests.truth import Tones

T = records.grid(300)
LAG = 0.3


def low_passed(tones):
    amplitude, frequency, phase = tones.rows.T
    gain = 1 / (1 + 2j * np.pi * frequency * LAG)
    return Tones(np.column_stack([amplitude * np.abs(gain), frequency, phase + np.angle(gain)]))


BOARDS = {
    "curve": ({"curve2": 0.2}, lambda: TONES(T) + 0.2 * TONES(T) ** 2),
    "pole": ({"input_tau": LAG}, lambda: low_passed(TONES)(T)),
}


def snr(x, terms, **method):
    times = records.integrate(x, 1 / 4, 0.0, False)
    board = profile("iaf", threshold=1 / 4, bias=1, **terms)
    return inner_snr(station.reconstruct(times, board, **method), ends=60)


@pytest.mark.filterwarnings("error::firmware_interface.StationWarning")
@pytest.mark.parametrize("name", BOARDS)
@pytest.mark.parametrize(
    "method", [{"method": "pocs", "iterations": 50}, {"method": "kaczmarz", "iterations": 20}]
)
def test_an_iterate_is_as_good_as_on_a_straight_board(name, method):
    terms, seen = BOARDS[name]
    # An iterate errs at the band's edge, which undoing the pole raises by 3 dB more.
    allowed = 3 if name == "curve" else 7
    assert snr(seen(), terms, **method) > snr(TONES(T), {}, **method) - allowed


@pytest.mark.parametrize("name", BOARDS)
def test_the_pseudo_inverse_is_the_limit(name):
    terms, seen = BOARDS[name]
    assert snr(seen(), terms, method="pinv") > 85
