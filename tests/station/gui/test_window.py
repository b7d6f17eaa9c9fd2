import json

import pytest
from matplotlib.image import imread
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from firmware_interface.instruments import discovery
from station.gui import app
from station.gui.dialogs import ask_oscilloscope, ask_reading_options
from station.gui.memory import last_board, recall, remember
from station.gui.number_field import Number
from station.gui.widgets import Line


@pytest.fixture
def no_probe(monkeypatch):
    """The probe is another process, and has a test of its own."""
    monkeypatch.setattr("station.gui.display.display_problem", lambda **_: None)


def test_layout_and_settings_come_back_but_not_the_generators_output(sitting, settings_file):
    with sitting() as user:
        user.connect("sim://iaf?bandwidth=500")
        user.type(user.panel("Generator").frequency, "123")
        user.click(user.window.page.generator.output)
        user.type(user.window.page.view.bandwidth, "400")
        user.type(user.window.page.view.division, "2m")
        user.panel("Trends")
        remember(user.window, app.user_settings())
    (saved_view,) = json.loads(app.user_settings().value("settings"))["views"].values()
    assert saved_view["span"] == 0.02  # the key under which earlier releases saved it
    assert last_board(app.user_settings()) == "sim://iaf?bandwidth=500"
    with sitting() as user:
        window, session = user.window, user.session
        user.connect("sim://asdm?bandwidth=500")
        recall(window, app.user_settings())
        assert session.desk.scope.view.bandwidth is None  # that was another board's
        assert window.page.trends.isVisible() and not window.page.view.isVisible()
        generator = user.panel("Generator")
        assert generator.frequency.value == 123 and not generator.output.isChecked()
        assert session.board.bench.generator.output is None
        user.connect("sim://iaf?bandwidth=500")
        assert session.desk.scope.view.bandwidth == 400 and session.desk.scope.duration == 0.02

        settings = app.user_settings()
        damaged = settings.value("settings").replace("400.0", "-7").replace('"opened"', '"x"')
        settings.setValue("settings", damaged)
        recall(window, settings)
        assert session.desk.scope.view.bandwidth == 400
        window.commands["layout"].trigger()
        window.refresh()
        assert window.page.view.isVisible() and not window.page.trends.isVisible()


@pytest.mark.parametrize(
    ("words", "last", "shown"),
    [
        ([], "sim://iaf?bandwidth=500", "sim://iaf?bandwidth=500"),
        (["--clean"], "sim://iaf?bandwidth=500", "sim://"),
        ([], "no-such-port", None),
    ],
)
def test_the_last_board_comes_back_and_is_never_replaced_by_a_simulation(
    cli, qapp, no_probe, settings_file, monkeypatch, words, last, shown
):
    app.user_settings().setValue("settings", json.dumps({"boards": [last]}))
    seen = []
    monkeypatch.setattr("station.gui.memory.user_settings", app.user_settings)
    monkeypatch.setattr(
        app,
        "show",
        lambda session, **_: seen.append((session.board and session.board.address, session.alert)),
    )
    assert cli("gui", *words).status == 0
    ((address, alert),) = seen
    assert address == shown and (alert is None if shown else last in alert.text)


def test_help_has_the_manual_with_its_pictures_and_every_key(user):
    window = user.window
    window.commands["keys"].trigger()
    for action in (*window.commands.values(), *window.panel_actions.values()):
        assert f"{action.shortcut().toString()}\n" in window.help.toPlainText()
    window.commands["manual"].trigger()
    assert window.help.isVisible() and window.help.toPlainText().startswith("The window")


def test_a_highlighted_menu_item_can_be_read(user):
    menu = user.window.menuBar().actions()[0].menu()
    menu.popup(QtCore.QPoint(0, 0))
    menu.setActiveAction(item := menu.actions()[0])
    image = menu.grab(menu.actionGeometry(item)).toImage()
    menu.close()
    if not QtGui.QFontInfo(menu.font()).family():
        pytest.skip("Qt has no font here")
    middle = image.height() // 2
    greys = [QtGui.qGray(image.pixel(x, middle)) for x in range(4, image.width() - 4)]
    assert max(greys) - min(greys) > 100


