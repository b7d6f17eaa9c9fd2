import math
from datetime import UTC, datetime
from pathlib import Path

import pytest
from pytest import approx

from station.plans import Results
from station.plans.curves import curves, dynamic_range
from station.plans.summary import findings
from tests.plans import row

NAN = math.nan


def sweep(sinad):
    """Return rows with these SINADs at amplitudes of 1 mV, 10 mV and so on."""
    return tuple(row(n + 1, 10.0 ** (n - 3), sinad_db=sinad_db) for n, sinad_db in enumerate(sinad))


@pytest.mark.parametrize(
    ("sinad", "low", "high", "extrapolated", "open_ended"),
    [
        ([20, 40, 60], 1e-4, 0.1, True, True),
        ([-10, 10, 30, 28, 5], 10**-2.5, 1, False, False),
        ([NAN, 30, 50, NAN], 0.01, 0.1, False, False),
    ],
)
def test_the_dynamic_range_runs_from_0_db_to_overload(sinad, low, high, extrapolated, open_ended):
    [curve] = curves(reversed(sweep(sinad)), "amplitude_v")
    ends = dynamic_range(curve)
    assert (ends.low, ends.high) == approx((low, high))
    assert ends.decibels == approx(20 * math.log10(high / low))
    assert (ends.extrapolated, ends.open_ended) == (extrapolated, open_ended)


def test_a_tone_that_never_leaves_the_noise_has_no_dynamic_range():
    assert dynamic_range(curves(sweep([NAN, -20, -3]), "amplitude_v")[0]) is None


def test_a_curve_holds_one_frequency_and_averages_its_repeats():
    rows = [row(1, a, f, sinad_db=a * f + r) for f in (10, 20) for a in (1, 2) for r in (0, 2)]
    grouped = curves([*rows, row(9, 1, 30)], "amplitude_v")
    assert [(curve.label, curve.means("sinad_db").y.tolist()) for curve in grouped] == [
        ("10 Hz", [11, 21]),
        ("20 Hz", [21, 41]),
    ]


def test_the_change_leaves_out_noise_but_not_a_tone_that_is_gone():
    def results(board, sinad, earlier=None):
        return Results(Path(), board, datetime.now(UTC), sweep(sinad), earlier=earlier)

    today = results("new", [-30, 21, 38, NAN], results("old", [-9, 20, 40, 60, 80]))
    assert dict(findings(today))["Change"].startswith(
        "SINAD -2.0 to +1.0 dB, gain +0.000 to +0.000 dB, "
        "1 of 3 tones measured in only one run against old on "
    )
