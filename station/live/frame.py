"""One picture of the screen, with a bounded number of points however much it shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Waveform
from firmware_interface.support.errors import InputError
from station.live.curves import (
    COLUMNS,
    NO_CURVE,
    Polyline,
    Span,
    blanked,
    envelope,
    raster,
    resampled,
    smooth,
    spikes,
    square_wave,
)
from station.live.marks import Mark
from station.live.scene import Scene
from station.live.stores import TOO_MUCH, around, events_between, events_of_channels
from station.live.view import FEW_CHANNELS

SIGMAS = 2  # how far the error band reaches


@dataclass(frozen=True)
class SignalCurves:
    """One source's curves, in volts. Those that cannot be known are empty.

    Only the first source that is shown has an iterate.
    """

    name: str
    number: int
    input: Polyline = NO_CURVE
    iterate: Polyline = NO_CURVE
    limit: Polyline = NO_CURVE
    iterate_error: Polyline = NO_CURVE
    limit_error: Polyline = NO_CURVE
    extremes: Span = (math.nan, math.nan)  # of what is valid


@dataclass(frozen=True)
class Quality:
    """Of the first source shown, in dB. There is no SNR without a known input."""

    snr: float | None = None
    residual: float | None = None
    limited_by_reference: bool = False

    def __str__(self) -> str:
        name, value = ("Residual", self.residual) if self.snr is None else ("SNR", self.snr)
        if self.limited_by_reference:
            name += " ≥"
        return "" if value is None else f"{name} {value:.1f} dB".replace("-", "−")


@dataclass(frozen=True, eq=False)
class ScreenFrame:
    """``span`` seconds around the board's time ``centre``, from which the curves count theirs.

    Attributes:
        channels: The first few of those that are shown.
        events: A curve for each of ``channels``, between -1 and 1.
        raster: A row for each of the board's channels, if the view asks for it.
        rate: The chosen channel's events a second, where nothing can be drawn in volts.
        residuals: For each of ``channels``, where no input is known and so no error.
        marks: The glitches and overloads, at the board's times.
        provisional: The newest stretch, if later events will still change it.
        scene: The data behind the curves, and ``estimate`` the iterate among them.
    """

    centre: float
    span: float
    signals: tuple[SignalCurves, ...] = ()
    channels: tuple[int, ...] = ()
    events: tuple[Polyline, ...] = ()
    raster: NDArray[np.uint8] | None = field(default=None, repr=False)
    rate: Polyline = NO_CURVE
    residuals: tuple[Polyline, ...] = ()
    gaps: tuple[Span, ...] = ()
    invalid: tuple[Span, ...] = ()
    marks: tuple[Mark, ...] = ()
    provisional: tuple[Span, ...] = ()
    iterate: Quality = Quality()
    limit: Quality = Quality()
    notice: str = ""
    scene: Scene | None = field(default=None, repr=False)
    estimate: Waveform | None = field(default=None, repr=False)

    @property
    def reconstructs(self) -> bool:
        """Whether there is a profile and a bandwidth, and so an error or a residual to show."""
        return bool(self.scene and self.scene.bandwidth)

    def volts_at(self, time: float) -> float:
        """The first signal's limit, or else its input, at a time on the screen; NaN if unknown."""
        scene, moment = self.scene, self.centre + time
        signal = scene and (scene.limit or scene.input)
        if not (scene and signal) or any(low <= time <= high for low, high in self.invalid):
            return math.nan
        values = resampled(around(signal, moment, moment), np.array([moment]))
        return float(values[0, 0])

    @property
    def centre_text(self) -> str:
        """With the digits that the time base calls for."""
        return f"{self.centre:.{min(max(3 - math.floor(math.log10(self.span)), 0), 9)}f} s"

    @property
    def extremes(self) -> Span:
        """The lowest and the highest valid volts of all signals, or else those of the rate."""
        return _extremes([np.array(own.extremes) for own in self.signals] or [self.rate.y])

    @property
    def largest_error(self) -> float:
        """Of all the errors and residuals, in volts; NaN if there are none."""
        errors = [
            curve for signal in self.signals for curve in (signal.iterate_error, signal.limit_error)
        ]
        return _extremes([abs(curve.y) for curve in (*errors, *self.residuals)])[1]


