"""Asking for a file's name. The reading and writing happen in the background."""

from collections.abc import Callable
from pathlib import Path

from pyqtgraph.Qt import QtWidgets

from station.live.session import Session, unused_path

_FILTERS = {
    "capture": "All files (*);;Recordings (*.mcap)",
    "profile": "Profiles (*.toml);;All files (*)",
    "picture": "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)",
    "screenshot": "PNG (*.png)",
    "signals": "CSV (*.csv);;NumPy (*.npz)",
    "events": "CSV (*.csv)",
}


class Dialogs:
    """``folder`` is where the last file was."""

    def __init__(self, parent: QtWidgets.QWidget, session: Session) -> None:
        self.folder = Path.cwd()
        self._parent, self._session = parent, session

    def open(self, kind: str, read: Callable[[Path], object]) -> None:
        name, _ = QtWidgets.QFileDialog.getOpenFileName(
            self._parent, f"Open a {kind}", str(self.folder), _FILTERS[kind]
        )
        if name:
            self.read(Path(name), read)

    def read(self, path: Path, read: Callable[[Path], object]) -> None:
        self.folder = path.parent
        self._session.jobs.do(f"Reading {path.name}", lambda: read(path))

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

        self._session.jobs.do(f"Writing {path.name}", job)
