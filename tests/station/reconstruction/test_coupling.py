"""A coupling capacitor is undone above its corner, alike on every route."""

import numpy as np
import pytest

import station
from station import Profile, Reconstructor, Waveform
from tests import benches, truth

CORNER, SECONDS = 100.0, 0.3
KEYS = {"kind": "iaf", "threshold": benches.THRESHOLD, "bias": benches.BIAS - 1.65}
PROFILE = Profile.from_dict(
    KEYS | {"bandwidth": 4000, "input_corner": CORNER, "input_centre": 1.65}
)
X = truth.Tones(np.array([[0.1, 1.03 * CORNER, 1.0], [0.08, 700.0, 2.0], [0.08, 3800.0, 0.0]]))
EVENTS = benches.fire(benches.filtered(X, benches.high_pass(CORNER)), tick=1e-9, seconds=SECONDS)


@pytest.fixture(scope="module")
def whole():
    return station.reconstruct(EVENTS, PROFILE)


def test_a_tone_just_above_the_corner_comes_back_with_its_size_and_phase(whole):
    inner = whole.between(0.02, 0.28)
    assert benches.snr_db(X, inner, 1.65) > 75 and inner.valid.all()


def test_a_span_a_stream_and_a_named_method_agree_with_the_whole_record(whole):
    live = Reconstructor(PROFILE)
    blocks = [live.push(EVENTS[first : first + 700]) for first in range(0, len(EVENTS), 700)]
    assert sum(map(len, blocks)) > len(whole) / 2
    streamed = Waveform.concatenate([*blocks, live.flush()])
    np.testing.assert_array_equal(streamed.time, whole.time)
    span = station.reconstruct(EVENTS, PROFILE, span=(0.14, 0.15))
    assert (span.time[0], span.time[-1]) == pytest.approx((0.14, 0.15), abs=1e-4)
    pocs = station.reconstruct(EVENTS, PROFILE, method="pocs", iterations=30)
    for other, within in (streamed, 3e-5), (span, 3e-5), (pocs, 1e-3):
        inner = other.between(0.03, 0.27)
        assert inner.valid.all() and np.abs(inner.value - whole.at(inner.time)).max() < within
    np.testing.assert_allclose(span.sigma.mean(), whole.between(0.14, 0.15).sigma.mean(), rtol=0.5)


def test_a_loss_spoils_what_the_integral_carries_it_to_and_says_so():
    lost = (EVENTS.times > 0.15) & (EVENTS.times < 0.153)
    gap = np.diff(np.flatnonzero(~lost), prepend=-1) > 1
    events = station.Events.from_times(EVENTS.times[~lost], gap_before=gap)
    signal = station.reconstruct(events, PROFILE, quiet=True).between(0.02, 0.28)
    errors = np.abs(signal.value - 1.65 - X(signal.time))
    assert (errors < 6 * signal.sigma + 3e-5)[signal.valid].all() and signal.valid.mean() > 0.8


def test_the_simulated_capacitor_is_the_filter_and_its_counter_can_truncate():
    address = "sim://iaf?clock=virtual&threshold=15u&bias=0.5&leak=0&refractory=0&tick=100n"
    means = []
    for counter in ("rounds", "truncates"):
        with station.connect(
            f"{address}&input_corner=300&input=sine:500:0.2&counter={counter}"
        ) as board:
            times = board.acquire(0.3).events.times
        seen = benches.filtered(
            truth.Tones(np.array([[0.2, 500, -np.pi / 2]])), benches.high_pass(300)
        )
        areas = seen.integral(times[500:-1], times[501:], constant=0.5)
        np.testing.assert_allclose(np.cumsum(areas - 15e-6), 0, atol=1e-7)
        means.append(times[:9000].mean())
    assert means[0] - means[1] == pytest.approx(50e-9, rel=0.2)
