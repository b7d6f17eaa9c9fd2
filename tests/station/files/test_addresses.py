"""Events with an address, in the forms that chips and simulators save them in."""

import csv
from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io

from station import InputError, Profile, StationWarning, load

_RANDOM = np.random.default_rng(0)
MS = np.cumsum(_RANDOM.integers(1, 600, 90)) / 100
SMALL = _RANDOM.choice([0, 1, 2, 15], 90)
LARGE = np.array([7, 1000, 70012, *[0] * 12, 2**40])[SMALL]


def trains_in(capture):
    return {channel.name: capture.as_saved(channel.name).times for channel in capture.channels}


def assert_holds(capture, addresses, ms=MS):
    """Check that each address has its own events, by name and also among all of them."""
    trains, events = trains_in(capture), capture.events
    assert list(trains) == [str(address) for address in np.unique(addresses)]
    names = np.array(capture.channel_names())[events.channel]
    for address in np.unique(addresses):
        assert_allclose(trains[str(address)], ms[addresses == address] / 1000)
        assert_allclose(events.times[names == str(address)], ms[addresses == address] / 1000)


def text(heading, row, addresses, order=slice(None)):
    """Return a table whose ``row`` format may use the time as s, ms or us, and the address a."""
    pairs = zip(MS[order].tolist(), addresses[order].tolist(), strict=True)
    return heading + "".join(
        row.format(ms=ms, s=round(ms / 1000, 5), us=round(ms * 1000), a=a) + "\n" for ms, a in pairs
    )


def iaf_array(count, **keys):
    channels = [{"kind": "iaf", "threshold": 1e-2, "bias": 1 + n} for n in range(count)]
    return Profile.from_dict({"channel": channels, **keys})


@pytest.mark.parametrize("addresses", [SMALL, LARGE], ids=["small", "large"])
@pytest.mark.parametrize("by_address", [False, True])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("timestamp_us,address\n", "{us},{a}"),
        ("Addr;Time (us)\n", "{a};{us}"),
        ("time_s,addr\n", "{s},{a:#06x}"),
        ("Neuron ID,Spike time [ms]\n", "{a},{ms}"),
        ("timestamps population node_ids\n", "{ms} v1 {a}"),
        ("# NEST version: 3.6\n# RecordingBackendASCII version: 2\nsender\ttime_ms\n", "{a}\t{ms}"),
        ("senders,times\n", "{a},{ms}"),
        ("i,t\n", "{a},{s}"),
        ("# id time_ms\n", "{a} {ms}"),
        ("unit,time_s\n", "{a},{s}"),
        ("time_s,index\n", "{s},{a}"),
        ("time_ms,cell\n", "{ms},{a}"),
        ("t_us,x,p\n", "{us},{a},1"),
        ("", "{a} {s}"),
        ("# dt = 0.1\n", "{a}.0\t{s}"),
        ("# tick = 1e-6\nid,ticks\n", "{a},{us}"),
    ],
)
def test_tables_under_the_fields_headings(opened, heading, row, addresses, by_address):
    order = np.argsort(addresses, kind="stable") if by_address else slice(None)
    assert_holds(opened(text(heading, row, addresses, order)), addresses)


def test_nests_gdf_is_in_milliseconds(saved):
    assert_holds(load(saved(text("", "{a}\t{ms:.3f}\t", SMALL + 1), "spikes.gdf")), SMALL + 1)


def test_sonata_promises_no_order(opened):
    order = np.random.default_rng(1).permutation(len(MS))
    assert_holds(opened(text("timestamps node_ids\n", "{ms} {a}", LARGE, order)), LARGE)


def test_addresses_that_take_turns_are_no_counter(opened):
    turns = np.arange(len(MS)) % 16
    assert_holds(opened(text("t,i\n", "{s},{a}", turns)), turns)


def test_an_address_keeps_more_digits_than_a_float_has(opened):
    addresses = 2**60 + SMALL
    assert_holds(opened(text("time_ms,address\n", "{ms},{a}", addresses)), addresses)


@pytest.mark.parametrize("heading", ["", "time,code\n", "t,x\n"])
def test_the_user_chooses_between_address_and_signal(opened, heading):
    content = text(heading, "{s},{a}", SMALL)
    with pytest.raises(InputError, match=r"--address 2.*--address none"):
        opened(content)
    assert_holds(opened(content, address=2), SMALL)
    assert opened(content, address="none").waveform().value.tolist() == SMALL.tolist()


