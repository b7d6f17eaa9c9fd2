"""Calibrations that are kept for each board, in the user's data folder.

A board has a folder of plain profiles, whose names hold the date and the method. ``board.json``
beside them has the board's name, and says which of them is in use.
"""

from __future__ import annotations

import json
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from firmware_interface.model import Profile
from firmware_interface.model.profile import profile_in
from firmware_interface.model.units import significant
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import StrPath, user_folder, write_text
from station.acquisition import Connection
from station.calibrate.result import Parameter
from station.recording import Recording

BoardOrName = Connection | Recording | str

_INDEX = "board.json"
_HEAD_BYTES = 1 << 18  # at a capture's start, by whose checksum it is known again
_DATE_FORMAT = "%Y%m%dT%H%M%SZ"
# A profile's file name has the date, the method and a checksum of its text.
_PROFILE_NAME = re.compile(r"(\d{8}T\d{6}Z)-([a-z]+)-[0-9a-f]{8}\.toml")
# A folder's name has the plain letters of the board's name, and a checksum of all of it.
_FOLDER_NAME = re.compile(r"[a-z0-9-]+-[0-9a-f]{8}")
_SECONDS_IN = (("day", 86400), ("hour", 3600), ("minute", 60))


@dataclass(frozen=True)
class KeptCalibration:
    """One profile in a `CalibrationStore`.

    Attributes:
        board: The name that it is kept under.
        date: When it was calibrated, or else when it was kept, in UTC.
        method: The routine's name, or ``typed`` or ``loaded``.
        path: Its file, which is an ordinary profile.
        current: Whether it was the board's profile when the store was read.
    """

    board: str
    date: datetime
    method: str
    profile: Profile
    path: Path
    current: bool = False

    @property
    def age(self) -> str:
        """How long ago that date was, in words such as ``3 days ago``."""
        seconds = (datetime.now(UTC) - self.date).total_seconds()
        for unit, length in _SECONDS_IN:
            if (count := int(seconds / length)) > 0:
                return f"1 {unit} ago" if count == 1 else f"{count} {unit}s ago"
        return "just now"

    def __str__(self) -> str:
        return f"{self.method if self.method in ('typed', 'loaded') else 'calibrated'} {self.age}"


class CalibrationStore:
    """The calibrations that the window keeps. Scripts and commands use them only when asked to.

    A ``board`` is a connection, a `Recording`, or a name that `boards` gives.

    Args:
        folder: Where they are kept; ``calibrations`` in the user's data folder if left out.

    Example:
        >>> import station
        >>> store = station.CalibrationStore("kept")
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     kept = store.keep(board, board.board.bench.true)
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     board.profile = store.profile(board)
        >>> board.profile == kept.profile, kept.age
        (True, 'just now')
    """

    def __init__(self, folder: StrPath | None = None) -> None:
        self.folder = user_folder() / "calibrations" if folder is None else Path(folder)

    def boards(self) -> list[str]:
        """Return the names of the boards and files for which something is kept, sorted.

        A board whose name was lost with its index goes by the name of its folder.
        """
        folders = {path.parent for path in self.folder.glob("*/*.toml")}
        return sorted(
            self._board_of_folder(folder)
            for folder in folders
            if _FOLDER_NAME.fullmatch(folder.name)
        )

    def history(self, board: BoardOrName) -> list[KeptCalibration]:
        """Return all that is kept for a board, the newest first.

        Each entry has its ``profile``, ``date``, ``age`` and ``method``. A file that is damaged
        gives a warning, and is left out.
        """
        name = name_of(board)
        folder = self._folder_of(name)
        index = _read_index(folder)
        entries = []
        written_at = {}  # it orders the entries of the same second
        for path in folder.glob("*.toml"):
            if match := _PROFILE_NAME.fullmatch(path.name):
                stamp, method = match.groups()
                try:
                    date = datetime.strptime(stamp, _DATE_FORMAT).replace(tzinfo=UTC)
                    profile = Profile.load(path)
                    written_at[path] = path.stat().st_mtime_ns
                except (ValueError, OSError) as error:
                    warn(f"A kept calibration was left out. {error}")
                else:
                    is_current = path.name == index.get("current")
                    entries.append(KeptCalibration(name, date, method, profile, path, is_current))
        if entries and not index:
            warn(
                f"{folder / _INDEX} is damaged, so no calibration is in use for {name}. All are "
                "still kept: pick one with 'station calibrations --restore N', or in the window."
            )
        return sorted(entries, key=lambda kept: (kept.date, written_at[kept.path]), reverse=True)

    def profile(self, board: BoardOrName) -> Profile:
        """Return the profile that is in use for a board: the one that was kept or restored last.

        Raises:
            InputError: None is in use.
        """
        for kept in self.history(board):
            if kept.current:
                return kept.profile
        raise InputError(
            f"No calibration is in use for {name_of(board)}. Calibrate it in the window or with "
            "'station calibrate --keep'; 'station calibrations' lists what is kept."
        )

    def keep(
        self, board: BoardOrName, profile: Profile, *, method: str | None = None, use: bool = True
    ) -> KeptCalibration:
        """Add a profile unless the board has that very one already, and return its entry.

        Args:
            board: The board that it is for.
            profile: The profile to keep.
            method: A word for how it came about; that of its calibration if left out.
            use: Whether to make it the board's profile.
        """
        name, record = name_of(board), profile.calibration
        folder, checksum = self._folder_of(name), _checksum(profile.to_toml())
        kept = next(
            (entry for entry in self.history(name) if entry.path.stem.endswith(checksum)), None
        )
        if kept is None:
            date = datetime.now(UTC).replace(microsecond=0)
            with suppress(ValueError, OverflowError):
                date = datetime.fromisoformat(str(record.get("date"))).astimezone(UTC)
            label = re.sub("[^a-z]", "", str(method or record.get("method", "")).lower())[:20]
            label = label or "loaded"
            path = folder / f"{date:{_DATE_FORMAT}}-{label}-{checksum}.toml"
            folder.mkdir(parents=True, exist_ok=True)
            profile.save(path)
            kept = KeptCalibration(name, date, label, profile, path)
        if use:
            self.restore(name, kept)
        elif not _read_index(folder):
            self.restore(name, None)
        return replace(kept, current=use or kept.current)

    def restore(self, board: BoardOrName, kept: KeptCalibration | None) -> None:
        """Make an entry from `history` the board's profile. None uses none, and deletes nothing.

        An entry of another board is copied to this one.
        """
        name = name_of(board)
        folder = self._folder_of(name)
        if kept and kept.path.parent != folder:
            self.keep(name, kept.profile, method=kept.method)
        elif folder.is_dir():
            index = {"board": name, "current": kept and kept.path.name}
            write_text(folder / _INDEX, json.dumps(index))

    def _board_of_folder(self, folder: Path) -> str:
        """Return the name of a folder's board. Without the index, a profile may still have it."""
        if index := _read_index(folder):
            return str(index["board"])
        for profile in filter(None, map(profile_in, folder.glob("*.toml"))):
            if self._folder_of(name := str(profile.calibration.get("board"))) == folder:
                return name
        return folder.name

    def _folder_of(self, name: str) -> Path:
        """Return a board's folder. A board names itself, so only plain letters reach the disk."""
        if _FOLDER_NAME.fullmatch(name) and (self.folder / name).is_dir():
            return self.folder / name
        letters = re.sub("[^a-z0-9]+", "-", name.lower())[:40].strip("-")
        return self.folder / f"{letters or 'board'}-{_checksum(name)}"


