import numpy as np
import pytest

from calibration import fit_table
from firmware_interface import InputError
from tests import circuits
from tests.boards import profile
from tests.circuits import BUILT, nominal

LEVELS = np.linspace(-1.0, 1.0, 12)


def readings(kind):
    """Return the rate and the duty at each level, from the root finder's last whole period."""
    rates, duties = [], []
    for level in LEVELS:
        times, signs = circuits.edges(kind, circuits.constant(level), 8)
        rates.append(2 / (times[-1] - times[-3]))
        high = np.diff(times[-3:]) @ (signs[-3:-1] > 0) if kind == "asdm" else np.nan
        duties.append(high * rates[-1] / 2)
    return np.array(rates), np.array(duties)


@pytest.mark.parametrize("kind", BUILT)
def test_the_closed_forms_give_the_root_finders_rates(kind):
    closed = profile(kind, **BUILT[kind]).encoder.steady_rates(LEVELS)
    np.testing.assert_allclose(closed, readings(kind), rtol=1e-8)


@pytest.mark.parametrize("kind", BUILT)
@pytest.mark.parametrize("factor", [pytest.param(1 / 3, marks=pytest.mark.slow), 3])
def test_an_exact_table_gives_every_value(kind, factor):
    rates, duty = readings(kind)
    start = nominal(kind, factor, **({"delay": 0.004} if kind == "asdm" else {}))
    fit = fit_table(LEVELS, rates, start, duty if kind == "asdm" else None)
    assert {k: fit.encoder.parameters[k] for k in BUILT[kind]} == pytest.approx(BUILT[kind], 1e-3)
    assert not fit.warnings


def test_the_duty_shows_an_inverted_pin():
    rates, duty = readings("asdm")
    assert fit_table(LEVELS, rates, nominal("asdm"), 1 - duty).encoder.inverted
    assert "Add a duty column" in str(fit_table(LEVELS, rates, nominal("asdm")).notes)


def test_a_misread_row_is_named_and_left_out():
    rates, _ = readings("iaf")
    rates[4] *= 1.3
    fit = fit_table(LEVELS, rates, nominal("iaf"))
    assert "Row 5 lies far" in str(fit.notes)
    assert fit.encoder.threshold == pytest.approx(BUILT["iaf"]["threshold"], rel=1e-3)


@pytest.mark.slow
def test_the_error_bars_of_noisy_readings_hold_the_truth():
    rates, rng = readings("iaf")[0], np.random.default_rng(0)
    fits = [fit_table(LEVELS, rates * rng.normal(1, 1e-5, 12), nominal("iaf")) for _ in range(20)]
    scores = [(fit.encoder.leak - BUILT["iaf"]["leak"]) / fit.uncertainty["leak"] for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("kind", BUILT)
@pytest.mark.parametrize("scatter", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("duty", [None, np.full(12, 0.5)])
def test_a_dead_input_is_refused(kind, scatter, duty):
    rates = np.random.default_rng(0).normal(1000, 1000 * scatter, 12)
    with pytest.raises(InputError, match="input does not seem to reach the encoder"):
        fit_table(LEVELS, rates, nominal(kind), duty)


@pytest.mark.parametrize("levels", [LEVELS / 10, np.array([-0.5, 0.5])])
def test_an_asdm_whose_rate_changes_little_is_not_taken_for_dead(levels):
    rates = (4 - levels**2) / (2 * 2 * 1e-4)
    fit = fit_table(levels, rates, profile("asdm", threshold=1.2e-4, bias=2))
    assert fit.encoder.threshold == pytest.approx(1e-4, rel=1e-3)


def test_one_level_gives_the_threshold_alone():
    fit = fit_table([0.5], [10.0], profile("iaf", threshold=1, bias=2))
    assert fit.encoder.threshold == pytest.approx(0.25)
    assert list(fit.uncertainty) == ["threshold"]
    assert "do not determine bias" in str(fit.notes)


@pytest.mark.parametrize(
    ("inputs", "rates", "message"),
    [
        ([0, 1], [5], "2 inputs and 1 rates"),
        ([0, 1], [5, -1], "rate in row 2"),
        ([np.nan, 1], [5, 6], "input in row 1"),
        ([0, 1], [0, 0], "Every rate"),
        ([0, 1, 2], [9, 6, 3], "does not rise"),
    ],
)
def test_a_bad_table_is_refused(inputs, rates, message):
    with pytest.raises(InputError, match=message):
        fit_table(inputs, rates, nominal("iaf"), model="plain")