def test_it_fits_a_small_screen_and_explains_its_controls(monkeypatch, sitting):
    port = discovery.Device("/dev/ttyACM7", "<i>Uno</i>")
    monkeypatch.setattr(discovery, "serial_ports", lambda: [port])
    with sitting() as user:
        window = user.window
        user.wait(lambda: window.chooser.itemData(0) == port.address)
        window.chooser.activated.emit(0)
        assert window.chooser.currentText() == port.address and user.session.board is None
        assert window.width() <= 1366 and window.height() <= 710
        least = window.minimumSizeHint()
        assert least.width() <= 1280 and least.height() <= 600
        keys = [action.shortcut().toString() for action in window.commands.values()]
        keys += [action.shortcut().toString() for action in window.panel_actions.values()]
        assert all(keys) and len(set(keys)) == len(keys)
        kinds = QtWidgets.QComboBox, QtWidgets.QPushButton, QtWidgets.QCheckBox, QtWidgets.QSlider
        for kind in (Number, QtWidgets.QLineEdit, QtWidgets.QListWidget, *kinds):
            for control in window.findChildren(kind):
                if not isinstance(control.parent(), Number | QtWidgets.QComboBox):
                    assert control.toolTip() or control.parent().toolTip()
                    assert control.focusPolicy() != QtCore.Qt.FocusPolicy.NoFocus
        for label in window.findChildren(QtWidgets.QLabel):
            assert label.textFormat() == QtCore.Qt.TextFormat.PlainText


def test_a_tooltip_shows_markup_as_text(qtbot):
    line = Line()
    line.show_text("<img src=x>")
    assert "&lt;img" in line.toolTip()


@pytest.mark.parametrize(
    ("typed", "value"),
    [("4k", 4e3), ("2.5 mHz", 2.5e-3), ("1e12", 50.0), ("four", 50.0), ("", None)],
)
def test_a_number_takes_prefixes_and_refuses_aloud_what_it_cannot_take(qtbot, typed, value):
    field = Number("Hz", (1e-3, 1e6), optional=True)
    qtbot.addWidget(field)
    field.show_value(50.0)
    refusals = []
    field.refused.connect(refusals.append)
    field.selectAll()
    qtbot.keyClicks(field, f"\b{typed}\r")
    assert field.value == value and bool(refusals) == (value == 50)


def test_the_command_runs_for_a_while_and_saves_the_window(
    cli, qapp, no_probe, settings_file, tmp_path
):
    outcome = cli("gui", "--seconds", "0.3", "--screenshot", tmp_path / "window.png")
    assert (outcome.status, outcome.err) == (0, "")
    red, green, blue = imread(tmp_path / "window.png")[-30:, :150, :3].transpose(2, 0, 1)
    assert ((red > 0.9) & (green > 0.85) & (blue < 0.3)).sum() > 500  # the mark of a simulation
    assert not settings_file.exists()


@pytest.mark.parametrize(
    ("name", "cause"), [("no-such-port", "no-such-port"), ("run.mcap", "Cannot read")]
)
def test_a_board_or_file_that_is_named_and_missing_is_an_error(
    cli, no_probe, tmp_path, name, cause
):
    outcome = cli("gui", tmp_path / name, "--seconds", "1")
    assert outcome.status == 1 and cause in outcome.err


def test_the_reading_options_stay_open_until_a_refused_number_is_mended(qtbot, monkeypatch):
    def fill_in(dialog):
        sample_rate = dialog.findChild(Number)
        for text, is_accepted in (("four", False), ("4k", True)):
            qtbot.keyClicks(sample_rate, text)
            sample_rate.editingFinished.emit()
            dialog.findChild(QtWidgets.QDialogButtonBox).accepted.emit()
            assert bool(dialog.result()) == is_accepted
        return dialog.result()

    monkeypatch.setattr(QtWidgets.QDialog, "exec", fill_in)
    parent = QtWidgets.QWidget()
    assert ask_reading_options(parent)["sample_rate"] == 4000


@pytest.mark.parametrize(
    ("typed", "address"),
    [
        (" USB0::1::INSTR ", "scope://USB0::1::INSTR?events=CH2"),
        ("scope://USB0::1::INSTR", "scope://USB0::1::INSTR?events=CH2"),
        ("scope://USB0::1::INSTR?events=CH3&input=CH1",) * 2,
    ],
)
def test_the_oscilloscopes_dialog_takes_a_resource_or_an_address(qapp, monkeypatch, typed, address):
    def fill_in(dialog):
        dialog.findChild(QtWidgets.QLineEdit).setText(typed)
        return True

    monkeypatch.setattr(QtWidgets.QDialog, "exec", fill_in)
    parent = QtWidgets.QWidget()
    assert ask_oscilloscope(parent) == address
