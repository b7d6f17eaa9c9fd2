"""Channels do not disturb each other unless they share a source, and each has its own front end."""

from dataclasses import replace

import numpy as np
import pytest

import station
from station import Events, Profile, Waveform
from tests import benches, glitches, truth

TICK = 1e-9
# Each fault, with the words of its warning. A stuck channel looks like one with a constant input.
FAULTS = {
    "dead": "too few events",
    "dies": "do not determine the signal",
    "stuck": None,
    "chatter": "fit the profile and bandwidth badly",
    "missed": "missed events",
}
KEYS = {"kind": "iaf", "threshold": benches.THRESHOLD, "bias": benches.BIAS}
INPUTS = [benches.tones(seed) for seed in range(4)]
TRAINS = [benches.fire(x, tick=TICK) for x in INPUTS]


def on_one_bus(trains):
    ticks = np.concatenate([train.ticks for train in trains])
    channel = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    order = np.argsort(ticks, kind="stable")
    return Events.from_ticks(ticks[order], TICK, channel=channel[order])


def board(*channels, **keys):
    return Profile.from_dict(
        {"bandwidth": 4000, "channel": [KEYS | changes for changes in channels]} | keys
    )


def with_fault(train, fault, rng):
    if fault == "dead":
        return train[:0]
    if fault == "dies":
        return train[: len(train) // 2]
    if fault == "stuck":
        return Events.from_ticks(np.arange(train.ticks[0], train.ticks[-1], 4000), TICK)
    if fault == "chatter":
        return Events.from_ticks(np.unique(rng.integers(*train.ticks[[0, -1]], 2000)), TICK)
    return glitches.missed(train, 0.01, rng)


@pytest.mark.parametrize("seed, fault", list(enumerate(FAULTS)))
def test_a_fault_on_one_channel_leaves_the_others_as_they_are_alone(seed, fault):
    rng = np.random.default_rng(seed)
    faulty, trains = int(rng.integers(3)), TRAINS[:3]
    trains[faulty] = with_fault(trains[faulty], fault, rng)
    signals = benches.decoded(on_one_bus(trains), board({}, {}, {}))
    for number in {0, 1, 2} - {faulty}:
        together, alone = signals.of_signal(number), benches.decoded(trains[number], board({}))
        alone = alone.between(together.time[0], together.time[-1])
        together = together.between(alone.time[0], np.nextafter(alone.time[-1], 1))
        assert (
            together.valid.all()
            and np.abs(together.value - alone.value).max() < 3 * alone.sigma.max()
        )
        assert np.median(together.sigma / alone.sigma) == pytest.approx(1, abs=0.2)
    warnings = station.reconstruct(
        on_one_bus(trains), board({}, {}, {}), quiet=True
    ).diagnosis.warnings
    assert all(
        warning.startswith(f"Channel {faulty}: ") and "Likewise" not in warning
        for warning in warnings
    )
    if FAULTS[fault]:
        assert any(FAULTS[fault] in warning for warning in warnings)
    else:
        assert not warnings


def test_a_channel_that_failed_its_calibration_is_named_and_not_decoded():
    names = [{"name": name} for name in ("1040", "1041", "1042")]
    records = {"method": "waveform"}, {"failed": "stuck"}, {}
    profile = replace(board(*names), channel_calibrations=records)
    signals = station.reconstruct(on_one_bus(TRAINS[:3]), profile, quiet=True)
    assert signals.valid_by_signal.mean(axis=0) == pytest.approx([1, 0, 1], abs=0.02)
    assert not signals.valid.any() and signals.sigma[:, 1].min() > 0.05
    failed, nominal = signals.diagnosis.warnings
    assert failed.startswith("Channel 1041: Its calibration failed (stuck)")
    assert nominal.startswith("Channel 1042: It was never calibrated")
    with pytest.raises(station.InputError, match="calibration failed"):
        station.reconstruct(TRAINS[1], profile.of_channel(1))


def test_fifty_alike_warnings_are_one_line():
    rng = np.random.default_rng(0)
    trains = [glitches.missed(TRAINS[0][:500], 0.01, rng) for _ in range(50)]
    signals = station.reconstruct(on_one_bus(trains), board(*[{}] * 50), quiet=True)
    (warning,) = signals.diagnosis.warnings
    assert warning.startswith("Channel 0: There are glitches") and "8 and 41 more" in warning


def test_through_crosstalk_a_dead_channel_spoils_only_the_sources_that_it_shares():
    mixing = np.eye(4)
    mixing[0, 1] = mixing[1, 0] = mixing[2, 3] = 0.02
    trains = [benches.fire(mixed(row), tick=TICK) for row in mixing]
    trains[1] = trains[1][:0]
    profile = board(*[{}] * 4, mixing=mixing.tolist())
    signals = benches.decoded(on_one_bus(trains), profile)
    assert signals.valid_by_signal.mean(axis=0).tolist() == [0, 0, 1, 1]
    assert benches.snr_db(INPUTS[2], signals.of_signal(2)) > 70
    whole = station.reconstruct(on_one_bus(trains), profile, quiet=True)
    assert "signals 0, 1 are not valid" in whole.diagnosis.warnings[0]
    spoilt = signals.of_signal(0)
    assert (np.abs(spoilt.value - INPUTS[0](spoilt.time)) < 4 * spoilt.sigma).all()


def mixed(gains):
    rows = [x.rows * [gain, 1, 1] for gain, x in zip(gains, INPUTS, strict=False)]
    return truth.Tones(np.concatenate(rows))


@pytest.mark.parametrize("mixing", [[[1], [-1]], [[1, 0.02], [0.02, 1]], [[1, 0], [0, 1], [1, -1]]])
@pytest.mark.parametrize(
    "lags, corners",
    [((2e-5, 2.6e-5, 1.7e-5), (0, 0, 0)), ((0, 3e-5, 0), (0, 0, 0)), ((2e-5,) * 3, (90, 110, 100))],
)
def test_channels_that_share_sources_each_have_their_own_pole_and_corner(mixing, lags, corners):
    trains, channels = [], []
    for gains, lag, corner in zip(mixing, lags, corners, strict=False):
        x = benches.filtered(mixed(np.array(gains) / 2), benches.high_pass(corner))
        x = benches.filtered(x, lambda hertz, lag=lag: 1 / (1 + 2j * np.pi * hertz * lag))
        trains.append(benches.fire(x, tick=TICK, seconds=0.18))
        channels.append({"input_tau": lag, "input_corner": corner})
    signals = station.reconstruct(on_one_bus(trains), board(*channels, mixing=mixing))
    inner = signals.between(0.03, 0.15)
    assert inner.valid.all()
    for number in range(len(mixing[0])):
        source = inner.of_signal(number)
        assert truth.snr_db(INPUTS[number](source.time) / 2, source.value) > 70


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat", "wav", "pandas"])
def test_each_signals_validity_is_kept_in_every_format(suffix, tmp_path):
    rng = np.random.default_rng(1)
    valid = np.repeat(rng.random((10, 12)) < 0.7, 4, axis=0)
    valid[:, 1], valid[:, 2], valid[8:12, 3:] = False, True, False
    signals = Waveform(np.arange(40) / 8000, rng.uniform(-1, 1, valid.shape), valid)
    signals.value[:, 1] = 0
    if suffix == "pandas":
        signals.to_pandas().to_csv(path := tmp_path / "out.csv", index=False)
    else:
        signals.save(path := tmp_path / f"out.{suffix}")
    capture = station.load(path)
    again = capture.waveform([channel.name for channel in capture.channels])
    np.testing.assert_allclose(again.value, signals.value, rtol=1e-12)
    np.testing.assert_array_equal(again.valid_by_signal, valid)
    assert not again.valid.any()


def test_a_source_that_the_channels_leave_open_is_not_valid():
    mixing = [[1, 0.02, 0], [0, 0, 1]]
    trains = [benches.fire(mixed(row), tick=TICK) for row in mixing]
    signals = benches.decoded(on_one_bus(trains), board({}, {}, mixing=mixing))
    assert signals.valid_by_signal.mean(axis=0).tolist() == [0, 0, 1]
    truths = np.transpose([x(signals.time) for x in INPUTS[:3]])
    assert (np.abs(signals.value - truths) < 5 * signals.sigma).all()


@pytest.mark.parametrize("missed", [300, 500, 1200])
def test_a_missed_event_is_mended_in_a_pair_with_unequal_poles(missed):
    trains, lags = [], (3e-6, 2e-5)
    for gain, lag in zip((1, -1), lags, strict=True):
        x = benches.filtered(
            mixed([gain]), lambda hertz, lag=lag: 1 / (1 + 2j * np.pi * hertz * lag)
        )
        trains.append(benches.fire(x, tick=TICK))
    trains[0] = trains[0].select(np.arange(len(trains[0])) != missed)
    profile = board(*({"input_tau": lag} for lag in lags), mixing=[[1], [-1]])
    signal = benches.decoded(on_one_bus(trains), profile)
    assert signal.valid.all() and benches.snr_db(INPUTS[0], signal) > 80
