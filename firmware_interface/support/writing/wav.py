"""Writes a WAV file of 64-bit floats in volts, so that nothing is rounded.

A comment before the samples gives the first sample's time. If any values are not valid, a second
comment after the samples lists them.
"""

import struct
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.writing.marks import SIMULATED, START, Marker

MAX_WAV_BYTES = 2**32 - 1024  # the format counts its bytes in 32 bits

_IEEE_FLOAT = 3  # the format's code for floating-point samples
_VALUE_BYTES = 8
_TIME_TOLERANCE = 0.01  # the share of a step by which a time may lie off the even grid
_UNEVEN = "A WAV needs evenly spaced samples, and these are not. Write .npz or .csv."


class WavWriter:
    """Writes a WAV a piece at a time. Call `finish` after the last piece.

    With no ``rate``, the rate is found from the times of the first piece.
    """

    def __init__(self, file: BinaryIO, rate: float | None, simulated: bool) -> None:
        self._file = file
        self._simulated = simulated
        self._rate_hz = 0 if rate is None else _whole_rate(rate, tolerance=0.0)
        self._channels = 1
        self._start_time = 0.0
        self._frames = 0  # written so far; a frame has one value of each channel
        self._peak_volts = 0.0
        self._marker = Marker("samples")
        self._marks: list[str] = []

    def append(
        self, time: NDArray[np.float64], columns: NDArray[np.float64], valid: NDArray[np.bool_]
    ) -> None:
        """Write the next piece: a row of ``columns`` for each time, and whether each is valid."""
        if not self._frames:
            self._channels = columns.shape[1]
            self._start_time = float(time[0])
            self._rate_hz = self._rate_hz or _rate_of(time)
            self._file.write(self._header())  # which `finish` writes again, with the true sizes
        numbers = np.arange(self._frames, self._frames + len(time))
        off_grid = np.abs((time - self._start_time) * self._rate_hz - numbers)
        if not off_grid.max() <= _TIME_TOLERANCE:
            raise InputError(_UNEVEN)
        marks = self._marker.marks(numbers, valid.reshape(-1, self._channels))
        self._marks += [mark for _, mark in marks]
        self._frames += len(time)
        self._peak_volts = max(self._peak_volts, float(np.fmax.reduce(np.abs(columns), axis=None)))
        self._file.write(columns.astype("<f8", copy=False).tobytes())

    def finish(self) -> None:
        """Write the marks and the final header, and warn if a player would clip the values."""
        tail = b""
        if self._marks:
            # They go last, since their length is not known when the header is first written.
            tail = self._comment(self._marks + self._marker.closing())
            self._file.write(tail)
        self._file.seek(0)
        self._file.write(self._header(len(tail)))
        if self._peak_volts > 1:
            warn(
                f"The signal reaches {self._peak_volts:.3g} V and a WAV's full scale is 1 V. "
                "The file keeps every value, but a player will clip them."
            )

    def _header(self, tail_bytes: int = 0) -> bytes:
        """Return all that comes before the samples."""
        frame_bytes = _VALUE_BYTES * self._channels
        byte_rate = self._rate_hz * frame_bytes
        if byte_rate >= 2**32:
            raise InputError(
                f"A WAV cannot hold {self._rate_hz:,} samples a second. Write .npz or .csv."
            )
        bits = 8 * _VALUE_BYTES
        layout = struct.pack(
            "<HHIIHHH", _IEEE_FLOAT, self._channels, self._rate_hz, byte_rate, frame_bytes, bits, 0
        )
        data_bytes = frame_bytes * self._frames
        chunks = (
            _chunk(b"fmt ", layout)
            + _chunk(b"fact", struct.pack("<I", self._frames))
            + self._comment([])
            + struct.pack("<4sI", b"data", data_bytes)
        )
        total = len(b"WAVE") + len(chunks) + data_bytes + tail_bytes
        if total >= 2**32:
            raise InputError("A WAV cannot hold more than 4 GB. Write .npz or .csv.")
        return struct.pack("<4sI4s", b"RIFF", total, b"WAVE") + chunks

    def _comment(self, marks: list[str]) -> bytes:
        remarks = [f"{START}{self._start_time!r}"]
        if self._simulated:
            remarks.append(SIMULATED)
        text = "; ".join(remarks + marks)
        return _chunk(b"LIST", b"INFO" + _chunk(b"ICMT", f"{text}\0".encode()))


def _chunk(name: bytes, data: bytes) -> bytes:
    """Return a RIFF chunk, which is padded to an even length."""
    return struct.pack("<4sI", name, len(data)) + data + bytes(len(data) % 2)


def _rate_of(time: NDArray[np.float64]) -> int:
    steps = len(time) - 1
    duration = float(time[-1] - time[0])
    if not duration > 0 or np.ptp(np.diff(time)) > 2 * _TIME_TOLERANCE * duration / steps:
        raise InputError(_UNEVEN)
    return _whole_rate(steps / duration, _TIME_TOLERANCE / steps)


def _whole_rate(rate: float, tolerance: float) -> int:
    """Round a rate to whole hertz, or refuse it if that changes it by over this share."""
    if not 0.5 < rate < np.inf or abs(round(rate) / rate - 1) > tolerance:
        raise InputError(
            f"A WAV's rate is a whole number of hertz, and this one is {rate:.9g}. "
            "Give a whole --rate, or write .npz or .csv."
        )
    return round(rate)
