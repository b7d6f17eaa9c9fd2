"""From one record's samples to its events and its reference. There is no I/O here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.model import Events, Waveform
from firmware_interface.model.edges import Trace, merged, one_edge, with_pauses
from firmware_interface.sources.base import Block
from firmware_interface.sources.scope.probes import Pin, ScopeProbe, Wiring

TIMER_HZ = 1e12  # finer than any edge is known, and 2^61 ticks last 26 days
# The least swing of a pin that is not idle, as a share of the converter's range. An idle one
# flickers by a few of 256 codes, which can look like pulses. Its noise has no shape, and within
# millions of samples can span a tenth of the range.
_LEAST_PULSES, _LEAST_OF_NO_SHAPE = 1 / 40, 1 / 8
# Pulses of both signs are about as tall, which no undershoot is. A sine spends a sixth of its time
# near its middle, and a pin that rests there spends more than this share.
_EVEN, _RESTING = 0.7, 0.4
_GLANCE = 7  # every so many samples are enough for a median
_FEWEST_PULSES = 4  # from which their width is judged; fewer may be glitches
_QUIET = 0.95  # of all pairs of neighbouring samples, which no edge is taken to part
_FEWEST_EDGES = 50  # whose places between two samples show whether they are spread evenly
_SLOPE_SPAN = 3  # samples to either side of an edge, over which noise does not pass for a slope


@dataclass(frozen=True, eq=False)
class PinRecord:
    """What one pin did.

    Attributes:
        pin: As it was read, which is as ``signed`` if it showed pulses of both signs.
        width: The seconds for which it is usually high, or low if that is shorter. It is infinite
            where there are no pulses.
        is_clean: Whether it was idle, or showed pulses or a ramp, or its level was given.
        is_clipped: Whether it reached an end of the converter's range.
        error: The rms seconds by which the sampling misplaces its events; None if they are few.
    """

    pin: Pin
    events: Events
    width: float = math.inf
    is_clean: bool = True
    is_clipped: bool = False
    error: float | None = None

    @property
    def probe(self) -> ScopeProbe:
        return self.pin.probe


@dataclass(frozen=True, eq=False)
class ScopeRecord:
    """All pins and the input. Times count from the first sample, and samples lie ``step`` apart."""

    pins: list[PinRecord]
    reference: Waveform | None
    points: int
    step: float

    @classmethod
    def of(cls, channels: Mapping[int, ChannelRecord], wiring: Wiring) -> "ScopeRecord":
        origin, first = min(each.start for each in channels.values()), channels[wiring.channels[0]]

        def seen_by(probe: ScopeProbe) -> Waveform:
            plus, *minus = (channels[number] for number in probe.channels)
            volts, clipped = plus.volts, plus.clipped
            for other in minus:
                volts -= other.volts
                clipped |= other.clipped
            time = np.arange(len(volts), dtype=np.float64)  # in place, since records can be deep
            time *= first.step
            time += plus.start - origin
            return Waveform(time, volts, ~clipped)

        pins = [
            _pin_record(pin, seen_by(pin.probe), channels[pin.probe.channels[0]].full_scale)
            for pin in wiring.pins
        ]
        reference = seen_by(wiring.input) if wiring.input else None
        return cls(pins, reference, len(first.codes), first.step)

    @property
    def seconds(self) -> float:
        return round(self.points * self.step * TIMER_HZ) / TIMER_HZ

    @property
    def resolution(self) -> float:
        """The tick whose rounding errs as much as the worst pin's events, or else one sample."""
        errors = [pin.error for pin in self.pins if pin.error is not None]
        return max(errors) * math.sqrt(12) if errors else self.step

    def block(self, start: float) -> Block:
        """Return it as a part of a run, in which it begins at ``start`` seconds."""
        origin, reference = round(start * TIMER_HZ), self.reference
        events = merged([_on_the_timer(pin.events, origin) for pin in self.pins])
        if reference:
            reference = Waveform(reference.time + start, reference.value, reference.valid)
        return Block(events, reference, start + self.seconds)


