"""The simulated circuits against closed forms and a root finder, which share no code with them."""

from fractions import Fraction

import numpy as np
import pytest

from firmware_interface.model.events import Events
from firmware_interface.model.profile import Profile
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.settings import SimulatorSettings
from firmware_interface.simulator.timestamper import Timestamper
from firmware_interface.support.errors import InputError
from tests import truth

X = truth.Tones.random(1000.0, count=3)
IAF = {"kind": "iaf", "threshold": 2e-4, "bias": 2.0}
EXACT = 2e-12  # s


def input_description(tones):
    """Return the simulator's description of the same tones."""
    return "+".join(f"sine:{f!r}:{a!r}:{p * 180 / np.pi + 90!r}" for a, f, p in tones.rows.tolist())


def simulate(keys, input=None, steps=3, **settings):
    """Return the events of so many steps of 10 ms."""
    settings = SimulatorSettings(**{"tick": 1e-15, "reference": 0} | settings)
    stamper = Timestamper(
        SimulatedBench(Profile.from_dict(keys), input or input_description(X), settings)
    )
    return Events.concatenate(stamper.advance(Fraction(1, 100))[0] for _ in range(steps))


def assert_same(events, times, signs=None):
    count = np.count_nonzero(times < 0.03)
    assert len(events) == count > 20
    assert np.abs(events.times - times[:count]).max() < EXACT
    assert signs is None or np.array_equal(events.polarity, signs[:count])


@pytest.mark.parametrize(("leak", "refractory"), [(0, 0), (1800, 2e-6), (6000, 3e-4)])
def test_integrate_and_fire(leak, refractory):
    events = simulate(IAF | {"leak": leak, "refractory": refractory})
    assert_same(events, truth.iaf_times(X, 0.03, 2e-4, 2.0, leak, refractory))


def test_a_constant_charges_a_leaky_integrator_as_a_capacitor_does():
    events = simulate(IAF | {"leak": 5000.0}, "dc:0.25")
    period = -np.log(1 - 2e-4 * 5000 / 2.25) / 5000
    assert_same(events, period * np.arange(1, 1000))


def test_a_leak_that_holds_the_integrator_below_its_threshold_fires_nothing():
    assert len(simulate(IAF | {"leak": 13000.0})) == 0


def test_bipolar():
    values = {"threshold": 2e-5, "threshold_low": 1.5e-5, "offset": 0.02, "leak": 900.0}
    events = simulate({"kind": "bipolar", "refractory": 1e-6} | values)
    times, signs = truth.bipolar_events(X, 0.03, refractory=1e-6, **values)
    # Near a turn of the input this integrator is slow, so the same error takes longer.
    assert np.abs(events.times - times[:-1]).max() < 100 * EXACT
    assert np.array_equal(events.polarity, signs[:-1]) and set(signs) == {-1, 1}


@pytest.mark.parametrize(
    "values", [{}, {"offset": 0.05, "leak": 700.0, "delay": 3e-6, "delay_fall": 2e-4}]
)
def test_asdm(values):
    events = simulate({"kind": "asdm", "threshold": 1e-4, "bias": 2.0} | values)
    assert_same(events, *truth.asdm_edges(X, 0.03, 1e-4, 2.0, **values))


def test_an_inverted_asdms_pin_is_high_for_less_of_the_time_at_a_positive_input():
    keys = {"kind": "asdm", "threshold": 1e-4, "bias": 2.0, "inverted": True}
    events = simulate(keys, "dc:0.5")
    assert events.polarity[:2].tolist() == [1, -1]
    assert np.diff(events.times)[:2] == pytest.approx([2e-4 / 2.5, 2e-4 / 1.5])


def test_levels_are_crossed_where_the_arcsine_says():
    events = simulate({"kind": "levels", "step": 0.2}, "sine:100:0.5:-10")
    angles = np.arcsin(np.arange(-2, 3) * 0.2 / 0.5)
    cycle = np.concatenate([angles, np.pi + angles]) + np.radians(10)
    times = np.add.outer(np.arange(4), cycle / (2 * np.pi)).ravel()[2:] / 100
    assert_same(events, times, np.tile(np.repeat([1, -1], 5), 4)[2:])


def test_a_peak_that_passes_a_level_for_a_moment_is_not_stepped_over():
    keys = {"kind": "levels", "step": 0.5}
    assert len(simulate(keys, "sine:1k:0.5000001:-10", steps=1)) == 60
    assert len(simulate(keys, "sine:1k:0.4999999:-10", steps=1)) == 20


def test_each_channel_sees_its_own_mixture_of_the_sources():
    other, mixing = truth.Tones.random(800.0, count=2, seed=5), [[1, 0.5], [0, -1], [0.3, 0.3]]
    events = simulate(
        {"channel": [IAF] * 3, "mixing": mixing},
        f"{input_description(X)},{input_description(other)}",
    )
    assert np.all(np.diff(events.ticks) >= 0)
    for number, (a, b) in enumerate(mixing):
        seen = truth.Tones(np.vstack([X.rows * [a, 1, 1], other.rows * [b, 1, 1]]))
        assert_same(events.of_channel(number), truth.iaf_times(seen, 0.03, 2e-4, 2.0))


def test_times_are_rounded_to_the_tick_of_a_clock_that_may_be_fast():
    events = simulate(IAF, tick=62.5e-9, clock_ppm=5000)
    times = truth.iaf_times(X, 0.03, 2e-4, 2.0)[: len(events)]
    assert np.array_equal(events.ticks, np.rint(times * 1.005 * 16e6))


def test_jitter_does_not_add_up_and_threshold_noise_does():
    late = simulate(IAF, "dc:0", steps=30, jitter=1e-7).times[:2900] - np.arange(1, 2901) * 1e-4
    assert late.std() == pytest.approx(1e-7, rel=0.05)
    intervals = np.diff(simulate(IAF, "dc:0", steps=30, threshold_noise=0.01).times)
    assert intervals.std() == pytest.approx(1e-6, rel=0.05)
    assert abs(np.corrcoef(intervals[1:], intervals[:-1])[0, 1]) < 0.1


def test_events_stay_in_order_under_any_jitter_and_follow_the_seed():
    first, same, other = (
        simulate({"channel": [IAF] * 2}, "dc:0", jitter=3e-4, seed=seed).ticks for seed in (1, 1, 2)
    )
    assert np.all(np.diff(first, prepend=0) >= 0)
    assert np.array_equal(first, same) and not np.array_equal(first, other)


def test_a_circuit_that_fires_without_end_is_refused():
    with pytest.raises(InputError, match="Raise its threshold"):
        simulate(IAF | {"threshold": 1e-15}, "dc:0")
