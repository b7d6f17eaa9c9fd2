"""What the reader of a format hands back, and the limits on its size.

The limits are well above real use, so that a damaged file or a wrong unit is refused at once.
"""

from dataclasses import dataclass, field

import numpy as np

from firmware_interface.model import Events, Floats, Mask, Waveform
from firmware_interface.support.errors import InputError

_OVER_RANGE = 9e37  # SCPI instruments write 9.9e37

MAX_LINE = 32_000_000  # characters; a row of a million samples fits
MAX_PREAMBLE_LINES = 2_000
MAX_COLUMNS = 1_024  # also the channels of a file that is not a table
MAX_ADDRESSES = 200_000  # in a table of events
MAX_VARIABLES = 200_000  # of a VCD, or parts of a MATLAB file
MAX_UNPACKED_BYTES = 2_000_000_000  # of arrays that are unpacked into memory
MAX_LOGIC_BYTES = 100_000_000_000  # of logic samples, which are unpacked a chunk at a time
MAX_EDGES = 200_000_000  # held in memory from one logic capture


@dataclass(frozen=True)
class Contents:
    """A file's channels, by name.

    Attributes:
        format: The format, in words.
        numbered: Events that carry their own channel numbers, as a board gives them.
        addresses: The name of each of those numbers, unless it is the number itself.
        stamps: Channels of events that have a name.
        pins: Logic levels, as their edges. The polarity is the edge's and not the signal's.
        traces: Sampled signals, one each.
        unread: Why each other part of the file is no channel.
        simulated: Whether the file says that it came from a simulation.
        pauses: For a trace in segments, a row for each pause: when it began and ended.
        time_bases: Where the times came from, in words.
        scales: Where the values' scale came from, in words.
    """

    format: str
    numbered: Events | None = None
    addresses: tuple[str, ...] = ()
    stamps: dict[str, Events] = field(default_factory=dict)
    pins: dict[str, Events] = field(default_factory=dict)
    traces: dict[str, Waveform] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    simulated: bool = False
    pauses: dict[str, Floats] = field(default_factory=dict)
    time_bases: list[str] = field(default_factory=list)
    scales: list[str] = field(default_factory=list)

    def explain(self, time_base: str = "", scale: str = "") -> None:
        """Note where a channel's times and values came from, unless that has been said."""
        for notes, note in ((self.time_bases, time_base), (self.scales, scale)):
            if note and note not in notes:
                notes.append(note)

    def free_name(self, name: str) -> str:
        """``name``, with a number after it if another channel has it."""
        candidate, number = name, 1
        while candidate in self.stamps or candidate in self.pins or candidate in self.traces:
            number += 1
            candidate = f"{name} #{number}"
        return candidate

    def add_trace(
        self,
        name: str,
        time: Floats,
        value: Floats,
        valid: Mask | None = None,
        sigma: Floats | None = None,
    ) -> None:
        """Add a signal from its first value to its last.

        A missing value between those is NaN, one that is over range is infinite, and neither is
        valid.
        """
        name = self.free_name(name)
        trace = Waveform(time, value, valid, [name], sigma)
        # The sum of squares is the quickest look at every value.
        if not np.einsum("i,i", trace.value, trace.value) < _OVER_RANGE**2:
            is_over = np.abs(value) >= _OVER_RANGE
            value = np.where(is_over, np.copysign(np.inf, value), value)
            trace = Waveform(time, value, trace.valid & np.isfinite(value), [name], sigma)
            filled = np.flatnonzero(~np.isnan(value))
            trace = trace[filled[0] : filled[-1] + 1] if len(filled) else trace[:0]
        self.traces[name] = trace


def require_within(count: int, limit: int, what: str) -> None:
    """Refuse a file that holds, or claims to hold, more than ``limit`` of something."""
    if count > limit:
        raise InputError(
            f"It has {count:,} {what}, and the limit is {limit:,}. "
            "If it is not damaged, save a smaller part."
        )
