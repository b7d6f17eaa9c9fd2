import math
import shutil
import signal
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import station
from firmware_interface.simulator.bench import SimulatedGenerator
from station import Cancelled, DeviceError, InputError, Profile, StationWarning, run_plan
from station.recording import Recording
from tests.plans import iaf_sinad, small_plan

pytestmark = pytest.mark.usefixtures("no_report")

KEPT = Path(__file__).parents[2] / "kept"
THREE_AMPLITUDES = [0.2, 0.4, 0.8]


def at_point(number, action):
    def progress(fraction, activity):
        if activity.startswith(f"Point {number} "):
            action()

    return progress


def cancel():
    raise Cancelled("enough")


def interrupt(plan, number, output=None):
    with pytest.raises(Cancelled):
        run_plan(plan, output, progress=at_point(number, cancel))


def table(results):
    return repr([astuple(row) for row in results.rows])


@pytest.fixture
def calls(monkeypatch):
    """Return a list that gathers the calls to the simulated generator."""
    log = []

    def spy_on(name):
        real = getattr(SimulatedGenerator, name)

        def method(self, *values):
            log.append((name, *values))
            real(self, *values)

        monkeypatch.setattr(SimulatedGenerator, name, method)

    for name in ("sine", "dc", "off"):
        spy_on(name)
    return log


def test_a_spiking_board_has_the_sinad_that_its_tick_allows():
    board = "sim://iaf?clock=virtual&reference=0&tick=100n&leak=0"
    results = run_plan(small_plan(board=board, amplitude=[0.1, 1], seconds=0.2, full_scale=2))
    expected = np.array([iaf_sinad(peak, 1e-7, 6e-5, 2, 4000) for peak in (0.1, 1)])
    assert results["sinad_db"] == approx(expected, abs=1.5)
    assert results["enob"] == approx([(expected[1] + 6.02 - 1.76) / 6.02] * 2, abs=0.25)
    assert results["event_rate_hz"] == approx(2 / 6e-5, rel=2e-3)
    assert results["gain_db"] == approx(0, abs=0.01)


def test_gain_and_rate_follow_the_real_circuit():
    # The address halves the bias of the circuit alone, so the profile reads twice the input.
    nominal = {"kind": "asdm", "threshold": 3e-5, "bias": 4, "bandwidth": 4000}
    [row] = run_plan(small_plan("&bias=2&threshold=1.5e-5", profile=nominal, offset=1)).rows
    assert row.gain_db == approx(20 * math.log10(2), abs=0.01)
    assert row.event_rate_hz == approx((4 - 1 - 0.5**2 / 2) / (2 * 1.5e-5 * 2), rel=2e-3)


@pytest.mark.parametrize("mixing", [{}, {"mixing": [[1, 0.3], [0.2, 1]]}])
def test_one_of_several_channels_or_sources_is_measured(mixing):
    channels = [{"kind": "iaf", "threshold": 5e-5, "bias": bias} for bias in (2, 3)]
    profile = {"bandwidth": 4000, "channel": channels, **mixing}
    [row] = run_plan(small_plan(board="sim://?clock=virtual", profile=profile, channel=1)).rows
    assert row.sinad_db > 80 and row.gain_db == approx(0, abs=1e-3)
    assert row.event_rate_hz == approx(100_000 if mixing else 60_000, rel=2e-3)


def test_limits_are_judged_point_by_point():
    limits = {"sinad_db": {"min": 60}, "gain_db": {"max": -1}, "thd_db": {"max": -50}}
    sweeps = [{"amplitude": [0.05, 1], "limits": {"gain_db": {"max": 1}}}, {"frequency": 3000}]
    results = run_plan(small_plan(limits=limits, sweep=sweeps))
    assert [row.missed.partition(" ")[0] for row in results.rows] == ["sinad_db", "", "gain_db"]
    assert results["verdict"].tolist() == ["fail", "pass", "fail"] and not results.passed
    assert math.isnan(results.rows[2].thd_db) and "thd" not in results.rows[2].missed


def test_a_point_without_events_misses_its_limits_and_stops_nothing():
    keys = {"offset": [-3, 0], "limits": {"thd_db": {"max": -50}}}
    dead, live = run_plan(small_plan(board="sim://iaf?clock=virtual", **keys)).rows
    assert (dead.missed, dead.event_rate_hz) == ("thd_db was not measured", 0)
    assert "no events" in dead.note and live.verdict == "pass"


@pytest.mark.parametrize(
    ("fault", "missed"), [("overflow=0.1&outage=0.02", " > 0"), ("reboot=0.1", "unknown")]
)
def test_a_loss_is_reported_and_the_tone_is_measured_beside_it(fault, missed):
    [row] = run_plan(small_plan(f"&{fault}", seconds=0.3, limits={"lost": {"max": 0}})).rows
    assert row.gaps == 1 and row.missed.endswith(missed) and "could be used" in row.note
    assert row.lost == Recording(Path("runs/001") / row.recording).lost
    assert row.sinad_db > 60 and row.event_rate_hz == approx(32_290, rel=0.01)


