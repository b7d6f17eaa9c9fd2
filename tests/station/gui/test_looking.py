"""Zooming, measuring, typing values, keeping them, and plans."""

import itertools

import numpy as np
import pytest
from pyqtgraph.Qt import QtCore, QtGui, QtTest

import station
from station.gui import theme
from station.live.trends import TrendPoint

Qt = QtCore.Qt


@pytest.fixture
def sine_file(tmp_path):
    with station.connect("sim://iaf?clock=virtual&input=sine:1k:0.5") as board:
        board.acquire(0.1, tmp_path / "sine.mcap")
    return tmp_path / "sine.mcap"


def pixel(window, time, volts):
    box = window.page.plots.signal.plot.getViewBox()
    return window.page.plots.mapFromScene(box.mapViewToScene(QtCore.QPointF(time, volts)))


def drag(user, first, last):
    viewport, kinds, left = (
        user.window.page.plots.viewport(),
        QtCore.QEvent.Type,
        Qt.MouseButton.LeftButton,
    )
    for kind, place in (
        (kinds.MouseButtonPress, first),
        (kinds.MouseMove, (first + last) / 2),
        (kinds.MouseMove, last),
        (kinds.MouseButtonRelease, last),
    ):
        held = Qt.MouseButton.NoButton if kind == kinds.MouseButtonRelease else left
        places = QtCore.QPointF(place), QtCore.QPointF(viewport.mapToGlobal(place))
        event = QtGui.QMouseEvent(kind, *places, left, held, Qt.KeyboardModifier.NoModifier)
        QtCore.QCoreApplication.sendEvent(viewport, event)
        user.qtbot.wait(20)


def press(user, keys):
    user.window.activateWindow()
    user.wait(user.window.isActiveWindow)
    QtTest.QTest.keySequence(user.window.focusWidget(), QtGui.QKeySequence(keys))
    user.settle()


def test_zoom_measure_and_compare_by_mouse_and_keyboard(user, sine_file):
    user.with_file(sine_file, user.window.commands["open"].trigger)
    window, scope = user.window, user.session.desk.scope
    user.type(window.page.playback.position, "0.05")
    user.frame(lambda frame: frame.centre == 0.05)
    figures = user.panel("Measure").figures
    user.wait(lambda: figures["RMS"].text() == "353.6 mV")
    assert (figures["Peak to peak"].text(), figures["Frequency"].text()) == ("1 V", "1 kHz")
    user.wait(
        lambda: (
            "2σ" in window.page.legend.limit.name.text()
            and len(window.page.plots.error.band.edges[0])
        )
    )

    window.page.plots.setFocus()
    press(user, "C")
    press(user, "Right")
    assert window.page.plots.cursor_times == pytest.approx([-0.00095, 0.001])
    mean = 0.5 * (np.cos(2 * np.pi * 0.95) - 1) / (2 * np.pi * 1.95)
    user.wait(lambda: user.session.desk.measurements.signal.mean == pytest.approx(mean, rel=0.01))
    press(user, "C")
    press(user, "T")
    user.wait(lambda: len(window.page.plots.stored.xData))
    x, y = window.page.plots.stored.getData()
    assert y == pytest.approx(0.5 * np.sin(2e3 * np.pi * x), abs=1e-3)

    lane = window.page.plots.signal
    user.click("box")
    user.qtbot.wait(50)
    drag(user, pixel(window, 0.0001, 0.55), pixel(window, 0.0006, 0.2))
    frame = user.frame(lambda frame: frame.duration < 0.001)
    assert (frame.centre, frame.duration) == pytest.approx((0.05035, 0.0005), abs=2e-5)
    assert lane.y_range == pytest.approx([0.2, 0.55], abs=0.02) and not window.page.plots.boxing
    drag(user, pixel(window, 0, 0.3), pixel(window, 0, 0.4))
    assert lane.y_range == pytest.approx([0.1, 0.45], abs=0.02) and scope.centre == frame.centre
    press(user, "Ctrl+-")
    assert np.ptp(lane.y_range) == pytest.approx(0.35 * 1.5, abs=0.03)
    press(user, "F")
    frame = user.frame(lambda frame: frame.duration > 0.05)
    assert (frame.centre, frame.duration) == pytest.approx((0.05, 0.1))
    assert -0.8 < lane.y_range[0] < -0.5 and 0.5 < lane.y_range[1] < 0.8

    press(user, window.panel_actions["Calibrate"].shortcut())
    assert window.focusWidget() is window.page.calibration.routine
    window.page.calibration.automatic.setFocus()
    press(user, "Space")
    assert not window.page.calibration.automatic.isChecked() and not scope.running


