"""Each model's samples against the closed-form integrals of the tones that made its events."""

from dataclasses import replace

import numpy as np
import pytest

from firmware_interface import Events, Gap, InputError
from firmware_interface.model.completion import ChannelCompleter
from firmware_interface.model.encoders import Asdm, Bipolar, IntegrateAndFire, Levels
from firmware_interface.model.sampler import Train
from tests.truth import Tones, asdm_edges, bipolar_events, iaf_times

X = Tones.random(0.5)
LOOP = {"threshold": 0.15, "bias": 1.0, "offset": 0.05, "delay": 0.02, "delay_fall": 0.03}


def train_of(encoder, events):
    return Train.of(ChannelCompleter(encoder).push(events), encoder)


def samples_of(encoder, events):
    return train_of(encoder, events).samples()[0]


def assert_integrals_of_the_input(samples):
    origin = float(samples.origin)
    truth = X.integral(origin + samples.start, origin + samples.stop, samples.leak)
    np.testing.assert_allclose(samples.value, truth, atol=1e-11)


def test_iaf_with_leak_and_refractory_time():
    values = {"threshold": 0.2, "bias": 1.0, "leak": 1.5, "refractory": 0.05}
    times = iaf_times(X, 20, **values)
    samples = samples_of(IntegrateAndFire(**values), Events.from_times(times))
    assert len(samples) == len(times) - 1
    assert_integrals_of_the_input(samples)


def test_an_iaf_pulse_counts_once():
    times = iaf_times(X, 10, 0.3, 1.0)
    pulses = Events.from_times(np.add.outer(times, [0, 0.01]).ravel(), [1, -1] * len(times))
    assert_integrals_of_the_input(samples_of(IntegrateAndFire(threshold=0.3, bias=1), pulses))


def test_bipolar_with_two_thresholds():
    values = {"threshold": 0.02, "threshold_low": 0.03, "offset": 0.01, "leak": 0.4}
    times, signs = bipolar_events(X, 20, **values, refractory=0.01)
    assert set(signs) == {-1, 1}
    assert_integrals_of_the_input(
        samples_of(Bipolar(**values, refractory=0.01), Events.from_times(times, signs))
    )


@pytest.mark.parametrize("inverted", [False, True])
def test_asdm_with_leak_offset_and_two_delays(inverted):
    times, signs = asdm_edges(X, 20, **LOOP, leak=0.6)
    events = Events.from_times(times, -signs if inverted else signs)
    assert_integrals_of_the_input(samples_of(Asdm(**LOOP, leak=0.6, inverted=inverted), events))


def test_asdm_without_threshold_uses_whole_periods():
    times, _ = asdm_edges(X, 20, **LOOP)
    samples = samples_of(Asdm(**LOOP | {"threshold": None}), Events.from_times(times))
    assert len(samples) == (len(times) - 1) // 2
    assert_integrals_of_the_input(samples)


def test_levels_cross_the_same_level_again_at_a_turn():
    events = Events.from_times(range(6), [1, 1, -1, -1, -1, 1])
    samples = samples_of(Levels(step=0.5, first_level=1.0), events)
    assert samples.value.tolist() == [1.0, 1.5, 1.5, 1.0, 0.5, 0.5]


@pytest.mark.parametrize("lost", [1, 2, 3])
@pytest.mark.parametrize("with_polarity", [False, True])
def test_no_sample_spans_a_gap_and_an_asdm_keeps_its_sign(lost, with_polarity):
    times, signs = asdm_edges(X, 15, 0.15, 1.0)
    kept = np.delete(np.arange(len(times)), np.arange(20, 20 + lost))
    events = Events.from_times(times[kept], signs[kept] if with_polarity else None)
    train = train_of(Asdm(threshold=0.15, bias=1), replace(events, gaps=(Gap(20, lost),)))
    samples, _ = train.samples()
    assert len(samples) == len(kept) - 2
    assert_integrals_of_the_input(samples)
    assert train.ambiguous == np.inf


def test_an_uncounted_loss_without_polarity_is_ambiguous():
    events = Events.from_times([0, 2, 5, 6], gap_before=[0, 0, 1, 0])
    assert train_of(Asdm(threshold=0.15, bias=1), events).ambiguous == 2


def test_a_bipolar_board_needs_polarity():
    with pytest.raises(InputError, match="polarity column"):
        samples_of(Bipolar(threshold=1), Events.from_times([1, 2]))
