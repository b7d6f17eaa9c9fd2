"""Turns an instrument's evenly spaced codes, with their scale and time base, into channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Floats, Waveform, format_si
from firmware_interface.model.edges import logic_edges
from firmware_interface.support.errors import InputError, warn
from station.files.columns import SECONDS, VOLTS, known_unit, scale_in_words
from station.files.contents import MAX_COLUMNS, MAX_UNPACKED_BYTES, Contents, require_at_most
from station.files.formats.binary import damaged
from station.files.options import Options
from station.files.table.settings import time_unit

_CHUNK = 1 << 15  # samples that stay in the processor's cache


@dataclass(frozen=True)
class TimeBase:
    """The times of samples in one or more segments of equal length.

    Sample ``i`` of a segment is at that segment's start plus ``i * step``, all in ``unit``.
    """

    step: float
    starts: Sequence[float]
    unit: str = "s"


class TraceBuilder:
    """A builder of one file's ``contents``. Channels with one time base share their times."""

    def __init__(self, format: str, options: Options) -> None:
        options.refuse(f"a {format} file, which states its times", "unit", "intervals")
        self.contents = Contents(format)
        self._sample_rate = options.sample_rate
        self._times: dict[tuple[float, ...], Floats] = {}
        self._sample_count = 0

    def add(
        self,
        name: str,
        codes: NDArray[Any],
        base: TimeBase,
        gain: float = 1.0,
        offset: float = 0.0,
        unit: str = "V",
    ) -> None:
        """Add the trace ``codes * gain + offset``. ``codes`` has all segments, end to end."""
        if not (gain and math.isfinite(gain) and math.isfinite(offset)):
            raise damaged(f"The scale of {name!r} is {gain:g}, with an offset of {offset:g}")
        time, name = self._times_for(name, len(codes), base), self.contents.unique_name(name)
        scale = scale_in_words(unit)
        if (gain, offset) != (1, 0):
            scale = f"code × {gain:.6g} {offset:+.6g}, from the header, {scale}"
        self.contents.note_source(scale=scale)
        to_volts = float(VOLTS.get(known_unit(unit), 1))
        value = _scaled(codes, gain * to_volts, offset * to_volts)
        if codes.dtype.kind in "iu" and abs(gain) + abs(offset) < 1e12:  # none can be over range
            self.contents.traces[name] = Waveform(time, value, names=[name])
        else:
            self.contents.add_trace(name, time, value)
        if len(base.starts) > 1:
            warn(f"{name!r} has {len(base.starts):,} segments, with nothing known between them.")
            ends = np.arange(1, len(base.starts)) * (len(time) // len(base.starts))
            self.contents.pauses[name] = np.column_stack([time[ends - 1], time[ends]])

    def add_pins(self, names: Sequence[str], words: NDArray[Any], base: TimeBase) -> None:
        """Add a pin for each bit of ``words``, from the lowest."""
        if len(base.starts) > 1:
            raise InputError("It has logic levels in several segments. Save one segment.")
        time = self._times_for(names[0], len(words), base)
        changes = np.append(0, np.flatnonzero(words[1:] != words[:-1]) + 1)
        stamps = Events.from_times(time[changes])
        for bit, name in enumerate(names):
            levels = (words[changes] >> bit & 1).astype(np.int8)
            edges = logic_edges(stamps.ticks, stamps.tick, levels)
            self.contents.pins[self.contents.unique_name(name)] = edges

    def _times_for(self, name: str, count: int, base: TimeBase) -> Floats:
        """Return the times in seconds of a channel's ``count`` samples, after checking them."""
        self._sample_count += count
        require_at_most(8 * self._sample_count, MAX_UNPACKED_BYTES, "bytes of samples as floats")
        require_at_most(
            len(self.contents.traces) + len(self.contents.pins), MAX_COLUMNS, "channels"
        )
        unit_s = float(SECONDS[time_unit(base.unit) or "s"])
        step = 1 / self._sample_rate if self._sample_rate else base.step * unit_s
        starts = [start * unit_s for start in base.starts]
        if not count or count % len(starts):
            raise damaged(f"{name!r} has {count or 'no'} samples")
        length = count // len(starts)
        is_plausible = 1e-18 < step < 1e9 and all(abs(start) < 1e12 for start in starts)
        if not is_plausible or np.any(np.diff(starts) < (length - 1) * step):
            raise damaged(f"The times of {name!r} start at {starts[0]:g} s, {step:g} s apart")
        key = (count, step, *starts)
        if key not in self._times:
            self._times[key] = _segment_times(starts, step, length)
            self.contents.note_source(
                f"{format_si(step, 's')} a sample from {format_si(starts[0], 's')}, by "
                f"{'--sample-rate' if self._sample_rate else 'the header'}"
            )
        return self._times[key]


def alternating_polarity(count: int, starts_high: bool) -> NDArray[np.int8]:
    """Return the polarities of a pin's first ``count`` edges."""
    polarity = np.ones(count, np.int8)
    first_falling = 0 if starts_high else 1
    polarity[first_falling::2] = -1
    return polarity


def _segment_times(starts: list[float], step: float, length: int) -> Floats:
    """Return the times of segments of ``length`` samples, end to end. Chunks make it faster."""
    time = np.empty((len(starts), length))
    offsets = np.arange(min(length, _CHUNK), dtype=float) * step
    for first in range(0, length, _CHUNK):
        origins = np.add(starts, first * step)[:, None]
        np.add(origins, offsets[: length - first], out=time[:, first : first + _CHUNK])
    return time.ravel()


def _scaled(codes: NDArray[Any], gain: float, offset: float) -> Floats:
    """Return ``codes * gain + offset`` as floats. Chunks make it faster."""
    if (gain, offset) == (1, 0):
        return codes.astype(float, copy=False)
    value = np.empty(len(codes))
    for first in range(0, len(codes), _CHUNK):
        part = value[first : first + _CHUNK]
        np.multiply(codes[first : first + _CHUNK], gain, out=part, dtype=float)
        part += offset
    return value