def test_progress_rises_and_the_generator_ends_off(calls):
    fractions = []
    run_plan(
        small_plan(amplitude=THREE_AMPLITUDES, offset=0.1),
        progress=lambda f, _: fractions.append(f),
    )
    assert calls == [*(("sine", 997, peak, 0.1) for peak in THREE_AMPLITUDES), ("off",)]
    assert fractions == sorted(fractions) and (fractions[0], fractions[-1]) == (0, 1)


def test_the_settling_time_passes_before_the_recording_begins():
    first, second = run_plan(small_plan(repeats=2, settle=0.3)).rows
    began = [Recording(Path("runs/001") / row.recording).started for row in (first, second)]
    assert (began[1] - began[0]).total_seconds() >= 0.29
    assert first.sinad_db != second.sinad_db


def test_a_script_s_own_generator_is_driven():
    class LoggingGenerator(list):
        def sine(self, *values):
            self.append(values)

        def off(self):
            self.append("off")

        dc = sine

    generator = LoggingGenerator()
    [row] = run_plan(small_plan("&input=sine:997:0.25", generator=generator)).rows
    assert generator == [(997, 0.5, 0), "off"] and row.gain_db == approx(-6.02, abs=0.01)


def test_a_signal_takes_effect_once_the_generator_is_off(calls):
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(calls[-1]))
    try:
        with pytest.raises(Cancelled, match="SIGTERM"):
            stop = at_point(2, lambda: signal.raise_signal(signal.SIGTERM))
            run_plan(small_plan(amplitude=THREE_AMPLITUDES), progress=stop)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [("off",)] and not Path("runs/001/table.csv").exists()


def test_only_what_is_missing_or_damaged_is_recorded_again(calls):
    plan = small_plan("&jitter=20n", amplitude=THREE_AMPLITUDES)
    whole = run_plan(plan, "whole")
    interrupt(plan, 3)
    cut = Path("runs/001/points/0001.mcap")
    kept = cut.read_bytes()[:-900]
    cut.write_bytes(kept)
    calls.clear()
    resumed = run_plan(plan)
    assert [call[2] for call in calls[:-1]] == [0.2, 0.8] and resumed.reused == 1
    assert table(resumed) == table(whole)
    assert Path("runs/001/interrupted/0001-1.mcap").read_bytes() == kept


def test_a_board_that_is_gone_ends_the_run_and_its_point_is_not_done(calls):
    with pytest.raises(DeviceError, match=r"Point 1 broke off.*unplugged"):
        run_plan(small_plan("&unplug=0.1&outage=999", seconds=0.5))
    assert calls[-1] == ("off",) and not Recording("runs/001/points/0001.mcap").complete


def test_a_calibration_comes_first_and_only_once(calls, monkeypatch):
    monkeypatch.setattr("station.calibrate.report.write_report", lambda *_: None)
    plan = small_plan(
        board="sim://iaf?clock=virtual&mismatch=0.2&reference=0", amplitude=THREE_AMPLITUDES
    )
    before = run_plan(plan, "nominal")
    interrupt(plan | {"calibrate": True}, 2)
    assert max(abs(call[-1]) + sum(call[2:-1]) for call in calls if call != ("off",)) <= 0.8
    calls.clear()
    after = run_plan(plan | {"calibrate": True})
    assert len(calls) == 3 and Profile.load(after.folder / "profile.toml").calibration
    assert np.abs(before["gain_db"]).min() > 0.1 > 0.001 > np.abs(after["gain_db"]).max()


def test_a_finished_run_is_followed_by_a_new_one_that_is_compared_with_it():
    first = run_plan(small_plan())
    interrupt(small_plan(frequency=500), 1)
    third = run_plan(small_plan())
    assert (first.folder, first.earlier) == (Path("runs/001"), None)
    assert (third.folder, third.reused) == (Path("runs/003"), 0)
    assert third.earlier.folder == first.folder and table(third.earlier) == table(first)


def test_new_limits_judge_a_finished_run_with_no_hardware(calls):
    assert run_plan(small_plan(), "out").passed
    calls.clear()
    assert not run_plan(small_plan(limits={"enob": {"min": 20}}), "out").passed and not calls


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"amplitude": 0.4}, "differs in sweep"),
        ({"bandwidth": 3000}, "differs in bandwidth"),
        ({"options": "&jitter=1n"}, "differs in board"),
    ],
)
def test_another_plan_s_folder_is_refused(keys, cause):
    interrupt(small_plan(), 1, "out")
    with pytest.raises(InputError, match=cause):
        run_plan(small_plan(**keys), "out")


