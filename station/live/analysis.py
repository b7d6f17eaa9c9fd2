"""The slower measurements beside the screen: spectrum, convergence, intervals, error bars."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.support.errors import InputError
from station import calibrate
from station.live.curves import NO_CURVE, Polyline, Span, envelope
from station.live.frame import ScreenFrame, shown_sources
from station.live.measurements import event_rate
from station.live.scene import Scene
from station.live.stores import events_between
from station.live.view import MAX_ITERATIONS
from station.metrics import ToneFigures, measure_tone, spectrum

_PERIODS = (2048, 16384)  # Nyquist periods that are measured: the screen's, within these
_SCREENS = 50  # that are measured where there is no bandwidth
_CONVERGENCE_PERIODS = 256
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
        rate: Events a second.
        density: Samples a Nyquist period for each unknown signal.
        spectrum: The limit's, in dBV of peak amplitude against Hz.
        tone: None unless the signal is one tone.
        corrected_for: What the profile undoes in the limit, and so in ``spectrum`` and ``tone``.
        raw_tone: The tone without those corrections; None if there are none.
        raw_snr: The same for the SNR on the screen of ``frame``, in dB.
        convergence: Against the iteration, in dB: the error over the input if that is known
            (``against_input``), and otherwise the relative residual.
        floor: The same for the limit.
        intervals: The outline of a histogram of the seconds between a channel's events.
        sigma: For each source shown, the limit's error bars across the screen of ``frame``.
    """

    frame: ScreenFrame | None = None
    stretch: Span = (0.0, 0.0)
    kind: str | None = None
    rate: float | None = None
    density: float | None = None
    spectrum: Polyline = NO_CURVE
    tone: ToneFigures | None = None
    corrected_for: str = ""
    raw_tone: ToneFigures | None = None
    raw_snr: float | None = None
    convergence: Polyline = NO_CURVE
    floor: float = math.nan
    against_input: bool = True
    intervals: Polyline = NO_CURVE
    sigma: tuple[Polyline, ...] = ()

    def is_like(self, frame: ScreenFrame) -> bool:
        """Whether it is of the same source, model and time base as a frame."""
        own, other = self.frame and self.frame.scene, frame.scene
        if not (self.frame and own and other and self.frame.span == frame.span):
            return False
        same = own.profile is other.profile and own.bandwidth == other.bandwidth
        same &= (own.view.model, own.view.band) == (other.view.model, other.view.band)
        return same and own.dataset.address == other.dataset.address

    @cached_property
    def usual_sigma(self) -> tuple[float, ...]:
        """The median of each, which also serves for the frames that follow."""
        return tuple(float(np.median(curve.y)) for curve in self.sigma)


def analyse(frame: ScreenFrame, convergence: bool = True) -> Analysis:
    """Measure around a picture. The ``convergence`` costs as much as all the rest."""
    if frame.scene is None:
        return Analysis()
    dataset = frame.scene.dataset
    view, bandwidth, (first, last) = frame.scene.view, frame.scene.bandwidth, dataset.store.extent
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
    scene = Scene(dataset, view, start, stop, measuring=True)
    events = events_between(scene.events, start, np.nextafter(stop, math.inf))
    found = Analysis(
        frame,
        (start, stop),
        kind=None if dataset.profile else _kind_of(events),
        rate=event_rate(events, scene.scale) or None,
        density=scene.diagnosis.density if scene.diagnosis else None,
        intervals=_histogram(events, scene.scale),
        sigma=_sigma(frame),
        raw_snr=_raw_snr(frame.scene),
    )
    with suppress(InputError):  # too little is valid, or too much is asked of a dense method
        found = _with_spectrum(found, scene, bool(dataset.stimulus and dataset.stimulus.amplitude))
    with suppress(InputError):
        if bandwidth and convergence:
            half = min(frame.span, _CONVERGENCE_PERIODS / (2 * bandwidth)) / 2
            short = Scene(dataset, view, frame.centre - half, frame.centre + half)
            found = _with_convergence(found, short)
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
    return scene.snr(scene.errors([scene.raw_limit])[0], shown_sources(scene))


def _signal(scene: Scene, start: float, stop: float, other: Waveform | None = None) -> Waveform:
    """Return the first source shown of the limit, or of another signal on its times."""
    whole = other or scene.limit
    assert whole is not None
    part = whole.between(start, stop).of_signal(shown_sources(scene)[0])
    return Waveform(part.time * scene.scale, part.value, part.valid)


def _with_spectrum(found: Analysis, scene: Scene, expects_tone: bool) -> Analysis:
    if not (scene.limit and scene.bandwidth):
        return found
    lines = spectrum(_signal(scene, *found.stretch))
    band = lines.frequency <= scene.bandwidth
    curve = envelope(lines.frequency[band], 20 * np.log10(lines.amplitude[band] + _FLOOR))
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
        return calibrate.guess_kind(events.of_channel(0))
    return None


def _sigma(frame: ScreenFrame) -> tuple[Polyline, ...]:
    scene = frame.scene
    if not (scene and scene.limit and scene.bandwidth and scene.limit.valid_by_signal.any()):
        return ()
    if 2 * scene.bandwidth * frame.span > _SIGMA_PERIODS or not (sigma := scene.sigma):
        return ()
    time = sigma.time - frame.centre
    return tuple(Polyline(time, sigma.columns[:, number]) for number in shown_sources(scene))


def _with_convergence(found: Analysis, scene: Scene) -> Analysis:
    count = next(most for most in (20, 50, MAX_ITERATIONS) if most >= scene.view.iterations)
    steps = scene.iterates(count, every=True)
    if not (steps and scene.limit and scene.limit.valid_by_signal.any() and scene.diagnosis):
        return found
    if errors := scene.errors([scene.limit, *(estimate for estimate, _ in steps)]):
        snrs = [scene.snr(error, shown_sources(scene)) for error in errors]
        levels = -np.array(snrs, np.float64)
    else:
        residuals = [scene.diagnosis.residual, *(residual for _, residual in steps)]
        levels = 20 * np.log10(np.maximum(residuals, _FLOOR))
    curve = Polyline(np.arange(1.0, len(levels)), levels[1:])
    return replace(found, convergence=curve, floor=float(levels[0]), against_input=bool(errors))


def _histogram(events: Events, scale: float) -> Polyline:
    lengths = [np.zeros(0)]
    for number in np.unique(events.channel_numbers).tolist():
        channel = events.of_channel(number)
        lengths.append(np.diff(channel.ticks)[~channel.gap_before[1:]].astype(np.float64))
    ticks = np.concatenate(lengths)
    if not len(ticks):
        return NO_CURVE
    # Bins of whole ticks, or a coarse timer would look like a comb.
    low = ticks.min()
    width = math.ceil((ticks.max() - low + 1) / _BINS)
    counts = np.bincount(((ticks - low) // width).astype(np.int64))
    edges = (low - 0.5 + width * np.arange(len(counts) + 1.0)) * events.tick * scale
    return Polyline(np.repeat(edges, 2), np.concatenate(([0.0], np.repeat(counts, 2), [0.0])))