def test_values_are_typed_with_no_file_and_are_kept(sitting, tmp_path):
    with station.connect("sim://iaf?clock=virtual&input=sine:1k:0.5") as board:
        run = board.acquire(0.05)
    station.write_events(path := tmp_path / "events.csv", run.events)

    def is_true(frame):
        curve = frame.signals[0].limit if frame.signals else []
        wanted = len(curve) and 0.5 * np.sin(2e3 * np.pi * (frame.centre + curve.x))
        return len(curve) and np.nanmax(abs(curve.y - wanted)) < 1e-3

    with sitting() as user:
        user.with_file(path, user.window.commands["open"].trigger)
        window, panel = user.window, user.window.page.values
        user.wait(lambda: "(iaf): 32.8 k events/s" in window.page.guide.text.text())
        assert not any(way.isVisible() for way in window.page.guide.routine_buttons.values())
        user.click(window.page.guide.values)
        assert not is_true(user.frame(lambda frame: frame.reconstructs))
        mark = window.page.legend.trust.title
        assert mark.text() == "Guessed" and panel.uncertainties["bias"].text() == "guessed"
        user.type(panel.fields["threshold"], "-1")
        assert "must be positive" in panel.problem.text() and not window.banner.isVisible()
        user.type(panel.parts["R"], "10k")
        user.type(panel.parts["C"], "10 nF")
        user.type(panel.parts["Level"], f"{run.profile.encoder.threshold / 1e-4}")
        user.type(panel.fields["leak"], f"{run.profile.encoder.leak}")
        user.type(panel.fields["refractory"], f"{run.profile.encoder.refractory}")
        assert mark.text() == "Guessed" and not panel.uncertainties["threshold"].text()
        user.type(panel.fields["bias"], "2", enter=False)
        user.frame(is_true)
        assert not (window.page.guide.isVisible() or panel.problem.isVisible())
    with sitting() as user:
        user.with_file(path, user.window.commands["open"].trigger)
        user.frame(is_true)
        assert user.window.page.legend.trust.title.text() == "Typed, not measured"
        assert len(user.session.bench.keeper.entries) == 1


def test_earlier_profiles_are_compared_and_restored_and_nothing_is_lost_unasked(user, monkeypatch):
    window, session = user.window, user.session
    user.connect("sim://iaf?bandwidth=500")
    nominal = session.board.profile
    session.desk.use_profile(station.Profile.from_dict(nominal.to_dict() | {"bias": 2.5}))
    user.panel("Values")
    user.type(window.page.values.fields["bias"], "2.6")
    user.connect("sim://iaf?bandwidth=500")
    history = user.panel("History")
    assert session.board.profile.encoder.bias == 2.6 and history.entries.count() == 2
    assert ("bias", "2.5 V", "2.6 V", "+4 %") in history.table.rows
    user.click(history.restore)
    user.connect("sim://iaf?bandwidth=500")
    assert session.board.profile.encoder.bias == 2.5
    user.click(user.panel("History").reset)
    user.connect("sim://iaf?bandwidth=500")
    assert session.board.profile == nominal and user.panel("History").entries.count() == 2

    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(station.CalibrationStore, "keep", refuse)
    user.panel("Values")
    user.type(window.page.values.fields["bias"], "2.7")
    assert "not kept" in window.banner.text.text()
    user.wait(lambda: session.desk.overview)
    session.desk.overview.trend = session.desk.overview.trend.with_point(
        TrendPoint(-600)
    ).with_point(TrendPoint(9))
    window.page.recording.note.setText("oven at 40")
    board, asked = session.board, user.answer("Cancel")
    user.click("connect")
    window.commands["quit"].trigger()
    assert session.board is board and window.isVisible()
    assert "could not be kept" in asked[0] and all("oven at 40" in question for question in asked)
    user.answer("Discard")
    window.commands["quit"].trigger()
    assert not window.isVisible()


