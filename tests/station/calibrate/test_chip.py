"""Whole chips. The events come from `tests.benches`, which uses nothing of the product."""

import csv
import subprocess
import sys
import tomllib
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pytest

import station
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.settings import SimulatorSettings
from firmware_interface.sources.board import Board
from firmware_interface.support.errors import collected_warnings
from firmware_interface.transports.sim import SimTransport
from station.acquisition import Connection
from station.calibrate import Spread
from tests import benches, truth
from tests.benches import BANDWIDTH, BIAS, THRESHOLD, fire, recorded, tones

SECONDS, COMMON_MODE = 0.03, 0.9
KNOWN, OTHER = tones(1, seconds=SECONDS), tones(2, peak=0.27, seconds=SECONDS)
GAINS = 1 + 0.1 * np.random.default_rng(0).standard_normal(64)


@pytest.fixture(autouse=True)
def issued_warnings():
    with collected_warnings() as messages:
        yield messages


def channel(x, number, curve=benches.tanh, **options):
    """Return the event times of a curved channel, whose gain is `GAINS[number]`."""
    return fire(x, lambda volts: GAINS[number] * curve(volts), seconds=SECONDS, **options).times


def merged(trains):
    times = np.concatenate(trains)
    numbers = np.repeat(range(len(trains)), [len(train) for train in trains])
    order = np.argsort(times, kind="stable")
    return station.Events.from_ticks(
        np.rint(times[order] * 1e8).astype(int), 1e-8, None, numbers[order]
    )


def known(*sources, level=0.0):
    time = recorded(KNOWN, seconds=SECONDS)[0]
    return time, np.column_stack([x(time) for x in sources or [KNOWN]]) + level


def calibrated(trains, reference=None, nominal=None, **options):
    reference = known() if reference is None else reference
    return station.calibrate_from_input(
        merged(trains), nominal, reference, bandwidth=BANDWIDTH, **options
    )


def snr_db(x, times, profile, level=0.0):
    return benches.snr_db(x, benches.decoded(station.Events.from_times(times), profile), level)


def broken(fault):
    rng = np.random.default_rng(5)
    return {
        "dead": lambda: np.zeros(0),
        "stuck": lambda: np.arange(1e-5, SECONDS, 2.1e-5),
        "unfit": lambda: np.sort(rng.uniform(0, SECONDS, 900)),
        "saturated": lambda: channel(KNOWN, 9, lambda volts: np.minimum(volts, 0.03)),
        "poor": lambda: channel(KNOWN, 9, noise=0.01),
    }[fault]()


FAULTS = ("dead", "stuck", "unfit", "saturated", "poor")


@cache
def faulty_chip():
    trains = [*map(broken, FAULTS), *(channel(KNOWN, number) for number in range(5, 11))]
    with collected_warnings() as messages:
        return calibrated(trains, known(level=COMMON_MODE)), messages


def test_every_channel_decodes_as_well_as_if_calibrated_alone():
    chip, _ = faulty_chip()
    for number in (5, 8, 10):
        alone = calibrated([channel(KNOWN, number)], known(level=COMMON_MODE)).profile
        times = channel(OTHER, number)
        together = snr_db(OTHER, times, chip.profile.of_channel(number), COMMON_MODE)
        assert together > max(snr_db(OTHER, times, alone, COMMON_MODE) - 2, 65)


def test_faulty_channels_are_named_and_get_no_values():
    chip, messages = faulty_chip()
    assert [entry.status for entry in chip.channels] == [*FAULTS, *["ok"] * 6]
    for number, fault in enumerate(FAULTS):
        assert any(text.startswith(f"Channel {number}: It is {fault}") for text in messages)
    text = chip.profile.to_toml()
    for table in tomllib.loads(text)["channel"][:4]:
        assert table.keys() == {"kind", "calibration"}
    again = station.Profile.from_toml(text)
    assert again == chip.profile and again.failures == dict(enumerate(FAULTS[:4]))
    assert again.uncalibrated().failures == again.failures
    assert np.isnan(chip.columns["threshold"][:4]).all()


def test_the_table_has_each_channels_true_values_and_the_spread_leaves_the_poor_one_out():
    chip, _ = faulty_chip()
    table, true = chip.to_pandas()[5:], THRESHOLD / GAINS[5:11]
    # About the chip's centre the curve's slope is a little under one.
    assert table.threshold.to_numpy() == pytest.approx(true, rel=0.003)
    spread = chip.spreads["threshold"]
    assert spread.count == 6 and spread.spread == pytest.approx(true.std(ddof=1), rel=0.02)