@pytest.mark.parametrize("name", ["x", "code"])
def test_a_loggers_codes_stay_a_signal(opened, name):
    codes = np.rint(500 + 400 * np.sin(np.arange(len(MS)) / 5)).astype(int)
    assert opened(text(f"t,{name}\n", "{s},{a}", codes)).waveform().value.tolist() == list(codes)


def test_times_that_restart_with_each_address_are_no_samples(opened):
    order = np.argsort(SMALL, kind="stable")
    assert_holds(opened(text("# dt = 0.1\n", "{s}\t{a}.0", SMALL, order)), SMALL)


def test_a_data_frames_row_numbers_are_passed_over(opened):
    rows = text("", "{a},{s}", SMALL).splitlines()
    assert_holds(opened(",i,t\n" + "".join(f"{n},{row}\n" for n, row in enumerate(rows))), SMALL)


def test_addresses_are_found_among_other_columns(opened):
    with pytest.warns(StationWarning, match="not read: 'height'"):
        assert_holds(opened(text("time_ms,unit,height\n", "{ms},{a},0.{us}", SMALL)), SMALL)
    with pytest.raises(InputError, match="--address 2"):
        opened(text("t,i,v\n", "{s},{a},0.{us}", SMALL))


def test_a_cameras_rows_with_no_headings(opened):
    with pytest.raises(InputError, match="--address 2"):
        opened(text("", "{s} {a} 4 1", SMALL))
    capture = opened("0.1 1 2 1\n0.25 2 1 0\n0.3 1 2 0\n", address="2,3")
    assert capture.channel_names() == ("1/2", "2/1")
    assert capture.events.polarity.tolist() == [1, -1, -1]


def test_electrodes_may_have_names_and_sorted_units(opened):
    assert list(trains_in(opened("Time (s),Electrode\n0.1,A2\n0.2,A1\n0.5,A2\n"))) == ["A1", "A2"]
    capture = opened("Channel,Unit,Timestamp\n1,1,0.1\n1,2,0.2\n3,1,0.5\n")
    assert capture.channel_names() == ("1/1", "1/2", "3/1")


def test_short_trains_and_trains_of_one_length(opened):
    capture = opened("0.1,0.5,0.9,,\n0.2,0.3,,,\n0.15,0.4,0.6,0.8,1.1\n")
    assert [channel.count for channel in capture.channels] == [3, 2, 5]
    matrix = np.sort(np.random.default_rng(2).uniform(0, 5, (40, 20)))
    trains = trains_in(opened("".join(" ".join(map(str, row)) + "\n" for row in matrix)))
    assert_allclose(list(trains.values()), matrix)


def test_a_multimeters_rows_are_no_events(opened):
    rows = "".join(f"{n}\t{k}.0\t-70.{k}\n" for k in range(30) for n in (1, 2))
    with pytest.raises(InputError, match="samples and not events"):
        opened("sender\ttime_ms\tV_m\n" + rows)


def test_populations_and_pixels_keep_their_channels_apart(opened):
    trains = trains_in(opened("timestamps population node_ids\n1 v1 0\n2 lgn 0\n3 v1 0\n4 v1 5\n"))
    assert {name: list(times) for name, times in trains.items()} == {
        "lgn/0": [0.002],
        "v1/0": [0.001, 0.003],
        "v1/5": [0.004],
    }
    camera = opened("x,y,t_us,p\n1,2,10,1\n2,1,15,0\n1,2,40,0\n")
    assert camera.channel_names() == ("1/2", "2/1")
    assert camera.events.polarity.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    "arrays",
    [
        {"i": LARGE, "t": MS / 1000},
        {"senders": LARGE, "times": MS},
        {"x": LARGE, "timestamps_ms": MS, "p": np.ones(len(MS))},
        {"spike_times_ms": MS, "spike_clusters": LARGE},
        {"spikes": np.column_stack([LARGE, MS / 1000])},
    ],
    ids=lambda arrays: "-".join(arrays),
)
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_arrays_in_every_container(tmp_path, arrays, suffix):
    path = tmp_path / f"spikes.{suffix}"
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update({f"run/{name}": array for name, array in arrays.items()})
    else:
        io.savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    assert_holds(load(path), LARGE)


def test_addresses_keep_their_names_beside_the_input(tmp_path):
    samples = {"time": np.arange(9) / 8, "value": np.sin(np.arange(9))}
    np.savez(tmp_path / "a.npz", spike_times=MS / 1000, address=LARGE, **samples)
    capture = load(tmp_path / "a.npz")
    assert capture.channel_names() == tuple(map(str, np.unique(LARGE)))
    assert_allclose(capture.reference.value, samples["value"])


