"""Columns as CSV, a block at a time, and what all writers share."""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath, whole_file
from firmware_interface.support.writing.marks import SIMULATED

_ROWS = 1 << 14  # formatted at a time


def write_table(
    path: StrPath, columns: Mapping[str, Iterable[object]], *, simulated: bool = False
) -> None:
    """Write named columns of numbers or text as CSV. None is an empty cell."""
    rows = zip(*columns.values(), strict=True)
    with writing(path) as file:
        file.write(header(columns, simulated))
        file.writelines((",".join(map(_cell, row)) + "\n").encode() for row in rows)


@contextmanager
def writing(path: StrPath) -> Iterator[BinaryIO]:
    """A file that appears at ``path`` only if the block ends well."""
    with whole_file(path) as scratch:
        try:
            file = scratch.open("wb")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Name another.") from error
        with file:
            yield file


def suffix_of(path: StrPath, known: Sequence[str]) -> str:
    """The ending that picks the format of an output."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"The name {path} tells no format. End it in {' or '.join(known)}.")
    return suffix


def require_room(path: StrPath, size: int) -> None:
    """Refuse at once what would fill the disk later."""
    free = shutil.disk_usage(Path(path).parent).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB free. "
            "Lower --rate, or write to another disk."
        )


def header(names: Iterable[str], simulated: bool) -> bytes:
    # The names come first, where every script and spreadsheet looks for them.
    return (",".join(map(_cell, names)) + "\n" + f"# {SIMULATED}\n" * simulated).encode()


def write_rows(file: BinaryIO, pattern: str, columns: Sequence[NDArray[Any]]) -> None:
    """One line of the %-format ``pattern`` for each row."""
    for start in range(0, len(columns[0]), _ROWS):
        lists = [column[start : start + _ROWS].tolist() for column in columns]
        cells = tuple(chain.from_iterable(zip(*lists, strict=True)))
        file.write(((pattern + "\n") * len(lists[0]) % cells).encode())


def _cell(value: object) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return str(value.item() if isinstance(value, np.generic) else value)
    text = " ".join(value.splitlines())
    # A spreadsheet would run these as formulas, and a reader would skip a comment.
    if re.match(r"\s*[-+=@#]|\t", text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t]', text) else text
