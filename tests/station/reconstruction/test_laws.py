"""What holds for every kind, input and route, tried on seeded random records."""

import numpy as np
import pytest

import station
from tests import random_records as records
from tests.random_records import FINE, RandomRecord

PERIODS = 640


@pytest.mark.parametrize("count", [20, pytest.param(50, marks=pytest.mark.slow)])
def test_a_valid_value_lies_within_its_error_bar(count):
    """Some faults leave no trace in sparse events, so the law is held to 2 % of the records."""
    drawn = [RandomRecord.draw(seed, PERIODS) for seed in range(count)]
    verdicts = [(record.verdict(), record.choices) for record in drawn]
    failed = [(verdict, choices) for verdict, choices in verdicts if verdict != "right"]
    assert len(failed) <= count // 50, failed


@pytest.mark.parametrize("seed", range(8))
def test_valid_is_a_threshold_on_the_error_bar(seed):
    fault = ["hole", "outage", "interference", "missed"][seed % 4]
    record = RandomRecord.draw(seed, PERIODS, kind="iaf", fault=fault, input="tones")
    signal = records.whole(record.events, record.profile)
    usual = np.median(signal.sigma)
    assert signal.sigma[signal.valid].max() < 0.2
    assert signal.sigma[~signal.valid].min(initial=np.inf) > 3 * usual


@pytest.mark.parametrize("fault", [pytest.param("none", marks=pytest.mark.slow), "one missed"])
@pytest.mark.parametrize("kind", records.KINDS)
def test_the_route_does_not_matter(kind, fault, tmp_path):
    seed = records.KINDS.index(kind)
    choices = {"kind": kind, "fault": fault, "input": "tones", "density": 3, "jitter": 1e-4}
    record = RandomRecord.draw(seed, 2 * PERIODS, **choices)
    events, profile = record.events, record.profile
    events.save(tmp_path / "events.npz")
    station.reconstruct_file(tmp_path / "events.npz", tmp_path / "out.npz", profile, rate=2)
    others = [route(events, profile) for route in records.ROUTES.values()]
    others += [
        station.load(tmp_path / "out.npz").waveform(),
        records.whole(events[101:][200:], profile),
        records.whole(events.select(events.times > 300), profile),
    ]
    whole = others[0].between(800, 1100)
    for other in others[1:]:
        part = other.between(800, 1100)
        np.testing.assert_array_equal(part.time, whole.time)
        assert np.mean(part.valid != whole.valid) < 0.01
        both = part.valid & whole.valid
        assert (np.abs(part.value - whole.value) < 3 * whole.sigma)[both].all()


@pytest.mark.parametrize("seed", range(16))
def test_the_result_is_never_worse_than_the_plain_method(seed):
    kind = ["iaf", "asdm", "asdm with no polarity", "levels"][seed % 4]
    record = RandomRecord.draw(seed, PERIODS, kind=kind, fault="none")
    times, t = record.events.times, np.arange(len(record.x)) / FINE
    if kind == "levels":  # joined dots
        signs = record.events.polarity
        levels = record.profile.encoder.first_level + 0.05 * (
            np.cumsum(signs) - (signs + signs[0]) / 2
        )
        plain = np.interp(t, times, levels)
    elif kind == "iaf":  # the slope of the joined sums of the samples
        sums = np.arange(len(times)) * record.profile.encoder.threshold - times
        plain = np.gradient(np.interp(t, times, sums), t)
    else:  # the pin
        high = np.append(0, np.cumsum(np.diff(times) * np.resize([1, -1], len(times) - 1)))
        plain = np.gradient(np.interp(t, times, high), t)
    signal = records.whole(record.events, record.profile).between(times[0] + 60, times[-1] - 60)
    true, baseline = (np.interp(signal.time, t, record.low_passed(x)) for x in (record.x, plain))
    errors = np.minimum(np.abs(signal.value - true), record.errors(signal)[0])
    assert np.std(errors) < 1.1 * np.std(baseline - true), record.choices