def compose(scene: Scene, centre: float, span: float) -> ScreenFrame:
    """Return the picture of a scene that lasts ``span`` seconds around ``centre``."""
    screen = (-span / 2, span / 2)
    gaps = _on_screen(scene.gaps, centre, screen)
    frame = ScreenFrame(centre, span, gaps=gaps, notice=scene.notice, scene=scene)
    frame = _with_events(scene, frame)
    if scene.limit is None or scene.diagnosis is None:
        is_empty = scene.bandwidth and len(scene.events) < 2 and scene.notice != TOO_MUCH
        rate = NO_CURVE if scene.input else _rate_curve(scene, frame)
        signals = _signals(scene, frame, []) if scene.input else ()
        return replace(frame, signals=signals, rate=rate, invalid=(screen,) if is_empty else ())

    residuals = [scene.diagnosis.residual]
    try:
        for estimate, residual in scene.iterates(scene.view.iterations):
            frame = replace(frame, estimate=estimate)
            residuals.append(residual)
    except InputError as error:
        frame = replace(frame, notice=str(error))
    errors = scene.errors([signal for signal in (scene.limit, frame.estimate) if signal])
    qualities = [
        Quality(scene.snr(own), None, scene.is_limited_by_reference(own)) for own in errors
    ]
    valid = scene.limit.of_signal(0).valid
    if not errors and valid.any():
        qualities = [
            Quality(residual=20 * math.log10(size) if size else None) for size in residuals
        ]
    limit, iterate, *_ = *qualities, Quality(), Quality()
    newest = [(scene.final, scene.stop)] if scene.final < scene.stop else []
    frame = replace(
        frame,
        invalid=_invalid(scene, frame, 0) if scene.limit else (),
        marks=tuple(scene.marks),
        provisional=_on_screen(newest, centre, screen),
    )
    return replace(
        frame,
        signals=_signals(scene, frame, errors),
        residuals=() if errors else _residual_curves(scene, frame),
        limit=limit,
        iterate=iterate,
    )


def _signals(scene: Scene, frame: ScreenFrame, errors: list[Floats]) -> tuple[SignalCurves, ...]:
    def curves(time: Floats, named: dict[str, Floats]) -> dict[str, list[Polyline]]:
        """Smooth all columns on these times in one go."""
        shown = {name: own[:, :1] if "iterate" in name else own for name, own in named.items()}
        together = Waveform(time - frame.centre, np.hstack(list(shown.values())))
        found = iter(smooth(together, -frame.span / 2, frame.span / 2))
        return {name: [next(found) for _ in own.T] for name, own in shown.items()}

    drawn: dict[str, list[Polyline]] = {}
    if scene.input:
        drawn |= curves(scene.input.time, {"input": scene.input.columns})
        if errors:
            first = (error[:, :1] for error in errors)
            named = dict(zip(("limit_error", "iterate_error"), first, strict=False))
            drawn |= curves(scene.input.time, named)
            for column in errors[0].T[1:]:  # one by one, since each has breaks of its own
                drawn["limit_error"] += curves(scene.input.time, {"": column[:, None]})[""]
    if scene.limit:
        estimates = {"limit": scene.limit, "iterate": frame.estimate}
        drawn |= curves(
            scene.limit.time, {k: signal.columns for k, signal in estimates.items() if signal}
        )
    signals, unknown = [], frame.gaps + _beyond_the_events(scene, frame)
    for place, number in enumerate(scene.shown):
        lines = {name: found[place] for name, found in drawn.items() if place < len(found)}
        # The hatching is the first source's. The others are left out where they are not valid.
        # So is one with no values, whose limit is a line at zero.
        is_left_out = place or (scene.profile and number in scene.profile.failures)
        doubted = _invalid(scene, frame, place) if is_left_out and scene.limit else ()
        for name in {"limit", "iterate"} & lines.keys():
            lines[name] = blanked(lines[name], unknown + doubted)
        hatched = () if place else frame.invalid
        trusted = [blanked(lines[k], hatched).y for k in ("limit", "iterate") if k in lines]
        extremes = _extremes([lines.get("input", NO_CURVE).y, *trusted])
        signals.append(SignalCurves(scene.source_name(number), number, extremes=extremes, **lines))
    return tuple(signals)


