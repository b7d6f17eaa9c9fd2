"""An oscilloscope's measurements, over the screen or between the cursors."""

import math
from contextlib import suppress
from dataclasses import dataclass
from zipfile import BadZipFile

import numpy as np

from firmware_interface.model import Events, Waveform
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import user_folder, whole_file
from station.live.curves import Span, resampled
from station.live.frame import ScreenFrame
from station.live.stores import around, events_between, events_of_channels
from station.metrics import fit_sine

STORED = "Stored trace"

_FILE = "stored-trace.npz"
_FEWEST, _FITTED = 4000, 1 << 16  # samples: a spline fills up to the first; a fit takes the second
_ROUNDING = 1e-12
_TONE_SHARE = 0.3  # of the power around the mean, for a frequency to mean something


@dataclass(frozen=True)
class SignalFigures:
    """In volts and hertz, over what is valid. NaN where there is none."""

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
    """``cursors`` are seconds from the middle of the screen. No ``signal`` means the first."""

    signal: str | None = None
    cursors: Span | None = None


@dataclass(frozen=True)
class Measurements:
    """``names`` are all the signals that there are, and ``name`` is the one that was measured."""

    names: tuple[str, ...] = ()
    name: str = ""
    signal: SignalFigures = SignalFigures()
    events: EventFigures = EventFigures()


def measure(frame: ScreenFrame, request: MeasureRequest, stored: Waveform | None) -> Measurements:
    """``stored`` counts its time from the middle of the screen."""
    if (scene := frame.scene) is None:
        return Measurements()
    start, stop = scene.start, scene.stop
    if request.cursors:
        start, stop = sorted(frame.centre + time for time in request.cursors)
    chosen = scene.view.shown_channels(scene.channels)[:1]
    events = events_of_channels(events_between(scene.events, start, stop), chosen)
    counted = event_figures(events, scene.scale)
    if not (signals := signals_of(frame, stored)):
        return Measurements(events=counted)
    name = request.signal if request.signal in signals else next(iter(signals))
    figures = signal_figures(signals[name], start, min(stop, scene.final), scene.scale)
    return Measurements(tuple(signals), name, figures, counted)


def signals_of(frame: ScreenFrame, stored: Waveform | None = None) -> dict[str, Waveform]:
    """All that is plotted in volts, by name. The first is what the trigger and the cursors use."""
    signals: dict[str, Waveform] = {}
    if (scene := frame.scene) is None:
        return signals
    plotted = {"Limit": scene.limit, "Input": scene.input, "Iterate": frame.estimate}
    if scene.input and scene.limit:
        (error,) = scene.errors([scene.limit])
        plotted["Error"] = Waveform(scene.input.time, error, np.isfinite(error))
    for column, number in enumerate(scene.shown):
        suffix = f", {scene.source_name(number).lower()}" if scene.sources > 1 else ""
        for name, own in plotted.items():
            if own:
                signals[name + suffix] = own.of_signal(column)
    if stored:
        shifted = Waveform(stored.time + frame.centre, stored.value, stored.valid)
        for name, first in list(signals.items())[:1]:
            there = resampled(shifted, first.time)[:, 0]
            valid = first.valid & (np.interp(first.time, shifted.time, shifted.valid, 0, 0) == 1)
            signals[f"{name} − stored"] = Waveform(first.time, first.value - there, valid)
        signals[STORED] = shifted
    return signals


def trace_to_store(frame: ScreenFrame) -> Waveform:
    """The first signal on the screen, with its time from the middle."""
    if (first := next(iter(signals_of(frame).values()), None)) is None:
        raise InputError("There is no signal on the screen to store. Calibrate, or pick an input.")
    assert frame.scene is not None
    origin = f"{'SIMULATED: ' * frame.scene.dataset.simulated}{frame.scene.dataset.name}"
    name = f"{origin} at {frame.centre_text}"
    return Waveform(first.time - frame.centre, first.value, first.valid, [name])


def save_stored(trace: Waveform | None) -> None:
    """Keep the stored trace for the next start."""
    path = user_folder() / _FILE
    if trace is None:
        path.unlink(missing_ok=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, time=trace.time, value=trace.value, valid=trace.valid, names=trace.names)


def load_stored() -> Waveform | None:
    """None also if the file is damaged."""
    damage = (OSError, ValueError, KeyError, EOFError, BadZipFile)
    with suppress(*damage), np.load(user_folder() / _FILE) as arrays:
        return Waveform(arrays["time"], arrays["value"], arrays["valid"], arrays["names"].tolist())
    return None


def signal_figures(
    signal: Waveform, start: float, stop: float, scale: float = 1.0
) -> SignalFigures:
    """``scale`` is the true seconds in one of the signal's."""
    part = signal.between(start, stop)
    if len(part) < _FEWEST and start < stop and len(near := around(signal, start, stop)) > 1:
        time = start + (stop - start) * (np.arange(_FEWEST) + 0.5) / _FEWEST
        valid = np.interp(time, near.time, near.valid, 0, 0) == 1
        part = Waveform(time, resampled(near, time), valid)
    values = part.value[part.valid & np.isfinite(part.value)]
    if not len(values):
        return SignalFigures()
    swing, tone = float(values.std()), (math.nan, math.nan)
    with suppress(InputError):  # it is constant, or too little is valid
        fitted = part[:_FITTED]
        sine = fit_sine(fitted)
        periods = sine.frequency * np.ptp(fitted.time)
        if periods > 0.9 and sine.amplitude**2 / 2 > _TONE_SHARE * swing**2:
            tone = sine.frequency / scale, sine.amplitude / math.sqrt(2)
    rms = math.sqrt(values @ values / len(values))
    mean = float(values.mean()) if abs(values.mean()) > _ROUNDING * rms else 0.0
    return SignalFigures(mean, rms, swing, float(np.ptp(values)), *tone)


def event_rate(events: Events, scale: float = 1.0) -> float:
    """Return the events a second of all channels together, with the gaps left out."""
    lengths = np.diff(events.ticks)[~events.gap_before[1:]]
    seconds = float(lengths.sum()) * events.tick * scale
    return len(lengths) / seconds if seconds else 0.0


def event_figures(events: Events, scale: float = 1.0) -> EventFigures:
    """For the events of one channel."""
    whole = ~events.gap_before[1:]
    lengths = np.diff(events.ticks)[whole] * (events.tick * scale)
    if not lengths.sum():
        return EventFigures()
    duty = math.nan
    if events.polarity is not None and len(lengths) > 1:
        high, after = events.polarity[:-1][whole] > 0, events.polarity[1:][whole] > 0
        if np.mean(high != after) > 0.99 and high.any() and not high.all():
            duty = float(lengths[high].mean() / (lengths[high].mean() + lengths[~high].mean()))
    return EventFigures(float(1 / lengths.mean()), duty)
