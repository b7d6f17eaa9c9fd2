import numpy as np
import pytest

import station
from station.calibrate import calibrate_blind
from tests import circuits, truth
from tests.boards import profile
from tests.circuits import BUILT, X, nominal


def shape_snr(events, calibrated):
    """Return the SNR with gain and offset removed, which no blind fit can know."""
    signal = station.reconstruct(events, calibrated, rate=4, quiet=True).between(30, 270)
    signal = signal[signal.valid]
    basis = np.column_stack([signal.value, np.ones(len(signal))])
    return truth.snr_db(x := X(signal.time), basis @ np.linalg.lstsq(basis, x)[0])


def test_the_leak_and_refractory_time_are_found_and_the_rest_is_left_alone():
    events, start = circuits.events("iaf", 1e-5), nominal("iaf")
    result = calibrate_blind(events, start)
    encoder = result.profile.encoder
    assert (encoder.leak, encoder.refractory) == pytest.approx((0.5, 0.02), rel=0.02)
    assert (encoder.threshold, encoder.bias) == (start.encoder.threshold, start.encoder.bias)
    assert "threshold and bias stay as they were" in str(result)
    assert result.snr_after is None
    assert shape_snr(events, result.profile) > 70


@pytest.mark.filterwarnings("ignore::firmware_interface.StationWarning")
@pytest.mark.parametrize(("kind", "jitter"), [("iaf", 1e-3), ("bipolar", 1e-5), ("asdm", 1e-4)])
def test_it_makes_no_profile_worse(kind, jitter):
    events, true = circuits.events(kind, jitter), profile(kind, **BUILT[kind])
    assert calibrate_blind(events, true).profile.channels == true.channels
    after = calibrate_blind(events, nominal(kind)).profile
    assert shape_snr(events, after) >= shape_snr(events, nominal(kind))


def test_below_the_nyquist_rate_nothing_is_changed():
    start = nominal("iaf", bandwidth=3.0)
    result = calibrate_blind(circuits.events("iaf"), start)
    assert result.profile.channels == start.channels
    assert "any values explain the events" in result.notes[-1]


def test_a_kind_with_no_key_that_events_show_is_refused_as_such():
    keys = {"kind": "asdm2", "threshold": 3.5e-5, "bias": 2.5, "tau": 5e-5, "bandwidth": 4e3}
    profile = station.Profile.from_dict(keys)
    events = station.encode(lambda t: 0.5 * np.sin(6e3 * t), profile, seconds=0.02)
    with pytest.raises(station.InputError, match="Events alone show none"):
        station.calibrate_blind(events, profile)
