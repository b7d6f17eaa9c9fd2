"""All that can be said about one stretch of a board's time: events, input and reconstruction."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from firmware_interface.model import Events, Floats, Profile, Waveform
from firmware_interface.model.raw import corrections, raw_profile
from firmware_interface.protocol import Reference
from firmware_interface.support.errors import InputError
from station.live.advice import for_the_window
from station.live.marks import Mark
from station.live.stimulus import GeneratorSetting
from station.live.stores import (
    SPLINE_MARGIN,
    EventStore,
    Excerpt,
    around,
    events_between,
    events_of_channels,
)
from station.live.view import View
from station.metrics.known_answer import mostly_white
from station.reconstruction import CONTEXT, Diagnosis, Reconstruction, coupling, reconstruct
from station.reconstruction.task import BAND_PASS, BANDLIMITED, SMOOTH

REFERENCE = "reference channel"
FITTED = "generator, phase fitted"

MAX_PERIODS = 100_000  # Nyquist periods, times sources, that are reconstructed for one picture
_OVERSAMPLING = 12  # times the bandwidth, so that a spline between the samples adds no error
_USUAL_OVERSAMPLING, _FULL_CONTEXT = 4, 330  # as `reconstruct` has them by default
_SMOOTH = 7  # times the bandwidth: at this rate nothing within the band passes for white noise
_PROVISIONAL = 8  # Nyquist periods before a board's newest event, which later ones still change
_DENSE_EVENTS = 1300  # on the screen, to which the dense solvers add a little on each side
_NO_STEP = 1e-12  # a relaxation that leaves the first estimate as it is
_NO_PROFILE = "There is no profile, so nothing is reconstructed."
_LACKING = {
    BANDLIMITED: "The profile has no bandwidth, and none has been found yet. Give one under View.",
    BAND_PASS: "Give the band's lowest frequency and a higher one under View.",
    SMOOTH: "The rate of the events has not been found yet.",
}
_FOUND_SMOOTH = "The signal shows no band edge, so the smooth model is used."


@dataclass(frozen=True)
class Dataset:
    """Events, and what is known of how they came about."""

    store: EventStore
    profile: Profile | None
    stimulus: GeneratorSetting | None = None
    name: str = ""
    address: str = ""
    input_name: str | None = REFERENCE
    simulated: bool = False
    reference: Reference | None = None  # what the board states of that channel
    complete: bool = True  # no events will follow the store's last
    channels: int = 1  # of the board, silent ones too


def context_of(profile: Profile | None, view: View, measuring: bool = False) -> float:
    """The seconds of events that a reconstruction needs beyond each of its ends."""
    bandwidth, period = view.bandwidth_for(profile), view.period_for(profile)
    periods = _FULL_CONTEXT if measuring else CONTEXT + SPLINE_MARGIN / _OVERSAMPLING * 2
    if not (bandwidth and period):
        return 0.0
    corners = (
        [each.input_corner for each in profile.channels if each.input_corner] if profile else []
    )
    # Undoing a capacitor with a very low corner would take more events than a picture has time for.
    coupled = (
        min(coupling.reach(min(corners), bandwidth), MAX_PERIODS / (8 * bandwidth))
        if corners
        else 0.0
    )
    return periods * period + coupled


class Scene:
    """A dataset from ``start`` to ``stop``. All times are the board's seconds.

    A scene for ``measuring`` has the very samples that a script's `reconstruct` gives. One for the
    screen has more of them, and looks less far to each side.

    Each waveform has a column for each source that is shown, the chosen one first. Unless the
    profile mixes them, only those channels are decoded, so a chip costs no more than one of them.

    Attributes:
        channels: How many the board has, and ``sources`` how many signals it has.
        shown: The numbers of the sources that the view asks for.
        final: What follows is provisional, and counts in no figure.
        events: Of all channels. They reach a little beyond both ends, as the waveforms do.
        gaps: Where events were lost.
        limit: The limit of POCS; None if there can be none.
        notice: Why there is no limit, or what is wrong with it.
    """

    def __init__(
        self, dataset: Dataset, view: View, start: float, stop: float, measuring: bool = False
    ) -> None:
        self.dataset, self.view, self.start, self.stop = dataset, view, start, stop
        self.profile, self._stimulus = dataset.profile, dataset.stimulus
        self.bandwidth = view.bandwidth_for(self.profile)
        self.scale = float(self.profile.clock_scale) if self.profile else 1.0
        self.limit: Waveform | None = None
        self.diagnosis: Diagnosis | None = None
        self.notice, self.final = "", stop
        self._solved: Reconstruction | None = None
        self._decoded_events = Events.from_times([])
        self._options: dict[str, Any] = {}  # of `reconstruct`
        described = len(self.profile.channels) if self.profile else 0
        self.channels = max(dataset.channels, described)
        excerpt = Excerpt(Events.from_times([]))
        reach = context_of(self.profile, view, measuring) / self.scale or (stop - start) / 10
        try:
            excerpt = dataset.store.between(start - reach, stop + reach, self.profile)
        except InputError as error:
            self.notice = str(error)
        self.events, self.gaps, self._reference = excerpt.events, excerpt.gaps, excerpt.reference
        self.sources = self._count_sources()
        self.shown = view.shown_sources(self.sources, self.channels)
        is_separable = self.profile and not self.profile.mixing and described == self.channels > 1
        self._decoded_channels = tuple(self.shown) if is_separable else None
        try:
            if not self.notice:
                self._reconstruct(measuring)
        except InputError as error:
            self.notice = str(error)
        self.notice = for_the_window(self.notice)

    def source_name(self, number: int) -> str:
        """Return what a source is called on the screen."""
        if self.profile and self.profile.mixing:
            return f"Source {number}"
        if self.sources == 1:
            return "Signal"
        return f"Channel {self.profile.name_of(number) if self.profile else number}"

    @cached_property
    def marks(self) -> list[Mark]:
        """The glitches and overloads that reach into it."""
        glitches = self.diagnosis.glitches if self.diagnosis else ()
        marks = (
            replace(Mark.of_glitch(glitch, self.scale), channel=self._on_the_board(glitch.channel))
            for glitch in glitches
        )
        return [mark for mark in marks if mark.stop >= self.start and mark.start <= self.final]

    @cached_property
    def sigma(self) -> Waveform | None:
        """The limit's error bars. They cost about ten reconstructions."""
        if not (self.limit and self._solved and self._solved.sigma is not None):
            return None
        sigma = self._shown_of(Waveform(self.limit.time, self._solved.sigma))
        return Waveform(self.limit.time, sigma.value, self.limit.valid_by_signal)

    @cached_property
    def corrected_for(self) -> str:
        """What the profile undoes in the limit, beyond its threshold, bias and leak."""
        return ", ".join(corrections(self._decoded_profile)) if self.profile else ""

    @cached_property
    def raw_limit(self) -> Waveform | None:
        """The limit without those corrections, which is the chip as it is; None with none."""
        if not (self.corrected_for and self.profile and self.limit and self._solved):
            return None
        with suppress(InputError):
            profile = raw_profile(self._decoded_profile)
            raw = self._shown_of(reconstruct(self._decoded_events, profile, **self._options))
            # The raw profile does not fit, which is the point. So the limit says what is valid.
            places = np.searchsorted(raw.time, self._solved.time).clip(0, len(raw) - 1)
            values = raw.value[places]
            return Waveform(self.limit.time, values, self.limit.valid_by_signal)
        return None

    @cached_property
    def recorded_input(self) -> Waveform | None:
        """The reference channel, or the file's trace."""
        reference = self._reference
        if not (reference and _meets(reference, self)):
            return None
        columns = reference.columns.shape[1]
        if columns == self.sources or columns == 1:  # one signal is taken to reach every source
            # An oscilloscope's trace can have thousands of samples a Nyquist period.
            count = len(reference.between(self.start, self.stop))
            step = max(count // len(self.limit), 1) if self.limit else 1
            near = around(reference, self.start, self.stop, step)
            near = _columns_of(near, self.shown if columns > 1 else [0] * len(self.shown))
            delay = self.dataset.reference.delay if self.dataset.reference else 0.0
            return Waveform(near.time - delay, near.value, near.valid_by_signal)
        return None

    @cached_property
    def input(self) -> Waveform | None:
        """What went into the board, if that is known: a column for each source."""
        if self.recorded_input:
            return self.recorded_input
        if self.limit and self._stimulus and self.start >= self._stimulus.since:
            return self._stimulus.fitted_to(self.limit, self.scale)
        return None

    @property
    def input_origin(self) -> str | None:
        """Where `input` comes from, in words."""
        if self.input is None:
            return None
        return (
            FITTED if self.limit and self.input.time is self.limit.time else self.dataset.input_name
        )

    def iterates(
        self, count: int, every: bool = False, relaxation: float | None = None
    ) -> list[tuple[Waveform, float]]:
        """Return iterate ``count`` of the view's method, or each from the first up to it.

        Each comes with its relative residual. ``relaxation`` takes the place of the view's.
        """
        method, limit = self.view.method, self.limit
        if not (method and limit and self._solved and self._solved.diagnosis.model == BANDLIMITED):
            return []
        relaxation = None if method == "cg" else relaxation or self.view.relaxation
        if count == 0:
            method, count, relaxation = "pocs", 1, _NO_STEP
        if method != "pocs":
            self._require_few_events(method)
        return [
            (
                Waveform(limit.time, self._shown_of(step).value, limit.valid_by_signal),
                step.diagnosis.residual,
            )
            for step in self._solved.iterates(method, count, relaxation, every=every)
        ]

    def errors(self, estimates: list[Waveform]) -> list[Floats]:
        """Each estimate less the input, at the input's own samples; NaN where it is not valid."""
        known, limit = self.input, self.limit
        if not (known and limit):
            return []
        values = np.hstack([estimate.columns for estimate in estimates])
        if known.time is not limit.time:
            values = Waveform(limit.time, values).at(known.time).reshape(len(known), -1)
        own = limit.valid_by_signal.reshape(limit.columns.shape).T
        valid = np.transpose([np.interp(known.time, limit.time, each) == 1 for each in own])
        target = np.where(valid & known.valid[:, None], known.columns, np.nan)
        return [estimate - target for estimate in np.hsplit(values, len(estimates))]

    def snr(self, error: Floats, column: int = 0) -> float | None:
        """In dB from `start` to `final`, counting no DC as signal; None if there is no signal."""
        if self.input is None:
            return None
        inside = slice(*np.searchsorted(self.input.time, [self.start, self.final]))
        truth, wrong = self.input.columns[inside, column], error[inside, column]
        truth, wrong = truth[np.isfinite(wrong)], wrong[np.isfinite(wrong)]
        power = len(truth) * np.var(truth) if len(truth) and np.ptp(truth) else 0.0
        noise = np.sum(wrong**2)
        return 10 * math.log10(power / noise) if power and noise else None

    def is_limited_by_reference(self, error: Floats) -> bool:
        """Whether the recorded input's noise, stated or seen, is half the first error's power."""
        if not (self.recorded_input and self.bandwidth):
            return False
        time, stated = self.recorded_input.time, self.dataset.reference
        wrong = error[slice(*np.searchsorted(time, [self.start, self.stop])), :1]
        if len(wrong) > _SMOOTH * self.bandwidth * (self.stop - self.start) and mostly_white(wrong):
            return True
        wrong = wrong[np.isfinite(wrong)]
        return bool(stated and np.sum(wrong**2) < 2 * wrong.size * stated.noise**2)

    def residuals(self) -> dict[int, Waveform]:
        """For each channel, the volts that the limit leaves unexplained."""
        found = self._solved.residuals if self._solved else {}
        return {
            self._on_the_board(number): self._on_the_boards_clock(residual)
            for number, residual in found.items()
        }

    def _count_sources(self) -> int:
        if self.profile:
            return len(self.profile.mixing[0] if self.profile.mixing else self.profile.channels)
        columns = self._reference.columns.shape[1] if self._reference else 1
        return columns if columns > 1 else self.channels

    @cached_property
    def _decoded_profile(self) -> Profile:
        assert self.profile is not None
        return _part_of(self.profile, self._decoded_channels)

    def _on_the_board(self, decoded: int) -> int:
        """Return the board's number of a channel that was decoded."""
        return self._decoded_channels[decoded] if self._decoded_channels else decoded

    def _shown_of(self, decoded: Waveform) -> Waveform:
        return decoded if self._decoded_channels else _columns_of(decoded, self.shown)

    def _reconstruct(self, measuring: bool) -> None:
        bandwidth, period = self.bandwidth, self.view.period_for(self.profile)
        if not (self.profile and bandwidth and period):
            raise InputError(_LACKING[self.view.model] if self.profile else _NO_PROFILE)
        profile, channels = self._decoded_profile, self._decoded_channels
        if len(profile.failures) == len(profile.channels):
            record = profile.of_channel(0).calibration
            name, reason = self.source_name(self.shown[0]), record.get("reason", "Calibrate it.")
            raise InputError(f"{name} has no values: it is {record['failed']}. {reason}")
        if self.stop - self.start > _longest(profile, bandwidth):
            fewer = ", or show fewer channels" * (len(channels or ()) > 1)
            raise InputError(f"The time base is too long to reconstruct. Zoom in{fewer}.")
        events = events_of_channels(self.events, channels) if channels else self.events
        if len(events) < 2:
            raise InputError("There are no events here to reconstruct from.")
        rate = (_USUAL_OVERSAMPLING if measuring else _OVERSAMPLING) * bandwidth
        margin = 0.0 if measuring else SPLINE_MARGIN / rate
        span = (self.start * self.scale - margin, self.stop * self.scale + margin)
        model = self.view.options_for(profile)
        self._options = dict(model, span=span, rate=rate, short_delay=not measuring, quiet=True)
        self._decoded_events, self._solved = events, reconstruct(events, profile, **self._options)
        self.diagnosis = self._solved.diagnosis
        self.notice = next(iter(self.diagnosis.warnings), "")
        if self.diagnosis.model == SMOOTH != self.view.model:
            self.notice = self.notice or _FOUND_SMOOTH
        # A span may reach beyond the record, where the values only continue the last ones.
        limit = self._on_the_boards_clock(self._shown_of(self._solved))
        first, last = events.times[[0, -1]]
        valid = limit.valid_by_signal.copy()
        valid[(limit.time < first) | (limit.time > last)] = False
        self.limit = Waveform(limit.time, limit.value, valid)
        edge = _PROVISIONAL * period
        broken = self.events.gaps or self.start < first + edge or self.stop > last - edge
        if broken and self.dataset.complete:
            whole = _whole(self.dataset.store, self.profile, channels, bandwidth, rate, **model)
            self._take_from_the_whole(whole and self._shown_of(whole))
        if not self.dataset.complete:
            newest = self.dataset.store.extent[1]
            self.final = min(self.stop, newest - edge)

    def _take_from_the_whole(self, whole: Waveform | None) -> None:
        """The few samples at a gap or an end rule any figure there, and vary with the span."""
        assert self.limit is not None and self._solved is not None
        if whole:
            time, value = self._solved.time, self.limit.value.copy()
            valid = self.limit.valid_by_signal.copy()
            part = whole.between(time[0], np.nextafter(time[-1], math.inf))
            places = np.searchsorted(time, part.time)
            value[places], valid[places] = part.value, part.valid_by_signal
            self.limit = Waveform(self.limit.time, value, valid)

    def _on_the_boards_clock(self, signal: Waveform) -> Waveform:
        return Waveform(signal.time / self.scale, signal.value, signal.valid_by_signal)

    def _require_few_events(self, method: str) -> None:
        count = len(events_between(self._decoded_events, self.start, self.stop))
        if count > _DENSE_EVENTS:
            raise InputError(
                f"The method {method} takes up to {_DENSE_EVENTS:,} events here, and "
                f"there are {count:,}. Zoom in, or use POCS."
            )


@lru_cache(maxsize=2)
def _whole(
    store: EventStore,
    profile: Profile,
    channels: tuple[int, ...] | None,
    highest: float,
    rate: float,
    **model: Any,
) -> Waveform | None:
    """A short file as a script reconstructs it; None for a long one."""
    (first, last), part = store.extent, _part_of(profile, channels)
    if last - first > _longest(part, highest):
        return None
    with suppress(InputError):
        events = store.between(first, np.nextafter(last, math.inf), profile).events
        events = events_of_channels(events, channels) if channels else events
        found = reconstruct(events, part, rate=rate, quiet=True, **model)
        return Waveform(found.time, found.value, found.valid_by_signal)
    return None


def longest_scene(profile: Profile, view: View) -> float:
    """Return the most seconds that are reconstructed for one picture of this view."""
    shown = None if profile.mixing else tuple(view.shown_channels(len(profile.channels)))
    bandwidth = view.bandwidth_for(profile)
    return _longest(_part_of(profile, shown), bandwidth) if bandwidth else math.inf


def _longest(profile: Profile, bandwidth: float) -> float:
    return float(MAX_PERIODS / profile.mixing_matrix.shape[1] / (2 * bandwidth))


def _part_of(profile: Profile, channels: tuple[int, ...] | None) -> Profile:
    """Return the profile of some channels. They keep their names, which messages use."""
    if channels is None:
        return profile
    return replace(profile.of_channels(channels), names=tuple(map(profile.name_of, channels)))


def _columns_of(waveform: Waveform, columns: list[int]) -> Waveform:
    if columns == list(range(waveform.columns.shape[1])):
        return waveform
    valid = waveform.valid_by_signal.reshape(waveform.columns.shape)
    picked = columns if len(columns) > 1 else columns[0]
    return Waveform(waveform.time, waveform.columns[:, picked], valid[:, picked])


def _meets(waveform: Waveform, scene: Scene) -> bool:
    return bool(waveform.time[0] <= scene.stop and scene.start <= waveform.time[-1])
