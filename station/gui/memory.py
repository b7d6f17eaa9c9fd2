"""What comes back at the next start: the last board, the layout and the settings.

A generator is never switched on again. All but the window's geometry and the stored trace is one
JSON text in Qt's settings. Its keys are a stored format, and include the fields' names of `View`,
`Arrangement` and `InstrumentSettings`.
"""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore

from station.gui.side_panel import TASKS, WIDTH
from station.gui.window import Window
from station.live.bench import InstrumentSettings
from station.live.measurements import load_stored_trace, save_stored_trace
from station.live.stimulus import GeneratorSetting
from station.live.view import View

_VIEW_KEYS = {"duration": "span"}  # the fields of a `View` that are saved under another name
# What reading a missing or damaged setting can raise.
_DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError, OSError)


def user_settings() -> QtCore.QSettings:
    """Return Qt's settings of this user, which are an INI file on every system."""
    kind = QtCore.QSettings
    return kind(kind.Format.IniFormat, kind.Scope.UserScope, "tem-station", "window")


def last_board(settings: QtCore.QSettings) -> str | None:
    """Return the address of the board that was connected last, if there was one."""
    with suppress(*_DAMAGE):
        return str(json.loads(settings.value("settings"))["boards"][0])
    return None


def remember(window: Window, settings: QtCore.QSettings) -> None:
    """Save the window's settings, and the stored trace."""
    session, bench = window.session, window.session.bench
    window.chooser.refresh()
    saved = {
        "views": {name: _keys_of(view) for name, view in session.all_views.items()},
        "layout": asdict(window.arrangement),
        "cursors": window.commands["cursors"].isChecked(),
        "recordings": str(bench.folder) if bench.folder != Path.cwd() else None,
        "files": str(window.dialogs.folder),
        "boards": window.chooser.recent,
        "instruments": asdict(bench.instruments),
        "apply": bench.auto_apply,
    }
    settings.setValue("geometry", window.saveGeometry())
    settings.setValue("settings", json.dumps(saved))
    settings.sync()
    with session.log.catching():
        save_stored_trace(bench.stored_trace)


def recall(window: Window, settings: QtCore.QSettings) -> None:
    """Restore the saved settings. A part that is missing or damaged keeps its default."""
    with suppress(*_DAMAGE):
        window.restoreGeometry(settings.value("geometry"))
    window.session.bench.stored_trace = load_stored_trace()
    for recall_part in (_recall_views, _recall_layout, _recall_places, _recall_instruments):
        with suppress(*_DAMAGE):
            recall_part(window, json.loads(settings.value("settings")))
    window.refresh()


def _keys_of(view: View) -> dict[str, Any]:
    return {_VIEW_KEYS.get(name, name): value for name, value in asdict(view).items()}


def _view_of(keys: dict[str, Any]) -> View:
    field_names = {key: name for name, key in _VIEW_KEYS.items()}
    fields = {field_names.get(key, key): value for key, value in keys.items()}
    if fields["beside"] is not None:
        fields["beside"] = tuple(fields["beside"])  # JSON has made a list of it
    return View(**fields)


def _recall_views(window: Window, saved: dict[str, Any]) -> None:
    session = window.session
    for name, keys in saved["views"].items():
        session.views[name] = _view_of(keys)
    for desk in session.open_desks:
        if desk.source and (view := session.views.get(desk.source.store_name)):
            desk.scope.adjust(**vars(view))


def _recall_layout(window: Window, saved: dict[str, Any]) -> None:
    arrangement, layout = window.arrangement, saved["layout"]
    arrangement.opened = {task: [str(name) for name in layout["opened"][task]] for task in TASKS}
    arrangement.width = max(int(layout["width"]), WIDTH)
    if layout["task"] in TASKS:
        arrangement.task = layout["task"]
    window.page.show_cursors(bool(saved["cursors"]))


def _recall_places(window: Window, saved: dict[str, Any]) -> None:
    window.chooser.recent += [str(address) for address in saved["boards"]]
    if saved["recordings"] and Path(saved["recordings"]).is_dir():
        window.session.bench.folder = Path(saved["recordings"])
    if Path(saved["files"]).is_dir():
        window.dialogs.folder = Path(saved["files"])


def _recall_instruments(window: Window, saved: dict[str, Any]) -> None:
    bench = window.session.bench
    bench.auto_apply = bool(saved["apply"])
    if "instruments" not in saved:  # the first release saved only these, under other names
        bench.instruments.generator = str(saved["generator_address"])
        bench.instruments.limit = float(saved["limit"])
        return
    keys = saved["instruments"]
    tone = GeneratorSetting(**{name: float(value) for name, value in keys["tone"].items()})
    instruments = InstrumentSettings(**keys | {"tone": tone})
    for name, value in vars(instruments).items():  # in place, since the panels hold the object
        setattr(bench.instruments, name, value)
