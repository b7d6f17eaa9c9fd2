"""An oscilloscope's measurements, over the screen or between the cursors.

The *stored trace* is a signal that the user has kept, to compare later ones with. It counts its
time from the middle of the screen, so it stays in place while the picture runs.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from zipfile import BadZipFile

import numpy as np

from firmware_interface.model import Events, Floats, Mask, Waveform
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import user_folder, whole_file
from station.live.curves import Span, resampled
from station.live.frame import ScreenFrame
from station.live.slicing import events_between, events_of_channels, waveform_around
from station.metrics import fit_sine

STORED = "Stored trace"

_STORED_TRACE_FILE = "stored-trace.npz"
_MIN_POINTS = 4000  # fewer are filled in with a spline, so that the peaks and the ends count
_MAX_FITTED_POINTS = 1 << 16  # that a sine is fitted to, which bounds the time for the fit
_ROUNDING = 1e-12  # of the rms; a smaller mean is shown as zero
_MIN_TONE_SHARE = 0.3  # of the power around the mean, for a frequency to mean something
_MIN_TONE_PERIODS = 0.9  # of that tone, within the fitted points
_MIN_ALTERNATING_SHARE = 0.99  # of the events that change sign, for them to be a pin's edges


@dataclass(frozen=True)
class SignalFigures:
    """A signal's figures in volts and hertz, over its valid values. An unknown one is NaN."""

    mean: float = math.nan
    rms: float = math.nan
    ac_rms: float = math.nan
    peak_to_peak: float = math.nan
    frequency: float = math.nan  # of the strongest tone
    tone_rms: float = math.nan  # of that tone alone, which a part of a period does not change


@dataclass(frozen=True)
class EventFigures:
    """Events a second, and the share of the time that the pin is high. Gaps are left out."""

    rate: float = math.nan
    duty: float = math.nan


@dataclass(frozen=True)
class MeasureRequest:
    """What to measure.

    Attributes:
        signal: A name from `Measurements.names`; None for the first.
        cursors: Two times from the middle of the screen; None for the whole screen.
    """

    signal: str | None = None
    cursors: Span | None = None


@dataclass(frozen=True)
class Measurements:
    """The figures of the signal ``name``, which is one of ``names``, and of the chosen channel."""

    names: tuple[str, ...] = ()
    name: str = ""
    signal: SignalFigures = SignalFigures()
    events: EventFigures = EventFigures()


def measure(frame: ScreenFrame, request: MeasureRequest, stored: Waveform | None) -> Measurements:
    """Measure one of a frame's signals, or the stored trace, and the chosen channel's events."""
    if (scene := frame.scene) is None:
        return Measurements()
    start, stop = scene.start, scene.stop
    if request.cursors:
        start, stop = sorted(frame.centre + time for time in request.cursors)
    chosen = scene.shown_channels[:1]
    events = events_of_channels(events_between(scene.events, start, stop), chosen)
    of_events = event_figures(events, scene.clock_scale)
    if not (signals := plotted_signals(frame, stored)):
        return Measurements(events=of_events)
    name = request.signal if request.signal in signals else next(iter(signals))
    of_signal = signal_figures(
        signals[name], start, min(stop, scene.final_until), scene.clock_scale
    )
    return Measurements(tuple(signals), name, of_signal, of_events)


def plotted_signals(frame: ScreenFrame, stored: Waveform | None = None) -> dict[str, Waveform]:
    """Return all that is plotted in volts, by name. The trigger and the cursors use the first."""
    signals: dict[str, Waveform] = {}
    scene = frame.scene
    if scene is None:
        return signals
    plotted = {"Limit": scene.limit, "Input": scene.input, "Iterate": frame.iterate_waveform}
    if scene.input and scene.limit:
        (error,) = scene.errors([scene.limit])
        plotted["Error"] = Waveform(scene.input.time, error, np.isfinite(error))
    for column, source in enumerate(scene.shown):
        suffix = f", {scene.source_name(source).lower()}" if scene.sources > 1 else ""
        for name, waveform in plotted.items():
            if waveform:
                signals[name + suffix] = waveform.of_signal(column)
    if stored:
        stored = Waveform(stored.time + frame.centre, stored.value, stored.valid)
        if signals:
            name, first = next(iter(signals.items()))
            difference = first.value - resampled(stored, first.time)[:, 0]
            valid = first.valid & _valid_at(stored, first.time)
            signals[f"{name} − stored"] = Waveform(first.time, difference, valid)
        signals[STORED] = stored
    return signals


