"""Writes waveforms as CSV, NPZ, MAT or WAV."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import BinaryIO, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.arrays import MAX_MAT_BYTES, array_writer
from firmware_interface.support.writing.marks import Marker
from firmware_interface.support.writing.rows import (
    header,
    require_room,
    suffix_of,
    write_rows,
    writing,
)
from firmware_interface.support.writing.wav import MAX_WAV_BYTES, WavWriter

MAX_OUTPUT_VALUES = 2_000_000_000  # well above real use, so that a wrong unit is refused at once

_MAX_VALUES = {
    ".csv": MAX_OUTPUT_VALUES,
    ".npz": MAX_OUTPUT_VALUES,
    ".mat": MAX_MAT_BYTES // 8,
    ".wav": MAX_WAV_BYTES // 8,
}


class SampleColumns(Protocol):
    """The attributes of `Waveform` that the writers need."""

    @property
    def time(self) -> NDArray[np.float64]: ...
    @property
    def value(self) -> NDArray[np.float64]: ...
    @property
    def columns(self) -> NDArray[np.float64]: ...
    @property
    def valid(self) -> NDArray[np.bool_]: ...
    @property
    def valid_by_signal(self) -> NDArray[np.bool_]: ...
    @property
    def sigma(self) -> NDArray[np.float64] | None: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def simulated(self) -> bool: ...
    def __len__(self) -> int: ...


Write = Callable[[SampleColumns], None]


def write_waveform(
    path: StrPath,
    piece: SampleColumns,
    *,
    rate: float | None = None,
    simulated: bool = False,
    sigma: bool = False,
) -> None:
    """Write a waveform that is all in memory."""
    simulated = simulated or piece.simulated
    with waveform_writer(
        path, rate=rate, simulated=simulated, expected_values=piece.value.size, sigma=sigma
    ) as write:
        write(piece)


@contextmanager
def waveform_writer(
    path: StrPath,
    *,
    rate: float | None = None,
    simulated: bool = False,
    expected_values: float = 0,
    sigma: bool = False,
) -> Iterator[Write]:
    """Yield a function that appends a piece to a .csv, .npz, .mat or .wav, in constant memory.

    The file appears when the block ends without an error.

    Args:
        path: The file. Its ending picks the format.
        rate: A WAV's samples a second. By default it is found from the first piece.
        simulated: Whether to mark the file as simulated.
        expected_values: About how many values will come. An output that would be too large is then
            refused before any work is done.
        sigma: Whether to write the error bars too.
    """
    suffix = suffix_of(path, list(_MAX_VALUES))
    if sigma and suffix == ".wav":
        raise InputError("A WAV has no place for sigma. Write .csv, .npz or .mat, or leave it out.")
    max_values = _MAX_VALUES[suffix]
    written = 0

    def require_size(values: float) -> None:
        if not values <= max_values:
            raise InputError(
                f"{path} would hold {values:.3g} values, and the limit for {suffix} is "
                f"{max_values:.3g}. Lower --rate, or check the unit of the times."
            )

    def write(piece: SampleColumns) -> None:
        nonlocal written
        written += piece.value.size
        require_size(written)
        if len(piece):
            append(piece)

    def writer(file: BinaryIO) -> AbstractContextManager[Write]:
        if suffix == ".wav":
            return _wav_writer(file, rate, simulated)
        if suffix == ".csv":
            return _csv_writer(file, simulated, sigma)
        return _arrays_writer(file, suffix, simulated, sigma)

    require_size(expected_values)
    with writing(path) as file, writer(file) as append:
        require_room(path, 8 * int(expected_values) * (2 if sigma else 1))
        yield write
        if not written:
            raise InputError(
                f"There are no samples for {path}. Use a longer record or a higher --rate."
            )


@contextmanager
def _csv_writer(file: BinaryIO, simulated: bool, sigma: bool) -> Iterator[Write]:
    marker = Marker("s")

    def append(piece: SampleColumns) -> None:
        count = piece.columns.shape[1]
        if not file.tell():
            numbers = [""] if count == 1 else range(count)
            names = piece.names or [f"value{number}" for number in numbers]
            sigmas = [f"sigma{number}" for number in numbers] if sigma else []
            file.write(header(["time_s", *names, *sigmas], simulated))
        columns = [piece.time, *piece.columns.T]
        if sigma:
            columns.extend(_sigma_of(piece).reshape(-1, count).T)
        pattern = ",".join(["%r"] * len(columns))
        start = 0
        for row, mark in marker.marks(piece.time, piece.valid_by_signal.reshape(-1, count)):
            write_rows(file, pattern, [column[start:row] for column in columns])
            file.write(f"# {mark}\n".encode())
            start = row
        write_rows(file, pattern, [column[start:] for column in columns])

    yield append
    file.writelines(f"# {mark}\n".encode() for mark in marker.closing())


@contextmanager
def _arrays_writer(file: BinaryIO, suffix: str, simulated: bool, sigma: bool) -> Iterator[Write]:
    names: tuple[str, ...] = ()

    def append(piece: SampleColumns) -> None:
        nonlocal names
        names = piece.names
        add({"time": piece.time, "value": piece.value, "valid": piece.valid})
        if piece.value.ndim > 1:
            add({"valid_by_signal": piece.valid_by_signal})
        if sigma:
            add({"sigma": _sigma_of(piece)})

    with array_writer(file, suffix, simulated) as add:
        yield append
        if names:
            add({"names": np.array(names)})


def _sigma_of(piece: SampleColumns) -> NDArray[np.float64]:
    if piece.sigma is None:
        raise InputError("This waveform has no sigma; a reconstruction has one. Leave it out.")
    return np.asarray(piece.sigma, float)


@contextmanager
def _wav_writer(file: BinaryIO, rate: float | None, simulated: bool) -> Iterator[Write]:
    wav = WavWriter(file, rate, simulated)
    yield lambda piece: wav.append(piece.time, piece.columns, piece.valid_by_signal)
    wav.finish()
