"""Plans that set supplies and other conditions, and read them."""

import csv
import itertools
import math
import os
import random
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from matplotlib.figure import Figure
from pytest import approx

import station
from station import Cancelled, DeviceError, InputError, StationWarning, run_plan
from station.plans.summary import findings
from tests.firmware_interface.instruments.test_shutdown import on_a_terminal
from tests.plans import small_plan
from tests.processes import station_process
from tests.software_generator import SoftwareGenerator
from tests.software_supply import SoftwareSupply
from tests.waiting import wait_until

pytestmark = pytest.mark.usefixtures("no_report")

VOLTS = [1.6, 1.8, 2.0]


class Knob:
    """A script's instrument, which logs what it is told."""

    def __init__(self, name, log, on_set=lambda value: None):
        self.name, self.log, self.on_set = name, log, on_set

    def set(self, value):
        self.log.append((self.name, value))
        self.on_set(value)

    def off(self):
        self.log.append((self.name, "off"))


def supply_plan(address, **instrument):
    keys = {"address": address, "settle": 0, **instrument}
    return small_plan(amplitude=[0.2, 0.5], conditions={"vdd": VOLTS}, instruments={"vdd": keys})


def test_conditions_change_slowest_and_give_the_power():
    device = SoftwareSupply("2400", ohms=1e5)
    with device.serving() as address:
        results = run_plan(supply_plan(address, current_limit="1 mA"), "out")
    assert device.seen == [(1, volts) for volts in VOLTS] and not device.is_on
    assert results["vdd"].tolist() == [1.6, 1.6, 1.8, 1.8, 2.0, 2.0]
    assert results["vdd_current"] == approx(results["vdd"] / 1e5)
    assert results["power_w"] == approx(results["vdd"] ** 2 / 1e5)
    rate = (4 - results["amplitude_v"] ** 2 / 2) / (2 * 3e-5 * 2)
    assert results["energy_per_event_j"] == approx(results["power_w"] / rate, rel=2e-3, abs=0)
    assert not results.rows[0].causes("power_w")
    with Path("out/table.csv").open(newline="") as file:
        assert [float(row["vdd"]) for row in csv.DictReader(file)] == results["vdd"].tolist()
    # Judging it again needs no supply, and gives the same readings.
    assert run_plan(supply_plan(address), "out")["power_w"].tolist() == results["power_w"].tolist()


def test_two_outputs_add_up_and_a_coarse_supply_says_so():
    device = SoftwareSupply("DP832")
    with device.serving() as address:
        outputs = {name: f"{address}?output={n}" for n, name in enumerate(["a", "b", "c"], 1)}
        outputs["c"] = {"address": outputs["c"], "power": False}
        plan = small_plan(conditions={"a": 1, "b": 2, "c": 3}, instruments=outputs)
        [row] = run_plan(plan).rows
    assert device.seen == [(1, 1), (2, 2), (3, 3)] and not device.is_on
    assert (row.power_w, row.power_error_w) == approx((5e-3, 15e-3))
    assert row.causes("power_w") == ["supply"]


@pytest.mark.parametrize(("keys", "volts"), [({"max": 1.9}, VOLTS), ({}, [1.8, 18])])
def test_a_condition_beyond_a_limit_sets_nothing(keys, volts):
    device = SoftwareSupply("E36312A")
    with device.serving() as address, pytest.raises(InputError, match="Nothing was set"):
        run_plan(supply_plan(address, **keys) | {"conditions": {"vdd": volts}})
    assert device.outputs[1].volts == 12 and not list(Path().iterdir())


def test_a_supply_that_goes_into_its_limit_ends_the_run_and_goes_off(monkeypatch):
    monkeypatch.setattr("firmware_interface.instruments.supplies.scpi._RISE_TIME", 0)
    device = SoftwareSupply("2450")
    with device.serving() as address:
        with pytest.raises(DeviceError, match="current limit"):
            run_plan(supply_plan(address, current_limit=1.9e-3))
        assert not device.is_on
        assert run_plan(supply_plan(address, current_limit=1e-2)).reused == 4


def test_a_scripts_objects_are_set_only_when_they_change_and_go_off_after_the_generator():
    log = []

    class Generator(Knob):
        dc = sine = lambda self, *_: self.set("on")

    class Thermometer:
        def read(self):
            return {"celsius": 27, "state": "=steady", "probe": math.nan}

    instruments = {"oven": Knob("oven", log), "vdd": Knob("vdd", log), "room": Thermometer()}
    plan = small_plan(
        generator=Generator("input", log),
        conditions={"oven": [25, 85], "vdd": [1, 2]},
        instruments={"oven": {"settle": 0}, "vdd": {"settle": 0}},
    )
    results = run_plan(plan, instruments=instruments)
    assert [entry for entry in log if entry[0] != "input"] == [
        *[("oven", 25), ("vdd", 1), ("vdd", 2), ("oven", 85), ("vdd", 1), ("vdd", 2)],
        *[("vdd", "off"), ("oven", "off")],
    ]
    after_input_on = [now for before, now in itertools.pairwise(log) if before[1] == "on"]
    assert set(after_input_on) == {("input", "off")}
    assert results["room_celsius"].tolist() == [27] * 4 and math.isnan(results.rows[0].power_w)
    assert "'=steady" in (results.folder / "table.csv").read_text()


