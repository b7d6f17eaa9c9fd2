"""Saving what is on the screen."""

from pathlib import Path

import numpy as np

from firmware_interface.model import Waveform
from firmware_interface.support.errors import InputError
from station import files
from station.calibrate import Calibration
from station.live.curves import resampled
from station.live.frame import ScreenFrame
from station.live.scene import Scene
from station.live.stores import events_between

SCREENSHOT = "screenshot"  # the sort of result, for the rule on replacing a file


def write_signals(frame: ScreenFrame, path: Path) -> None:
    """The limit, the iterate and the input at the limit's times, and where they are valid."""
    scene = _scene_of(frame)
    if scene.limit is None:
        raise InputError(f"There is no reconstruction to export. {scene.notice}")
    limit = scene.limit
    named = {"limit": limit.columns}
    if frame.estimate:
        named["iterate"] = frame.estimate.columns
    if scene.input:
        named["input"] = resampled(scene.input, limit.time)
    suffixes = [f"_{number}" for number in range(scene.sources)] if scene.sources > 1 else [""]
    names = [f"{name}{suffix}" for name in named for suffix in suffixes]
    values = np.column_stack([*named.values(), limit.valid])
    table = Waveform(limit.time, values, limit.valid, [*names, "valid"])
    shown = table.between(scene.start, scene.stop)
    files.write_waveform(_checked(path, scene), shown, simulated=scene.dataset.simulated)


def write_events(frame: ScreenFrame, path: Path) -> None:
    scene = _scene_of(frame)
    events = events_between(scene.events, scene.start, scene.stop)
    if not len(events):
        raise InputError("There are no events on the screen to export. Zoom out, or move to some.")
    files.write_events(_checked(path, scene), events, simulated=scene.dataset.simulated)


def write_picture(frame: ScreenFrame, path: Path) -> None:
    from station.live.snapshot import write_snapshot

    _scene_of(frame)
    write_snapshot(frame, path)


def write_report(result: Calibration, path: Path) -> None:
    from station.calibrate import report  # matplotlib is slow to import

    report.write_report(result, path)


def check_screenshot_name(path: Path) -> None:
    """Refuse a name that a screenshot cannot take, before the wait for it."""
    if path.suffix.lower() != ".png":
        raise InputError(f"{path} is not a screenshot's name. End it in .png.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def _scene_of(frame: ScreenFrame) -> Scene:
    if frame.scene is None:
        raise InputError("There is nothing on the screen. Connect to a board, or open a file.")
    return frame.scene


def _checked(path: Path, scene: Scene) -> Path:
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise InputError(f"{path} is no name for a table. End it in .csv, .npz or .mat.")
    if path.resolve() == Path(scene.dataset.address).resolve():
        raise InputError(f"{path} is the file that is being shown. Name another.")
    return path
