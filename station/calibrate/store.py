"""Calibrations that are kept for each board, in the user's data folder.

A board has a folder of plain profiles, whose names hold the date and the method. ``board.json``
beside them has the board's name, and says which of them is in use.
"""

import json
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from firmware_interface.model import Profile
from firmware_interface.model.profile import profile_in
from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import StrPath, user_folder, write_text
from station.acquisition import Connection
from station.calibrate.result import Parameter
from station.recording import Recording

BoardOrName = Connection | Recording | str

_INDEX = "board.json"
_HEAD = 1 << 18  # bytes by which a file is known again
_STAMP = "%Y%m%dT%H%M%SZ"
_NAME = re.compile(r"(\d{8}T\d{6}Z)-([a-z]+)-[0-9a-f]{8}\.toml")
_FOLDER = re.compile(r"[a-z0-9-]+-[0-9a-f]{8}")
_AGES = (("day", 86400), ("hour", 3600), ("minute", 60))


@dataclass(frozen=True)
class KeptCalibration:
    """One profile in a `CalibrationStore`.

    Attributes:
        board: The name that it is kept under.
        date: When it was calibrated, or else when it was kept, in UTC.
        method: The routine's, or ``typed`` or ``loaded``.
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
        """In words, such as ``3 days ago``."""
        seconds = (datetime.now(UTC) - self.date).total_seconds()
        for unit, length in _AGES:
            if (count := int(seconds / length)) > 0:
                return f"1 {unit} ago" if count == 1 else f"{count} {unit}s ago"
        return "just now"

    def __str__(self) -> str:
        return f"{self.method if self.method in ('typed', 'loaded') else 'calibrated'} {self.age}"


class CalibrationStore:
    """The calibrations that the window keeps. Scripts and commands use them only when asked to.

    A ``board`` is a connection, a `Recording`, or a name that `boards` gives.

    Args:
        folder: Where they are; ``calibrations`` in the user's data folder if left out.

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
        """The boards and files for which something is kept.

        Returns:
            Their names, sorted. One whose name is lost with its index goes by that of its folder.
        """
        folders = {path.parent for path in self.folder.glob("*/*.toml")}
        return sorted(self._name_in(own) for own in folders if _FOLDER.fullmatch(own.name))

    def history(self, board: BoardOrName) -> list[KeptCalibration]:
        """All that is kept for a board. A file that is damaged gives a warning, and is left out.

        Args:
            board: Whose.

        Returns:
            Each with its ``profile``, ``date``, ``age`` and ``method``, the newest first.
        """
        name, found = name_of(board), []
        folder = self._folder_of(name)
        index = _read_index(folder)
        current = index.get("current")
        for path in folder.glob("*.toml"):
            if match := _NAME.fullmatch(path.name):
                try:
                    date = datetime.strptime(match[1], _STAMP).replace(tzinfo=UTC)
                    profile, used = Profile.load(path), path.name == current
                    kept = KeptCalibration(name, date, match[2], profile, path, used)
                    found.append((date, path.stat().st_mtime_ns, kept))
                except (ValueError, OSError) as error:
                    warn(f"A kept calibration was left out. {error}")
        if found and not index:
            warn(
                f"{folder / _INDEX} is damaged, so no calibration is in use for {name}. All are "
                "still kept: pick one with 'station calibrations --restore N', or in the window."
            )
        return [kept for *_, kept in sorted(found, key=lambda entry: entry[:2], reverse=True)]

    def profile(self, board: BoardOrName) -> Profile:
        """The profile that is in use for a board.

        Args:
            board: Whose.

        Returns:
            The one that was kept or restored last.

        Raises:
            InputError: There is none.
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
        """Add a profile, unless the board has that very one already.

        Args:
            board: Whose it is.
            profile: What to keep.
            method: A word for how it came about; that of its calibration if left out.
            use: Make it the board's profile.

        Returns:
            The entry.

        Raises:
            OSError: The folder cannot be written.
        """
        name, record = name_of(board), profile.calibration
        folder, checksum = self._folder_of(name), _checksum(profile.to_toml())
        kept = next((own for own in self.history(name) if own.path.stem.endswith(checksum)), None)
        if kept is None:
            date = datetime.now(UTC).replace(microsecond=0)
            with suppress(ValueError, OverflowError):
                date = datetime.fromisoformat(str(record.get("date"))).astimezone(UTC)
            word = re.sub("[^a-z]", "", str(method or record.get("method", "")).lower())[:20]
            word = word or "loaded"
            path = folder / f"{date:{_STAMP}}-{word}-{checksum}.toml"
            folder.mkdir(parents=True, exist_ok=True)
            profile.save(path)
            kept = KeptCalibration(name, date, word, profile, path)
        if use:
            self.restore(name, kept)
        elif not _read_index(folder):
            self.restore(name, None)
        return replace(kept, current=use or kept.current)

    def restore(self, board: BoardOrName, kept: KeptCalibration | None) -> None:
        """Make an earlier entry the board's profile again.

        Args:
            board: Whose.
            kept: One from `history`; None to use none, which deletes nothing.

        Raises:
            OSError: The folder cannot be written.
        """
        name = name_of(board)
        folder = self._folder_of(name)
        if kept and kept.path.parent != folder:
            self.keep(name, kept.profile, method=kept.method)
        elif folder.is_dir():
            index = {"board": name, "current": kept and kept.path.name}
            write_text(folder / _INDEX, json.dumps(index))

    def _name_in(self, folder: Path) -> str:
        """Return whose folder it is. Without the index, a calibrated profile may still say so."""
        if index := _read_index(folder):
            return str(index["board"])
        for profile in filter(None, map(profile_in, folder.glob("*.toml"))):
            if self._folder_of(name := str(profile.calibration.get("board"))) == folder:
                return name
        return folder.name

    def _folder_of(self, name: str) -> Path:
        """A board chooses its own name, so only its plain letters reach the disk."""
        if _FOLDER.fullmatch(name) and (self.folder / name).is_dir():
            return self.folder / name
        letters = re.sub("[^a-z0-9]+", "-", name.lower())[:40].strip("-")
        return self.folder / f"{letters or 'board'}-{_checksum(name)}"


def name_of(board: BoardOrName) -> str:
    """The label of its identity. A simulated board's address is its circuit, and so counts too."""
    if isinstance(board, str):
        return board
    address = board.settings.get("address") if isinstance(board, Recording) else board.board.address
    simulated = str(address).lower().startswith("sim:")
    return f"{board.identity.label} at {address}" if simulated else board.identity.label