def test_a_run_goes_on_at_another_port_but_not_on_another_board(monkeypatch):
    def connect(address, profile):
        return station.connect(f"sim://asdm?clock=virtual&seed={address[-1]}", profile=profile)

    monkeypatch.setattr("station.plans.runner.connect", connect)
    profile = {"kind": "asdm", "threshold": 3e-5, "bias": 2, "bandwidth": 4000}
    plan = small_plan(generator=SimulatedGenerator(np.random.default_rng()), profile=profile)
    interrupt(plan | {"board": "first-port-1"}, 1, "out")
    with pytest.warns(StationWarning, match="board at first-port-1"):
        with pytest.raises(InputError, match=r"began on .* #1, but this board is .* #2"):
            run_plan(plan | {"board": "second-port-2"}, "out")
        assert len(run_plan(plan | {"board": "second-port-1"}, "out").rows) == 1


def test_a_folder_takes_one_run_at_a_time():
    with pytest.raises(InputError, match="Another run is at work"):
        run_plan(small_plan(), progress=at_point(1, lambda: run_plan(small_plan())))


def test_the_kept_run_of_format_1_can_be_judged_again_and_compared_with(calls):
    shutil.copytree(KEPT / "run-1", "run")
    results = run_plan(KEPT / "plan-1.toml", "run", compare=KEPT / "run-1")
    assert results.reused == 2 and results.passed and not calls
    assert results["sinad_db"] == approx(results.earlier["sinad_db"], abs=0.5)
    with pytest.raises(InputError, match="'sinad_db'"):
        results["sinad"]


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize(("other", "cause"), [("seed=1", "is .* #1"), ("tick=20n", "timer_hz")])
def test_another_board_on_the_same_port_is_refused(monkeypatch, is_finished, other, cause):
    def plug_in(options):
        address = f"sim://asdm?clock=virtual&{options}"
        monkeypatch.setattr(
            "station.plans.runner.connect", lambda *_, **__: station.connect(address)
        )

    profile = {"kind": "asdm", "threshold": 3e-5, "bias": 2, "bandwidth": 4000}
    generator = SimulatedGenerator(np.random.default_rng())
    plan = small_plan(board="no-such-port", generator=generator, profile=profile, repeats=2)
    plug_in("tick=10n")
    if is_finished:
        run_plan(plan, "out")
    else:
        interrupt(plan, 2, "out")
    plug_in(other)
    with pytest.raises(InputError, match=f"but this board .*{cause}"):
        run_plan(plan, "out")
    if is_finished:
        monkeypatch.setattr("station.plans.runner.connect", station.connect)
        assert run_plan(plan, "out").reused == 2


@pytest.mark.parametrize(
    ("keys", "other"),
    [
        ({"options": "&seed=1"}, "board"),
        ({"bandwidth": 3000}, "profile"),
        ({"amplitude": 0.4}, "setting"),
        ({"options": "&jitter=1u"}, "run"),
    ],
)
def test_a_point_that_was_copied_from_another_run_is_measured_again(keys, other):
    original = run_plan(small_plan(), "own")
    run_plan(small_plan(**keys), "other")
    shutil.copy("other/points/0001.mcap", "own/points")
    with pytest.warns(StationWarning, match=f"0001.mcap is of another {other}"):
        again = run_plan(small_plan(), "own")
    assert (again.reused, table(again)) == (0, table(original))
    assert Path("own/interrupted/0001-1.mcap").exists()


def test_a_table_that_excel_holds_does_not_cost_the_run(monkeypatch):
    def replace(self, target):
        if target.name == "table.csv":
            raise PermissionError(13, "Access is denied")
        return real(self, target)

    real = Path.replace
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.warns(StationWarning, match=r"Excel.*table \(2\)\.csv"):
        assert run_plan(small_plan(seconds="0.001min"), "out").passed
    assert "sinad_db" in Path("out/table (2).csv").read_text()
    assert Recording("out/points/0001.mcap").duration == approx(0.06)


@pytest.mark.parametrize("name", ["table.csv", "report.png"])
def test_judging_again_replaces_an_edited_file_only_by_force(name):
    run_plan(small_plan(), "out")
    run_plan(small_plan(), "out")
    (edited := Path("out", name)).write_text("my remarks")
    with pytest.raises(InputError, match=rf"{name} exists.*--force"):
        run_plan(small_plan(), "out")
    assert edited.read_text() == "my remarks"
    run_plan(small_plan(), "out", force=True)
    assert "sinad_db" in Path("out/table.csv").read_text()


@pytest.mark.parametrize(
    ("edit", "kept"), [("# my remark\n", "profile.toml"), ("my remark\n", "profile.toml.1.bak")]
)
def test_resuming_loses_no_edit_of_the_runs_profile(edit, kept):
    run_plan(small_plan(), "out")
    edited = edit + Path("out/profile.toml").read_text()
    Path("out/profile.toml").write_text(edited)
    Path("out/points/0001.mcap").unlink()
    run_plan(small_plan(), "out")
    assert Path("out", kept).read_text() == edited