@pytest.mark.parametrize("fields", ["xtp", "txp"])
def test_tonics_structured_array(tmp_path, fields):
    rows = np.zeros(len(MS), [(name, "?" if name == "p" else "i8") for name in fields])
    rows["x"], rows["t"], rows["p"] = SMALL, np.rint(MS * 1000), np.arange(len(MS)) % 3 == 0
    np.save(tmp_path / "a.npy", rows)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["events"] = rows
    for name in ("a.npy", "a.h5"):
        assert_holds(capture := load(tmp_path / name, unit="us"), SMALL)
        assert np.array_equal(capture.events.polarity > 0, rows["p"])


def test_sonatas_hdf5_with_two_populations(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, times in {"lgn": [3.0, 1.0], "v1": [2.0, 4.0]}.items():
            file[f"spikes/{name}/node_ids"] = np.array([9, 9], np.uint64)
            file[f"spikes/{name}/timestamps"] = times
            file[f"spikes/{name}/timestamps"].attrs["units"] = "s"
    trains = trains_in(load(tmp_path / "a.h5"))
    assert {name: list(times) for name, times in trains.items()} == {
        "lgn/9": [1, 3],
        "v1/9": [2, 4],
    }


def test_nwbs_table_of_units(tmp_path):
    order = np.argsort(LARGE, kind="stable")
    addresses, counts = np.unique(LARGE, return_counts=True)
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["units/spike_times"], file["units/id"] = MS[order] / 1000, addresses
        file["units/spike_times_index"], file["units/depth"] = np.cumsum(counts), [4.0, 1, 3, 2]
        file["intervals/trials/id"], file["intervals/trials/time"] = [0, 1], [0.5, 0.75]
    assert_holds(load(tmp_path / "a.nwb"), LARGE)


def test_hdf5_with_only_samples_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["voltage"] = np.arange(9) / 8, np.sin(np.arange(9))
    with pytest.raises(InputError, match="Samples are not read"):
        load(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("heading", "front", "delimiter", "scale"),
    [
        ("", "", ", ", 1000),
        ("# one neuron a line\n", "", " ", 1000),
        ("Spike times (ms)\n", "", "\t", 1),
        ("", "{},", ",", 1000),
        ("gid spike-times\n", "{} ", ",", 1),
    ],
)
def test_one_train_a_row(opened, heading, front, delimiter, scale):
    lines = [
        front.format(address) + delimiter.join(f"{t / scale:.5f}" for t in MS[address == LARGE])
        for address in np.unique(LARGE)
    ]
    addresses = LARGE if front else np.unique(LARGE, return_inverse=True)[1]
    assert_holds(opened(heading + "\n".join(lines) + "\n"), addresses)


def test_an_empty_row_is_a_channel_that_never_fired(opened):
    long = " ".join(f"0.{n}1" for n in range(10)) + " 1.5 1.6 1.7"
    with pytest.warns(StationWarning, match="above line 4"):
        capture = opened(f"{long}\n0.5\n\n0.25 0.75\n")
    assert {channel.name: channel.count for channel in capture.channels} == {
        "0": 13,
        "1": 1,
        "3": 2,
    }


def test_trains_in_a_padded_matrix_or_in_rows_of_their_own_lengths(tmp_path):
    rows = np.unique(SMALL, return_inverse=True)[1]
    trains = [MS[rows == row] / 1000 for row in range(4)]
    matrix = np.full((4, 60), np.nan)
    for row, train in zip(matrix, trains, strict=True):
        row[: len(train)] = train
    np.save(tmp_path / "a.npy", matrix)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("times", (4,), h5py.vlen_dtype(float))[:] = trains
    assert_holds(load(tmp_path / "a.npy"), rows)
    assert_holds(load(tmp_path / "a.h5"), rows)


def test_a_network_of_thousands_opens_and_asks_for_a_choice(tmp_path):
    np.savez(tmp_path / "a.npz", senders=np.arange(6000) % 3000, times=np.arange(6000) / 8)
    capture = load(tmp_path / "a.npz")
    assert len(capture.channels) == 3000
    assert_allclose(capture.events_for(channel="2999").times * 8000, [2999, 5999])
    with pytest.raises(InputError, match="up to 256"):
        capture.events_for()


@pytest.mark.parametrize("addresses", [SMALL, LARGE], ids=["small", "large"])
def test_a_profile_has_sparse_addresses_in_rising_order(opened, addresses):
    capture = opened(text("time_ms,address\n", "{ms},{a}", addresses))
    distinct, places = np.unique(addresses, return_inverse=True)
    assert capture.events_for(iaf_array(4)).channel.tolist() == places.tolist()
    assert capture.profile_for(iaf_array(4), str(distinct[3])).encoder.bias == 4
    with pytest.raises(InputError, match="has 3 channels, and the events come from 4"):
        capture.events_for(iaf_array(3))


def test_a_silent_address_keeps_its_place_in_a_profile_that_lists_them(opened):
    capture = opened("time_ms,address\n1,900\n2,700\n3,900\n")
    listed = replace(iaf_array(3), names=("700", "800", "900"))
    assert capture.events_for(listed).channel.tolist() == [2, 0, 2]
    with pytest.raises(InputError, match="without the channels '900'"):
        capture.events_for(replace(iaf_array(2), names=("700", "800")))


def test_two_addresses_may_be_the_signs_of_one_encoder(opened):
    bipolar = Profile.from_dict({"kind": "bipolar", "threshold": 1e-3})
    capture = opened("time_ms,address\n1,900\n2,700\n3,900\n")
    assert capture.events_for(bipolar, "900,700").polarity.tolist() == [1, -1, 1]


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_an_export_keeps_the_addresses(opened, tmp_path, suffix):
    opened(text("time_ms,address\n", "{ms},{a}", LARGE)).export(tmp_path / f"a.{suffix}")
    assert_holds(load(tmp_path / f"a.{suffix}"), LARGE)


def test_real_sonata_files(shared_data):
    with (shared_data / "spikes/sonata_one_pop.csv").open() as file:
        rows = list(csv.DictReader(file, delimiter=" "))
    ms, ids = (np.array([float(row[key]) for row in rows]) for key in ("timestamps", "node_ids"))
    order = np.argsort(ms)
    assert_holds(load(shared_data / "spikes/sonata_one_pop.csv"), ids[order].astype(int), ms[order])
    with h5py.File(shared_data / "spikes/sonata_spikes.h5") as file:
        ids, ms = (file[f"spikes/biophysical/{key}"][()] for key in ("node_ids", "timestamps"))
    assert_holds(load(shared_data / "spikes/sonata_spikes.h5"), ids, ms)


@pytest.mark.parametrize("place", ["dataset", "group", "file", "npz"])
@pytest.mark.parametrize("key", ["unit", "Units", "time_unit"])
def test_a_unit_of_time_that_stands_beside_the_arrays_is_used(key, place, tmp_path):
    times, ids = np.array([0.5, 1.25, 2.5, 3.75]), np.array([1, 2, 1, 2])
    if place == "npz":
        np.savez(path := tmp_path / "a.npz", times=times, ids=ids, **{key: "ms"})
    else:
        with h5py.File(path := tmp_path / "a.h5", "w") as file:
            file["run/times"], file["run/ids"] = times, ids
            file[{"dataset": "run/times", "group": "run", "file": "/"}[place]].attrs[key] = "ms"
    np.testing.assert_allclose(load(path).events.times, times / 1000)


@pytest.mark.parametrize("suffix", ["npy", "txt"])
@pytest.mark.parametrize("addresses", [(1, 2, 3), (70012, 1000, 300)])
def test_trains_of_one_length_may_start_with_their_addresses(addresses, suffix, tmp_path):
    trains = 5 + np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, (3, 300)), axis=1)
    rows, path = np.column_stack([addresses, trains]), tmp_path / f"rows.{suffix}"
    if suffix == "npy":
        np.save(path, rows)
    else:
        np.savetxt(path, rows, ["%d"] + ["%.9f"] * 300)
    capture = load(path)
    for address, train in zip(addresses, trains, strict=True):
        np.testing.assert_allclose(capture.events_for(None, str(address)).times, train)


@pytest.mark.parametrize("heading, seconds", [("tms", 1e-3), ("tus", 1e-6), ("timens", 1e-9)])
def test_a_unit_may_follow_the_time_with_nothing_between(heading, seconds, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{heading},id\n0.5,1\n1.25,2\n2.5,1\n3.75,2\n")
    assert_allclose(load(path).events.times, np.array([0.5, 1.25, 2.5, 3.75]) * seconds)
