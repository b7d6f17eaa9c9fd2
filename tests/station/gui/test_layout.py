"""The signal has half the height, and no label overlaps another or is cut off."""

from itertools import combinations

import pytest
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

import station
from station.gui.axes import SiAxis
from station.gui.side_panel import TASKS
from station.gui.widgets import Line

SCREENS = [(1366, 768), (1920, 1080)]
WITH_TEXT = QtWidgets.QLabel, QtWidgets.QAbstractButton, QtWidgets.QComboBox, QtWidgets.QLineEdit


def text_of(widget):
    return widget.currentText() if isinstance(widget, QtWidgets.QComboBox) else widget.text()


def lacks_room(widget):
    metrics, text = widget.fontMetrics(), text_of(widget)
    if isinstance(widget, QtWidgets.QComboBox):
        return metrics.horizontalAdvance(text) > widget.width() - 24  # its arrow and its frame
    if isinstance(widget, QtWidgets.QLineEdit):
        return metrics.horizontalAdvance(text or widget.placeholderText()) > widget.width()
    if isinstance(widget, Line):
        return metrics.horizontalAdvance(text) > widget.contentsRect().width()
    if isinstance(widget, QtWidgets.QLabel) and widget.wordWrap():
        room = widget.contentsRect()
        needed = metrics.boundingRect(room, QtCore.Qt.TextFlag.TextWordWrap, text)
        return needed.height() > room.height() or needed.width() > room.width() + 1
    wanted = widget.sizeHint()
    return wanted.width() > widget.width() or wanted.height() > widget.height()


def reaches_out(widget):
    """Tell whether an ancestor clips it. A scrolled panel may only be cut at its top and bottom."""
    box, parent = widget.geometry(), widget.parentWidget()
    while parent:
        scrolls = isinstance(parent.parentWidget(), QtWidgets.QScrollArea)
        if box.left() < 0 or box.right() >= parent.width():
            return True
        if scrolls:
            return False
        if box.top() < 0 or box.bottom() >= parent.height():
            return True
        box, parent = box.translated(parent.pos()), None if parent.isWindow() else parent.parent()
    return False


def overlaps(boxes):
    return [
        f"{name!r} overlaps {other_name!r}"
        for (name, box), (other_name, other_box) in combinations(boxes, 2)
        if box.intersects(other_box)
    ]


def faults_of_widgets(window):
    shown = [widget for widget in window.findChildren(WITH_TEXT) if widget.isVisible()]
    # An address, or what the user types, may be longer than any field.
    exempt = window.chooser, window.page.simulator.input
    shown = [
        widget for widget in shown if not any(widget is x or x.isAncestorOf(widget) for x in exempt)
    ]
    faults = [
        f"{text_of(widget)!r} is cut off"
        for widget in shown
        if lacks_room(widget) or reaches_out(widget)
    ]
    hidden = [
        action
        for action in window.toolbar.actions()
        if action.text() and not window.toolbar.widgetForAction(action).isVisible()
    ]
    faults += [f"{action.text()!r} does not fit the toolbar" for action in hidden]
    seen = [(widget, widget.visibleRegion().boundingRect()) for widget in shown if text_of(widget)]
    return faults + overlaps(
        [
            (text_of(widget), box.translated(widget.mapTo(window, QtCore.QPoint())))
            for widget, box in seen
        ]
    )


def faults_of_axes(view):
    """Take each label's box from the very call by which the axis is painted."""
    boxes, faults, picture = [], [], QtGui.QPicture()
    for axis in (
        item for item in view.scene().items() if isinstance(item, SiAxis) and item.isVisible()
    ):
        painter = QtGui.QPainter(picture)
        painter.setFont(axis.style["tickFont"])
        labels = axis.generateDrawSpecs(painter)[2]
        painter.end()
        if axis.style["showValues"] and axis.unit and len(labels) < 2:
            faults.append(f"An axis in {axis.unit} has only {[text for *_, text in labels]}")
        boxes += [
            (text, axis.mapRectToScene(box).adjusted(-1, 1, 1, -1)) for box, _, text in labels
        ]
        if axis.label.isVisible() and axis.labelText:
            margin = axis.label.document().documentMargin()
            box = axis.label.sceneBoundingRect().adjusted(margin, margin, -margin, -margin)
            boxes.append((axis.labelText, box))
    whole = QtCore.QRectF(view.viewport().rect()).adjusted(-1, -1, 1, 1)
    faults += [f"{text!r} is cut off" for text, box in boxes if not whole.contains(box)]
    return faults + overlaps(boxes)


