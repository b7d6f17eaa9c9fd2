"""The slower measurements beside the screen: error bars, spectrum, intervals and the like."""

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
from station.live.stores import events_between, events_of_channels
from station.metrics import ToneFigures, measure_tone, spectrum

_PERIODS = (2048, 16384)  # Nyquist periods that are measured: the screen's, within these
_SCREENS = 50  # that are measured where there is no bandwidth
_SIGMA_PERIODS = 4096  # on a screen that gets error bars
_BINS = 60
_LOBE = 24  # points of a spectrum to each side of a line
_TONE_SINAD = 10.0  # dB; below it the signal is not one tone, unless the generator says so
_FLOOR = 1e-12  # V


@dataclass(frozen=True, eq=False)
class Analysis:
    """Of the first source shown, over a stretch that ends with the screen.

    Attributes:
        stretch: Its start and stop, in the board's seconds.
        kind: What the events look like, while there is no profile.
        rate: Events a second, of all channels.
        density: Samples a Nyquist period for each unknown signal.
        with_spectrum: Whether the spectrum was asked for.
        spectrum: The limit's, in dBV of peak amplitude against Hz.
        tone: None unless the signal is one tone.
        corrected_for: What the profile undoes in the limit, and so in ``spectrum`` and ``tone``.
        raw_tone: The tone without those corrections; None if there are none.
        raw_snr: The same for the SNR on the screen of ``frame``, in dB.
        intervals: The outline of a histogram of the seconds between the chosen channel's events.
        sigma: The limit's error bars across the screen of ``frame``.
    """

    frame: ScreenFrame | None = None
    stretch: Span = (0.0, 0.0)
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

    def is_like(self, frame: ScreenFrame) -> bool:
        """Whether it is of the same source, model and time base as a frame."""
        own, other = self.frame and self.frame.scene, frame.scene
        if not (self.frame and own and other and self.frame.span == frame.span):
            return False
        same = own.profile is other.profile and own.bandwidth == other.bandwidth
        same &= (own.view.model, own.view.band) == (other.view.model, other.view.band)
        return same and own.shown[0] == other.shown[0]

    @cached_property
    def usual_sigma(self) -> float:
        """The median of ``sigma``, which also serves for the frames that follow."""
        return float(np.median(self.sigma.y))


def analyse(frame: ScreenFrame, with_spectrum: bool = True) -> Analysis:
    """Measure around a picture. The spectrum and its tone cost more than all the rest."""
    if frame.scene is None:
        return Analysis()
    dataset = frame.scene.dataset
    view, bandwidth, (first, last) = (
        frame.scene.view.alone(),
        frame.scene.bandwidth,
        dataset.store.extent,
    )
    seconds = _SCREENS * frame.span
    if bandwidth and (period := view.period_for(dataset.profile)):
        seconds = min(
            float(np.clip(frame.span / period, *_PERIODS)) * period, _PERIODS[1] / (2 * bandwidth)
        )
    if not dataset.complete:
        last = min(last, frame.scene.final)
    start = max(min(frame.scene.stop, last) - seconds, first)
    stop = min(start + seconds, last)
    if stop <= start:
        return Analysis()
    # Only the spectrum needs that long stretch decoded.
    decoded = dataset if with_spectrum else replace(dataset, profile=None)
    scene = Scene(decoded, view, start, stop, measuring=True)
    events = events_between(scene.events, start, np.nextafter(stop, math.inf))
    chosen = events_of_channels(events, view.shown_channels(frame.scene.channels))
    diagnosis, scale = scene.diagnosis or frame.scene.diagnosis, frame.scene.scale
    found = Analysis(
        frame,
        (start, stop),
        kind=None if dataset.profile else _kind_of(chosen),
        rate=event_rate(events, scale) or None,
        density=diagnosis.density if diagnosis else None,
        with_spectrum=with_spectrum,
        intervals=_histogram(chosen, scale),
        sigma=_sigma(frame),
        raw_snr=_raw_snr(frame.scene),
    )
    with suppress(InputError):  # too little is valid
        found = _with_spectrum(found, scene, bool(dataset.stimulus and dataset.stimulus.amplitude))
    return found


