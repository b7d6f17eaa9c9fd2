"""Many channels: which are decoded, what each is worth, and how far each can be trusted."""

from dataclasses import replace

import numpy as np
import pytest

import station
from station import Profile
from station.live import typed_values
from station.live.analysis import analyse
from station.live.census import Census
from station.live.dataset import Dataset
from station.live.frame import compose
from station.live.scene import Scene
from station.live.stores import store_of
from station.live.trust import TrustLevel, describe_uncertainty, trust_of
from station.live.view import View
from tests.truth import snr_db

COUNT, DEAD, WRONG = 12, 4, 9


@pytest.fixture(scope="module")
def chip():
    """Each channel has an input of its own. The profile is true, but one bias is 1 % off."""
    with station.connect(
        f"sim://iaf?clock=virtual&channels={COUNT}&mismatch=0.1&dead={DEAD}"
    ) as board:
        run, true = board.acquire(0.06), board.board.bench.true
    profile = typed_values.with_value(true, WRONG, "bias", 1.01 * true.channels[WRONG].bias)
    return run, Dataset(store_of(run.events, run.reference), profile, channels=COUNT)


def frame_of(dataset, centre=0.03, duration=0.005, **view):
    return compose(
        Scene(dataset, View(**view), centre - duration / 2, centre + duration / 2), centre, duration
    )


def test_each_channel_that_is_shown_lies_on_its_own_input(chip):
    run, dataset = chip
    frame = frame_of(dataset, channel=7, beside=(11, DEAD, 0), raster=True)
    assert [signal.name for signal in frame.signals] == [f"Channel {n}" for n in (7, 11, DEAD, 0)]
    for signal in frame.signals:
        true = run.reference.of_signal(signal.number).at(0.03 + signal.limit.x)
        if signal.number == DEAD:
            assert np.isnan(signal.limit.y).all()
        else:
            assert snr_db(true, signal.limit.y) > 60
    on_screen = abs(run.events.times - 0.03) < 0.0025
    counts = np.bincount(run.events.channel[on_screen], minlength=COUNT)
    assert frame.raster.sum(axis=1).tolist() == counts.tolist()


def test_the_census_names_the_worst_channel_and_the_silent_one(chip):
    run, dataset = chip
    census, frame = Census(), frame_of(dataset)
    census.step(frame, ())
    assert census.table.worst is None  # not before all are measured
    census.step(frame, ())
    table = census.table
    assert table.worst == WRONG and table.order_by("snr")[:2] == [DEAD, WRONG]
    assert f"Silent: channel {DEAD}. Worst SNR: channel {WRONG}" in table.summary
    offset = 0.01 * dataset.profile.channels[WRONG].bias
    input_rms = run.reference.of_signal(WRONG).value.std()
    assert table.snr[WRONG] == pytest.approx(20 * np.log10(input_rms / offset), abs=1)
    assert table.rate == pytest.approx(np.bincount(run.events.channel) / 0.06, rel=0.02)


def test_a_guess_stays_one_until_each_invented_value_is_typed_over(tmp_path):
    profile = typed_values.first_guess("iaf", 2, 1e-4)
    profile = typed_values.with_value(profile, 1, "threshold", 3e-4)
    profile.save(tmp_path / "kept.toml")
    profile = Profile.load(tmp_path / "kept.toml")
    assert trust_of(profile, [1]).level == TrustLevel.GUESSED
    assert describe_uncertainty(profile, 1, "bias") == ("guessed", False)
    profile = typed_values.with_value(profile, 1, "bias", profile.channels[1].bias)
    assert trust_of(profile, [1]).level == TrustLevel.TYPED
    assert trust_of(profile, [1, 0]).level == TrustLevel.GUESSED


def acquire_with_input(input):
    with station.connect(
        f"sim://iaf?clock=virtual&mismatch=0.1&input_tau=8u&input={input}"
    ) as board:
        return board.acquire(0.04)


@pytest.mark.parametrize(
    ("stimulus", "level"),
    [("sine:300:0.4", TrustLevel.ONE_TONE), ("tones:3.9k:0.6:8", TrustLevel.CALIBRATED)],
)
def test_the_mark_and_the_error_band_hold_for_another_input(stimulus, level):
    first, later = acquire_with_input(stimulus), acquire_with_input("sine:3.5k:0.2")
    profile = station.calibrate_from_input(
        first.events, None, first.reference, bandwidth=4e3
    ).profile
    trust = trust_of(Profile.from_toml(profile.to_toml()), [0])
    assert trust.level == level
    if level == TrustLevel.CALIBRATED:
        assert trust.good_to.endswith("V up to 4 kHz") and "input up to 4 kHz" in trust.detail
    dataset = Dataset(store_of(later.events, later.reference), profile)
    frame = frame_of(dataset, 0.02)
    curve, scene = frame.signals[0].limit, frame.scene
    error = np.std(curve.y - 0.2 * np.sin(7e3 * np.pi * (0.02 + curve.x)))
    assert error < 2 * np.median(scene.sigma.value)
    if level == TrustLevel.ONE_TONE:
        uncalibrated = frame_of(replace(dataset, profile=profile.uncalibrated()), 0.02)
        assert error > 5 * analyse(uncalibrated, with_spectrum=False).median_sigma
