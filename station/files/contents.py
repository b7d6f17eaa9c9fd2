"""`Contents`, which the reader of every format returns, and the most that a file may hold.

The maxima are well above real use. They are there so that a damaged header is refused at once,
before it can take all the memory.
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
MAX_VARIABLES = 200_000  # of a simulator's or MATLAB's file; also an instrument's segments
MAX_UNPACKED_BYTES = 2_000_000_000  # of arrays that are unpacked into memory
MAX_LOGIC_BYTES = 100_000_000_000  # of logic samples, which are unpacked a chunk at a time
MAX_EDGES = 200_000_000  # held in memory from one logic capture


@dataclass(frozen=True)
class Contents:
    """A file's channels, by name. A reader starts with an empty one and fills it.

    Attributes:
        format: The file's format, in words.
        numbered: Events that carry their own channel numbers, as a board gives them.
        addresses: The name of each channel number in ``numbered``. If it is empty, the numbers are
            the names.
        named_events: Lists of events that have a name in the place of a number.
        pins: Logic levels, as their edges. The polarity is that of the edge, not of the input.
        traces: Sampled signals, each a waveform of one column.
        unread: For each part of the file that could not be read as a channel, the reason.
        simulated: Whether the file says that it came from a simulation.
        pauses: For each trace that was captured in segments, a row (start, stop) in seconds for
            each pause between them.
        time_bases: Where the times came from, in words, for ``station info``.
        scales: Where the scale of the values came from, likewise.
    """

    format: str
    numbered: Events | None = None
    addresses: tuple[str, ...] = ()
    named_events: dict[str, Events] = field(default_factory=dict)
    pins: dict[str, Events] = field(default_factory=dict)
    traces: dict[str, Waveform] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    simulated: bool = False
    pauses: dict[str, Floats] = field(default_factory=dict)
    time_bases: list[str] = field(default_factory=list)
    scales: list[str] = field(default_factory=list)

    def note_source(self, time_base: str = "", scale: str = "") -> None:
        """Note in words where a channel's times and scale came from. Repeats are left out."""
        for notes, note in ((self.time_bases, time_base), (self.scales, scale)):
            if note and note not in notes:
                notes.append(note)

    def unique_name(self, name: str) -> str:
        """Return ``name``, or ``name #2`` and so on if a channel already has it."""
        candidate, number = name, 1
        while candidate in self.named_events or candidate in self.pins or candidate in self.traces:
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
        """Add a sampled signal, without the missing values at its start and its end.

        A missing value between those stays NaN, and one that is over range becomes infinite.
        Neither is valid.
        """
        name = self.unique_name(name)
        trace = Waveform(time, value, valid, [name], sigma)
        # The sum of squares is the quickest way to learn that no value is NaN or over range.
        if not np.einsum("i,i", trace.value, trace.value) < _OVER_RANGE**2:
            is_over = np.abs(value) >= _OVER_RANGE
            value = np.where(is_over, np.copysign(np.inf, value), value)
            trace = Waveform(time, value, trace.valid & np.isfinite(value), [name], sigma)
            filled = np.flatnonzero(~np.isnan(value))
            trace = trace[filled[0] : filled[-1] + 1] if len(filled) else trace[:0]
        self.traces[name] = trace


def require_at_most(count: int, maximum: int, noun: str) -> None:
    """Refuse a file that holds, or claims to hold, more than ``maximum`` of ``noun``."""
    if count > maximum:
        raise InputError(
            f"It has {count:,} {noun}, and the limit is {maximum:,}. "
            "If it is not damaged, save a smaller part."
        )
