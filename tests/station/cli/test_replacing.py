"""One rule for every command: only an earlier result of the same sort is replaced unasked."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main

import station
from station.cli.dispatch import build

KEYS = {"kind": "iaf", "threshold": 1e-4, "bias": 2.0, "bandwidth": 2e3}
CAPTURE = b"time_s,value\n0.0,0.25\n0.5,0.75\n"  # with the very headings of a reconstruction
RECONSTRUCT = "reconstruct events.csv --profile nominal.toml"
CALIBRATE = "calibrate events.csv --profile nominal.toml --input input.csv --model plain"
INTERPOLATE = "interpolate input.csv --bandwidth 2k"
# Each command line, and a file that it writes.
RESULTS = [
    *((f"{RECONSTRUCT} -o out.{end}", f"out.{end}") for end in ("csv", "npz", "mat", "wav")),
    (f"{INTERPOLATE} -o out.csv", "out.csv"),
    ("export events.csv -o out.csv", "out.csv"),
    ("export input.csv --waveform -o out.npz", "out.npz"),
    ("simulate --seconds 0.01 -o out.csv", "out.csv"),
    ("info events.csv --plot out.svg", "out.svg"),
    (f"{CALIBRATE} -o out.toml", "out.toml"),
    (f"{CALIBRATE} -o board.toml --report out.svg", "out.svg"),
    (f"{RECONSTRUCT} -o results --format csv", "results/events.csv"),
    ("calibrations -o out.toml", "out.toml"),
    *(
        pytest.param(line, name, marks=pytest.mark.slow)
        for line, name in [
            ("paper --trials 1 -o results", "results/level_crossings_samples.csv"),
            ("demo --seconds 0.1 --screenshot out.png", "out.png"),
            ("gui --seconds 0.1 --screenshot out.png", "out.png"),
        ]
    ),
]
RECORDINGS = ["acquire sim://iaf?clock=virtual --seconds 0.01", "simulate --seconds 0.01"]


def tones(t):
    return 0.4 * np.sin(2 * np.pi * 320 * t) + 0.24 * np.sin(2 * np.pi * 740 * t + 1)


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nominal, time = station.Profile.from_dict(KEYS), np.arange(0, 0.02, 2e-5)
    nominal.save("nominal.toml")
    station.CalibrationStore().keep("uno", nominal)
    station.encode(tones, nominal, seconds=0.02).save("events.csv")
    station.Waveform(time, tones(time)).save("input.csv")
    Path("results").mkdir()


@pytest.fixture
def run(cli):
    return lambda line: cli(*line.split())


@pytest.mark.parametrize(("line", "name"), RESULTS)
def test_a_users_file_needs_force_and_an_earlier_result_does_not(run, line, name):
    (path := Path(name)).write_bytes(CAPTURE)
    refused = run(line)
    assert (refused.status, path.read_bytes()) == (1, CAPTURE) and "--force" in refused.err
    assert run(f"{line} --force").status == 0 and path.read_bytes() != CAPTURE
    assert run(line).status == 0


def test_every_command_with_an_output_takes_force():
    for name, command in typer.main.get_command(build()).commands.items():
        options = {word for parameter in command.params for word in parameter.opts}
        writes = options & {"-o", "--plot", "--report", "--screenshot"}
        assert bool(writes) == ("--force" in options), name


def test_a_result_of_another_sort_is_kept(run):
    assert run("export events.csv -o out.csv").status == 0
    before = Path("out.csv").read_bytes()
    for line in RECONSTRUCT, INTERPOLATE, "simulate --seconds 0.01":
        assert (run(f"{line} -o out.csv").status, Path("out.csv").read_bytes()) == (1, before)


def test_a_result_is_known_after_a_move_and_is_the_users_after_an_edit(run):
    run(f"{RECONSTRUCT} -o out.csv")
    shutil.move("out.csv", path := Path("results/moved.csv"))
    assert run(f"{RECONSTRUCT} -o {path}").status == 0
    path.write_bytes(edited := path.read_bytes().replace(b"value", b"volts"))
    assert (run(f"{RECONSTRUCT} -o {path}").status, path.read_bytes()) == (1, edited)


@pytest.mark.parametrize("line", [f"{RECONSTRUCT} -o out.csv", f"{CALIBRATE} -o out.toml"])
def test_a_result_that_was_made_read_only_is_kept(run, line):
    run(line)
    Path(line.split()[-1]).chmod(0o444)
    assert "read-only" in run(line).err


def test_an_empty_file_is_nothing_to_lose(run):
    Path("out.csv").touch()
    assert run(f"{RECONSTRUCT} -o out.csv").status == 0


def test_without_a_data_folder_results_are_still_written(run, monkeypatch):
    monkeypatch.setenv("STATION_HOME", "events.csv/home")
    statuses = [run(f"{RECONSTRUCT} -o out.csv {more}").status for more in ("", "", "--force")]
    assert statuses == [0, 1, 0]


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"{RECONSTRUCT} -o out.csv", "out.csv"),
        (f"{INTERPOLATE} -o out.csv", "out.csv"),
        (f"{RECONSTRUCT} -o results --format csv", "results/events.csv"),
    ],
)
def test_the_first_estimate_is_kept_although_it_is_an_earlier_result(run, line, name):
    # Written by its own name, since filling a folder would start worker processes.
    assert run(f"{line.partition(' -o ')[0]} -o {name}").status == 0
    before = Path(name).read_bytes()
    refused = run(f"{line} --method pocs --iterations 1 --initial {name}")
    assert (refused.status, Path(name).read_bytes()) == (1, before) and "being read" in refused.err


def test_not_even_force_replaces_the_source(run):
    before = Path("events.csv").read_bytes()
    for output in "events.csv", ". --format csv":
        assert run(f"{RECONSTRUCT} --force -o {output}").status == 1
    assert Path("events.csv").read_bytes() == before


def test_calibrate_refuses_a_plan(run):
    (plan := Path("plan.toml")).write_text(text := 'board = "sim://asdm"\n')
    assert (run(f"{CALIBRATE} -o {plan}").status, plan.read_text()) == (1, text)


def test_a_typed_profile_is_refused_or_kept_as_a_copy(run):
    (typed := Path("mine.toml")).write_text(text := 'kind = "levels"\nstep = 0.01\n')
    assert (run(f"calibrations -o {typed}").status, typed.read_text()) == (1, text)
    assert run(f"{CALIBRATE} -o {typed}").status == 0
    assert Path("mine.toml.1.bak").read_text() == text


@pytest.mark.parametrize("line", RECORDINGS)
def test_a_recording_is_replaced_only_by_force(run, line):
    run(f"{line} -o run.mcap")
    (path := Path("run.mcap")).chmod(0o600)
    before, mode = path.read_bytes(), path.stat().st_mode
    refused = run(f"{line} -o run.mcap")
    assert (refused.status, path.read_bytes()) == (1, before) and "--force" in refused.err
    assert run(f"{line.replace('0.01', '0.02')} -o run.mcap --force").status == 0
    assert station.load(path).events.times[-1] > 0.015 and path.stat().st_mode == mode
    assert list(Path().glob("run.*")) == [path]


def test_a_forced_recording_that_never_starts_leaves_the_old_one(run):
    Path("run.mcap").write_bytes(CAPTURE)
    assert run("acquire sim://no-such-circuit -o run.mcap --force").status == 1
    assert [path.read_bytes() for path in Path().glob("run.*")] == [CAPTURE]


def test_force_lets_a_plan_run_among_other_files(run):
    Path("plan.toml").write_text(
        'board = "sim://asdm"\ngenerator = "sim://"\nsettle = 0\nseconds = 0.05\n'
        "amplitude = 0.5\nfrequency = 997\n"
    )
    (table := Path("results/table.csv")).write_bytes(CAPTURE)
    Path("results/profile.toml").write_bytes(CAPTURE)
    assert "--force" in run("run plan.toml -o results").err and table.read_bytes() == CAPTURE
    assert run("run plan.toml -o results --force").status == 0 and table.read_bytes() != CAPTURE
    assert Path("results/profile.toml.1.bak").read_bytes() == CAPTURE


def test_force_writes_firmware_anew_but_for_its_settings(run, monkeypatch):
    from firmware_interface.reference.projects import project_for

    monkeypatch.setenv("PATH", os.devnull)  # with no compiler, it only writes
    (notes := Path("results/notes.txt")).write_bytes(CAPTURE)
    assert "--force" in run("firmware uno -o results").err
    assert run("firmware uno -o results --force").status == 0
    settings, source = notes.with_name(project_for("uno").settings), notes.with_name("tem_link.c")
    original = source.read_bytes()
    for path in settings, source:
        path.write_bytes(CAPTURE)
    assert run("firmware uno -o results --force").status == 0
    assert [path.read_bytes() for path in (notes, settings, source)] == [CAPTURE, CAPTURE, original]


def test_a_script_follows_the_rule_from_file_to_file():
    profile, before = station.Profile.from_dict(KEYS), Path("input.csv").read_bytes()
    with pytest.raises(station.InputError, match="not an earlier reconstruction"):
        station.reconstruct_file("events.csv", "input.csv", profile)
    assert Path("input.csv").read_bytes() == before
    forced = station.reconstruct_file("events.csv", "input.csv", profile, force=True)
    assert station.reconstruct_file("events.csv", "input.csv", profile).count == forced.count