def _invalid(scene: Scene, frame: ScreenFrame, column: int) -> tuple[Span, ...]:
    """Return where on the screen a source's limit is not valid."""
    assert scene.limit is not None
    # No figure takes anything between a valid sample and one that is not.
    step = 0.999 * float(np.ptp(scene.limit.time[:2]))
    spans = scene.limit.of_signal(column).invalid_spans()
    doubted = [(start - step, stop + step) for start, stop in spans if start <= scene.final]
    return _on_screen(doubted, frame.centre, (-frame.span / 2, frame.span / 2))


def _beyond_the_events(scene: Scene, frame: ScreenFrame) -> tuple[Span, ...]:
    if not scene.limit:
        return ()
    first, last = scene.events.times[[0, -1]].tolist()
    spans = [(-math.inf, first), (last, math.inf)]
    return _on_screen(spans, frame.centre, (-frame.span / 2, frame.span / 2))


def _with_events(scene: Scene, frame: ScreenFrame) -> ScreenFrame:
    screen, curves = (-frame.span / 2, frame.span / 2), []
    if scene.view.raster and scene.channels > FEW_CHANNELS:
        events = events_between(scene.events, scene.start, scene.stop)
        image = raster(events.times - frame.centre, events.channel_numbers, scene.channels, screen)
        frame = replace(frame, raster=image)
    encoders = scene.profile.channels if scene.profile else ()
    channels = tuple(sorted(scene.view.shown_channels(scene.channels)[:FEW_CHANNELS]))
    for number in channels:
        events = events_of_channels(scene.events, [number])
        signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
        if number < len(encoders):
            level = encoders[number].alternates
        else:  # a gap may part two edges of one sign
            level = len(events) > 1 and int(np.sum(signs[1:] == signs[:-1])) <= len(events.gaps)
        curve = (square_wave if level else spikes)(events.times - frame.centre, signs, screen)
        curves.append(blanked(curve, frame.gaps))
    return replace(frame, channels=channels, events=tuple(curves))


def _rate_curve(scene: Scene, frame: ScreenFrame) -> Polyline:
    """Return the chosen channel's rate over each two intervals, which suits a pin's edges too."""
    events = events_of_channels(scene.events, scene.view.shown_channels(scene.channels)[:1])
    times = events.times - frame.centre
    seconds = times[2:] - times[:-2]
    rates = 2 / np.where(seconds > 0, seconds, np.nan)
    rates[events.gap_before[1:-1] | events.gap_before[2:]] = np.nan
    first, last = np.searchsorted(times[1:-1], [-frame.span / 2, frame.span / 2]).tolist()
    shown = slice(max(first - 1, 0), last + 1)
    return envelope(times[1:-1][shown], rates[shown])


def _residual_curves(scene: Scene, frame: ScreenFrame) -> tuple[Polyline, ...]:
    curves, residuals = [], scene.residuals()
    for number in frame.channels:
        if (residual := residuals.get(number)) is None:
            curves.append(NO_CURVE)
            continue
        shown = residual.between(scene.start, scene.stop)
        curve = envelope(shown.time - frame.centre, shown.value)
        curves.append(blanked(curve, frame.gaps + frame.invalid))
    return tuple(curves)


def _on_screen(spans: list[Span], centre: float, screen: Span) -> tuple[Span, ...]:
    """Spans cut to the screen. Those less than a column apart become one."""
    joined: list[Span] = []
    for start, stop in spans:
        start, stop = max(start - centre, screen[0]), min(stop - centre, screen[1])
        if start > stop:
            continue
        if joined and start - joined[-1][1] < (screen[1] - screen[0]) / COLUMNS:
            joined[-1] = (joined[-1][0], max(stop, joined[-1][1]))
        else:
            joined.append((start, stop))
    return tuple(joined)


def _extremes(arrays: list[Floats]) -> Span:
    values = np.concatenate([[math.nan], *arrays])
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
