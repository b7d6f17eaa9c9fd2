"""Decides whether an existing file may be replaced by an output.

The rule is that only an earlier result of the same sort is replaced. Anything else needs ``force``.
A sort is the user's word for a kind of result, such as "reconstruction".

A raw capture can look just like a result, so a file's content cannot say which it is. Each result's
sort, size and checksum therefore go into a list in the user's data folder. A result is still
recognised after a move or a copy, but not after an edit. If the list is lost, nothing is replaced
without ``force``.
"""

import hashlib
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath, is_same_file, require_writable, user_folder

NEXT_STEP = "Name another output, or give --force to replace it."

_RESULTS_FILE = "results.txt"


@contextmanager
def new_result(path: StrPath | None, sort: str, force: bool = False) -> Iterator[None]:
    """Check ``path`` before a block that writes it, and list it afterwards. None is ignored."""
    if path is not None:
        require_replaceable(path, sort, force)
    yield
    if path is not None:
        note_result(path, sort)


def require_replaceable(path: StrPath, sort: str, force: bool = False) -> None:
    """Refuse an output that cannot or may not be written. Call this before long work."""
    require_writable(path)
    if not force:
        require_earlier_result(path, sort)


def require_earlier_result(path: StrPath, sort: str) -> None:
    """Refuse a file that holds anything but an unchanged result of this sort."""
    target = Path(path)
    if not target.is_file() or not target.stat().st_size:
        return
    require_unprotected(target)
    if not _is_listed(target, sort):
        raise InputError(
            f"{path} exists, and is not an earlier {sort} as the station wrote it. {NEXT_STEP}"
        )


def require_unprotected(path: Path) -> None:
    """Refuse a file that its owner has made read-only."""
    if not path.stat().st_mode & stat.S_IWUSR:
        raise InputError(f"{path} exists, and is read-only. {NEXT_STEP}")


def require_unread(output: StrPath | None, inputs: Iterable[StrPath | None], force: bool) -> None:
    """Refuse an output that an option also names as an input, even if it is an earlier result."""
    if output and not force and any(read and is_same_file(output, read) for read in inputs):
        raise InputError(f"{output} is a file that is being read. {NEXT_STEP}")


def note_result(path: StrPath, sort: str) -> None:
    """Add a file that has just been written to the list, so that the next result may replace it."""
    target = Path(path)
    with suppress(OSError):  # without the list, the next run asks for --force
        if target.is_file():
            user_folder().mkdir(parents=True, exist_ok=True)
            with (user_folder() / _RESULTS_FILE).open("ab") as results:
                # The line break comes first, so that a line that was cut short spoils no other.
                results.write(b"\n" + _sort_and_size(target, sort) + _checksum(target))


def _is_listed(path: Path, sort: str) -> bool:
    try:
        results = (user_folder() / _RESULTS_FILE).read_bytes()
        start = b"\n" + _sort_and_size(path, sort)

        # The size alone rules out nearly every capture, which may be too long to read through.
        return start in results and start + _checksum(path) in results
    except OSError:
        return False


def _sort_and_size(path: Path, sort: str) -> bytes:
    return f"{sort}\t{path.stat().st_size}\t".encode()


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()