def tone_of(scene: Scene, start: float, stop: float, expected: bool) -> ToneFigures | None:
    """The figures of the first source shown, if it is one tone or is ``expected`` to be."""
    with suppress(InputError):  # there are not two periods of any tone
        signal = _signal(scene, start, stop)
        power = spectrum(signal).amplitude ** 2
        peak = int(power.argmax())
        if not expected and power[max(peak - _LOBE, 0) : peak + _LOBE].sum() < 0.7 * power.sum():
            return None  # a fit would take long to find that out
        tone = measure_tone(signal, bandwidth=scene.bandwidth)
        return tone if expected or tone.sinad_db >= _TONE_SINAD else None
    return None


def raw_tone_of(scene: Scene, start: float, stop: float, tone: ToneFigures) -> ToneFigures | None:
    """Measure a scene's tone again without its profile's corrections; None if there are none."""
    if scene.raw_limit:
        with suppress(InputError):
            signal = _signal(scene, start, stop, scene.raw_limit)
            return measure_tone(signal, tone.sine.frequency, bandwidth=scene.bandwidth)
    return None


def _raw_snr(scene: Scene) -> float | None:
    if not (scene.input and scene.raw_limit):
        return None
    return scene.snr(scene.errors([scene.raw_limit])[0])


def _signal(scene: Scene, start: float, stop: float, other: Waveform | None = None) -> Waveform:
    """Return the first source shown of the limit, or of another signal on its times."""
    whole = other or scene.limit
    assert whole is not None
    part = whole.between(start, stop).of_signal(0)
    return Waveform(part.time * scene.scale, part.value, part.valid)


def _with_spectrum(found: Analysis, scene: Scene, expects_tone: bool) -> Analysis:
    if not (scene.limit and scene.bandwidth):
        return found
    lines = spectrum(_signal(scene, *found.stretch))
    band = lines.frequency <= scene.bandwidth
    curve = Polyline(lines.frequency[band], 20 * np.log10(lines.amplitude[band] + _FLOOR))
    tone = tone_of(scene, *found.stretch, expects_tone)
    return replace(
        found,
        spectrum=curve,
        tone=tone,
        corrected_for=scene.corrected_for,
        raw_tone=tone and raw_tone_of(scene, *found.stretch, tone),
    )


def _kind_of(events: Events) -> str | None:
    with suppress(InputError):  # there are too few
        return calibrate.guess_kind(events)
    return None


def _sigma(frame: ScreenFrame) -> Polyline:
    scene = frame.scene
    if not (scene and scene.limit and scene.bandwidth and scene.limit.of_signal(0).valid.any()):
        return NO_CURVE
    if 2 * scene.bandwidth * frame.span > _SIGMA_PERIODS:
        return NO_CURVE
    if len(scene.shown) > 1:  # the others' error bars would cost as much again, each
        scene = Scene(scene.dataset, scene.view.alone(), scene.start, scene.stop)
    sigma = scene.sigma
    return Polyline(sigma.time - frame.centre, sigma.columns[:, 0]) if sigma else NO_CURVE


def _histogram(events: Events, scale: float) -> Polyline:
    ticks = np.diff(events.ticks)[~events.gap_before[1:]].astype(np.float64)
    if not len(ticks):
        return NO_CURVE
    # Bins of whole ticks, or a coarse timer would look like a comb.
    low = ticks.min()
    width = math.ceil((ticks.max() - low + 1) / _BINS)
    counts = np.bincount(((ticks - low) // width).astype(np.int64))
    edges = (low - 0.5 + width * np.arange(len(counts) + 1.0)) * events.tick * scale
    return Polyline(np.repeat(edges, 2), np.concatenate(([0.0], np.repeat(counts, 2), [0.0])))
