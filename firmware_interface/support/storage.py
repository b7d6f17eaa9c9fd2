"""Reads text as people save it, and writes a file whole or not at all.

An output is first written to a hidden scratch file in the same folder, which then takes the
output's name in one step. A crash or a full disk therefore never leaves half a file, and never
damages the earlier one.
"""

import errno
import itertools
import os
import platform
import re
import secrets
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firmware_interface.support.errors import InputError, StationError

StrPath = str | os.PathLike[str]

MAX_SETTINGS_BYTES = 2_000_000  # a profile of 256 channels with their covariances has 1.4 MB

ENCODING = "utf-8-sig"  # of all text that users give us: UTF-8, with or without a byte-order mark
UNREADABLE = "\ufffd"  # stands in that text for each byte that is not UTF-8
SAVE_AS_UTF8 = "Save it as UTF-8, which Notepad and Excel offer under Save As."

_MCAP_MAGIC = b"\x89MCAP"  # the first bytes of a recording
_CLOCK_SLACK = 2  # seconds by which a file's time and a process's start time may disagree

# A scratch file's name holds its writer's host and process, so that it can be removed later if that
# process was killed.
_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_SCRATCH = re.compile(rf"\..*\.part-{_HOST}-(\d+)-[0-9a-f]{{4}}(\..*)?")


class SavedElsewhere(StationError):
    """Another program holds an output open, so the result was saved under another name."""


def read_settings(path: StrPath, noun: str) -> str:
    """Return the text of a small file, with plain line ends and spaces.

    ``noun`` is what messages call the file, such as "profile" or "plan".
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the {noun} {path}: {error.strerror}. Check the name."
        ) from error
    if len(data) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is over 2 MB, too large for a {noun}. Name the TOML file.")
    for number, line in enumerate(data.splitlines(), 1):
        # A comment may be in any encoding. Zero bytes mean that the file is UTF-16.
        setting = line.partition(b"#")[0].replace(UNREADABLE.encode(), b"")
        if b"\0" in line or UNREADABLE in setting.decode(ENCODING, "replace"):
            raise InputError(f"Line {number} of the {noun} {path} is not UTF-8. {SAVE_AS_UTF8}")
    text = data.decode(ENCODING, "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Pasted text brings no-break spaces, and some DOS tools end a file with Ctrl-Z.
    return text.replace("\u00a0", " ").rstrip("\x1a")


def user_folder() -> Path:
    """Return the folder that keeps this user's state between runs. It need not exist yet."""
    if chosen := os.environ.get("STATION_HOME"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_data_path("tem-station", appauthor=False)


def is_running(process: int, since: float) -> bool:
    """Return whether the process that had this id at the time ``since`` is still running.

    A process that started later has only been given the same id.
    """
    import psutil

    try:
        holder = psutil.Process(process)
        is_the_same = holder.create_time() <= since + _CLOCK_SLACK
        return is_the_same and holder.status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.AccessDenied)


def require_writable(path: StrPath) -> None:
    """Refuse an output that `whole_file` could not write. Call it before long work."""
    target = Path(path)
    if not _is_stream(target):
        _new_scratch(target).unlink()
        if _is_held_open(target):
            raise InputError(f"{_held_message(target)} Close it there, or name another output.")