def test_the_channels_have_the_same_terms_about_the_same_centre():
    sound = faulty_chip()[0].profile.channels[5:]
    assert len({(tuple(encoder.parameters), encoder.input_centre) for encoder in sound}) == 1


def test_a_channel_keeps_a_term_that_only_it_has():
    slow = benches.filtered(KNOWN, lambda hertz: 1 / (1 + 2j * np.pi * hertz * 2e-5))
    chip = calibrated([channel(x, n, np.array) for n, x in enumerate([KNOWN, slow, KNOWN])])
    assert [encoder.input_tau for encoder in chip.profile.channels] == pytest.approx(
        [0, 2e-5, 0], rel=0.01
    )


def test_the_report_is_drawn_and_names_the_faults(tmp_path):
    chip, _ = faulty_chip()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        chip.save(tmp_path / "report.svg")
    page = (tmp_path / "report.svg").read_text("utf-8")
    assert all(words in page for words in (*FAULTS, "threshold by address", "6 of 11 channels"))


def test_like_warnings_are_one_line(issued_warnings):
    calibrated([*[broken("dead")] * 50, channel(KNOWN, 0, np.array)])
    (warning,) = issued_warnings
    assert warning.startswith("Channel 0: It is dead") and "and 41 more" in warning


def test_a_chip_with_no_working_channel_is_refused():
    with pytest.raises(station.InputError, match=r"None of the 2 channels.*Channel 1: .*follow"):
        calibrated([broken("dead"), broken("unfit")])


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_channels_do_not_disturb_each_other(seed):
    """Adding or losing a channel, or calibrating one anew, leaves the others as they were."""
    rng = np.random.default_rng(seed)
    numbers = rng.choice(64, 3, replace=False)
    trains = [channel(KNOWN, number, np.array) for number in numbers]
    later = [channel(OTHER, number, np.array) for number in numbers]

    def seen(profile, trains, places):
        """Return all that a user gets of some channels."""
        signal = station.reconstruct(merged(trains), profile, quiet=True).between(0.005, 0.025)
        valid = signal.valid_by_signal
        parts = [profile.of_channel(place) for place in places]
        facts = [(p.encoder, p.covariances, p.calibration.get("warnings")) for p in parts]
        return facts, signal.value[:, places], valid[:, places]

    def assert_same(expected, actual):
        assert expected[0] == actual[0] and np.array_equal(expected[2], actual[2])
        np.testing.assert_allclose(expected[1], actual[1], atol=1e-7)

    whole = calibrated(trains).profile
    before = seen(whole, later, [0, 1, 2])
    place, fault = int(rng.integers(3)), broken(FAULTS[seed])
    others = [number for number in range(4) if number != place]
    with_one_more = calibrated([*trains[:place], fault, *trains[place:]]).profile
    assert_same(before, seen(with_one_more, [*later[:place], fault, *later[place:]], others))

    others = [number for number in range(3) if number != place]
    hum = truth.Tones(np.vstack([KNOWN.rows, [0.02, 50, 0]]))
    trains[place] = channel(hum, numbers[place], np.array)
    anew = calibrated(trains, nominal=whole, channel=place).profile
    assert anew.of_channel(place).calibration["warnings"]
    assert_same(seen(whole, later, others), seen(anew, later, others))


def test_a_dead_channel_that_was_mended_is_calibrated_into_its_place():
    trains = [broken("dead"), channel(KNOWN, 1, np.array)]
    profile = calibrated(trains).profile
    trains[0] = channel(KNOWN, 0, np.array)
    profile = calibrated(trains, nominal=profile, channel=0).profile
    assert not profile.failures
    assert profile.channels[0].threshold == pytest.approx(THRESHOLD / GAINS[0], rel=1e-3)


def test_an_input_with_a_clock_of_its_own_is_placed_once_for_all_channels():
    time, volts = known()
    chip = calibrated(
        [channel(KNOWN, n, np.array) for n in range(3)],
        (time / 1.0002 + 0.37, volts),
        find_shift=True,
    )
    assert chip.profile.clock_ppm == pytest.approx(200, abs=1)
    assert min(entry.snr_after for entry in chip.channels) > 70


def mixed(sources, mixing):
    """Return the events of channels that each hear a mixture of the sources."""
    heard = (
        truth.Tones(
            np.vstack([x.rows * [gain, 1, 1] for x, gain in zip(sources, row, strict=True)])
        )
        for row in mixing
    )
    return [channel(x, number) for number, x in enumerate(heard)]


