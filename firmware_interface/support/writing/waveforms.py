"""Waveforms as CSV, NPZ, MAT and WAV. A WAV has 64-bit floats in volts, so nothing is rounded."""

import struct
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import BinaryIO, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.arrays import MAX_MAT_BYTES, array_writer
from firmware_interface.support.writing.marks import SIMULATED, START, Marker
from firmware_interface.support.writing.rows import (
    header,
    require_room,
    suffix_of,
    write_rows,
    writing,
)

MAX_OUTPUT_VALUES = 2_000_000_000  # well above real use, so that a wrong unit is refused at once
MAX_WAV_BYTES = 2**32 - 1024  # the format counts its bytes in 32 bits

_WAV_FLOAT = 3  # the format's code for IEEE samples
_MAX_VALUES = {
    ".csv": MAX_OUTPUT_VALUES,
    ".npz": MAX_OUTPUT_VALUES,
    ".mat": MAX_MAT_BYTES // 8,
    ".wav": MAX_WAV_BYTES // 8,
}
_EVEN = 0.01  # of a step: how far a time may lie from its place


class SampleColumns(Protocol):
    """Samples that follow each other. ``columns`` is ``value`` with a column for each signal."""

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

    The file appears when the block ends well. With ``expected_values``, an output that would be
    too large is refused before any work is done.
    """
    suffix = suffix_of(path, list(_MAX_VALUES))
    if sigma and suffix == ".wav":
        raise InputError("A WAV has no place for sigma. Write .csv, .npz or .mat, or leave it out.")
    limit, written = _MAX_VALUES[suffix], 0

    def require_size(values: float) -> None:
        if not values <= limit:
            raise InputError(
                f"{path} would hold {values:.3g} values, and the limit for {suffix} is "
                f"{limit:.3g}. Lower --rate, or check the unit of the times."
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
            sigmas = [f"sigma{number}" for number in numbers if sigma]
            file.write(header(["time_s", *names, *sigmas], simulated))
        columns = [piece.time, *piece.columns.T]
        if sigma:
            columns.extend(_sigma_of(piece).reshape(-1, count).T)
        pattern, start = ",".join(["%r"] * len(columns)), 0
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
    hertz = 0 if rate is None else _whole(rate, 0.0)
    frames, channels, start, peak = 0, 1, 0.0, 0.0
    marker, marks, tail = Marker("samples"), list[str](), b""

    def head() -> bytes:
        if hertz * 8 * channels >= 2**32:
            raise InputError(f"A WAV cannot hold {hertz:,} samples a second. Write .npz or .csv.")
        form = struct.pack(
            "<HHIIHHH", _WAV_FLOAT, channels, hertz, hertz * 8 * channels, 8 * channels, 64, 0
        )
        size = 8 * channels * frames
        chunks = (
            _chunk(b"fmt ", form)
            + _chunk(b"fact", struct.pack("<I", frames))
            + comment([])
            + struct.pack("<4sI", b"data", size)
        )
        if (total := 4 + len(chunks) + size + len(tail)) >= 2**32:
            raise InputError("A WAV cannot hold more than 4 GB. Write .npz or .csv.")
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + chunks

    def comment(more: list[str]) -> bytes:
        remark = "; ".join([f"{START}{start!r}", *[SIMULATED] * simulated, *more])
        return _chunk(b"LIST", b"INFO" + _chunk(b"ICMT", f"{remark}\0".encode()))

    def append(piece: SampleColumns) -> None:
        nonlocal hertz, frames, channels, start, peak
        if not frames:
            channels, start = piece.columns.shape[1], float(piece.time[0])
            hertz = hertz or _rate_of(piece)
            file.write(head())
        numbers = np.arange(frames, frames + len(piece))
        if not np.abs((piece.time - start) * hertz - numbers).max() <= _EVEN:
            raise _uneven()
        valid = piece.valid_by_signal.reshape(-1, channels)
        marks.extend(mark for _, mark in marker.marks(numbers, valid))
        frames += len(piece)
        peak = max(peak, float(np.fmax.reduce(np.abs(piece.value), axis=None)))
        file.write(piece.value.astype("<f8", copy=False).tobytes())

    yield append
    if marks:
        # Their length is not known in time for the comment in front of the samples.
        tail = comment(marks + marker.closing())
        file.write(tail)
    file.seek(0)
    file.write(head())
    if peak > 1:
        warn(
            f"The signal reaches {peak:.3g} V and a WAV's full scale is 1 V. "
            "The file keeps every value, but a player will clip them."
        )


def _chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack("<4sI", name, len(data)) + data + b"\0" * (len(data) % 2)


def _rate_of(piece: SampleColumns) -> int:
    steps, span = len(piece) - 1, float(piece.time[-1] - piece.time[0])
    if not span > 0 or np.ptp(np.diff(piece.time)) > 2 * _EVEN * span / steps:
        raise _uneven()
    return _whole(steps / span, _EVEN / steps)


def _whole(rate: float, tolerance: float) -> int:
    if not 0.5 < rate < np.inf or abs(round(rate) / rate - 1) > tolerance:
        raise InputError(
            f"A WAV's rate is a whole number of hertz, and this one is {rate:.9g}. "
            "Give a whole --rate, or write .npz or .csv."
        )
    return round(rate)


def _uneven() -> InputError:
    return InputError("A WAV needs evenly spaced samples, and these are not. Write .npz or .csv.")
