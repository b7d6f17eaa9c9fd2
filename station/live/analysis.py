"""The slower measurements beside the screen: the spectrum, the intervals and the error bars.

A screen is usually too short for a good spectrum. So `analyse` measures a longer span that ends
with the screen, and runs less often than the picture.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.support.errors import InputError
from station import calibrate
from station.live.curves import NO_CURVE, Polyline, Span
from station.live.frame import ScreenFrame
from station.live.measurements import event_rate
from station.live.scene import Scene
from station.live.slicing import events_between, events_of_channels
from station.metrics import ToneFigures, measure_tone, spectrum

# The measured span is as long as the screen, within these Nyquist periods. More of them resolve
# finer lines, and take longer.
_MIN_PERIODS = 2048
_MAX_PERIODS = 16384
_SCREENS_WITHOUT_BANDWIDTH = 50  # that are measured where there is no Nyquist period
_MAX_SIGMA_PERIODS = 4096  # on a screen that gets error bars, which cost ten reconstructions
_MAX_HISTOGRAM_BINS = 60
_LOBE_POINTS = 24  # of a spectrum to each side of a line, which count as that line
_MIN_LOBE_SHARE = 0.7  # of the power, in the strongest line of a signal that may be one tone
_MIN_TONE_SINAD = 10.0  # dB; below it the signal is not one tone, unless the generator says so
_FLOOR_VOLTS = 1e-12  # added to each amplitude, so that its logarithm is finite


@dataclass(frozen=True, eq=False)
class Analysis:
    """Measurements of the first source shown, over a span that ends with the screen.

    Attributes:
        frame: The picture that it was made for.
        span: What was measured, in board time.
        kind: The encoder kind that the events look like, while there is no profile.
        rate: Events a second, of all channels.
        density: Samples a Nyquist period for each unknown signal.
        with_spectrum: Whether the spectrum was asked for.
        spectrum: The limit's, in dBV of peak amplitude against Hz.
        tone: The tone's figures; None unless the signal is one tone.
        corrected_for: What the profile undoes in the limit, and so in ``spectrum`` and ``tone``.
        raw_tone: The tone without those corrections; None if there are none.
        raw_snr: The SNR in dB without those corrections, on the screen of ``frame``.
        intervals: The outline of a histogram of the seconds between the chosen channel's events.
        sigma: The limit's error bars across the screen of ``frame``.
    """

    frame: ScreenFrame | None = None
    span: Span = (0.0, 0.0)
    kind: str | None = None
    rate: float | None = None
    density: float | None = None
    with_spectrum: bool = False
    spectrum: Polyline = NO_CURVE
    tone: ToneFigures | None = None
    corrected_for: str = ""
    raw_tone: ToneFigures | None = None
    raw_snr: float | None = None
    intervals: Polyline = NO_CURVE
    sigma: Polyline = NO_CURVE

    def applies_to(self, frame: ScreenFrame) -> bool:
        """Tell whether another frame has the same source, profile, model and time base."""
        if not (self.frame and self.frame.scene and frame.scene):
            return False
        analysed, other = self.frame.scene, frame.scene
        return (
            self.frame.duration == frame.duration
            and analysed.profile is other.profile
            and analysed.bandwidth == other.bandwidth
            and analysed.view.model == other.view.model
            and analysed.view.band == other.view.band
            and analysed.shown[0] == other.shown[0]
        )

    @cached_property
    def median_sigma(self) -> float:
        """The median of ``sigma``, which also serves for the frames that follow."""
        return float(np.median(self.sigma.y))


def analyse(frame: ScreenFrame, with_spectrum: bool = True) -> Analysis:
    """Measure up to the end of a picture. The spectrum and its tone cost more than all the rest."""
    screen = frame.scene
    if screen is None:
        return Analysis()
    start, stop = _measured_span(screen, frame.duration)
    if stop <= start:
        return Analysis()
    # Only the spectrum needs that long span decoded. Without a profile, a scene only reads it.
    dataset = screen.dataset if with_spectrum else replace(screen.dataset, profile=None)
    view = screen.view.chosen_only()
    scene = Scene(dataset, view, start, stop, measuring=True)
    events = events_between(scene.events, start, np.nextafter(stop, math.inf))
    chosen_events = events_of_channels(events, view.shown_channels(screen.channels))
    diagnosis = scene.diagnosis or screen.diagnosis
    analysis = Analysis(
        frame,
        (start, stop),
        kind=None if screen.profile else _guess_kind(chosen_events),
        rate=event_rate(events, screen.clock_scale) or None,
        density=diagnosis.density if diagnosis else None,
        with_spectrum=with_spectrum,
        intervals=_interval_histogram(chosen_events, screen.clock_scale),
        sigma=_sigma_curve(frame),
        raw_snr=_raw_snr(screen),
    )
    expects_tone = bool(dataset.stimulus and dataset.stimulus.amplitude)
    with suppress(InputError):  # too little is valid
        analysis = _add_spectrum(analysis, scene, expects_tone)
    return analysis


def tone_of(scene: Scene, start: float, stop: float, expected: bool) -> ToneFigures | None:
    """Measure the first source shown as a tone, if it is one or is ``expected`` to be."""
    assert scene.limit is not None
    with suppress(InputError):  # there are not two periods of any tone
        signal = _first_source(scene.limit, start, stop, scene.clock_scale)
        power = spectrum(signal).amplitude ** 2
        peak = int(power.argmax())
        lobe_power = power[max(peak - _LOBE_POINTS, 0) : peak + _LOBE_POINTS].sum()
        if not expected and lobe_power < _MIN_LOBE_SHARE * power.sum():
            return None  # it is no tone, which a fit would take long to find out
        tone = measure_tone(signal, bandwidth=scene.bandwidth)
        return tone if expected or tone.sinad_db >= _MIN_TONE_SINAD else None
    return None


def raw_tone_of(scene: Scene, start: float, stop: float, tone: ToneFigures) -> ToneFigures | None:
    """Measure a scene's tone again without its profile's corrections; None if there are none."""
    if scene.raw_limit:
        with suppress(InputError):
            signal = _first_source(scene.raw_limit, start, stop, scene.clock_scale)
            return measure_tone(signal, tone.sine.frequency, bandwidth=scene.bandwidth)
    return None


def _measured_span(screen: Scene, screen_duration: float) -> Span:
    """Return the span to measure. It ends with the screen, unless too little lies before that."""
    seconds = _SCREENS_WITHOUT_BANDWIDTH * screen_duration
    period = screen.view.period_for(screen.profile)
    if screen.bandwidth and period:
        periods = float(np.clip(screen_duration / period, _MIN_PERIODS, _MAX_PERIODS))
        # A narrow band has a long period, but the work grows with its highest frequency.
        seconds = min(periods * period, _MAX_PERIODS / (2 * screen.bandwidth))
    first, last = screen.dataset.store.extent
    if not screen.dataset.complete:
        last = min(last, screen.final_until)
    start = max(min(screen.stop, last) - seconds, first)
    return start, min(start + seconds, last)


def _raw_snr(scene: Scene) -> float | None:
    if not (scene.input and scene.raw_limit):
        return None
    (error,) = scene.errors([scene.raw_limit])
    return scene.snr(error)


def _first_source(signals: Waveform, start: float, stop: float, clock_scale: float) -> Waveform:
    """Return a span of the first column, in true seconds so that its frequencies are true."""
    part = signals.between(start, stop).of_signal(0)
    return Waveform(part.time * clock_scale, part.value, part.valid)


def _add_spectrum(analysis: Analysis, scene: Scene, expects_tone: bool) -> Analysis:
    if not (scene.limit and scene.bandwidth):
        return analysis
    start, stop = analysis.span
    lines = spectrum(_first_source(scene.limit, start, stop, scene.clock_scale))
    in_band = lines.frequency <= scene.bandwidth
    levels = 20 * np.log10(lines.amplitude[in_band] + _FLOOR_VOLTS)
    tone = tone_of(scene, start, stop, expects_tone)
    return replace(
        analysis,
        spectrum=Polyline(lines.frequency[in_band], levels),
        tone=tone,
        corrected_for=scene.corrected_for,
        raw_tone=raw_tone_of(scene, start, stop, tone) if tone else None,
    )


def _guess_kind(events: Events) -> str | None:
    with suppress(InputError):  # there are too few
        return calibrate.guess_kind(events)
    return None


def _sigma_curve(frame: ScreenFrame) -> Polyline:
    """Return the first source's error bars across the screen, unless that is too long."""
    scene = frame.scene
    if not (scene and scene.limit and scene.bandwidth and scene.limit.of_signal(0).valid.any()):
        return NO_CURVE
    if 2 * scene.bandwidth * frame.duration > _MAX_SIGMA_PERIODS:
        return NO_CURVE
    if len(scene.shown) > 1:  # each other channel's error bars would cost as much again
        scene = Scene(scene.dataset, scene.view.chosen_only(), scene.start, scene.stop)
    sigma = scene.sigma
    return Polyline(sigma.time - frame.centre, sigma.columns[:, 0]) if sigma else NO_CURVE


def _interval_histogram(events: Events, clock_scale: float) -> Polyline:
    """Return the outline of the bars, with two points for each. Gaps are left out."""
    interval_ticks = np.diff(events.ticks)[~events.gap_before[1:]].astype(np.float64)
    if not len(interval_ticks):
        return NO_CURVE
    # Each bin is a whole number of ticks, or a coarse timer would look like a comb.
    shortest = interval_ticks.min()
    bin_ticks = math.ceil((interval_ticks.max() - shortest + 1) / _MAX_HISTOGRAM_BINS)
    counts = np.bincount(((interval_ticks - shortest) // bin_ticks).astype(np.int64))
    edges = (shortest - 0.5 + bin_ticks * np.arange(len(counts) + 1.0)) * events.tick * clock_scale
    return Polyline(np.repeat(edges, 2), np.concatenate(([0.0], np.repeat(counts, 2), [0.0])))
