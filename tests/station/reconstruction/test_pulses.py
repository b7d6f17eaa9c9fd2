"""Pulses of a known shape: all are found, near the Cramér-Rao bound, and their error bars hold."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

import station
from station.reconstruction.pulses import skyline
from tests.random_pulses import RandomPulses

WIDTH = 4e-5  # s, the pulse's standard deviation
RATE = 12e3  # events a second with no input
JITTER = 1e-8
TIME = np.linspace(0, 14 * WIDTH, 281)
KEYS = {"kind": "iaf", "threshold": 1 / RATE, "bias": 1}
PROFILE = station.Profile.from_dict(KEYS)


def pulse(t):
    return np.exp(-((t / WIDTH - 7) ** 2) / 2)


def area(t):
    return WIDTH * np.sqrt(np.pi / 2) * erf((t / WIDTH - 7) / np.sqrt(2))


SHAPE = station.Waveform(TIME, pulse(TIME))


def train(seed, count=100, least=0.2):
    rng = np.random.default_rng(seed)
    starts = 1e-3 + np.cumsum(2e-4 + rng.exponential(8e-4, count))
    return starts, rng.uniform(least, 0.8, count)


def summed(function, t, starts, heights):
    return function(np.subtract.outer(t, starts)) @ heights


def event_times(starts, heights, seconds=None, seed=0):
    """An ideal circuit's times by bisection on the input's integral, with jitter."""
    seconds = seconds or starts[-1] + 2e-3

    def held(t):
        return t + summed(area, t, starts, heights)

    goals = np.arange(held(np.array(0.0)), held(np.array(seconds)), 1 / RATE)
    grid = np.arange(-1e-5, seconds + 1e-4, 1e-5)
    after = np.maximum.accumulate(held(grid)).searchsorted(goals)
    low, high = grid[after - 1], grid[after]
    for _ in range(25):
        over = held(middle := (low + high) / 2) > goals
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return low + np.random.default_rng(seed).normal(0, JITTER, len(low))


def scores(pulses, starts, heights):
    assert len(pulses) == len(starts)
    return np.array(
        [
            (pulses.time - starts) / pulses.time_sigma,
            (pulses.height - heights) / pulses.height_sigma,
        ]
    )


def rms(values, **options):
    return np.sqrt(np.mean(np.square(values), **options))


@pytest.fixture(scope="module")
def record():
    starts, heights = train(0)
    return starts, heights, event_times(starts, heights)


def test_times_reach_the_cramer_rao_bound_and_their_error_bars_hold(record):
    starts, heights, times = record
    pulses = station.find_pulses(times, PROFILE, SHAPE)
    # Each event's time says what the integral has reached, to within its speed times the jitter.
    since = np.subtract.outer(times, starts)
    slopes = np.column_stack([-pulse(since) * heights, area(since), np.ones(len(times))])
    slopes /= JITTER * (1 + pulse(since) @ heights)[:, None]
    sizes = np.linalg.norm(slopes, axis=0)
    variances = np.diag(np.linalg.inv((slopes / sizes).T @ (slopes / sizes))) / sizes**2
    assert rms(pulses.time - starts) < 1.3 * np.sqrt(variances[: len(starts)].mean())
    assert rms(scores(pulses, starts, heights), axis=1) == pytest.approx([0.9, 0.9], abs=0.3)
    np.testing.assert_allclose(pulses.at(times), pulse(since) @ heights, atol=2e-3)


@pytest.mark.parametrize("stretch", [1.002, 1.02, 0.93])
def test_a_shape_that_is_slightly_wrong_widens_the_error_bars_and_adds_no_pulse(record, stretch):
    starts, heights, times = record
    pulses = station.find_pulses(times, PROFILE, (TIME * stretch, SHAPE.value), quiet=True)
    assert 0.2 < np.abs(scores(pulses, starts, heights)).max() < 3
    assert stretch == 1.002 or any("differ from the shape" in text for text in pulses.warnings)


def test_units_and_a_common_mode_do_not_matter(record):
    times = record[2]
    plain = station.find_pulses(times, PROFILE, SHAPE)
    keys = {"kind": "iaf", "threshold": 1e3 * 1e3 / RATE, "bias": 1e3 - 1650}
    shape = TIME * 1e3, SHAPE.value
    other = station.find_pulses(1e3 * times + 50, station.Profile.from_dict(keys), shape)
    assert (np.abs((other.time - 50) / 1e3 - plain.time) < 0.2 * plain.time_sigma).all()
    np.testing.assert_allclose(other.height, 1e3 * plain.height, rtol=1e-4)


def test_missed_and_stray_events_are_no_pulses(record):
    starts, heights, times = record
    quiet = np.flatnonzero(np.abs(np.subtract.outer(times, starts + 7 * WIDTH)).min(axis=1) > 5e-4)
    missed, strays = quiet[20::100], quiet[70::100]
    spoilt = np.sort(np.append(np.delete(times, missed), times[strays] + 3e-5))
    with pytest.warns(station.StationWarning, match="missed or added events"):
        pulses = station.find_pulses(spoilt, PROFILE, SHAPE)
    assert np.abs(scores(pulses, starts, heights)).max() < 5


def test_overlapping_and_negative_pulses_are_told_apart():
    starts = np.array([1, 1.09, 3, 3.12, 5, 5.1, 5.25, 7, 9]) * 1e-3
    heights = np.array([0.5, 0.3, 0.4, -0.3, 0.2, 0.6, 0.3, -0.5, 0.004])
    pulses = station.find_pulses(event_times(starts, heights), PROFILE, SHAPE)
    assert np.abs(scores(pulses, starts, heights)).max() < 4


@pytest.mark.parametrize("apart", [1e-6, 2e-6, 4e-6, 1e-5])
def test_a_pair_that_the_events_do_not_part_is_named_and_has_wide_error_bars(apart):
    starts = 1e-3 + 6.13e-4 * np.arange(100)
    heights = np.random.default_rng(0).uniform(0.35, 0.45, 100)
    every, sizes = np.insert(starts, 51, starts[50] + apart), np.insert(heights, 51, 0.4)
    pulses = station.find_pulses(event_times(every, sizes), PROFILE, SHAPE, quiet=True)
    nearest = np.abs(pulses.time[:, None] - every).argmin(axis=1)
    assert (np.abs(pulses.time - every[nearest]) < 5 * pulses.time_sigma).all()
    assert (np.abs(pulses.height - sizes[nearest]) < 5 * pulses.height_sigma).all()
    assert np.count_nonzero(pulses.height_sigma > 0.01) <= 2
    assert len(pulses) == len(every) or "may be two" in pulses.warnings[0]


def test_a_stray_event_within_a_burst_does_not_move_it():
    choices = {"kind": "iaf", "train": "both signs", "fault": "none", "baseline": "offset"}
    record = RandomPulses.draw(15, 320, stretch=1, **choices)
    peaks = record.starts[2::7] + record.shape.time[np.abs(record.shape.value).argmax()]
    strays = peaks + np.random.default_rng(15).uniform(-1, 1, len(peaks))
    times = np.sort(np.append(record.events.times, strays.round(5)))
    pulses = station.find_pulses(times, record.profile, record.shape, quiet=True)
    assert np.abs(scores(pulses, record.starts, record.heights)).max() < 5


@pytest.mark.parametrize("count", [30, 300, 3000])
@pytest.mark.parametrize(("jitter", "white"), [(0, 0), (1e-8, 0), (0, 1e-8), (1e-6, 1e-6)])
def test_noise_alone_has_no_pulse(count, jitter, white):
    rng = np.random.default_rng(count)
    times = np.cumsum(rng.normal(1 / RATE, white, count)) + rng.normal(0, jitter, count)
    pulses = station.find_pulses(times, PROFILE, SHAPE)
    assert (len(pulses), pulses.warnings) == (0, ())


CIRCUITS = {
    "leak and rest": KEYS | {"leak": 3000, "refractory": 4e-6},
    "terms": KEYS | {"curve2": 0.1, "slope1": 1e-6, "latency": 3e-6, "input_tau": 2e-5},
    "capacitor": KEYS | {"input_corner": 200},
    "asdm": {"kind": "asdm", "threshold": 2e-5, "bias": 1.5, "leak": 1000, "delay": 1e-6},
    "bipolar": {"kind": "bipolar", "threshold": 4e-6, "offset": 0.01},
    "delta": {"kind": "delta", "step_up": 0.03, "step_down": 0.031, "refractory": 2e-7},
    "levels": {"kind": "levels", "step": 0.03, "first_level": 0.015},
}


@pytest.mark.parametrize("circuit", CIRCUITS)
def test_each_circuit_gives_its_pulses(circuit):
    (starts, heights), profile = train(1, 20), station.Profile.from_dict(CIRCUITS[circuit])
    seconds = starts[-1] + 2e-3
    events = station.encode(
        lambda t: summed(pulse, t, starts, heights), profile, seconds=seconds, rate=1e5, tick=1e-9
    )
    pulses = station.find_pulses(events, profile, SHAPE)
    assert not pulses.warnings
    assert np.abs(scores(pulses, starts, heights)).max() < 5
    assert rms(pulses.time - starts) < 5e-8


def test_a_calibrations_own_error_is_in_the_error_bars(record):
    _, heights, times = record
    doubt = {"keys": ["threshold", "latency"], "factor": [[0.01 / RATE, 0], [1e-6]]}
    profile = station.Profile.from_dict(KEYS | {"covariance": doubt})
    pulses = station.find_pulses(times, profile, SHAPE)
    assert np.median(pulses.time_sigma) == pytest.approx(1e-6, rel=0.05)
    assert np.median(pulses.height_sigma / heights) == pytest.approx(0.01, rel=0.1)


def test_the_command_finds_a_simulated_boards_pulses_on_each_channel(cli, tmp_path):
    address = f"sim://iaf?clock=virtual&channels=2&jitter=10n&input=pulses:1k:{WIDTH}"
    with station.connect(address) as board:
        board.acquire(0.02, output=tmp_path / "run.mcap")
        sources = board.board.bench.sources
    SHAPE.save(tmp_path / "shape.csv")
    words = tmp_path / "run.mcap", "--shape", tmp_path / "shape.csv", "-o", tmp_path / "pulses.csv"
    result = cli("pulses", *words)
    assert (result.status, result.err) == (0, "")
    assert "simulated" in result.out
    table = np.genfromtxt(tmp_path / "pulses.csv", delimiter=",", names=True)
    for number, source in enumerate(sources):
        rows = table[table["channel"] == number]
        assert len(rows) == 20
        np.testing.assert_allclose(source.at(rows["time_s"] + 7 * WIDTH), rows["height"], rtol=5e-3)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((TIME, 0 * TIME), "The shape is zero"),
        ((TIME - 7 * WIDTH, SHAPE.value), "starts at time zero"),
        ((TIME, np.column_stack([TIME, TIME])), "2 signals"),
    ],
)
def test_what_is_no_pulse_is_refused(record, shape, message):
    with pytest.raises(station.InputError, match=message):
        station.find_pulses(record[2], PROFILE, shape)


def test_a_failed_calibration_is_named_as_the_cause(record):
    failed = replace(PROFILE, calibration={"failed": "dead"})
    with pytest.raises(station.InputError, match=r"calibration failed \(dead\)"):
        station.find_pulses(record[2], failed, SHAPE)


def test_the_skyline_solver_agrees_with_dense_algebra():
    rng = np.random.default_rng(0)
    first, counts = np.append(np.sort(rng.integers(0, 50, 20)), [0, 10]), [*[9] * 20, 60, 30]
    bounds = np.append(0, np.cumsum(counts))
    columns = skyline.Columns(first, bounds, rng.normal(size=bounds[-1]))
    dense = np.transpose([skyline.weighted_sum(columns, amounts, 60) for amounts in np.eye(22)])
    factor = skyline.factorise(columns, np.argsort(first + counts), np.ones(22), 0.0)
    inverse, right = np.linalg.inv(dense.T @ dense + np.eye(22)), rng.normal(size=22)
    np.testing.assert_allclose(skyline.solve(factor, right), inverse @ right)
    np.testing.assert_allclose(skyline.inverse_entries(factor)[0], np.diag(inverse))


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(100, 160), marks=pytest.mark.slow)]
)
def test_a_pulse_lies_within_its_error_bars(seeds):
    """A wrong shape or a fault can hide under the noise, so the law is held to 5 % of records."""
    drawn = [RandomPulses.draw(seed, 320) for seed in seeds]
    failed = [
        (verdict, drawn_record.choices)
        for drawn_record in drawn
        if (verdict := drawn_record.verdict()) != "right"
    ]
    assert len(failed) <= len(drawn) // 20, failed
