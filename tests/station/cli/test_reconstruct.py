import numpy as np
import pytest

import station
from station import Waveform
from station.convert import reconstruction as conversion
from tests.boards import TONES, encoded, inner_snr
from tests.truth import snr_db


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """events.csv and board.toml in the working folder."""
    events, board = encoded("iaf")
    monkeypatch.chdir(tmp_path)
    np.savetxt("events.csv", events.times, header="time_s", comments="")
    board.save("board.toml")
    return events, board


def reconstruct(cli, *words):
    return cli("reconstruct", *words, "--profile", "board.toml")


def read(path):
    with np.load(path) as arrays:
        return Waveform(arrays["time"], arrays["value"], arrays["valid"])


def test_a_table_of_events_becomes_a_table_of_samples(cli, saved):
    outcome = reconstruct(cli, "events.csv", "-o", "out.csv", "--rate", "1500m")
    assert (outcome.status, outcome.err) == (0, "")
    assert "Density   3 samples" in outcome.out
    time, value = np.loadtxt("out.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(np.diff(time), 1 / 1.5)
    assert inner_snr(Waveform(time, value)) > 140


def test_the_options_are_those_of_the_function(cli, saved):
    words = "--method", "pocs", "--relaxation", "1,1.3,0.5", "--bandwidth", "0.55"
    assert reconstruct(cli, "events.csv", "-o", "out.npz", *words).status == 0
    expected = station.reconstruct(*saved, method="pocs", relaxation=[1, 1.3, 0.5], bandwidth=0.55)
    np.testing.assert_allclose(read("out.npz").value, expected.value, atol=1e-12)


def test_a_long_record_is_streamed_to_the_same_result(cli, saved, monkeypatch):
    monkeypatch.setattr(conversion, "_HEAD_EVENTS", 1000)
    monkeypatch.setattr("station.files.capture._BLOCK_EVENTS", 500)
    assert reconstruct(cli, "events.csv", "-o", "out.npz").status == 0
    assert inner_snr(read("out.npz")) > 140
    monkeypatch.setattr("station.reconstruction.dense.record.MAX_SAMPLES", 1000)
    outcome = reconstruct(cli, "events.csv", "-o", "other.npz", "--method", "pinv")
    assert (outcome.status, "Use the method auto" in outcome.err) == (1, True)


def test_the_first_edge_of_a_bare_list_can_be_stated(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events, board = encoded("asdm", 200)
    board.save("asdm.toml")
    np.savetxt("edges.csv", events.times[1:], header="time_s", comments="")
    words = "reconstruct", "edges.csv", "--profile", "asdm.toml", "-o", "out.npz"
    assert "--first-edge" in cli(*words).err
    assert "Warning" not in cli(*words, "--first-edge", "falling").err
    assert inner_snr(read("out.npz")) > 120


def test_a_gap_is_a_warning_with_its_times_and_the_result_is_written(cli, saved):
    times = np.delete(saved[0].times, np.arange(900, 960))
    rows = np.column_stack([times, np.arange(len(times)) == 900])
    np.savetxt("gap.csv", rows, delimiter=",", header="time_s,gap_before", comments="")
    outcome = reconstruct(cli, "gap.csv", "-o", "out.npz")
    assert outcome.status == 0
    assert f"Warning: Events were lost from {times[899]:.9g} to {times[900]:.9g} s" in outcome.err
    assert not read("out.npz").between(*times[899:901]).valid.any()


def test_the_bounds_are_printed_on_request(cli, saved):
    np.savetxt("short.csv", saved[0].times[:200], header="time_s", comments="")
    assert "best relaxation 1." in reconstruct(cli, "short.csv", "-o", "o.npz", "--bounds").out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.csv", "-o", "out.npz"], "missing.csv"),
        (["events.csv", "-o", "out.xyz"], ".npz"),
        (["events.csv", "-o", "events.csv"], "being read"),
        (["events.csv", "-o", "no/out.npz"], "does not exist"),
        (["events.csv", "-o", "out.npz", "--rate", "1G"], "limit"),
        (["events.csv", "-o", "out.npz", "--rate", "1u"], "no samples"),
        (["events.csv", "-o", "out.npz", "--method", "best"], "unknown"),
    ],
)
def test_bad_input_gets_a_short_message_and_no_file(cli, saved, tmp_path, words, cause):
    outcome = reconstruct(cli, *words)
    assert (outcome.status, outcome.out) == (1, "")
    assert cause in outcome.err
    assert len(outcome.err.splitlines()) <= 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["board.toml", "events.csv"]


def test_one_bad_file_does_not_stop_the_rest_and_dask_gives_the_same(cli, saved, tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "empty.csv").touch()
    (tmp_path / "again").mkdir()
    np.savetxt("again/events.csv", saved[0].times[:900], header="time_s", comments="")
    names = "events.csv", "empty.csv", "again/events.csv"
    outcomes = [reconstruct(cli, *names, "-o", "local")]
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        outcomes.append(reconstruct(cli, *names, "-o", "dask", "--scheduler", address))
    for outcome in outcomes:
        assert outcome.status == 1
        assert "Error: empty.csv" in outcome.err
        assert "1 of 3 files failed" in outcome.err
    for name, count in ("events-1.npz", 2999), ("events-2.npz", 599):
        local, remote = read(f"local/{name}"), read(f"dask/{name}")
        assert abs(len(local) - count) <= 2
        assert inner_snr(local) > 140
        np.testing.assert_array_equal(local.value, remote.value)


def test_a_batch_never_writes_over_one_of_its_files(cli, saved, tmp_path):
    before = (tmp_path / "events.csv").read_bytes()
    outcome = reconstruct(cli, "events.csv", "-o", ".", "--format", "csv")
    assert (outcome.status, "being read" in outcome.err) == (1, True)
    assert (tmp_path / "events.csv").read_bytes() == before


def test_several_files_need_a_folder(cli, saved):
    assert reconstruct(cli, "events.csv", "board.toml", "-o", "out.csv").status == 2


def test_unsorted_and_repeated_points_are_interpolated_with_their_offset(cli, tmp_path):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.3, 1, 800))
    times = rng.permutation(np.append(times, times[:50]))
    points, output = tmp_path / "points.csv", tmp_path / "out.npz"
    rows = np.column_stack([times, TONES(times) + 2])
    np.savetxt(points, rows, delimiter=",", header="time_s,volts", comments="")
    assert cli("interpolate", points, "--bandwidth", "500m", "-o", output).status == 0
    inner = read(output)[40:-40]
    assert snr_db(TONES(inner.time), inner.value - 2) > 120


@pytest.mark.parametrize("name", ["points.csv", "points.npz"])
def test_interpolation_keeps_the_simulated_mark_and_uses_only_valid_points(cli, tmp_path, name):
    times = np.arange(800) / 2
    valid = np.arange(800) % 100 != 50
    points, output = tmp_path / name, tmp_path / "out.csv"
    station.Waveform(times, np.where(valid, TONES(times), 9), valid, simulated=True).save(points)
    result = cli("interpolate", points, "--bandwidth", "500m", "-o", output)
    assert "(simulated)" in result.out and "not valid are left out: 8" in result.err
    inner = station.load(output).waveform()[40:-40]
    assert inner.simulated and snr_db(TONES(inner.time), inner.value) > 100