def test_an_object_that_fails_is_named_and_the_others_go_off():
    class Stuck(Knob):
        def off(self):
            raise OSError("link down")

    log = []
    settle = {"vdd": {"settle": 0}, "oven": {"settle": 0}}
    plan = small_plan(conditions={"vdd": 1, "oven": 85}, instruments=settle)
    with pytest.raises(
        DeviceError, match=r"oven could not be switched off.*link down.*still be on"
    ):
        run_plan(plan, "a", instruments={"vdd": Knob("vdd", log), "oven": Stuck("oven", log)})
    assert log[-1] == ("vdd", "off")

    broken = Stuck("oven", log, lambda _: 1 / 0)
    with (
        pytest.warns(StationWarning, match="oven could not be switched off"),
        pytest.raises(ZeroDivisionError, match="setting oven = 85"),
    ):
        run_plan(plan, "b", instruments={"vdd": Knob("vdd", log), "oven": broken})
    assert log[-1] == ("vdd", "off")


def test_calibrating_at_each_condition_follows_the_threshold_and_the_leak(monkeypatch):
    monkeypatch.setattr("station.calibrate.report.write_report", lambda *_: None)
    board = "sim://iaf?clock=virtual&reference=0"
    supply = {"conditions": {"vdd": [0, 1.6, 2]}, "instruments": {"vdd": {"settle": 0}}}
    plan = small_plan(board=board, calibrate="each", **supply)
    with station.connect(board) as connection:
        bench = connection.board.bench

        def power(volts):
            values = {"threshold": 3e-5 * volts, "leak": 800 * volts} if volts else {"bias": -9}
            bench.true = replace(bench.true, channels=(replace(bench.nominal.encoder, **values),))

        def stop_at_the_last(fraction, activity):
            if activity == "Setting vdd = 2":
                raise Cancelled("enough")

        options = {"connection": connection, "instruments": {"vdd": Knob("vdd", [], power)}}
        with pytest.raises(Cancelled), pytest.warns(StationWarning, match="vdd = 0.*failed"):
            run_plan(plan, progress=stop_at_the_last, **options)
        results = run_plan(plan, **options)
    assert results.reused == 2 and "calibration failed" in results.rows[0].note
    assert results["fitted_threshold"] == approx([math.nan, 4.8e-5, 6e-5], rel=1e-3, nan_ok=True)
    assert results["fitted_leak"][1:] == approx([1280, 1600], rel=0.01)
    assert results["gain_db"][1:] == approx(0, abs=1e-3)
    assert dict(findings(results))["Calibration"].startswith("vdd = 2: threshold 60 µV·s ± ")
    [error_bars] = results.plot(Figure().subplots(), "fitted_leak").collections
    assert np.mean(error_bars.get_segments()[-1], axis=0) == approx([2, 1600], rel=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"conditions": {"vdd": 1}}, "Nothing sets vdd"),
        ({"conditions": {"channel": 1}}, "stands among the conditions"),
        ({"conditions": {"enob": 1}}, "names a column"),
        ({"conditions": {"vdd": "1,8"}}, "not a number"),
        ({"conditions": {"vdd": 1}, "instruments": {"vdd": "my supply"}}, "not a VISA resource"),
        ({"conditions": {"vdd": 1}, "instruments": {"vdd": 1.8}}, "no method set"),
        ({"conditions": {"vdd": 1}, "instruments": {"vd": Knob("", [])}}, "No condition is called"),
        ({"instruments": {"vdd": {"maxx": 2}}}, "'max'"),
    ],
)
def test_a_mistake_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        run_plan(small_plan(**keys))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_a_signal_at_any_moment_leaves_all_off_and_the_run_resumes(cli):
    rng, supply, generator = random.Random(1), SoftwareSupply("DP832"), SoftwareGenerator()
    with (
        supply.serving() as supply_address,
        generator.served() as generator_address,
        station_process("simulate", "--serve", "tcp") as server,
    ):
        board = server.stdout.readline().split()[-1]
        profile = {"kind": "asdm", "threshold": 3e-5, "bias": 2, "bandwidth": 4000}
        keys = {"board": board, "generator": generator_address, "profile": profile, "repeats": 3}
        Path("plan.toml").write_text(tomlkit.dumps(supply_plan(supply_address) | keys))
        for way, awaited in itertools.product(["Ctrl-C", "SIGTERM"], [supply, generator]):
            with on_a_terminal("-m", "station", "run", "plan.toml") as end:
                wait_until(lambda device=awaited: device.is_on, 120)
                time.sleep(rng.uniform(0, 0.3))
                status, printed = end(way)
            assert status != 0 and "Traceback" not in printed
            assert not supply.is_on and not generator.is_on
        done = cli("run", "plan.toml")
    assert done.status == 0 and len(list(Path("plan-runs/001/points").iterdir())) == 18
    assert not supply.is_on and not generator.is_on


def test_an_objects_limits_must_be_a_pair():
    log = []
    knob = Knob("vdd", log)
    knob.limits = (2.0,)
    with pytest.raises(InputError, match=r"vdd has limits of \(2.0,\)"):
        run_plan(small_plan(conditions={"vdd": 1}), "a", instruments={"vdd": knob})
    assert ("vdd", 1) not in log
