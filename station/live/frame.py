"""One picture of the screen, with a bounded number of points however much it shows.

`compose` turns a `Scene` into a `ScreenFrame`. A frame is immutable, so one thread can make the
next while another draws it. Its curves count their time from the middle of the screen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Events, Floats, Waveform, format_si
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
    smooth_curves,
    spikes,
    square_wave,
)
from station.live.marks import Mark
from station.live.scene import Scene
from station.live.slicing import events_between, events_of_channels, waveform_around
from station.live.stores import TOO_MUCH
from station.live.view import FEW_CHANNELS

CURSOR_NAMES = "AB"
SIGMAS = 2  # standard deviations from the limit to the edge of the error band


@dataclass(frozen=True)
class SignalCurves:
    """One source's curves, in volts. Those that cannot be known are empty.

    Only the first source that is shown has an iterate.

    Attributes:
        extremes: The lowest and the highest value of the input and of the valid estimates.
    """

    name: str
    number: int
    input: Polyline = NO_CURVE
    iterate: Polyline = NO_CURVE
    limit: Polyline = NO_CURVE
    iterate_error: Polyline = NO_CURVE
    limit_error: Polyline = NO_CURVE
    extremes: tuple[float, float] = (math.nan, math.nan)


@dataclass(frozen=True)
class Quality:
    """How good an estimate of the first source shown is.

    Attributes:
        snr: In dB, if the input is known.
        residual: The relative residual in dB, if it is not.
        limited_by_reference: Whether the recorded input's noise makes the SNR a lower bound.
    """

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
    """The picture of ``duration`` seconds around the board time ``centre``.

    Attributes:
        signals: The curves of each source that is shown, the chosen one first.
        channels: The channels whose events are drawn: the first few of those that are shown.
        events: A curve between -1 and 1 for each of ``channels``.
        raster: A row for each of the board's channels, if the view asks for it.
        rate: The chosen channel's events a second, where nothing can be drawn in volts.
        residuals: A curve for each of ``channels``, where no input is known and so no error.
        gaps: The spans in which events were lost.
        invalid: The spans in which the first source's limit is not valid.
        marks: The glitches and overloads. Unlike the rest, they are in board time.
        provisional: The newest span, if later events will still change it.
        iterate_quality: The quality of the iterate.
        limit_quality: The quality of the limit.
        notice: Why something is missing, or what is wrong with it.
        scene: The data behind the curves; None before the first picture.
        iterate_waveform: The data behind the iterate's curve.
    """

    centre: float
    duration: float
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
    iterate_quality: Quality = Quality()
    limit_quality: Quality = Quality()
    notice: str = ""
    scene: Scene | None = field(default=None, repr=False)
    iterate_waveform: Waveform | None = field(default=None, repr=False)

    @property
    def screen(self) -> Span:
        """The times of the left and the right edge, from the middle."""
        return (-self.duration / 2, self.duration / 2)

    @property
    def reconstructs(self) -> bool:
        """Whether there is a profile and a bandwidth, and so an error or a residual to show."""
        return bool(self.scene and self.scene.bandwidth)

    @property
    def centre_text(self) -> str:
        """The centre as text, to about a thousandth of the screen and at best a nanosecond."""
        decimals = min(max(3 - math.floor(math.log10(self.duration)), 0), 9)
        return f"{self.centre:.{decimals}f} s"

    @property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest valid volts of all signals; with no signal, of the rate."""
        return _extremes([np.array(signal.extremes) for signal in self.signals] or [self.rate.y])

    @property
    def largest_error(self) -> float:
        """The largest magnitude of any error or residual, in volts; NaN if there is none."""
        errors = [
            curve for signal in self.signals for curve in (signal.iterate_error, signal.limit_error)
        ]
        _, largest = _extremes([abs(curve.y) for curve in (*errors, *self.residuals)])
        return largest

    def volts_at(self, time: float) -> float:
        """Return the first source's limit, or else its input, at a time from the middle.

        The result is NaN where there is neither, or the limit is not valid.
        """
        signal = (self.scene.limit or self.scene.input) if self.scene else None
        if not signal or any(start <= time <= stop for start, stop in self.invalid):
            return math.nan
        moment = self.centre + time
        values = resampled(waveform_around(signal, moment, moment), np.array([moment]))
        return float(values[0, 0])


def reading_text(time: float, volts: float) -> str:
    """Return what a cursor reads: its time, and the volts if they are known."""
    text = format_si(time, "s")
    return f"{text}, {format_si(volts, 'V')}" if math.isfinite(volts) else text


def compose(scene: Scene, centre: float, duration: float) -> ScreenFrame:
    """Return the picture of a scene that lasts ``duration`` seconds around ``centre``."""
    frame = ScreenFrame(centre, duration, notice=scene.notice, scene=scene)
    frame = replace(frame, gaps=_on_screen(scene.gaps, frame))
    frame = _add_events(scene, frame)
    if scene.limit is None:
        return _add_input_or_rate(scene, frame)
    return _add_reconstruction(scene, frame)


