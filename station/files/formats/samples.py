"""Evenly spaced samples, as an instrument stores them: codes, a scale and a time base."""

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
from station.files.contents import MAX_COLUMNS, MAX_UNPACKED_BYTES, Contents, require_within
from station.files.formats.binary import damaged
from station.files.options import Options
from station.files.settings import time_unit

_CACHED = 1 << 15  # samples that stay in the processor's cache


@dataclass(frozen=True)
class TimeBase:
    """Sample ``i`` of a segment is at its start plus ``i * step``, in ``unit``."""

    step: float
    starts: Sequence[float]
    unit: str = "s"


class TraceBuilder:
    """Adds a file's channels to ``contents``. Those with the same time base share their times."""

    def __init__(self, format: str, options: Options) -> None:
        options.refuse(f"a {format} file, which states its times", "unit", "intervals")
        self.contents = Contents(format)
        self._rate = options.sample_rate
        self._times: dict[tuple[float, ...], Floats] = {}
        self._count = 0

    def add(
        self,
        name: str,
        codes: NDArray[Any],
        base: TimeBase,
        gain: float = 1.0,
        offset: float = 0.0,
        unit: str = "V",
    ) -> None:
        """Add the trace ``codes * gain + offset``. Its segments are of one length."""
        if not (gain and math.isfinite(gain) and math.isfinite(offset)):
            raise damaged(f"The scale of {name!r} is {gain:g}, with an offset of {offset:g}")
        time, name = self._time(name, len(codes), base), self.contents.free_name(name)
        scale = scale_in_words(unit)
        if (gain, offset) != (1, 0):
            scale = f"code × {gain:.6g} {offset:+.6g}, from the header, {scale}"
        self.contents.explain(scale=scale)
        prefix = float(VOLTS.get(known_unit(unit), 1))
        value = _scaled(codes, gain * prefix, offset * prefix)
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
        time = self._time(names[0], len(words), base)
        changes = np.append(0, np.flatnonzero(words[1:] != words[:-1]) + 1)
        stamps = Events.from_times(time[changes])
        for bit, name in enumerate(names):
            levels = (words[changes] >> bit & 1).astype(np.int8)
            edges = logic_edges(stamps.ticks, stamps.tick, levels)
            self.contents.pins[self.contents.free_name(name)] = edges

    def _time(self, name: str, count: int, base: TimeBase) -> Floats:
        self._count += count
        require_within(8 * self._count, MAX_UNPACKED_BYTES, "bytes of samples as floats")
        require_within(len(self.contents.traces) + len(self.contents.pins), MAX_COLUMNS, "channels")
        seconds = float(SECONDS[time_unit(base.unit) or "s"])
        step = 1 / self._rate if self._rate else base.step * seconds
        starts = [start * seconds for start in base.starts]
        if not count or count % len(starts):
            raise damaged(f"{name!r} has {count or 'no'} samples")
        length = count // len(starts)
        sane = 1e-18 < step < 1e9 and all(abs(start) < 1e12 for start in starts)
        if not sane or np.any(np.diff(starts) < (length - 1) * step):
            raise damaged(f"The times of {name!r} start at {starts[0]:g} s, {step:g} s apart")
        key = (count, step, *starts)
        if key not in self._times:
            self._times[key] = _times(starts, step, length)
            self.contents.explain(
                f"{format_si(step, 's')} a sample from {format_si(starts[0], 's')}, by "
                f"{'--sample-rate' if self._rate else 'the header'}"
            )
        return self._times[key]


def _times(starts: list[float], step: float, length: int) -> Floats:
    time, numbers = np.empty((len(starts), length)), np.arange(min(length, _CACHED), dtype=float)
    offsets = numbers * step
    for first in range(0, length, _CACHED):
        origins = np.add(starts, first * step)[:, None]
        np.add(origins, offsets[: length - first], out=time[:, first : first + _CACHED])
    return time.ravel()


def _scaled(codes: NDArray[Any], gain: float, offset: float) -> Floats:
    if (gain, offset) == (1, 0):
        return codes.astype(float, copy=False)
    value = np.empty(len(codes))
    for first in range(0, len(codes), _CACHED):
        part = value[first : first + _CACHED]
        np.multiply(codes[first : first + _CACHED], gain, out=part, dtype=float)
        part += offset
    return value
