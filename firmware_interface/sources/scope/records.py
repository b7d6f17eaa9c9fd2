"""Turning one record's points into its events and its reference. There is no I/O here.

Each pin's trace is first checked for being idle. Its edges are then found by the code that finds a
file's. The pulses' width and the edges' timing error are estimated too, for `advice` and for plans.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.model import Events, Waveform
from firmware_interface.model.edges import Trace, merged, one_edge, with_pauses
from firmware_interface.sources.base import Block
from firmware_interface.sources.scope.wiring import Pin, ScopeProbe, Wiring

TIMER_HZ = 1e12  # finer than any edge is known, and 2^61 ticks last 26 days
# The least swing of a pin that is not idle, as a share of the converter's range. An idle pin
# flickers by a few of 256 codes, which can look like pulses.
_MIN_PULSE_SWING = 1 / 40
# The same for a trace that shows neither pulses nor a ramp. Within millions of points, an idle
# pin's noise can cover a tenth of the range.
_MIN_SHAPELESS_SWING = 1 / 8
# Pulses of both signs are about equally tall, which an undershoot is not. This is the least ratio.
_MIN_HEIGHT_RATIO = 0.7
# A sine spends a sixth of its time near its middle. A pin that rests there spends over this share.
_MIN_RESTING_SHARE = 0.4
_STRIDE = 7  # every seventh point is enough for a median or a noise level
_MIN_PULSES = 4  # from which their width is judged; fewer may be glitches
_QUIET_SHARE = 0.95  # of all pairs of neighbouring points, which are taken to hold no edge
_MIN_EDGES = 50  # whose places between two points show whether they are spread evenly
_SLOPE_POINTS = 3  # to either side of an edge, over which noise does not pass for a slope


@dataclass(frozen=True, eq=False)
class PinRecord:
    """What one pin did in one record.

    Attributes:
        pin: How the pin was read. Its ``edges`` are ``signed`` if it showed pulses of both signs.
        width: The seconds for which the pin is usually high, or low if that is shorter. It is
            infinite if there are no pulses.
        is_clean: Whether the pin was idle, or showed pulses or a ramp, or had its level given.
        is_clipped: Whether the pin reached an end of the converter's range.
        error: The rms seconds by which the sampling misplaces the events; None if they are few.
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
    """One record of all pins and the input.

    Times count from the first of its ``points``, which lie ``step`` seconds apart.
    """

    pins: list[PinRecord]
    reference: Waveform | None
    points: int
    step: float

    @classmethod
    def of(cls, channels: Mapping[int, ChannelRecord], wiring: Wiring) -> "ScopeRecord":
        """Find the events and the reference in the oscilloscope's channels, given by number."""
        origin = min(channel.start for channel in channels.values())
        first = channels[wiring.channels[0]]

        def waveform_of(probe: ScopeProbe) -> Waveform:
            plus, *minus = (channels[number] for number in probe.channels)
            volts = plus.volts
            clipped = plus.clipped
            for other in minus:
                volts -= other.volts
                clipped |= other.clipped
            time = np.arange(len(volts), dtype=np.float64)  # in place, since records can be deep
            time *= first.step
            time += plus.start - origin
            return Waveform(time, volts, ~clipped)

        pins = [
            _pin_record(pin, waveform_of(pin.probe), channels[pin.probe.channels[0]].full_scale)
            for pin in wiring.pins
        ]
        reference = waveform_of(wiring.input) if wiring.input else None
        return cls(pins, reference, len(first.codes), first.step)

    @property
    def seconds(self) -> float:
        return round(self.points * self.step * TIMER_HZ) / TIMER_HZ

    @property
    def resolution(self) -> float:
        """The tick of a timer that would misplace events as much as the worst pin's are misplaced.

        It is ``step`` if no pin has enough events to tell. Rounding to a tick has an rms error of
        that tick over √12.
        """
        errors = [pin.error for pin in self.pins if pin.error is not None]
        return max(errors) * math.sqrt(12) if errors else self.step

    def block(self, start: float) -> Block:
        """Return the record as a block of a run, in which it begins at ``start`` seconds."""
        origin = round(start * TIMER_HZ)
        reference = self.reference
        events = merged([_in_timer_ticks(pin.events, origin) for pin in self.pins])
        if reference:
            reference = Waveform(reference.time + start, reference.value, reference.valid)
        return Block(events, reference, start + self.seconds)


