"""The folder in which a routine that drives the board keeps its measurements."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath


@contextmanager
def new_folder(name: StrPath | None) -> Iterator[Path | None]:
    """A folder for the measurements, if one is named. It is removed if it stays empty."""
    if name is None:
        yield None
        return
    try:
        (folder := Path(name)).mkdir()
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {name} for the measurements: {error.strerror}. "
            "Give a new name in a folder that exists."
        ) from error
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