def test_crosstalk_is_measured_and_undone():
    mixing = np.eye(4) + 0.02 * np.random.default_rng(3).uniform(-1, 1, (4, 4)) * (1 - np.eye(4))
    mixing[0, 1], mixing[0, 3] = 0.02, 0.0
    first, second = (
        [tones(seed + n, peak=size, seconds=SECONDS) for n in range(4)]
        for seed, size in ((10, 0.3), (20, 0.25))
    )
    trains = mixed(first, mixing)
    chip = calibrated(trains, known(*first, level=COMMON_MODE))
    assert chip.profile.mixing_matrix == pytest.approx(mixing, abs=5e-5)
    assert chip.crosstalk_db[0, 1] == pytest.approx(-33.98, abs=0.02)
    assert np.isnan(chip.crosstalk_db[0, [0, 3]]).all() and "-34.0 dB" in str(chip)

    stated = replace(chip.profile.uncalibrated(), mixing=tuple(map(tuple, mixing)))
    stated = calibrated(trains, known(*first, level=COMMON_MODE), stated).profile
    assert np.array_equal(stated.mixing_matrix, mixing)
    fitted, true = (
        benches.decoded(merged(mixed(second, mixing)), profile)
        for profile in (chip.profile, stated)
    )
    for number, x in enumerate(second):
        fitted_db, true_db = (
            truth.snr_db(x(s.time), s.value[:, number] - COMMON_MODE) for s in (fitted, true)
        )
        assert fitted_db > max(true_db - 3, 65)


def test_channels_with_no_crosstalk_stay_independent():
    sources = KNOWN, OTHER
    chip = calibrated(mixed(sources, np.eye(2)), known(*sources))
    assert chip.profile.mixing is None and "No crosstalk shows" in str(chip)


def test_fewer_sources_than_channels_on_a_clock_of_their_own():
    sources, mixing = (KNOWN, OTHER), np.array([[0, 1], [1, -0.5], [0.3, 1]])
    time, volts = known(*sources)
    chip = calibrated(mixed(sources, mixing), (time + 0.011, volts), find_shift=True)
    assert chip.profile.mixing_matrix == pytest.approx(mixing, abs=2e-4)


def test_sources_that_cannot_be_told_apart_are_refused():
    with pytest.raises(station.InputError, match="cannot be told apart"):
        calibrated([channel(KNOWN, number) for number in range(3)], known(KNOWN, KNOWN))


@pytest.mark.parametrize("way", ["one_source", "profile"])
def test_a_differential_pair_keeps_its_pole(way):
    def pair(x):
        slow = benches.filtered(x, lambda hertz: 1 / (1 + 2j * np.pi * hertz * 2e-5))
        return [channel(slow, 0, np.array), channel(slow, 1, np.negative)]

    half = {"kind": "iaf", "threshold": THRESHOLD, "bias": BIAS}
    nominal = station.Profile.from_dict({"mixing": [[1], [-1]], "channel": [half, half]})
    options = {"one_source": True} if way == "one_source" else {"nominal": nominal}
    profile = calibrated(pair(KNOWN), **options).profile
    assert [encoder.input_tau for encoder in profile.channels] == pytest.approx(
        [2e-5] * 2, rel=0.01
    )
    assert benches.snr_db(OTHER, benches.decoded(merged(pair(OTHER)), profile)) > 70


@pytest.mark.parametrize("generator", ["sim://", "board"])
def test_one_sweep_serves_every_channel(generator, tmp_path):
    keys = {"kind": "iaf", "threshold": 6e-5, "bias": 2.0}
    nominal = station.Profile.from_dict({"bandwidth": BANDWIDTH, "channel": [keys] * 3})
    settings = SimulatorSettings(clock="virtual", mismatch=0.1, dead=(0,), seed=4)
    bench = SimulatedBench(nominal, "sine:1k", settings)
    bench.true = true = replace(bench.true, clock_ppm=300.0)
    with Connection(Board(SimTransport("sim://", bench=bench))) as unknown:
        unknown.profile = None
        chip = station.calibrate_with_generator(
            unknown, generator, limit=0.8, seconds=0.01, settle=0.002, keep=tmp_path / "kept"
        )
    assert [entry.status for entry in chip.channels] == ["dead", "ok", "ok"]
    assert chip.columns["threshold"][1:] == pytest.approx(
        [encoder.threshold for encoder in true.channels[1:]], rel=0.01
    )
    assert chip.profile.clock_ppm == pytest.approx(true.clock_ppm * (generator != "board"), abs=1)
    again = station.calibrate_from_measurements(tmp_path / "kept")
    assert again.columns["threshold"][1:] == pytest.approx(chip.columns["threshold"][1:], rel=1e-3)


