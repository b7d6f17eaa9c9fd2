"""What we write reads back equal, in our reader and in others'."""

import csv
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, wavfile

from station import Events, Gap, InputError, StationWarning, Waveform
from station.files import (
    load,
    load_points,
    waveform_writer,
    write_events,
    write_table,
    write_waveform,
)

SEEDS = st.integers(0, 2**32)


@given(
    seed=SEEDS,
    count=st.integers(1, 30),
    tick=st.sampled_from([1e-12, 1e-9, 62.5e-9, 1 / 24e6, 1e-3, None]),
    start=st.sampled_from([0, -0.01, 43_200]),
    columns=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    suffix=st.sampled_from([".csv", ".npz", ".mat"]),
    simulated=st.booleans(),
)
def test_events_read_back_equal(tmp_path, seed, count, tick, start, columns, suffix, simulated):
    rng = np.random.default_rng(seed)
    drawn = rng.choice([-1, 1], count), rng.integers(0, 3, count), rng.random(count) < 0.3
    others = [values if wanted else None for values, wanted in zip(drawn, columns, strict=True)]
    if tick is None:
        events = Events.from_times(start + np.cumsum(rng.random(count)), *others)
    else:
        ticks = round(start / tick) + np.cumsum(rng.integers(1, 10**6, count))
        events = Events.from_ticks(ticks, tick, *others)
    path = tmp_path / f"events{suffix}"
    assert write_events(path, events, simulated=simulated) == count

    capture = load(path)
    back = capture.events
    if suffix == ".csv" and tick == 1e-12 and start > 1:  # finer than a float
        assert np.array_equal(back.ticks * round(back.tick / tick), events.ticks)
    else:  # to the last digit of the latest time
        assert np.abs(back.times - events.times).max() <= np.spacing(np.abs(events.times).max())
    assert np.array_equal(back.polarity, events.polarity)
    assert np.array_equal(back.channel_numbers, events.channel_numbers)
    assert np.array_equal(back.gap_before, events.gap_before)
    assert capture.simulated == simulated


@given(
    seed=SEEDS,
    count=st.integers(1, 30),
    signals=st.integers(1, 4),
    first=st.sampled_from([0, -7, 10**9]),
    scale=st.sampled_from([1, 1e-9, 0]),
    suffix=st.sampled_from([".csv", ".npz", ".mat", ".wav"]),
    simulated=st.booleans(),
)
def test_waveforms_read_back_equal(tmp_path, seed, count, signals, first, scale, suffix, simulated):
    rng = np.random.default_rng(seed)
    time, value = (first + np.arange(count)) / 44_100, scale * rng.uniform(-1, 1, (count, signals))
    waveform, path = Waveform(time, value, rng.random(count) < 0.8), tmp_path / f"signal{suffix}"
    with waveform_writer(path, rate=44_100, simulated=simulated) as write:
        for piece in (waveform[:0], waveform[:9], waveform[9:]):
            write(piece)

    capture = load(path)
    back = capture.waveform([channel.name for channel in capture.channels])
    assert np.array_equal(back.time, time)
    assert np.array_equal(back.value, waveform.value)
    assert capture.simulated == simulated
    assert np.array_equal(back.valid, waveform.valid)
    if suffix == ".mat":
        arrays = loadmat(path)
        assert np.array_equal(arrays["time"], time[:, None])
        assert np.array_equal(arrays["value"], value)
        assert np.array_equal(arrays["valid"], waveform.valid[:, None])
    elif suffix == ".npz":
        with np.load(path) as arrays:
            assert np.array_equal(arrays["value"], waveform.value)
            assert np.array_equal(arrays["valid"], waveform.valid)
    elif suffix == ".wav":
        rate, samples = wavfile.read(path)
        assert rate == 44_100
        assert np.array_equal(samples, waveform.value)
    else:
        table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        assert np.array_equal(table, np.c_[time, value])


def test_a_csv_says_in_words_which_values_are_not_valid(tmp_path):
    waveform = Waveform([0, 0.5, 1, 1.5], [0.1, 0.2, 0.3, 0.4], [0, 0, 1, 0])
    with waveform_writer(tmp_path / "a.csv") as write:
        for start in range(4):
            write(waveform[start : start + 1])
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines == [
        *("time_s,value", "# not valid from 0.0 s", "0.0,0.1", "0.5,0.2", "# not valid to 0.5 s"),
        *("1.0,0.3", "# not valid from 1.5 s", "1.5,0.4", "# not valid to 1.5 s"),
    ]
    assert load_points(tmp_path / "a.csv").valid.tolist() == [False, False, True, False]
    (tmp_path / "cut.csv").write_text("\n".join(lines[:-1]))
    assert load(tmp_path / "cut.csv").waveform().valid.tolist() == [False, False, True, False]


