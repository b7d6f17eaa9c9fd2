import numpy as np
import pytest

from calibration import Setting, fit_generator
from calibration.schedule import Range
from firmware_interface import Events, InputError
from tests import circuits, truth
from tests.circuits import BUILT, nominal

SETTINGS = [Setting(level) for level in (-0.8, -0.3, 0.2, 0.8)]
SETTINGS += [Setting(0, 0.8, 0.43), Setting(0, 0.8, 0.11)]


def measured(kind, setting, clock_ppm, gain):
    phase = 20 * setting.frequency  # which the fit is not told
    rows = [[setting.level, 1e-12, 0], [gain * setting.amplitude, setting.frequency or 1, phase]]
    times, signs = circuits.edges(kind, truth.Tones(np.array(rows)), 100 if rows[1][0] else 20)
    return setting, Events.from_times(times * (1 + clock_ppm * 1e-6), signs)[2:]


@pytest.mark.parametrize(("kind", "clock_ppm"), [("iaf", 5000), ("asdm", -5000), ("bipolar", 70)])
def test_the_circuit_the_clock_and_the_generators_gain_are_found(kind, clock_ppm):
    steps = [measured(kind, setting, clock_ppm, 0.99) for setting in SETTINGS]
    start = nominal(kind, 3, delay=0.004) if kind == "asdm" else nominal(kind, 3)
    fit = fit_generator(steps, start)
    assert {k: fit.encoder.parameters[k] for k in BUILT[kind]} == pytest.approx(BUILT[kind], 1e-3)
    assert (fit.clock_ppm, fit.sine_gain) == pytest.approx((clock_ppm, 0.99), rel=1e-4)
    assert "1 % smaller than set" in str(fit.notes)


def test_the_delay_common_to_both_edges_stays_nominal():
    steps = [measured("asdm", setting, 0, 1) for setting in SETTINGS]
    fit = fit_generator(steps, nominal("asdm"))
    assert (fit.encoder.delay, fit.encoder.delay_fall) == pytest.approx((0, 0.003), abs=1e-4)
    assert "delay" not in fit.uncertainty
    assert "common to both edges" in str(fit.notes)


def test_two_levels_name_what_they_cannot_determine():
    fit = fit_generator(
        [measured("iaf", Setting(level), 0, 1) for level in (-0.5, 0.5)], nominal("iaf")
    )
    assert set(fit.undetermined) == {"leak", "refractory"} and fit.encoder.leak == 0
    assert "do not determine leak and refractory, so the nominal values are kept" in str(fit.notes)


def test_a_silent_board_is_refused():
    with pytest.raises(InputError, match="next to no events"):
        fit_generator([(Setting(0.5), Events.from_times([0.1, 0.2]))], nominal("iaf"))


@pytest.mark.parametrize("kind", BUILT)
@pytest.mark.parametrize(("limit", "lowest"), [(0.3337, None), (5, None), (0.7, 0.0), (-0.1, -0.5)])
def test_no_stimulus_leaves_the_users_range(kind, limit, lowest):
    volts = Range.allowed(nominal(kind).encoder, limit, lowest)
    for setting in [
        volts.level(-1),
        volts.level(1),
        *volts.inner_levels(),
        *volts.tones(4e3),
        volts.check_tone(4e3),
    ]:
        assert setting.level + setting.amplitude <= limit + 1e-12
        assert setting.level - setting.amplitude >= (-limit if lowest is None else lowest) - 1e-12
