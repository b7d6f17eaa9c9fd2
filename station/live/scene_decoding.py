"""The reconstruction of one span of a dataset.

The span is decoded by the same `reconstruct` that a script calls, with two sets of options:

- For the screen, the output has many points a period, so that a spline through them is exact. The
  solver looks only a short way to each side, so that the picture follows a board closely.
- For *measuring*, the rate and the context are the defaults, so that a figure equals a script's.

Unless the profile mixes the sources, only the channels that are shown are decoded. One channel of
a chip then costs no more than a board with a single channel.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from firmware_interface.model import Events, Profile, Waveform
from firmware_interface.model.raw import raw_profile
from firmware_interface.support.errors import InputError
from station.live.curves import Span
from station.live.dataset import Dataset
from station.live.marks import Mark
from station.live.slicing import SPLINE_MARGIN, events_between, events_of_channels, select_columns
from station.live.stores import EventStore
from station.live.view import View
from station.reconstruction import SHORT_CONTEXT_PERIODS, coupling, reconstruct
from station.reconstruction.task import BANDLIMITED, SMOOTH

MAX_PERIODS = 100_000  # Nyquist periods, times sources, that are reconstructed for one picture

_SCREEN_OVERSAMPLING = 12  # times the bandwidth, so that a spline between the points adds no error
_MEASURING_OVERSAMPLING = 4  # times the bandwidth: the default of `reconstruct`
_MEASURING_CONTEXT = 330  # Nyquist periods to each side: the default of `reconstruct`
_EDGE_PERIODS = 8  # Nyquist periods from the last event, within which later events change values
_MAX_DENSE_EVENTS = 1300  # on the screen, for a dense method, which adds a few on each side
_NO_STEP = 1e-12  # a relaxation that leaves the first estimate as it is
_FOUND_SMOOTH = "The signal shows no band edge, so the smooth model is used."

Channels = tuple[int, ...] | None  # the board's numbers of the decoded channels; None for all


class SceneIterate(NamedTuple):
    """One iterate of the shown sources, and its relative residual."""

    waveform: Waveform
    residual: float


def context_seconds(profile: Profile | None, view: View, measuring: bool = False) -> float:
    """Return the seconds of events that a reconstruction needs beyond each of its ends."""
    bandwidth, period = view.bandwidth_for(profile), view.period_for(profile)
    if not (profile and bandwidth and period):
        return 0.0
    spline_periods = SPLINE_MARGIN / _SCREEN_OVERSAMPLING * 2
    periods = _MEASURING_CONTEXT if measuring else SHORT_CONTEXT_PERIODS + spline_periods
    corners = [encoder.input_corner for encoder in profile.channels if encoder.input_corner]
    if not corners:
        return periods * period
    # Undoing a capacitor with a very low corner would take more events than a picture has time for.
    max_coupling_seconds = MAX_PERIODS / (8 * bandwidth)
    return periods * period + min(coupling.reach(min(corners), bandwidth), max_coupling_seconds)


def max_scene_duration(profile: Profile, view: View) -> float:
    """Return the most seconds that are reconstructed for one picture of this view."""
    channels = None if profile.mixing else tuple(view.shown_channels(len(profile.channels)))
    bandwidth = view.bandwidth_for(profile)
    if not bandwidth:
        return math.inf
    return _max_duration(profile_of_channels(profile, channels), bandwidth)


def profile_of_channels(profile: Profile, channels: Channels) -> Profile:
    """Return the profile of some channels. They keep their names, which messages use."""
    if channels is None:
        return profile
    return replace(profile.of_channels(channels), names=tuple(map(profile.name_of, channels)))


class SceneDecoding:
    """The decoded span. Making one raises `InputError` if the span cannot be decoded.

    Each waveform is in board time, and has a column for each of the ``shown`` sources.

    Args:
        dataset: It must have a profile, for which the view gives a bandwidth.
        events: Those of all channels, over the span and its context.
        channels: The channels to decode.
        decoded_profile: The profile of those channels.
        shown: The numbers of the sources that are shown.

    Attributes:
        limit: The limit of POCS.
        diagnosis: What the reconstruction reports about it.
        notice: The first of its warnings; empty if there is nothing to say.
        final_until: Values after this time are provisional, since later events will change them.
    """

    def __init__(
        self,
        dataset: Dataset,
        view: View,
        span: Span,
        events: Events,
        channels: Channels,
        decoded_profile: Profile,
        shown: list[int],
        measuring: bool,
    ) -> None:
        profile = dataset.profile
        bandwidth, period = view.bandwidth_for(profile), view.period_for(profile)
        assert profile and bandwidth and period
        start, stop = span
        self._view = view
        self._span = span
        self._channels = channels
        self._shown = shown
        self._clock_scale = float(profile.clock_scale)
        self._profile = decoded_profile
        if stop - start > _max_duration(self._profile, bandwidth):
            or_fewer = ", or show fewer channels" if channels and len(channels) > 1 else ""
            raise InputError(f"The time base is too long to reconstruct. Zoom in{or_fewer}.")
        self._events = events_of_channels(events, channels) if channels else events
        if len(self._events) < 2:
            raise InputError("There are no events here to reconstruct from.")

        rate = (_MEASURING_OVERSAMPLING if measuring else _SCREEN_OVERSAMPLING) * bandwidth
        margin = 0.0 if measuring else SPLINE_MARGIN / rate
        # `reconstruct` takes and gives true seconds, where a scene has board time.
        true_span = (start * self._clock_scale - margin, stop * self._clock_scale + margin)
        model_options = view.options_for(self._profile)
        self._options: dict[str, Any] = dict(
            model_options, span=true_span, rate=rate, short_delay=not measuring, quiet=True
        )
        self._reconstruction = reconstruct(self._events, self._profile, **self._options)
        self.diagnosis = self._reconstruction.diagnosis
        self.notice = next(iter(self.diagnosis.warnings), "")
        if not self.notice and self.diagnosis.model == SMOOTH and view.model != SMOOTH:
            self.notice = _FOUND_SMOOTH

        first_event, last_event = self._events.times[[0, -1]]
        self.limit = self._limit_valid_between(first_event, last_event)

        # Values near an end of the events are special. A board's newest ones are provisional, and
        # a file's are taken from the reconstruction of the whole file, as are those near a gap.
        edge = _EDGE_PERIODS * period
        self.final_until = stop
        if not dataset.complete:
            _, newest = dataset.store.extent
            self.final_until = min(stop, newest - edge)
        elif events.gaps or start < first_event + edge or stop > last_event - edge:
            whole = _reconstruct_whole_file(
                dataset.store, profile, channels, bandwidth, rate, **model_options
            )
            if whole:
                self._take_values_from(self._shown_sources_of(whole))

    @cached_property
    def sigma(self) -> Waveform | None:
        """The limit's error bars. They cost about ten reconstructions."""
        if not self.limit or self._reconstruction.sigma is None:
            return None
        sigma = self._shown_sources_of(Waveform(self.limit.time, self._reconstruction.sigma))
        return Waveform(self.limit.time, sigma.value, self.limit.valid_by_signal)

    def raw_limit(self) -> Waveform | None:
        """Decode again without the profile's corrections. Return None if that fails."""
        with suppress(InputError):
            decoded = reconstruct(self._events, raw_profile(self._profile), **self._options)
            raw = self._shown_sources_of(decoded)
            indices = np.searchsorted(raw.time, self._reconstruction.time).clip(0, len(raw) - 1)
            # The raw profile is not meant to fit, so the corrected limit decides what is valid.
            return Waveform(self.limit.time, raw.value[indices], self.limit.valid_by_signal)
        return None

    def marks(self) -> list[Mark]:
        """Return the glitches and overloads that were found, in the context too."""
        return [
            replace(
                Mark.of_glitch(glitch, self._clock_scale),
                channel=self._board_channel(glitch.channel),
            )
            for glitch in self.diagnosis.glitches
        ]

    def residuals(self) -> dict[int, Waveform]:
        """Return each decoded channel's residual in volts, by the board's number of the channel."""
        return {
            self._board_channel(channel): self._in_board_time(residual)
            for channel, residual in self._reconstruction.residuals.items()
        }

    def iterates(self, count: int, every: bool, relaxation: float | None) -> list[SceneIterate]:
        """Run the view's method. `Scene.iterates` describes the arguments."""
        method, limit = self._view.method, self.limit
        if not (method and limit and self.diagnosis.model == BANDLIMITED):
            return []
        if count == 0:  # the first estimate is what one step of no length leaves
            method, count, relaxation = "pocs", 1, _NO_STEP
        elif method == "cg":
            relaxation = None
        else:
            relaxation = relaxation or self._view.relaxation
        if method != "pocs":
            self._require_few_events(method)
        return [
            SceneIterate(
                Waveform(limit.time, self._shown_sources_of(step).value, limit.valid_by_signal),
                step.diagnosis.residual,
            )
            for step in self._reconstruction.iterates(method, count, relaxation, every=every)
        ]

    def _limit_valid_between(self, first_event: float, last_event: float) -> Waveform:
        """Return the limit. Beyond the events it only continues itself, and is not valid."""
        limit = self._in_board_time(self._shown_sources_of(self._reconstruction))
        valid = limit.valid_by_signal.copy()
        valid[(limit.time < first_event) | (limit.time > last_event)] = False
        return Waveform(limit.time, limit.value, valid)

    def _take_values_from(self, whole: Waveform) -> None:
        """Replace the limit's values with those of the whole file's reconstruction.

        The few values beside a gap or an end dominate any figure there, and they vary with the
        span that was decoded. Those of the whole file are the ones that a script gets.
        """
        true_time = self._reconstruction.time
        value, valid = self.limit.value.copy(), self.limit.valid_by_signal.copy()
        part = whole.between(true_time[0], np.nextafter(true_time[-1], math.inf))
        indices = np.searchsorted(true_time, part.time)
        value[indices] = part.value
        valid[indices] = part.valid_by_signal
        self.limit = Waveform(self.limit.time, value, valid)

    def _board_channel(self, decoded_channel: int) -> int:
        return self._channels[decoded_channel] if self._channels else decoded_channel

    def _shown_sources_of(self, decoded: Waveform) -> Waveform:
        return decoded if self._channels else select_columns(decoded, self._shown)

    def _in_board_time(self, signal: Waveform) -> Waveform:
        return Waveform(signal.time / self._clock_scale, signal.value, signal.valid_by_signal)

    def _require_few_events(self, method: str) -> None:
        count = len(events_between(self._events, *self._span))
        if count > _MAX_DENSE_EVENTS:
            raise InputError(
                f"The method {method} takes up to {_MAX_DENSE_EVENTS:,} events here, and "
                f"there are {count:,}. Zoom in, or use POCS."
            )


@lru_cache(maxsize=2)  # one at the screen's rate, and one at the rate for measuring
def _reconstruct_whole_file(
    store: EventStore,
    profile: Profile,
    channels: Channels,
    max_frequency: float,
    rate: float,
    **model_options: Any,
) -> Waveform | None:
    """Reconstruct a short file as a script does. Return None for a long one, or on a failure."""
    first, last = store.extent
    decoded_profile = profile_of_channels(profile, channels)
    if last - first > _max_duration(decoded_profile, max_frequency):
        return None
    with suppress(InputError):
        events = store.between(first, np.nextafter(last, math.inf), profile).events
        if channels:
            events = events_of_channels(events, channels)
        whole = reconstruct(events, decoded_profile, rate=rate, quiet=True, **model_options)
        return Waveform(whole.time, whole.value, whole.valid_by_signal)
    return None


def _max_duration(profile: Profile, bandwidth: float) -> float:
    source_count = profile.mixing_matrix.shape[1]
    return float(MAX_PERIODS / source_count / (2 * bandwidth))
