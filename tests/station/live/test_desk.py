"""What is done on one board or file: an input from a second file, plans, exports and advice."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import station
from station import InputError, Waveform
from station.live import export
from station.live.advice import for_the_window
from station.live.analysis import analyse
from station.live.calibrating import Request
from station.live.drawings import error_drawing, spectrum_drawing
from station.live.planning import Sweep
from station.live.stores import store_of
from tests.software_supply import SoftwareSupply
from tests.station.live.frames import wait_for_frame
from tests.waiting import wait_until


def rows_of(path):
    return list(csv.DictReader(line for line in path.read_text().splitlines() if line[0] != "#"))


@pytest.mark.parametrize(
    ("events", "input_shift"), [("events.csv", 0.0), ("run.mcap", 0.0), ("events.csv", 7.0)]
)
def test_events_and_their_input_are_put_together_from_two_files(
    session, tmp_path, events, input_shift
):
    with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        run = board.acquire(0.03)
    with station.connect("sim://iaf?clock=virtual&mismatch=0.1&reference=0") as board:
        board.acquire(0.03, tmp_path / "run.mcap")
    station.write_events(tmp_path / "events.csv", run.events)
    station.write_waveform(
        tmp_path / "input.csv", Waveform(run.reference.time + input_shift, run.reference.value)
    )
    session.open_together([tmp_path / "input.csv", tmp_path / events])
    assert session.desk.source.name == events
    if input_shift:
        assert "Find its shift" in session.alert.text
    else:
        assert session.alert is None
    session.desk.calibrate(Request("input", model="plain", find_shift=bool(input_shift)))
    session.bench.fits.wait()
    frame = wait_for_frame(
        session, lambda frame: frame.limit_quality.snr and frame.scene.profile.calibration
    )
    assert frame.limit_quality.snr > 65 and frame.scene.input_origin == "from input.csv"


def test_fit_all_shows_a_whole_file_that_is_too_long_to_reconstruct(session, tmp_path, monkeypatch):
    with station.connect("sim://iaf?clock=virtual") as board:
        board.acquire(1.0, tmp_path / "run.mcap")
    monkeypatch.setattr("station.live.recording_store.MAX_EXCERPT", 10_000)
    session.open(tmp_path / "run.mcap")
    wait_until(lambda: session.desk.source.outlined)
    session.desk.scope.fit()
    frame = wait_for_frame(session, lambda frame: frame.duration > 0.5)
    assert frame.duration == pytest.approx(1.0) and "Zoom in" in frame.notice
    assert np.median(frame.rate.y) == pytest.approx(32.8e3, rel=0.02)


def test_a_sweep_measures_the_channel_that_is_shown(session, tmp_path):
    session.bench.folder = tmp_path
    session.connect("sim://iaf?channels=3&dead=0&reference=0")
    desk = session.desk
    for channel, verdict in ((2, "measured"), (0, "failed")):
        desk.scope.adjust(channel=channel, beside=())
        run = desk.run_sweep(Sweep("amplitude", 0.1, 0.4, 2, 997.0))
        session.bench.board_jobs.wait()
        assert {row.channel for row in run.rows} == {channel} and run.verdict == verdict
    assert "FAILED at 2 of 2 points on channel 0" in session.alert.text


def test_a_sweep_is_repeated_at_each_voltage_of_the_supply(session, tmp_path):
    device, instruments = SoftwareSupply("2400", ohms=1e5), session.bench.instruments
    session.bench.folder = tmp_path
    session.connect("sim://iaf?reference=0&bandwidth=20k")
    with device.serving() as instruments.supply:
        instruments.supply_volts = "1.6, 1.8 V"
        run = session.desk.run_sweep(Sweep("amplitude", 0.1, 0.4, 2, 997.0))
        session.bench.board_jobs.wait()
    assert device.seen == [(1, 1.6), (1, 1.8)] and not device.is_on
    powers = [series.curve.y.mean() for series in run.drawing("power_w").series]
    assert powers == pytest.approx([1.6**2 / 1e5, 1.8**2 / 1e5])


@pytest.mark.parametrize(("min_sinad", "verdict"), [(20, "passed"), (150, "failed")])
def test_a_plan_puts_its_own_board_on_the_screen_and_gives_its_verdict(
    session, tmp_path, min_sinad, verdict
):
    (plan := tmp_path / "plan.toml").write_text(
        'board = "sim://iaf?channels=2"\ngenerator = "sim://"\nchannel = 1\namplitude = 0.3\n'
        f"frequency = 997\nseconds = 0.05\nsettle = 0.01\nlimits.sinad_db = {{ min = {min_sinad} }}"
    )
    session.connect("sim://asdm?bandwidth=500")
    assert session.other_board_of(plan) == "sim://iaf?channels=2"
    run = session.run_plan(plan)
    session.bench.board_jobs.wait()
    assert session.other_board_of(plan) is None and session.desk.shown_channels == [1]
    assert run.verdict == verdict and (session.alert is None) == (verdict == "passed")
    styles = [series.style for series in run.drawing("sinad_db").series]
    assert ("crosses" in styles) == (verdict == "failed")


@pytest.mark.slow
def test_a_datasheet_is_made_of_the_board_on_the_screen(session, tmp_path):
    session.bench.folder, session.bench.instruments.limit = tmp_path, 0.5
    session.connect("sim://iaf?bandwidth=20k&reference=0&curve3=-0.3&curve_low=-0.6&curve_high=0.6")
    run = session.desk.make_datasheet()
    session.bench.board_jobs.wait()
    assert run.sheet, session.alert
    # A cube of 0.3 /V² on a sine of 0.5 V gives a third harmonic of 0.3 · 0.5² / 4.
    assert run.sheet.raw["thd_db"] == pytest.approx(20 * np.log10(0.3 * 0.25 / 4), abs=1)
    assert session.board.bench.generator.output is None and run.sheet.page.is_file()


def test_a_plot_is_exported_whole_with_its_cursors_as_data_and_as_a_picture(sine, tmp_path):
    frame = sine.frame()
    spectrum = spectrum_drawing(analyse(frame))
    export.write_drawing(spectrum, frame, tmp_path / "spectrum.csv", [210.0, 630.0])
    rows = rows_of(tmp_path / "spectrum.csv")
    steps = np.diff([float(row["frequency_hz"]) for row in rows])
    assert steps == pytest.approx(steps[0]) and len(rows) == pytest.approx(1000 / steps[0], abs=2)
    first, second = (row for row in rows if row["cursor"])
    assert (first["cursor"], second["cursor"]) == ("A", "B")
    assert float(first["peak_amplitude_dbv"]) == pytest.approx(20 * np.log10(0.4), abs=0.2)
    assert float(second["frequency_hz"]) == pytest.approx(630, abs=steps[0])

    export.write_signals(frame, tmp_path / "signals.csv", [-0.004, 0.002])
    marked = [row for row in rows_of(tmp_path / "signals.csv") if float(row["cursor"])]
    assert [float(row["time_s"]) for row in marked] == pytest.approx([0.146, 0.152], abs=1e-4)
    export.write_drawing(error_drawing(frame), frame, tmp_path / "error.csv")
    assert {row["curve"] for row in rows_of(tmp_path / "error.csv")} == {
        "Signal, limit",
        "Signal, iterate",
    }

    export.write_drawing(spectrum, frame, tmp_path / "spectrum.png", [210.0, 630.0])
    export.write_picture(frame, tmp_path / "screen.png", [-0.004, 0.002])
    for name in ("spectrum.png", "screen.png"):
        is_cursor = abs(imread(tmp_path / name)[..., :3] - [0.8, 0.475, 0.655]).max(axis=2) < 0.1
        assert is_cursor.sum() > 200
    with pytest.raises(InputError, match=r"End it in \.csv"):
        export.write_drawing(spectrum, frame, tmp_path / "spectrum.xls")


def test_pulses_on_the_screen_are_listed(known, tmp_path):
    def pulse(time):
        return np.exp(-(((time - 2e-3) / 5e-4) ** 2))

    events = station.encode(lambda t: 0.5 * pulse(t - 0.1412), known.profile, seconds=0.2)
    time = np.linspace(0, 4e-3, 81)
    station.write_waveform(tmp_path / "shape.csv", Waveform(time, pulse(time)))
    frame = known.frame(store_of(events, None), duration=0.04)
    export.write_pulses(frame, tmp_path / "shape.csv", tmp_path / "pulses.csv")
    (row,) = rows_of(tmp_path / "pulses.csv")
    assert (float(row["time_s"]), float(row["height"])) == pytest.approx((0.1412, 0.5), rel=1e-3)


def test_no_advice_that_the_window_can_meet_names_an_option():
    """These parts word the messages of decoding, calibrating from an input, and reading files."""
    root = Path(station.__file__).parents[1]
    folders = "station/reconstruction", "station/files", "calibration", "firmware_interface/model"
    sources = [path for folder in folders for path in (root / folder).rglob("*.py")]
    sources += [
        root / "station/calibrate" / f"{name}.py" for name in ("failure", "routines", "selection")
    ]
    texts = [
        text for path in sources for text in re.findall(r'"(.*--[a-z].*)"', path.read_text("utf-8"))
    ]
    assert len(texts) > 50
    assert [text for text in texts if re.search(r"(^| )--[a-z]", for_the_window(text))] == []
    assert for_the_window("Cannot read run--unit.csv.") == "Cannot read run--unit.csv."


def test_a_spectrum_that_is_still_to_come_does_not_call_the_signal_invalid(sine):
    waiting = spectrum_drawing(analyse(sine.frame(), with_spectrum=False))
    assert waiting.is_empty and "not been measured yet" in waiting.caption
    beyond_the_events = spectrum_drawing(analyse(sine.frame(bandwidth=20e3)))
    assert beyond_the_events.is_empty and "no valid reconstruction" in beyond_the_events.caption