def write_files(folder, trains, addresses, name="aer.csv"):
    events = merged(trains)
    rows = np.column_stack([events.ticks * 10, np.array(addresses)[events.channel]])
    np.savetxt(folder / name, rows, "%d", ",", header="timestamp_ns,address", comments="")
    np.savetxt(folder / "in.csv", np.c_[known()], delimiter=",", header="time_s,vin", comments="")


@pytest.mark.parametrize(
    "addresses",
    [pytest.param((0, 1, 2), marks=pytest.mark.slow), (3, 17, 200), (1000, 1001, 70012)],
)
def test_the_command_takes_a_file_from_its_addresses_to_its_signals(
    addresses, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path, [channel(KNOWN, n, np.array) for n in range(3)], addresses)
    write_files(tmp_path, [channel(OTHER, n, np.array) for n in range(3)], addresses, "later.csv")
    common = "calibrate", "aer.csv", "--input", "in.csv", "--bandwidth", BANDWIDTH
    assert "3 of 3 channels are sound" in cli(*common, "-o", "p.toml", "--table", "t.csv").out
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["channel"]) for row in rows] == list(addresses)
    assert [float(row["threshold"]) for row in rows] == pytest.approx(
        THRESHOLD / GAINS[:3], rel=1e-3
    )

    two = f"{addresses[2]},{addresses[0]}"
    assert cli(*common, "--channel", two, "-o", "two.toml").status == 0
    assert cli(*common, "--channel", two, "--profile", "p.toml", "-o", "anew.toml").status == 0
    for options in (["p.toml"], ["anew.toml"], ["two.toml", "--channel", two]):
        assert cli("reconstruct", "later.csv", "-o", "out.npz", "--profile", *options).status == 0
        with np.load("out.npz") as saved:
            middle = np.abs(saved["time"] - 0.015) < 0.009
            for column in saved["value"][middle].T:
                assert truth.snr_db(OTHER(saved["time"][middle]), column) > 70


def test_a_spread_is_that_of_the_circuits_and_not_of_the_measurement():
    rng = np.random.default_rng(1)
    values = 5 + 0.3 * rng.standard_normal(4000) + 0.4 * rng.standard_normal(4000)
    values[7] = 9.0
    spread = Spread.of("bias", "V", list(map(str, range(4000))), values, np.full(4000, 0.4))
    assert spread.spread == pytest.approx(0.3, rel=0.06) and spread.is_resolved
    assert spread.observed == pytest.approx(0.5, rel=0.04) and spread.outliers == ("7",)
    assert not Spread.of("bias", "V", "abcdef", values[:6], np.full(6, 0.6)).is_resolved


def test_a_large_group_that_stands_apart_is_spread_and_no_outliers():
    values = np.repeat([0.9, 1.1], [44, 20]) + 0.005 * np.random.default_rng(2).standard_normal(64)
    spread = Spread.of("bias", "V", list(map(str, range(64))), values, np.full(64, 1e-4))
    assert not spread.outliers and spread.spread == pytest.approx(values.std(ddof=1), rel=1e-3)


def test_workers_need_no_guard_in_the_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import math, os, time\n"
        "from station.calibrate.workers import workers_for\n"
        "os.cpu_count = lambda: 2\n"
        "print('started')\n"
        "def wait_for_the_worker(done):\n"
        "    while not workers.waiting.empty(): time.sleep(0.01)\n"
        "with workers_for(16) as workers:\n"
        "    print(workers.map(math.sqrt, [1, 4, 9], wait_for_the_worker))\n"
        "    try: workers.map(math.sqrt, [1, -1], wait_for_the_worker)\n"
        "    except ValueError: print('raised')\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == ["started", "[1.0, 2.0, 3.0]", "raised"], done.stderr


def test_a_listed_channel_that_never_fired_is_dead(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path, [channel(KNOWN, 0, np.array), broken("dead")] * 2, range(4))
    done = cli("calibrate", "aer.csv", "--input", "in.csv", "--channel", "2,1", "-o", "p.toml")
    profile = station.Profile.load("p.toml")
    assert (done.status, profile.names, profile.failures) == (0, ("2", "1"), {1: "dead"})