def _pin_record(pin: Pin, waveform: Waveform, full_scale: float) -> PinRecord:
    """Find a pin's events, unless it is idle. ``full_scale`` is the converter's range in volts."""
    trace = Trace(waveform)
    no_events = Events.from_times([])
    is_clipped = not waveform.valid.all()
    if pin.edges is None and pin.level is None and _has_three_levels(waveform, full_scale):
        pin = replace(pin, edges="signed")
    is_signed = pin.edges == "signed"
    signed_pulses = trace.signed_pulses(pin.level, pin.hysteresis) if is_signed else None
    is_clean = True
    if pin.level is None:
        is_clean = bool(signed_pulses if is_signed else trace.shape)
        swing = trace.extent if signed_pulses else trace.swing
        if swing < full_scale * (_MIN_PULSE_SWING if is_clean else _MIN_SHAPELESS_SWING):
            return PinRecord(pin, no_events, is_clipped=is_clipped)
    if is_signed:
        events = signed_pulses or no_events
        width = _signed_pulse_width(waveform, len(events))
    else:
        events = trace.events(pin.level, pin.hysteresis, pin.edges == "both")
        width = _pulse_width(events)
    if pin.edges in ("rising", "falling"):
        events = one_edge(events, pin.edges)
    events = with_pauses(events, trace.holes, "samples are missing")
    return PinRecord(pin, events, width, is_clean, is_clipped, _timing_error(events, waveform))


def _timing_error(events: Events, waveform: Waveform) -> float | None:
    """Return the rms seconds by which the points' spacing and their noise misplace the edges.

    True edges lie anywhere between two points, but a sharp one is always found near the middle. So
    the spacing's share is how far the edges' fractional positions are from an even spread. The
    noise's share is the noise divided by the slope. The two add as squares.
    """
    step = float(waveform.time[1] - waveform.time[0])
    fractions, indices = np.modf((events.times - waveform.time[0]) / step)
    if len(fractions) < _MIN_EDGES:
        return None
    even_spread = (np.arange(len(fractions)) + 0.5) / len(fractions)
    spacing_error = math.sqrt(np.mean((np.sort(fractions) - even_spread) ** 2))
    early, late = (
        waveform.value.take(indices.astype(np.int64) + offset, mode="clip")
        for offset in (1 - _SLOPE_POINTS, _SLOPE_POINTS)
    )
    slope = np.nanmedian(np.abs(late - early)) / (2 * _SLOPE_POINTS - 1)
    # Most neighbours differ by noise alone, and then on average by 2/√π of its rms.
    changes = np.abs(waveform.value[1::_STRIDE] - waveform.value[:-1:_STRIDE])
    quiet_changes = changes[changes <= np.nanquantile(changes, _QUIET_SHARE)]
    noise = np.mean(quiet_changes) * math.sqrt(math.pi) / 2
    return step * math.hypot(spacing_error, noise / slope) if slope else None


def _has_three_levels(waveform: Waveform, full_scale: float) -> bool:
    """Return whether a pin mostly rests midway between pulses that go up and down."""
    rest, above, below = _rest_and_heights(waveform)
    nearer, further = sorted((above, below))
    if nearer < max(_MIN_HEIGHT_RATIO * further, _MIN_SHAPELESS_SWING * full_scale):
        return False
    return _share_within(waveform, rest, nearer / 4) > _MIN_RESTING_SHARE


def _rest_and_heights(waveform: Waveform) -> tuple[float, float, float]:
    """Return a pin's usual level, and the volts by which it reaches above and below that."""
    rest = float(np.nanmedian(waveform.value[::_STRIDE]))
    return rest, float(np.nanmax(waveform.value)) - rest, rest - float(np.nanmin(waveform.value))


def _share_within(waveform: Waveform, level: float, volts: float) -> float:
    """Return the share of the points that lie within ``volts`` of ``level``. A NaN does too."""
    return float(np.mean(~((waveform.value > level + volts) | (waveform.value < level - volts))))


def _pulse_width(edges: Events) -> float:
    """Return the median seconds of the pin's high or low state, whichever is shorter."""
    if edges.polarity is None or len(edges) <= 2 * _MIN_PULSES:
        return math.inf
    widths = np.diff(edges.times)
    return min(float(np.median(widths[first::2])) for first in (0, 1))


def _signed_pulse_width(waveform: Waveform, pulses: int) -> float:
    """Return the mean seconds that one of the ``pulses`` spends away from the resting level."""
    if pulses < _MIN_PULSES:
        return math.inf
    rest, above, below = _rest_and_heights(waveform)
    pulsing_share = 1 - _share_within(waveform, rest, max(above, below) / 2)
    return pulsing_share * float(np.ptp(waveform.time)) / pulses


def _in_timer_ticks(events: Events, origin: int) -> Events:
    """Return events in whole ticks after ``origin``. Spikes get +1, as a board's do."""
    ticks = np.rint(events.times * TIMER_HZ).astype(np.int64) + origin
    polarity = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
    return replace(events, ticks=ticks, tick=1 / TIMER_HZ, polarity=polarity)