def faults_of(user):
    window = user.window
    for _ in range(3):  # a wrapped label's height reaches the layouts above it one by one
        window.picture()
        QtWidgets.QApplication.processEvents()
    views = [view for view in window.findChildren(QtWidgets.QGraphicsView) if view.isVisible()]
    return faults_of_widgets(window) + [fault for view in views for fault in faults_of_axes(view)]


def signal_height(window):
    return window.page.plots.signal.plot.getViewBox().height()


@pytest.fixture
def user(user):
    if not QtGui.QFontInfo(user.window.font()).family():
        pytest.skip("Qt has no font here")
    return user


def test_the_check_sees_a_clipped_button_and_labels_that_overprint(user):
    user.connect("sim://iaf?bandwidth=200")
    user.frame()
    page = user.window.page
    page.side.headings["View"].setFixedWidth(20)
    page.plots.events.plot.getAxis("left").setTicks([[(0, "one"), (0.1, "two")]])
    assert {"'View' is cut off", "'one' overlaps 'two'"} <= set(faults_of(user))


@pytest.mark.parametrize(
    "channels", [8, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 64))]
)
def test_every_task_fits_each_screen_and_leaves_the_signal_half_the_height(user, channels):
    dead = "&dead=3" if channels > 1 else ""
    user.connect(
        f"sim://iaf?bandwidth=200&mismatch=0.01&input=sine:50:0.4&channels={channels}{dead}"
    )
    window, desk = user.window, user.session.desk
    user.frame(lambda frame: frame.centre > 1 and frame.limit_quality.snr)
    user.click("run")
    if channels > 1:
        user.wait(lambda: desk.census.table and desk.census.table.worst is not None)
        user.click(window.page.channels.all)
        user.frame(lambda frame: len(frame.signals) == channels)
    user.click("cursors")
    window.arrangement.opened = {task: list(panels) for task, panels in TASKS.items()}
    window.page.channels.as_table.setChecked(channels == 8)
    ready = {
        "Characterise": lambda: desk.analysis.tone,
        "Learn": lambda: desk.convergence.curves and desk.scope.frame.raster is None,
    }
    window.resize(900, 500)  # nothing may stay crushed afterwards
    window.picture()
    for task in TASKS:
        window.arrangement.task = task
        window.refresh()
        user.wait(ready.get(task, lambda: True))
        for size in SCREENS:
            window.resize(*size)
            assert faults_of(user) == [], (task, size)
            assert signal_height(window) >= size[1] / 2, (task, size)


def test_a_file_with_no_profile_its_calibration_and_long_advice_fit_too(user, tmp_path):
    with station.connect("sim://asdm?clock=virtual&mismatch=0.1&input=sine:1k:0.4") as board:
        run = board.acquire(0.02)
    station.write_events(tmp_path / "events.csv", run.events)
    station.write_waveform(tmp_path / "input.csv", run.reference)
    window = user.window
    window.resize(*SCREENS[0])
    user.drop(tmp_path / "events.csv")
    user.frame(lambda frame: len(frame.rate))
    assert faults_of(user) == [] and signal_height(window) >= SCREENS[0][1] / 2
    user.with_file(tmp_path / "input.csv", window.page.guide.input.click)
    user.click(window.page.guide.routine_buttons["input"])
    user.frame(lambda frame: frame.limit_quality.snr)
    assert window.page.legend.trust.title.text() == "Calibrated on one tone"
    assert user.panel("Values").uncertainties["threshold"].text().startswith("± ")
    advice = "The events do not fit. " * 12 + "Then take this last step."
    user.session.desk.log.add("warning", advice)
    assert faults_of(user) == [] and window.banner.text.text() == advice
    assert signal_height(window) >= SCREENS[0][1] / 2
