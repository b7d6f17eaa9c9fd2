"""A day on the bench, by mouse and keyboard."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread
from numba.core import event
from pyqtgraph.Qt import QtCore

import station
from station import Profile
from station.gui.bars import Footer, Status
from station.gui.panels.channels import _describe_shades
from station.live import demo
from station.live.census import ChannelTable
from station.live.trust import NO_PROFILE
from station.recording import Recording
from tests.truth import snr_db

SINE = "sim://asdm?input=sine:1k:0.4"


def plotted_snr(user, trace):
    x, y = trace.getData()
    return snr_db(0.4 * np.sin(2e3 * np.pi * (user.window.frame.centre + x)), y)


def test_connect_run_record_unplug_replay_and_close(sitting, tmp_path):
    with sitting() as user:
        window, session = user.window, user.session
        user.connect(SINE)
        user.frame(lambda frame: frame.centre > 0.05 and frame.limit_quality.snr)
        assert min(plotted_snr(user, trace) for trace in window.page.plots.signal.traces) > 70
        assert window.page.legend.input.reading.text() == "Reference channel"
        assert window.status.simulated.isVisible() and "SIMULATED" in window.windowTitle()
        assert window.status.lost.text() == "none lost"

        user.panel("Record")
        user.type(window.page.recording.note, "before")
        user.click("record")
        user.type(window.page.recording.note, "during")
        user.click("run")
        held, started = session.desk.scope.centre, session.board.counters.now
        user.wait(lambda: session.board.counters.now > started + 0.3)
        assert user.frame().centre == held
        assert window.status.recording.text().startswith("recording")
        user.click("run")

        user.panel("Simulator")
        user.click(window.page.simulator.inject)
        user.wait(lambda: "unplugged" in window.log.toPlainText())
        user.wait(lambda: "The board is back" in window.log.toPlainText())
        user.wait(lambda: session.board.counters.lost)
        back = session.board.counters.now
        user.frame(lambda frame: frame.centre > back + 0.05 and frame.limit_quality.snr)
        assert not window.banner.isVisible()
        board, (path, _) = session.board, session.board.recording
        assert window.status.lost.text() == f"{board.counters.lost:,} lost in 1 gap"

    recording = Recording(path)
    assert recording.complete and recording.simulated and path.name.startswith("run-")
    assert [note.text for note in recording.notes] == ["before", "during"]
    assert (recording.lost, recording.stop) == (board.counters.lost, board.counters.now)
    (gap,) = recording.gaps
    assert gap.time > started + 0.3  # so nothing is missing from the pause

    with sitting() as user:
        window = user.window
        user.drop(path)
        user.settle()
        user.frame()
        assert window.page.playback.isVisible() and window.status.simulated.isVisible()
        assert plotted_snr(user, window.page.plots.signal.traces[1]) > 70
        user.wait(lambda: "during" in window.log.toPlainText())
        times = recording.between().events.times
        last = times[np.argmax(np.diff(times))]
        user.type(window.page.playback.position, f"{last:.9f}")
        user.frame(lambda frame: frame.gaps)
        assert window.page.plots.events.gaps.spans[0] == pytest.approx((0, 0.0025), abs=1e-8)

        window.page.overview.strip.setValue(0)
        user.qtbot.keyClick(window.page.overview.strip, QtCore.Qt.Key.Key_PageUp)
        wanted = recording.start + recording.duration / 20
        frame = user.frame(lambda frame: abs(frame.centre - wanted) < 1e-6)
        for name, file in (
            ("signals", "s.csv"),
            ("events", "e.csv"),
            ("picture", "p.png"),
            ("screenshot", "w.png"),
        ):
            user.with_file(tmp_path / file, window.commands[name].trigger)
        pixels = round(1360 * window.devicePixelRatioF())  # a screen of 100 dpi is scaled
        user.click("run")
        user.frame(lambda later: later.centre > frame.centre + 0.02)

    limit = station.load(tmp_path / "s.csv").waveform("limit")
    assert snr_db(0.4 * np.sin(2e3 * np.pi * limit.time), limit.value) > 70
    events = station.load(tmp_path / "e.csv")
    assert events.simulated
    assert events.events.times == pytest.approx(times[abs(times - wanted) < 0.0025], abs=1e-10)
    assert imread(tmp_path / "p.png").std() > 0.05 and imread(tmp_path / "w.png").shape[1] == pixels


def test_calibrate_lifts_the_demos_snr_and_can_be_undone_and_saved(user, tmp_path):
    user.connect(demo.BOARD)
    window, panel = user.window, user.window.page.calibration
    assert window.page.legend.trust.title.text() == "Typed, not measured"
    assert (
        40
        < user.frame(
            lambda frame: frame.centre > 0.05 and frame.limit_quality.snr
        ).limit_quality.snr
        < 52
    )
    user.click("calibrate")
    assert user.snr(lambda frame: frame.scene.profile.calibration) > 70
    assert window.page.legend.trust.title.text() == "Calibrated"
    (bias,) = [row for row in panel.table.rows if row[0] == "bias"]
    assert bias[1] == "2 V" and bias[3].startswith("±")
    user.with_file(tmp_path / "board.toml", panel.save.click)
    saved, true = Profile.load(tmp_path / "board.toml"), user.session.board.bench.true
    assert saved.encoder.bias == pytest.approx(true.encoder.bias, rel=1e-5)
    assert saved.uncertainties[0]["bias"] > 0
    user.click(panel.apply)
    assert user.snr(lambda frame: not frame.scene.profile.calibration) < 52


def test_a_generator_calibration_can_be_cancelled_and_leaves_the_output_off(user):
    user.connect("sim://iaf?reference=0&mismatch=0.01")
    window, panel = user.window, user.window.page.calibration
    board = user.session.board
    nominal = board.profile
    user.click("calibrate")
    assert panel.routine.value == "generator" and user.session.desk.calibration is None
    user.click(panel.start, settle=False)
    user.wait(lambda: board.bench.generator.output)
    user.click(panel.start)
    assert board.bench.generator.output is None and board.profile is nominal
    assert "cancelled" in window.log.toPlainText() and not window.banner.isVisible()
    user.wait(lambda: board.counters.events)

    user.click("record")
    user.click(panel.start)
    assert "End the recording first" in window.banner.text.text() and board.recording


def test_the_input_is_unknown_until_the_generator_is_on(sitting):
    with sitting() as user:
        window = user.window
        user.connect("sim://iaf?reference=0")
        user.frame(lambda frame: frame.residuals)
        assert window.page.legend.input.reading.text() == "Not known"
        assert window.page.legend.limit.reading.text().startswith("Residual")
        assert window.page.plots.error.name == "Residual"
        user.panel("Spectrum")
        user.type(user.panel("Generator").frequency, "1.5k")
        assert user.session.board.bench.generator.output is None
        user.click(window.page.generator.output)
        assert user.frame().limit_quality.snr > 70
        assert window.page.legend.input.reading.text() == "Generator, phase fitted"
        user.wait(lambda: "1.5 kHz, 400 mV" in window.page.spectrum.chart.caption.text())
        user.wait(lambda: float(window.page.spectrum.figures["SINAD"].text().split()[0]) > 70)
        generator = user.session.board.bench.generator
    assert generator.output is None


def test_the_controls_act_at_once(user):
    user.connect("sim://mixed")
    window, view, lesson = user.window, user.window.page.view, user.window.page.iterations
    user.frame(lambda frame: frame.centre > 0.05 and frame.limit_quality.snr)
    user.click("single")
    user.wait(lambda: not user.session.desk.scope.running)
    before = user.frame(lambda frame: frame.centre == user.session.desk.scope.centre)
    assert (len(before.signals), len(window.page.plots.events.traces)) == (2, 3)
    assert before.volts_at(0.0) == pytest.approx(0, abs=1e-4)

    for key in (QtCore.Qt.Key.Key_Home, QtCore.Qt.Key.Key_Right):
        user.qtbot.keyClick(lesson.count, key)
    first = user.frame(lambda frame: frame.scene.view.iterations == 1)
    assert first.iterate_quality.snr < before.iterate_quality.snr - 10
    user.type(lesson.relaxation, "0.5")
    halved = user.frame(lambda frame: frame.scene.view.relaxation == 0.5)
    assert halved.signals[0].iterate.y == pytest.approx(first.signals[0].iterate.y / 2, abs=1e-9)
    user.choose(view.signal, 1)
    user.type(view.division, "1 ms")
    user.frame(lambda frame: frame.duration == 0.01 and len(frame.signals) == 1)
    assert window.page.legend.limit.name.text().startswith("Source 1")
    assert window.page.plots.error.plot.viewRange()[0] == [-0.005, 0.005]
    user.type(view.bandwidth, "1k")
    assert user.snr(lambda frame: frame.scene.bandwidth == 1000) < 10
    assert "bandwidth" in window.page.footer.notice.text()

    user.click("cursors")
    line = window.page.plots.events.cursors[1]
    line.setValue(0.003)
    line.sigDragged.emit(line)
    assert (
        "B − A  5 ms" in window.page.footer.cursors.text()
        and "200 Hz" in window.page.footer.cursors.text()
    )

    user.panel("Simulator")
    user.type(window.page.simulator.values["bias"], "2.1")
    assert user.session.board.bench.true.channels[0].bias == 2.1


def test_trouble_is_a_plain_message_and_the_recording_goes_on(user, tmp_path):
    window, session = user.window, user.session
    user.connect("sim://nothing")
    assert "no simulated board" in window.banner.text.text()
    assert session.board is None and not window.status.simulated.isVisible()

    user.connect("sim://iaf?bandwidth=500")
    user.click("record")
    path, _ = session.board.recording
    (tmp_path / "empty.csv").touch()
    user.with_file(tmp_path / "empty.csv", window.commands["open"].trigger)
    assert "empty.csv" in window.banner.text.text() and session.desk.playback is None
    (tmp_path / "bad.toml").write_text('kind = "<b>iaf</b>"')
    user.drop(tmp_path / "bad.toml")
    user.settle()
    assert "<b>iaf</b>" in window.banner.text.text()
    assert window.banner.text.textFormat() == QtCore.Qt.TextFormat.PlainText
    assert "<b>iaf</b>" in window.log.toPlainText()
    user.connect("sim://asdm")
    assert "End the recording first" in window.banner.text.text()

    QtCore.QTimer.singleShot(0, lambda: 1 / 0)
    user.wait(lambda: "ZeroDivisionError" in window.banner.text.text())
    session.log.fault = None
    user.click(window.banner.dismiss)
    assert window.isVisible() and not window.banner.isVisible()

    troubled = session.board.counters.now
    user.wait(lambda: session.board.counters.now > troubled + 0.1)
    user.click("record")
    recording = Recording(path)
    assert recording.complete and not recording.gaps and recording.stop > troubled


def test_a_picture_that_stands_still_says_why(user):
    user.connect(SINE)
    user.frame()
    window, desk = user.window, user.session.desk
    status, footer = window.findChild(Status), window.page.findChild(Footer)
    with event.trigger_event("numba:compile", data={"dispatcher": SimpleNamespace(py_func=None)}):
        status.refresh()
        assert status.source.text().startswith("Compiling")
    user.wait(lambda: status.source.text() == desk.source.name)

    desk.plan = SimpleNamespace(done=False)  # a plan has the board to itself
    footer.refresh(window.frame, None)
    delay, desk.plan = desk.delay, None
    assert footer.time.text().startswith("Held at") and delay is None


@pytest.mark.parametrize(("lowest", "darkest"), [(79.0, "74.0"), (50.0, "50.0")])
def test_the_maps_key_gives_the_value_of_its_darkest_shade(lowest, darkest):
    ones = np.ones(2)
    table = ChannelTable(("0", "1"), (NO_PROFILE,) * 2, ones, np.array([80.0, lowest]), ones)
    assert _describe_shades(table, "snr") == f"From {darkest} dB (dark) to 80.0 dB (yellow)."