@contextmanager
def whole_file(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path, whose content goes to ``path`` if the block raises no error.

    A file that is replaced keeps its permissions. A symbolic link is followed, and a pipe or a
    device is written to.

    Raises:
        SavedElsewhere: Another program holds the file open, so the result got a name beside it.
    """
    target = Path(path)
    stream = _is_stream(target)
    scratch = _new_scratch(Path(tempfile.gettempdir(), f"x{target.suffix}") if stream else target)
    try:
        if target.is_file():  # from the start, so that a private file is never open to others
            _set_mode(scratch, target.stat().st_mode | stat.S_IRUSR | stat.S_IWUSR)
        yield scratch
        if stream:
            with scratch.open("rb") as source, target.open("wb") as sink:
                shutil.copyfileobj(source, sink)
        else:
            _move_into_place(scratch, target.resolve())
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with whole_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


@contextmanager
def set_aside(path: StrPath) -> Iterator[None]:
    """Free the name of a file for a block that writes straight to it, as a recording does.

    The old file is dropped only if the block leaves a new one, which gets its permissions.
    """
    target = Path(os.path.realpath(path))
    if not target.is_file():
        yield
        return
    old = target.rename(_unused_backup(target))  # in plain sight, should the process be killed
    try:
        yield
    finally:
        if target.exists():
            copy_rights(old, target)
            old.unlink()
        else:
            old.rename(target)


def keep_copy(path: StrPath) -> Path:
    """Copy ``board.toml`` to ``board.toml.1.bak``, or the next number, and return that name."""
    copy = _unused_backup(Path(path))
    with whole_file(copy) as scratch:
        shutil.copy2(path, scratch)
    return copy


def _unused_backup(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def copy_rights(source: Path, target: Path) -> None:
    """Give ``target`` the mode, group and owner of ``source``, as far as this user may."""
    rights = source.stat()
    if sys.platform != "win32":
        with suppress(OSError):  # a member may give a file to the group, and only root to a user
            os.chown(target, -1, rights.st_gid)
            os.chown(target, rights.st_uid, -1)
    _set_mode(target, rights.st_mode)


def _set_mode(path: Path, mode: int) -> None:
    with suppress(OSError):  # a memory stick's file system has no modes
        path.chmod(stat.S_IMODE(mode))


def _is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


def _new_scratch(target: Path) -> Path:
    """Create and return an empty scratch file for ``target``, or say why it cannot be written."""
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    if _is_recording(target):
        raise InputError(f"{target} is a recording, which no result replaces. Use another name.")
    folder = Path(os.path.realpath(target)).parent
    if not folder.is_dir():
        shown = folder if target.is_symlink() else target.parent
        raise InputError(f"The folder {shown} does not exist. Create it first.")
    _remove_abandoned(folder)
    mark = f"part-{_HOST}-{os.getpid()}-{secrets.token_hex(2)}"
    scratch = folder / f".{target.stem[:50]}.{mark}{target.suffix}"
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise InputError(
            f"Cannot write in the folder {folder}: {error.strerror}. Name an output elsewhere."
        ) from error
    return scratch


def _remove_abandoned(folder: Path) -> None:
    """Delete the scratch files that dead processes of this computer have left in a folder."""
    with suppress(OSError):
        for path in folder.glob(f".*.part-{_HOST}-*"):
            match = _SCRATCH.fullmatch(path.name)
            if match and not is_running(int(match[1]), since=path.stat().st_mtime):
                path.unlink()


def _move_into_place(scratch: Path, target: Path) -> None:
    if target.is_file():
        copy_rights(target, scratch)
    try:
        scratch.replace(target)
    except OSError as error:
        if not (isinstance(error, PermissionError) or error.errno == errno.EBUSY):
            raise
        names = (target.with_stem(f"{target.stem} ({count})") for count in itertools.count(2))
        kept = scratch.rename(next(name for name in names if not name.exists()))
        raise SavedElsewhere(f"{_held_message(target)} The result was saved as {kept}.") from error


def _is_held_open(path: Path) -> bool:
    """Return whether Windows refuses to write the file, as it does while Excel has it open."""
    if sys.platform == "win32" and path.is_file():
        try:
            path.open("r+b").close()
        except PermissionError:
            return True
    return False


def _held_message(path: Path) -> str:
    return f"{path} is read-only, or open in another program such as Excel."


def is_same_file(first: StrPath, second: StrPath) -> bool:
    """Return whether both names lead to one file, through any link or letter case."""
    try:
        return Path(first).samefile(second)
    except OSError:
        return False


def require_other(output: StrPath, source: StrPath) -> None:
    """Refuse to write a result over the file that it comes from."""
    if is_same_file(output, source):
        raise InputError(f"{output} is the file that is being read. Name another output.")


def _is_recording(path: Path) -> bool:
    if path.is_file():
        with suppress(PermissionError), path.open("rb") as file:  # another program may hold it
            return file.read(len(_MCAP_MAGIC)) == _MCAP_MAGIC

    return False