def name_of(board: BoardOrName) -> str:
    """Return the name under which a board's calibrations are kept: its identity's label.

    A simulated board's address defines its circuit, so it is part of the name.
    """
    if isinstance(board, str):
        return board
    address = board.settings.get("address") if isinstance(board, Recording) else board.board.address
    simulated = str(address).lower().startswith("sim:")
    return f"{board.identity.label} at {address}" if simulated else board.identity.label


def name_of_file(path: Path) -> str:
    """Return the name under which the calibrations of a capture are kept.

    Oscilloscopes use one file name again and again, so a checksum of the content is part of it.
    """
    checksum = 0
    with suppress(OSError):
        parts = sorted(path.iterdir()) if path.is_dir() else [path]
        for part in parts:
            if part.is_file():
                with part.open("rb") as file:
                    checksum = zlib.crc32(file.read(_HEAD_BYTES), checksum)
    return f"{path.name} [{checksum:08x}]"


def comparison_rows(first: Profile, second: Profile) -> list[tuple[str, str, str, str]]:
    """Return a row of text for each key of either profile: its name, both values, the change."""
    before, after = _units_and_values(first), _units_and_values(second)
    rows = []
    for name, (unit, _) in (before | after).items():
        old, new = (keys[name][1] if name in keys else None for keys in (before, after))
        change = ""
        if isinstance(old, float) and isinstance(new, float) and old and new != old:
            change = f"{'+' if new > old else ''}{significant(100 * (new - old) / abs(old), 3)} %"
        if isinstance(old, str) or isinstance(new, str):
            rows.append((name, str(old or "-"), str(new or "-"), ""))
        else:
            _, old_text, new_text, _ = Parameter(name, unit, old, new, None).cells
            rows.append((name, old_text, new_text, change))
    return rows


def _units_and_values(profile: Profile) -> dict[str, tuple[str, float | bool | str | None]]:
    keys: dict[str, tuple[str, float | bool | str | None]] = {}
    for number, encoder in enumerate(profile.channels):
        prefix = f"{number}: " if len(profile.channels) > 1 else ""
        keys[f"{prefix}kind"] = "", encoder.kind
        for name, value in (encoder.words | encoder.parameters).items():
            shown = f"{len(value)} values" if isinstance(value, tuple) else value
            keys[prefix + name] = encoder.schema()[name].unit, shown
    keys["bandwidth"] = "Hz", profile.bandwidth
    if profile.clock_ppm:
        keys["clock_ppm"] = "ppm", profile.clock_ppm
    return keys


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"


def _read_index(folder: Path) -> dict[str, object]:
    """Return the keys ``board`` and ``current``, or none if the index is missing or damaged."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        index = dict(json.loads((folder / _INDEX).read_bytes()))
        if isinstance(index["board"], str) and isinstance(index["current"], str | None):
            return index
    return {}
