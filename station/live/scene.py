"""One span of a dataset: its events, its input, its reconstruction, and the errors between them.

A scene never fails for lack of data. Whatever cannot be known is None, and `Scene.notice` says why.
"""

import math
from functools import cached_property

import numpy as np

from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.model.raw import corrections
from firmware_interface.support.errors import InputError
from station.live.advice import for_the_window
from station.live.dataset import Dataset
from station.live.marks import Mark
from station.live.scene_decoding import (
    Channels,
    SceneDecoding,
    SceneIterate,
    context_seconds,
    profile_of_channels,
)
from station.live.slicing import select_columns, waveform_around
from station.live.stores import Excerpt
from station.live.view import View
from station.metrics.known_answer import mostly_white
from station.reconstruction import Diagnosis
from station.reconstruction.task import BAND_PASS, BANDLIMITED, SMOOTH

FITTED = "generator, phase fitted"  # the `input_origin` of an input that was not recorded

# An error is tested for whiteness only at this many times the bandwidth or more. At such a rate,
# nothing within the band passes for white noise.
_MIN_WHITE_TEST_RATE = 7
_MARGIN_WITHOUT_PROFILE = 10  # the span is this many times as long as what is read to each side
_NO_PROFILE = "There is no profile, so nothing is reconstructed."
_NO_BANDWIDTH = {
    BANDLIMITED: "The profile has no bandwidth, and none has been found yet. Give one under View.",
    BAND_PASS: "Give the band's lowest frequency and a higher one under View.",
    SMOOTH: "The rate of the events has not been found yet.",
}


