"""What comes back at the next start: layout and settings, but never a generator's output."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore

from station.gui.window import Window
from station.live.measurements import load_stored, save_stored

_LAYOUT_VERSION = 2
_ALWAYS = ("method", "iterations", "relaxation", "rising")
_SAME_SOURCE = (
    "model",
    "low",
    "high",
    "bandwidth",
    "finds_band",
    "span",
    "level",
    "mode",
    "signal",
)  # wrong for another board or file
_NUMBERS = ("frequency", "amplitude", "offset")
_DAMAGE = (ValueError, TypeError, KeyError, AttributeError, OSError)


def user_settings() -> QtCore.QSettings:
    kind = QtCore.QSettings
    return kind(kind.Format.IniFormat, kind.Scope.UserScope, "tem-station", "window")


def remember(window: Window, settings: QtCore.QSettings) -> None:
    session, generator = window.session, window.generator
    kept = {
        "source": session.source and session.source.address,
        "view": asdict(session.scope.view),
        "cursors": window.commands["cursors"].isChecked(),
        "recordings": str(session.folder) if session.folder != Path.cwd() else None,
        "files": str(window.dialogs.folder),
        "boards": window.chooser.recent,
        "generator": {name: getattr(generator, name).value for name in (*_NUMBERS, "shape")},
        "generator_address": generator.address.text(),
        "limit": window.calibration.limit.value,
        "apply": window.calibration.automatic.isChecked(),
    }
    settings.setValue("geometry", window.saveGeometry())
    settings.setValue("layout", window.saveState(_LAYOUT_VERSION))
    settings.setValue("settings", json.dumps(kept))
    settings.sync()
    with session.log.catching():
        save_stored(session.stored)


def recall(window: Window, settings: QtCore.QSettings) -> None:
    """What is missing or damaged keeps its default."""
    with suppress(*_DAMAGE):
        window.restoreGeometry(settings.value("geometry"))
        window.restoreState(settings.value("layout"), _LAYOUT_VERSION)
    window.session.stored = load_stored()
    for part in (_recall_view, _recall_folders, _recall_controls):
        with suppress(*_DAMAGE):
            part(window, json.loads(settings.value("settings")))


def _recall_view(window: Window, kept: dict[str, Any]) -> None:
    source = window.session.source
    names = _ALWAYS + _SAME_SOURCE * bool(source and source.address == kept["source"])
    view = {name: kept["view"][name] for name in names if name in kept["view"]}
    if view.get("mode") == "single":
        del view["mode"]
    window.session.scope.adjust(**view)
    if kept["cursors"]:
        window.commands["cursors"].trigger()


def _recall_folders(window: Window, kept: dict[str, Any]) -> None:
    if kept["recordings"] and Path(kept["recordings"]).is_dir():
        window.session.folder = Path(kept["recordings"])
    if Path(kept["files"]).is_dir():
        window.dialogs.folder = Path(kept["files"])


def _recall_controls(window: Window, kept: dict[str, Any]) -> None:
    window.chooser.recent += [str(address) for address in kept["boards"]]
    window.generator.address.setText(kept["generator_address"])
    window.generator.shape.show_value(kept["generator"]["shape"])
    for name in _NUMBERS:
        getattr(window.generator, name).show_value(float(kept["generator"][name]))
    window.calibration.limit.show_value(float(kept["limit"]))
    window.calibration.automatic.setChecked(bool(kept["apply"]))
