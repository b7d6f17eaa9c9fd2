"""From a point's recording to the signals that are measured."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Encoder, Events, Profile, Waveform
from firmware_interface.model.raw import raw_profile
from firmware_interface.model.sampler import longest_unbroken
from firmware_interface.support.errors import InputError
from station.plans.sweeps import END_PERIODS
from station.reconstruction import reconstruct
from station.recording import Recording

_OVERLOAD = "overload"  # among the causes of a diagnosis's glitches
_CORNER_PERIODS = 2  # of a coupling capacitor's corner, in which a step dies away by 110 dB
_LEAST_CHARGED = 100  # Nyquist periods that must be left after that time
_FINER = 256  # parts into which a tick is cut, to move events by a share of it
_LARGEST_TICKS = 2**61 // _FINER  # beyond it a tick is far too fine to matter


@dataclass(frozen=True, eq=False)
class Signals:
    """One channel or source over the longest stretch without a gap, less that stretch's ends.

    Values that are not valid stay in, since leaving them out would flatter an overloaded board.

    Attributes:
        raw: Decoded without the profile's corrections. With none, it is ``corrected`` itself.
        timer_error: An error like the one that rounding to the timer's tick gives, if it is known.
        valid_share: The share of the time in which the events determine the signal.
        glitches: How often the decoder found bounce, or a missed or a stray event.
    """

    corrected: Waveform
    raw: Waveform | None
    timer_error: Waveform | None
    valid_share: float
    glitches: int


@dataclass(frozen=True, eq=False)
class Decoded:
    """What one channel or source of a recording gives.

    Attributes:
        events: The channel's own, or for a source those of all channels.
        unbroken: Their longest stretch without a gap.
        signals: None if the events cannot be decoded, which the last of the ``notes`` explains.
    """

    channel: int
    events: Events
    unbroken: Events
    signals: Signals | None
    notes: tuple[str, ...]


def grain_of(recording: Recording) -> int:
    """Return to how many ticks a point's times are known: one, unless an oscilloscope took them."""
    resolution = recording.settings.get("record", {}).get("resolution", 0.0)
    return max(round(float(resolution * recording.identity.timer_hz)), 1)


def decode(
    events: Events, profile: Profile, channels: Sequence[int], grain: int
) -> Iterator[Decoded]:
    """Yield each of these channels, or with a mixing matrix each of these sources.

    ``grain`` is what `grain_of` gives for the events' recording.
    """
    if profile.mixing is not None or len(profile.channels) == 1:
        yield from _decode_together(events, profile, {source: source for source in channels}, grain)
        return
    for channel in channels:
        alone = events.of_channel(channel), profile.of_channel(channel)
        yield from _decode_together(*alone, {channel: 0}, grain)


def seconds_of(events: Events) -> float:
    """Return the time from the first event to the last, on the board's clock."""
    return float(events.ticks[-1] - events.ticks[0]) * events.tick if len(events) else 0.0


def _decode_together(
    events: Events, profile: Profile, columns: dict[int, int], grain: int
) -> Iterator[Decoded]:
    """Yield the channels that one reconstruction gives. ``columns`` has each one's column in it."""
    unbroken = longest_unbroken(events)  # after a gap, a tone's phase is no longer known
    charged = _once_charged(unbroken, profile)
    try:
        found = reconstruct(charged, profile, quiet=True)
    except InputError as error:  # a board that is silent at this point is a finding, not a failure
        for channel in columns:
            yield Decoded(channel, events, unbroken, None, (f"Not measured: {error}",))
        return
    corrected, uncorrected = _without_ends(found, profile), raw_profile(profile)
    raw = timer_error = None
    with suppress(InputError):
        # The raw profile's warnings would only say that it lacks the corrections.
        raw = corrected if uncorrected is profile else _quietly(charged, uncorrected)
        timer_error = _timer_error(charged, uncorrected, raw, grain)
    counts = found.diagnosis.glitch_counts
    glitches = sum(count for cause, count in counts.items() if cause != _OVERLOAD)
    for channel, column in columns.items():
        # A value is also not valid where the profile is untried, or does not fit. Overload and too
        # few events are what the two versions have in common.
        versions = [signal.of_signal(column) for signal in (corrected, raw) if signal]
        share = max((float(signal.valid.mean()) for signal in versions), default=0.0)
        own = _all_valid(corrected, column)
        own_raw = own if raw is corrected else raw and _all_valid(raw, column)
        own_error = timer_error and timer_error.of_signal(column)
        signals = Signals(own, own_raw, own_error, share, glitches)
        yield Decoded(channel, events, unbroken, signals, found.diagnosis.warnings)


def _without_ends(found: Waveform, profile: Profile) -> Waveform:
    signal = Waveform(found.time, found.value, found.valid_by_signal)
    end = END_PERIODS / (2 * profile.require_bandwidth())
    return signal.between(found.time[0] + end, found.time[-1] - end) if len(found) else signal


def charging_time(encoders: Sequence[Encoder]) -> float:
    """Return the seconds that a coupling capacitor takes to follow a new input; zero for none."""
    corners = [encoder.input_corner for encoder in encoders if encoder.input_corner]
    return _CORNER_PERIODS / min(corners) if corners else 0.0


def _once_charged(events: Events, profile: Profile) -> Events:
    """Leave out the time in which a coupling capacitor charges, if that leaves enough to measure.

    The whole profile undoes the charging, but in the raw signal it would count as noise.
    """
    seconds = charging_time(profile.channels)
    least = _LEAST_CHARGED / (2 * profile.require_bandwidth())
    if not seconds or seconds_of(events) < seconds + least:
        return events
    return events[int(np.searchsorted(events.since(int(events.ticks[0])), seconds)) :]


def _quietly(events: Events, profile: Profile) -> Waveform:
    """Return a reconstruction without its ends, and drop its warnings."""
    return _without_ends(reconstruct(events, profile, quiet=True), profile)


def _all_valid(signal: Waveform, column: int) -> Waveform:
    return Waveform(signal.time, signal.columns[:, column])


def _timer_error(events: Events, profile: Profile, signal: Waveform, grain: int) -> Waveform | None:
    """Move each event by up to half a grain at random, and return what that does to the signal.

    That is as large an error as the rounding has already made, whatever the kind of encoder.
    """
    if np.abs(events.ticks[[0, -1]]).max() >= _LARGEST_TICKS:
        return None
    moves = np.random.default_rng(0).integers(-_FINER // 2, _FINER // 2, len(events))
    ticks = np.maximum.accumulate(events.ticks * _FINER + moves * grain)
    moved = _quietly(replace(events, ticks=ticks, tick=events.tick / _FINER), profile)
    time, here, there = np.intersect1d(signal.time, moved.time, return_indices=True)
    return Waveform(time, moved.columns[there] - signal.columns[here])
