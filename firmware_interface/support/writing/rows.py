"""Writes columns as CSV. It also has the checks and the file handling that all writers share."""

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

_BLOCK_ROWS = 1 << 14  # formatted at a time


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
    """Yield an open file, which appears at ``path`` only if the block raises no error."""
    with whole_file(path) as scratch:
        try:
            file = scratch.open("wb")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Name another.") from error
        with file:
            yield file


def suffix_of(path: StrPath, known: Sequence[str]) -> str:
    """Return the ending of ``path`` in lower case, or refuse one that is not ``known``."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"The name {path} tells no format. End it in {' or '.join(known)}.")
    return suffix


def require_room(path: StrPath, size: int) -> None:
    """Refuse an output of ``size`` bytes if the disk has no room for it."""
    free = shutil.disk_usage(Path(path).parent).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:,.2f} GB, and the disk has {free / 1e9:,.2f} GB free. "
            "Lower --rate, or write to another disk."
        )


def header(names: Iterable[str], simulated: bool) -> bytes:
    """Return a CSV's line of names, followed by a remark if the data are simulated."""
    # The names come first, where every script and spreadsheet looks for them.
    text = ",".join(map(_cell, names)) + "\n"
    if simulated:
        text += f"# {SIMULATED}\n"
    return text.encode()


def write_rows(file: BinaryIO, pattern: str, columns: Sequence[NDArray[Any]]) -> None:
    """Write one line for each row of the columns, formatted by the %-style ``pattern``."""
    for start in range(0, len(columns[0]), _BLOCK_ROWS):
        lists = [column[start : start + _BLOCK_ROWS].tolist() for column in columns]
        cells = tuple(chain.from_iterable(zip(*lists, strict=True)))
        # One format operation for the whole block is faster than one for each row.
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