def name_of_file(path: Path) -> str:
    """Oscilloscopes use one name again and again, so the content counts too."""
    checksum = 0
    with suppress(OSError):
        for part in sorted(path.iterdir()) if path.is_dir() else [path]:
            if part.is_file():
                with part.open("rb") as file:
                    checksum = zlib.crc32(file.read(_HEAD), checksum)
    return f"{path.name} [{checksum:08x}]"


def compared(first: Profile, second: Profile) -> list[tuple[str, str, str, str]]:
    """For each key of either profile: its name, its two values, and the change."""
    before, after = _keys_of(first), _keys_of(second)
    rows = []
    for name, (unit, _) in (before | after).items():
        old, new = (keys[name][1] if name in keys else None for keys in (before, after))
        change = ""
        if isinstance(old, float) and isinstance(new, float) and old and new != old:
            change = f"{100 * (new - old) / abs(old):+.3g} %"
        if isinstance(old, str) or isinstance(new, str):
            rows.append((name, str(old or "-"), str(new or "-"), ""))
        else:
            rows.append((*Parameter(name, unit, old, new, None).cells[:3], change))
    return rows


def _keys_of(profile: Profile) -> dict[str, tuple[str, float | bool | str | None]]:
    keys: dict[str, tuple[str, float | bool | str | None]] = {}
    for number, encoder in enumerate(profile.channels):
        prefix = f"{number}: " if len(profile.channels) > 1 else ""
        keys[f"{prefix}kind"] = "", encoder.kind
        for name, value in (encoder.words | encoder.parameters).items():
            shown = f"{len(value)} values" if isinstance(value, tuple) else value
            keys[prefix + name] = encoder.schema()[name].unit, shown
    keys["bandwidth"] = "Hz", profile.bandwidth
    return keys | ({"clock_ppm": ("ppm", profile.clock_ppm)} if profile.clock_ppm else {})


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"


def _read_index(folder: Path) -> dict[str, object]:
    """Return the keys ``board`` and ``current``, or none if the index is missing or damaged."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        index = dict(json.loads((folder / _INDEX).read_bytes()))
        if isinstance(index["board"], str) and isinstance(index["current"], str | None):
            return index
    return {}
