"""Asking for a file's name. The reading and writing happen in the background."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from station.gui.widgets import Choice, Form, Number, Paragraph
from station.live.bench import unused_path
from station.live.session import Session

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
    """``folder`` is where the last file was."""

    def __init__(self, parent: QtWidgets.QWidget, session: Session) -> None:
        self.folder = Path.cwd()
        self._parent, self._session = parent, session

    def ask(self, kind: str) -> Path | None:
        name, _ = QtWidgets.QFileDialog.getOpenFileName(
            self._parent, f"Open a {kind}", str(self.folder), _FILTERS[kind]
        )
        self.folder = Path(name).parent if name else self.folder
        return Path(name) if name else None

    def open(self, kind: str, read: Callable[[Path], object]) -> None:
        if path := self.ask(kind):
            self.read(path, read)

    def read(self, path: Path, read: Callable[[Path], object]) -> None:
        self.folder = path.parent
        self._session.bench.jobs.submit(f"Reading {path.name}", lambda: read(path))

    def save(self, kind: str, name: str, write: Callable[[Path], object]) -> None:
        name, chosen = QtWidgets.QFileDialog.getSaveFileName(
            self._parent, f"Save the {kind}", str(self.folder / name), _FILTERS[kind]
        )
        if not name:
            return
        path = Path(name)
        if not path.suffix:
            # The dialog has not asked whether this longer name may be replaced.
            path = unused_path(Path(name + chosen.partition("*")[2].rstrip(")")))
        self.folder = path.parent

        def job() -> None:
            write(path)
            self._session.log.add("info", f"Wrote {path}")

        self._session.bench.jobs.submit(f"Writing {path.name}", job)


def may_lose(parent: QtWidgets.QWidget, losses: list[str]) -> bool:
    """Whether the user goes on although these would be lost. With none there is no question."""
    return not losses or goes_on(parent, "\n".join(["This would be lost:", "", *losses]))


def goes_on(parent: QtWidgets.QWidget, text: str) -> bool:
    """Show a text, and return whether the user goes on."""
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
    """The keywords of `station.load`, named as on the command line; None if the user cancels."""
    form = Form()
    channel, unit, address = (QtWidgets.QLineEdit(placeholderText="auto") for _ in range(3))
    edge = Choice([("auto", None), ("rising", "rising"), ("falling", "falling")])
    rate = Number("Hz", (1e-9, 1e15), automatic=True)
    level, band = (Number("V", (low, 1e6), step=0.1, automatic=True) for low in (-1e6, 0))
    intervals = QtWidgets.QCheckBox("The numbers are the times between events")
    form.add("Channel", channel, "The file's channel, or several with commas between them")
    form.add("Address", address, "The column of each event's channel, by name or from 1; or none")
    form.add("Edge", edge, "The edge by which a pulse counts")
    form.add("Unit", unit, "Of the file's times: s, ms, us, ns, or a tick such as 62.5n")
    form.add("Sample rate", rate, "For samples that come with no times")
    form.add("Level", level, "Where an analog trace has its edges")
    form.add("Hysteresis", band, "The width of the band around that level")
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
        "hysteresis": band.value,
        "intervals": intervals.isChecked(),
    }


def ask_oscilloscope(parent: QtWidgets.QWidget) -> str | None:
    """Return the address of an oscilloscope that is to serve as the board; None on Cancel."""
    form, resource = Form(), QtWidgets.QLineEdit(placeholderText="USB0::…::INSTR")
    resource.setMinimumWidth(320)
    channels = [(f"CH{number}", f"CH{number}") for number in range(1, 5)]
    events, input = Choice(channels), Choice([*channels, ("Not probed", None)])
    events.show_value("CH2")
    form.add("Oscilloscope", resource, "Its VISA resource, or a whole address with its options")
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
        number.refused.connect(problem.say)
        number.lineEdit().textEdited.connect(lambda _: problem.say(""))
    buttons.accepted.connect(lambda: problem.said or dialog.accept())
    buttons.rejected.connect(dialog.reject)
    layout = QtWidgets.QVBoxLayout(dialog)
    for widget in (form, problem, buttons):
        layout.addWidget(widget)
    accepted = dialog.exec()
    dialog.deleteLater()
    return bool(accepted)