class Scene:
    """A dataset from ``start`` to ``stop``, in board time. Making one reads and decodes that span.

    Each waveform has a column for each source that is shown, the chosen one first. With
    ``measuring``, the span is decoded as a script would decode it: see `scene_decoding`.

    Attributes:
        bandwidth: The highest frequency that is reconstructed; None if there is none.
        clock_scale: True seconds in one second of board time.
        channels: How many channels the board has.
        sources: How many input signals it has.
        shown: The numbers of the sources that are shown.
        events: Those of all channels. They reach a little beyond both ends, as the waveforms do.
        gaps: The spans in which events were lost.
        limit: The limit of POCS; None if nothing could be decoded.
        diagnosis: What the reconstruction reports about the limit.
        final_until: Values after this time are provisional, and count in no figure.
        notice: Why there is no limit, or what is wrong with it.
    """

    def __init__(
        self, dataset: Dataset, view: View, start: float, stop: float, measuring: bool = False
    ) -> None:
        self.dataset = dataset
        self.view = view
        self.start = start
        self.stop = stop
        self.profile = dataset.profile
        self.bandwidth = view.bandwidth_for(self.profile)
        self.clock_scale = float(self.profile.clock_scale) if self.profile else 1.0
        self.channels = max(dataset.channels, len(self.profile.channels) if self.profile else 0)
        self.notice = ""

        excerpt = self._read(measuring)
        self.events = excerpt.events
        self.gaps = excerpt.gaps
        self._reference = excerpt.reference
        self.sources = self._count_sources()
        self.shown = view.shown_sources(self.sources, self.channels)

        self.limit: Waveform | None = None
        self.diagnosis: Diagnosis | None = None
        self.final_until = stop
        self._decoding: SceneDecoding | None = None
        if not self.notice:
            try:
                self._decode(measuring)
            except InputError as error:
                self.notice = str(error)
        self.notice = for_the_window(self.notice)

    @property
    def shown_channels(self) -> list[int]:
        """The numbers of the channels that are shown, the chosen one first."""
        return self.view.shown_channels(self.channels)

    def source_name(self, number: int) -> str:
        """Return what a source is called on the screen."""
        if self.profile and self.profile.mixing:
            return f"Source {number}"
        if self.sources == 1:
            return "Signal"
        return f"Channel {self.profile.name_of(number) if self.profile else number}"

    @cached_property
    def marks(self) -> list[Mark]:
        """The glitches and overloads that reach into the span, up to `final_until`."""
        marks = self._decoding.marks() if self._decoding else []
        return [
            mark for mark in marks if mark.stop >= self.start and mark.start <= self.final_until
        ]

    @property
    def sigma(self) -> Waveform | None:
        """The limit's error bars. The first use costs about ten reconstructions."""
        return self._decoding.sigma if self._decoding else None

    @cached_property
    def corrected_for(self) -> str:
        """What the profile undoes in the limit beyond its threshold, bias and leak, in words."""
        return ", ".join(corrections(self._decoded_profile)) if self.profile else ""

    @cached_property
    def raw_limit(self) -> Waveform | None:
        """The limit without those corrections, which shows the chip as it is. None with none."""
        if not (self.corrected_for and self.limit and self._decoding):
            return None
        return self._decoding.raw_limit()

    @cached_property
    def recorded_input(self) -> Waveform | None:
        """The reference channel or the file's trace, with its stated delay taken off."""
        reference = self._reference
        if not (reference and reference.time[0] <= self.stop and self.start <= reference.time[-1]):
            return None
        column_count = reference.columns.shape[1]
        if column_count not in (self.sources, 1):
            return None
        # An oscilloscope's trace can have thousands of points a Nyquist period, so it is thinned.
        point_count = len(reference.between(self.start, self.stop))
        step = max(point_count // len(self.limit), 1) if self.limit else 1
        nearby = waveform_around(reference, self.start, self.stop, step)
        # A single signal is taken to reach every source.
        nearby = select_columns(nearby, self.shown if column_count > 1 else [0] * len(self.shown))
        delay = self.dataset.reference.delay if self.dataset.reference else 0.0
        return Waveform(nearby.time - delay, nearby.value, nearby.valid_by_signal)

    @cached_property
    def input(self) -> Waveform | None:
        """What went into the board: the recorded input, or else the generator's signal."""
        if self.recorded_input:
            return self.recorded_input
        stimulus = self.dataset.stimulus
        if self.limit and stimulus and self.start >= stimulus.since:
            return stimulus.fitted_to(self.limit, self.clock_scale)
        return None

    @property
    def input_origin(self) -> str | None:
        """Where `input` comes from, in words."""
        if self.input is None:
            return None
        return self.dataset.input_name if self.recorded_input else FITTED

    def iterates(
        self, count: int, every: bool = False, relaxation: float | None = None
    ) -> list[SceneIterate]:
        """Return iterate ``count`` of the view's method, or with ``every`` those from 1 up to it.

        The list is empty if there is no limit, or if the view has no method or its model no
        iterates. ``relaxation`` replaces the view's. Raises `InputError` if a method other than
        POCS is given too many events.
        """
        return self._decoding.iterates(count, every, relaxation) if self._decoding else []

    def residuals(self) -> dict[int, Waveform]:
        """Return the volts that the limit leaves unexplained, for each channel that was decoded."""
        return self._decoding.residuals() if self._decoding else {}

    def errors(self, estimates: list[Waveform]) -> list[Floats]:
        """Return each estimate minus the input, at the input's times; NaN where it is not valid.

        The estimates must be at the limit's times. The list is empty if no input is known.
        """
        known, limit = self.input, self.limit
        if not (known and limit):
            return []
        values = np.hstack([estimate.columns for estimate in estimates])
        if known.time is not limit.time:
            values = Waveform(limit.time, values).at(known.time).reshape(len(known), -1)
        # Interpolated flags are 1 only between two points of the limit that are both valid.
        flags_by_source = limit.valid_by_signal.reshape(limit.columns.shape).T
        valid = np.transpose(
            [np.interp(known.time, limit.time, flags) == 1 for flags in flags_by_source]
        )
        target = np.where(valid & known.valid[:, None], known.columns, np.nan)
        return [estimate - target for estimate in np.hsplit(values, len(estimates))]

    def snr(self, error: Floats, column: int = 0) -> float | None:
        """Return the SNR in dB that one of `errors` gives, from `start` to `final_until`.

        DC does not count as signal. The result is None if there is no signal or no error.
        """
        if self.input is None:
            return None
        inside = slice(*np.searchsorted(self.input.time, [self.start, self.final_until]))
        is_valid = np.isfinite(error[inside, column])
        signal = self.input.columns[inside, column][is_valid]
        signal_energy = len(signal) * np.var(signal) if len(signal) and np.ptp(signal) else 0.0
        error_energy = np.sum(error[inside, column][is_valid] ** 2)
        if not (signal_energy and error_energy):
            return None
        return 10 * math.log10(signal_energy / error_energy)

    def is_limited_by_reference(self, error: Floats) -> bool:
        """Tell whether the recorded input's own noise makes up most of the first source's error.

        That is so if the error is mostly white, which a bandlimited reconstruction cannot cause,
        or if the noise that the board states accounts for over half of the error's power.
        """
        if not (self.recorded_input and self.bandwidth):
            return False
        inside = slice(*np.searchsorted(self.recorded_input.time, [self.start, self.stop]))
        error = error[inside, :1]
        min_points = _MIN_WHITE_TEST_RATE * self.bandwidth * (self.stop - self.start)
        if len(error) > min_points and mostly_white(error):
            return True
        error, stated = error[np.isfinite(error)], self.dataset.reference
        return bool(stated and np.sum(error**2) < 2 * error.size * stated.noise**2)

    @property
    def _decoded_channels(self) -> Channels:
        """The shown channels, if they can be decoded without the others."""
        profile = self.profile
        if profile and not profile.mixing and len(profile.channels) == self.channels > 1:
            return tuple(self.shown)
        return None

    @cached_property
    def _decoded_profile(self) -> Profile:
        assert self.profile is not None
        return profile_of_channels(self.profile, self._decoded_channels)

    def _read(self, measuring: bool) -> Excerpt:
        """Read the span and its context. On a failure, set the notice and return no events."""
        margin = context_seconds(self.profile, self.view, measuring) / self.clock_scale
        if not margin:
            margin = (self.stop - self.start) / _MARGIN_WITHOUT_PROFILE
        try:
            return self.dataset.store.between(self.start - margin, self.stop + margin, self.profile)
        except InputError as error:
            self.notice = str(error)
            return Excerpt(Events.from_times([]))

    def _count_sources(self) -> int:
        if self.profile:
            return len(self.profile.mixing[0] if self.profile.mixing else self.profile.channels)
        reference_columns = self._reference.columns.shape[1] if self._reference else 1
        return reference_columns if reference_columns > 1 else self.channels

    def _decode(self, measuring: bool) -> None:
        """Set the limit and what goes with it, or raise `InputError` with the reason."""
        if not self.profile:
            raise InputError(_NO_PROFILE)
        if not (self.bandwidth and self.view.period_for(self.profile)):
            raise InputError(_NO_BANDWIDTH[self.view.model])
        channels, profile = self._decoded_channels, self._decoded_profile
        if len(profile.failures) == len(profile.channels):
            record = profile.of_channel(0).calibration
            name, reason = self.source_name(self.shown[0]), record.get("reason", "Calibrate it.")
            raise InputError(f"{name} has no values: it is {record['failed']}. {reason}")
        span = (self.start, self.stop)
        self._decoding = SceneDecoding(
            self.dataset, self.view, span, self.events, channels, profile, self.shown, measuring
        )
        self.limit = self._decoding.limit
        self.diagnosis = self._decoding.diagnosis
        self.final_until = self._decoding.final_until
        self.notice = self._decoding.notice
