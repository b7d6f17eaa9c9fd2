"""A board's stimulus: an output with which it can drive its encoder's input.

The host sets it with a STIMULUS frame, and the board confirms with a PLAYING frame.
"""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

from firmware_interface.model import format_si
from firmware_interface.protocol.frames import Frame, FrameType
from firmware_interface.support.errors import InputError

_PAYLOAD = struct.Struct("<BBiII")
MICROVOLT = 1e-6  # the unit of a message's level and amplitude
MILLIHERTZ = 1e-3  # the unit of its frequency
_MAX_VOLTS = 2000.0  # about as many as a signed 32-bit field of microvolts holds
_MAX_HZ = 4e6  # likewise for an unsigned field of millihertz


class StimulusMessage(NamedTuple):
    """The payload of STIMULUS and of PLAYING, which repeats the request's ``number``."""

    number: int
    on: int = 0
    level_uv: int = 0
    amplitude_uv: int = 0
    frequency_mhz: int = 0

    @classmethod
    def of(cls, frame: Frame, frame_type: FrameType) -> StimulusMessage | None:
        """Return the message in a frame, or None if the frame has another type or size."""
        if frame.type != frame_type or len(frame.payload) != _PAYLOAD.size:
            return None
        return cls(*_PAYLOAD.unpack(frame.payload))

    @classmethod
    def playing(cls, level: float, amplitude: float, frequency: float) -> StimulusMessage:
        """Return a message, numbered 0, that switches on this output, in volts and Hz."""
        volts = round(level / MICROVOLT), round(amplitude / MICROVOLT)
        return cls(0, 1, *volts, round(frequency / MILLIHERTZ))

    @property
    def values(self) -> tuple[float, float, float]:
        """The level and the amplitude in volts, and the frequency in Hz."""
        return self.level_uv / 1e6, self.amplitude_uv / 1e6, self.frequency_mhz / 1e3

    def encode(self, frame_type: FrameType) -> bytes:
        """Return the frame's bytes, or raise `ValueError` if a number does not fit its field."""
        try:
            return Frame(frame_type, _PAYLOAD.pack(*self)).encode()
        except struct.error as error:
            raise ValueError(str(error)) from error


@dataclass(frozen=True, kw_only=True)
class StimulusRange:
    """The levels and tones that a board can put on its encoder's input.

    Attributes:
        lowest, highest: Volts.
        slowest, fastest: Hz.
    """

    lowest: float
    highest: float
    slowest: float = MILLIHERTZ
    fastest: float = _MAX_HZ

    def __post_init__(self) -> None:
        if not -_MAX_VOLTS <= self.lowest < self.highest <= _MAX_VOLTS:
            raise InputError("stimulus.lowest must be below stimulus.highest, within 2,000 V.")
        if not MILLIHERTZ <= self.slowest <= self.fastest <= _MAX_HZ:
            raise InputError("stimulus.slowest to stimulus.fastest must lie in 1 mHz to 4 MHz.")

    def require(self, level: float, amplitude: float = 0.0, frequency: float = 0.0) -> None:
        """Raise `InputError` for a level or a tone that the board cannot put out."""
        low, high = level - amplitude, level + amplitude
        slack = MICROVOLT / 4  # for rounding; it is less than a message can express
        if not (math.isfinite(low) and self.lowest - slack <= low <= high <= self.highest + slack):
            wanted = f"{low:g} to {high:g}" if amplitude else f"{level:g}"
            raise InputError(
                f"The board's stimulus reaches from {self.lowest:g} to {self.highest:g} V, and "
                f"{wanted} V is asked of it. Change the offset or the amplitude."
            )
        if amplitude and not self.slowest <= frequency <= self.fastest:
            raise InputError(
                f"The board plays tones from {format_si(self.slowest, 'Hz')} to "
                f"{format_si(self.fastest, 'Hz')}, and {format_si(frequency, 'Hz', 6)} is asked of "
                "it. Use a signal generator for that."
            )