def test_a_sweep_grows_point_by_point_and_can_be_stopped(user):
    window, session = user.window, user.session
    user.connect("sim://iaf?tick=100n&reference=0")
    panel = user.panel("Sweep")
    user.type(panel.first, "0.1")
    user.type(panel.last, "0.8")
    user.type(panel.points, "40")
    user.click(panel.start, settle=False)
    user.wait(lambda: panel.chart.items)
    dots = panel.chart.items[0][1]
    assert panel.start.text() == "Stop" and not window.commands["connect"].isEnabled()
    seen = len(dots.data)
    user.wait(lambda: len(dots.data) > seen)
    user.click(panel.start)
    rows = session.desk.plan.rows
    assert 2 <= len(rows) < 40 and "ended early" in panel.activity.text()
    assert dots.getData()[1].tolist() == [row.sinad_db for row in rows]
    assert rows[0].amplitude_v == 0.1 and 40 < rows[0].sinad_db < 90
    assert session.board.bench.generator.output is None and not window.banner.isVisible()
    user.frame(lambda frame: frame.residuals)


def test_a_plan_that_is_not_valid_leaves_the_board_alone(user, tmp_path):
    user.connect("sim://iaf?bandwidth=500")
    board = user.session.board
    (tmp_path / "plan.toml").write_text("amplitude = 1")
    user.with_file(tmp_path / "plan.toml", user.window.page.plan.file.click)
    assert "names no board" in user.window.banner.text.text() and user.session.board is board


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISIONS = {
    "usual": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("vision", VISIONS)
def test_the_curves_of_one_plot_differ_for_any_colour_vision(vision):
    def lab(colour):
        rgb = np.array(QtGui.QColor(colour).getRgbF()[:3]) ** 2.2
        to_xyz = np.array([[0.434, 0.376, 0.19], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])
        x, y, z = np.cbrt(to_xyz @ np.clip(VISIONS[vision] @ rgb, 0, 1))
        return np.array([116 * y, 500 * (x - y), 200 * (y - z)])

    colours = theme.SCREEN, theme.INPUT, theme.LIMIT, theme.ITERATE, theme.STORED
    for first, second in itertools.combinations(colours, 2):
        assert np.linalg.norm(lab(first) - lab(second)) > 20, (first, second)


@pytest.mark.slow
def test_a_band_is_typed_and_a_model_is_chosen(user):
    user.connect("sim://iaf?threshold=1.6875e-4&bias=1&leak=0&input=band:39k:41k")
    panel = user.panel("View")
    user.choose(panel.model, "band-pass")
    assert (
        "lowest frequency"
        in user.frame(lambda frame: frame.scene.view.model != "bandlimited").scene.notice
    )
    user.type(panel.low, "39k")
    user.type(panel.high, "41 kHz")
    assert user.snr(lambda frame: frame.scene.view.band == (39e3, 41e3)) > 35
    assert not (panel.bandwidth.isVisible() or user.panel("Iterations").method.isEnabled())
    user.choose(panel.model, "smooth")
    frame = user.frame(lambda frame: frame.scene.diagnosis and frame.scene.view.model == "smooth")
    assert frame.scene.diagnosis.model == "smooth"
