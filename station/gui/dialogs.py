"""File dialogs, questions and small forms. Files are read and written in the background."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui.number_field import Number
from station.gui.widgets import Choice, Form, Paragraph
from station.live.bench import unused_path
from station.live.session import Session

# The file types of each kind of dialog. The kind is also a part of the dialog's title.
_FILTERS = {
    "capture": "All files (*);;Recordings (*.mcap)",
    "profile": "Profiles (*.toml);;All files (*)",
    "picture": "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)",
    "screenshot": "PNG (*.png)",
    "signals": "CSV (*.csv);;NumPy (*.npz);;MATLAB (*.mat)",
    "plot": "Data as CSV (*.csv);;PNG (*.png);;PDF (*.pdf);;SVG (*.svg)",
    "known input": "All files (*)",
    "pulse's shape": "All files (*)",
    "pulses": "CSV (*.csv)",
    "events": "CSV (*.csv)",
    "trends": "CSV (*.csv)",
    "plan": "Plans (*.toml);;All files (*)",
}


class Dialogs:
    """The window's file dialogs. Each starts in ``folder``, where the last file was."""

    def __init__(self, parent: QtWidgets.QWidget, session: Session) -> None:
        self.folder = Path.cwd()
        self._parent = parent
        self._session = session

    def ask(self, kind: str) -> Path | None:
        """Ask for a file to open. Return None if the user cancels."""
        name, _ = QtWidgets.QFileDialog.getOpenFileName(
            self._parent, f"Open a {kind}", str(self.folder), _FILTERS[kind]
        )
        if not name:
            return None
        self.folder = Path(name).parent
        return Path(name)

    def open(self, kind: str, read: Callable[[Path], object]) -> None:
        """Ask for a file, and call ``read`` with it in the background."""
        if path := self.ask(kind):
            self.read(path, read)

    def read(self, path: Path, read: Callable[[Path], object]) -> None:
        """Call ``read`` with this file in the background."""
        self.folder = path.parent
        self._session.bench.jobs.submit(f"Reading {path.name}", lambda: read(path))

    def save(self, kind: str, name: str, write: Callable[[Path], object]) -> None:
        """Ask for a path, suggesting ``name``, and call ``write`` with it in the background."""
        name, chosen_filter = QtWidgets.QFileDialog.getSaveFileName(
            self._parent, f"Save the {kind}", str(self.folder / name), _FILTERS[kind]
        )
        if not name:
            return
        path = Path(name)
        if not path.suffix:
            # A filter reads like "PNG (*.png)".
            ending = chosen_filter.partition("*")[2].rstrip(")")
            # The dialog has not asked whether this longer name may be replaced.
            path = unused_path(Path(name + ending))
        self.folder = path.parent

        def job() -> None:
            write(path)
            self._session.log.add("info", f"Wrote {path}")

        self._session.bench.jobs.submit(f"Writing {path.name}", job)


def may_lose(parent: QtWidgets.QWidget, losses: list[str]) -> bool:
    """Ask whether to go on although these would be lost. With none, return True unasked."""
    return not losses or goes_on(parent, "\n".join(["This would be lost:", "", *losses]))


def goes_on(parent: QtWidgets.QWidget, text: str) -> bool:
    """Show a text with the buttons Go on and Cancel, and return whether the user goes on."""
    box = QtWidgets.QMessageBox(parent, windowTitle="tem-station")
    box.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    box.setText(text)
    box.setStandardButtons(box.StandardButton.Discard | box.StandardButton.Cancel)
    box.button(box.StandardButton.Discard).setText("Go on")
    box.setDefaultButton(box.StandardButton.Cancel)
    answer = box.exec()
    box.deleteLater()
    return bool(answer == box.StandardButton.Discard)


def ask_reading_options(parent: QtWidgets.QWidget) -> dict[str, Any] | None:
    """Ask how to read a file. Return keywords of `station.load`, or None if the user cancels."""
    form = Form()
    channel, unit, address = (QtWidgets.QLineEdit(placeholderText="auto") for _ in range(3))
    edge = Choice([("auto", None), ("rising", "rising"), ("falling", "falling")])
    rate = Number("Hz", (1e-9, 1e15), optional=True)
    level = Number("V", (-1e6, 1e6), step=0.1, optional=True)
    hysteresis = Number("V", (0, 1e6), step=0.1, optional=True)
    intervals = QtWidgets.QCheckBox("The numbers are the times between events")
    form.add("Channel", channel, "The file's channel, or several with commas between them")
    form.add("Address", address, "The column with each event's channel: its name, number or none")
    form.add("Edge", edge, "The edge by which a pulse counts")
    form.add("Unit", unit, "The unit of the times: s, ms, us, ns, or a tick such as 62.5n")
    form.add("Sample rate", rate, "For samples that come with no times")
    form.add("Level", level, "The voltage at which an analog trace has its edges")
    form.add("Hysteresis", hysteresis, "The width of the band around that level")
    form.add("Intervals", intervals, "For a counter that gives no running time")
    if not _is_accepted(parent, "How to read the file", form):
        return None
    return {
        "channel": channel.text().strip() or None,
        "address": address.text().strip() or None,
        "edge": edge.value,
        "unit": unit.text().strip() or None,
        "sample_rate": rate.value,
        "level": level.value,
        "hysteresis": hysteresis.value,
        "intervals": intervals.isChecked(),
    }


def ask_oscilloscope(parent: QtWidgets.QWidget) -> str | None:
    """Return the address of an oscilloscope that is to serve as the board; None on Cancel."""
    form, resource = Form(), QtWidgets.QLineEdit(placeholderText="USB0::…::INSTR")
    resource.setMinimumWidth(320)
    channels = [(f"CH{number}", f"CH{number}") for number in range(1, 5)]
    events, input = Choice(channels), Choice([*channels, ("Not probed", None)])
    events.show_value("CH2")
    form.add("Oscilloscope", resource, "The VISA resource, or a whole address with its options")
    form.add("Events", events, "The channel on the encoder's output")
    form.add("Input", input, "The channel on the encoder's input")
    if not (_is_accepted(parent, "Connect an oscilloscope", form) and resource.text().strip()):
        return None
    name = resource.text().strip().removeprefix("scope://")
    if "?" in name:  # a whole address names its own channels
        return f"scope://{name}"
    probed = f"&input={input.value}" if input.value else ""
    return f"scope://{name}?events={events.value}{probed}"


def _is_accepted(parent: QtWidgets.QWidget, title: str, form: Form) -> bool:
    """Show a form with OK and Cancel. A number that is refused keeps it open, with the reason."""
    dialog, problem = QtWidgets.QDialog(parent, windowTitle=title), Paragraph("caution")
    kinds = QtWidgets.QDialogButtonBox.StandardButton
    buttons = QtWidgets.QDialogButtonBox(kinds.Ok | kinds.Cancel)
    for number in form.findChildren(Number):
        number.refused.connect(problem.show_text)
        number.lineEdit().textEdited.connect(lambda _: problem.show_text(""))

    def accept_if_valid() -> None:
        if not problem.plain_text:
            dialog.accept()

    buttons.accepted.connect(accept_if_valid)
    buttons.rejected.connect(dialog.reject)
    layout = QtWidgets.QVBoxLayout(dialog)
    for widget in (form, problem, buttons):
        layout.addWidget(widget)
    accepted = dialog.exec()
    dialog.deleteLater()
    return bool(accepted)