def _add_events(scene: Scene, frame: ScreenFrame) -> ScreenFrame:
    """Return the frame with the event curves of the first few channels, and perhaps a raster."""
    if scene.view.raster and scene.channels > FEW_CHANNELS:
        events = events_between(scene.events, scene.start, scene.stop)
        times = events.times - frame.centre
        image = raster(times, events.channel_numbers, scene.channels, frame.screen)
        frame = replace(frame, raster=image)
    channels = tuple(sorted(scene.shown_channels[:FEW_CHANNELS]))
    curves = []
    for channel in channels:
        events = events_of_channels(scene.events, [channel])
        signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
        if scene.profile and channel < len(scene.profile.channels):
            alternates = scene.profile.channels[channel].alternates
        else:
            alternates = _look_like_edges(events, signs)
        draw = square_wave if alternates else spikes
        curves.append(blanked(draw(events.times - frame.centre, signs, frame.screen), frame.gaps))
    return replace(frame, channels=channels, events=tuple(curves))


def _look_like_edges(events: Events, signs: NDArray[np.int8]) -> bool:
    """Tell whether the signs alternate. Each gap may part two edges of the same sign."""
    repeats = int(np.sum(signs[1:] == signs[:-1]))
    return len(events) > 1 and repeats <= len(events.gaps)


def _add_input_or_rate(scene: Scene, frame: ScreenFrame) -> ScreenFrame:
    """Finish a frame that has no limit. It shows the input if that is known, or else the rate."""
    if scene.input:
        frame = replace(frame, signals=_signal_curves(scene, frame, []))
    else:
        frame = replace(frame, rate=_rate_curve(scene, frame))
    lacks_events = len(scene.events) < 2 and scene.notice != TOO_MUCH
    if scene.bandwidth and lacks_events:
        frame = replace(frame, invalid=(frame.screen,))
    return frame


def _add_reconstruction(scene: Scene, frame: ScreenFrame) -> ScreenFrame:
    """Finish a frame with the limit, the iterate, and their errors or else the residuals."""
    assert scene.limit is not None and scene.diagnosis is not None
    iterate, notice = None, frame.notice
    try:
        iterate = next(iter(scene.iterates(scene.view.iterations)), None)
    except InputError as error:
        notice = str(error)
    iterate_waveform = iterate.waveform if iterate else None
    errors = scene.errors([estimate for estimate in (scene.limit, iterate_waveform) if estimate])

    limit_quality = iterate_quality = Quality()
    if errors:
        limit_quality = _quality_of_error(scene, errors[0])
        if iterate:
            iterate_quality = _quality_of_error(scene, errors[1])
    elif scene.limit.of_signal(0).valid.any():
        limit_quality = _quality_of_residual(scene.diagnosis.residual)
        if iterate:
            iterate_quality = _quality_of_residual(iterate.residual)

    provisional = [(scene.final_until, scene.stop)] if scene.final_until < scene.stop else []
    frame = replace(
        frame,
        notice=notice,
        iterate_waveform=iterate_waveform,
        limit_quality=limit_quality,
        iterate_quality=iterate_quality,
        invalid=_invalid_spans(scene, frame, 0) if scene.limit else (),
        marks=tuple(scene.marks),
        provisional=_on_screen(provisional, frame),
    )
    return replace(
        frame,
        signals=_signal_curves(scene, frame, errors),
        residuals=() if errors else _residual_curves(scene, frame),
    )


def _quality_of_error(scene: Scene, error: Floats) -> Quality:
    return Quality(scene.snr(error), limited_by_reference=scene.is_limited_by_reference(error))


def _quality_of_residual(relative_residual: float) -> Quality:
    return Quality(residual=20 * math.log10(relative_residual) if relative_residual else None)


def _signal_curves(
    scene: Scene, frame: ScreenFrame, errors: list[Floats]
) -> tuple[SignalCurves, ...]:
    """Return the curves of each source shown. ``errors`` are the limit's, then the iterate's."""
    curves_by_field = _input_and_error_curves(scene, frame, errors) | _estimate_curves(scene, frame)
    without_events = frame.gaps + _beyond_the_events(scene, frame)
    signals = []
    for column, source in enumerate(scene.shown):
        curves = {name: row[column] for name, row in curves_by_field.items() if column < len(row)}
        # Only the first source is hatched where it is not valid. The others are left out there.
        # So is a source with no values, whose limit is a line at zero.
        has_no_values = scene.profile and source in scene.profile.failures
        hatched = frame.invalid if column == 0 else ()
        left_out = without_events
        if scene.limit and (column > 0 or has_no_values):
            left_out += _invalid_spans(scene, frame, column)
        trusted_values = [curves.get("input", NO_CURVE).y]
        for name in ("limit", "iterate"):
            if name in curves:
                curves[name] = blanked(curves[name], left_out)
                trusted_values.append(blanked(curves[name], hatched).y)
        extremes = _extremes(trusted_values)
        signals.append(SignalCurves(scene.source_name(source), source, extremes=extremes, **curves))
    return tuple(signals)