def trace_to_store(frame: ScreenFrame) -> Waveform:
    """Return the first signal on the screen as a stored trace, named after its source and time."""
    first = next(iter(plotted_signals(frame).values()), None)
    if first is None or frame.scene is None:
        raise InputError("There is no signal on the screen to store. Calibrate, or pick an input.")
    name = f"{frame.scene.dataset.title} at {frame.centre_text}"
    return Waveform(first.time - frame.centre, first.value, first.valid, [name])


def save_stored_trace(trace: Waveform | None) -> None:
    """Keep the stored trace for the next start. None deletes the one that was kept."""
    path = user_folder() / _STORED_TRACE_FILE
    if trace is None:
        path.unlink(missing_ok=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, time=trace.time, value=trace.value, valid=trace.valid, names=trace.names)


def load_stored_trace() -> Waveform | None:
    """Return the trace that was kept; None if there is none, or its file is damaged."""
    damage = (OSError, ValueError, KeyError, EOFError, BadZipFile)
    with suppress(*damage), np.load(user_folder() / _STORED_TRACE_FILE) as arrays:
        return Waveform(arrays["time"], arrays["value"], arrays["valid"], arrays["names"].tolist())
    return None


def signal_figures(
    signal: Waveform, start: float, stop: float, clock_scale: float = 1.0
) -> SignalFigures:
    """Measure a signal from ``start`` to ``stop``, in board time."""
    part = signal.between(start, stop)
    if len(part) < _MIN_POINTS and start < stop:
        nearby = waveform_around(signal, start, stop)
        if len(nearby) > 1:
            time = start + (stop - start) * (np.arange(_MIN_POINTS) + 0.5) / _MIN_POINTS
            part = Waveform(time, resampled(nearby, time), _valid_at(nearby, time))
    values = part.value[part.valid & np.isfinite(part.value)]
    if not len(values):
        return SignalFigures()
    ac_rms = float(values.std())
    frequency = tone_rms = math.nan
    with suppress(InputError):  # it is constant, or too little is valid
        fitted = part[:_MAX_FITTED_POINTS]
        sine = fit_sine(fitted)
        periods = sine.frequency * np.ptp(fitted.time)
        if periods > _MIN_TONE_PERIODS and sine.amplitude**2 / 2 > _MIN_TONE_SHARE * ac_rms**2:
            frequency = sine.frequency / clock_scale
            tone_rms = sine.amplitude / math.sqrt(2)
    rms = math.sqrt(values @ values / len(values))
    mean = float(values.mean()) if abs(values.mean()) > _ROUNDING * rms else 0.0
    return SignalFigures(mean, rms, ac_rms, float(np.ptp(values)), frequency, tone_rms)


def event_rate(events: Events, clock_scale: float = 1.0) -> float:
    """Return the events a second of all channels together, with the gaps left out."""
    interval_ticks = np.diff(events.ticks)[~events.gap_before[1:]]
    seconds = float(interval_ticks.sum()) * events.tick * clock_scale
    return len(interval_ticks) / seconds if seconds else 0.0


def event_figures(events: Events, clock_scale: float = 1.0) -> EventFigures:
    """Measure the events of one channel. They have a duty only if they are a pin's edges."""
    has_no_gap = ~events.gap_before[1:]
    intervals = np.diff(events.ticks)[has_no_gap] * (events.tick * clock_scale)
    if not intervals.sum():
        return EventFigures()
    duty = math.nan
    if events.polarity is not None and len(intervals) > 1:
        is_high = events.polarity[:-1][has_no_gap] > 0
        is_high_next = events.polarity[1:][has_no_gap] > 0
        alternates = np.mean(is_high != is_high_next) > _MIN_ALTERNATING_SHARE
        if alternates and is_high.any() and not is_high.all():
            high_seconds, low_seconds = intervals[is_high].mean(), intervals[~is_high].mean()
            duty = float(high_seconds / (high_seconds + low_seconds))
    return EventFigures(float(1 / intervals.mean()), duty)


def _valid_at(signal: Waveform, times: Floats) -> Mask:
    """Return which times lie between two valid points of a signal."""
    return np.asarray(np.interp(times, signal.time, signal.valid, left=0, right=0) == 1)
