import csv
from pathlib import Path

import pytest
import tomlkit
from pytest import approx

from tests.plans import asdm_sinad, small_plan
from tests.processes import station_process
from tests.waiting import wait_until


def rows_of(folder):
    with Path(folder, "table.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write_plan(keys):
    Path("plan.toml").write_text(tomlkit.dumps(keys), encoding="utf-8")


def run_the_example_without_waiting(cli, folder):
    example = cli("run", "--example").out
    quick = example.replace("tick=", "clock=virtual&tick=").replace('"50m"', "0")
    Path("quick.toml").write_text(quick)
    assert cli("run", "quick.toml", "-o", folder).status == 0
    return rows_of(folder)


def test_the_example_has_the_sinad_of_its_tick(cli, no_report):
    rows = run_the_example_without_waiting(cli, "whole")
    assert len(rows) == 20
    for row in rows:
        expected = asdm_sinad(float(row["amplitude_v"]), 10e-9, 3.137e-5, 2, 4000)
        assert float(row["sinad_db"]) == approx(expected, abs=1.5)
        assert (row["simulated"], row["lost"], row["verdict"]) == ("True", "0", "pass")


@pytest.mark.slow
def test_the_example_is_killed_and_resumes_to_the_same_table(cli, no_report):
    Path("plan.toml").write_text(cli("run", "--example").out)
    points = Path("plan-runs/001/points")
    with station_process("run", "plan.toml"):
        wait_until((points / "0011.mcap").exists, 300)
    finished = {path: path.read_bytes() for path in sorted(points.iterdir())[:10]}
    assert not Path("plan-runs/001/table.csv").exists()

    resumed = cli("run", "plan.toml")
    assert resumed.status == 0 and "were recorded before" in resumed.out
    assert "Point 10 " not in resumed.err and "Point 20 " in resumed.err and "left)" in resumed.err
    assert all(path.read_bytes() == data for path, data in finished.items())
    assert len(list(points.iterdir())) == 20
    assert rows_of("plan-runs/001") == run_the_example_without_waiting(cli, "whole")


def test_a_missed_limit_gives_status_1_and_still_the_table(cli, no_report):
    sweep = {"name": "=1+1", "frequency": 3000}
    write_plan(small_plan(sweep=sweep, limits={"enob": {"min": 20}}))
    done = cli("run", "plan.toml", "-o", "out")
    assert done.status == 1 and "missed at 1 of 1 points" in done.err
    assert "MISSED: enob" in done.out and "(simulated)" in done.out
    [row] = rows_of("out")
    assert (row["verdict"], row["thd_db"], row["sweep"]) == ("fail", "", "'=1+1")
    assert "Nothing was recorded" in cli("run", "plan.toml", "-o", "out").err


@pytest.mark.parametrize(
    ("keys", "words", "cause"),
    [
        ({"sweep": [{}, {"frequency": "5k"}]}, [], "plan.toml: Sweep '2': 5 kHz is above"),
        ({}, ["-o", "."], "holds something else"),
        ({}, ["-o", "plan.toml"], "holds something else"),
        ({}, ["--compare", "nowhere"], "no finished run"),
        ({}, [], "no-such-port"),
    ],
)
def test_bad_input_is_found_before_the_port_is_and_leaves_nothing(cli, keys, words, cause):
    profile = {"kind": "asdm", "bias": 2, "bandwidth": 4000}
    bench = {"board": "no-such-port", "generator": "USB0::1::2::X::INSTR", "profile": profile}
    write_plan(small_plan(**bench, **keys))
    done = cli("run", "plan.toml", *words)
    assert done.status == 1 and cause in done.err and len(done.err.splitlines()) <= 2
    assert list(Path().iterdir()) == [Path("plan.toml")]


@pytest.mark.parametrize("words", [[], ["plan.toml", "--example"], ["--example", "-o", "x"]])
def test_it_takes_either_a_plan_or_example(cli, words):
    assert cli("run", *words).status == 2