def test_a_long_mat_holds_the_arrays_of_the_npz(tmp_path):
    rng = np.random.default_rng(0)
    time, value, valid = np.arange(100_001) / 8e3, rng.random((100_001, 3)), rng.random(100_001)
    for name in ("a.npz", "a.mat"):
        write_waveform(tmp_path / name, Waveform(time, value, valid < 0.9, ["µ1", "left", "x"]))
    arrays = loadmat(tmp_path / "a.mat", squeeze_me=True)
    arrays["names"] = np.strings.strip(arrays["names"])
    with np.load(tmp_path / "a.npz") as expected:
        assert [name for name in arrays if not name.startswith("__")] == list(expected)
        for name, array in expected.items():
            assert np.array_equal(arrays[name], array)
    assert [channel.name for channel in load(tmp_path / "a.mat").channels] == ["µ1", "left", "x"]


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
@pytest.mark.parametrize("names", [["value"], ["left", "right"]])
def test_sigma_is_written_and_is_no_further_signal(tmp_path, suffix, names):
    value = np.random.default_rng(0).random((5, len(names))).squeeze()
    path = tmp_path / f"a{suffix}"
    waveform = Waveform(np.arange(5) / 8, value, None, names, value / 9)
    write_waveform(path, waveform, sigma=True)
    if suffix == ".csv":
        written = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1 + len(names) :]
    else:
        written = loadmat(path)["sigma"] if suffix == ".mat" else dict(np.load(path))["sigma"]
    assert np.array_equal(written.squeeze(), value / 9)
    capture = load(path)
    assert [channel.name for channel in capture.channels] == names
    assert np.array_equal(capture.waveform(names).value, value)
    assert np.array_equal(capture.waveform(names).sigma, value / 9)


def test_a_gap_at_the_end_of_a_block_is_kept(tmp_path):
    ending = Events(np.array([1, 2]), 1e-6, gaps=(Gap(2, 5),))
    blocks = [ending, Events.from_times([]), Events.from_ticks([9], 1e-6)]
    write_events(tmp_path / "a.csv", blocks, columns=["gap_before"])
    text = (tmp_path / "a.csv").read_text()
    assert text == "time_s,gap_before\n0.000001,0\n0.000002,0\n0.000009,1\n"
    with pytest.raises(InputError, match="later block"):
        write_events(tmp_path / "b.csv", blocks)


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".wav"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    path = tmp_path / f"signal{suffix}"
    path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), waveform_writer(path) as write:
        write(Waveform([0, 1], [0.5, 0.25]))
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".wav"])
def test_pieces_are_not_held_in_memory(tmp_path, suffix):
    tracemalloc.start()
    with waveform_writer(tmp_path / f"signal{suffix}", rate=1000) as write:
        for start in range(0, 2_000_000, 10_000):
            write(Waveform(np.arange(start, start + 10_000) / 1000, np.zeros(10_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_wav_does_not_clip_and_warns_that_a_player_will(tmp_path):
    with pytest.warns(StationWarning, match="3.5 V") as caught:
        write_waveform(tmp_path / "a.wav", Waveform([0, 0.001], [0.5, -3.5]))
    assert caught[0].filename == __file__
    rate, samples = wavfile.read(tmp_path / "a.wav")
    assert (rate, samples.tolist()) == (1000, [0.5, -3.5])


@pytest.mark.parametrize(
    ("name", "time", "options", "message"),
    [
        ("a.xlsx", [0, 1], {}, "End it in"),
        ("a.wav", [0, 1, 3], {}, "evenly"),
        ("a.wav", [0, 0.4], {"rate": 2.5}, "whole"),
        ("a.wav", [0, 1e-9], {}, "cannot hold"),
        ("a.csv", [], {}, "no samples"),
        ("a.npz", [0, 1], {"expected_values": 1e13}, "limit"),
        ("a.wav", [0, 1], {"expected_values": 1e9}, "limit"),
        ("a.mat", [0, 1], {"expected_values": 3e8}, "limit"),
        ("a.wav", [0, 1], {"sigma": True}, "no place for sigma"),
        ("a.csv", [0, 1], {"sigma": True}, "has no sigma"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, time, options, message):
    with (
        pytest.raises(InputError, match=message),
        waveform_writer(tmp_path / name, **options) as write,
    ):
        write(Waveform(time, np.zeros(len(time))))
    assert not list(tmp_path.iterdir())


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "-x", "@home", 'a "b", c', "µ;\n=2"]
    write_waveform(tmp_path / "a.csv", Waveform([0, 0.5], np.full((2, 5), 0.25), names=names))
    assert [channel.name for channel in load(tmp_path / "a.csv").channels] == [*names[:4], "µ; =2"]
    write_table(tmp_path / "b.csv", {"+name": names[:2], "x": [np.float64(-0.1), None]})
    with (tmp_path / "b.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'+name", "x"], ["'=1+1", "-0.1"], ["'-x", ""]]


def test_each_sigma_may_stand_beside_its_signal(opened):
    capture = opened("time_s,a,sigma0,b,sigma1\n0,1.5,0.1,2.5,0.2\n0.5,3.5,0.3,4.5,0.4\n")
    assert capture.waveform(["a", "b"]).sigma.tolist() == [[0.1, 0.2], [0.3, 0.4]]


@pytest.mark.parametrize("simulated", [False, True])
def test_the_simulated_mark_survives_a_trip_through_pandas(tmp_path, simulated):
    table = Waveform([0, 0.5, 1], [0.1, 0.2, 0.3], simulated=simulated).to_pandas()
    write_waveform(tmp_path / "a.csv", table[table.valid])
    assert load(tmp_path / "a.csv").simulated == simulated