def _pin_record(pin: Pin, seen: Waveform, full_scale: float) -> PinRecord:
    """Find a pin's events as those of a file are found, unless it is idle."""
    trace, none = Trace(seen), Events.from_times([])
    if pin.edges is None and pin.level is None and _has_three_levels(seen, full_scale):
        pin = replace(pin, edges="signed")
    signed = trace.signed_pulses(pin.level, pin.hysteresis) if pin.edges == "signed" else None
    is_clean = pin.level is not None or bool(signed if pin.edges == "signed" else trace.shape)
    least_swing = full_scale * (_LEAST_PULSES if is_clean else _LEAST_OF_NO_SHAPE)
    if pin.level is None and (trace.extent if signed else trace.swing) < least_swing:
        return PinRecord(pin, none, is_clipped=not seen.valid.all())
    if pin.edges == "signed":
        events = signed or none
        width = _width_of_signed(seen, len(events))
    else:
        events = trace.events(pin.level, pin.hysteresis, pin.edges == "both")
        width = _width_between(events)
    if pin.edges in ("rising", "falling"):
        events = one_edge(events, pin.edges)
    events = with_pauses(events, trace.holes, "samples are missing")
    return PinRecord(pin, events, width, is_clean, not seen.valid.all(), _error_of(events, seen))


def _error_of(events: Events, seen: Waveform) -> float | None:
    """Return the rms seconds by which the samples' spacing and their noise misplace the edges.

    True edges lie anywhere between two samples, but a sharp one is always found near the middle.
    """
    step = float(seen.time[1] - seen.time[0])
    between, before = np.modf((events.times - seen.time[0]) / step)
    if len(between) < _FEWEST_EDGES:
        return None
    evenly = (np.arange(len(between)) + 0.5) / len(between)
    of_spacing = math.sqrt(np.mean((np.sort(between) - evenly) ** 2))
    early, late = (
        seen.value.take(before.astype(np.int64) + offset, mode="clip")
        for offset in (1 - _SLOPE_SPAN, _SLOPE_SPAN)
    )
    slope = np.nanmedian(np.abs(late - early)) / (2 * _SLOPE_SPAN - 1)
    # Most neighbours differ by noise alone, and then on average by 2/√π of its rms.
    changes = np.abs(seen.value[1::_GLANCE] - seen.value[:-1:_GLANCE])
    noise = np.mean(changes[changes <= np.nanquantile(changes, _QUIET)]) * math.sqrt(math.pi) / 2
    return step * math.hypot(of_spacing, noise / slope) if slope else None


def _has_three_levels(seen: Waveform, full_scale: float) -> bool:
    """Whether it mostly rests between two levels that lie about as far to either side."""
    rest, above, below = _about_its_rest(seen)
    nearer, further = sorted((above, below))
    if nearer < max(_EVEN * further, _LEAST_OF_NO_SHAPE * full_scale):
        return False
    return _share_within(seen, rest, nearer / 4) > _RESTING


def _about_its_rest(seen: Waveform) -> tuple[float, float, float]:
    """Return a pin's usual level, and the volts by which it reaches above and below that."""
    rest = float(np.nanmedian(seen.value[::_GLANCE]))
    return rest, float(np.nanmax(seen.value)) - rest, rest - float(np.nanmin(seen.value))


def _share_within(seen: Waveform, level: float, volts: float) -> float:
    """Return the share of the samples that lie within so many volts of a level."""
    return float(np.mean(~((seen.value > level + volts) | (seen.value < level - volts))))


def _width_between(edges: Events) -> float:
    if edges.polarity is None or len(edges) <= 2 * _FEWEST_PULSES:
        return math.inf
    widths = np.diff(edges.times)
    return min(float(np.median(widths[first::2])) for first in (0, 1))


def _width_of_signed(seen: Waveform, pulses: int) -> float:
    if pulses < _FEWEST_PULSES:
        return math.inf
    rest, above, below = _about_its_rest(seen)
    away = 1 - _share_within(seen, rest, max(above, below) / 2)
    return away * float(np.ptp(seen.time)) / pulses


def _on_the_timer(events: Events, origin: int) -> Events:
    """Return events in whole ticks after ``origin``. Spikes get +1, as a board's do."""
    ticks = np.rint(events.times * TIMER_HZ).astype(np.int64) + origin
    polarity = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
    return replace(events, ticks=ticks, tick=1 / TIMER_HZ, polarity=polarity)
