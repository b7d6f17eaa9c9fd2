"""Decoding a point's recording into the signals that are measured.

The events are decoded up to three times: with the whole profile for the corrected signal, with the
raw profile for the raw signal, and with their times moved at random to find the timer's noise.
"""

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

_OVERLOAD = "overload"  # the one key of a diagnosis's glitch counts that is no faulty event
# A step dies away by 110 dB in this many periods of a coupling capacitor's corner frequency.
_CORNER_PERIODS = 2
# The capacitor's charging is cut off only if this many Nyquist periods are left to measure.
_MIN_PERIODS_AFTER_CHARGING = 100
_TICK_PARTS = 256  # a tick is cut into this many parts, to move events by a fraction of it
# Larger counts would overflow when they are cut up. Such a tick is far too fine to matter.
_MAX_TICKS = 2**61 // _TICK_PARTS


@dataclass(frozen=True, eq=False)
class Signals:
    """The decoded signals of one channel or source.

    They cover the longest stretch without a gap, less that stretch's ends. Values that are not
    valid stay in, since leaving them out would make an overloaded board look better than it is.

    Attributes:
        corrected: The signal decoded with the whole profile.
        raw: The signal decoded without the profile's corrections; None if that fails. If there are
            no corrections, it is the same object as ``corrected``.
        timer_error: An error like the one that rounding to the timer's tick gives; None if unknown.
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
    """The events of one channel or source at a point, and the signals decoded from them.

    Attributes:
        events: The channel's events, or for a source the events of all channels.
        unbroken: Their longest stretch without a gap.
        signals: None if the events cannot be decoded. The last of the ``notes`` then says why.
        notes: The decoder's warnings.
    """

    channel: int
    events: Events
    unbroken: Events
    signals: Signals | None
    notes: tuple[str, ...]


def resolution_in_ticks(recording: Recording) -> int:
    """Return to how many ticks the events' times are known: one, unless an oscilloscope is used."""
    seconds = recording.settings.get("record", {}).get("resolution", 0.0)
    return max(round(float(seconds * recording.identity.timer_hz)), 1)


def decode(
    events: Events, profile: Profile, channels: Sequence[int], resolution: int
) -> Iterator[Decoded]:
    """Decode each of these channels, or with a mixing matrix each of these sources.

    ``resolution`` is what `resolution_in_ticks` returns for the events' recording.
    """
    if profile.mixing is not None or len(profile.channels) == 1:
        yield from _decode_together(
            events, profile, {source: source for source in channels}, resolution
        )
        return
    for channel in channels:
        yield from _decode_together(
            events.of_channel(channel), profile.of_channel(channel), {channel: 0}, resolution
        )


def duration_of(events: Events) -> float:
    """Return the time from the first event to the last, on the board's clock."""
    return float(events.ticks[-1] - events.ticks[0]) * events.tick if len(events) else 0.0


def _decode_together(
    events: Events, profile: Profile, columns: dict[int, int], resolution: int
) -> Iterator[Decoded]:
    """Yield the channels that one reconstruction gives.

    ``columns`` maps each channel's number to its column in the reconstructed waveform.
    """
    unbroken = longest_unbroken(events)  # after a gap, a tone's phase is no longer known
    charged = _after_charging(unbroken, profile)
    try:
        reconstruction = reconstruct(charged, profile, quiet=True)
    except InputError as error:  # a board that is silent at this point is a finding, not a failure
        for channel in columns:
            yield Decoded(channel, events, unbroken, None, (f"Not measured: {error}",))
        return
    corrected = _without_ends(reconstruction, profile)
    uncorrected_profile = raw_profile(profile)
    raw = timer_error = None
    with suppress(InputError):
        if uncorrected_profile is profile:
            raw = corrected
        else:  # its warnings are dropped, since they would only say that corrections are lacking
            raw = _reconstruct_without_ends(charged, uncorrected_profile)
        timer_error = _timer_error(charged, uncorrected_profile, raw, resolution)
    diagnosis = reconstruction.diagnosis
    glitches = sum(count for cause, count in diagnosis.glitch_counts.items() if cause != _OVERLOAD)
    for channel, column in columns.items():
        channel_corrected = _all_valid(corrected, column)
        if raw is corrected:
            channel_raw: Waveform | None = channel_corrected
        else:
            channel_raw = raw and _all_valid(raw, column)
        signals = Signals(
            corrected=channel_corrected,
            raw=channel_raw,
            timer_error=timer_error and timer_error.of_signal(column),
            valid_share=_valid_share([corrected, raw], column),
            glitches=glitches,
        )
        yield Decoded(channel, events, unbroken, signals, diagnosis.warnings)


def _valid_share(versions: Sequence[Waveform | None], column: int) -> float:
    """Return the share of valid values in the version that has more of them.

    A value is also not valid where the profile is untried or does not fit, which may affect only
    one version. Overload and too few events affect both, and they are what this share is to show.
    """
    shares = (float(signal.of_signal(column).valid.mean()) for signal in versions if signal)
    return max(shares, default=0.0)


def _without_ends(reconstruction: Waveform, profile: Profile) -> Waveform:
    """Return a reconstruction without `END_PERIODS` Nyquist periods at each end."""
    signal = Waveform(reconstruction.time, reconstruction.value, reconstruction.valid_by_signal)
    margin = END_PERIODS / (2 * profile.require_bandwidth())
    if not len(signal):
        return signal
    return signal.between(signal.time[0] + margin, signal.time[-1] - margin)


def charging_time(encoders: Sequence[Encoder]) -> float:
    """Return the seconds that a coupling capacitor takes to follow a new input; zero for none."""
    corners = [encoder.input_corner for encoder in encoders if encoder.input_corner]
    return _CORNER_PERIODS / min(corners) if corners else 0.0


def _after_charging(events: Events, profile: Profile) -> Events:
    """Leave out the time in which a coupling capacitor charges, if that leaves enough to measure.

    The whole profile undoes the charging, but in the raw signal it would count as noise.
    """
    charging = charging_time(profile.channels)
    min_remaining = _MIN_PERIODS_AFTER_CHARGING / (2 * profile.require_bandwidth())
    if not charging or duration_of(events) < charging + min_remaining:
        return events
    return events[int(np.searchsorted(events.since(int(events.ticks[0])), charging)) :]


def _reconstruct_without_ends(events: Events, profile: Profile) -> Waveform:
    """Return a reconstruction without its ends, and drop its warnings."""
    return _without_ends(reconstruct(events, profile, quiet=True), profile)


def _all_valid(signal: Waveform, column: int) -> Waveform:
    """Return one column of a waveform, with every value marked as valid."""
    return Waveform(signal.time, signal.columns[:, column])


def _timer_error(
    events: Events, profile: Profile, signal: Waveform, resolution: int
) -> Waveform | None:
    """Return how the signal changes when each event moves at random by up to half the resolution.

    That change is as large as the error that the rounding has already made, for any kind of
    encoder. ``resolution`` is in ticks.
    """
    if np.abs(events.ticks[[0, -1]]).max() >= _MAX_TICKS:
        return None
    moves = np.random.default_rng(0).integers(-_TICK_PARTS // 2, _TICK_PARTS // 2, len(events))
    ticks = np.maximum.accumulate(events.ticks * _TICK_PARTS + moves * resolution)
    moved = _reconstruct_without_ends(
        replace(events, ticks=ticks, tick=events.tick / _TICK_PARTS), profile
    )
    time, in_signal, in_moved = np.intersect1d(signal.time, moved.time, return_indices=True)
    return Waveform(time, moved.columns[in_moved] - signal.columns[in_signal])
