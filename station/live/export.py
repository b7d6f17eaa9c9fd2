"""Saving what is on the screen. The name's ending says whether as data or as a picture.

Every export says so if the data are simulated. A picture's heading also gives the trust in its
volts. `pictures` is imported only when one is drawn, since Matplotlib is slow to import.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import require_other
from station import files
from station.live.census import ChannelTable
from station.live.curves import resampled
from station.live.drawings import Drawing
from station.live.frame import CURSOR_NAMES, ScreenFrame
from station.live.scene import Scene
from station.live.slicing import events_between, events_of_channels
from station.live.trust import trust_of

SCREENSHOT = "screenshot"  # the sort of result, for the rule on replacing a file

_PICTURE_ENDINGS = (".png", ".pdf", ".svg")


def write_signals(frame: ScreenFrame, path: Path, cursors: Sequence[float] = ()) -> None:
    """Write the limit, the iterate and the input at the limit's times, and where they are valid.

    ``cursors`` are seconds from the middle of the screen. The column ``cursor`` is 1 at the point
    that is nearest to A, and 2 at B.
    """
    scene = _require_scene(frame)
    if scene.limit is None:
        raise InputError(f"There is no reconstruction to export. {scene.notice}")
    limit = scene.limit
    values_by_name = {"limit": limit.columns}
    if frame.iterate_waveform:
        values_by_name["iterate"] = frame.iterate_waveform.columns
    if scene.input:
        values_by_name["input"] = resampled(scene.input, limit.time)
    suffixes = [f"_{number}" for number in scene.shown] if scene.sources > 1 else [""]
    order = np.argsort(scene.shown)
    columns = {
        f"{name}{suffixes[column]}": values[:, column]
        for name, values in values_by_name.items()
        for column in order
    }
    columns["valid"] = limit.valid.astype(np.float64)
    if cursors:
        columns["cursor"] = _cursor_column(limit.time - frame.centre, cursors)
    table = Waveform(
        limit.time, np.column_stack(list(columns.values())), limit.valid, list(columns)
    )
    shown = table.between(scene.start, scene.stop)
    files.write_waveform(_checked_table_path(path, scene), shown, simulated=scene.dataset.simulated)


def write_events(frame: ScreenFrame, path: Path) -> None:
    """Write the events of all channels on the screen."""
    scene = _require_scene(frame)
    events = events_between(scene.events, scene.start, scene.stop)
    if not len(events):
        raise InputError("There are no events on the screen to export. Zoom out, or move to some.")
    files.write_events(_checked_table_path(path, scene), events, simulated=scene.dataset.simulated)


def write_pulses(frame: ScreenFrame, shape: Path, path: Path) -> None:
    """Find the chosen channel's pulses of a known shape on the screen, and write them as CSV."""
    from station.reconstruction.pulses import find_pulses  # loaded only when it is used

    scene = _require_scene(frame)
    if scene.profile is None:
        raise InputError("Finding pulses needs a profile. Calibrate first, or type in values.")
    require_other(_checked_table_path(path, scene, [".csv"]), shape)
    channel = scene.view.shown_channels(len(scene.profile.channels))[0]
    events = events_of_channels(events_between(scene.events, scene.start, scene.stop), [channel])
    events = replace(events, simulated=scene.dataset.simulated)
    waveform = files.load_second(shape).waveform()
    find_pulses(events, scene.profile.of_channel(channel), waveform).save(path)


def write_picture(frame: ScreenFrame, path: Path, cursors: Sequence[float] = ()) -> None:
    """Draw the main plots for print."""
    from station.live.pictures import write_screen

    write_screen(frame, path, _heading(_require_scene(frame)), cursors)


def write_drawing(
    drawing: Drawing, frame: ScreenFrame, path: Path, cursors: Sequence[float] = ()
) -> None:
    """Write one of the small plots, which was made beside ``frame``, as a picture or as CSV.

    The table has a row for each point, with its curve's name if there are several curves.
    """
    scene = _require_scene(frame)
    if drawing.is_empty:
        raise InputError(f"The plot is empty, so nothing was exported. {drawing.caption}")
    if path.suffix.lower() in _PICTURE_ENDINGS:
        from station.live.pictures import write_plot

        write_plot(drawing, path, _heading(scene), cursors)
        return
    curves = [series.curve for series in drawing.series]
    columns: dict[str, Sequence[object]] = {}
    if len(curves) > 1:
        columns["curve"] = [name for name, curve, _ in drawing.series for _ in range(len(curve))]
    columns[drawing.x.column] = np.concatenate([curve.x for curve in curves]).tolist()
    values = np.concatenate([curve.y for curve in curves]).tolist()
    columns[drawing.y.column] = [value if np.isfinite(value) else None for value in values]
    if cursors:
        numbers = np.concatenate(
            [_cursor_column(curve.x, cursors) for curve in curves if len(curve)]
        )
        columns["cursor"] = [
            CURSOR_NAMES[int(number) - 1] if number else None for number in numbers
        ]
    files.write_table(
        _checked_table_path(path, scene, [".csv"]), columns, simulated=scene.dataset.simulated
    )


def write_channels(table: ChannelTable, figure: str, frame: ScreenFrame, path: Path) -> None:
    """Write the table of channels as CSV, or draw the map of one of its figures."""
    scene = _require_scene(frame)
    if path.suffix.lower() in _PICTURE_ENDINGS:
        from station.live.pictures import write_map

        write_map(table, figure, path, _heading(scene))
    else:
        table.write(_checked_table_path(path, scene, [".csv"]))


def check_screenshot_name(path: Path) -> None:
    """Refuse a name that a screenshot cannot take, before the wait for it."""
    if path.suffix.lower() != ".png":
        raise InputError(f"{path} is not a screenshot's name. End it in .png.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def _cursor_column(x: Floats, cursors: Sequence[float]) -> Floats:
    """Return zeros, with each cursor's number from 1 at the point that is nearest to it."""
    column = np.zeros(len(x))
    for number, position in enumerate(cursors, 1):
        column[np.argmin(np.abs(x - position))] = number
    return column


def _heading(scene: Scene) -> str:
    """Return the source's name and the trust in it, since a picture is seen without the window."""
    trust = trust_of(scene.profile, scene.shown_channels)
    return f"{scene.dataset.title} ({trust.title.lower()})"


def _require_scene(frame: ScreenFrame) -> Scene:
    if frame.scene is None:
        raise InputError("There is nothing on the screen. Connect to a board, or open a file.")
    return frame.scene


def _checked_table_path(
    path: Path, scene: Scene, endings: Sequence[str] = (".csv", ".npz", ".mat")
) -> Path:
    """Return the path, unless it has another ending or would overwrite the file that is shown."""
    if path.suffix.lower() not in endings:
        raise InputError(f"{path} is not a table's name. End it in {' or '.join(endings)}.")
    if path.resolve() == Path(scene.dataset.address).resolve():
        raise InputError(f"{path} is the file that is being shown. Name another.")
    return path