def _input_and_error_curves(
    scene: Scene, frame: ScreenFrame, errors: list[Floats]
) -> dict[str, list[Polyline]]:
    """Return a curve for each source that has one, by its field of `SignalCurves`."""
    if not scene.input:
        return {}
    time = scene.input.time
    curves = {"input": _curves_of(time, scene.input.columns, frame)}
    if errors:
        # The first source's two errors are broken at the same places, so one spline serves both.
        first_source = _curves_of(time, np.hstack([error[:, :1] for error in errors]), frame)
        curves["limit_error"] = first_source[:1]
        curves["iterate_error"] = first_source[1:]
        for column in errors[0].T[1:]:  # one by one, since each has breaks of its own
            curves["limit_error"] += _curves_of(time, column[:, None], frame)
    return curves


def _estimate_curves(scene: Scene, frame: ScreenFrame) -> dict[str, list[Polyline]]:
    """Return the limit's curve for each source, and the iterate's for the first source."""
    if not scene.limit:
        return {}
    columns = [scene.limit.columns]
    if frame.iterate_waveform:
        columns.append(frame.iterate_waveform.columns[:, :1])
    curves = _curves_of(scene.limit.time, np.hstack(columns), frame)
    source_count = scene.limit.columns.shape[1]
    return {"limit": curves[:source_count], "iterate": curves[source_count:]}


def _curves_of(board_time: Floats, columns: Floats, frame: ScreenFrame) -> list[Polyline]:
    return smooth_curves(Waveform(board_time - frame.centre, columns), *frame.screen)


def _invalid_spans(scene: Scene, frame: ScreenFrame, column: int) -> tuple[Span, ...]:
    """Return where on the screen a source's limit is not valid."""
    assert scene.limit is not None
    # No figure uses the time between a valid point and one that is not, so each span is widened
    # to just short of its valid neighbours.
    widening = 0.999 * float(np.ptp(scene.limit.time[:2]))
    spans = [
        (start - widening, stop + widening)
        for start, stop in scene.limit.of_signal(column).invalid_spans()
        if start <= scene.final_until
    ]
    return _on_screen(spans, frame)


def _beyond_the_events(scene: Scene, frame: ScreenFrame) -> tuple[Span, ...]:
    """Return the parts of the screen before the first event and after the last."""
    if not scene.limit:
        return ()
    first, last = scene.events.times[[0, -1]].tolist()
    return _on_screen([(-math.inf, first), (last, math.inf)], frame)


def _rate_curve(scene: Scene, frame: ScreenFrame) -> Polyline:
    """Return the chosen channel's rate over each two intervals, which suits a pin's edges too."""
    events = events_of_channels(scene.events, scene.shown_channels[:1])
    times = events.times - frame.centre
    middles, seconds = times[1:-1], times[2:] - times[:-2]
    rates = 2 / np.where(seconds > 0, seconds, np.nan)
    rates[events.gap_before[1:-1] | events.gap_before[2:]] = np.nan
    first, last = np.searchsorted(middles, frame.screen).tolist()
    shown = slice(max(first - 1, 0), last + 1)
    return envelope(middles[shown], rates[shown])


def _residual_curves(scene: Scene, frame: ScreenFrame) -> tuple[Polyline, ...]:
    residuals = scene.residuals()
    curves = []
    for channel in frame.channels:
        if channel in residuals:
            residual = residuals[channel].between(scene.start, scene.stop)
            curve = envelope(residual.time - frame.centre, residual.value)
            curves.append(blanked(curve, frame.gaps + frame.invalid))
        else:
            curves.append(NO_CURVE)
    return tuple(curves)


def _on_screen(spans: Sequence[Span], frame: ScreenFrame) -> tuple[Span, ...]:
    """Count spans of board time from the middle of the screen, and cut them to its edges.

    Spans that are less than a column apart are joined.
    """
    left, right = frame.screen
    joined: list[Span] = []
    for board_start, board_stop in spans:
        start, stop = max(board_start - frame.centre, left), min(board_stop - frame.centre, right)
        if start > stop:
            continue
        if joined and start - joined[-1][1] < (right - left) / COLUMNS:
            earlier_start, earlier_stop = joined.pop()
            start, stop = earlier_start, max(stop, earlier_stop)
        joined.append((start, stop))
    return tuple(joined)


def _extremes(arrays: list[Floats]) -> tuple[float, float]:
    """Return the lowest and the highest number in the arrays; NaN if there is none."""
    values = np.concatenate([[math.nan], *arrays])
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