def test_a_channel_that_stops_partway_is_not_called_sound():
    trains = [channel(KNOWN, number) for number in range(3)]
    trains[1] = trains[1][trains[1] < 0.6 * SECONDS]
    chip = calibrated(trains)
    assert [entry.status for entry in chip.channels] == ["ok", "poor", "ok"]
    assert "stopped firing at 0.01" in chip.channels[1].warnings[0]


def loaded(path, trains):
    rows = sorted((time, address) for address, train in trains.items() for time in train)
    np.savetxt(path, rows, ["%.8f", "%d"], ",", header="time_s,address", comments="")
    return station.load(path)


@pytest.mark.parametrize("addresses", [(1000, 1010, 1020), (1, 2, 3)])
def test_in_a_script_each_address_is_decoded_with_its_own_values(addresses, tmp_path):
    first, silent, last = addresses
    capture = loaded(tmp_path / "a.csv", {a: channel(KNOWN, n) for n, a in enumerate(addresses)})
    events = capture.events_for(None, list(map(str, addresses)))
    chip = station.calibrate_from_input(events, None, known(), bandwidth=BANDWIDTH)
    later = {first: channel(OTHER, 0), last: channel(OTHER, 2)}
    signals = benches.decoded(loaded(tmp_path / "b.csv", later).events[5:], chip.profile)
    assert signals.valid_by_signal.mean(axis=0).tolist() == [1, 0, 1]
    assert min(benches.snr_db(OTHER, signals.of_signal(n)) for n in (0, 2)) > 60
    strange = loaded(tmp_path / "c.csv", later | {last + 1: channel(OTHER, 1)})
    with pytest.raises(station.InputError, match=f"without the channels '{last + 1}'"):
        station.reconstruct(strange.events, chip.profile)

    single = capture.events_for(None, str(silent))
    station.calibrate_from_input(single, None, known(), bandwidth=BANDWIDTH).save(
        tmp_path / "p.toml"
    )
    profile = station.Profile.load(tmp_path / "p.toml")
    assert station.reconstruct(single, profile).valid.mean() > 0.9
    with pytest.raises(station.InputError, match=f"without the channels '{last}'"):
        station.reconstruct(capture.events_for(profile, str(last)), profile)


def test_an_address_that_was_silent_in_the_calibration_takes_no_others_place(tmp_path):
    """Three addresses fire later, and the profile has three channels, but not the same ones."""
    capture = loaded(tmp_path / "a.csv", {0: channel(KNOWN, 0), 2: channel(KNOWN, 2)})
    chip = station.calibrate_from_input(capture.events, None, known(), bandwidth=BANDWIDTH)
    assert [result.status for result in chip.channels] == ["ok", "dead", "ok"]
    later = loaded(tmp_path / "b.csv", {address: channel(OTHER, address) for address in (0, 2, 3)})
    with pytest.raises(station.InputError, match="without the channels '3'"):
        later.events_for(station.Profile.from_toml(chip.profile.to_toml()))


def test_a_report_draws_no_curve_of_before_if_there_was_no_profile():
    events = station.Events.from_times(channel(KNOWN, 0))
    result = station.calibrate_from_input(events, None, known(), bandwidth=BANDWIDTH)
    assert result.plot().get_legend_handles_labels()[1] == ["measured", "after, at DC"]


@pytest.mark.parametrize("generator", ["board", "sim://"])
def test_a_boards_spare_pin_is_no_dead_channel(generator, issued_warnings, tmp_path):
    keys = {"kind": "iaf", "threshold": 6e-5, "bias": 2.0}
    nominal = station.Profile.from_dict({"bandwidth": BANDWIDTH, "channel": [keys] * 2})
    bench = SimulatedBench(nominal, "sine:1k", SimulatorSettings(clock="virtual", dead=(1,)))
    with Connection(Board(SimTransport("sim://", bench=bench))) as unknown:
        unknown.profile = None
        result = station.calibrate_with_generator(
            unknown, generator, limit=0.8, seconds=0.01, settle=0.002, keep=tmp_path / "kept"
        )
    assert result.profile.encoder.threshold == pytest.approx(6e-5, rel=0.01) and not issued_warnings
    again = station.calibrate_from_measurements(tmp_path / "kept", nominal.of_channel(0))
    assert len(again.profile.channels) == 1
